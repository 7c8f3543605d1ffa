"""`SwarmOptimizer`: the adapter that runs an algorithm as a nevergrad `Optimizer`."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from nevergrad.common.errors import NevergradEarlyStopping
from nevergrad.optimization import base
from nevergrad.optimization.multiobjective import HypervolumePareto
from nevergrad.parametrization import helpers
from nevergrad.parametrization import parameter as p
from nevergrad.parametrization.utils import float_penalty

from nevergrad_bio.losses import unpack_loss
from nevergrad_bio.parametrization import CandidateSpace, create_cheap_constraint_checker
from nevergrad_bio.recommendation import CandidateRecommender
from pymoo_bio.core.driver import wrap_algorithm
from pymoo_bio.core.missing_values import replace_missing_with_nan, to_float_array
from pymoo_bio.core.objectives import OptimizationConfig
from pymoo_bio.core.optimizer import Optimizer
from pymoo_bio.core.pending import PendingTrial
from pymoo_bio.core.points import Array
from pymoo_bio.core.problem import ProblemSpec, RunConfig
from pymoo_bio.exceptions import InfeasibleResultWarning
from pymoo_bio.integration.pymoo.display import attach_interrupt_message, format_best_design

_TRIAL_KEY = "nevergrad_bio"
"""The key of a candidate's `PendingTrial` in its `_meta`."""

_MAX_ARCHIVED_TELLS = 100
"""The number of `tell` calls after which only a new best point enters nevergrad's `archive`."""


