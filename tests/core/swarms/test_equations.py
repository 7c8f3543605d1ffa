"""Each step of the swarms is compared with its paper's equation, computed independently with fixed random numbers."""

import contextlib
import dataclasses
import itertools
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from pymoo_bio import Epsilon, Feasibility, Penalty
from pymoo_bio.core.points import Points
from pymoo_bio.core.space import Box
from pymoo_bio.core.swarms import SWARM_SEARCH_CLASSES, sampling

X = np.array([[1.0, -2.0, 3.0], [0.5, 1.0, -1.0], [-3.0, 2.0, 4.0], [2.0, 2.5, -0.5]])  # f = 14, 2.25, 29, 10.5
BEST = X[1]
PARTNERS = np.roll(X, -1, axis=0)  # with `ConstantRng`, `Search.others` selects the next row
T = 0.4  # the progress, t / T
LEVY_STEP = 0.1 * 0.6965745 * 0.7 / 0.7 ** (1 / 1.5)  # with Mantegna's sigma for an exponent of 1.5


class ConstantRng:
    """A stub of `np.random.Generator` whose samples are known.

    A uniform sample is at the fraction `u` of its range, a normal one is `normal_value`, and an integer is the lowest.
    """

    def __init__(self, u, normal_value=0.7):
        self.u = u
        self.normal_value = normal_value

    def random(self, size=()):
        return np.full(size, self.u)

    def uniform(self, low, high, size=()):
        return low + (high - low) * self.random(size)

    def standard_normal(self, size=()):
        return np.full(size, self.normal_value)

    def standard_cauchy(self, size=None):
        return self.normal_value if size is None else self.normal_value * np.arange(1, size + 1)

    def standard_t(self, df, size):
        return np.full(size, 1 / df)

    def integers(self, low, high=None, size=None):
        return np.full(size, 0 if high is None else low)

    def permutation(self, n):
        return np.arange(n)

    def permuted(self, values, axis):
        return values


def evaluate_sphere(positions):
    return (positions**2).sum(axis=1)


def create_constant_objective(value):
    return lambda positions: np.full(len(positions), value)


def collect_batches(generator, objective=evaluate_sphere):
    """Run `generator` to its end on `objective`, and return the batches that it yields."""
    batches = []
    with contextlib.suppress(StopIteration):
        batches.append(next(generator))
        for _ in range(1000):
            results = Points.from_results(batches[-1], objective(batches[-1]))
            batches.append(generator.send(results))
        pytest.fail("The generator has not ended after 1000 batches.")
    return batches


def start_swarm(name, u=0.3, positions=X, upper=100.0, **options):
    """Return the algorithm `name`, started at `positions` in the box [-upper, upper], with `ConstantRng(u)`."""
    swarm = SWARM_SEARCH_CLASSES[name](pop_size=len(positions), **options)
    upper_bounds = np.ones(positions.shape[1]) * upper
    collect_batches(swarm.start(Box.from_bounds(-upper_bounds, upper_bounds), ConstantRng(u), positions))
    return swarm


def create_points(f, cv):
    return Points.from_results(np.zeros((len(f), 1)), np.array(f, float), np.array(cv, float)[:, None])


def compute_running_operator(u):
    return (math.e - math.exp(T**2)) * math.sin(2 * math.pi * u) * (np.arange(3) < math.ceil(3 * u))


def test_aro_takes_detour_if_energy_exceeds_one():
    assert 4 * (1 - T) * math.log(1 / 0.6) > 1
    expected = PARTNERS + compute_running_operator(0.6) * (X - PARTNERS)
    assert_allclose(start_swarm("ARO", 0.6).forage_or_hide(T), expected)


def test_aro_detour_noise_is_equal_in_all_coordinates():
    assert_allclose(start_swarm("ARO", 0.96).detour(np.zeros((4, 3))), PARTNERS + 0.7)


def test_aro_hides_in_burrow_that_differs_in_one_coordinate():
    assert 4 * (1 - T) * math.log(1 / 0.7) < 1
    burrows = X + (1 - T) * 0.7 * np.array([1, 0, 0]) * X
    expected = X + compute_running_operator(0.7) * (0.7 * burrows - X)
    assert_allclose(start_swarm("ARO", 0.7).forage_or_hide(T), expected)


