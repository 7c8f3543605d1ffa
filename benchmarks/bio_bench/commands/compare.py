"""The commands `bio-bench compare`, which runs a study, and `bio-bench report`, which reports a stored one."""

import math
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from bio_bench.analysis.convergence import create_convergence_table
from bio_bench.analysis.hypervolume import add_hypervolume_scores, create_hypervolume_table
from bio_bench.analysis.pairwise import DEFAULT_MARGIN, validate_margin
from bio_bench.analysis.statistics import DEFAULT_TOLERANCE, analyze_study, validate_report_options
from bio_bench.commands.options import CommonOptions, attach_failed_labels, with_common_keywords
from bio_bench.commands.report import report_journal
from bio_bench.exceptions import StudyError, validate_integer_option
from bio_bench.reporting.report import write_report
from bio_bench.reporting.study_group import (
    compute_rankings_by_budget,
    concatenate_study_tables,
    format_rankings,
    write_group_report,
)
from bio_bench.reporting.summary import format_summary
from bio_bench.reporting.tables import create_runs_table
from bio_bench.runner.storage import STUDY_FILENAME, read_study
from bio_bench.runner.study import OutputDirectory, run_plans, select_requested_runs
from bio_bench.runner.study_group import contains_study_group, create_study_plans, list_study_directories
from bio_bench.specs.algorithms import AlgorithmSpec, create_ablation_specs, parse_algorithm_specs
from bio_bench.specs.budgets import MAX_BUDGET, parse_budgets
from bio_bench.specs.problems import BenchmarkProblemSpec, parse_problem_specs
from bio_bench.study_data import StudyData, StudySettings

# These defaults are compared by identity, to detect whether the caller has passed the argument.
DEFAULT_ALGORITHMS = "SDARO,EpsilonCDOA,DGTO,SCDBO,ADMAFSA,GA,DE,CMAES"
DEFAULT_BUDGET = 3000


