"""The scales of outputs that are constrained to equal 0. The tolerance of such an equality is relative to its scale.

Any other equality uses its target value as its scale. An estimated scale never exceeds 1, so it can only tighten
pymoo's absolute tolerance.
"""

import math
from collections.abc import Iterable
from itertools import islice

import numpy as np

from pymoo_bio.blackbox.definition.objectives import BlackBoxOptimizationConfig
from pymoo_bio.blackbox.execution.outcome import CallOutcome
from pymoo_bio.core.points import Array

MIN_SAMPLE_SIZE = 3
"""The number of results that an estimate needs. Fewer could all be known solutions, which do not show the scale."""

_MAX_SAMPLE_SIZE = 100
_MIN_UNIT_SCALE_MAGNITUDE = 0.1  # an output that reaches this magnitude has the scale 1
_MAX_ROUNDING_RESIDUAL = 1e-12  # in a small sample, a value up to this may be the rounding error of a known solution
_MIN_MAGNITUDE = 1e-15  # values below this are treated as rounding errors in a sample of any size


def estimate_equality_scales(
    optimization_config: BlackBoxOptimizationConfig, outcomes: Iterable[CallOutcome], allow_single_value: bool = False
) -> dict[str, float]:
    """Estimate the scale of each output that must equal 0, from the first complete successes among `outcomes`.

    An output with fewer than `MIN_SAMPLE_SIZE` values is omitted. With `allow_single_value`, as during a run, one value
    is sufficient, unless it is small enough to be the rounding error of a known solution.
    """
    if not optimization_config.zero_equality_names:
        return {}
    successes = (outcome for outcome in outcomes if outcome.cause is None and not outcome.is_partial)
    table = optimization_config.create_output_table(list(islice(successes, _MAX_SAMPLE_SIZE)))
    magnitudes_by_name = {}
    for name in optimization_config.zero_equality_names:
        values = (optimization_config.compute_output_value(name, row) for row in table)
        magnitudes = np.array([np.nanmax(np.abs(value)) for value in values])
        has_informative_value = (magnitudes > _MAX_ROUNDING_RESIDUAL).any()
        if len(magnitudes) >= MIN_SAMPLE_SIZE or (allow_single_value and has_informative_value):
            magnitudes_by_name[name] = magnitudes
    return compute_scales_from_magnitudes(magnitudes_by_name)


def compute_scales_from_magnitudes(magnitudes_by_name: dict[str, Array]) -> dict[str, float]:
    """Return each output's largest finite magnitude, rounded down to a power of 10, or 1 if it is at least 0.1.

    An output that was always 0 is omitted.
    """
    scales = {}
    for name, magnitudes in magnitudes_by_name.items():
        max_magnitude = magnitudes[np.isfinite(magnitudes)].max(initial=0)
        if max_magnitude < _MIN_MAGNITUDE:  # a rounding error is proportional to the terms that have cancelled
            max_magnitude /= np.finfo(float).eps
        if max_magnitude >= _MIN_UNIT_SCALE_MAGNITUDE:
            scales[name] = 1.0
        elif max_magnitude:
            scales[name] = 10.0 ** math.floor(math.log10(max_magnitude))
    return scales
