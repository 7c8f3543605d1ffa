"""Measure the cost of resuming from a long journal, and the utilization of the workers.

python benchmarks/speed/time_workers.py
"""

import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pymoo.optimize import minimize

from bio_bench.reporting.tables import print_markdown_row
from pymoo_bio import BlackBox, Menagerie
from timing import get_peak_memory_mb

BOUNDS = [(-5, 5)] * 10
EVALUATIONS_AFTER_RESUME = 100


class ResumeCost(NamedTuple):
    """The processor time of a resumed run, and the peak memory of its process."""

    seconds: float
    peak_memory_mb: float


def compute_objective(x: np.ndarray) -> float:
    """Compute a shifted sphere plus a sinusoid."""
    return float(((x - 1) ** 2 + np.sin(3 * x)).sum())


def evaluate_with_delay(x: np.ndarray, mean_seconds: float) -> dict[str, float]:
    """Sleep for a lognormal duration, and return the objective with the times of the call's start and end."""
    start_time = time.time()
    time.sleep(mean_seconds * np.random.default_rng().lognormal(-0.5, 1))
    return {"F": compute_objective(x), "start": start_time, "end": time.time()}


def measure_utilization(worker_count: int, mean_seconds: float, budget: int, is_asynchronous: bool) -> float:
    """Return the fraction of the time that the workers are busy, between the starts of the first and the last call."""
    function = partial(evaluate_with_delay, mean_seconds=mean_seconds)
    with BlackBox(function, BOUNDS, workers=worker_count) as black_box:
        minimize(black_box, Menagerie(asynchronous=is_asynchronous), ("n_eval", budget), seed=1)
    start_times, end_times = black_box.history()[["start", "end"]].to_numpy().T
    busy_seconds = (end_times.clip(max=start_times.max()) - start_times).sum()
    return float(busy_seconds / (worker_count * np.ptp(start_times)))


def create_journal(path: Path, row_count: int) -> None:
    minimize(BlackBox(compute_objective, BOUNDS, journal=path), Menagerie(), ("n_eval", row_count), seed=1)


def measure_resume_cost(path: Path, row_count: int, is_warm_start: bool) -> ResumeCost:
    """Continue from the `row_count` evaluations at `path`: by a warm start, or by resuming with a larger budget."""
    start_time = time.process_time()
    black_box = BlackBox(compute_objective, BOUNDS, journal=path)
    if is_warm_start:
        minimize(black_box, Menagerie(sampling=black_box.evaluated()), ("n_eval", EVALUATIONS_AFTER_RESUME), seed=2)
    else:
        minimize(black_box, Menagerie(), ("n_eval", row_count + EVALUATIONS_AFTER_RESUME), seed=1)
    return ResumeCost(time.process_time() - start_time, get_peak_memory_mb())


def call_in_subprocess[T](function: Callable[..., T], *args: object) -> T:
    """Return `function(*args)` from a new process, so that its peak memory does not include that of earlier calls."""
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        return executor.submit(function, *args).result()


def print_resume_costs() -> None:
    is_warm_start_by_method = {"a larger budget": False, "sampling=problem.evaluated()": True}
    costs: dict[tuple[str, int], ResumeCost] = {}
    with tempfile.TemporaryDirectory() as directory:
        for row_count in (10_000, 100_000):
            path = Path(directory, str(row_count))
            call_in_subprocess(create_journal, path, row_count)
            for method, is_warm_start in is_warm_start_by_method.items():
                costs[method, row_count] = call_in_subprocess(measure_resume_cost, path, row_count, is_warm_start)
    for method in is_warm_start_by_method:
        short_journal_cost = costs[method, 10_000]
        long_journal_cost = costs[method, 100_000]
        print_markdown_row(
            f"{method}: time at 100,000 rows over that at 10,000; seconds; peak MB",
            long_journal_cost.seconds / short_journal_cost.seconds,
            long_journal_cost.seconds,
            round(long_journal_cost.peak_memory_mb),
        )


def print_utilization() -> None:
    for worker_count, mean_seconds in ((8, 1.0), (32, 5.0)):
        print_markdown_row(
            f"{worker_count} workers, a mean of {mean_seconds:g} s: utilization, asynchronous and synchronous",
            measure_utilization(worker_count, mean_seconds, budget=480, is_asynchronous=True),
            measure_utilization(worker_count, mean_seconds, budget=160, is_asynchronous=False),
        )


def main() -> None:
    print_resume_costs()
    warnings.simplefilter("ignore")
    print_utilization()


if __name__ == "__main__":
    main()
