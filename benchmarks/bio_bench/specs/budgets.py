"""Parses budgets: absolute (10000, 1e4, 10k, 10,000), per variable (100D), or relative to the official budget (10%)."""

import re
import warnings

from pymoo.core.problem import Problem

from bio_bench.exceptions import StudyError, validate_integer_option
from pymoo_bio.exceptions import InputWarning

MAX_BUDGET = 10**10

_BUDGET_PATTERN = re.compile(r"(?P<number>[\d.]+(e[+-]?\d+)?)(?P<multiplier>[km]?)[*x]?(?P<unit>[d%]?)")
_MULTIPLIERS = {"": 1, "k": 1e3, "m": 1e6}

_GROUPED_DIGITS_PATTERN = re.compile(r"^\d{1,3}([,_' \u00a0\u202f]\d{3})+(?![\d,.])")
"""A leading integer with thousands separators, such as 10,000 or 10_000."""

_POSSIBLE_LIST_PATTERN = re.compile(r"\d{2,3}(,[1-9]\d\d)+")
"""An integer with thousands separators that may have been meant as a list, such as 30,100,300."""

_AMBIGUOUS_SEPARATOR_PATTERN = re.compile(r"\d{1,3}\.\d{3}")
"""A number whose full stop may be a decimal point or a thousands separator, such as 1.000."""


def parse_budget(budget: object) -> int | str:
    """Return `budget` as a number of evaluations, or in canonical form ("100D", "10%") if it depends on the problem."""
    if not isinstance(budget, str):
        return validate_integer_option("budget", budget, 1, MAX_BUDGET)
    text = _GROUPED_DIGITS_PATTERN.sub(lambda match: re.sub(r"\D", "", match[0]), budget.strip().lower())
    if _POSSIBLE_LIST_PATTERN.fullmatch(budget.strip()):
        warnings.warn(
            f"budget {budget!r} is interpreted as the one number {text}. Separate several budgets with spaces.",
            InputWarning,
            stacklevel=2,
        )
    if _AMBIGUOUS_SEPARATOR_PATTERN.fullmatch(text):
        raise StudyError(
            f"budget {budget!r} is ambiguous, since '.' may be a decimal point or a thousands separator. "
            "Write the budget without '.'."
        )
    text = re.sub(r"\s+(?=[kmd%*x])", "", text)  # whitespace before a suffix
    match = _BUDGET_PATTERN.fullmatch(text)
    if not match or match["number"].count(".") > 1 or not match["number"].strip("."):
        raise StudyError(
            "budget must be a number of evaluations (5000, 1e4, 10k, 1M), a number per variable (100D) or a percentage "
            f"of the official budget (10%), got {budget!r:.80}."
        )
    number = round(float(match["number"]) * _MULTIPLIERS[match["multiplier"]], 9)
    if match["unit"]:
        return f"{number:.12g}{match['unit'].upper()}"
    return validate_integer_option("budget", int(number) if number.is_integer() else number, 1, MAX_BUDGET)


def parse_budgets(budgets: object) -> list[int | str]:
    """Parse one budget, or a list or tuple of them, and return a list without duplicates."""
    items = budgets if isinstance(budgets, list | tuple) else [budgets]
    if not items:
        raise StudyError(f"budget must have at least one value, got {budgets!r}.")
    parsed_budgets = []
    for item in items:
        if len(items) > 1 and isinstance(item, str):
            item = item.rstrip(",")  # the shell splits `--budget 10, 20` into "10," and "20"
        parsed_budgets.append(parse_budget(item))
    return list(dict.fromkeys(parsed_budgets))


def resolve_budget(budget: int | str, problem: Problem) -> int:
    """Return the number of evaluations that a `budget` from `parse_budget` allows on `problem`."""
    if isinstance(budget, int):
        return budget
    if budget.endswith("D"):
        evaluation_count = float(budget[:-1]) * problem.n_var
    elif official_budget := getattr(problem, "official_budget", None):
        evaluation_count = float(budget[:-1]) / 100 * official_budget
    else:
        raise StudyError(
            f"budget {budget} is a percentage, but {problem.name()} has no official budget. "
            "Pass a number of evaluations, or a number per variable such as 100D."
        )
    evaluation_count = min(evaluation_count, 1e300)  # round() fails on infinity
    return validate_integer_option(f"budget {budget} on {problem.name()}", round(evaluation_count), 1, MAX_BUDGET)
