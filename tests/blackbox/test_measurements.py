"""Measured data: predictions and recommendations under noise, replicates, outliers, and rows that lack an output."""

import re

import numpy as np
import pandas as pd
import pytest
from pymoo.optimize import minimize
from pymoo.problems.functional import FunctionalProblem
from scipy import stats

from pymoo_bio import BlackBox, Menagerie, Stepped
from pymoo_bio.blackbox.report.constraint_sensitivity import SensitivityAnalyzer
from pymoo_bio.blackbox.report.importance import compute_slice
from pymoo_bio.blackbox.report.models import ReportContext
from pymoo_bio.blackbox.report.surrogate_optimum import LocalSurrogateOptimizer
from pymoo_bio.blackbox.storage.history import EvaluationHistory
from pymoo_bio.core.bayesian.models.likelihood import ReplicateStatistics
from pymoo_bio.exceptions import InputWarning, UncertaintyWarning
from tests.helpers.common import SEED, is_true_for_seeds

VARIABLES = {"a": (0, 1), "b": (0, 1)}
VARIABLE_NAMES = list(VARIABLES)
COST_CONSTRAINT = {"cost": (None, 0.8)}


def compute_true_outputs(designs):
    """Return `designs` with noise-free outputs. Under COST_CONSTRAINT the optimum is a = b = 0.4, with yield 72."""
    a = designs["a"]
    b = designs["b"]
    return pd.DataFrame({"a": a, "b": b, "yield": 90 - 100 * ((a - 0.7) ** 2 + (b - 0.7) ** 2), "cost": a + b})


def measure_outputs(designs, rng):
    """Return `designs` with outputs that have Gaussian noise."""
    table = compute_true_outputs(designs)
    return table + [0, 0, 1.5, 0.05] * rng.standard_normal(table.shape)


def sample_designs(count, rng):
    return pd.DataFrame(rng.random((count, 2)), columns=VARIABLE_NAMES)


def sample_measurements(count, rng):
    return measure_outputs(sample_designs(count, rng), rng)


def create_problem(table=None, **options):
    """Return a problem without a function that maximizes "yield", and add `table` to it."""
    problem = BlackBox(None, VARIABLES, maximize="yield", **options)
    if table is not None:
        problem.add(table)
    return problem


def create_report_context(problem):
    return ReportContext(EvaluationHistory(problem._session.read_contents()))


@pytest.fixture
def rng():
    return np.random.default_rng(SEED)


def test_predictions_are_calibrated_and_recommendation_is_feasible(rng):
    coverage_masks = []
    brier_scores = []
    good_recommendation_count = 0
    for _ in range(12):
        problem = create_problem(sample_measurements(30, rng), subject_to=COST_CONSTRAINT)
        true_outputs = compute_true_outputs(sample_designs(50, rng))
        predictions = problem.predict(true_outputs)
        for name in problem.output_names:
            is_covered = true_outputs[name].between(predictions[f"{name} (low)"], predictions[f"{name} (high)"])
            coverage_masks.append(is_covered)
        brier_scores.append(np.square(predictions["chance"] - (true_outputs["cost"] <= 0.8)))
        recommendation = compute_true_outputs(problem.recommend())
        if recommendation["cost"].item() <= 0.8 and recommendation["yield"].item() > 64:
            good_recommendation_count += 1
    assert 0.8 < np.mean(coverage_masks) < 0.985
    assert np.mean(brier_scores) < 0.03
    assert good_recommendation_count >= 9


def test_recommendation_matches_predict_and_depends_on_confidence(rng):
    problem = create_problem(sample_measurements(30, rng), subject_to=COST_CONSTRAINT)
    low_confidence_table = problem.recommend(0.5)
    table = problem.recommend(0.9)
    high_confidence_table = problem.recommend(0.999)
    output_columns = [f"{name}{suffix}" for name in ("yield", "cost") for suffix in ("", " (low)", " (high)")]
    assert list(table) == ["a", "b", *output_columns, "chance"]
    assert low_confidence_table["yield"].item() > high_confidence_table["yield"].item()
    assert table["chance"].item() >= 0.9
    for design in (
        table,
        table.iloc[0],
        table.iloc[0].to_dict(),
        table[VARIABLE_NAMES].to_numpy(),
        table.iloc[0, :2].tolist(),
    ):
        assert problem.predict(design).to_numpy() == pytest.approx(table.to_numpy())
    assert len(problem.history()) == 30
    assert problem.pending().empty


