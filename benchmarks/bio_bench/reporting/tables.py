"""The tables of a study, and their formatting as text."""

import html
import json
import math
from typing import Any, NamedTuple

import moocore
import numpy as np
import pandas as pd

from bio_bench.analysis.errors import attach_optima, round_error
from bio_bench.analysis.statistics import StudyAnalysis, rank_runs
from bio_bench.study_data import StudyData

DASH = "-"
"""The text of a cell whose value is undefined."""

_TEXT_COLUMNS = {
    "algorithm",
    "problem",
    "statistic",
    "first",
    "second",
    "versus reference",
    "verdict",
    "name",
    "cause",
    "switched off",
}


class BoldText(str):
    """The text of a cell that HTML and LaTeX set in bold."""

    def __html__(self) -> str:
        return f"<b>{html.escape(self)}</b>"


class BestRunSummary(NamedTuple):
    """The best result of all runs on one problem. `title` says whether it is feasible, and whether its run failed."""

    title: str
    algorithm: str
    run: int
    f: float
    design: dict[str, Any]


def is_text_column(header: object) -> bool:
    """Return whether a column contains text, which all formats align left. Numbers are aligned right."""
    return str(header).lower() in _TEXT_COLUMNS


def format_or_dash(value: object, format_spec: str) -> str:
    """Return `value` formatted by `format_spec`, or a dash if it is NaN or None."""
    return DASH if pd.isna(value) else format(value, format_spec)


def format_number(value: object, digit_count: int = 7) -> str:
    """Return `value` with `digit_count` significant digits, or a dash if it is NaN or None."""
    return format_or_dash(value, f".{digit_count}g")


def format_column(values: pd.Series, format_spec: str) -> pd.Series:
    """Apply `format_or_dash` to each of `values`."""
    return values.map(lambda value: format_or_dash(value, format_spec))


def mark_partly_feasible(text: str, feasible_rate: float) -> str:
    """Return `text`, with an asterisk if some but not all runs are feasible."""
    return f"{text}*" if 0 < feasible_rate < 1 else text


def create_runs_table(study: StudyData) -> pd.DataFrame:
    """Return the contents of runs.csv."""
    runs = study.runs.assign(status=study.runs["error"].map(lambda error: "failed" if error else "ok"))
    columns = [
        "algorithm",
        "problem",
        "run",
        "seed",
        "n_eval",
        "f",
        "cv",
        "status",
        "error",
        "design",
        "seconds",
        "own_seconds",
    ]
    if study.is_multi_objective:
        columns.remove("design")  # the designs are in the files of `create_front_table`
        columns += ["hypervolume", "igd_plus"]
    return runs[columns]


def create_ranking_table(analysis: StudyAnalysis) -> pd.DataFrame:
    """Return `analysis.ranking`, formatted for display."""
    ranking = analysis.ranking
    table = pd.DataFrame(
        {
            "Rank": ranking["mean_rank"].rank(method="min").map(format_number),
            "Algorithm": ranking["algorithm"],
            "Mean rank": format_column(ranking["mean_rank"], ".2f"),
            "Wins": ranking["wins"].astype(str),
            "Feasible": format_column(ranking["feasible_rate"], ".0%"),
            "Success": format_column(ranking["success_rate"], ".0%"),
            "Mean abs. error": format_column(ranking["mean_absolute_error"], ".3g"),
            "Failed": ranking["failed"].astype(str),
        }
    )
    if analysis.study.settings.iterations is not None:
        table.insert(2, "Evaluations", format_column(ranking["evaluations"], ",.0f"))
    if analysis.study.is_multi_objective:
        table = table.drop(columns=["Success", "Mean abs. error"])
    return table


def create_problem_table(analysis: StudyAnalysis, problem: str) -> pd.DataFrame:
    """Return the rows of `analysis.per_problem` for `problem`, formatted for display."""
    results = analysis.per_problem[analysis.per_problem["problem"] == problem]
    optimum = analysis.study.problems.loc[problem, "best_known"]
    columns = {"Algorithm": results["algorithm"]}
    if analysis.study.is_multi_objective:
        columns["Hypervolume"] = results["hypervolume"].map(format_number)
        columns["IGD+"] = format_column(results["igd_plus"], ".3g")
    else:
        for statistic in ("best", "median", "mean", "worst"):
            columns[statistic.title()] = results[statistic].map(format_number)
        columns["Std"] = format_column(results["std"], ".3g")
        columns["Success"] = format_column(results["success_rate"], ".0%")
    if analysis.study.settings.iterations is not None:
        columns["Evaluations"] = format_column(results["evaluations"], ",.0f")
    columns["Feasible"] = format_column(results["feasible_rate"], ".0%")
    columns["p"] = format_column(results["p"], ".2g")
    columns["p (Holm)"] = format_column(results["p_holm"], ".2g")
    columns["Effect A"] = format_column(results["effect"], ".2g")
    columns["Versus reference"] = [
        _describe_test_outcome(result, results, analysis.reference, optimum) for _, result in results.iterrows()
    ]
    return pd.DataFrame(columns)