def test_redraw_outside_resamples_only_out_of_bounds_coordinates():
    assert_allclose(start_swarm("ARO").redraw_outside(np.array([[500.0, 1.0, -101.0]])), [[-40, 1, -40]])


def test_sdaro_mutation_follows_eq_3_7_with_decreasing_probability():
    V = X + 1
    candidates = Points.from_results(V, evaluate_sphere(V))
    (mutants,) = collect_batches(start_swarm("SDARO").refine(candidates, 0.5))  # 0.3 > 0.25
    assert_allclose(mutants, V + 0.3 * (BEST - V) - 0.3 * (PARTNERS - V))
    assert collect_batches(start_swarm("SDARO").refine(candidates, 0.6)) == []  # 0.3 < 0.36


def test_unscrambled_sobol_and_halton_match_reference_values():
    rng = np.random.default_rng(0)
    assert_array_equal(sampling.sobol(3, 2, rng, False), [[0, 0], [0.5, 0.5], [0.75, 0.25]])
    assert_allclose(sampling.halton(4, 2, rng, False), [[0, 0], [1 / 2, 1 / 3], [1 / 4, 2 / 3], [3 / 4, 1 / 9]])


def test_scrambled_sobol_is_stratified_and_excludes_center():
    samples = sampling.sobol(16, 5, np.random.default_rng(0), True)
    assert_array_equal(np.sort(np.floor(16 * samples), axis=0).T, [range(16)] * 5)
    assert not (samples == 0.5).any()


def test_logistic_tent_map_follows_eq_8_and_escapes_fixed_point():
    orbit = sampling.logistic_tent(20, 1, np.random.default_rng(0), 0.3)[:, 0]
    for x, next_x in itertools.pairwise(orbit):
        tent = x if x < 0.5 else 1 - x
        assert next_x == pytest.approx((0.3 * x * (1 - x) + 3.7 * tent / 2) % 1)
    assert sampling.logistic_tent(3, 2, ConstantRng(0.5), 0.3).all()  # 0.5 maps to 1 mod 1


@pytest.mark.parametrize(
    ("u", "options", "expected"),
    [
        (0.3, {}, -0.8 * ((X[1] + X[2]) / 2 - X) - BEST),
        (0.3, {"attack_probability": 0.2}, BEST - 0.8 * math.exp(-0.4) * (PARTNERS - X)),
        (0.3, {"hunting_probability": 0.2}, (math.exp(-0.4) * PARTNERS - X) / 2),
        (0.8, {}, (math.exp(0.6) * PARTNERS + X) / 2),
    ],
    ids=["attack", "persecution", "scavenging", "scavenging with sigma 1"],
)
def test_doa_hunt_follows_eqs_8_to_10(u, options, expected):
    assert_allclose(start_swarm("DOA", u, **options).hunt(), expected)


def test_horizontal_crossover_follows_eqs_14_and_15():
    children, rows = start_swarm("CDOA").cross_horizontally()
    mates = X[[2, 3, 0, 1]]
    assert_allclose(children[np.argsort(rows)], 0.3 * X + 0.7 * mates - 0.4 * (X - mates))


@pytest.mark.parametrize(("upper", "width_ratio"), [(100.0, 1), (np.array([100.0, 10.0, 10.0]), 10)])
def test_vertical_crossover_follows_eq_16_in_units_of_each_range(upper, width_ratio):
    expected = np.column_stack([0.3 * X[:, 0] + 0.7 * width_ratio * X[:, 1], X[:, 1:]])
    assert_allclose(start_swarm("CDOA", upper=upper).cross_vertically(), expected)


def test_doa_replaces_weakest_member_even_by_worse_point():
    swarm = start_swarm("DOA")  # survival rates 0.56, 1, 0 and 0.69
    collect_batches(swarm.replace_weakest(), create_constant_objective(1e9))
    assert_allclose(swarm.pop.X, [X[0], X[1], BEST + (X[0] - X[1]) / 2, X[3]])


def test_epsilon_doa_computes_survival_rates_per_group():
    swarm = start_swarm("EpsilonDOA")
    swarm.pop = create_points([5, 1, -9, -1], [0, 0, 3, 2]).with_positions(X)
    (successors,) = collect_batches(swarm.replace_weakest())
    assert_allclose(successors, [X[1] + (X[0] - X[1]) / 2, X[3] + (X[2] - X[3]) / 2])
    assert_allclose(swarm.pop.X[[0, 2]], successors)


