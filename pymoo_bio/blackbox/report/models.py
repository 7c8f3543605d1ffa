"""`ReportContext`: a history encoded in the unit cube, with a Gaussian process model of each requested output."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from pymoo_bio._utils.blas import limit_blas_threads
from pymoo_bio.blackbox.predictor import HistoryPredictor, RecommendedDesign
from pymoo_bio.blackbox.report.fit_parameters import ParameterEstimate
from pymoo_bio.blackbox.storage.history import EvaluationHistory
from pymoo_bio.blackbox.storage.schema import StoredPoint
from pymoo_bio.core.bayesian import TregoStrategy
from pymoo_bio.core.bayesian.config import GlobalStepConfig
from pymoo_bio.core.bayesian.observations import MAX_OUTPUT_MAGNITUDE, Observations, compute_robust_scale
from pymoo_bio.core.bayesian.posterior import DEFAULT_CONFIDENCE
from pymoo_bio.core.bayesian.training_set import ObservationGroups, select_training_groups
from pymoo_bio.core.bayesian.transforms.input import InputTransform, UnitCubeTransform
from pymoo_bio.core.bayesian.transforms.outcome import (
    CONSTRAINT_WARPS,
    OBJECTIVE_WARPS,
    FitState,
    TrainingData,
    WarpedGP,
    fit_best_warped_gp,
)
from pymoo_bio.core.menagerie.components.bayesian import can_fit_surrogate
from pymoo_bio.core.menagerie.config import BayesianComponentConfig
from pymoo_bio.core.points import Array

MIN_RELIABLE_R2 = 0.5
"""The leave-one-out R² that a model needs for the report to use it."""

_MIN_VALIDATION_DISTANCE = 0.05
"""The distance between validation points, as a fraction of a range. A near duplicate would leak a held-out value."""

_BASE_VALIDATION_POINT_COUNT = 8  # a model can be validated with this many points, plus one per variable
_FIT_ROUND_COUNT = 3  # each round starts from the hyperparameters of the previous one
_RETAINED_BEST_ROW_COUNT = 100  # when a long history is subsampled


class ReportModel:
    """A Gaussian process model of one output.

    It models ``sign * (output - origin)``, so that a lower objective is better and a constraint's bound is at 0. The
    GP works on a warped scale, which may compress extreme values.

    Attributes
    ----------
    loo_r2
        The leave-one-out R² on the validation points of the context.
    is_reliable
        Whether `loo_r2` is at least `MIN_RELIABLE_R2`.
    """

    def __init__(self, context: ReportContext, outputs: Array, is_objective: bool, sign: float, origin: float) -> None:
        self.sign = sign
        self._origin = origin
        self._input_transform = context.input_transform
        self._warps = OBJECTIVE_WARPS if is_objective else CONSTRAINT_WARPS
        self._is_noisy = context.history.is_noisy
        self._U = context.U
        self._values = (sign * (outputs - origin)).clip(-MAX_OUTPUT_MAGNITUDE, MAX_OUTPUT_MAGNITUDE)
        self._warped_gp = self._fit_warped_gp(context.training_groups)
        self._warped_range = self._warped_gp.warp_values(np.array([self._values.min(), self._values.max()]))

        validation_gp = self._fit_warped_gp(context.validation_groups).gp
        variance = validation_gp.y.var()
        self.loo_r2 = float(1 - np.mean(validation_gp.compute_loo_residuals() ** 2) / variance) if variance else 0.0
        self.is_reliable = self.loo_r2 >= MIN_RELIABLE_R2

    def predict_warped(self, U: Array) -> tuple[Array, Array]:
        """Return the posterior means and standard deviations at the points `U`, on the warped scale."""
        return self._warped_gp.gp.predict(self._input_transform(U))

    def estimate_error(self, u: Array) -> float:
        """Return the output's error at `u`: two standard deviations, or the largest leave-one-out error if larger.

        The posterior assumes a smooth output. The leave-one-out errors reveal a plateau, a kink or a jump.
        """
        [mean], [std] = self.predict_warped(u[None])
        error = np.abs(self._warped_gp.gp.compute_loo_residuals()).max(initial=2 * std)
        return float(abs(self.unwarp_outputs(mean + error) - self.unwarp_outputs(mean)))

    def warp_output(self, output: float) -> float:
        """Convert `output` from its own units to the warped scale."""
        return float(self._warped_gp.warp_values(np.array(self.sign * (output - self._origin))))

    def unwarp_outputs(self, warped_values: Array | float) -> Array:
        """Convert `warped_values` to the output's units, clipped so that the warp is not extrapolated far."""
        lower, upper = self._warped_range
        clipped_values = np.clip(warped_values, 2 * lower - upper, upper + (upper - lower) / 4)
        return self._origin + self.sign * self._warped_gp.unwarp_values(clipped_values)

    def _fit_warped_gp(self, groups: ObservationGroups) -> WarpedGP:
        Z = groups.compute_means(self._input_transform(self._U[groups.rows]))
        training_data = TrainingData(
            Z,
            self._values[groups.rows],
            self._input_transform.column_to_variable,
            self._is_noisy,
            groups if self._is_noisy else None,
        )
        fit_state = FitState()
        for _ in range(_FIT_ROUND_COUNT):
            warped_gp, fit_state = fit_best_warped_gp(training_data, self._warps, fit_state)
        return warped_gp


