"""Supports users' functions whose annotations cannot be evaluated, as with imports under `TYPE_CHECKING`."""

import inspect
from annotationlib import Format, ForwardRef
from collections.abc import Callable
from types import FunctionType
from typing import Any

import cloudpickle


def get_signature(function: Callable[..., Any]) -> inspect.Signature:
    """Return the signature of `function`, with a forward reference for each undefined name in an annotation."""
    return inspect.signature(function, annotation_format=Format.FORWARDREF)


class DeferredAnnotationPickler(cloudpickle.Pickler):
    """A cloudpickle pickler that omits the annotations of a function if evaluating them fails."""

    def reducer_override(self, obj: object) -> Any:
        if isinstance(obj, ForwardRef):  # as the type of a dataclass field, it refers to all globals of its module
            return ForwardRef, (obj.__forward_arg__,)
        try:
            return super().reducer_override(obj)
        except Exception:
            if not isinstance(obj, FunctionType):
                raise
            return super().reducer_override(_copy_without_annotations(obj))


def _copy_without_annotations(function: FunctionType) -> FunctionType:
    clone = FunctionType(
        function.__code__,
        function.__globals__,
        function.__name__,
        function.__defaults__,
        function.__closure__,
        function.__kwdefaults__,
    )
    for name in ("__module__", "__qualname__", "__doc__", "__dict__"):
        setattr(clone, name, getattr(function, name))
    return clone
