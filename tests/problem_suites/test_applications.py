"""Tests of the suite `applications` against published results, scalar reference implementations and SciPy's solvers."""

import itertools
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares, minimize

from problems import get_problem, list_problems
from problems.applications.dispatch import POWER_SYSTEMS
from problems.applications.solar_cell import CURRENTS, VOLTAGES

# The dispatch of the method PPSO, from table 7 of Neural Computing and Applications 37 (2025), 12487-12524.
PUBLISHED_DISPATCH_40 = [
    110.7998, 110.7998, 97.3999, 179.7331, 87.7999, 140, 259.5997, 284.5997, 284.5997, 130,
    94, 94, 214.7598, 394.2794, 394.2794, 394.2794, 489.2794, 489.2794, 511.2794, 511.2794,
    523.2794, 523.2794, 523.2794, 523.2794, 523.2794, 523.2794, 10, 10, 10, 87.7999,
    190, 190, 190, 164.7998, 194.3973, 200, 110, 110, 110, 511.2794,
]  # fmt: skip
PUBLISHED_RMSE = {"one_diode": "9.860219e-04", "two_diodes": "9.824849e-04"}
PUBLISHED_CIRCUITS = {
    "one_diode": [0.76077553, 0.03637709, 53.7185202, 0.32302079, 1.48118359],
    "two_diodes": [0.760781, 0.03674, 55.485441, 0.225974, 1.451017, 0.749346, 2],
}


def get_application(short_name):
    return get_problem(f"applications/{short_name}")


def sample_points(problem, point_count=20):
    return np.random.default_rng(0).uniform(problem.xl, problem.xu, (point_count, problem.n_var))


def compute_fuel_cost(units, powers):
    total = 0
    for (p_min, _, a, b, c, e, f), power in zip(units, powers, strict=True):
        total += c + power * (b + a * power) + e * abs(math.sin(f * (power - p_min)))
    return total


def compute_residuals(circuit):
    photocurrent, series_resistance, shunt_resistance, *diode_parameters = circuit
    residuals = []
    for voltage, current in zip(VOLTAGES, CURRENTS, strict=True):
        junction_voltage = voltage + series_resistance * current
        model_current = photocurrent - junction_voltage / shunt_resistance
        for index in range(0, len(diode_parameters), 2):
            exponent = 1.60217646e-19 * junction_voltage / (diode_parameters[index + 1] * 1.3806503e-23 * 306.15)
            model_current -= diode_parameters[index] / 1e6 * (math.exp(exponent) - 1)
        residuals.append(model_current - current)
    return residuals


def compute_rmse(circuit):
    return math.hypot(*compute_residuals(circuit)) / math.sqrt(26)


def compute_network_mse(network):
    total = 0
    for bits in itertools.product((0, 1), repeat=3):
        logit = network["output_bias"]
        for neuron in (f"hidden{number}" for number in range(1, 8)):
            weighted_input = sum(
                bit * network[f"input{number}_to_{neuron}"] for number, bit in enumerate(bits, start=1)
            )
            logit += network[f"{neuron}_to_output"] / (1 + math.exp(-weighted_input - network[f"{neuron}_bias"]))
        total += (1 / (1 + math.exp(-logit)) - (bits[0] ^ bits[1] ^ bits[2])) ** 2
    return total / 8


def test_problems_have_expected_dimensions():
    dimensions = {name.split("/")[1]: get_problem(name).n_var for name in list_problems("applications")}
    assert dimensions == {"dispatch_13": 12, "dispatch_40": 39, "one_diode": 5, "two_diodes": 7, "parity_network": 36}


@pytest.mark.parametrize(
    ("short_name", "published_text"), [("dispatch_13", "17963.83"), ("dispatch_40", "121412.5355")]
)
def test_best_dispatch_is_feasible_and_has_published_cost(short_name, published_text):
    problem = get_application(short_name)
    F, G = problem.evaluate(problem.pareto_set()[0])
    decimal_count = len(published_text.split(".")[1])
    assert f"{F[0]:.{decimal_count}f}" == published_text
    assert (G < 0).all()


def test_published_40_unit_dispatch_has_published_cost():
    problem = get_application("dispatch_40")
    x = np.delete(PUBLISHED_DISPATCH_40, 12)
    assert f"{problem.evaluate(x)[0][0]:.4f}" == "121412.5421"
    assert_allclose([*problem.decode(x).values()], PUBLISHED_DISPATCH_40)


def test_best_13_unit_cost_matches_valve_point_enumeration():
    """Enumerate the dispatches in which all units but one are at a valve point or at a bound."""
    units = POWER_SYSTEMS["applications/dispatch_13"].units
    costs = []
    for slack_index in (0, 2, 3, 9, 11):  # every other unit equals one of these, up to a constant cost
        min_cost_by_power = {0.0: 0.0}  # dynamic programming over the units
        for unit in units[:slack_index] + units[slack_index + 1 :]:
            candidate_powers = [*np.arange(unit.p_min, unit.p_max, math.pi / unit.valve_frequency).tolist(), unit.p_max]
            candidates = [(unit_power, compute_fuel_cost([unit], [unit_power])) for unit_power in candidate_powers]
            next_min_cost_by_power = {}
            for (power, cost), (unit_power, unit_cost) in itertools.product(min_cost_by_power.items(), candidates):
                total_power = round(power + unit_power, 6)
                if total_power <= 1800:
                    next_min_cost_by_power[total_power] = min(
                        next_min_cost_by_power.get(total_power, math.inf), cost + unit_cost
                    )
            min_cost_by_power = next_min_cost_by_power
        for power, cost in min_cost_by_power.items():
            if units[slack_index].p_min <= 1800 - power <= units[slack_index].p_max:
                costs.append(cost + compute_fuel_cost([units[slack_index]], [1800 - power]))
    assert get_application("dispatch_13").pareto_front()[0, 0] == pytest.approx(min(costs), abs=1e-3)


