"""`SwarmSampler`: the adapter that runs an algorithm as an Optuna sampler."""

import dataclasses
import threading
import zlib
from typing import Any, NamedTuple

import numpy as np
from optuna import Study
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler, RandomSampler
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

from pymoo_bio.core.driver import wrap_algorithm
from pymoo_bio.core.optimizer import Optimizer
from pymoo_bio.core.pending import PendingTrial
from pymoo_bio.core.points import Points
from pymoo_bio.core.problem import RunConfig
from pymoo_bio.core.search import Search
from pymoo_bio.integration.optuna.search_space import InternalParams, StudySchema, get_internal_params

_LOCK = threading.RLock()  # for `n_jobs`; a lock in an attribute would make the sampler unpicklable


class SwarmSampler(BaseSampler):
    """The sampler that `sampler_of` creates. It reads the study before each trial, so processes may share a study.

    Whenever the trials show that the problem has changed, it restarts the algorithm from all finished trials.
    """

    _unreported_trials: list[FrozenTrial]  # finished, but not yet told to the algorithm
    _run: _SamplerRun | None

    def __init__(self, search: Search, seed: int | None, budget: int | None) -> None:
        self._search = search
        self._entropy = np.random.SeedSequence(seed).entropy
        self._budget = budget
        self._reset_state(study_name="")

    def __str__(self) -> str:
        return f"{type(self._search).__name__}Sampler"

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> dict[str, BaseDistribution]:
        with _LOCK:
            self._sync_trials(study, trial)
            return self._schema.distributions.copy()

    def sample_relative(self, study: Study, trial: FrozenTrial, search_space: dict[str, Any]) -> dict[str, Any]:
        if not search_space:
            return {}
        with _LOCK:
            self._sync_trials(study, trial)
            # A parameter that is missing from `search_space` is fixed by a wrapper, such as `PartialFixedSampler`.
            fixed_names = [name for name in self._schema.distributions if name not in search_space]
            schema = self._schema.with_fixed_params({name: self._latest_params[name] for name in fixed_names})
            period, n_trials_used = divmod(trial.number, self._budget) if self._budget else (0, 0)

            run = self._run
            is_same_run = run is not None and (run.schema, run.period) == (schema, period)
            if run is None or not is_same_run or not run.try_tell_trials(self._unreported_trials):
                run_config = RunConfig(self._budget, n_evaluations_used=n_trials_used)
                seed = self._derive_seed(trial.number)
                run = _SamplerRun(self._search, schema, period, run_config, seed, list(self._finished_trials.values()))
                self._run = run
            self._unreported_trials = []

            progress = n_trials_used / self._budget if self._budget else None
            params = run.ask(trial.number, self._running_trials, progress)
            return {
                name: distribution.to_external_repr(params[name])
                for name, distribution in search_space.items()
                if name in params
            }

    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        """Sample a random value for a parameter that no finished trial has, or whose distribution has changed."""
        seed = self._derive_seed(trial.number, zlib.crc32(ascii(param_name).encode()))
        return RandomSampler(seed).sample_independent(study, trial, param_name, param_distribution)

    def _derive_seed(self, *spawn_key: int) -> int:
        """Derive a seed. `spawn_key` includes the trial number, so that processes with the same seed differ."""
        return int(np.random.SeedSequence(self._entropy, spawn_key=spawn_key).generate_state(1)[0])

    def _reset_state(self, study_name: str) -> None:
        self._study_name = study_name
        self._synced_trial_number = -1
        self._schema = StudySchema()
        self._finished_trials: dict[int, FrozenTrial] = {}  # by number
        self._running_trials: list[FrozenTrial] = []
        self._unreported_trials = []
        self._latest_params: InternalParams = {}  # the latest value of each parameter
        self._run = None

    def _sync_trials(self, study: Study, current_trial: FrozenTrial) -> None:
        """Read the new trials of `study`, once per `current_trial`. A pruner may expose only a subset of them."""
        is_new_study = study.study_name != self._study_name or current_trial.number in self._finished_trials
        if is_new_study:
            # This validates the algorithm's parameters for the number of objectives.
            wrap_algorithm(dataclasses.replace(self._search), len(study.directions))
            self._reset_state(study.study_name)
        if current_trial.number == self._synced_trial_number:
            return
        self._synced_trial_number = current_trial.number

        trials = [trial for trial in study.get_trials(deepcopy=False) if trial.number not in self._finished_trials]
        self._running_trials = [trial for trial in trials if trial.state == TrialState.RUNNING and trial.params]
        newly_finished_trials = [trial for trial in trials if trial.state.is_finished()]
        for trial in newly_finished_trials:
            self._finished_trials[trial.number] = trial
            self._latest_params |= get_internal_params(trial)
        self._unreported_trials += newly_finished_trials
        if not all(map(self._schema.is_compatible, newly_finished_trials)):
            signs = tuple(-1 if direction == StudyDirection.MAXIMIZE else 1 for direction in study.directions)
            self._schema = StudySchema.from_trials(list(self._finished_trials.values()), signs)


