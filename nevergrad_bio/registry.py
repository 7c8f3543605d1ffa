"""The algorithms as configured optimizers in nevergrad's registry."""

from collections.abc import Callable
from typing import Any, cast

from nevergrad.optimization import base

from nevergrad_bio.optimizer import SwarmOptimizer
from pymoo_bio import ALGORITHMS
from pymoo_bio.core.parameters import (
    format_name_with_options,
    get_parameter_names,
    reject_unknown_arguments,
    render_docstring,
)
from pymoo_bio.core.search import Search, validate_search_class

_DOCSTRING_TEMPLATE = """{summary}

Call it as ``{name}(parametrization, budget=None, num_workers=1)``. `with_options` sets the parameters below.

Parameters
----------
{parameters}

References
----------
{reference}
"""


class ConfiguredSwarm[**Parameters](base.ConfiguredOptimizer):
    """An algorithm with its options. Calling it creates the optimizer.

    `algorithm` is the name of a built-in algorithm, or a user's `Search` subclass. `Parameters` are those of that
    dataclass, so that editors and type checkers know the arguments of `with_options`.
    """

    def __init__(self, algorithm: str | type[Search] = "ARO", options: dict[str, Any] | None = None) -> None:
        self.algorithm = algorithm
        self.options = dict(options or {})
        name = self.search.__name__
        reject_unknown_arguments(name, self.options, get_parameter_names(self.search))
        self.search(**self.options)  # validates the values
        super().__init__(SwarmOptimizer, {"algorithm": algorithm, "options": self.options}, as_config=True)
        self.name = format_name_with_options(name, self.options)
        self.__doc__ = render_docstring(_DOCSTRING_TEMPLATE, name, self.search)

    @property
    def search(self) -> type[Search]:
        return ALGORITHMS[self.algorithm].search if isinstance(self.algorithm, str) else self.algorithm

    def with_options(self, *args: Parameters.args, **options: Parameters.kwargs) -> ConfiguredSwarm[Parameters]:
        """Return the same algorithm with other parameters.

        Parameters
        ----------
        **options
            Any parameter of the pymoo class of the same name, other than pymoo's own.

        Returns
        -------
        ConfiguredOptimizer
            Not registered; ``.set_name(name, register=True)`` does that.

        Examples
        --------
        >>> import nevergrad_bio
        >>> nevergrad_bio.SDARO.with_options(pop_size=20)(5, budget=100).name
        'SDARO(pop_size=20)'
        """
        if args:
            raise TypeError(f"with_options takes keyword arguments only, such as pop_size=20, got args={args!r:.80}.")
        return ConfiguredSwarm(self.algorithm, self.options | options)


def optimizer_of[**Parameters](search: Callable[Parameters, Search]) -> ConfiguredSwarm[Parameters]:
    """Create the nevergrad optimizer of a `Search` subclass, and register it under the name of that class.

    Parameters
    ----------
    search : subclass of pymoo_bio.Search
        Its parameters become the arguments of `with_options`. It replaces an earlier class of yours with that name.

    Returns
    -------
    ConfiguredOptimizer

    Examples
    --------
    >>> import nevergrad as ng
    >>> import pymoo_bio
    >>> optimizer_of(pymoo_bio.GTO.search) == ng.optimizers.registry["GTO"]
    True
    """
    validate_search_class(search)
    search_class = cast(type[Search], search)
    name = search_class.__name__
    is_builtin = name in ALGORITHMS and ALGORITHMS[name].search is search_class
    optimizer: ConfiguredSwarm[Parameters] = ConfiguredSwarm(name if is_builtin else search_class)
    registered = base.registry.get(name)
    if registered == optimizer:
        return registered
    is_from_this_module = type(registered).__module__ == __name__  # isinstance would fail after a reload
    can_replace = is_from_this_module and (is_builtin or name not in ALGORITHMS)
    if registered is not None and not can_replace:
        raise ValueError(
            f"nevergrad's registry already has an optimizer {name!r}. Give the algorithm's class another name."
        )
    base.registry.unregister(name)
    return optimizer.set_name(name, register=True)
