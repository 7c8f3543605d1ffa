"""Evaluates a user's problem before any run starts, since a bug in it would otherwise fail every run."""

import sysconfig
import traceback
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from pymoo.core.problem import Problem

import pymoo_bio
from bio_bench.exceptions import StudyError
from pymoo_bio.blackbox.execution.signals import is_stop_request
from pymoo_bio.core.points import Array
from pymoo_bio.integration.pymoo.population import OUTPUT_KEYS
from pymoo_bio.integration.pymoo.problem_conversion import create_search_space

_MAX_ATTEMPTS = 5
_LIBRARY_DIRECTORIES = (
    sysconfig.get_path("stdlib"),
    sysconfig.get_path("purelib"),
    *pymoo_bio.__path__,
    str(Path(__file__).parents[1]),
)


def run_smoke_test(label: str, problem: Problem) -> None:
    """Raise `StudyError` if, in each of a few attempts at random points, `problem` raises or leaves an output unset."""
    space = create_search_space(problem)
    rng = np.random.default_rng(0)
    batch_size = 1 if problem.elementwise else 2
    for _ in range(_MAX_ATTEMPTS):
        X = space.box.scale(rng.random((batch_size, problem.n_var)))
        try:
            unset_keys = _find_unset_outputs(problem, space.decode(X))
        except (Exception, SystemExit) as error:
            if is_stop_request(error):
                raise
            cause = f"{type(error).__name__}: {error} ({format_error_location(error)})"
            continue
        if not unset_keys:
            return
        cause = f'its `_evaluate` does not set out["{unset_keys[0]}"] ({_format_evaluate_location(problem)})'
    raise StudyError(
        f"Problem {label} failed in all {_MAX_ATTEMPTS} attempts to evaluate random points. The last failure was: "
        f"{cause}. Correct the problem. No run was started."
    )


def format_error_location(error: BaseException) -> str:
    """Return the file and line of the innermost traceback frame in user code, or else of the innermost frame."""
    frames = traceback.extract_tb(error.__traceback__)
    user_frames = [frame for frame in frames if _is_user_file(frame.filename)]
    frame = user_frames[-1] if user_frames else frames[-1]
    return f"{frame.filename}, line {frame.lineno}"


def _find_unset_outputs(problem: Problem, X: Array) -> list[str]:
    """Evaluate `X`, and return the keys of the declared outputs that `problem` does not set.

    pymoo's `_format_dict` fills those with infinity, so that method is intercepted.
    """
    column_counts = {"F": problem.n_obj, "G": problem.n_ieq_constr, "H": problem.n_eq_constr}
    unset_keys: list[str] = []

    def record_unset_outputs(out: dict[str, Any], *args: Any) -> Any:
        for key, column_count in column_counts.items():
            if column_count and out.get(key) is None:
                unset_keys.append(key)
        return type(problem)._format_dict(problem, out, *args)

    vars(problem)["_format_dict"] = record_unset_outputs
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem.evaluate(X, return_values_of=OUTPUT_KEYS, return_as_dictionary=True)
    finally:
        del vars(problem)["_format_dict"]
    return unset_keys


def _format_evaluate_location(problem: Problem) -> str:
    """Return the file and line of the user's `_evaluate`, or a hint if the method is inherited from a library."""
    code = getattr(problem._evaluate, "__code__", None)
    if code is None or not _is_user_file(code.co_filename):
        return "is the method named `_evaluate`?"
    return f"{code.co_filename}, line {code.co_firstlineno}"


def _is_user_file(filename: str) -> bool:
    return not filename.startswith(_LIBRARY_DIRECTORIES)
