"""Curve fitting with `BlackBox`: the declaration, the optimization, standard errors, the journal and the report."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymoo.algorithms.soo.nonconvex.de import DE
from pymoo.optimize import minimize
from pymoo.termination import get_termination
from pymoo.termination.collection import TerminationCollection
from scipy.optimize import curve_fit
from scipy.optimize import minimize as scipy_minimize

from bio_bench.cli import main
from pymoo_bio import ALGORITHMS, BlackBox, Log, Measured, Menagerie, Only, Stepped
from pymoo_bio.exceptions import UncertaintyWarning
from tests.helpers.common import SEED, is_true_for_seeds

TIMES = np.linspace(0, 5, 20)
SIGMA = 0.02
VARIABLES = {"height": (0, 5), "rate": Log(0.05, 20), "floor": (-1, 1)}


def compute_decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def simulate(height, rate, floor):
    return {"y": compute_decay(TIMES, height, rate, floor), "start": height + floor}


DATA = compute_decay(TIMES, 2, 0.7, 0.3) + SIGMA * np.random.default_rng(SEED).standard_normal(len(TIMES))


def compute_chi_square(x):
    return np.square((compute_decay(TIMES, *x) - DATA) / SIGMA).sum()


BEST_PARAMETERS, COVARIANCE = curve_fit(
    compute_decay, TIMES, DATA, [2, 0.7, 0.3], np.full(len(TIMES), SIGMA), absolute_sigma=True
)
STANDARD_ERRORS = np.sqrt(np.diag(COVARIANCE))
MIN_MISFIT = compute_chi_square(BEST_PARAMETERS)


def create_problem(function=simulate, variables=VARIABLES, **options):
    """Return a `BlackBox` that fits the output y to `DATA`, unless `options` has another `fit`."""
    options.setdefault("fit", {"y": Measured(DATA, SIGMA, TIMES)})
    return BlackBox(function, variables, **options)


def run_fit(problem, budget=30, seed=SEED, **settings):
    """Run Menagerie with `settings` on `problem`, and return `problem`."""
    minimize(problem, Menagerie(**settings), ("n_eval", budget), seed=seed)
    return problem


def get_best_misfit(problem):
    return problem.best()["misfit"].iloc[0]


def estimate_parameters(problem):
    """Return the table of `problem.parameters()`, and the text of all its warnings."""
    with warnings.catch_warnings(record=True) as records:
        warnings.simplefilter("always")
        table = problem.parameters()
    return table, " ".join(str(record.message) for record in records)


def test_misfit_weights_outputs_by_sigma_and_skips_missing_measurements():
    fit = {"a": Measured([1, None, 3], sigma=[0.5, np.nan, 2]), "b": pd.Series([0.0, 1.0]), "c": 7}
    problem = BlackBox(lambda x: {"a": [x, np.nan, x], "b": np.full((2, 1), x), "c": x}, {"x": (0, 9)}, fit=fit)
    assert problem.evaluate({"x": 2.0})[0] == 2**2 + 0.5**2 + 2**2 + 1 + 5**2
    assert list(problem.history().columns) == ["x", "misfit", "a", "b", "c", "feasible", "failure", "seconds"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fit": [1, 2]}, "must name each output"),
        ({"fit": {"y": [np.nan, np.nan]}}, "for 'y'.*finite"),
        ({"fit": {"y": ["1,5", "2"]}}, "real numbers"),
        ({"fit": {"y": [1j, 2]}}, "real numbers"),
        ({"fit": {"y": np.zeros(100_001)}}, "at most 100,000 elements, got 100,001"),
        ({"maximize": "misfit"}, "is the objective"),
        ({"fit": {"rate": 1.0}}, "name of a variable"),
        ({"subject_to": {"y": (None, [1, 2, 3])}}, "20 numbers.*3 numbers"),
    ],
)
def test_invalid_fit_declaration_raises(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        create_problem(**options)


@pytest.mark.parametrize(("sigma", "at", "message"), [(0, None, "above 0"), (1, [1, 2], "at has 2 numbers.*20")])
def test_invalid_measured_arguments_raise(sigma, at, message):
    with pytest.raises(ValueError, match=message):
        Measured(DATA, sigma, at)


def test_curve_of_wrong_length_raises_at_first_call():
    calls = []

    def simulate_short_curve(**values):
        calls.append(values)
        return {"y": DATA[1:]}

    with pytest.raises((TypeError, ValueError), match="'y' has 19 numbers, but its data in fit have 20"):
        run_fit(create_problem(simulate_short_curve))
    assert len(calls) == 1


def test_reused_output_buffer_does_not_change_earlier_results():
    buffer = np.empty(len(TIMES))

    def simulate_in_place(**values):
        buffer[:] = simulate(**values)["y"]
        return buffer

    assert get_best_misfit(run_fit(create_problem(simulate_in_place), 20)) < MIN_MISFIT + 1


@pytest.mark.parametrize("has_sigma", [True, False])
def test_parameters_and_covariance_match_scipy_curve_fit(has_sigma):
    problem = run_fit(create_problem() if has_sigma else create_problem(fit={"y": DATA}))
    expected = COVARIANCE if has_sigma else curve_fit(compute_decay, TIMES, DATA, BEST_PARAMETERS)[1]
    table = problem.parameters()
    assert list(table.columns) == ["value", "error", "at_bound"]
    assert list(table.index) == list(VARIABLES)
    assert_allclose(table["value"], BEST_PARAMETERS, rtol=1e-3)
    assert_allclose(table["error"], np.sqrt(np.diag(expected)), rtol=0.02)
    assert_allclose(problem.covariance(), expected, rtol=0.03, atol=0.01 * expected.min(where=expected > 0, initial=1))
    assert len(problem.history()) == 30
    assert not table["at_bound"].any()


def test_standard_errors_match_nist_certified_values_for_danwood():
    """NIST's Statistical Reference Datasets, after Daniel and Wood (1980). The outputs have six digits here."""
    x = np.array([1.309, 1.471, 1.490, 1.565, 1.611, 1.680])
    y = [2.138, 3.421, 3.597, 4.340, 4.882, 5.660]
    problem = BlackBox(lambda b: [float(f"{value:.6g}") for value in b[0] * x ** b[1]], [(0, 2), (2, 6)], fit={"y": y})
    table = run_fit(problem, 30).parameters()
    assert_allclose(table["value"], [0.76886226176, 3.8604055871], rtol=1e-3)
    assert_allclose(table["error"], [0.01828197386, 0.051726610913], rtol=0.1)


