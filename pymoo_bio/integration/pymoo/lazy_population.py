"""Builds the populations `pop`, `opt` and `off` on first access, and detects individuals that users add to `pop`."""

import math
import warnings
from collections import deque
from typing import NamedTuple

import numpy as np
from pymoo.core.individual import Individual
from pymoo.core.population import Population
from pymoo.core.problem import Problem

from pymoo_bio.core.points import Points
from pymoo_bio.core.problem import ProblemSpec
from pymoo_bio.exceptions import InputWarning
from pymoo_bio.integration.pymoo.population import (
    collect_output,
    convert_output_to_points,
    create_population,
    find_missing_output_key,
)

_MAX_BUFFERED_COORDINATES = 1_000_000


class OffspringBuffer:
    """The batches that the current generation has evaluated.

    If it `is_bounded`, it drops the oldest batches beyond `_MAX_BUFFERED_COORDINATES`, but never the latest one.
    """

    def __init__(self, is_bounded: bool) -> None:
        self._max_coordinates = _MAX_BUFFERED_COORDINATES if is_bounded else math.inf
        self.clear()

    def clear(self) -> None:
        self.batches: deque[Points] = deque()
        self._coordinate_count = 0

    def add_batch(self, points: Points) -> None:
        self.batches.append(points)
        self._coordinate_count += points.X.size
        while self._coordinate_count > self._max_coordinates and len(self.batches) > 1:
            dropped_batch = self.batches.popleft()
            self._coordinate_count -= dropped_batch.X.size


class PopulationView(NamedTuple):
    """A cached population. `original_individuals` are its elements at creation, since users may replace them."""

    source: Points
    population: Population
    original_individuals: tuple[Individual, ...]


class PopulationViewCache:
    """Converts points to populations on first access, and detects a user's changes to them."""

    def __init__(self, problem_spec: ProblemSpec) -> None:
        self._space = problem_spec.space
        self._optimization_config = problem_spec.optimization_config
        self._views: dict[str, PopulationView] = {}

    def get_population(self, name: str, points: Points | None, source: Points | None = None) -> Population | None:
        """Return `points` as a population, cached under `name` until `source` (default: `points`) is replaced."""
        if points is None:
            return None
        if source is None:
            source = points
        if name not in self._views or self._views[name].source is not source:
            population = create_population(points, self._space)
            self._views[name] = PopulationView(source, population, tuple(population))
        return self._views[name].population

    def extract_injected_points(self, problem: Problem, assigned_population: Population | None = None) -> Points | None:
        """Return the new evaluated individuals of `pop` as points, discard its view, and warn of any other change.

        `assigned_population` is the value that the user has assigned to `pop`. Without it, `pop` is checked for
        in-place changes.
        """
        view = self._views.pop("pop", None)
        if assigned_population is not None:
            population = assigned_population
        elif view is not None:
            population = view.population
        else:
            return None
        original_ids = {id(individual) for individual in view.original_individuals} if view else set()
        new_individuals = [individual for individual in population if id(individual) not in original_ids]
        valid_individuals = [individual for individual in new_individuals if self._can_inject(individual, problem)]
        invalid_count = len(new_individuals) - len(valid_individuals)
        if invalid_count or (view and self._has_modified_positions(view)):
            ignored_change = (
                f"{invalid_count} new individual(s) that are unevaluated or outside the search space"
                if invalid_count
                else "a change to the X of an existing individual"
            )
            warnings.warn(
                "Only new, evaluated individuals in the search space can be added through `pop`; ignored "
                f"{ignored_change}. Create individuals with Population.new, and evaluate them with "
                "algorithm.evaluator.eval.",
                InputWarning,
                stacklevel=4,
            )
        if not valid_individuals:
            return None
        X = self._space.encode([individual.X for individual in valid_individuals])
        out = collect_output(Population.create(*valid_individuals), problem)
        return convert_output_to_points(X, out, self._optimization_config)

    def _can_inject(self, individual: Individual, problem: Problem) -> bool:
        """Return whether `individual` is evaluated, and is a valid point of the search space."""
        X = self._space.encode([individual.X])
        return find_missing_output_key(individual, problem) is None and bool((self._space.snap(X) == X).all())

    def _has_modified_positions(self, view: PopulationView) -> bool:
        """Return whether an original individual's `X` has changed. Only an identity encoding allows this check."""
        if not self._space.has_identity_encoding:
            return False
        return not np.array_equal([individual.X for individual in view.original_individuals], view.source.X)


def insert_best_points(population: Points, best: Points) -> Points:
    """Return `population` including `best`. A single best point replaces the worst; a Pareto front is appended."""
    population_keys = {x.tobytes() for x in population.X}
    missing_rows = [row for row, x in enumerate(best.X) if x.tobytes() not in population_keys]
    if not missing_rows:
        return population
    is_multi_objective = best.F is not None
    if is_multi_objective:
        return Points.join([population, best[missing_rows]])
    rows_by_rank = np.lexsort((population.f, population.cv))
    return population.with_replaced_rows(rows_by_rank[-1:], best)
