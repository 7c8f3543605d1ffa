"""The base classes of the benchmark problems, and the validation of their arguments."""

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pymoo.core.problem import Problem

type Array = np.ndarray[Any, Any]


MAX_VARIABLES = 100_000


class BenchmarkProblem(Problem):
    """A vectorized problem whose best-known point and value are `pareto_set()` and `pareto_front()`.

    Where a formula is undefined, the output is infinity instead of NaN, since pymoo's algorithms rank NaN first.

    Attributes
    ----------
    source : str
        The publication that defines the problem.
    """

    def __init__(
        self, name: str, source: str, best_x: ArrayLike | None, best_f: float | None, **kwargs: object
    ) -> None:
        defaults: dict[str, object] = {"vtype": float}
        if best_x is not None:
            defaults["n_var"] = np.size(best_x)
        super().__init__(**(defaults | kwargs))
        self._name = name
        self.source = source
        self._best_x = None if best_x is None else np.array(best_x, dtype=float)
        self._best_f = None if best_f is None else float(best_f)

    def name(self) -> str:
        return self._name

    def compute_outputs(self, X: Array) -> dict[str, Array]:
        """Return the objectives "F", and any constraints "G" and "H", for `X` of shape (n_points, n_var)."""
        raise NotImplementedError

    def _evaluate(self, x: Array, out: dict[str, object], *args: object, **kwargs: object) -> None:
        with np.errstate(all="ignore"):
            for key, values in self.compute_outputs(np.asarray(x, dtype=float)).items():
                out[key] = np.fmin(values, np.inf)  # replaces NaN with infinity

    def _calc_pareto_set(self, *args: object, **kwargs: object) -> Array | None:
        return None if self._best_x is None else self._best_x.copy()

    def _calc_pareto_front(self, *args: object, **kwargs: object) -> Array | None:
        return None if self._best_f is None else np.array([self._best_f])


class NoisyBenchmarkProblem(BenchmarkProblem):
    """A problem that draws the noise of its objective from a private random generator."""

    def reseed(self, seed: int) -> None:
        """Reset the noise generator with `seed`, a non-negative integer."""
        seed = validate_problem_option(self.name(), "seed", seed, minimum=0)
        self._noise_rng = np.random.default_rng([seed, 2])


def convert_point_to_batch(problem: Problem, x: ArrayLike) -> Array:
    """Validate that `x`, the argument of a `decode` method, is a single point, and return it with shape (1, n_var)."""
    if x is None or np.size(x) != problem.n_var:
        raise ValueError(f"{problem.name()}: x must be a single point of {problem.n_var} numbers, got {x!r:.80}.")
    return np.reshape(x, (1, -1)).astype(float)


def validate_problem_option(
    problem_name: str, option_name: str, value: object, minimum: int, maximum: float = np.inf
) -> int:
    """Return `value` as an int. Raise ValueError unless it is an integer in [`minimum`, `maximum`]."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{problem_name}: {option_name} must be an integer of at least {minimum}, got {value!r:.80}.")
    if int(value) > maximum:
        raise ValueError(f"{problem_name}: {option_name} must be at most {maximum:,}, got {int(value):,}.")
    return int(value)
