"""Gaussian process regression with an ARD Matern 5/2 kernel, a quadratic trend and Gaussian noise.

Equation numbers are those of Rasmussen and Williams (2006), Gaussian processes for machine learning. The
hyperparameters are fitted by Newton steps with the average information matrix of Gilmour, Thompson and Cullis (1995),
which costs hardly more than the gradient. One or two steps from the previous values suffice after each new point.
"""

import copy
import math
from collections.abc import Sequence
from functools import cache, cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.spatial.distance import cdist

from pymoo_bio.core.bayesian.config import GaussianProcessConfig, HighDimensionalConfig
from pymoo_bio.core.bayesian.models.likelihood import ReplicateStatistics
from pymoo_bio.core.bayesian.models.prediction import PointCovariances, Prediction, PredictionWithGradients
from pymoo_bio.core.points import Array

# The hyperparameter vector has the logarithms of these four variances, followed by those of the length scales.
MATERN, LINEAR, QUADRATIC, NOISE = range(4)
_VARIANCES = slice(0, 4)
_LENGTH_SCALES = slice(4, None)

_SQRT_5 = math.sqrt(5)

_JITTER = 1e-13
"""The initial jitter on the kernel matrix's diagonal against rounding errors, as a fraction of the prior variance."""

_MIN_RELATIVE_VARIANCE = 1e-15
"""The floor of a posterior variance against rounding errors, as a fraction of the prior variance."""

type KernelVariances = list[float] | Array


class HyperparameterDerivatives(NamedTuple):
    """The gradient of a log density by the hyperparameters, and an estimate of its negative Hessian."""

    gradient: Array
    information: Array


class HyperparameterPrior(NamedTuple):
    """The multivariate normal prior of the hyperparameter vector."""

    mean: Array
    precision: Array


class _NewtonStep(NamedTuple):
    """A change of the hyperparameter vector, and the increase of the log posterior that it predicts."""

    change: Array
    predicted_improvement: float


