"""Runs studies: validates their algorithms and problems, executes the runs that are not stored yet, and stores them."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from functools import partial
from os import PathLike
from pathlib import Path
from typing import NamedTuple
from uuid import uuid4

from joblib import effective_n_jobs
from tqdm import tqdm

from bio_bench.exceptions import StudyError, validate_integer_option
from bio_bench.runner.executors import RunRowsGenerator, connect_to_cluster, execute_locally, execute_on_cluster
from bio_bench.runner.single_run import RunTask
from bio_bench.runner.storage import (
    StudyAmendments,
    StudyStorage,
    find_problems_with_successful_runs,
    open_for_writing,
    open_in_memory_copy,
    validate_objective_counts,
)
from bio_bench.runner.verification.study import StudyVerifier
from bio_bench.specs.algorithms import AlgorithmDescription, AlgorithmSpec
from bio_bench.specs.problems import BenchmarkProblemSpec, ProblemMetadata
from bio_bench.study_data import RunKey, StudyData, StudySettings

OutputDirectory = str | PathLike[str] | None

MAX_RUNS_PER_PAIR = 100_000
MAX_TOTAL_RUNS = 2_000_000
MAX_JOBS = 4096


@dataclasses.dataclass(frozen=True)
class ExecutionConfig:
    """How to execute runs: in `jobs` local processes, or on the Dask cluster at `scheduler`. It affects no result."""

    jobs: int = 1
    scheduler: str | None = None
    show_progress: bool = False

    def __post_init__(self) -> None:
        if self.jobs != -1:
            validate_integer_option("jobs (or -1 for all cores)", self.jobs, 1, MAX_JOBS)


@dataclasses.dataclass
class StudyPlan:
    """The algorithms, problems and settings of one study, and its `directory`, which is None if it is not saved.

    `problem_metadata` has an entry for the label of each of the `problems`.
    """

    algorithms: list[AlgorithmSpec]
    problems: list[BenchmarkProblemSpec]
    settings: StudySettings
    problem_metadata: dict[str, ProblemMetadata]
    directory: Path | None

    def create_tasks(self, run_count: int) -> list[RunTask]:
        """Return up to `run_count` tasks for each compatible algorithm and problem, ordered by run index."""
        compatible_pairs = []
        for problem in self.problems:
            for algorithm in self.algorithms:
                if not algorithm.describe_incompatibility(problem.label, self.problem_metadata[problem.label]):
                    compatible_pairs.append((algorithm, problem))
        return [
            RunTask(algorithm, problem, run, self.settings)
            for run in range(run_count)
            for algorithm, problem in compatible_pairs
            if run < algorithm.max_runs
        ]


class _OpenStudy(NamedTuple):
    """A registered study with its open storage. Its requested runs are either finished or pending."""

    plan: StudyPlan
    storage: StudyStorage
    pending_tasks: list[RunTask]
    finished_run_count: int


def run_study(
    algorithms: list[AlgorithmSpec],
    problems: list[BenchmarkProblemSpec],
    settings: StudySettings,
    run_count: int,
    output_directory: OutputDirectory,
    execution_config: ExecutionConfig,
    verify: bool = True,
) -> StudyData:
    """Execute the missing runs of one study, and return all its stored data, which may exceed what was requested."""
    validate_specs(algorithms, problems, run_count)
    problem_metadata = {problem.label: problem.describe(settings.budget) for problem in problems}
    plan = create_full_factorial_plan(algorithms, problems, settings, problem_metadata, output_directory)
    [study] = run_plans([plan], run_count, execution_config, verify)
    return study


def validate_specs(algorithms: list[AlgorithmSpec], problems: list[BenchmarkProblemSpec], run_count: int) -> None:
    """Raise `StudyError` for an empty list, a duplicate label, or a number of runs that is out of range."""
    run_count = validate_integer_option("runs", run_count, 1, MAX_RUNS_PER_PAIR)
    _validate_labels("algorithm", [algorithm.label for algorithm in algorithms])
    _validate_labels("problem", [problem.label for problem in problems])
    validate_integer_option("The total number of runs", run_count * len(algorithms) * len(problems), 1, MAX_TOTAL_RUNS)


def create_full_factorial_plan(
    algorithms: list[AlgorithmSpec],
    problems: list[BenchmarkProblemSpec],
    settings: StudySettings,
    problem_metadata: dict[str, ProblemMetadata],
    output_directory: OutputDirectory,
) -> StudyPlan:
    """Return a plan in which every algorithm runs on every problem. Raise `StudyError` for an incompatible pair."""
    validate_objective_counts({label: metadata["n_obj"] for label, metadata in problem_metadata.items()})
    for algorithm in algorithms:
        for label, metadata in problem_metadata.items():
            if message := algorithm.describe_incompatibility(label, metadata):
                raise StudyError(message)
    directory = None if output_directory is None else Path(output_directory)
    return StudyPlan(algorithms, problems, settings, problem_metadata, directory)


def run_plans(
    plans: list[StudyPlan],
    run_count: int,
    execution_config: ExecutionConfig,
    verify: bool = True,
    series_directories: Sequence[Path] = (),
) -> list[StudyData]:
    """Execute the missing runs of studies that differ in their budgets or problems, and return those studies.

    A budget-independent algorithm runs once for all budgets. With `verify`, the stored runs of the user's problems and
    algorithms must reproduce. That includes the runs in `series_directories`, which are reported with these studies.
    """
    run_count = int(run_count)  # it may be an integral float
    algorithms = {algorithm.label: algorithm for plan in plans for algorithm in plan.algorithms}
    problems = {problem.label: problem for plan in plans for problem in plan.problems}
    descriptions = {label: algorithm.describe() for label, algorithm in algorithms.items()}
    specs = [*algorithms.values(), *problems.values()]
    if execution_config.scheduler or effective_n_jobs(execution_config.jobs) > 1:
        for spec in specs:
            spec.validate_serializable()
    _run_smoke_tests(plans, problems)
    has_user_code = any(spec.builtin_name is None for spec in specs)
    should_verify = verify and has_user_code and plans[0].directory is not None

    with connect_to_cluster(execution_config.scheduler) as client, ExitStack() as stack:
        if client:
            execute_tasks = partial(execute_on_cluster, client=client)
        else:
            # User code needs new workers, since reused ones keep their environment variables and imported modules.
            pool_id = uuid4() if has_user_code else None
            execute_tasks = partial(execute_locally, jobs=execution_config.jobs, pool_id=pool_id)
        storages = [stack.enter_context(open_for_writing(plan.directory)) for plan in plans]
        verifier = StudyVerifier(algorithms, descriptions, problems, execute_tasks)
        if should_verify:
            amendments_by_plan = _verify_plans(plans, run_count, verifier, series_directories)
        else:
            amendments_by_plan = [StudyAmendments() for _ in plans]

        open_studies = [
            _prepare_study(plan, storage, descriptions, run_count, amendments)
            for plan, storage, amendments in zip(plans, storages, amendments_by_plan)
        ]
        _execute_pending_tasks(open_studies, execute_tasks, execution_config.show_progress)

        studies = [storage.read_study() for storage in storages]
        for open_study, study in zip(open_studies, studies):
            directory = open_study.plan.directory
            if should_verify and directory and open_study.pending_tasks:
                verifier.verify_new_runs(study, [task.key for task in open_study.pending_tasks], directory)
        return studies


def select_requested_runs(
    study: StudyData, algorithms: list[AlgorithmSpec], problems: list[BenchmarkProblemSpec], run_count: int
) -> StudyData:
    """Return the part of `study` with these `algorithms` and `problems`, and the first `run_count` runs of each."""
    algorithm_labels = [algorithm.label for algorithm in algorithms if algorithm.label in study.algorithms.index]
    problem_labels = [problem.label for problem in problems if problem.label in study.problems.index]
    runs = study.runs
    is_requested = (
        runs["algorithm"].isin(algorithm_labels) & runs["problem"].isin(problem_labels) & (runs["run"] < run_count)
    )
    return dataclasses.replace(
        study,
        algorithms=study.algorithms.loc[algorithm_labels],
        problems=study.problems.loc[problem_labels],
        runs=runs[is_requested].reset_index(drop=True),
    )


def _validate_labels(entity: str, labels: list[str]) -> None:
    """Raise `StudyError` if `labels` is empty or has a duplicate. `entity` is "algorithm" or "problem"."""
    if not labels:
        raise StudyError(
            f"A study requires at least one {entity}, got none. `bio-bench list` shows the built-in {entity}s."
        )
    [(label, count)] = Counter(labels).most_common(1)
    if count > 1:
        raise StudyError(
            f"The {entity} {label} is specified more than once ({count} times). Remove the duplicates, or in Python "
            "pass a dict with distinct labels."
        )


def _run_smoke_tests(plans: list[StudyPlan], problems: dict[str, BenchmarkProblemSpec]) -> None:
    """Run the smoke test of each problem that has no successful stored run."""
    successful_labels: set[str] = set()
    for plan in plans:
        successful_labels |= find_problems_with_successful_runs(plan.directory)
    for label, problem in problems.items():
        if label not in successful_labels:
            problem.run_smoke_test()


def _verify_plans(
    plans: list[StudyPlan], run_count: int, verifier: StudyVerifier, series_directories: Sequence[Path]
) -> list[StudyAmendments]:
    """Verify the stored studies, and return each plan's amendments. It works on copies, so an error changes no file."""
    studies = {}
    for plan in plans:
        assert plan.directory is not None
        with open_in_memory_copy(plan.directory) as storage:
            assert storage is not None
            # This detects conflicting settings and definitions before any evaluation.
            _register_plan(storage, plan, verifier.descriptions, plan.create_tasks(run_count))
            studies[plan.directory] = storage.read_study()
    for directory in set(series_directories) - studies.keys():
        with open_in_memory_copy(directory) as storage:
            if storage is not None and storage.read_setting("seed") is not None:
                studies[directory] = storage.read_study()
    for directory, study in studies.items():
        verifier.verify_stored_runs(study, directory)
    amendments_by_plan = []
    for plan, study in zip(plans, studies.values()):  # the plans' studies were inserted first
        requested_keys = [task.key for task in plan.create_tasks(run_count)]
        amendments_by_plan.append(verifier.collect_amendments(study, requested_keys))
    return amendments_by_plan


