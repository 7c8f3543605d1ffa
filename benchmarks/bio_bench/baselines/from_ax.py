"""The baseline Ax: Bayesian optimization with BoTorch, with Ax's default generation strategy."""

import logging
from typing import Any

import numpy as np

from bio_bench.baselines.base import WorstValueImputer, count_inequalities
from bio_bench.recorder import RunRecorder
from pymoo_bio.core.points import Array


def run_ax(recorder: RunRecorder, seed: int, *, batch: int = 1) -> None:
    """Run an Ax experiment that requests `batch` trials at a time, as with that many parallel workers."""
    AxExperiment(recorder, seed).run(batch)


class AxExperiment:
    """An Ax experiment on a recorder's problem. Ax receives no noise level, and therefore infers it."""

    def __init__(self, recorder: RunRecorder, seed: int) -> None:
        import torch
        from ax.api.client import Client
        from ax.utils.common.logger import set_ax_logger_levels

        set_ax_logger_levels(logging.ERROR)
        torch.set_num_threads(1)  # every algorithm of a study gets one thread
        self._recorder = recorder
        self._client = Client(random_seed=seed)
        self._parameter_configs = _create_parameter_configs(recorder)
        objective_names = [f"f{index}" for index in range(recorder.problem.n_obj)]
        constraint_names = [f"g{index}" for index in range(count_inequalities(recorder))]
        self._metric_names = objective_names + constraint_names
        objective = ", ".join(f"-{name}" for name in objective_names)  # Ax maximizes
        outcome_constraints = [f"{name} <= 0" for name in constraint_names]
        self._client.configure_experiment(self._parameter_configs)
        self._client.configure_optimization(objective, outcome_constraints)
        self._client.configure_generation_strategy(initialization_random_seed=seed)

    def run(self, batch_size: int) -> None:
        """Evaluate batches of trials until the recorder's budget is exhausted."""
        recorder = self._recorder
        imputer = WorstValueImputer()
        while recorder.remaining_budget:
            trials = self._client.get_next_trials(int(min(batch_size, recorder.remaining_budget)))
            points = recorder.evaluate_points(self._encode_parameterizations(list(trials.values())))
            for row, trial_index in enumerate(trials):
                outputs = imputer.impute_outputs(points[[row]])
                if outputs is None:
                    self._client.mark_trial_failed(trial_index)
                else:
                    self._client.complete_trial(trial_index, dict(zip(self._metric_names, outputs.tolist())))

    def recommend_points(self) -> Array:
        """Return the best point or the front according to Ax's models. It has no rows if none is predicted feasible."""
        if self._recorder.problem.n_obj > 1:
            frontier = self._client.get_pareto_frontier()
            return self._encode_parameterizations([parameterization for parameterization, *_ in frontier])
        try:
            parameterization, *_ = self._client.get_best_parameterization()
        except AssertionError:  # Ax raises this if it has no best point
            return self._encode_parameterizations([])
        return self._encode_parameterizations([parameterization])

    def _encode_parameterizations(self, parameterizations: list[Any]) -> Array:
        """Return the coordinates of Ax's parameter dicts, with shape (n, n_var)."""
        names = [config.name for config in self._parameter_configs]
        rows = [[float(parameterization[name]) for name in names] for parameterization in parameterizations]
        return self._recorder.insert_fixed_variables(np.reshape(rows, (-1, len(names))))


def _create_parameter_configs(recorder: RunRecorder) -> list[Any]:
    """Return an Ax parameter for each free variable."""
    from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig

    space = recorder.space
    configs: list[Any] = []
    for index in recorder.is_free.nonzero()[0]:
        name = f"x{index}"
        lower = float(space.lower[index])
        upper = float(space.upper[index])
        if space.box.is_categorical[index]:
            configs.append(ChoiceParameterConfig(name, list(range(int(upper) + 1)), "int", is_ordered=False))
        else:
            parameter_type = "int" if space.box.is_integer[index] else "float"
            configs.append(RangeParameterConfig(name, (lower, upper), parameter_type))
    return configs
