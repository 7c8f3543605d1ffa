"""`bio-bench bias`: measures how much an algorithm's results depend on an optimum at the origin."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import gmean

from bio_bench.analysis.statistics import is_feasible
from bio_bench.commands.options import CommonOptions, attach_failed_labels, with_common_keywords
from bio_bench.exceptions import StudyError, validate_integer_option
from bio_bench.reporting import tables
from bio_bench.runner.study import run_study, select_requested_runs
from bio_bench.specs.algorithms import parse_algorithm_specs
from bio_bench.specs.budgets import parse_budget
from bio_bench.specs.problems import BenchmarkProblemSpec, parse_problem_specs
from bio_bench.study_data import StudyData, StudySettings
from pymoo_bio._utils.html import write_csv
from pymoo_bio.core.swarms import SWARM_SEARCH_CLASSES

BIAS_THRESHOLD = 10.0
"""The ratio of the shifted to the unshifted error above which an algorithm counts as biased."""
# The optimum of f8 lies near a corner. Those of f5, f12 and f13 are within 1 of the origin in each variable.
DEFAULT_FUNCTIONS = ",".join(f"classic/f{number}" for number in range(1, 14) if number != 8)

_MIN_ERROR = 1e-8
_MAX_ERROR = 1e100
_PUBLISHED_ALGORITHMS = ",".join(SWARM_SEARCH_CLASSES)
_CONTROL_ALGORITHMS = ("DE", "CMAES")


@with_common_keywords
def bias(
    algorithms: Any = _PUBLISHED_ALGORITHMS,
    problems: Any = DEFAULT_FUNCTIONS,
    *,
    budget: int | str = 10_000,
    runs: int = 5,
    dim: int = 30,
    shift: int = 1,
    common: CommonOptions,
) -> pd.DataFrame:
    """Compare each algorithm's error with the optimum at the origin and with it shifted, at equal budgets.

    Parameters
    ----------
    algorithms : str, list or dict, default the twelve published algorithms
        As for `compare`. DE and CMAES are always added, as controls.
    problems : str or list, default the scalable classic functions except f8
        Functions or suites. Those that cannot be shifted are omitted.
    budget : int, default 10000
        Evaluations per run.
    runs : int, default 5
        Runs per algorithm and problem.
    dim : int, default 30
        The number of variables.
    shift : int, default 1
        The seed of the shift.
    common

    Returns
    -------
    pandas.DataFrame
        Per algorithm: `origin_error` and `shifted_error` (geometric means over the functions of the median error,
        floored at 1e-8), their ratio `bias`, `biased` (above 10), and the number of `failed` runs.

    References
    ----------
    J. Kudela (2023). The evolutionary computation methods no one should use. arXiv:2301.01984.

    Examples
    --------
    >>> table = bias("GTO", "classic/f1", budget=600, runs=1, dim=10).set_index("algorithm")
    >>> table.index.tolist(), bool(table.loc["GTO", "biased"])
    (['GTO', 'DE', 'CMAES'], True)
    """
    settings = StudySettings(common.seed, parse_budget(budget))
    shift = validate_integer_option("shift", shift, 0)
    algorithm_specs = parse_algorithm_specs(algorithms)
    labels = [spec.label for spec in algorithm_specs]
    algorithm_specs += parse_algorithm_specs([name for name in _CONTROL_ALGORITHMS if name not in labels])
    unshifted_specs = _parse_shiftable_problems(problems, dim)
    shifted_specs = [
        BenchmarkProblemSpec(f"{spec.label} shifted", spec.name_or_object, spec.options | {"shift": shift})
        for spec in unshifted_specs
    ]
    problem_specs = unshifted_specs + shifted_specs

    study = run_study(
        algorithm_specs, problem_specs, settings, runs, common.out, common.execution_config, common.verify
    )
    study = select_requested_runs(study, algorithm_specs, problem_specs, runs)
    table = _create_bias_table(study, unshifted_specs, shifted_specs)
    if common.verbose:
        formatted_table = table.map(lambda cell: tables.format_number(cell, 3) if isinstance(cell, float) else cell)
        print(tables.format_text_table(formatted_table))
    if common.out is not None:
        figure_path = _write_results(study, table, Path(common.out))
        if common.verbose:
            print(f"\nPlot: {figure_path}")
    return attach_failed_labels(table, study)


def _parse_shiftable_problems(problems: Any, dim: int) -> list[BenchmarkProblemSpec]:
    """Return the built-in `problems` that have the option `shift`. Raise `StudyError` if any has set it already."""
    all_specs = parse_problem_specs(problems, n_var=dim)
    shiftable_specs = [spec for spec in all_specs if spec.builtin_name and spec.supports_option("shift")]
    if not shiftable_specs:
        raise StudyError(
            "problems must include a built-in problem that accepts the option shift (a scalable function of the "
            f"classic or basic suite), got {problems!r:.80}."
        )
    for spec in shiftable_specs:
        if "shift" in spec.options:
            raise StudyError(
                f"problems must be specified without a shift option, got {spec.label}. "
                "bias runs each problem both unshifted and shifted, so pass --shift instead."
            )
    return shiftable_specs


def _create_bias_table(
    study: StudyData, unshifted_specs: list[BenchmarkProblemSpec], shifted_specs: list[BenchmarkProblemSpec]
) -> pd.DataFrame:
    runs = study.runs
    errors = runs["f"] - runs["problem"].map(study.problems["best_known"])
    errors = errors.where(is_feasible(runs), np.inf).clip(_MIN_ERROR, _MAX_ERROR)
    median_errors = errors.groupby([runs["algorithm"], runs["problem"]]).median().unstack()
    table = pd.DataFrame(index=study.algorithms.index.rename("algorithm"))
    for column, specs in (("origin_error", unshifted_specs), ("shifted_error", shifted_specs)):
        table[column] = gmean(median_errors.loc[table.index, [spec.label for spec in specs]], axis=1)
    table["bias"] = table["shifted_error"] / table["origin_error"]
    table["biased"] = table["bias"] > BIAS_THRESHOLD
    table["failed"] = (runs["error"] != "").groupby(runs["algorithm"]).sum()
    return table.reset_index()


def _write_results(study: StudyData, bias_table: pd.DataFrame, output_directory: Path) -> Path:
    """Write runs.csv, bias.csv and the figure, and return the figure's path."""
    from bio_bench.reporting import figures  # matplotlib is slow to import
    from pymoo_bio._utils import plotting

    write_csv(tables.create_runs_table(study), output_directory / "runs.csv")
    write_csv(bias_table, output_directory / "bias.csv")
    with plotting.use_report_style():
        figure = figures.plot_bias(bias_table, BIAS_THRESHOLD)
        return plotting.save_figure(figure, output_directory / "figures" / "bias")
