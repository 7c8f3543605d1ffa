"""The list of the models of all objectives and constraints, and of the region in which evaluations fail."""

import copy
from typing import Any

import numpy as np

from pymoo_bio.core.bayesian.config import NoiseModelConfig, ObservationConfig, RecommendationConfig
from pymoo_bio.core.bayesian.models.composite import (
    ChiSquareModel,
    MaxElementModel,
    fit_chi_square_model,
    fit_max_element_model,
)
from pymoo_bio.core.bayesian.models.failure import fit_failure_model
from pymoo_bio.core.bayesian.models.gp import BatchedGPPredictor
from pymoo_bio.core.bayesian.models.prediction import Prediction, PredictionWithGradients
from pymoo_bio.core.bayesian.models.robust import fit_robust_gp
from pymoo_bio.core.bayesian.observations import MIN_CHI_SQUARE, Observations
from pymoo_bio.core.bayesian.training_set import ObservationGroups
from pymoo_bio.core.bayesian.transforms.input import InputTransform
from pymoo_bio.core.bayesian.transforms.outcome import (
    CONSTRAINT_WARPS,
    IDENTITY_WARP,
    OBJECTIVE_WARPS,
    FitState,
    TrainingData,
    WarpedGP,
)
from pymoo_bio.core.objectives import FIT_OBJECTIVE_NAME, RangeConstraint
from pymoo_bio.core.points import Array

type FitStates = dict[object, FitState]
"""The fit state of each model. The key is an output column, ("elements", output column), or "failure"."""

_BOUND_TOLERANCE = 1e-14
"""The distance within which a constraint's value lies on its bound, to allow for rounding errors."""


