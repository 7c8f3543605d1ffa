"""The input constraint of a BlackBox: the user's predicate `allowed`, which determines what may be evaluated."""

import pickle
from collections.abc import Callable
from typing import Any

import numpy as np

from pymoo_bio.blackbox.definition.search_space import SearchSpaceSpec, StoredPoint
from pymoo_bio.blackbox.execution.serialization import serialize_object


class InputConstraint:
    """A Boolean constraint on the inputs. Its `predicate` receives the same variables as the objective function."""

    def __init__(self, predicate: Callable[..., object], search_space: SearchSpaceSpec) -> None:
        if not callable(predicate):
            raise TypeError(
                f"allowed must be a function, as in allowed=lambda width, **_: width < 3, got {predicate!r:.80}."
            )
        search_space.validate_signature(predicate, "allowed")
        self.predicate = predicate
        self._search_space = search_space

    def __call__(self, x: Any) -> bool:
        """Return whether `x`, a valid point of the pymoo problem as a dict or an array, may be evaluated."""
        values = x if isinstance(x, dict) else dict(zip(self._search_space.element_types, x))
        return self._evaluate_predicate(values)

    def __deepcopy__(self, memo: dict[int, object]) -> InputConstraint:
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "predicate": serialize_object(self.predicate)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, predicate=pickle.loads(state["predicate"]))

    def is_satisfied(self, point: StoredPoint) -> bool:
        """Return whether the stored `point` may be evaluated."""
        return self._evaluate_predicate(self._search_space.to_variable_values(point))

    def _evaluate_predicate(self, values: dict[str, object]) -> bool:
        args, kwargs = self._search_space.create_call_arguments(values)
        try:
            result = self.predicate(*args, **kwargs)
        except Exception as error:
            message = f"allowed raised {error!r} for {values}. allowed must return True or False for every design."
            raise ValueError(message) from error
        if not (isinstance(result, int | np.bool_ | np.integer) and result in (0, 1)):
            raise TypeError(
                f"allowed must return True or False, got {result!r:.80} for {values}. "
                "Declare a constraint on an output in subject_to."
            )
        return bool(result)
