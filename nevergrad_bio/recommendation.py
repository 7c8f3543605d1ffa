"""The recommendation of a nevergrad optimizer: the best candidate, by raw or averaged loss, or the Pareto front."""

import math
from typing import NamedTuple

import numpy as np
from nevergrad.optimization.multiobjective.core import ParetoFront
from nevergrad.optimization.multiobjective.hypervolume import HypervolumeIndicator
from nevergrad.parametrization import parameter as p

from pymoo_bio.core.optimizer import Optimizer
from pymoo_bio.core.points import Array
from pymoo_bio.core.results import ParetoFrontTracker, ResultTracker
from pymoo_bio.integration.pymoo.display import DesignSummary

_MAX_FRONT_SIZE = 1000

_MAX_EARLY_EVALUATIONS = 1000
"""The number of first evaluations that are stored to look up the candidate that a surrogate model recommends."""

_BUFFER_SIZE = 100
"""The number of evaluations that are ranked at once. Ranking each separately would cost as much as the algorithm."""


class _CandidateEvaluation(NamedTuple):
    x: Array
    outputs: list[float]
    candidate: p.Parameter


class CandidateRecommender:
    """Tracks the best evaluated candidates. nevergrad needs the original objects, even in the middle of a batch."""

    def __init__(self, optimizer: Optimizer) -> None:
        self._optimizer = optimizer
        self._result_tracker = ResultTracker(optimizer.archive.box, _MAX_FRONT_SIZE)
        self._early_evaluations: list[_CandidateEvaluation] = []
        self._buffer: list[_CandidateEvaluation] = []  # not yet in `_result_tracker`
        self._is_noisy = False

    def add(self, candidate: p.Parameter, x: Array, outputs: list[float], is_noisy: bool) -> None:
        """Record a `candidate` with its coordinates `x` and its `outputs`: the losses and then the violations."""
        evaluation = _CandidateEvaluation(x, outputs, candidate)
        if len(self._early_evaluations) < _MAX_EARLY_EVALUATIONS and self._optimizer.is_budget_aware:
            self._early_evaluations.append(evaluation)
        if len(self._buffer) == _BUFFER_SIZE or is_noisy != self._is_noisy:
            self._flush_buffer()
        self._buffer.append(evaluation)
        self._is_noisy = is_noisy

    def select_best_candidate(self) -> p.Parameter | None:
        """Return the candidate that the model of a noisy objective recommends, or else the best one. Set its loss.

        Return None if nothing has been evaluated, or if there are several objectives.
        """
        self._flush_buffer()
        best = self._result_tracker.points
        recommended = self._optimizer.recommend()
        if best is None or best.F is not None:
            return None
        loss = float(best.f[0])
        candidate = best.metadata[0]
        if recommended is not None and recommended is self._optimizer.archive.recommended_point:
            for evaluation in self._early_evaluations:
                if (evaluation.x == recommended.X[0]).all():
                    loss = float(recommended.f[0])
                    candidate = evaluation.candidate
                    break
        if self.is_infeasible():
            candidate.loss = math.inf  # its objective value could be mistaken for a feasible result
        elif math.isfinite(loss):
            candidate.loss = loss
        return candidate

    def is_infeasible(self) -> bool:
        """Return whether the best candidate, and so every one, violates a constraint. A failure is no violation."""
        self._flush_buffer()
        best = self._result_tracker.points
        return best is not None and bool(0 < best.cv[0] < math.inf)

    def get_best_designs(self) -> list[DesignSummary]:
        """Return the best design or the Pareto front. The list is empty if every evaluation has failed."""
        self._flush_buffer()
        points = self._result_tracker.points
        if points is None:
            return []
        losses = points.f[:, None] if points.F is None else points.F
        designs = []
        for violation, objectives, candidate in zip(points.cv, losses.tolist(), points.metadata):
            if violation < math.inf:
                designs.append(DesignSummary(violation, objectives, candidate.value))
        return designs

    def select_pareto_front(
        self, reference_point: Array, size: int | None, subset: str, subset_tentatives: int
    ) -> list[p.Parameter]:
        """Return the candidates of the Pareto front. The last three parameters are those of nevergrad's `pareto_front`.

        As in nevergrad, candidates beyond `reference_point` are included only while there is none within it.
        """
        self._flush_buffer()
        front_tracker = self._result_tracker.delegate
        if not isinstance(front_tracker, ParetoFrontTracker):
            return []
        points = front_tracker.compute_full_front()
        is_within_reference = (reference_point >= points.F).all(axis=1)
        if is_within_reference.any():
            points = points[is_within_reference]
        if size is None or size >= len(points):
            return list(points.metadata)

        if not (is_within_reference.any() and np.isfinite(reference_point).all()):
            reference_point = points.F.max(axis=0) + 0.1 * np.ptp(points.F, axis=0)  # just beyond the nadir point
        pareto_front = ParetoFront(seed=0)
        pareto_front._hypervolume = HypervolumeIndicator(reference_point)
        for candidate in points.metadata:
            pareto_front.add_to_pareto(candidate)
        return pareto_front.get_front(size, subset, subset_tentatives)

    def _flush_buffer(self) -> None:
        """Move the buffered evaluations to `_result_tracker`, with their candidates as metadata."""
        if not self._buffer:
            return
        X, outputs, candidates = zip(*self._buffer)
        self._buffer = []
        points = self._optimizer.create_points(X, outputs)
        points.metadata = np.fromiter(candidates, object, len(candidates))
        self._result_tracker.add(points, self._is_noisy)
