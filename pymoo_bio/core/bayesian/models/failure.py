"""The model of the region in which evaluations fail, which the steps treat as one more constraint."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from pymoo_bio.core.bayesian.config import FailureModelConfig
from pymoo_bio.core.bayesian.models.gp import GaussianProcess
from pymoo_bio.core.bayesian.transforms.outcome import (
    IDENTITY_WARP,
    FitState,
    TrainingData,
    WarpedGP,
    fit_best_warped_gp,
)
from pymoo_bio.core.points import Array


class FailureFitResult(NamedTuple):
    """A `model` that predicts success below the `threshold` on its own scale, and the state for its next fit."""

    model: WarpedGP
    threshold: float
    fit_state: FitState


def fit_failure_model(Z: Array, has_failed: Array, column_to_variable: Array, fit_state: FitState) -> FailureFitResult:
    """Fit a classifier of failed evaluations at the GP inputs `Z`.

    If the failures form a region, regression on the labels -1 and 1 would see a jump at its smooth boundary, so the
    model is fitted to a signed distance from that boundary instead. Random failures must not exclude any region. They
    are recognized by most of them being support vectors, and are fitted as noisy labels.
    """
    config = FailureModelConfig
    labels = np.where(has_failed, 1.0, -1.0)
    label_data = TrainingData(Z, labels, column_to_variable, is_noisy=True)
    label_model, fit_state = fit_best_warped_gp(label_data, (IDENTITY_WARP,), fit_state)

    min_length_scale = config.min_length_scale_factor * np.sqrt(label_model.gp.n_var)
    length_scales = np.maximum(label_model.gp.length_scales, min_length_scale)
    variances = [config.matern_variance, config.linear_variance, config.quadratic_variance, config.noise_variance]
    hyperparameters = np.log([*variances, *length_scales])
    distances = _compute_signed_distances(GaussianProcess(Z, labels, column_to_variable, hyperparameters))

    support_vector_fraction = np.mean(distances[has_failed] == 1)
    if support_vector_fraction > config.max_support_vector_fraction:
        model = label_model
        threshold = config.label_threshold
    else:
        model = WarpedGP(TrainingData(Z, distances, column_to_variable), IDENTITY_WARP, hyperparameters)
        threshold = config.distance_threshold
    return FailureFitResult(model, float(model.warp_values(np.array(threshold))), fit_state)


def _compute_signed_distances(gp: GaussianProcess) -> Array:
    """Compute the most probable values under the prior of `gp` that satisfy label * value >= 1, for its labels `y`.

    They are the decision values of a hard-margin support vector machine.
    """
    labels = gp.y
    max_iterations = FailureModelConfig.nnls_iterations_per_point * len(labels)
    try:
        slacks, _ = nnls(gp.inverse_cholesky * labels, -gp.inverse_cholesky @ labels, maxiter=max_iterations)
    except RuntimeError:  # The solver has not converged.
        return labels
    return labels * (1 + slacks)
