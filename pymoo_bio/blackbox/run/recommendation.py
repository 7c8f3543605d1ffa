"""Selects the result of a noisy run so that it agrees with the journal's means or with its surrogate models."""

from collections.abc import Container
from dataclasses import replace

import numpy as np

from pymoo_bio.blackbox.definition.search_space import StoredPoint
from pymoo_bio.blackbox.predictor import HistoryPredictor
from pymoo_bio.blackbox.run.encoding import JournalEncoder
from pymoo_bio.blackbox.storage.history import EvaluationHistory
from pymoo_bio.core.points import Points
from pymoo_bio.core.results import MAX_FRONT_SIZE
from pymoo_bio.core.survival import select_pareto_front


class NoisyResultSelector:
    """Checks an algorithm's result against `history`.

    An algorithm compares single evaluations, and does not know which version of the function made them.
    `observed_designs` has the points that the run has observed, as JSON. It is None if the run has observed all rows.
    """

    def __init__(
        self, history: EvaluationHistory, encoder: JournalEncoder, observed_designs: Container[str] | None
    ) -> None:
        self._history = history
        self._encoder = encoder
        self._row_keys = encoder.compute_keys([record.point for record in history.records])
        is_observed = [
            observed_designs is None or record.is_excluded or record.metadata.point_json in observed_designs
            for record in history.records
        ]
        self._is_observed = np.array(is_observed, bool)
        self._rows_by_key = {self._row_keys[rows[0]]: rows for rows in history.design_rows if is_observed[rows[0]]}

    def select_by_means(self, best: Points) -> Points:
        """Return the algorithm's `best` point if the history confirms it, or else the best design or front by means."""
        if not self._rows_by_key:
            return best
        keys = self._encoder.box.compute_keys(best.X)
        is_single_objective = best.F is None
        is_prediction = bool(self._history.declared_config.fit_data)  # least-squares steps report their model's misfit
        if is_single_objective and best.cv[0] == 0 and not is_prediction and self._is_confirmed(keys[0]):
            return best

        mean_records = map(self._history.compute_mean_record, self._rows_by_key.values())
        mean_points = self._encoder.encode_records(mean_records).points
        assert mean_points is not None
        stored_keys = set(self._row_keys)
        unstored_points = best[np.array([key not in stored_keys for key in keys])]
        candidates = Points.join([mean_points, unstored_points])
        return candidates.select_best() if is_single_objective else select_pareto_front(candidates, MAX_FRONT_SIZE)

    def select_by_models(self, best: Points) -> Points | None:
        """Return the designs of `BlackBox.recommend`, or else the most probably feasible one, with the posterior means.

        Return None if that recommendation is not model-based, or if the algorithm's `best` is not in the journal.
        """
        history = self._history
        predictor = HistoryPredictor(history, row_mask=self._is_observed)
        if not predictor.is_model_based or not set(self._encoder.box.compute_keys(best.X)) <= set(self._row_keys):
            return None
        posterior = predictor.posterior
        recommended = None if posterior is None else posterior.compute_recommendation()
        if recommended is None:
            return None

        design_rows = (self._rows_by_key[self._row_keys[row]] for row in recommended.metadata)
        mean_points = self._encoder.encode_records(map(history.compute_mean_record, design_rows)).points
        assert mean_points is not None
        # The models predict the scalarized constraints, which differ from the declared ones for array outputs.
        has_same_constraints = history.scalarized_config.constraints == history.declared_config.constraints
        constraints = recommended.constraints if has_same_constraints else mean_points.constraints
        return replace(mean_points, f=recommended.f, F=recommended.F, cv=recommended.cv, constraints=constraints)

    def find_stored_point(self, best: Points) -> StoredPoint | None:
        """Return the single point `best` as the journal stores it, or None if only a warm start contains it."""
        rows = self._rows_by_key.get(self._encoder.box.compute_keys(best.X)[0])
        return None if rows is None else self._history.records[rows[0]].point

    def _is_confirmed(self, key: int) -> bool:
        """Return whether the design with this `key` has feasible means and no invalid success, or is not stored."""
        if key not in self._rows_by_key:
            return key not in self._row_keys
        history = self._history
        is_same_design = np.array(self._row_keys, np.uint64) == np.uint64(key)
        has_invalid_success = (is_same_design & history.is_successful & ~history.is_valid).any()
        return history.is_mean_feasible(self._rows_by_key[key]) and not has_invalid_success
