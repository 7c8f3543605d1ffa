"""The behaviour of the pymoo adapter that is independent of the algorithm, or too slow to test for every variant."""

import os
import pickle
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from pymoo.core.evaluator import Evaluator
from pymoo.core.termination import NoTermination, TerminateIfAny
from pymoo.optimize import minimize
from pymoo.parallelization.dask import DaskParallelization
from pymoo.parallelization.joblib import JoblibParallelization
from pymoo.problems.functional import FunctionalProblem
from pymoo.termination import get_termination

from problems import get_problem
from pymoo_bio import ALGORITHMS, ARO, EpsilonCDOA, Menagerie
from pymoo_bio.core.driver import DEFAULT_SCHEDULE_ITERATIONS
from pymoo_bio.core.swarms import rabbits
from pymoo_bio.exceptions import BudgetWarning
from tests.helpers.common import (
    DASK_LOOPBACK_OPTIONS,
    SEED,
    RecordingProblem,
    parametrize_algorithms,
    parametrize_swarms,
    shifted_sphere,
)
from tests.helpers.pymoo_helpers import CountingEvaluator


@pytest.fixture
def progress_values(monkeypatch):
    """Return a list that records the `progress` argument of each iteration of ARO."""
    values = []
    original_iterate = rabbits.ARO.iterate

    def record_and_iterate(self, progress):
        values.append(progress)
        return original_iterate(self, progress)

    monkeypatch.setattr(rabbits.ARO, "iterate", record_and_iterate)
    return values


@pytest.mark.parametrize("termination", [("n_gen", 5), ("n_eval", 50)])
def test_progress_is_fraction_of_budget_used(progress_values, termination):
    minimize(RecordingProblem(), ARO(pop_size=10), termination)
    assert progress_values == pytest.approx([0.2, 0.4, 0.6, 0.8])


def test_progress_follows_limits_of_default_termination(progress_values):
    minimize(RecordingProblem(), ARO(pop_size=10), seed=0)
    assert progress_values == pytest.approx(np.arange(1, len(progress_values) + 1) / 1000)


def create_timed_problem(monkeypatch, compute_batch_seconds=len, **kwargs):
    """Create a problem, and replace `time.time` with a clock that only its evaluations advance.

    A batch `X` takes `compute_batch_seconds(X)`, which by default is one second per point.
    """
    problem = RecordingProblem(**kwargs)
    monkeypatch.setattr(time, "time", lambda: float(sum(compute_batch_seconds(X) for X in problem.batches)))
    return problem


def test_progress_follows_time_limit(progress_values, monkeypatch):
    minimize(create_timed_problem(monkeypatch), ARO(pop_size=10), ("time", 40))
    assert progress_values == [0.25, 0.5, 0.75]


@parametrize_algorithms
@pytest.mark.parametrize("evaluator_class", [Evaluator, CountingEvaluator])
def test_time_limit_is_exceeded_by_less_than_one_evaluation(name, evaluator_class, monkeypatch):
    for max_seconds in (0.5, 10, 77.5):
        problem = create_timed_problem(monkeypatch, n_var=10)
        result = minimize(problem, ALGORITHMS[name](evaluator=evaluator_class()), ("time", max_seconds), seed=SEED)
        assert len(problem.evaluated_points) == np.ceil(max_seconds)
        assert result.algorithm.evaluator.n_eval == np.ceil(max_seconds)
        assert result.F[0] == shifted_sphere(problem.evaluated_points).min()


def test_time_limit_holds_after_unusually_fast_first_evaluation(monkeypatch):
    problem = create_timed_problem(monkeypatch, lambda X: np.where(X[:, 0] == 0, 1e-6, 1.0).sum())
    assert minimize(problem, ARO(sampling=np.zeros((1, 3))), ("time", 10), seed=SEED).exec_time < 11


@pytest.mark.parametrize("n_workers", [4, 50])
def test_time_limit_keeps_workers_of_parallel_problem_utilized(n_workers, monkeypatch):
    problem = create_timed_problem(monkeypatch, lambda X: np.ceil(len(X) / n_workers))
    assert minimize(problem, ARO(), ("time", 12), seed=SEED).exec_time <= 13
    assert len(problem.evaluated_points) >= 0.6 * 12 * n_workers


def test_batches_are_not_truncated_long_before_time_limit(monkeypatch):
    problem = create_timed_problem(monkeypatch)
    minimize(problem, ARO(), ("time", 1000), seed=SEED)
    assert [len(X) for X in problem.batches[5:20]] == [50] * 15


