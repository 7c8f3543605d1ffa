"""The algorithm class of Menagerie: its parameters, its initialization, and the switch between its two stages."""

import copy
import logging
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from pymoo_bio.core.archive import MAX_INDEXED_POINTS, ArchiveSnapshot
from pymoo_bio.core.bayesian import (
    create_least_squares_design,
    is_high_dimensional,
    is_least_squares_problem,
    select_log_scales,
)
from pymoo_bio.core.budget_aware import BudgetAwareAlgorithm
from pymoo_bio.core.constraint_handling import ConstraintHandler, Ranking, to_constraint_handler
from pymoo_bio.core.menagerie.components import COMPONENT_CLASSES
from pymoo_bio.core.menagerie.components.bayesian import (
    BayesianComponent,
    compute_bayesian_design_size,
    describe_exceeded_limit,
    is_permutation_dominated,
)
from pymoo_bio.core.menagerie.config import BayesianComponentConfig, InitialDesignConfig, SchedulerConfig
from pymoo_bio.core.menagerie.initial_design import (
    complete_high_dimensional_design,
    compute_portfolio_design_size,
    evaluate_initial_design,
    select_diverse_best_points,
)
from pymoo_bio.core.menagerie.noise_detector import NoiseDetector
from pymoo_bio.core.menagerie.scheduler import ComponentScheduler, select_portfolio_components
from pymoo_bio.core.menagerie.state import EvaluationBudget, MenagerieOptions, MenagerieState
from pymoo_bio.core.parameters import MAX_POP_SIZE, setting, validate_optional_parameter, validate_parameters
from pymoo_bio.core.points import Array, BatchGenerator, Points
from pymoo_bio.core.space import Box
from pymoo_bio.core.space.log_transform import LogTransform, find_wide_range_variables
from pymoo_bio.exceptions import PerformanceWarning

_logger = logging.getLogger(__name__)

OPTIONAL_COMPONENT_NAMES = sorted(cls.name for cls in COMPONENT_CLASSES if cls.is_optional)

_DEFAULT_POP_SIZE = 20
"""The number of points that a pymoo `Sampling` draws, and of injected points that may be queued."""


class _InitialDesignPlan(NamedTuple):
    """The size of the initial design, and whether Bayesian optimization follows it."""

    size: int
    uses_surrogate: bool


