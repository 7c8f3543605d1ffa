"""Evaluates a pymoo problem so that masked and missing values count as failed, and F, G and H are 2-D arrays."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from pymoo.core.problem import Problem

from pymoo_bio.core.missing_values import replace_missing_with_nan, to_float_array
from pymoo_bio.core.points import Array
from pymoo_bio.integration.pymoo.population import OUTPUT_KEYS, get_output_sizes

_EVALUATION_METHODS = ("evaluate", "do", "_evaluate_elementwise")


class _UnmaskingProxy:
    """A proxy of a problem that runs pymoo's evaluation methods, but replaces masked values with NaN.

    pymoo itself discards the mask, and keeps the number under it. The member names are those that pymoo calls.
    """

    evaluate = Problem.evaluate
    do = Problem.do
    _evaluate_elementwise = Problem._evaluate_elementwise

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        # Every evaluation reads these attributes, and `__getattr__` is slow.
        self.requires_kwargs = problem.requires_kwargs
        self.elementwise = problem.elementwise
        self.n_var = problem.n_var
        self.callback = problem.callback
        self.replace_nan_values_by = problem.replace_nan_values_by
        self._evaluate_vectorized = problem._evaluate_vectorized

    def __getattr__(self, name: str) -> Any:
        return getattr(self._problem, name)

    def elementwise_func(self, _proxy: object, *args: Any) -> Any:
        return self._problem.elementwise_func(self._problem, *args)

    def elementwise_runner(self, function: Callable[..., object], X: object) -> list[dict[str, Any]]:
        return [_replace_masked_values(out) for out in self._problem.elementwise_runner(function, X)]

    def _format_dict(self, out: dict[str, object], *args: object) -> dict[str, Any]:
        return self._problem._format_dict(_replace_masked_values(out), *args)


class _NormalizingProxy:
    """A proxy of a problem that overrides an evaluation method, and so may return outputs of any shape."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def __getattr__(self, name: str) -> Any:
        return getattr(self._problem, name)

    def evaluate(self, X: Any, **kwargs: Any) -> dict[str, Any]:
        """Evaluate a batch. `kwargs` must include `return_as_dictionary=True`."""
        if _is_overridden(self._problem, "evaluate"):
            out = self._problem.evaluate(X, **kwargs)
        else:
            out = Problem.evaluate(self, X, **kwargs)
        return _normalize_output(out, self._problem, len(X))

    def do(self, X: Any, return_values_of: list[str], **kwargs: Any) -> dict[str, Any]:
        out = self._problem.do(X, return_values_of, **kwargs)
        return _replace_masked_values({key: values for key, values in out.items() if values is not None})


def wrap_with_output_normalization(problem: Problem) -> Problem:
    """Return a proxy whose `evaluate` normalizes the output of a batch. Overridden methods are still called."""
    for method_name in _EVALUATION_METHODS:
        if _is_overridden(problem, method_name):
            return _NormalizingProxy(problem)
    return _UnmaskingProxy(problem)


def _is_overridden(problem: Problem, method_name: str) -> bool:
    method = getattr(problem, method_name)
    return getattr(method, "__func__", None) is not getattr(Problem, method_name)


def _normalize_output(out: dict[str, Any], problem: Problem, point_count: int) -> dict[str, Any]:
    """Return `out` as arrays, with one row per point in F, G and H. pymoo's individuals accept other shapes too."""
    normalized: dict[str, Any] = {}
    for key, values in out.items():
        if values is None:
            continue
        if key in OUTPUT_KEYS:
            normalized[key] = _reshape_to_rows(key, values, problem, point_count)
        else:
            normalized[key] = values if isinstance(values, list) else np.asarray(values)
    return normalized


def _reshape_to_rows(key: str, values: Any, problem: Problem, point_count: int) -> Array:
    """Return the `values` of the output `key` as a float array with `point_count` rows."""
    expected_shape = (point_count, get_output_sizes(problem)[key])
    if type(values) is np.ndarray and values.shape == expected_shape and values.dtype == float:
        return values
    values = to_float_array(values)
    has_row_per_point = values.shape[:1] == (point_count,)
    if has_row_per_point and key != "F":  # pymoo counts undeclared constraints too
        return values.reshape(point_count, -1)
    is_unambiguous = has_row_per_point or min(expected_shape) <= 1
    if not (is_unambiguous and values.size == math.prod(expected_shape)):
        raise ValueError(
            f"{type(problem).__name__} returned {key} with shape {values.shape}, expected {expected_shape}."
        )
    return values.reshape(expected_shape)


def _replace_masked_values(out: dict[str, object]) -> dict[str, Any]:
    """Return `out` with NaN for masked values in F, G and H. None is kept, since pymoo uses it for an unset output."""
    return out | {key: replace_missing_with_nan(out[key]) for key in OUTPUT_KEYS if out.get(key) is not None}
