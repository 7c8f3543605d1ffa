"""Surrogate models of a history, which predict the outputs of any design, recommend designs and find outliers."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from pymoo_bio._utils.blas import limit_blas_threads
from pymoo_bio.blackbox.definition.search_space import StoredPoint
from pymoo_bio.blackbox.storage.history import (
    EVALUATION_NUMBER_COLUMN,
    EvaluationHistory,
    create_variable_columns,
    import_pandas,
)
from pymoo_bio.blackbox.storage.schema import ADDED_VERSION_ID
from pymoo_bio.core.bayesian import TregoStrategy
from pymoo_bio.core.bayesian.posterior import DEFAULT_CONFIDENCE, Posterior
from pymoo_bio.core.menagerie.components.bayesian import can_fit_surrogate
from pymoo_bio.core.points import Array, Points
from pymoo_bio.core.space.composite_types import round_labels

FEASIBILITY_PROBABILITY_COLUMN = "chance"

_MIN_FIT_COUNT = 3
"""The minimum number of hyperparameter fits. Each starts from the result of the previous one."""

_ROUNDING_PRECISIONS = (1e-3, 1e-5)
"""Fractions of a variable's range. An unevaluated design is rounded to the first at which it remains the best."""

_PREDICTION_BATCH_SIZE = 5000  # designs


class RecommendedDesign(NamedTuple):
    """A recommended design. `rows` are its rows in the history, and are empty if it has not been evaluated."""

    point: StoredPoint
    rows: Array
    feasibility_probability: float


class Outlier(NamedTuple):
    """An output in a `row` of the history that the models exclude from training, and their prediction for it."""

    row: int
    output_name: str
    expected_value: float


class _ModelColumn(NamedTuple):
    """The index of the posterior's column that models an output, and the conversion of its values to that output."""

    index_in_posterior: int
    to_output: Callable[[Array], Array]


