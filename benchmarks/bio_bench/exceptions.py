"""The exception class of bio-bench, and the helpers that raise it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any

from pymoo_bio.exceptions import PymooBioError


class StudyError(PymooBioError, ValueError):
    """An argument, a user's file or the output directory of a study is invalid. The message says how to correct it."""


@contextmanager
def translate_errors(context: str = "") -> Iterator[None]:
    """Re-raise any exception of the block as a `StudyError`, with `context` as the prefix of its message."""
    try:
        yield
    except StudyError:
        raise
    except Exception as error:
        message = str(error)
        if not isinstance(error, ValueError | TypeError | ImportError):
            message = f"{type(error).__name__}: {message}"
        if context:
            message = f"{context}: {message}"
        raise StudyError(message) from error


def validate_integer_option(name: str, value: Any, minimum: int, maximum: float = math.inf) -> int:
    """Return `value` as an int, or raise `StudyError` unless it is an integer in [`minimum`, `maximum`].

    An integral float such as 1e4 is accepted, and a bool is not.
    """
    is_integer = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not is_integer or value < minimum:
        raise StudyError(f"{name} must be an integer of at least {minimum}, got {value!r:.80}.")
    if value > maximum:
        raise StudyError(f"{name} must be at most {maximum:,}, got {int(value):,}.")
    return int(value)
