"""Records a run at the problem: counts its evaluations, enforces the budget, and tracks the best point or front."""

import copy
import math
import time
from contextlib import suppress
from typing import Any, NamedTuple

import moocore
import numpy as np
from pymoo.core.problem import Problem

from bio_bench.study_data import compute_checkpoints, compute_front_checkpoints
from pymoo_bio.core.objectives import to_inequality_constraints
from pymoo_bio.core.points import Array, Points, PointSortKey
from pymoo_bio.core.space import NamedSpace
from pymoo_bio.core.space.variable_types import StepMultipleType
from pymoo_bio.core.survival import select_front_subset
from pymoo_bio.integration.pymoo.hooks import ProblemHooks, get_problem_hooks
from pymoo_bio.integration.pymoo.output_normalization import wrap_with_output_normalization
from pymoo_bio.integration.pymoo.population import OUTPUT_KEYS, get_equality_tolerance
from pymoo_bio.integration.pymoo.problem_conversion import create_search_space

NOISELESS_OUTPUT_KEY = "F_without_noise"
"""An optional output of a noisy problem. It replaces F in a run's results, and is hidden from the algorithm."""

_ERROR_LEVELS_PER_DECADE = 10
"""The resolution of the stored improvements: at most one is kept per level of the error."""

_MAX_FRONT_DESIGNS = 200
"""The number of points of a final front that are stored with their variables."""

_MAX_UNFILTERED_ROWS = 10_000
"""The number of points that a `FrontRecorder` buffers before it discards the dominated ones."""


class BudgetExhausted(BaseException):
    """Stops an algorithm at the end of its budget. As a BaseException, it passes through `except Exception`."""


class TraceEntry(NamedTuple):
    """The objective and the constraint violation of the best point at a checkpoint."""

    f: float
    cv: float


class Improvement(NamedTuple):
    """A new best feasible objective `f`, and the 1-based number of the evaluation that gave it."""

    n_eval: int
    f: float


