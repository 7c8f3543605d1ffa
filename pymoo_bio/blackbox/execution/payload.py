"""The data that a worker receives, so that it evaluates the same function as the main process.

A worker imports the user's modules itself, so its copies lack any later assignment, and include any later edit of their
files. It compares the digests of the function's variables with those of its copies, and requests the values that
differ.
"""

import io
import os
import pickle
import platform
import sys
import uuid
from collections.abc import Callable, Iterable
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

from pymoo_bio._utils.dependencies import DependencyVariable, FunctionDependencies, VariableLocation
from pymoo_bio.blackbox.execution.import_state import (
    find_changed_variables,
    find_owner,
    get_variable,
    hash_variable,
    is_lazily_initialized,
    set_variable,
)
from pymoo_bio.blackbox.execution.serialization import PickleByValueWrapper, serialize_object

_TYPES_WITHOUT_IDENTITY = (type(None), int, float, complex, str, bytes, tuple, CodeType, FunctionType, ModuleType, type)
"""The types for which it is irrelevant whether two variables refer to the same object."""

_last_synchronized_id: str | None = None  # in a worker: the id of the payload whose variables it has assigned last


class ValueRequest(NamedTuple):
    """A worker's response instead of an outcome: it needs the values of the variables at these `locations`."""

    locations: list[VariableLocation]


class FunctionPayload:
    """A function, the digests of its `variables`, and the pickled values of those that workers have requested.

    With `by_value` the function is pickled by `serialize_object`, and otherwise by the executor's pickler.
    """

    def __init__(
        self, function: Callable[..., object], variables: Iterable[DependencyVariable], by_value: bool = True
    ) -> None:
        self.function = function
        self._by_value = by_value
        self._variables: dict[VariableLocation, DependencyVariable] = {}
        for variable in variables:
            is_pickled_with_function = by_value and variable.location.module == "__main__"
            if _is_importable(variable) and not is_pickled_with_function:
                self._variables[variable.location] = variable
        self._digests = {location: variable.digest for location, variable in self._variables.items()}
        self._pickled_values: dict[VariableLocation, bytes] = {}
        self._sender_process = _get_process_identifier()
        self._main_filename = _get_main_filename()
        self._payload_id = uuid.uuid4().hex

    def __getstate__(self) -> dict[str, Any]:
        state = vars(self).copy()
        state["_variables"] = {}
        # An executor's thread may pickle the payload while `supply_values` modifies these dicts.
        state["_digests"] = self._digests.copy()
        state["_pickled_values"] = self._pickled_values.copy()
        if self._by_value:
            state["function"] = PickleByValueWrapper(self.function)
        return state

    def supply_values(self, request: ValueRequest) -> None:
        """Add the requested values that the user has changed. Workers keep their values of the other variables."""
        unsupplied_locations = self._digests.keys() - self._pickled_values.keys()
        requested_locations = [location for location in request.locations if location in unsupplied_locations]
        requested_variables = [self._variables[location] for location in requested_locations]
        for variable in find_changed_variables(requested_variables):
            location = variable.location
            try:
                self._pickled_values[location] = serialize_object(variable.value, self._find_aliases(location))
            except Exception as error:
                if not is_lazily_initialized(location):
                    qualified_name = ".".join(filter(None, location))
                    raise TypeError(
                        f"{qualified_name} has changed since its import, and cannot be pickled for a worker process "
                        f"({error}). Store configuration values separately from locks, open files and connections."
                    ) from None
        for location in set(requested_locations) - self._pickled_values.keys():
            del self._digests[location]

    def synchronize_variables(self) -> ValueRequest | None:
        """In a worker, assign the variables that differ from the sender's.

        If the payload lacks any of their values, assign nothing and return a request for those.
        """
        global _last_synchronized_id
        is_sender = self._sender_process == _get_process_identifier()  # Dask pickles its tasks even for threads
        if is_sender or self._payload_id == _last_synchronized_id:
            return None
        # multiprocessing's `__main__` module is only a copy of the namespace that the script's functions read.
        namespaces = FunctionDependencies(self.function).namespaces
        differing_locations = self._find_differing_locations(namespaces)
        missing_locations = [location for location in differing_locations if location not in self._pickled_values]
        if missing_locations:
            return ValueRequest(missing_locations)
        self._assign_variables(differing_locations, namespaces)
        _last_synchronized_id = self._payload_id
        return None

    def _find_differing_locations(self, namespaces: dict[str, dict[str, Any]]) -> list[VariableLocation]:
        """Return the locations whose owner exists in this process, and whose digest differs from the sender's."""
        has_same_main_script = _get_main_filename() == self._main_filename
        owners = {
            location: find_owner(location, namespaces.get(location.module))
            for location in self._digests
            if location.module != "__main__" or has_same_main_script
        }
        return [
            location
            for location, owner in owners.items()
            if owner is not None and hash_variable(owner, location.name) != self._digests[location]
        ]

    def _assign_variables(self, locations: list[VariableLocation], namespaces: dict[str, dict[str, Any]]) -> None:
        unassigned_values = {location: self._pickled_values[location] for location in locations}

        def load_variable(location: VariableLocation) -> object:
            """Assign a variable if it is still unassigned. Return its value, to which another pickle may refer."""
            owner = find_owner(location, namespaces.get(location.module))
            pickled_value = unassigned_values.pop(location, None)
            if pickled_value is not None:
                unpickler = pickle.Unpickler(io.BytesIO(pickled_value))
                unpickler.persistent_load = load_variable  # type: ignore[method-assign]
                set_variable(owner, location.name, unpickler.load())
            return get_variable(owner, location.name)

        for location in locations:
            load_variable(location)

    def _find_aliases(self, location: VariableLocation) -> dict[int, VariableLocation]:
        """Map the `id` of each variable's value to its first location, unless that is `location`.

        These locations serve as persistent ids, so that a value that refers to another variable's object still does in
        the worker.
        """
        aliases: dict[int, VariableLocation] = {}
        for variable in self._variables.values():
            if not isinstance(variable.value, _TYPES_WITHOUT_IDENTITY):
                aliases.setdefault(id(variable.value), variable.location)
        return {object_id: alias for object_id, alias in aliases.items() if alias != location}


def _is_importable(variable: DependencyVariable) -> bool:
    """Return whether a worker can find `variable` by its location, which excludes lambdas and local definitions."""
    return variable.is_attribute and "<" not in variable.location.owner


def _get_process_identifier() -> str:
    """Return a string that identifies this process across the hosts of a cluster."""
    return f"{platform.node()}:{os.getpid()}"


def _get_main_filename() -> str | None:
    path = getattr(sys.modules["__main__"], "__file__", None)
    return os.path.basename(path) if path else None
