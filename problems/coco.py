"""COCO's constrained, mixed-integer and bi-objective suites, which wrap coco-experiment."""

import os
import tempfile
from functools import lru_cache
from typing import Any

import numpy as np

from .base import Array, BenchmarkProblem
from .cec_bbob import (
    NATIVE_LOCK,
    NativeFunctionKey,
    import_suite_library,
    parse_problem_name,
    validate_dimension,
    validate_instance,
)

_SUITE_SIZES = {"bbob-constrained": 54, "bbob-mixint": 24, "bbob-biobj": 55}
_DIMENSIONS = dict.fromkeys(_SUITE_SIZES, (2, 3, 5, 10, 20, 40)) | {"bbob-mixint": (5, 10, 20, 40, 80, 160)}
_SOURCES = {
    "bbob-constrained": "Dufosse, Hansen, Brockhoff, Sampaio, Atamna and Auger (2022), COCO's constrained suite",
    "bbob-mixint": "Tusar, Brockhoff and Hansen (2019), COCO's mixed-integer suite",
    "bbob-biobj": "Brockhoff, Auger, Hansen and Tusar (2022), COCO's bi-objective suite",
}
_BIOBJ_BOUND = 5.0  # COCO's bound is 100, but it recommends starting within 5, where both objectives' optima lie


class CocoProblem(BenchmarkProblem):
    """A problem of COCO's constrained, mixed-integer or bi-objective suite.

    Native objects cannot be pickled, so the problem stores only a key into a per-process cache of them.
    """

    def __init__(self, name: str, n_var: int = 10, instance: int = 1) -> None:
        suite, number = parse_problem_name(name)
        n_var = validate_dimension(name, n_var, _DIMENSIONS[suite])
        self._key = NativeFunctionKey(suite, number, n_var, validate_instance(name, instance))
        with NATIVE_LOCK:
            native_problem = _load_native_problem(self._key)
            if native_problem.number_of_objectives == 1:
                best_x, best_f = _read_optimum(self._key)
                xl = native_problem.lower_bounds.copy()
                xu = native_problem.upper_bounds.copy()
            else:
                best_x = None
                best_f = None
                xl = -_BIOBJ_BOUND
                xu = _BIOBJ_BOUND
        is_integer = np.arange(n_var) < native_problem.number_of_integer_variables
        self.rounding_steps = is_integer.astype(float)
        super().__init__(
            name,
            _SOURCES[suite],
            best_x,
            best_f,
            xl=xl,
            xu=xu,
            n_var=n_var,
            n_obj=native_problem.number_of_objectives,
            n_ieq_constr=native_problem.number_of_constraints,
        )

    def compute_outputs(self, X: Array) -> dict[str, Array]:
        X = np.where(self.rounding_steps > 0, np.rint(X), X)
        F = np.full((len(X), self.n_obj), np.inf)
        G = np.full((len(X), self.n_ieq_constr), np.inf)
        with NATIVE_LOCK:
            native_problem = _load_native_problem(self._key)
            for row_index in np.flatnonzero(np.isfinite(X).all(axis=1)):
                F[row_index] = native_problem(X[row_index])
                if self.n_ieq_constr:
                    G[row_index] = native_problem.constraint(X[row_index])
        return {"F": F, "G": G}


@lru_cache(maxsize=256)
def _load_native_problem(key: NativeFunctionKey) -> Any:
    native_suite = import_suite_library("cocoex").Suite(
        key.suite, f"instances: {key.instance}", f"dimensions: {key.n_var} function_indices: {key.number}"
    )
    return native_suite.get_problem(0)


@lru_cache(maxsize=256)
def _read_optimum(key: NativeFunctionKey) -> tuple[Array, float]:
    """Return the optimal point and value of a single-objective problem.

    COCO exposes the point only by writing it to a file in the working directory.
    """
    native_problem = _load_native_problem(key)
    original_directory = os.getcwd()
    with tempfile.TemporaryDirectory() as temporary_directory:
        os.chdir(temporary_directory)
        try:
            native_problem._best_parameter("print")
        finally:
            os.chdir(original_directory)
        best_x = np.loadtxt(os.path.join(temporary_directory, "._bbob_problem_best_parameter.txt"))
    return best_x, float(native_problem(best_x))


BUILDERS = {
    f"{suite}/f{number}": CocoProblem
    for suite, problem_count in _SUITE_SIZES.items()
    for number in range(1, problem_count + 1)
}
