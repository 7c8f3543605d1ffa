"""Predictions of the global models: outputs, probabilities of feasibility, and the recommended design."""

from functools import cached_property

import moocore
import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import stdtr, stdtrit

from pymoo_bio.core.bayesian.acquisition.optimize import SearchRegion, SubproblemOptions, solve_subproblem
from pymoo_bio.core.bayesian.config import RecommendationConfig
from pymoo_bio.core.bayesian.models.model_list import ModelList
from pymoo_bio.core.bayesian.observations import Observations, collect_constraint_columns
from pymoo_bio.core.points import Array, Points

DEFAULT_CONFIDENCE = 0.9
"""The default probability of feasibility of a recommended design, and the coverage of a prediction interval."""

_MIN_DEGREES_OF_FREEDOM = 3


class Posterior:
    """The predictive distribution of the noise-free outputs, at points in unit cube coordinates.

    The hyperparameters of the models are estimates too. So the models' uncertainty is inflated, and their errors are
    assumed to have a Student-t distribution.
    """

    def __init__(self, observations: Observations, models: ModelList) -> None:
        self.observations = observations
        self.models = models.inflate_uncertainty()
        constraints = self.models.range_constraints
        output_columns = list(range(observations.n_obj))
        output_columns += [observations.n_obj + constraint.column for constraint in constraints]
        self._model_by_column = {
            column: model
            for column, model in zip(output_columns, self.models.output_models)
            if column not in self.models.shifted_columns
        }
        self._outlier_rows_by_column = {column: self.models.get_outlier_rows(column) for column in output_columns}

        group_count = len(self.models.observation_groups.representative_rows)
        self._degrees_of_freedom = max(
            group_count * RecommendationConfig.degrees_of_freedom_per_group, _MIN_DEGREES_OF_FREEDOM
        )
        modelled_columns = collect_constraint_columns(constraints)
        self._unmodelled_constraint_columns = [
            column for column in range(observations.constraints.shape[1]) if column not in modelled_columns
        ]

    def predict_feasibility(self, U: Array) -> Array:
        """Return the probability that the noise-free outputs satisfy all constraints, for each point of `U`."""
        observations = self.observations
        models = self.models
        n_constraints = len(models.range_constraints)
        constraint_columns = slice(observations.n_obj, observations.n_obj + n_constraints)
        prediction = models.predict(U)
        mean = prediction.mean[:, constraint_columns]
        std = prediction.std[:, constraint_columns]
        upper_cdf = stdtr(self._degrees_of_freedom, (models.upper_bounds[:n_constraints] - mean) / std)
        lower_cdf = stdtr(self._degrees_of_freedom, (models.lower_bounds[:n_constraints] - mean) / std)
        probabilities = (upper_cdf - lower_cdf).prod(axis=1)

        unmodelled_values = observations.constraints[observations.is_successful][:, self._unmodelled_constraint_columns]
        is_always_violated = (unmodelled_values > 0).all(axis=0)
        if observations.is_successful.any() and is_always_violated.any():
            probabilities *= 0.0

        if not len(self.violating_outlier_rows):
            return probabilities
        training_distances = cdist(U, observations.U[models.observation_groups.representative_rows]).min(axis=1)
        outlier_distances = cdist(U, observations.U[self.violating_outlier_rows]).min(axis=1)
        reduced_probabilities = RecommendationConfig.violating_outlier_error_probability * probabilities
        return np.where(outlier_distances <= training_distances, reduced_probabilities, probabilities)

    @cached_property
    def violating_outlier_rows(self) -> Array:
        """The rows of the unreplicated outliers that violate a constraint. Without a replicate, they may be correct."""
        observations = self.observations
        rows = []
        for constraint in self.models.range_constraints:
            output_column = observations.n_obj + constraint.column
            values = observations.get_output_values(output_column)
            for row in self._outlier_rows_by_column[output_column].tolist():
                is_satisfied = constraint.lower_bound <= values[row] <= 0
                if not is_satisfied and observations.is_unreplicated(row):
                    rows.append(row)
        return np.unique(np.array(rows, int))

    def predict_with_interval(self, U: Array, output_column: int) -> Array:
        """Predict an objective or a constraint on its original scale.

        Return an array of shape (3, len(U)): the unwarped mean, and the lower and upper bounds of the interval with
        the coverage `DEFAULT_CONFIDENCE`.
        """
        if output_column not in self._model_by_column:
            new_model = self.models.fit_scalar_model(self.observations, output_column)
            self._model_by_column[output_column] = new_model.inflate_uncertainty()
        model = self._model_by_column[output_column]
        quantile = stdtrit(self._degrees_of_freedom, (1 + DEFAULT_CONFIDENCE) / 2)
        mean, std = self.models.predict_with_model(model, U)
        with np.errstate(over="ignore"):
            return model.unwarp_values(mean + np.array([[0], [-quantile], [quantile]]) * std)

    def is_far_from_failures(self, u: Array) -> bool:
        """Return whether `u` is much nearer to a successful evaluation than to any failed one.

        An optimum often lies at the boundary of the region in which evaluations fail.
        """
        distances = self.observations.cube.compute_distances(self.observations.U, u)
        is_informative = self.observations.is_informative
        success_distance = distances[is_informative].min()
        failure_distance = distances[~is_informative].min(initial=np.inf)
        return bool(RecommendationConfig.failure_distance_ratio * success_distance < failure_distance)

    def compute_recommendation(self) -> Points | None:
        """Return the best evaluated design or front, with predictions as its results. None if there is no candidate."""
        rows = self.find_candidate_rows()
        if not len(rows):
            return None
        best_indices = self.select_best_indices(self.observations.U[rows], DEFAULT_CONFIDENCE)
        return self._create_predicted_points(rows[best_indices])

    def find_candidate_rows(self) -> Array:
        """Return one row for each design that may be recommended.

        Outlier rows are excluded. So are the designs whose evaluations mostly failed, unless there are no others.
        """
        observations = self.observations
        unmodelled_values = observations.constraints[:, self._unmodelled_constraint_columns]
        is_candidate = observations.is_successful & (unmodelled_values <= 0).all(axis=1)
        is_candidate[: observations.n_out_of_bounds] = False
        is_candidate[np.concatenate(list(self._outlier_rows_by_column.values()))] = False

        best_rows = np.argsort(observations.merit, kind="stable")[: RecommendationConfig.max_candidates]
        rows = np.union1d(self.models.observation_groups.representative_rows, best_rows)
        rows = rows[is_candidate[rows]]
        _, first_indices = np.unique(observations.U[rows], axis=0, return_index=True)
        rows = np.sort(rows[first_indices])
        if observations.is_informative.all():
            return rows

        design_indices = np.unique(observations.U, axis=0, return_inverse=True)[1].ravel()
        net_success_counts = np.bincount(design_indices, np.where(observations.is_informative, 1, -1))
        is_reliable = net_success_counts[design_indices[rows]] >= 0
        return rows[is_reliable] if is_reliable.any() else rows

    def select_best_indices(self, U: Array, confidence: float) -> Array:
        """Return the indices of the best point or the front, among the points that are feasible with `confidence`.

        If `U` has no such point, return the index of the one with the highest probability of feasibility.
        """
        n_obj = self.observations.n_obj
        probabilities = self.predict_feasibility(U)
        feasible_indices = np.flatnonzero(probabilities >= confidence)
        if not len(feasible_indices):
            margin_violations = self.models.compute_margin_violations(self.models.predict(U))
            return np.lexsort((margin_violations, -probabilities))[:1]

        has_constant_objectives = not any(model.gp.y.any() for model in self.models.output_models[:n_obj])
        if has_constant_objectives:
            return feasible_indices[[probabilities[feasible_indices].argmax()]]

        mean, std = self.models.predict(U[feasible_indices])
        F = mean[:, :n_obj] + RecommendationConfig.risk_aversion * std[:, :n_obj]
        order = np.argsort(F[:, 0], kind="stable")
        if n_obj == 1:
            return feasible_indices[order[:1]]
        return feasible_indices[order[moocore.is_nondominated(F[order])]]

    def find_local_optimum(self, start: Array, confidence: float) -> Array:
        """Search near `start` for the best point that is feasible with `confidence`. The result may be `start`."""
        cube = self.observations.cube
        region = SearchRegion.from_center(cube, start, np.array(RecommendationConfig.search_radius))
        solutions = []
        # The probability of a violation is divided among the active constraints, whose number is unknown.
        for active_count in (1, 2, 4):
            quantile = stdtrit(self._degrees_of_freedom, 1 - (1 - confidence) / active_count)
            backoff = max(quantile + RecommendationConfig.extra_constraint_backoff, 0.0)
            options = SubproblemOptions(
                lcb_kappa=-RecommendationConfig.risk_aversion,
                constraint_backoff=min(backoff, RecommendationConfig.max_constraint_backoff),
            )
            solution = solve_subproblem(cube, self.models, start, cube.is_real, region, options)
            solutions.append(solution)
            if self.predict_feasibility(solution[None])[0] >= confidence:
                break
        solution_U = np.array(solutions)
        U = np.vstack([start, solution_U[cube.is_allowed(solution_U)]])
        return U[self.select_best_indices(U, confidence)[0]]

    def _create_predicted_points(self, rows: Array) -> Points:
        """Return the points in `rows`, with the models' predictions as their results.

        A point that is probably feasible has no violation, so a noisy equality only has to hold within its noise.
        """
        observations = self.observations
        U = observations.U[rows]
        F = np.column_stack([self.predict_with_interval(U, column)[0] for column in range(observations.n_obj)])
        G = observations.constraints[rows]
        observed_G = observations.constraints[observations.is_successful]
        for constraint in self.models.range_constraints:
            upper_column = constraint.column
            lower_column = constraint.lower_bound_column
            G[:, upper_column] = self.predict_with_interval(U, observations.n_obj + upper_column)[0]
            if lower_column is not None:
                # The two bounds of one output may be normalized by different scales.
                scale_ratio = np.ptp(observed_G[:, lower_column]) / (np.ptp(observed_G[:, upper_column]) or 1.0)
                G[:, lower_column] = scale_ratio * (constraint.lower_bound - G[:, upper_column])

        points = observations.points[rows]
        constraints = None if points.constraints is None else G
        predicted_points = Points.from_results(points.X, F, constraints, points.metadata, points.outputs)
        predicted_points.cv[self.predict_feasibility(U) > RecommendationConfig.min_feasibility_probability] = 0.0
        return predicted_points
