"""Outcome transforms (warps), and the model of a scalar output: a GP of its warped and standardized values."""

import copy
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from pymoo_bio.core.bayesian.config import GaussianProcessConfig, NoiseModelConfig
from pymoo_bio.core.bayesian.models.gp import GaussianProcess
from pymoo_bio.core.bayesian.models.likelihood import ReplicateStatistics
from pymoo_bio.core.bayesian.models.prediction import Prediction
from pymoo_bio.core.bayesian.training_set import ObservationGroups
from pymoo_bio.core.points import Array

WarpFunction = Callable[[Array], tuple[Array, Array]]
"""An increasing function that returns its values and the logarithms of its derivatives."""

_MAX_SCALED_MAGNITUDE = 1e100
"""The maximum magnitude of a warp function's argument, so that its square is finite."""


def _apply_identity(values: Array) -> tuple[Array, Array]:
    return values, np.zeros_like(values)


def _apply_symlog(values: Array) -> tuple[Array, Array]:
    log_magnitudes = np.log1p(np.abs(values))
    return np.sign(values) * log_magnitudes, -log_magnitudes


def _apply_double_symlog(values: Array) -> tuple[Array, Array]:
    inner_values, inner_log_derivatives = _apply_symlog(values)
    outer_values, outer_log_derivatives = _apply_symlog(inner_values)
    return outer_values, inner_log_derivatives + outer_log_derivatives


def _apply_arcsinh(values: Array) -> tuple[Array, Array]:
    return np.arcsinh(values), -np.log1p(values * values) / 2


def _invert_symlog(values: Array) -> Array:
    return np.sign(values) * np.expm1(np.abs(values))


_INVERSE_FUNCTIONS: dict[WarpFunction, Callable[[Array], Array]] = {
    _apply_identity: lambda values: values,
    _apply_symlog: _invert_symlog,
    _apply_double_symlog: lambda values: _invert_symlog(_invert_symlog(values)),
    _apply_arcsinh: np.sinh,
}


class Warp(NamedTuple):
    """An outcome transform that compresses extreme values: function((values - anchor) / scale)."""

    function: WarpFunction

    anchor: Literal["min", "max", "zero"] = "min"
    """Where the warp is steepest: at the minimum or the maximum of the values, or at a constraint's bound of 0."""

    scale_factor: float = 1.0
    """The scale, as a multiple of the median distance of the values from the anchor."""


IDENTITY_WARP = Warp(_apply_identity)
OBJECTIVE_WARPS = (
    Warp(_apply_symlog),
    IDENTITY_WARP,
    Warp(_apply_symlog, scale_factor=0.1),
    Warp(_apply_double_symlog, scale_factor=0.3),
)
CONSTRAINT_WARPS = (
    IDENTITY_WARP,
    Warp(_apply_symlog, scale_factor=0.3),
    Warp(_apply_symlog, anchor="max", scale_factor=0.3),
    Warp(_apply_arcsinh, anchor="zero", scale_factor=0.2),
)


class GroupMeans(NamedTuple):
    """The `means` of the values at each training input, and their `replicates`, unless each is a single value."""

    means: Array
    replicates: ReplicateStatistics | None


class TrainingData(NamedTuple):
    """The training data of one output's model."""

    Z: Array
    """The GP inputs, with one row per observation group, or else one per value."""

    values: Array
    """The output's values, with NaN for a missing one. For a composite model, each is a row of elements."""

    column_to_variable: Array
    """The index of the length scale of each column of `Z`."""

    is_noisy: bool = False
    """Whether the GP uses the prior for a function that is known to be noisy."""

    observation_groups: ObservationGroups | None = None
    """The groups of noisy values. `values` then has one entry for each of their rows."""

    relative_variances: Array | None = None
    """Factors of the noise variance of noise-free values, which represent the error of the model itself."""

    @property
    def group_indices(self) -> Array:
        """Each value's row in `Z`."""
        return np.arange(len(self.Z)) if self.observation_groups is None else self.observation_groups.group_indices

    def compute_means(self) -> GroupMeans:
        """Compute the mean value for each row of `Z`, which is NaN if the row has no value."""
        is_observed = ~np.isnan(self.values)
        if self.observation_groups is None and is_observed.all():
            return GroupMeans(self.values, None)

        group_count = len(self.Z)
        group_indices = self.group_indices[is_observed]
        values = self.values[is_observed]
        counts = np.bincount(group_indices, minlength=group_count)
        # Averaging the offsets from one member makes the mean of equal values exact.
        means = np.full(group_count, np.nan)
        means[group_indices] = values
        means += np.bincount(group_indices, values - means[group_indices], group_count) / np.maximum(counts, 1)
        sums_of_squares = np.bincount(group_indices, np.square(values - means[group_indices]), group_count)
        degrees_of_freedom = np.maximum(counts - 1, 0)
        if self.observation_groups is not None:
            degrees_of_freedom[self.observation_groups.is_mixed] = 0
        return GroupMeans(means, ReplicateStatistics(counts, sums_of_squares, degrees_of_freedom, np.ones(group_count)))


