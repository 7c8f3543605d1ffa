"""Noise detection by exact repeats, and its effect on `minimize`, `best`, `recommend` and `predict`."""

import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import nevergrad as ng
import numpy as np
import pytest
import scipy.optimize
from pymoo.core.repair import Repair
from pymoo.optimize import minimize

import nevergrad_bio
from pymoo_bio import ARO, BlackBox, Log, Menagerie, method_of, sampler_of
from tests.helpers.common import SEED, RecordingProblem, is_true_for_seeds, shifted_sphere

REAL_VARIABLES = {"a": (0.5, 5), "b": Log(0.5, 5)}
INTEGER_VARIABLES = {"a": range(1, 20), "b": range(1, 20)}
STRESS_CONSTRAINED = {"minimize": "mass", "subject_to": {"stress": (None, 1)}}
CURVE_CONSTRAINED = {"minimize": "mass", "subject_to": {"curve": (None, 9)}}
BI_OBJECTIVE = {"minimize": ["mass", "stress"]}


def create_beam_simulation(noisy_outputs=(), seed=SEED, std=0.05):
    """Return a function with normal noise on `noisy_outputs`. In the array `curve`, it affects the smallest element."""
    rng = np.random.default_rng(seed)

    def simulate(a, b):
        samples = {name: rng.normal(0, std) for name in ("mass", "stress", "curve")}
        noise = {name: sample if name in noisy_outputs else 0.0 for name, sample in samples.items()}
        curve = np.array([1 / a + 1 / b + 1.1, noise["curve"]])
        return {"mass": a + b + noise["mass"], "stress": 1 / a + 1 / b + noise["stress"], "curve": curve}

    return simulate


def count_repeats(problem):
    return problem.history().duplicated(["a", "b"]).sum()


def update_journal(path, sql):
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute(sql)


@pytest.mark.parametrize("is_noisy", [False, True])
@pytest.mark.parametrize(
    ("output", "variables", "problem_options", "algorithm_options"),
    [
        pytest.param("mass", REAL_VARIABLES, STRESS_CONSTRAINED, {}, id="objective"),
        pytest.param("stress", REAL_VARIABLES, STRESS_CONSTRAINED, {}, id="constraint"),
        pytest.param("curve", REAL_VARIABLES, CURVE_CONSTRAINED, {}, id="array element"),
        pytest.param("stress", INTEGER_VARIABLES, STRESS_CONSTRAINED, {}, id="integers"),
        pytest.param("stress", REAL_VARIABLES, BI_OBJECTIVE, {}, id="second objective"),
        pytest.param("stress", REAL_VARIABLES, STRESS_CONSTRAINED, {"without": "surrogate"}, id="portfolio"),
        pytest.param("stress", REAL_VARIABLES, BI_OBJECTIVE, {"without": "surrogate"}, id="bi-objective portfolio"),
        pytest.param("stress", REAL_VARIABLES, STRESS_CONSTRAINED, {"num_workers": 3}, id="batches"),
        pytest.param(
            "stress", REAL_VARIABLES, STRESS_CONSTRAINED, {"eliminate_duplicates": False}, id="with duplicates"
        ),
    ],
)
def test_repeat_classifies_function_at_small_budget(output, variables, problem_options, algorithm_options, is_noisy):
    noisy_outputs = [output] if is_noisy else []
    problem = BlackBox(create_beam_simulation(noisy_outputs), variables, **problem_options)
    result = minimize(problem, Menagerie(**algorithm_options), ("n_eval", 9), seed=SEED)
    assert result.algorithm.is_noisy == is_noisy
    assert len(problem.history()) == 9
    assert count_repeats(problem) >= 1


@pytest.mark.parametrize("is_noisy", [False, True])
@pytest.mark.parametrize("without", [(), "surrogate"])
def test_asynchronous_run_detects_noise_only_if_present(without, is_noisy):
    noisy_outputs = ["stress"] if is_noisy else []
    with ThreadPoolExecutor(1) as executor:  # One thread returns the results in a fixed order.
        problem = BlackBox(
            create_beam_simulation(noisy_outputs), REAL_VARIABLES, workers=executor, **STRESS_CONSTRAINED
        )
        algorithm = Menagerie(asynchronous=True, num_workers=2, without=without)
        result = minimize(problem, algorithm, ("n_eval", 16), seed=SEED)
    assert result.algorithm.is_noisy == is_noisy
    assert count_repeats(problem) >= 1


def test_repeat_shares_batch_with_new_designs():
    problem = RecordingProblem()
    minimize(problem, Menagerie(num_workers=4), ("n_eval", 12), seed=SEED)
    assert [len(batch) for batch in problem.batches] == [4, 4, 4]
    assert len(np.unique(problem.evaluated_points, axis=0)) == 11