def test_only_unidentifiable_parameters_have_infinite_standard_errors():
    variables = {"a": (0.5, 4), "b": (0.5, 4), "rate": Log(0.05, 20), "floor": (-1, 1), "unused": (0, 1)}
    problem = run_fit(create_problem(lambda a, b, rate, floor, unused: simulate(a * b, rate, floor), variables), 70)
    table, warning_text = estimate_parameters(problem)
    assert "do not determine a, b, unused" in warning_text
    assert np.isinf(table["error"][["a", "b", "unused"]]).all()
    assert_allclose(table["error"][["rate", "floor"]], STANDARD_ERRORS[1:], rtol=0.1)


@pytest.mark.parametrize(("budget", "message"), [(2, "Too few"), (5, "not converged|Too few")])
def test_unconverged_fit_has_no_standard_errors(budget, message):
    with pytest.warns(UncertaintyWarning, match=message):
        assert run_fit(create_problem(), budget).parameters()["error"].isna().all()


def test_active_bound_and_excessive_misfit_are_reported():
    problem = run_fit(create_problem(variables=VARIABLES | {"floor": (0.45, 1)}))
    table, warning_text = estimate_parameters(problem)
    assert table["at_bound"].tolist() == [False, False, True]
    assert "floor at a bound" in warning_text
    assert "sigma explains about 17" in warning_text
    assert "No. The misfit is more than sigma explains" in problem.report()


def test_parameters_require_fit_data_and_feasible_design():
    with pytest.raises(TypeError, match="has no fit data"):
        BlackBox(simulate, VARIABLES, minimize="start").parameters()
    with pytest.raises(ValueError, match="No feasible design"):
        create_problem().covariance()


