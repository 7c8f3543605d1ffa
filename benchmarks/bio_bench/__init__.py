"""Benchmarks of optimization algorithms at equal budgets. The `bio-bench` command calls the same functions."""

import importlib
from typing import TYPE_CHECKING, Any

from bio_bench.exceptions import StudyError

if TYPE_CHECKING:
    from bio_bench.commands.bias import bias
    from bio_bench.commands.compare import compare, report
    from bio_bench.commands.dynamics import dynamics
    from bio_bench.commands.reproduce.run import reproduce

__all__ = ["StudyError", "bias", "compare", "dynamics", "report", "reproduce"]

_MODULE_BY_COMMAND = {
    "compare": "compare",
    "report": "compare",
    "bias": "bias",
    "dynamics": "dynamics",
    "reproduce": "reproduce.run",
}


def __getattr__(name: str) -> Any:
    """Import a command at its first use, so that a study's workers start without matplotlib and scipy.stats."""
    if name not in _MODULE_BY_COMMAND:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = importlib.import_module(f".commands.{_MODULE_BY_COMMAND[name]}", __name__)
    return getattr(module, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