class _TrialPoints(NamedTuple):
    """Finished trials as points, split by whether they lie in the current search space. An empty set is None."""

    in_bounds: Points | None
    out_of_bounds: Points | None
    """Only the successful ones."""


class _SamplerRun:
    """A run of the algorithm on one `schema`, which starts from the finished trials.

    It lasts for at most one `period`, which is the trial number divided by the budget, rounded down.
    """

    def __init__(
        self,
        search: Search,
        schema: StudySchema,
        period: int,
        run_config: RunConfig,
        seed: int,
        finished_trials: list[FrozenTrial],
    ) -> None:
        self.schema = schema
        self.period = period
        self._pending_trials: dict[int, PendingTrial] = {}  # by the number of the Optuna trial
        points = self._convert_trials(finished_trials)
        run_config = run_config._replace(is_asynchronous=True, out_of_bounds_points=points.out_of_bounds)
        self.optimizer = Optimizer(dataclasses.replace(search), schema.problem_spec, run_config)
        self.optimizer.start(seed, evaluated_points=points.in_bounds)

    def ask(self, trial_number: int, running_trials: list[FrozenTrial], progress: float | None) -> InternalParams:
        """Propose the parameters of a trial. Those `running_trials` that this run did not propose count as pending."""
        external_trials = [trial for trial in running_trials if trial.number not in self._pending_trials]
        self.optimizer.set_pending(self.schema.encode_trials(external_trials))
        pending_trial = self.optimizer.ask(progress)
        self._pending_trials[trial_number] = pending_trial
        return self.schema.decode_params(pending_trial.x)

    def try_tell_trials(self, trials: list[FrozenTrial]) -> bool:
        """Tell the algorithm the finished `trials`. Return False instead if it must restart to make use of them."""
        external_points = self._convert_trials([trial for trial in trials if trial.number not in self._pending_trials])
        if external_points.out_of_bounds:
            return False
        if external_points.in_bounds and self.optimizer.driver.n_completed_iterations < 0:
            return False  # after a restart, they replace a part of the initial population
        for trial in trials:
            pending_trial = self._pending_trials.pop(trial.number, None)
            if pending_trial is not None:
                pending_trial = self._apply_evaluated_params(pending_trial, trial)
                self.optimizer.tell(pending_trial, self.schema.get_trial_outputs(trial))
        if external_points.in_bounds:
            self.optimizer.add(external_points.in_bounds)
        return True

    def _apply_evaluated_params(self, pending_trial: PendingTrial, trial: FrozenTrial) -> PendingTrial:
        """Return `pending_trial` with the values that `trial` used. They differ if it was enqueued, for example."""
        proposed_params = self.schema.decode_params(pending_trial.x)
        evaluated_params = get_internal_params(trial)
        is_overridden = [
            name in evaluated_params and evaluated_params[name] != proposed_params.get(name)
            for name in self.schema.distributions
        ]
        if not any(is_overridden):
            return pending_trial
        evaluated_x = self.schema.encode_trials([trial])[0]
        return pending_trial._replace(x=np.where(is_overridden, evaluated_x, pending_trial.x))

    def _convert_trials(self, trials: list[FrozenTrial]) -> _TrialPoints:
        """Convert finished `trials` to points. Skip those that have no parameters or that precede the schema."""
        trials = [trial for trial in trials if trial.params and trial.number >= self.schema.first_trial_number]
        if not trials:
            return _TrialPoints(None, None)
        problem_spec = self.schema.problem_spec
        X = self.schema.encode_trials(trials)
        outputs = np.array([self.schema.get_trial_outputs(trial) for trial in trials])
        points = problem_spec.optimization_config.create_points(X, outputs)
        is_valid: Any = np.isclose(problem_spec.space.snap(X), problem_spec.box.impute_inactive(X), rtol=1e-12, atol=0)
        is_in_bounds = is_valid.all(axis=1)
        in_bounds = points[is_in_bounds]
        out_of_bounds = points[~is_in_bounds & points.is_successful]
        return _TrialPoints(in_bounds or None, out_of_bounds or None)
