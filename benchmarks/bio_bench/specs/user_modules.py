"""Loads a user's Python file and the sibling modules that it imports, in this process or on another machine."""

import ast
import atexit
import hashlib
import importlib
import shutil
import sys
import tempfile
import threading
import types
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cloudpickle

from bio_bench.exceptions import StudyError
from bio_bench.specs.smoke_test import format_error_location

_PROJECT_PACKAGES = ("problems", "pymoo_bio", "nevergrad_bio", "bio_bench")
"""Directories that are never collected as sibling packages, even for a user's file in this project's checkout."""

_IMPORT_LOCK = threading.RLock()  # a Dask worker has several threads


class UserModule:
    """A picklable snapshot of a user's file and of its sibling modules, from which any process can import the file.

    `sources` has the contents of each file, by its POSIX path relative to the directory of `path`.
    """

    _current_load_id = uuid.uuid4()

    @classmethod
    def invalidate_modules(cls) -> None:
        """Make later instances execute their files again, which may read data or environment variables at import."""
        cls._current_load_id = uuid.uuid4()

    def __init__(self, path: str) -> None:
        self._load_id = self._current_load_id
        self.unresolved_path = path
        self.path = Path(path).expanduser().resolve()
        if not self.path.is_file():
            cause = "is not a regular file" if self.path.exists() else "does not exist"
            raise StudyError(f"The path {path} {cause}. Relative paths are resolved against the current directory.")
        self.sources: dict[str, bytes] = {}
        self._collect_sources(self.path)

    def load_object(self, name: str) -> Any:
        """Import the file if necessary, and return its global variable `name`."""
        with _IMPORT_LOCK:
            module = self._import_module()
        if not hasattr(module, name):
            global_names = ", ".join(global_name for global_name in vars(module) if not global_name.startswith("__"))
            raise StudyError(
                f"{self.path.name} does not define {name!r}. The file defines: {global_names or 'nothing'}."
            )
        return getattr(module, name)

    def extract_reachable_source(self, name: str) -> str:
        """Return the source code that `name` may depend on, without comments and formatting.

        It has the definitions that `name` refers to transitively, the statements that may have side effects, and all
        sibling modules.
        """
        module_body = self._parse_source(self.path.name).body
        statements = [statement for statement in module_body if not _is_ignorable(statement)]
        reachable_names = {name}
        while True:
            reachable_statements = [statement for statement in statements if _can_affect(statement, reachable_names)]
            referenced_names = _collect_referenced_names(reachable_statements)
            if referenced_names <= reachable_names:
                break
            reachable_names |= referenced_names
        sibling_trees = [self._parse_source(filename) for filename in self._list_sibling_filenames()]
        return "\n".join(ast.unparse(node) for node in [*reachable_statements, *sibling_trees])

    def _list_sibling_filenames(self) -> list[str]:
        return [filename for filename in sorted(self.sources) if filename != self.path.name]

    def _parse_source(self, filename: str) -> ast.Module:
        try:
            return ast.parse(self.sources[filename], filename)
        except (SyntaxError, ValueError) as error:
            raise StudyError(f"{filename} is not valid Python in UTF-8: {error}") from None

    def _collect_sources(self, path: Path) -> None:
        """Add the file at `path` to `sources`, and recursively the sibling modules and packages that it imports."""
        filename = path.relative_to(self.path.parent).as_posix()
        if filename in self.sources:
            return
        self.sources[filename] = path.read_bytes()
        for module_name in _iter_top_level_imports(self._parse_source(filename)):
            sibling_path = self.path.parent / module_name
            candidate_paths = [sibling_path.with_suffix(".py")]
            if sibling_path.is_dir() and module_name not in _PROJECT_PACKAGES:
                candidate_paths += sorted(sibling_path.rglob("*.py"))
            for candidate_path in candidate_paths:
                if candidate_path.is_file():
                    self._collect_sources(candidate_path)

    def _import_module(self) -> types.ModuleType:
        """Execute the file as a module whose name is a digest of the sources, once per load id."""
        content = repr((str(self.path), sorted(self.sources.items())))
        module_name = f"_bio_bench_user_{hashlib.sha256(content.encode()).hexdigest()[:16]}"
        if getattr(sys.modules.get(module_name), "__load_id__", None) == self._load_id:
            return sys.modules[module_name]

        source_directory = self._prepare_source_directory()
        module = types.ModuleType(module_name)
        sys.modules[module_name] = module
        module.__file__ = str(source_directory / self.path.name)
        vars(module)["__load_id__"] = self._load_id
        cloudpickle.register_pickle_by_value(module)  # the workers of a BlackBox cannot import it by this name

        # A sibling such as problems.py shadows a loaded module of the same name, but only during this import.
        sibling_names = {filename.split("/")[0].removesuffix(".py") for filename in self._list_sibling_filenames()}
        shadowed_modules = _pop_loaded_modules(sibling_names)
        sys.path.insert(0, str(source_directory))
        importlib.invalidate_caches()
        original_dont_write_bytecode = sys.dont_write_bytecode
        sys.dont_write_bytecode = True
        try:
            exec(compile(self.sources[self.path.name], module.__file__, "exec"), vars(module))
        except (Exception, SystemExit) as error:
            del sys.modules[module_name]
            location = format_error_location(error)
            raise StudyError(
                f"Importing {self.path.name} failed with {type(error).__name__}: {error} ({location})"
            ) from error
        finally:
            sys.dont_write_bytecode = original_dont_write_bytecode
            sys.path.remove(str(source_directory))
            sys.path.append(str(source_directory))  # for imports inside the user's functions
            sys.modules.update(shadowed_modules)
        return module

    def _prepare_source_directory(self) -> Path:
        """Return a directory with `sources`: the original, or a temporary one if its files are missing or differ."""
        directory = self.path.parent
        if all(_has_content(directory / filename, source) for filename, source in self.sources.items()):
            return directory
        directory = Path(tempfile.mkdtemp(prefix="bio-bench-"))
        atexit.register(shutil.rmtree, directory, ignore_errors=True)
        for filename, source in self.sources.items():
            path = directory / filename
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(source)
        return directory


