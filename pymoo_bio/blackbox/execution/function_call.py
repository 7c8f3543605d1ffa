"""Calls the user's function once, and converts an exception into a failed outcome."""

import ctypes
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from subprocess import CalledProcessError, TimeoutExpired

from pymoo_bio.blackbox.execution.outcome import (
    CallArguments,
    CallOutcome,
    MalformedResult,
    OutputSpec,
    create_failure,
    parse_return_value,
)
from pymoo_bio.blackbox.execution.signals import is_stop_request

_MAX_STREAM_LENGTH = 4000  # characters of each output stream of a subprocess, in a failure's details
_MAX_LAST_LINE_LENGTH = 200  # characters of the last line of that output, in a failure's cause
_MAX_CHAINED_EXCEPTIONS = 10


def call_function(
    function: Callable[..., object], arguments: CallArguments, output_spec: OutputSpec
) -> CallOutcome | MalformedResult:
    """Call `function`, measure its duration, and parse its return value according to `output_spec`.

    An exception becomes a failed outcome, unless a signal handler raised it to stop the program.
    """
    args, kwargs = arguments
    start_time = time.perf_counter()
    try:
        return_value = function(*args, **kwargs)
    except (Exception, SystemExit) as error:
        if is_stop_request(error):
            raise
        return _create_exception_failure(error, time.perf_counter() - start_time)
    return parse_return_value(return_value, output_spec, time.perf_counter() - start_time)


def flush_output() -> None:
    """Flush Python's and C's output buffers, whose contents would be lost if the worker is killed."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError, OSError, ValueError):
            stream.flush()
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).fflush(None)


def _create_exception_failure(error: BaseException, seconds: float) -> CallOutcome:
    """Create a failure whose cause names `error`, and whose details have its traceback and any subprocess output."""
    user_traceback = error.__traceback__.tb_next if error.__traceback__ else None  # omits the frame of `call_function`
    cause = f"{type(error).__name__}: {error}"
    details = "".join(traceback.format_exception(type(error), error, user_traceback))
    output_by_stream = _extract_subprocess_output(error)
    for stream_name, text in output_by_stream.items():
        details += f"The program's {stream_name} ended with:\n{text}\n"
    if output_by_stream:
        text = output_by_stream.get("stderr") or output_by_stream["stdout"]
        last_line = text.splitlines()[-1]
        cause += f" It printed: {last_line[-_MAX_LAST_LINE_LENGTH:]}"
    return create_failure(cause, seconds, details)


def _extract_subprocess_output(error: BaseException) -> dict[str, str]:
    """Return the end of the captured stderr and stdout of a failed subprocess. Empty streams are omitted."""
    subprocess_error = _find_subprocess_error(error)
    if subprocess_error is None:
        return {}
    output_by_stream = {}
    for stream_name, output in (("stderr", subprocess_error.stderr), ("stdout", subprocess_error.stdout)):
        text = output.decode(errors="replace") if isinstance(output, bytes) else output
        if isinstance(text, str) and text.strip():
            output_by_stream[stream_name] = text.strip()[-_MAX_STREAM_LENGTH:]
    return output_by_stream


def _find_subprocess_error(error: BaseException | None) -> CalledProcessError | TimeoutExpired | None:
    """Return `error` or the first exception chained to it that reports a failed subprocess, if there is one."""
    for _ in range(1 + _MAX_CHAINED_EXCEPTIONS):
        if error is None or isinstance(error, CalledProcessError | TimeoutExpired):
            return error
        error = error.__cause__ or error.__context__
    return None
