"""The conventional tables of papers on swarm algorithms: means with standard deviations, and Wilcoxon p-values."""

import math
from collections import Counter

import pandas as pd

from bio_bench.analysis.errors import round_error
from bio_bench.analysis.hypothesis_tests import ALPHA
from bio_bench.analysis.statistics import StudyAnalysis
from bio_bench.reporting.tables import DASH, BoldText, format_number, format_or_dash, mark_partly_feasible

# The decimals of a mean's mantissa. More than the minimum are used to distinguish the best mean from the others.
_MIN_DECIMALS = 4
_MAX_DECIMALS = 8


def create_results_table(analysis: StudyAnalysis) -> pd.DataFrame:
    """Return a column per algorithm, with each problem's mean and standard deviation, the test counts and the ranks."""
    algorithms = _order_algorithms(analysis)
    rows = []
    for problem, results in analysis.per_problem.groupby("problem", sort=False):
        results = results.set_index("algorithm").reindex(algorithms)
        optimum = analysis.study.problems.loc[problem, "best_known"]
        rows.append([problem, "Mean", *_format_means(results, optimum, analysis.study.is_multi_objective)])
        rows.append(["", "Std", *(_format_scientific(std, 2) for std in results["std"])])
    mean_ranks = analysis.ranking.set_index("algorithm")["mean_rank"][algorithms]
    rows.append(["All", "Tests +/=/-", *(_format_sign_counts(analysis, algorithm) for algorithm in algorithms)])
    rows.append(["", "Mean rank", *(format_or_dash(mean_rank, ".2f") for mean_rank in mean_ranks)])
    rows.append(["", "Rank", *map(format_number, mean_ranks.rank(method="min"))])
    return pd.DataFrame(rows, columns=["Problem", "Statistic", *algorithms], dtype=object)


def create_p_values_table(analysis: StudyAnalysis) -> pd.DataFrame:
    """Return the uncorrected p-value and the sign of each rank-sum test against the reference, a row per problem."""
    other_algorithms = _order_algorithms(analysis)[1:]
    rows = []
    for problem, results in analysis.per_problem.groupby("problem", sort=False):
        results = results.set_index("algorithm").reindex(other_algorithms)
        row = [problem]
        for p_value, effect_size in zip(results["p"], results["effect"]):
            sign = _get_test_sign(p_value, effect_size)
            row.append(f"{p_value:.2e} {sign}" if sign else DASH)
        rows.append(row)
    rows.append(["Tests +/=/-", *(_format_sign_counts(analysis, algorithm) for algorithm in other_algorithms)])
    return pd.DataFrame(rows, columns=["Problem", *other_algorithms], dtype=object)


def describe_tests(analysis: StudyAnalysis) -> str:
    """Return the part of a caption that defines the signs, and gives the result of Friedman's test."""
    text = (
        f"By Wilcoxon's rank-sum test at {ALPHA:.0%}, without correction, {analysis.reference} is better (+), "
        "not significantly different (=) or worse (-)."
    )
    if analysis.friedman_statistic is None:
        return text
    return (
        f"{text} Friedman's statistic is {analysis.friedman_statistic:.4g}, with {len(analysis.ranking) - 1} degrees "
        f"of freedom (p = {format_number(analysis.friedman_p, 2)})."
    )


def _order_algorithms(analysis: StudyAnalysis) -> list[str]:
    """Return the reference, followed by the other algorithms in the order in which they were added to the study."""
    other_algorithms = set(analysis.ranking["algorithm"]) - {analysis.reference}
    return [analysis.reference, *(label for label in analysis.study.algorithms.index if label in other_algorithms)]


def _format_means(results: pd.DataFrame, optimum: float, is_multi_objective: bool) -> list[str]:
    """Format one problem's means, and set the best among the algorithms with the highest feasible rate in bold.

    A multi-objective loss is shown as 1 minus the loss, which is the hypervolume.
    """
    losses = results["mean"]
    feasible_rates = results["feasible_rate"]
    candidate_losses = losses[feasible_rates == feasible_rates.max()].dropna()
    errors = candidate_losses.map(lambda loss: round_error(loss, optimum))  # gives the same ties as the ranks
    is_best = results.index.isin(errors.index[errors == errors.min()])
    means = 1 - losses if is_multi_objective else losses
    decimal_count = _choose_decimal_count(means[is_best], means[~is_best])
    cells = []
    for mean, feasible_rate, is_bold in zip(means, feasible_rates, is_best):
        text = mark_partly_feasible(_format_scientific(mean, decimal_count), feasible_rate)
        cells.append(BoldText(text) if is_bold else text)
    return cells


def _choose_decimal_count(best_means: pd.Series, other_means: pd.Series) -> int:
    """Return the smallest number of decimals from which on no best mean is printed like another mean."""
    for decimal_count in reversed(range(_MIN_DECIMALS, _MAX_DECIMALS)):
        best_texts = {_format_scientific(mean, decimal_count) for mean in best_means}
        other_texts = {_format_scientific(mean, decimal_count) for mean in other_means}
        if best_texts & other_texts:
            return decimal_count + 1
    return _MIN_DECIMALS


def _format_scientific(value: float, decimal_count: int) -> str:
    return format_or_dash(value, f".{decimal_count}e")


def _get_test_sign(p_value: float, effect_size: float) -> str:
    """Return "+" if the reference is significantly better, "-" if it is worse, "=" if neither, or "" without a test."""
    if math.isnan(p_value):
        return ""
    if p_value >= ALPHA:
        return "="
    return "+" if effect_size < 0.5 else "-"


def _format_sign_counts(analysis: StudyAnalysis, algorithm: str) -> str:
    """Return the numbers of problems with the signs +, = and - for `algorithm`, as in "7/2/1"."""
    if algorithm == analysis.reference:
        return ""
    results = analysis.per_problem[analysis.per_problem["algorithm"] == algorithm]
    sign_counts = Counter(map(_get_test_sign, results["p"], results["effect"]))
    return "/".join(str(sign_counts[sign]) for sign in "+=-")