class ModelList:
    """A model of each objective and each relevant constraint, fitted to some groups of the observations.

    An output that is an array gets a `CompositeModel`, and any other a `WarpedGP`. The fits are warm-started from
    `fit_states`. If a `chi_square_model` is passed, it is used for the first objective.

    Attributes
    ----------
    output_models
        The models of the objectives, then those of the `range_constraints`, and then the failure model, if any.
    lower_bounds, upper_bounds
        The feasible range of each model after the objectives, on that model's scale.
    observation_groups
        The training set of the output models, which excludes the failed evaluations.
    shifted_columns
        The output columns whose models are fitted to values that `_shift_values_off_bounds` has changed.
    fit_states
        The states with which the next `ModelList` can be warm-started.
    """

    def __init__(
        self,
        observations: Observations,
        observation_groups: ObservationGroups,
        input_transform: InputTransform,
        fit_states: FitStates,
        chi_square_model: ChiSquareModel | None = None,
    ) -> None:
        self.input_transform = input_transform
        self.n_obj = observations.n_obj
        self.is_noisy = observations.is_noisy
        self.fit_states = dict(fit_states)
        self.observation_groups = observation_groups.filter_rows(observations.is_informative)
        self._Z = self.observation_groups.compute_means(input_transform(observations.U[self.observation_groups.rows]))

        self.output_models: list[Any] = [] if chi_square_model is None else [chi_square_model]
        for output_column in range(len(self.output_models), self.n_obj):
            self.output_models.append(self._fit_output_model(observations, output_column))

        self.range_constraints: list[RangeConstraint] = []
        self.shifted_columns: set[int] = set()
        bounds = []
        for constraint in observations.range_constraints:
            values = observations.constraints[self.observation_groups.rows, constraint.column]
            if not _is_negligible_constraint(values[~np.isnan(values)], constraint):
                self.range_constraints.append(constraint)
                bounds.append(self._add_constraint_model(observations, constraint, values))

        representative_rows = observation_groups.representative_rows
        failed_rows = representative_rows[~observations.is_informative[representative_rows]]
        self.has_failure_model = len(failed_rows) > 0
        if self.has_failure_model:
            # The output models have no values at the failed points, so fantasies remove their uncertainty there.
            self.output_models = self._create_fantasy_models(observations.U[failed_rows])
            bounds.append(self._add_failure_model(observations, failed_rows))
        self.lower_bounds, self.upper_bounds = np.array(bounds).reshape(-1, 2).T
        self._batched_predictor = _create_batched_predictor(self.output_models)

    @property
    def objective_model(self) -> WarpedGP | ChiSquareModel | MaxElementModel:
        """The model of the first objective."""
        return self.output_models[0]

    @property
    def log_posterior(self) -> float:
        """The sum of the models' log posteriors, without that of the failure model."""
        models = self.output_models[:-1] if self.has_failure_model else self.output_models
        return sum(model.log_posterior for model in models)

    @property
    def piece_counts(self) -> Array:
        """For each model, the number of smooth pieces of which its output is the maximum."""
        return np.array([model.n_pieces if isinstance(model, MaxElementModel) else 1 for model in self.output_models])

    def with_fantasies(self, pending_U: Array) -> ModelList:
        """Return the models conditioned on their own posterior means at the points `pending_U` (kriging believer)."""
        if not len(pending_U):
            return self
        return self._with_output_models(self._create_fantasy_models(pending_U))

    def inflate_uncertainty(self) -> ModelList:
        """Return the models with the larger errors that the uncertainty of their hyperparameters allows."""
        return self._with_output_models(
            [model.inflate_uncertainty() if isinstance(model, WarpedGP) else model for model in self.output_models]
        )

    def predict(self, U: Array) -> Prediction:
        """Return the posterior at the points `U`, with one column per model."""
        Z = self.input_transform(U)
        predictions = [model.predict(Z if isinstance(model, WarpedGP) else U) for model in self.output_models]
        means, stds = zip(*predictions)
        return Prediction(np.array(means).T, np.array(stds).T)

    def predict_with_model(self, model: Any, U: Array) -> Prediction:
        """Return the posterior of one `model` at the points `U`, which are transformed if it takes GP inputs."""
        return model.predict(self.input_transform(U) if isinstance(model, WarpedGP) else U)

    def predict_with_gradients(self, u: Array, by_pieces: bool = False) -> PredictionWithGradients:
        """Return the posterior at `u` with its gradients by u, with one row per model or, if `by_pieces`, per piece."""
        if self._batched_predictor is not None:
            transform = self.input_transform
            mean, std, mean_gradient, std_gradient = self._batched_predictor.predict_with_gradients(transform(u))
            gp_prediction = PredictionWithGradients(
                mean, std, transform.to_cube_gradients(mean_gradient), transform.to_cube_gradients(std_gradient)
            )
            if len(mean) == len(self.output_models):
                return gp_prediction

        predictions = []
        gp_index = 0
        for model in self.output_models:
            if isinstance(model, WarpedGP):
                predictions.append([field[gp_index : gp_index + 1] for field in gp_prediction])
                gp_index += 1
            elif by_pieces:
                predictions.append(model.predict_pieces_with_gradients(u))
            else:
                predictions.append(model.predict_with_gradients(u))
        return PredictionWithGradients(*map(np.concatenate, zip(*predictions)))

    def predict_baseline_objectives(self, feasible_U: Array, unverified_U: Array) -> Array:
        """Return the objectives' means on which a new point must improve, with one row per feasible point.

        A point of `unverified_U`, such as a pending one, counts if its means are feasible. Under noise, no point is
        known to be feasible, so each point of both arrays counts only if it is feasible by a margin.
        """
        U = np.vstack([feasible_U, unverified_U])
        if not len(U):
            return np.empty((0, self.n_obj))
        prediction = self.predict(U)
        if self.is_noisy:
            is_feasible = self.compute_margin_violations(prediction) == 0
        else:
            constraint_means = prediction.mean[:, self.n_obj :]
            is_feasible = ((self.lower_bounds <= constraint_means) & (constraint_means <= self.upper_bounds)).all(
                axis=1
            )
            is_feasible[: len(feasible_U)] = True
        return prediction.mean[is_feasible, : self.n_obj]

    def compute_margin_violations(self, prediction: Prediction) -> Array:
        """Compute each point's total distance from being feasible by a margin, in posterior standard deviations."""
        n_constraints = len(self.range_constraints)
        columns = slice(self.n_obj, self.n_obj + n_constraints)
        mean = prediction.mean[:, columns]
        std = prediction.std[:, columns]
        lower = self.lower_bounds[:n_constraints]
        upper = self.upper_bounds[:n_constraints]
        max_margins = RecommendationConfig.max_margin_fraction * (upper - lower)
        margins = np.minimum(RecommendationConfig.feasibility_margin * std, max_margins)
        violations = np.maximum(np.maximum(lower - mean, mean - upper) + margins, 0)
        return (violations / std).sum(axis=1)

    def fit_scalar_model(self, observations: Observations, output_column: int, values: Array | None = None) -> WarpedGP:
        """Fit a `WarpedGP` to an objective or a constraint, or to other `values` for it, and update its fit state."""
        groups = self.observation_groups
        if values is None:
            values = observations.get_output_values(output_column)[groups.rows]
        data = TrainingData(
            Z=self._Z,
            values=values,
            column_to_variable=self.input_transform.column_to_variable,
            # A smooth model treats the jumps between plateaus as noise.
            is_noisy=self.is_noisy or observations.plateaus.is_piecewise_constant,
            observation_groups=groups if self.is_noisy else None,
            relative_variances=groups.relative_variances,
        )
        if self.is_noisy and len(self._Z) < NoiseModelConfig.min_groups_for_warping:
            return WarpedGP(data, IDENTITY_WARP)
        warps = OBJECTIVE_WARPS if output_column < self.n_obj else CONSTRAINT_WARPS
        result = fit_robust_gp(data, warps, self.fit_states.get(output_column, FitState()))
        self.fit_states[output_column] = result.fit_state
        return result.model

    def get_outlier_rows(self, output_column: int) -> Array:
        """Return the rows of the observations that the model of an objective or a constraint has excluded."""
        outliers = self.fit_states.get(output_column, FitState()).outliers
        return self.observation_groups.rows[[outlier.value_index for outlier in outliers]]

    def _with_output_models(self, output_models: list[Any]) -> ModelList:
        clone = copy.copy(self)
        clone.output_models = output_models
        clone._batched_predictor = _create_batched_predictor(output_models)
        return clone

    def _create_fantasy_models(self, U: Array) -> list[Any]:
        Z = self.input_transform(U)
        return [model.with_fantasies(Z if isinstance(model, WarpedGP) else U) for model in self.output_models]

    def _add_constraint_model(
        self, observations: Observations, constraint: RangeConstraint, values: Array
    ) -> tuple[float, float]:
        """Append a model of the `values` of `constraint`, and return the constraint's bounds on that model's scale."""
        max_chi_square = self._find_chi_square_bound(observations, constraint)
        if max_chi_square is not None:
            self.output_models.append(self.objective_model)
            return -np.inf, float(np.log(max(max_chi_square, MIN_CHI_SQUARE)))

        output_column = self.n_obj + constraint.column
        is_equality = observations.is_equality(constraint)
        shifted_values = _shift_values_off_bounds(values, constraint) if self.is_noisy and not is_equality else None
        if shifted_values is not None:
            self.shifted_columns.add(output_column)
        model = self._fit_output_model(observations, output_column, shifted_values)
        self.output_models.append(model)
        return _warp_constraint_bounds(model, constraint, is_noisy_equality=self.is_noisy and is_equality)

    def _add_failure_model(self, observations: Observations, failed_rows: Array) -> tuple[float, float]:
        """Append the failure model, and return the range on its scale in which it predicts success."""
        rows = np.concatenate([self.observation_groups.representative_rows, failed_rows])
        result = fit_failure_model(
            self.input_transform(observations.U[rows]),
            ~observations.is_informative[rows],
            self.input_transform.column_to_variable,
            self.fit_states.get("failure", FitState()),
        )
        self.fit_states["failure"] = result.fit_state
        self.output_models.append(result.model)
        return -np.inf, result.threshold

    def _find_chi_square_bound(self, observations: Observations, constraint: RangeConstraint) -> float | None:
        """Return the bound of `constraint` if it only limits the chi-square from above, and that has its own model."""
        config = observations.optimization_config
        if constraint.column >= len(config.inequalities) or not isinstance(self.objective_model, ChiSquareModel):
            return None
        inequality = config.inequalities[constraint.column]
        if not config.is_fit_objective(inequality.name):
            return None
        lower_bound, _ = config.constraint_bounds[FIT_OBJECTIVE_NAME]
        return inequality.bound if lower_bound is None else None

    def _fit_output_model(self, observations: Observations, output_column: int, values: Array | None = None) -> Any:
        """Fit a composite model if the output has elements, and else a scalar model, to `values` if they are passed."""
        table = observations.get_elements(output_column, self.observation_groups.rows)
        if table is None:
            return self.fit_scalar_model(observations, output_column, values)

        groups = self.observation_groups.filter_rows(np.isin(np.arange(len(observations.U)), table.rows))
        data = TrainingData(
            Z=groups.compute_means(self.input_transform(observations.U[table.rows])),
            values=groups.compute_means(table.elements),
            column_to_variable=self.input_transform.column_to_variable,
            is_noisy=self.is_noisy,
            observation_groups=groups if self.is_noisy else None,
            relative_variances=groups.relative_variances,
        )
        key = ("elements", output_column)
        fit_state = self.fit_states.get(key, FitState())
        model: ChiSquareModel | MaxElementModel
        if output_column == 0 and observations.optimization_config.fit_data:
            model, fit_state = fit_chi_square_model(self.input_transform, data, fit_state)
        else:
            # The warp is anchored at the best objective value, or at a constraint's bound.
            anchor = data.values.max(axis=1).min() if output_column < self.n_obj else 0.0
            model, fit_state = fit_max_element_model(self.input_transform, data, anchor, fit_state)
        self.fit_states[key] = fit_state
        return model


