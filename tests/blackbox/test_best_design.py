"""A run's result, `best`, `suggest` and the report use the same stored evaluations after any change of the problem."""

import itertools
import re
import warnings
from collections import defaultdict

import numpy as np
import pytest
from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.optimize import minimize

from pymoo_bio import SDARO, BlackBox, Menagerie
from pymoo_bio.blackbox.report.formatting import UNVERIFIED_RESULT_WARNING
from pymoo_bio.exceptions import OutdatedResultsWarning
from tests.helpers.common import SEED, get_seeds

UNVERIFIED_TEXT = "is from an earlier version"
UNIT_INTERVAL = {"x": (0, 1)}


class NotebookSimulator:
    """Edits a problem with twelve designs as a notebook's user does, and logs its results independently."""

    def __init__(self, journal_path, seed, noise_std):
        self.journal_path = journal_path
        self.seed = seed
        self.noise_std = noise_std
        self.rng = np.random.default_rng(seed)
        self.namespace = {
            "rng": np.random.default_rng(seed),
            "noise_std": noise_std,
            "calls": [],
            "forbidden": {"n": -1},
        }
        exec("def is_allowed(n): return n != forbidden['n']", self.namespace)
        self.version = 0
        self.objective = "cost"
        self.design_count = 12
        self.budget = 0
        self.problem = None
        self.edit_function()
        self.problem = self.create_problem()

    def create_problem(self):
        constrained_output = {"cost": "mass", "mass": "cost"}[self.objective]
        return BlackBox(
            self.namespace["simulate"],
            {"n": range(self.design_count)},
            minimize=self.objective,
            subject_to={constrained_output: (None, 0.8)},
            allowed=self.namespace["is_allowed"],
            journal=self.journal_path,
        )

    def edit_function(self):
        self.version += 1
        cost_shift = 2 * self.version if self.noise_std else 0  # which exceeds the noise
        self.namespace["table"] = self.rng.random((12, 2)) - [cost_shift, 0]
        source = f"""def simulate(n):
            cost, mass = table[n] + noise_std * rng.standard_normal(2)
            calls.append(({self.version}, n, cost, mass, len(calls)))
            return {{"cost": cost, "mass": mass, "call_index": len(calls) - 1}}"""
        exec(source, self.namespace)
        if self.problem is not None:
            self.problem.function = self.namespace["simulate"]

    def exclude_best_design(self):
        self.problem.verify_results()
        best = self.problem.best()
        self.namespace["forbidden"]["n"] = int(best["n"].iloc[0]) if len(best) else -1

    def add_replicates(self):
        n = int(self.rng.integers(self.design_count))
        rows = []
        for _ in range(2):
            cost, mass = self.rng.uniform(-1, 1.5, 2)
            self.namespace["calls"].append((None, n, cost, mass, None))  # it has no version and no call index
            rows.append({"n": n, "cost": cost, "mass": mass})
        self.problem.add(rows)

    def replace_problem(self):
        if self.journal_path is not None:
            self.objective = self.rng.choice(["cost", "mass"])
            self.design_count = self.rng.integers(9, 13)
            self.problem = self.create_problem()

    def run_with_larger_budget(self):
        self.budget += 3 if self.budget else 5
        if self.noise_std:
            self.budget += 6
        return minimize(self.problem, Menagerie(noisy=bool(self.noise_std)), ("n_eval", self.budget), seed=self.seed)

    def is_valid_design(self, n):
        return n < self.design_count and self.namespace["is_allowed"](n)

    def compute_expected_means(self):
        """Return the mean cost and mass of each valid design, from the log of calls."""
        outputs_by_design = defaultdict(list)
        stored_indices = {None, *self.problem.history().get("call_index", ())}  # a verification is not stored
        for version, n, *outputs, call_index in self.namespace["calls"]:
            if call_index in stored_indices and self.is_valid_design(n) and version in (None, self.version):
                outputs_by_design[n].append(outputs)
        return {n: np.mean(outputs, axis=0) for n, outputs in outputs_by_design.items()}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("seed", "has_file", "noise_std"),
    [*itertools.product(get_seeds(3), [False, True], [0]), (SEED, SEED % 2 == 1, 0.1)],
)
def test_result_best_summary_and_suggest_agree_after_random_edits(seed, has_file, noise_std, tmp_path):
    notebook = NotebookSimulator(tmp_path / "j" if has_file else None, seed, noise_std)
    edits = [notebook.edit_function, notebook.exclude_best_design, notebook.add_replicates, notebook.replace_problem]
    is_noisy = noise_std > 0
    for _ in range(2 if is_noisy else 5):  # noisy runs are much slower
        result = notebook.run_with_larger_budget()
        result_design = None if result.X is None else result.X["n"]
        expected_means = notebook.compute_expected_means()
        problem = notebook.problem
        column = ["cost", "mass"].index(notebook.objective)
        feasible_objectives = {n: means[column] for n, means in expected_means.items() if means[1 - column] <= 0.8}
        best = problem.best()
        summary = problem._repr_html_()
        if is_noisy:
            recommendation = problem.recommend()
            if len(recommendation):
                assert result_design == recommendation["n"].item()
        if not feasible_objectives:
            assert best.empty
            assert is_noisy or result.X is None
        else:
            n = best["n"].iloc[0] if is_noisy else min(feasible_objectives, key=feasible_objectives.get)
            assert set(best["n"]) == {n}
            assert result_design == n or (is_noisy and result_design not in feasible_objectives)
            assert best[notebook.objective].mean() == pytest.approx(feasible_objectives[n])
            assert is_noisy or result.F[0] == pytest.approx(feasible_objectives[n])
            assert f"= {feasible_objectives[n]:.7g}, at evaluation" in summary
            assert UNVERIFIED_TEXT not in summary
        unevaluated_count = sum(map(notebook.is_valid_design, range(notebook.design_count))) - len(expected_means)
        with pytest.raises(ValueError, match=f"Only {unevaluated_count} design"):
            problem.suggest(unevaluated_count + 1, noisy=False)
        for index in notebook.rng.integers(len(edits), size=2):
            edits[index]()


