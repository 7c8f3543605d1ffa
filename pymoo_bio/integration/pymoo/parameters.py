"""Passes a pymoo algorithm's parameters to its `Search`. They are attributes, which users may assign at any time."""

import warnings
from operator import attrgetter

from pymoo.core.algorithm import Algorithm

from pymoo_bio.core.parameters import get_parameter_names
from pymoo_bio.core.search import Search
from pymoo_bio.exceptions import InputWarning


def create_search(algorithm: Algorithm) -> Search:
    """Create a `Search` with the current parameter values of `algorithm`."""
    parameters = {name: getattr(algorithm, name) for name in get_parameter_names(algorithm.search)}
    return algorithm.search(**parameters)


class ParameterTracker:
    """Records the parameter values in effect in a run, in order to detect a user's assignments."""

    def __init__(self, algorithm: Algorithm) -> None:
        self._names = get_parameter_names(algorithm.search)
        self._get_values = attrgetter(*self._names)
        self._values = self._get_values(algorithm)

    def apply_changes(self, algorithm: Algorithm, running_search: Search) -> None:
        """Copy the changed parameters of `algorithm` to `running_search`. Revert immutable ones, with a warning."""
        if self._get_values(algorithm) == self._values:
            return
        updated_search = create_search(algorithm)  # validates the new values
        for name, old_value in zip(self._names, self._values):
            new_value = getattr(updated_search, name)
            if new_value == old_value:
                continue
            if name in running_search.immutable_parameters:
                warnings.warn(
                    f"{name} cannot change during a run, and remains {old_value!r}. Start a new run with "
                    f"{name}={new_value!r} and sampling=algorithm.result().pop.",
                    InputWarning,
                    stacklevel=5,
                )
                setattr(algorithm, name, old_value)
            else:
                setattr(running_search, name, new_value)
        running_search.constraint_handler = updated_search.constraint_handler
        self._values = self._get_values(algorithm)
