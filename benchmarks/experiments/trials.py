"""Helpers for experiments that need more than `bio-bench compare`: a BlackBox adapter, and a resumable runner.

Each script stores one row per problem and algorithm in `runs-NAME.csv`, in the format of records.py. It skips the
problems that have a row already, so delete the rows to repeat a measurement.
"""

import argparse
import math
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping
from contextvars import ContextVar
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pymoo.core.problem import Problem
from threadpoolctl import threadpool_limits

import records
from bio_bench.analysis.hypervolume import ObjectiveNormalizer, compute_front_loss, compute_optimal_loss
from bio_bench.recorder import RunRecorder
from bio_bench.runner.storage import get_project_version
from bio_bench.specs.problems import get_best_known_value
from problems import get_problem
from pymoo_bio import BlackBox

type RunMetrics = dict[str, float | str]
"""The result of one run, by column name. It has at least the objective `f` and the constraint violation `cv`."""

COCO_INSTANCE = 7

_active_recorder: ContextVar[RunRecorder] = ContextVar("recorder")
"""The recorder of `_evaluate_with_active_recorder`. A context variable keeps its state out of that function's hash,
so a BlackBox does not take an evaluation for a change of the function."""


def parse_arguments(
    description: str | None, default_problems: Iterable[str], algorithms: Collection[str] = ()
) -> argparse.Namespace:
    """Parse a script's command line, and set `records.RESULTS_DIRECTORY` to `--out`, which is created if necessary.

    `algorithms` are the choices and the default of `--algorithms`. If it is empty, that option is omitted.
    """
    parser = argparse.ArgumentParser(description=description)
    if algorithms:
        parser.add_argument("--algorithms", nargs="+", default=list(algorithms), choices=list(algorithms))
    parser.add_argument("--problems", nargs="+", default=list(default_problems))
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--out", type=Path, default=records.RESULTS_DIRECTORY)
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    records.RESULTS_DIRECTORY = arguments.out
    return arguments


def create_problem(problem_name: str, seed: int) -> Problem:
    """Create a benchmark problem whose noise, if any, has this `seed`. A BBOB problem gets 5 variables."""
    options = {"n_var": 5, "instance": COCO_INSTANCE} if problem_name.startswith("bbob") else {}
    problem = get_problem(problem_name, **options)
    if hasattr(problem, "reseed"):
        problem.reseed(seed)
    return problem


def _evaluate_with_active_recorder(*positional_design: Any, **named_design: object) -> dict[str, Any] | None:
    """Return F, G and H of one design, which is an array or keyword arguments. Return None if the evaluation fails."""
    recorder = _active_recorder.get()
    designs = positional_design or [named_design]
    out = recorder.evaluate(recorder.space.encode(designs))
    if not np.isfinite(out["F"]).all():
        return None
    return {key: out[key][0] for key in "FGH"}


class BlackBoxAdapter:
    """Presents a recorder's problem as a user's function, for a BlackBox. Only the latest instance is usable."""

    def __init__(self, recorder: RunRecorder) -> None:
        self.recorder = recorder
        _active_recorder.set(recorder)

    def evaluate_design(self, design: dict[str, Any]) -> dict[str, Any] | None:
        """Return F, G and H of `design`, which is a row of a table. Return None if the evaluation fails."""
        if getattr(self.recorder.problem, "vars", None):
            return _evaluate_with_active_recorder(**design)
        return _evaluate_with_active_recorder(list(design.values()))

    def create_black_box(self, is_ask_tell: bool = False, **options: Any) -> BlackBox:
        """Create a BlackBox with the problem's variables and outputs. With `is_ask_tell`, it has no function."""
        problem = self.recorder.problem
        function = None if is_ask_tell else _evaluate_with_active_recorder
        variables = getattr(problem, "vars", None) or list(zip(problem.xl, problem.xu))
        output_counts = {name: getattr(problem, name) for name in ("n_obj", "n_ieq_constr", "n_eq_constr")}
        # The function never changes, and verification would spend evaluations beyond the budget of the recorder.
        return BlackBox(function, variables, verify=False, **output_counts, **options)


def compute_run_metrics(recorder: RunRecorder) -> RunMetrics:
    """Compute a run's `f` and `cv` as a study does. With several objectives, `f` is 1 minus the hypervolume."""
    if recorder.front_recorder is None:
        f = recorder.best_key.f
    else:
        normalizer = _create_normalizer(recorder.problem)
        front = recorder.front_recorder.get_final_front()
        f = compute_front_loss(normalizer.normalize(front.F))
    return {"f": f, "cv": recorder.best_key.cv}


def _create_normalizer(problem: Problem) -> ObjectiveNormalizer:
    known_front = problem.pareto_front()
    return ObjectiveNormalizer(known_front.min(axis=0), np.ptp(known_front, axis=0), known_front)


def compute_optimum(problem_name: str) -> float | None:
    """Compute the best-known `f` of a problem, as `compute_run_metrics` defines `f`."""
    problem = create_problem(problem_name, 0)
    if problem.n_obj == 1:
        return get_best_known_value(problem)
    return compute_optimal_loss(_create_normalizer(problem))


def run_experiment(
    name: str,
    problem_names: Iterable[str],
    run_count: int,
    budget: int | Callable[[str], int],
    run_once: Callable[[str, int], Mapping[str, RunMetrics]],
    libraries: Iterable[str] = (),
    algorithm: str | None = None,
) -> None:
    """Run an experiment on each problem that is not recorded yet, and add its rows to `runs-<name>.csv`.

    Parameters
    ----------
    run_count
        The number of runs per problem. Their seeds are 1 to `run_count`.
    budget
        The evaluation budget to record, or a function that returns it for a problem's name.
    run_once
        Takes a problem's name and a seed, and returns the metrics of each algorithm, by label.
    libraries
        The distributions whose versions are recorded, besides pymoo-bio.
    algorithm
        The only label that `run_once` returns, if any. A problem is then skipped only if it has a row with that label.
    """
    path = records.RESULTS_DIRECTORY / f"runs-{name}.csv"
    recorded_problems = _read_recorded_problems(path, algorithm)
    versions = [f"pymoo-bio {get_project_version()}"]
    versions.extend(f"{library} {metadata.version(library)}" for library in libraries)
    for problem_name in problem_names:
        if problem_name in recorded_problems:
            continue
        with threadpool_limits(1), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            runs = [run_once(problem_name, seed) for seed in range(1, run_count + 1)]
        common_columns = {
            "problem": problem_name,
            "budget": budget(problem_name) if callable(budget) else budget,
            "version": "; ".join(versions),
            "runs": run_count,
            "instance": COCO_INSTANCE if problem_name.startswith("bbob") else "",
            "seed": f"1 to {run_count}",
            "best_known": compute_optimum(problem_name),
        }
        rows = []
        for label, first_metrics in runs[0].items():
            row = common_columns | {"algorithm": label, "own_ms": math.nan}
            for metric in first_metrics:
                row[metric] = _join_values(run[label][metric] for run in runs)
            rows.append(row)
        records.merge_rows(path, pd.DataFrame(rows), ["problem", "algorithm", "budget"])


def _read_recorded_problems(path: Path, algorithm: str | None) -> set[str]:
    """Return the problems that have a row in `path` for `algorithm`, or for any algorithm if that is None."""
    if not path.exists():
        return set()
    rows = pd.read_csv(path)
    if algorithm is not None:
        rows = rows[rows["algorithm"] == algorithm]
    return set(rows["problem"])


def _join_values(values: Iterable[float | str]) -> str:
    return " ".join(value if isinstance(value, str) else f"{value:.12g}" for value in values)
