"""Creates the tables of Menagerie's results. result_tables.py writes them into the documentation."""

import json
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import records
from bio_bench.analysis.pairwise import compute_median_results
from problems import calibration, high_dimensional, mixtures, permutations, simulations
from records import load_runs
from scores import MENAGERIE, MarkdownRows, compute_mean_ranks, create_baseline_table, expand_curve, format_score
from studies import STUDY_BY_SUITE_TITLE

_FIT_BASELINES = ["DFOLS", "LeastSquares"]
_NOISE_BASELINES = ["OptunaGP", "Ax"]
_MIN_ERROR = 1e-8

_CHI_SQUARE_MARGIN = 1.0
"""The difference in chi-square below which two fits tie."""

_CURVE_RELATIVE_TOLERANCE = 1e-6
"""Allows for the rounding of the recorded curves to seven significant digits."""

_SPEC_BY_PROBLEM: dict[str, Any] = {
    **{name: entry.spec for name, entry in simulations.PROBLEM_SPECS.items()},
    **calibration.PROBLEM_SPECS,
    **high_dimensional.PROBLEM_SPECS,
    **mixtures.PROBLEM_SPECS,
    **permutations.PROBLEM_SPECS,
}

_TITLE_BY_CATEGORY = {
    "unconstrained": "only bounds, real variables and no failures",
    "constrained": "a small feasible region",
    "discrete": "integers or choices",
    "failing": "a solver that fails",
    "fronts": "several objectives",
}

_REFERENCE_STUDY_BY_ABLATION = {
    "without-simulations": "simulations",
    "without-local-steps": "simulations",
    "without-failure-model": "simulations",
    "without-bbob": "without-bbob",
    "without-separable": "without-separable",
    "without-cec2006": "cec2006",
    "without-cec2020rw": "cec2020rw",
    "without-mixint": "bbob-mixint",
    "without-binary": "binary",
}
"""For each ablation study, the study that has the runs of the unmodified Menagerie."""

_FEATURE_BY_ABLATION_CLASS = {
    "NoLocalSteps": "the surrogate's local steps",
    "NoTransforms": "the surrogate's transforms of the outputs",
    "NoTrend": "the surrogate's quadratic trend",
    "NoFailureModel": "the surrogate's model of failures",
}
"""The feature that each class of ablation.py disables."""


def _is_held_out(problem_name: str) -> bool:
    return _SPEC_BY_PROBLEM[problem_name].held_out


def _select_held_out(runs: pd.DataFrame) -> pd.DataFrame:
    return runs[runs["problem"].map(_is_held_out)]


def _get_category(simulation_name: str) -> str:
    return simulations.PROBLEM_SPECS[simulation_name].spec.category


def _create_budget_table(*study_names: str) -> MarkdownRows:
    """Create a baseline table with one column per budget, followed by the same for the held-out problems."""
    all_runs = pd.concat([load_runs(name) for name in study_names])
    runs_by_column = {}
    for budget, runs in all_runs.groupby("budget"):
        runs_by_column[f"{budget:,}"] = runs
    for budget, runs in _select_held_out(all_runs).groupby("budget"):
        runs_by_column[f"held out, {budget:,}"] = runs
    return create_baseline_table(runs_by_column)


def create_simulations_table() -> MarkdownRows:
    runs_by_column = {str(budget): load_runs("simulations", budget=budget) for budget in (30, 100, 300)}
    runs_by_column |= {f"held out, {title}": _select_held_out(runs) for title, runs in runs_by_column.items()}
    return create_baseline_table(runs_by_column)


def _compute_median_curves() -> dict[str, np.ndarray]:
    """Compute Menagerie's median `f` after each evaluation, by simulation. It is infinite before a feasible design."""
    curves = pd.read_csv(records.RESULTS_DIRECTORY / "curves-simulations.csv", keep_default_na=False)
    median_curves = {}
    for problem, rows in curves[curves["algorithm"] == MENAGERIE].groupby("problem"):
        has_hypervolumes = _get_category(problem) == "fronts"
        initial_value = 0.0 if has_hypervolumes else np.inf
        run_curves = [expand_curve(row.curve, row.budget, initial_value) for row in rows.itertuples()]
        median_curve = np.median(run_curves, axis=0)
        if has_hypervolumes:
            median_curve = np.where(median_curve > 0, 1 - median_curve, np.inf)
        median_curves[problem] = median_curve
    return median_curves


