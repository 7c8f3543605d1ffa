"""The algorithms as pymoo classes.

An algorithm's `Search` dataclass declares its parameters, and the runtime signature and docstring follow from that.
Editors and type checkers cannot see those, so each class repeats its signature for them under `TYPE_CHECKING`.
tests/test_typing.py checks that the two agree.
"""

import dataclasses
import inspect
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, TypedDict, Unpack

from pymoo.core.callback import Callback
from pymoo.core.evaluator import Evaluator
from pymoo.core.repair import Repair
from pymoo.core.termination import Termination
from pymoo.util.archive import Archive
from pymoo.util.display.display import Display
from pymoo.util.display.output import Output

from pymoo_bio.adapter import SwarmAlgorithm
from pymoo_bio.core import menagerie
from pymoo_bio.core.constraint_handling import ConstraintHandler
from pymoo_bio.core.parameters import render_docstring
from pymoo_bio.core.search import Search, validate_search_class
from pymoo_bio.core.swarms import beetles, dingoes, fish, gorillas, rabbits

_DOCSTRING_TEMPLATE = """{summary}

Parameters
----------
{parameters}
sampling : array, list of dicts, DataFrame, Population or Sampling, optional
    Initial points, in any number. Those that include their results are not evaluated again.
repair : Repair, optional
    Applied to every point before it is evaluated.
**kwargs
    The arguments of pymoo's `Algorithm`, such as `seed`, `termination` and `callback`.

References
----------
{reference}
"""

_CLASS_BY_SEARCH: dict[type[Search], type[SwarmAlgorithm]] = {}


class PymooOptions(TypedDict, total=False):
    """The keyword arguments of pymoo's `Algorithm`."""

    termination: Termination | str | tuple[Any, ...] | None
    output: Output | None
    display: Display | None
    callback: Callback | None
    archive: Archive | None
    return_least_infeasible: bool
    save_history: bool
    verbose: bool
    seed: int | None
    evaluator: Evaluator | None


def algorithm_of(search: type[Search]) -> type[SwarmAlgorithm]:
    """Create the pymoo `Algorithm` class of a `Search` subclass.

    Parameters
    ----------
    search : subclass of Search
        Its parameters become the arguments of the class.

    Returns
    -------
    type
        The same class on every call. Its instances can be pickled if `search` can.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> from pymoo.optimize import minimize
    >>> from pymoo.problems import get_problem
    >>> @dataclass(kw_only=True, eq=False)
    ... class Jitter(Search):
    ...     def iterate(self, progress):
    ...         yield from self.keep_better(self.rng.normal(self.pop.X, 0.1))
    >>> minimize(get_problem("sphere"), algorithm_of(Jitter)(), ("n_eval", 500)).algorithm.evaluator.n_eval
    500
    """
    validate_search_class(search)
    if search not in _CLASS_BY_SEARCH:
        _register_class(type(search.__name__, (SwarmAlgorithm,), {"search": search}))
    return _CLASS_BY_SEARCH[search]


def _register_class[T: type[SwarmAlgorithm]](cls: T) -> T:
    """Make `cls` the pymoo class of `cls.search`, and give it the docstring and the signature of that dataclass."""
    cls.__doc__ = render_docstring(_DOCSTRING_TEMPLATE, cls.__name__, cls.search)
    cls.__module__ = "pymoo_bio"
    cls.__signature__ = _create_signature(cls.search)
    cls.__reduce_ex__ = _reduce_algorithm  # type: ignore[method-assign, assignment]
    _CLASS_BY_SEARCH[cls.search] = cls
    return cls


def _create_signature(search: type[Search]) -> inspect.Signature:
    Parameter = inspect.Parameter
    defaults = {field.name: field.default for field in dataclasses.fields(search)}
    defaults |= {"sampling": None, "repair": None}
    pop_size = Parameter("pop_size", Parameter.POSITIONAL_OR_KEYWORD, default=defaults.pop("pop_size"))
    keywords = [Parameter(name, Parameter.KEYWORD_ONLY, default=default) for name, default in defaults.items()]
    return inspect.Signature([pop_size, *keywords, Parameter("kwargs", Parameter.VAR_KEYWORD)])


def _reduce_algorithm(algorithm: SwarmAlgorithm, protocol: int) -> Any:
    """Pickle an algorithm's class as its `search`, since a class from `algorithm_of` is not importable."""
    is_subclass = type(algorithm) is not _CLASS_BY_SEARCH.get(algorithm.search)
    if is_subclass:
        return object.__reduce_ex__(algorithm, protocol)
    return _create_empty_instance, (algorithm.search,), vars(algorithm)


def _create_empty_instance(search: type[Search]) -> SwarmAlgorithm:
    return object.__new__(algorithm_of(search))


@_register_class
class ARO(SwarmAlgorithm):
    """Artificial rabbits optimization. See docs/algorithms/rabbits.md."""

    search: TypeAlias = rabbits.ARO

    if TYPE_CHECKING:

        def __init__(
            self,
            pop_size: int = 50,
            *,
            constraint_handling: str | ConstraintHandler = "feasibility",
            polish: bool = False,
            eliminate_duplicates: bool = False,
            unbiased: bool = False,
            sampling: object = None,
            repair: Repair | None = None,
            **kwargs: Unpack[PymooOptions],
        ) -> None: ...


