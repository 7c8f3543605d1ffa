"""Robust regression: outliers are excluded from the model of a noisy output, by greedy maximization of the posterior.

This follows Ament et al. (2024), Robust Gaussian processes via relevance pursuit. A value that its nearest neighbour or
a replicate corroborates is never an outlier, so that a sharp optimum is preserved.
"""

import math
from typing import NamedTuple

import numpy as np

from pymoo_bio.core.bayesian.config import OutlierDetectionConfig
from pymoo_bio.core.bayesian.observations import compute_robust_scale
from pymoo_bio.core.bayesian.training_set import ObservationGroups
from pymoo_bio.core.bayesian.transforms.outcome import (
    ExcludedValue,
    FitResult,
    FitState,
    TrainingData,
    Warp,
    WarpedGP,
    fit_best_warped_gp,
)
from pymoo_bio.core.points import Array

DECIMAL_SHIFT_FACTORS = np.array([0.01, 0.1, 10, 100])
"""The factors by which a misplaced decimal point changes a value."""


class _RobustFit(NamedTuple):
    """A `model` of the values that are not `is_outlier`. `log_posterior` includes the density of the outliers."""

    model: WarpedGP
    fit_state: FitState
    is_outlier: Array
    log_posterior: float


class _LooErrors(NamedTuple):
    """The leave-one-out error of each value: as an absolute z-score, and as a residual on the output's own scale."""

    z_scores: Array
    residuals: Array


def fit_robust_gp(data: TrainingData, warps: tuple[Warp, ...], fit_state: FitState) -> FitResult[WarpedGP]:
    """Fit the best warped GP without the outliers, which the returned fit state lists.

    Outliers are only sought among enough noisy values.
    """
    config = OutlierDetectionConfig
    value_count = np.isfinite(data.values).sum()
    n_var = data.column_to_variable[-1] + 1
    min_value_count = config.min_values_offset + config.min_values_per_variable * n_var
    if data.observation_groups is None or value_count < min_value_count:
        return fit_best_warped_gp(data, warps, fit_state._replace(outliers=()))

    original_values = data.values
    is_cluster_outlier = _find_decimal_shifts_in_clusters(data.values, data.observation_groups)
    data = _exclude_values(data, is_cluster_outlier)

    # The search starts from the previous outliers that still have the same index.
    is_outlier = np.zeros(len(data.values), bool)
    for index, value in fit_state.outliers:
        if index < len(data.values):
            is_outlier[index] = data.values[index] == value
    fit = _fit_without_outliers(data, is_outlier, warps, fit_state)

    is_decimal_shift = _find_decimal_shifts(data.values) & ~is_outlier
    if is_decimal_shift.any():
        alternative_fit = _fit_without_outliers(data, is_outlier | is_decimal_shift, warps, FitState())
        if alternative_fit.log_posterior > fit.log_posterior:
            fit = alternative_fit

    max_outliers = min(config.max_count, int(config.max_fraction * value_count))
    for _ in range(max_outliers + 1):
        next_fit = _update_outlier_set(data, warps, fit, max_outliers)
        if next_fit is None:
            break
        fit = next_fit

    fit.model.log_posterior = fit.log_posterior
    outlier_indices = np.flatnonzero(fit.is_outlier | is_cluster_outlier).tolist()
    outliers = tuple(ExcludedValue(index, original_values[index]) for index in outlier_indices)
    return FitResult(fit.model, fit.fit_state._replace(outliers=outliers, fit_count=fit_state.fit_count + 1))


def _exclude_values(data: TrainingData, is_excluded: Array) -> TrainingData:
    return data._replace(values=np.where(is_excluded, np.nan, data.values))


def _fit_without_outliers(
    data: TrainingData, is_outlier: Array, warps: tuple[Warp, ...], fit_state: FitState
) -> _RobustFit:
    """Fit a model to the other values, and score the outliers by a Cauchy distribution around the median value."""
    model, fit_state = fit_best_warped_gp(_exclude_values(data, is_outlier), warps, fit_state)
    values = data.values[~np.isnan(data.values)]
    cauchy_scale = OutlierDetectionConfig.cauchy_scale * compute_robust_scale(values[:, None])[0]
    scaled_outliers = (data.values[is_outlier] - np.median(values)) / cauchy_scale
    log_peak_density = math.log(OutlierDetectionConfig.prior_probability / (math.pi * cauchy_scale))
    log_densities = log_peak_density - 2 * np.log(np.hypot(1, scaled_outliers))
    return _RobustFit(model, fit_state, is_outlier, model.log_posterior + log_densities.sum())