@pytest.mark.parametrize("parameter_count", [22, 40])
def test_linear_fit_with_many_parameters_reaches_least_squares_solution(parameter_count):
    rng = np.random.default_rng(SEED)
    matrix = rng.normal(size=(150, parameter_count))
    data = matrix @ rng.uniform(0.1, 0.9, parameter_count) + rng.normal(0, 0.01, 150)
    problem = BlackBox(lambda x: matrix @ x, [(0, 1)] * parameter_count, fit={"y": data})
    expected = np.linalg.lstsq(matrix, data)[1][0]
    termination = TerminationCollection(
        get_termination("n_eval", 8 * parameter_count), get_termination("fmin", 1.01 * expected)
    )
    assert minimize(problem, Menagerie(), termination, seed=SEED).F[0] <= 1.01 * expected


def test_multimodal_fit_reaches_global_minimum():
    def compute_sine(frequency, phase):
        return np.sin(frequency * TIMES + phase)

    def is_solved(seed):
        problem = BlackBox(compute_sine, {"frequency": (0.5, 9), "phase": (-2, 2)}, fit={"y": compute_sine(2.0, 0.5)})
        return get_best_misfit(run_fit(problem, 70, seed)) < 1e-12

    assert is_true_for_seeds(is_solved, min_successes=4, seed_count=12)  # about two runs in three succeed


def test_fit_reaches_scalar_targets():
    problem = BlackBox(lambda x: {"a": x[0] * x[1], "b": x[0] + x[2] ** 2}, [(0, 4)] * 3, fit={"a": 1.5, "b": 7})
    assert_allclose(run_fit(problem, 25).best()[["a", "b"]].iloc[0], [1.5, 7], rtol=1e-5)
    assert "Reached" in problem.report()


@pytest.mark.parametrize(("budget", "without"), [(45, ()), (400, "surrogate")])
def test_constrained_fit_matches_scipy_and_warns(budget, without):
    constraint = {"type": "ineq", "fun": lambda x: 2.1 - x[0] - x[2]}
    expected = scipy_minimize(lambda x: compute_chi_square(x) / 100, BEST_PARAMETERS, constraints=constraint, tol=1e-12)
    problem = run_fit(create_problem(subject_to={"start": (None, 2.1)}), budget, without=without)
    assert get_best_misfit(problem) == pytest.approx(100 * expected.fun, abs=1)
    with pytest.warns(UncertaintyWarning, match="restricts the fit"):
        problem.parameters()


def test_front_trades_off_misfit_against_second_objective():
    front = run_fit(create_problem(minimize="start"), 40).best()
    assert len(front) > 4
    assert front["misfit"].is_monotonic_increasing
    assert front["start"].is_monotonic_decreasing
    assert front["misfit"].iloc[0] < MIN_MISFIT + 1


def test_front_with_misfit_constraint_improves_second_objective():
    front = run_fit(create_problem(minimize="start", subject_to={"misfit": (None, MIN_MISFIT + 20)}), 45).best()
    assert len(front) > 2
    assert front["start"].iloc[-1] < BEST_PARAMETERS[0] + BEST_PARAMETERS[2] - 0.02


def test_fit_selects_categorical_and_quantized_parameters():
    def simulate_law(law, height, floor, rate=None):
        return compute_decay(TIMES, height, rate, floor) if law == "exponential" else floor + height / (1 + TIMES)

    variables = {
        "law": ["hyperbolic", "exponential"],
        "height": Stepped(0, 5, 0.25),
        "floor": (-1, 1),
        "rate": Only(Log(0.05, 20), law="exponential"),
    }

    def is_solved(seed):
        table, _ = estimate_parameters(run_fit(create_problem(simulate_law, variables), 60, seed))
        has_correct_values = table["value"][["law", "height"]].tolist() == ["exponential", 2]
        return has_correct_values and table["error"].isna().tolist() == [True, True, False, False]

    assert is_true_for_seeds(is_solved, min_successes=2, seed_count=3)


@pytest.mark.filterwarnings("ignore:An evaluation failed")
def test_fit_converges_with_failing_centre_and_input_constraint():
    def simulate_with_failures(**values):
        return simulate(**values) if values["height"] < 2.3 else None

    problem = create_problem(simulate_with_failures, allowed=lambda height, rate, floor: floor > 0.1)
    assert get_best_misfit(run_fit(problem, 45)) < MIN_MISFIT + 1


