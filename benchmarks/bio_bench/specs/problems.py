"""Parses and validates the problems of a study, builds an instance for each run, and computes the stored metadata."""

import copy
import hashlib
import inspect
import json
import re
from typing import Any, TypedDict

import numpy as np
from pymoo.core.problem import Problem

from bio_bench.exceptions import StudyError, translate_errors
from bio_bench.specs.budgets import resolve_budget
from bio_bench.specs.parser import BenchmarkSpec, add_paths_to_duplicate_labels, parse_spec, split_inputs
from bio_bench.specs.problem_registry import registry
from bio_bench.specs.smoke_test import run_smoke_test
from bio_bench.specs.user_modules import UserModule
from bio_bench.study_data import serialize_array
from pymoo_bio import BlackBox
from pymoo_bio._utils.deferred_annotations import get_signature
from pymoo_bio.core.parameters import format_name_with_options
from pymoo_bio.core.space import NamedSpace, SearchSpace
from pymoo_bio.integration.pymoo.hooks import get_problem_hooks
from pymoo_bio.integration.pymoo.problem_conversion import create_search_space

USER_PROBLEM_PREFIX = "user's problem"
"""The prefix of the stored definition of a user-defined problem."""

_RANGE_PATTERN = re.compile(
    r"(?P<suite>[^/]+)/(?P<prefix>[a-z]+)(?P<first>\d+) ?(-|\u2013|\.\.) ?(?P=prefix)?(?P<last>\d+)", re.IGNORECASE
)
"""A range of a suite's problems, such as classic/f1-f13 or bbob/f1-5."""


class ProblemMetadata(TypedDict):
    """The properties of a problem. All keys but the last two are columns of the stored table `problems`."""

    definition: str  # identifies the problem in a stored study
    n_var: int
    n_obj: int
    n_constraints: int
    best_known: float | None  # with one objective
    known_front: bytes | None  # with several objectives, from `serialize_array`
    budget: int | None  # evaluations per run, or None if the study limits iterations
    source: str
    has_integers: bool
    has_fit_data: bool


