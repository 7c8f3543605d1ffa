"""Tests of Menagerie(asynchronous=True), in which no worker waits for another."""

import itertools
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pymoo.core.repair import Repair
from pymoo.optimize import minimize

from pymoo_bio import SDARO, BlackBox, Menagerie
from pymoo_bio.exceptions import EvaluationError, PerformanceWarning
from tests.helpers.common import (
    DASK_LOOPBACK_OPTIONS,
    SEED,
    TIMEOUT,
    RecordingProblem,
    find_non_loopback_listeners,
    shifted_sphere,
    two_spheres,
    wait_until,
)

pytestmark = pytest.mark.filterwarnings("ignore::pymoo_bio.exceptions.EvaluationWarning")

BOUNDS = [(-4, 5)] * 3
NOISE_TEST_REPEATS = 3  # the maximum number of evaluations that noise detection repeats


@pytest.fixture
def executor():
    with ThreadPoolExecutor(4) as thread_pool:
        yield thread_pool


def minimize_asynchronously(problem, termination, algorithm_options=(), **minimize_options):
    """Run an asynchronous Menagerie. An integer `termination` is the number of evaluations."""
    algorithm = Menagerie(asynchronous=True, **dict(algorithm_options))
    if not isinstance(termination, tuple):
        termination = ("n_eval", termination)
    return minimize(problem, algorithm, termination, seed=SEED, **minimize_options)


@pytest.mark.parametrize("options", [{}, {"without": "surrogate"}])
def test_other_calls_continue_while_one_call_blocks(executor, options):
    calls = []
    evaluation_counts = []
    is_released = threading.Event()

    def simulate(x):
        calls.append(x)
        is_first_call = x is calls[0]
        if is_first_call:
            wait_until(is_released.is_set)
        elif len(calls) >= 37:
            is_released.set()
        return None if x[0] < -3.5 and not is_first_call else shifted_sphere(x)

    def record_evaluation_count(algorithm):
        evaluation_counts.append(algorithm.evaluator.n_eval)

    problem = BlackBox(simulate, BOUNDS, workers=executor)
    result = minimize_asynchronously(problem, 37, options, callback=record_evaluation_count)
    history = problem.history()
    assert len(calls) == len(history) == evaluation_counts[-1] == 37
    assert len(evaluation_counts) > 4
    assert len(np.unique(calls, axis=0)) >= 37 - NOISE_TEST_REPEATS
    assert result.F[0] == history["F"].min()
    assert not history["failure"].str.contains("Assertion").any()  # `wait_until` did not time out


def test_run_converges_with_output_and_input_constraints(executor):
    def simulate(x):
        return {"cost": shifted_sphere(x), "width": x[0]}

    problem = BlackBox(
        simulate,
        BOUNDS,
        workers=executor,
        minimize="cost",
        subject_to={"width": (None, 0.2)},
        allowed=lambda x: x[1] < 3,
    )
    assert minimize_asynchronously(problem, 48).F[0] < 0.09 + 0.05  # the optimum is 0.09
    assert (problem.history()["x2"] < 3).all()


def test_multi_objective_run_applies_repair_and_returns_front(executor):
    class RoundingRepair(Repair):
        def _do(self, problem, X, **kwargs):
            return X.round(1)

    problem = BlackBox(two_spheres, BOUNDS, n_obj=2, workers=executor)
    result = minimize_asynchronously(problem, 40, {"repair": RoundingRepair()})
    X = problem.history()[["x1", "x2", "x3"]]
    assert len(X) == 40
    assert X.equals(X.round(1))
    assert len(result.F) == len(problem.best())


def test_run_ends_when_discrete_space_is_exhausted(executor):
    problem = BlackBox(lambda a, b: a - b, {"a": range(3), "b": range(4)}, workers=executor)
    assert minimize_asynchronously(problem, 99).F[0] == -3
    assert len(problem.history()) == 12 + NOISE_TEST_REPEATS  # integer outputs need all the repeats


def test_termination_by_callback_includes_running_calls(executor):
    calls = []
    is_terminated = threading.Event()

    def simulate(x):
        calls.append(x)
        if x is calls[0]:
            wait_until(is_terminated.is_set)
            return -1
        return shifted_sphere(x)

    def terminate_run(algorithm):
        algorithm.termination.terminate()
        is_terminated.set()

    problem = BlackBox(simulate, BOUNDS, workers=executor)
    result = minimize_asynchronously(problem, 500, callback=terminate_run)
    assert len(calls) == len(problem.history()) == result.algorithm.evaluator.n_eval
    assert 4 < len(calls) < 50
    assert result.F[0] == -1


