"""Iterated local search on the integer variables, by steps, bit flips and exchanges."""

import numpy as np

from pymoo_bio.core.menagerie.components.base import Component, ComponentsByName
from pymoo_bio.core.menagerie.components.discrete_moves import sample_integer_neighbours
from pymoo_bio.core.menagerie.config import DiscreteSearchConfig
from pymoo_bio.core.menagerie.state import MenagerieState
from pymoo_bio.core.points import BatchGenerator, Points


class DiscreteSearchComponent(Component):
    """The component that changes a few integers of `best_point` at a time, and perturbs the incumbent after a stall.

    Attributes
    ----------
    last_incumbent : Points or None
        The incumbent at the start of the previous step. The search restarts from each new incumbent.
    failure_count : int
        The number of trials since the last improvement of `best_point`.
    is_exhausted : bool
        Whether even a perturbation has produced only points that were already evaluated.
    """

    name = "discrete_search"

    def __init__(self, state: MenagerieState) -> None:
        super().__init__(state)
        self.last_incumbent: Points | None = None
        self.failure_count = 0
        self.is_exhausted = False

    @staticmethod
    def is_applicable(state: MenagerieState) -> bool:
        return len(state.variable_indices.integers) > 0

    def compute_weight(self, state: MenagerieState, components: ComponentsByName) -> float:
        return DiscreteSearchConfig.exhausted_weight if self.is_exhausted else DiscreteSearchConfig.weight

    def step(self, state: MenagerieState) -> BatchGenerator[None]:
        if self.last_incumbent is not state.incumbent:
            self.last_incumbent = state.incumbent
            self.best_point = state.incumbent
            self.failure_count = 0
        assert self.best_point is not None

        integer_count = len(state.variable_indices.integers)
        batch_size = state.budget.round_up_batch_size(DiscreteSearchConfig.batch_size)
        has_stalled = self.failure_count > DiscreteSearchConfig.stall_evaluations_per_integer * integer_count
        if has_stalled:
            extra_changes = integer_count // DiscreteSearchConfig.integers_per_perturbed_variable
            change_counts = np.full(batch_size, DiscreteSearchConfig.base_perturbation_size + extra_changes)
            origin = state.incumbent
        else:
            change_counts = state.rng.choice(DiscreteSearchConfig.change_counts, batch_size)
            origin = self.best_point
        trials = yield from state.evaluate(sample_integer_neighbours(state, origin.X[0], change_counts))

        self.is_exhausted = (has_stalled or self.is_exhausted) and not trials.evaluation_count
        best_trial = trials[[trials.find_best_row()]]
        trial_key = best_trial.get_sort_key()
        current_key = self.best_point.get_sort_key()
        self.failure_count = 0 if has_stalled or trial_key < current_key else self.failure_count + batch_size
        if has_stalled or trial_key <= current_key:
            self.best_point = best_trial