class BenchmarkProblemSpec(BenchmarkSpec):
    """A problem of a study."""

    def build_problem(self) -> Problem:
        """Return a new instance of the problem, so that no run sees state from another run."""
        if self.builtin_name:
            return registry.get_problem(self.name_or_object, **self.options)
        user_object = self.load_user_object()
        if isinstance(user_object, Problem):
            if self.options:
                raise StudyError(
                    f"{self.label} is an instance and takes no options, got {self.options!r:.80}. "
                    "Specify its class or a factory."
                )
            return _copy_problem(user_object)
        if inspect.isfunction(user_object) and _has_missing_arguments(user_object, self.options):
            raise StudyError(
                f"{self.label} has required arguments that its options do not provide, got the signature "
                f"{get_signature(user_object)!s:.80}. For a factory of a pymoo Problem, pass the arguments as options. "
                f"Wrap an objective function: problem = pymoo_bio.BlackBox({user_object.__name__}, "
                '{"x": (0, 1), ...}), and specify that problem.'
            )
        problem = user_object(**self.options) if callable(user_object) else user_object
        if not isinstance(problem, Problem):
            raise StudyError(
                f"{self.label} is or returns an object of type {type(problem).__name__}, not a pymoo Problem. "
                "Specify a Problem, its class or a factory. pymoo_bio.BlackBox converts an objective function to a "
                "Problem."
            )
        return problem

    def describe(self, budget: int | str | None) -> ProblemMetadata:
        """Return the problem's metadata for a study with this `budget`. Raise `StudyError` if it cannot be built."""
        with translate_errors(f"Problem {self.label}"):
            problem = self.build_problem()
            space = create_search_space(problem, uses_rounding_steps=True)
            definition = self._compute_definition(problem, space)
            front = _get_known_front(problem) if problem.n_obj > 1 else None
            optimization_config = get_problem_hooks(problem).optimization_config
            return ProblemMetadata(
                definition=definition,
                n_var=int(problem.n_var),
                n_obj=int(problem.n_obj),
                n_constraints=int(problem.n_constr),
                best_known=get_best_known_value(problem),
                known_front=None if front is None else serialize_array(front),
                budget=None if budget is None else resolve_budget(budget, problem),
                source=str(getattr(problem, "source", "")),
                has_integers=bool(space.box.has_integers),
                has_fit_data=bool(optimization_config and optimization_config.fit_data),
            )

    def run_smoke_test(self) -> None:
        """Raise `StudyError` if a user-defined problem cannot be evaluated. A built-in problem is not tested."""
        if not self.builtin_name:
            run_smoke_test(self.label, self.build_problem())

    def supports_option(self, option: str) -> bool:
        if self.builtin_name:
            return option in registry.get_option_names(self.name_or_object)
        user_object = self.load_user_object()
        return callable(user_object) and option in get_signature(user_object).parameters

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to pickle, including what pymoo omits from a `Problem` although a run needs it.

        That is the attributes in `exclude_from_serialization`, and the pool of its `elementwise_runner`.
        """
        state = dict(vars(self))
        problem = self.name_or_object
        if isinstance(problem, Problem):
            excluded_names = problem.exclude_from_serialization or ()
            state["excluded_attributes"] = {name: getattr(problem, name, None) for name in excluded_names}
            state["runner_attributes"] = dict(getattr(problem.elementwise_runner, "__dict__", {}))
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "excluded_attributes" in state:
            problem = state["name_or_object"]
            vars(problem).update(state.pop("excluded_attributes"))
            getattr(problem.elementwise_runner, "__dict__", {}).update(state.pop("runner_attributes"))
        vars(self).update(state)

    def _compute_definition(self, problem: Problem, space: SearchSpace) -> str:
        """Return the text that identifies the problem in a stored study, and whose form must therefore not change."""
        if not self.builtin_name:
            digest = _hash_declaration(problem, space, self.options)
            return f"{USER_PROBLEM_PREFIX} with {problem.n_var} variables (declaration {digest})"
        options = {key: value for key, value in self.options.items() if key != "n_var"}
        return format_name_with_options(f"{self.name_or_object} with {problem.n_var} variables", options)


def parse_problem_specs(problems: object, **shared_options: Any) -> list[BenchmarkProblemSpec]:
    """Parse `problems`, which is a string, a list, a dict by label or a single object, and expand suites and ranges.

    `shared_options` are n_var, shift and rotate. Each one that is not None applies to the problems that support it and
    do not set it themselves. If n_var has several values, those problems are repeated for each dimension, which is then
    part of their labels.
    """
    specs = []
    for label, text_or_object in split_inputs(problems):
        specs += _parse_problem_input(label, text_or_object)
    add_paths_to_duplicate_labels(specs)

    shared_options = {option: value for option, value in shared_options.items() if value is not None}
    for option in shared_options:
        if not any(spec.supports_option(option) for spec in specs):
            flag = "dim" if option == "n_var" else option
            raise StudyError(
                f"None of the problems takes --{flag}, got {shared_options[option]!r:.80}. Omit --{flag}, or see "
                "`bio-bench list`."
            )

    if isinstance(shared_options.get("n_var"), list | tuple | range):
        dimensions = list(dict.fromkeys(shared_options["n_var"]))
        if not dimensions:
            raise StudyError(f"dim must have at least one value, got {shared_options['n_var']!r}.")
        shared_options["n_var"] = dimensions[0]
        if len(dimensions) > 1:
            specs = _expand_dimensions(specs, dimensions)

    for spec in specs:
        supported_options = {option: value for option, value in shared_options.items() if spec.supports_option(option)}
        spec.options = supported_options | spec.options
    return specs


def get_best_known_value(problem: Problem) -> float | None:
    """Return the known optimum of a single-objective `problem`, or None if it has none or has several objectives."""
    if problem.n_obj != 1:
        return None
    front = _get_known_front(problem)
    return None if front is None else float(np.min(front))


def _get_known_front(problem: Problem) -> Any:
    """Return `problem.pareto_front()`, or None if it is unavailable, not finite or of the wrong shape."""
    try:
        front = problem.pareto_front()
    except Exception:  # many of pymoo's problems download their front, or need arguments for it
        return None
    if front is None or not np.size(front) or not np.isfinite(front).all():
        return None
    # A wrapper such as MultiToSingleObjective returns the front of the wrapped problem.
    if np.atleast_2d(front).shape[1] != problem.n_obj:
        return None
    return front


def _hash_declaration(problem: Problem, space: SearchSpace, options: dict[str, Any]) -> str:
    """Return a digest of what evaluations do not reveal: the search space, the output counts, options and limits.

    The digest is stored, so the contents and the order of the hashed list must not change.
    """
    box = space.box
    variables: list[object]
    if isinstance(space, NamedSpace):
        variables = [
            (str(name), variable_type.to_description()) for name, variable_type in space.top_level_types.items()
        ]
    else:
        variables = [box.lower.tolist(), box.upper.tolist(), box.is_integer.tolist()]
    conditions = [(column, parent, values.tolist()) for column, parent, values in box.conditions]
    output_counts = [problem.n_obj, problem.n_ieq_constr, problem.n_eq_constr]
    timeout = problem.timeout if isinstance(problem, BlackBox) else None
    limits = [timeout, getattr(problem, "official_budget", None)]
    declaration = [
        variables,
        conditions,
        len(box.permutations),
        output_counts,
        format_name_with_options("", options),
        limits,
    ]
    return hashlib.sha256(json.dumps(declaration, default=str).encode()).hexdigest()[:16]


def _expand_dimensions(specs: list[BenchmarkProblemSpec], dimensions: list[int]) -> list[BenchmarkProblemSpec]:
    """Return the `specs` with a fixed dimension, followed by the scalable ones in each of the `dimensions`."""
    expanded_specs = []
    scalable_specs = []
    for spec in specs:
        if spec.supports_option("n_var") and "n_var" not in spec.options:
            scalable_specs.append(spec)
        else:
            expanded_specs.append(spec)
    for dimension in dimensions:
        for spec in scalable_specs:
            label = f"{spec.label} (D={dimension})"
            options = {"n_var": dimension, **spec.options}
            expanded_specs.append(BenchmarkProblemSpec(label, spec.name_or_object, options, spec.user_module))
    return expanded_specs


def _parse_problem_input(label: str | None, text_or_object: object) -> list[BenchmarkProblemSpec]:
    """Return the specification of one problem, or those of all problems of a suite or a range."""
    if not isinstance(text_or_object, str):
        default_label = _get_default_label(text_or_object)
        return [BenchmarkProblemSpec(label or default_label, text_or_object)]
    name, options, path = parse_spec(text_or_object)
    if path:
        return [BenchmarkProblemSpec(label or format_name_with_options(name, options), name, options, UserModule(path))]
    with translate_errors():
        if range_match := _RANGE_PATTERN.fullmatch(name):
            problem_names = _expand_range(range_match)
        elif name.lower() in registry.SUITES:
            problem_names = list(registry.get_suite(name, **options))
        else:
            name = registry.resolve_problem_name(name)
            return [BenchmarkProblemSpec(label or format_name_with_options(name, options), name, options)]
    if label:
        raise StudyError(f"The label {label!r} can name only one problem, got the suite or range {name}.")
    specs = []
    for problem_name in problem_names:
        option_names = registry.get_option_names(problem_name)
        supported_options = {option: value for option, value in options.items() if option in option_names}
        problem_label = format_name_with_options(problem_name, supported_options)
        specs.append(BenchmarkProblemSpec(problem_label, problem_name, supported_options))
    return specs


def _get_default_label(user_object: object) -> str:
    if isinstance(user_object, Problem):
        return user_object.name()
    return getattr(user_object, "__name__", type(user_object).__name__)


def _expand_range(range_match: re.Match[str]) -> list[str]:
    """Return the names of the problems in a match of `_RANGE_PATTERN`, with both ends, in the order of the suite."""
    suite = range_match["suite"]
    digit_count = len(range_match["first"])
    endpoint_names = [
        registry.resolve_problem_name(f"{suite}/{range_match['prefix']}{number.zfill(digit_count)}")
        for number in range_match.group("first", "last")
    ]
    problem_names = registry.list_problems(suite)
    first_index, last_index = sorted(problem_names.index(name) for name in endpoint_names)
    return problem_names[first_index : last_index + 1]


def _has_missing_arguments(function: Any, options: dict[str, Any]) -> bool:
    """Return whether `function` has a required parameter, other than n_var, that `options` does not provide."""
    signature = get_signature(function)
    try:
        signature.bind_partial(**options)
    except TypeError:  # an unknown option, which the call itself will report
        return False
    for name, parameter in signature.parameters.items():
        is_variadic = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        is_required = parameter.default is parameter.empty and not is_variadic
        if is_required and name not in options and name != "n_var":
            return True
    return False


def _copy_problem(problem: Problem) -> Problem:
    """Return a deep copy that shares the `elementwise_runner`, or `problem` itself if a copy would be incomplete.

    pymoo omits the runner's pool and the attributes in `exclude_from_serialization` from a copy.
    """
    if problem.exclude_from_serialization:
        return problem
    memo = {id(problem.elementwise_runner): problem.elementwise_runner}
    try:
        return copy.deepcopy(problem, memo)
    except TypeError:  # it holds an open file, a lock or a module
        return problem