@pytest.mark.parametrize("asynchronous", [False, True])
def test_fit_converges_with_workers(asynchronous):
    with ThreadPoolExecutor(3) as executor, create_problem(workers=executor if asynchronous else 3) as problem:
        assert get_best_misfit(run_fit(problem, 60, asynchronous=asynchronous)) < MIN_MISFIT + 1


def test_noisy_simulation_is_fitted_within_its_noise():
    rng = np.random.default_rng(SEED)
    problem = create_problem(lambda **values: simulate(**values)["y"] + SIGMA / 2 * rng.standard_normal(len(TIMES)))
    best_design = minimize(problem, Menagerie(noisy=True), ("n_eval", 50), seed=SEED).X
    assert np.square((simulate(**best_design)["y"] - DATA) / SIGMA).sum() < MIN_MISFIT + 10


def test_local_search_uses_residuals_at_large_budget():
    """Outputs with six digits do not resolve the finite differences that the gradient of the misfit would need."""

    def simulate_rounded(**values):
        return [float(f"{value:.6g}") for value in simulate(**values)["y"]]

    problem = create_problem(simulate_rounded)
    termination = TerminationCollection(get_termination("fmin", MIN_MISFIT + 0.01), get_termination("n_eval", 20_000))
    minimize(problem, Menagerie(), termination, seed=SEED)
    assert get_best_misfit(problem) < MIN_MISFIT + 0.01
    assert len(problem.history()) < 150


@pytest.mark.parametrize("algorithm", [DE(pop_size=10), ALGORITHMS["SDARO"](10, unbiased=True, polish=True)])
def test_other_algorithms_minimize_misfit(algorithm):
    problem = BlackBox(lambda x: simulate(*x), [(0, 5), (0.05, 3), (-1, 1)], fit={"y": DATA})
    result = minimize(problem, algorithm, ("n_eval", 200), seed=SEED)
    assert result.F[0] == pytest.approx(np.square(compute_decay(TIMES, *result.X) - DATA).sum())
    assert result.F[0] == get_best_misfit(problem)


@pytest.mark.parametrize("without", [(), "surrogate"])
def test_fit_resumed_from_checkpoints_matches_uninterrupted_fit(without):
    uninterrupted = Menagerie(without=without).setup(create_problem(), termination=("n_eval", 40), seed=SEED)
    resumed = Menagerie(without=without).setup(create_problem(), termination=("n_eval", 40), seed=SEED)
    while resumed.has_next():
        resumed.next()
        resumed = pickle.loads(pickle.dumps(resumed))
    assert uninterrupted.run().X == resumed.result().X


def test_new_data_are_fitted_from_stored_curves(tmp_path):
    journal_path = tmp_path / "fit.sqlite"
    new_data = compute_decay(TIMES, 2.1, 0.65, 0.3)
    with create_problem(journal=journal_path) as problem:
        curves = np.stack(run_fit(problem).history()["y"])
    with create_problem(fit={"y": new_data}, journal=journal_path) as problem:
        assert_array_equal(np.stack(problem.history()["y"]), curves)
        assert_allclose(problem.history()["misfit"], np.square(curves - new_data).sum(axis=1))
        assert get_best_misfit(run_fit(problem, 30 + 4)) < 1e-7
        assert len(problem.history()) == 34

    assert main(["report", str(journal_path)]) == 0
    assert b"Does it fit?" in (tmp_path / "fit-report.html").read_bytes()
    importing_problem = create_problem(None)
    importing_problem.add(tmp_path / "fit-report.csv")
    assert_array_equal(np.stack(importing_problem.history()["y"])[:30], curves)
    with pytest.raises(ValueError, match="has 20 numbers, but its data in fit have 19"):
        create_problem(fit={"y": new_data[1:]}, journal=journal_path)


def test_curves_stored_as_extra_outputs_can_be_fitted_later(tmp_path):
    with BlackBox(simulate, VARIABLES, minimize="start", journal=tmp_path / "fit.sqlite") as problem:
        curves = np.stack(run_fit(problem, 8).history()["y"])
    problem = create_problem(journal=tmp_path / "fit.sqlite")
    assert get_best_misfit(problem) == pytest.approx(np.square((curves - DATA) / SIGMA).sum(axis=1).min())


