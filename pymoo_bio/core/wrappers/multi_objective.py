"""A wrapper that runs any single-objective swarm algorithm on several objectives, with unchanged equations."""

import numpy as np

from pymoo_bio.core.points import Array, BatchGenerator, Points
from pymoo_bio.core.search import Search
from pymoo_bio.core.space import Box
from pymoo_bio.core.survival import compute_pareto_ranks, select_survivors
from pymoo_bio.core.wrappers.base import AlgorithmWrapper

_SURVIVORS_PER_MEMBER = 1.5

_REFERENCE_POINT_MARGIN = 0.1
"""How far reference points extend beyond each end of the front, as a fraction of its range, so that it can grow."""

_AUGMENTATION_WEIGHT = 1e-3
"""The weight of the sum in the augmented Chebyshev function, which breaks ties in favour of dominating points."""


class MultiObjectiveWrapper(AlgorithmWrapper):
    """A wrapper that reduces several objectives to one by random augmented Chebyshev scalarization.

    Each iteration samples a reference point. The swarm's objective is then the largest scaled difference from it, and
    its population is rebuilt from the survivors that are best by that objective. All points that the swarm evaluates
    enter the next survivor selection.
    """

    def __init__(self, swarm: Search) -> None:
        super().__init__(swarm)
        self._n_survivors = int(_SURVIVORS_PER_MEMBER * swarm.pop_size)
        self._reference_point: Array | float = 0.0
        self._objective_scales: Array | float = 1.0

    @property
    def pop(self) -> Points:
        return self._survivors

    def inject_points(self, injected: Points) -> None:
        self._update_survivors([self._survivors, injected])

    def start(
        self,
        box: Box,
        rng: np.random.Generator,
        initial_positions: Array | None = None,
        evaluated_points: Points | None = None,
    ) -> BatchGenerator[None]:
        batches = yield from self._run_scalarized(self.swarm.start(box, rng, initial_positions, evaluated_points))
        self._update_survivors([evaluated_points, *batches] if evaluated_points else batches)

    def step(self, progress: float) -> BatchGenerator[None]:
        swarm = self.swarm
        self._sample_reference_point()
        survivors = self._to_single_objective(self._survivors)
        member_rows = swarm.ranking.order(survivors)[: swarm.pop_size]
        member_rows = swarm.rng.permutation(member_rows)  # some algorithms assign roles by row index
        swarm.take_population(survivors[member_rows])
        batches = yield from self._run_scalarized(swarm.step(progress))
        self._update_survivors([self._survivors, *batches])

    def _sample_reference_point(self) -> None:
        """Rescale the objectives by the current front, and sample a point near the hyperplane through its extremes."""
        F = self._survivors.F[np.isfinite(self._survivors.cv)]
        if not len(F):
            return
        front = F[compute_pareto_ranks(F) == 0]
        ideal_point = front.min(axis=0)
        front_ranges = np.ptp(front, axis=0)
        fallback_ranges = np.maximum(np.ptp(F, axis=0), 1e-300)
        self._objective_scales = np.where(front_ranges > 0, front_ranges, fallback_ranges)
        weights = self.swarm.rng.dirichlet(np.ones(F.shape[1]))
        self._reference_point = ideal_point + self._objective_scales * weights * (1 + 2 * _REFERENCE_POINT_MARGIN)

    def _to_single_objective(self, points: Points) -> Points:
        """Return `points` with the scalarized objective as `f`. It is NaN only for failed evaluations."""
        differences = (points.F - self._reference_point) / self._objective_scales
        f = differences.max(axis=1) + _AUGMENTATION_WEIGHT * differences.sum(axis=1)
        f = np.fmin(f, np.inf)  # turns the NaN of an overflow into infinity
        return points.with_objective(np.where(np.isnan(points.f), np.nan, f))

    def _run_scalarized(self, generator: BatchGenerator[None]) -> BatchGenerator[list[Points]]:
        """Run the swarm's `generator` on the scalarized objective, and return the results of all its batches."""
        batches: list[Points] = []
        try:
            X = next(generator)
            while True:
                results = yield X
                batches.append(results)
                X = generator.send(self._to_single_objective(results))
        except StopIteration:
            return batches

    def _update_survivors(self, batches: list[Points]) -> None:
        epsilon_level = self.swarm.ranking.epsilon_level
        self._survivors: Points = select_survivors(Points.join(batches), self._n_survivors, epsilon_level)