def _has_content(path: Path, content: bytes) -> bool:
    return path.is_file() and path.read_bytes() == content


def _pop_loaded_modules(top_level_names: set[str]) -> dict[str, types.ModuleType]:
    """Remove the modules with these `top_level_names`, and their submodules, from `sys.modules`, and return them."""
    module_names = [name for name in list(sys.modules) if name.split(".")[0] in top_level_names]
    return {name: sys.modules.pop(name) for name in module_names}


def _iter_top_level_imports(tree: ast.Module) -> Iterator[str]:
    """Yield the first component of the module name of each absolute import anywhere in `tree`."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            yield node.module.split(".")[0]


def _collect_referenced_names(statements: list[ast.stmt]) -> set[str]:
    return {node.id for statement in statements for node in ast.walk(statement) if isinstance(node, ast.Name)}


def _can_affect(statement: ast.stmt, names: set[str]) -> bool:
    """Return whether `statement` binds one of `names`, or may have arbitrary side effects."""
    bound_names = _get_bound_names(statement)
    return not bound_names or not names.isdisjoint(bound_names)


def _get_bound_names(statement: ast.stmt) -> list[str]:
    """Return the names that a definition, an import or an assignment binds, or [] for any other `statement`."""
    if isinstance(statement, ast.FunctionDef | ast.ClassDef):
        return [statement.name]
    if isinstance(statement, ast.Import | ast.ImportFrom):
        return [(alias.asname or alias.name).split(".")[0] for alias in statement.names if alias.name != "*"]
    if isinstance(statement, ast.Assign):
        return [target.id for target in statement.targets if isinstance(target, ast.Name)]
    return []


def _is_ignorable(statement: ast.stmt) -> bool:
    """Return whether `statement` has no effect on import: a `__main__` block, or a constant such as a docstring."""
    if isinstance(statement, ast.If):
        return ast.unparse(statement.test) == "__name__ == '__main__'"
    return isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Constant)
