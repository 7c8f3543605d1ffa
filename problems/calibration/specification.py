"""The types that declare the curve fits and the worst-case designs, and factories of their parameters."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from ..base import Array
from ..simulations.specification import DesignValues

CurveOutputs = dict[str, Any]
"""A simulation's outputs by name. Each is an array or a scalar."""


class CurveParameter(NamedTuple):
    """A parameter's bounds and scale. For a fit, `true_value` is the value that generated the data."""

    low: float
    high: float
    true_value: float | None = None
    is_logarithmic: bool = False


def create_log_parameter(low: float, high: float, true_value: float | None = None) -> CurveParameter:
    """Create a parameter that is optimized on a logarithmic scale."""
    return CurveParameter(low, high, true_value, is_logarithmic=True)


class MeasurementNoise(NamedTuple):
    """The noise of a curve's measurements.

    Its standard deviation is ``absolute + relative * abs(value)``. Each measurement is missing with
    `missing_probability`.
    """

    absolute: float
    relative: float = 0.0
    missing_probability: float = 0.0


class CurveProblemSpec(NamedTuple):
    """A curve fit, which has `noise_by_curve`, or a design, which has `optimization_arguments` for its `BlackBox`.

    `simulate.__name__` is the public name of the problem, and `simulator` is the name of the module that it needs.
    `x_values` are the abscissae of the curves. The outputs are rounded to `significant_digits`, as if they were parsed
    from a solver's text output.
    """

    simulate: Callable[[DesignValues], CurveOutputs]
    simulator: str
    parameters: Mapping[str, CurveParameter]
    noise_by_curve: Mapping[str, MeasurementNoise] = {}
    optimization_arguments: Mapping[str, Any] = {}
    x_values: Array | None = None
    significant_digits: int | None = None
    held_out: bool = False


def create_numbered_parameters(
    prefix: str, true_values: Sequence[float | None], template: CurveParameter
) -> dict[str, CurveParameter]:
    """Create the parameters `<prefix>1`, `<prefix>2` and so on: copies of `template`, one per true value."""
    return {
        f"{prefix}{number}": template._replace(true_value=true_value)
        for number, true_value in enumerate(true_values, 1)
    }
