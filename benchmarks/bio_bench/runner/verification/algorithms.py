"""Compares a user's algorithm with its stored runs, in most cases without evaluating a user's problem."""

import dataclasses
import json
from collections.abc import Sequence
from enum import IntEnum, auto

from bio_bench.runner.single_run import RunTask
from bio_bench.runner.verification.replay import RunExecutor, is_same_summary, repeat_run, summarize_run
from bio_bench.specs.algorithms import AlgorithmSpec
from bio_bench.specs.problems import parse_problem_specs
from bio_bench.study_data import StudyData, StudySettings

# Each pair has an unconstrained and a constrained problem. Their names are stored.
SINGLE_OBJECTIVE_PROBES = ("classic/f9(n_var=5, shift=1)", "engineering/speed_reducer")
MULTI_OBJECTIVE_PROBES = ("fronts/kursawe", "fronts/tnk")
MAX_PROBE_BUDGET = 1000
MAX_PROBE_ITERATIONS = 20


class AlgorithmVerificationStatus(IntEnum):
    """The result of comparing a repeated run with a stored one, in order of increasing severity."""

    REPRODUCED = auto()
    NONDETERMINISTIC = auto()  # two new runs with the same seed differ from each other
    CHANGED = auto()  # two new runs agree with each other, and differ from the stored run


class AlgorithmVerifier:
    """Verifies an algorithm by its probes, which are short runs on built-in problems, or by repeating a stored run."""

    def __init__(self, algorithm: AlgorithmSpec, execute_tasks: RunExecutor) -> None:
        self._algorithm = algorithm
        self._execute_tasks = execute_tasks
        self._summary_cache: dict[tuple[object, ...], list[float]] = {}

    def record_probes(self, study: StudyData) -> str:
        """Run the probes for `study`, and return the JSON for the column `algorithms.probes`."""
        if study.settings.iterations is None:
            max_budget = int(study.problems["budget"].max())
            settings = StudySettings(seed=0, budget=min(max_budget, MAX_PROBE_BUDGET))
        else:
            settings = StudySettings(seed=0, iterations=min(study.settings.iterations, MAX_PROBE_ITERATIONS))
        problem_names = MULTI_OBJECTIVE_PROBES if study.is_multi_objective else SINGLE_OBJECTIVE_PROBES
        summaries = {name: self._compute_summary(self._create_probe_task(name, settings)) for name in problem_names}
        return json.dumps({"settings": dataclasses.asdict(settings), "runs": summaries})

    def compare_probes(self, stored_json: str) -> AlgorithmVerificationStatus | None:
        """Repeat the stored probes, and return the most severe status, or None if all stored probes had failed."""
        stored_probes = json.loads(stored_json)
        settings = StudySettings(**stored_probes["settings"])
        statuses = []
        for problem_name, summary in stored_probes["runs"].items():
            if summary:  # it is empty for a failed run, as on a type of problem that the algorithm does not support
                statuses.append(self.compare_run(self._create_probe_task(problem_name, settings), summary))
        return max(statuses, default=None)

    def compare_run(self, task: RunTask, stored_summary: Sequence[float]) -> AlgorithmVerificationStatus:
        """Execute `task`, and compare it with `stored_summary`. If they differ, repeat it to test for determinism."""
        summary = self._compute_summary(task)
        if is_same_summary(stored_summary, summary):
            return AlgorithmVerificationStatus.REPRODUCED
        if is_same_summary(summary, self._compute_summary(task, repeat_index=1)):
            return AlgorithmVerificationStatus.CHANGED
        return AlgorithmVerificationStatus.NONDETERMINISTIC

    def _create_probe_task(self, problem_name: str, settings: StudySettings) -> RunTask:
        problem = parse_problem_specs(problem_name)[0]
        return RunTask(self._algorithm, problem, 0, settings)

    def _compute_summary(self, task: RunTask, repeat_index: int = 0) -> list[float]:
        """Return the summary of `task`, which is executed once for each `repeat_index`."""
        key = (task.key, task.settings, repeat_index)
        if key not in self._summary_cache:
            self._summary_cache[key] = summarize_run(repeat_run(task, self._execute_tasks))
        return self._summary_cache[key]
