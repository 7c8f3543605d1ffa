"""The tolerance of an equality with 0 is relative to the scale of its output."""

import numpy as np
import pytest
from pymoo.algorithms.soo.nonconvex.de import DE
from pymoo.optimize import minimize

from bio_bench import compare
from pymoo_bio import BlackBox, EpsilonCDOA, Menagerie
from tests.helpers.common import SEED

BOUNDS = [(1, 50)]
NAMED_OUTPUT_OPTIONS = {"minimize": "F", "subject_to": {"H": 0}}

# For each way to declare the equality: the options of BlackBox, and the conversion of the residual to the output H.
DECLARATIONS = {
    "named": (NAMED_OUTPUT_OPTIONS, lambda residual: residual),
    "n_eq_constr": ({"n_eq_constr": 1}, lambda residual: residual),
    "array output": (NAMED_OUTPUT_OPTIONS, lambda residual: [residual, residual / 2]),
    "array bounds": (
        {"minimize": "F", "subject_to": {"H": ([0, 0], [0, 0])}},
        lambda residual: [residual, residual / 2],
    ),
}


def create_problem(unit, declaration="named", **options):
    """Return a problem whose only feasible design is 20, and whose unconstrained optimum is 1."""
    equality_options, to_output = DECLARATIONS[declaration]
    return BlackBox(lambda x: {"F": x[0], "H": to_output(unit * (x[0] - 20))}, BOUNDS, **equality_options, **options)


@pytest.mark.parametrize("declaration", DECLARATIONS)
@pytest.mark.parametrize("unit", [1e-15, 1e-6, 1])
def test_feasible_designs_do_not_depend_on_unit(unit, declaration):
    problem = create_problem(unit, declaration)
    designs = np.array([[5], [10], [30], [40], [50], [20.1], [20 + 1e-5]])
    problem.evaluate(designs)
    expected = [False] * 6 + [True]
    assert problem.history()["feasible"].tolist() == expected
    _, H = problem.evaluate(designs)
    assert (np.abs(H) <= 1e-4).ravel().tolist() == expected


@pytest.mark.parametrize("declaration", ["named", "n_eq_constr"])
@pytest.mark.parametrize(
    ("algorithm", "budget"),
    [(Menagerie(), 15), (Menagerie(asynchronous=True), 15), (EpsilonCDOA(), 1500), (DE(10), 600)],
)
def test_result_satisfies_equality_with_small_scale(algorithm, budget, declaration):
    problem = create_problem(1e-6, declaration)
    result = minimize(problem, algorithm, ("n_eval", budget), seed=SEED)
    assert result.X[0] == pytest.approx(20, abs=0.01)
    assert problem.best()["x1"].iloc[0] == result.X[0]


@pytest.mark.parametrize("declaration", ["named", "n_eq_constr"])
@pytest.mark.parametrize(
    "get_sampling",
    [lambda result: result.problem.evaluated(), lambda result: result.problem.history(), lambda result: result.pop],
)
def test_warm_start_satisfies_equality_with_small_scale(get_sampling, declaration):
    first_result = minimize(create_problem(1e-6, declaration), Menagerie(), ("n_eval", 12), seed=SEED)
    algorithm = Menagerie(sampling=get_sampling(first_result))
    result = minimize(create_problem(1e-6, declaration), algorithm, ("n_eval", 1), seed=SEED)
    assert result.X[0] == pytest.approx(20, abs=0.01)


def test_large_values_do_not_loosen_tolerance():
    problem = BlackBox(lambda x: {"F": x[0], "H": x[0] ** 4 - 16}, [(0, 1000)], **NAMED_OUTPUT_OPTIONS)
    problem.evaluate([[200], [400], [600], [800], [1000], [0], [2]])
    assert problem.best()["x1"].tolist() == [2]


@pytest.mark.parametrize("asynchronous", [False, True])
def test_known_solution_does_not_tighten_tolerance(asynchronous):
    problem = BlackBox(lambda x: {"F": x @ x, "H": x.sum() - 0.3}, [(0, 1)] * 2, **NAMED_OUTPUT_OPTIONS)
    assert problem.evaluate(np.array([0.1, 0.2]))[1] == 0.1 + 0.2 - 0.3
    known_solutions = np.array([[0.2, 0.1], [0.28, 0.02], [0.02, 0.28]])
    minimize(problem, Menagerie(asynchronous=asynchronous, sampling=known_solutions), ("n_eval", 10), seed=SEED)
    assert problem.evaluate(np.array([0.1, 0.20005]))[1] == pytest.approx(5e-5)


@pytest.mark.parametrize("unit", [1, 1e-6])
def test_unchanged_study_with_equality_resumes(unit, tmp_path):
    for run_count in (1, 2):
        runs = compare("SDARO", {"p": create_problem(unit, "n_eq_constr")}, budget=60, runs=run_count, out=tmp_path)
    assert len(runs) == 2


def test_scale_is_kept_when_journal_is_reopened(tmp_path):
    with create_problem(1e-6, journal=tmp_path / "journal") as problem:
        minimize(problem, Menagerie(), ("n_eval", 12), seed=SEED)
        problem.remove(list(problem.history().query("abs(x1 - 20) > 0.01").index))
    assert not create_problem(1e-6, journal=tmp_path / "journal").best().empty