class ExcludedValue(NamedTuple):
    """An outlier: its index in `TrainingData.values`, and its value."""

    value_index: int
    value: float


class FitState(NamedTuple):
    """The state with which one model fit of an output warm-starts the next."""

    warp_index: int = 0
    """The index of the selected warp."""

    hyperparameters: dict[int, Array] = {}  # noqa: RUF012 (never changed in place)
    """The latest GP hyperparameters of each warp that has been fitted, by its index."""

    fit_count: int = 0
    """The number of model fits so far."""

    outliers: tuple[ExcludedValue, ...] = ()
    """The values that the latest model fit has excluded."""


class WarpedGP:
    """A GP that is fitted to the warped and standardized values of one output.

    The fit starts from `initial_hyperparameters`, or else from the prior median. `max_steps` overrides the number of
    Newton steps of a warm start. `log_posterior` includes the log Jacobian of the warp, so it can be compared between
    models of the same values.
    """

    def __init__(
        self,
        data: TrainingData,
        warp: Warp,
        initial_hyperparameters: Array | None = None,
        max_steps: int | None = None,
    ) -> None:
        means, replicates = data.compute_means()
        is_observed = ~np.isnan(means)
        values = means[is_observed]
        self._warp_function = warp.function
        self._anchor = {"min": values.min(), "max": values.max(), "zero": 0.0}[warp.anchor]
        distances = np.abs(values - self._anchor)
        fallback_distance = abs(self._anchor) or 1.0  # For a constant output.
        median_distance = np.median(distances[distances > 0]) if distances.any() else fallback_distance
        self._scale = warp.scale_factor * max(median_distance, distances.max() / _MAX_SCALED_MAGNITUDE)

        scaled_values = (np.where(is_observed, means, self._anchor) - self._anchor) / self._scale
        warped_values, self._log_derivatives = self._warp_function(scaled_values)
        self._warped_mean = warped_values[is_observed].mean()
        self._warped_std = warped_values[is_observed].std() or 1.0
        y = (warped_values - self._warped_mean) / self._warped_std * is_observed
        log_jacobians = self._log_derivatives - np.log(self._scale * self._warped_std)

        value_counts = is_observed.astype(float)
        if replicates is not None:
            value_counts += replicates.degrees_of_freedom
            replicates = replicates._replace(
                sums_of_squares=np.square(np.sqrt(replicates.sums_of_squares) * np.exp(log_jacobians)),
                variance_factors=_compute_noise_std_factors(self._log_derivatives) ** 2,
            )
        elif data.relative_variances is not None:
            replicates = ReplicateStatistics.from_variance_factors(data.relative_variances)

        gp = GaussianProcess(data.Z, y, data.column_to_variable, initial_hyperparameters, data.is_noisy, replicates)
        if initial_hyperparameters is None:
            self.gp = gp.fit_hyperparameters(GaussianProcessConfig.cold_start_newton_steps).try_sharp_restart()
        else:
            self.gp = gp.fit_hyperparameters(max_steps or GaussianProcessConfig.warm_start_newton_steps)
        self.log_posterior = self.gp.log_posterior + value_counts @ log_jacobians

    @property
    def noise_std(self) -> float:
        """The standard deviation of the noise of y, where the warp is steepest."""
        return self.gp.noise_std

    @property
    def max_target(self) -> float:
        """The largest training value on the model's scale."""
        return self.gp.y.max()

    def compute_noise_std(self, values: Array) -> Array:
        """Compute the standard deviation of the noise of y at the unwarped `values`."""
        _, log_derivatives = self._warp_function((values - self._anchor) / self._scale)
        return self.noise_std * _compute_noise_std_factors(log_derivatives)

    def predict(self, Z: Array) -> Prediction:
        """Return the posterior of y at the GP inputs `Z`."""
        return self.gp.predict(Z)

    def warp_values(self, values: Array) -> Array:
        """Map the output's `values` to the model's scale, y."""
        scaled_values = ((values - self._anchor) / self._scale).clip(-_MAX_SCALED_MAGNITUDE, _MAX_SCALED_MAGNITUDE)
        warped_values, _ = self._warp_function(scaled_values)
        return (warped_values - self._warped_mean) / self._warped_std

    def unwarp_values(self, y: Array) -> Array:
        """Map `y` from the model's scale to the output's."""
        inverse_function = _INVERSE_FUNCTIONS[self._warp_function]
        return self._anchor + self._scale * inverse_function(self._warped_mean + self._warped_std * y)

    def compute_training_gradients(self) -> Array:
        """Compute the unwarped output's gradients by z at the training inputs without fantasies, up to one factor."""
        inverse_derivatives = np.exp(self._log_derivatives.min() - self._log_derivatives)
        return self.gp.compute_training_gradients()[: len(inverse_derivatives)] * inverse_derivatives[:, None]

    def with_fantasies(self, Z: Array) -> WarpedGP:
        """Return a copy that is conditioned on its own posterior mean at `Z`."""
        clone = copy.copy(self)
        clone.gp = self.gp.with_fantasies(Z)
        return clone

    def inflate_uncertainty(self) -> WarpedGP:
        """Return a copy whose GP allows for the uncertainty of its hyperparameters."""
        clone = copy.copy(self)
        clone.gp = self.gp.inflate_uncertainty()
        return clone


