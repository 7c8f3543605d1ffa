"""pymoo problems whose points are permutations, solved in pymoo and through nevergrad's `PymooFunction`."""

import itertools

import nevergrad as ng
import numpy as np
import pandas as pd
import pytest
from pymoo.core.repair import Repair
from pymoo.operators.sampling.rnd import PermutationRandomSampling
from pymoo.optimize import minimize
from pymoo.problems.single.flowshop_scheduling import create_random_flowshop_problem
from pymoo.problems.single.traveling_salesman import TravelingSalesman
from pymoo.termination.default import DefaultSingleObjectiveTermination

import nevergrad_bio
from pymoo_bio import ALGORITHMS, SDARO, BlackBox, Menagerie
from pymoo_bio.core.bayesian.models.permutation import PermutationGP
from pymoo_bio.core.space import ArraySpace
from pymoo_bio.core.space.composite_types import PermutationType
from pymoo_bio.core.space.permutation import sample_permutation_moves
from tests.helpers.common import SEED, RecordingProblem, is_true_for_seeds, parametrize_algorithms


class StartAtZeroRepair(Repair):
    """Rotates each tour so that it starts at city 0."""

    def _do(self, problem, X, **kwargs):
        return np.array([np.roll(x, -x.argmin()) for x in X])


def create_circular_tsp(n_cities):
    """Return a travelling salesman problem whose cities are evenly spaced on the unit circle, in a random order."""
    angles = 2 * np.pi * np.random.default_rng(SEED).permutation(n_cities) / n_cities
    return TravelingSalesman(np.column_stack([np.cos(angles), np.sin(angles)]))


def compute_displacement(X):
    """Return the sum of the distances of the items from their sorted positions, for each row of `X`."""
    return np.abs(X - np.arange(X.shape[1])).sum(axis=1)


def assert_permutations(X):
    assert X.dtype.kind == "i"
    assert (np.sort(X, axis=-1) == np.arange(X.shape[-1])).all()


@parametrize_algorithms
def test_algorithm_accepts_permutation_sampling_and_repair_of_pymoo_ga(name):
    problem = RecordingProblem(compute_displacement, n_var=7, xl=0, xu=6, vtype=int)
    algorithm = ALGORITHMS[name](
        pop_size=10, sampling=PermutationRandomSampling(), repair=StartAtZeroRepair(), eliminate_duplicates=True
    )
    result = minimize(problem, algorithm, ("n_eval", 60), seed=SEED)
    assert_permutations(problem.evaluated_points)
    assert not problem.evaluated_points[:, 0].any()
    assert_permutations(result.X)
    assert compute_displacement(result.X[None]) == result.F
    assert compute_displacement(problem.evaluated_points).min() == result.F


@pytest.mark.parametrize("algorithm_class", [SDARO, Menagerie])
def test_flow_shop_is_solved_with_termination_of_pymoo_example(algorithm_class):
    problem = create_random_flowshop_problem(n_machines=4, n_jobs=5, seed=1)
    termination = DefaultSingleObjectiveTermination(period=20, n_max_gen=10_000)
    result = minimize(problem, algorithm_class(sampling=PermutationRandomSampling()), termination, seed=SEED)
    min_makespan = min(problem.makespan(np.array(order)) for order in itertools.permutations(range(5)))
    assert min_makespan == result.F


def test_menagerie_finds_optimal_tour_of_14_cities():
    """There are 3 billion tours.

    With this budget, Menagerie found the optimum for 32 of 32 seeds, and for 1 of 16 with `without="order_search"`.
    The best tour of a random search is more than 60% longer.
    """
    n_cities = 14
    problem = create_circular_tsp(n_cities)
    optimal_length = 2 * n_cities * np.sin(np.pi / n_cities)

    def is_optimum_found(seed):
        result = minimize(problem, Menagerie(), ("n_eval", 100), seed=seed)
        return result.F[0] == pytest.approx(optimal_length)

    assert is_true_for_seeds(is_optimum_found, min_successes=3, seed_count=5)


def test_permutation_gp_predicts_path_length():
    problem = create_circular_tsp(7)
    permutation_type = PermutationType(range(7))
    X = permutation_type.geometry.snap(np.random.default_rng(SEED).random((120, 7)))
    paths = np.array(permutation_type.decode(X))
    lengths = problem.D[paths[:, :-1], paths[:, 1:]].sum(axis=1, keepdims=True)
    model = PermutationGP(ArraySpace([permutation_type]).box, X[0], X[1:100], lengths[1:100] - lengths[0], None)
    assert model.predict(X[100:])[0] == pytest.approx(lengths[100:] - lengths[0], abs=0.3 * lengths.std())


def test_sampled_moves_exclude_identity_and_include_every_swap_insertion_and_reversal():
    moves = set(map(tuple, sample_permutation_moves(5, 3000, np.random.default_rng(SEED)).tolist()))
    identity = list(range(5))
    assert_permutations(np.array(list(moves)))
    assert tuple(identity) not in moves
    for first, second in itertools.permutations(identity, 2):
        swap = identity.copy()
        swap[first] = second
        swap[second] = first
        assert tuple(swap) in moves

        insertion = identity.copy()
        insertion.insert(second, insertion.pop(first))
        assert tuple(insertion) in moves

        if first < second:
            reversal = identity.copy()
            reversal[first : second + 1] = reversed(identity[first : second + 1])
            assert tuple(reversal) in moves


@pytest.mark.parametrize("create_optimizer", [nevergrad_bio.SDARO, nevergrad_bio.Menagerie, ng.optimizers.TwoPointsDE])
def test_pymoo_function_evaluates_permutations_with_any_optimizer(create_optimizer):
    problem = RecordingProblem(compute_displacement, n_var=8, xl=0, xu=7, vtype=int)
    function = nevergrad_bio.PymooFunction(problem, permutation=True, repair=StartAtZeroRepair())
    function.parametrization.random_state.seed(SEED)
    recommendation = create_optimizer(function.parametrization, budget=80).minimize(function)
    best_displacement = compute_displacement(function.decode(recommendation.value)[None])
    assert_permutations(problem.evaluated_points)
    assert not problem.evaluated_points[:, 0].any()
    assert best_displacement == compute_displacement(problem.evaluated_points).min()
    if create_optimizer is nevergrad_bio.Menagerie:
        assert best_displacement <= 2


@pytest.mark.parametrize("to_sampling", [np.array, pd.DataFrame, lambda X: [{"X": x} for x in X]])
def test_permutation_problem_is_detected_from_initial_points(to_sampling):
    tours = np.random.default_rng(SEED).random((6, 8)).argsort(axis=1)
    problem = RecordingProblem(n_var=8, xl=0, xu=7, vtype=int)
    minimize(problem, SDARO(sampling=to_sampling(tours)), ("n_eval", 60), seed=SEED)
    assert_permutations(problem.evaluated_points)
    assert (problem.evaluated_points[:6] == tours).all()


@pytest.mark.parametrize(
    "sampling", [PermutationRandomSampling(), pd.DataFrame(itertools.permutations(range(4)), columns=list("abcd"))]
)
def test_permutation_sampling_of_named_integers_is_rejected(sampling):
    problem = BlackBox(lambda **_: 0, dict.fromkeys("abcd", range(4)))
    with pytest.raises(ValueError, match="Declare an order as a Permutation"):
        minimize(problem, SDARO(sampling=sampling), ("n_eval", 9))
