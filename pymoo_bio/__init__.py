"""Twelve swarm algorithms and Menagerie as pymoo algorithms, and `BlackBox`, which makes your function a problem."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pymoo_bio._public import *  # noqa: F403

ALGORITHMS: dict[str, type[Any]]  # type: ignore[no-redef]
"""The classes of the twelve swarm algorithms and of Menagerie, by name."""

__all__ = [
    "ADMAFSA",
    "AFSA",
    "ALGORITHMS",
    "ARO",
    "CDOA",
    "DBO",
    "DGTO",
    "DOA",
    "GTO",
    "SCDBO",
    "SDARO",
    "BlackBox",
    "Epsilon",
    "EpsilonCDOA",
    "EpsilonDOA",
    "Feasibility",
    "Log",
    "Measured",
    "Menagerie",
    "Mixture",
    "Only",
    "Ordered",
    "Penalty",
    "Permutation",
    "Search",
    "Stepped",
    "Vector",
    "algorithm_of",
    "check_search",
    "exceptions",
    "method_of",
    "operators",
    "sampler_of",
    "setting",
]


def __getattr__(name: str) -> Any:
    """Import the public names on first use, so that BlackBox's workers start without pymoo and SciPy."""
    if not name.startswith("__"):
        public_module = importlib.import_module("._public", __name__)
        globals().update({public_name: getattr(public_module, public_name) for public_name in __all__})
    if name not in globals():
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
