"""Rejects pymoo's dynamic problems. An algorithm keeps its best point, whose value would become stale."""

from collections.abc import Iterator

from pymoo.core.problem import Problem
from pymoo.problems.dyn import DynamicProblem


def reject_dynamic_problem(problem: Problem) -> None:
    """Raise a TypeError if `problem` is dynamic, or wraps a problem that is."""
    for candidate in _iterate_nested_problems(problem, set()):
        if _is_dynamic(candidate):
            raise TypeError(
                f"{type(candidate).__name__} is a dynamic problem (a DynamicProblem, or a problem with a `tic` "
                "method), which is not supported: a result could have the values of an earlier time step. Use pymoo's "
                "DNSGA2, or optimize one time step as a FunctionalProblem or a BlackBox that calls the dynamic "
                "problem's `evaluate`."
            )


def _is_dynamic(problem: Problem) -> bool:
    # pymoo's TimeSimulation advances any problem that has `tic`. Together with `toc`, that is a timer.
    has_time_steps = callable(getattr(problem, "tic", None)) and not hasattr(problem, "toc")
    return isinstance(problem, DynamicProblem) or has_time_steps


def _iterate_nested_problems(problem: Problem, visited_ids: set[int]) -> Iterator[Problem]:
    """Yield `problem`, and recursively each problem that is an attribute or an element of an attribute."""
    visited_ids.add(id(problem))
    yield problem
    for attribute in vars(problem).values():
        if isinstance(attribute, dict):
            attribute = list(attribute.values())
        elements = attribute if isinstance(attribute, list | tuple | set) else [attribute]
        for element in elements:
            if isinstance(element, Problem) and id(element) not in visited_ids:
                yield from _iterate_nested_problems(element, visited_ids)
