"""Every algorithm in nevergrad: noisy functions, duplicate elimination and several objectives."""

import pickle
from functools import partial

import nevergrad as ng
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from pymoo.util.nds.non_dominated_sorting import NonDominatedSorting

import nevergrad_bio
from tests.helpers.common import (
    RecordingProblem,
    is_true_for_seeds,
    linear_inequality,
    parametrize_algorithms,
    two_spheres,
)
from tests.helpers.nevergrad_helpers import (
    can_reach_loss,
    create_bounded_array,
    create_optimizer,
    run_out_of_order,
    run_sequentially,
)

pytestmark = pytest.mark.filterwarnings("ignore::nevergrad.common.errors.NevergradWarning")
SMALL_POPULATION = {"pop_size": 8}


def count_noise_test_repeats(name):
    """Return the number of evaluations that the algorithm `name` repeats to test for noise."""
    return 3 if name == "Menagerie" else 0


@parametrize_algorithms
@pytest.mark.parametrize("deterministic", [True, False])
def test_noisy_function_is_recommended_by_mean_loss_as_in_nevergrad(name, deterministic):
    def recommend_value(optimizer_factory):
        parametrization = create_bounded_array(1)
        parametrization.function.deterministic = deterministic
        optimizer = optimizer_factory(parametrization)
        losses_by_value = {1.0: [0.5] + [9.0] * 9, 2.0: [1.0] * 10}
        for x, losses in losses_by_value.items():
            for loss in losses:
                optimizer.tell(parametrization.spawn_child(new_value=np.array([x])), loss)
        return optimizer.recommend().value[0]

    assert recommend_value(partial(create_optimizer, name, {})) == (1 if deterministic else 2)
    if not deterministic:
        assert recommend_value(partial(ng.optimizers.RandomSearch, budget=100)) == 2


@parametrize_algorithms
@pytest.mark.parametrize("workers", [1, 4])
def test_eliminate_duplicates_prevents_repeated_candidates(name, workers):
    optimizer = create_optimizer(name, SMALL_POPULATION | {"eliminate_duplicates": True}, workers=workers)
    X = run_out_of_order(optimizer, 150, workers, lambda x: float(x.sum()))
    assert len(np.unique(X, axis=0)) >= 150 - count_noise_test_repeats(name)


@parametrize_algorithms
def test_minimize_stops_when_search_space_is_exhausted(name):
    evaluated_values = []

    def compute_loss(value):
        evaluated_values.append(value)
        return float(sum(value))

    parametrization = ng.p.Tuple(ng.p.Choice([0, 1, 2]), ng.p.Scalar(lower=0, upper=3).set_integer_casting())
    optimizer = create_optimizer(name, SMALL_POPULATION | {"eliminate_duplicates": True}, parametrization, 500)
    assert optimizer.minimize(compute_loss).value == (0, 0)
    assert len(set(evaluated_values)) == 12
    assert len(evaluated_values) == 12 + count_noise_test_repeats(name)
    assert optimizer.ask().value in evaluated_values  # `ask` never blocks


@parametrize_algorithms
@pytest.mark.parametrize("workers", [1, 5])
def test_pareto_front_covers_all_evaluations_and_pickled_run_resumes(name, workers):
    optimizer = create_optimizer(name, SMALL_POPULATION, workers=workers)
    X = run_out_of_order(optimizer, 60, workers, lambda x: list(two_spheres(x)))
    F = np.unique(two_spheres(X), axis=0)
    front = np.unique([candidate.losses for candidate in optimizer.pareto_front()], axis=0)
    assert_array_equal(front, F[NonDominatedSorting().do(F, only_non_dominated_front=True)])
    clone = pickle.loads(pickle.dumps(optimizer))
    assert_array_equal(run_sequentially(clone, 10, two_spheres), run_sequentially(optimizer, 10, two_spheres))


def test_pareto_front_respects_reference_point_constraints_and_size():
    optimizer = create_optimizer("Menagerie", {}, budget=100)
    optimizer.tell(ng.p.MultiobjectiveReference(), [9, 9])
    run_sequentially(optimizer, 100, lambda x: np.nan if x[1] > 3 else two_spheres(x), linear_inequality)
    front = optimizer.pareto_front()
    assert len(front) > 20
    for candidate in front:
        assert candidate.value[0] <= 0.2
        assert (candidate.losses <= 9).all()
    for subset in ("random", "loss-covering", "domain-covering", "hypervolume"):
        assert len(optimizer.pareto_front(3, subset)) == 3


def test_multi_objective_pymoo_function_rejects_polish_and_yields_feasible_front():
    function = nevergrad_bio.PymooFunction(RecordingProblem(f=two_spheres, g=linear_inequality, n_obj=2))
    with pytest.raises(ValueError, match="one objective"):
        create_optimizer("GTO", {"polish": True}, function.parametrization).minimize(function)
    optimizer = create_optimizer("GTO", {}, function.parametrization)
    optimizer.minimize(function, constraint_violation=function.constraints)
    for candidate in optimizer.pareto_front():
        assert candidate.value[0] <= 0.2
        assert (candidate.losses == two_spheres(candidate.value)).all()


def test_menagerie_uses_init_and_sigma():
    def can_find_narrow_basin(sigma, seed):
        initial_value = [3.34, 3.26, 3.34]  # just outside the basin
        parametrization = ng.p.Array(init=initial_value).set_bounds(-4, 5).set_mutation(sigma=sigma)
        optimizer = create_optimizer("Menagerie", {}, parametrization, 300, seed=seed)
        return can_reach_loss(3e-3, optimizer, lambda x: min(float(np.abs(x - 3.3).sum()), 0.1))

    assert is_true_for_seeds(partial(can_find_narrow_basin, 0.03), min_successes=3, seed_count=5)
    assert not is_true_for_seeds(partial(can_find_narrow_basin, 1.5), min_successes=3, seed_count=4)
