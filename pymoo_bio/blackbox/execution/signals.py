"""Distinguishes a request to stop the program from an error of the user's function.

A signal handler runs on top of the frame that it interrupts, so its exception also propagates out of the function.
"""

import inspect
import signal
import traceback
from itertools import pairwise
from types import FrameType

# A function may handle these signals for its own purposes, such as a timeout.
_FUNCTION_SIGNALS = {getattr(signal, name, None) for name in ("SIGALRM", "SIGVTALRM", "SIGPROF", "SIGFPE", "SIGCHLD")}


def is_stop_request(error: BaseException) -> bool:
    """Return whether a signal handler raised `error`, as when a batch scheduler's SIGTERM leads to `sys.exit`.

    For the `_FUNCTION_SIGNALS`, only SystemExit is a request to stop.
    """
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    for caller_frame, frame in pairwise(frames):
        # A handler is recognized by two consecutive arguments: the signal number, and the frame that it interrupts.
        for signal_number, interrupted_frame in pairwise(_get_argument_values(frame)):
            if interrupted_frame is caller_frame and isinstance(signal_number, int):
                return isinstance(error, SystemExit) or signal_number not in _FUNCTION_SIGNALS
    return False


def _get_argument_values(frame: FrameType) -> list[object]:
    """Return the current values of the named parameters of `frame`, followed by the elements of its `*args`."""
    argument_info = inspect.getargvalues(frame)
    values = [argument_info.locals.get(name) for name in argument_info.args]
    if argument_info.varargs:
        variadic_values = argument_info.locals.get(argument_info.varargs)
        if isinstance(variadic_values, tuple):  # the function may have rebound the name
            values += variadic_values
    return values
