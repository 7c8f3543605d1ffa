"""Reads and writes the runs behind the results pages, as CSV files in benchmarks/results.

A row of `runs-NAME.csv` is one algorithm on one problem at one budget. It has the package versions, the problem's
instance, the study's seed, and each run's result, separated by spaces. A row of `curves-NAME.csv` has one run's best
value as a function of the evaluation count. A new row replaces the stored row with the same key columns.
"""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from filelock import FileLock

from bio_bench.analysis.hypervolume import add_hypervolume_scores, compute_hypervolume_curves
from bio_bench.baselines import BASELINES
from bio_bench.commands.reproduce.experiments import PAPERS
from bio_bench.runner.storage import STUDY_FILENAME, read_study
from bio_bench.study_data import StudyData, compute_front_checkpoints
from problems import calibration, simulations

RESULTS_DIRECTORY = Path(__file__).parents[1] / "results"
"""The directory of the CSV files. `trials.parse_arguments` replaces it with the value of `--out`."""

DIGIT_COUNT = 12
"""The number of significant digits of a recorded objective."""

_PER_RUN_COLUMNS = ["f", "cv"]

_FAILED = "failed"
"""The recorded objective of a run that has raised an error."""

_DISTRIBUTION_BY_MODULE = {"PyNomad": "PyNomadBBO", "dfols": "DFO-LS", "pybads": "PyBADS", "ax": "ax-platform"}
_SCIPY_BASELINES = {"COBYQA", "LeastSquares", "SciPyDE", "SLSQP"}


def load_runs(name: str, *extra_columns: str, budget: int | None = None) -> pd.DataFrame:
    """Read `runs-<name>.csv` into a table with one row per run, as `compute_median_results` takes it.

    With several objectives, `f` is 1 minus the hypervolume, and `best_known` is that value for the known front. Each
    cell of the `extra_columns` has one number per run, or is empty, which gives NaN. A `budget` selects its runs.
    """
    text_dtypes = dict.fromkeys([*_PER_RUN_COLUMNS, *extra_columns], str)
    rows = pd.read_csv(RESULTS_DIRECTORY / f"runs-{name}.csv", dtype=text_dtypes)
    value_lists = {column: rows[column].str.split() for column in _PER_RUN_COLUMNS}
    runs = rows.assign(**value_lists).explode(_PER_RUN_COLUMNS, ignore_index=True)
    for column in extra_columns:
        nan_cells = rows["runs"].map(lambda run_count: " nan" * run_count)
        cells = rows[column].fillna(nan_cells)
        runs[column] = np.array(" ".join(cells).split(), float)
    has_failed = runs["f"] == _FAILED
    runs = runs.assign(
        f=runs["f"].mask(has_failed).astype(float),
        cv=runs["cv"].astype(float),
        best_known=runs["problem"].map(_read_best_known()).fillna(runs.get("best_known", np.nan)),
        error=np.where(has_failed, _FAILED, ""),
        n_eval=runs["budget"],
        own_seconds=runs["own_ms"] * runs["budget"] / 1e3,
    )
    return runs if budget is None else runs[runs["budget"] == budget]


def _read_best_known() -> dict[str, float]:
    """Read the best-known objectives of the project's problems, which may have improved since a study was recorded."""
    entries = json.loads(simulations.BEST_KNOWN_PATH.read_bytes())
    entries |= json.loads(calibration.BEST_KNOWN_PATH.read_bytes())
    return {problem: np.ravel(entry["F"])[0] for problem, entry in entries.items() if np.size(entry["F"]) == 1}


def merge_rows(path: Path, new_rows: pd.DataFrame, key_columns: list[str]) -> None:
    """Add `new_rows` to the CSV file at `path`. They replace the stored rows with the same `key_columns`."""
    lock_path = Path(tempfile.gettempdir(), f"pymoo-bio-{path.name}.lock")
    with FileLock(lock_path):  # several scripts may run concurrently
        tables = []
        if path.exists():
            tables.append(pd.read_csv(path, dtype=str, keep_default_na=False))
        tables.append(new_rows.astype(object).fillna("").astype(str))
        pd.concat(tables).drop_duplicates(key_columns, keep="last").to_csv(path, index=False)


def record_comparison(name: str, study_directory: Path, has_curves: bool = False) -> None:
    """Add the runs of all studies in and below `study_directory` to `runs-<name>.csv`.

    With `has_curves`, also add their curves to `curves-<name>.csv`, which keeps only those of the largest budget.
    """
    studies = []
    for path in sorted(study_directory.rglob(STUDY_FILENAME)):
        study = read_study(path.parent)
        if len(study.runs):
            studies.append(add_hypervolume_scores(study) if study.is_multi_objective else study)
    result_rows = pd.DataFrame([row for study in studies for row in _iter_result_rows(study)])
    merge_rows(RESULTS_DIRECTORY / f"runs-{name}.csv", result_rows, ["problem", "algorithm", "budget"])
    if has_curves:
        curve_rows = pd.DataFrame([row for study in studies for row in _iter_curve_rows(study)])
        curve_rows = curve_rows.sort_values("budget", kind="stable")
        merge_rows(RESULTS_DIRECTORY / f"curves-{name}.csv", curve_rows, ["problem", "algorithm", "run"])


