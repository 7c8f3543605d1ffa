"""The algorithms as Optuna samplers."""

import math
import pickle
import subprocess
import sys

import numpy as np
import optuna
import pytest
from optuna.testing import pytest_samplers
from optuna.trial import TrialState

from pymoo_bio import ALGORITHMS, SDARO, Menagerie, sampler_of
from tests.helpers.common import SEED, is_true_for_seeds, parametrize_algorithms

optuna.logging.set_verbosity(optuna.logging.ERROR)


class TestOptunaSamplerContract(
    pytest_samplers.BasicSamplerTestCase,
    pytest_samplers.RelativeSamplerTestCase,
    pytest_samplers.MultiObjectiveSamplerTestCase,
):
    @pytest.fixture(params=[Menagerie, SDARO])
    def sampler(self, request):
        return lambda: sampler_of(request.param(seed=SEED))


def evaluate_sphere(trial):
    a = trial.suggest_float("a", -4, 5)
    b = trial.suggest_float("b", -4, 5)
    return (a - 1) ** 2 + (b - 2) ** 2


def create_study(budget, seed=SEED, algorithm=Menagerie, **options):
    return optuna.create_study(sampler=sampler_of(algorithm(seed=seed), budget=budget), **options)


def get_designs(study):
    return [tuple(trial.params.values()) for trial in study.trials]


@parametrize_algorithms
def test_seeded_study_is_reproducible_across_pickling(name):
    uninterrupted = optuna.create_study(sampler=sampler_of(ALGORITHMS[name](6, seed=SEED), 24))
    uninterrupted.optimize(evaluate_sphere, 24)
    interrupted = optuna.create_study(sampler=sampler_of(ALGORITHMS[name](6, seed=SEED), 24))
    interrupted.optimize(evaluate_sphere, 15)
    resumed = pickle.loads(pickle.dumps(interrupted))
    resumed.optimize(evaluate_sphere, 9)
    assert get_designs(uninterrupted) == get_designs(resumed)
    assert len(set(get_designs(uninterrupted))) > 6


def test_new_sampler_continues_from_best_trials_and_converges():
    study = create_study(600, algorithm=SDARO)
    study.optimize(evaluate_sphere, 300)
    study.sampler = sampler_of(SDARO(20, seed=SEED), 600)
    study.optimize(evaluate_sphere, 300)
    assert study.best_value < 1e-3
    assert np.median([trial.value for trial in study.trials[300:320]]) < 10


def test_menagerie_maximizes_constrained_objective_over_all_distribution_types():
    def evaluate_trial(trial):
        rate = trial.suggest_float("rate", 1e-6, 1, log=True)
        width = trial.suggest_float("width", 0.1, 3, step=0.1)
        cells = trial.suggest_int("cells", 1, 64, log=True)
        ribs = trial.suggest_int("ribs", 2, 12, step=2)
        metal = trial.suggest_categorical("metal", ["steel", None, 7])
        trial.set_constraint("mass", width + ribs / 4 - 2.75)
        cost = (math.log10(rate) + 4) ** 2 + math.log(cells / 8) ** 2 + (width - 2) ** 2 + (ribs - 6) ** 2 / 4
        reward = 1 if metal is None else 0
        return reward - cost

    def is_solved(seed):
        study = create_study(45, seed, direction="maximize")
        study.optimize(evaluate_trial, 45)
        return study.best_value > 0.3  # the maximum is 0.36, at width=1.2 and ribs=6

    assert is_true_for_seeds(is_solved, min_successes=2, seed_count=3)


def test_multi_objective_study_respects_each_direction():
    def evaluate_trial(trial):
        x = trial.suggest_float("x", 0, 1)
        y = trial.suggest_float("y", -1, 1)
        return x + y * y, x - y * y

    study = create_study(25, directions=["minimize", "maximize"])
    study.optimize(evaluate_trial, 25)
    assert np.median([abs(trial.params["y"]) for trial in study.trials[10:]]) < 0.1


def test_conditional_parameter_is_optimized_only_where_active():
    def evaluate_trial(trial):
        shape = trial.suggest_categorical("shape", ["round", "square", "none"])
        if shape == "round":
            return (trial.suggest_float("radius", 0, 5) - 2) ** 2
        if shape == "square":
            return 0.5 + trial.suggest_float("side", 0, 1)
        return 3

    def is_solved(seed):
        study = create_study(30, seed)
        study.optimize(evaluate_trial, 30)
        return study.best_value < 1e-4 and get_designs(study).count(("none",)) <= 3

    assert is_true_for_seeds(is_solved, min_successes=2, seed_count=3)


@pytest.mark.parametrize("error_class", [RuntimeError, optuna.TrialPruned])
def test_sampler_converges_to_boundary_of_failed_or_pruned_region(error_class):
    def evaluate_trial(trial):
        value = evaluate_sphere(trial)
        if trial.params["a"] > 0:
            raise error_class
        return value

    def is_solved(seed):
        study = create_study(40, seed)
        study.optimize(evaluate_trial, 40, catch=RuntimeError)
        return study.best_value < 1.3  # the minimum is 1, at a=0

    assert is_true_for_seeds(is_solved, min_successes=2, seed_count=3)


def test_enqueued_trials_are_archived_with_evaluated_values():
    study = create_study(20)
    study.optimize(evaluate_sphere, 1)
    for params in ({"a": -3}, {"a": 4.5}, {"b": -4}, {"a": 0, "b": 0}, {"b": 5}):
        study.enqueue_trial(params)
    study.optimize(evaluate_sphere, 8)
    archived_points = study.sampler._run.optimizer.archive.create_snapshot().get_latest_points()
    assert sorted(map(tuple, archived_points.X.tolist())) == sorted(get_designs(study)[:-1])