def test_termination_by_time_limit_includes_running_calls(executor, clock):
    def simulate(x):
        clock.append(x)
        return shifted_sphere(x)

    problem = BlackBox(simulate, BOUNDS, workers=executor)
    result = minimize_asynchronously(problem, ("time", 10))
    assert len(clock) == len(problem.history()) == result.algorithm.evaluator.n_eval
    assert 10 <= len(clock) <= 10 + 4
    assert result.F[0] == problem.history()["F"].min()


def test_run_continues_after_interrupt_and_pickling_without_extra_evaluations(executor, tmp_path):
    problem = BlackBox(shifted_sphere, BOUNDS, workers=executor, journal=tmp_path / "journal.sqlite")
    algorithm = Menagerie(asynchronous=True).setup(problem, termination=("n_eval", 30), seed=SEED)
    algorithm.next()
    algorithm.callback = lambda _: signal.default_int_handler(signal.SIGINT, None)
    with pytest.raises(KeyboardInterrupt, match="best design so far"):
        algorithm.run()
    algorithm.callback = Menagerie().callback  # the default, which does nothing
    algorithm.next()
    restored_algorithm = pickle.loads(pickle.dumps(algorithm))
    result = restored_algorithm.run()
    history = restored_algorithm.problem.history()
    assert result.F[0] == history["F"].min()
    assert len(history) == 30


def test_timeout_and_worker_crash_fail_only_their_evaluations():
    def simulate(x):
        if x[0] == 0:
            time.sleep(600)
        if x[0] == 1:
            os._exit(1)
        return x[0]

    with BlackBox(simulate, [(0, 1)], workers=2, timeout=TIMEOUT) as problem:
        minimize_asynchronously(problem, 8, {"sampling": [[0], [1], [0.5]]})
    causes = problem.history()["failure"]
    assert len(causes) == 8
    assert causes.str.startswith("Timeout").sum() == 1
    assert causes.str.contains("died").sum() == 1


def test_results_are_stored_during_callback_and_num_workers_limits_running_calls(executor):
    calls = []
    is_in_callback = threading.Event()

    def simulate(x):
        calls.append(x)
        if x is calls[0]:
            wait_until(is_in_callback.is_set)
        return shifted_sphere(x)

    def wait_until_calls_are_stored(algorithm):
        is_in_callback.set()
        wait_until(lambda: len(problem.history()) >= len(calls))
        assert len(calls) < algorithm.evaluator.n_eval + 3

    problem = BlackBox(simulate, BOUNDS, workers=executor)
    minimize_asynchronously(problem, 12, {"num_workers": 3}, callback=wait_until_calls_are_stored)
    assert len(problem.history()) == 12


@pytest.mark.parametrize("algorithm", [Menagerie(), Menagerie(asynchronous=True), SDARO()])
def test_run_with_expired_time_limit_returns_result(algorithm):
    assert minimize(BlackBox(shifted_sphere, BOUNDS), algorithm, ("time", 1e-9), seed=SEED).F is not None


def test_function_that_always_fails_stops_run(executor):
    with pytest.raises(EvaluationError, match="all failed"):
        minimize_asynchronously(BlackBox(lambda x: 1 / 0, BOUNDS, workers=executor), 100)


def test_asynchronous_run_rejects_problem_that_is_not_blackbox():
    with pytest.raises(TypeError, match="needs a BlackBox"):
        minimize_asynchronously(RecordingProblem(), 10)


def test_synchronous_run_warns_once_about_idle_workers(executor, monkeypatch):
    thread_clock = threading.local()
    monkeypatch.setattr(time, "perf_counter", lambda: getattr(thread_clock, "seconds", 0.0))

    def count_utilization_warnings(durations):
        """Run with calls whose simulated durations cycle through `durations`, in seconds."""
        call_indices = itertools.count()

        def simulate(x):
            thread_clock.seconds = time.perf_counter() + durations[next(call_indices) % len(durations)]
            return shifted_sphere(x)

        problem = BlackBox(simulate, BOUNDS, workers=executor)
        with warnings.catch_warnings(record=True) as records:
            warnings.simplefilter("always")
            minimize(problem, Menagerie(), ("n_eval", 20), seed=SEED)
        categories = [record.category for record in records if "asynchronous=True" in str(record.message)]
        assert set(categories) <= {PerformanceWarning}
        return len(categories)

    assert count_utilization_warnings([0.15, 0, 0, 0]) == 1
    assert count_utilization_warnings([0.05]) == 0