@with_common_keywords
def compare(
    algorithms: Any = DEFAULT_ALGORITHMS,
    problems: Any = "engineering",
    *,
    budget: int | str | Sequence[int | str] = DEFAULT_BUDGET,
    iterations: int | None = None,
    runs: int = 10,
    ablate: str | None = None,
    dim: int | Sequence[int] | None = None,
    shift: int | None = None,
    rotate: int | None = None,
    reference: str | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    margin: float = DEFAULT_MARGIN,
    curves: bool = False,
    common: CommonOptions,
) -> pd.DataFrame:
    """Run every algorithm on every problem at an equal number of evaluations.

    Parameters
    ----------
    algorithms : str, list or dict, default the five improved algorithms, GA, DE and CMAES
        Names as on the command line; pymoo algorithms, their classes or factories; nevergrad optimizer classes;
        subclasses of `Search`. A dict's keys are the labels. A list of values sweeps a parameter, as in
        "DBO(pop_size=[10,20,50])".
    problems : str, list or dict, default "engineering"
        Names of problems or suites; pymoo problems, their classes or factories.
    budget : int, str or list, default 3000
        Evaluations per run; or per variable, as in "100D"; or a percentage of the official budget, as in "10%".
        A list creates a series, which has a study and a ranking by win rate for each budget.
    iterations : int, optional
        Iterations per run instead of a budget, as in the papers. The tables then show each algorithm's evaluations.
    runs : int, default 10
        Runs per algorithm and problem.
    ablate : str, optional
        The name of an algorithm to run unmodified, and with each of its strategies disabled in turn. The default
        `algorithms` are then omitted.
    dim, shift, rotate : int, optional
        `n_var`, and the seeds of a shift and a rotation, for the problems that take them. `dim` may be a list.
    reference : str, optional
        The label of the algorithm that the others are tested against on each problem. The default is the best ranked.
    tolerance : float, default 1e-4
        The absolute error up to which a feasible run is a success.
    margin : float, default 1e-6
        For the win rates, the relative difference up to which two median errors tie. Without a known optimum it
        applies to the objective. A series always has win rates, and a single study prints them if this is given.
    curves : bool, default False
        Return each run's convergence curve instead of its final result.
    common

    Returns
    -------
    pandas.DataFrame
        One row per requested run, with the columns of runs.csv. In a series they include the `budget`.
        With `curves`, a row per run and checkpoint: `algorithm`, `problem`, `run`, `evaluations`, and the best `f` and
        `cv` so far. With several objectives, `hypervolume` replaces `f` and `cv`.

    Raises
    ------
    StudyError
        For an invalid argument or a directory that contains another study, before any run starts. Also if your own
        problem or algorithm does not reproduce its stored runs.

    Examples
    --------
    >>> runs = compare("SDARO,Random", "engineering/spring", budget=500, runs=2)
    >>> runs["n_eval"].tolist()
    [500, 500, 500, 500]
    """
    algorithm_specs = _select_algorithms(algorithms, ablate, iterations)
    problem_specs = parse_problem_specs(problems, n_var=dim, shift=shift, rotate=rotate)
    if iterations is None:
        settings_per_budget = [StudySettings(common.seed, parsed_budget) for parsed_budget in parse_budgets(budget)]
    else:
        iterations = validate_integer_option("iterations", iterations, 1, MAX_BUDGET)
        settings_per_budget = [StudySettings(common.seed, iterations=iterations)]
        _validate_iteration_study(algorithm_specs, problem_specs, budget, common.out)
    if ablate is not None and reference is None:
        reference = algorithm_specs[0].label  # the unmodified algorithm
    validate_report_options([spec.label for spec in algorithm_specs], reference, tolerance)
    validate_margin(margin)

    plans = create_study_plans(algorithm_specs, problem_specs, settings_per_budget, runs, common.out)
    existing_directories = []
    if common.out is not None and contains_study_group(common.out):
        existing_directories = list_study_directories(Path(common.out))
    unscored_studies = run_plans(plans, runs, common.execution_config, common.verify, existing_directories)
    studies = [_score_study(study) for study in unscored_studies]
    requested_studies = [select_requested_runs(study, algorithm_specs, problem_specs, runs) for study in studies]

    # The runs may have created the group, so the directory is checked again.
    is_single_study = len(plans) == len(settings_per_budget) == 1 and not contains_study_group(common.out)
    if is_single_study:
        _report_study(studies[0], common.out, reference, tolerance, margin, common.verbose)
    elif common.out is not None and contains_study_group(common.out):
        loaded_studies = {plan.directory: study for plan, study in zip(plans, studies)}
        _report_study_group(Path(common.out), loaded_studies, reference, tolerance, margin, common.verbose)
    elif common.verbose:
        print(format_rankings(compute_rankings_by_budget(studies, reference, margin)))

    create_table = _create_curves_table if curves else create_runs_table
    if is_single_study:
        table = create_table(requested_studies[0])
    else:
        table = concatenate_study_tables(requested_studies, create_table)
    return attach_failed_labels(table, *requested_studies)


def _select_algorithms(algorithms: Any, ablate: str | None, iterations: int | None) -> list[AlgorithmSpec]:
    """Return the algorithms of a comparison, beginning with those of the ablation.

    An ablation replaces the default `algorithms`. With `iterations`, the defaults that have no iterations are omitted.
    """
    is_default = algorithms is DEFAULT_ALGORITHMS
    if ablate is None:
        specs = parse_algorithm_specs(algorithms)
        if is_default and iterations:
            return [spec for spec in specs if spec.has_iterations()]
        return specs
    ablation_specs = create_ablation_specs(ablate)
    if is_default:
        return ablation_specs
    ablation_labels = [spec.label for spec in ablation_specs]
    return ablation_specs + [spec for spec in parse_algorithm_specs(algorithms) if spec.label not in ablation_labels]


def _validate_iteration_study(
    algorithm_specs: list[AlgorithmSpec],
    problem_specs: list[BenchmarkProblemSpec],
    budget: object,
    output_directory: OutputDirectory,
) -> None:
    """Raise `StudyError` unless the arguments are compatible with a limit on the iterations."""
    if budget is not DEFAULT_BUDGET:
        raise StudyError(
            f"budget and iterations are mutually exclusive, got budget={budget!r:.80} in addition to iterations. "
            "Omit --budget or --iterations."
        )
    if contains_study_group(output_directory):
        raise StudyError(
            f"{output_directory} contains a series of studies, which --iterations cannot extend. "
            "Use another --out directory."
        )
    for algorithm in algorithm_specs:
        algorithm.describe()  # raises if the specification is invalid
        if algorithm.max_evaluations < math.inf:
            raise StudyError(
                f"{algorithm.label} has the option evaluations={algorithm.max_evaluations}, which --iterations "
                "ignores. Omit evaluations= or --iterations."
            )
        if not algorithm.has_iterations():
            raise StudyError(
                f"{algorithm.label} has no iterations comparable to a swarm's, which --iterations requires. "
                "Omit the algorithm, or use --budget."
            )
    for problem in problem_specs:
        if (n_obj := problem.describe(None)["n_obj"]) > 1:
            raise StudyError(
                f"--iterations does not support several objectives, got {problem.label} with n_obj={n_obj}. "
                "Specify single-objective problems, or use --budget."
            )