class HistoryPredictor:
    """Surrogate models of the scalarized outputs of `history`.

    Parameters
    ----------
    history
        Its current rows are the training data.
    is_noisy
        Overrides the history's noise classification. Unless the function is known to be deterministic, the models have
        a noise term, and the outputs of evaluated designs are uncertain too.
    input_constraint
        The problem's input constraint. If the problem has one and this is None, only evaluated designs are recommended.
    row_mask
        Restricts the training data to these rows of the history.
    """

    def __init__(
        self,
        history: EvaluationHistory,
        is_noisy: bool | None = None,
        input_constraint: Callable[[StoredPoint], bool] | None = None,
        row_mask: Array | None = None,
    ) -> None:
        self.history = history
        self.is_noisy = history.is_noisy if is_noisy is None else is_noisy
        self.is_deterministic = history.is_deterministic if is_noisy is None else not is_noisy
        self._input_constraint = input_constraint

        is_training_row = history.is_current if row_mask is None else history.is_current & row_mask
        if self.is_deterministic and not history.is_noisy:
            # An identical repeat would force the noise term to 0, but that term also models roughness.
            repeat_rows = [row for rows in history.design_rows for row in rows[1:]]
            is_training_row = is_training_row & ~np.isin(np.arange(len(is_training_row)), repeat_rows)
        excluded_rows = np.flatnonzero(is_training_row & ~history.is_included).tolist()
        self._excluded_rows = np.array([row for row in excluded_rows if self._can_encode_row(row)], int)
        self._included_rows = np.flatnonzero(is_training_row & history.is_included)

    @cached_property
    def posterior(self) -> Posterior | None:
        """The posterior of the fitted models, or None if there are too few results or all variables are fixed."""
        box = self.history.space.box
        points = self._create_points(self._included_rows)
        row_count = len(self._included_rows) + len(self._excluded_rows)
        if not (box.n_values > 1).any() or not row_count:
            return None
        excluded_points = self._create_points(self._excluded_rows) if len(self._excluded_rows) else None
        strategy = TregoStrategy(box, self.history.scalarized_config, excluded_points)
        has_noise_term = not self.is_deterministic
        with limit_blas_threads():
            strategy.fit_models(points, has_noise_term, _MIN_FIT_COUNT)
            return strategy.compute_posterior(points, has_noise_term)

    @property
    def is_model_based(self) -> bool:
        """Whether designs are recommended by the models, instead of by their measured means.

        That excludes a fit, whose least-squares steps locate the optimum far more accurately than these models.
        """
        return self.is_noisy and not self.history.declared_config.fit_data and not self.history.has_array_equality

    @property
    def output_names(self) -> list[str]:
        """The names of the predicted outputs."""
        config = self.history.scalarized_config
        return list(config.constraint_bounds) if self.history.is_feasibility_problem else config.output_names

    def to_unit_cube(self, points: list[StoredPoint]) -> Array:
        """Return `points` in the models' unit-cube coordinates, with shape (n_points, n_var)."""
        assert self.posterior is not None
        cube = self.posterior.observations.cube
        if not points:
            return np.empty((0, cube.n_var))
        return cube.encode_out_of_bounds(self.history.encode_points(points))

    def predict_output(self, U: Array, name: str) -> Array:
        """Predict the output `name` at the unit-cube points `U`.

        The result has shape (3, len(U)). Its rows are the means, and the lower and upper bounds of their intervals.
        """
        assert self.posterior is not None
        column = self._find_model_column(name)
        means, *bounds = column.to_output(self.posterior.predict_with_interval(U, column.index_in_posterior))
        return np.vstack([means, np.sort(bounds, axis=0)])

    def create_prediction_table(self, points: list[StoredPoint]) -> Any:
        """Return a DataFrame of `points` with each output's mean and interval, and the probability of feasibility."""
        if self.posterior is None:
            raise ValueError(
                "A prediction needs at least 3 results for each output and a variable that is not fixed. "
                f"The history has {int(self.history.is_successful.sum())} successful evaluation(s). Add or evaluate "
                "more designs within the search space."
            )
        batches = _split_into_batches(self.to_unit_cube(points))
        predictions = {name: np.hstack([self.predict_output(U, name) for U in batches]) for name in self.output_names}
        probabilities = np.hstack([self.posterior.predict_feasibility(U) for U in batches])
        return self._create_table(points, predictions, self._correct_probabilities(points, probabilities))

    def create_recommendation_table(self, designs: list[RecommendedDesign]) -> Any:
        """Return the columns of `create_prediction_table` for `designs`, indexed by their first evaluation numbers.

        Unless `is_model_based`, the outputs are the measured means, with the intervals of `_add_intervals`.
        """
        history = self.history
        points = [design.point for design in designs]
        if self.is_model_based and designs:
            table = self.create_prediction_table(points)
        else:
            column_names = history.scalarized_config.output_names
            means = np.reshape(
                [history.compute_mean_outputs(design.rows) for design in designs], (-1, len(column_names))
            )
            estimates = {
                name: self._add_intervals(means[:, column_names.index(name)], points, name)
                for name in self.output_names
            }
            probabilities = np.array([design.feasibility_probability for design in designs], float)
            table = self._create_table(points, estimates, probabilities)
        numbers = [history.evaluation_numbers[design.rows[0]] if len(design.rows) else None for design in designs]
        return table.set_axis(import_pandas().Index(numbers, "Int64", name=EVALUATION_NUMBER_COLUMN))

    def recommend_designs(
        self, confidence: float = DEFAULT_CONFIDENCE, evaluated_only: bool = False
    ) -> list[RecommendedDesign]:
        """Return the best design or the Pareto front among the designs that are feasible with `confidence`.

        `confidence` is the minimum probability of feasibility. If no design reaches it, return the most probable one.
        """
        if not self.is_model_based:
            return self._recommend_by_measured_means(confidence)
        history = self.history
        posterior = self.posterior
        if posterior is None:
            return []

        indices = posterior.find_candidate_rows()
        if len(indices):
            indices = indices[posterior.select_best_indices(posterior.observations.U[indices], confidence)]
        U = posterior.observations.U[indices]
        points = [history.records[row].point for row in self._get_history_rows(indices)]
        if not evaluated_only and self._can_recommend_unevaluated:
            unevaluated_point = self._find_better_unevaluated_point(U, confidence)
            if unevaluated_point is not None:
                points = [unevaluated_point]
                U = self.to_unit_cube(points)
        if not points:
            return []

        rows_by_point = self._get_rows_by_point()
        return [
            RecommendedDesign(point, rows_by_point.get(repr(point), np.empty(0, int)), probability)
            for point, probability in zip(points, posterior.predict_feasibility(U).tolist())
        ]

    def find_outliers(self) -> list[Outlier]:
        """Return the outliers of a noisy history, sorted by row."""
        if not self.is_noisy or not can_fit_surrogate(self.history.space.box):
            return []
        posterior = self.posterior
        if posterior is None:
            return []
        outliers = []
        for name in self.output_names:
            indices = posterior.models.get_outlier_rows(self._find_model_column(name).index_in_posterior)
            if len(indices):
                means = self.predict_output(posterior.observations.U[indices], name)[0]
                outliers += [Outlier(row, name, mean) for row, mean in zip(self._get_history_rows(indices), means)]
        return sorted(outliers)

    @property
    def _can_recommend_unevaluated(self) -> bool:
        """Whether the models' optimum may be recommended without an evaluation.

        The last row must be an added one, since the final steps of a run have already evaluated that optimum.
        """
        history = self.history
        if history.has_input_constraint and self._input_constraint is None:
            return False
        return history.scalarized_config.n_obj == 1 and history.records[-1].version_id == ADDED_VERSION_ID

    def _recommend_by_measured_means(self, confidence: float) -> list[RecommendedDesign]:
        """Implement `recommend_designs` by the measured means. A probability that no model can estimate is NaN."""
        history = self.history
        config = history.scalarized_config
        best_designs = history.best_design_rows
        is_certain = self.is_deterministic or not config.constraint_bounds
        # Without noise, an equality's tolerance is far smaller than a model's error.
        has_exact_equality = bool(config.equalities) and not self.is_noisy
        if is_certain or not best_designs or history.has_array_equality or has_exact_equality or self.posterior is None:
            probability = 1.0 if is_certain else np.nan
            return [RecommendedDesign(history.records[rows[0]].point, rows, probability) for rows in best_designs]

        feasible_designs = [rows for rows in history.design_rows if history.is_mean_feasible(rows)]
        U = self.to_unit_cube([history.records[rows[0]].point for rows in feasible_designs])
        probabilities = np.hstack([self.posterior.predict_feasibility(batch) for batch in _split_into_batches(U)])
        probability_by_row = dict(zip((rows[0] for rows in feasible_designs), probabilities.tolist()))
        if any(probability_by_row[rows[0]] < confidence for rows in best_designs):
            confident_designs = list(compress(feasible_designs, probabilities >= confidence))
            best_designs = history.select_best_designs(confident_designs)
            if not best_designs:
                best_designs = [feasible_designs[probabilities.argmax()]]
        return [
            RecommendedDesign(history.records[rows[0]].point, rows, probability_by_row[rows[0]])
            for rows in best_designs
        ]

    def _add_intervals(self, means: Array, points: list[StoredPoint], name: str) -> Array:
        """Return the measured `means` of the output `name` at `points`, in the layout of `predict_output`.

        Each interval is the model's, widened to contain the measured mean. For a deterministic function its width is 0.
        """
        if self.is_deterministic or not points:
            return np.tile(means, (3, 1))
        if self.posterior is None:
            return np.vstack([means, np.full((2, len(means)), np.nan)])
        _, lower, upper = self.predict_output(self.to_unit_cube(points), name)
        return np.vstack([means, np.minimum(lower, means), np.maximum(upper, means)])

    def _correct_probabilities(self, points: list[StoredPoint], predicted_probabilities: Array) -> Array:
        """Return the probabilities of feasibility of `points`, replacing the predicted ones that do not apply.

        At an evaluated design of a deterministic function, the probability is 0 or 1. Elsewhere it is NaN if there is
        an equality on an array, which no model covers.
        """
        probabilities = np.where(self.history.has_array_equality, np.nan, predicted_probabilities)
        if self.is_deterministic:
            rows_by_point = self._get_rows_by_point()
            for index, point in enumerate(points):
                rows = rows_by_point.get(repr(point))
                if rows is not None:
                    probabilities[index] = self.history.is_mean_feasible(rows)
        return probabilities

    def _find_better_unevaluated_point(self, incumbent_U: Array, confidence: float) -> StoredPoint | None:
        """Return the models' optimum, rounded to few digits, if it is better than the best evaluated design.

        `incumbent_U` has that design in unit-cube coordinates, or has no rows. The optimum must be feasible with a
        probability of at least `confidence`, be far from failures, and satisfy the input constraint.
        """
        posterior = self.posterior
        assert posterior is not None
        observations = posterior.observations
        representative_rows = posterior.models.observation_groups.representative_rows
        out_of_bounds_rows = representative_rows[representative_rows < observations.n_out_of_bounds]
        starts = np.vstack([incumbent_U, observations.cube.snap(observations.U[out_of_bounds_rows])])
        # A shifted column is an output such as a flag, which is only known to switch somewhere between two designs.
        if not len(starts) or posterior.models.shifted_columns:
            return None

        start = starts[posterior.select_best_indices(starts, confidence)[0]]
        optimum = posterior.find_local_optimum(start, confidence)
        if (optimum == incumbent_U).all(axis=1).any():
            return None
        [unrounded_point] = self.history.decode_points(observations.cube.decode(optimum[None]))
        for precision in _ROUNDING_PRECISIONS:
            point = round_labels(self.history.space.variable_types, unrounded_point, precision)
            U = np.vstack([incumbent_U, self.to_unit_cube([point])])
            is_acceptable = (
                posterior.select_best_indices(U, confidence)[0] == len(incumbent_U)
                and posterior.predict_feasibility(U)[-1] >= confidence
                and posterior.is_far_from_failures(U[-1])
            )
            if is_acceptable and (self._input_constraint is None or self._input_constraint(point)):
                return point
        return None

    def _find_model_column(self, name: str) -> _ModelColumn:
        """Return the column for the output `name`. The posterior has the objectives, followed by the constraints."""
        config = self.history.scalarized_config
        if name in config.objectives:
            sign = config.objectives[name]
            # Adding 0.0 converts -0.0 to 0.0.
            return _ModelColumn(list(config.objectives).index(name), lambda values: sign * values + 0.0)
        index = [constraint.name for constraint in config.constraints].index(name)
        constraint = config.constraints[index]
        is_equality = index >= len(config.inequalities)
        offset = config.equality_tolerance if is_equality else 0.0
        return _ModelColumn(config.n_obj + index, lambda values: constraint.to_output_value(values + offset))

    def _create_table(self, points: list[StoredPoint], estimates: dict[str, Array], probabilities: Array) -> Any:
        """Return a DataFrame of `points`. `estimates` has an array in the layout of `predict_output` per output."""
        columns = create_variable_columns(points, self.history.variables)
        for name, (means, lower, upper) in estimates.items():
            columns |= {name: means, f"{name} (low)": lower, f"{name} (high)": upper}
        probability_column = FEASIBILITY_PROBABILITY_COLUMN
        if probability_column in columns:
            probability_column += " (to meet the limits)"
        columns[probability_column] = probabilities
        return import_pandas().DataFrame(columns)

    def _create_points(self, rows: Array) -> Points:
        """Return the evaluations in the history's `rows` as points, whose metadata are those row indices."""
        history = self.history
        X = history.encode_rows(rows) if len(rows) else np.empty((0, history.space.box.n_var))
        return history.scalarized_config.create_points(X, history.outputs[rows], rows.astype(object))

    def _get_history_rows(self, observation_indices: Array) -> list[int]:
        assert self.posterior is not None
        return [int(row) for row in self.posterior.observations.points.metadata[observation_indices]]

    def _get_rows_by_point(self) -> dict[str, Array]:
        """Return the history's `design_rows` by the repr of their points."""
        return {repr(self.history.records[rows[0]].point): rows for rows in self.history.design_rows}

    def _can_encode_row(self, row: int) -> bool:
        """Return whether the design in an excluded `row` has finite coordinates. An unknown option has none."""
        with suppress(KeyError, TypeError, ValueError):
            return bool(np.isfinite(self.history.encode_rows([row])).all())
        return False


def _split_into_batches(U: Array) -> list[Array]:
    return np.array_split(U, 1 + len(U) // _PREDICTION_BATCH_SIZE)
