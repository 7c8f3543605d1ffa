"""The baseline from egobox: efficient global optimization (EGO), a Bayesian optimization method."""

import os
from functools import partial
from typing import Any

import numpy as np

from bio_bench.baselines.base import ExceptionCapturingEvaluator, WorstValueImputer, count_inequalities
from bio_bench.recorder import RunRecorder
from pymoo_bio.core.points import Array

_MIN_INITIAL_DESIGN_SIZE = 5
_MAX_CRASH_COUNT = 10  # with more restarts from random points, a run would amount to random search


def run_egobox(recorder: RunRecorder, seed: int) -> None:
    """Run egobox's Egor with TREGO, or its Belfegor for several objectives.

    After convergence or a crash, it resumes from all evaluated points and one random point. With categorical variables
    it restarts from a new initial design instead, since egobox panics on supplied points in that case.
    """
    os.environ.setdefault("RAYON_NUM_THREADS", "1")  # every algorithm of a study gets one thread
    os.environ.setdefault("EGOBOX_LOG", "off")  # egobox would log BudgetExhausted as an error
    import egobox

    rng = np.random.default_rng(seed)
    space = recorder.space
    objective = _EgoboxObjective(recorder)
    variable_specs = _create_variable_specs(recorder, egobox)
    # The default tolerance would accept points that the study counts as infeasible.
    constraint_specs = [egobox.CstrSpec.leq(0.0, tol=0.0) for _ in range(count_inequalities(recorder))]
    if recorder.problem.n_obj == 1:
        create_optimizer = partial(egobox.Egor, trego=True)
    else:
        create_optimizer = partial(egobox.Belfegor, n_obj=recorder.problem.n_obj)
    n_doe = _compute_initial_design_size(recorder)

    crash_count = 0
    while recorder.remaining_budget:
        budget_at_start = int(recorder.remaining_budget)
        initial_design_options: dict[str, object]
        if len(objective.X) >= n_doe and not space.box.is_categorical.any():
            random_point = space.snap(space.box.scale(rng.random((1, space.box.n_var))))
            objective(random_point[:, recorder.is_free])
            initial_design_options = {"x_doe": np.array(objective.X), "y_doe": np.array(objective.Y)}
            initial_evaluation_count = 1
        else:
            initial_design_options = {"n_doe": n_doe}
            initial_evaluation_count = n_doe
        max_iterations = max(budget_at_start - initial_evaluation_count, 0)
        try:
            optimizer = create_optimizer(variable_specs, cstr_specs=constraint_specs or None, **initial_design_options)
            optimizer.minimize(objective, max_iters=max_iterations, seed=int(rng.integers(2**31)), stop_on_error=True)
        except BaseException as error:  # a Rust panic does not derive from Exception
            objective.raise_captured_exception()
            if isinstance(error, KeyboardInterrupt | SystemExit):
                raise
            crash_count += 1
            if recorder.remaining_budget == budget_at_start or crash_count > _MAX_CRASH_COUNT:
                raise RuntimeError(f"egobox has crashed {crash_count} time(s) in this run: {error}") from error
        objective.raise_captured_exception()


class _EgoboxObjective(ExceptionCapturingEvaluator):
    """The objective function for egobox, which keeps all points `X` and their outputs `Y` for a restart.

    egobox's own failure model can panic, so a failed point gets the worst outputs so far.
    """

    def __init__(self, recorder: RunRecorder) -> None:
        super().__init__(recorder)
        self._imputer = WorstValueImputer()
        self.X: list[Array] = []
        self.Y: list[Array] = []

    def __call__(self, X: Array) -> Array:
        points = self.evaluate_points(X)
        self.raise_captured_exception()  # this stops egobox, which then raises an error of its own
        assert points is not None
        Y = np.full(points.objectives_and_constraints.shape, np.nan)
        for row in np.argsort(~points.is_successful, kind="stable"):  # the successful points first
            outputs = self._imputer.impute_outputs(points[[row]])
            if outputs is not None:
                Y[row] = outputs
                self.X.append(X[row].copy())
                self.Y.append(outputs)
        return Y


def _compute_initial_design_size(recorder: RunRecorder) -> int:
    """Return egobox's default size of the initial design, which depends on the dimension after one-hot encoding."""
    box = recorder.space.box
    column_counts = np.where(box.is_categorical, box.n_values, 1)
    dimension = int(column_counts[recorder.is_free].sum())
    return max(dimension + 1, _MIN_INITIAL_DESIGN_SIZE)


def _create_variable_specs(recorder: RunRecorder, egobox: Any) -> list[object]:
    """Return an `egobox.XSpec` for each free variable."""
    space = recorder.space
    variable_specs = []
    for index in recorder.is_free.nonzero()[0]:
        lower = space.lower[index]
        upper = space.upper[index]
        if space.box.is_categorical[index]:
            variable_specs.append(egobox.XSpec(egobox.XType.ENUM, [upper + 1]))
        else:
            variable_type = egobox.XType.INT if space.box.is_integer[index] else egobox.XType.FLOAT
            variable_specs.append(egobox.XSpec(variable_type, [lower, upper]))
    return variable_specs
