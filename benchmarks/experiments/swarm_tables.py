"""Creates the tables of the twelve published algorithms. result_tables.py writes them into the documentation."""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

import records
from bio_bench.analysis.pairwise import compute_median_results
from bio_bench.commands.reproduce.experiments import PAPERS
from records import load_runs
from scores import MENAGERIE, MarkdownRows, compare_algorithms, compute_mean_ranks, format_score
from studies import STUDY_BY_SUITE_TITLE, SWARMS, UNBIASED_SWARMS

_TITLE_BY_BASELINE = {"GA": "GA", "DE": "DE", "CMAES": "CMA-ES"}


def _compute_suite_medians() -> list[pd.DataFrame]:
    """Compute the median results of each study in `STUDY_BY_SUITE_TITLE`, including those of the unbiased swarms."""
    suite_medians = []
    for name in STUDY_BY_SUITE_TITLE.values():
        runs = pd.concat([load_runs(name), load_runs(f"unbiased-{name}")])
        suite_medians.append(compute_median_results(runs))
    return suite_medians


def _create_pairwise_table(pairs: Iterable[tuple[str, str]]) -> MarkdownRows:
    """Tabulate the score of each pair (algorithm, baseline) on each suite."""
    suite_medians = _compute_suite_medians()
    rows = [["", *STUDY_BY_SUITE_TITLE]]
    for algorithm, baseline in pairs:
        scores = [format_score(medians, algorithm, baseline) for medians in suite_medians]
        rows.append([f"{algorithm} against {baseline}", *scores])
    return rows


def create_improvements_table(suffix: str = "") -> MarkdownRows:
    """Tabulate each paper's improved algorithm against its base algorithm, with `suffix` appended to both labels."""
    pairs = [(paper.improved_algorithm + suffix, paper.base_algorithm + suffix) for paper in PAPERS.values()]
    return _create_pairwise_table(pairs)


def create_polish_table() -> MarkdownRows:
    return _create_pairwise_table(("EpsilonCDOA+polish", baseline) for baseline in ("EpsilonCDOA", "SLSQP", "CMAES"))


def create_unbiased_table() -> MarkdownRows:
    """Tabulate each unbiased swarm's score against the published version, and its remaining origin bias."""
    suite_medians = _compute_suite_medians()
    bias_factors = pd.read_csv(records.RESULTS_DIRECTORY / "unbiased-bias.csv", index_col="algorithm")["bias"]
    pairs = list(zip(UNBIASED_SWARMS, SWARMS))
    rows = [["Unbiased against published", *STUDY_BY_SUITE_TITLE, "Bias, unbiased"]]
    for unbiased_swarm, swarm in pairs:
        scores = [format_score(medians, unbiased_swarm, swarm) for medians in suite_medians]
        rows.append([swarm, *scores, f"{bias_factors[unbiased_swarm]:.1f}"])
    total_scores = []
    for medians in suite_medians:
        wins, _, losses = np.sum([compare_algorithms(medians, *pair) for pair in pairs], axis=0)
        total_scores.append(f"{wins} : {losses}")
    rows.append(["all twelve", *total_scores, ""])
    return rows


def create_unbiased_ranks_table() -> MarkdownRows:
    algorithms = [*UNBIASED_SWARMS, *_TITLE_BY_BASELINE]
    suite_ranks = [compute_mean_ranks(medians.loc[algorithms]) for medians in _compute_suite_medians()]
    mean_ranks = pd.concat(suite_ranks, axis=1)
    rows = [["Mean rank among 15", *STUDY_BY_SUITE_TITLE]]
    for algorithm in mean_ranks.mean(axis=1).sort_values().index:
        rows.append([algorithm, *(f"{rank:.1f}" for rank in mean_ranks.loc[algorithm])])
    return rows


def _format_objective(f: float) -> str:
    return f"{f:,.0f}" if f > 1000 else f"{f:.3e}"


def create_applications_table() -> MarkdownRows:
    """Tabulate each algorithm's median objective on the suite `applications`, in the order of the mean ranks."""
    runs = load_runs("applications")
    median_results = compute_median_results(runs)
    best_known = runs.groupby("problem", sort=False)["best_known"].first()
    rows = [
        ["", *(f"`{problem.partition('/')[2]}`" for problem in best_known.index), "Mean rank"],
        ["best known", *map(_format_objective, best_known), ""],
    ]
    for algorithm, mean_rank in compute_mean_ranks(median_results).sort_values().items():
        cells = []
        for problem in best_known.index:
            cv, f = median_results.loc[(algorithm, problem), ["cv", "f"]]
            cells.append("infeasible" if cv else _format_objective(f))
        rows.append([algorithm, *cells, f"{mean_rank:.1f}"])
    return rows


def create_head_to_head_table() -> MarkdownRows:
    """Tabulate each improved algorithm and Menagerie against GA, DE and CMA-ES, on all four suites together."""
    median_results = pd.concat(_compute_suite_medians())
    algorithms = [*(paper.improved_algorithm for paper in PAPERS.values()), MENAGERIE]
    rows = [["Against", *algorithms]]
    for baseline, title in _TITLE_BY_BASELINE.items():
        scores = [format_score(median_results, algorithm, baseline).rstrip("*") for algorithm in algorithms]
        rows.append([title, *scores])
    return rows


TABLE_FACTORIES: dict[str, Callable[[], MarkdownRows]] = {
    "head to head": create_head_to_head_table,
    "improvements": create_improvements_table,
    "unbiased": create_unbiased_table,
    "unbiased ranks": create_unbiased_ranks_table,
    "unbiased improvements": lambda: create_improvements_table("+unbiased"),
    "applications": create_applications_table,
    "polish": create_polish_table,
}
"""The function that creates each table, by the name in the comment that precedes the table in the documentation."""
