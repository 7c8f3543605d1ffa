"""Digests of bytecode and of data, for change detection. Equal digests do not prove equal behaviour.

Journals store these digests, so what is hashed must not change.
"""

import copyreg
import dis
import hashlib
import inspect
import pickle
import random
import tempfile
import types
from contextlib import suppress
from functools import cached_property, lru_cache
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

type CodeDefinition = FunctionType | type | ModuleType

LAZY_IMPORT_TYPES = getattr(types, "LazyImportType", ())  # Python 3.14 lacks it, and nothing is an instance of ()

_DIGEST_LENGTH = 16  # hexadecimal digits

_PROCESS_LOCAL_TYPES = (np.random.Generator, np.random.RandomState, random.Random, tempfile.TemporaryDirectory)
"""The types whose state differs between processes. Only the type of such a value is hashed."""


class HashedValue(NamedTuple):
    """The digest of a value, and the functions, classes and modules that the value contains."""

    digest: str
    definitions: list[CodeDefinition]


def hash_value(value: object) -> HashedValue:
    """Hash the data that a pickle of `value` would contain. Functions, classes and modules are hashed by name."""
    pickler = _HashingPickler()
    with suppress(Exception):  # a proxy object may raise any exception; the digest then covers the preceding data
        pickler.dump(value)
    return HashedValue(pickler.sha256.hexdigest()[:_DIGEST_LENGTH], pickler.definitions)


@lru_cache(maxsize=4096)
def hash_code(code: CodeType) -> str:
    """Hash the bytecode of `code`, without docstring and line numbers. The source may be missing, or edited since."""
    instructions = [
        (instruction.opname, _normalize_operand(instruction.argval))
        for instruction in dis.get_instructions(code)
        if instruction.opname != "NOP"
    ]
    return hashlib.sha256(ascii(instructions).encode()).hexdigest()[:_DIGEST_LENGTH]


def get_closure_variables(function: FunctionType) -> dict[str, object]:
    """Return the variables of enclosing functions that `function` uses, except those that are still unbound."""
    variables = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):
        with suppress(ValueError):
            variables[name] = cell.cell_contents
    return variables


def resolve_lazy_import(value: Any) -> Any:
    """Return the target of a `lazy import`, or None if the import fails. Return any other `value` unchanged."""
    if not isinstance(value, LAZY_IMPORT_TYPES):
        return value
    with suppress(ImportError):
        return value.resolve()
    return None


def _normalize_operand(operand: object) -> object:
    """Return an instruction's `operand` in a form whose `repr` is the same in every process."""
    if isinstance(operand, CodeType):
        return hash_code(operand)
    if isinstance(operand, frozenset):  # its iteration order differs between processes
        return sorted(map(repr, operand))
    return operand


class _HashingPickler(pickle.Pickler):
    """A pickler that writes into a SHA-256 hash, and substitutes a description for any object that it cannot pickle."""

    def __init__(self) -> None:
        self.sha256 = hashlib.sha256()
        self.definitions: list[CodeDefinition] = []
        super().__init__(types.SimpleNamespace(write=self._update_hash), pickle.HIGHEST_PROTOCOL)

    def persistent_id(self, value: object) -> object:
        if isinstance(value, set | frozenset):  # its iteration order differs between processes
            return sorted(hash_value(element).digest for element in value)
        return None

    def reducer_override(self, value: Any) -> Any:
        if value is list or type(value) in copyreg.dispatch_table:  # `list` reconstructs every description, below
            return NotImplemented
        description = self._describe_value(value)
        if description is None:
            try:
                reduced = value.__reduce_ex__(pickle.HIGHEST_PROTOCOL)
            except Exception:  # an unpicklable object, such as a lock or a connection
                reduced = type(value).__name__
            if not isinstance(reduced, str):
                return reduced
            description = [reduced]
        # Pickle the description as a list. Its items are pickled after it is memoized, so reference cycles terminate.
        return list, (), None, iter(description)

    def _describe_value(self, value: Any) -> list[object] | None:
        """Return the objects that are hashed instead of `value`, or None if its own pickle is hashed."""
        if isinstance(value, LAZY_IMPORT_TYPES):
            return [resolve_lazy_import(value)]
        if isinstance(value, FunctionType | type | ModuleType):
            self.definitions.append(value)
            name = getattr(value, "__qualname__", value.__name__)
            if isinstance(value, FunctionType) and "<" in name:  # a lambda or a local function has no unique name
                return [hash_code(value.__code__), value.__defaults__, get_closure_variables(value)]
            return [name]
        if isinstance(value, _PROCESS_LOCAL_TYPES):
            return [type(value)]
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, cached_property):
            return [value.func]
        if wrapped := inspect.getattr_static(value, "__wrapped__", None):  # such as `lru_cache` and `staticmethod`
            return [getattr(value, "__wrapped__", wrapped)]
        return None

    def _update_hash(self, data: Any) -> None:
        self.sha256.update(data.raw() if isinstance(data, pickle.PickleBuffer) else data)
