"""Derivative-free maximization of the acquisition function along the boundary of a Boolean input constraint."""

from collections.abc import Callable

import numpy as np

from pymoo_bio.core.bayesian.acquisition.functions import AcquisitionFunction
from pymoo_bio.core.bayesian.acquisition.optimize import SearchRegion
from pymoo_bio.core.bayesian.config import BoundarySearchConfig
from pymoo_bio.core.bayesian.transforms.input import UnitCubeTransform
from pymoo_bio.core.points import Array


def search_input_constraint_boundary(
    cube: UnitCubeTransform,
    rng: np.random.Generator,
    acquisition: AcquisitionFunction,
    allowed_U: Array,
    target_U: Array,
    region: SearchRegion,
    is_eligible: Callable[[Array], Array],
) -> Array:
    """Return the best allowed point that differential evolution finds, as an array with one row.

    The population starts from the points `allowed_U`, and moves towards the optima `target_U`, which may violate the
    input constraint. A trial point that crosses the boundary is moved back onto it, so the differences between the
    individuals align with the boundary.
    """

    def select_population(U: Array) -> Array:
        U = np.unique(U, axis=0)
        values = np.where(is_eligible(U), acquisition(U), -np.inf)
        return U[np.argsort(-values, kind="stable")[: BoundarySearchConfig.pop_size]]

    population = select_population(allowed_U)
    trial_U = target_U[rng.integers(len(target_U), size=len(population))]
    for _ in range(BoundarySearchConfig.generation_count):
        population = select_population(np.vstack([population, _bisect_to_boundary(cube, population, trial_U)]))
        pop_size = len(population)
        first_parents, second_parents = population[rng.integers(pop_size, size=(2, pop_size))]
        scale_factors = rng.uniform(0, BoundarySearchConfig.max_scale_factor, (pop_size, 1))
        mutants = population[0] + scale_factors * (first_parents - second_parents)
        mutants += rng.random((pop_size, 1)) * (target_U[0] - mutants) * BoundarySearchConfig.max_target_attraction
        trial_U = cube.snap(np.where(cube.is_categorical, first_parents, mutants.clip(region.lower, region.upper)))
    return population[:1]


def _bisect_to_boundary(cube: UnitCubeTransform, allowed_U: Array, trial_U: Array) -> Array:
    """Replace each disallowed point of `trial_U` by an allowed one on the segment from the same row of `allowed_U`."""
    repaired_U = trial_U.copy()
    indices = (~cube.is_allowed(trial_U)).nonzero()[0]
    if not len(indices):
        return repaired_U
    inner_U = allowed_U[indices]
    outer_U = trial_U[indices]
    for _ in range(BoundarySearchConfig.bisection_steps):
        midpoints = cube.snap(np.where(cube.is_categorical, inner_U, (inner_U + outer_U) / 2))
        is_allowed = cube.is_allowed(midpoints)[:, None]
        inner_U = np.where(is_allowed, midpoints, inner_U)
        outer_U = np.where(is_allowed, outer_U, midpoints)
    repaired_U[indices] = inner_U
    return repaired_U