def test_repair_does_not_change_repeated_design():
    class ShrinkingRepair(Repair):
        def _do(self, problem, X, **kwargs):
            return 0.99 * X

    problem = RecordingProblem()
    minimize(problem, Menagerie(repair=ShrinkingRepair()), ("n_eval", 8), seed=SEED)
    assert len(np.unique(problem.evaluated_points, axis=0)) == 7


def test_noise_is_detected_in_constraint_clipped_to_zero_at_best_design():
    rng = np.random.default_rng(SEED)
    problem = RecordingProblem(g=lambda X: np.maximum(X[:, :1] - 2 + rng.normal(0, 0.01, (len(X), 1)), 0))
    initial_points = [[0, 1, 1], [1, 0, 1], [4, 1, 1], [-1, 2, 3]]
    result = minimize(problem, Menagerie(sampling=initial_points), ("n_eval", 6), seed=SEED)
    assert result.algorithm.is_noisy


@pytest.mark.parametrize(
    ("offset", "relative_std", "expected"), [(0, 1e-15, False), (0, 3e-8, False), (1e9, 1e-10, True)]
)
def test_detection_ignores_rounding_errors_but_finds_noise_on_large_offset(offset, relative_std, expected):
    rng = np.random.default_rng(SEED)
    problem = RecordingProblem(f=lambda X: (offset + shifted_sphere(X)) * rng.normal(1, relative_std, len(X)))
    result = minimize(problem, Menagerie(), ("n_eval", 6), seed=SEED)
    assert result.algorithm.is_noisy == expected


def test_budget_equal_to_design_count_prevents_repeat():
    problem = BlackBox(create_beam_simulation(), {"a": range(2, 5), "b": range(2, 5)}, **STRESS_CONSTRAINED)
    minimize(problem, Menagerie(), ("n_eval", 9), seed=SEED)
    assert count_repeats(problem) == 0


@pytest.mark.parametrize("framework", ["nevergrad", "optuna", "scipy"])
def test_other_frameworks_evaluate_repeat(framework):
    designs = []

    def evaluate(x):
        designs.append(tuple(x))
        return float(shifted_sphere(np.array(x)))

    if framework == "nevergrad":
        parametrization = ng.p.Array(shape=(2,), lower=-4, upper=5)
        parametrization.random_state.seed(SEED)
        nevergrad_bio.Menagerie(parametrization, budget=10).minimize(evaluate)
    elif framework == "optuna":
        study = pytest.importorskip("optuna").create_study(sampler=sampler_of(Menagerie(seed=SEED), budget=10))
        study.optimize(lambda trial: evaluate([trial.suggest_float(name, -4, 5) for name in "ab"]), n_trials=10)
    else:
        method = method_of(Menagerie(seed=SEED))
        scipy.optimize.minimize(evaluate, [0.1, 0.2], method=method, bounds=[(-4, 5)] * 2, options={"maxfev": 10})
    assert len(designs) == 10
    assert len(set(designs)) == 9


@pytest.mark.parametrize(
    ("algorithm", "budget"),
    [(Menagerie(), 16), (Menagerie(without="surrogate"), 300), (ARO(10), 150)],
    ids=["surrogate", "portfolio", "swarm"],
)
@pytest.mark.filterwarnings("ignore::pymoo_bio.exceptions.UncertaintyWarning")
def test_recommendation_satisfies_noisy_constraint(algorithm, budget):
    def has_feasible_recommendation(seed):
        problem = BlackBox(create_beam_simulation(["stress"], seed), REAL_VARIABLES, **STRESS_CONSTRAINED)
        result = minimize(problem, algorithm, ("n_eval", budget), seed=seed)
        if isinstance(algorithm, Menagerie):  # A swarm has no noise test.
            assert result.algorithm.is_noisy
        return any(1 / row.a + 1 / row.b <= 1 for row in problem.recommend().itertuples())

    assert is_true_for_seeds(has_feasible_recommendation, min_successes=3, seed_count=5)


def test_portfolio_result_satisfies_noisy_constraint():
    problem = BlackBox(create_beam_simulation(["stress"]), REAL_VARIABLES, **STRESS_CONSTRAINED)
    result = minimize(problem, Menagerie(without="surrogate"), ("n_eval", 400), seed=SEED)
    assert result.algorithm.is_noisy
    design = problem.decode(result.X)
    assert 0.7 < 1 / design["a"] + 1 / design["b"] < 1.01


def test_prediction_at_evaluated_design_is_uncertain_without_repeat():
    problem = BlackBox(create_beam_simulation(["mass", "stress"]), REAL_VARIABLES, **STRESS_CONSTRAINED)
    minimize(problem, ARO(10), ("n_eval", 100), seed=SEED)
    best_design = problem.best()[["a", "b"]]
    assert 0 < problem.predict(best_design)["chance"].item() < 1
    assert problem.predict(best_design, noisy=False)["chance"].item() == 1
    recommendation = problem.recommend().iloc[0]
    assert recommendation["stress (low)"] < recommendation["stress (high)"]


