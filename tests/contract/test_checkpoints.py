"""Ask/tell, checkpoints and interruptions do not change the points that an algorithm evaluates."""

import copy
import os
import pickle
import subprocess
import sys

import dill
import pytest
from numpy.testing import assert_array_equal
from pymoo.core.evaluator import Evaluator
from pymoo.core.population import Population
from pymoo.optimize import minimize
from pymoo.problems.static import StaticProblem
from pymoo.termination import get_termination
from threadpoolctl import threadpool_limits

from pymoo_bio import ALGORITHMS
from tests.helpers.common import (
    SEED,
    RecordingProblem,
    linear_inequality,
    parametrize_algorithms,
    parametrize_variants,
    shifted_sphere,
)
from tests.helpers.pymoo_helpers import BUDGET, record_evaluated_points, run_algorithm, run_ask_tell_loop


@parametrize_variants
@pytest.mark.parametrize("after_step", [lambda algorithm: algorithm, copy.deepcopy], ids=["no copy", "deep copy"])
def test_ask_tell_evaluates_same_points_as_minimize(name, options, after_step):
    algorithm = ALGORITHMS[name](**options)
    algorithm.setup(RecordingProblem(g=linear_inequality), termination=("n_eval", BUDGET), seed=SEED)
    algorithm = run_ask_tell_loop(algorithm, after_step)
    assert_array_equal(algorithm.problem.evaluated_points, record_evaluated_points(name, options))


@parametrize_algorithms
def test_tell_accepts_static_problem_results_after_invalid_calls(name):
    problem = RecordingProblem()
    algorithm = ALGORITHMS[name](pop_size=8).setup(problem, termination=("n_eval", 8), seed=SEED)
    pop = algorithm.ask()
    with pytest.raises(ValueError, match="Evaluate the population first"):
        algorithm.tell(infills=pop)
    Evaluator().eval(StaticProblem(problem, F=shifted_sphere(pop.get("X"))), pop)
    with pytest.raises(ValueError, match="that the last ask"):
        algorithm.tell(infills=Population.merge(pop, pop))
    assert algorithm.tell(infills=pop).F[0] == shifted_sphere(pop.get("X")).min()


class CheckpointCallback:
    def __call__(self, algorithm):
        if algorithm.n_gen == 2:
            self.checkpoint = dill.dumps(algorithm)


RESUME_SCRIPT = """
import pickle, sys
def resume_run(checkpoint):
    algorithm = pickle.loads(checkpoint)
    algorithm.run()
    return algorithm.problem.evaluated_points
pickle.dump([resume_run(checkpoint) for checkpoint in pickle.load(sys.stdin.buffer)], sys.stdout.buffer)
"""


@pytest.fixture
def single_blas_thread(monkeypatch):
    """Use one BLAS thread in this process and its subprocesses.

    SLSQP's rounding depends on the thread count, which a Dask cluster in an earlier test changes for new processes.
    """
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.setenv(variable, "1")
    with threadpool_limits(1):
        yield


@pytest.mark.usefixtures("single_blas_thread")
def test_checkpoint_resumes_exactly_in_new_process():
    checkpoints = []
    expected_runs = []
    for variant in parametrize_variants.args[1]:
        name, options = variant.values
        callback = CheckpointCallback()
        expected_points = record_evaluated_points(name, options, ("n_gen", 5), callback=callback)
        checkpoints.append(callback.checkpoint)
        expected_runs.append(expected_points)

        algorithm = ALGORITHMS[name](**options)
        algorithm.setup(RecordingProblem(g=linear_inequality), termination=("n_gen", 5), seed=SEED)
        for _ in range(4):
            algorithm.tell(infills=algorithm.evaluator.eval(algorithm.problem, algorithm.ask()))
        checkpoints.append(pickle.dumps(algorithm))
        expected_runs.append(expected_points)

    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-c", RESUME_SCRIPT]
    output = subprocess.check_output(command, input=pickle.dumps(checkpoints), env=environment)
    for actual_points, expected_points in zip(pickle.loads(output), expected_runs, strict=True):
        assert_array_equal(actual_points, expected_points)


@parametrize_variants
def test_finished_run_continues_with_larger_budget(name, options):
    algorithm = run_algorithm(name, options, RecordingProblem(), ("n_eval", 5)).algorithm
    algorithm.termination = get_termination("n_eval", 77)
    algorithm.run()
    assert len(algorithm.problem.evaluated_points) == 77


@parametrize_variants
@pytest.mark.parametrize("error_class", [RuntimeError, KeyboardInterrupt])
def test_interrupted_run_keeps_best_point_and_resumes_exactly(name, options, error_class):
    interrupted_batches = []

    def raise_once_in_sixth_batch(X):
        if len(problem.batches) == 6 and not interrupted_batches:
            interrupted_batches.append(problem.batches.pop())
            raise error_class
        return shifted_sphere(X)

    problem = RecordingProblem(f=raise_once_in_sixth_batch)
    algorithm = ALGORITHMS[name](**options)
    with pytest.raises(error_class):
        minimize(problem, algorithm, ("n_eval", BUDGET), seed=SEED, copy_algorithm=False)
    best_value = shifted_sphere(problem.evaluated_points).min()
    assert algorithm.opt[0].f == best_value
    assert algorithm.result().F[0] == best_value

    algorithm.run()
    uninterrupted_problem = RecordingProblem()
    run_algorithm(name, options, uninterrupted_problem)
    assert_array_equal(problem.evaluated_points, uninterrupted_problem.evaluated_points)