class GaussianProcess:
    """A GP that is conditioned on the standardized targets `y` at the inputs `Z`.

    Parameters
    ----------
    Z
        The training inputs, of shape (n, k). They lie within about 1 of the origin.
    y
        The training targets, of shape (n,).
    column_to_variable
        The index of each column's length scale. The one-hot columns of a categorical variable share one.
    hyperparameters
        The logarithms of the four variances and of the length scales. The default is the prior's mean.
    is_noisy
        Whether to use the prior for a function that is known to be noisy.
    replicates
        The replicates of which each target is the mean. By default, each target is a single measurement.

    Attributes
    ----------
    n_var
        The number of length scales.
    inverse_cholesky
        The inverse of the lower Cholesky factor of the kernel matrix K, which includes the noise.
    alpha
        The solution of K @ alpha = y.
    """

    def __init__(
        self,
        Z: Array,
        y: Array,
        column_to_variable: Array,
        hyperparameters: Array | None = None,
        is_noisy: bool = False,
        replicates: ReplicateStatistics | None = None,
    ) -> None:
        self.Z = Z
        self.y = y
        self.column_to_variable = column_to_variable
        self.replicates = replicates
        self._is_noisy = is_noisy
        self.n_var = int(column_to_variable[-1]) + 1
        self._dot_products = Z @ Z.T / self.n_var
        if hyperparameters is None:
            hyperparameters = _create_prior(self.n_var, is_noisy).mean
        self._set_hyperparameters(hyperparameters)

    @property
    def length_scales(self) -> Array:
        return np.exp(self.hyperparameters[_LENGTH_SCALES])

    @property
    def noise_std(self) -> float:
        return math.sqrt(self.variances[NOISE])

    def fit_hyperparameters(self, max_steps: int) -> Self:
        """Return the GP after up to `max_steps` Newton steps towards the maximum a posteriori (MAP) hyperparameters."""
        best_gp = self
        max_change = GaussianProcessConfig.max_newton_step
        for _ in range(max_steps):
            change, predicted_improvement = best_gp._newton_step
            if predicted_improvement < GaussianProcessConfig.log_posterior_tolerance:
                break
            change = change * min(max_change / np.abs(change).max(), 1)
            trial_gp = best_gp._with_hyperparameters(self._clip_hyperparameters(best_gp.hyperparameters + change))
            if trial_gp.log_posterior > best_gp.log_posterior:
                best_gp = trial_gp
            else:
                max_change = np.abs(change).max() / 3
        return best_gp

    def inflate_uncertainty(self) -> Self:
        """Return the GP with more noise and shorter length scales, by their Laplace standard deviations.

        The MAP hyperparameters understate the errors, since few values can hardly separate noise from signal.
        """
        covariance = np.linalg.inv(self._compute_posterior_derivatives().information)
        log_noise_variance_std = math.sqrt(covariance[NOISE, NOISE])
        mean_log_length_scale_std = math.sqrt(covariance[_LENGTH_SCALES, _LENGTH_SCALES].mean())
        shift = np.zeros(len(covariance))
        shift[NOISE] = GaussianProcessConfig.noise_inflation * log_noise_variance_std
        shift[_LENGTH_SCALES] = -GaussianProcessConfig.length_scale_shrinkage * mean_log_length_scale_std
        return self._with_hyperparameters(self._clip_hyperparameters(self.hyperparameters + shift))

    def with_fantasies(self, Z: Array) -> GaussianProcess:
        """Return the GP conditioned on its own mean at `Z` (kriging believer), which only reduces its variance."""
        y = np.append(self.y, self.predict(Z).mean)
        replicates = None if self.replicates is None else self.replicates.append_single_values(len(Z))
        return GaussianProcess(
            np.vstack([self.Z, Z]), y, self.column_to_variable, self.hyperparameters, self._is_noisy, replicates
        )

    def predict(self, Z: Array) -> Prediction:
        """Return the posterior mean and standard deviation at `Z`, without the noise (eqs. 2.25 and 2.26)."""
        matern, _ = _evaluate_matern(cdist(Z / self.column_length_scales, self._scaled_Z), self.variances)
        covariances = matern + _evaluate_trend(Z @ self.Z.T / self.n_var, self.variances)
        whitened_covariances = covariances @ self.inverse_cholesky.T
        squared_norms = np.einsum("ij,ij->i", Z, Z) / self.n_var
        prior_variances = self.variances[MATERN] + _evaluate_trend(squared_norms, self.variances)
        return Prediction(covariances @ self.alpha, _compute_posterior_std(prior_variances, whitened_covariances))

    def compute_training_gradients(self) -> Array:
        """Compute the gradient of the posterior mean at each training input. The shape is that of `Z`."""
        matern_weights = self._matern_derivatives * self.alpha
        weighted_offsets = matern_weights @ self.Z - matern_weights.sum(axis=1)[:, None] * self.Z
        matern_gradients = weighted_offsets / self.column_length_scales**2
        trend_weights = _evaluate_trend_derivative(self._dot_products, self.variances) * self.alpha
        return matern_gradients + trend_weights @ self.Z / self.n_var

    def create_smooth_hyperparameters(self) -> Array:
        """Return the start of a smooth restart: hyperparameters that explain the targets' roughness by noise.

        The gradient does not lead there from a small noise variance.
        """
        hyperparameters = self.hyperparameters.copy()
        hyperparameters[MATERN] = 0.0
        hyperparameters[NOISE] = math.log(GaussianProcessConfig.known_noise_variance_prior_median)
        prior_mean = _create_prior(self.n_var, False).mean
        hyperparameters[_LENGTH_SCALES] = np.maximum(hyperparameters[_LENGTH_SCALES], prior_mean[_LENGTH_SCALES])
        return hyperparameters

    def try_sharp_restart(self) -> Self:
        """If the replicates show far less noise than was fitted, refit from short length scales. Return the better GP.

        A narrow peak can be mistaken for much noise, and the gradient does not lead away from that explanation.
        """
        config = GaussianProcessConfig
        if self.replicates is None:
            return self
        replicate_variance = self.replicates.pooled_variance  # NaN if no design is replicated
        is_noise_overestimated = replicate_variance < config.sharp_restart_noise_ratio * self.variances[NOISE]
        if not is_noise_overestimated:
            return self
        hyperparameters = _create_prior(self.n_var, True).mean.copy()
        hyperparameters[NOISE] = math.log(max(replicate_variance, config.noise_variance_prior_median))
        hyperparameters[_LENGTH_SCALES] += math.log(config.sharp_restart_length_scale_ratio)
        sharp_gp = self._with_hyperparameters(hyperparameters).fit_hyperparameters(config.cold_start_newton_steps)
        return max(self, sharp_gp, key=lambda gp: gp.log_posterior)

    def compute_loo_residuals(self) -> Array:
        """Compute each target minus its leave-one-out prediction (eq. 5.12)."""
        return self.alpha / np.square(self.inverse_cholesky).sum(axis=0)

    def compute_loo_variances(self) -> Array:
        """Compute the variance of each leave-one-out prediction, without the noise."""
        total_variances = 1 / np.square(self.inverse_cholesky).sum(axis=0)
        return np.maximum(total_variances - self._noise_variances, _JITTER * total_variances)

    def compute_likelihood_derivatives(self) -> HyperparameterDerivatives:
        """Compute the gradient of the log marginal likelihood (eq. 5.9), and the average information matrix."""
        kernel_terms = self._compute_kernel_terms()
        products = self._compute_derivative_products(kernel_terms, self.alpha)
        whitened_products = self.inverse_cholesky @ products
        traces = self._compute_derivative_traces(kernel_terms, self.inverse_cholesky.T @ self.inverse_cholesky)
        return HyperparameterDerivatives(
            gradient=(self.alpha @ products - traces) / 2, information=whitened_products.T @ whitened_products / 2
        )

    def _compute_kernel_terms(self) -> list[Array]:
        """Compute the Matern, linear and quadratic terms of K, which are its derivatives by their log variances."""
        return [
            self._matern,
            self.variances[LINEAR] * self._dot_products,
            self.variances[QUADRATIC] * self._dot_products**2,
        ]

    def _compute_derivative_products(self, kernel_terms: list[Array], vector: Array) -> Array:
        """Compute dK/dh @ `vector` for each hyperparameter h, as the columns of a matrix."""
        # The derivative by a log length scale is `_matern_derivatives` times the squared scaled differences, which are
        # expanded here as a ** 2 + b ** 2 - 2 * a * b.
        derivatives = self._matern_derivatives
        scaled_Z = self._scaled_Z
        squared_Z = scaled_Z**2
        column_products = squared_Z * (derivatives @ vector)[:, None] + derivatives @ (squared_Z * vector[:, None])
        column_products -= 2 * scaled_Z * (derivatives @ (scaled_Z * vector[:, None]))
        variance_products = [term @ vector for term in kernel_terms]
        variance_products.append(self._noise_derivatives * vector)
        return np.column_stack([*variance_products, self._sum_by_variable(column_products)])

    def _compute_derivative_traces(self, kernel_terms: list[Array], matrix: Array) -> Array:
        """Compute trace(dK/dh @ `matrix`) for each hyperparameter h. `matrix` must be symmetric."""
        weights = matrix * self._matern_derivatives
        scaled_Z = self._scaled_Z
        column_traces = 2 * (weights.sum(axis=0) @ scaled_Z**2 - np.einsum("ij,ij->j", scaled_Z, weights @ scaled_Z))
        variance_traces = [np.vdot(matrix, term) for term in kernel_terms]
        variance_traces.append(matrix.diagonal() @ self._noise_derivatives)
        return np.concatenate([variance_traces, self._sum_by_variable(column_traces)])

    def _sum_by_variable(self, column_values: Array) -> Array:
        """Sum the last axis of `column_values` over the columns of `Z` that share a length scale."""
        if len(self.column_to_variable) == self.n_var:
            return column_values
        return column_values @ (self.column_to_variable[:, None] == np.arange(self.n_var))

    @cached_property
    def _newton_step(self) -> _NewtonStep:
        """The next Newton step. It keeps a hyperparameter fixed if the gradient points beyond its bound."""
        gradient, information = self._compute_posterior_derivatives()
        lower, upper = _create_hyperparameter_bounds(self.n_var)
        is_free = np.where(gradient < 0, self.hyperparameters > lower, self.hyperparameters < upper)
        # The information is nearly 0 where a variance is far too large, so the gradient's magnitude damps the step.
        damped_information = information + np.diag(np.abs(gradient) / GaussianProcessConfig.max_newton_step)
        change = np.zeros(len(gradient))
        change[is_free] = np.linalg.solve(damped_information[np.ix_(is_free, is_free)], gradient[is_free])
        return _NewtonStep(change, float(change @ gradient / 2))

    def _compute_posterior_derivatives(self) -> HyperparameterDerivatives:
        """Compute the derivatives of the log posterior, including the likelihood of the replicates' scatter."""
        prior = _create_prior(self.n_var, self._is_noisy)
        gradient, information = self.compute_likelihood_derivatives()
        gradient = gradient - prior.precision @ (self.hyperparameters - prior.mean)
        if self.replicates is not None:
            noise_derivative, noise_information = self.replicates.compute_likelihood_derivatives(self.variances[NOISE])
            gradient[NOISE] += noise_derivative
            information[NOISE, NOISE] += noise_information
        return HyperparameterDerivatives(gradient, information + prior.precision)

    def _clip_hyperparameters(self, hyperparameters: Array) -> Array:
        lower, upper = _create_hyperparameter_bounds(self.n_var)
        return np.clip(hyperparameters, lower, upper)

    def _with_hyperparameters(self, hyperparameters: Array) -> Self:
        """Return a GP of the same training data with other `hyperparameters`."""
        clone = copy.copy(self)
        clone._set_hyperparameters(hyperparameters)
        return clone

    def _set_hyperparameters(self, hyperparameters: Array) -> None:
        """Factorize the kernel matrix for `hyperparameters`, and update `alpha` and the log densities."""
        vars(self).pop("_newton_step", None)  # The cached property depends on the hyperparameters.
        self.hyperparameters = hyperparameters
        self.variances = np.exp(hyperparameters[_VARIANCES]).tolist()
        self.column_length_scales = self.length_scales[self.column_to_variable]
        self._scaled_Z = self.Z / self.column_length_scales
        self._matern, self._matern_derivatives = _evaluate_matern(cdist(self._scaled_Z, self._scaled_Z), self.variances)

        noise_variance = self.variances[NOISE]
        if self.replicates is None:
            self._noise_variances = np.full(len(self.Z), noise_variance)
            self._noise_derivatives = self._noise_variances  # By the log variance.
        else:
            self._noise_variances, self._noise_derivatives = self.replicates.compute_mean_variances(noise_variance)

        kernel_matrix = self._matern + _evaluate_trend(self._dot_products, self.variances)
        prior_variances = kernel_matrix.diagonal().copy()
        jitter = _JITTER
        while True:
            np.fill_diagonal(kernel_matrix, prior_variances * (1 + jitter) + self._noise_variances)
            cholesky, error_code = dpotrf(kernel_matrix, lower=True, clean=True)
            if not error_code:
                break
            jitter *= 100
        self.inverse_cholesky = dtrtri(cholesky, lower=True)[0]
        self._condition_on_targets(log_determinant=2 * np.log(cholesky.diagonal()).sum())

        prior = _create_prior(self.n_var, self._is_noisy)
        offsets = hyperparameters - prior.mean
        self.log_posterior = self.log_likelihood - offsets @ prior.precision @ offsets / 2
        if self.replicates is not None:
            self.log_posterior += self.replicates.compute_log_likelihood(noise_variance)

    def _condition_on_targets(self, log_determinant: float) -> None:
        """Set `alpha` and the log marginal likelihood (eq. 2.30), given the `log_determinant` of K."""
        whitened_y = self.inverse_cholesky @ self.y
        self.alpha = whitened_y @ self.inverse_cholesky
        self.log_likelihood = -(whitened_y @ whitened_y + log_determinant + len(self.y) * math.log(2 * math.pi)) / 2


