"""The strategy that selects points from a finite set, such as the compounds in stock."""

import numpy as np

from pymoo_bio.core.bayesian.config import CandidateSetConfig, TregoConfig
from pymoo_bio.core.bayesian.observations import Observations
from pymoo_bio.core.bayesian.strategies.global_step import GlobalStep
from pymoo_bio.core.bayesian.strategies.trego import TregoStrategy
from pymoo_bio.core.objectives import OptimizationConfig
from pymoo_bio.core.points import Array, Points
from pymoo_bio.core.space import Box

_MAX_CHUNK_SIZE = 500
"""The number of candidates that are scored at once. `LogEHVI` needs memory for each candidate and each of its boxes."""


class CandidateSetStrategy(TregoStrategy):
    """Proposes distinct rows of `candidate_X`, by the acquisition function of the global models."""

    def __init__(
        self, box: Box, optimization_config: OptimizationConfig, out_of_bounds_points: Points | None, candidate_X: Array
    ) -> None:
        super().__init__(box, optimization_config, out_of_bounds_points)
        self._candidate_X = candidate_X

    def propose_points(
        self,
        points: Points,
        pending_X: Array,
        count: int,
        rng: np.random.Generator,
        remaining_evaluations: float,
        planned_evaluations: float,
        is_noisy: bool,
    ) -> Array:
        observations = self._create_observations(points, pending_X, is_noisy)
        if observations.has_enough_data and not observations.plateaus.is_constant:
            indices = self._select_by_acquisition(self._fit_global_step(observations), count, rng)
        else:
            indices = self._select_space_filling(observations, count, rng)
        return self._candidate_X[indices]

    def _select_by_acquisition(self, step: GlobalStep, count: int, rng: np.random.Generator) -> list[int]:
        """Select `count` candidate indices greedily, with fantasies at those that are already selected.

        All candidates are scored for the first selection. For later ones, only the best and a random sample are.
        """
        cube = step.observations.cube
        U = cube.encode(self._candidate_X)
        pending_U = cube.encode(step.observations.pending_X)
        indices = rng.permutation(len(U))
        selected_indices: list[int] = []
        for _ in range(count):
            acquisition = step.create_acquisition(rng, np.vstack([pending_U, U[selected_indices]]))
            chunks = np.array_split(indices, 1 + len(indices) // _MAX_CHUNK_SIZE)
            values = np.hstack([acquisition(U[chunk]) for chunk in chunks])
            sorted_indices = indices[np.argsort(-values, kind="stable")]
            selected_indices.append(int(sorted_indices[0]))
            best_indices, other_indices = np.split(sorted_indices[1:], [count + CandidateSetConfig.rescored_best_count])
            indices = np.append(
                best_indices, rng.permutation(other_indices)[: CandidateSetConfig.rescored_random_count]
            )
        return selected_indices

    def _select_space_filling(self, observations: Observations, count: int, rng: np.random.Generator) -> list[int]:
        """Select `count` candidate indices, each the most distant of a few random ones from all points so far."""
        cube = observations.cube
        U = cube.encode(self._candidate_X)
        occupied_U = np.vstack([observations.U, cube.encode(observations.pending_X)])
        indices = np.arange(len(U))
        selected_indices = []
        for _ in range(count):
            sampled_indices = rng.choice(
                indices, min(TregoConfig.space_filling_candidates, len(indices)), replace=False
            )
            min_distances = [cube.compute_distances(occupied_U, u).min(initial=np.inf) for u in U[sampled_indices]]
            index = int(sampled_indices[np.argmax(min_distances)])
            selected_indices.append(index)
            occupied_U = np.vstack([occupied_U, U[index]])
            indices = indices[indices != index]
        return selected_indices