def _update_outlier_set(
    data: TrainingData, warps: tuple[Warp, ...], fit: _RobustFit, max_outliers: int
) -> _RobustFit | None:
    """Return a fit with one outlier fewer or with several more, or None if neither is an improvement on `fit`."""
    errors = _compute_loo_errors(data, fit)
    for index in fit.is_outlier.nonzero()[0].tolist():
        if _is_corroborated(data, fit.model, errors.residuals, index):
            return _refit_with_toggled_outlier(data, warps, fit, index)

    uncertain_indices = np.flatnonzero(fit.is_outlier & (errors.z_scores < OutlierDetectionConfig.certain_z_score))
    if len(uncertain_indices):
        index = int(uncertain_indices[errors.z_scores[uncertain_indices].argmin()])
        trial_fit = _refit_with_toggled_outlier(data, warps, fit, index)
        if trial_fit.log_posterior > fit.log_posterior:
            return trial_fit

    # Outliers mask each other, so the log posterior may only increase once the last of them is excluded.
    min_log_posterior = fit.log_posterior - OutlierDetectionConfig.max_log_posterior_decrease
    trial_fit = fit
    while trial_fit.is_outlier.sum() < max_outliers and trial_fit.log_posterior > min_log_posterior:
        suspect_index = _find_suspect(data, trial_fit, errors)
        if suspect_index is None:
            return None
        trial_fit = _refit_with_toggled_outlier(data, warps, trial_fit, suspect_index)
        errors = _compute_loo_errors(data, trial_fit)
        if trial_fit.log_posterior > fit.log_posterior:
            new_indices = (trial_fit.is_outlier & ~fit.is_outlier).nonzero()[0].tolist()
            if any(_is_corroborated(data, trial_fit.model, errors.residuals, index) for index in new_indices):
                return None
            return trial_fit
    return None


def _refit_with_toggled_outlier(data: TrainingData, warps: tuple[Warp, ...], fit: _RobustFit, index: int) -> _RobustFit:
    """Include or exclude the value at `index`, and refit from a cold start, since an outlier distorts the whole fit."""
    is_outlier = fit.is_outlier.copy()
    is_outlier[index] = not is_outlier[index]
    return _fit_without_outliers(data, is_outlier, warps, FitState())


def _find_suspect(data: TrainingData, fit: _RobustFit, errors: _LooErrors) -> int | None:
    """Return the index of the included, uncorroborated value with the largest z-score above `suspect_z_score`."""
    indices = np.flatnonzero(~fit.is_outlier & (errors.z_scores > OutlierDetectionConfig.suspect_z_score))
    indices = indices[np.argsort(-errors.z_scores[indices])]
    for index in indices[: OutlierDetectionConfig.max_count].tolist():
        if not _is_corroborated(data, fit.model, errors.residuals, index):
            return index
    return None


def _compute_loo_errors(data: TrainingData, fit: _RobustFit) -> _LooErrors:
    """Compare each value with its prediction from all other included values.

    The errors are 0 for a missing value, and for one in a cluster of several designs.
    """
    model = fit.model
    is_outlier = fit.is_outlier
    group_indices = data.group_indices
    group_means, replicates = _exclude_values(data, is_outlier).compute_means()
    counts = np.ones(len(group_indices)) if replicates is None else replicates.counts[group_indices]

    # An included value is first predicted without its whole group. The model does not depend on an outlier.
    mean = (model.gp.y - model.gp.compute_loo_residuals())[group_indices]
    variance = model.gp.compute_loo_variances()[group_indices]
    if is_outlier.any():
        prediction = model.predict(data.Z[group_indices[is_outlier]])
        mean[is_outlier] = prediction.mean
        variance[is_outlier] = prediction.std**2

    with np.errstate(all="ignore"):
        # That prediction is then conditioned on the mean of the value's replicates.
        noise_variance = model.compute_noise_std(model.unwarp_values(mean)) ** 2
        replicate_counts = np.where(is_outlier, 0, counts - 1)
        replicate_means = model.warp_values((counts * group_means[group_indices] - data.values) / replicate_counts)
        replicate_weights = replicate_counts * variance / (replicate_counts * variance + noise_variance)
        mean = np.where(replicate_counts > 0, mean + replicate_weights * (replicate_means - mean), mean)
        std = np.sqrt((1 - replicate_weights) * variance + noise_variance)
        z_scores = np.abs(model.warp_values(data.values) - mean) / std
        residuals = data.values - model.unwarp_values(mean)

    is_testable = np.isfinite(residuals)
    if data.observation_groups is not None:
        is_testable &= ~data.observation_groups.is_mixed[group_indices]
    return _LooErrors(np.where(is_testable, z_scores, 0.0), np.where(is_testable, residuals, 0.0))


