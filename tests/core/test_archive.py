"""The archive stores every evaluation of a run, with all its outputs, within a memory limit."""

import os
import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from pymoo.optimize import minimize

from problems import get_problem
from pymoo_bio import BlackBox, Menagerie
from pymoo_bio.core.archive import Archive
from pymoo_bio.core.points import Points
from pymoo_bio.core.space import Box
from tests.helpers.common import (
    SEED,
    RecordingProblem,
    is_true_for_seeds,
    linear_inequality,
    shifted_sphere,
    two_spheres,
)
from tests.helpers.nevergrad_helpers import create_optimizer
from tests.helpers.pymoo_helpers import can_reach_target

UNIT_BOX = Box.from_bounds(np.zeros(3), np.ones(3))

ignore_failure_warnings = pytest.mark.filterwarnings("ignore::pymoo_bio.exceptions.EvaluationWarning")


def evaluate_points(X):
    return Points.from_results(X, two_spheres(X), X - 0.5)


def create_failing_function(threshold):
    """Return a function of `a` that has its minimum at 7, and returns NaN above `threshold`."""
    return lambda a: float("nan") if a > threshold else (a - 7) ** 2


def get_archive(result):
    return result.algorithm._run.optimizer.archive


def test_archive_stores_every_evaluation_including_failures():
    def evaluate_objective(X):
        return np.where(X[:, 1] > 2, np.nan, shifted_sphere(X))

    problem = RecordingProblem(f=evaluate_objective, g=linear_inequality)
    result = minimize(problem, Menagerie(), ("n_eval", 300), seed=SEED)
    stored_points = get_archive(result).create_snapshot().get_latest_points()
    X = problem.evaluated_points
    assert_array_equal(stored_points.X, X)
    assert_array_equal(stored_points.constraints, linear_inequality(X))
    assert_array_equal(stored_points.f, evaluate_objective(X))
    assert np.isnan(stored_points.f).any()


def test_indexing_points_preserves_objectives_and_constraints():
    X = np.random.default_rng(SEED).random((9, 3))
    for rows in (slice(2, 5), [7, 0], X[:, 0] > X[:, 0].min()):
        assert_array_equal(evaluate_points(X)[rows].constraints, X[rows] - 0.5)
        assert_array_equal(evaluate_points(X)[rows].F, two_spheres(X[rows]))


def test_snapshot_is_unaffected_by_later_changes():
    X = np.random.default_rng(SEED).random((4, 3))
    archive = Archive(UNIT_BOX)
    archive.add(evaluate_points(X[:2]))
    archive.add_pending(1, X[2])
    snapshot = archive.create_snapshot()
    archive.pending.clear()
    archive.add(evaluate_points(X[2:]))
    assert_array_equal(snapshot.get_latest_points().X, X[:2])
    assert_array_equal(snapshot.pending, X[2:3])


def test_pruning_bounds_archive_size_and_keeps_best_point():
    rng = np.random.default_rng(SEED)
    archive = Archive(UNIT_BOX)
    archive.add(Points.from_results(np.zeros((1, 3)), np.zeros(1)))
    pickle_sizes = []
    for _ in range(2):
        for X in rng.random((100, 5000, 3)):  # half a million points
            points = Points.from_results(X, X.sum(axis=1))
            archive.add(points)
            archive.add_to_index(points)
        pickle_sizes.append(len(pickle.dumps(archive)))
    assert pickle_sizes[1] < 1.3 * pickle_sizes[0] < 20e6
    assert archive.create_snapshot().get_latest_points().f.min() == 0
    assert UNIT_BOX.compute_keys(X[-1:])[0] in archive


def test_nevergrad_menagerie_archives_points_told_before_first_ask():
    optimizer = create_optimizer("Menagerie", {})
    for x in np.random.default_rng(SEED).uniform(-4, 5, (60, 3)):
        optimizer.tell(optimizer.parametrization.spawn_child(new_value=x), shifted_sphere(x))
    optimizer.ask()
    assert len(optimizer._optimizer.archive.create_snapshot().get_latest_points()) == 60


