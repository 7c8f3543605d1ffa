"""The error of a result, `f - best_known`.

Margins and ties apply to errors, so that adding a constant to the objective changes neither.
"""

import math

import pandas as pd

from bio_bench.study_data import StudyData

OBJECTIVE_DIGITS = 14
"""The number of significant digits of an objective value that floating-point rounding leaves intact."""
ERROR_DIGITS = 12
"""The number of significant digits in which two errors must agree to be a tie."""


def attach_optima(study: StudyData) -> pd.DataFrame:
    """Return the study's runs with their problem's column `best_known`, which is NaN for an unknown optimum."""
    return study.runs.assign(best_known=study.runs["problem"].map(study.problems["best_known"]))


def compute_resolution(optimum: float, digit_count: int = OBJECTIVE_DIGITS) -> float:
    """Return one unit in the last of `digit_count` significant digits of `optimum`, or 0 if `optimum` is 0 or NaN."""
    if optimum == 0 or math.isnan(optimum):
        return 0.0
    exponent = math.floor(math.log10(abs(optimum)))
    return 10.0 ** (exponent + 1 - digit_count)


def round_error(value: float, optimum: float = math.nan) -> float:
    """Return `value - optimum`, rounded so that results which differ only by floating-point error are equal.

    If `optimum` is NaN, `value` itself is the error.
    """
    error = value if math.isnan(optimum) else value - optimum
    resolution = compute_resolution(optimum)
    if resolution > 0 and math.isfinite(error):
        error -= math.remainder(error, resolution)
    return float(f"{error:.{ERROR_DIGITS}g}")