class SharedKernelGP(GaussianProcess):
    """A multi-output GP whose outputs share one kernel, and so one factorization.

    `y` has one column per output, and the mean squared norm of its rows is 1. An output's weight in the likelihood
    therefore grows with its magnitude, and all outputs together count as `effective_outputs` independent ones.

    A prediction has a mean for each output, and one standard deviation for all. The rows of `whitened_y` are samples of
    the outputs' errors at a standard deviation of 1.
    """

    def __init__(
        self,
        Z: Array,
        y: Array,
        column_to_variable: Array,
        hyperparameters: Array | None,
        is_noisy: bool,
        effective_outputs: float,
        replicates: ReplicateStatistics | None = None,
    ) -> None:
        self.effective_outputs = effective_outputs
        super().__init__(Z, y, column_to_variable, hyperparameters, is_noisy, replicates)

    def with_targets(self, y: Array) -> SharedKernelGP:
        """Return a GP with the same kernel and inputs, conditioned on other targets `y`."""
        clone = copy.copy(self)
        clone.y = y
        clone.whitened_y = self.inverse_cholesky @ y
        clone.alpha = self.inverse_cholesky.T @ clone.whitened_y
        return clone

    def with_fantasies(self, Z: Array) -> SharedKernelGP:
        return SharedKernelGP(
            np.vstack([self.Z, Z]),
            np.vstack([self.y, self.predict(Z).mean]),
            self.column_to_variable,
            self.hyperparameters,
            self._is_noisy,
            self.effective_outputs,
            None if self.replicates is None else self.replicates.append_single_values(len(Z)),
        )

    def compute_point_covariances(self, z: Array) -> PointCovariances:
        """Compute the covariances of `z` with the training inputs and its standard deviation, with their gradients."""
        variances = self.variances
        offsets = self.Z - z
        inverse_squared_length_scales = self.column_length_scales**-2
        distances = np.sqrt((offsets * offsets) @ inverse_squared_length_scales)
        matern, matern_derivatives = _evaluate_matern(distances, variances)
        dot_products = self.Z @ z / self.n_var
        covariances = matern + _evaluate_trend(dot_products, variances)
        gradients = matern_derivatives[:, None] * offsets * inverse_squared_length_scales
        gradients += _evaluate_trend_derivative(dot_products, variances)[:, None] * self.Z / self.n_var

        squared_norm = z @ z / self.n_var
        prior_variance = variances[MATERN] + _evaluate_trend(squared_norm, variances)
        whitened_covariances = self.inverse_cholesky @ covariances
        [std] = _compute_posterior_std(np.array([prior_variance]), whitened_covariances[None])
        half_prior_gradient = _evaluate_trend_derivative(squared_norm, variances) * z / self.n_var
        std_gradient = (half_prior_gradient - whitened_covariances @ self.inverse_cholesky @ gradients) / std
        return PointCovariances(covariances, gradients, std, std_gradient)

    def compute_likelihood_derivatives(self) -> HyperparameterDerivatives:
        """Compute the gradient of the log marginal likelihood (eq. 5.9), and the Fisher information matrix."""
        if self.n_var > HighDimensionalConfig.n_var_threshold:
            return self._estimate_likelihood_derivatives()
        derivatives = [*self._compute_kernel_terms(), np.diag(self._noise_derivatives)]
        for variable in range(self.n_var):
            inputs = self._scaled_Z[:, self.column_to_variable == variable]
            derivatives.append(self._matern_derivatives * cdist(inputs, inputs, "sqeuclidean"))
        whitened_derivatives = self.inverse_cholesky @ np.array(derivatives) @ self.inverse_cholesky.T
        whitened_derivatives = whitened_derivatives.reshape(len(derivatives), -1)
        covariance_error = self.whitened_y @ self.whitened_y.T - np.eye(len(self.Z))
        return HyperparameterDerivatives(
            gradient=self.effective_outputs * whitened_derivatives @ covariance_error.ravel() / 2,
            information=self.effective_outputs * whitened_derivatives @ whitened_derivatives.T / 2,
        )

    def _estimate_likelihood_derivatives(self) -> HyperparameterDerivatives:
        """Compute the exact gradient, and a stochastic estimate of the information, whose exact value is too costly."""
        kernel_terms = self._compute_kernel_terms()
        inverse_kernel_matrix = self.inverse_cholesky.T @ self.inverse_cholesky
        traces = self._compute_derivative_traces(kernel_terms, self.alpha @ self.alpha.T - inverse_kernel_matrix)

        sample_count = HighDimensionalConfig.information_sample_count
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (sample_count, len(self.Z)))
        probes = signs @ self.inverse_cholesky
        whitened_products = np.vstack(
            [self.inverse_cholesky @ self._compute_derivative_products(kernel_terms, probe) for probe in probes]
        )
        return HyperparameterDerivatives(
            gradient=self.effective_outputs * traces / 2,
            information=self.effective_outputs * whitened_products.T @ whitened_products / (2 * sample_count),
        )

    def _condition_on_targets(self, log_determinant: float) -> None:
        self.whitened_y = self.inverse_cholesky @ self.y
        self.alpha = self.inverse_cholesky.T @ self.whitened_y
        self.log_likelihood = -self.effective_outputs * (np.square(self.whitened_y).sum() + log_determinant) / 2


