"""Compare the wall time to a target error of asynchronous and synchronous runs with 8 workers, on a simulated clock.

python benchmarks/experiments/asynchronous_runs.py

The durations of the evaluations are lognormal with sigma = 1, and the algorithm's overhead counts as zero. The target
on each problem is the worse of the two modes' median results.
"""

import heapq
import math
from collections.abc import Generator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pymoo.optimize import minimize

import records
import trials
from bio_bench.analysis.pairwise import compute_median_results
from bio_bench.recorder import BudgetedProblem, RunRecorder
from bio_bench.reporting.tables import print_markdown_row
from problems import list_problems
from pymoo_bio import Menagerie
from pymoo_bio.integration.pymoo.hooks import ProblemHooks, TrialSource
from pymoo_bio.integration.pymoo.population import OUTPUT_KEYS
from scores import format_score

WORKER_COUNT = 8
BUDGET = 96
IS_ASYNCHRONOUS_BY_MODE = {"synchronous": False, "asynchronous": True}


class SimulatedEvaluation(NamedTuple):
    """A running evaluation. Instances sort by `end_time`."""

    end_time: float
    trial_id: int
    design: Any


class SimulatedClockHooks(ProblemHooks):
    """The hooks that give a run the worker count of a `SimulatedClockProblem`, and its asynchronous evaluation."""

    can_stream = True

    def get_worker_count(self) -> int:
        return WORKER_COUNT

    def stream_evaluations(self, algorithm: object, trial_source: TrialSource) -> Generator[None]:
        return self.problem.stream_evaluations(trial_source)


class SimulatedClockProblem(BudgetedProblem):
    """A problem whose evaluations take simulated time.

    Attributes
    ----------
    current_time
        The simulated time, in units of the mean duration of an evaluation.
    curve
        The time and the best feasible `f` after each batch or asynchronous evaluation that has improved `f`.
    """

    def __init__(self, recorder: RunRecorder, seed: int) -> None:
        super().__init__(recorder)
        self._rng = np.random.default_rng(seed)
        self.current_time = 0.0
        self.curve: list[tuple[float, float]] = []

    def do(self, X: Any, *args: Any, **kwargs: Any) -> Any:
        """Evaluate a synchronous batch. Each point goes to the worker that is idle first."""
        worker_end_times = [self.current_time] * WORKER_COUNT
        for _ in X:
            heapq.heapreplace(worker_end_times, worker_end_times[0] + self._sample_duration())
        return self._complete_evaluations(X, max(worker_end_times))

    def _pymoo_bio_hooks(self, problem: SimulatedClockProblem) -> ProblemHooks:
        return SimulatedClockHooks(problem)

    def stream_evaluations(self, trial_source: TrialSource) -> Generator[None]:
        """Evaluate the points of `trial_source` as workers become idle, and yield after each evaluation."""
        running_evaluations: list[SimulatedEvaluation] = []
        while True:
            while len(running_evaluations) < WORKER_COUNT and trial_source.can_ask:
                point = trial_source.ask_point()
                if point is None:
                    break
                end_time = self.current_time + self._sample_duration()
                heapq.heappush(running_evaluations, SimulatedEvaluation(end_time, point.trial_id, point.design))
            if not running_evaluations:
                return
            evaluation = heapq.heappop(running_evaluations)
            out = self._complete_evaluations([evaluation.design], evaluation.end_time)
            trial_source.tell_output(evaluation.trial_id, out)
            yield

    def _sample_duration(self) -> float:
        return self._rng.lognormal(-0.5, 1)  # the mean is exp(-0.5 + 1 / 2) = 1

    def _complete_evaluations(self, X: Any, end_time: float) -> Any:
        """Return the outputs of `X`, advance the clock to `end_time`, and add any improvement to `curve`."""
        out = super().do(X, OUTPUT_KEYS)
        self.current_time = end_time
        metrics = trials.compute_run_metrics(self._recorder)
        f = float(metrics["f"]) if metrics["cv"] == 0 else math.inf
        previous_f = self.curve[-1][1] if self.curve else math.inf
        if f < previous_f:
            self.curve.append((end_time, f))
        return out


def run_once(problem_name: str, seed: int) -> dict[str, trials.RunMetrics]:
    """Return the metrics of each mode. "end" is the run's duration, and "curve" has comma-separated steps `time:f`."""
    metrics_by_mode: dict[str, trials.RunMetrics] = {}
    for mode, is_asynchronous in IS_ASYNCHRONOUS_BY_MODE.items():
        recorder = RunRecorder(trials.create_problem(problem_name, seed), BUDGET)
        problem = SimulatedClockProblem(recorder, seed)
        minimize(problem, Menagerie(asynchronous=is_asynchronous), ("n_eval", BUDGET), seed=seed)
        curve = ",".join(f"{time:.4g}:{f:.12g}" for time, f in [(0, math.inf), *problem.curve])
        metrics_by_mode[mode] = {**trials.compute_run_metrics(recorder), "end": problem.current_time, "curve": curve}
    return metrics_by_mode


def find_time_to_target(curve: str, target: float) -> float:
    """Return the time of the first step of `curve` with f <= `target`, or infinity if there is none."""
    for step in curve.split(","):
        time, f = map(float, step.split(":"))
        if f <= target:
            return time
    return math.inf


def main() -> None:
    arguments = trials.parse_arguments(__doc__, list_problems("simulations"))
    trials.run_experiment("asynchronous", arguments.problems, arguments.runs, BUDGET, run_once)
    median_results = compute_median_results(records.load_runs("asynchronous"))
    rows = pd.read_csv(records.RESULTS_DIRECTORY / "runs-asynchronous.csv", index_col=["algorithm", "problem"])
    targets = median_results["f"].groupby("problem").max()
    targets = targets[targets < math.inf]

    def compute_median_times(mode: str) -> pd.Series:
        """Compute the median time to the target over the runs of each problem."""
        median_times = {}
        for problem_name, target in targets.items():
            curves = rows["curve"][mode, problem_name].split()
            median_times[problem_name] = np.median([find_time_to_target(curve, target) for curve in curves])
        return pd.Series(median_times)

    time_ratios = compute_median_times("asynchronous") / compute_median_times("synchronous")
    median_durations = rows["end"].map(lambda cell: np.median(np.array(str(cell).split(), float)))
    duration_ratios = median_durations["asynchronous"] / median_durations["synchronous"]
    print_markdown_row("time to the target: median ratio", time_ratios.median())
    print_markdown_row("problems with a ratio of at most 0.5", f"{(time_ratios <= 0.5).sum()} of {len(time_ratios)}")
    print_markdown_row("total duration: median ratio", duration_ratios.median())
    print_markdown_row("final result, wins : losses", format_score(median_results, "asynchronous", "synchronous"))


if __name__ == "__main__":
    main()