class RunRecorder:
    """The evaluator of one run, which counts evaluations, enforces the budget, and records the best point or front.

    Attributes
    ----------
    budget
        The maximum number of evaluations. It is infinite for a run that is limited by iterations.
    is_free
        A mask of the variables whose bounds differ. `free_bounds` has their lower and upper bounds.
    prefix_recorders
        Recorders with smaller budgets, which record the beginning of the same run.
    overhead_seconds
        The processor time that the algorithm has used between evaluations.
    last_record_time
        The `time.perf_counter()` value at the latest recorded batch.
    is_interrupted
        Whether Ctrl-C has been pressed during the run.
    best_key
        The constraint violation and the objective of the best point `best_x`, as a sort key.
    trace
        The best result at each checkpoint that has been passed.
    """

    def __init__(self, problem: Problem, budget: int | None, uses_rounding_steps: bool = False) -> None:
        self.problem = problem
        self.space = create_search_space(problem, uses_rounding_steps)
        self.equality_tolerance = get_equality_tolerance()
        self.is_free = self.space.box.width > 0
        self.free_bounds = self.space.box.lower[self.is_free], self.space.box.upper[self.is_free]
        self.budget = math.inf if budget is None else budget
        self.n_eval = 0
        self.prefix_recorders: list[RunRecorder] = []
        self.overhead_seconds = 0.0
        self._cpu_time_at_last_return = time.process_time()
        self.last_record_time = time.perf_counter()
        self.is_interrupted = False
        self.best_key = PointSortKey(cv=math.inf, is_nan=True, f=math.nan)
        self.best_x: Array | None = None
        self.trace: list[TraceEntry] = []
        self.front_recorder = FrontRecorder(problem.n_obj, problem.n_var, budget or 1) if problem.n_obj > 1 else None
        self._improvements: list[Improvement] = []
        # In descending order, so that the next checkpoint is the last element.
        self._pending_checkpoints: list[int] = [] if budget is None else compute_checkpoints(budget)[::-1].tolist()

    @property
    def remaining_budget(self) -> float:
        return self.budget - self.n_eval

    def evaluate(self, X: Array, output_keys: list[str] = OUTPUT_KEYS, **kwargs: Any) -> dict[str, Array]:
        """Evaluate the coordinates `X`, of shape (n, n_var), with integer variables rounded.

        Return the problem's outputs F, G and H, and any further `output_keys`. If `X` has more rows than the remaining
        budget, record the rows within the budget, and then raise `BudgetExhausted`.
        """
        if self.is_interrupted:  # a library has caught the original KeyboardInterrupt
            raise KeyboardInterrupt
        exceeds_budget = len(X) > self.remaining_budget
        if exceeds_budget:
            X = X[: int(self.remaining_budget)]
        if len(X):
            overhead_seconds = time.process_time() - self._cpu_time_at_last_return
            if output_keys != OUTPUT_KEYS:
                extra_keys = set(output_keys) - set(OUTPUT_KEYS)
                output_keys = [*OUTPUT_KEYS, *extra_keys]
            values = self.space.decode(X)
            out = wrap_with_output_normalization(self.problem).evaluate(
                values, return_values_of=output_keys, return_as_dictionary=True, **kwargs
            )
            recorded_out = out
            if NOISELESS_OUTPUT_KEY in out:
                noiseless_objectives = out.pop(NOISELESS_OUTPUT_KEY)
                recorded_out = {**out, "F": noiseless_objectives}
            for recorder in (self, *self.prefix_recorders):
                recorder._record_batch(X, recorded_out, overhead_seconds)
            self._cpu_time_at_last_return = time.process_time()
        if exceeds_budget:
            raise BudgetExhausted
        return out

    def insert_fixed_variables(self, X: Array | list[Array]) -> Array:
        """Expand rows of the free variables to rows of all variables. Most baselines do not accept equal bounds."""
        if self.is_free.all():
            return np.asarray(X, dtype=float)
        X_full = np.tile(self.space.box.lower, (len(X), 1))
        X_full[:, self.is_free] = X
        return X_full

    def evaluate_points(self, X: Array, out: dict[str, Array] | None = None) -> Points:
        """Return `X` with its results as `Points`. If `out` has its outputs already, nothing is evaluated."""
        if out is None:
            out = self.evaluate(X)
        return Points.from_results(X, out["F"], to_inequality_constraints(out, self.equality_tolerance))

    def get_padded_trace(self) -> list[TraceEntry]:
        """Return the best result at every checkpoint. If the run has stopped early, its last result is repeated."""
        last_entry = TraceEntry(self.best_key.f, self.best_key.cv)
        return self.trace + [last_entry] * len(self._pending_checkpoints)

    def select_improvements(self, best_known: float | None) -> list[Improvement]:
        """Return the first feasible improvement below each level of the error, and the last improvement.

        The error is measured from `best_known`, or from the run's own best objective if that is None.
        """
        if not self._improvements:
            return []
        f = np.array(self._improvements)[:, 1]
        optimum = f[-1] if best_known is None else best_known
        errors = np.maximum(f - optimum, 1e-16)
        levels = np.ceil(_ERROR_LEVELS_PER_DECADE * np.log10(errors))
        is_selected = np.append(True, levels[1:] < levels[:-1])
        is_selected[-1] = True
        return [self._improvements[row] for row in is_selected.nonzero()[0]]

    def decode_design(self, x: Array | None = None) -> dict[str, Any]:
        """Return the values of the point `x` by variable name. The default is the best point, or {} without one."""
        if x is None:
            x = self.best_x
        if x is None:
            return {}
        values = self.space.decode(x[None])[0]
        with suppress(Exception):  # the problem may have no `decode`, or one with another purpose
            decoded_values = self.problem.decode(values.copy())
            if isinstance(decoded_values, dict):
                values = decoded_values
        if not isinstance(values, dict):
            values = {f"x{index + 1}": value for index, value in enumerate(values)}
        return {str(name): _convert_to_builtin(value) for name, value in values.items()}

    def select_front_designs(self) -> list[dict[str, Any]]:
        """Return a well-spread subset of the final front, as dicts of the objectives "F" and the design "X"."""
        assert self.front_recorder is not None
        X, F = self.front_recorder.get_final_front()
        rows = select_front_subset(F, _MAX_FRONT_DESIGNS)
        return [{"F": F[row].tolist(), "X": self.decode_design(X[row])} for row in rows]

    def _record_batch(self, X: Array, out: dict[str, Array], overhead_seconds: float) -> None:
        """Record the rows of an evaluated batch that are within this recorder's budget."""
        if not self.remaining_budget:
            return
        if len(X) > self.remaining_budget:
            row_count = int(self.remaining_budget)
            X = X[:row_count]
            out = {key: out[key][:row_count] for key in OUTPUT_KEYS}
        self.overhead_seconds += overhead_seconds
        self.last_record_time = time.perf_counter()
        previous_n_eval = self.n_eval
        self.n_eval += len(X)
        # Most batches have no new best point. Once a feasible point is known, the objective alone shows that.
        if self.front_recorder or not (self.best_key.cv == 0 and out["F"].min() >= self.best_key.f):
            self._update_best(self.evaluate_points(X, out), previous_n_eval)
        self._record_checkpoints(self.n_eval)

    def _update_best(self, points: Points, previous_n_eval: int) -> None:
        """Update the best point and the front with a batch that follows `previous_n_eval` evaluations.

        A point outside the bounds is no solution, and is ignored.
        """
        box = self.space.box
        is_in_bounds = ((box.lower <= points.X) & (box.upper >= points.X)).all(axis=1)
        if self.front_recorder:
            feasible_rows = (is_in_bounds & (points.cv == 0)).nonzero()[0]
            evaluation_numbers = previous_n_eval + 1 + feasible_rows
            self.front_recorder.add_points(evaluation_numbers, points.X[feasible_rows], points.F[feasible_rows])
        may_be_better = points.cv <= self.best_key.cv
        if self.best_key.cv == 0:
            may_be_better &= points.f < self.best_key.f
        for row in (is_in_bounds & may_be_better).nonzero()[0].tolist():
            key = points.get_sort_key(row)
            if self.best_x is None or key < self.best_key:
                self._record_checkpoints(previous_n_eval + row)
                self.best_key = key
                self.best_x = points.X[row].copy()
                if key.cv == 0 and math.isfinite(key.f):
                    self._improvements.append(Improvement(previous_n_eval + row + 1, key.f))

    def _record_checkpoints(self, n_eval: int) -> None:
        """Append the current best result to the trace, once for each pending checkpoint up to `n_eval`."""
        while self._pending_checkpoints and self._pending_checkpoints[-1] <= n_eval:
            self._pending_checkpoints.pop()
            self.trace.append(TraceEntry(self.best_key.f, self.best_key.cv))