def _is_corroborated(data: TrainingData, model: WarpedGP, residuals: Array, index: int) -> bool:
    """Return whether the nearest other value deviates in the same direction as the one at `index`, by enough.

    A suspected decimal shift at another design cannot corroborate it.
    """
    offsets = (data.Z - data.Z[data.group_indices[index]]) / model.gp.column_length_scales
    squared_distances = np.where(np.isnan(data.values), np.inf, np.square(offsets).sum(axis=1)[data.group_indices])
    squared_distances[(squared_distances > 0) & _find_decimal_shifts(data.values)] = np.inf
    squared_distances[index] = np.inf
    aligned_residuals = residuals[squared_distances == squared_distances.min()] * np.sign(residuals[index])
    return bool(aligned_residuals.max() > OutlierDetectionConfig.corroboration_fraction * abs(residuals[index]))


def _find_decimal_shifts_in_clusters(values: Array, groups: ObservationGroups) -> Array:
    """Return a mask of the suspected decimal shifts that the other designs in their cluster contradict.

    The model cannot test them, since it only has the cluster's mean.
    """
    is_decimal_shift = _find_decimal_shifts(values) & groups.is_mixed[groups.group_indices]
    for index in is_decimal_shift.nonzero()[0].tolist():
        cluster_values = values[(groups.group_indices == groups.group_indices[index]) & ~np.isnan(values)]
        max_deviation = OutlierDetectionConfig.certain_z_score * compute_robust_scale(cluster_values[:, None])[0]
        is_extreme = abs(values[index] - np.median(cluster_values)) > max_deviation
        is_larger_of_pair = len(cluster_values) == 2 and abs(values[index]) > np.abs(cluster_values).min()
        is_decimal_shift[index] = is_extreme or is_larger_of_pair
    return is_decimal_shift


def _find_decimal_shifts(values: Array) -> Array:
    """Return a mask of the few values whose magnitudes are isolated, but would be regular after a decimal shift."""
    config = OutlierDetectionConfig
    with np.errstate(divide="ignore"):
        log_magnitudes = np.log10(np.abs(values))
    sorted_logs = np.sort(log_magnitudes[np.isfinite(log_magnitudes)])
    max_tail_size = int(config.max_fraction * len(sorted_logs))
    if not max_tail_size:
        return np.zeros(len(values), bool)

    # The regular values lie between the innermost large gaps of the two tails. Gap i follows the value i.
    gap_indices = np.flatnonzero(np.diff(sorted_logs) > math.log10(config.decimal_shift_min_gap_ratio))
    last_index = len(sorted_logs) - 1
    lower_gap_indices = gap_indices[gap_indices < max_tail_size]
    upper_gap_indices = gap_indices[gap_indices >= last_index - max_tail_size]
    lower = sorted_logs[(lower_gap_indices + 1).max(initial=0)]
    upper = sorted_logs[upper_gap_indices.min(initial=last_index)]

    is_isolated = (log_magnitudes < lower) | (log_magnitudes > upper)
    shifted_logs = log_magnitudes[:, None] + np.log10(DECIMAL_SHIFT_FACTORS)
    tolerance = config.decimal_shift_log10_tolerance
    is_regular_after_shift = (lower - tolerance < shifted_logs) & (shifted_logs < upper + tolerance)
    return is_isolated & is_regular_after_shift.any(axis=1)
