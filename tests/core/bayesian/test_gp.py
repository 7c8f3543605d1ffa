"""GPs, warps and acquisition functions, compared with scikit-learn, finite differences and sampling."""

import moocore
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from pymoo_bio.core.bayesian.acquisition.functions import (
    LogEHVI,
    compute_log_expected_improvement,
    compute_log_feasibility_probability,
)
from pymoo_bio.core.bayesian.config import GaussianProcessConfig
from pymoo_bio.core.bayesian.models.gp import NOISE, BatchedGPPredictor, GaussianProcess
from pymoo_bio.core.bayesian.strategies.metric import TrustRegionMetric
from pymoo_bio.core.bayesian.transforms.outcome import (
    CONSTRAINT_WARPS,
    OBJECTIVE_WARPS,
    FitState,
    TrainingData,
    WarpedGP,
    fit_best_warped_gp,
)
from tests.helpers.common import SEED

RNG = np.random.default_rng(SEED)
Z = RNG.uniform(-1, 1, (25, 3))
TEST_Z = RNG.uniform(-1, 1, (6, 3))
Y = stats.zscore(np.sin(3 * Z[:, 0]) + Z[:, 1] * Z[:, 2])
COLUMN_TO_VARIABLE = np.arange(3)
VARIANCES = [1.3, 0.2, 0.4, 1e-3]
LENGTH_SCALES = [0.7, 1.5, 2.0]
GP = GaussianProcess(Z, Y, COLUMN_TO_VARIABLE, np.log([*VARIANCES, *LENGTH_SCALES]))


def fit_sklearn_gp():
    """Return scikit-learn's equivalent of `GP`."""
    matern_variance, linear_variance, quadratic_variance, noise_variance = VARIANCES
    dot_product = kernels.DotProduct(0, "fixed")
    kernel = (
        kernels.ConstantKernel(matern_variance) * kernels.Matern(LENGTH_SCALES, nu=2.5)
        + kernels.ConstantKernel(linear_variance / 3) * dot_product
        + kernels.ConstantKernel(quadratic_variance / 9) * dot_product**2
        + kernels.WhiteKernel(noise_variance)
        + kernels.ConstantKernel(GaussianProcessConfig.constant_variance, "fixed")
    )
    return GaussianProcessRegressor(kernel, alpha=0, optimizer=None).fit(Z, Y)


def format_warp(warp):
    return f"{warp.function.__name__}-{warp.anchor}-{warp.scale_factor}"


def test_likelihood_gradient_and_predictions_match_scikit_learn():
    sklearn_gp = fit_sklearn_gp()
    log_likelihood, gradient = sklearn_gp.log_marginal_likelihood(sklearn_gp.kernel_.theta, eval_gradient=True)
    assert GP.log_likelihood == pytest.approx(log_likelihood, rel=1e-7)
    # scikit-learn has the length scales directly after the Matern variance.
    assert_allclose(GP.compute_likelihood_derivatives().gradient, gradient[[0, 4, 5, 6, 1, 2, 3]], rtol=1e-6)

    prediction = GP.predict(TEST_Z)
    expected_mean, expected_noisy_std = sklearn_gp.predict(TEST_Z, return_std=True)
    assert_allclose(prediction.mean, expected_mean, atol=1e-8)
    assert_allclose(prediction.std**2 + VARIANCES[NOISE], expected_noisy_std**2, rtol=1e-6)


def test_likelihood_gradient_with_shared_length_scale_matches_finite_differences():
    gp = GaussianProcess(Z, Y, np.array([0, 1, 1]), np.log([*VARIANCES, 0.7, 1.5]))

    def compute_log_likelihood(hyperparameters):
        return GaussianProcess(Z, Y, gp.column_to_variable, hyperparameters).log_likelihood

    expected = optimize.approx_fprime(gp.hyperparameters, compute_log_likelihood, 1e-6)
    assert_allclose(gp.compute_likelihood_derivatives().gradient, expected, atol=1e-3)


def test_batched_prediction_gradients_match_finite_differences():
    gps = [GP, GaussianProcess(Z, Y**2, COLUMN_TO_VARIABLE)]
    prediction = BatchedGPPredictor(gps).predict_with_gradients(TEST_Z[0])
    for index, gp in enumerate(gps):
        assert_allclose([prediction.mean[index], prediction.std[index]], np.ravel(gp.predict(TEST_Z[:1])), rtol=1e-6)
        expected = optimize.approx_fprime(TEST_Z[0], lambda z, gp=gp: np.ravel(gp.predict(z[None])), 1e-6)
        assert_allclose([prediction.mean_gradient[index], prediction.std_gradient[index]], expected, atol=1e-3)


def test_training_gradients_match_batched_predictor():
    [expected] = BatchedGPPredictor([GP]).predict_with_gradients(Z[4]).mean_gradient
    assert_allclose(GP.compute_training_gradients()[4], expected, atol=1e-8)


