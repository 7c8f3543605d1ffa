"""Evaluates a batch in `minimize`: as arrays (fast), or as pymoo individuals if user code needs those."""

import math
import time

from pymoo.core.algorithm import Algorithm
from pymoo.core.evaluator import Evaluator
from pymoo.core.problem import Problem

from pymoo_bio.core.points import Array
from pymoo_bio.integration.pymoo.hooks import get_problem_hooks
from pymoo_bio.integration.pymoo.output_normalization import wrap_with_output_normalization
from pymoo_bio.integration.pymoo.population import OUTPUT_KEYS, UNSTARTED_KEY, convert_output_to_points
from pymoo_bio.integration.pymoo.run import PymooRun

_POOL_ATTRIBUTE_BY_RUNNER = {"StarmapParallelization": "starmap", "DaskParallelization": "client"}


def needs_individuals(algorithm: Algorithm) -> bool:
    """Return whether a custom evaluator or pymoo's `archive=` needs an `Individual` for every evaluated point."""
    evaluator = algorithm.evaluator
    return (
        not _is_standard_evaluator(evaluator)
        or evaluator.callback is not None
        or list(evaluator.evaluate_values_of) != OUTPUT_KEYS
        or algorithm.archive is not None
    )


def evaluate_arrays(algorithm: Algorithm, run: PymooRun, X: Array) -> None:
    """Evaluate the open batch `X` with `problem.evaluate`, and tell the results to `run`."""
    start_time = time.time()
    X = _truncate_to_time_limit(algorithm, run, X)
    problem = wrap_with_output_normalization(algorithm.problem)
    designs = run.problem_spec.space.decode(X)
    out = problem.evaluate(designs, return_values_of=OUTPUT_KEYS, return_as_dictionary=True, algorithm=algorithm)
    run.batch_size_estimator.record_batch(len(X), time.time() - start_time)
    if UNSTARTED_KEY in out:
        started_count = out.pop(UNSTARTED_KEY).argmax()
        X = run.truncate_batch(started_count)
        out = {key: values[: len(X)] for key, values in out.items()}
    run.tell_batch(algorithm, convert_output_to_points(X, out, run.problem_spec.optimization_config))


def evaluate_individuals(algorithm: Algorithm, run: PymooRun, X: Array) -> None:
    """Evaluate the open batch `X` in pymoo's usual sequence: `infill`, `evaluator.eval` and `advance`."""
    start_time = time.time()
    evaluator = algorithm.evaluator
    X = _truncate_to_time_limit(algorithm, run, X)
    infills = algorithm.infill()
    problem = algorithm.problem
    if _is_standard_evaluator(evaluator):
        problem = wrap_with_output_normalization(problem)
    evaluator.eval(problem, infills, algorithm=algorithm)
    run.batch_size_estimator.record_batch(len(X), time.time() - start_time)
    is_unstarted = [individual.data.pop(UNSTARTED_KEY, False) for individual in infills]
    if any(is_unstarted):
        X = run.truncate_batch(is_unstarted.index(True))
        evaluator.n_eval -= len(infills) - len(X)
        infills = infills[: len(X)]
    infills.set("X", run.problem_spec.space.decode(X))  # the objective function may have modified X in place
    algorithm.advance(infills)


def validate_runner(problem: Problem) -> None:
    """Raise a RuntimeError if the problem's parallel runner has no pool, which pymoo drops from a pickle or a copy."""
    runner = problem.elementwise_runner
    runner_name = type(runner).__name__
    attribute = _POOL_ATTRIBUTE_BY_RUNNER.get(runner_name)
    if attribute is not None and getattr(runner, attribute, None) is None:
        raise RuntimeError(
            f"The problem's {runner_name} has no {attribute}, because pymoo removes that attribute when a runner is "
            "pickled or copied. Assign a new runner "
            f"before you resume: algorithm.problem.elementwise_runner = {runner_name}(...)."
        )


def _truncate_to_time_limit(algorithm: Algorithm, run: PymooRun, X: Array) -> Array:
    """Shorten the open batch `X` to the size that is expected to fit into the remaining time, and return it."""
    if run.limits.max_seconds == math.inf:
        return X
    hooks = get_problem_hooks(algorithm.problem)
    if hooks.enforces_time_limit:
        return X
    remaining_seconds = algorithm.start_time + run.limits.max_seconds - time.time()
    n_workers = getattr(algorithm, "num_workers", None) or hooks.get_worker_count()
    return run.truncate_batch(run.batch_size_estimator.estimate_size(remaining_seconds, n_workers))


def _is_standard_evaluator(evaluator: Evaluator) -> bool:
    """Return whether `evaluator` is pymoo's `Evaluator`, without a subclass or a patched method."""
    return type(evaluator) is Evaluator and not {"eval", "_eval"} & vars(evaluator).keys()
