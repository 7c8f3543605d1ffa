"""The inputs that a framework gives the core: the specification of the problem, and the configuration of the run."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from pymoo_bio.core.objectives import OptimizationConfig
from pymoo_bio.core.points import Array, Points
from pymoo_bio.core.space import Box, SearchSpace


@dataclass(frozen=True, eq=False)
class ProblemSpec:
    """A framework-independent specification of a problem.

    Attributes
    ----------
    space
        The variables.
    optimization_config
        The objectives and the constraints on the outputs.
    input_constraint
        A predicate on a decoded design. A design for which it is false is never issued for evaluation.
    cheap_constraints
        A predicate on rows of coordinates, which only guides the surrogate. The framework itself rejects the points
        that violate it, and reports the amount of the violation.
    is_noisy
        Whether the objective is declared to be noisy.
    """

    space: SearchSpace
    optimization_config: OptimizationConfig
    input_constraint: Callable[[Any], bool] | None = None
    cheap_constraints: Callable[[Array], Array] | None = None
    is_noisy: bool = False

    @cached_property
    def box(self) -> Box:
        """The box of `space`, with `input_constraint` converted to a predicate on rows of coordinates."""
        row_predicate = None
        if self.input_constraint is not None:
            row_predicate = partial(_evaluate_input_constraint, self.space, self.input_constraint)
        return replace(self.space.box, input_constraint=row_predicate)


class RunConfig(NamedTuple):
    """The properties of a run that the framework knows in advance. Swarm algorithms do not receive them."""

    budget: float | None = None
    """The number of evaluations, or None if that is unknown."""
    n_workers: int = 1
    n_evaluations_used: int = 0
    """The part of `budget` that the already evaluated points have used."""
    has_only_time_budget: bool = False
    is_asynchronous: bool = False
    """Whether the framework asks for a point whenever a worker becomes idle."""
    is_single_batch: bool = False
    """Whether the framework takes one point per worker, and creates a new optimizer for the next batch."""
    min_pending_distance: float = 0.0
    """The minimum difference between two pending points, as a fraction of a real variable's range."""
    initial_sigma: Array | None = None
    """The expected distance of the optimum from an initial position, per variable."""
    out_of_bounds_points: Points | None = None
    """Earlier evaluations that cannot be the result."""
    candidates: Array | None = None
    """The only positions that the single batch may contain."""


def _evaluate_input_constraint(space: SearchSpace, predicate: Callable[[Any], bool], X: Array) -> Array:
    """Return a mask of the rows of `X` whose decoded design satisfies `predicate`."""
    designs = space.decode(space.box.clip(X))
    return np.array([predicate(design) for design in designs], bool)
