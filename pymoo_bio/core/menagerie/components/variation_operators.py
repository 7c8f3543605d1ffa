"""The variation operators of multi-objective DE. Each returns one offspring per row of its `MatingParents`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymoo_bio.core.menagerie.config import MultiObjectiveDEConfig
from pymoo_bio.core.menagerie.state import MenagerieState
from pymoo_bio.core.points import Array


class MatingParents(NamedTuple):
    """The positions from which offspring are created. Each field has the shape (offspring, variables).

    `base` is the selected parent. The neighbours are near it in objective space, and the random members are any two.
    """

    base: Array
    first_neighbour: Array
    second_neighbour: Array
    first_random: Array
    second_random: Array

    def select_rows(self, rows: slice) -> MatingParents:
        return MatingParents(*(positions[rows] for positions in self))


def extrapolate_from_neighbour(state: MenagerieState, parents: MatingParents) -> Array:
    """Extrapolate or interpolate along the line from a neighbour, with a small step towards the other neighbour."""
    base = parents.base
    line_factors = state.rng.uniform(*MultiObjectiveDEConfig.extrapolation_bounds, (len(base), 1))
    lateral_factors = state.rng.normal(0, MultiObjectiveDEConfig.lateral_step_std, line_factors.shape)
    return base + line_factors * (base - parents.first_neighbour) + lateral_factors * (parents.second_neighbour - base)


def apply_differential_mutation(state: MenagerieState, parents: MatingParents) -> Array:
    """Add a scaled random difference to a neighbour, and copy a few variables of that mutant by binomial crossover."""
    count = len(parents.base)
    scale_factors = state.rng.choice(MultiObjectiveDEConfig.scale_factors, (count, 1))
    mutants = parents.first_neighbour + scale_factors * (parents.first_random - parents.second_random)
    is_from_mutant = _sample_variable_mask(state, count, MultiObjectiveDEConfig.crossover_rate)
    return np.where(is_from_mutant, mutants, parents.base)


def apply_crossover_and_mutation(state: MenagerieState, parents: MatingParents) -> Array:
    """Apply uniform crossover with a random member, perturbed as in simulated binary crossover (SBX), and mutate."""
    rng = state.rng
    shape = parents.base.shape
    spread_factors = rng.laplace(0, MultiObjectiveDEConfig.crossover_spread, shape)
    donors = parents.first_random + spread_factors * (parents.first_random - parents.base)
    offspring = np.where(rng.random(shape) < 0.5, donors, parents.base)
    is_mutated = rng.random(shape) < MultiObjectiveDEConfig.expected_mutation_count / state.variable_indices.n_var
    return offspring + is_mutated * state.box.width * rng.laplace(0, MultiObjectiveDEConfig.mutation_scale, shape)


def perturb_coordinates(state: MenagerieState, parents: MatingParents) -> Array:
    """Take a normal step with a log-uniform standard deviation, usually in one variable."""
    count = len(parents.base)
    stds = state.box.width * 10 ** state.rng.uniform(*MultiObjectiveDEConfig.coordinate_log10_std_bounds, (count, 1))
    steps = stds * state.rng.standard_normal(parents.base.shape)
    extra_probability = MultiObjectiveDEConfig.expected_extra_coordinate_count / state.variable_indices.n_var
    return parents.base + _sample_variable_mask(state, count, extra_probability) * steps


def sample_around_centroid(state: MenagerieState, parents: MatingParents) -> Array:
    """Average the parent and its neighbours, which cancels errors across the front but keeps the position along it."""
    centroids = (parents.base + parents.first_neighbour + parents.second_neighbour) / 3
    noise_factors = state.rng.normal(0, MultiObjectiveDEConfig.centroid_noise_std, centroids.shape)
    return centroids + noise_factors * (parents.first_neighbour - parents.second_neighbour)


def _sample_variable_mask(state: MenagerieState, row_count: int, probability: float) -> Array:
    """Sample a mask that selects one random variable in each row, and each other variable with `probability`."""
    variable_indices = state.variable_indices
    mask = state.rng.random((row_count, state.box.n_var)) < probability
    forced_columns = variable_indices.movable[state.rng.integers(variable_indices.n_var, size=row_count)]
    mask[np.arange(row_count), forced_columns] = True
    return mask


VARIATION_OPERATORS: list[Callable[[MenagerieState, MatingParents], Array]] = [
    extrapolate_from_neighbour,
    apply_differential_mutation,
    apply_crossover_and_mutation,
    perturb_coordinates,
    sample_around_centroid,
]
