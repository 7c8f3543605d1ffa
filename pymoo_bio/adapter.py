"""The base class that adapts a `Search` to pymoo's `Algorithm` interface."""

import copy
import inspect
import logging
from typing import Any, ClassVar

import numpy as np
from pymoo.constraints.adaptive import AdaptiveConstraintHandling
from pymoo.core.algorithm import Algorithm
from pymoo.core.callback import Callback
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.core.repair import Repair
from pymoo.core.result import Result
from pymoo.util.archive import Archive
from pymoo.util.display.output import Output
from pymoo.util.display.single import SingleObjectiveOutput

from pymoo_bio.core.budget_aware import BudgetAwareAlgorithm
from pymoo_bio.core.driver import wrap_algorithm
from pymoo_bio.core.parameters import get_parameter_names, reject_unknown_arguments
from pymoo_bio.core.points import Points
from pymoo_bio.core.search import Search
from pymoo_bio.integration.pymoo import asynchronous, evaluation
from pymoo_bio.integration.pymoo.batch_edits import convert_infills_to_points
from pymoo_bio.integration.pymoo.display import attach_interrupt_message, select_display_output
from pymoo_bio.integration.pymoo.hooks import get_problem_hooks
from pymoo_bio.integration.pymoo.hyperparameters import create_hyperparameters, pop_tuned_values
from pymoo_bio.integration.pymoo.lazy_population import insert_best_points
from pymoo_bio.integration.pymoo.parameters import create_search
from pymoo_bio.integration.pymoo.permutation_detection import is_permutation_sampling
from pymoo_bio.integration.pymoo.population import copy_results_to_metadata
from pymoo_bio.integration.pymoo.problem_conversion import create_problem_spec
from pymoo_bio.integration.pymoo.run import PymooRun, start_optimizer
from pymoo_bio.integration.pymoo.subclass_validation import validate_subclass
from pymoo_bio.integration.pymoo.termination import (
    patch_target_terminations,
    reset_convergence_windows,
    validate_limits,
)
from pymoo_bio.integration.pymoo.warm_start import validate_sampling

_logger = logging.getLogger(__name__)

__all__ = ["SwarmAlgorithm"]

_PYMOO_ARGUMENTS = [name for name in inspect.signature(Algorithm.__init__).parameters if name not in ("self", "kwargs")]
_ASK_TELL_METHODS = ("infill", "advance", "_infill", "_advance", "_initialize_infill", "_initialize_advance")