def _create_curves_table(study: StudyData) -> pd.DataFrame:
    return create_hypervolume_table(study) if study.is_multi_objective else create_convergence_table(study)


def report(
    folder: str | PathLike[str],
    *,
    reference: str | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    margin: float = DEFAULT_MARGIN,
    verbose: bool = False,
) -> pd.DataFrame:
    """Write the report of a stored study, or of a BlackBox journal, without running anything.

    Parameters
    ----------
    folder : path
        The `out` directory of an earlier `compare`, or the journal's file.
    reference, tolerance, margin, verbose
        As for `compare`.

    Returns
    -------
    pandas.DataFrame
        One row per stored run, or per evaluation of the journal.
    """
    validate_margin(margin)
    path = Path(folder)
    if not path.exists():
        raise StudyError(
            f"There is no such file or directory: {folder}. Specify a journal, or the --out directory of a study."
        )
    if path.is_file() and path.name != STUDY_FILENAME:
        return report_journal(path, verbose)
    directory = path.parent if path.is_file() else path
    if contains_study_group(directory):
        return _report_study_group(directory, {}, reference, tolerance, margin, verbose)
    study = _score_study(read_study(directory))
    _report_study(study, directory, reference, tolerance, margin, verbose)
    return create_runs_table(study)


def _report_study_group(
    group_directory: Path,
    loaded_studies: dict[Path | None, StudyData],
    reference: str | None,
    tolerance: float,
    margin: float,
    verbose: bool,
) -> pd.DataFrame:
    """Write the reports of a study group and of each of its studies, and return all its runs.

    `loaded_studies` maps directories to the studies that are already read and scored.
    """
    studies = {
        directory: loaded_studies.get(directory) or _score_study(read_study(directory))
        for directory in list_study_directories(group_directory)
    }
    algorithms = dict.fromkeys(algorithm for study in studies.values() for algorithm in study.algorithms.index)
    validate_report_options(list(algorithms), reference, tolerance)
    rankings = compute_rankings_by_budget(list(studies.values()), reference, margin)
    if not rankings:
        raise StudyError("The series has no finished run yet. Repeat the command that created the series to resume.")
    if verbose:
        print(format_rankings(rankings), flush=True)
    for directory, study in studies.items():
        if not study.runs.empty:
            study_reference = reference if reference in set(study.runs["algorithm"]) else None
            _report_study(study, directory, study_reference, tolerance, margin, verbose=False)
    write_group_report(rankings, studies, group_directory)
    if verbose:
        print(f"\nReport: {group_directory / 'report.html'}")
    return concatenate_study_tables(list(studies.values()))


def _score_study(study: StudyData) -> StudyData:
    """Return `study` with a scalar `f` per run. A single-objective study has it already."""
    return add_hypervolume_scores(study) if study.is_multi_objective else study


def _report_study(
    study: StudyData,
    output_directory: OutputDirectory,
    reference: str | None,
    tolerance: float,
    margin: float,
    verbose: bool,
) -> None:
    """Print the summary of `study` if `verbose`, and write its report unless `output_directory` is None.

    The summary's ranks do not depend on `margin`, so the win rates are also printed if it differs from its default.
    """
    if output_directory is None and not verbose:
        return
    analysis = analyze_study(study, reference, tolerance)
    if verbose:
        print(format_summary(analysis), flush=True)
    if verbose and margin != DEFAULT_MARGIN:
        rankings = compute_rankings_by_budget([study], reference, margin)
        print("\n" + format_rankings(rankings), flush=True)
    if output_directory is not None:
        write_report(analysis, Path(output_directory))
        if verbose:
            print(f"\nReport: {Path(output_directory, 'report.html')}")