def test_recommend_warns_if_no_design_reaches_confidence(rng):
    problem = create_problem(sample_measurements(20, rng), subject_to={"cost": (0.8, 0.801)})
    message = r"No design satisfies the constraints with a probability of 90%. The highest probability is \d+%"
    with pytest.warns(UncertaintyWarning, match=message):
        assert problem.recommend().empty
    problem = create_problem(sample_measurements(2, rng))
    with pytest.warns(UncertaintyWarning, match="need at least 3 results"):
        assert problem.recommend().empty
    with pytest.raises(ValueError, match="needs at least 3 results"):
        problem.predict({"a": 0.5, "b": 0.5})


@pytest.mark.parametrize(
    ("query_problem", "message"),
    [
        (lambda problem: problem.recommend(90), "a probability between 0 and 1"),
        (lambda problem: problem.predict({"a": 0.5}), "no column 'b'.*add that column.$"),
        (lambda problem: problem.predict(np.zeros((2, 3))), "needs 2 columns"),
    ],
)
def test_recommend_and_predict_reject_invalid_arguments(query_problem, message, rng):
    problem = create_problem(sample_measurements(8, rng))
    with pytest.raises(ValueError, match=message):
        query_problem(problem)


def test_recommendation_without_noise_equals_best(rng):
    problem = create_problem(compute_true_outputs(sample_designs(15, rng)), subject_to=COST_CONSTRAINT)
    recommended_outputs = problem.recommend(noisy=False)[problem.output_names]
    best_outputs = problem.best()[problem.output_names]
    assert recommended_outputs.to_numpy().tolist() == best_outputs.to_numpy().tolist()


def test_recommended_front_is_near_true_front(rng):
    problem = create_problem(sample_measurements(80, rng), minimize="cost")
    front = problem.recommend()
    assert len(front) > 5
    assert np.median(np.abs(front["a"] - front["b"])) < 0.25
    assert "The recommended front has" in problem.report()


def test_last_suggestions_of_budget_replicate_recommendation(rng):
    problem = create_problem(sample_measurements(30, rng), subject_to=COST_CONSTRAINT)
    suggestions = problem.suggest(6, seed=SEED, budget=36)[VARIABLE_NAMES]
    [repeated_design] = suggestions[suggestions.duplicated()].to_numpy()
    assert repeated_design == pytest.approx(problem.recommend()[VARIABLE_NAMES].to_numpy()[0], abs=0.05)


def test_recommendation_satisfies_noisy_equality_in_expectation():
    def is_equality_satisfied(seed):
        rng = np.random.default_rng(seed)
        problem = create_problem(subject_to={"cost": 0.8})
        for _ in range(4):
            problem.add(measure_outputs(problem.suggest(8, seed=seed, budget=32), rng))
        recommendation = compute_true_outputs(problem.recommend(0.7))
        return abs(recommendation["cost"].item() - 0.8) < 0.06 and recommendation["yield"].item() > 66

    assert is_true_for_seeds(is_equality_satisfied, min_successes=2, seed_count=3)


def test_result_of_noisy_run_equals_recommendation(rng):
    def run_experiment(a, b):
        return measure_outputs({"a": np.array([a]), "b": np.array([b])}, rng).iloc[0, 2:].to_dict()

    problem = BlackBox(run_experiment, VARIABLES, maximize="yield", subject_to=COST_CONSTRAINT)
    result = minimize(problem, Menagerie(noisy=True), ("n_eval", 30), seed=SEED)
    [recommendation] = problem.recommend().to_dict("records")
    assert problem.decode(result.X) == {"a": recommendation["a"], "b": recommendation["b"]}
    assert result.CV == 0
    assert -result.F[0] == pytest.approx(recommendation["yield"])
    assert result.G[0] == pytest.approx(recommendation["cost"] / 0.8 - 1)