class Front(NamedTuple):
    """The coordinates and the objectives of non-dominated points, with a row per point."""

    X: Array
    F: Array


class FrontRecorder:
    """The history of a run's front: each feasible point that is non-dominated at some checkpoint.

    A row has the 1-based number of the point's evaluation, then its objectives, and then its coordinates. The history
    omits the coordinates.
    """

    def __init__(self, n_obj: int, n_var: int, budget: int) -> None:
        self._n_obj = n_obj
        self._row_batches = [np.empty((0, 1 + n_obj + n_var))]
        self._history_at_last_checkpoint = np.empty((0, 1 + n_obj))
        self._pending_checkpoints = compute_front_checkpoints(budget)[::-1].tolist()  # the next one is last
        self._unfiltered_row_count = 0

    def add_points(self, evaluation_numbers: Array, X: Array, F: Array) -> None:
        """Add feasible points, whose `evaluation_numbers` are in ascending order."""
        rows = np.column_stack([evaluation_numbers, F, X])
        while len(rows) and rows[-1, 0] > self._pending_checkpoints[-1]:
            checkpoint = self._pending_checkpoints.pop()
            is_within_checkpoint = rows[:, 0] <= checkpoint
            self._row_batches.append(rows[is_within_checkpoint])
            self._history_at_last_checkpoint = self.get_history()
            rows = rows[~is_within_checkpoint]
        self._row_batches.append(rows)
        self._unfiltered_row_count += len(rows)
        if self._unfiltered_row_count > _MAX_UNFILTERED_ROWS:
            self._discard_dominated_rows()

    def get_history(self) -> Array:
        """Return the points of all checkpoints' fronts and of the current one, with shape (n, 1 + n_obj)."""
        current_front = self._discard_dominated_rows()[:, : 1 + self._n_obj]
        return np.unique(np.vstack([self._history_at_last_checkpoint, current_front]), axis=0)

    def get_final_front(self) -> Front:
        """Return the points that no recorded point dominates."""
        rows = self._discard_dominated_rows()
        return Front(X=rows[:, 1 + self._n_obj :], F=rows[:, 1 : 1 + self._n_obj])

    def _discard_dominated_rows(self) -> Array:
        """Reduce the buffered rows to the non-dominated ones, and return those."""
        rows = np.vstack(self._row_batches)
        if len(rows):
            rows = rows[moocore.is_nondominated(rows[:, 1 : 1 + self._n_obj])]
        self._row_batches = [rows]
        self._unfiltered_row_count = 0
        return rows


