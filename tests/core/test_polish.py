"""`polish=True`. The contract tests check that it preserves every guarantee of the algorithms without it."""

import itertools
import pickle

import numpy as np
import pytest
from pymoo.optimize import minimize

import nevergrad_bio
from problems import get_problem
from pymoo_bio import ALGORITHMS, SDARO, EpsilonCDOA
from pymoo_bio.core.local_search import slsqp
from tests.helpers.common import (
    SEED,
    MixedVariableProblem,
    RecordingProblem,
    get_seeds,
    iterate_while,
    linear_inequality,
    parametrize_algorithms,
    shifted_sphere,
)


def compute_relative_error(problem_name, algorithm, budget):
    problem = get_problem(problem_name)
    result = minimize(problem, algorithm, ("n_eval", budget), seed=SEED)
    return abs(result.F[0] / problem.pareto_front()[0, 0] - 1)


@parametrize_algorithms
def test_polish_finds_welded_beam_optimum(name):
    assert compute_relative_error("engineering/welded_beam", ALGORITHMS[name](polish=True), 2000) < 1e-8


@pytest.mark.parametrize(
    "problem_name", ["cec2006/g05", "cec2006/g10", "cec2006/g11", "cec2006/g23", "engineering/spring_integer"]
)
def test_polish_solves_problems_with_equalities_poor_scaling_or_internal_rounding(problem_name):
    assert compute_relative_error(problem_name, EpsilonCDOA(polish=True), 5000) < 1e-7


def test_polish_finds_optimum_in_nevergrad_with_out_of_order_results():
    rng = np.random.RandomState(SEED)
    function = nevergrad_bio.PymooFunction(get_problem("engineering/welded_beam"))
    function.parametrization.random_state = rng
    optimizer = nevergrad_bio.EpsilonCDOA.with_options(polish=True)(function.parametrization, 2500, 4)
    pending_candidates = [optimizer.ask() for _ in range(3)]
    for _ in range(2500):
        pending_candidates.append(optimizer.ask())
        candidate = pending_candidates.pop(rng.randint(4))
        optimizer.tell(candidate, *function.evaluate(candidate.value))
    assert optimizer.recommend().loss == pytest.approx(1.724852309, rel=1e-7)


@pytest.mark.parametrize("gradient_factor", [1 + 1e-14, 3])
def test_checkpoint_resumes_if_slsqp_replay_diverges(monkeypatch, gradient_factor):
    """The scaled gradient simulates another processor, whose BLAS rounds differently."""
    problem = get_problem("engineering/welded_beam")
    algorithm = SDARO(pop_size=6, polish=True).setup(problem, termination=("n_eval", 300), seed=SEED)
    checkpoints = []
    for _ in iterate_while(algorithm.has_next):
        batch = algorithm.evaluator.eval(problem, algorithm.ask())
        checkpoints.append(pickle.dumps((algorithm, batch)))
        algorithm.tell(batch)

    scipy_minimize = slsqp.minimize

    def minimize_with_scaled_gradient(function, x0, jac, **kwargs):
        return scipy_minimize(function, x0, jac=lambda x: gradient_factor * jac(x), **kwargs)

    monkeypatch.setattr(slsqp, "minimize", minimize_with_scaled_gradient)
    for checkpoint in checkpoints[::3]:
        resumed, batch = pickle.loads(checkpoint)
        resumed.tell(batch)
        result = resumed.run()
        assert resumed.evaluator.n_eval == 300
        for population in (result.opt, result.pop):
            np.testing.assert_allclose(population.get("F"), problem.evaluate(population.get("X"))[0], rtol=1e-12)


def test_finite_differences_form_one_batch():
    problem = RecordingProblem()
    minimize(problem, SDARO(polish=True), ("n_eval", 300), seed=SEED)
    gradient_batches = [X for X in problem.batches if 1 < len(X) <= 4 and 0 < np.ptp(X, axis=0).max() < 1e-6]
    assert {len(X) for X in gradient_batches} == {3, 4}  # without and with the base point


def test_finite_differences_do_not_change_discrete_variables():
    problem = MixedVariableProblem()
    result = minimize(problem, SDARO(pop_size=4, polish=True), ("n_eval", 300), seed=SEED)
    assert result.F[0] == pytest.approx(1, abs=1e-12)
    perturbed_pairs = [
        (design, next_design)
        for design, next_design in itertools.pairwise(problem.evaluated_points)
        if 0 < abs(design["r"] - next_design["r"]) < 2e-8
    ]
    assert perturbed_pairs
    for design, next_design in perturbed_pairs[:3]:
        assert design | {"r": 0} == next_design | {"r": 0}


@pytest.mark.parametrize("objective_name", ["noisy", "piecewise constant", "often NaN"])
@pytest.mark.parametrize("constraint", [None, linear_inequality])
def test_polish_uses_little_budget_without_usable_gradients(objective_name, constraint):
    rng = np.random.default_rng(SEED)
    objectives = {
        "noisy": lambda X: shifted_sphere(X) + rng.random(len(X)),
        "piecewise constant": lambda X: np.floor(shifted_sphere(X)),
        "often NaN": lambda X: np.where(np.sin(1e13 * X.sum(axis=1)) > 0.7, np.nan, shifted_sphere(X)),
    }
    problem = RecordingProblem(f=objectives[objective_name], g=constraint)
    swarm_evaluations = []
    for seed in get_seeds(5):
        result = minimize(problem, ALGORITHMS["ARO"](polish=True), ("n_eval", 10_000), seed=seed)
        swarm_evaluations.append(50 * result.algorithm.n_gen)  # the main swarm has 50 members
    assert np.mean(swarm_evaluations) > 0.92 * 10_000


def test_polish_escapes_local_optimum():
    def evaluate_two_basins(X):
        return np.minimum(((X - 4) ** 2).sum(axis=1) + 1, 4 * ((X + 2) ** 2).sum(axis=1))

    algorithm = SDARO(pop_size=5, sampling=np.full((5, 2), 4.0), polish=True)  # all members start at the local optimum
    result = minimize(RecordingProblem(f=evaluate_two_basins, n_var=2), algorithm, ("n_eval", 1000), seed=SEED)
    assert result.F[0] < 1e-10