def test_recommendation_of_fit_with_noisy_constraint_is_uncertain():
    simulation = create_beam_simulation(["stress"])
    problem = BlackBox(simulation, REAL_VARIABLES, fit={"mass": 3.0}, subject_to={"stress": (None, 1)})
    result = minimize(problem, Menagerie(), ("n_eval", 20), seed=SEED)
    assert result.algorithm.is_noisy
    recommendation = problem.recommend(confidence=0.01).iloc[0]
    assert recommendation["chance"] < 1
    assert recommendation["stress (low)"] < recommendation["stress (high)"]


def create_steep_fit(**options):
    """Return a deterministic fit in which the optimal capacitance is 2e-8 of its range."""
    frequencies = 2 * np.pi * np.geomspace(1e4, 1e7, 30)

    def compute_impedance(a, b):
        return np.abs(a / (1 + 1j * frequencies * a * b))

    data = compute_impedance(4700, 2.2e-11) + np.random.default_rng(SEED).normal(0, 10, 30)
    return BlackBox(compute_impedance, {"a": (0, 1e4), "b": (0, 1e-3)}, fit={"impedance": data}, **options)


@pytest.mark.parametrize("noisy", [False, True])
def test_steep_deterministic_fit_returns_best_evaluated_design(noisy):
    problem = create_steep_fit()
    result = minimize(problem, Menagerie(sampling=[{"a": 4000, "b": 1e-11}], noisy=noisy), ("n_eval", 30), seed=SEED)
    expected = problem.history()["misfit"].min()
    assert result.F[0] == pytest.approx(expected)
    assert problem.best()["misfit"].item() == expected
    assert problem.recommend()[["misfit", "chance"]].to_numpy().tolist() == [[expected, 1]]


def test_rough_deterministic_function_returns_best_evaluated_design():
    problem = BlackBox(lambda a, b: a + b + np.sin(1e15 * a), REAL_VARIABLES)
    result = minimize(problem, Menagerie(), ("n_eval", 25), seed=SEED)
    expected = problem.history()["F"].min()
    assert result.F[0] == expected
    assert problem.best()["F"].item() == expected
    assert problem.recommend()["F"].item() == expected


@pytest.mark.parametrize("is_fit", [False, True])
def test_incorrect_noise_flag_in_journal_does_not_change_best_design(tmp_path, is_fit):
    path = tmp_path / "run.sqlite"
    if is_fit:
        problem = create_steep_fit(journal=path)
    else:
        problem = BlackBox(create_beam_simulation(), REAL_VARIABLES, journal=path, **STRESS_CONSTRAINED)
    with problem:
        minimize(problem, Menagerie(), ("n_eval", 12), seed=SEED)
        expected = problem.best().index.tolist()
    first_feasible_number = problem.history().query("feasible").index[0]
    point_query = f"(SELECT json(point) FROM evaluations WHERE number = {first_feasible_number})"
    update_journal(path, f"UPDATE runs SET noisy = 1, ending = json_set(ending, '$.point', json({point_query}))")
    if is_fit:  # A journal that an earlier release wrote has no repeat in a fit.
        update_journal(path, "DELETE FROM evaluations WHERE number = 2")
    assert problem.best().index.tolist() == expected
    assert problem.recommend().index.tolist() == expected


@pytest.mark.parametrize("noisy_outputs", [(), ["stress"]], ids=["deterministic", "noisy"])
def test_replay_reads_repeat_from_journal(tmp_path, noisy_outputs):
    path = tmp_path / "run.sqlite"
    with BlackBox(create_beam_simulation(noisy_outputs), REAL_VARIABLES, journal=path, **STRESS_CONSTRAINED) as problem:
        original = minimize(problem, Menagerie(), ("n_eval", 12), seed=SEED)
        replay = minimize(problem, Menagerie(), ("n_eval", 12), seed=SEED)
    assert len(problem.history()) == 12
    assert replay.X == original.X
    assert replay.F[0] == original.F[0]


def test_finished_run_without_stored_repeat_resumes_without_evaluation(tmp_path):
    path = tmp_path / "run.sqlite"
    with BlackBox(create_beam_simulation(), REAL_VARIABLES, journal=path, **STRESS_CONSTRAINED) as problem:
        minimize(problem, Menagerie(), ("n_eval", 12), seed=SEED)
    repeat_number = problem.history().duplicated(["a", "b"]).idxmax()
    update_journal(path, f"UPDATE evaluations SET point = '[4.5, 4.5]' WHERE number = {repeat_number}")
    with problem:
        minimize(problem, Menagerie(), ("n_eval", 12), seed=SEED)
    assert len(problem.history()) == 12


def test_resumed_run_evaluates_no_second_repeat():
    problem = BlackBox(create_beam_simulation(), REAL_VARIABLES, **STRESS_CONSTRAINED)
    for budget in (6, 9, 12):
        minimize(problem, Menagerie(), ("n_eval", budget), seed=SEED)
    assert count_repeats(problem) == 1