def test_noisy_run_on_pymoo_problem_satisfies_noisy_constraint():
    def is_result_feasible(seed):
        rng = np.random.default_rng(seed)
        constraints = [lambda x: x.sum() - 0.8 + 0.05 * rng.standard_normal()]
        problem = FunctionalProblem(2, lambda x: np.square(x - 0.7).sum(), constraints, xl=0, xu=1)
        result = minimize(problem, Menagerie(noisy=True), ("n_eval", 30), seed=seed)
        return 0.7 < result.X.sum() <= 0.8 and result.G[0] == pytest.approx(result.X.sum() - 0.8, abs=0.04)

    assert is_true_for_seeds(is_result_feasible, min_successes=2, seed_count=3)


def test_likelihood_of_replicate_variance_is_f_distribution():
    statistics = ReplicateStatistics(np.array([3]), np.array([0.5]), np.array([2]), np.ones(1))
    expected_log_likelihoods = [stats.f(2, 4, scale=variance).logpdf(0.5 / 2) for variance in (0.1, 0.7)]
    log_likelihood_ratio = statistics.compute_log_likelihood(0.1) - statistics.compute_log_likelihood(0.7)
    assert log_likelihood_ratio == pytest.approx(expected_log_likelihoods[0] - expected_log_likelihoods[1])


def test_interval_narrows_with_more_replicates_and_lower_variance(rng):
    measurements = sample_measurements(12, rng)
    centre = compute_true_outputs(pd.DataFrame({"a": [0.5], "b": [0.5]}))

    def compute_interval_width(offsets):
        replicates = pd.concat([centre.assign(**{"yield": centre["yield"] + offset}) for offset in offsets])
        prediction = create_problem(pd.concat([measurements, replicates])).predict(centre)
        return (prediction["yield (high)"] - prediction["yield (low)"]).item()

    width = compute_interval_width(np.linspace(-1, 1, 20))
    assert width < compute_interval_width([-1, 1]) / 1.3
    assert width < compute_interval_width(np.linspace(-6, 6, 20)) / 1.3


def test_high_variance_replicates_in_large_table_do_not_attract_suggestions(rng):
    table = compute_true_outputs(pd.concat([sample_designs(300, rng)] * 3, ignore_index=True))
    table["yield"] += np.where(table["a"] < 0.3, 30, 3) * rng.standard_normal(len(table))
    problem = create_problem(table)
    assert table.loc[table["yield"].idxmax(), "a"] < 0.3
    assert compute_true_outputs(problem.suggest(4, seed=SEED))["yield"].median() > 87
    assert compute_true_outputs(problem.recommend())["yield"].item() > 89


def test_decimal_shift_error_is_reported_and_does_not_mislead_models(rng):
    table = sample_measurements(30, rng)
    assert not create_problem().add(table).suspect
    row = table["yield"].sort_values().index[10]
    table.loc[row, "yield"] *= 10
    problem = create_problem()
    summary = problem.add(table)
    pattern = rf"Evaluation {row + 1} has yield = .*, but the models predict ([\d.]+)\."
    [predicted_value] = re.findall(pattern, repr(summary))
    assert float(predicted_value) == pytest.approx(table.loc[row, "yield"] / 10, rel=0.1)
    assert summary.suspect[0] in problem.report()
    assert compute_true_outputs(problem.recommend())["yield"].item() > 89
    assert compute_true_outputs(problem.suggest(2, seed=SEED))["yield"].min() > 80
    assert problem.best().index.tolist() == [row + 1]