# Dask pickles the function even for its threads, so they can share only module-level state.
RUNNING_CALLS = []
HAS_CLUSTER_GROWN = threading.Event()
HAS_THREE_CONCURRENT_CALLS = threading.Event()


def simulate_with_barrier(x):
    """Once the cluster has grown, block until three calls have run concurrently."""
    RUNNING_CALLS.append(x)
    if len(RUNNING_CALLS) == 3:
        HAS_THREE_CONCURRENT_CALLS.set()
    if HAS_CLUSTER_GROWN.is_set():
        wait_until(HAS_THREE_CONCURRENT_CALLS.is_set)
    RUNNING_CALLS.pop()
    return shifted_sphere(x)


@pytest.mark.parametrize("asynchronous", [False, True])
def test_worker_count_tracks_resized_cluster(asynchronous):
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "n_workers": 1, "threads_per_worker": 1} | DASK_LOOPBACK_OPTIONS
    HAS_CLUSTER_GROWN.clear()
    HAS_THREE_CONCURRENT_CALLS.clear()
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        worker_counts = []

        def resize_cluster(algorithm):
            worker_counts.append(algorithm._run.optimizer.search.run_config.n_workers)
            if algorithm.n_gen == 1:
                cluster_size = 3
            elif algorithm.evaluator.n_eval >= 18:
                cluster_size = 1
            else:
                return
            cluster.scale(cluster_size)
            wait_until(lambda: len(client.nthreads()) == cluster_size)
            HAS_CLUSTER_GROWN.set()

        problem = BlackBox(simulate_with_barrier, BOUNDS, workers=client.get_executor())
        minimize(problem, Menagerie(asynchronous=asynchronous), ("n_eval", 30), seed=SEED, callback=resize_cluster)
        assert not find_non_loopback_listeners()
    assert problem.history()["failure"].tolist() == [""] * 30
    assert HAS_THREE_CONCURRENT_CALLS.is_set()
    assert 3 in worker_counts
    assert worker_counts[-1] == 1


SCRIPT = """
import os, time
from concurrent.futures import ThreadPoolExecutor
from pymoo.optimize import minimize
from pymoo_bio import BlackBox, Menagerie

def simulate(x):
    with open("calls.log", "a") as call_log:
        call_log.write(f"{x}\\n")
    if len(open("calls.log").readlines()) > int(os.environ.get("HANG_AFTER_CALLS", 999)):
        time.sleep(600)
    return abs(x - 1)

problem = BlackBox(simulate, {"x": (0, 5)}, workers=ThreadPoolExecutor(3), journal="journal.sqlite")
minimize(problem, Menagerie(asynchronous=True), ("n_eval", 45), seed=1)
"""


def test_killed_run_resumes_without_losing_or_repeating_stored_evaluations(tmp_path):
    def count_calls():
        call_log = tmp_path / "calls.log"
        return len(call_log.read_text().split()) if call_log.exists() else 0

    def read_stored_points():
        return BlackBox(None, {"x": (0, 5)}, journal=tmp_path / "journal.sqlite").history()["x"].tolist()

    rng = np.random.default_rng(SEED)
    command = [sys.executable, "-c", SCRIPT]
    stored_points = []
    for kill_count in (1, 2):
        kill_threshold = count_calls() + rng.integers(4, 12)
        environment = os.environ | {"HANG_AFTER_CALLS": str(kill_threshold + 3)}
        with subprocess.Popen(command, cwd=tmp_path, env=environment) as process:
            try:
                wait_until(lambda kill_threshold=kill_threshold: count_calls() >= kill_threshold)
            finally:
                process.kill()
        previous_points = stored_points
        stored_points = read_stored_points()
        assert stored_points[: len(previous_points)] == previous_points
        # Each killed run may have four unstored calls: one for each of the three workers, and the verification.
        assert len(stored_points) >= count_calls() - 4 * kill_count

    previous_call_count = count_calls()
    subprocess.run(command, cwd=tmp_path, check=True)
    final_points = read_stored_points()
    assert len(final_points) == 45
    assert count_calls() - previous_call_count == 45 - len(stored_points) + 1  # one call is the verification
    assert len(set(final_points)) >= 45 - NOISE_TEST_REPEATS
