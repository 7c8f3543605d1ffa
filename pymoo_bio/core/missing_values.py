"""Conversion of missing values (None, masked entries, pandas' NA and NaT) to NaN, which marks a failed evaluation."""

from typing import Any

import numpy as np

from pymoo_bio.core.points import Array

_PANDAS_MISSING_TYPE_NAMES = ("NAType", "NaTType")  # compared by name, since pandas is slow to import


def is_missing(value: object) -> bool:
    """Return whether the scalar `value` is NaN, None, masked, or pandas' NA or NaT."""
    if isinstance(value, float):
        return value != value
    return value is None or value is np.ma.masked or type(value).__name__ in _PANDAS_MISSING_TYPE_NAMES


def replace_missing_with_nan(value: Any) -> Any:
    """Return the number, array or nested list `value` with NaN for each missing entry.

    `np.asarray` alone would drop a mask and expose the data beneath it.
    """
    if type(value) is np.ndarray and value.dtype.kind == "f":
        return value
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, value.data)
    if isinstance(value, list | tuple):
        return [replace_missing_with_nan(element) for element in value]
    if getattr(value, "dtype", None) is not None and _is_nullable_dtype(value.dtype):
        return np.array(replace_missing_with_nan(np.asarray(value).tolist()))
    return np.nan if is_missing(value) else value


def to_float_array(value: object) -> Array:
    """Convert `value` to a new float array, with NaN for each missing entry."""
    return np.array(replace_missing_with_nan(value), dtype=float)


def _is_nullable_dtype(dtype: Any) -> bool:
    """Return whether `dtype` can hold None or NA, as `object` and pandas' extension types can."""
    return dtype == object or hasattr(dtype, "na_value")  # noqa: E721 (a dtype equals a type, but is not one)