class BatchedGPPredictor:
    """Predicts with several GPs that have the same inputs at once, which avoids most of NumPy's call overhead."""

    def __init__(self, gps: Sequence[GaussianProcess]) -> None:
        self._Z = gps[0].Z
        self._n_var = gps[0].n_var
        self._variances = np.array([gp.variances for gp in gps]).T[..., None]
        self._inverse_squared_length_scales = np.array([gp.column_length_scales**-2 for gp in gps])
        self._alphas = np.array([gp.alpha for gp in gps])
        self._inverse_choleskys = np.array([gp.inverse_cholesky for gp in gps])

    def predict_with_gradients(self, z: Array) -> PredictionWithGradients:
        """Return the posterior of each GP at the point `z`, with its gradients by z."""
        variances = self._variances
        n_var = self._n_var
        offsets = self._Z - z
        distances = np.sqrt(self._inverse_squared_length_scales @ (offsets * offsets).T)
        matern, matern_derivatives = _evaluate_matern(distances, variances)
        dot_products = self._Z @ z / n_var
        covariances = matern + _evaluate_trend(dot_products, variances)
        mean = np.einsum("ij,ij->i", covariances, self._alphas)

        squared_norm = z @ z / n_var
        prior_variances = (variances[MATERN] + _evaluate_trend(squared_norm, variances))[:, 0]
        whitened_covariances = (self._inverse_choleskys @ covariances[..., None])[..., 0]
        std = _compute_posterior_std(prior_variances, whitened_covariances)

        # Both gradients are weighted sums of the covariances' gradients: by K^-1 @ y, and by K^-1 @ covariances.
        weights = np.array([self._alphas, (whitened_covariances[:, None] @ self._inverse_choleskys)[:, 0]])
        matern_gradients = (weights * matern_derivatives) @ offsets * self._inverse_squared_length_scales
        trend_gradients = (weights * _evaluate_trend_derivative(dot_products, variances)) @ self._Z / n_var
        mean_gradient, half_reduction_gradient = matern_gradients + trend_gradients
        half_prior_gradient = _evaluate_trend_derivative(squared_norm, variances) * z / n_var
        std_gradient = (half_prior_gradient - half_reduction_gradient) / std[:, None]
        return PredictionWithGradients(mean, std, mean_gradient, std_gradient)