@_register_class
class SDARO(SwarmAlgorithm):
    """ARO with Sobol sampling and differential mutation. See docs/algorithms/rabbits.md."""

    search: TypeAlias = rabbits.SDARO

    if TYPE_CHECKING:

        def __init__(
            self,
            pop_size: int = 50,
            *,
            constraint_handling: str | ConstraintHandler = "feasibility",
            polish: bool = False,
            eliminate_duplicates: bool = False,
            unbiased: bool = False,
            sobol_start: bool = True,
            scramble: bool = True,
            differential_mutation: bool = True,
            sampling: object = None,
            repair: Repair | None = None,
            **kwargs: Unpack[PymooOptions],
        ) -> None: ...


@_register_class
class DOA(SwarmAlgorithm):
    """The dingo optimization algorithm. See docs/algorithms/dingoes.md."""

    search: TypeAlias = dingoes.DOA

    if TYPE_CHECKING:

        def __init__(
            self,
            pop_size: int = 50,
            *,
            constraint_handling: str | ConstraintHandler = "feasibility",
            polish: bool = False,
            eliminate_duplicates: bool = False,
            unbiased: bool = False,
            hunting_probability: float = 0.5,
            attack_probability: float = 0.7,
            survival_threshold: float = 0.3,
            two_group_survival: bool = False,
            sampling: object = None,
            repair: Repair | None = None,
            **kwargs: Unpack[PymooOptions],
        ) -> None: ...


@_register_class
class CDOA(SwarmAlgorithm):
    """DOA with the crisscross strategy. See docs/algorithms/dingoes.md."""

    search: TypeAlias = dingoes.CDOA

    if TYPE_CHECKING:

        def __init__(
            self,
            pop_size: int = 50,
            *,
            constraint_handling: str | ConstraintHandler = "feasibility",
            polish: bool = False,
            eliminate_duplicates: bool = False,
            unbiased: bool = False,
            hunting_probability: float = 0.5,
            attack_probability: float = 0.7,
            survival_threshold: float = 0.3,
            two_group_survival: bool = False,
            horizontal_crossover: bool = True,
            vertical_crossover: bool = True,
            sampling: object = None,
            repair: Repair | None = None,
            **kwargs: Unpack[PymooOptions],
        ) -> None: ...


@_register_class
class EpsilonDOA(SwarmAlgorithm):
    """DOA for constrained problems. See docs/algorithms/dingoes.md."""

    search: TypeAlias = dingoes.EpsilonDOA

    if TYPE_CHECKING:

        def __init__(
            self,
            pop_size: int = 50,
            *,
            constraint_handling: str | ConstraintHandler = "epsilon",
            polish: bool = False,
            eliminate_duplicates: bool = False,
            unbiased: bool = False,
            hunting_probability: float = 0.5,
            attack_probability: float = 0.7,
            survival_threshold: float = 0.3,
            two_group_survival: bool = True,
            sampling: object = None,
            repair: Repair | None = None,
            **kwargs: Unpack[PymooOptions],
        ) -> None: ...


@_register_class
class EpsilonCDOA(SwarmAlgorithm):
    """CDOA for constrained problems. See docs/algorithms/dingoes.md."""

    search: TypeAlias = dingoes.EpsilonCDOA

    if TYPE_CHECKING:

        def __init__(
            self,
            pop_size: int = 50,
            *,
            constraint_handling: str | ConstraintHandler = "epsilon",
            polish: bool = False,
            eliminate_duplicates: bool = False,
            unbiased: bool = False,
            hunting_probability: float = 0.5,
            attack_probability: float = 0.7,
            survival_threshold: float = 0.3,
            two_group_survival: bool = True,
            horizontal_crossover: bool = True,
            vertical_crossover: bool = True,
            sampling: object = None,
            repair: Repair | None = None,
            **kwargs: Unpack[PymooOptions],
        ) -> None: ...


@_register_class
class GTO(SwarmAlgorithm):
    """The artificial gorilla troops optimizer. See docs/algorithms/gorillas.md."""

    search: TypeAlias = gorillas.GTO

    if TYPE_CHECKING:

        def __init__(
            self,
            pop_size: int = 30,
            *,
            constraint_handling: str | ConstraintHandler = "feasibility",
            polish: bool = False,
            eliminate_duplicates: bool = False,
            unbiased: bool = False,
            migration_probability: float = 0.03,
            follow_threshold: float = 0.8,
            violence: float = 3.0,
            sampling: object = None,
            repair: Repair | None = None,
            **kwargs: Unpack[PymooOptions],
        ) -> None: ...