@pytest.mark.parametrize(("row_count", "error_count", "factor"), [(30, 3, 10), (30, 2, 100), (600, 20, 10)])
def test_decimal_shift_errors_do_not_mask_each_other(row_count, error_count, factor, rng):
    table = measure_outputs(0.3 + 0.7 * sample_designs(row_count, rng), rng)
    table.loc[: error_count - 1, "yield"] *= factor
    problem = create_problem()
    summary = problem.add(table)
    reported_numbers = {int(message.split()[1]) for message in summary.suspect}
    assert set(range(1, error_count + 1)) <= reported_numbers
    assert compute_true_outputs(problem.recommend())["yield"].item() > 89


def test_infeasible_outlier_is_replicated_before_design_is_predicted_feasible(rng):
    table = compute_true_outputs(0.9 * sample_designs(25, rng)).assign(cost=0.4 + 0.01 * rng.standard_normal(25))
    outlier = compute_true_outputs(pd.DataFrame({"a": [0.7], "b": [0.7]})).assign(cost=3.0)
    problem = create_problem(pd.concat([table, outlier]), subject_to=COST_CONSTRAINT)
    assert problem.predict(outlier)["chance"].item() <= 0.5
    assert problem.suggest(1, seed=SEED)[VARIABLE_NAMES].to_numpy().tolist() == [[0.7, 0.7]]
    problem.add(outlier.assign(cost=0.41))
    assert problem.predict(outlier)["chance"].item() > 0.99


@pytest.mark.parametrize(
    "compute_defects", [lambda a: 1.0 * (a > 0.6), lambda a: np.maximum(a - 0.6, 0)], ids=["flag", "excess"]
)
def test_recommend_accepts_design_with_output_exactly_on_bound(compute_defects, rng):
    table = sample_designs(50, rng)
    table["yield"] = table["a"] + 0.02 * rng.standard_normal(50)
    table["defects"] = compute_defects(table["a"])
    [recommendation] = create_problem(table, subject_to={"defects": (None, 0)}).recommend().to_dict("records")
    assert 0.45 < recommendation["a"] < 0.62
    assert -0.2 < recommendation["defects"] < 0.5


def test_design_with_majority_of_failures_is_not_recommended(rng):
    table = measure_outputs(0.5 * sample_designs(20, rng), rng).astype(object)
    unreliable_rows = pd.DataFrame({"a": 0.7, "b": 0.7, "yield": [90, "failed", "failed"], "cost": 1})
    assert 21 not in create_problem(pd.concat([table, unreliable_rows])).recommend().index


def test_unevaluated_design_in_failure_region_is_not_recommended(rng):
    def is_recommendation_outside_failure_region():
        table = sample_measurements(40, rng).astype({"yield": object})
        table.loc[table["a"] + table["b"] > 1, "yield"] = "failed"
        return compute_true_outputs(create_problem(table).recommend())["cost"].item() <= 1

    assert sum(is_recommendation_outside_failure_region() for _ in range(6)) >= 5


def test_feasibility_probability_is_nan_for_noisy_array_equality(rng):
    target = np.array([0.2, 0.5, 0.8])
    rows = [
        {"a": a, "b": b, "yield": a, "z": a + b * np.arange(3) + rng.normal(0, 0.02, 3)} for a, b in rng.random((20, 2))
    ]
    problem = create_problem(rows, subject_to={"z": (target, target)})
    with pytest.warns(UncertaintyWarning, match="no design has satisfied the constraints"):
        assert problem.recommend().empty
    assert problem.predict([0.2, 0.3])["chance"].isna().all()


def test_design_is_recommended_if_all_rows_are_between_steps():
    problem = BlackBox(None, {"grams": Stepped(1, 9, 1)}, maximize="yield")
    with pytest.warns(InputWarning, match="outside the search space"):
        problem.add([{"grams": grams, "yield": -((grams - 6) ** 2)} for grams in np.arange(1, 9) + 0.23])
    assert problem.recommend()["grams"].item() == 6


