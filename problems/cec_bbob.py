"""The suites that wrap their organizers' C code: CEC 2017, 2019 and 2022 (minionpy), and BBOB (coco-experiment)."""

import threading
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pymoo_bio._utils.optional_dependencies import import_optional

from .base import Array, BenchmarkProblem, validate_problem_option

# The organizers' C code is not thread-safe: it keeps its data and work arrays in global variables.
NATIVE_LOCK = threading.RLock()

_SUITE_SIZES = {"cec2017": 30, "cec2019": 10, "cec2022": 12, "bbob": 24}
_DIMENSIONS = {"cec2017": (10, 30, 50, 100), "cec2022": (10, 20), "bbob": (2, 3, 5, 10, 20, 40)}
_SOURCES = {
    "cec2017": "Awad, Ali, Liang, Qu and Suganthan (2016), the CEC 2017 bound-constrained competition",
    "cec2019": "Price, Awad, Ali and Suganthan (2018), the CEC 2019 100-digit challenge",
    "cec2022": "Kumar, Price, Mohamed, Hadi and Suganthan (2021), the CEC 2022 bound-constrained competition",
    "bbob": "Hansen, Finck, Ros and Auger (2009), the noiseless BBOB functions",
}
_OCTAHEDRON_RADIUS = 0.7039468473095744  # minimizes the Lennard-Jones energy of six atoms
_MAX_INSTANCE = 100_000  # COCO derives a 32-bit seed from a multiple of the instance


class NativeFunctionKey(NamedTuple):
    """The picklable identifier of a function that C code evaluates. The CEC suites ignore `instance`."""

    suite: str
    number: int
    n_var: int
    instance: int = 1


class CecBbobProblem(BenchmarkProblem):
    """A CEC or BBOB function that its organizers' C code evaluates.

    Native objects cannot be pickled, so the problem stores only a key into a per-process cache of them.
    """

    def __init__(self, name: str, key: NativeFunctionKey, best_x: Array, best_f: float, bound: float) -> None:
        self._key = key
        super().__init__(name, _SOURCES[key.suite], best_x, best_f, xl=-bound, xu=bound)

    @property
    def official_budget(self) -> int | None:
        """The competition's evaluation budget, or None if it set none."""
        if self._key.suite == "cec2017":
            return 10_000 * self.n_var
        if self._key.suite == "cec2022":
            return 200_000 if self.n_var == 10 else 1_000_000
        return None

    def compute_outputs(self, X: Array) -> dict[str, Array]:
        F = np.full(len(X), np.inf)
        is_finite = np.isfinite(X).all(axis=1)
        if is_finite.any():
            with NATIVE_LOCK:
                _switch_suite(self._key.suite)
                native_function = _load_native_function(*self._key)
                F[is_finite] = native_function(np.ascontiguousarray(X[is_finite]))
        return {"F": F}


def _build_scalable_cec_problem(name: str, n_var: int = 10) -> CecBbobProblem:
    suite, number = parse_problem_name(name)
    n_var = validate_dimension(name, n_var, _DIMENSIONS[suite])
    return _build_cec_problem(name, NativeFunctionKey(suite, number, n_var))


def _build_cec2019_problem(name: str) -> CecBbobProblem:
    suite, number = parse_problem_name(name)
    n_var = {1: 9, 2: 16, 3: 18}.get(number, 10)
    return _build_cec_problem(name, NativeFunctionKey(suite, number, n_var))


def _build_bbob_problem(name: str, n_var: int = 10, instance: int = 1) -> CecBbobProblem:
    suite, number = parse_problem_name(name)
    n_var = validate_dimension(name, n_var, _DIMENSIONS[suite])
    key = NativeFunctionKey(suite, number, n_var, validate_instance(name, instance))
    with NATIVE_LOCK:
        native_function = _load_native_function(*key)
        return CecBbobProblem(name, key, native_function.best_parameter(), native_function.best_value(), bound=5.0)


def _build_cec_problem(name: str, key: NativeFunctionKey) -> CecBbobProblem:
    with NATIVE_LOCK:
        native_function = _load_native_function(*key)
    best_x = _compute_cec_optimum(key.suite, key.number, key.n_var)
    return CecBbobProblem(name, key, best_x, native_function.f_opt, bound=native_function.bounds[0][1])