def _register_plan(
    storage: StudyStorage,
    plan: StudyPlan,
    descriptions: dict[str, AlgorithmDescription],
    tasks: list[RunTask],
    amendments: StudyAmendments | None = None,
) -> set[RunKey]:
    """Register `plan` in `storage`, and return the keys of the finished runs."""
    plan_descriptions = {algorithm.label: descriptions[algorithm.label] for algorithm in plan.algorithms}
    requested_keys = [task.key for task in tasks]
    return storage.register_study(plan.settings, plan_descriptions, plan.problem_metadata, requested_keys, amendments)


def _prepare_study(
    plan: StudyPlan,
    storage: StudyStorage,
    descriptions: dict[str, AlgorithmDescription],
    run_count: int,
    amendments: StudyAmendments,
) -> _OpenStudy:
    """Register `plan` and find its pending tasks. If there are any, record the package versions that will run them."""
    tasks = plan.create_tasks(run_count)
    finished_keys = _register_plan(storage, plan, descriptions, tasks, amendments)
    pending_tasks = [task for task in tasks if task.key not in finished_keys]
    if pending_tasks:
        storage.record_package_versions()
    return _OpenStudy(plan, storage, pending_tasks, finished_run_count=len(tasks) - len(pending_tasks))


def _execute_pending_tasks(
    studies: list[_OpenStudy], execute_tasks: Callable[[list[RunTask]], RunRowsGenerator], show_progress: bool
) -> None:
    """Execute the pending tasks of all `studies`, and store each row in its study as soon as its run has finished."""
    pending_run_count = sum(len(study.pending_tasks) for study in studies)
    if not pending_run_count:
        return
    finished_run_count = sum(study.finished_run_count for study in studies)
    # Studies with the same settings have disjoint problems, so the two identify the study of a row.
    storages = {}
    for study in studies:
        for problem_label in study.plan.problem_metadata:
            storages[study.plan.settings, problem_label] = study.storage

    results = execute_tasks(_merge_pending_tasks(studies))
    progress_bar = tqdm(
        total=finished_run_count + pending_run_count, initial=finished_run_count, unit="run", disable=not show_progress
    )
    with closing(results), progress_bar:
        for rows in results:
            for settings, row in rows.items():
                storages[settings, row["problem"]].insert_run(row)
            progress_bar.update(len(rows))


def _merge_pending_tasks(studies: list[_OpenStudy]) -> list[RunTask]:
    """Return the pending tasks, merged so that a budget-independent algorithm runs only with the largest budget.

    They are ordered by run index, so that an interrupted study has a similar number of runs for all pairs.
    """
    budgets_and_tasks = []
    for study in studies:
        for task in study.pending_tasks:
            budget = study.plan.problem_metadata[task.problem.label]["budget"] or 0
            budgets_and_tasks.append((budget, task))
    budgets_and_tasks.sort(key=lambda pair: pair[0], reverse=True)

    merged_tasks: dict[object, RunTask] = {}
    for _, task in budgets_and_tasks:
        merge_key = (task.key, task.settings) if task.algorithm.is_budget_dependent else task.key
        if merge_key in merged_tasks:
            longest_task = merged_tasks[merge_key]
            prefix_settings = (*longest_task.prefix_settings, task.settings)
            merged_tasks[merge_key] = dataclasses.replace(longest_task, prefix_settings=prefix_settings)
        else:
            merged_tasks[merge_key] = task
    return sorted(merged_tasks.values(), key=lambda task: task.run)
