"""Aborts calls in worker processes, and terminates the workers and their subprocesses so that none is orphaned."""

import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil

ABORT_GRACE_PERIOD = 1.0
"""The seconds that an aborted call has to run its `with` and `finally` blocks, before its worker is killed."""

_PARENT_POLL_INTERVAL = 0.5  # seconds
_ABORT_SIGNAL = getattr(signal, "SIGUSR2", None)  # Windows lacks it

_is_idle = threading.Event()  # in a worker: set unless a call is running
_is_idle.set()


class _CallAborted(BaseException):
    """Unwinds the stack of an aborted call. It is no `Exception`, so the function's `except Exception` ignores it."""


@contextmanager
def enable_abort() -> Iterator[None]:
    """Let `abort_call` interrupt the `with` block, which must run in the main thread of a worker."""

    def handle_abort_signal(*_: object) -> None:
        if not _is_idle.is_set():
            raise _CallAborted

    if _ABORT_SIGNAL:
        signal.signal(_ABORT_SIGNAL, handle_abort_signal)
    _is_idle.clear()
    try:
        yield
    finally:
        _is_idle.set()


def abort_call(process_id: int) -> None:
    """Raise an exception in a worker's call, so that it removes its temporary files, and kill its subprocesses."""
    # List them before the signal: once the call has terminated its child, that child's descendants are orphans.
    descendants = _list_descendants(process_id)
    if _ABORT_SIGNAL:
        with suppress(ProcessLookupError):
            os.kill(process_id, _ABORT_SIGNAL)
    _kill_processes(descendants)


def handle_worker_sigterm(*_: object) -> None:
    """Exit after a delay.

    A batch scheduler sends SIGTERM to every process. The delay lets the parent stop the run first, so that the call is
    not stored as failed.
    """
    time.sleep(ABORT_GRACE_PERIOD + _PARENT_POLL_INTERVAL)
    os._exit(1)


def exit_with_parent(parent_id: int) -> None:
    """Start a thread that terminates this worker and its subprocesses once its parent has exited, even by SIGKILL."""

    def poll_parent() -> None:
        with suppress(psutil.NoSuchProcess):
            parent = psutil.Process(parent_id)
            while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
                time.sleep(_PARENT_POLL_INTERVAL)
        if not _is_idle.is_set():
            abort_call(os.getpid())
            _is_idle.wait(ABORT_GRACE_PERIOD)
        kill_process_group(os.getpid())
        os._exit(1)

    threading.Thread(target=poll_parent, daemon=True).start()


def kill_process_group(process_id: int) -> None:
    """Kill all descendants of a worker. If the worker leads a process group, kill that group, including the worker."""
    _kill_processes(_list_descendants(process_id))
    if hasattr(os, "killpg"):  # the group also contains subprocesses whose parent has exited
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process_id, signal.SIGKILL)


def _list_descendants(process_id: int) -> list[psutil.Process]:
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(process_id).children(recursive=True)
    return []


def _kill_processes(processes: list[psutil.Process]) -> None:
    for process in processes:
        with suppress(psutil.NoSuchProcess, psutil.AccessDenied):
            process.kill()