class BudgetedProblem(Problem):
    """The pymoo problem that an algorithm receives, which forwards each evaluation to a recorder.

    With `use_flat_box`, it presents the free variables of any type as a box of real variables.
    """

    def __init__(self, recorder: RunRecorder, use_flat_box: bool = False) -> None:
        problem = recorder.problem
        space = recorder.space
        self._recorder = recorder
        self._use_flat_box = use_flat_box
        self._has_named_variables = isinstance(space, NamedSpace) and not use_flat_box
        self.is_permutation = bool(space.box.permutations) and not (use_flat_box or self._has_named_variables)
        output_counts = {
            "n_obj": problem.n_obj,
            "n_ieq_constr": problem.n_ieq_constr,
            "n_eq_constr": problem.n_eq_constr,
        }
        if use_flat_box:
            lower, upper = recorder.free_bounds
            super().__init__(n_var=len(lower), xl=lower, xu=upper, vtype=float, **output_counts)
        elif self._has_named_variables:
            super().__init__(vars=problem.vars, **output_counts)
        else:
            vtype = int if self.is_permutation else problem.vtype
            super().__init__(n_var=len(space.lower), xl=space.lower, xu=space.upper, vtype=vtype, **output_counts)
            if isinstance(space.variable_types[-1], StepMultipleType):
                self.rounding_steps = 1.0 * space.box.is_integer  # a rounded variable's coordinate counts its steps
        self.requires_kwargs = problem.requires_kwargs

    def _pymoo_bio_hooks(self, problem: Problem) -> ProblemHooks:
        """Return hooks with only the optimization config and the input constraint, which a baseline can read too."""
        inner_hooks = get_problem_hooks(self._recorder.problem)
        hooks = ProblemHooks(problem)
        hooks.optimization_config = inner_hooks.optimization_config
        hooks.input_constraint = None if self._use_flat_box else inner_hooks.input_constraint
        return hooks

    def evaluate(self, X: Any, *args: Any, **kwargs: Any) -> Any:
        # The inner problem formats its outputs. Formatting them again here would cost more than the recording.
        if kwargs.get("return_as_dictionary") and kwargs.get("return_values_of") and np.ndim(X) == 2:
            del kwargs["return_as_dictionary"]
            return_values_of = kwargs.pop("return_values_of")
            return self.do(X, return_values_of, **kwargs)
        return super().evaluate(X, *args, **kwargs)

    def do(self, X: Any, return_values_of: list[str], *args: Any, **kwargs: Any) -> dict[str, Array]:
        if self._has_named_variables or self.is_permutation:
            X = self._recorder.space.encode(X)
        else:
            X = np.asarray(X, dtype=float)
        if self._use_flat_box:
            X = self._recorder.insert_fixed_variables(X)
        out = self._recorder.evaluate(X, return_values_of, **kwargs)
        return {"G": out["F"][:, :0], "H": out["F"][:, :0], **out}  # G and H default to zero columns

    def __deepcopy__(self, memo: dict[int, object]) -> BudgetedProblem:
        """Return a copy with the same recorder, since wrappers such as ConstraintsAsPenalty copy their problem."""
        return copy.copy(self)


def _convert_to_builtin(value: Any) -> Any:
    """Convert a NumPy scalar or array to a Python scalar or list. Return any other `value` unchanged."""
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value
