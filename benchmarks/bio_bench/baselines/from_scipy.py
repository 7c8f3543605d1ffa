"""Baselines from SciPy: differential evolution and COBYQA."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint, differential_evolution, minimize
from scipy.stats import qmc

from bio_bench.baselines.base import CachingEvaluator, generate_start_points
from bio_bench.recorder import RunRecorder
from pymoo_bio.core.points import Array

_DE_MIN_GENERATION_COUNT = 100
"""The number of generations that the default population size of differential evolution aims to allow."""

_DE_POLISH_FRACTION = 0.1
"""The fraction of the remaining budget that is reserved for the polish."""

_COBYQA_CONSTRAINT_MARGIN = 1e-10
"""COBYQA converges to a constraint boundary from either side, so each constraint is tightened by this margin."""

_COBYQA_CENTRE_RADIUS = 0.5
"""The default initial trust-region radius at the centre: the best one in benchmarks/experiments/peer_setups.py."""

_COBYQA_RESTART_RADIUS = 0.1
"""COBYQA moves a start point that is within its radius of a bound, so a large radius leaves few distinct starts."""

_COBYQA_MAX_CACHE_HITS = 1000
"""Consecutive cache hits before a restart. COBYQA can cycle among evaluated points, which consumes no budget."""


def run_differential_evolution(recorder: RunRecorder, seed: int, *, pop_size: int | None = None) -> None:
    """Run differential evolution with SciPy's defaults and polish, but with a tolerance that does not stop it early."""
    rng = np.random.default_rng(seed)
    is_free = recorder.is_free
    bounds = Bounds(recorder.space.lower[is_free], recorder.space.upper[is_free])
    while recorder.remaining_budget:
        population_size = pop_size or _compute_de_population_size(recorder.remaining_budget, is_free.sum())
        population_size = max(population_size, 5)  # SciPy's minimum
        unit_sample = qmc.LatinHypercube(is_free.sum(), rng=rng).random(population_size)
        evaluator = CachingEvaluator(recorder, cache_size=population_size + 1)
        constraints = ()
        if recorder.problem.n_constr:
            constraints = NonlinearConstraint(evaluator.evaluate_constraints, -np.inf, 0)
        differential_evolution(
            evaluator.evaluate_objective,
            bounds,
            init=qmc.scale(unit_sample, *recorder.free_bounds),
            maxiter=int((1 - _DE_POLISH_FRACTION) * recorder.remaining_budget / population_size),
            tol=1e-12,
            integrality=recorder.space.box.is_integer[is_free],
            constraints=constraints,
            rng=rng,
        )


def run_cobyqa(recorder: RunRecorder, seed: int, *, radius: float | None = None, in_middle: bool = True) -> None:
    """Run COBYQA in the unit cube, with restarts from uniformly sampled points.

    The first start is at the centre if `in_middle`, and has the trust-region `radius`. COBYQA's own `scale=True` is
    not used, since it would call the constraints once with the scaled variables, outside the bounds.
    """
    if radius is None:
        radius = _COBYQA_CENTRE_RADIUS if in_middle else _COBYQA_RESTART_RADIUS
    options = {"final_tr_radius": 5e-10, "maxfev": 10**12, "maxiter": 10**12}
    for x0 in generate_start_points(recorder, np.random.default_rng(seed), in_middle):
        evaluator = CachingEvaluator(recorder, cache_size=2 * len(x0) + 2, in_unit_cube=True)
        constraints = []
        if recorder.problem.n_constr:
            constraints.append(NonlinearConstraint(evaluator.evaluate_constraints, -np.inf, -_COBYQA_CONSTRAINT_MARGIN))
        minimize(
            evaluator.evaluate_objective,
            x0,
            method="COBYQA",
            bounds=Bounds(np.zeros(len(x0)), np.ones(len(x0))),
            constraints=constraints,
            options=options | {"initial_tr_radius": radius},
            callback=_create_cycle_detection_callback(evaluator),
        )
        radius = min(radius, _COBYQA_RESTART_RADIUS)


def _compute_de_population_size(budget: float, n_var: int) -> int:
    """Return SciPy's default of 15 per variable, or fewer if `budget` allows too few generations, but at least 10."""
    size = min(15 * n_var, budget // _DE_MIN_GENERATION_COUNT)
    return int(max(size, 10))


def _create_cycle_detection_callback(evaluator: CachingEvaluator) -> Callable[[Array], None]:
    def stop_if_cycling(_: Array) -> None:
        if evaluator.consecutive_cache_hits > _COBYQA_MAX_CACHE_HITS:
            raise StopIteration

    return stop_if_cycling
