"""Computes a digest of an object's data and source code.

Journals store the digest of a run's settings, and studies that of a user's algorithm. So the tokens, their order, the
depth limit and the sets of names below are part of the file formats, and must not change.
"""

import ast
import builtins
import functools
import hashlib
import inspect
import sys
import textwrap
from collections.abc import Iterator
from tokenize import TokenError
from types import FunctionType
from typing import Any

import numpy as np

from pymoo_bio._utils.hashing import resolve_lazy_import

_MAX_DEPTH = 6
_DIGEST_LENGTH = 16  # hexadecimal digits

_LIBRARY_PACKAGES = {
    "pymoo",
    "pymoo_bio",
    "nevergrad",
    "nevergrad_bio",
    "numpy",
    "scipy",
    "problems",
    "_pymoo_bio_problems",
}
"""The packages, besides the standard library, whose functions and class attributes are not hashed."""

_IGNORED_KEYS = {"elementwise_runner", "cache", "_cache"}
"""The dict keys and attribute names whose values are not hashed."""

_FROZEN_DICT: Any = getattr(builtins, "frozendict", ())  # Python 3.14 lacks it, and nothing is an instance of ()
_SCALAR_TYPES = (bool, int, float, complex, str, bytes, np.generic)
_CONSTANT_TYPES = (*_SCALAR_TYPES, tuple, _FROZEN_DICT, np.ndarray)


def compute_fingerprint(obj: object, prefix: str = "") -> str:
    """Return a digest of `prefix`, of the scalars and arrays that `obj` contains, and of the user's code in it."""
    digest = hashlib.sha256(prefix.encode())
    try:
        for token in _iterate_tokens(obj, _MAX_DEPTH):
            digest.update(token.encode(errors="replace") + b"\0")
    finally:
        _get_normalized_source.cache_clear()
    return digest.hexdigest()[:_DIGEST_LENGTH]


def _iterate_tokens(obj: object, remaining_depth: int, ancestor_ids: tuple[int, ...] = ()) -> Iterator[str]:
    """Yield the strings that represent `obj` and its descendants, in depth-first order.

    Descending into an object decrements `remaining_depth`, which ends any reference cycle. Dicts and tuples are exempt,
    so cycles among them are detected through `ancestor_ids`: the ids of those entered since the last decrement.
    """
    if id(obj) in ancestor_ids:
        return

    children: list[Any] = []
    if obj is None or obj is np.ma.masked or isinstance(obj, _SCALAR_TYPES):
        yield str(obj)
    elif isinstance(obj, np.ndarray) and obj.dtype != object:
        yield hashlib.sha256(obj.tobytes()).hexdigest()
    elif isinstance(obj, (dict, _FROZEN_DICT)):
        children = [(key, value) for key, value in obj.items() if key not in _IGNORED_KEYS]
    elif isinstance(obj, list | tuple | np.ndarray):
        children = list(obj)
    elif isinstance(obj, functools.partial):
        children = [obj.func, obj.args, obj.keywords]
    elif inspect.isclass(obj):
        yield obj.__name__
        children = [_get_class_attributes(cls) for cls in obj.__mro__ if not _is_defined_in_library(cls)]
    elif inspect.isfunction(obj):
        if not _is_defined_in_library(obj):
            yield _get_normalized_source(obj)
            children = [*_iterate_captured_constants(obj), obj.__defaults__]
    elif not inspect.ismodule(obj):
        children = [type(obj), getattr(obj, "__dict__", None)]

    if remaining_depth == 0:
        return
    if isinstance(obj, (dict, _FROZEN_DICT, tuple)):
        child_depth = remaining_depth
        child_ancestor_ids = (*ancestor_ids, id(obj))
    else:
        child_depth = remaining_depth - 1
        child_ancestor_ids = ()
    for child in children:
        yield from _iterate_tokens(child, child_depth, child_ancestor_ids)


def _get_class_attributes(cls: type) -> dict[str, object]:
    """Return the attributes that `cls` itself defines. `__init__` is the only special name that is included."""
    return {name: value for name, value in vars(cls).items() if name == "__init__" or not name.startswith("__")}


def _iterate_captured_constants(function: FunctionType) -> Iterator[object]:
    """Yield the constants and functions among the global and nonlocal variables that `function` reads.

    Lists and dicts are excluded, since a function often uses them to log its calls.
    """
    try:
        captured = inspect.getclosurevars(function)
    except ValueError:  # a variable of the enclosing function is still unbound
        return
    # getclosurevars orders the globals by the hashes of their names, which differ between processes.
    global_values = {name: captured.globals[name] for name in function.__code__.co_names if name in captured.globals}
    captured_values = {**global_values, **captured.nonlocals}
    for captured_value in captured_values.values():
        # The first call resolves a lazy import, and the digest must be the same before and after that call.
        value = resolve_lazy_import(captured_value)
        if isinstance(value, _CONSTANT_TYPES) or inspect.isfunction(value):
            yield value


def _is_defined_in_library(definition: FunctionType | type) -> bool:
    module_name = definition.__module__ or ""
    package = module_name.partition(".")[0]
    return package in _LIBRARY_PACKAGES or package in sys.stdlib_module_names


@functools.cache  # for the duration of one fingerprint: an object such as a DataFrame reaches a function many times
def _get_normalized_source(function: FunctionType) -> str:
    """Return the source of `function` without comments and formatting, or its bytecode if it has no usable source."""
    if function.__name__ != "<lambda>":  # the source of a lambda is its whole line, including any unrelated code
        try:
            source = textwrap.dedent(inspect.getsource(function))
            return ast.unparse(ast.parse(source))
        except OSError, SyntaxError, TokenError:  # the source file has been deleted or edited
            pass
    code = function.__code__
    scalar_constants = [constant for constant in code.co_consts if isinstance(constant, _SCALAR_TYPES)]
    return repr((code.co_code, code.co_names, scalar_constants))
