"""The uncertainty of a fit's parameters, from the Jacobian that the evaluations around the best fit determine."""

from typing import NamedTuple

import numpy as np

from pymoo_bio.core.bayesian.config import StandardErrorConfig
from pymoo_bio.core.bayesian.models.local_least_squares import JACOBIAN_RESOLUTION, LocalLeastSquaresModel
from pymoo_bio.core.bayesian.transforms.input import UnitCubeTransform
from pymoo_bio.core.local_search.gauss_newton import compute_gauss_newton_step
from pymoo_bio.core.points import Array

KNOWN_SIGMA_GROUP = -1
"""The group label of the residuals that are divided by a known sigma, so that their variance is 1."""


class ParameterUncertainty(NamedTuple):
    """The covariance of the free parameters of a fit. It is meaningless for a parameter that one of the masks marks."""

    covariance: Array
    """The covariance matrix, in unit cube coordinates."""

    is_unidentifiable: Array
    """A mask of the parameters that the data do not determine."""

    has_uncertain_jacobian: Array
    """A mask of the parameters whose derivatives the evaluations do not determine."""

    has_unknown_variance: Array
    """A mask of the parameters that depend on residuals whose variance is neither known nor estimable."""

    predicted_improvement: float
    """The decrease of the chi-square that one more Gauss-Newton step predicts."""

    has_converged: bool
    """Whether that step is negligible."""


def estimate_parameter_uncertainty(
    model: LocalLeastSquaresModel, cube: UnitCubeTransform, is_free: Array, groups: Array
) -> ParameterUncertainty:
    """Estimate the uncertainty of the parameters that `is_free` marks, at the centre of `model`.

    `groups` has the index of each residual's output, or `KNOWN_SIGMA_GROUP`.
    """
    config = StandardErrorConfig
    jacobian = model.jacobian[:, is_free]
    residuals = model.residuals

    # A direction is resolved if the Jacobian is accurate along it. Those give the usual linearized covariance.
    directions, error_fractions = model.decompose_jacobian(is_free)
    is_resolved = error_fractions < config.max_resolved_relative_error**2
    resolved_directions = directions[:, is_resolved] / np.sqrt(1 - error_fractions[is_resolved])
    unresolved_directions = directions[:, ~is_resolved]
    residual_changes = jacobian @ resolved_directions
    leverages = np.square(residual_changes).sum(axis=1)
    variances = _estimate_residual_variances(residuals, leverages, groups)
    is_variance_unknown = np.isnan(variances)
    variances = np.nan_to_num(variances)
    pseudoinverse = resolved_directions @ residual_changes.T  # The parameters' derivatives by the residuals.

    # A step in an unresolved direction may be arbitrarily long, but no error can exceed the bounds of the parameters.
    residual_std = np.sqrt(variances.mean())
    singular_vectors, singular_values, _ = np.linalg.svd(unresolved_directions, full_matrices=False)
    excess_factors = np.maximum(residual_std * singular_values / config.unidentifiable_std, 1)
    bounded_directions = singular_vectors * singular_values / excess_factors
    covariance = (pseudoinverse * variances) @ pseudoinverse.T
    covariance += variances.mean() * bounded_directions @ bounded_directions.T

    # These variances and standard deviations of the parameters assume residuals with variance 1.
    resolved_variances = np.square(resolved_directions).sum(axis=1)
    bounded_variances = np.square(bounded_directions).sum(axis=1)
    unresolved_stds = np.linalg.norm(unresolved_directions, axis=1)
    is_unresolved = bounded_variances > config.max_bounded_variance_ratio * resolved_variances
    is_unresolved |= unresolved_stds**2 > config.max_unbounded_variance_ratio * resolved_variances

    column_norms = np.linalg.norm(jacobian, axis=0)
    is_insensitive = residual_std * unresolved_stds > config.unidentifiable_std
    is_insensitive |= unresolved_stds * column_norms > config.max_collinearity_ratio
    is_insensitive |= column_norms <= JACOBIAN_RESOLUTION * column_norms.max()

    unknown_variances = np.square(pseudoinverse[:, is_variance_unknown]).sum(axis=1)
    needs_unknown_variance = unknown_variances > config.max_unknown_variance_fraction * resolved_variances

    # One more Gauss-Newton step tests for convergence. It does not move the discrete variables.
    step_lower = np.where(cube.is_real, cube.lower - model.center, 0.0)[is_free]
    step_upper = np.where(cube.is_real, cube.upper - model.center, 0.0)[is_free]
    step = compute_gauss_newton_step(jacobian, residuals, step_lower, step_upper, config.convergence_step_radius)
    step_length = np.abs(step).max()
    predicted_improvement = float(residuals @ residuals - np.square(residuals + jacobian @ step).sum())

    # A chi-square beyond what sigma explains makes the step as uncertain as a larger sigma would.
    has_sigma = groups == KNOWN_SIGMA_GROUP
    overdispersion = max(np.square(residuals[has_sigma]).sum() / max(has_sigma.sum(), 1), 1)
    effective_variances = np.where(has_sigma, overdispersion, np.where(is_variance_unknown, np.inf, variances))
    is_within_errors = (np.square(jacobian @ step) / effective_variances).sum() <= config.chi_square_tolerance
    noise_tolerance = config.noise_tolerance_factor * model.gp.noise_std * model.residual_error_scale
    is_within_noise = predicted_improvement <= noise_tolerance**2
    has_converged = is_within_errors or is_within_noise or step_length <= config.step_tolerance
    if is_variance_unknown.any():
        has_converged &= step_length <= config.unknown_variance_step_tolerance
    if not is_within_errors:
        # The data are exact, so the error of the parameters is the step that the optimizer has not taken.
        covariance += np.outer(step, step)

    return ParameterUncertainty(
        covariance=covariance,
        is_unidentifiable=is_unresolved & is_insensitive,
        has_uncertain_jacobian=is_unresolved & ~is_insensitive,
        has_unknown_variance=needs_unknown_variance & ~is_unresolved,
        predicted_improvement=predicted_improvement,
        has_converged=bool(has_converged),
    )


def _estimate_residual_variances(residuals: Array, leverages: Array, groups: Array) -> Array:
    """Return each residual's variance, or NaN if too few degrees of freedom remain to estimate it.

    The outputs without sigma share one variance, as in SciPy's `curve_fit`, unless their variances clearly differ.
    """

    def estimate_variance(mask: Array) -> float:
        degrees_of_freedom = (1 - leverages[mask]).sum()
        sum_of_squares = np.square(residuals[mask]).sum()
        if degrees_of_freedom >= StandardErrorConfig.min_degrees_of_freedom and sum_of_squares:
            return sum_of_squares / degrees_of_freedom
        return np.nan

    variances = np.ones(len(residuals))
    is_estimated = groups != KNOWN_SIGMA_GROUP
    for group in np.unique(groups[is_estimated]):
        variances[groups == group] = estimate_variance(groups == group)

    is_curve = np.bincount(groups[is_estimated]) >= StandardErrorConfig.min_curve_length
    curve_variances = variances[is_estimated][is_curve[groups[is_estimated]]]
    max_variance_ratio = StandardErrorConfig.separate_variance_std_ratio**2
    has_distinct_variances = (
        len(curve_variances) > 0 and curve_variances.max() > max_variance_ratio * curve_variances.min()
    )
    if not has_distinct_variances:
        variances[is_estimated] = estimate_variance(is_estimated)
    return variances
