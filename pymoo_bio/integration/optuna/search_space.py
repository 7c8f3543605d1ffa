"""Inference of the search space and the constraints from the trials of an Optuna study, which does not declare them."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.trial import FrozenTrial, TrialState

from pymoo_bio.core.objectives import OptimizationConfig
from pymoo_bio.core.points import Array
from pymoo_bio.core.problem import ProblemSpec
from pymoo_bio.core.space import NamedSpace, VariableType
from pymoo_bio.core.space.grid import Grid
from pymoo_bio.core.space.variable_types import (
    CategoricalType,
    IntegerType,
    LogIntegerType,
    LogRealType,
    QuantizedType,
    RealType,
)

_MIN_TRIALS_TO_CONFIRM_CHANGE = 3
"""The number of consecutive trials with a new range, or without a parameter, after which the change is permanent."""

_MAX_PARENT_VALUES = 100
"""The maximum number of integers in the range of a parameter on which conditional parameters may depend."""

InternalParams = dict[str, float]
"""Parameter values in Optuna's internal representation, in which a categorical value is its index."""


@dataclass(frozen=True)
class StudySchema:
    """The parameters, objectives and constraints of a study. All values are in Optuna's internal representation."""

    distributions: dict[str, BaseDistribution] = field(default_factory=dict)
    objective_signs: tuple[int, ...] = ()
    """1 for each objective that is minimized, and -1 for each one that is maximized."""
    constraint_names: tuple[str, ...] = ()
    conditions: dict[str, dict[str, list[Any]]] = field(default_factory=dict)
    """For each conditional parameter, its parent parameter with the values that make it active."""
    first_trial_number: int = 0
    """Earlier trials are ignored, because their objective function had other parameters."""

    @staticmethod
    def from_trials(
        trials: Sequence[FrozenTrial], objective_signs: tuple[int, ...], first_trial_number: int = 0
    ) -> StudySchema:
        """Infer the schema from the finished `trials` since a parameter was last added or removed."""
        trials = [trial for trial in trials if trial.number >= first_trial_number]
        trials.sort(key=lambda trial: trial.number)
        complete_trials = [trial for trial in trials if trial.state == TrialState.COMPLETE]
        distributions = _infer_distributions(trials)
        trial_params = [get_internal_params(trial) for trial in complete_trials]
        conditions = {}
        for index, name in enumerate(distributions):
            earlier_distributions = dict(islice(distributions.items(), index))
            condition = _infer_condition(name, earlier_distributions, trial_params)
            if condition is not None:
                conditions[name] = condition
                continue
            change_index = _find_permanent_change([name in params for params in trial_params])
            if change_index is not None:
                return StudySchema.from_trials(trials, objective_signs, complete_trials[change_index].number)
        constraint_names = tuple(sorted({name for trial in complete_trials for name in trial.constraints}))
        return StudySchema(distributions, objective_signs, constraint_names, conditions, first_trial_number)

    def is_compatible(self, trial: FrozenTrial) -> bool:
        """Return whether `trial` has the expected parameters, distributions and constraints.

        Only a complete trial must have all active parameters.
        """
        params = get_internal_params(trial)
        inactive_names = set()
        for name, condition in self.conditions.items():
            if any(params.get(parent) not in values for parent, values in condition.items()):
                inactive_names.add(name)
        if trial.state == TrialState.COMPLETE and params.keys() != self.distributions.keys() - inactive_names:
            return False
        if not all(self.distributions.get(name) == distribution for name, distribution in trial.distributions.items()):
            return False
        return trial.constraints.keys() <= set(self.constraint_names)

    def with_fixed_params(self, params: InternalParams) -> StudySchema:
        """Return the schema in which the parameters in `params` are constant."""
        if not params:
            return self
        fixed_distributions = {name: FloatDistribution(value, value) for name, value in params.items()}
        return replace(self, distributions=self.distributions | fixed_distributions)

    @cached_property
    def problem_spec(self) -> ProblemSpec:
        variable_types = {name: _to_variable_type(distribution) for name, distribution in self.distributions.items()}
        output_sizes = {"F": len(self.objective_signs), "G": len(self.constraint_names)}
        return ProblemSpec(NamedSpace(variable_types, self.conditions), OptimizationConfig.from_sizes(output_sizes))

    def decode_params(self, x: Array) -> InternalParams:
        return self.problem_spec.space.decode(x[None])[0]

    def encode_trials(self, trials: Sequence[FrozenTrial]) -> Array:
        """Return coordinates of shape (len(trials), n_var). A missing parameter is set to the centre of its range."""
        trial_params = [get_internal_params(trial) for trial in trials]
        X = np.tile(self.problem_spec.box.center, (len(trials), 1))
        variable_types = self.problem_spec.space.variable_types
        for column, (name, variable_type) in enumerate(zip(self.distributions, variable_types)):
            rows = [row for row, params in enumerate(trial_params) if name in params]
            values = [trial_params[row][name] for row in rows]
            X[rows, column] = variable_type.encode(name, values)[:, 0]
        return X

    def get_trial_outputs(self, trial: FrozenTrial) -> list[float]:
        """Return F and then G, or NaNs unless `trial` is complete. As in Optuna, an unset constraint is satisfied."""
        if trial.state != TrialState.COMPLETE:
            return [math.nan] * (len(self.objective_signs) + len(self.constraint_names))
        constraints = trial.constraints
        objectives = [sign * value for sign, value in zip(self.objective_signs, trial.values)]
        return objectives + [constraints.get(name, 0.0) for name in self.constraint_names]