@pytest.mark.parametrize("cv", [[0, 0, 0, 0], [0, 0, 0, 7]])
def test_epsilon_doa_replaces_no_member_of_uniform_or_singleton_group(cv):
    swarm = start_swarm("EpsilonDOA")
    swarm.pop = create_points([1, 1, 1, 1], cv).with_positions(X)
    assert collect_batches(swarm.replace_weakest()) == []


def test_doa_pack_centers_are_distributed_as_means_of_random_subsets():
    swarm = start_swarm("DOA", positions=np.arange(12.0)[:, None])
    swarm.rng = np.random.default_rng(0)
    pack_centers = [swarm._sample_pack_centers()[0, 0] for _ in range(2000)]
    rng = np.random.default_rng(1)
    subset_means = [rng.choice(12, rng.integers(2, 7), replace=False).mean() for _ in range(2000)]
    assert stats.ks_2samp(pack_centers, subset_means).pvalue > 0.001


def test_epsilon_level_follows_eq_5():
    violations = np.arange(50.0, 0, -1)  # the tenth smallest is 10
    levels = [Epsilon().create_ranking(violations, progress).epsilon_level for progress in (0, 0.1, 0.5, 0.9)]
    assert levels == pytest.approx([10, 10 * 0.8**5, 0, 0])


@pytest.mark.parametrize(
    ("constraint_handler", "expected_order"),
    [(Feasibility(), [0, 1, 2, 3]), (Epsilon(quantile=0.5), [1, 0, 2, 3]), (Penalty(0.5), [2, 1, 0, 3])],
)
def test_constraint_handler_orders_points_with_nan_last(constraint_handler, expected_order):
    points = create_points([9, 5, 0, np.nan], [0, 1, 4, 0])
    ranking = constraint_handler.create_ranking(points.cv, 0.0)
    assert ranking.order(points).tolist() == expected_order
    assert np.argsort(ranking.score(points)).tolist() == expected_order
    assert ranking.better(points[expected_order[:-1]], points[expected_order[1:]]).all()
    assert not ranking.better(points, points).any()


def compute_gto_coefficients(u):
    """Return C and L (eqs. 2-3)."""
    C = (math.cos(2 * u) + 1) * (1 - T)
    return C, C * (2 * u - 1)


def test_gto_exploration_follows_three_moves_of_eq_1():
    assert_allclose(next(start_swarm("GTO", 0.01).step(T)), np.full((4, 3), -98))
    C, L = compute_gto_coefficients(0.8)
    assert_allclose(next(start_swarm("GTO", 0.8).step(T)), (0.8 - C) * X[0] + L * (0.6 * C * X))
    C, L = compute_gto_coefficients(0.3)
    assert_allclose(next(start_swarm("GTO", 0.3).step(T)), X - L * (L * (X - X[0]) + 0.3 * (X - X[0])))


def test_gto_reads_earlier_candidate_rows_as_overwritten():
    assert_array_equal(start_swarm("GTO")._sample_candidates(X + 10), [X[0], X[0] + 10, X[0] + 10, X[0] + 10])


@pytest.mark.parametrize("threshold", [0.8, 1.5])
def test_gto_follows_silverback_or_competes_by_threshold(threshold):
    C, L = compute_gto_coefficients(0.3)
    swarm = start_swarm("GTO", follow_threshold=threshold)
    G, exploitation_batch = collect_batches(swarm.step(T), create_constant_objective(1e9))
    if threshold <= C:
        M = (np.abs(G.mean(axis=0)) ** 2**L) ** (1 / 2**L)
        expected = L * M * (X - BEST) + X
    else:
        expected = BEST - (BEST * -0.4 - X * -0.4) * 3 * 0.7
    assert_allclose(exploitation_batch, expected)


def test_dgto_adaptive_position_search_follows_eqs_15_and_16():
    weight = (1 / (1 + math.exp((1 - T) ** (2 * T)))) ** 4
    _, L = compute_gto_coefficients(0.3)
    assert_allclose(next(start_swarm("DGTO").step(T)), weight * X - 0.3 * L * (X - X[0]))


