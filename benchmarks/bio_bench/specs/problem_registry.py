"""Imports the registry of this project's `problems` package, even if a user's problems.py shadows that package."""

import importlib
import importlib.util
import sys
from pathlib import Path
from types import ModuleType

import pymoo_bio

_PACKAGE_NAME = "problems"
_FALLBACK_PACKAGE_NAME = "_pymoo_bio_problems"


def _import_registry() -> ModuleType:
    package_path = Path(pymoo_bio.__file__).parent.parent / _PACKAGE_NAME / "__init__.py"
    module_spec = importlib.util.find_spec(_PACKAGE_NAME)
    origin = None if module_spec is None else module_spec.origin
    if origin is not None and Path(origin).resolve() == package_path.resolve():
        return importlib.import_module(f"{_PACKAGE_NAME}.registry")

    module_spec = importlib.util.spec_from_file_location(_FALLBACK_PACKAGE_NAME, package_path)
    assert module_spec is not None
    assert module_spec.loader is not None
    package = importlib.util.module_from_spec(module_spec)
    sys.modules[_FALLBACK_PACKAGE_NAME] = package
    module_spec.loader.exec_module(package)
    return importlib.import_module(f"{_FALLBACK_PACKAGE_NAME}.registry")


registry = _import_registry()