@parametrize_algorithms
@pytest.mark.parametrize(("offset", "target"), [(-3, -1.5), (-1.5, 0), (-1, 0.5), (-1000, -998.5), (0, 1.5)])
def test_run_stops_at_target_of_any_sign(name, offset, target):
    termination = TerminateIfAny(get_termination("fmin", target), get_termination("n_eval", 50_000))
    problem = RecordingProblem(f=lambda X: np.where(X[:, 0] < -3, np.nan, shifted_sphere(X) + offset))
    result = minimize(problem, ALGORITHMS[name](), termination, seed=SEED, save_history=True)
    assert result.F[0] <= target
    assert all(snapshot.opt[0].f > target for snapshot in result.history[:-1])


def test_menagerie_stops_after_batch_that_reaches_target():
    problem = RecordingProblem(f=lambda X: shifted_sphere(X) - 1)
    assert minimize(problem, Menagerie(), ("fmin", -0.99), seed=SEED).F[0] <= -0.99
    assert shifted_sphere(np.vstack(problem.batches[:-1])).min() > 0.01


def test_progress_is_periodic_without_budget(progress_values):
    period = DEFAULT_SCHEDULE_ITERATIONS
    algorithm = ARO(pop_size=4).setup(RecordingProblem(), termination=NoTermination())
    for _ in range(2 * period):
        algorithm.next()
    assert progress_values[period:] == pytest.approx(progress_values[: period - 1])
    assert max(progress_values) > 0.99


def test_default_termination_waits_until_epsilon_level_is_zero():
    result = minimize(get_problem("cec2006/g06"), EpsilonCDOA(), seed=0)
    assert result.F[0] == pytest.approx(-6961.81, abs=0.1)


def test_iteration_interrupted_inside_algorithm_is_replayed(monkeypatch):
    def raise_interrupt(*args):
        raise KeyboardInterrupt

    uninterrupted_problem = RecordingProblem()
    minimize(uninterrupted_problem, ARO(), ("n_eval", 300), seed=0)
    problem = RecordingProblem()
    algorithm = ARO().setup(problem, termination=("n_eval", 300), seed=0)
    algorithm.next()
    for method_name in ("hide", "accept"):  # these run before and after the iteration's batch is evaluated
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(rabbits.ARO, method_name, raise_interrupt)
            algorithm.next()
    algorithm.run()
    np.testing.assert_array_equal(problem.evaluated_points, uninterrupted_problem.evaluated_points)


PROGRESS_BAR_SCRIPT = """
from pymoo.optimize import minimize
from pymoo_bio import DGTO
from tests.helpers.common import RecordingProblem

minimize(RecordingProblem(), DGTO(), ("n_eval", 500), progress=True)
"""


def test_progress_bar_reaches_100_percent():
    command = [sys.executable, "-c", PROGRESS_BAR_SCRIPT]
    assert b"100%" in subprocess.check_output(command, cwd=Path(__file__).parents[2], stderr=subprocess.STDOUT)


def assert_evaluates_in_other_process(runner):
    problem = FunctionalProblem(2, lambda x: os.getpid(), xl=0, xu=1, elementwise_runner=runner)
    for algorithm_class in ALGORITHMS.values():
        result = minimize(problem, algorithm_class(pop_size=4), ("n_eval", 10), seed=0)
        assert os.getpid() not in result.pop.get("F")


def test_joblib_runner_evaluates_in_other_process():
    assert_evaluates_in_other_process(JoblibParallelization(n_jobs=2))


def test_dask_runner_evaluates_in_other_process():
    distributed = pytest.importorskip("distributed")
    with distributed.Client(n_workers=1, threads_per_worker=2, **DASK_LOOPBACK_OPTIONS) as client:
        assert_evaluates_in_other_process(DaskParallelization(client))


@parametrize_swarms
def test_pickle_size_does_not_grow_during_run(name):
    problem = get_problem("classic/f5", n_var=5)
    algorithm = ALGORITHMS[name](pop_size=10).setup(problem, termination=("n_gen", 999), seed=0)
    pickle_sizes = []
    for _ in range(200):
        algorithm.next()
        pickle_sizes.append(len(pickle.dumps(algorithm)))
    assert max(pickle_sizes[100:]) < 1.2 * max(pickle_sizes[:20])


def test_import_does_not_load_nevergrad_matplotlib_problems_or_pandas():
    script = "import sys, pymoo_bio; print(*{'nevergrad', 'matplotlib', 'problems', 'pandas'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script]).strip() == b""


@pytest.mark.parametrize(("name", "noise_detection_repeats"), [("Menagerie", 3), ("SDARO", 0)])
def test_boolean_problem_without_bounds_is_exhausted_with_warning(name, noise_detection_repeats):
    problem = RecordingProblem(f=lambda X: (X != [1, 0, 1]).sum(axis=1), xl=None, xu=None, vtype=bool)
    with pytest.warns(BudgetWarning, match="less than its budget"):
        result = minimize(problem, ALGORITHMS[name](eliminate_duplicates=True), ("n_eval", 99), seed=SEED)
    assert result.X.tolist() == [True, False, True]
    assert len(problem.evaluated_points) == 8 + noise_detection_repeats