def test_dgto_dimension_wise_update_keeps_improving_coordinates_of_rejected_candidate():
    swarm = start_swarm("DGTO")
    batches = collect_batches(swarm.update(np.array([[0.0, 50.0, 3.0]]), np.array([0])))
    assert_array_equal(np.vstack(batches), [[0, 50, 3], [0, -2, 3], [0, 50, 3]])  # x3 equals its parent's: no trial
    assert_array_equal(swarm.pop.X[0], [0, -2, 3])


def test_dgto_disturbance_gives_slowest_member_longest_step_and_then_moves_it_to_center():
    swarm = start_swarm("DGTO", dimension_wise=False)  # the mean is 13.9, so rows 0 and 2 are inferior
    previous_pop = Points.from_results(X, evaluate_sphere(X) + np.array([9, 2, 1, 4]))
    cauchy_batch, center_batch = collect_batches(swarm.disturb(previous_pop, T), create_constant_objective(1e9))
    K = (1 - T) ** (2 * T)
    assert_allclose(cauchy_batch, [X[2] - K * 1.4, X[0] - K * 0.7])
    # Row 0 improves faster than the superior rows, so only row 2 moves.
    assert_allclose(center_batch, [X[2] - 0.3 * (X[2] - (X[1] + X[3]) / 2)])


def test_dbo_role_sizes_are_6_6_7_11():
    assert [len(rows) for rows in start_swarm("DBO", positions=np.ones((30, 2))).roles] == [6, 6, 7, 11]


@pytest.mark.parametrize(
    ("u", "expected"),
    [
        (0.3, X + 0.1 * 2 * X + 0.3 * abs(X - X[2])),
        (0.95, X - 0.1 * 2 * X + 0.3 * abs(X - X[2])),
        (0.05, X + math.tan(0.05 * math.pi) * abs(X)),
    ],
)
def test_dbo_rollers_follow_eqs_1_and_2(u, expected):
    swarm = start_swarm("DBO", u)
    swarm.previous = 2 * X
    assert_allclose(swarm.roll(np.arange(4), BEST, T), expected)


def test_dbo_breed_forage_and_steal_follow_eqs_3_to_7():
    swarm = start_swarm("DBO")
    local_best = X[3]
    lower = T * local_best
    upper = (2 - T) * local_best
    expected_brood = np.clip(local_best + 0.3 * (X - lower) + 0.3 * (X - upper), lower, upper)
    assert_allclose(swarm.breed(X, local_best, T), expected_brood)
    assert_allclose(swarm.forage(X, BEST, T), X + 0.7 * (X - T * BEST) + 0.3 * (X - (2 - T) * BEST))
    assert_allclose(swarm.steal(X, local_best, BEST), BEST + 0.5 * 0.7 * (abs(X - local_best) + abs(X - BEST)))


@pytest.mark.parametrize(("u", "sine_or_cosine"), [(0.3, math.sin), (0.6, math.cos)])
def test_scdbo_rollers_follow_eq_9(u, sine_or_cosine):
    expected = LEVY_STEP * X + 2 * (1 - T) * sine_or_cosine(2 * math.pi * u) * abs(2 * u * BEST - X)
    assert_allclose(start_swarm("SCDBO", u).roll(np.arange(4), BEST, T), expected, rtol=1e-6)


def test_scdbo_disturbance_uses_iteration_as_degrees_of_freedom_and_progress_as_probability():
    swarm = start_swarm("SCDBO")
    swarm.iteration = 4
    candidates, _ = swarm.disturb(T)
    assert_allclose(candidates, X + X / 4)
    candidates, _ = swarm.disturb(0.2)
    assert len(candidates) == 0


def test_scdbo_levy_cauchy_mutation_follows_eq_15():
    mutants, rows = start_swarm("SCDBO").mutate_best(T)
    assert_allclose(mutants, [BEST + BEST * ((1 - T) * LEVY_STEP + T * 0.7)], rtol=1e-6)
    assert rows.tolist() == [1]


def test_scdbo_levy_tail_matches_exponent():
    swarm = start_swarm("SCDBO")
    swarm.rng = np.random.default_rng(0)
    step_lengths = np.abs(swarm._sample_levy_steps(400_000))
    assert (step_lengths > 0.5).sum() / (step_lengths > 2).sum() == pytest.approx(4**1.5, rel=0.1)


