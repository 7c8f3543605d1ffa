"""Imports the optional dependencies, which only an extra installs."""

import importlib
import importlib.util
import sys
from types import ModuleType

from pymoo_bio._utils.pybind11_isolation import load_isolated_extension

MAX_PYTHON_VERSIONS = {
    "anastruct": (3, 14),
    "cantera": (3, 14),
    "egobox": (3, 14),
    "minionpy": (3, 14),
    "PyNomad": (3, 14),
}
"""The latest Python for which each package has wheels. On later ones, the markers in pyproject.toml omit it."""

# minionpy 2.1.1 registers a global exception translator, which turns the C++ exceptions of every other pybind11
# extension into RuntimeError. That hides their ValueError, IndexError, StopIteration and AttributeError, and makes
# `import matplotlib.pyplot` fail.
_ISOLATED_EXTENSIONS = {"minionpy": "minionpy.minionpycpp"}


def check_installed(module_name: str, *, extra: str, required_by: str) -> None:
    """Raise ModuleNotFoundError, with instructions for installation, if the package of `module_name` is missing."""
    package = module_name.partition(".")[0]
    if importlib.util.find_spec(package) is not None:
        return
    python_version = sys.version_info[:2]
    max_version = MAX_PYTHON_VERSIONS.get(package, python_version)
    command = f'pip install ".[{extra}]"'
    if python_version > max_version:
        message = (
            f"{required_by} needs {package}, which has no build for Python {_format_version(python_version)}. "
            f"Use Python {_format_version(max_version)}, and in a clone of pymoo-bio install it with: {command}"
        )
    else:
        message = (
            f"{required_by} needs {package}, which comes with the extra {extra!r}. "
            f"In a clone of pymoo-bio, install it with: {command}"
        )
    raise ModuleNotFoundError(message, name=package)


def import_optional(module_name: str, *, extra: str, required_by: str) -> ModuleType:
    """Import a module that `extra` installs. `required_by` names the feature in the error for a missing package."""
    if sys.modules.get(module_name) is None:
        check_installed(module_name, extra=extra, required_by=required_by)
        if module_name in _ISOLATED_EXTENSIONS:
            load_isolated_extension(_ISOLATED_EXTENSIONS[module_name])
    return importlib.import_module(module_name)


def _format_version(version: tuple[int, int]) -> str:
    return f"{version[0]}.{version[1]}"
