"""Loads a pybind11 extension without affecting the other pybind11 extensions of the process."""

import ctypes
import importlib.util
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.machinery import PathFinder

_INTERNALS_KEY_PREFIX = "__pybind11_internals_"
_MAX_LOAD_SECONDS = 1.0
_LOCK = threading.Lock()


def load_isolated_extension(module_name: str) -> None:
    """Put a package's pybind11 extension in `sys.modules`, with private registries of types and exception translators.

    pybind11 extensions share these registries (the "internals") through a capsule in the interpreter's state dict. An
    extension looks the capsule up when it is initialized, creates it if it is missing, and caches the pointer. So an
    extension that is loaded while the shared capsules are hidden keeps registries that no other extension uses.
    """
    package_name = module_name.rpartition(".")[0]
    package_spec = importlib.util.find_spec(package_name)
    spec = None if package_spec is None else PathFinder.find_spec(module_name, package_spec.submodule_search_locations)
    if spec is None or spec.loader is None:
        raise ModuleNotFoundError(f"No module named {module_name!r}", name=module_name)
    state_dict = _get_interpreter_state_dict()
    with _LOCK, _suspend_thread_switching():
        if module_name in sys.modules:
            return
        shared_internals = _pop_internals(state_dict)
        try:
            module = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
        finally:
            _pop_internals(state_dict)  # pybind11 never frees them, so the cached pointer stays valid
            state_dict.update(shared_internals)
        sys.modules[module_name] = module


@contextmanager
def _suspend_thread_switching() -> Iterator[None]:
    """Hold the GIL, so that no other thread loads an extension into the private registries."""
    switch_interval = sys.getswitchinterval()
    sys.setswitchinterval(_MAX_LOAD_SECONDS)
    try:
        time.sleep(0.001)  # threads that already wait for the GIL start to wait again, with the new interval
        yield
    finally:
        sys.setswitchinterval(switch_interval)


def _get_interpreter_state_dict() -> dict[str, object]:
    """Return the dict in which C extensions store their state for the current interpreter."""
    get_interpreter = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyInterpreterState_Get", ctypes.pythonapi))
    get_dict = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)(("PyInterpreterState_GetDict", ctypes.pythonapi))
    # The reference is borrowed. With `py_object` as the return type, ctypes would release it.
    address = get_dict(get_interpreter())
    return ctypes.cast(address, ctypes.py_object).value


def _pop_internals(state_dict: dict[str, object]) -> dict[str, object]:
    """Remove and return pybind11's capsules, of which there is one for each version of its ABI."""
    keys = [key for key in list(state_dict) if str(key).startswith(_INTERNALS_KEY_PREFIX)]
    return {key: state_dict.pop(key) for key in keys}