@pytest.mark.parametrize("get_sampling", [BlackBox.evaluated, BlackBox.history])
def test_warm_start_includes_curves(get_sampling):
    problem = create_problem(fit={"y": compute_decay(TIMES, 2.1, 0.65, 0.3)})
    sampling = get_sampling(run_fit(create_problem()))
    assert get_best_misfit(run_fit(problem, 4, sampling=sampling)) < 1e-7


@pytest.mark.parametrize(("batch_size", "batch_count", "noisy"), [(1, 20, False), (4, 9, None)])
def test_fit_converges_with_suggest_and_add(batch_size, batch_count, noisy):
    problem = create_problem(None)
    rng = np.random.default_rng(SEED)
    for _ in range(batch_count):
        table = problem.suggest(batch_size, seed=SEED, noisy=noisy)
        rows = table[list(VARIABLES)].to_dict("records")
        table["y"] = [simulate(**row)["y"] + 1e-9 * rng.random() for row in rows]  # so that a repeat is a new row
        problem.add(table)
    assert get_best_misfit(problem) < MIN_MISFIT + 1
    assert problem.pending().empty


SHORT_FIT_DATA = {"y": [1.5, 2.25, np.nan]}


@pytest.mark.parametrize(
    "csv_text",
    [
        'x,y\n4,"[1.0, 2.5, 3.0]"\n',
        "x,y\n4,[1.  2.5 3. ]\n",
        "x,y\n4,1 2.5 3\n",
        'x;y\n4;"1;2,5;3"\n',
        "x;y\n4;[1 2,5 3]\n",
        'x,y\n4,"[1, 2.5, None]"\n',
        "x,y,y[0] (A),y[1] (A),y[2] (A)\n4,,1,2.5,3\n",
        "Y[3];Y[1];Y[2];x\n;1;2,5;4\n",
    ],
)
def test_curve_is_parsed_from_cell_or_numbered_columns(csv_text, tmp_path):
    problem = BlackBox(None, {"x": (0, 9)}, fit=SHORT_FIT_DATA)
    (tmp_path / "runs.csv").write_text(csv_text)
    for _ in range(2):
        problem.add(tmp_path / "runs.csv")
    assert problem.history()[["x", "misfit"]].to_numpy().tolist() == [[4, 0.5**2 + 0.25**2]]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"x": 4, "y": [1, 2]}, "has 2 numbers, but its data in fit have 3"),
        ({"x": 4, "y": 1}, "has 1 number"),
        ({"x": 4, "y": [1, None, 3]}, "elements are empty"),
        ({"x": 4, "y": "[1 ... 3]"}, "contains an ellipsis"),
        ({"x": 4, "y[0]": 1, "y[1]": 2, "y[3]": 3}, "one column"),
    ],
)
def test_invalid_curve_in_table_raises(row, message):
    with pytest.raises(ValueError, match=message):
        BlackBox(None, {"x": (0, 9)}, fit=SHORT_FIT_DATA).add(row)


def test_replicates_are_ranked_by_misfit_of_mean_curve():
    problem = BlackBox(None, {"x": (0, 9)}, fit={"y": [1, 1]})
    problem.add({"x": [4, 4, 5, 6], "y": [[0, 3], [2, -1], [1.1, 1], "failed"]})
    assert problem.best()["x"].tolist() == [4, 4]
    assert problem.history()["failure"].iloc[3]


def test_report_shows_fit_and_escapes_output_names():
    def simulate_two_curves(**values):
        return {"<i>": simulate(**values)["y"].reshape(2, -1)}

    measured = Measured(DATA.reshape(2, -1), SIGMA, TIMES[:10])
    page = run_fit(create_problem(simulate_two_curves, fit={"<i>": measured})).report()
    assert "Yes. The misfit is what sigma would explain" in page
    assert "&lt;i&gt;" in page
    assert "<i>:" not in page
    assert f"{STANDARD_ERRORS[0]:.2g}"[:4] in page
    assert "residual / sigma" in page
    assert "The fit has converged" in page
    assert "Probably not" in page


def test_suggestions_are_distinct_while_all_are_pending():
    problem = create_problem(None)
    suggestions = pd.concat([problem.suggest(1), problem.suggest(8), problem.suggest(1)])
    assert not suggestions.duplicated(list(VARIABLES)).any()