def _evaluate_matern(distances: Array, variances: KernelVariances) -> tuple[Array, Array]:
    """Return the Matern 5/2 kernel k at the scaled `distances` r (eq. 4.17), and -2 dk/d(r ** 2)."""
    sqrt5_r = _SQRT_5 * distances
    decay = variances[MATERN] * np.exp(-sqrt5_r)
    linear_term = (1 + sqrt5_r) * decay
    return linear_term + sqrt5_r * sqrt5_r * decay / 3, 5 / 3 * linear_term


def _evaluate_trend(dot_products: Array, variances: KernelVariances) -> Array:
    """Return the sum of the constant, linear and quadratic kernels, for the `dot_products` z @ z' / n_var."""
    polynomial = (variances[LINEAR] + variances[QUADRATIC] * dot_products) * dot_products
    return GaussianProcessConfig.constant_variance + polynomial


def _evaluate_trend_derivative(dot_products: Array, variances: KernelVariances) -> Array:
    """Return the derivative of `_evaluate_trend` by the `dot_products`."""
    return variances[LINEAR] + 2 * variances[QUADRATIC] * dot_products


def _compute_posterior_std(prior_variances: Array, whitened_covariances: Array) -> Array:
    """Compute the square root of eq. 2.26. Each row of `whitened_covariances` is inverse_cholesky @ covariances."""
    variances = prior_variances - np.einsum("ij,ij->i", whitened_covariances, whitened_covariances)
    return np.sqrt(np.maximum(variances, _MIN_RELATIVE_VARIANCE * prior_variances))


