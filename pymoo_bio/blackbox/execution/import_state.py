"""Finds the variables that the user has changed since the import of their module, and accesses them by location."""

import ast
import importlib
import inspect
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from types import CodeType
from typing import Any

from pymoo_bio._utils.dependencies import CODE_ATTRIBUTE, DependencyVariable, VariableLocation
from pymoo_bio._utils.hashing import hash_code, hash_value, resolve_lazy_import

_MISSING = object()
_FUNCTION_ATTRIBUTES = (CODE_ATTRIBUTE, "__defaults__", "__kwdefaults__")
_EMPTY_CONTAINERS = {"dict()": {}, "list()": [], "set()": set[object]()}  # by the source of their expression
_IMPORT_TIMEOUT = 600  # seconds

# These caches are process-wide, since an executor's workers may outlive a BlackBox.
_import_digests_of_changed: dict[VariableLocation, str | None] = {}  # a changed variable's digest after an import
_digests_of_unchanged: dict[VariableLocation, str] = {}  # the digest with which a variable was found to be unchanged


def find_changed_variables(variables: list[DependencyVariable]) -> list[DependencyVariable]:
    """Return the `variables` that have ever differed from the value that an import of their module assigns.

    Any other variable differs in a worker for one of two reasons: the worker's initializer has set it, or each import
    assigns another value, such as a temporary directory. Importing the module in two new processes detects the latter.
    The main script cannot be imported safely, so its variables are compared with the literals in its source instead.
    """
    unclassified_variables = [
        variable
        for variable in variables
        if variable.location not in _import_digests_of_changed
        and _digests_of_unchanged.get(variable.location) != variable.digest
    ]
    locations = [variable.location for variable in unclassified_variables if variable.location.module != "__main__"]
    first_digests = _hash_after_import(locations) if locations else {}
    second_digests = _hash_after_import(locations) if locations else {}
    for variable in unclassified_variables:
        location = variable.location
        import_digest = _hash_main_literal(location) if location.module == "__main__" else first_digests.get(location)
        is_import_deterministic = first_digests.get(location) == second_digests.get(location)
        if is_import_deterministic and import_digest != variable.digest:
            _import_digests_of_changed[location] = import_digest
        else:
            _digests_of_unchanged[location] = variable.digest
    return [variable for variable in variables if variable.location in _import_digests_of_changed]


def is_lazily_initialized(location: VariableLocation) -> bool:
    """Return whether a changed variable is None or empty after an import, so that each process can initialize it."""
    empty_digests = {hash_value(value).digest for value in (None, *_EMPTY_CONTAINERS.values())}
    return _import_digests_of_changed[location] in empty_digests


def find_owner(location: VariableLocation, namespace: dict[str, Any] | None = None) -> Any:
    """Return the namespace, class or function that owns `location` in this process, or None if it does not exist.

    Without the module's `namespace`, the module is imported.
    """
    try:
        owner: Any = namespace or vars(importlib.import_module(location.module))
    except ImportError:
        return None
    if location.owner:
        for name in location.owner.split("."):
            owner = get_variable(owner, name)
            if owner is _MISSING:
                return None
    if location.name in _FUNCTION_ATTRIBUTES:
        owner = inspect.unwrap(owner)
        is_same_function = inspect.isfunction(owner) and owner.__code__.co_qualname == location.owner
        return owner if is_same_function else None
    return owner


def get_variable(owner: Any, name: str) -> Any:
    """Return the value of `name` in a namespace, class or function, or `_MISSING`. Base classes are not searched."""
    if isinstance(owner, dict):
        return resolve_lazy_import(owner.get(name, _MISSING))
    if isinstance(owner, type):
        return vars(owner).get(name, _MISSING)
    return getattr(owner, name, _MISSING)


def set_variable(owner: Any, name: str, value: object) -> None:
    if isinstance(owner, dict):
        owner[name] = value
    else:
        setattr(owner, name, value)


def hash_variable(owner: Any, name: str) -> str | None:
    """Return the digest of the variable `name` of `owner`, or None if it does not exist."""
    value = get_variable(owner, name)
    if value is _MISSING:
        return None
    return hash_code(value) if isinstance(value, CodeType) else hash_value(value).digest


def _hash_after_import(locations: Iterable[VariableLocation]) -> dict[VariableLocation, str | None]:
    """Return the digests at `locations` in a new process, which runs this module. If it fails, the result is empty."""
    with tempfile.TemporaryDirectory() as directory, suppress(subprocess.SubprocessError):
        path = Path(directory, "locations")
        path.write_bytes(pickle.dumps(dict.fromkeys(locations)))
        python_path = os.pathsep.join(entry or "." for entry in sys.path)
        environment = os.environ | {"PYTHONPATH": python_path}
        command = [sys.executable, "-m", __name__, str(path)]
        subprocess.run(command, env=environment, capture_output=True, timeout=_IMPORT_TIMEOUT, check=True)
        return pickle.loads(path.read_bytes())
    return {}


def _hash_main_literal(location: VariableLocation) -> str | None:
    """Return the digest of the literal that the main script assigns to `location`, or None if there is none."""
    with suppress(OSError, SyntaxError, TypeError):
        source = inspect.getsource(sys.modules["__main__"])
        return _hash_main_literals(source).get(location)
    return None


@lru_cache(maxsize=1)
def _hash_main_literals(source: str) -> dict[VariableLocation, str]:
    """Return the digest of each literal that the main script's `source` assigns to a global or a class attribute."""
    module = ast.parse(source)
    bodies_by_owner = {"": module.body}
    bodies_by_owner |= {node.name: node.body for node in module.body if isinstance(node, ast.ClassDef)}
    digests = {}
    for owner, body in bodies_by_owner.items():
        for statement in body:
            if not isinstance(statement, ast.Assign | ast.AnnAssign) or statement.value is None:
                continue
            try:
                digest = hash_value(_evaluate_literal(statement.value)).digest
            except TypeError, ValueError:  # the value is not a literal
                continue
            targets = statement.targets if isinstance(statement, ast.Assign) else [statement.target]
            for target in targets:
                digests[VariableLocation("__main__", owner, ast.unparse(target))] = digest
    return digests


def _evaluate_literal(expression: ast.expr) -> object:
    source = ast.unparse(expression)
    return _EMPTY_CONTAINERS[source] if source in _EMPTY_CONTAINERS else ast.literal_eval(expression)


def _write_import_digests(path: Path) -> None:
    """Replace the pickled locations in the file at `path` with a dict of their digests in this process."""
    locations = pickle.loads(path.read_bytes())
    digests = {location: hash_variable(find_owner(location), location.name) for location in locations}
    path.write_bytes(pickle.dumps(digests))


if __name__ == "__main__":
    _write_import_digests(Path(sys.argv[1]))
