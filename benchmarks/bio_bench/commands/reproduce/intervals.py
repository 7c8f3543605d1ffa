"""The interval rule that classifies a published value as beaten, matched or missed. Lower values are better."""

import math
from decimal import Decimal

import numpy as np

from pymoo_bio.core.points import Array

_RESAMPLE_COUNT = 2000


def classify_result(published_text: str, standard_error: float, reproduced_interval: tuple[float, float]) -> str:
    """Return "matched" if the published and the reproduced interval overlap, and otherwise "beaten" or "missed".

    The published interval is the value of `published_text`, plus or minus half a unit of its last digit and twice its
    `standard_error`. A published 0 has no rounding error.
    """
    published_value = float(published_text)
    rounding_error = 0.0
    if published_value:
        rounding_error = 0.5 * 10.0 ** int(Decimal(published_text).as_tuple().exponent)
    half_width = rounding_error + 2 * standard_error + 1e-12 * abs(published_value)
    lower, upper = reproduced_interval
    if not lower <= published_value + half_width:  # also true for NaN
        return "missed"
    return "beaten" if upper < published_value - half_width else "matched"


def compute_mean_interval(values: Array) -> tuple[float, float]:
    """Return the 95% bootstrap interval of the mean of `values`.

    Unlike with a t interval, one large outlier cannot push the lower limit below the other values.
    """
    if not np.isfinite(values).all():  # an infeasible run, which no paper reports
        return math.inf, math.inf
    return compute_percentile_interval(draw_bootstrap_samples(values).mean(axis=1))


def compute_minimum_interval(values: Array) -> tuple[float, float]:
    """Return the 95% bootstrap interval of the minimum of the finite `values`.

    No resample has a smaller minimum, so the lower limit is the upper limit reflected about the observed minimum.
    """
    finite_values = values[np.isfinite(values)]
    if not len(finite_values):
        return math.inf, math.inf
    _, upper = compute_percentile_interval(draw_bootstrap_samples(finite_values).min(axis=1))
    return 2 * finite_values.min() - upper, upper


def draw_bootstrap_samples(values: Array, seed: int = 0) -> Array:
    """Resample `values` with replacement. Return an array of shape (resamples, len(`values`))."""
    return np.random.default_rng(seed).choice(values, (_RESAMPLE_COUNT, len(values)))


def compute_percentile_interval(estimates: Array) -> tuple[float, float]:
    """Return the central 95% interval of `estimates`."""
    lower, upper = np.quantile(estimates, [0.025, 0.975], method="nearest")
    return float(lower), float(upper)