class SwarmOptimizer(base.Optimizer):
    """The optimizer that ``nevergrad_bio.NAME(parametrization, budget, num_workers)`` creates."""

    _num_objectives: int
    _num_ask: int
    _hypervolume_pareto: HypervolumePareto | None

    def __init__(
        self, parametrization: p.Parameter | int, budget: int | None = None, num_workers: int = 1, *, config: Any
    ) -> None:
        super().__init__(parametrization, budget=budget, num_workers=num_workers)
        self._space = CandidateSpace(self.parametrization)
        search = config.search(**config.options)
        self._optimizer = Optimizer(search, self._create_problem_spec(), RunConfig(n_workers=self.num_workers))
        self._recommender = CandidateRecommender(self._optimizer)
        self._no_hypervolume = True  # nevergrad's hypervolume tracking would cost far more than the algorithm
        self._n_issued_candidates = 0
        self._is_minimizing = False
        self._has_proposed_initial_value = False
        self._unissued_candidate: p.Parameter | None = None  # proposed to nevergrad, but not yet returned by `ask`
        self._latest_outputs: list[float] = []  # the losses and then the violations of the latest `tell`

    def minimize(
        self,
        objective_function: Callable[..., Any],
        executor: Any = None,
        batch_mode: bool = False,
        verbosity: int = 0,
        constraint_violation: Any = None,
        max_time: float | None = None,
    ) -> p.Parameter:
        """Run nevergrad's `minimize`. With duplicate elimination, stop early once the search space is exhausted."""
        self._is_minimizing = True
        try:
            recommendation = super().minimize(
                objective_function, executor, batch_mode, verbosity, constraint_violation, max_time
            )
        except KeyboardInterrupt as interrupt:
            summary = format_best_design(self._recommender.get_best_designs())
            raise attach_interrupt_message(interrupt, f"{summary}\nTo resume, call optimizer.minimize again.") from None
        finally:
            self._is_minimizing = False
        if self._recommender.is_infeasible():
            summary = format_best_design(self._recommender.get_best_designs())
            warnings.warn(summary, InfeasibleResultWarning, stacklevel=2)
        return recommendation

    def ask(self) -> p.Parameter:
        """Return the next candidate. This never blocks, however many candidates are pending."""
        needs_base_ask = self._suggestions or self._callbacks.get("ask") or self.parametrization._constraint_checkers
        if self.skip_constraints and not needs_base_ask:
            # Fast path: nevergrad has found no cheap constraint, but its `ask` would search each candidate for one.
            candidate = self._internal_ask_candidate()
            _ = candidate.value  # some layers compute the value on first access, which `freeze` would prevent
            candidate.freeze()
            self._asked.add(candidate.uid)
            self._num_ask += 1
        else:
            candidate = super().ask()
        if candidate is self._unissued_candidate:
            self._unissued_candidate = None
        self._reject_unissued_candidate()  # if there still is one, nevergrad has replaced it by a repaired child
        self._n_issued_candidates += 1
        return candidate

    def tell(
        self, candidate: p.Parameter, loss: object, constraint_violation: object = None, penalty_style: object = None
    ) -> None:
        """Report the result of a candidate. Results may arrive in any order.

        Parameters
        ----------
        candidate : Parameter
            From `ask`, or any child of the parametrization.
        loss : float, or one per objective
            NaN ranks last, and so do None, a masked value and pandas' NA. The loss of a `PymooFunction` includes
            its constraints.
        constraint_violation : sequence of float, optional
            One value per constraint, at most 0 if it is satisfied. `polish=True` works best with signed values.
        penalty_style : optional
            Has no effect on the algorithm, which follows `constraint_handling`.
        """
        violations = None if constraint_violation is None else to_float_array(constraint_violation).ravel()
        loss, violations = unpack_loss(loss, violations)
        if not isinstance(loss, float):
            loss = replace_missing_with_nan(loss)
        if isinstance(loss, list | np.ndarray):
            losses = np.array(loss, dtype=float).ravel()
            loss = float(losses[0]) if len(losses) == 1 else losses
        if self._num_objectives > 1 and isinstance(loss, float) and math.isnan(loss):
            loss = np.full(self._num_objectives, np.nan)  # a scalar NaN applies to all objectives
        # nevergrad passes its hooks a clipped and penalized loss and no violations, so store the raw outputs for them.
        self._latest_outputs = loss.tolist() if isinstance(loss, np.ndarray) else [loss]
        if violations is None:
            super().tell(candidate, loss)
            return
        violations = np.fmin(violations, np.inf)  # maps NaN to inf
        self._latest_outputs += violations.tolist()
        with np.errstate(all="ignore"):
            super().tell(candidate, loss, violations, penalty_style)

    def recommend(self) -> p.Parameter:
        """Return the best evaluated candidate, feasible first, with its loss. Noisy losses are averaged.

        If no candidate is feasible, return the one with the lowest violation, with an infinite loss.
        """
        best_candidate = self._recommender.select_best_candidate()
        return super().recommend() if best_candidate is None else best_candidate

    def pareto_front(
        self, size: int | None = None, subset: str = "random", subset_tentatives: int = 12
    ) -> list[p.Parameter]:
        """Return the feasible non-dominated candidates, or `size` of them, selected by nevergrad's `subset` method."""
        if self._hypervolume_pareto is None:
            return [self.recommend()]
        reference_point = self._hypervolume_pareto._upper_bounds
        return self._recommender.select_pareto_front(reference_point, size, subset, subset_tentatives)

    def _preprocess_multiobjective(self, candidate: p.Parameter) -> float:
        """Skip nevergrad's scalarization by hypervolume. `_hypervolume_pareto` only stores the reference point."""
        if self._hypervolume_pareto is None:
            self._hypervolume_pareto = HypervolumePareto(upper_bounds=np.full(self._num_objectives, np.inf))
        return 0.0

    def _num_objectives_set_callback(self) -> None:
        """Restart the algorithm if there are several objectives, which nevergrad learns only from the first `tell`."""
        if self._num_objectives == 1:
            return
        search = dataclasses.replace(self._optimizer.search)
        try:
            wrap_algorithm(search, self._num_objectives)  # validates the parameters for this number of objectives
        except ValueError:
            self._num_objectives = 0
            raise
        self._optimizer.reset(search)
        self._optimizer.problem_spec = self._create_problem_spec()

    def _create_problem_spec(self) -> ProblemSpec:
        """Describe the problem as far as nevergrad knows it. Each `tell` may report any number of constraints."""
        optimization_config = OptimizationConfig.from_sizes({"F": max(self._num_objectives, 1)})
        input_constraint = create_cheap_constraint_checker(self._space)
        is_noisy = not self.parametrization.function.deterministic
        return ProblemSpec(self._space, optimization_config, None, input_constraint, is_noisy)

    def _start_optimizer(self) -> None:
        """Start the algorithm. The first `ask` does so, as users seed and configure the parametrization until then."""
        optimizer = self._optimizer
        seed = int(self._rng.randint(2**32, dtype=np.int64))
        search = optimizer.budget_aware_search
        is_asynchronous = self.num_workers > 1 or (search is not None and search.asynchronous)
        optimizer.problem_spec = self._create_problem_spec()
        optimizer.run_config = RunConfig(
            self.budget, self.num_workers, is_asynchronous=is_asynchronous, initial_sigma=self._space.initial_sigma
        )
        initial_positions = None
        if not self._has_proposed_initial_value:
            initial_positions = self._space.encode_candidate(self.parametrization)[None]
        optimizer.start(seed, initial_positions)
        self._has_proposed_initial_value = True

    def _internal_ask_candidate(self) -> p.Parameter:
        # nevergrad calls this again within one `ask` if the previous candidate violated a cheap constraint.
        self._reject_unissued_candidate()
        if not self._optimizer.is_started:
            self._start_optimizer()
        # Count asks, not tells: a Chaining or a Portfolio tells each member the points of the other members too.
        progress = self._n_issued_candidates / self.budget if self.budget else None
        trial = self._optimizer.ask(progress)
        if self._is_minimizing and self._optimizer.is_exhausted:
            raise NevergradEarlyStopping("Every point of the search space has been evaluated.")
        candidate = self._space.create_candidate(trial.x)
        candidate._meta[_TRIAL_KEY] = trial
        self._unissued_candidate = candidate
        return candidate

    def _reject_unissued_candidate(self) -> None:
        """Report a candidate that nevergrad has discarded as infeasible, so that its batch does not wait for it."""
        candidate = self._unissued_candidate
        if candidate is None:
            return
        self._unissued_candidate = None
        violation = _compute_cheap_violation(candidate)
        if violation == 0:  # a tabu point violates no constraint
            violation = 1.0
        losses = [math.inf] * max(self._num_objectives, 1)
        self._optimizer.tell(candidate._meta[_TRIAL_KEY], [*losses, violation])

    def _internal_tell_candidate(self, candidate: p.Parameter, loss: float) -> None:
        trial: PendingTrial | None = candidate._meta.get(_TRIAL_KEY)
        if trial is None:
            self._internal_tell_not_asked(candidate, loss)
        else:
            self._record_candidate(candidate, trial.x, self._latest_outputs)
            self._optimizer.tell(trial, self._latest_outputs)

    def _internal_tell_not_asked(self, candidate: p.Parameter, loss: float) -> None:
        if not self._space.contains(candidate):
            return
        x = self._space.encode_candidate(candidate)
        cheap_violation = _compute_cheap_violation(candidate)
        outputs = [*self._latest_outputs, cheap_violation] if cheap_violation else self._latest_outputs
        self._record_candidate(candidate, x, outputs)
        self._optimizer.add(self._optimizer.create_points([x], [outputs]))

    def _record_candidate(self, candidate: p.Parameter, x: Array, outputs: list[float]) -> None:
        is_noisy = self._optimizer.is_noisy or not self.parametrization.function.deterministic
        self._recommender.add(candidate, x, outputs, is_noisy)

    def _update_archive_and_bests(self, candidate: p.Parameter, loss: float) -> None:
        # nevergrad's archive costs more than the algorithm. It would also be rescanned completely each time that a
        # collapsed population reports its best point again.
        is_new_best = loss < self.current_bests["minimum"].get_estimation("minimum")
        if not is_new_best and self.num_tell >= _MAX_ARCHIVED_TELLS:
            return
        if candidate.uid not in self._asked and not self._space.contains(candidate):
            return
        if is_new_best:  # very close points have equal standardized data, and the archive would average their losses
            archive_key = candidate.get_standardized_data(reference=self.parametrization).tobytes()
            self.archive.bytesdict.pop(archive_key, None)
        super()._update_archive_and_bests(candidate, loss)


def _compute_cheap_violation(candidate: p.Parameter) -> float:
    """Return the total violation of the cheap constraints of `candidate` and of its subparameters."""
    violations = [
        max(float_penalty(checker(parameter.value)), 0)
        for _, parameter in helpers.flatten(candidate)
        for checker in parameter._constraint_checkers
    ]
    return float(sum(violations))