class SwarmAlgorithm(Algorithm):
    """The base class of this package's pymoo algorithms.

    A subclass sets the class attribute `search` to its `Search` class; `algorithm_of` creates such a subclass. One
    pymoo generation is one iteration of the algorithm, and `ask()` returns one of that iteration's batches.

    Examples
    --------
    >>> from pymoo_bio import SDARO
    >>> class Rabbits(SwarmAlgorithm):
    ...     search = SDARO.search
    >>> Rabbits(pop_size=20).pop_size
    20
    """

    search: ClassVar[type[Search]]
    pop_size: int
    archive: Archive | None
    callback: Callback
    history: list[Algorithm]
    output: Output

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if hasattr(cls, "search"):
            validate_subclass(cls, SwarmAlgorithm, cls.search)

    def __init__(
        self, pop_size: int | None = None, *, sampling: object = None, repair: Repair | None = None, **kwargs: Any
    ) -> None:
        parameter_names = get_parameter_names(self.search)
        known_arguments = [*parameter_names, "sampling", "repair", *_PYMOO_ARGUMENTS]
        reject_unknown_arguments(type(self).__name__, kwargs, known_arguments)
        if pop_size is not None:
            kwargs["pop_size"] = pop_size
        parameters = {name: kwargs.pop(name) for name in parameter_names if name in kwargs}
        validated_search = self.search(**parameters)
        validate_sampling(sampling)
        if repair is not None and (isinstance(repair, type) or not callable(repair)):
            raise TypeError(
                f"repair must be a Repair instance, another callable that is not a class, or None, got {repair!r:.80}."
            )
        kwargs.setdefault("output", SingleObjectiveOutput())

        # Studies store a fingerprint of the instance attributes, which depends on their names and their order.
        self._run: PymooRun | None = None
        super().__init__(**kwargs)
        self.sampling = sampling
        self.repair = repair
        for name in parameter_names:
            setattr(self, name, getattr(validated_search, name))
        self.hyperparameters = create_hyperparameters(self.search)

    def __deepcopy__(self, memo: dict[int, object]) -> SwarmAlgorithm:
        """Return a deep copy that shares a `Population` in `sampling`, which is read-only and may be very large."""
        if isinstance(self.sampling, Population):
            memo[id(self.sampling)] = self.sampling
        clone: Any = object.__new__(type(self))
        memo[id(self)] = clone
        state = self.__reduce_ex__(4)[2]
        set_state = getattr(clone, "__setstate__", clone.__dict__.update)
        set_state(copy.deepcopy(state, memo))
        return clone

    def setup(
        self, problem: Problem, verbose: bool = False, progress: bool = False, **kwargs: object
    ) -> SwarmAlgorithm:
        """Validate `problem` and prepare a new run, or resume a run whose `problem` attribute was set to None."""
        if isinstance(self, AdaptiveConstraintHandling):
            raise TypeError(
                f"{type(self).__name__} cannot wrap {self.search.__name__}, which has its own constraint handling. "
                f'Use {self.search.__name__}(constraint_handling="epsilon") instead.'
            )
        is_resuming = self._run is not None and self.problem is None
        is_permutation = is_permutation_sampling(self.sampling) or (is_resuming and self._has_permutation)
        problem_spec = create_problem_spec(problem, self.search.uses_rounding_steps, is_permutation)
        hooks = get_problem_hooks(problem)
        if self._is_asynchronous and not hooks.can_stream:
            raise TypeError(
                f"asynchronous=True needs a BlackBox itself (unwrapped) as the problem, got {type(problem).__name__}. "
                "Other problems and wrappers evaluate entire batches. Use BlackBox(function, variables, workers=...), "
                "or omit asynchronous."
            )
        if self._run is not None:
            if is_resuming and self._run.can_resume_with(problem_spec):
                self._run.problem_spec = problem_spec
            else:
                self._discard_run(self._run)
        # pymoo sets both to None in the copies that it saves in `history`.
        self.callback = self.callback or Callback()
        self.history = self.history or []
        self.output = select_display_output(problem, self.output)
        uses_custom_progress_bar = hooks.has_progress_bar and progress
        super().setup(problem, verbose=verbose, progress=progress and not uses_custom_progress_bar, **kwargs)
        if uses_custom_progress_bar:
            self.display.progress = hooks.create_progress_bar(self)
        validate_limits(self.termination)
        self.__dict__.update(pop_tuned_values(self.hyperparameters))
        wrap_algorithm(create_search(self), problem.n_obj)  # only validates the parameters for this problem
        return self

    @property
    def is_noisy(self) -> bool:
        """Whether the run treats the function as noisy, and so repeats evaluations to average their values."""
        return self._run is not None and self._run.optimizer.is_noisy

    @property
    def is_exhausted(self) -> bool:
        """Whether the run can find no unevaluated point."""
        return self._run is not None and self._run.optimizer.is_exhausted

    @property
    def pop(self) -> Population | None:
        """The current population. New evaluated individuals in it are injected before the next generation."""
        if self._run is None:
            return None
        return self._run.views.get_population("pop", self._run.optimizer.population)

    @pop.setter
    def pop(self, population: Population | None) -> None:
        if self._run is not None and population is not None:
            self._run.inject_individuals(self, population)

    @property
    def opt(self) -> Population | None:
        """The best point ever evaluated, feasible first. With several objectives, the Pareto front."""
        if self._run is None:
            return None
        best = self._run.optimizer.recommend()
        if best is None:
            return None
        has_estimated_results = best is self._run.optimizer.archive.recommended_point
        points = copy_results_to_metadata(best, self.problem) if has_estimated_results else best
        return self._run.views.get_population("opt", points, source=best)

    @opt.setter
    def opt(self, _: Population) -> None:
        """Ignore the assignments of pymoo's base class. The optimizer's archive determines the value."""

    @property
    def off(self) -> Population | None:
        """All points that the current generation has evaluated, or the previous one between generations."""
        if self._run is None or not self._run.offspring.batches:
            return None
        batches = list(self._run.offspring.batches)
        return self._run.views.get_population("off", Points.join(batches), source=batches[-1])

    @off.setter
    def off(self, _: Population) -> None:
        """Ignore the assignments of pymoo's base class. The run's offspring buffer determines the value."""

    def run(self) -> Result:
        """Run until termination. After Ctrl-C, the message of the KeyboardInterrupt describes the state of the run."""
        try:
            return super().run()
        except KeyboardInterrupt as interrupt:
            message = get_problem_hooks(self.problem).handle_interrupt(self)
            raise attach_interrupt_message(interrupt, message) from None

    def next(self) -> None:
        """Run one generation."""
        # Starting a run may complete its first generation.
        initial_generation_count = 0 if self._run is None else self._run.n_completed_generations
        run = self._ensure_run_started()
        if self._is_asynchronous and run.n_completed_generations == initial_generation_count:
            self._run_asynchronous_generation(run)
        evaluation.validate_runner(self.problem)
        if self._is_ask_tell_overridden or evaluation.needs_individuals(self):
            evaluate_batch = evaluation.evaluate_individuals
        else:
            evaluate_batch = evaluation.evaluate_arrays
        hooks = get_problem_hooks(self.problem)
        while run.n_completed_generations == initial_generation_count:
            X = run.ask_batch(self)
            if len(X):
                if hooks.has_replay_diverged(self, run.problem_spec, X):
                    self._discard_run(run)
                    self._ensure_run_started(can_replay=False)
                    return
                evaluate_batch(self, run, X)
            self._end_generation_if_complete(run)

    def infill(self) -> Population:
        """Return the next batch to evaluate. Repeated calls before `tell` return the same points."""
        self._ensure_run_started()
        infills = self._infill() if self.is_initialized else self._initialize_infill()
        if not len(infills):
            return infills
        return infills.set("n_gen", self.n_iter, "n_iter", self.n_iter)

    def advance(self, infills: Population | None = None, **kwargs: object) -> Result | Population | None:
        """Process the evaluated batch `infills`. Return `opt`, or the result if the run has terminated."""
        process_infills = self._advance if self.is_initialized else self._initialize_advance
        process_infills(infills=infills, **kwargs)
        # pymoo's archive is updated before the callback runs, so that a checkpoint saved there includes this batch.
        if self.archive is not None and infills is not None and len(infills):
            self.archive = self.archive.add(infills)
        if self._run is not None:
            self._end_generation_if_complete(self._run)
        return self.result() if self.termination.has_terminated() else self.opt

    def result(self) -> Result:
        """Return the current best point or Pareto front. It is available at any time after the first batch."""
        with np.errstate(over="ignore", invalid="ignore"):  # pymoo recomputes the sums of the violations
            result = super().result()
        run = self._run
        if run is None:
            return result
        population = run.optimizer.population
        if not population:
            return result
        best = run.optimizer.recommend()
        if not best:
            return result
        result.pop = run.views.get_population("result", insert_best_points(population, best))
        if result.opt is not None and self.problem.n_obj == 1:
            result.F = best.f.copy()  # for a noisy objective, this is the mean
            result.opt[0].F = result.F
        return result

    def _infill(self) -> Population:
        run = self._ensure_run_started()
        while True:
            X = run.ask_batch(self)
            if len(X):
                return Population.new(X=run.problem_spec.space.decode(X))
            self._end_generation_if_complete(run)
            if self.termination.has_terminated():
                return Population.empty()

    def _advance(self, infills: Population | None = None, **kwargs: object) -> None:
        run = self._run
        batch = None if run is None else run.optimizer.batch
        if run is not None and batch is None and infills is not None and not len(infills):
            return  # ask() returned no individuals, because the run terminated during that call
        if run is None or batch is None or infills is None or len(infills) > len(batch.rows_to_evaluate):
            pending_count = 0 if batch is None else len(batch.rows_to_evaluate)
            received = "None" if infills is None else f"{len(infills)} individual(s)"
            raise ValueError(
                f"tell() must be called once, with the population that the last ask() returned ({pending_count} "
                f"pending), got {received}. Omitted individuals count as failed. To add other points, assign them to "
                "algorithm.pop."
            )
        points = convert_infills_to_points(batch.positions_to_evaluate, infills, self.problem, run.problem_spec)
        run.tell_batch(self, points)
        for individual in infills:
            individual.CV = None  # pymoo caches a CV of 0 if it is read before the evaluation

    _initialize_infill = _infill
    _initialize_advance = _advance

    def _set_optimum(self) -> None:
        """Do nothing, since the optimizer's archive tracks the optimum."""

    @property
    def _is_asynchronous(self) -> bool:
        return issubclass(self.search, BudgetAwareAlgorithm) and bool(self.asynchronous)

    @property
    def _is_ask_tell_overridden(self) -> bool:
        return any(getattr(type(self), name) is not getattr(SwarmAlgorithm, name) for name in _ASK_TELL_METHODS)

    @property
    def _has_permutation(self) -> bool:
        """Whether the search space of the current run has a permutation."""
        return self._run is not None and bool(self._run.problem_spec.box.permutations)

    def _run_asynchronous_generation(self, run: PymooRun) -> None:
        try:
            asynchronous.run_generation(self, run)
            self._end_generation(run)
        except BaseException:
            asynchronous.close_stream(run)
            raise

    def _ensure_run_started(self, can_replay: bool = True) -> PymooRun:
        """Return the current run, after starting it if necessary. `can_replay` is passed to `start_optimizer`."""
        if self.problem is None:
            raise RuntimeError("The algorithm has no problem (algorithm.problem is None). Call setup(problem) first.")
        if self._run is None:
            self._initialize()
            self._run = PymooRun(self, start_optimizer(self, self._is_asynchronous, can_replay))
            self._run.start_generation(self)
            self._end_generation_if_complete(self._run)  # a warm start may leave nothing to evaluate
        # pymoo increments `n_iter` after the callback, so a checkpoint saved in a callback has the old value.
        self.n_iter = self._run.n_completed_generations + 1
        return self._run

    def _discard_run(self, run: PymooRun) -> None:
        """Discard `run`, and reset the state that pymoo keeps for it."""
        asynchronous.close_stream(run)
        self._run = None
        self.is_initialized = False
        self.history = []
        self.evaluator.n_eval = 0
        if hasattr(self.termination, "perc"):
            self.termination.perc = 0.0
        if run.optimizer.is_exhausted:
            self.termination.force_termination = False

    def _end_generation_if_complete(self, run: PymooRun) -> None:
        if run.should_end_generation(self):
            self._end_generation(run)

    def _end_generation(self, run: PymooRun) -> None:
        """Update pymoo's termination, display, history and callback, and finalize the run if it has terminated."""
        optimizer = run.optimizer
        if not run.has_result:
            raise ValueError(
                "repair returned NaN for every point of the initial population, expected finite coordinates. "
                "Test repair on random points."
            )
        if optimizer.is_exhausted:
            self.termination.force_termination = True
        run.n_completed_generations += 1
        run.is_generation_open = False
        self.is_initialized = True
        self.n_iter = run.n_completed_generations
        with np.errstate(all="ignore"):  # pymoo's terminations and displays subtract and average infinities
            has_initial_population = optimizer.driver.n_completed_iterations >= 0
            if has_initial_population and not optimizer.search.may_have_converged:
                reset_convergence_windows(self.termination)
            patch_target_terminations(self.termination)
            self._post_advance()
        if not self.termination.has_terminated():
            return

        if self._is_asynchronous:
            asynchronous.wait_for_pending_trials(run)
        hooks = get_problem_hooks(self.problem)
        best = optimizer.recommend() if self.is_noisy else None
        if best:
            search = optimizer.budget_aware_search
            is_model_based = search is not None and search.recommended_point is not None
            noisy_result = hooks.select_noisy_result(self, run.problem_spec, best, is_model_based)
            optimizer.archive.recommended_point = noisy_result
        self.finalize()
        _logger.info("%s finished after %d evaluations.", self.search.__name__, self.evaluator.n_eval)
        hooks.finalize_run(self)
