"""A context variable that makes every BlackBox call its function, even a BlackBox that another problem wraps."""

from contextvars import ContextVar

is_journal_bypassed: ContextVar[bool] = ContextVar("is_journal_bypassed", default=False)
"""While it is true, `evaluate` neither reads nor writes the journal."""