def test_in_memory_journal_does_not_average_results_of_different_versions():
    optimum = {"x": 0.3}
    problem = BlackBox(lambda x: abs(x - optimum["x"]), UNIT_INTERVAL)
    problem.evaluate([{"x": 0.3}, {"x": 0.6}])
    optimum["x"] = 0.7
    with pytest.warns(OutdatedResultsWarning, match=f"{UNVERIFIED_TEXT}.*verify_results"):
        assert problem.best()["x"].tolist() == [0.3]
    with pytest.warns(OutdatedResultsWarning, match="so 2 stored"):
        problem.evaluate([{"x": 0.3}, {"x": 0.9}])
    assert problem.best()["x"].tolist() == [0.9]
    assert problem.history()["F"].tolist() == pytest.approx([0.4, 0.2])


def test_report_does_not_advise_stopping_for_unverified_result():
    problem = BlackBox(lambda n: {"F": -n, "load": n}, {"n": range(4)}, subject_to={"load": (None, 2)})
    minimize(problem, Menagerie(), ("n_eval", 4), seed=SEED)
    assert "Probably not" in problem.report()
    problem.function = lambda n: {"F": -n, "load": 9 * n}
    page = problem.report()
    assert UNVERIFIED_RESULT_WARNING in page
    assert "Probably not" not in page


@pytest.mark.parametrize("algorithm_class", [Menagerie, SDARO, GA])
@pytest.mark.parametrize("has_warm_start", [False, True])
def test_added_replicates_are_averaged_for_any_algorithm(algorithm_class, has_warm_start):
    problem = BlackBox(lambda x: (x[0] - 1) ** 2, [range(5)])
    problem.add([{"x1": 4, "F": -5}, {"x1": 4, "F": 50}])
    assert problem.evaluated().get("F").tolist() == [[22.5], [22.5]]
    options = {"sampling": problem.evaluated()} if has_warm_start and algorithm_class is not GA else {}
    result = minimize(problem, algorithm_class(**options), ("n_eval", 100), seed=SEED)
    assert result.F[0] == 0
    assert problem.best()["F"].item() == 0
    assert problem.evaluate(np.array([4])) == 22.5


def run_noisy_problem_and_reopen(journal_path, new_objective="cost"):
    """Return the result of a noisy run that minimizes "cost", and a new problem with the same journal."""
    rng = np.random.default_rng(SEED)

    def simulate(x):
        bonus = 9 if x == 0.123 else 0
        return {"cost": (x - 0.7) ** 2 + 0.05 * rng.standard_normal() - bonus, "mass": x}

    with BlackBox(simulate, UNIT_INTERVAL, minimize="cost", journal=journal_path) as problem:
        result = minimize(problem, Menagerie(noisy=True), ("n_eval", 16), seed=SEED)
    return result, BlackBox(simulate, UNIT_INTERVAL, minimize=new_objective, journal=journal_path)


def test_noisy_recommendation_remains_best_until_better_design_is_evaluated(tmp_path):
    result, problem = run_noisy_problem_and_reopen(tmp_path / "j")
    problem.add([{"x": 0.01, "cost": 5}])
    assert set(problem.best()["x"]) == {result.X["x"]}
    problem.evaluate({"x": 0.123})
    assert problem.best()["x"].tolist() == [0.123]


def test_replicates_confirm_or_refute_noisy_recommendation(tmp_path):
    result, problem = run_noisy_problem_and_reopen(tmp_path / "j")
    problem.add([{"x": result.X["x"], "cost": cost} for cost in (-0.01, 0, 0.001)])
    assert set(problem.best()["x"]) == {result.X["x"]}
    problem.add([{"x": result.X["x"], "cost": 50}])
    assert problem.best()["cost"].mean() < 0.1


def test_noisy_recommendation_is_ignored_after_objective_changes(tmp_path):
    _, problem = run_noisy_problem_and_reopen(tmp_path / "j", new_objective="mass")
    assert problem.best()["mass"].iloc[0] == problem.history()["mass"].min()


def test_calling_best_from_callback_does_not_affect_run():
    buffer = np.zeros(1)
    best_row_counts = []

    def simulate(x):
        np.ndarray.fill(buffer, x)  # the function's signature cannot distinguish this from an edit
        return (buffer[0] - 0.3) ** 2

    def record_best_row_count(_):
        best_row_counts.append(len(problem.best()))

    problem = BlackBox(simulate, UNIT_INTERVAL)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        minimize(problem, Menagerie(), ("n_eval", 12), seed=SEED, callback=record_best_row_count)
        assert set(best_row_counts) == {1}
        assert re.search("12 feasible", problem._repr_html_())
