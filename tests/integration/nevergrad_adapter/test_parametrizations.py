"""Every algorithm supports every type of nevergrad parameter."""

import nevergrad as ng
import numpy as np
import pytest

from tests.helpers.common import is_true_for_seeds, parametrize_algorithms, parametrize_variants
from tests.helpers.nevergrad_helpers import can_reach_loss, create_optimizer, run_sequentially

pytestmark = pytest.mark.filterwarnings("ignore::nevergrad.common.errors.NevergradWarning")


def create_parametrization_with_all_types():
    return ng.p.Instrumentation(
        ng.p.Array(init=np.ones((2, 2))).set_bounds(0, [[2, 3], [4, 5]]),
        ng.p.Tuple(ng.p.Scalar(init=2.0, lower=1), ng.p.Scalar(init=-7.0), "constant"),
        rate=ng.p.Log(lower=1e-4, upper=0.1),
        unbounded_rate=ng.p.Log(init=5.0, exponent=3),
        width=ng.p.Log(lower=1, upper=100).set_integer_casting(),
        depth=ng.p.Scalar(lower=1, upper=4).set_integer_casting(),
        count=ng.p.Scalar(init=3, lower=0).set_integer_casting(),
        tanh_bounded=ng.p.Array(shape=(2,)).set_bounds(-3, 3, method="tanh"),
        doubled=2 * ng.p.Scalar(lower=0, upper=1),
        nested=ng.p.Dict(
            category=ng.p.Choice(["a", "b", ng.p.Scalar(lower=0, upper=1)]), bits=ng.p.Choice(2, repetitions=3)
        ),
        single=ng.p.Choice(["only"]),
        zero_dimensional=ng.p.Array(init=np.array(1.0)),
        size=ng.p.TransitionChoice([1, 2, 4]),
    )


def validate_and_compute_loss(value):
    """Assert that `value` is valid for `create_parametrization_with_all_types`, and return its loss."""
    args, kwargs = value
    matrix, (half_bounded, unbounded, constant) = args
    assert matrix.shape == (2, 2)
    assert (matrix >= 0).all()
    assert (matrix <= [[2, 3], [4, 5]]).all()
    assert half_bounded >= 1
    assert constant == "constant"
    assert kwargs["unbounded_rate"] > 0
    assert 0 <= kwargs["doubled"] <= 2
    assert 1e-4 <= kwargs["rate"] <= 0.1
    assert (np.abs(kwargs["tanh_bounded"]) <= 3).all()
    assert kwargs["size"] in (1, 2, 4)
    for name in ("width", "depth", "count"):
        assert type(kwargs[name]) is int
    assert 1 <= kwargs["width"] <= 100
    assert 1 <= kwargs["depth"] <= 4
    assert kwargs["count"] >= 0
    nested = kwargs["nested"]
    assert nested["category"] in ("a", "b") or 0 <= nested["category"] <= 1
    return matrix.sum() + half_bounded + abs(unbounded) + kwargs["rate"] + kwargs["depth"] + sum(nested["bits"])


@parametrize_variants
def test_all_parameter_types_get_valid_reproducible_values(name, options):
    optimizer = create_optimizer(name, options, create_parametrization_with_all_types(), 24)
    values = run_sequentially(optimizer, 24, validate_and_compute_loss)

    (matrix, scalars), kwargs = values[0]  # the initial value
    assert (matrix == 1).all()
    assert scalars[:2] == (2, -7)
    assert (kwargs["count"], kwargs["size"]) == (3, 2)
    assert (kwargs["rate"], kwargs["unbounded_rate"]) == pytest.approx((10**-2.5, 5))

    recommendation = optimizer.recommend()
    assert recommendation.loss == validate_and_compute_loss(recommendation.value)
    assert recommendation.loss == min(map(validate_and_compute_loss, values))

    second_optimizer = create_optimizer(name, options, create_parametrization_with_all_types(), 24)
    assert repr(run_sequentially(second_optimizer, 12, validate_and_compute_loss)) == repr(values[:12])


@parametrize_algorithms
def test_unbounded_run_starts_near_init_and_leaves_initial_region(name):
    parametrization = ng.p.Array(init=[1e12, 1e12]).set_mutation(sigma=10)
    optimizer = create_optimizer(name, {"pop_size": 10}, parametrization, 1500)

    def compute_loss(x):
        return float(np.abs(x - 1e12 - [3000, -2000]).sum())

    initial_population = np.array(run_sequentially(optimizer, 10, compute_loss))
    assert 5 < np.abs(initial_population - 1e12).max() <= 30
    assert can_reach_loss(5000 - 10 * 60, optimizer, compute_loss)  # ten times the width of the initial region


@parametrize_algorithms
def test_unbounded_run_converges_to_optimum(name):
    # Uniform sampling of the initial region reaches 1e-3 in 8% of the seeds, and 1e-4 in 1%.
    target_loss = 1e-3 if name in ("AFSA", "ADMAFSA") else 1e-4

    def is_converged(seed):
        # With several workers, the fallback points would reach the target without the algorithm.
        optimizer = create_optimizer(name, {"pop_size": 10}, 2, 1000, seed=seed)
        return can_reach_loss(target_loss, optimizer, lambda x: ((x - [0.5, -0.8]) ** 2).sum())

    assert is_true_for_seeds(is_converged, min_successes=4, seed_count=7)
