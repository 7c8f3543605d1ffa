"""The state that Menagerie's components share.

As in any algorithm, attributes are rebound and arrays are never modified in place, so a shallow copy is a snapshot.
"""

import copy
import logging
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymoo_bio.core.archive import ArchiveSnapshot
from pymoo_bio.core.constraint_handling import ConstraintHandler
from pymoo_bio.core.local_search.slsqp import is_significant_improvement
from pymoo_bio.core.menagerie.config import SchedulerConfig
from pymoo_bio.core.menagerie.noise_detector import NoiseDetector
from pymoo_bio.core.noise import NoiseStatus
from pymoo_bio.core.points import Array, BatchGenerator, Points
from pymoo_bio.core.problem import ProblemSpec, RunConfig
from pymoo_bio.core.space import Box
from pymoo_bio.core.space.log_transform import LogTransform

_logger = logging.getLogger(__name__)


class MenagerieOptions(NamedTuple):
    """The inputs of a run, from the framework and from the user."""

    problem_spec: ProblemSpec
    run_config: RunConfig

    pop_size: int | None
    """The user's population size, or None if the budget determines it."""

    constraint_handler: ConstraintHandler | None
    """The user's constraint handler, or None if each component uses its default."""

    excluded_components: frozenset[str]

    initial_sigma: Array | None
    """The expected distance from the user's initial point to the optimum, per variable."""


@dataclass
class EvaluationBudget:
    """The numbers of evaluations that a run plans for and has spent."""

    planned: float
    n_workers: int
    spent: int = 0

    is_default: bool = False
    """Whether `planned` is a default value, because the framework has reported neither a budget nor any progress."""

    spent_at_last_improvement: int = 0
    """The value of `spent` at the last significant improvement of the incumbent."""

    @property
    def remaining(self) -> float:
        return max(self.planned - self.spent, 0)

    @property
    def spent_since_improvement(self) -> int:
        return self.spent - self.spent_at_last_improvement

    def round_up_batch_size(self, size: float) -> int:
        """Round `size` up to a multiple of `n_workers`, so that no worker is idle."""
        return self.n_workers * math.ceil(size / self.n_workers)

    def update_plan(self, progress: float) -> None:
        """Estimate `planned` from the run's `progress`, since the framework may limit time, generations or nothing."""
        if progress > 0 and self.spent:
            self.planned = round(self.spent / progress)
            self.is_default = False
        while self.planned <= self.spent:
            self.planned *= 2


class VariableIndices:
    """The column indices of the variables that are not fixed, by variable type.

    `movable` has all `n_var` of them. `integers` includes `binaries`, which have two values, and `categoricals`, which
    have more. The columns of a permutation are only in `movable`, so most components treat them as random keys.
    """

    def __init__(self, box: Box) -> None:
        movable = (box.n_values > 1).nonzero()[0]
        is_integer = box.is_integer & ~box.is_in_permutation
        integers = movable[is_integer[movable]]
        self.movable = movable
        self.n_var = len(movable)
        self.reals = movable[~box.is_integer[movable]]
        self.integers = integers
        self.categoricals = integers[box.is_categorical[integers] & (box.n_values[integers] > 2)]
        self.binaries = integers[box.n_values[integers] == 2]


