"""Pickles the user's function for a worker, and the extra outputs that the worker sends back."""

import io
import linecache
import operator
import pickle
import sys
from collections.abc import Mapping
from contextlib import suppress
from types import CodeType
from typing import Any, NamedTuple

import cloudpickle

from pymoo_bio._utils.deferred_annotations import DeferredAnnotationPickler
from pymoo_bio._utils.hashing import LAZY_IMPORT_TYPES, resolve_lazy_import


class SerializedExtra(NamedTuple):
    """An extra output's pickle, or None if it cannot be pickled, and the `repr` that replaces an unusable pickle."""

    pickled_value: bytes | None
    fallback_text: str


def serialize_object(obj: object, persistent_ids: Mapping[int, object] | None = None) -> bytes:
    """Pickle `obj` with cloudpickle, including the source lines of any code that is pickled by value.

    `persistent_ids` maps the `id` of an object to the persistent id that replaces that object in the pickle.
    """
    main_module = sys.modules["__main__"]
    if main_module.__name__ == "__mp_main__":  # the main script in a worker of multiprocessing
        cloudpickle.register_pickle_by_value(main_module)
    buffer = io.BytesIO()
    pickler = _SourcePreservingPickler(buffer)
    if persistent_ids:
        pickler.persistent_id = lambda value: persistent_ids.get(id(value))
    pickler.dump(obj)
    return buffer.getvalue()


def serialize_extra(value: object) -> SerializedExtra:
    for dumps in (pickle.dumps, cloudpickle.dumps):
        with suppress(Exception):
            return SerializedExtra(dumps(value), format_safe_repr(value))
    return SerializedExtra(None, format_safe_repr(value))


def deserialize_extra(extra: SerializedExtra) -> object:
    if extra.pickled_value is not None:
        with suppress(Exception):
            return pickle.loads(extra.pickled_value)
    return extra.fallback_text


def format_safe_repr(value: object) -> str:
    """Return `repr(value)`, or the name of its type if `repr` raises an exception."""
    with suppress(Exception):
        return repr(value)
    return f"<{type(value).__name__}>"


class PickleByValueWrapper:
    """Makes any pickler serialize `obj` with `serialize_object`. Unpickling the wrapper gives `obj` itself."""

    def __init__(self, obj: object) -> None:
        self._obj = obj

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (serialize_object(self._obj),)


class _SourcePreservingPickler(DeferredAnnotationPickler):
    """A cloudpickle pickler that includes the filename and the source lines of code objects, which tracebacks need.

    cloudpickle drops the filename, and the cells of a notebook have no file that a worker could read.
    """

    def reducer_override(self, obj: object) -> Any:
        if isinstance(obj, CodeType):
            return _restore_code, (cloudpickle.dumps(obj), obj.co_filename, linecache.getlines(obj.co_filename))
        if isinstance(obj, LAZY_IMPORT_TYPES):  # unpickled as its target: `[target][0]`
            return operator.getitem, ([resolve_lazy_import(obj)], 0)
        return super().reducer_override(obj)


def _restore_code(pickled_code: bytes, filename: str, source_lines: list[str]) -> CodeType:
    if source_lines:
        size = sum(map(len, source_lines))
        modification_time = None  # `linecache.checkcache` never evicts such an entry
        linecache.cache[filename] = (size, modification_time, source_lines, filename)
    return _replace_filename(pickle.loads(pickled_code), filename)


def _replace_filename(code: CodeType, filename: str) -> CodeType:
    """Return a copy of `code` in which it and its nested code objects have this `filename`."""
    constants = tuple(
        _replace_filename(constant, filename) if isinstance(constant, CodeType) else constant
        for constant in code.co_consts
    )
    return code.replace(co_filename=filename, co_consts=constants)