def _count_evaluations_to_match(budget: int) -> pd.Series:
    """Count the evaluations after which Menagerie's median run is as good as each baseline's is after `budget`.

    The result is indexed by algorithm and problem, and is infinite where Menagerie never matches the baseline. Any
    feasible design matches a baseline that has found none.
    """
    median_curves = _compute_median_curves()
    targets = compute_median_results(load_runs("simulations", budget=budget))["f"].drop(MENAGERIE)
    evaluation_counts = []
    for (_, problem), target in targets.items():
        curve = median_curves[problem]
        tolerance = _CURVE_RELATIVE_TOLERANCE * abs(target)
        matching_indices = np.flatnonzero(np.isfinite(curve) & (curve <= target + tolerance))
        evaluation_counts.append(matching_indices[0] + 1 if len(matching_indices) else np.inf)
    return pd.Series(evaluation_counts, targets.index)


def create_evaluations_to_match_table() -> MarkdownRows:
    """Tabulate the evaluations that Menagerie needs to match 100 of each baseline, strongest baseline first."""
    evaluation_counts = _count_evaluations_to_match(100).drop("Random")
    median_counts = evaluation_counts.groupby("algorithm").median()
    rows = [["To match", "Evaluations", "The same, held out", "Problems on which 300 do not"]]
    for baseline in median_counts.sort_values(ascending=False, kind="stable").index:
        counts = evaluation_counts[baseline]
        held_out_counts = counts[[_is_held_out(problem) for problem in counts.index]]
        lower_quartile, upper_quartile = counts.quantile([0.25, 0.75], interpolation="nearest")
        median_and_quartiles = f"{counts.median():.0f} ({lower_quartile:.0f} to {upper_quartile:.0f})"
        rows.append(
            [
                f"`{baseline}`",
                median_and_quartiles.replace("inf", "over 300"),
                f"{held_out_counts.median():.0f}",
                f"{np.isinf(counts).sum()} of {len(counts)}",
            ]
        )
    return rows


def create_batches_table() -> MarkdownRows:
    all_runs = load_runs("workers")
    scores = [
        format_score(compute_median_results(runs), "Menagerie(num_workers=8)", "OptunaGP(batch=8)")
        for runs in (all_runs, _select_held_out(all_runs))
    ]
    return [["Menagerie against", "96", "held out, 96"], ["`OptunaGP`", *scores]]


def create_categories_table() -> MarkdownRows:
    """Tabulate Menagerie's score against three baselines on each category of simulations."""
    runs_by_budget = {budget: load_runs("simulations", budget=budget) for budget in (30, 100)}
    columns = [(baseline, budget) for baseline in ("OptunaGP", "Egobox", "OptunaTPE") for budget in runs_by_budget]
    rows = [["Problems with", *(f"`{baseline}`, {budget}" for baseline, budget in columns)]]
    for category, title in _TITLE_BY_CATEGORY.items():
        row = [title]
        for baseline, budget in columns:
            runs = runs_by_budget[budget]
            category_runs = runs[runs["problem"].map(_get_category) == category]
            row.append(format_score(compute_median_results(category_runs), MENAGERIE, baseline))
        rows.append(row)
    return rows


def create_setups_table() -> MarkdownRows:
    """Tabulate each configuration of peer_setups.py: its score against random search, and its rank in its library."""
    studies = [load_runs(f"setups-{budget}") for budget in (30, 100)]
    study_medians = [compute_median_results(runs) for runs in studies]
    rows = [["Set-up", "Against random search, 30", "100", "Mean rank"]]
    for library in ("COBYQA", "NOMAD"):
        study_ranks = []
        for runs in studies:
            library_runs = runs[runs["algorithm"].str.startswith(library)]
            study_ranks.append(compute_mean_ranks(compute_median_results(library_runs)))
        mean_ranks = pd.concat(study_ranks, axis=1).mean(axis=1)
        for label, mean_rank in mean_ranks.sort_values().items():
            scores = [format_score(medians, label, "Random") for medians in study_medians]
            rows.append([label, *scores, f"{mean_rank:.1f}"])
    return rows