def _compute_cec_optimum(suite: str, number: int, n_var: int) -> Array:
    """Return the optimal point of a CEC function, with shape (n_var,)."""
    if (suite, number) == ("cec2019", 1):  # the coefficients of the Chebyshev polynomial of degree 8
        return np.polynomial.chebyshev.cheb2poly([0] * 8 + [1])[::-1]
    if (suite, number) == ("cec2019", 2):
        hilbert_matrix = 1 / (np.arange(1, 5) + np.arange(4)[:, None])
        return np.rint(np.linalg.inv(hilbert_matrix)).ravel()
    if (suite, number) == ("cec2019", 3):  # the vertices of a regular octahedron
        return _OCTAHEDRON_RADIUS * np.vstack([np.eye(3), -np.eye(3)]).ravel()

    year = suite.removeprefix("cec")
    data_directory = Path(import_suite_library("minionpy").__file__).parent / "cec_input_data" / f"input_data_{year}"
    shift = _read_numbers(data_directory / f"shift_data_{number}.txt", n_var)
    if (suite, number) == ("cec2017", 9):  # the C code's Levy function has its minimum at 1, not at 0
        rotation = _read_numbers(data_directory / f"M_9_D{n_var}.txt", n_var**2).reshape(n_var, n_var)
        return shift + np.linalg.solve(rotation, np.ones(n_var))
    return shift


def _read_numbers(path: Path, count: int) -> Array:
    """Return the first `count` whitespace-separated numbers of the file at `path`."""
    return np.array(path.read_text().split()[:count], dtype=float)


@lru_cache(maxsize=256)
def _load_native_function(suite: str, number: int, n_var: int, instance: int = 1) -> Any:
    if suite == "bbob":
        return import_suite_library("cocoex").BareProblem("bbob", number, n_var, instance)
    function_class = getattr(import_suite_library("minionpy"), f"{suite.upper()}Functions")
    return function_class(number, n_var)


def _switch_suite(suite: str) -> None:
    """Force minionpy to reload its global data, if its last evaluation was for another suite or in another thread.

    minionpy reloads when the function number or the dimension changes, but not when only the suite does. So this
    evaluates a function in a dimension that no registered problem has. The marker of the loaded suite is an attribute
    of the minionpy module, since this package can be imported under two names.
    """
    if suite == "bbob":
        return
    minionpy = import_suite_library("minionpy")
    marker = (suite, threading.get_ident())
    if getattr(minionpy, "_loaded_by_pymoo_bio", None) != marker:
        dummy_function = _load_native_function("cec2022", number=1, n_var=2)
        dummy_function(np.zeros((1, 2)))
        minionpy._loaded_by_pymoo_bio = marker


def import_suite_library(module_name: str) -> Any:
    """Import a module of the extra "suites"."""
    return import_optional(module_name, extra="suites", required_by="This problem")


def parse_problem_name(name: str) -> tuple[str, int]:
    """Return the suite and the function number of `name`, such as ("bbob", 3) for "bbob/f3"."""
    suite, short_name = name.split("/")
    return suite, int(short_name[1:])


def validate_dimension(problem_name: str, n_var: int, supported_dimensions: tuple[int, ...]) -> int:
    """Return `n_var` as an int. Raise ValueError unless it is in `supported_dimensions`."""
    if isinstance(n_var, bool) or n_var not in supported_dimensions:
        raise ValueError(f"{problem_name}: n_var must be one of {supported_dimensions}, got {n_var!r}.")
    return int(n_var)


def validate_instance(problem_name: str, instance: int) -> int:
    """Return `instance` as an int. Raise ValueError unless it is a valid instance number for COCO."""
    return validate_problem_option(problem_name, "instance", instance, minimum=1, maximum=_MAX_INSTANCE)


_BUILDERS_BY_SUITE: dict[str, Callable[..., BenchmarkProblem]] = {
    "cec2017": _build_scalable_cec_problem,
    "cec2019": _build_cec2019_problem,
    "cec2022": _build_scalable_cec_problem,
    "bbob": _build_bbob_problem,
}
BUILDERS = {
    f"{suite}/f{number}": _BUILDERS_BY_SUITE[suite]
    for suite, problem_count in _SUITE_SIZES.items()
    for number in range(1, problem_count + 1)
}