class MenagerieState:
    """The state that all components of one stage share. Its points are in the coordinates of `transform`.

    Attributes
    ----------
    initial_points : Points
        The points that were evaluated before this stage.
    best_initial_points : Points
        At most `population_size` of those, best first.
    population_size : int
        The size of the population that is reported to the framework, and of the surrogate's elite.
    noise_detector : NoiseDetector or None
        The state of the test for noise, until that has ended.
    point_to_repeat : Array or None
        The design whose exact repeat is being requested, in the framework's coordinates.
    follows_surrogate : bool
        Whether `best_initial_points` come from Bayesian optimization, and are therefore clustered.
    recommended_point : Points or None
        Under noise, the surrogate's recommendation, which replaces the point with the best mean as the result.
    surrogate_recommendation : Points or None
        The point that the surrogate recommended at the switch to the portfolio.
    """

    archive: ArchiveSnapshot

    def __init__(
        self,
        transform: LogTransform,
        rng: np.random.Generator,
        budget: EvaluationBudget,
        options: MenagerieOptions,
        initial_points: Points,
        population_size: int,
    ) -> None:
        self.transform = transform
        self.box = transform.box
        self.variable_indices = VariableIndices(transform.box)
        self.rng = rng
        self.budget = budget
        self.options = options
        self.initial_points = initial_points
        self.best_initial_points = initial_points.select_best(population_size)
        self.incumbent = initial_points.select_best()
        self.population_size = population_size
        self.is_multi_objective = initial_points.F is not None
        self.is_constrained = initial_points.constraints is not None
        self.is_noisy = False
        self.noise_detector: NoiseDetector | None = None
        self.point_to_repeat: Array | None = None
        self.follows_surrogate = False
        self.recommended_point: Points | None = None
        self.surrogate_recommendation: Points | None = None

    def __copy__(self) -> MenagerieState:
        clone = object.__new__(MenagerieState)
        vars(clone).update(vars(self))
        clone.budget = copy.copy(self.budget)
        return clone

    @property
    def has_constraints_or_integers(self) -> bool:
        return self.is_constrained or len(self.variable_indices.integers) > 0

    @property
    def empty_batch(self) -> Array:
        """An array of the shape (0, variables)."""
        return self.incumbent.X[:0]

    def get_latest_points(self, count: int) -> Points:
        """Return the archive's latest `count` points, including failed ones, with the oldest first."""
        return self.transform.transform_points(self.archive.get_latest_points(count) or self.initial_points[:0])

    def sample_uniform(self, count: int) -> Array:
        return self.box.map_unit_samples(self.rng.random((count, self.box.n_var)))

    def request_repeat(self, is_noise_dominant: bool = False) -> Array | None:
        """Set and return `point_to_repeat`. It is None unless the noise test needs a repeat and has none pending."""
        self.point_to_repeat = None
        detector = self.noise_detector
        if detector is None or any(np.array_equal(x, detector.repeated_design) for x in self.archive.pending):
            return None
        if updated_detector := detector.request_repeat(is_noise_dominant):
            self.noise_detector = updated_detector
            self.point_to_repeat = updated_detector.repeated_design
        return self.point_to_repeat

    def update_noise_status(self, points: Points) -> None:
        """Pass `points`, which are in the framework's coordinates, to the noise test."""
        if self.noise_detector is None:
            return
        self.noise_detector = self.noise_detector.add_points(points)
        if self.noise_detector.status is NoiseStatus.NOISY:
            _logger.info("Detected noise: repeated evaluations of a design differ.")
            self.is_noisy = True
            self.noise_detector = None

    def evaluate(self, X: Array) -> BatchGenerator[Points]:
        """Evaluate the rows of `X`, update the budget and the incumbent, and return the results of these rows.

        The yielded batch begins with any `point_to_repeat`, and ends with a filler point for each idle worker.
        """
        row_count = len(X)
        X = self.box.clip(X)
        first_row = 0 if self.point_to_repeat is None else 1
        idle_worker_count = -(first_row + row_count) % self.budget.n_workers
        if idle_worker_count:
            X = np.vstack([X, self._sample_filler_points(idle_worker_count)])
        batch = self.transform.inverse_transform(X)
        if self.point_to_repeat is not None:  # A round trip through `transform` could change its last digits.
            batch = np.vstack([self.point_to_repeat, batch])
            X = np.vstack([self.transform.transform(self.point_to_repeat), X])

        points = yield batch

        self.point_to_repeat = None
        self.update_noise_status(points)
        points = self.transform.transform_points(points, batch, X)
        self.budget.spent += points.evaluation_count
        self.is_constrained |= points.constraints is not None
        self.update_incumbent(points)
        if idle_worker_count or first_row:
            return points[first_row : first_row + row_count]
        return points

    def update_incumbent(self, points: Points) -> None:
        row = points.find_best_row()
        if points.get_sort_key(row) < self.incumbent.get_sort_key():
            best_point = points[[row]]
            if is_significant_improvement(best_point, self.incumbent):
                self.budget.spent_at_last_improvement = self.budget.spent
            self.incumbent = best_point

    def _sample_filler_points(self, count: int) -> Array:
        """Sample normal perturbations of the incumbent. A step that would cross a bound is reversed."""
        box = self.box
        real_stds = box.width * 10 ** self.rng.uniform(*SchedulerConfig.filler_log10_std_bounds, (count, 1))
        stds = np.where(box.is_integer, SchedulerConfig.filler_integer_std, real_stds)
        X = self.incumbent.X + stds * self.rng.standard_normal((count, box.n_var))
        return box.clip(np.where(box.clip(X) == X, X, 2 * self.incumbent.X - X))
