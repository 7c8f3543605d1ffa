"""The definition of a baseline, and adapters from a recorder to the objective functions that libraries expect.

A *run function* takes a recorder, a seed and options, and optimizes until the recorder's budget is exhausted.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from bio_bench.recorder import RunRecorder
from pymoo_bio.core.points import Array, Points

MAX_IPOP_POPULATION_SIZE = 4096
"""The size at which the restarts of CMA-ES stop doubling the population."""

_MIN_GENERATION_COUNT = 40
_MIN_POPULATION_SIZE = 6
_INFEASIBLE_LOSS = 1e15  # above any plausible objective, and far below nevergrad's clipping at 5e20


class Baseline(NamedTuple):
    """The definition of a baseline: how to construct it, and which options and problems it supports.

    Attributes
    ----------
    factory
        Takes validated options as keywords, and returns a pymoo algorithm or a run function.
    option_names
        The options that a user may set.
    required_modules, extra
        The modules that it imports, and the package extra that installs them.
    supports_constraints, objective_counts
        The problems that it supports.
    needs_residuals
        Whether it supports only a least-squares fit with real variables.
    uses_rounding_steps
        Whether it treats the variables that the problem rounds (`rounding_steps`) as integer variables.
    is_budget_dependent
        Whether its evaluated points depend on the budget.
    compute_default_options
        If set, it returns default options of a pymoo algorithm that are adapted to a recorder's budget and problem.
    """

    factory: Callable[..., Any]
    option_names: tuple[str, ...] = ()
    required_modules: tuple[str, ...] = ()
    extra: str = ""
    supports_constraints: bool = True
    needs_residuals: bool = False
    uses_rounding_steps: bool = False
    objective_counts: range = range(1, 2)
    is_budget_dependent: bool = True
    compute_default_options: Callable[[RunRecorder], dict[str, object]] | None = None


class CachingEvaluator:
    """An objective and a constraint function of the free variables, for libraries that call the two separately.

    Calling both at one point costs one evaluation, since the latest `cache_size` results are cached. With
    `in_unit_cube`, the functions take coordinates in the unit cube. Both return infinity in place of NaN.
    """

    def __init__(self, recorder: RunRecorder, cache_size: int, in_unit_cube: bool = False) -> None:
        self._recorder = recorder
        self._cache_size = cache_size
        self._in_unit_cube = in_unit_cube
        self._cache: dict[bytes, Points] = {}
        self.consecutive_cache_hits = 0

    def evaluate_objective(self, x: Array) -> float:
        return float(np.fmin(self._evaluate_point(x).f[0], np.inf))

    def evaluate_constraints(self, x: Array) -> Array:
        constraints = self._evaluate_point(x).constraints
        assert constraints is not None
        return np.fmin(constraints[0], np.inf)

    def _evaluate_point(self, x: Array) -> Points:
        key = np.asarray(x, float).tobytes()
        if key in self._cache:
            self.consecutive_cache_hits += 1
            return self._cache[key]
        self.consecutive_cache_hits = 0
        if len(self._cache) >= self._cache_size:
            oldest_key = next(iter(self._cache))
            del self._cache[oldest_key]
        if self._in_unit_cube:
            lower, upper = self._recorder.free_bounds
            x = np.clip(lower + x * (upper - lower), lower, upper)
        point = self._recorder.evaluate_points(self._recorder.insert_fixed_variables([x]))
        self._cache[key] = point
        return point


class ExceptionCapturingEvaluator:
    """An evaluator for callbacks from native code, through which no exception may propagate.

    It captures the first exception, which `raise_captured_exception` raises after the native call has returned.
    """

    def __init__(self, recorder: RunRecorder) -> None:
        self._recorder = recorder
        self.captured_exception: BaseException | None = None

    def evaluate_points(self, X: Array | list[Array]) -> Points | None:
        """Evaluate rows of the free variables. Return None if this call or an earlier one has raised."""
        if self.captured_exception is None:
            try:
                return self._recorder.evaluate_points(self._recorder.insert_fixed_variables(X))
            except BaseException as error:
                self.captured_exception = error
        return None

    def raise_captured_exception(self) -> None:
        if self.captured_exception is not None:
            raise self.captured_exception


class NativeObjective(ExceptionCapturingEvaluator):
    """A batch objective for C++ code, which `compute_losses` derives from the evaluated points.

    The loss is the largest float for a NaN, for a point beyond the budget, and after an exception.
    """

    def __init__(self, recorder: RunRecorder, compute_losses: Callable[[Points], Array]) -> None:
        super().__init__(recorder)
        self._compute_losses = compute_losses

    def __call__(self, X: Array | list[Array]) -> Array:
        losses = np.full(len(X), np.inf)
        row_count = int(min(len(X), self._recorder.remaining_budget))
        if row_count:
            points = self.evaluate_points(X[:row_count])
            if points is not None:
                losses[:row_count] = self._compute_losses(points)
        return np.fmin(losses, np.finfo(float).max)


class WorstValueImputer:
    """Imputes the outputs of a failed evaluation with the worst value of each output so far.

    It is for libraries that would otherwise ignore a failed evaluation and propose the same point again.
    """

    def __init__(self) -> None:
        self._worst_outputs: Array | None = None

    def impute_outputs(self, point: Points) -> Array | None:
        """Return the objectives and constraints of a single `point`, or the worst ones so far if it has failed.

        Return None for a failed point that precedes the first successful one.
        """
        if not point.is_successful[0]:
            return self._worst_outputs
        outputs = point.objectives_and_constraints[0]
        self._worst_outputs = outputs if self._worst_outputs is None else np.maximum(self._worst_outputs, outputs)
        return outputs


def compute_population_size(budget: float, default_size: int) -> int:
    """Return a library's `default_size`, or a smaller size if `budget` would allow too few generations."""
    max_size = max(budget // _MIN_GENERATION_COUNT, _MIN_POPULATION_SIZE)
    return int(min(default_size, max_size))


def generate_start_points(
    recorder: RunRecorder, rng: np.random.Generator, start_at_centre: bool = True
) -> Iterator[Array]:
    """Yield start points of a local search in the free variables' unit cube, until the budget is exhausted.

    They are sampled uniformly, except that the first is the centre if `start_at_centre`.
    """
    free_variable_count = int(recorder.is_free.sum())
    if start_at_centre:
        yield np.full(free_variable_count, 0.5)
    while recorder.remaining_budget:
        yield rng.random(free_variable_count)


def compute_feasibility_first_loss(f: Any, cv: Any) -> Array:
    """Return a scalar loss for libraries without constraint handling.

    It orders points as a study does: feasible ones by the objective `f`, and then the rest by the violation `cv`.
    """
    log_violation = np.log1p(np.fmin(cv, 1e300))
    return np.where(cv > 0, _INFEASIBLE_LOSS * (2 + log_violation), np.fmin(f, _INFEASIBLE_LOSS))


def count_inequalities(recorder: RunRecorder) -> int:
    """Return the number of the problem's constraints, with each equality counted as two inequalities."""
    return recorder.problem.n_ieq_constr + 2 * recorder.problem.n_eq_constr


def pad_bounds_to_two_variables(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return the bounds, with an unused second variable in [0, 1] if there is only one variable.

    CMA-ES requires at least two variables, and its authors recommend this workaround.
    """
    if len(lower) == 1:
        return np.append(lower, 0), np.append(upper, 1)
    return lower, upper
