"""`bio-bench reproduce`: runs a paper's experiments."""

import dataclasses
from pathlib import Path

import pandas as pd

from bio_bench.commands.options import CommonOptions, attach_failed_labels, with_common_keywords
from bio_bench.commands.reproduce.comparison import PublishedResult, PublishedResultComparator, format_match_counts
from bio_bench.commands.reproduce.experiments import (
    PAPERS,
    REPEATED_TABLES,
    PaperExperiment,
    PaperSpec,
    load_published_results,
)
from bio_bench.commands.reproduce.interpretations import INTERPRETATIONS
from bio_bench.commands.reproduce.report import PaperExperimentResult, write_reproduction_report
from bio_bench.exceptions import StudyError
from bio_bench.reporting import tables
from bio_bench.runner.study import run_study, select_requested_runs
from bio_bench.specs.algorithms import AlgorithmSpec
from bio_bench.specs.problems import parse_problem_specs
from bio_bench.study_data import StudyData, StudySettings
from pymoo_bio._utils.html import write_csv

_ITERATION_TABLE = ("sdaro", 4)  # the only table whose statistics are of the iterations to a target accuracy


@with_common_keywords
def reproduce(
    paper: str, *, table: int | None = None, runs: int | None = None, reading: str | None = None, common: CommonOptions
) -> pd.DataFrame:
    """Run a paper's experiments with its settings, for its improved algorithm, its base algorithm and its baselines.

    Parameters
    ----------
    paper : str
        sdaro, epsilon-cdoa, dgto, scdbo or admafsa.
    table : int, optional
        Reproduce only this table of the paper.
    runs : int, optional
        Runs per algorithm and problem. The default is the paper's.
    reading : str, optional
        Run an alternative interpretation of the improved algorithm instead: "diagonal" for admafsa, or "baseless" for
        sdaro.
    common

    Returns
    -------
    pandas.DataFrame
        One row per table, problem, algorithm and statistic, with `published`, `ours` (the reproduced value), `n_eval`
        (the mean evaluations of a run), `runs` and, for the statistic by which a table is compared, `verdict`.

    Examples
    --------
    >>> results = reproduce("admafsa", table=4, runs=1)
    >>> results.loc[0, ["algorithm", "statistic", "published"]].tolist()
    ['ADMAFSA', 'best', '2.7009e-12']
    """
    paper = str(paper).lower()
    _validate_arguments(paper, table, reading)
    paper_spec = PAPERS[paper]
    results = []
    for experiment in paper_spec.experiments:
        published_results = _select_published_results(paper, experiment, table, reading)
        if not published_results:
            continue
        study = _run_experiment(paper, experiment, published_results, runs, reading, common)
        improved_label = _create_improved_spec(paper_spec, experiment, reading).label
        comparator = PublishedResultComparator(study, paper_spec, experiment, improved_label)
        rows = []
        for published in published_results:
            is_iteration_table = (paper, published["table"]) == _ITERATION_TABLE
            rows += comparator.compare_result(published, is_iteration_table)
        results.append(PaperExperimentResult(experiment, study, pd.DataFrame(rows)))

    comparisons = pd.concat([result.comparisons for result in results], ignore_index=True)
    summary_lines = [format_match_counts(comparisons, algorithm) for algorithm in comparisons["algorithm"].unique()]
    if common.verbose:
        formatted_values = comparisons["ours"].map(lambda value: tables.format_number(value, 10))
        print(tables.format_text_table(comparisons.assign(ours=formatted_values)))
        print("", *summary_lines, sep="\n")
    if common.out is not None:
        suffix = "" if table is None else f"-table-{table}"
        interpretation_text = None
        if reading is not None:
            suffix += f"-{reading}"
            interpretation_text = INTERPRETATIONS[reading].search_class.__doc__
        page_path = Path(common.out, paper, f"report{suffix}.html")
        write_csv(comparisons, page_path.with_name(f"figures{suffix}.csv"))
        write_reproduction_report(page_path, results, summary_lines, interpretation_text)
        if common.verbose:
            print(f"\nReport: {page_path}")
    return attach_failed_labels(comparisons, *(result.study for result in results))


def _validate_arguments(paper: str, table: int | None, interpretation: str | None) -> None:
    if paper not in PAPERS:
        raise StudyError(f"paper must be one of {', '.join(PAPERS)}, got {paper!r}.")
    table_numbers = sorted(set(load_published_results(paper)["table"].tolist()))
    if table is not None and table not in table_numbers:
        raise StudyError(f"table must be one of {table_numbers} for {paper}, got {table!r}.")
    if interpretation is None:
        return
    if interpretation not in INTERPRETATIONS or INTERPRETATIONS[interpretation].paper != paper:
        choices = ", ".join(f"{name} (for {choice.paper})" for name, choice in INTERPRETATIONS.items())
        raise StudyError(
            f"reading must be an interpretation of {paper}, got {interpretation!r}. The interpretations are {choices}."
        )


