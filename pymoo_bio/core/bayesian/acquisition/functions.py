"""Acquisition functions: log expected (hypervolume) improvement, and the log probability of feasibility."""

import math

import moocore
import numpy as np
from scipy.special import erfcx, log_ndtr, ndtr

from pymoo_bio.core.bayesian.config import HypervolumeConfig
from pymoo_bio.core.bayesian.models.model_list import ModelList
from pymoo_bio.core.points import Array
from pymoo_bio.core.survival import select_front_subset

_SQRT_2_PI = math.sqrt(2 * math.pi)

_MAX_TAIL_Z = 1e3
"""The number of standard deviations beyond which only the leading term of the tail's logarithm changes."""

_MIN_LOG_ARGUMENT = 1e-300


def compute_log_expected_improvement(mean: Array, std: Array, best_value: float) -> Array:
    """Compute the log expected improvement below `best_value`, even far in the tail (Ament et al. 2023, eq. 9)."""
    z = (best_value - mean) / std
    central_z = np.maximum(z, -1)
    central_log_h = np.log(central_z * ndtr(central_z) + np.exp(-central_z * central_z / 2) / _SQRT_2_PI)
    tail_z = np.clip(-z, 1, _MAX_TAIL_Z)
    tail_correction = np.log1p(-tail_z * erfcx(tail_z / math.sqrt(2)) * _SQRT_2_PI / 2)
    tail_log_h = tail_correction - z * z / 2 - math.log(_SQRT_2_PI)
    return np.log(std) + np.where(z > -1, central_log_h, tail_log_h)


def compute_log_feasibility_probability(mean: Array, std: Array, lower: Array, upper: Array) -> Array:
    """Compute the log probability that each normally distributed output lies between `lower` and `upper`."""
    upper_z = (upper - mean) / std
    lower_z = (lower - mean) / std
    # An interval in the upper tail is mirrored, to avoid cancellation in the difference of the two CDF values.
    is_in_upper_tail = lower_z > -upper_z
    larger_log_cdf = log_ndtr(np.where(is_in_upper_tail, -lower_z, upper_z))
    smaller_log_cdf = log_ndtr(np.where(is_in_upper_tail, -upper_z, lower_z))
    return larger_log_cdf + np.log(np.maximum(-np.expm1(smaller_log_cdf - larger_log_cdf), _MIN_LOG_ARGUMENT))


class LogEHVI:
    """The logarithm of the expected hypervolume improvement over a `front`.

    It is an exact sum over a box decomposition of the non-dominated region (Emmerich et al. 2006).
    """

    def __init__(self, front: Array, reference_point: Array) -> None:
        # The boxes' corners are ranks among these coordinates. They start at 1, and the rank 0 is minus infinity.
        self._coordinates = np.sort(np.vstack([front, reference_point]), axis=0)
        front_indices = np.column_stack(
            [np.searchsorted(coordinates, values) for coordinates, values in zip(self._coordinates.T, front.T)]
        )
        self._lower_ranks, self._upper_ranks = _decompose_nondominated_region(front_indices + 1, len(self._coordinates))

    def __call__(self, mean: Array, std: Array) -> Array:
        """Return one value per row of `mean` and `std`, whose first columns are the objectives."""
        expected_volumes = np.ones((len(mean), len(self._lower_ranks)))
        for objective, coordinates in enumerate(self._coordinates.T):
            z = (coordinates - mean[:, [objective]]) / std[:, [objective]]
            # The expected improvement of this objective below each rank.
            improvements = np.zeros((len(mean), len(coordinates) + 1))
            improvements[:, 1:] = std[:, [objective]] * (z * ndtr(z) + np.exp(-z * z / 2) / _SQRT_2_PI)
            upper_ranks = self._upper_ranks[:, objective]
            lower_ranks = self._lower_ranks[:, objective]
            expected_volumes *= improvements[:, upper_ranks] - improvements[:, lower_ranks]
        return np.log(np.maximum(expected_volumes.sum(axis=1), _MIN_LOG_ARGUMENT))


def _decompose_nondominated_region(front_ranks: Array, max_rank: int) -> tuple[Array, Array]:
    """Return the lower and upper corners of disjoint boxes that cover the region which a front does not dominate.

    All coordinates are ranks. With many objectives, each point multiplies the number of boxes, so a point that would
    create too many is skipped.
    """
    n_obj = front_ranks.shape[1]
    lower = np.zeros((1, n_obj), int)
    upper = np.full((1, n_obj), max_rank)
    is_earlier_objective = np.tri(n_obj, k=-1, dtype=bool)[:, None]
    is_same_objective = np.eye(n_obj, dtype=bool)[:, None]
    for point in front_ranks[np.argsort(front_ranks[:, 0])]:
        is_split = (point < upper).all(axis=1)
        max_box_count = len(lower) + n_obj * is_split.sum()
        if len(lower) > 1 and max_box_count * n_obj > HypervolumeConfig.max_box_coordinates:
            continue
        # Part j of a split box lies below the point in objective j, and above it in all earlier objectives.
        split_lower = lower[is_split]
        new_lower = np.where(is_earlier_objective, np.maximum(split_lower, point), split_lower).reshape(-1, n_obj)
        new_upper = np.where(is_same_objective, point, upper[is_split]).reshape(-1, n_obj)
        is_nonempty = (new_lower < new_upper).all(axis=1)
        lower = np.vstack([lower[~is_split], new_lower[is_nonempty]])
        upper = np.vstack([upper[~is_split], new_upper[is_nonempty]])
    return lower, upper


