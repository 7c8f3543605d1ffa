"""Finds the user's code and the variables that a function refers to, directly or through other functions."""

import dis
import sys
import sysconfig
from collections import deque
from collections.abc import Iterator, Mapping
from functools import cache, lru_cache
from itertools import pairwise
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

from pymoo_bio._utils.hashing import CodeDefinition, get_closure_variables, hash_code, hash_value, resolve_lazy_import

CODE_ATTRIBUTE = "__code__"
"""The `VariableLocation.name` of a function's code object."""

_MAX_FIELD_COUNT = 100  # a dict or an instance with more fields is hashed only as a whole
_MAX_MODULE_DEPTH = 4  # namespaces that are followed in a chain of attributes, such as `package.module.name`
_SCALAR_TYPES = (int, float, complex, str, PurePath)
_PROJECT_PACKAGES = ("pymoo_bio", "nevergrad_bio")
_INSTALLATION_DIRECTORIES = {"site-packages", "dist-packages"}


class VariableLocation(NamedTuple):
    """Where a variable is defined. `owner` is the qualified name of its class or function, and empty for a global.

    Journals store the fields in this order.
    """

    module: str
    owner: str
    name: str


class DependencyVariable(NamedTuple):
    """A variable that a function depends on, with the `digest` of its `value`.

    `is_attribute` is true for an attribute of a module, a class or a function. It is false for a root object, a closure
    variable, and a field of another variable's value.
    """

    location: VariableLocation
    value: object
    digest: str
    is_attribute: bool


class FunctionDependencies:
    """The `variables` that the `roots` depend on, in breadth-first order, and the `namespaces` of their modules.

    The list begins with the roots. The code of installed libraries is not included, but the scalar
    globals that the user's code reads from a library are.
    """

    def __init__(self, *roots: object) -> None:
        self.variables: list[DependencyVariable] = []
        self.namespaces: dict[str, dict[str, Any]] = {}
        self._queue: deque[CodeDefinition] = deque()
        self._visited: set[CodeDefinition] = set()
        self._added_globals: set[tuple[int, str]] = set()  # the id of the namespace, and the name
        for index, root in enumerate(roots):
            self._add_variable(VariableLocation("", "", str(index)), root, is_attribute=False)
        while self._queue:
            definition = self._queue.popleft()
            if isinstance(definition, FunctionType):
                self._visit_function(definition)
            elif isinstance(definition, type):
                self._visit_class(definition)

    def _add_variable(self, location: VariableLocation, value: object, is_attribute: bool = True) -> None:
        """Add a variable and its fields, and enqueue the functions and classes that `value` contains."""
        digest, definitions = hash_value(value)
        self.variables.append(DependencyVariable(location, value, digest, is_attribute))
        self._enqueue_definitions(definitions)
        # Each field has a separate digest, so that a volatile one, such as a counter, hides no change of another.
        for field_name, field_value in _get_fields(value).items():
            field_location = location._replace(name=f"{location.name}.{field_name}")
            field_digest = hash_value(field_value).digest
            self.variables.append(DependencyVariable(field_location, field_value, field_digest, is_attribute=False))

    def _enqueue_definitions(self, definitions: list[Any]) -> None:
        for definition in definitions:
            if definition not in self._visited:
                self._visited.add(definition)
                self._queue.append(definition)

    def _visit_function(self, function: FunctionType) -> None:
        module_name = _get_module_name(function.__globals__)
        closure = get_closure_variables(function)
        references = _find_references(function.__code__)
        self._add_globals(function.__globals__, references.global_names, references.attribute_names)
        if _is_library(module_name):
            # It may be a decorator's wrapper, whose closure contains the user's function.
            self._enqueue_definitions([value for value in closure.values() if isinstance(value, FunctionType)])
            return
        self._add_function_variables(function, module_name, closure)
        self._add_module_attributes(function, references, closure)

    def _add_function_variables(self, function: FunctionType, module_name: str, closure: dict[str, object]) -> None:
        """Add the code, the default arguments, the `closure` variables and the attributes of `function`."""
        code = function.__code__
        owner = code.co_qualname
        code_location = VariableLocation(module_name, owner, CODE_ATTRIBUTE)
        self.variables.append(DependencyVariable(code_location, code, hash_code(code), is_attribute=True))
        for name in ("__defaults__", "__kwdefaults__"):
            if defaults := getattr(function, name):
                self._add_variable(VariableLocation(module_name, owner, name), defaults)
        for name, value in closure.items():
            self._add_variable(VariableLocation(module_name, owner, name), value, is_attribute=False)
        for name, value in vars(function).items():
            if not name.startswith("__"):
                self._add_variable(VariableLocation(module_name, owner, name), value)

    def _add_module_attributes(
        self, function: FunctionType, references: _CodeReferences, closure: dict[str, object]
    ) -> None:
        """Add the attributes of the modules that `function` passes on, captures in its `closure`, or imports."""
        for name in references.escaping_names:
            value = resolve_lazy_import(function.__globals__.get(name))
            if isinstance(value, ModuleType):  # the code that receives a module may read any of its data
                self._add_module_data(value)
        package = function.__globals__.get("__package__")
        imported_modules = [sys.modules.get(name) for name in _expand_imports(references.import_names, package)]
        for value in [*closure.values(), *imported_modules]:
            if isinstance(value, ModuleType):
                self._add_globals(vars(value), references.attribute_names, references.attribute_names)

    def _add_module_data(self, module: ModuleType) -> None:
        """Add every global of `module` that is not callable, unless the module is a library."""
        if not _is_library(module.__name__):
            names = tuple(name for name, value in vars(module).items() if not callable(value))
            self._add_globals(vars(module), names, ())

    def _visit_class(self, cls: type) -> None:
        self._enqueue_definitions(list(cls.__bases__))
        module_name = _normalize_module_name(cls.__module__)
        if _is_library(module_name):
            return
        for name, value in list(vars(cls).items()):
            is_generated = isinstance(value, FunctionType) and value.__code__.co_name == "__annotate__"
            is_internal = name.startswith(("__", "_abc_")) and not isinstance(value, FunctionType)
            if not (is_generated or is_internal):
                self._add_variable(VariableLocation(module_name, cls.__qualname__, name), value)

    def _add_globals(
        self,
        namespace: dict[str, Any],
        names: tuple[str, ...],
        attribute_names: tuple[str, ...],
        remaining_depth: int = _MAX_MODULE_DEPTH,
    ) -> None:
        """Add the `names` of a module's `namespace`. For each value that is a module, add its `attribute_names` too."""
        module_name = _get_module_name(namespace)
        if _is_stdlib_or_project(module_name) or remaining_depth == 0:
            return
        self.namespaces.setdefault(module_name, namespace)
        is_library = _is_library(module_name)
        for name in names:
            if name not in namespace or name.startswith("__"):
                continue
            value = namespace[name]
            if not is_library:
                value = resolve_lazy_import(value)
                if isinstance(value, ModuleType):
                    self._add_globals(vars(value), attribute_names, attribute_names, remaining_depth - 1)
            elif not isinstance(value, _SCALAR_TYPES):
                continue
            global_key = (id(namespace), name)
            if global_key not in self._added_globals:
                self._added_globals.add(global_key)
                self._add_variable(VariableLocation(module_name, "", name), value)