class ReportContext:
    """A history prepared for the report's analyses, with a model of each output that is fitted on demand.

    Attributes
    ----------
    observed_history
        The history as it was passed. Its best designs are those with the best observed outputs.
    history
        The same, but if any design is recommended, its best designs are the evaluated ones that `predictor` prefers.
    predictor, recommended_designs
        The models of a noisy history, and the designs that they recommend. Without noise these are None and empty.
    rows, U
        The rows of the history that are analysed, and their points in `cube`.
    supports_models
        Whether the search space has few enough variables and options for a model.
    has_models
        Whether there are also `min_validation_point_count` validation points.
    """

    def __init__(
        self, history: EvaluationHistory, input_constraint: Callable[[StoredPoint], bool] | None = None
    ) -> None:
        self.observed_history = history
        self.history = history
        self.space = history.space
        self.input_constraint = input_constraint
        box = self.space.box
        is_surrogate_supported = can_fit_surrogate(box)

        self.predictor: HistoryPredictor | None = None
        self.recommended_designs: list[RecommendedDesign] = []
        outlier_rows = []
        if history.is_noisy and is_surrogate_supported:
            self.predictor = HistoryPredictor(history, input_constraint=input_constraint)
            self._apply_recommendations(self.predictor)
            outlier_rows = [outlier.row for outlier in self.predictor.find_outliers()]

        config = history.scalarized_config
        self.rows = _select_analysis_rows(history, outlier_rows)
        self._points = config.create_points(history.encode_rows(self.rows), history.outputs[self.rows])
        self._models: dict[str, ReportModel] = {}

        n_var = int((box.n_values > 1).sum())
        self.min_validation_point_count = _BASE_VALIDATION_POINT_COUNT + n_var
        self.supports_models = (
            is_surrogate_supported and self.min_validation_point_count <= GlobalStepConfig.max_training_points
        )
        strategy = TregoStrategy(box, config)  # which selects a linear or logarithmic scale for each variable
        if self.supports_models and len(self.rows):
            strategy.fit_models(self._points, history.is_noisy)
        self.cube = UnitCubeTransform(box, strategy.is_log_scaled)
        self.U = self.cube.encode(self._points.X)
        self.input_transform = InputTransform(self.cube, np.full(n_var, 0.5), np.full(n_var, 0.5))
        self.nonconstant_variable_names = [name for name, count in zip(history.variables, box.n_values) if count > 1]
        self.has_models = self.supports_models and len(self.validation_indices) >= self.min_validation_point_count

    @property
    def lacks_confident_design(self) -> bool:
        """Whether a design was observed to be feasible, but the models are not confident enough to recommend any."""
        return self.has_model_based_predictor and bool(self.history.best_design_rows) and not self.recommended_designs

    @property
    def has_model_based_predictor(self) -> bool:
        """Whether there is a `predictor` that recommends designs by its posterior."""
        return bool(self.predictor and self.predictor.is_model_based and self.predictor.posterior)

    @property
    def incumbent(self) -> StoredPoint:
        """The first recommended design, or otherwise the first best design."""
        if self.recommended_designs:
            return self.recommended_designs[0].point
        return self.history.records[self.history.best_design_rows[0][0]].point

    @property
    def incumbent_u(self) -> Array:
        """The `incumbent` as a point of `cube`."""
        return self.to_unit_cube(self.incumbent)

    @cached_property
    def best_outputs(self) -> Array:
        """The outputs of the best designs, or of the least infeasible one, with shape (3, n_designs, n_outputs).

        The first axis has the values and both ends of their intervals, which differ only for recommended designs.
        """
        history = self.history
        best_rows = [rows[0] for rows in history.best_design_rows] or [history.min_violation_row]
        outputs = np.array([history.outputs[best_rows]] * 3)
        if self.predictor and self.recommended_designs:
            U = self.predictor.to_unit_cube([design.point for design in self.recommended_designs])
            for name in self.predictor.output_names:
                column = history.scalarized_config.output_names.index(name)
                outputs[:, :, column] = self.predictor.predict_output(U, name)
        return outputs

    @cached_property
    def training_groups(self) -> ObservationGroups:
        """The groups of observations to which the models are fitted."""
        if not len(self.rows):
            return ObservationGroups.from_single_rows(self.rows)
        history = self.history
        observations = Observations(self._points, self.cube, history.scalarized_config, is_noisy=history.is_noisy)
        return select_training_groups(observations)

    @property
    def validation_groups(self) -> ObservationGroups:
        """The training groups whose representatives are validation points."""
        groups = self.training_groups
        is_kept = np.zeros(len(self.rows), bool)
        is_kept[groups.rows] = np.isin(groups.representative_rows, self.validation_indices)[groups.group_indices]
        return groups.filter_rows(is_kept)

    @cached_property
    def validation_indices(self) -> Array:
        """The indices in `rows` of well-separated training points for leave-one-out validation, best first."""
        selected_indices: list[int] = []
        candidate_indices = self.training_groups.representative_rows
        for index in candidate_indices[np.argsort(self._points.f[candidate_indices], kind="stable")]:
            distances = self.compute_chebyshev_distances(self.U[selected_indices], self.U[index])
            if (distances > _MIN_VALIDATION_DISTANCE).all():
                selected_indices.append(index)
        return np.array(selected_indices, int)

    @cached_property
    def output_scales(self) -> dict[str, float]:
        """The robust scale of each output over the validation points. It is empty if there are none."""
        outputs = self.history.outputs[self.rows[self.validation_indices]]
        if not len(outputs):
            return {}
        scales = compute_robust_scale(outputs.clip(-MAX_OUTPUT_MAGNITUDE, MAX_OUTPUT_MAGNITUDE))
        return dict(zip(self.history.scalarized_config.output_names, scales.tolist()))

    @cached_property
    def failed_U(self) -> Array:
        """The points of the most recent failed evaluations in `cube`."""
        failed_rows = np.flatnonzero(~self.history.is_successful & self.history.is_valid)
        recent_rows = failed_rows[-BayesianComponentConfig.max_observations :]
        return self.cube.encode(self.history.encode_rows(recent_rows))

    @cached_property
    def parameter_estimate(self) -> ParameterEstimate:
        """The parameters of the best fit with their standard errors. This needs fit data and a feasible design."""
        return ParameterEstimate(self.history)

    def to_unit_cube(self, point: StoredPoint) -> Array:
        """Return the coordinates of `point` in `cube`."""
        return self.cube.encode(self.history.encode_points([point]))[0]

    def compute_chebyshev_distances(self, U: Array, u: Array) -> Array:
        """Return, for each point of `U`, its largest difference from `u` in any coordinate of `cube`."""
        return np.abs(self.cube.compute_differences(U, u)).max(axis=1, initial=0)

    def compute_failure_margins(self, U: Array) -> Array:
        """Return, for each point of `U`, its distance to the nearest failure minus that to the nearest success."""
        failure_distances = cdist(U, self.failed_U).min(axis=1, initial=self.cube.n_var)
        return failure_distances - cdist(U, self.U).min(axis=1)

    def predict_feasibility(self, points: list[StoredPoint]) -> Array:
        """Return the `chance` that `BlackBox.predict` gives for each of `points`, or NaN if there is no model."""
        predictor = self._feasibility_predictor
        if predictor.posterior is None:
            return np.full(len(points), np.nan)
        return predictor.create_prediction_table(points).iloc[:, -1].to_numpy()

    def get_model(self, name: str) -> ReportModel | None:
        """Return the model of the output `name`, which is fitted on first use, or None unless `has_models`."""
        if not self.has_models:
            return None
        if name not in self._models:
            self._models[name] = self._fit_model(name)
        return self._models[name]

    def get_reliable_model(self, name: str) -> ReportModel | None:
        """Return the model of the output `name`, or None if there is none or it is unreliable."""
        model = self.get_model(name)
        return model if model and model.is_reliable else None

    @cached_property
    def _feasibility_predictor(self) -> HistoryPredictor:
        return self.predictor or HistoryPredictor(self.observed_history)

    def _apply_recommendations(self, predictor: HistoryPredictor) -> None:
        """Set `recommended_designs`, and if there are any, replace the best designs of `history`."""
        if not predictor.is_model_based:
            return
        evaluated_designs = predictor.recommend_designs(evaluated_only=True)
        if not evaluated_designs:
            return
        self.recommended_designs = [
            design for design in predictor.recommend_designs() if design.feasibility_probability >= DEFAULT_CONFIDENCE
        ]
        if self.recommended_designs:
            self.history = self.history.with_best_designs([design.rows for design in evaluated_designs])

    def _fit_model(self, name: str) -> ReportModel:
        config = self.history.scalarized_config
        outputs = self.history.outputs[self.rows, config.output_names.index(name)]
        if name in config.objectives:
            return ReportModel(self, outputs, is_objective=True, sign=config.objectives[name], origin=0.0)
        origin = next(bound for bound in reversed(config.constraint_bounds[name]) if bound is not None)
        return ReportModel(self, outputs, is_objective=False, sign=1.0, origin=origin)


def create_context_if_noisy(
    history: EvaluationHistory, input_constraint: Callable[[StoredPoint], bool] | None = None
) -> ReportContext | None:
    """Return the context that a short summary needs, or None if `history` has no noise or no valid success."""
    with np.errstate(all="ignore"), limit_blas_threads():
        if history.is_noisy and history.min_violation_row is not None:
            return ReportContext(history, input_constraint)
        return None


def _select_analysis_rows(history: EvaluationHistory, outlier_rows: list[int]) -> Array:
    """Return the valid successes with finite outputs, except for `outlier_rows`.

    A long history is subsampled evenly. Its best rows are retained, unless noise makes them mostly selection bias.
    """
    is_usable = history.is_valid_success & np.isfinite(history.outputs).all(axis=1)
    rows = np.setdiff1d(np.flatnonzero(is_usable), outlier_rows)
    if len(rows) <= BayesianComponentConfig.max_observations:
        return rows
    stride = 1 + len(rows) // BayesianComponentConfig.max_observations
    if history.is_noisy:
        return rows[::stride]
    order = np.lexsort((history.objective_values[rows, 0], ~history.is_feasible[rows]))
    return np.union1d(rows[order[:_RETAINED_BEST_ROW_COUNT]], rows[::stride])
