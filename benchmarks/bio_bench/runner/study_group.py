"""Plans a study group, which the manual and the messages call a series.

A group has a study for each budget, and separate studies for single-objective and multi-objective problems. Each study
is in a subdirectory such as at-100 or at-100-fronts.
"""

import warnings
from os import PathLike
from pathlib import Path
from typing import NamedTuple

from bio_bench.exceptions import StudyError
from bio_bench.runner.storage import STUDY_FILENAME, open_in_memory_copy, reject_existing_report_files
from bio_bench.runner.study import OutputDirectory, StudyPlan, create_full_factorial_plan, validate_specs
from bio_bench.specs.algorithms import AlgorithmSpec
from bio_bench.specs.problems import BenchmarkProblemSpec, ProblemMetadata
from bio_bench.study_data import RunKey, StudySettings
from pymoo_bio.exceptions import InputWarning

_MULTI_OBJECTIVE_SUFFIX = "-fronts"


class _ProblemPartition(NamedTuple):
    """The settings and the problems of one study of a group."""

    settings: StudySettings
    problem_metadata: dict[str, ProblemMetadata]
    is_multi_objective: bool

    @property
    def directory_name(self) -> str:
        suffix = _MULTI_OBJECTIVE_SUFFIX if self.is_multi_objective else ""
        return f"at-{self.settings.budget}{suffix}"


def create_study_plans(
    algorithms: list[AlgorithmSpec],
    problems: list[BenchmarkProblemSpec],
    settings_per_budget: list[StudySettings],
    run_count: int,
    output_directory: OutputDirectory,
) -> list[StudyPlan]:
    """Return the plan of a single study, or the plans of a study group if one study cannot cover the request.

    In a group, each algorithm runs only on the problems that it supports. If `output_directory` already contains a
    group, a single study becomes a part of it.
    """
    validate_specs(algorithms, problems, run_count)
    partitions = _partition_problems(problems, settings_per_budget)
    if not contains_study_group(output_directory):
        if len(partitions) == 1:
            settings, problem_metadata, _ = partitions[0]
            return [create_full_factorial_plan(algorithms, problems, settings, problem_metadata, output_directory)]
        if output_directory is not None:
            _validate_new_group_directory(output_directory)

    plans = [_create_group_member_plan(algorithms, problems, partition, output_directory) for partition in partitions]
    plans = [plan for plan in plans if plan.algorithms]
    planned_algorithm_labels = {algorithm.label for plan in plans for algorithm in plan.algorithms}
    for algorithm in algorithms:
        if algorithm.label not in planned_algorithm_labels:
            problem_label, metadata = next(iter(partitions[0].problem_metadata.items()))
            raise StudyError(algorithm.describe_incompatibility(problem_label, metadata))
    if output_directory is not None:
        _validate_against_stored_studies(plans, run_count, Path(output_directory))

    planned_problem_labels = {task.problem.label for plan in plans for task in plan.create_tasks(1)}
    skipped_labels = [problem.label for problem in problems if problem.label not in planned_problem_labels]
    if skipped_labels:
        warnings.warn(
            f"None of the algorithms can handle {', '.join(skipped_labels)}, which the series therefore omits.",
            InputWarning,
            stacklevel=2,
        )
    return plans


def contains_study_group(directory: OutputDirectory) -> bool:
    """Return whether `directory` has studies in subdirectories, and no study of its own."""
    if directory is None:
        return False
    return bool(list_study_directories(Path(directory))) and not Path(directory, STUDY_FILENAME).exists()


def list_study_directories(group_directory: Path) -> list[Path]:
    return sorted(path.parent for path in group_directory.glob(f"at-*/{STUDY_FILENAME}"))


def _partition_problems(
    problems: list[BenchmarkProblemSpec], settings_per_budget: list[StudySettings]
) -> list[_ProblemPartition]:
    """Return, for each budget, the single-objective and then the multi-objective problems, if there are any."""
    partitions = []
    for settings in settings_per_budget:
        problem_metadata = {problem.label: problem.describe(settings.budget) for problem in problems}
        for is_multi_objective in (False, True):
            if selected_metadata := _filter_by_objective_count(problem_metadata, is_multi_objective):
                partitions.append(_ProblemPartition(settings, selected_metadata, is_multi_objective))
    return partitions


def _filter_by_objective_count(
    problem_metadata: dict[str, ProblemMetadata], is_multi_objective: bool
) -> dict[str, ProblemMetadata]:
    return {
        label: metadata for label, metadata in problem_metadata.items() if (metadata["n_obj"] > 1) == is_multi_objective
    }


def _create_group_member_plan(
    algorithms: list[AlgorithmSpec],
    problems: list[BenchmarkProblemSpec],
    partition: _ProblemPartition,
    group_directory: OutputDirectory,
) -> StudyPlan:
    """Return the plan for `partition`, with those `algorithms` that support at least one of its problems."""
    problem_metadata = partition.problem_metadata

    def supports_any_problem(algorithm: AlgorithmSpec) -> bool:
        return any(
            algorithm.describe_incompatibility(label, metadata) is None for label, metadata in problem_metadata.items()
        )

    return StudyPlan(
        algorithms=[algorithm for algorithm in algorithms if supports_any_problem(algorithm)],
        problems=[problem for problem in problems if problem.label in problem_metadata],
        settings=partition.settings,
        problem_metadata=problem_metadata,
        directory=None if group_directory is None else Path(group_directory, partition.directory_name),
    )


def _validate_new_group_directory(directory: str | PathLike[str]) -> None:
    if Path(directory, STUDY_FILENAME).exists():
        raise StudyError(
            f"{directory} contains a single study, but this command requires a series, since it adds another budget or "
            "mixes single-objective and multi-objective problems. Nothing was changed. Use another --out directory."
        )
    reject_existing_report_files(Path(directory))


def _validate_against_stored_studies(plans: list[StudyPlan], run_count: int, group_directory: Path) -> None:
    """Raise `StudyError` if `plans` conflict with any stored study of the group, before any file is changed.

    Studies that the plans do not extend are checked too, since the group's ranking combines all of them.
    """
    seed = plans[0].settings.seed
    descriptions = {algorithm.label: algorithm.describe() for plan in plans for algorithm in plan.algorithms}
    plans_by_directory = {plan.directory: plan for plan in plans}
    all_metadata = {label: metadata for plan in plans for label, metadata in plan.problem_metadata.items()}
    for directory in list_study_directories(group_directory):
        with open_in_memory_copy(directory) as storage:
            if storage is None:
                continue
            budget = storage.read_setting("budget")
            if budget is None:
                continue
            is_multi_objective = directory.name.endswith(_MULTI_OBJECTIVE_SUFFIX)
            problem_metadata = _filter_by_objective_count(all_metadata, is_multi_objective)
            if directory in plans_by_directory:
                requested_keys = [task.key for task in plans_by_directory[directory].create_tasks(run_count)]
            else:
                # A placeholder for a missing run makes the storage check each algorithm's revision.
                requested_keys = [RunKey(label, "any problem", 0) for label in descriptions]
            storage.register_study(StudySettings(seed, budget), descriptions, problem_metadata, requested_keys)