def hash_with_dependencies(value: object) -> str:
    """Hash `value` together with the user's code and the variables that it depends on."""
    digests = [variable.digest for variable in FunctionDependencies(value).variables]
    return hash_value(" ".join(digests)).digest


class _CodeReferences(NamedTuple):
    """The names that a code object and its nested code objects use, in the order of their first use."""

    global_names: tuple[str, ...]
    import_names: tuple[str, ...]
    attribute_names: tuple[str, ...]
    escaping_names: tuple[str, ...]  # globals that are used other than by reading an attribute, as in `f(module)`


@lru_cache(maxsize=4096)
def _find_references(code: CodeType) -> _CodeReferences:
    instructions = list(_iterate_instructions(code))

    def get_operands(*opnames: str) -> tuple[str, ...]:
        operands = (instruction.argval for instruction in instructions if instruction.opname in opnames)
        return tuple(dict.fromkeys(operands))

    escaping_names = (
        instruction.argval
        for instruction, next_instruction in pairwise(instructions)
        if instruction.opname == "LOAD_GLOBAL" and next_instruction.opname != "LOAD_ATTR"
    )
    return _CodeReferences(
        global_names=get_operands("LOAD_GLOBAL", "LOAD_NAME"),
        import_names=get_operands("IMPORT_NAME"),
        attribute_names=get_operands("LOAD_ATTR", "IMPORT_FROM"),
        escaping_names=tuple(dict.fromkeys(escaping_names)),
    )


def _get_fields(value: object) -> Mapping[str, object]:
    """Return the items of a dict, or the attributes of an instance of a user's class or of a bound method's instance.

    The result is empty for any other `value`, for more than `_MAX_FIELD_COUNT` fields, and if a key is not a string.
    """
    instance = value.__self__ if type(value) is MethodType else value
    if type(instance) is dict:
        fields = instance
    elif issubclass(type(instance), type) or _is_library(type(instance).__module__):
        return {}
    else:
        fields = getattr(instance, "__dict__", {})
    is_record = len(fields) <= _MAX_FIELD_COUNT and all(isinstance(name, str) for name in fields)
    return dict(fields) if is_record else {}


def _iterate_instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """Yield the instructions of `code`, including those of nested functions and classes."""
    for instruction in dis.get_instructions(code):
        yield instruction
        if isinstance(instruction.argval, CodeType):
            yield from _iterate_instructions(instruction.argval)


def _expand_imports(import_names: tuple[str, ...], package: str | None) -> list[str]:
    """Return `import_names` as absolute names and as relative to `package`, since the bytecode omits leading dots."""
    relative_names = [f"{package}.{name}".rstrip(".") for name in import_names] if package else []
    return [*import_names, *relative_names]


def _get_module_name(namespace: Mapping[str, Any]) -> str:
    return _normalize_module_name(str(namespace.get("__name__", "__main__")))


def _normalize_module_name(module_name: str) -> str:
    """Map `__mp_main__`, the name under which multiprocessing imports the main script, to `__main__`."""
    return module_name.replace("__mp_main__", "__main__")


def _is_stdlib_or_project(module_name: str) -> bool:
    package = module_name.partition(".")[0]
    is_stdlib = package in sys.stdlib_module_names and _is_library(module_name)
    return is_stdlib or package in _PROJECT_PACKAGES


def _is_library(module_name: str) -> bool:
    """Return whether a module is installed. Its path decides, since a user's module may have any name."""
    package = module_name.partition(".")[0]
    if package in _PROJECT_PACKAGES:
        return True
    if module_name == "__main__":
        return False
    filename = getattr(sys.modules.get(module_name), "__file__", None)
    if not filename:
        return package in sys.stdlib_module_names
    return _is_installed_file(filename)


@cache
def _is_installed_file(filename: str) -> bool:
    path = Path(filename)
    return path.is_relative_to(sysconfig.get_path("stdlib")) or not _INSTALLATION_DIRECTORIES.isdisjoint(path.parts)
