"""The HTML report of a reproduction: convergence curves, and the published and reproduced values of each problem."""

import re
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from bio_bench.analysis.convergence import load_iteration_traces
from bio_bench.commands.reproduce.experiments import PaperExperiment
from bio_bench.reporting.html import write_page
from bio_bench.reporting.tables import format_number
from bio_bench.study_data import StudyData


class PaperExperimentResult(NamedTuple):
    """An experiment, its runs, and its rows of the table that `reproduce` returns."""

    experiment: PaperExperiment
    study: StudyData
    comparisons: pd.DataFrame


def write_reproduction_report(
    path: Path, results: list[PaperExperimentResult], summary_lines: list[str], interpretation_text: str | None
) -> None:
    """Write the page to `path`, and its figures to the adjacent directory figures/.

    The first of `summary_lines` is the heading. `interpretation_text` describes an alternative interpretation.
    """
    from bio_bench.reporting import figures  # matplotlib is slow to import
    from pymoo_bio._utils import plotting

    algorithms = dict.fromkeys(algorithm for result in results for algorithm in result.comparisons["algorithm"])
    line_styles = plotting.create_line_styles(algorithms)
    sections = []
    with plotting.use_report_style():
        for experiment, study, comparisons in results:
            for problem, problem_comparisons in comparisons.groupby("problem", sort=False):
                svg = None
                if traces := load_iteration_traces(study, problem):
                    best_known = study.problems.loc[problem, "best_known"]
                    figure = figures.plot_iteration_convergence(traces, experiment.iterations, best_known, line_styles)
                    slug = re.sub("[^a-z0-9]+", "-", problem)
                    figure_stem = path.parent / "figures" / f"{path.stem}-{experiment.directory_name}-{slug}"
                    svg = plotting.render_inline_svg(figure, figure_stem)
                sections.append(
                    {
                        "problem": problem,
                        "settings": _describe_settings(experiment, study, problem, problem_comparisons["runs"].max()),
                        "figure": svg,
                        "table": _format_comparisons(problem_comparisons),
                    }
                )
    write_page(
        "paper.html.j2",
        path,
        summary_lines=summary_lines,
        interpretation=interpretation_text,
        sections=sections,
        line_styles=line_styles,
    )


def _describe_settings(experiment: PaperExperiment, study: StudyData, problem: str, run_count: int) -> str:
    text = f"{experiment.iterations:,} iterations, {run_count} runs (the paper made {experiment.run_count})."
    if problem in study.problems.index:  # false for "all"
        text = f"{study.problems.loc[problem, 'n_var']} variables, {text}"
    return text


def _format_comparisons(comparisons: pd.DataFrame) -> pd.DataFrame:
    """Return the classified rows of `comparisons`, formatted for the page."""
    table = comparisons[comparisons["verdict"] != ""]
    table = table.assign(ours=table["ours"].map(lambda value: format_number(value, 6)))
    return table[["table", "algorithm", "statistic", "published", "ours", "verdict"]].rename(columns=str.title)
