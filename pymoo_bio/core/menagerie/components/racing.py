"""Successive halving among the finalists of a noisy run, so that the result does not rest on single evaluations."""

import numpy as np

from pymoo_bio.core.menagerie.components.base import EXCLUSIVE_WEIGHT, Component, ComponentsByName
from pymoo_bio.core.menagerie.config import NoiseHandlingConfig, SchedulerConfig
from pymoo_bio.core.menagerie.state import MenagerieState
from pymoo_bio.core.points import BatchGenerator


class RacingComponent(Component):
    """The component that evaluates the finalists repeatedly, and discards the worse half after each stage.

    Attributes
    ----------
    finalists : Array
        The positions that are still in the race.
    result_sums : Array
        The sums of their violations and of their objectives, with the shape (finalists, 2).
    budget_at_race_start : float
        The planned budget when the latest race began, or 0.
    stage_budget : float
        The number of evaluations per stage.
    """

    name = "racing"
    is_optional = False
    supports_noise = True

    def __init__(self, state: MenagerieState) -> None:
        super().__init__(state)
        self.finalists = state.incumbent.X
        self.result_sums = np.zeros((1, 2))
        self.budget_at_race_start = 0.0
        self.stage_budget = 0.0
        self.stage_evaluation_count = 0

    @staticmethod
    def is_applicable(state: MenagerieState) -> bool:
        return state.is_noisy

    def compute_weight(self, state: MenagerieState, components: ComponentsByName) -> float:
        """Return 0 until the final part of the budget. Then start the race, and return the exclusive weight."""
        budget = state.budget
        if budget.remaining > NoiseHandlingConfig.racing_budget_fraction * budget.planned:
            return 0.0
        if budget.planned > SchedulerConfig.final_phase_budget_growth * self.budget_at_race_start:
            self._start_race(state, components)
        return EXCLUSIVE_WEIGHT

    def step(self, state: MenagerieState) -> BatchGenerator[None]:
        finalist_count = len(self.finalists)
        repeat_count = state.budget.round_up_batch_size(finalist_count) // finalist_count
        points = yield from state.evaluate(np.tile(self.finalists, (repeat_count, 1)))
        results = np.column_stack([points.cv, points.f]).reshape(repeat_count, finalist_count, 2)
        self.result_sums = self.result_sums + results.sum(axis=0)
        self.stage_evaluation_count += len(points)
        if self.stage_evaluation_count >= self.stage_budget:
            violation_sums, objective_sums = self.result_sums.T
            surviving_rows = np.lexsort((objective_sums, violation_sums))[: (finalist_count + 1) // 2]
            self.finalists = self.finalists[surviving_rows]
            self.result_sums = self.result_sums[surviving_rows]
            self.stage_evaluation_count = 0

    def _start_race(self, state: MenagerieState, components: ComponentsByName) -> None:
        budget = state.budget
        candidates = [component.select_finalists(state) for component in components.values()]
        candidates.append((state.surrogate_recommendation or state.incumbent).X)
        max_finalists = max(int(budget.remaining // NoiseHandlingConfig.min_evaluations_per_finalist), 1)
        self.finalists = np.vstack(candidates)[:max_finalists]
        self.result_sums = np.zeros((len(self.finalists), 2))
        self.budget_at_race_start = budget.planned
        self.stage_budget = budget.remaining / NoiseHandlingConfig.racing_stage_count
        self.stage_evaluation_count = 0
