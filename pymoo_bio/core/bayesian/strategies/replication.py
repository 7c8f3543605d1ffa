"""Selection of the designs to replicate under noise: outliers that affect the result, and the recommended design."""

import numpy as np

from pymoo_bio.core.bayesian.config import OutlierDetectionConfig, RecommendationConfig
from pymoo_bio.core.bayesian.models.robust import DECIMAL_SHIFT_FACTORS
from pymoo_bio.core.bayesian.posterior import DEFAULT_CONFIDENCE, Posterior
from pymoo_bio.core.bayesian.transforms.outcome import WarpedGP
from pymoo_bio.core.points import Array


def select_replicates(posterior: Posterior, pending_X: Array, confirmation_count: int) -> Array:
    """Return points in box coordinates: outliers to verify, and up to `confirmation_count` confirmation points."""
    outlier_rows = _find_optimal_outliers(posterior) + _find_blocking_outliers(posterior)
    X = posterior.observations.points.X[list(dict.fromkeys(outlier_rows))]
    is_pending = np.array([(pending_X == x).all(axis=1).any() for x in X], bool)
    X = X[~is_pending]
    if confirmation_count:
        X = np.vstack([X, _select_confirmation_points(posterior, confirmation_count)])
    return X


def _find_optimal_outliers(posterior: Posterior) -> list[int]:
    """Return the rows of the unreplicated outliers that would be the best value of an objective if they were correct.

    Only a replicate can distinguish such an outlier from a sharp optimum.
    """
    observations = posterior.observations
    models = posterior.models
    rows = []
    for objective, model in enumerate(models.output_models[: observations.n_obj]):
        for row in models.get_outlier_rows(objective).tolist():
            if not (observations.is_feasible[row] and observations.is_unreplicated(row)):
                continue
            value = observations.objectives[row, objective]
            is_best = model.warp_values(value) < model.gp.y.min()
            if is_best and not _is_decimal_shift(model, models.input_transform(observations.U[[row]]), value):
                rows.append(row)
    return rows


def _find_blocking_outliers(posterior: Posterior) -> list[int]:
    """Return the rows of the outliers that violate a constraint at a design which would otherwise be recommended."""
    observations = posterior.observations
    rows = posterior.violating_outlier_rows
    if not len(rows):
        return []
    candidate_rows = posterior.find_candidate_rows()
    if not len(candidate_rows):
        return []

    # The posterior has already reduced the probability of feasibility at these rows by the same factor.
    min_probability = RecommendationConfig.violating_outlier_error_probability * DEFAULT_CONFIDENCE
    rows = rows[posterior.predict_feasibility(observations.U[rows]) >= min_probability]
    rows = rows[rows >= observations.n_out_of_bounds]
    if not len(rows):
        return []

    best_rows = candidate_rows[posterior.select_best_indices(observations.U[candidate_rows], DEFAULT_CONFIDENCE)]
    outlier_F = posterior.models.predict(observations.U[rows]).mean[:, : observations.n_obj]
    best_F = posterior.models.predict(observations.U[best_rows]).mean[:, : observations.n_obj]
    is_nondominated = np.any(outlier_F[:, None] < best_F, axis=2).all(axis=1)
    return rows[is_nondominated].tolist()


def _is_decimal_shift(model: WarpedGP, Z: Array, value: float) -> bool:
    """Return whether `value` matches the prediction at the single input `Z` once its decimal point is moved.

    That is never assumed if the prediction is within one standard deviation of 0, where any value would match.
    """
    mean, std = model.predict(Z)
    offsets = np.hypot(std, model.noise_std) * np.array([-1, 1])
    lower, upper = model.unwarp_values(mean + OutlierDetectionConfig.decimal_shift_max_z_score * offsets)
    has_known_sign = model.unwarp_values(mean + offsets).prod() > 0
    shifted_values = value * DECIMAL_SHIFT_FACTORS
    return bool(has_known_sign and ((lower < shifted_values) & (shifted_values < upper)).any())


def _select_confirmation_points(posterior: Posterior, count: int) -> Array:
    """Return `count` copies of the models' optimum or, of a front, up to `count` designs of uncertain feasibility."""
    observations = posterior.observations
    X = observations.points.X
    rows = posterior.find_candidate_rows()
    if not len(rows):
        return X[:0]

    min_probability = RecommendationConfig.min_feasibility_probability
    if observations.n_obj > 1:
        front_rows = rows[posterior.select_best_indices(observations.U[rows], min_probability)]
        probabilities = posterior.predict_feasibility(observations.U[front_rows])
        uncertain_count = (probabilities < DEFAULT_CONFIDENCE).sum()
        return X[front_rows[np.argsort(probabilities)][: min(count, uncertain_count)]]

    [best_row] = rows[posterior.select_best_indices(observations.U[rows], DEFAULT_CONFIDENCE)]
    u = posterior.find_local_optimum(observations.U[best_row], DEFAULT_CONFIDENCE)
    if posterior.predict_feasibility(u[None])[0] < min_probability:
        return X[:0]  # The search for a feasible design continues instead.
    is_evaluated = (u == observations.U[best_row]).all()
    x = X[best_row] if is_evaluated else observations.cube.decode(u[None])[0]
    return np.tile(x, (count, 1))
