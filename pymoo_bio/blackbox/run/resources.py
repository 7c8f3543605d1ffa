"""Opens a BlackBox's journal and starts its workers on demand, and releases them."""

import threading
import weakref
from collections.abc import Generator
from dataclasses import dataclass
from pathlib import Path

from pymoo_bio.blackbox.definition.problem import ProblemDefinition
from pymoo_bio.blackbox.execution.base import ExecutionBackend
from pymoo_bio.blackbox.execution.function_tracker import FunctionTracker
from pymoo_bio.blackbox.execution.settings import ExecutionSettings
from pymoo_bio.blackbox.storage.journal import Journal

_writers_by_path: weakref.WeakValueDictionary[Path, SessionResources] = weakref.WeakValueDictionary()
"""The resources that last opened each journal in this process."""


@dataclass
class _OpenResources:
    """The open resources. They are in a separate object, since a finalizer must not refer to its owner."""

    stream: Generator[None] | None = None
    backend: ExecutionBackend | None = None
    journal: Journal | None = None

    def close_stream(self) -> None:
        if self.stream is not None:
            self.stream.close()
            self.stream = None

    def close(self, keep_journal: bool = False) -> None:
        """Close the stream, the backend and the journal in this order, since each depends on the next."""
        self.close_stream()
        if self.backend is not None:
            self.backend.close()
            self.backend = None
        if self.journal is not None and not keep_journal:
            self.journal.close()
            self.journal = None


class SessionResources:
    """Owns the journal, the execution backend and the stream of an asynchronous run. Callers must hold `lock`."""

    def __init__(self, journal_path: Path | None, definition: ProblemDefinition, tracker: FunctionTracker) -> None:
        self.lock = threading.RLock()
        self.is_function_loaded = False  # whether the backend has the function in its current state
        self._journal_path = journal_path
        self._definition = definition
        self._tracker = tracker
        self._open_resources = _OpenResources()
        weakref.finalize(self, self._open_resources.close)

    @property
    def is_journal_open(self) -> bool:
        return self._open_resources.journal is not None

    def open_journal(self) -> Journal:
        """Return the journal, opening it if necessary."""
        if self._open_resources.journal is None:
            self._replace_previous_writer()
            self._open_resources.journal = Journal(self._journal_path, self._definition)
        return self._open_resources.journal

    def ensure_backend(self, settings: ExecutionSettings) -> ExecutionBackend:
        """Return a backend with the current function. If there is none, create one from `settings`."""
        if self._open_resources.backend is None:
            self._open_resources.backend = settings.create_backend(self._definition.optimization_config.output_spec)
            self.is_function_loaded = False
        if not self.is_function_loaded:
            self._open_resources.backend.load_function(self._tracker)
            self.is_function_loaded = True
        return self._open_resources.backend

    def replace_stream(self, stream: Generator[None]) -> None:
        """Close the previous stream, and register `stream`, so that it is closed before the backend that it uses."""
        self._open_resources.close_stream()
        self._open_resources.stream = stream

    def close(self, keep_journal: bool = False) -> None:
        """Release the resources. An in-memory journal is always kept, since it is the only copy of the history."""
        with self.lock:
            self._open_resources.close(keep_journal or self._journal_path is None)

    def _replace_previous_writer(self) -> None:
        """Close an idle BlackBox that has the same journal. One remains when a notebook cell is executed again."""
        if self._journal_path is None:
            return
        writer = _writers_by_path.get(self._journal_path)
        if writer is not None and writer is not self and writer.lock.acquire(blocking=False):
            writer.close()
            writer.lock.release()
        _writers_by_path[self._journal_path] = self
