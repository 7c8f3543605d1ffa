"""Tests that results do not depend on the process that computes them, and that interrupts and crashes are handled."""

import contextlib
import itertools
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest
from pymoo.core.individual import Individual, default_config

from bio_bench import compare
from tests.helpers.common import (
    DASK_LOOPBACK_OPTIONS,
    ExitingAlgorithm,
    RecordingProblem,
    has_exited,
    linear_equality,
    shifted_sphere,
    wait_until,
)

PID_WRITING_PROBLEM_SOURCE = """
import os, pathlib, time
from pymoo.problems.functional import FunctionalProblem

def evaluate_objective(x):
    pathlib.Path(f"{os.getpid()}.pid").touch()
    time.sleep(0.01)
    return x[0]

problem = FunctionalProblem(1, evaluate_objective, xl=0, xu=1)
"""


class ExcludedAttributeProblem(RecordingProblem):
    """A problem whose objective needs an attribute that pymoo excludes from serialization."""

    def __init__(self):
        super().__init__(exclude_from_serialization=["weights"])
        self.weights = np.arange(3.0)

    def _evaluate(self, X, out, *args, **kwargs):
        out["F"] = X @ self.weights


def test_first_run_of_process_equals_later_runs():
    expression = "compare('ng:LognormalDiscreteOnePlusOne', 'classic/f1', budget=30, runs=1)['f'][0]"
    code = f"from bio_bench import compare; print({expression}, {expression})"
    first_result, second_result = subprocess.check_output([sys.executable, "-c", code]).split()
    assert first_result == second_result


def test_study_ignores_pymoo_equality_tolerance(monkeypatch):
    expected = compare("EpsilonCDOA,GA", RecordingProblem(h=linear_equality), budget=400, runs=1)
    relaxed_config = default_config()
    relaxed_config["cv_eq"]["eps"] = 0.5
    monkeypatch.setattr(Individual, "default_config", staticmethod(lambda: relaxed_config))
    actual = compare("EpsilonCDOA,GA", RecordingProblem(h=linear_equality), budget=400, runs=1)
    assert actual["design"].equals(expected["design"])


@pytest.mark.parametrize("name", ["CMAES", "BiteOpt", "LSHADE"])
def test_suppressed_keyboard_interrupt_stops_study(name):
    call_indices = itertools.count()

    def evaluate_objective(X):
        if next(call_indices) == 8:
            with contextlib.suppress(KeyboardInterrupt):
                signal.raise_signal(signal.SIGINT)
        return shifted_sphere(X)

    original_handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            compare(name, lambda: RecordingProblem(f=evaluate_objective), budget=2000, runs=1)
    finally:
        signal.signal(signal.SIGINT, original_handler)


def test_workers_receive_attributes_excluded_from_serialization():
    serial_runs = compare("ARO", ExcludedAttributeProblem(), budget=60, runs=2, jobs=1)
    parallel_runs = compare("ARO", ExcludedAttributeProblem(), budget=60, runs=2, jobs=2)
    assert parallel_runs["error"].tolist() == ["", ""]
    assert parallel_runs["f"].equals(serial_runs["f"])


def test_workers_exit_when_parent_is_killed(tmp_path):
    def find_workers():
        pids = [int(path.stem) for path in tmp_path.glob("*.pid")]
        return [psutil.Process(pid) for pid in pids if pid != parent.pid]

    (tmp_path / "model.py").write_text(PID_WRITING_PROBLEM_SOURCE)
    arguments = "compare --algorithms Random --problems model.py:problem --budget 1e6 --runs 2 --jobs 2"
    parent = subprocess.Popen([sys.executable, "-m", "bio_bench", *arguments.split()], cwd=tmp_path)
    try:
        wait_until(lambda: len(find_workers()) == 2)
        workers = find_workers()
    finally:
        parent.kill()
        parent.wait()
    try:
        wait_until(lambda: all(map(has_exited, workers)), timeout=60)
    finally:
        running_workers = [worker for worker in workers if not has_exited(worker)]
        for worker in running_workers:
            worker.kill()
    assert not running_workers


def test_cluster_marks_only_crashing_run_as_failed():
    distributed = pytest.importorskip("distributed")
    dask = pytest.importorskip("dask")
    options = {"n_workers": 1, "threads_per_worker": 1} | DASK_LOOPBACK_OPTIONS
    with dask.config.set({"distributed.scheduler.allowed-failures": 0}), distributed.LocalCluster(**options) as cluster:
        runs = compare(
            [ExitingAlgorithm, "ARO", "GTO"],
            "classic/f1(n_var=3)",
            budget=60,
            runs=1,
            scheduler=cluster.scheduler_address,
        )
    assert runs["status"].tolist() == ["failed", "ok", "ok"]
