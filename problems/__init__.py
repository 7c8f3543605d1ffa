"""Test suites and engineering designs as pymoo problems."""

from .registry import get_problem, get_suite, list_problems

__all__ = ["get_problem", "get_suite", "list_problems"]