def record_bias(name: str, study_directory: Path) -> None:
    """Add the results of `bio-bench bias` in `study_directory` to `<name>.csv`."""
    study = read_study(study_directory)
    rows = pd.read_csv(study_directory / "bias.csv").assign(runs=study.runs["run"].nunique())
    merge_rows(RESULTS_DIRECTORY / f"{name}.csv", _add_provenance(study, rows), ["algorithm"])


def record_reproduction(paper_directory: Path) -> None:
    """Add the results of `bio-bench reproduce` for one paper, which is the name of `paper_directory`, to its file."""
    paper_name = paper_directory.name
    output_path = RESULTS_DIRECTORY / f"reproduction-{paper_name}.csv"
    key_columns = ["table", "problem", "algorithm", "statistic"]
    for path in sorted(paper_directory.glob("figures*.csv")):
        comparisons = pd.read_csv(path, dtype={"published": str})
        for experiment in PAPERS[paper_name].experiments:
            rows = comparisons[comparisons["table"].isin(experiment.table_numbers)]
            if len(rows):
                study = read_study(paper_directory / experiment.directory_name)
                merge_rows(output_path, _add_provenance(study, rows), key_columns)


def _iter_result_rows(study: StudyData) -> Iterator[dict[str, object]]:
    """Yield the rows of `runs-NAME.csv`: one for each problem and algorithm."""
    for (problem, algorithm), runs in study.runs.groupby(["problem", "algorithm"], sort=False):
        overhead_milliseconds = 1e3 * (runs["own_seconds"] / runs["n_eval"]).median()  # per evaluation
        objectives = [_FAILED if error else f"{f:.{DIGIT_COUNT}g}" for f, error in zip(runs["f"], runs["error"])]
        yield {
            "problem": problem,
            "algorithm": algorithm,
            "budget": study.get_budget(problem),
            "instance": _get_instance(study, problem),
            "version": _format_versions(study, algorithm),
            "seed": study.settings.seed,
            "runs": len(runs),
            "best_known": study.problems.loc[problem, "best_known"],
            "own_ms": float(f"{overhead_milliseconds:.3g}"),
            "f": " ".join(objectives),
            "cv": " ".join(f"{cv:.7g}" for cv in runs["cv"]),
        }


def _iter_curve_rows(study: StudyData) -> Iterator[dict[str, object]]:
    """Yield the rows of `curves-NAME.csv`: one for each run.

    A curve is a sequence of steps `n_eval:value`. With several objectives, the values are hypervolumes.
    """
    for problem, problem_runs in study.runs.groupby("problem", sort=False):
        budget = study.get_budget(problem)
        hypervolume_curves = compute_hypervolume_curves(study, problem) if study.is_multi_objective else {}
        for algorithm, runs in problem_runs.groupby("algorithm", sort=False):
            for run_index, run in enumerate(runs.itertuples()):
                if hypervolume_curves:
                    steps = list(zip(compute_front_checkpoints(budget), hypervolume_curves[algorithm][run_index]))
                else:
                    steps = _parse_improvements(run)
                curve = " ".join(f"{n_eval}:{value:.7g}" for n_eval, value in steps)
                yield {"problem": problem, "algorithm": algorithm, "run": run.run, "budget": budget, "curve": curve}


def _parse_improvements(run: tuple) -> list:
    """Return the pairs [n_eval, f] of a row of `StudyData.runs`, or an empty list if none are stored."""
    improvements_json = getattr(run, "improvements", None)
    return json.loads(improvements_json) if isinstance(improvements_json, str) else []


def _format_versions(study: StudyData, algorithm: str) -> str:
    """Return the versions of pymoo-bio and of the library that implements `algorithm`, and the algorithm's revision."""
    name = algorithm.partition("(")[0]
    distributions = ["pymoo-bio"]
    if name.startswith("ng:"):
        distributions.append("nevergrad")
    elif name in BASELINES:
        default_module = "scipy" if name in _SCIPY_BASELINES else "pymoo"
        module = next(iter(BASELINES[name].required_modules), default_module)
        package = module.partition(".")[0]
        distributions.append(_DISTRIBUTION_BY_MODULE.get(package, package))
    versions = [f"{distribution} {study.versions[distribution]}" for distribution in distributions]
    versions.append(f"revision {study.algorithms.loc[algorithm, 'revision']}")
    return "; ".join(versions)


def _get_instance(study: StudyData, problem: str) -> str:
    """Return the stored definition of `problem` without the problem's name."""
    name = problem.partition("(")[0]
    return study.problems.loc[problem, "definition"].removeprefix(name).strip()


def _add_provenance(study: StudyData, rows: pd.DataFrame) -> pd.DataFrame:
    """Return `rows` with the columns instance, version and seed of `study`.

    A row whose algorithm is not in the study, such as the p-value against a baseline, gets the project's version.
    Without a column "problem", all rows get the instance of the study's last problem.
    """
    version_by_algorithm = {algorithm: _format_versions(study, algorithm) for algorithm in study.algorithms.index}
    project_version = f"pymoo-bio {study.versions['pymoo-bio']}"
    versions = rows["algorithm"].map(version_by_algorithm).fillna(project_version)
    if "problem" in rows:
        instance = rows["problem"].map({problem: _get_instance(study, problem) for problem in study.problems.index})
    else:
        instance = _get_instance(study, study.problems.index[-1])
    return rows.assign(instance=instance, version=versions, seed=study.settings.seed)
