"""Calls of the function that are neither stored in the journal nor charged to a budget, as for a verification."""

import math

from pymoo_bio.blackbox.definition.problem import ProblemDefinition
from pymoo_bio.blackbox.definition.search_space import StoredPoint
from pymoo_bio.blackbox.execution.base import CallQueue, ExecutionBackend
from pymoo_bio.blackbox.execution.outcome import CallArguments, CallOutcome
from pymoo_bio.blackbox.execution.working_directories import WORKING_DIRECTORY_KEY, WorkingDirectoryFactory


class _UnrecordedCallQueue(CallQueue):
    """A fixed list of calls, whose `outcomes` are collected by call index."""

    is_paused = False
    has_succeeded = True  # so a malformed result becomes a failure, which the verification reports

    def __init__(self, arguments: list[CallArguments], directory_factory: WorkingDirectoryFactory | None) -> None:
        super().__init__(deadline=math.inf)
        self.arguments = arguments
        self.outcomes: dict[int, CallOutcome] = {}
        self._directory_factory = directory_factory

    def prepare_call(self, call_index: int) -> CallArguments:
        arguments = self.arguments[call_index]
        if self._directory_factory is None:
            return arguments
        directory = self._directory_factory.create_directory()
        return CallArguments(arguments.args, arguments.kwargs | {WORKING_DIRECTORY_KEY: directory})

    def record_outcome(self, call_index: int, outcome: CallOutcome) -> None:
        self.outcomes.setdefault(call_index, outcome)


def evaluate_unrecorded(
    points: list[StoredPoint],
    definition: ProblemDefinition,
    backend: ExecutionBackend,
    directory_factory: WorkingDirectoryFactory | None,
) -> list[CallOutcome]:
    """Call the function at each of `points`, even if the journal has its outcome."""
    search_space = definition.search_space
    arguments = [search_space.create_call_arguments(search_space.to_variable_values(point)) for point in points]
    queue = _UnrecordedCallQueue(arguments, directory_factory)
    for _ in backend.execute_calls(queue):
        pass
    return [queue.outcomes[index] for index in range(len(points))]
