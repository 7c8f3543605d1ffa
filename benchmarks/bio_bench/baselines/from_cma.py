"""Baselines from the `cma` package: CMA-ES with and without a surrogate."""

from typing import Any

import numpy as np

from bio_bench.baselines.base import (
    MAX_IPOP_POPULATION_SIZE,
    CachingEvaluator,
    WorstValueImputer,
    pad_bounds_to_two_variables,
)
from bio_bench.recorder import RunRecorder
from pymoo_bio.core.points import Array


def run_pycma(recorder: RunRecorder, seed: int, *, sigma: float = 0.25, pop_size: int | None = None) -> None:
    """Run CMA-ES with IPOP restarts from random points, and the package's integer handling and augmented Lagrangian.

    `sigma` is the initial step size as a fraction of each variable's range.
    """
    import cma  # imports matplotlib

    rng = np.random.default_rng(seed)
    free_variable_count = int(recorder.is_free.sum())
    options = _create_options(recorder)
    lower, upper = options["bounds"]
    if pop_size:
        options["popsize"] = pop_size
    if recorder.problem.n_constr:
        options["tolstagnation"] = 0  # as cma's documentation advises, since the Lagrangian changes during the run
    while recorder.remaining_budget:
        x0 = rng.uniform(lower, upper)
        restart_options = options | {"seed": rng.integers(1, 2**31)}
        strategy = cma.CMAEvolutionStrategy(x0, sigma, restart_options)
        if recorder.problem.n_constr:
            _optimize_augmented_lagrangian(strategy, recorder, free_variable_count)
        while not strategy.stop():
            solutions = strategy.ask()
            X = recorder.insert_fixed_variables(np.array(solutions)[:, :free_variable_count])
            f = recorder.evaluate(X)["F"][:, 0]
            strategy.tell(solutions, np.fmin(f, np.inf).tolist())  # NaN becomes infinity
        options["popsize"] = min(2 * strategy.popsize, MAX_IPOP_POPULATION_SIZE)


def run_lq_cma(recorder: RunRecorder, seed: int, *, sigma: float = 0.25) -> None:
    """Run CMA-ES with its linear-quadratic surrogate, and IPOP restarts from random points."""
    import cma

    rng = np.random.default_rng(seed)
    free_variable_count = int(recorder.is_free.sum())
    imputer = WorstValueImputer()
    options = _create_options(recorder)
    lower, upper = options["bounds"]

    def evaluate_objective(x: Array) -> float:
        while True:
            point = recorder.evaluate_points(recorder.insert_fixed_variables([x[:free_variable_count]]))
            outputs = imputer.impute_outputs(point)
            if outputs is not None:
                return float(outputs[0])
            x = np.array(rng.uniform(lower, upper))  # the surrogate cannot be initialized with failed evaluations

    while recorder.remaining_budget:
        restart_options = options | {"seed": rng.integers(1, 2**31)}
        cma.fmin_lq_surr2(evaluate_objective, lambda: rng.uniform(lower, upper), sigma, restart_options, restarts=9)


def _create_options(recorder: RunRecorder) -> dict[str, Any]:
    """Return the `CMAOptions` that both baselines share."""
    is_integer = recorder.space.box.is_integer[recorder.is_free]
    lower, upper = recorder.free_bounds
    margin = 0.001 * is_integer  # so that the bounds of an integer variable round inwards
    lower, upper = pad_bounds_to_two_variables(lower + margin, upper - margin)
    return {
        "bounds": [lower, upper],
        "CMA_stds": upper - lower,
        "integer_variables": is_integer.nonzero()[0].tolist(),
        "tolfun": 1e-13,
        "verbose": -9,
        "verb_log": 0,
    }


def _optimize_augmented_lagrangian(strategy: Any, recorder: RunRecorder, free_variable_count: int) -> None:
    """Run `strategy` on the augmented Lagrangian of the recorder's problem until it stops."""
    import cma

    evaluator = CachingEvaluator(recorder, cache_size=1)
    fitness = cma.ConstrainedFitnessAL(
        lambda x: min(evaluator.evaluate_objective(x[:free_variable_count]), 1e100),
        lambda x: evaluator.evaluate_constraints(x[:free_variable_count]).clip(-1e100, 1e100).tolist(),
        find_feasible_first=not recorder.problem.n_eq_constr,
        logging=0,
        archives=False,
    )
    strategy.optimize(fitness, callback=fitness.update)
