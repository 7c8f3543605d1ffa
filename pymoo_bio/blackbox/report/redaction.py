"""The redaction of private text from the report, the notebook summary and the exported CSV file.

No pattern recognizes every secret. So free text from a call (an exception's message, a program's output, a text extra)
is never copied: a failure is described by its exception type and a few numbers that are parsed from the message.
"""

import os
import re
from collections.abc import Mapping
from numbers import Number
from typing import Any

import numpy as np

from pymoo_bio.blackbox.storage.schema import ADDED_VERSION_ID, EvaluationRecord

OMITTED_TEXT = "(text omitted)"

_ABSOLUTE_DIRECTORY = re.compile(
    r"""
    (?: (?<![\w.<>)\]/\\]) (?: ~\w* | /+[^\s/'"]+ | [A-Za-z]: | \\ )  # the root: ~user, /home, C: or a UNC prefix
      | (?<=-[A-Za-z]) /[^\s/'"]+ )                                 # or /usr after an option, as in -I/usr/include
    (?: [/\\] [^'"]* )? [/\\] (?=[^\s/\\])
    """,
    re.VERBOSE,
)
_EXCEPTION_TYPE = re.compile(r"\w+(?=: |:?$)")
_CONVENTIONAL_EXCEPTION_TYPE = re.compile(r"[A-Za-z]*(?:Error|Exception|Exit|Expired)(?=: |:?$)")
_ERRNO = re.compile(r"\[Errno (\d{1,3})\]")
_DETAIL_TEMPLATES = {
    r"returned non-zero exit status (\d{1,10})\.": "exit status {}",
    r"died with (?:<Signals\.\w+: |unknown signal )(\d{1,3})\b": "signal {}",
    r"timed out after (\d+(?:\.\d+)?) seconds": "timeout after {} s",
    r"(?i)(?:\b(?:exit|return)(?:ed with)? ?(?:status|code):? |^SystemExit: )(-?\d{1,3})\b": "exit status {}",
}


def remove_directories(text: str) -> str:
    """Replace the directory part of each absolute path in `text` by an ellipsis."""
    return _ABSOLUTE_DIRECTORY.sub("\u2026/", text)


def describe_failure(record: EvaluationRecord) -> str:
    """Return the failure cause of `record` without any text from the function or its program, or "" for a success."""
    cause = record.outcome.cause
    details = record.outcome.details
    if cause is None:
        return ""
    is_added = record.version_id == ADDED_VERSION_ID
    type_pattern = _CONVENTIONAL_EXCEPTION_TYPE if is_added else _EXCEPTION_TYPE
    exception_type = type_pattern.match(cause)
    if exception_type is None:
        # A call's cause without an exception, such as "Timeout after 60 s", is this package's own text.
        return "Marked as failed" if is_added or details else cause
    detail = _parse_failure_detail(cause) or _parse_failure_detail(details)  # the traceback includes chained exceptions
    return f"{exception_type[0]}: {detail}" if detail else exception_type[0]


def redact_extra(value: Any) -> Any:
    """Return `value` if it holds only numbers, Booleans and None, and otherwise `OMITTED_TEXT`."""
    return OMITTED_TEXT if _contains_text(value) else value


def _parse_failure_detail(message: str) -> str | None:
    """Return the exit status, signal, timeout or operating system error that `message` names, or None."""
    for pattern, template in _DETAIL_TEMPLATES.items():
        if match := re.search(pattern, message):
            return template.format(match[1])
    if match := _ERRNO.search(message):
        return os.strerror(int(match[1]))
    return None


def _contains_text(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype.kind not in "biufc"
    if isinstance(value, Mapping):
        return not all(str(key).isidentifier() for key in value) or any(map(_contains_text, value.values()))
    if isinstance(value, list | tuple):
        return any(map(_contains_text, value))
    if isinstance(value, str):
        return bool(value)
    return not (value is None or isinstance(value, Number | np.bool_))
