"""Tests of the simulated designs. The test extra installs only tmm, and other simulators are skipped if missing."""

from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from problems import get_problem
from problems.simulations import PROBLEM_SPECS
from tests.helpers.common import skip_unless_installed

RESULTS_DIRECTORY = Path(__file__).parents[2] / "benchmarks" / "results"


def create_problem_param(name):
    """Return the problem `name` as a test parameter that is skipped unless its simulator is installed."""
    return pytest.param(name, marks=skip_unless_installed(PROBLEM_SPECS[name].simulator))


def evaluate_outputs(problem, X):
    return problem.evaluate(X, return_values_of=["F", "G", "H"], return_as_dictionary=True)


def read_recorded_feasible_values(name):
    """Return the objective values at all feasible checkpoints of the recorded runs on the problem `name`."""
    filename = "runs-simulations.csv" if name.startswith("simulations") else "runs-rugged.csv"
    runs = pd.read_csv(RESULTS_DIRECTORY / filename).query("problem == @name")
    values = pd.to_numeric(runs["f"].str.split().explode(), "coerce")
    is_feasible = runs["cv"].str.split().explode().eq("0").values
    return values[is_feasible]


def test_every_category_has_six_problems_with_two_held_out():
    specs = [entry.spec for entry in PROBLEM_SPECS.values()]
    counts = Counter((spec.category, spec.held_out) for spec in specs)
    assert sorted(counts.values()) == [2] * 7 + [4] * 7
    assert all(2 <= len(spec.variables) <= 20 for spec in specs)


@pytest.mark.parametrize("name", [create_problem_param(name) for name in PROBLEM_SPECS])
def test_best_known_value_matches_its_design_and_bounds_recorded_runs(name):
    problem = get_problem(name)
    front = problem.pareto_front()
    assert front.shape[1] == problem.n_obj
    if problem.n_obj == 1:
        recorded_values = read_recorded_feasible_values(name)
        assert recorded_values.min() >= front[0, 0] - 1e-9 * abs(front[0, 0])
        best_outputs = evaluate_outputs(problem, problem.pareto_set())
        assert best_outputs.get("F_without_noise", best_outputs["F"]) == pytest.approx(front, rel=1e-4)
        assert (best_outputs["G"] < 1e-3).all()
        assert (np.abs(best_outputs["H"]) < 1.01e-4).all()


def test_single_layer_reflectance_matches_airy_formula():
    design = {f"material{n}": "MgF2" for n in (1, 2, 3)} | {"layer1": 20.0, "layer2": 30.0, "layer3": 50.0}
    air_reflection = (1 - 1.38) / (1 + 1.38)
    glass_reflection = (1.38 - 1.52) / (1.38 + 1.52)
    phase_factor = np.exp(4j * np.pi * 1.38 * 100 / np.linspace(430, 690, 7))
    reflectance = (
        np.abs(
            (air_reflection + glass_reflection * phase_factor) / (1 + air_reflection * glass_reflection * phase_factor)
        )
        ** 2
    )
    actual = get_problem("simulations/coating_materials").evaluate([design])[0, 0]
    assert actual == pytest.approx(100 * reflectance.mean())


@pytest.mark.parametrize("name", [create_problem_param("simulations/low_pass")])
def test_butterworth_low_pass_has_analytic_rejection_with_seven_digits(name):
    prototype = 2 * np.sin(np.pi * np.array([1, 3, 5, 7, 9]) / 10)
    omega = 2 * np.pi * 100e6
    values = prototype / omega * np.array([1e12 / 50, 1e9 * 50] * 3)[:5]
    rejection = -get_problem(name).evaluate(values)[0][0]
    assert rejection == pytest.approx(10 * np.log10(1 + 2**10), abs=0.2)  # the simulated inductors are lossy
    assert rejection == float(f"{rejection:.7g}")


@pytest.mark.parametrize("name", [create_problem_param("simulations/water_tower")])
def test_water_tower_fails_beyond_euler_load(name):
    critical_area = 1e4 * np.sqrt(300 * (2 * 16) ** 2 / (np.pi**2 * 2.1e8 * 7))  # Euler load 300 kN at a height of 16 m
    F, _ = get_problem(name).evaluate(np.outer([0.97, 1.03], np.full(4, critical_area)))
    assert F[:, 0] == pytest.approx([np.inf, 7850 * 16 * 1.03e-4 * critical_area])


@pytest.mark.parametrize("name", [create_problem_param("simulations/reformer_profit")])
def test_noise_is_determined_by_seed(name):
    X = np.tile(get_problem(name).pareto_set(), (40, 1))
    outputs, same_seed_outputs, other_seed_outputs = (
        evaluate_outputs(get_problem(name, seed=seed), X) for seed in (1, 1, 2)
    )
    assert (outputs["F"] == same_seed_outputs["F"]).all()
    assert (outputs["F"] != other_seed_outputs["F"]).all()
    assert np.std(outputs["F"] - outputs["F_without_noise"]) == pytest.approx(0.03, rel=0.4)
