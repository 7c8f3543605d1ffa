"""The base class of Menagerie's components."""

import copy
import math
from collections.abc import Mapping
from typing import ClassVar, Self

from pymoo_bio.core.local_search.slsqp import is_significant_improvement
from pymoo_bio.core.menagerie.state import MenagerieState
from pymoo_bio.core.points import Array, BatchGenerator, Points

type ComponentsByName = Mapping[str, Component]

EXCLUSIVE_WEIGHT = math.inf
"""The weight with which a component receives all evaluations."""


class Component:
    """One optimizer within Menagerie. The scheduler interleaves its steps with those of the other components.

    A component rebinds its attributes and never modifies their values in place, so a shallow copy is a snapshot.

    Attributes
    ----------
    best_point : Points or None
        The best point since the component's last restart.
    population : Points or None
        The current population, if the component has one.
    evaluation_count : int
        The evaluations that the scheduler has charged to the component, which are at least one per step.
    """

    name: ClassVar[str]
    """The key in `ComponentsByName`, and the public name in `Menagerie(without=...)`."""

    is_global: ClassVar[bool] = False
    """Whether the component searches the whole box. A run needs one that does."""

    is_optional: ClassVar[bool] = True
    """Whether `without` may exclude the component."""

    is_first_stage: ClassVar[bool] = False
    """Whether the component runs alone until its weight is 0. The portfolio then starts from all of its points."""

    is_multi_objective: ClassVar[bool] = False
    """Whether the component belongs to the portfolio for several objectives, instead of that for one."""

    supports_noise: ClassVar[bool] = False

    def __init__(self, state: MenagerieState) -> None:
        self.best_point: Points | None = None
        self.population: Points | None = None
        self.evaluation_count = 0

    @staticmethod
    def is_applicable(state: MenagerieState) -> bool:
        """Return whether the component suits the problem and the budget."""
        return True

    def compute_weight(self, state: MenagerieState, components: ComponentsByName) -> float:
        """Return the weight, in proportion to which the component receives evaluations.

        The scheduler calls this before every step of any component.
        """
        return 1.0

    def step(self, state: MenagerieState) -> BatchGenerator[None]:
        """Run one short iteration, such as a generation."""
        raise NotImplementedError

    def inject_points(self, state: MenagerieState, points: Points) -> None:
        """Receive evaluated `points` that no component has requested. `state.incumbent` already reflects them."""

    def select_finalists(self, state: MenagerieState) -> Array:
        """Return the component's estimates of a noisy objective's optimum, which `RacingComponent` compares."""
        return state.empty_batch

    def create_snapshot(self) -> Self:
        return copy.copy(self)

    def update_best_point(self, points: Points) -> None:
        row = points.find_best_row()
        if self.best_point is None or points.get_sort_key(row) < self.best_point.get_sort_key():
            self.best_point = points[[row]]

    def has_incumbent(self, state: MenagerieState) -> bool:
        """Return whether the incumbent is no significant improvement on `best_point`."""
        return self.best_point is not None and not is_significant_improvement(state.incumbent, self.best_point)
