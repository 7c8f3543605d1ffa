"""Fallback points, for a worker that would otherwise be idle and for an algorithm that proposes only duplicates."""

import math

import numpy as np

from pymoo_bio.core.archive import MAX_INDEXED_POINTS, Archive
from pymoo_bio.core.points import Array, Points
from pymoo_bio.core.space.rejection_sampling import sample_allowed_points

_MAX_PERTURBATION_ATTEMPTS = 10

_MIN_RANDOM_CANDIDATES = 64
"""The minimum number of random points that are tried for a new one, before a small space is enumerated."""

# The standard deviation of a perturbation if the population has collapsed, as a fraction of each variable's range.
_INTEGER_STEP_FRACTION = 0.3
_LOG10_REAL_STEP_BOUNDS = (-8, -1)


class FallbackSampler:
    """A sampler of points that the algorithm has not proposed: perturbations of the best point, and random points.

    It has separate random streams, so that it does not affect the driver's replay.
    """

    def __init__(self, archive: Archive, seed: int) -> None:
        self._archive = archive
        self._box = archive.box
        self._perturbation_rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(2,)))
        self._uniform_rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(3,)))

    def sample_near_best(self, population: Points | None, must_be_new: bool) -> Array:
        """Sample a position near the best one that satisfies the input constraint, or a random one if that fails.

        With `must_be_new`, evaluated and pending positions are rejected.
        """
        for _ in range(_MAX_PERTURBATION_ATTEMPTS):
            x = self._perturb_best_point(population)
            if must_be_new and self._box.compute_keys(x[None])[0] in self._archive:
                continue
            if self._box.is_allowed(x[None])[0]:
                return x
        x = self._perturb_best_point(population)
        return self.replace_with_new_points(x[None], exclude_pending=True)[0]

    def replace_with_new_points(self, X: Array, exclude_pending: bool = False) -> Array:
        """Return `X` with as many rows as possible replaced by random positions that have not been evaluated."""
        box = self._box
        random_points = self._sample_random_points(max(len(X), _MIN_RANDOM_CANDIDATES), X)
        new_points = self._select_new_points(random_points, exclude_pending)
        if not len(new_points):
            new_points = self._select_new_points(self._enumerate_small_space(), exclude_pending)
            new_points = new_points[box.is_allowed(new_points)]
        X = np.vstack([new_points[: len(X)], X[len(new_points) :]])
        return np.where(box.is_allowed(X)[:, None], X, random_points[: len(X)])

    def replace_forbidden_points(self, X: Array) -> Array:
        """Return a copy of `X` with random positions in the rows that violate the input constraint."""
        is_forbidden = ~self._box.is_allowed(X)
        X = X.copy()
        if is_forbidden.any():
            X[is_forbidden] = self._sample_random_points(int(is_forbidden.sum()), X[~is_forbidden])
        return X

    def _select_new_points(self, X: Array, exclude_pending: bool) -> Array:
        excluded_keys = self._archive if exclude_pending else self._archive.index
        keys = self._box.compute_keys(X)
        return X[[row for row, key in enumerate(keys) if key not in excluded_keys]]

    def _sample_random_points(self, n: int, seed_points: Array) -> Array:
        """Sample `n` positions that satisfy the input constraint. If few do, `seed_points` help to find more."""
        box = self._box
        best = self._archive.best
        if not box.input_constraint:
            return box.clip(box.map_unit_samples(self._uniform_rng.random((n, box.n_var))))
        if best:
            seed_points = np.vstack([seed_points, best.X])
        return sample_allowed_points(box, self._uniform_rng, n, seed_points)

    def _perturb_best_point(self, population: Points | None) -> Array:
        """Perturb the best position at the scale of the difference of two members, or sample uniformly without any."""
        rng = self._perturbation_rng
        box = self._box
        incumbent = self._archive.best
        if population is None or incumbent is None:
            return box.clip(box.scale(rng.random(box.n_var)))
        first_member, second_member = population.X[rng.integers(len(population), size=2)]
        base = incumbent.X[0] if population.F is None else first_member  # with several objectives, any member serves
        with np.errstate(all="ignore"):  # huge bounds overflow, and `clip` maps the result to a bound
            step = rng.random() * rng.standard_normal(box.n_var) * (first_member - second_member)
            x = box.clip(base + step)
            is_changed = np.where(box.is_integer, np.rint(x) != np.rint(base), x != base)
            if is_changed.any():
                return x
            # The population has collapsed, so take the scale from the box, and reverse a step that leaves it.
            real_step_fraction = 10 ** rng.uniform(*_LOG10_REAL_STEP_BOUNDS)
            step_std = box.width * np.where(box.is_integer, _INTEGER_STEP_FRACTION, real_step_fraction)
            step = step_std * rng.standard_normal(box.n_var)
            x = base + step
            return box.clip(np.where(box.clip(x) == x, x, base - step))

    def _enumerate_small_space(self) -> Array:
        """Return all positions of a small discrete space, or an empty array for any other space."""
        box = self._box
        if box.snap_functions or math.prod(box.n_values.tolist()) > MAX_INDEXED_POINTS:
            return np.empty((0, box.n_var))
        return box.enumerate_points()
