"""Detects whether the points of a pymoo problem are permutations, for which pymoo has no declaration."""

import numpy as np
from pymoo.core.problem import Problem
from pymoo.operators.sampling.rnd import PermutationRandomSampling

from pymoo_bio.core.points import Array

_PYMOO_PERMUTATION_PROBLEMS = {"TravelingSalesman", "FlowshopScheduling"}

_MIN_SAMPLE_SIZE = 4
"""With this many columns and distinct rows, an integer sample is unlikely to consist of permutations by coincidence."""


def is_permutation_problem(problem: Problem) -> bool:
    """Return whether `problem` sets `is_permutation = True`, or derives from one of pymoo's permutation problems."""
    if any(cls.__name__ in _PYMOO_PERMUTATION_PROBLEMS for cls in type(problem).__mro__):
        return True
    return getattr(problem, "is_permutation", False) is True


def is_permutation_sampling(sampling: object) -> bool:
    return isinstance(sampling, PermutationRandomSampling)


def is_permutation_sample(X: Array) -> bool:
    """Return whether `X` consists of permutations, and is large enough to imply that all points are permutations."""
    if not has_only_permutations(X):
        return False
    distinct_row_count = len(np.unique(X, axis=0))
    return min(X.shape[1], distinct_row_count) >= _MIN_SAMPLE_SIZE


def has_only_permutations(X: Array) -> bool:
    """Return whether each row of `X` is a permutation of 0, 1, 2, ..."""
    return bool((np.sort(X, axis=1) == np.arange(X.shape[1])).all())


def get_design_dtype(problem: Problem) -> type:
    """Return the element type of the problem's arrays, according to its `vtype`: float, int or bool."""
    if not isinstance(problem.vtype, type | np.dtype):
        return float
    return {"i": int, "u": int, "b": bool}.get(np.dtype(problem.vtype).kind, float)