def create_rugged_table() -> MarkdownRows:
    all_runs = load_runs("rugged")
    suites = all_runs["problem"].str.partition("/")[0]
    runs_by_column = {}
    for suite, suite_runs in all_runs.groupby(suites, sort=False):
        for budget, runs in suite_runs.groupby("budget"):
            runs_by_column[f"`{suite}`, {budget}"] = runs
    for budget, runs in _select_held_out(all_runs).groupby("budget"):
        runs_by_column[f"held out, {budget}"] = runs
    return create_baseline_table(runs_by_column)


def create_cantilevers_table() -> MarkdownRows:
    """Tabulate the median and the worst relative error for each number of variables."""
    runs = load_runs("cantilevers")
    feasible_objectives = runs["f"].mask(runs["cv"] > 0, np.inf)
    relative_errors = feasible_objectives / runs["best_known"] - 1
    errors_by_instance = relative_errors.groupby(runs["instance"], sort=False)
    variable_counts = [re.findall(r"\d+", instance)[0] for instance in errors_by_instance.groups]
    return [
        ["Variables", *variable_counts],
        ["Median", *(f"{error:.1%}" for error in errors_by_instance.median())],
        ["Worst", *(f"{error:.1%}" for error in errors_by_instance.max())],
    ]


def create_sampler_table() -> MarkdownRows:
    """Tabulate the results of as_sampler.py."""
    title_by_case = {"30": "30 evaluations", "100": "100", "stored": "100 after 1,000"}
    scores = []
    median_ratios = []
    max_ratios = []
    for case in title_by_case:
        runs = load_runs(f"sampler-{case}", "seconds")
        scores.append(format_score(compute_median_results(runs), "in Optuna", "in pymoo"))
        overhead_seconds = runs.pivot_table("seconds", "problem", "algorithm", "sum")
        overhead_ratios = overhead_seconds["in Optuna"] / overhead_seconds["in pymoo"]
        median_ratios.append(f"{overhead_ratios.median():.2f}")
        max_ratios.append(f"{overhead_ratios.max():.2f}")
    return [
        ["In Optuna against in pymoo", *title_by_case.values()],
        ["The result", *scores],
        ["The ratio of their own times, on the median problem", *median_ratios],
        ["The largest such ratio", *max_ratios],
    ]


def create_noise_table() -> MarkdownRows:
    """Tabulate the results of noisy.py at each noise level."""
    extra_columns = ("feasible", "first", "covered anywhere", "covered next")
    runs_by_percent = {percent: load_runs(f"noise-{percent}", *extra_columns) for percent in (2, 10)}
    runs_by_column = {f"noise of {percent}%": runs for percent, runs in runs_by_percent.items()}
    runs_by_column |= {f"held out, {percent}%": _select_held_out(runs) for percent, runs in runs_by_percent.items()}
    summaries = [_summarize_campaigns(runs) for runs in runs_by_column.values()]
    rows = [["", *runs_by_column]]
    for title in summaries[0]:
        rows.append([title, *(summary[title] for summary in summaries)])
    return rows


def _summarize_campaigns(runs: pd.DataFrame) -> dict[str, str]:
    """Return one column of the noise table, as its cells by row title."""
    median_results = compute_median_results(runs)
    suggest_runs = runs[runs["algorithm"] == "suggest"]
    runs_with_feasible_design = suggest_runs[np.isfinite(suggest_runs["first"])]
    recommendation_rate = runs_with_feasible_design["feasible"].notna().mean()

    # The improvement from the first feasible design to the recommendation, and the fraction that outliers cost.
    first_objectives = runs_with_feasible_design.groupby("problem")["first"].median()
    improvements = first_objectives - median_results.loc["suggest", "f"]
    outlier_costs = median_results.loc["outliers", "f"] - median_results.loc["suggest", "f"]
    improved_problems = improvements[improvements > 0].index
    cost_fractions = (outlier_costs / improvements)[improved_problems]

    def format_feasibility_rates(baseline: str) -> str:
        """Return the feasibility rates of `suggest` and of `baseline`, on the problems that the baseline has run."""
        baseline_runs = runs[runs["algorithm"] == baseline]
        matching_runs = suggest_runs[suggest_runs["problem"].isin(baseline_runs["problem"])]
        return f"{matching_runs['feasible'].mean():.0%} and {baseline_runs['feasible'].mean():.0%}"

    cells = {"Recommended designs that are truly feasible": f"{suggest_runs['feasible'].mean():.0%}"}
    for baseline in _NOISE_BASELINES:
        cells[f"Ours and `{baseline}`'s, on its problems"] = format_feasibility_rates(baseline)
    cells["Runs with a recommendation, of those that tried a feasible design"] = f"{recommendation_rate:.0%}"
    for baseline in _NOISE_BASELINES:
        cells[f"The true result against `{baseline}`"] = format_score(median_results, "suggest", baseline)
    return cells | {
        "90% intervals that hold the true value, at uniform designs": f"{suggest_runs['covered anywhere'].mean():.0%}",
        "The same at the next suggestions": f"{suggest_runs['covered next'].mean():.0%}",
        "The share of the gain that outliers cost, on the median problem": f"{cost_fractions.median():.1%}",
        "Problems on which they cost a tenth or more": f"{(cost_fractions >= 0.1).sum()} of {len(cost_fractions)}",
    }


