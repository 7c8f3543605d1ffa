"""The export of a study in the format of IOHprofiler, which IOHanalyzer and the iohinspector package read."""

import json
import shutil
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from bio_bench.analysis.convergence import load_improvements
from bio_bench.analysis.statistics import StudyAnalysis

_DIRECTORY_NAME = "iohanalyzer"
_INFEASIBLE_ERROR = 1e300  # the format requires a value at the first evaluation


class _ErrorRecord(NamedTuple):
    """A line of a data file: the error of the best feasible point after a number of evaluations."""

    evaluations: int
    error: float


def export_study(analysis: StudyAnalysis, output_directory: Path) -> None:
    """Write iohanalyzer/ with a subdirectory per algorithm, and a zip archive of it for uploading."""
    study = analysis.study
    export_directory = output_directory / _DIRECTORY_NAME
    for (algorithm, problem), runs in study.runs.groupby(["algorithm", "problem"], sort=False):
        algorithm_directory = export_directory / f"contestant-{study.algorithms.loc[algorithm, 'position']}"
        function_id = int(study.problems.loc[problem, "position"])
        n_var = int(study.problems.loc[problem, "n_var"])
        records_by_run = [_create_error_records(analysis, run) for _, run in runs.iterrows()]

        relative_data_path = f"data_f{function_id}/IOHprofiler_f{function_id}_DIM{n_var}.dat"
        data_path = algorithm_directory / relative_data_path
        data_path.parent.mkdir(parents=True, exist_ok=True)
        data_path.write_text("".join(map(_format_records, records_by_run)), encoding="utf-8")

        run_metadata = [_describe_run(records, n_eval) for records, n_eval in zip(records_by_run, runs["n_eval"])]
        metadata = {
            "version": "0.3.5",
            "suite": "bio-bench",
            "function_id": function_id,
            "function_name": problem,
            "maximization": False,
            "algorithm": {"name": algorithm, "info": study.algorithms.loc[algorithm, "definition"]},
            "attributes": ["evaluations", "raw_y"],
            "scenarios": [{"dimension": n_var, "path": relative_data_path, "runs": run_metadata}],
        }
        metadata_path = algorithm_directory / f"IOHprofiler_f{function_id}.json"
        metadata_path.write_text(json.dumps(metadata), encoding="utf-8")
    shutil.make_archive(str(export_directory), "zip", export_directory)


def _create_error_records(analysis: StudyAnalysis, run: pd.Series) -> list[_ErrorRecord]:
    """Return a record per feasible improvement of `run`. The first record is always at evaluation 1."""
    target = analysis.targets[run["problem"]]
    records = [
        _ErrorRecord(int(evaluations), max(float(f - target), 0.0))
        for evaluations, f in load_improvements(analysis.study, run)
    ]
    if not records or records[0].evaluations != 1:
        records.insert(0, _ErrorRecord(1, _INFEASIBLE_ERROR))
    return records


def _format_records(records: list[_ErrorRecord]) -> str:
    """Return the block of a data file for one run, including its header line."""
    return "evaluations raw_y\n" + "".join(f"{record.evaluations} {record.error!r}\n" for record in records)


def _describe_run(records: list[_ErrorRecord], n_eval: int) -> dict[str, Any]:
    best = records[-1]
    return {"instance": 1, "evals": max(int(n_eval), 1), "best": {"evals": best.evaluations, "y": best.error, "x": []}}
