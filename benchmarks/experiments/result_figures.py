"""Regenerate the figures of the README and the results pages from benchmarks/results.

python benchmarks/experiments/result_figures.py
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import records
from bio_bench.analysis.pairwise import compute_median_results
from bio_bench.commands.bias import BIAS_THRESHOLD
from bio_bench.commands.reproduce.experiments import PAPERS, REPEATED_TABLES
from bio_bench.reporting import figures
from problems.simulations import BEST_KNOWN_PATH
from pymoo_bio._utils.plotting import COLORS, use_report_style
from scores import MENAGERIE, compute_mean_ranks, expand_curve
from studies import STUDY_BY_SUITE_TITLE

OUTPUT_DIRECTORY = Path(__file__).parents[2] / "docs" / "figures"
_LEGEND_LABEL_BY_ALGORITHM = {
    MENAGERIE: "Menagerie",
    "OptunaGP": "Optuna's GP sampler",
    "Egobox": "egobox",
    "OptunaTPE": "Optuna's TPE",
    "NOMAD": "NOMAD",
    "COBYQA": "COBYQA",
    "Random": "random search",
}
_ERROR_AXIS_LIMITS = (1e-4, 3)

_COLOR_BY_OUTCOME = {"beaten": "#0072b2", "matched": "#8ec6e8", "free": "#bbbbbb", "missed": "#d55e00"}
"""The keys are the values of the column "verdict" in `reproduction-PAPER.csv`."""


def plot_convergence() -> Figure:
    """Plot the relative error of each algorithm's median run, as the median over the single-objective simulations."""
    best_known = json.loads(BEST_KNOWN_PATH.read_text(encoding="utf-8"))
    optima = {problem: entry["F"][0] for problem, entry in best_known.items() if "X" in entry}  # a front has no "X"
    curves = pd.read_csv(records.RESULTS_DIRECTORY / "curves-simulations.csv", keep_default_na=False)
    curves = curves[curves["problem"].isin(optima)]
    problem_count = curves["problem"].nunique()
    figure = Figure(figsize=(7.5, 3.8), layout="constrained")
    axes = figure.add_subplot(xlabel="evaluations", ylabel="relative error (median)", xscale="log", yscale="log")
    for (algorithm, legend_label), color in zip(_LEGEND_LABEL_BY_ALGORITHM.items(), COLORS):
        relative_errors = []
        for problem, rows in curves[curves["algorithm"] == algorithm].groupby("problem"):
            median_curve = np.median([expand_curve(row.curve, row.budget) for row in rows.itertuples()], axis=0)
            relative_errors.append((median_curve - optima[problem]) / abs(optima[problem]))
        median_errors = np.median(relative_errors, axis=0)
        evaluation_numbers = np.arange(len(median_errors)) + 1
        linewidth = 2.5 if algorithm == MENAGERIE else 1.4
        axes.plot(evaluation_numbers, median_errors, color=color, label=legend_label, linewidth=linewidth)
    axes.set(
        xlim=(10, 300), ylim=_ERROR_AXIS_LIMITS, title=f"{problem_count} design problems that call real simulators"
    )
    axes.set_xticks([10, 30, 100, 300], ["10", "30", "100", "300"])
    axes.set_yticks([1e-4, 1e-3, 1e-2, 0.1, 1], ["0.01%", "0.1%", "1%", "10%", "100%"])
    axes.minorticks_off()
    axes.grid()
    figure.legend(loc="outside right center", frameon=False)
    return figure


def plot_ranks() -> Figure:
    """Plot a heat map of each algorithm's mean rank on each suite."""
    ranks_by_suite = {}
    for title, study_name in STUDY_BY_SUITE_TITLE.items():
        ranks_by_suite[title] = compute_mean_ranks(compute_median_results(records.load_runs(study_name)))
    mean_ranks = pd.DataFrame(ranks_by_suite)
    mean_ranks = mean_ranks.loc[mean_ranks.mean(axis=1).sort_values().index]
    figure = Figure(figsize=(7, 5.6), layout="constrained")
    axes = figure.add_subplot(title="Mean rank at 10,000 evaluations (1 is best)")
    axes.pcolormesh(np.ma.masked_invalid(mean_ranks.to_numpy()), cmap="Blues_r", vmin=-6, edgecolors="white")
    for (row, column), rank in np.ndenumerate(mean_ranks.to_numpy()):
        text = "" if np.isnan(rank) else f"{rank:.1f}"
        axes.text(column + 0.5, row + 0.5, text, ha="center", va="center")
    axes.set_xticks(np.arange(mean_ranks.shape[1]) + 0.5, mean_ranks.columns)
    axes.set_yticks(np.arange(len(mean_ranks)) + 0.5, mean_ranks.index)
    axes.invert_yaxis()
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0, labeltop=True, labelbottom=False)
    return figure


def count_reproduction_outcomes(paper_name: str) -> pd.DataFrame:
    """Count a paper's published means, with a row per algorithm and a column per outcome of their reproduction."""
    rows = pd.read_csv(records.RESULTS_DIRECTORY / f"reproduction-{paper_name}.csv")
    repeated_table_numbers = [table_number for name, table_number in REPEATED_TABLES if name == paper_name]
    means = rows[(rows["statistic"] == "mean") & ~rows["table"].isin(repeated_table_numbers)]
    return pd.crosstab(means["algorithm"], means["verdict"]).reindex(columns=list(_COLOR_BY_OUTCOME), fill_value=0)


def plot_reproduction() -> Figure:
    """Plot the outcome counts of each paper's improved and base algorithms as stacked bars."""
    paper_counts = [
        count_reproduction_outcomes(name).filter([paper.improved_algorithm, paper.base_algorithm], axis=0)
        for name, paper in PAPERS.items()
    ]
    counts = pd.concat(paper_counts)[::-1]  # `barh` draws the first row at the bottom
    left_edges = counts.cumsum(axis=1) - counts
    figure = Figure(figsize=(7.5, 3.2), layout="constrained")
    axes = figure.add_subplot(xlabel="published means")
    for outcome, color in _COLOR_BY_OUTCOME.items():
        axes.barh(counts.index, counts[outcome], left=left_edges[outcome], color=color, label=outcome)
    axes.legend(frameon=False, loc="lower right")
    return figure


def plot_bias() -> Figure:
    return figures.plot_bias(pd.read_csv(records.RESULTS_DIRECTORY / "bias.csv"), BIAS_THRESHOLD)


def main() -> None:
    plot_function_by_filename = {
        "convergence.svg": plot_convergence,
        "ranks.svg": plot_ranks,
        "reproduction.svg": plot_reproduction,
        "bias.svg": plot_bias,
    }
    with use_report_style():
        for filename, plot_function in plot_function_by_filename.items():
            plot_function().savefig(OUTPUT_DIRECTORY / filename, metadata={"Date": None})


if __name__ == "__main__":
    main()