def create_fits_table() -> MarkdownRows:
    """Tabulate Menagerie's score against each least-squares baseline, with ties within `_CHI_SQUARE_MARGIN`."""
    all_runs = load_runs("calibration")
    parameter_counts = all_runs["problem"].map(lambda name: len(calibration.PROBLEM_SPECS[name].parameters))
    runs_by_budget_per_parameter = all_runs.groupby(all_runs["budget"] // parameter_counts)
    runs_by_column = {f"{budget} per parameter": runs for budget, runs in runs_by_budget_per_parameter}
    runs_by_column |= {f"held out, {budget}": _select_held_out(runs) for budget, runs in runs_by_budget_per_parameter}
    column_chi_squares = [compute_median_results(runs)["f"] for runs in runs_by_column.values()]
    rows = [["Menagerie against", *runs_by_column]]
    for baseline in _FIT_BASELINES:
        row = [f"`{baseline}`"]
        for chi_squares in column_chi_squares:
            differences = chi_squares[baseline] - chi_squares[MENAGERIE]
            wins = (differences >= _CHI_SQUARE_MARGIN).sum()
            losses = (differences <= -_CHI_SQUARE_MARGIN).sum()
            row.append(f"{wins} : {losses}")
        rows.append(row)
    return rows


def create_evaluations_to_fit_table() -> MarkdownRows:
    """Tabulate the median number of evaluations until chi-square is within `_CHI_SQUARE_MARGIN` of the best known.

    A run that never gets there counts as twice its budget. A dagger marks a held-out problem.
    """
    curves = pd.read_csv(records.RESULTS_DIRECTORY / "curves-calibration.csv")
    best_known = json.loads(calibration.BEST_KNOWN_PATH.read_bytes())

    def count_evaluations(problem: str, budget: int, curve: str) -> int:
        target = best_known[problem]["F"] + _CHI_SQUARE_MARGIN
        for step in curve.split():
            n_eval, chi_square = step.split(":")
            if float(chi_square) < target:
                return int(n_eval)
        return 2 * budget

    curves["n_eval"] = [count_evaluations(row.problem, row.budget, row.curve) for row in curves.itertuples()]
    algorithms = [MENAGERIE, *_FIT_BASELINES]
    median_counts = curves.pivot_table("n_eval", "problem", "algorithm", "median", sort=False)[algorithms]
    budgets = curves.groupby("problem")["budget"].max()
    rows = [["Calls", *(f"`{algorithm}`" for algorithm in algorithms)]]
    for problem, counts in median_counts.iterrows():
        title = f"`{problem.partition('/')[2]}`"
        if _is_held_out(problem):
            title += " \N{DAGGER}"
        budget = budgets[problem]
        cells = [f"{count:.0f}" if count <= budget else f"over {budget}" for count in counts]
        rows.append([title, *cells])
    held_out_counts = median_counts.loc[[_is_held_out(problem) for problem in median_counts.index]]
    for title, counts in {"all": median_counts, "held out": held_out_counts}.items():
        ratios = [f"{stats.gmean(counts[MENAGERIE] / counts[baseline]):.2f}" for baseline in _FIT_BASELINES]
        rows.append([f"**Menagerie's over the peer's, {title}**", "", *ratios])
    return rows


def create_small_budgets_table() -> MarkdownRows:
    runs_by_column = {
        "5 variables, 100 evaluations": load_runs("bbob-5", budget=100),
        "5 variables, 250": load_runs("bbob-5", budget=250),
        "10 variables, 200": load_runs("bbob-10"),
    }
    return create_baseline_table(runs_by_column)


def create_large_budgets_table() -> MarkdownRows:
    study_by_column = STUDY_BY_SUITE_TITLE | {"bbob": "bbob-20", "bbob, constrained": "bbob-constrained"}
    return create_baseline_table({title: load_runs(name) for title, name in study_by_column.items()})


def create_integers_table() -> MarkdownRows:
    runs_by_column = {"mixed, instance 7": load_runs("bbob-mixint"), "mixed, instance 8": load_runs("bbob-mixint-8")}
    for budget in (2000, 10_000):
        runs_by_column[f"bits, {budget:,}"] = load_runs("binary", budget=budget)
    return create_baseline_table(runs_by_column)


def create_fronts_table() -> MarkdownRows:
    runs_by_column = {str(budget): load_runs("fronts", budget=budget) for budget in (50, 100)}
    runs_by_column["3,000"] = load_runs("fronts-3000")
    return create_baseline_table(runs_by_column)


def _format_error_ratio(median_results: pd.DataFrame, algorithm: str) -> str:
    """Return the geometric mean over the problems of the median error of `algorithm` divided by Menagerie's."""
    errors = (median_results["f"] - median_results["best_known"]).clip(lower=_MIN_ERROR)
    return f"{stats.gmean(errors[algorithm] / errors[MENAGERIE]):.1f}"


def _describe_ablation(algorithm: str) -> str:
    """Return what `algorithm` omits. It is a class of ablation.py, or has the form "Menagerie(without='cmaes')"."""
    if algorithm in _FEATURE_BY_ABLATION_CLASS:
        return _FEATURE_BY_ABLATION_CLASS[algorithm]
    component = re.findall(r"'(\w+)'", algorithm)[0]
    return f"`{component}`"


def create_ablation_table() -> MarkdownRows:
    rows = [["Left out", "Problems", "Evaluations", "With it against without", "Error without it, as a factor"]]
    for ablation_study, reference_study in _REFERENCE_STUDY_BY_ABLATION.items():
        ablation_runs = load_runs(ablation_study)
        ablation_runs = ablation_runs[ablation_runs["algorithm"] != MENAGERIE]
        budgets = sorted(set(ablation_runs["budget"]))
        suite = ablation_runs["problem"].iloc[0].partition("/")[0]
        run_count = ablation_runs["runs"].iloc[0]

        # Compare with equally many runs of the unmodified Menagerie at the same budgets.
        reference_runs = load_runs(reference_study)
        is_comparable = (reference_runs["algorithm"] == MENAGERIE) & reference_runs["budget"].isin(budgets)
        reference_runs = reference_runs[is_comparable].groupby("problem").head(run_count)
        median_results = compute_median_results(pd.concat([reference_runs, ablation_runs]))

        budget_cell = f"{budgets[0]:,}"
        if len(budgets) > 1:
            budget_cell += " or more"
        for algorithm, runs in ablation_runs.groupby("algorithm", sort=False):
            problems_cell = f"{runs['problem'].nunique()} of `{suite}`"
            score = format_score(median_results, MENAGERIE, algorithm)
            error_ratio = _format_error_ratio(median_results, algorithm) if suite.startswith("bbob") else ""
            rows.append([_describe_ablation(algorithm), problems_cell, budget_cell, score, error_ratio])
    return rows


TABLE_FACTORIES: dict[str, Callable[[], MarkdownRows]] = {
    "simulations": create_simulations_table,
    "kinds": create_categories_table,
    "evaluations to match": create_evaluations_to_match_table,
    "batches": create_batches_table,
    "set-ups": create_setups_table,
    "rugged": create_rugged_table,
    "noise": create_noise_table,
    "sampler": create_sampler_table,
    "many variables": lambda: _create_budget_table("many-variables", "few-constraints"),
    "cantilevers": create_cantilevers_table,
    "orderings": lambda: _create_budget_table("orderings"),
    "mixtures": lambda: _create_budget_table("mixtures"),
    "fits": create_fits_table,
    "calls to fit": create_evaluations_to_fit_table,
    "worst case": lambda: _create_budget_table("worst-case"),
    "bbob, small budgets": create_small_budgets_table,
    "large budgets": create_large_budgets_table,
    "integers": create_integers_table,
    "fronts": create_fronts_table,
    "ablation": create_ablation_table,
}
"""The function that creates each table, by the name in the comment that precedes the table in the documentation."""