@pytest.mark.filterwarnings("ignore:An evaluation failed")
def test_truncated_curve_is_failure_that_restricts_fit():
    def simulate_truncated(**values):
        length = 20 if values["rate"] > 0.8 else 7
        return simulate(**values)["y"][:length]

    problem = run_fit(create_problem(simulate_truncated), 50)
    assert problem.history()["failure"].str.contains("has 7 numbers").any()
    with pytest.warns(UncertaintyWarning, match="failure region restricts the fit"):
        problem.parameters()


@pytest.mark.parametrize("perturbation", ["rounding", "noise"])
def test_standard_errors_are_accurate_with_imprecise_outputs(perturbation):
    def is_accurate(seed):
        rng = np.random.default_rng(seed)

        def simulate_imprecise(**values):
            y = simulate(**values)["y"]
            return y.round(3) if perturbation == "rounding" else y + SIGMA / 100 * rng.standard_normal(len(y))

        table, _ = estimate_parameters(run_fit(create_problem(simulate_imprecise), 60, seed))
        return np.allclose(table["error"], STANDARD_ERRORS, rtol=0.1)

    assert is_true_for_seeds(is_accurate, min_successes=2, seed_count=3)


def test_variance_is_estimated_per_output_without_sigma():
    rng = np.random.default_rng(SEED)
    noisy_data = 1 + 5 * rng.standard_normal(30)
    precise_data = 2 + 0.01 * rng.standard_normal(200)

    def simulate_constants(a, b, c):
        return {"noisy": np.full(30, a), "precise": np.full(200, b), "scalar": c}

    fit = {"noisy": noisy_data, "precise": precise_data, "scalar": 3.3}
    problem = BlackBox(simulate_constants, dict.fromkeys("abc", (-9, 9)), fit=fit)
    table, warning_text = estimate_parameters(run_fit(problem, 20))
    expected = [noisy_data.std(ddof=1) / 30**0.5, precise_data.std(ddof=1) / 200**0.5, np.nan]
    assert_allclose(table["error"], expected, rtol=0.01)
    assert "errors of c need sigma" in warning_text


def test_finely_quantized_parameter_is_treated_as_real():
    problem = run_fit(create_problem(variables=VARIABLES | {"height": Stepped(0, 5, 0.001)}), 50)
    table, _ = estimate_parameters(problem)
    assert_allclose(table["error"], STANDARD_ERRORS, rtol=0.1)


def test_coarsely_quantized_parameter_is_treated_as_known():
    problem = run_fit(create_problem(variables=VARIABLES | {"height": range(5)}), 50)
    _, warning_text = estimate_parameters(problem)
    assert "treat height as known" in warning_text


def test_autocorrelated_residuals_warn():
    problem = BlackBox(lambda a, b: a + b * TIMES, {"a": (0, 5), "b": (-2, 2)}, fit={"y": np.sin(1.5 * TIMES)})
    with pytest.warns(UncertaintyWarning, match="residuals of y form a pattern"):
        run_fit(problem, 15).parameters()


def test_distant_equivalent_fit_warns():
    problem = BlackBox(lambda x: [x**2, x**2], {"x": (-3, 4)}, fit={"y": Measured([3.9, 4.1], 0.1)})
    problem.evaluate([{"x": x} for x in (2, 2.001, 1.999, 2.002, -2.001)])
    with pytest.warns(UncertaintyWarning, match="Evaluation 5 fits about as well"):
        assert problem.parameters()["error"]["x"] == pytest.approx(0.1 / 4 / 2**0.5, rel=1e-3)


def test_standard_errors_are_robust_to_outlier_near_best_fit():
    rows = run_fit(create_problem()).history().to_dict("records")
    corrupted_curve = compute_decay(TIMES, *BEST_PARAMETERS) + 5 * SIGMA * (TIMES > 4)
    outlier_row = dict(zip(VARIABLES, BEST_PARAMETERS * 1.001), y=corrupted_curve)
    problem = create_problem(None)
    problem.add([*rows, outlier_row])
    assert_allclose(problem.parameters()["error"], STANDARD_ERRORS, rtol=0.1)