@pytest.mark.parametrize(
    ("short_name", "demand", "slack_index", "slack_bounds"),
    [("dispatch_13", 1800, 0, (0, 680)), ("dispatch_40", 10500, 12, (125, 500))],
)
def test_dispatch_matches_reference_implementation(short_name, demand, slack_index, slack_bounds):
    problem = get_application(short_name)
    X = np.vstack([sample_points(problem), problem.xl, problem.xu])
    F, G = problem.evaluate(X)
    for x, f, g in zip(X, F, G):
        slack_power = demand - math.fsum(x)
        powers = [*x[:slack_index], slack_power, *x[slack_index:]]
        assert f[0] == pytest.approx(compute_fuel_cost(POWER_SYSTEMS[problem.name()].units, powers), rel=1e-12)
        assert g == pytest.approx([slack_bounds[0] - slack_power, slack_power - slack_bounds[1]])
        assert problem.decode(x) == pytest.approx({f"power{i + 1}": power for i, power in enumerate(powers)})
    assert G[-2, 1] > 0
    assert G[-1, 0] > 0


@pytest.mark.parametrize(("short_name", "published_text"), PUBLISHED_RMSE.items())
def test_best_circuit_has_published_rmse(short_name, published_text):
    problem = get_application(short_name)
    assert f"{problem.evaluate(problem.pareto_set()[0])[0]:.6e}" == published_text


@pytest.mark.parametrize(
    ("short_name", "published_text"), [("one_diode", "9.860219e-04"), ("two_diodes", "9.8249e-04")]
)
def test_published_circuit_has_published_rmse_within_its_precision(short_name, published_text):
    error = get_application(short_name).evaluate(np.array(PUBLISHED_CIRCUITS[short_name]))[0]
    decimal_count = published_text.index("e") - 2
    assert f"{error:.{decimal_count}e}" == published_text


@pytest.mark.parametrize(("short_name", "published_text"), PUBLISHED_RMSE.items())
def test_least_squares_reaches_published_rmse(short_name, published_text):
    problem = get_application(short_name)
    initial_circuit = 0.98 * np.array(PUBLISHED_CIRCUITS[short_name])
    result = least_squares(
        compute_residuals, initial_circuit, bounds=problem.bounds(), x_scale="jac", ftol=1e-14, xtol=1e-14, gtol=1e-14
    )
    assert compute_rmse(initial_circuit) > 0.01
    assert f"{problem.evaluate(result.x)[0]:.6e}" == published_text
    assert_allclose(result.x, problem.pareto_set()[0], rtol=1e-3)


@pytest.mark.parametrize("short_name", PUBLISHED_RMSE)
def test_solar_cell_matches_reference_implementation(short_name):
    problem = get_application(short_name)
    X = sample_points(problem)
    assert_allclose(problem.evaluate(X)[:, 0], [compute_rmse(x) for x in X], rtol=1e-11)


def test_solar_cell_decode_returns_parameters_by_name():
    assert get_application("two_diodes").decode([0.7, 0.03, 50, 0.2, 1.4, 0.8, 2]) == {
        "photocurrent": 0.7,
        "series_resistance": 0.03,
        "shunt_resistance": 50,
        "saturation_current1": 0.2,
        "ideality1": 1.4,
        "saturation_current2": 0.8,
        "ideality2": 2,
    }


def test_zero_shunt_resistance_gives_infinite_rmse():
    assert get_application("one_diode").evaluate(np.array([0.76, 0.036, 0, 0.32, 1.48]))[0] == np.inf


def test_network_matches_reference_implementation():
    problem = get_application("parity_network")
    X = np.vstack([sample_points(problem), problem.pareto_set()])
    expected = [compute_network_mse(problem.decode(x)) for x in X]
    assert_allclose(problem.evaluate(X)[:, 0], expected, rtol=1e-8)
    assert problem.pareto_front()[0, 0] == pytest.approx(expected[-1], rel=1e-8, abs=0)
    assert problem.evaluate(np.zeros(36))[0] == 0.25


def test_gradient_optimizer_converges_to_best_known_network_error():
    problem = get_application("parity_network")

    def compute_log_error_and_gradient(x):
        steps = 1e-6 * np.eye(36)
        values = np.log(problem.evaluate(x + np.vstack([np.zeros(36), steps, -steps]))[:, 0])
        return values[0], (values[1:37] - values[37:]) / 2e-6

    result = minimize(
        compute_log_error_and_gradient, 0.9 * problem.pareto_set()[0], jac=True, bounds=[(-10, 10)] * 36, tol=1e-13
    )
    assert math.exp(result.fun) == pytest.approx(problem.pareto_front()[0, 0], rel=1e-5, abs=0)


@pytest.mark.parametrize("name", list_problems("applications"))
def test_decode_rejects_point_of_wrong_size(name):
    with pytest.raises(ValueError, match=r"x must be a single point of \d+ numbers, got \[1, 2\]"):
        get_problem(name).decode([1, 2])
