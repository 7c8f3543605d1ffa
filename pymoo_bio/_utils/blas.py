"""Limits BLAS to one thread during an algorithm's linear algebra."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import LibController, ThreadpoolController

_LOCKS_BY_PROCESS_ID: dict[int, threading.RLock] = {}


@contextmanager
def limit_blas_threads() -> Iterator[None]:
    """Limit every BLAS library to one thread for the duration of the `with` block.

    On small matrices, additional threads only add synchronization overhead: up to a tenfold slowdown on a busy machine.
    They also change the rounding, so that a seeded run would depend on the number of cores. threadpoolctl's `limit` has
    the same effect, but spends 5% of a run's time on collecting information about the libraries.
    """
    with _get_process_lock():
        original_thread_counts = []
        for library in _find_blas_libraries():
            thread_count = library.get_num_threads()
            if thread_count != 1:
                original_thread_counts.append((library, thread_count))
        try:
            for library, _ in original_thread_counts:
                _set_thread_count(library, 1)
            yield
        finally:
            for library, thread_count in original_thread_counts:
                _set_thread_count(library, thread_count)


def _set_thread_count(library: LibController, thread_count: int) -> None:
    library.set_num_threads(thread_count)
    # Recent versions of threadpoolctl ignore other threads' changes to OpenBLAS until this thread releases control.
    if hasattr(library, "clear_controlling_thread"):
        library.clear_controlling_thread()


def _get_process_lock() -> threading.RLock:
    """Return the lock that guards the thread count, which is process-wide. A forked child gets a new lock."""
    return _LOCKS_BY_PROCESS_ID.setdefault(os.getpid(), threading.RLock())


@cache
def _find_blas_libraries() -> list[LibController]:
    libraries = ThreadpoolController().lib_controllers
    return [library for library in libraries if library.user_api == "blas" and library.num_threads]
