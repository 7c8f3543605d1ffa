"""The registry of all problems, which lists and builds them by name."""

import difflib
import inspect
from collections.abc import Callable

from . import (
    applications,
    binary,
    calibration,
    cec2006,
    cec2020rw,
    cec_bbob,
    coco,
    engineering,
    fixed_dimension,
    high_dimensional,
    mixtures,
    multi_objective,
    permutations,
    scalable,
    simulations,
)
from .base import BenchmarkProblem

_MAX_SUGGESTIONS = 3
_MIN_SIMILARITY = 0.6  # of a suggested name to the unknown one, by difflib's ratio

# A builder takes the problem's name, and its remaining parameters are the problem's options.
_BUILDERS: dict[str, Callable[..., BenchmarkProblem]] = {
    **{name: scalable.ScalableProblem for name in scalable.PROBLEM_SPECS if name.startswith("classic/")},
    "classic/f7": scalable.NoisyScalableProblem,
    **dict.fromkeys(fixed_dimension.PROBLEM_SPECS, fixed_dimension.FixedDimensionProblem),
    **{name: scalable.ScalableProblem for name in scalable.PROBLEM_SPECS if name.startswith("basic/")},
    **dict.fromkeys(cec2006.BEST_VALUES, cec2006.Cec2006Problem),
    **dict.fromkeys(engineering.PROBLEM_SPECS, engineering.EngineeringProblem),
    **cec_bbob.BUILDERS,
    **coco.BUILDERS,
    **dict.fromkeys(cec2020rw.PROBLEM_SPECS, cec2020rw.RealWorldProblem),
    **applications.BUILDERS,
    **multi_objective.BUILDERS,
    **dict.fromkeys(binary.PROBLEM_SPECS, binary.BinaryProblem),
    **dict.fromkeys(simulations.PROBLEM_SPECS, simulations.SimulationProblem),
    **dict.fromkeys(calibration.PROBLEM_SPECS, calibration.build_curve_problem),
    **high_dimensional.BUILDERS,
    **dict.fromkeys(permutations.PROBLEM_SPECS, permutations.PermutationProblem),
    **dict.fromkeys(mixtures.PROBLEM_SPECS, mixtures.MixtureProblem),
}
SUITES = list(dict.fromkeys(name.split("/")[0] for name in _BUILDERS))


def list_problems(suite: str | None = None) -> list[str]:
    """Return the names of all problems, or of the problems in `suite`.

    Parameters
    ----------
    suite : str, optional
        A suite name, such as classic, engineering, cec2020rw or bbob. `bio-bench list` shows all suites.

    Returns
    -------
    list of str

    Examples
    --------
    >>> list_problems("cec2006")[:2]
    ['cec2006/g01', 'cec2006/g02']
    """
    if suite is None:
        return list(_BUILDERS)
    normalized_suite = _normalize_name(suite)
    if normalized_suite not in SUITES:
        hint = _format_suggestions(normalized_suite, SUITES)
        raise ValueError(f"Unknown suite {suite!r}.{hint} The suites are {', '.join(SUITES)}.")
    return [name for name in _BUILDERS if name.startswith(f"{normalized_suite}/")]


def get_problem(name: str, **options: object) -> BenchmarkProblem:
    """Build one problem.

    Parameters
    ----------
    name : str
        ``suite/member``, in any letter case.
    **options
        `n_var` where the dimension is variable; `shift` and `rotate` (seeds) for the scalable `classic` and
        `basic` functions; `seed` for the noise of `classic/f7` and `simulations`; `instance` for `binary` and the
        `bbob` suites; `n_obj` for `dtlz`, `wfg` and three of `mw`.

    Returns
    -------
    pymoo.core.problem.Problem
        The problem. `pareto_set()` returns its best-known point, `pareto_front()` its best-known value, and `source`
        cites its origin.

    Examples
    --------
    >>> problem = get_problem("classic/f9", n_var=10, shift=1)
    >>> problem.evaluate(problem.pareto_set())
    array([[0.]])
    """
    name = resolve_problem_name(name)
    option_names = get_option_names(name)
    # A problem of fixed dimension accepts an n_var that equals its dimension.
    expected_n_var = None if "n_var" in option_names else options.pop("n_var", None)
    if unknown_options := options.keys() - option_names:
        raise TypeError(
            f"{name} has no option {min(unknown_options)!r}. Valid options: {', '.join(option_names) or 'none'}."
        )
    problem = _BUILDERS[name](name, **options)
    if expected_n_var not in (None, problem.n_var):
        raise ValueError(f"{name}: n_var must be {problem.n_var}, its fixed dimension, got {expected_n_var!r}.")
    return problem


def get_suite(name: str, **options: object) -> dict[str, BenchmarkProblem]:
    """Build every problem of a suite.

    Parameters
    ----------
    name : str
        A suite name, as for `list_problems`.
    **options
        As for `get_problem`. Each option is passed to the problems that accept it.

    Returns
    -------
    dict
        The problems by their full names.

    Examples
    --------
    >>> suite = get_suite("classic", n_var=10)
    >>> suite["classic/f1"].n_var, suite["classic/f14"].n_var
    (10, 2)
    """
    option_names_by_problem = {problem_name: get_option_names(problem_name) for problem_name in list_problems(name)}
    suite_option_names = sorted(set().union(*option_names_by_problem.values()))
    if unknown_options := options.keys() - suite_option_names:
        raise TypeError(
            f"No problem of suite {name!r} has an option {min(unknown_options)!r}. "
            f"Valid options: {', '.join(suite_option_names) or 'none'}."
        )

    problems = {}
    for problem_name, option_names in option_names_by_problem.items():
        problem_options = {option: value for option, value in options.items() if option in option_names}
        problems[problem_name] = get_problem(problem_name, **problem_options)
    return problems


def resolve_problem_name(name: str) -> str:
    """Return the registered spelling of `name`. Raise ValueError if it is unknown or names a suite."""
    normalized_name = _normalize_name(name)
    if normalized_name in SUITES:
        example = list_problems(normalized_name)[0]
        raise ValueError(f"{name!r} is a suite, not a problem. Use get_suite, or a problem name such as {example!r}.")
    if normalized_name not in _BUILDERS:
        hint = _format_suggestions(normalized_name, [*_BUILDERS, *SUITES])
        raise ValueError(f"Unknown problem {name!r}.{hint} `bio-bench list` shows all problems.")
    return normalized_name


def get_option_names(name: str) -> list[str]:
    """Return the options of the problem `name`, which are the parameters of its builder after the first."""
    return list(inspect.signature(_BUILDERS[name]).parameters)[1:]


def _normalize_name(name: str) -> str:
    return str(name).strip().lower()


def _format_suggestions(unknown_name: str, known_names: list[str]) -> str:
    """Return " Did you mean ...?" with the `known_names` that resemble `unknown_name`, or "" if none does."""

    def compute_similarity(name: str) -> float:
        name_without_suite = name.split("/")[-1]
        return max(difflib.SequenceMatcher(None, unknown_name, text).ratio() for text in (name, name_without_suite))

    closest_names = sorted(known_names, key=compute_similarity, reverse=True)[:_MAX_SUGGESTIONS]
    suggestions = [name for name in closest_names if compute_similarity(name) >= _MIN_SIMILARITY]
    return f" Did you mean {' or '.join(suggestions)}?" if suggestions else ""