def _is_negligible_constraint(values: Array, constraint: RangeConstraint) -> bool:
    """Return whether `constraint` needs no model, because its `values` are constant or far inside its bounds."""
    if not len(values) or not np.ptp(values):
        return True
    min_slack = min(-values.max(), values.min() - constraint.lower_bound)
    return bool(min_slack > ObservationConfig.inactive_distance_ratio * np.ptp(values))


def _shift_values_off_bounds(values: Array, constraint: RangeConstraint) -> Array | None:
    """Open a gap at each bound on which several `values` lie exactly. Return None if that changes no value.

    The values on the bound move inwards, and those beyond it outwards. This occurs with a count of defects or a flag,
    whose model would otherwise predict the bound itself, and so never a high probability of feasibility.
    """
    shifted_values = values.copy()
    for bound, outward_sign in ((0.0, 1), (constraint.lower_bound, -1)):
        violations = outward_sign * (values - bound)
        is_on_bound = np.abs(violations) <= _BOUND_TOLERANCE
        if is_on_bound.sum() <= 1:
            continue
        is_inside = violations < -_BOUND_TOLERANCE
        is_outside = violations > _BOUND_TOLERANCE
        if is_inside.any():
            shift = (-violations[is_inside]).min() / 2
        elif is_outside.any():
            shift = np.median(violations[is_outside])
        else:
            shift = 0.0
        shifted_values[is_outside] += outward_sign * shift
        shifted_values[is_on_bound] -= outward_sign * shift
    return None if np.array_equal(shifted_values, values, equal_nan=True) else shifted_values


def _warp_constraint_bounds(model: Any, constraint: RangeConstraint, is_noisy_equality: bool) -> tuple[float, float]:
    """Return the bounds of `constraint` on the scale of its `model`.

    The tolerance of a noisy equality is at least one noise standard deviation, since no measurement resolves less.
    """
    lower, upper = model.warp_values(np.array([constraint.lower_bound, 0]))
    if is_noisy_equality:
        midpoint = (lower + upper) / 2
        noise_std = float(model.compute_noise_std(np.array(0.0)))
        return min(lower, midpoint - noise_std), max(upper, midpoint + noise_std)
    if constraint.lower_bound == -np.inf:
        return -np.inf, upper
    return lower, upper


def _create_batched_predictor(models: list[Any]) -> BatchedGPPredictor | None:
    """Create a predictor for the `WarpedGP`s among `models`, or return None if there are none."""
    gps = [model.gp for model in models if isinstance(model, WarpedGP)]
    return BatchedGPPredictor(gps) if gps else None
