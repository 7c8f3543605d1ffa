"""The declaration and validation of the measurements to which the outputs of a BlackBox are fitted."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymoo_bio.blackbox.execution.outcome import MAX_OUTPUT_ELEMENTS, format_shape
from pymoo_bio.core.missing_values import replace_missing_with_nan
from pymoo_bio.core.objectives import FitData
from pymoo_bio.core.points import Array

_NON_REAL_DTYPE_CODES = "UScMm"  # strings, bytes, complex numbers, dates and durations


class Measured:
    """The measurements to which one output is fitted, for the argument `fit` of `BlackBox`.

    Parameters
    ----------
    values : number or array
        At most 100,000 measurements, in the order of the output's elements. NaN or None marks a missing one.
    sigma : number or array, optional
        The standard deviations of the measurements. Each residual is divided by its standard deviation, and the
        standard errors of the parameters are based on `sigma`. Without it, the residuals are unweighted, and the
        standard errors are based on their scatter.
    at : array, optional
        The independent variable of the measurements, such as time or voltage. The report plots the curve against it.

    Examples
    --------
    >>> Measured([0.76, 0.74, None, 0.1], sigma=0.002, at=[0.0, 0.2, 0.4, 0.56])
    <Measured: 3 of 4 values, with sigma>
    """

    def __init__(self, values: ArrayLike, sigma: ArrayLike | None = None, at: ArrayLike | None = None) -> None:
        self.values = to_real_array(values, "The measurements").squeeze()
        is_measured = ~np.isnan(self.values)
        if not is_measured.any() or np.isinf(self.values).any():
            raise ValueError(
                "The measurements must be finite numbers, or NaN where they are missing, and at least one must be "
                f"present, got {values!r:.80}."
            )
        self.sigma = None if sigma is None else self._broadcast_to_values(sigma, "sigma")
        if self.sigma is not None:
            is_invalid = is_measured & ~((self.sigma > 0) & (self.sigma < np.inf))
            if is_invalid.any():
                raise ValueError(
                    f"sigma must be finite and above 0 for each measurement, got {self.sigma[is_invalid][0]:g}. "
                    "To exclude a measurement, set its value to NaN."
                )
        self.at = None if at is None else self._broadcast_to_values(at, "at")

    def __repr__(self) -> str:
        n_measured = np.count_nonzero(~np.isnan(self.values))
        sigma_suffix = "" if self.sigma is None else ", with sigma"
        return f"<Measured: {n_measured:,} of {self.values.size:,} values{sigma_suffix}>"

    def _broadcast_to_values(self, argument: ArrayLike, parameter_name: str) -> Array:
        """Broadcast `argument` to the shape of `values`. If that is a non-square matrix, it may have one per row."""
        array = to_real_array(argument, parameter_name)
        shape = self.values.shape
        if len(shape) == 2 and shape[0] != shape[1] and array.shape == (shape[0],):
            array = array[:, None]
        try:
            return np.broadcast_to(array if len(shape) > 1 else array.squeeze(), shape)
        except ValueError:
            raise ValueError(
                f"{parameter_name} has {format_shape(array.shape)}, but the measurements have {format_shape(shape)}. "
                "Pass one number per measurement, or a shape that broadcasts to the measurements."
            ) from None


def to_real_array(values: object, subject: str) -> Array:
    """Return a copy of `values` as a float array, with NaN for missing values. Error messages begin with `subject`."""
    try:
        array = np.asarray(replace_missing_with_nan(values))
        real_array = None if array.dtype.kind in _NON_REAL_DTYPE_CODES else array.astype(float)
    except TypeError, ValueError:
        real_array = None
    if real_array is None:
        raise TypeError(f"{subject} must be real numbers in a rectangular array, got {values!r:.80}.")
    if real_array.size > MAX_OUTPUT_ELEMENTS:
        raise ValueError(
            f"{subject} must have at most {MAX_OUTPUT_ELEMENTS:,} elements, got {real_array.size:,}. "
            "Downsample the data."
        )
    return real_array


def parse_fit_data(fit: Any) -> dict[str, FitData]:
    """Validate the argument `fit` of a BlackBox, and return the data for each output name."""
    if fit is None:
        return {}
    if not (isinstance(fit, Mapping) and fit and all(isinstance(name, str) and name for name in fit)):
        raise TypeError(
            "fit must name each output: it must be a non-empty dict whose keys are non-empty strings, "
            f'as in {{"current": amperes}}, got {fit!r:.80}.'
        )
    fit_data = {}
    for name, data in fit.items():
        try:
            measured = data if isinstance(data, Measured) else Measured(data)
        except (TypeError, ValueError) as error:
            hint = " To pass a sigma, use Measured(values, sigma)." if isinstance(data, tuple) else ""
            raise type(error)(f"In fit, for {name!r}: {error}{hint}") from None
        fit_data[name] = FitData(measured.values, measured.sigma, measured.at)
    return fit_data


def serialize_array(array: Any) -> Any:
    """Convert `array` to nested lists for JSON, with None for non-finite elements. Return a number or None as it is."""
    if not isinstance(array, np.ndarray):
        return array
    return np.where(np.isfinite(array), array, np.array(None)).tolist()
