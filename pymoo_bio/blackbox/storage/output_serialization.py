"""Serializes the function's outputs to JSON, and deserializes them."""

import json
from typing import Any

import numpy as np

from pymoo_bio.blackbox.execution.serialization import format_safe_repr

_ARRAY_KEY = "__array__"
_JSON_DTYPE_CODES = "biufU"  # the values of `dtype.kind` whose elements JSON can represent


def serialize_outputs(outputs: dict[str, object]) -> str:
    """Return `outputs` as JSON. Arrays keep their dtype and shape. An unsupported object is stored as its repr."""
    return json.dumps({name: _to_json_value(value, ()) for name, value in outputs.items()})


def deserialize_outputs(text: str) -> dict[str, Any]:
    return json.loads(text, object_hook=_restore_array) if _ARRAY_KEY in text else json.loads(text)


def _to_json_value(value: Any, ancestor_ids: tuple[int, ...]) -> Any:
    """Convert `value` to types that JSON supports. `ancestor_ids` identifies its containers, to detect cycles."""
    if id(value) in ancestor_ids:
        return "..."
    ancestor_ids = (*ancestor_ids, id(value))
    if type(value) is np.ndarray and value.dtype.kind in _JSON_DTYPE_CODES:
        elements = value.ravel().tolist()
        if value.dtype != float:
            elements = _to_json_value(elements, ancestor_ids)
        return {_ARRAY_KEY: elements, "dtype": value.dtype.str, "shape": value.shape}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _to_json_value(item, ancestor_ids) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_to_json_value(item, ancestor_ids) for item in value]
    if isinstance(value, np.floating):  # a long double, which `tolist` does not convert
        return float(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    return format_safe_repr(value)


def _restore_array(json_object: dict[str, Any]) -> Any:
    """Return the array that `json_object` represents, or `json_object` itself if it is an ordinary dict."""
    if json_object.keys() != {_ARRAY_KEY, "dtype", "shape"}:
        return json_object
    return np.array(json_object[_ARRAY_KEY], json_object["dtype"]).reshape(json_object["shape"])
