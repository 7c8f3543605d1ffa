"""Variation operators for integer, binary and categorical variables."""

import numpy as np

from pymoo_bio.core.menagerie.config import DiscreteSearchConfig
from pymoo_bio.core.menagerie.state import MenagerieState
from pymoo_bio.core.points import Array


def recombine_unordered_variables(
    state: MenagerieState, offspring: Array, first_parents: Array, second_parents: Array
) -> None:
    """Overwrite the categorical and binary variables of `offspring` by uniform crossover of the two parents.

    Differences between the values of such variables are meaningless, so differential mutation does not apply.
    """
    columns = np.concatenate([state.variable_indices.categoricals, state.variable_indices.binaries])
    is_from_first = state.rng.random((len(offspring), len(columns))) < 0.5
    offspring[:, columns] = np.where(is_from_first, first_parents[:, columns], second_parents[:, columns])


def mutate_integers(state: MenagerieState, offspring: Array, parents: Array) -> None:
    """Change one integer in random rows of `offspring`, and in each row that equals its parent.

    Without this mutation, a population would lose the diversity of its integer variables permanently.
    """
    integers = state.variable_indices.integers
    equals_parent = (state.box.snap(offspring) == state.box.snap(parents)).all(axis=1)
    is_selected = state.rng.random(len(offspring)) < DiscreteSearchConfig.mutation_probability
    rows = (equals_parent | is_selected).nonzero()[0]
    columns = integers[state.rng.integers(len(integers), size=len(rows))]
    offspring[rows, columns] = sample_integer_moves(state, offspring[rows, columns], columns)


def sample_integer_moves(state: MenagerieState, values: Array, columns: Array) -> Array:
    """Sample a replacement for each of `values`, which belong to the integer variables `columns`.

    An ordinal variable usually moves to an adjacent value. A categorical one moves to any other option.
    """
    rng = state.rng
    lower = np.ceil(state.box.lower[columns])
    upper = np.floor(state.box.upper[columns])
    value_counts = upper - lower + 1
    values = np.clip(np.rint(values), lower, upper)

    step_lengths = np.floor(value_counts ** (rng.random(len(columns)) ** DiscreteSearchConfig.step_length_exponent))
    steps = step_lengths * rng.choice([-1, 1], len(columns))
    is_within_bounds = (lower <= values + steps) & (values + steps <= upper)
    ordinal_values = np.clip(np.where(is_within_bounds, values + steps, values - steps), lower, upper)

    skipped_options = np.floor(rng.random(len(columns)) * (value_counts - 1))
    categorical_values = lower + (values - lower + 1 + skipped_options) % value_counts
    return np.where(state.box.is_categorical[columns], categorical_values, ordinal_values)


def sample_integer_neighbours(state: MenagerieState, x: Array, change_counts: Array) -> Array:
    """Return one copy of `x` per entry of `change_counts`, in which that many integer variables are changed."""
    integers = state.variable_indices.integers
    random_keys = state.rng.random((len(change_counts), len(integers)))
    midpoints = state.box.scale(np.array(0.5))[integers]
    is_set = np.isin(integers, state.variable_indices.binaries) & (x[integers] > midpoints)
    if is_set.any() and not is_set.all():
        # Exponential keys, scaled by the size of their group, clear bits as often as they change another variable.
        # Moves then tend to respect a capacity constraint.
        group_sizes = np.where(is_set, is_set.sum(), (~is_set).sum())
        random_keys = -np.log1p(-random_keys) * group_sizes
    ranks = random_keys.argsort(axis=1).argsort(axis=1)
    rows, integer_indices = (ranks < change_counts[:, None]).nonzero()
    columns = integers[integer_indices]
    X = np.tile(x, (len(change_counts), 1))
    X[rows, columns] = sample_integer_moves(state, x[columns], columns)
    return X
