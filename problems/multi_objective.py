"""Wrappers of pymoo's multi-objective problems. Their Pareto fronts are computed, never downloaded."""

from collections.abc import Callable

import numpy as np
from pymoo.core.problem import Problem

from .base import MAX_VARIABLES, Array, BenchmarkProblem, validate_problem_option

_FRONTS_SOURCES = {
    "welded_beam": "Deb and Srinivasan (2006), the welded beam's cost and deflection",
    "truss2d": "Deb and Srinivasan (2006), the two-bar truss's volume and stress",
    "carside": "Jain and Deb (2014), the car side impact",
    "osy": "Osyczka and Kundu (1995)",
    "tnk": "Tanaka et al. (1995)",
    "kursawe": "Kursawe (1990)",
}
_SUITE_SOURCES = {
    "dtlz": "Deb, Thiele, Laumanns and Zitzler (2005)",
    "wfg": "Huband, Hingston, Barone and While (2006)",
    "mw": "Ma and Wang (2019)",
}
_MAX_OBJECTIVES = 20
_FRONT_POINT_COUNT = 1000


class PymooMultiObjectiveProblem(BenchmarkProblem):
    """One of pymoo's multi-objective problems, under its name in this package."""

    def __init__(self, name: str, source: str, **options: object) -> None:
        from pymoo.problems import get_problem

        self._short_name = name.split("/")[1]
        self._pymoo_problem: Problem = get_problem(self._short_name, **options)
        attribute_names = ("n_var", "n_obj", "n_ieq_constr", "xl", "xu")
        attributes = {
            attribute_name: getattr(self._pymoo_problem, attribute_name) for attribute_name in attribute_names
        }
        super().__init__(name, f"{source}, as pymoo has it", None, None, **attributes)

    def compute_outputs(self, X: Array) -> dict[str, Array]:
        return self._pymoo_problem.evaluate(X, return_values_of=["F", "G"], return_as_dictionary=True)

    def _calc_pareto_front(self, *args: object, **kwargs: object) -> Array | None:
        """Return points on the Pareto front of DTLZ1 to DTLZ4 and WFG4 to WFG9, and None for any other problem.

        These fronts are a simplex, or the positive orthant of a sphere (DTLZ) or of an ellipsoid (WFG).
        """
        suite = self._short_name.rstrip("0123456789")
        last_digit = self._short_name[-1]
        has_known_front = (suite == "dtlz" and last_digit <= "4") or (suite == "wfg" and last_digit >= "4")
        if not has_known_front:
            return None

        from pymoo.util.ref_dirs import get_reference_directions
        from pymoo.util.reference_direction import get_partition_closest_to_points

        partition_count = get_partition_closest_to_points(_FRONT_POINT_COUNT, self.n_obj)
        simplex = get_reference_directions("das-dennis", self.n_obj, n_partitions=partition_count)
        if self._short_name == "dtlz1":
            return simplex / 2
        sphere = simplex / np.linalg.norm(simplex, axis=1, keepdims=True)
        return sphere if suite == "dtlz" else sphere * 2 * np.arange(1, self.n_obj + 1)


def _build_fronts_problem(name: str) -> PymooMultiObjectiveProblem:
    return PymooMultiObjectiveProblem(name, _FRONTS_SOURCES[name.split("/")[1]])


def _build_dtlz_problem(name: str, n_obj: int = 3, n_var: int | None = None) -> PymooMultiObjectiveProblem:
    """Build a DTLZ problem, by default with the authors' 5, 10 or 20 distance variables."""
    n_obj = validate_problem_option(name, "n_obj", n_obj, minimum=2, maximum=_MAX_OBJECTIVES)
    if n_var is None:
        distance_variable_count = {"1": 5, "7": 20}.get(name[-1], 10)
        n_var = n_obj - 1 + distance_variable_count
    n_var = validate_problem_option(name, "n_var", n_var, minimum=n_obj, maximum=MAX_VARIABLES)
    return PymooMultiObjectiveProblem(name, _SUITE_SOURCES["dtlz"], n_obj=n_obj, n_var=n_var)


def _build_wfg_problem(name: str, n_obj: int = 3, n_var: int | None = None) -> PymooMultiObjectiveProblem:
    """Build a WFG problem, with pymoo's number of position variables, and by default 10 distance variables."""
    n_obj = validate_problem_option(name, "n_obj", n_obj, minimum=2, maximum=_MAX_OBJECTIVES)
    position_variable_count = max(2 * (n_obj - 1), 4)
    if n_var is None:
        n_var = position_variable_count + 10
    n_var = validate_problem_option(name, "n_var", n_var, minimum=position_variable_count + 2, maximum=MAX_VARIABLES)
    if name in ("wfg/wfg2", "wfg/wfg3") and n_var % 2 != 0:
        raise ValueError(f"{name}: n_var must be even, got {n_var}.")
    return PymooMultiObjectiveProblem(name, _SUITE_SOURCES["wfg"], n_obj=n_obj, n_var=n_var)


def _build_mw_problem(name: str) -> PymooMultiObjectiveProblem:
    return PymooMultiObjectiveProblem(name, _SUITE_SOURCES["mw"])


def _build_scalable_mw_problem(name: str, n_obj: int = 3) -> PymooMultiObjectiveProblem:
    n_obj = validate_problem_option(name, "n_obj", n_obj, minimum=2, maximum=_MAX_OBJECTIVES)
    return PymooMultiObjectiveProblem(name, _SUITE_SOURCES["mw"], n_obj=n_obj)


BUILDERS: dict[str, Callable[..., BenchmarkProblem]] = {
    **{f"fronts/{short_name}": _build_fronts_problem for short_name in _FRONTS_SOURCES},
    **{f"dtlz/dtlz{number}": _build_dtlz_problem for number in range(1, 8)},
    **{f"wfg/wfg{number}": _build_wfg_problem for number in range(1, 10)},
    **{
        f"mw/mw{number}": _build_scalable_mw_problem if number in (4, 8, 14) else _build_mw_problem
        for number in range(1, 15)
    },
}