def test_afsa_tries_follow_swarm_prey_and_wander_in_order():
    positions = np.array([[60.0, 0], [30, 0], [-80, 80], [0, -20], [0, 20], [-90, -90]])
    swarm = start_swarm("AFSA", 0.6, positions, visual_range=0.21, try_number=2)  # visual range 42, step 5.25
    swarm.pop = Points.from_results(positions, np.array([9, 0, 5, 0, 0, 9.0]))
    f_by_batch = iter([[7, 7, 7], [7, 7, 7, 7, 1], [7, 7, 7, 7], [0] * 6])
    batches = collect_batches(swarm.step(T), lambda _: np.array(next(f_by_batch), float))
    centers, first_prey_batch, second_prey_batch, new_positions = batches
    assert_allclose(centers, [[20, 0], [15, 10], [15, -10]])
    assert_allclose(first_prey_batch, positions[1:] + 0.6 * 42 / math.sqrt(2))
    assert_allclose(second_prey_batch, first_prey_batch[:-1])
    assert_allclose(new_positions[0], [60 - 0.6 * 5.25, 0])  # eq. 5
    assert_allclose(new_positions[5], positions[5] + 0.6 * 5.25 / math.sqrt(2))  # eq. 1
    assert_allclose(new_positions[1:5], positions[1:5] + 0.6 * 42 / math.sqrt(2))  # eq. 6


@pytest.mark.parametrize("offset", [0, -1000])
def test_afsa_crowding_test_is_invariant_to_objective_offset(offset):
    swarm = start_swarm("AFSA")
    swarm.pop = create_points(np.array([10, 0, 10, 10]) + offset, [0] * 4)
    targets = create_points([2 + offset] * 2, [0, 0])
    rows, _ = swarm._apply_crowding_test(np.array([0, 2]), targets, np.array([3, 4]))
    assert rows.tolist() == [0]  # 2 * 3 < 6.18 < 2 * 4


def test_admafsa_visual_range_and_step_shrink_linearly():
    expected = (50 - (50 - 0.001) * T, 6.25 - (6.25 - 0.0002) * T)
    assert start_swarm("ADMAFSA").reach(T) == pytest.approx(expected)


def test_admafsa_wander_returns_opposite_points():
    swarm = start_swarm("ADMAFSA")
    swarm.box = Box.from_bounds(np.zeros(3), np.full(3, 10.0))
    assert_allclose(swarm.wander(X, None), 10 - X)


def test_admafsa_mutation_follows_eq_9_without_base_vector():
    mutants, rows = start_swarm("ADMAFSA", elite_weight=0.9, neighbour_weight=0.2).mutate_worst()
    assert_allclose(mutants, [0.9 * (BEST - X[2]) + 0.2 * (X[2] - X[0])])
    assert rows.tolist() == [2]


def test_admafsa_board_keeps_best_points_and_triggers_restart_on_stagnation():
    swarm = start_swarm("ADMAFSA", board_share=0.5, patience=3)
    swarm.rng = np.random.default_rng(0)
    objective = create_constant_objective(1e3)
    last_batch_sizes = [len(collect_batches(swarm.step(T), objective)[-1]) for _ in range(6)]
    assert last_batch_sizes == [1, 1, 4, 1, 1, 4]  # one mutant, or a new population
    assert swarm.board.f.tolist() == [2.25, 10.5]

    swarm.pop = create_points([99, 5, 99, 99], [0] * 4).with_positions(X)
    swarm.stagnation = 2
    swarm._update_board()
    assert swarm.board.f.tolist() == [2.25, 5]
    assert swarm.stagnation == 0


def test_defaults_equal_published_parameters():
    published_parameters = {
        "SDARO": {"pop_size": 50},
        "EpsilonCDOA": {"pop_size": 50, "hunting_probability": 0.5, "attack_probability": 0.7},
        "DGTO": {"pop_size": 30, "migration_probability": 0.03, "follow_threshold": 0.8, "violence": 3},
        "SCDBO": {"pop_size": 30, "deflection": 0.1, "light_weight": 0.3, "theft_scale": 0.5, "map_parameter": 0.3},
        "ADMAFSA": {"crowding": 0.618, "board_share": 0.1, "mutation_share": 0.05, "elite_share": 0.05, "patience": 20},
    }
    for name, parameters in published_parameters.items():
        assert parameters.items() <= dataclasses.asdict(SWARM_SEARCH_CLASSES[name]()).items()
