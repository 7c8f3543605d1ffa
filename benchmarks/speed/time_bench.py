"""Measure the overhead of bio-bench's recording, and the speed-up from a second core. It needs an idle machine.

python benchmarks/speed/time_bench.py
"""

import tempfile
import time

from pymoo.optimize import minimize

from bio_bench.reporting.tables import print_markdown_row
from bio_bench.runner.single_run import RunTask, execute_run
from bio_bench.runner.study import ExecutionConfig, run_study
from bio_bench.specs.algorithms import parse_algorithm_specs
from bio_bench.specs.problems import parse_problem_specs
from bio_bench.study_data import StudySettings
from problems import get_problem
from pymoo_bio import ALGORITHMS
from pymoo_bio.core.swarms import SWARM_SEARCH_CLASSES
from timing import measure_time_ratio

BUDGET = 20_000
RUN_COUNT = 30


def measure_recording_overhead(algorithm_name: str, problem_name: str) -> float:
    """Return the processor time that recording adds, as a fraction of the time of a direct call of `minimize`."""
    algorithm_spec = parse_algorithm_specs(algorithm_name)[0]
    problem_spec = parse_problem_specs(problem_name)[0]
    task = RunTask(algorithm_spec, problem_spec, 0, StudySettings(seed=1, budget=BUDGET))

    def run_without_recording() -> None:
        minimize(get_problem(problem_name), ALGORITHMS[algorithm_name](), ("n_eval", BUDGET), seed=task.seed)

    return measure_time_ratio(lambda: execute_run(task), run_without_recording, repeat_count=7) - 1


def measure_study_seconds(job_count: int) -> float:
    """Return the wall time of a study, including the storage of each run. The workers of an earlier call are reused."""
    start_time = time.perf_counter()
    with tempfile.TemporaryDirectory() as output_directory:
        run_study(
            parse_algorithm_specs("DE,SDARO,DGTO"),
            parse_problem_specs("classic/f9"),
            StudySettings(seed=1, budget=BUDGET),
            RUN_COUNT,
            output_directory,
            ExecutionConfig(job_count),
        )
    return time.perf_counter() - start_time


def main() -> None:
    print_markdown_row("algorithm", "recording, sphere", "recording, welded beam")
    for algorithm_name in SWARM_SEARCH_CLASSES:
        overheads = [
            measure_recording_overhead(algorithm_name, problem_name)
            for problem_name in ("classic/f1", "engineering/welded_beam")
        ]
        print_markdown_row(algorithm_name, *(f"{overhead:+.0%}" for overhead in overheads))
    serial_durations = []
    parallel_durations = []
    for _ in range(2):
        serial_durations.append(measure_study_seconds(1))
        parallel_durations.append(measure_study_seconds(2))
    serial_seconds = min(serial_durations)
    parallel_seconds = min(parallel_durations)
    speedup = serial_seconds / parallel_seconds
    print(f"One core {serial_seconds:.1f} s, two cores {parallel_seconds:.1f} s: {speedup:.2f} times faster")


if __name__ == "__main__":
    main()
