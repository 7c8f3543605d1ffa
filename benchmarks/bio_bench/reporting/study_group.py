"""The report of a study group, which the manual calls a series: a ranking by win rate for each budget."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from bio_bench.analysis.errors import attach_optima
from bio_bench.analysis.pairwise import rank_by_win_rate
from bio_bench.reporting import tables
from bio_bench.reporting.html import write_page
from bio_bench.reporting.summary import format_run_limit
from bio_bench.study_data import StudyData
from pymoo_bio._utils.html import write_csv

_METHOD_TEMPLATE = (
    "The win rate is over pairwise comparisons of two algorithms' median runs on one problem: by constraint violation, "
    "then by objective or hypervolume. "
    "Median errors within {percent:g}% of each other are a tie, which counts as half a win. "
    "Without a known optimum, that margin applies to the objective. "
    "An algorithm runs only on the problems that it supports. "
    "In each row, 'wins : losses' counts the problems on which the reference is better and worse than that algorithm. "
    "The overhead is the algorithm's CPU time without the evaluations, as the median over its runs."
)


class _StudyLink(NamedTuple):
    """A link from the group's page to the report of one of its studies."""

    run_limit: str
    is_multi_objective: bool
    directory_name: str


def concatenate_study_tables(
    studies: Sequence[StudyData], create_table: Callable[[StudyData], pd.DataFrame] = tables.create_runs_table
) -> pd.DataFrame:
    """Concatenate `create_table(study)` for all `studies`, with the additional column `budget`."""
    study_tables = [create_table(study).assign(budget=study.settings.budget) for study in studies]
    return pd.concat(study_tables, ignore_index=True)


def compute_rankings_by_budget(
    studies: Sequence[StudyData], reference: str | None, margin: float
) -> dict[str, pd.DataFrame]:
    """Return `rank_by_win_rate` for each budget, in ascending order, with keys such as "100 evaluations".

    The single-objective and the multi-objective study of a budget are ranked together. `reference` defaults to the
    best algorithm at the largest budget.
    """
    run_tables_by_budget: dict[str, list[pd.DataFrame]] = {}
    for study in sorted(studies, key=lambda study: study.problems["budget"].median()):
        if not study.runs.empty:
            run_tables_by_budget.setdefault(format_run_limit(study), []).append(attach_optima(study))
    runs_by_budget = {
        budget: pd.concat(run_tables, ignore_index=True) for budget, run_tables in run_tables_by_budget.items()
    }
    if reference is None and runs_by_budget:
        largest_budget_runs = list(runs_by_budget.values())[-1]
        reference = rank_by_win_rate(largest_budget_runs, margin=margin)["algorithm"][0]
    return {budget: rank_by_win_rate(runs, reference, margin) for budget, runs in runs_by_budget.items()}


def format_rankings(rankings: Mapping[str, pd.DataFrame]) -> str:
    """Return the result of `compute_rankings_by_budget` as text for the terminal."""
    paragraphs = [f"Note: {_describe_method(rankings)}"]
    for budget, ranking in rankings.items():
        paragraphs.append(f"At {budget}\n{tables.format_text_table(_create_win_rate_table(ranking))}")
    return "\n\n".join(paragraphs)


def write_group_report(
    rankings: Mapping[str, pd.DataFrame], studies: Mapping[Path, StudyData], output_directory: Path
) -> None:
    """Write the group's report.html, runs.csv and tables/standings.csv. The keys of `studies` are their directories."""
    (output_directory / "tables").mkdir(exist_ok=True)
    write_csv(concatenate_study_tables(list(studies.values())), output_directory / "runs.csv")
    all_rankings = pd.concat(rankings, names=["budget", None]).reset_index(level="budget")
    write_csv(all_rankings, output_directory / "tables" / "standings.csv")
    study_links = [
        _StudyLink(format_run_limit(study), study.is_multi_objective, directory.name)
        for directory, study in studies.items()
        if len(study.runs)
    ]
    write_page(
        "study_group.html.j2",
        output_directory / "report.html",
        method_description=_describe_method(rankings),
        best_algorithms={budget: ranking["algorithm"][0] for budget, ranking in rankings.items()},
        win_rate_tables={budget: _create_win_rate_table(ranking) for budget, ranking in rankings.items()},
        study_links=study_links,
        line_styles={},
    )


def _describe_method(rankings: Mapping[str, pd.DataFrame]) -> str:
    first_ranking = next(iter(rankings.values()))
    return _METHOD_TEMPLATE.format(percent=100 * first_ranking["margin"][0])


def _create_win_rate_table(ranking: pd.DataFrame) -> pd.DataFrame:
    """Return a result of `rank_by_win_rate`, formatted for display."""
    reference = ranking["reference"][0]
    wins_and_losses = ranking["ahead"].astype(str) + " : " + ranking["behind"].astype(str)
    overhead_ms = 1e3 * ranking["seconds_per_suggestion"]
    return pd.DataFrame(
        {
            "Algorithm": ranking["algorithm"],
            "Win rate": tables.format_column(ranking["won"], ".0%"),
            f"{reference} wins : losses": wins_and_losses.mask(ranking["algorithm"] == reference, tables.DASH),
            "Overhead (ms/suggestion)": tables.format_column(overhead_ms, ".3g"),
            "Problems": ranking["problems"],
            "Runs": ranking["runs"],
            "Feasible": tables.format_column(ranking["feasible_rate"], ".0%"),
            "Failed": ranking["failed"],
        }
    )
