"""Composite models and least-squares steps, compared with finite differences, closed forms and SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime, minimize

from pymoo_bio.core.bayesian.models.composite import compress_columns, fit_chi_square_model, fit_max_element_model
from pymoo_bio.core.bayesian.models.gp import SharedKernelGP
from pymoo_bio.core.bayesian.models.local_least_squares import LocalLeastSquaresModel
from pymoo_bio.core.bayesian.transforms.input import InputTransform, UnitCubeTransform
from pymoo_bio.core.bayesian.transforms.outcome import FitState, TrainingData
from pymoo_bio.core.local_search.gauss_newton import solve_bounded_least_squares
from pymoo_bio.core.space import Box
from tests.helpers.common import SEED

CUBE = UnitCubeTransform(Box.from_bounds(np.zeros(3), np.ones(3)), np.zeros(3, bool))
INPUT_TRANSFORM = InputTransform(CUBE, center=np.full(3, 0.5), scales=np.full(3, 0.5))
RNG = np.random.default_rng(SEED)
COEFFICIENTS = RNG.standard_normal((3, 30))
U = RNG.random((12, 3))
ELEMENTS = np.sin(3 * U @ COEFFICIENTS)
TRAINING_DATA = TrainingData(INPUT_TRANSFORM(U), ELEMENTS, INPUT_TRANSFORM.column_to_variable)

MODEL_FACTORIES = {
    "chi_square": lambda: fit_chi_square_model(INPUT_TRANSFORM, TRAINING_DATA, FitState()).model,
    "max_element": lambda: fit_max_element_model(INPUT_TRANSFORM, TRAINING_DATA, 1.0, FitState()).model,
    "local_least_squares": lambda: LocalLeastSquaresModel(CUBE, U, ELEMENTS),
}


def test_compress_columns_preserves_inner_products_of_rows():
    compressed = compress_columns(ELEMENTS)
    assert compressed.shape == (12, 12)
    assert_allclose(compressed @ compressed.T, ELEMENTS @ ELEMENTS.T, atol=1e-12)


def test_shared_kernel_likelihood_gradient_matches_finite_differences():
    def create_gp(hyperparameters):
        return SharedKernelGP(
            TRAINING_DATA.Z,
            ELEMENTS / 4,
            TRAINING_DATA.column_to_variable,
            hyperparameters,
            is_noisy=False,
            effective_outputs=3.0,
        )

    hyperparameters = np.log([1, 0.2, 0.1, 1e-2, 0.7, 1, 2])
    expected = approx_fprime(hyperparameters, lambda perturbed: create_gp(perturbed).log_likelihood, 1e-6)
    gradient = create_gp(hyperparameters).compute_likelihood_derivatives().gradient
    assert_allclose(gradient, expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("model_name", MODEL_FACTORIES)
def test_composite_prediction_gradients_match_finite_differences(model_name):
    model = MODEL_FACTORIES[model_name]()
    u = np.array([0.3, 0.6, 0.45])
    expected = approx_fprime(u, lambda perturbed_u: np.ravel(model.predict(perturbed_u[None])), 1e-6)
    prediction = model.predict_with_gradients(u)
    assert_allclose(np.vstack([prediction.mean_gradient, prediction.std_gradient]), expected, rtol=1e-2, atol=1e-3)


@pytest.mark.parametrize("scale", [1e-2, 1e-7])
def test_local_model_recovers_jacobian_at_any_scale(scale):
    nearby_U = 0.5 + scale * (U - U[0])
    model = LocalLeastSquaresModel(CUBE, nearby_U, np.sin(nearby_U @ COEFFICIENTS))
    expected = (COEFFICIENTS * np.cos(nearby_U[0] @ COEFFICIENTS)).T
    assert_allclose(model.jacobian, expected, atol=2e-3)


@pytest.mark.parametrize("radius", [0.3, np.inf])
def test_bounded_least_squares_in_ball_matches_slsqp(radius):
    def compute_residuals(t):
        exponentials = np.exp(0.2 * t @ COEFFICIENTS)
        return exponentials - 1.3 - COEFFICIENTS[0] / 9, (0.2 * COEFFICIENTS * exponentials).T

    def compute_chi_square(t):
        residuals, _ = compute_residuals(t)
        return np.square(residuals).sum()

    ball_constraint = {"type": "ineq", "fun": lambda t: min(radius, 9) ** 2 - t @ t}
    expected = minimize(compute_chi_square, np.zeros(3), bounds=[(-1, 0.25)] * 3, constraints=ball_constraint)
    solution = solve_bounded_least_squares(compute_residuals, np.full(3, -1.0), np.full(3, 0.25), radius)
    assert compute_chi_square(solution) <= 1.002 * expected.fun
    assert np.linalg.norm(solution) <= 1.02 * radius
    assert solution.max() <= 0.25
