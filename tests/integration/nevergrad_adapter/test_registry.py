"""Every algorithm is registered in nevergrad, and supports the interface of its built-in optimizers."""

import importlib
from concurrent.futures import ThreadPoolExecutor

import nevergrad as ng
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from pymoo.optimize import minimize

import nevergrad_bio
from pymoo_bio import ALGORITHMS
from tests.helpers.common import (
    SEED,
    RecordingProblem,
    linear_inequality,
    parametrize_algorithms,
    parametrize_variants,
    shifted_sphere,
)
from tests.helpers.nevergrad_helpers import create_bounded_array, create_optimizer, run_sequentially

pytestmark = pytest.mark.filterwarnings("ignore::nevergrad.common.errors.NevergradWarning")


@parametrize_algorithms
def test_registration_survives_module_reload(name):
    optimizer = importlib.reload(nevergrad_bio).__dict__[name](2, budget=10)
    assert ng.optimizers.registry[name] is getattr(nevergrad_bio, name)
    assert optimizer.name == name
    assert_array_equal(optimizer.recommend().value, [0, 0])


@parametrize_algorithms
def test_invalid_options_are_rejected(name):
    with pytest.raises(TypeError, match="Did you mean 'pop_size'"):
        create_optimizer(name, {"popsize": 3})
    with pytest.raises(ValueError, match="at least 2"):
        create_optimizer(name, {"pop_size": 0})


@parametrize_algorithms
def test_tell_accepts_list_with_one_loss(name):
    optimizer = create_optimizer(name, {})
    candidate = optimizer.ask()
    optimizer.tell(candidate, [3])
    assert optimizer.recommend().loss == 3


@parametrize_variants
def test_nevergrad_and_pymoo_evaluate_same_points(name, options):
    problem = RecordingProblem(g=linear_inequality)
    derived_seed = np.random.RandomState(SEED).randint(2**32, dtype=np.int64)  # as `SwarmOptimizer` derives it
    minimize(problem, ALGORITHMS[name](**options, sampling=[[0.5] * 3]), ("n_eval", 120), seed=derived_seed)
    values = run_sequentially(create_optimizer(name, options, budget=120), 120, violation=linear_inequality)
    assert_array_equal(values, problem.evaluated_points)


@parametrize_variants
def test_minimize_supports_executor_and_callbacks(name, options):
    for workers, batch_mode in ((1, False), (3, False), (3, True)):
        optimizer = create_optimizer(name, options, budget=30, workers=workers)
        losses = []
        optimizer.register_callback("tell", lambda _, candidate, loss, losses=losses: losses.append(loss))
        with ThreadPoolExecutor(workers) as executor:
            best = optimizer.minimize(shifted_sphere, executor=executor if workers > 1 else None, batch_mode=batch_mode)
        assert len(losses) == 30
        assert best.loss == min(losses) == shifted_sphere(best.value) == optimizer.current_bests["minimum"].mean


@parametrize_variants
def test_member_of_chaining_or_portfolio_uses_its_budget_and_receives_all_results(name, options):
    configured = getattr(nevergrad_bio, name).with_options(**options)
    chain_factory = ng.optimizers.Chaining([ng.optimizers.RandomSearch, configured], [40])
    chain = chain_factory(create_bounded_array(), budget=100)
    portfolio_factory = ng.optimizers.ConfPortfolio(optimizers=[configured, configured, "OnePlusOne"])
    portfolio = portfolio_factory(create_bounded_array(), budget=90)
    for optimizer, member, member_budget in ((chain, chain.optimizers[1], 60), (portfolio, portfolio.optims[0], 30)):
        optimizer.parametrization.random_state = np.random.RandomState(SEED)
        values = run_sequentially(optimizer, optimizer.budget)
        assert member.num_ask == member.budget == member_budget
        assert member.recommend().loss == shifted_sphere(np.array(values)).min()