def test_narrow_optimum_is_replicated_and_then_recommended():
    def is_peak_recommended(seed):
        rng = np.random.default_rng(seed)
        peak = pd.DataFrame([{"a": 0.2, "b": 0.8, "yield": 160.0}])
        problem = create_problem(pd.concat([sample_measurements(30, rng), peak]))
        assert problem.suggest(1, seed=seed)[VARIABLE_NAMES].to_numpy().tolist() == [[0.2, 0.8]]
        assert not problem.add(peak.assign(**{"yield": 158.0})).suspect
        return problem.recommend()[VARIABLE_NAMES].to_numpy()[0] == pytest.approx([0.2, 0.8], abs=0.1)

    assert is_true_for_seeds(is_peak_recommended, min_successes=2, seed_count=3)


def test_partial_rows_train_models_and_are_replaced_when_completed(rng):
    table = sample_measurements(30, rng)
    partial_table = table.copy()
    partial_table.loc[table.index % 2 == 1, "cost"] = np.nan
    partial_table.loc[table.index % 2 == 0, "yield"] = np.nan
    problem = create_problem(subject_to=COST_CONSTRAINT)
    summary = problem.add(partial_table)
    assert repr(summary) == "30 stored. Of the new results, 30 came with an output missing."
    assert problem.best().empty
    prediction = problem.predict({"a": 0.5, "b": 0.5})
    assert prediction["yield"].item() == pytest.approx(82, abs=4)
    assert prediction["cost"].item() == pytest.approx(1, abs=0.1)
    assert len(problem.suggest(2, seed=SEED)) == 2
    assert "An output is missing in 30." in problem.report()
    assert problem.add(table).replaced == 30
    assert len(problem.history()) == 30
    assert len(problem.best()) == 1


def test_inexact_row_resolves_suggestion_and_row_between_steps_trains_models():
    problem = BlackBox(None, {"grams": (0, 100), "hours": Stepped(1, 9, 2)}, maximize="yield")
    table = problem.suggest(3, seed=SEED)
    problem.add(table.assign(grams=(table["grams"] + 3).clip(0, 100), **{"yield": table["hours"] * 1.0}))
    assert problem.pending().empty
    with pytest.warns(InputWarning, match="outside the search space"):
        problem.add([{"grams": 50, "hours": hours, "yield": hours} for hours in (1.5, 2.4, 4.2, 5.6, 6.5, 8.4)])
    assert problem.predict({"grams": 50, "hours": 7})["yield"].item() == pytest.approx(7, abs=0.3)


def assert_slices_are_feasible_at_incumbent(problem):
    """Assert that each slice of the report is predicted to be feasible at the incumbent, but not everywhere."""
    context = create_report_context(problem)
    model = context.get_model("yield")
    optimizer = LocalSurrogateOptimizer(context, model)
    for name in VARIABLES:
        U = compute_slice(context, model, name).U
        is_feasible = optimizer.is_predicted_feasible(U)
        assert is_feasible[(context.incumbent_u == U).all(axis=1)].item()
        assert not is_feasible.all()


def test_noisy_report_shows_recommended_design_as_feasible(rng):
    problem = create_problem(sample_measurements(30, rng), subject_to=COST_CONSTRAINT)
    [recommendation] = problem.recommend().to_dict("records")
    expected_heading = f"<h1>The recommended design is expected to have yield = {recommendation['yield']:.4g} ("
    assert expected_heading in problem.report()
    sensitivities = SensitivityAnalyzer(create_report_context(problem)).compute_sensitivities()
    [cost_sensitivity] = [sensitivity for sensitivity in sensitivities if "cost" in sensitivity.description]
    assert cost_sensitivity.status == "binds"
    assert cost_sensitivity.value == pytest.approx(recommendation["cost"])
    assert "The recommended design is expected" in problem._repr_html_()
    assert_slices_are_feasible_at_incumbent(problem)


def test_deterministic_report_shows_best_design_as_feasible(rng):
    problem = BlackBox(
        lambda a, b: {"yield": a * b, "cost": a**3 + b}, VARIABLES, maximize="yield", subject_to=COST_CONSTRAINT
    )
    minimize(problem, Menagerie(), ("n_eval", 10), seed=SEED)
    problem.evaluate([dict(zip(VARIABLES, x)) for x in rng.random((15, 2))])
    assert_slices_are_feasible_at_incumbent(problem)