def _select_published_results(
    paper: str, experiment: PaperExperiment, table: int | None, interpretation: str | None
) -> list[PublishedResult]:
    """Return the published rows of `experiment` that belong to `table`, or all of them if that is None.

    With an `interpretation`, only the improved algorithm's rows without a p-value are returned. Otherwise a
    placeholder row for the base algorithm is added where the paper has none, so that it runs too.
    """
    paper_spec = PAPERS[paper]
    table_numbers = [number for number in experiment.table_numbers if table in (None, number)]
    paper_results = load_published_results(paper)
    table_results = paper_results[paper_results["table"].isin(table_numbers)]
    selected_rows: list[PublishedResult] = []
    for _, group in table_results.groupby(["table", "problem"], sort=False):
        rows = group.to_dict("records")
        first_row = rows[0]
        algorithms = set(group["algorithm"])
        lacks_base = paper_spec.improved_algorithm in algorithms and paper_spec.base_algorithm not in algorithms
        is_repeated = (paper, first_row["table"]) in REPEATED_TABLES
        if interpretation:
            rows = [row for row in rows if row["algorithm"] == paper_spec.improved_algorithm and not row["p"]]
        elif lacks_base and not first_row["p"] and not is_repeated:
            rows.insert(1, _create_placeholder_row(first_row, paper_spec.base_algorithm))
        selected_rows += rows
    return selected_rows


def _create_placeholder_row(template_row: PublishedResult, algorithm: str) -> PublishedResult:
    """Return a row without published values for `algorithm`. Its key `unpublished` names the statistic to report."""
    return dict.fromkeys(template_row, "") | {
        "table": template_row["table"],
        "problem": template_row["problem"],
        "algorithm": algorithm,
        "unpublished": "mean" if template_row["mean"] else "best",
    }


def _create_improved_spec(
    paper_spec: PaperSpec, experiment: PaperExperiment, interpretation: str | None
) -> AlgorithmSpec:
    name = paper_spec.improved_algorithm
    options = experiment.options | paper_spec.improved_options
    if interpretation is None:
        return AlgorithmSpec(name, name, options)
    label = f"{name} ({interpretation} reading)"  # stored, and part of each run's seed
    return AlgorithmSpec(label, INTERPRETATIONS[interpretation].search_class, options)


def _create_baseline_spec(name: str, paper_spec: PaperSpec, experiment: PaperExperiment) -> AlgorithmSpec:
    """Return the base algorithm or another baseline. The latter defaults to the paper's `pop_size`, not to its own."""
    default_options = {} if name == paper_spec.base_algorithm else {"pop_size": paper_spec.pop_size}
    return AlgorithmSpec(name, name, default_options | experiment.options)


def _run_experiment(
    paper: str,
    experiment: PaperExperiment,
    published_results: list[PublishedResult],
    run_count: int | None,
    interpretation: str | None,
    common: CommonOptions,
) -> StudyData:
    """Run `experiment` as one study. Each algorithm runs on the problems for which `published_results` name it."""
    paper_spec = PAPERS[paper]
    paper_results = load_published_results(paper)
    # The problem "all" denotes the problems of the experiment's first table.
    all_problems = list(paper_results.loc[paper_results["table"] == experiment.table_numbers[0], "problem"])
    problems_by_algorithm: dict[str, list[str]] = {}
    for published in published_results:
        problems = all_problems if published["problem"] == "all" else [published["problem"]]
        for algorithm in (published["algorithm"], published["against"]):
            if algorithm:
                problems_by_algorithm.setdefault(algorithm, []).extend(problems)

    # The problems are parsed together, since `n_var` is rejected for a list in which no problem takes it.
    is_experiment_row = paper_results["table"].isin(experiment.table_numbers) & (paper_results["problem"] != "all")
    problem_names = list(paper_results.loc[is_experiment_row, "problem"].unique())
    spec_by_problem = dict(zip(problem_names, parse_problem_specs(problem_names, n_var=experiment.n_var), strict=True))

    settings = StudySettings(common.seed, iterations=experiment.iterations)
    if run_count is None:
        run_count = experiment.run_count
    directory = None if common.out is None else Path(common.out, paper, experiment.directory_name)
    studies = []
    for algorithm, problems in problems_by_algorithm.items():
        if algorithm == paper_spec.improved_algorithm:
            algorithm_spec = _create_improved_spec(paper_spec, experiment, interpretation)
        else:
            algorithm_spec = _create_baseline_spec(algorithm, paper_spec, experiment)
        problem_specs = [spec_by_problem[problem] for problem in dict.fromkeys(problems)]
        study = run_study(
            [algorithm_spec], problem_specs, settings, run_count, directory, common.execution_config, common.verify
        )
        studies.append(select_requested_runs(study, [algorithm_spec], problem_specs, run_count))
    return _merge_studies(studies)


def _merge_studies(studies: list[StudyData]) -> StudyData:
    """Return the first of `studies`, with the problems and the runs of all of them."""
    problems = pd.concat(study.problems for study in studies)
    runs = pd.concat((study.runs for study in studies), ignore_index=True)
    return dataclasses.replace(studies[0], problems=problems[~problems.index.duplicated()], runs=runs)