def get_internal_params(trial: FrozenTrial) -> InternalParams:
    return {name: trial.distributions[name].to_internal_repr(value) for name, value in trial.params.items()}


def _infer_distributions(trials: Sequence[FrozenTrial]) -> dict[str, BaseDistribution]:
    """Return each parameter's latest distribution. If its range changed recently, widen it to span all its ranges."""
    histories: dict[str, list[Any]] = {}
    for trial in trials:
        for name, distribution in trial.distributions.items():
            histories.setdefault(name, []).append(distribution)
    distributions = {}
    for name, history in histories.items():
        latest = copy.copy(history[-1])
        has_changed = any(distribution != latest for distribution in history[-_MIN_TRIALS_TO_CONFIRM_CHANGE:])
        if has_changed and not isinstance(latest, CategoricalDistribution):
            latest.low = min(distribution.low for distribution in history)
            latest.high = max(distribution.high for distribution in history)
        distributions[name] = latest
    return distributions


def _find_permanent_change(is_present: list[bool]) -> int | None:
    """Return the index of the trial at which a parameter was permanently added or removed, or None.

    `is_present` states for each trial whether it has the parameter.
    """
    change_indices = [index for index in range(1, len(is_present)) if is_present[index] != is_present[index - 1]]
    if len(change_indices) != 1:
        return None
    change_index = change_indices[0]
    was_added = is_present[-1]
    is_confirmed = len(is_present) - change_index >= _MIN_TRIALS_TO_CONFIRM_CHANGE
    return change_index if was_added or is_confirmed else None


def _to_variable_type(distribution: Any) -> VariableType:
    if isinstance(distribution, CategoricalDistribution):
        return CategoricalType(range(len(distribution.choices)))
    low = distribution.low
    high = distribution.high
    is_integer = isinstance(distribution, IntDistribution)
    if distribution.log:
        return LogIntegerType(low, high) if is_integer else LogRealType(low, high)
    if distribution.step is None or (is_integer and distribution.step == 1):
        return IntegerType(low, high) if is_integer else RealType(low, high)
    return QuantizedType(Grid(low, high, distribution.step))


def _infer_condition(
    name: str, earlier_distributions: Mapping[str, Any], trial_params: list[InternalParams]
) -> dict[str, list[Any]] | None:
    """Return `{parent: values}` such that the parameter `name` is active when `parent` has one of `values`, or None.

    Among the earlier parameters that determine in which trials `name` occurs, `parent` has the fewest values.
    """
    active_trials = [params for params in trial_params if name in params]
    inactive_trials = [params for params in trial_params if name not in params]
    if not (active_trials and inactive_trials):
        return None
    parent_values = {}
    for parent, distribution in earlier_distributions.items():
        if values := _enumerate_parent_values(distribution):
            parent_values[parent] = values
    for parent in sorted(parent_values, key=lambda parent: len(parent_values[parent])):
        deactivating_values = {params.get(parent) for params in inactive_trials}
        if all(parent in params and params[parent] not in deactivating_values for params in active_trials):
            return {parent: [value for value in parent_values[parent] if value not in deactivating_values]}
    return None


def _enumerate_parent_values(distribution: Any) -> range:
    """Return the values of a categorical or small integer `distribution`. Any other cannot be a parent and has none."""
    if isinstance(distribution, CategoricalDistribution):
        return range(len(distribution.choices))
    if isinstance(distribution, IntDistribution) and distribution.high - distribution.low < _MAX_PARENT_VALUES:
        return range(distribution.low, distribution.high + 1, distribution.step)
    return range(0)