def test_newton_steps_reach_posterior_mode_of_general_optimizer():
    def compute_loss(hyperparameters):
        return -GaussianProcess(Z, Y, COLUMN_TO_VARIABLE, hyperparameters).log_posterior

    initial_gp = GaussianProcess(Z, Y, COLUMN_TO_VARIABLE)
    fitted_gp = initial_gp.fit_hyperparameters(20)
    max_log_posterior = -optimize.minimize(compute_loss, fitted_gp.hyperparameters).fun
    assert fitted_gp.log_posterior > initial_gp.log_posterior + 1
    assert fitted_gp.log_posterior > max_log_posterior - 1


def test_fantasy_keeps_mean_and_reduces_std_at_its_point():
    prediction = GP.with_fantasies(TEST_Z[:1]).predict(TEST_Z)
    assert_allclose(prediction.mean, GP.predict(TEST_Z).mean, atol=1e-8)
    assert prediction.std[0] < GP.noise_std


def test_loo_residual_matches_gp_without_that_point():
    reduced_gp = GaussianProcess(Z[1:], Y[1:], COLUMN_TO_VARIABLE, GP.hyperparameters)
    assert GP.compute_loo_residuals()[0] == pytest.approx(Y[0] - reduced_gp.predict(Z[:1]).mean[0])


@pytest.mark.parametrize("warp", [*OBJECTIVE_WARPS, *CONSTRAINT_WARPS[1:]], ids=format_warp)
def test_warp_is_increasing_and_invertible(warp):
    model = WarpedGP(TrainingData(Z, np.exp(2 * Y) - 1, COLUMN_TO_VARIABLE), warp)
    values = np.linspace(-3, 50, 9)
    assert (np.diff(model.warp_values(values)) > 0).all()
    assert_allclose(model.unwarp_values(model.warp_values(values)), values, atol=1e-8)


@pytest.mark.parametrize(
    ("values", "expects_identity"),
    [((Z**2).sum(axis=1), True), (np.exp(6 * Z.sum(axis=1)), False)],
    ids=["quadratic", "exponential"],
)
def test_warp_selection_warps_exponential_but_not_quadratic(values, expects_identity):
    model = fit_best_warped_gp(TrainingData(Z, values, COLUMN_TO_VARIABLE), OBJECTIVE_WARPS, FitState()).model
    is_affine = np.corrcoef(model.warp_values(values), values)[0, 1] > 1 - 1e-12
    assert is_affine == expects_identity


@pytest.mark.parametrize("z", [2.0, 0.0, -0.9, -1.1, -6.0, -40.0])
def test_log_expected_improvement_matches_quadrature(z):
    integral, _ = integrate.quad(lambda t: t * np.exp(t * z - t * t / 2), 0, 20, points=[0.1, 1])
    expected = np.log(3 * integral) + stats.norm.logpdf(z)
    [log_improvement] = compute_log_expected_improvement(np.array([1 - 3 * z]), np.array([3.0]), best_value=1.0)
    assert log_improvement == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(("lower", "upper"), [(-np.inf, 0.5), (-1, 2), (30, 30.01), (-30.01, -30)])
def test_log_feasibility_probability_matches_normal_distribution(lower, upper):
    expected = stats.norm.logpdf(upper) - stats.truncnorm.logpdf(upper, lower, upper)
    assert compute_log_feasibility_probability(np.zeros(1), np.ones(1), lower, upper)[0] == pytest.approx(expected)


@pytest.mark.parametrize("n_obj", [2, 3, 4])
def test_expected_hypervolume_improvement_matches_monte_carlo_estimate(n_obj):
    rng = np.random.default_rng(SEED)
    front = rng.dirichlet(np.ones(n_obj), 7).round(1)  # The rounding creates ties.
    log_ehvi = LogEHVI(front, reference_point=np.full(n_obj, 1.2))
    mean = np.full((1, n_obj), 0.8 / n_obj)

    def compute_improvement(point):
        return moocore.hypervolume(np.vstack([front, point]), ref=1.2) - moocore.hypervolume(front, ref=1.2)

    samples = stats.qmc.MultivariateNormalQMC(mean[0], 0.04 * np.eye(n_obj), rng=rng).random(1024)
    expected = np.mean([compute_improvement(sample) for sample in samples])
    assert np.exp(log_ehvi(mean, np.full((1, n_obj), 0.2)))[0] == pytest.approx(expected, rel=0.05)
    assert np.exp(log_ehvi(mean / 2, np.full((1, n_obj), 1e-9)))[0] == pytest.approx(compute_improvement(mean / 2))


def test_trust_region_metric_aligns_with_valley():
    valley_direction = np.array([1, 2, 2]) / 3
    hessian = 100 * np.eye(3) - 99 * np.outer(valley_direction, valley_direction)
    metric = TrustRegionMetric(np.ones(3))
    for _ in range(20):
        metric = metric.adapt_to_curvature(Z, Z @ hessian)
    assert abs(metric.rotation[:, 0] @ valley_direction) > 0.999
    # The ideal aspect ratio is the square root of the ratio of the curvatures.
    assert 5 < metric.axis_lengths[0] / metric.axis_lengths[1] <= 10