@dataclass(kw_only=True, eq=False)
class Menagerie(BudgetAwareAlgorithm):
    """An optimizer that needs no tuning: Bayesian optimization at small budgets, and a portfolio at large ones."""

    reference = """Menagerie is specific to this project, and unpublished. docs/menagerie.md cites its components."""
    uses_rounding_steps = True
    # This is not a parameter here, since no component is biased towards the origin.
    unbiased: ClassVar[bool] = False  # type: ignore[misc]
    immutable_parameters = (
        "pop_size",
        "constraint_handling",
        "polish",
        "num_workers",
        "noisy",
        "sigma",
        "without",
        "asynchronous",
    )

    pop_size: int | None = setting(None, "The size of the initial design and of L-SHADE's population.")  # type: ignore[assignment]
    constraint_handling: str | ConstraintHandler | None = setting(
        None, "L-SHADE's constraint-handling method. By default epsilon."
    )  # type: ignore[assignment]
    polish: bool = setting(True, "Include local search by SLSQP.")
    eliminate_duplicates: bool = setting(True, "Repeat a point only to test for noise, or under noise.")
    num_workers: int | None = setting(
        None, "The number of parallel evaluations. By default the BlackBox's or nevergrad's, or 1."
    )
    noisy: bool = setting(False, "Repeated evaluations of a design differ. By default an exact repeat tests this.")
    sigma: float | None = setting(
        None, "The expected distance from the initial point to the optimum, as a fraction of each range."
    )
    without: str | Sequence[str] = setting(
        (), f"Components to exclude, for an ablation: any of {', '.join(OPTIONAL_COMPONENT_NAMES)}."
    )
    asynchronous: bool = setting(False, "Give each worker of a BlackBox a new point as soon as it is idle.")

    def __post_init__(self) -> None:
        validate_parameters(self)
        validate_optional_parameter(self, "pop_size", int, 2, MAX_POP_SIZE)
        validate_optional_parameter(self, "num_workers", int, 1, MAX_POP_SIZE)
        validate_optional_parameter(self, "sigma", float, 1e-100, 1)
        self.without = (self.without,) if isinstance(self.without, str) else tuple(self.without)
        _validate_excluded_components(self.without)
        self.excluded_components = frozenset(self.without)
        self.constraint_handler = to_constraint_handler(
            "epsilon" if self.constraint_handling is None else self.constraint_handling
        )
        self.ranking = Ranking()
        self.state: MenagerieState | None = None
        self.scheduler: ComponentScheduler | None = None

    @property
    def swarm_size(self) -> int:
        return self.pop_size or _DEFAULT_POP_SIZE

    @property
    def is_noisy(self) -> bool:
        return self.noisy or (self.state is not None and self.state.is_noisy)

    @property
    def may_have_converged(self) -> bool:
        state = self.state
        assert state is not None
        budget = state.budget
        is_constant = state.incumbent.get_sort_key() == state.best_initial_points.get_sort_key(-1)
        has_stalled = budget.spent_since_improvement > SchedulerConfig.stall_budget_fraction * budget.planned
        return is_constant or has_stalled or state.is_multi_objective

    @property
    def recommended_point(self) -> Points | None:
        return self.state.recommended_point if self.state else None

    @property
    def point_to_repeat(self) -> Array | None:
        return self.state.point_to_repeat if self.state else None

    @property
    def _bayesian_component(self) -> BayesianComponent | None:
        """The component of the first stage, or None if that stage was skipped or has ended."""
        component = self.scheduler.components.get(BayesianComponent.name) if self.scheduler else None
        return component if isinstance(component, BayesianComponent) else None

    def create_snapshot(self) -> Menagerie:
        clone = copy.copy(self)
        clone.state = copy.copy(self.state)
        if self.scheduler:
            clone.scheduler = self.scheduler.create_snapshot()
        return clone

    def set_archive_snapshot(self, archive: ArchiveSnapshot) -> None:
        self.archive = archive
        if self.state:
            self.state.archive = archive

    def inject_points(self, injected: Points) -> None:
        state = self.state
        assert state is not None
        state.budget.spent += len(injected)
        if self.can_propose_single_points:  # Otherwise the points come from the user, and are not results of this run.
            state.update_noise_status(injected)
        points = state.transform.transform_points(injected)
        state.update_incumbent(points)
        if self.scheduler:
            for component in self.scheduler.components.values():
                component.inject_points(state, points)

    def start(
        self,
        box: Box,
        rng: np.random.Generator,
        initial_positions: Array | None = None,
        evaluated_points: Points | None = None,
    ) -> BatchGenerator[None]:
        """Evaluate the initial design, and create the first stage.

        The archive replaces the argument `evaluated_points`, since it has all points, including the failed ones.
        """
        evaluated_points = self.archive.get_latest_points() or self._create_empty_points(box)
        budget = self._create_budget(box)
        design_plan = self._plan_initial_design(box, budget, has_points=bool(evaluated_points or self.archive.pending))
        self.can_propose_single_points = self.run_config.is_asynchronous and design_plan.uses_surrogate
        initial_sigma = self.run_config.initial_sigma if self.sigma is None else self.sigma * box.width
        if design_plan.uses_surrogate:
            initial_positions = self._create_surrogate_positions(
                box, rng, design_plan.size, initial_positions, evaluated_points, initial_sigma
            )
        has_initial_point = bool(evaluated_points) or initial_positions is not None
        options = self._create_options(initial_sigma if has_initial_point else None)

        points = yield from evaluate_initial_design(
            box, rng, design_plan.size, initial_positions, evaluated_points, initial_sigma
        )

        new_points = points[len(evaluated_points) :]
        cheap_constraints = self.problem_spec.cheap_constraints
        if design_plan.uses_surrogate and cheap_constraints:  # The framework rejects the other points at no cost.
            budget.spent += new_points[cheap_constraints(new_points.X)].evaluation_count
        else:
            budget.spent += new_points.evaluation_count

        state = self._create_initial_state(box, rng, budget, options, points, design_plan.size)
        self.state = state
        self._start_noise_test(state, evaluated_points, new_points)
        if design_plan.uses_surrogate:
            self.scheduler = ComponentScheduler(state, [BayesianComponent])
        else:
            state = self._switch_to_portfolio(state, points, self._select_log_scales(box, points))
        self.pop = self._collect_population(state)

    def step(self, progress: float) -> BatchGenerator[None]:
        """Run steps of the components until the evaluations of one generation are spent."""
        state = self.state
        assert state is not None
        state.budget.update_plan(progress)
        state.point_to_repeat = None  # `propose_single_point`, or a replay that diverged, may have set it.
        state.budget.n_workers = self.num_workers or self.run_config.n_workers  # A cluster may grow or shrink.
        if not state.variable_indices.n_var:
            yield from state.evaluate(state.incumbent.X)  # The search space has no other point.
            return

        generation_size = min(
            (self.run_config.budget or math.inf) / SchedulerConfig.min_generations,
            SchedulerConfig.max_generation_evaluations,
        )
        generation_end = state.budget.spent + generation_size
        # The number of steps is bounded too, since a step that proposes only duplicates spends no evaluations.
        for _ in range(math.ceil(generation_size)):
            state = self._update_stage(state)
            if state.noise_detector and not self._bayesian_component:
                yield from self._evaluate_noise_repeats(state)
            if self.scheduler is None:
                self.scheduler = ComponentScheduler(state, select_portfolio_components(state))
            yield from self.scheduler.run_next_step(state)
            if state.budget.spent >= generation_end:
                break
        self.pop = self._collect_population(state)

    def propose_single_point(self, progress: float) -> Array | None:
        """Return the next point of Bayesian optimization, or None after the switch to the portfolio."""
        assert self.state is not None
        if self.run_config.budget is None:
            self.state.budget.update_plan(progress)
        state = self._update_stage(self.state)
        self.pop = self._collect_population(state)
        component = self._bayesian_component
        return component.propose_single_point(state) if component else None

    def _create_empty_points(self, box: Box) -> Points:
        optimization_config = self.problem_spec.optimization_config
        output_count = len(optimization_config.output_names)
        return optimization_config.create_points(np.empty((0, box.n_var)), np.empty((0, output_count)))

    def _create_budget(self, box: Box) -> EvaluationBudget:
        run_config = self.run_config
        return EvaluationBudget(
            planned=run_config.budget or SchedulerConfig.default_budget_per_variable * (box.n_var + 1),
            n_workers=self.num_workers or run_config.n_workers,
            spent=run_config.n_evaluations_used,
            is_default=run_config.budget is None,
            spent_at_last_improvement=run_config.n_evaluations_used,
        )

    def _plan_initial_design(self, box: Box, budget: EvaluationBudget, has_points: bool) -> _InitialDesignPlan:
        """Plan the initial design. `has_points` tells whether any point is already evaluated or pending."""
        run_config = self.run_config
        optimization_config = self.problem_spec.optimization_config
        if run_config.is_single_batch:
            # The next batch comes from a new optimizer, and only the surrogate can resume from the points alone.
            needs_design = not has_points and run_config.out_of_bounds_points is None and run_config.candidates is None
            return _InitialDesignPlan(budget.n_workers if needs_design else 0, uses_surrogate=True)

        size = compute_bayesian_design_size(box, optimization_config, budget) if self._is_surrogate_enabled(box) else 0
        uses_surrogate = size > 0
        if not uses_surrogate:
            size = compute_portfolio_design_size(box.n_var, optimization_config.n_obj, budget.planned)
            size = budget.round_up_batch_size(size)
        elif is_least_squares_problem(optimization_config) and not is_high_dimensional(box, optimization_config):
            size = budget.n_workers  # Least-squares steps can start from the first result.
        elif run_config.is_asynchronous:
            size = max(size, budget.n_workers)
        else:
            size = budget.round_up_batch_size(size)
        return _InitialDesignPlan(self.pop_size or size, uses_surrogate)

    def _is_surrogate_enabled(self, box: Box) -> bool:
        """Return False if the user has excluded the surrogate, or if permutation annealing replaces it."""
        if "surrogate" in self.excluded_components:
            return False
        prefers_annealing = (
            self.problem_spec.optimization_config.n_obj == 1
            and not (self.noisy or self.problem_spec.is_noisy)
            and "order_search" not in self.excluded_components
            and is_permutation_dominated(box)
        )
        return not prefers_annealing

    def _create_surrogate_positions(
        self,
        box: Box,
        rng: np.random.Generator,
        size: int,
        initial_positions: Array | None,
        evaluated_points: Points,
        initial_sigma: Array | None,
    ) -> Array | None:
        """Return `initial_positions`, with the special design that a high-dimensional or least-squares problem uses."""
        optimization_config = self.problem_spec.optimization_config
        if is_high_dimensional(box, optimization_config):
            if initial_sigma is not None and initial_positions is not None:
                return initial_positions  # The design is centred on the user's initial point instead.
            return complete_high_dimensional_design(box, rng, size, initial_positions, evaluated_points)
        is_cold_start = initial_positions is None and not evaluated_points
        if is_least_squares_problem(optimization_config) and is_cold_start and size:
            return create_least_squares_design(box, optimization_config, size)
        return initial_positions

    def _create_options(self, initial_sigma: Array | None) -> MenagerieOptions:
        return MenagerieOptions(
            problem_spec=self.problem_spec,
            run_config=self.run_config,
            pop_size=self.pop_size,
            constraint_handler=self.constraint_handler if self.constraint_handling else None,
            excluded_components=self.excluded_components if self.polish else self.excluded_components | {"slsqp"},
            initial_sigma=initial_sigma,
        )

    def _create_initial_state(
        self,
        box: Box,
        rng: np.random.Generator,
        budget: EvaluationBudget,
        options: MenagerieOptions,
        points: Points,
        design_size: int,
    ) -> MenagerieState:
        """Create the state of the first stage, which uses the framework's coordinates."""
        identity_transform = LogTransform(box, np.zeros(box.n_var, bool))
        has_regular_design = design_size > 0 and not is_least_squares_problem(self.problem_spec.optimization_config)
        population_size = design_size if has_regular_design else _DEFAULT_POP_SIZE
        state = MenagerieState(identity_transform, rng, budget, options, points, population_size)
        state.archive = self.archive
        state.is_noisy = self.noisy or self.problem_spec.is_noisy
        return state

    def _start_noise_test(self, state: MenagerieState, evaluated_points: Points, new_points: Points) -> None:
        """Create the noise detector, if the run needs one, and pass it the `new_points` of the initial design."""
        if self.run_config.is_single_batch:
            return
        # A fit is tested even if it is declared noisy. `History.is_noisy` accepts only repeats as evidence for a fit,
        # and least-squares steps make no repeats themselves.
        if state.is_noisy and not self.problem_spec.optimization_config.fit_data:
            return
        resumed_points = evaluated_points if self.run_config.n_evaluations_used else None
        state.noise_detector = NoiseDetector.create_for_run(
            state.transform.original_box, state.budget.planned, resumed_points
        )
        state.update_noise_status(new_points)

    def _evaluate_noise_repeats(self, state: MenagerieState) -> BatchGenerator[None]:
        """Evaluate the repeats that are due in the portfolio stage. The surrogate adds repeats to its own batches."""
        while state.request_repeat() is not None:
            yield from state.evaluate(state.empty_batch)
        if state.noise_detector and not state.noise_detector.needs_repeat:
            state.noise_detector = None
        if state.is_noisy and not state.is_multi_objective:
            self.scheduler = None  # `step` then selects the components that support noise.

    def _select_log_scales(self, box: Box, points: Points) -> Array:
        """Return a mask of the variables that the portfolio scales logarithmically in a run without the surrogate."""
        stride = 1 + len(points) // BayesianComponentConfig.max_observations  # It samples all of a long warm start.
        return select_log_scales(
            points[::stride], box, self.problem_spec.optimization_config, InitialDesignConfig.log_scale_bound_ratio
        )

    def _update_stage(self, state: MenagerieState) -> MenagerieState:
        """Switch to the portfolio if Bayesian optimization has finished, and return the current state."""
        component = self._bayesian_component
        if component is None or component.compute_weight(state, {}):
            return state
        is_wide = find_wide_range_variables(state.transform.original_box, InitialDesignConfig.log_scale_bound_ratio)
        is_log_scaled = component.strategy.is_log_scaled & is_wide
        self.can_propose_single_points = False
        _logger.info("Switching from Bayesian optimization to the portfolio after %d evaluations.", state.budget.spent)
        return self._switch_to_portfolio(state, state.get_latest_points(MAX_INDEXED_POINTS), is_log_scaled)

    def _switch_to_portfolio(
        self, previous_state: MenagerieState, points: Points, is_log_scaled: Array
    ) -> MenagerieState:
        """Set and return the portfolio's state, which starts from `points`, with the given logarithmic variables."""
        self._warn_if_too_large(previous_state)
        box = previous_state.transform.original_box
        budget = previous_state.budget
        transform = LogTransform(box, is_log_scaled)
        default_size = compute_portfolio_design_size(
            box.n_var, self.problem_spec.optimization_config.n_obj, budget.planned
        )
        population_size = self.pop_size or budget.round_up_batch_size(default_size)
        points = transform.transform_points(points)
        state = MenagerieState(transform, previous_state.rng, budget, previous_state.options, points, population_size)
        state.archive = previous_state.archive
        state.is_noisy = previous_state.is_noisy
        state.noise_detector = previous_state.noise_detector

        is_resumed = self.run_config.n_evaluations_used > InitialDesignConfig.resumed_evaluation_fraction * budget.spent
        if is_resumed and not state.is_multi_objective:
            state.best_initial_points = select_diverse_best_points(points, state.box, population_size)
        else:
            state.follows_surrogate = self.scheduler is not None
        if previous_state.recommended_point:
            state.surrogate_recommendation = transform.transform_points(previous_state.recommended_point[:1])

        self.state = state
        # With one objective the components depend on the result of the noise test, so `step` selects them.
        self.scheduler = None
        if state.is_multi_objective:
            self.scheduler = ComponentScheduler(state, select_portfolio_components(state))
        return state

    def _warn_if_too_large(self, state: MenagerieState) -> None:
        """Warn if the problem's size excludes the surrogate from a budget that it would otherwise use entirely."""
        budget = state.budget
        exceeded_limit = describe_exceeded_limit(state.box, state.incumbent)
        is_small_budget = not budget.is_default and budget.planned <= BayesianComponentConfig.max_exclusive_budget
        if exceeded_limit and is_small_budget and self._is_surrogate_enabled(state.box):
            warnings.warn(
                f"Menagerie runs without its surrogate models, since the problem has {exceeded_limit}. Expect a worse "
                f"result from {budget.planned:.0f} evaluations. Reduce the problem to that limit, or pass "
                "without='surrogate' to suppress this warning.",
                PerformanceWarning,
                stacklevel=2,
            )

    def _collect_population(self, state: MenagerieState) -> Points:
        """Return the population to report, in the framework's coordinates.

        With several objectives it is the components' population. With one objective it is the incumbent, followed by
        the best of the components' members and of the initial points.
        """
        components = self.scheduler.components.values() if self.scheduler else ()
        populations = [component.population for component in components if component.population]
        if state.is_multi_objective:
            population = Points.join(populations or [state.initial_points])
        else:
            candidates = Points.join([state.best_initial_points, *populations])
            differs_from_incumbent = (candidates.X != state.incumbent.X).any(axis=1)
            runners_up = candidates[differs_from_incumbent].select_best(state.population_size - 1)
            population = Points.join([state.incumbent, runners_up])
        return state.transform.inverse_transform_points(population)


def _validate_excluded_components(without: tuple[str, ...]) -> None:
    names = set(without)
    if not names.issubset(OPTIONAL_COMPONENT_NAMES):
        valid_names = ", ".join(OPTIONAL_COMPONENT_NAMES)
        raise ValueError(f"Menagerie: without must contain only component names ({valid_names}), got {without}.")
    if {"lshade", "cmaes"} <= names:
        raise ValueError(
            f"Menagerie: without must not contain both lshade and cmaes, got {without}. "
            "The global search requires at least one of these components."
        )
