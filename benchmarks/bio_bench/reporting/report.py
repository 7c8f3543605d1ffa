"""The report of a study: the HTML page, tables, figures and exports in its output directory."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from bio_bench.analysis import convergence, hypervolume
from bio_bench.analysis.statistics import StudyAnalysis
from bio_bench.reporting import iohanalyzer, paper_tables, parameter_sweeps, summary, tables
from bio_bench.reporting.html import write_page
from bio_bench.reporting.latex import format_latex_table
from bio_bench.reporting.parameter_sweeps import ParameterSweep
from pymoo_bio._utils.html import write_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pymoo_bio._utils.plotting import LineStyles


class _CaptionedTable(NamedTuple):
    table: pd.DataFrame
    caption: str


class _StudyFigures(NamedTuple):
    """The figures of a page, as inline SVG."""

    overall: dict[str, str]
    """The figures that cover all problems: "ranks", "ecdf" and "sensitivity-N", where they apply."""
    by_problem: dict[str, list[str]]
    line_styles: LineStyles


def write_report(analysis: StudyAnalysis, output_directory: Path) -> None:
    """Write report.html, runs.csv, tables/, figures/ and the IOHanalyzer export into `output_directory`."""
    study = analysis.study
    tables_directory = output_directory / "tables"
    tables_directory.mkdir(exist_ok=True)
    write_csv(tables.create_runs_table(study), output_directory / "runs.csv")
    _write_statistics(analysis, tables_directory)

    overview_tables = {
        "ranking": tables.create_ranking_table(analysis),
        "medians": tables.create_medians_table(analysis),
        "pairs": tables.create_pairs_table(analysis),
    }
    problem_tables = {problem: tables.create_problem_table(analysis, problem) for problem in analysis.targets}
    _write_latex_tables(analysis, overview_tables, problem_tables, output_directory)

    sweeps = parameter_sweeps.find_sweeps(analysis)
    publication_tables = _create_publication_tables(analysis, sweeps)
    for name, (table, caption) in publication_tables.items():
        write_csv(table, tables_directory / f"{name}.csv")
        latex = format_latex_table(table, caption, _format_latex_label(output_directory, name))
        (tables_directory / f"{name}.tex").write_text(latex, encoding="utf-8")

    ert_tables = {}
    if study.settings.budget is not None and not study.is_multi_objective:
        running_times = convergence.compute_expected_running_times(study, analysis.targets)
        write_csv(running_times, tables_directory / "ert.csv")
        ert_tables = {problem: tables.create_ert_table(rows) for problem, rows in running_times.groupby("problem")}
        iohanalyzer.export_study(analysis, output_directory)

    best_runs = {}
    for problem in analysis.targets:
        if study.is_multi_objective:
            front_path = tables_directory / f"front-{_format_file_stem(analysis, problem)}.csv"
            write_csv(tables.create_front_table(study, problem), front_path)
        else:
            best_runs[problem] = tables.find_best_run(study, problem)

    figures = _render_figures(analysis, sweeps, output_directory / "figures")
    write_page(
        "study.html.j2",
        output_directory / "report.html",
        analysis=analysis,
        study=study,
        conclusions=summary.format_conclusions(analysis),
        wins_note=summary.WINS_NOTE,
        run_limit=summary.format_run_limit(study),
        medians_title=tables.get_medians_title(analysis),
        run_counts=sorted(set(analysis.per_problem["runs"])),
        overview_tables=overview_tables,
        publication_tables=publication_tables,
        problem_tables=problem_tables,
        ert_tables=ert_tables,
        best_runs=best_runs,
        failures=summary.count_failures(study),
        figures=figures.overall,
        problem_figures=figures.by_problem,
        line_styles=figures.line_styles,
    )


def _write_statistics(analysis: StudyAnalysis, tables_directory: Path) -> None:
    """Write the unformatted statistics of `analysis` as CSV files."""
    write_csv(analysis.ranking, tables_directory / "ranking.csv")
    write_csv(analysis.per_problem, tables_directory / "per_problem.csv")
    write_csv(analysis.pairs, tables_directory / "pairs.csv")
    if analysis.friedman_statistic is not None:
        friedman_test = {
            "statistic": analysis.friedman_statistic,
            "degrees_of_freedom": len(analysis.ranking) - 1,
            "p": analysis.friedman_p,
        }
        write_csv(pd.DataFrame([friedman_test]), tables_directory / "friedman.csv")


def _create_publication_tables(analysis: StudyAnalysis, sweeps: list[ParameterSweep]) -> dict[str, _CaptionedTable]:
    """Return the tables of means, p-values, ablations and `sweeps` that apply, keyed by the stem of their files."""
    quantity = "hypervolume" if analysis.study.is_multi_objective else "objective"
    run_limit = summary.format_run_limit(analysis.study)
    test_description = paper_tables.describe_tests(analysis)
    results_caption = (
        f"Mean and standard deviation of the {quantity} over the feasible runs at {run_limit}, with the best mean in "
        f"bold (*: not every run was feasible). {test_description}"
    )
    captioned_tables = {"results": _CaptionedTable(paper_tables.create_results_table(analysis), results_caption)}
    if len(analysis.ranking) > 1:
        p_values_table = paper_tables.create_p_values_table(analysis)
        captioned_tables["p_values"] = _CaptionedTable(p_values_table, f"p-values. {test_description}")
    ablation_table = parameter_sweeps.create_ablation_table(analysis)
    if len(ablation_table):
        captioned_tables["ablation"] = _CaptionedTable(ablation_table, parameter_sweeps.ABLATION_CAPTION)
    for sweep_number, sweep in enumerate(sweeps, 1):
        caption = f"Median errors of {sweep.algorithm} by {sweep.parameter}. A dash marks an infeasible median run."
        sweep_table = parameter_sweeps.create_sweep_table(sweep)
        captioned_tables[f"sensitivity-{sweep_number}"] = _CaptionedTable(sweep_table, caption)
    return captioned_tables


def _format_latex_label(directory: Path, table_name: str) -> str:
    """Return a LaTeX label that includes the name of `directory`, since a paper may cite tables of several studies."""
    prefix = re.sub("[^A-Za-z0-9]+", "-", directory.resolve().name)
    return f"{prefix}:{table_name}"


def _write_latex_tables(
    analysis: StudyAnalysis,
    overview_tables: dict[str, pd.DataFrame],
    problem_tables: dict[str, pd.DataFrame],
    output_directory: Path,
) -> None:
    """Write a LaTeX file for each of `overview_tables`, and per_problem.tex with all `problem_tables`."""
    tables_directory = output_directory / "tables"
    captions = {
        "ranking": f"Friedman ranks at {summary.format_run_limit(analysis.study)}.",
        "medians": f"{tables.get_medians_title(analysis)} (*: not every run was feasible).",
        "pairs": "Wilcoxon signed-rank tests across problems.",
    }
    for name, table in overview_tables.items():
        latex = format_latex_table(table, captions[name], _format_latex_label(output_directory, name))
        (tables_directory / f"{name}.tex").write_text(latex, encoding="utf-8")
    problem_floats = []
    for problem, table in problem_tables.items():
        label = _format_latex_label(output_directory, _format_file_stem(analysis, problem))
        problem_floats.append(format_latex_table(table, f"{problem}, tested against {analysis.reference}.", label))
    (tables_directory / "per_problem.tex").write_text("\n".join(problem_floats), encoding="utf-8")


def _render_figures(analysis: StudyAnalysis, sweeps: list[ParameterSweep], figures_directory: Path) -> _StudyFigures:
    """Save each figure in `figures_directory`, and return all of them for the page."""
    from bio_bench.reporting import figures  # matplotlib is slow to import
    from pymoo_bio._utils import plotting

    study = analysis.study
    line_styles = plotting.create_line_styles(analysis.ranking["algorithm"])
    overall_svgs: dict[str, str] = {}
    problem_svgs: dict[str, list[str]] = {}
    with plotting.use_report_style():
        if analysis.ranked_problem_count and len(analysis.ranking) > 1:
            figure = figures.plot_critical_differences(analysis, line_styles)
            overall_svgs["ranks"] = plotting.render_inline_svg(figure, figures_directory / "critical-difference")
        for sweep_number, sweep in enumerate(sweeps, 1):
            name = f"sensitivity-{sweep_number}"
            figure = figures.plot_sensitivity(sweep.median_errors, sweep.parameter)
            overall_svgs[name] = plotting.render_inline_svg(figure, figures_directory / name)

        error_curves_by_problem = {}
        for problem, target in analysis.targets.items():
            problem_figures = {}
            if study.is_multi_objective:
                problem_figures = _plot_multi_objective_problem(analysis, problem, line_styles)
            elif iterations := study.settings.iterations:
                if traces := convergence.load_iteration_traces(study, problem):
                    figure = figures.plot_iteration_convergence(traces, iterations, target, line_styles)
                    problem_figures = {"convergence": figure}
            else:
                error_curves = convergence.compute_error_curves(study, problem, target)
                error_curves_by_problem[problem] = error_curves
                final_errors = {algorithm: errors[:, -1] for algorithm, errors in error_curves.items()}
                problem_figures = {
                    "convergence": figures.plot_convergence(error_curves, study.get_budget(problem), line_styles),
                    "boxes": figures.plot_boxes(final_errors, line_styles, "final error of the feasible runs"),
                }
            stem = _format_file_stem(analysis, problem)
            problem_svgs[problem] = [
                plotting.render_inline_svg(figure, figures_directory / f"{name}-{stem}")
                for name, figure in problem_figures.items()
            ]

        if error_curves_by_problem:
            budgets = {problem: study.get_budget(problem) for problem in analysis.targets}
            figure = figures.plot_ecdf(error_curves_by_problem, budgets, line_styles)
            overall_svgs["ecdf"] = plotting.render_inline_svg(figure, figures_directory / "ecdf")
    return _StudyFigures(overall_svgs, problem_svgs, line_styles)


def _plot_multi_objective_problem(analysis: StudyAnalysis, problem: str, line_styles: LineStyles) -> dict[str, Figure]:
    """Plot the fronts of the median runs, the hypervolume curves and the final hypervolumes, keyed by file prefix."""
    from bio_bench.reporting import figures, front_figures  # matplotlib is slow to import

    study = analysis.study
    n_obj = study.problems.loc[problem, "n_obj"]
    median_fronts = {}
    final_hypervolumes = {}
    for algorithm, runs in study.runs[study.runs["problem"] == problem].groupby("algorithm"):
        sorted_runs = runs.sort_values("f")
        median_fronts[algorithm] = hypervolume.load_front(sorted_runs["front"].iloc[len(runs) // 2], n_obj)
        final_hypervolumes[algorithm] = sorted_runs["hypervolume"].to_numpy()
    curves = hypervolume.compute_hypervolume_curves(study, problem)
    return {
        "fronts": front_figures.plot_fronts(median_fronts, line_styles, n_obj),
        "hypervolume": front_figures.plot_hypervolume_curves(curves, study.get_budget(problem), line_styles),
        "boxes": figures.plot_boxes(final_hypervolumes, line_styles, "final hypervolume", log_scale=False),
    }


def _format_file_stem(analysis: StudyAnalysis, problem: str) -> str:
    """Return a unique name for the files of `problem`, such as "01-classic-f9"."""
    position = analysis.study.problems.loc[problem, "position"]
    slug = re.sub("[^A-Za-z0-9]+", "-", problem)[:60]
    return f"{position:02}-{slug}"