class FitResult[Model](NamedTuple):
    """A fitted `model`, and the `fit_state` for the next model fit of the same output."""

    model: Model
    fit_state: FitState


def fit_best_warped_gp(data: TrainingData, warps: tuple[Warp, ...], fit_state: FitState) -> FitResult[WarpedGP]:
    """Fit a GP with the selected warp and with some alternatives, and return the one with the highest log posterior.

    The first model fit tries all `warps`, and each later one at most one alternative.
    """
    config = GaussianProcessConfig
    selected_index = fit_state.warp_index
    models = {
        index: WarpedGP(data, warps[index], fit_state.hyperparameters.get(index))
        for index in (selected_index, *_select_alternative_warps(len(warps), fit_state))
    }

    gp = models[selected_index].gp
    mean_length_scale = np.exp(np.log(gp.length_scales).mean())
    if mean_length_scale < config.short_length_scale_ratio * config.length_scale_prior_factor * np.sqrt(gp.n_var):
        restart_interval = config.short_length_scale_restart_interval
    else:
        restart_interval = config.smooth_restart_interval
    if (fit_state.fit_count + 1) % restart_interval == 0:
        smooth_hyperparameters = gp.create_smooth_hyperparameters()
        smooth_model = WarpedGP(data, warps[selected_index], smooth_hyperparameters, config.smooth_restart_newton_steps)
        models[selected_index] = max(smooth_model, models[selected_index], key=lambda model: model.log_posterior)

    best_index = max(models, key=lambda index: models[index].log_posterior)
    hyperparameters = fit_state.hyperparameters | {index: model.gp.hyperparameters for index, model in models.items()}
    next_state = FitState(best_index, hyperparameters, fit_state.fit_count + 1, fit_state.outliers)
    return FitResult(models[best_index], next_state)


def _select_alternative_warps(warp_count: int, fit_state: FitState) -> list[int]:
    """Return the indices of the warps that this model fit compares with the selected one, in round-robin order."""
    indices = [index for index in range(warp_count) if index != fit_state.warp_index]
    fit_count = fit_state.fit_count
    if not fit_count or not indices:
        return indices
    interval = 1 if fit_count < GaussianProcessConfig.early_fit_count else GaussianProcessConfig.warp_selection_interval
    if fit_count % interval != 0:
        return []
    return [indices[fit_count // interval % len(indices)]]


def _compute_noise_std_factors(log_derivatives: Array) -> Array:
    """Compute the factors of the noise standard deviation at values where a warp has these `log_derivatives`.

    The noise is assumed to be partly additive on the output's own scale, so it shrinks where the warp compresses that.
    """
    factors = np.exp(NoiseModelConfig.warp_derivative_exponent * log_derivatives)
    return np.maximum(factors, NoiseModelConfig.min_noise_std_factor)
