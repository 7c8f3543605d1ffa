"""Selects the stored runs of a study to verify, and raises `StudyError` if they do not reproduce."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from bio_bench.exceptions import StudyError
from bio_bench.runner.executors import WORKER_DIED_MESSAGE
from bio_bench.runner.single_run import RunTask
from bio_bench.runner.storage import StudyAmendments
from bio_bench.runner.verification.algorithms import AlgorithmVerificationStatus, AlgorithmVerifier
from bio_bench.runner.verification.problems import ProblemVerifier
from bio_bench.runner.verification.replay import (
    RunExecutor,
    compare_run_prefix,
    is_same_summary,
    repeat_run,
    summarize_run,
)
from bio_bench.specs.algorithms import USER_ALGORITHM_PREFIX, AlgorithmDescription, AlgorithmSpec, parse_algorithm_specs
from bio_bench.specs.parser import BenchmarkSpec
from bio_bench.specs.problems import BenchmarkProblemSpec
from bio_bench.study_data import RunKey, StudyData

MAX_REPLAYED_ALGORITHMS = 3
"""The number of algorithms of which a run is replayed to verify a problem without probes."""

_RUN_KEY_COLUMNS = list(RunKey._fields)
_HINT = (
    "Nothing was changed, and `bio-bench report` still reads those runs. Undo the change or use another --out "
    "directory. If you know that the runs are still valid, pass --no-verify (verify=False)."
)


@dataclass
class StudyVerifier:
    """Verifies the user-defined algorithms and problems of one command. All its studies share the evaluations.

    `algorithms` and `problems` are those that the command specifies, by label. `descriptions` has the current
    description of each algorithm.
    """

    algorithms: dict[str, AlgorithmSpec]
    descriptions: dict[str, AlgorithmDescription]
    problems: dict[str, BenchmarkProblemSpec]
    execute_tasks: RunExecutor
    _problem_verifiers: dict[str, ProblemVerifier] = field(default_factory=dict)
    _algorithm_verifiers: dict[str, AlgorithmVerifier] = field(default_factory=dict)

    def verify_stored_runs(self, study: StudyData, directory: Path) -> None:
        """Raise `StudyError` unless the successful runs of the user's problems and algorithms reproduce."""
        runs = _select_successful_runs(study.runs)
        for label, problem_runs in runs.groupby("problem", sort=False):
            if not _is_user_defined(self.problems, label):
                continue
            if cause := self._compare_problem(study, label, problem_runs):
                raise StudyError(f"The problem {label} does not reproduce its runs in {directory}: {cause}. {_HINT}")
        for label, algorithm_runs in runs.groupby("algorithm", sort=False):
            if not _is_user_defined(self.algorithms, label):
                continue
            if cause := self._compare_algorithm(study, label, algorithm_runs):
                raise StudyError(f"The algorithm {label} does not reproduce its runs in {directory}: {cause}. {_HINT}")

    def collect_amendments(self, study: StudyData, requested_keys: list[RunKey]) -> StudyAmendments:
        """Return the probes that a verified `study` lacks, and those of its requested failed runs to repeat."""
        amendments = StudyAmendments(outdated_failures=self._find_outdated_failures(study, set(requested_keys)))
        stored_keys = set(study.runs.set_index(_RUN_KEY_COLUMNS).index)
        pending_keys = [key for key in requested_keys if key not in stored_keys] + amendments.outdated_failures
        # Without a successful run, the stored probes may be those of a version that the user has since corrected.
        successful_runs = _select_successful_runs(study.runs)
        new_algorithm_labels = {key.algorithm for key in pending_keys} - set(successful_runs["algorithm"])
        new_problem_labels = {key.problem for key in pending_keys} - set(successful_runs["problem"])
        for label in study.problems.index:
            if not _is_user_defined(self.problems, label):
                continue
            if label in new_problem_labels or pd.isna(study.problems.loc[label, "probes"]):
                amendments.problem_probes[label] = self._get_problem_verifier(label).record_probes()
        for label in study.algorithms.index:
            if not _is_user_defined(self.algorithms, label):
                continue
            if label in new_algorithm_labels or not self._has_current_probes(study, label):
                amendments.algorithm_probes[label] = self._get_algorithm_verifier(label).record_probes(study)
        return amendments

    def verify_new_runs(self, study: StudyData, new_keys: list[RunKey], directory: Path) -> None:
        """Verify each problem's first new run, which detects a change during the study or in the workers."""
        runs = _select_successful_runs(_select_runs_by_key(study.runs, set(new_keys)))
        for label, problem_runs in runs.groupby("problem", sort=False):
            if not _is_user_defined(self.problems, label):
                continue
            verifier = self._get_problem_verifier(label)
            verifier.clear_cache()
            results = verifier.read_results(problem_runs.nsmallest(1, "position"))
            if cause := verifier.compare_references(results, accept_noise=True):
                raise StudyError(
                    f"The problem {label} does not reproduce its new runs in {directory}: {cause}. The problem changed "
                    "during the study, or the workers evaluate another version of the problem. The runs are stored, "
                    "but are invalid. Correct the cause, and use another --out directory."
                )

    def _compare_problem(self, study: StudyData, label: str, runs: pd.DataFrame) -> str | None:
        """Return why the stored `runs` of a problem cannot be reused, or None if they can."""
        verifier = self._get_problem_verifier(label)
        probes = study.problems.loc[label, "probes"]
        has_probes = pd.notna(probes)
        if has_probes:
            cause = verifier.compare_probes(probes)
            if cause:
                return cause
        best_index = runs.sort_values(["cv", "f"]).index[0]
        latest_index = runs["position"].idxmax()
        results = verifier.read_results(runs.loc[sorted({best_index, latest_index})])
        if cause := verifier.compare_references(results):
            return cause
        if has_probes or (results and verifier.is_noisy()):
            return None

        # There are no probes if the runs were stored before format 4 or with --no-verify.
        is_reproduced = self._replay_problem_runs(study, label, runs)
        if is_reproduced is None and not results:
            return "none of the runs can be repeated, and their designs cannot be recovered from `decode`"
        if is_reproduced is False:
            return "a run with the same seed gives other values"
        return None

    def _replay_problem_runs(self, study: StudyData, label: str, runs: pd.DataFrame) -> bool | None:
        """Return whether one of the fastest stored `runs` of a problem reproduces, or None if that is undecided.

        One run that reproduces suffices, since the others may differ because their algorithms have changed. For the
        same reason, a difference counts only for a built-in algorithm whose stored revision is the current one.
        """
        fastest_runs = runs.sort_values("seconds").drop_duplicates("algorithm").head(MAX_REPLAYED_ALGORITHMS)
        is_reproduced = None
        for row in fastest_runs.itertuples():
            with suppress(StudyError):  # this version cannot construct the algorithm
                algorithm = self.algorithms.get(row.algorithm) or _parse_stored_algorithm(study, row.algorithm)
                stored_revision = study.algorithms.loc[row.algorithm, "revision"]
                is_current_revision = algorithm.describe().revision_number == stored_revision
                task = RunTask(algorithm, self.problems[label], row.run, study.settings)
                if self._replay_run(task, row._asdict()):
                    return True
                if is_current_revision and algorithm.builtin_name:
                    is_reproduced = False
        return is_reproduced

    def _replay_run(self, task: RunTask, stored_row: dict[str, Any]) -> bool:
        """Return whether a run reproduces: its first evaluations if they are recorded, and otherwise all of it."""
        is_prefix_reproduced = compare_run_prefix(task, stored_row)
        if is_prefix_reproduced is not None:
            return is_prefix_reproduced
        return is_same_summary(summarize_run(stored_row), summarize_run(repeat_run(task, self.execute_tasks)))

    def _compare_algorithm(self, study: StudyData, label: str, runs: pd.DataFrame) -> str | None:
        """Return why the stored `runs` of an algorithm cannot be reused, or None if they can.

        The probes may not execute an edited branch, so after an edit a stored run must reproduce too.
        """
        verifier = self._get_algorithm_verifier(label)
        stored_row = study.algorithms.loc[label]
        description = self.descriptions[label]
        is_edited = stored_row["definition"] != description.definition
        if stored_row["revision"] != description.revision_number and not is_edited:
            return None  # the storage rejects new runs if a later revision affects the stored ones
        status = None
        if self._has_current_probes(study, label):
            status = verifier.compare_probes(stored_row["probes"])
        if status is None or (status is AlgorithmVerificationStatus.REPRODUCED and is_edited):
            status = self._compare_fastest_run(study, verifier, runs)
        if status is AlgorithmVerificationStatus.CHANGED:
            return "a run with the same seed gives other values"
        if is_edited and status is AlgorithmVerificationStatus.NONDETERMINISTIC:
            return "its code or parameters have changed, and two runs with the same seed give different values"
        if is_edited and status is None:
            return "its code or parameters have changed, and --problems has no problem with a stored run to repeat"
        return None

    def _compare_fastest_run(
        self, study: StudyData, verifier: AlgorithmVerifier, runs: pd.DataFrame
    ) -> AlgorithmVerificationStatus | None:
        """Repeat the fastest of `runs` on a problem that the command specifies. Return None if there is no such run."""
        repeatable_runs = runs[runs["problem"].isin(self.problems)]
        rows = repeatable_runs.nsmallest(1, "seconds").to_dict("records")
        if not rows:
            return None
        return verifier.compare_run(self._create_task(study, rows[0]), summarize_run(rows[0]))

    def _find_outdated_failures(self, study: StudyData, requested_keys: set[RunKey]) -> list[RunKey]:
        """Return the requested failed runs with a user-defined algorithm or problem whose error no longer occurs.

        For each algorithm, problem and exception type, the run with the fewest evaluations is repeated. Runs that have
        killed their worker are excluded.
        """
        has_exception = ~study.runs["error"].isin(["", WORKER_DIED_MESSAGE])
        failed_runs = _select_runs_by_key(study.runs[has_exception], requested_keys)
        error_types = failed_runs["error"].map(lambda error: error.partition(":")[0])
        outdated_keys = []
        for (algorithm, problem, _), runs in failed_runs.groupby(["algorithm", "problem", error_types]):
            if _is_user_defined(self.algorithms, algorithm) or _is_user_defined(self.problems, problem):
                shortest_run = runs.loc[runs["n_eval"].idxmin()]
                repeated_row = repeat_run(self._create_task(study, shortest_run), self.execute_tasks)
                if not repeated_row["error"]:
                    outdated_keys += [RunKey(algorithm, problem, int(run)) for run in runs["run"]]
        return outdated_keys

    def _has_current_probes(self, study: StudyData, label: str) -> bool:
        """Return whether the algorithm `label` has stored probes, and its stored revision is the current one."""
        stored_row = study.algorithms.loc[label]
        return pd.notna(stored_row["probes"]) and stored_row["revision"] == self.descriptions[label].revision_number

    def _create_task(self, study: StudyData, row: Any) -> RunTask:
        """Return the task that repeats a `row` of the table `runs`."""
        algorithm = self.algorithms[row["algorithm"]]
        problem = self.problems[row["problem"]]
        return RunTask(algorithm, problem, int(row["run"]), study.settings)

    def _get_problem_verifier(self, label: str) -> ProblemVerifier:
        if label not in self._problem_verifiers:
            self._problem_verifiers[label] = ProblemVerifier(self.problems[label])
        return self._problem_verifiers[label]

    def _get_algorithm_verifier(self, label: str) -> AlgorithmVerifier:
        if label not in self._algorithm_verifiers:
            self._algorithm_verifiers[label] = AlgorithmVerifier(self.algorithms[label], self.execute_tasks)
        return self._algorithm_verifiers[label]


def _is_user_defined(specs: Mapping[str, BenchmarkSpec], label: str) -> bool:
    """Return whether `specs` has an entry for `label` that is not built in."""
    return label in specs and specs[label].builtin_name is None


def _select_successful_runs(runs: pd.DataFrame) -> pd.DataFrame:
    return runs[runs["error"] == ""]


def _select_runs_by_key(runs: pd.DataFrame, keys: set[RunKey]) -> pd.DataFrame:
    return runs[runs.set_index(_RUN_KEY_COLUMNS).index.isin(keys)]


def _parse_stored_algorithm(study: StudyData, label: str) -> AlgorithmSpec:
    """Return the specification of a built-in algorithm from its stored definition. Raise `StudyError` for a user's."""
    definition = study.algorithms.loc[label, "definition"]
    if definition.startswith(USER_ALGORITHM_PREFIX):
        raise StudyError(f"The study does not store the code of {label}.")
    return parse_algorithm_specs({label: definition})[0]