@ignore_failure_warnings
@pytest.mark.parametrize("is_pickled", [False, True], ids=["original", "pickled"])
def test_warm_start_does_not_retry_failed_points(is_pickled):
    old_problem = BlackBox(create_failing_function(3), {"a": range(6)})
    new_problem = BlackBox(create_failing_function(3), {"a": range(7)})
    minimize(old_problem, Menagerie(), ("n_eval", 6), seed=SEED)
    warm_start = old_problem.evaluated()
    if is_pickled:
        warm_start = pickle.loads(pickle.dumps(warm_start))
    minimize(new_problem, Menagerie(sampling=warm_start), ("n_eval", 6), seed=SEED)
    assert new_problem.history()["a"].tolist() == [6]


@ignore_failure_warnings
@pytest.mark.parametrize("is_function_replaced", [True, False], ids=["new function", "retry_failed"])
def test_warm_start_retries_failed_points_with_new_function_or_retry_failed(is_function_replaced, monkeypatch):
    def evaluate_flaky_function(a):
        threshold = int(os.environ["FAILURE_THRESHOLD"])  # the function's digest does not cover the environment
        return create_failing_function(threshold)(a)

    monkeypatch.setenv("FAILURE_THRESHOLD", "5")
    old_problem = BlackBox(evaluate_flaky_function, {"a": range(10)})
    minimize(old_problem, Menagerie(), ("n_eval", 10), seed=SEED)
    monkeypatch.setenv("FAILURE_THRESHOLD", "9")
    function = create_failing_function(9) if is_function_replaced else evaluate_flaky_function
    new_problem = BlackBox(function, {"a": range(10)}, retry_failed=not is_function_replaced)
    assert minimize(new_problem, Menagerie(sampling=old_problem.evaluated()), ("n_eval", 10), seed=SEED).F[0] == 0


@ignore_failure_warnings
def test_run_converges_if_all_warm_start_points_within_bounds_failed():
    def evaluate_objective(a):
        return float("nan") if 1 < a < 2 else (a - 7) ** 2

    old_problem = BlackBox(evaluate_objective, {"a": (0, 2)})
    old_problem.evaluate([{"a": a} for a in np.linspace(0, 1.9, 40)])
    new_problem = BlackBox(evaluate_objective, {"a": (1.1, 9)})
    assert minimize(new_problem, Menagerie(sampling=old_problem.evaluated()), ("n_eval", 40), seed=SEED).F[0] < 0.01


def test_surrogate_converges_if_most_evaluations_fail():
    def evaluate_ellipsoid(X):
        is_failed = np.sin(1e4 * X.sum(axis=1)) > -0.3  # 60% of the points
        return np.where(is_failed, np.nan, (X - 1) ** 2 @ np.logspace(0, 3, 5))

    def is_solved(seed):
        problem = RecordingProblem(f=evaluate_ellipsoid, n_var=5)
        return can_reach_target(1e-4, problem, Menagerie(), ("n_eval", 200), seed)

    assert is_true_for_seeds(is_solved, min_successes=2, seed_count=3)


def test_archive_size_is_bounded_with_repeats_of_noisy_objective(monkeypatch):
    monkeypatch.setattr("pymoo_bio.core.archive._MAX_STORED_SIZE", 6000)
    algorithm = Menagerie(noisy=True, num_workers=50)
    problem = get_problem("binary/max_cut", n_var=4)

    def measure_archive_size(budget):
        result = minimize(problem, algorithm, ("n_eval", budget), seed=SEED)
        return len(pickle.dumps(get_archive(result)))

    assert measure_archive_size(10_000) < 2 * measure_archive_size(1000)


def test_population_size_is_bounded_after_large_warm_start():
    X = np.random.default_rng(SEED).uniform(-4, 5, (1000, 3))
    algorithm = Menagerie(sampling=[{"X": x, "F": F} for x, F in zip(X, two_spheres(X))])
    algorithm.setup(RecordingProblem(f=two_spheres, n_obj=2), termination=("n_eval", 9), seed=SEED)
    algorithm.next()
    assert len(algorithm.pop) <= 150
