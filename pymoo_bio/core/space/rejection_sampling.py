"""Sampling of points that satisfy the input constraint of a box."""

import numpy as np

from pymoo_bio.core.points import Array
from pymoo_bio.core.space.box import Box

_MAX_DRAWS = 20_000  # before the allowed region is assumed to be empty
_MAX_DRAWS_WITH_ALLOWED_POINT = 500  # if an allowed point is available as the start of a random walk
_BATCH_SIZE = 100
_MAX_KNOWN_POINTS = 100
_N_WALK_STEPS = 60
_STEP_SIZE_LOG10_RANGE = 4  # the orders of magnitude below the box width over which step sizes are log-uniform


class NoAllowedPointError(ValueError):
    """No point that satisfies the input constraint could be found."""


def sample_allowed_points(box: Box, rng: np.random.Generator, n_points: int, known_X: Array) -> Array:
    """Return `n_points` random points that satisfy the input constraint of `box`.

    Rejection sampling gives uniform points. If it accepts too few, the remaining points are the endpoints of random
    walks, which start at the accepted points and at the allowed ones among the last rows of `known_X`.
    """
    known_X = known_X[-_MAX_KNOWN_POINTS:]
    known_X = known_X[box.is_allowed(known_X)]
    accepted = known_X[:0]
    n_draws = 0
    while len(accepted) < n_points:
        has_allowed_point = len(known_X) > 0 or len(accepted) > 0
        max_draws = max(_MAX_DRAWS_WITH_ALLOWED_POINT, n_points) if has_allowed_point else _MAX_DRAWS
        if n_draws >= max_draws:
            break
        U = rng.random((max(_BATCH_SIZE, n_points), box.n_var))
        X = box.clip(box.map_unit_samples(U))
        accepted = np.vstack([accepted, X[box.is_allowed(X)]])
        n_draws += len(X)
    if len(accepted) >= n_points:
        return accepted[:n_points]

    allowed_X = np.vstack([known_X, accepted])
    if not len(allowed_X):
        raise NoAllowedPointError(
            f"`allowed` is false for all of {n_draws:,} random designs. Check that predicate, narrow the bounds, or "
            "start from an allowed design (sampling=[...]). If `allowed` tests an equality, compute one variable from "
            "the others."
        )
    start_rows = rng.integers(len(allowed_X), size=n_points - len(accepted))
    return np.vstack([accepted, _run_random_walks(box, rng, allowed_X[start_rows])])


def _run_random_walks(box: Box, rng: np.random.Generator, X: Array) -> Array:
    """Return the endpoints of random walks that start at the rows of `X` and reject steps out of the allowed region.

    Half of the steps change a few coordinates, with a log-uniform step size. The others are multiples of the difference
    between two walkers, so they follow a thin region.
    """
    n_walkers = len(X)
    for _ in range(_N_WALK_STEPS):
        step_sizes = box.width * 10 ** rng.uniform(-_STEP_SIZE_LOG10_RANGE, 0, (n_walkers, 1))
        step_sizes = np.where(box.is_integer, np.maximum(step_sizes, 1), step_sizes)
        is_perturbed = rng.random(X.shape) < 2 / box.n_var
        coordinate_steps = is_perturbed * step_sizes * rng.standard_normal(X.shape)

        scale_factors = 2 * rng.standard_normal((n_walkers, 1))
        difference_steps = scale_factors * (rng.permutation(X) - rng.permutation(X))

        steps = np.where(rng.random((n_walkers, 1)) < 0.5, coordinate_steps, difference_steps)
        candidates = box.clip(X + steps)
        X = np.where(box.is_allowed(candidates)[:, None], candidates, X)
    return X