@_register_class
class DGTO(SwarmAlgorithm):
    """GTO with double disturbance. See docs/algorithms/gorillas.md."""

    search: TypeAlias = gorillas.DGTO

    if TYPE_CHECKING:

        def __init__(
            self,
            pop_size: int = 30,
            *,
            constraint_handling: str | ConstraintHandler = "feasibility",
            polish: bool = False,
            eliminate_duplicates: bool = False,
            unbiased: bool = False,
            migration_probability: float = 0.03,
            follow_threshold: float = 0.8,
            violence: float = 3.0,
            halton_start: bool = True,
            scramble: bool = True,
            vector_coefficients: bool = True,
            adaptive_search: bool = True,
            double_disturbance: bool = True,
            dimension_wise: bool = True,
            sampling: object = None,
            repair: Repair | None = None,
            **kwargs: Unpack[PymooOptions],
        ) -> None: ...


@_register_class
class DBO(SwarmAlgorithm):
    """The dung beetle optimizer. See docs/algorithms/beetles.md."""

    search: TypeAlias = beetles.DBO

    if TYPE_CHECKING:

        def __init__(
            self,
            pop_size: int = 30,
            *,
            constraint_handling: str | ConstraintHandler = "feasibility",
            polish: bool = False,
            eliminate_duplicates: bool = False,
            unbiased: bool = False,
            deflection: float = 0.1,
            light_weight: float = 0.3,
            obstacle_probability: float = 0.1,
            theft_scale: float = 0.5,
            sampling: object = None,
            repair: Repair | None = None,
            **kwargs: Unpack[PymooOptions],
        ) -> None: ...


@_register_class
class SCDBO(SwarmAlgorithm):
    """DBO with the sine-cosine strategy. See docs/algorithms/beetles.md."""

    search: TypeAlias = beetles.SCDBO

    if TYPE_CHECKING:

        def __init__(
            self,
            pop_size: int = 30,
            *,
            constraint_handling: str | ConstraintHandler = "feasibility",
            polish: bool = False,
            eliminate_duplicates: bool = False,
            unbiased: bool = False,
            deflection: float = 0.1,
            light_weight: float = 0.3,
            obstacle_probability: float = 0.1,
            theft_scale: float = 0.5,
            chaotic_start: bool = True,
            sine_cosine: bool = True,
            t_disturbance: bool = True,
            levy_cauchy_mutation: bool = True,
            map_parameter: float = 0.3,
            amplitude: float = 2.0,
            levy_exponent: float = 1.5,
            sampling: object = None,
            repair: Repair | None = None,
            **kwargs: Unpack[PymooOptions],
        ) -> None: ...


@_register_class
class AFSA(SwarmAlgorithm):
    """The artificial fish swarm algorithm. See docs/algorithms/fish.md."""

    search: TypeAlias = fish.AFSA

    if TYPE_CHECKING:

        def __init__(
            self,
            pop_size: int = 30,
            *,
            constraint_handling: str | ConstraintHandler = "feasibility",
            polish: bool = False,
            eliminate_duplicates: bool = False,
            unbiased: bool = False,
            visual_range: float = 0.25,
            step_ratio: float = 0.125,
            crowding: float = 0.618,
            try_number: int = 5,
            stop_at_target: bool = False,
            sampling: object = None,
            repair: Repair | None = None,
            **kwargs: Unpack[PymooOptions],
        ) -> None: ...


@_register_class
class ADMAFSA(SwarmAlgorithm):
    """AFSA with adaptive differential mutation. See docs/algorithms/fish.md."""

    search: TypeAlias = fish.ADMAFSA

    if TYPE_CHECKING:

        def __init__(
            self,
            pop_size: int = 30,
            *,
            constraint_handling: str | ConstraintHandler = "feasibility",
            polish: bool = False,
            eliminate_duplicates: bool = False,
            unbiased: bool = False,
            visual_range: float = 0.25,
            step_ratio: float = 0.125,
            crowding: float = 0.618,
            try_number: int = 5,
            stop_at_target: bool = False,
            adaptive_reach: bool = True,
            opposition: bool = True,
            bulletin_board: bool = True,
            restart: bool = True,
            differential_mutation: bool = True,
            final_visual: float = 0.001,
            final_step: float = 0.0002,
            board_share: float = 0.1,
            patience: int = 20,
            mutation_share: float = 0.05,
            elite_share: float = 0.05,
            elite_weight: float = 0.5,
            neighbour_weight: float = 0.5,
            sampling: object = None,
            repair: Repair | None = None,
            **kwargs: Unpack[PymooOptions],
        ) -> None: ...


@_register_class
class Menagerie(SwarmAlgorithm):
    """Bayesian optimization at small budgets, and a portfolio at large ones. See docs/menagerie.md."""

    search: TypeAlias = menagerie.Menagerie

    if TYPE_CHECKING:

        def __init__(
            self,
            pop_size: int | None = None,
            *,
            constraint_handling: str | ConstraintHandler | None = None,
            polish: bool = True,
            eliminate_duplicates: bool = True,
            num_workers: int | None = None,
            noisy: bool = False,
            sigma: float | None = None,
            without: str | Sequence[str] = (),
            asynchronous: bool = False,
            sampling: object = None,
            repair: Repair | None = None,
            **kwargs: Unpack[PymooOptions],
        ) -> None: ...


ALGORITHMS: dict[str, type[SwarmAlgorithm]] = {cls.__name__: cls for cls in _CLASS_BY_SEARCH.values()}