def evaluate_coupled_quadratic(trial, a, c=8):
    """Return a quadratic in which the optimal `b` equals `a`. The default of `c` is its optimum."""
    b = trial.suggest_float("b", -4, 5)
    return (a - 1) ** 2 + (b - a) ** 2 + (c - 8) ** 2


@pytest.mark.filterwarnings("ignore:PartialFixedSampler")
@pytest.mark.parametrize("change", ["narrowed", "equal bounds", "fixed by a sampler", "removed", "added"])
def test_sampler_adapts_to_changed_search_space(change):
    def evaluate_original(trial):
        return evaluate_coupled_quadratic(trial, trial.suggest_float("a", -4, 5))

    def evaluate_changed(trial):
        match change:
            case "narrowed":
                return evaluate_coupled_quadratic(trial, trial.suggest_float("a", 3, 4))
            case "equal bounds":
                return evaluate_coupled_quadratic(trial, trial.suggest_float("a", 3, 3))
            case "fixed by a sampler":
                return evaluate_original(trial)
            case "removed":
                return evaluate_coupled_quadratic(trial, 3)
            case "added":
                a = trial.suggest_float("a", -4, 5)
                return evaluate_coupled_quadratic(trial, a, trial.suggest_float("c", 0, 10))

    expected_minimum = 0 if change == "added" else 4

    def is_solved(seed):
        study = create_study(40, seed)
        study.optimize(evaluate_original, 15)
        if change == "fixed by a sampler":
            study.sampler = optuna.samplers.PartialFixedSampler({"a": 3.0}, study.sampler)
        study.optimize(evaluate_changed, 25)
        if change == "narrowed":
            assert len(study.sampler._run.optimizer.run_config.out_of_bounds_points) > 8
        return min(trial.value for trial in study.trials[15:]) < expected_minimum + 1e-3

    assert is_true_for_seeds(is_solved, min_successes=2, seed_count=3)


def test_running_trials_of_any_sampler_are_not_proposed_again():
    distributions = {name: optuna.distributions.IntDistribution(0, 3) for name in "ab"}
    first_study = create_study(16)
    second_sampler = sampler_of(Menagerie(seed=SEED), 16)
    second_study = optuna.load_study(study_name=None, storage=first_study._storage, sampler=second_sampler)
    for _ in range(7):
        trial = first_study.ask(distributions)
        first_study.tell(trial, sum(trial.params.values()))
    for _ in range(3):
        first_study.ask(distributions)
        second_study.ask(distributions)
    assert len(set(get_designs(first_study))) == 13


@pytest.mark.parametrize(("algorithm", "budget"), [(Menagerie, 30), (SDARO, 1000)])
def test_study_with_threads_converges(algorithm, budget):
    study = create_study(budget, algorithm=algorithm)
    study.optimize(evaluate_sphere, budget, n_jobs=3)
    assert study.best_value < 0.01


def test_sampler_supports_hyperband_pruner():
    """Hyperband exposes only the trials of one bracket to the sampler at a time."""

    def evaluate_trial(trial):
        for step in range(9):
            trial.report(evaluate_sphere(trial) + 1 / (1 + step), step)
            if trial.should_prune():
                raise optuna.TrialPruned
        return evaluate_sphere(trial)

    study = create_study(30, pruner=optuna.pruners.HyperbandPruner(max_resource=9), study_name="s")
    study.optimize(evaluate_trial, 30)
    assert study.best_value < 1


WORKER_SCRIPT = """
import os, sys, time, optuna
from pymoo_bio import Menagerie, sampler_of

def evaluate_trial(trial):
    value = sum((trial.suggest_float(name, -4, 5) - 1) ** 2 for name in "abc")
    trial.set_user_attr("process", os.getpid())
    # Wait until both processes have a trial, so that their runs overlap.
    while len({study_trial.user_attrs.get("process") for study_trial in study.trials} - {None}) < 2:
        time.sleep(0.01)
    return value

sampler = sampler_of(Menagerie(seed=int(sys.argv[2])), 40)
study = optuna.load_study(study_name="s", storage=sys.argv[1], sampler=sampler)
study.optimize(evaluate_trial, 15)
"""


def test_two_processes_share_sqlite_study_and_third_resumes_it(tmp_path):
    storage = f"sqlite:///{tmp_path / 'study.db'}"
    optuna.create_study(study_name="s", storage=storage)
    workers = [subprocess.Popen([sys.executable, "-c", WORKER_SCRIPT, storage, str(SEED)]) for _ in range(2)]
    try:
        assert [worker.wait(300) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    study = optuna.load_study(study_name="s", storage=storage, sampler=sampler_of(Menagerie(seed=SEED), 40))
    assert [trial.state for trial in study.trials] == [TrialState.COMPLETE] * 30
    assert len(set(get_designs(study))) > 24
    study.optimize(lambda trial: sum((trial.suggest_float(name, -4, 5) - 1) ** 2 for name in "abc"), 3)
    assert min(trial.value for trial in study.trials[30:]) < 0.01


@pytest.mark.parametrize(
    ("arguments", "error_class", "message"),
    [
        ((Menagerie,), TypeError, "algorithm must be an instance .* such as Menagerie"),
        ((Menagerie(sampling=[[0]]),), ValueError, "sampling must be None.*enqueue_trial"),
        ((SDARO(), 0), ValueError, "budget must be an integer of at least 1, got 0"),
    ],
)
def test_sampler_of_rejects_invalid_arguments(arguments, error_class, message):
    with pytest.raises(error_class, match=message):
        sampler_of(*arguments)
