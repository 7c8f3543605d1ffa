"""Every algorithm in nevergrad handles constraints, and non-finite or very large losses."""

import numpy as np
import pytest

from tests.helpers.common import parametrize_variants, shifted_sphere
from tests.helpers.nevergrad_helpers import create_bounded_array, create_optimizer, run_sequentially

pytestmark = pytest.mark.filterwarnings("ignore::nevergrad.common.errors.NevergradWarning")


@parametrize_variants
def test_recommendation_is_feasible_and_has_unpenalized_loss(name, options):
    def compute_loss(x):
        return shifted_sphere(x) - 100

    def compute_violations(x):
        return [x[0] - 0.2, np.nan if x[1] > 4 else 0]

    optimizer = create_optimizer(name, options)
    X = np.array(run_sequentially(optimizer, 80, compute_loss, compute_violations))
    is_feasible = (X[:, 0] <= 0.2) & (X[:, 1] <= 4)
    recommendation = optimizer.recommend()
    assert recommendation.loss == compute_loss(X[is_feasible]).min()
    assert recommendation.loss == compute_loss(recommendation.value)


def is_in_corner(x):
    return x[0] < -2 and x[1] > 2


@parametrize_variants
def test_candidates_and_recommendation_satisfy_cheap_constraint(name, options):
    parametrization = create_bounded_array()
    parametrization.register_cheap_constraint(is_in_corner)
    optimizer = create_optimizer(name, options, parametrization, 30)
    values = run_sequentially(optimizer, 30)
    optimizer.tell(parametrization.spawn_child(new_value=np.zeros(3)), -1.0)
    assert optimizer.recommend().loss == min(shifted_sphere(x) for x in values if is_in_corner(x))
    assert sum(map(is_in_corner, values)) >= 27  # nevergrad returns an infeasible candidate if its repair fails


@parametrize_variants
def test_recommendation_has_lowest_finite_loss_despite_nan_and_inf(name, options):
    def compute_loss(x):
        if x[0] > 0:
            return np.nan
        if x[1] > 3:
            return np.inf
        return 1e30 * (1 + shifted_sphere(x))

    optimizer = create_optimizer(name, options)
    losses = [compute_loss(x) for x in run_sequentially(optimizer, 80, compute_loss)]
    assert optimizer.recommend().loss == np.nanmin(losses) < np.inf
