"""The exception and warning classes of pymoo-bio. An invalid argument raises a plain `ValueError` or `TypeError`."""

__all__ = [
    "BudgetWarning",
    "EvaluationError",
    "EvaluationWarning",
    "InfeasibleResultWarning",
    "InputWarning",
    "JournalError",
    "OutdatedResultsError",
    "OutdatedResultsWarning",
    "PerformanceWarning",
    "PymooBioError",
    "PymooBioWarning",
    "TableError",
    "UncertaintyWarning",
]


class PymooBioError(Exception):
    """The base class of the exceptions of pymoo-bio, including `bio_bench.StudyError`."""


class EvaluationError(PymooBioError, RuntimeError):
    """A `BlackBox` cannot continue, because its function keeps failing, or a worker or an executor cannot run it."""


class OutdatedResultsError(PymooBioError, RuntimeError):
    """The function of a `BlackBox` or a watched file has changed since its results were computed or verified."""


class JournalError(PymooBioError, ValueError):
    """A journal is unreadable, is locked by another process, or belongs to another problem."""


class TableError(PymooBioError, ValueError):
    """The contents of a table are unreadable, ambiguous or inconsistent with the journal. Nothing has been stored."""


class PymooBioWarning(UserWarning):
    """The base class of the warnings of pymoo-bio."""


class InputWarning(PymooBioWarning):
    """A part of an argument, an assignment or a table is ignored, adjusted or interpreted."""


class EvaluationWarning(PymooBioWarning):
    """An evaluation has failed, and the run continues."""


class InfeasibleResultWarning(PymooBioWarning):
    """A run has ended without a feasible design."""


class BudgetWarning(PymooBioWarning):
    """A run has no budget left at its start, or has exhausted the search space before its budget."""


class OutdatedResultsWarning(PymooBioWarning):
    """Stored results do not reproduce, or may come from an earlier version of the function."""


class PerformanceWarning(PymooBioWarning):
    """The configuration makes poor use of the workers or of the evaluation budget."""


class UncertaintyWarning(PymooBioWarning):
    """A prediction, a recommendation or a standard error is unreliable."""
