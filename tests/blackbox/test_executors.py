"""Tests of calls in other processes: crashes, timeouts, broken executors, and the function's printed output."""

import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial

import numpy as np
import psutil
import pytest
from pymoo.optimize import minimize

from pymoo_bio import BlackBox, Menagerie
from pymoo_bio.exceptions import EvaluationError, EvaluationWarning, PerformanceWarning
from tests.helpers.common import (
    DASK_LOOPBACK_OPTIONS,
    SEED,
    TIMEOUT,
    find_non_loopback_listeners,
    has_exited,
    wait_until,
)

pytestmark = pytest.mark.filterwarnings("ignore::pymoo_bio.exceptions.EvaluationWarning")

UNIT_BOUNDS = [(0, 1)]
POINTS = np.array([[0.0], [0.1], [0.2], [0.3], [0.4]])


def assert_process_exits(process_id):
    with suppress(psutil.NoSuchProcess):
        wait_until(partial(has_exited, psutil.Process(process_id)), timeout=60)


def create_faulty_function(directory):
    """Return a function that crashes at 0.1, and at 0.2 hangs with a subprocess and a temporary directory."""

    def simulate(x):
        import tempfile

        if x[0] == 0.1:
            os._exit(1)
        if x[0] == 0.2:
            with tempfile.TemporaryDirectory(dir=directory):
                process = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(100)"])
                (directory / "subprocess.pid").write_text(str(process.pid))
                process.wait()
                time.sleep(100)
        return {"F": x[0], "process_id": os.getpid(), "lock": threading.Lock()}

    return simulate


def assert_faults_are_isolated(problem, directory):
    """Evaluate a `problem` with `create_faulty_function(directory)`, and check its failures and its cleanup."""
    assert problem.evaluate(POINTS).ravel().tolist() == [0, np.inf, np.inf, 0.3, 0.4]
    history = problem.history().set_index("x1")
    assert "died" in history["failure"][0.1]
    assert "Timeout" in history["failure"][0.2]
    assert_process_exits(int((directory / "subprocess.pid").read_text()))
    assert os.getpid() not in set(history["process_id"])
    assert "lock" in history["lock"][0.0]  # a lock cannot be pickled, so it is replaced by its repr
    assert [path.name for path in directory.iterdir()] == ["subprocess.pid"]  # the temporary directory is removed


def test_crash_and_timeout_fail_only_their_evaluations(tmp_path):
    with BlackBox(create_faulty_function(tmp_path), UNIT_BOUNDS, workers=2, timeout=TIMEOUT) as problem:
        assert_faults_are_isolated(problem, tmp_path)
    for process_id in problem.history()["process_id"].dropna():
        assert_process_exits(int(process_id))


@pytest.fixture(scope="module")
def dask_client():
    distributed = pytest.importorskip("distributed")
    with (
        pytest.importorskip("dask").config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.Client(n_workers=1, threads_per_worker=3, **DASK_LOOPBACK_OPTIONS) as client,
    ):
        yield client


def test_n_workers_of_subclass_sets_batch_size():
    class FourWorkerBlackBox(BlackBox):
        n_workers = 4

    problem = FourWorkerBlackBox(lambda a, b: a + b, {"a": (0, 1), "b": (0, 1)})
    algorithm = Menagerie().setup(problem, termination=("n_eval", 40))
    for _ in range(3):
        batch = algorithm.evaluator.eval(algorithm.problem, algorithm.ask())
        algorithm.tell(batch)
        assert len(batch) == 4


def test_dask_client_is_accepted_as_workers(dask_client):
    problem = BlackBox(lambda x: {"F": x[0], "process_id": os.getpid()}, UNIT_BOUNDS, workers=dask_client)
    assert problem.n_workers == 3
    assert minimize(problem, Menagerie(), ("n_eval", 30), seed=SEED).F[0] < 0.01
    assert os.getpid() not in set(problem.history()["process_id"])
    assert not find_non_loopback_listeners()


def test_crash_and_timeout_on_dask_fail_only_their_evaluations(dask_client, tmp_path):
    problem = BlackBox(create_faulty_function(tmp_path), UNIT_BOUNDS, workers=dask_client, timeout=TIMEOUT)
    assert_faults_are_isolated(problem, tmp_path)


def test_call_that_kills_dask_worker_does_not_fail_concurrent_calls(dask_client, tmp_path):
    def simulate(x):
        if x[0] == 0.1:
            while len(list(tmp_path.iterdir())) < 2:
                time.sleep(0.005)
            os._exit(1)
        start_marker = tmp_path / str(x[0])
        if not start_marker.exists():
            start_marker.touch()
            time.sleep(600)  # the first attempt blocks until its worker dies
        return x[0]

    problem = BlackBox(simulate, UNIT_BOUNDS, workers=dask_client.get_executor())
    assert problem.evaluate(POINTS[:3]).ravel().tolist() == [0, np.inf, 0.2]


