"""Baselines from Optuna: its samplers, with their default parameters."""

from typing import Any

import numpy as np

from bio_bench.baselines.base import WorstValueImputer
from bio_bench.recorder import RunRecorder
from pymoo_bio.core.points import Array

_MIN_MIXTURE_FRACTION = 1e-12  # so that the weights of a mixture cannot sum to 0


def run_optuna(recorder: RunRecorder, seed: int, sampler_name: str, *, batch: int = 1) -> None:
    """Run an Optuna study that asks for `batch` trials at a time, as with that many parallel workers.

    `sampler_name` is the name of a class in `optuna.samplers`.
    """
    import optuna

    n_obj = recorder.problem.n_obj
    original_verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        sampler = getattr(optuna.samplers, sampler_name)(seed=seed)
        study = optuna.create_study(directions=["minimize"] * n_obj, sampler=sampler)
        distributions = create_distributions(recorder, optuna.distributions)
        imputer = WorstValueImputer()
        while recorder.remaining_budget:
            trial_count = int(min(batch, recorder.remaining_budget))
            trials = [study.ask(distributions) for _ in range(trial_count)]
            X = _encode_trial_params(recorder, [trial.params for trial in trials])
            points = recorder.evaluate_points(X)
            for row, trial in enumerate(trials):
                outputs = imputer.impute_outputs(points[[row]])
                if outputs is None:
                    study.tell(trial, state=optuna.trial.TrialState.FAIL)
                    continue
                for index, value in enumerate(outputs[n_obj:]):
                    trial.set_constraint(f"g{index}", value)
                study.tell(trial, outputs[:n_obj].tolist())
    finally:
        optuna.logging.set_verbosity(original_verbosity)


def create_distributions(recorder: RunRecorder, distributions_module: Any) -> dict[str, object]:
    """Return a distribution for each free variable, and for the total of each mixture whose total is not fixed.

    `distributions_module` is `optuna.distributions`. The elements of permutations and mixtures are in [0, 1].
    """
    space = recorder.space
    distributions = {}
    for index in recorder.is_free.nonzero()[0]:
        lower = space.lower[index]
        upper = space.upper[index]
        if space.box.is_in_group[index]:
            distribution = distributions_module.FloatDistribution(0, 1)
        elif space.box.is_categorical[index]:
            distribution = distributions_module.CategoricalDistribution(list(range(int(upper) + 1)))
        elif space.box.is_integer[index]:
            distribution = distributions_module.IntDistribution(int(lower), int(upper))
        else:
            distribution = distributions_module.FloatDistribution(lower, upper)
        distributions[f"x{index}"] = distribution
    for mixture_index, (_, simplex) in enumerate(space.box.mixtures):
        if simplex.min_total < simplex.max_total:
            min_total = max(simplex.min_total, simplex.low.sum())
            distribution = distributions_module.FloatDistribution(min_total, simplex.max_total)
            distributions[f"total{mixture_index}"] = distribution
    return distributions


def _encode_trial_params(recorder: RunRecorder, trial_params: list[dict[str, Any]]) -> Array:
    """Return the coordinates of trials, with shape (n, n_var).

    The parameters of a permutation are random keys. Those of a mixture are fractions of its parts' ranges, which are
    normalized to the total.
    """
    names = [f"x{index}" for index in recorder.is_free.nonzero()[0]]
    rows = [np.array([params[name] for name in names]) for params in trial_params]
    X = recorder.insert_fixed_variables(rows)
    for mixture_index, (columns, simplex) in enumerate(recorder.space.box.mixtures):
        totals = np.array([[params.get(f"total{mixture_index}", simplex.max_total)] for params in trial_params])
        weights = np.maximum(X[:, columns], _MIN_MIXTURE_FRACTION) * (simplex.high - simplex.low)
        amounts = simplex.low + (totals - simplex.low.sum()) * weights / weights.sum(axis=1, keepdims=True)
        X[:, columns] = simplex.snap(amounts)
    return X