@cache
def _create_prior(n_var: int, is_noisy: bool) -> HyperparameterPrior:
    """Create the prior of the hyperparameters. The length scales grow with sqrt(`n_var`) (Hvarfner et al. 2024)."""
    config = GaussianProcessConfig
    variance_medians = [
        config.matern_variance_prior_median,
        config.linear_variance_prior_median,
        config.quadratic_variance_prior_median,
        config.noise_variance_prior_median,
    ]
    log_variance_stds = [
        config.matern_log_variance_prior_std,
        config.linear_log_variance_prior_std,
        config.quadratic_log_variance_prior_std,
        config.noise_log_variance_prior_std,
    ]
    log_length_scale = math.log(config.length_scale_prior_factor * math.sqrt(n_var))
    mean = np.concatenate([np.log(variance_medians), np.full(n_var, log_length_scale)])
    covariance = np.diag(np.square(log_variance_stds + [config.log_length_scale_prior_std] * n_var))
    covariance[_LENGTH_SCALES, _LENGTH_SCALES] += config.shared_log_length_scale_prior_std**2
    if is_noisy:
        mean[NOISE] = math.log(config.known_noise_variance_prior_median)
        covariance[NOISE, NOISE] = config.known_noise_log_variance_prior_std**2
    return HyperparameterPrior(mean, np.linalg.inv(covariance))


@cache
def _create_hyperparameter_bounds(n_var: int) -> Array:
    """Create the lower and the upper bounds of the hyperparameter vector, as the two rows of an array."""
    variance_bounds = (GaussianProcessConfig.min_variance, GaussianProcessConfig.max_variance)
    length_scale_bounds = (GaussianProcessConfig.min_length_scale, GaussianProcessConfig.max_length_scale)
    return np.log([variance_bounds] * _VARIANCES.stop + [length_scale_bounds] * n_var).T
