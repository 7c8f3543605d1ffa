"""The formulas and distributions of the public operators. swarms/test_equations.py tests their use in the swarms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pymoo_bio import operators
from pymoo_bio.core.space import Box
from tests.helpers.common import SEED

BOX = Box.from_bounds(np.array([0.0, 100]), np.array([1.0, 300]))


@pytest.fixture
def rng():
    return np.random.default_rng(SEED)


def test_random_steps_follow_their_distributions(rng):
    assert stats.kstest(operators.cauchy(rng, 5000), "cauchy").pvalue > 1e-4
    assert stats.kstest(operators.student_t(rng, (50, 100), 3).ravel(), stats.t(3).cdf).pvalue > 1e-4
    assert stats.kstest(operators.levy(rng, 5000, exponent=1, scale=2) / 2, "cauchy").pvalue > 1e-4
    tail_probability = np.mean(np.abs(operators.levy(rng, 400_000)) > 10)
    assert tail_probability == pytest.approx(2 * stats.levy_stable(1.5, 0).sf(10), rel=0.15)


def test_levy_rejects_exponent_out_of_range(rng):
    with pytest.raises(ValueError, match="exponent must be strictly between 0 and 2, got 2"):
        operators.levy(rng, 3, exponent=2)


def test_opposite_reflects_through_box_center():
    assert_allclose(operators.opposite(np.array([[0.2, 300]]), BOX), [[0.8, 100]])


def test_horizontal_crossover_blends_pairs_of_distinct_parents(rng):
    X = BOX.scale(rng.random((7, 2)))
    children, rows = operators.horizontal_crossover(X, rng)
    parents = X[rows]
    mates = X[np.roll(rows, 3)]
    parent_weights = (children - mates) / (parents - mates)  # r + c, which is in [-1, 2]
    assert len(set(rows)) == 6
    assert (np.abs(parent_weights - 0.5) <= 1.5).all()


def test_vertical_crossover_blends_one_variable_with_another(rng):
    X = BOX.scale(rng.random((7, 2)))
    unit_parents = (X - BOX.sampling_lower) / BOX.width
    unit_children = (operators.vertical_crossover(X, BOX, rng) - BOX.sampling_lower) / BOX.width
    assert (np.isclose(unit_parents, unit_children).sum(axis=1) == 1).all()
    assert (unit_children >= unit_parents.min(axis=1, keepdims=True) - 1e-12).all()
    assert (unit_children <= unit_parents.max(axis=1, keepdims=True) + 1e-12).all()


def test_differential_mutation_moves_towards_best_and_away_from_partner(rng):
    mutants = operators.differential_mutation(np.zeros((2000, 2)), np.array([1, 0]), np.tile([0, 1], (2000, 1)), rng)
    assert stats.kstest(np.append(mutants[:, 0], -mutants[:, 1]), "uniform").pvalue > 1e-4
