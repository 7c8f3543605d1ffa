"""Reads the `sampling` argument: the initial points of a run, some of which may already be evaluated."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from pymoo.core.algorithm import Algorithm
from pymoo.core.individual import Individual
from pymoo.core.population import Population
from pymoo.core.problem import Problem

from pymoo_bio.core.points import Array, Points
from pymoo_bio.core.problem import ProblemSpec
from pymoo_bio.core.space import ArraySpace, NamedSpace, SearchSpace
from pymoo_bio.core.space.categorical_labels import OutOfDomainError
from pymoo_bio.core.space.composite_types import flatten_design
from pymoo_bio.exceptions import InputWarning
from pymoo_bio.integration.pymoo.hooks import get_problem_hooks
from pymoo_bio.integration.pymoo.permutation_detection import (
    get_design_dtype,
    has_only_permutations,
    is_permutation_sample,
    is_permutation_sampling,
)
from pymoo_bio.integration.pymoo.population import (
    collect_output,
    convert_output_to_points,
    create_failed_points,
    find_missing_output_key,
)
from pymoo_bio.integration.pymoo.prior_evaluations import InitialPoints
from pymoo_bio.integration.pymoo.table_conversion import convert_rows_to_population, is_dataframe

_PERMUTATION_HINT = "Declare an order as a Permutation variable in a BlackBox"


class FailedDesign(NamedTuple):
    """A design at which an evaluation has failed, and the signature of the function version that failed."""

    design: object
    signature: Any


class Evaluated(Population):
    """A population of successful evaluations. `failed` lists the failed designs, which a warm start does not retry.

    The class name is part of the run identity that journals store.
    """

    failed: Sequence[FailedDesign] = ()

    def __array_finalize__(self, source: object) -> None:
        self.failed = getattr(source, "failed", ())

    def __reduce__(self) -> tuple[object, ...]:
        return Evaluated.from_individuals, (list(self), self.failed)

    @staticmethod
    def from_individuals(successes: Sequence[Individual], failed: Sequence[FailedDesign]) -> Evaluated:
        population = Population.create(*successes).view(Evaluated)
        population.failed = failed
        return population


def validate_sampling(sampling: object) -> None:
    """Raise a TypeError unless `sampling` is None, a collection of points, or a `Sampling` instance."""
    is_collection = isinstance(sampling, np.ndarray | list | tuple) or is_dataframe(sampling)
    if isinstance(sampling, type) or not (sampling is None or callable(sampling) or is_collection):
        raise TypeError(
            "sampling must be an array, a list or tuple of rows, a DataFrame, a Population, a Sampling instance, "
            f"another callable that is not a class, or None, got {sampling!r:.80}."
        )


def resolve_sampling(algorithm: Algorithm, sample_size: int) -> Any:
    """Return `algorithm.sampling`, or `sample_size` points drawn from it if it is a `Sampling`."""
    sampling = algorithm.sampling
    problem = algorithm.problem
    if is_permutation_sampling(sampling) and getattr(problem, "vars", None):
        raise ValueError(
            "sampling=PermutationRandomSampling() requires a problem without named variables, "
            f"got the variables {list(problem.vars)!r:.80}. {_PERMUTATION_HINT}, and omit sampling."
        )
    if callable(sampling):
        return sampling(problem, sample_size, random_state=algorithm.random_state, algorithm=algorithm)
    return sampling


def is_permutation_warm_start(sampling: Any, problem: Problem) -> bool:
    """Return whether a resolved `sampling` implies that the integer arrays of `problem` are permutations."""
    if sampling is None or get_design_dtype(problem) is not int or getattr(problem, "vars", None):
        return False
    with suppress(TypeError, ValueError):  # `split_warm_start` reports an invalid sampling
        X = _convert_to_population(sampling, problem).get("X")
        return is_permutation_sample(X.reshape(len(sampling), problem.n_var))
    return False


def iterate_persistent_failures(sampling: object, problem: Problem, problem_spec: ProblemSpec) -> Iterator[Points]:
    """Yield a failed point for each failure of `sampling` that is in the search space and would fail again."""
    if not isinstance(sampling, Evaluated) or not sampling.failed:
        return
    space = problem_spec.space
    for design in get_problem_hooks(problem).select_persistent_failures(sampling.failed):
        with suppress(TypeError, ValueError):  # the design may have an option that this problem lacks
            X = space.encode([design])
            if (space.snap(X) == X).all():
                yield create_failed_points(X, problem, problem_spec.optimization_config)


def split_warm_start(sampling: Any, algorithm: Algorithm, problem_spec: ProblemSpec) -> InitialPoints:
    """Validate a resolved `sampling`, and split it into positions to evaluate and points with valid results."""
    if sampling is None or not len(sampling):
        return InitialPoints(None, None)
    problem = algorithm.problem
    space = problem_spec.space
    try:
        population = _convert_to_population(sampling, problem)
        population = _drop_unknown_options(population, problem, space)
        if not len(population):
            return InitialPoints(None, None)
        X = space.encode([individual.X for individual in population])
    except (TypeError, ValueError) as error:
        raise ValueError(f"sampling does not match the problem. {error}") from None
    if np.isnan(X).any():
        row_count = np.isnan(X).any(axis=1).sum()
        raise ValueError(
            f"sampling must not contain NaN, got {row_count} row(s) with NaN. Remove those rows; the algorithm "
            "samples the remaining points itself."
        )
    if algorithm.repair is None:
        _validate_composite_variables(population, X, space)
    if not getattr(algorithm.evaluator, "skip_already_evaluated", True):
        return InitialPoints(X, None)

    is_evaluated = np.array([find_missing_output_key(individual, problem) is None for individual in population])
    is_allowed = problem_spec.box.is_allowed(X)
    is_within_bounds = ((space.box.lower <= X) & (space.box.upper >= X)).all(axis=1)
    # An evaluated point outside the domain is dropped. One that rounding changes is a new point, without results.
    is_in_domain = is_within_bounds & is_allowed
    has_valid_results = is_evaluated & is_in_domain & (space.snap(X) == X).all(axis=1)
    forbidden_count = int((~is_allowed & ~is_evaluated).sum())
    if forbidden_count:
        warnings.warn(
            f"`allowed` is false for {forbidden_count} point(s) of sampling, which are replaced by other points.",
            InputWarning,
            stacklevel=2,
        )
    positions = X[~is_evaluated | (is_in_domain & ~has_valid_results)]
    if not has_valid_results.any():
        return InitialPoints(positions if len(positions) else None, None)
    out = collect_output(population[has_valid_results], problem)
    evaluated_points = convert_output_to_points(X[has_valid_results], out, problem_spec.optimization_config)
    return InitialPoints(positions, evaluated_points)


def _validate_composite_variables(population: Population, X: Array, space: SearchSpace) -> None:
    """Raise a ValueError if the points and `space` disagree on being permutations, and warn of invalid mixtures.

    `X` holds the encoded positions of `population`.
    """
    box = space.box
    if isinstance(space, ArraySpace) and box.permutations and not has_only_permutations(population.get("X")):
        raise ValueError(
            "This problem's points are permutations, so each point of sampling must be a permutation of 0 to "
            f"{box.n_var - 1}, got {population.get('X').tolist()!r:.80}."
        )
    if not box.groups and (box.is_integer & ~box.is_categorical).all() and is_permutation_sample(X):
        raise ValueError(
            f"The {len(X)} points of sampling are all permutations, but the problem declares independent integer "
            f"variables, so the algorithm would generate points that are not permutations. {_PERMUTATION_HINT}."
        )
    is_unevaluated = np.array([individual.F is None or not len(individual.F) for individual in population])
    if any(not simplex.is_valid(X[is_unevaluated][:, columns], 0.0).all() for columns, simplex in box.mixtures):
        warnings.warn(
            "A mixture in sampling violates its total, its bounds, its step or at_most, and is replaced by "
            "the nearest valid one.",
            InputWarning,
            stacklevel=2,
        )


def _convert_to_population(sampling: Any, problem: Problem) -> Population:
    """Convert individuals, a DataFrame, dicts or the rows of an array to a population."""
    if all(isinstance(element, Individual) for element in sampling):
        hooks = get_problem_hooks(problem)
        return Population.create(*map(hooks.convert_warm_start_individual, sampling))
    if is_dataframe(sampling):
        return convert_rows_to_population(sampling.to_dict("records"), problem)
    if all(isinstance(element, Mapping) for element in sampling):
        return convert_rows_to_population(sampling, problem)
    designs = sampling if getattr(problem, "vars", None) else np.array(sampling, float, ndmin=2)
    return Population.create(*(Individual(X=design) for design in designs))


def _drop_unknown_options(population: Population, problem: Problem, space: SearchSpace) -> Population:
    """Drop the evaluated individuals with an option that `space` lacks. Warn, since the option may be misspelt."""
    if not isinstance(space, NamedSpace):
        return population
    types_with_options = {
        name: variable_type for name, variable_type in space.element_types.items() if variable_type.declared_options
    }
    if not types_with_options:
        return population
    is_kept = np.ones(len(population), bool)
    last_error_message = ""
    for row, individual in enumerate(population):
        if find_missing_output_key(individual, problem) is None and isinstance(individual.X, dict):
            try:
                values = flatten_design(space.top_level_types, individual.X)
                for name in types_with_options.keys() & values.keys():
                    types_with_options[name].encode(name, [values[name]])
            except OutOfDomainError as error:
                is_kept[row] = False
                last_error_message = str(error)
    if last_error_message:
        warnings.warn(
            f"{(~is_kept).sum()} evaluated point(s) of sampling are ignored. {last_error_message}",
            InputWarning,
            stacklevel=2,
        )
    return population[is_kept]
