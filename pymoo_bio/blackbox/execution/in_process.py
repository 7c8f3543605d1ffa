"""The backend for a single worker without a timeout."""

from collections.abc import Generator

from pymoo_bio.blackbox.execution.base import CallQueue
from pymoo_bio.blackbox.execution.function_call import call_function
from pymoo_bio.blackbox.execution.function_tracker import FunctionTracker
from pymoo_bio.blackbox.execution.outcome import OutputSpec


class InProcessBackend:
    """Executes the calls sequentially, in this process."""

    def __init__(self, output_spec: OutputSpec) -> None:
        self._output_spec = output_spec

    def load_function(self, tracker: FunctionTracker) -> None:
        self._function = tracker.function

    def execute_calls(self, calls: CallQueue) -> Generator[None]:
        while calls.can_start_call:
            call_index = calls.start_next_call()
            if call_index is None:
                break
            arguments = calls.prepare_call(call_index)
            outcome = call_function(self._function, arguments, self._output_spec)
            calls.finish_call(call_index, outcome)
            yield

    def close(self) -> None:
        pass
