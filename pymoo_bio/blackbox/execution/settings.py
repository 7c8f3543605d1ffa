"""The parameters of a BlackBox that determine which function is called, and by which backend."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, NamedTuple

from pymoo_bio.blackbox.execution.base import ExecutionBackend
from pymoo_bio.blackbox.execution.external_executor import ExecutorBackend, count_executor_workers
from pymoo_bio.blackbox.execution.in_process import InProcessBackend
from pymoo_bio.blackbox.execution.outcome import OutputSpec
from pymoo_bio.blackbox.execution.worker_pool import WorkerPool


class ExecutionSettings(NamedTuple):
    """The values of the `BlackBox` attributes with these names, which a user may reassign between runs."""

    function: Callable[..., Any] | None
    workers: int | Executor
    timeout: float | None
    retry_failed: bool
    verify: bool

    @property
    def n_workers(self) -> int | None:
        """The number of calls that can run concurrently, or None if an executor does not expose it."""
        return count_executor_workers(self.workers) if isinstance(self.workers, Executor) else self.workers

    def create_backend(self, output_spec: OutputSpec) -> ExecutionBackend:
        if isinstance(self.workers, Executor):
            return ExecutorBackend(output_spec, self.workers, self.timeout)
        if self.workers > 1 or self.timeout is not None:
            return WorkerPool(output_spec, self.workers, self.timeout)
        return InProcessBackend(output_spec)