class AcquisitionFunction:
    """The function that a step maximizes: the log expected improvement plus the log probability of feasibility.

    Parameters
    ----------
    baseline_objectives
        The warped objectives of the feasible points. If it is empty, only the probability of feasibility counts.
    use_distant_reference
        With several objectives, the reference point lies just beyond the front's nadir point. If this is true, it is at
        least at the worst observed values, so that a disconnected front can grow across a gap.
    """

    def __init__(self, models: ModelList, baseline_objectives: Array, use_distant_reference: bool = False) -> None:
        self.models = models
        self._baseline_objectives = baseline_objectives
        self._log_ehvi = None
        if models.n_obj > 1 and len(baseline_objectives):
            self._log_ehvi = self._create_log_ehvi(use_distant_reference)

    def __call__(self, U: Array) -> Array:
        mean, std = self.models.predict(U)
        return self.evaluate_predictions(mean, std)

    def evaluate_predictions(self, mean: Array, std: Array) -> Array:
        """Return the acquisition value for each row of the models' posterior `mean` and `std`."""
        return self.compute_log_improvement(mean, std) + self.compute_log_feasibility(mean, std)

    def compute_log_improvement(self, mean: Array, std: Array) -> Array:
        """Compute the log expected improvement of the objective, or of the hypervolume."""
        if not len(self._baseline_objectives):
            return np.zeros(len(mean))

        # Augmented EI (Huang et al. 2006): an evaluation is worth less where the uncertainty is mostly noise.
        n_obj = self.models.n_obj
        noise_stds = [model.noise_std for model in self.models.output_models[:n_obj]]
        noise_fractions = 1 / np.hypot(1, std[:, :n_obj] / noise_stds)
        log_discount = np.log(np.maximum(1 - noise_fractions.min(axis=1), _MIN_LOG_ARGUMENT))
        if self._log_ehvi is None:
            best_value = self._baseline_objectives.min()
            return compute_log_expected_improvement(mean[:, 0], std[:, 0], best_value) + log_discount
        if self.models.is_noisy:
            return self._log_ehvi(mean, std) + log_discount
        return self._log_ehvi(mean, std)

    def compute_log_feasibility(self, mean: Array, std: Array) -> Array:
        """Compute the log probability that all constraints hold, and that the evaluation succeeds."""
        models = self.models
        if not len(models.lower_bounds):
            return np.zeros(len(mean))
        log_probabilities = compute_log_feasibility_probability(
            mean[:, models.n_obj :], std[:, models.n_obj :], models.lower_bounds, models.upper_bounds
        )
        return log_probabilities.sum(axis=1)

    def evaluate_with_gradient(self, u: Array) -> tuple[float, Array]:
        """Return the value and the gradient at `u`. The derivatives by the mean and the std are finite differences."""
        mean, std, mean_gradient, std_gradient = self.models.predict_with_gradients(u)
        increments = 1e-6 * np.concatenate([std, std])
        # The first row is unperturbed, and each further row perturbs one mean or one standard deviation.
        moments = np.concatenate([mean, std]) + np.vstack([np.zeros(len(increments)), np.diag(increments)])
        values = self.evaluate_predictions(moments[:, : len(mean)], moments[:, len(mean) :])
        moment_derivatives = (values[1:] - values[0]) / increments
        return float(values[0]), moment_derivatives @ np.vstack([mean_gradient, std_gradient])

    def _create_log_ehvi(self, use_distant_reference: bool) -> LogEHVI:
        config = HypervolumeConfig
        n_obj = self.models.n_obj
        front = self._baseline_objectives[moocore.is_nondominated(self._baseline_objectives)]
        front = front[select_front_subset(front, config.max_front_sizes.get(n_obj, config.default_max_front_size))]
        margin = np.maximum(config.reference_margin * np.ptp(front, axis=0), config.min_reference_margin / len(front))
        reference_point = front.max(axis=0) + margin
        if use_distant_reference:
            worst_values = [model.max_target for model in self.models.output_models[:n_obj]]
            reference_point = np.maximum(reference_point, worst_values)
        return LogEHVI(front, reference_point)