def crash_at_one_half(x):
    if x[0] == 0.5:
        os._exit(1)
    return x[0]


def test_broken_executor_stops_run_and_stores_no_failure():
    with ProcessPoolExecutor(1) as executor:
        problem = BlackBox(crash_at_one_half, UNIT_BOUNDS, workers=executor)
        with pytest.raises(EvaluationError, match=r"The executor failed .*set workers to an integer"):
            problem.evaluate(np.arange(100)[:, None] / 100)
    assert problem.history()["F"].tolist() == [index / 100 for index in range(50)]


SCRIPT = f"""
import numpy as np, time
from pymoo_bio import BlackBox

def simulate(x):
    print("meshing", x[0], end="" if x[0] == 0 else "\\n")
    time.sleep(100 if x[0] == 0.2 else 0)
    return 1 / float(x[0] - 0.1)  # the failing line

with BlackBox(simulate, [(0, 1)], timeout={TIMEOUT}) as problem:
    problem.evaluate(np.array([[0.1], [0.2], [0.0]]))
"""


def test_worker_output_is_flushed_and_traceback_shows_source(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}
    with open(tmp_path / "log", "w") as log:
        subprocess.run([sys.executable, "script.py"], cwd=tmp_path, env=environment, stdout=log, stderr=log, check=True)
    output = (tmp_path / "log").read_text()
    for x in (0.1, 0.2, 0.0):
        assert f"meshing {x}" in output
    assert 'script.py", line 8, in simulate' in output
    assert "# the failing line" in output


def test_failure_includes_output_of_failed_subprocess():
    def simulate(x):
        subprocess.run([sys.executable, "-c", "exit('matrix is ' + 'singular')"], capture_output=True, check=True)

    problem = BlackBox(simulate, UNIT_BOUNDS)
    with pytest.warns(EvaluationWarning, match="stderr ended with:\nmatrix is singular"):
        problem.evaluate(POINTS[:1])
    assert problem.history()["failure"][1].endswith("It printed: matrix is singular")


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot handle SIGTERM")
def test_sigterm_to_worker_before_parent_stores_no_failure(tmp_path):
    def simulate(x):
        if x[0] == 0:
            return 0.0
        (tmp_path / "signalled").touch()
        os.kill(os.getpid(), signal.SIGTERM)  # like a batch scheduler, which signals the parent shortly afterwards
        time.sleep(100)

    def send_sigterm_to_parent():
        wait_until((tmp_path / "signalled").exists)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGTERM)

    previous_handler = signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    with BlackBox(simulate, UNIT_BOUNDS, timeout=60) as problem:
        problem.evaluate(POINTS[:1])
        threading.Thread(target=send_sigterm_to_parent).start()
        with pytest.raises(SystemExit):
            problem.evaluate(POINTS[1:2])
    signal.signal(signal.SIGTERM, previous_handler)
    assert problem.history()["failure"].tolist() == [""]


def test_workers_and_timeout_can_be_reassigned_and_are_validated():
    def simulate(x):
        time.sleep(600 * x[0])
        return os.getpid()

    with BlackBox(simulate, UNIT_BOUNDS) as problem:
        problem.workers = 2
        problem.timeout = TIMEOUT
        worker_process_id, timed_out_value = problem.evaluate(POINTS[:2]).ravel()
        assert np.isfinite(worker_process_id)
        assert worker_process_id != os.getpid()
        assert timed_out_value == np.inf
        for name, value in (("workers", 0), ("timeout", -1), ("journal", "journal.sqlite")):
            with pytest.raises((ValueError, AttributeError), match=name):
                setattr(problem, name, value)


def test_parsl_executor_runs_calls_and_warns_about_unknown_worker_count(tmp_path):
    parsl = pytest.importorskip("parsl")
    from parsl.concurrent import ParslPoolExecutor

    thread_pool = parsl.ThreadPoolExecutor(max_threads=2)
    with ParslPoolExecutor(parsl.Config([thread_pool], run_dir=str(tmp_path), initialize_logging=False)) as executor:
        problem = BlackBox(np.sum, UNIT_BOUNDS, workers=executor)
        with pytest.warns(PerformanceWarning, match=r"one worker.*num_workers"):
            minimize(problem, Menagerie(), ("n_eval", 6), seed=SEED)
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            minimize(problem, Menagerie(num_workers=2, asynchronous=True), ("n_eval", 12), seed=SEED)
    history = problem.history()
    assert history["F"].equals(history["x1"])
    assert len(history) == 12
