"""Tests the baselines for small budgets: each follows the rules of a study, and receives the problem's structure."""

import json
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pytest

from bio_bench import compare
from bio_bench.baselines import BASELINES
from bio_bench.recorder import RunRecorder
from tests.bench.study_helpers import compare_and_collect_problems
from tests.helpers.common import (
    SEED,
    MixedVariableProblem,
    RecordingProblem,
    linear_inequality,
    shifted_sphere,
    skip_unless_installed,
    two_spheres,
)

SURROGATE_BASELINES = ("OptunaGP", "OptunaTPE", "NOMAD", "Egobox", "LqCMA", "BADS", "Ax")


class RecordedRun(NamedTuple):
    row: dict[str, Any]
    evaluated_points: Any


def mark_baselines(*names):
    """Parametrize a test's argument `name` with these baselines, and skip those that are not installed."""
    cases = [pytest.param(name, marks=skip_unless_installed(*BASELINES[name].required_modules)) for name in names]
    return pytest.mark.parametrize("name", cases)


def run_baseline(algorithm, create_problem, budget):
    """Execute one run, and assert that it uses the full `budget` without an error."""
    runs, problems = compare_and_collect_problems(algorithm, create_problem, budget=budget, runs=1, seed=SEED)
    (row,) = runs.to_dict("records")
    assert row["error"] == ""
    assert row["n_eval"] == budget
    return RecordedRun(row, problems[-1].evaluated_points)


@mark_baselines(*SURROGATE_BASELINES)
def test_short_run_is_prefix_of_long_run_despite_failures(name):
    def create_problem():
        return RecordingProblem(f=lambda X: np.where(X[:, 0] < -1, np.nan, shifted_sphere(X)), n_var=2)

    short_run = run_baseline(name, create_problem, 11)
    long_run = run_baseline(name, create_problem, 13)
    X = long_run.evaluated_points
    np.testing.assert_array_equal(short_run.evaluated_points, X[:11])
    assert long_run.row["f"] == shifted_sphere(X[X[:, 0] >= -1]).min()


@mark_baselines(*SURROGATE_BASELINES)
def test_baseline_supports_mixed_variables(name):
    run = run_baseline(name, MixedVariableProblem, 11)
    assert json.loads(run.row["design"])["i"] in (1, 2, 3, 4)


@mark_baselines("OptunaGP", "OptunaTPE", "NOMAD", "Egobox", "Ax")
def test_baseline_supports_multiple_objectives(name):
    run = run_baseline(name, lambda: RecordingProblem(f=two_spheres, g=linear_inequality, n_obj=2, n_var=2), 11)
    assert run.row["cv"] == 0


@mark_baselines("OptunaGP", "OptunaTPE", "NOMAD", "Egobox", "GA", "DE", "PSO")
def test_baseline_proposes_integers_for_integer_variables(name, monkeypatch):
    proposed_points = []
    original_evaluate = RunRecorder.evaluate

    def record_and_evaluate(self, X, *args, **kwargs):
        proposed_points.extend(X)
        return original_evaluate(self, X, *args, **kwargs)

    monkeypatch.setattr(RunRecorder, "evaluate", record_and_evaluate)
    run_baseline(name, lambda: RecordingProblem(n_var=2, xl=0, xu=50, vtype=int), 11)
    assert len(proposed_points) >= 11
    assert not (np.array(proposed_points[6:]) % 1).any()  # pymoo's PSO does not repair its initial six points


@mark_baselines("CMAES", "PyCMA", "LqCMA")
def test_cma_es_receives_indices_of_integer_variables(name, monkeypatch):
    import cma

    received_indices = []
    original_init = cma.CMAEvolutionStrategy.__init__

    def initialize_and_record(self, *args, **kwargs):
        original_init(self, *args, **kwargs)
        received_indices.append(list(self.opts["integer_variables"]))

    monkeypatch.setattr(cma.CMAEvolutionStrategy, "__init__", initialize_and_record)
    compare(name, "bbob-mixint/f1(n_var=5)", budget=11, runs=1)
    assert received_indices[-1] == [0, 1, 2, 3]


@mark_baselines("OptunaGP", "OptunaTPE", "NOMAD", "Egobox", "Ax")
def test_baseline_receives_constraints(name):
    def create_problem():
        return RecordingProblem(f=lambda X: -X.sum(axis=1), g=lambda X: X[:, :1] + 2, n_var=2)

    budget = {"Egobox": 15, "Ax": 14, "OptunaGP": 24}.get(name, 80)
    X = run_baseline(name, create_problem, budget).evaluated_points
    assert np.median(X[budget // 2 :, 0]) < 0  # the unconstrained optimum is at 5


@mark_baselines("NOMAD")
def test_nomad_starts_at_centre_and_steps_by_frame_size(name):
    create_problem = partial(RecordingProblem, xl=-4, xu=6)
    for frame, expected_step in ((0.1, 1), (0.5, 5)):
        X = run_baseline(f"{name}(frame={frame})", create_problem, 2).evaluated_points
        assert X[0].tolist() == [1, 1, 1]
        assert abs(X[1] - X[0]).max() == expected_step
    X = run_baseline(f"{name}(in_middle=False)", create_problem, 2).evaluated_points
    assert X[0, 0] != 1


@mark_baselines("NOMAD")
def test_nomad_does_not_crash_when_started_at_optimum(name):
    """With its default poll directions, version 4.6 crashes the process in this case."""
    assert compare(name, "classic/f1", dim=2, budget=25, runs=3, seed=SEED)["f"].tolist() == [0, 0, 0]


@mark_baselines("NOMAD")
def test_nomad_terminates_on_space_smaller_than_budget(name):
    run = run_baseline(name, lambda: RecordingProblem(n_var=2, xl=0, xu=2, vtype=int), 20)
    assert run.row["f"] == 0.5


@mark_baselines("OptunaTPE")
def test_optuna_baseline_evaluates_same_points_as_study_optimize(name):
    import optuna

    def evaluate_trial(trial):
        return shifted_sphere(np.array([trial.suggest_float(f"x{index}", -4, 5) for index in range(3)]))

    run = run_baseline(name, RecordingProblem, 25)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=run.row["seed"]))
    study.optimize(evaluate_trial, n_trials=25)
    np.testing.assert_array_equal(run.evaluated_points, [list(trial.params.values()) for trial in study.trials])


@mark_baselines("OptunaTPE")
def test_optuna_baseline_evaluates_batches(name):
    problem = RecordingProblem()
    problem.exclude_from_serialization = ["unused"]  # so that the run receives this instance instead of a copy
    compare(f"{name}(batch=8)", problem, budget=20, runs=1)
    assert [len(batch) for batch in problem.batches[-3:]] == [8, 8, 4]


@mark_baselines("NOMAD", "LqCMA")
def test_baseline_with_quadratic_model_solves_sphere(name):
    runs = compare(name, RecordingProblem(), budget=100, runs=3, seed=SEED)
    assert runs["f"].median() < 1e-3  # random search gives about 1