def _describe_test_outcome(result: pd.Series, problem_results: pd.DataFrame, reference: str, optimum: float) -> str:
    """Return the outcome of the test of one algorithm's `result` against `reference`.

    If it is significant although the two medians are printed identically, the text includes what differs.
    """
    outcome = result["versus"]
    if outcome not in ("better", "worse"):
        return outcome
    reference_result = problem_results[problem_results["algorithm"] == reference].iloc[0]
    median = result["median"]
    reference_median = reference_result["median"]
    # The table of medians prints 6 significant digits, and the problem's table prints 7.
    if all(format_number(median, digits) != format_number(reference_median, digits) for digits in (6, 7)):
        return outcome
    if result["feasible_rate"] != reference_result["feasible_rate"] or math.isnan(median):
        return f"{outcome} by feasibility"
    statistic = "median" if round_error(median, optimum) != round_error(reference_median, optimum) else "mean"
    return f"{outcome} ({statistic} {result[statistic] - reference_result[statistic]:+.1e})"


def create_medians_table(analysis: StudyAnalysis) -> pd.DataFrame:
    """Return the formatted medians, with a row per problem and a column per algorithm in the order of the ranking."""
    results = analysis.per_problem
    medians = results["hypervolume" if analysis.study.is_multi_objective else "median"]
    cells = list(map(mark_partly_feasible, format_column(medians, ".6g"), results["feasible_rate"]))
    table = results.assign(cell=cells).pivot(index="problem", columns="algorithm", values="cell")
    table = table.loc[results["problem"].unique(), analysis.ranking["algorithm"]].fillna(DASH)
    return table.rename_axis(index="Problem", columns=None).reset_index(allow_duplicates=True)


def get_medians_title(analysis: StudyAnalysis) -> str:
    return "Median hypervolume" if analysis.study.is_multi_objective else "Median objective of the feasible runs"


def create_pairs_table(analysis: StudyAnalysis) -> pd.DataFrame:
    """Return `analysis.pairs`, formatted for display."""
    pairs = analysis.pairs
    table = pairs.assign(p=format_column(pairs["p"], ".2g"), p_holm=format_column(pairs["p_holm"], ".2g"))
    return table.astype(str).set_axis(["First", "Second", "Wins", "Ties", "Losses", "p", "p (Holm)"], axis=1)


def find_best_run(study: StudyData, problem: str) -> BestRunSummary:
    """Return the best result on `problem`. Failed runs are included, since a design is valid despite a later crash."""
    runs = attach_optima(study)[study.runs["problem"] == problem]
    best_run = runs.iloc[rank_runs(runs.assign(error="")).argmin()]
    title = "Best design" if best_run["cv"] == 0 else f"Least infeasible design (violation {best_run['cv']:.3g})"
    if best_run["error"]:
        title += ", found before its run failed"
    design = json.loads(best_run["design"])
    return BestRunSummary(title, best_run["algorithm"], int(best_run["run"]), best_run["f"], design)


def create_front_table(study: StudyData, problem: str) -> pd.DataFrame:
    """Return the non-dominated designs of all runs on `problem`, in ascending order of the first objective.

    The columns are the algorithm, the run, the objectives and the named variables.
    """
    n_obj = study.problems.loc[problem, "n_obj"]
    run_keys = []
    designs = []
    for run in study.runs[study.runs["problem"] == problem].itertuples():
        for design in json.loads(run.design):
            run_keys.append((run.algorithm, run.run))
            designs.append(design)
    F = np.array([design["F"] for design in designs]).reshape(len(designs), n_obj)
    indices = np.flatnonzero(moocore.is_nondominated(F)) if designs else np.empty(0, int)
    indices = indices[np.argsort(F[indices, 0])]
    key_columns = pd.DataFrame([run_keys[index] for index in indices], columns=["algorithm", "run"])
    objective_columns = pd.DataFrame(F[indices], columns=[f"objective{index + 1}" for index in range(n_obj)])
    variable_columns = pd.DataFrame([designs[index]["X"] for index in indices])
    return pd.concat([key_columns, objective_columns, variable_columns], axis=1)


def create_ert_table(running_times: pd.DataFrame) -> pd.DataFrame:
    """Format one problem's rows of `compute_expected_running_times`, with a column per target error.

    A cell such as "1,250 (8/10)" has the expected running time, and the numbers of successful runs and of all runs.
    """
    success_counts = running_times["successes"].astype(str) + "/" + running_times["runs"].astype(str)
    cells = format_column(running_times["ert"], ",.0f") + " (" + success_counts + ")"
    table = running_times.assign(cell=cells).pivot(index="algorithm", columns="error", values="cell")
    table = table.loc[running_times["algorithm"].unique(), running_times["error"].unique()]
    table = table.rename(columns="{:g}".format)
    return table.rename_axis(index="Algorithm", columns=None).reset_index()


def format_text_table(table: pd.DataFrame) -> str:
    """Return `table` as aligned plain text, with a rule below its header."""
    header = list(map(str, table.columns))
    body = table.astype(str).to_numpy().tolist()
    widths = [max(map(len, column)) for column in zip(header, *body)]
    justifiers = [str.ljust if is_text_column(name) else str.rjust for name in table.columns]
    rule = ["-" * width for width in widths]
    lines = []
    for row in [header, rule, *body]:
        cells = [justify(cell, width) for cell, width, justify in zip(row, widths, justifiers)]
        lines.append("  ".join(cells).rstrip())
    return "\n".join(lines)


def print_markdown_row(*cells: object) -> None:
    """Print a row of a Markdown table, with floats rounded to 3 significant digits."""
    texts = [f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells]
    print("| " + " | ".join(texts) + " |", flush=True)
