"""Coordinate search, which varies one variable at a time at several scales, as DGTO's dimension-wise update does."""

import math

import numpy as np

from pymoo_bio.core.constraint_handling import Ranking
from pymoo_bio.core.local_search.slsqp import is_significant_improvement
from pymoo_bio.core.menagerie.components.base import Component, ComponentsByName
from pymoo_bio.core.menagerie.components.discrete_moves import sample_integer_moves
from pymoo_bio.core.menagerie.config import CoordinateSearchConfig, SchedulerConfig
from pymoo_bio.core.menagerie.state import MenagerieState
from pymoo_bio.core.points import Array, BatchGenerator, Points

_INVERSE_GOLDEN_RATIO = (5**0.5 - 1) / 2
"""Its multiples modulo 1 are a low-discrepancy sequence: any number of them covers the unit interval evenly."""


class CoordinateSearchComponent(Component):
    """The component that changes each variable of the incumbent separately, and then combines the improving changes.

    Attributes
    ----------
    round_count : int
        The number of steps, except those that repeat the adaptive steps while `is_refining`.
    failure_count : int
        The number of consecutive unsuccessful steps.
    adaptive_step_count : int
        The number of consecutive steps that have used `step_sizes` instead of a window.
    is_refining : bool
        Whether the next step uses `step_sizes` again, instead of the next entry of the window cycle.
    additivity_rate : float
        A moving average of the tests in which the effects of the variables were additive.
    step_sizes : Array
        The signed adaptive step of each variable.
    sequence_offsets : Array
        The random offset of each variable's low-discrepancy sequence.
    sequence_indices : dict
        The latest index in that sequence, by window width.
    """

    name = "coordinate_search"

    def __init__(self, state: MenagerieState) -> None:
        super().__init__(state)
        self.round_count = 0
        self.failure_count = 0
        self.adaptive_step_count = 0
        self.is_refining = False
        self.additivity_rate = 0.5
        self.step_sizes = CoordinateSearchConfig.initial_step_fraction * state.box.width
        self.sequence_offsets: Array = np.empty(0)
        self.sequence_indices: dict[float, int] = {}

    @property
    def is_separable(self) -> bool:
        return self.additivity_rate > CoordinateSearchConfig.separability_threshold

    def compute_weight(self, state: MenagerieState, components: ComponentsByName) -> float:
        """Return a weight that is high on a separable function, and decays with each unsuccessful step."""
        if self.is_separable:
            half_life = CoordinateSearchConfig.separable_weight_half_life
            if state.is_constrained:
                weight = CoordinateSearchConfig.constrained_separable_weight
            else:
                weight = CoordinateSearchConfig.separable_weight
        else:
            half_life = CoordinateSearchConfig.non_separable_weight_half_life
            weight = CoordinateSearchConfig.non_separable_weight
        return max(weight * 0.5 ** (self.failure_count / half_life), SchedulerConfig.min_weight)

    def step(self, state: MenagerieState) -> BatchGenerator[None]:
        origin = state.incumbent
        columns = self._select_columns(state)
        window = self._select_window(state, len(columns))
        is_adaptive = window is None
        trials = yield from self._evaluate_trials(state, columns, window)
        is_improved = Ranking().better(trials, origin)
        if is_adaptive:
            self._adapt_step_sizes(columns, is_improved)
        yield from self._evaluate_combination(state, origin, trials, columns, is_improved, is_adaptive)

        if not self.is_refining:
            self.round_count += 1
        self.adaptive_step_count = self.adaptive_step_count + 1 if is_adaptive else 0
        is_successful = is_significant_improvement(state.incumbent, origin) and (not is_adaptive or self.is_separable)
        self.failure_count = 0 if is_successful else self.failure_count + 1
        # Adaptive steps repeat while they succeed, but only up to a limit, so that the windows are searched too.
        is_below_limit = self.adaptive_step_count < CoordinateSearchConfig.max_consecutive_adaptive_steps
        self.is_refining = is_adaptive and is_successful and is_below_limit

    def _select_columns(self, state: MenagerieState) -> Array:
        """Return the indices of the variables of this step: all of them, or the next block of a large problem."""
        columns = state.variable_indices.movable
        block_size = CoordinateSearchConfig.max_variables_per_step
        if len(columns) <= block_size:
            return columns
        return np.roll(columns, -self.round_count * block_size)[:block_size]

    def _select_window(self, state: MenagerieState, column_count: int) -> float | None:
        """Return the window width of this step as a fraction of each range, or None for the adaptive steps."""
        if self.is_refining:
            return None
        sweep_count = self.round_count * column_count // state.variable_indices.n_var
        window_cycle = CoordinateSearchConfig.window_cycle
        return window_cycle[sweep_count % len(window_cycle)]

    def _evaluate_trials(self, state: MenagerieState, columns: Array, window: float | None) -> BatchGenerator[Points]:
        """Evaluate and return one trial per column. With several workers, each is the best of several trials."""
        origin = state.incumbent
        column_count = len(columns)
        n_workers = state.budget.n_workers
        trials_per_worker = 1 if window is None else CoordinateSearchConfig.window_trials_per_worker
        trials_per_column = 1 if n_workers == 1 else math.ceil(trials_per_worker * n_workers / column_count)
        trial_values = [
            self._sample_trial_values(state, origin.X[0, columns], columns, window, trial_index)
            for trial_index in range(trials_per_column)
        ]
        X = np.tile(origin.X, (trials_per_column * column_count, 1))
        X[np.arange(len(X)), np.tile(columns, trials_per_column)] = np.concatenate(trial_values)
        trials = yield from state.evaluate(X)
        if trials_per_column == 1:
            return trials
        ranks = np.argsort(Ranking().order(trials)).reshape(trials_per_column, column_count)
        return trials[ranks.argmin(axis=0) * column_count + np.arange(column_count)]

    def _sample_trial_values(
        self, state: MenagerieState, current_values: Array, columns: Array, window: float | None, trial_index: int
    ) -> Array:
        """Return a new value for each of `columns`. Each further adaptive trial halves and reverses the step."""
        box = state.box
        if not len(self.sequence_offsets):
            self.sequence_offsets = state.rng.random(box.n_var)
        if window is None:
            values = current_values + self.step_sizes[columns] * (-0.5) ** trial_index
        else:
            sequence_index = self.sequence_indices.get(window, 0) + 1
            self.sequence_indices = self.sequence_indices | {window: sequence_index}
            unit_samples = (self.sequence_offsets[columns] + sequence_index * _INVERSE_GOLDEN_RATIO) % 1
            widths = window * box.width[columns]
            window_lower = np.clip(current_values - widths / 2, box.lower[columns], box.upper[columns] - widths)
            values = window_lower + widths * unit_samples
        is_integer = box.is_integer[columns]
        if is_integer.any():
            values[is_integer] = sample_integer_moves(state, current_values[is_integer], columns[is_integer])
        return values

    def _adapt_step_sizes(self, columns: Array, is_improved: Array) -> None:
        self.step_sizes = self.step_sizes.copy()
        self.step_sizes[columns] *= np.where(
            is_improved, CoordinateSearchConfig.step_expansion_factor, -CoordinateSearchConfig.step_contraction_factor
        )

    def _evaluate_combination(
        self,
        state: MenagerieState,
        origin: Points,
        trials: Points,
        columns: Array,
        is_improved: Array,
        is_adaptive: bool,
    ) -> BatchGenerator[None]:
        """Evaluate `origin` with all improving changes of `trials` at once, and test whether their effects add up.

        With fewer than two improvements, random changes are combined instead, if a test is due.
        """
        rows = is_improved.nonzero()[0]
        if len(rows) < 2:
            is_test_due = (
                self.round_count <= CoordinateSearchConfig.additivity_test_initial_rounds
                or self.round_count % CoordinateSearchConfig.additivity_test_interval == 0
            )
            if not is_test_due or is_adaptive or len(columns) < 2:
                return
            change_count = min(len(columns), CoordinateSearchConfig.additivity_test_variable_count)
            rows = state.rng.choice(len(columns), change_count, replace=False)
        X = origin.X.copy()
        X[0, columns[rows]] = trials.X[rows, columns[rows]]
        combination = yield from state.evaluate(X)
        if is_adaptive or combination.cv.any() or trials.cv[rows].any():
            return
        effects = trials.f[rows] - origin.f[0]
        interaction = combination.f[0] - origin.f[0] - effects.sum()
        is_additive = abs(interaction) < CoordinateSearchConfig.additivity_tolerance * np.abs(effects).sum()
        self.additivity_rate += CoordinateSearchConfig.additivity_learning_rate * (is_additive - self.additivity_rate)
