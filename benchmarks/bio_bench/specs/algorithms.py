"""Parses and validates the algorithms of a study, and creates a runner for each run."""

import difflib
import inspect
import itertools
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pymoo.core.algorithm import Algorithm
from pymoo.optimize import minimize

from bio_bench.baselines import BASELINES, from_nevergrad
from bio_bench.baselines.swarms import SWARM_BASELINES
from bio_bench.exceptions import StudyError, translate_errors, validate_integer_option
from bio_bench.recorder import BudgetedProblem, RunRecorder
from bio_bench.specs.parser import (
    SWITCHES,
    BenchmarkSpec,
    add_paths_to_duplicate_labels,
    format_label,
    parse_spec,
    split_inputs,
)
from bio_bench.specs.problems import ProblemMetadata
from bio_bench.specs.revisions import AlgorithmRevision, get_baseline_revisions, get_revisions
from bio_bench.specs.user_modules import UserModule
from pymoo_bio import ALGORITHMS, Search, algorithm_of
from pymoo_bio._utils.fingerprint import compute_fingerprint
from pymoo_bio._utils.optional_dependencies import check_installed, import_optional
from pymoo_bio.core.menagerie.algorithm import OPTIONAL_COMPONENT_NAMES, Menagerie
from pymoo_bio.core.parameters import (
    MAX_POP_SIZE,
    format_name_with_options,
    get_parameter_names,
    reject_unknown_arguments,
)

USER_ALGORITHM_PREFIX = "user's algorithm"
"""The prefix of the stored definition of a user-defined algorithm. A digest of its code and parameters follows."""

NON_ABLATABLE_PARAMETERS = (*SWITCHES, "eliminate_duplicates", "scramble")
"""The Boolean parameters that this project adds to the published algorithms. They are no strategies of a paper."""

_NEVERGRAD_PREFIX = "ng:"

_ADAPTER_CLASSES = ALGORITHMS | {cls.__name__: algorithm_of(cls) for cls in SWARM_BASELINES}
"""The pymoo adapter of each built-in `Search`, by name."""

_NAMES_BY_LOWER_CASE = {name.lower(): name for name in [*_ADAPTER_CLASSES, *BASELINES]} | {"cma-es": "CMAES"}

_LIMIT_OPTIONS = ("runs", "evaluations")
"""The options that set `AlgorithmSpec.max_runs` and `max_evaluations`. They are no part of the label."""

# The valid ranges of the baselines' numeric options. The real ones must also be positive.
_INTEGER_OPTION_MINIMA = {
    "pop_size": 2,
    "population_size": 5,
    "minimum_population_size": 4,
    "memory_size": 1,
    "depth": 1,
    "batch": 1,
}
_REAL_OPTION_MAXIMA = {"sigma": math.inf, "radius": 0.5, "frame": 1}


class AlgorithmRunner(NamedTuple):
    """An algorithm that is ready for one run.

    Attributes
    ----------
    algorithm
        A pymoo algorithm, or a run function of a recorder and a seed.
    uses_rounding_steps
        Whether it treats the variables that the problem rounds (`rounding_steps`) as integer variables.
    use_flat_box
        Whether a pymoo algorithm receives variables of any type as a box of real variables.
    revisions
        The changes of its behaviour, oldest first.
    create_adapted_algorithm
        If set, it creates a replacement for `algorithm` whose options are adapted to a recorder's budget and problem.
    """

    algorithm: Algorithm | Callable[[RunRecorder, int], None]
    uses_rounding_steps: bool = False
    use_flat_box: bool = False
    revisions: tuple[AlgorithmRevision, ...] = ()
    create_adapted_algorithm: Callable[[RunRecorder], Algorithm] | None = None

    def with_library_defaults(self) -> AlgorithmRunner:
        """Return the runner without adaptation to the budget and the problem, as in the papers' experiments."""
        if self.create_adapted_algorithm is None:
            return self
        return self._replace(create_adapted_algorithm=None, uses_rounding_steps=False)

    def run(self, recorder: RunRecorder, seed: int, iterations: int | None = None, **kwargs: object) -> None:
        """Run the algorithm on the recorder's problem. `iterations` and `kwargs` apply to pymoo algorithms only."""
        algorithm = self.algorithm
        if not isinstance(algorithm, Algorithm):
            algorithm(recorder, seed)
            return
        # pymoo counts the initial population as a generation.
        termination = ("n_eval", recorder.budget) if iterations is None else ("n_gen", iterations + 1)
        if self.create_adapted_algorithm:
            algorithm = self.create_adapted_algorithm(recorder)
        minimize(BudgetedProblem(recorder, self.use_flat_box), algorithm, termination, seed=seed, **kwargs)


class AlgorithmDescription(NamedTuple):
    """The definition and the revisions of an algorithm, which are compared with those in a stored study."""

    definition: str
    revisions: tuple[AlgorithmRevision, ...]

    @property
    def revision_number(self) -> int:
        """The value of the stored column `revision`."""
        return len(self.revisions)


@dataclass
class AlgorithmSpec(BenchmarkSpec):
    """An algorithm of a study. `max_runs` per problem and `max_evaluations` per run can limit a slow one."""

    max_runs: float = math.inf
    max_evaluations: float = math.inf

    @property
    def is_budget_dependent(self) -> bool:
        """Whether its evaluated points depend on the budget. If not, a short run is a prefix of a long run."""
        return self.builtin_name not in BASELINES or BASELINES[self.builtin_name].is_budget_dependent

    def describe_incompatibility(self, problem_label: str, metadata: ProblemMetadata) -> str | None:
        """Return an error message if the algorithm cannot run on the problem with this `metadata`, or else None."""
        if self.builtin_name in BASELINES:
            baseline = BASELINES[self.builtin_name]
            if metadata["n_constraints"] and not baseline.supports_constraints:
                return (
                    f"{self.label} cannot handle the constraints of {problem_label} "
                    f"(n_constraints={metadata['n_constraints']}). Omit the algorithm or the problem."
                )
            if baseline.needs_residuals and (not metadata["has_fit_data"] or metadata["has_integers"]):
                cause = "has discrete variables" if metadata["has_fit_data"] else "does not provide residuals"
                return (
                    f"{self.label} needs residuals from a BlackBox with fit= and only real variables, but "
                    f"{problem_label} {cause}. Omit the algorithm or the problem."
                )
        n_obj = metadata["n_obj"]
        if not self.supports_objective_count(n_obj):
            alternatives = "NSGA2, SMSEMOA or GDE3" if n_obj > 1 else "GA, DE or CMAES"
            return (
                f"{self.label} cannot handle the {n_obj} objective(s) of {problem_label}. "
                f"Pass other --algorithms, such as Menagerie, {alternatives}."
            )
        budget = metadata["budget"] or 0
        if budget > self.max_evaluations:
            return (
                f"{self.label} is limited to {self.max_evaluations} evaluations, but the budget on {problem_label} "
                f"is {budget}. Add a budget within that limit, or increase the algorithm's evaluations= option."
            )
        return None

    def with_options(self, options: Mapping[str, Any]) -> AlgorithmSpec:
        """Return a copy with additional `options` and the corresponding label. `name_or_object` must be a name."""
        merged_options = {**self.options, **options}
        return replace(self, label=format_label(self.name_or_object, merged_options), options=merged_options)

    def find_search_class(self) -> type[Search] | None:
        """Return the algorithm's `Search` subclass, or None if it has none."""
        if self.builtin_name:
            algorithm = _ADAPTER_CLASSES.get(self.builtin_name.removeprefix(_NEVERGRAD_PREFIX))
        else:
            algorithm = self.load_user_object()
        if _is_search_class(algorithm):
            return algorithm
        return _get_wrapped_search_class(algorithm)

    def is_scalar_option(self, option: str) -> bool:
        """Return whether `option` is known to take a single value, so that a list of values means a parameter sweep.

        The options of a user's factory are not known to do so, and receive the list itself.
        """
        if self.builtin_name in BASELINES:
            return (self.builtin_name, option) != ("GDE3", "F")  # GDE3's F may be a range
        default = getattr(self.find_search_class(), option, ())
        if default is None:
            return self.builtin_name in _ADAPTER_CLASSES
        return isinstance(default, int | float | str)

    def has_iterations(self) -> bool:
        """Return whether pymoo advances the algorithm by generations of a population.

        Menagerie is excluded, since its generations have arbitrary lengths.
        """
        algorithm = self.create_runner().algorithm
        if not isinstance(algorithm, Algorithm):
            return False
        search_class = _get_wrapped_search_class(algorithm)
        return search_class is None or not issubclass(search_class, Menagerie)

    def import_libraries(self) -> None:
        """Import the third-party modules that a baseline requires."""
        if self.builtin_name not in BASELINES:
            return
        baseline = BASELINES[self.builtin_name]
        for module_name in baseline.required_modules:
            with np.printoptions():  # some libraries change NumPy's print options on import
                import_optional(module_name, extra=baseline.extra, required_by=self.builtin_name)

    def supports_objective_count(self, n_obj: int) -> bool:
        if self.builtin_name in BASELINES:
            return n_obj in BASELINES[self.builtin_name].objective_counts
        return n_obj == 1 or self.builtin_name == "Menagerie" or not self.options.get("polish")

    def describe(self) -> AlgorithmDescription:
        """Return the description that a study stores. Raise `StudyError` if the algorithm cannot be constructed."""
        with translate_errors(f"Algorithm {self.label}"):
            return AlgorithmDescription(self._compute_definition(), self.create_runner().revisions)

    def create_runner(self) -> AlgorithmRunner:
        """Construct the algorithm for one run."""
        name = self.builtin_name
        if name is None:
            return _wrap_algorithm(self._create_user_algorithm(), self.label)
        if name in _ADAPTER_CLASSES:
            return _wrap_algorithm(_ADAPTER_CLASSES[name](**self.options), self.label)
        if name.startswith(_NEVERGRAD_PREFIX):
            optimizer_factory = from_nevergrad.configure_optimizer(name.removeprefix(_NEVERGRAD_PREFIX), self.options)
            return _create_nevergrad_runner(optimizer_factory)
        return _create_baseline_runner(name, self.options)

    def _compute_definition(self) -> str:
        if self.builtin_name:
            return format_name_with_options(self.builtin_name, self.options)
        if self.user_module:
            self.load_user_object()  # raises if the import fails or the name is undefined
            source = self.user_module.extract_reachable_source(self.name_or_object)
            digest = compute_fingerprint(self.options, source)
        else:
            digest = compute_fingerprint(self.name_or_object)
        return f"{USER_ALGORITHM_PREFIX} {digest}"

    def _create_user_algorithm(self) -> Any:
        """Call the user's class or factory with the options. An instance or a nevergrad optimizer is used as it is."""
        user_object = self.load_user_object()
        if _is_search_class(user_object):
            user_object = algorithm_of(user_object)
        if callable(user_object) and not from_nevergrad.is_optimizer(user_object):
            return user_object(**self.options)
        if self.options:
            raise StudyError(
                f"{self.label} is already configured and takes no options, got {self.options!r:.80}. "
                "Specify a class or a factory."
            )
        return user_object


def parse_algorithm_specs(algorithms: object) -> list[AlgorithmSpec]:
    """Parse `algorithms`, which is a string, a list, a dict by label or a single object, and expand its sweeps."""
    specs = []
    for label, text_or_object in split_inputs(algorithms):
        spec = _parse_algorithm_spec(label, text_or_object)
        specs += _expand_parameter_sweep(spec, label)
    add_paths_to_duplicate_labels(specs)
    return specs


def create_ablation_specs(algorithm: object) -> list[AlgorithmSpec]:
    """Return the one `algorithm`, followed by a variant for each of its strategies with that strategy disabled."""
    specs = parse_algorithm_specs(algorithm)
    search_class = None
    if len(specs) == 1 and isinstance(specs[0].name_or_object, str):
        search_class = specs[0].find_search_class()
    if search_class is None:
        raise StudyError(
            "--ablate must be the name of one Search (a published algorithm, a swarm baseline, Menagerie, or "
            f"file.py:name), got {algorithm!r:.80}."
        )
    [base_spec] = specs
    base_spec.describe()  # raises if the options are invalid
    ablations = _list_ablation_options(search_class(**base_spec.options))
    if not ablations:
        raise StudyError(
            f"{base_spec.label} has no strategy to disable. Declare each strategy as a setting that is True by "
            "default, or ablate an improved algorithm such as SCDBO."
        )
    return [base_spec, *map(base_spec.with_options, ablations)]


def _list_ablation_options(search: Search) -> list[dict[str, Any]]:
    """Return, for each enabled strategy or component of `search`, the options that disable it."""
    if isinstance(search, Menagerie):
        enabled_components = [name for name in OPTIONAL_COMPONENT_NAMES if name not in search.excluded_components]
        return [{"without": (*search.without, name)} for name in enabled_components]
    ablations: list[dict[str, Any]] = []
    for name in get_parameter_names(type(search)):
        if getattr(search, name) is True and name not in NON_ABLATABLE_PARAMETERS:
            ablations.append({name: False})
    if search.constraint_handling != "feasibility":
        ablations.append({"constraint_handling": "feasibility"})
    return ablations


def _parse_algorithm_spec(label: str | None, text_or_object: object) -> AlgorithmSpec:
    if not isinstance(text_or_object, str):
        return AlgorithmSpec(label or _get_default_label(text_or_object), text_or_object)
    name, options, path = parse_spec(text_or_object)
    if path:
        return AlgorithmSpec(label or format_label(name, options), name, options, UserModule(path))
    if not name.startswith(_NEVERGRAD_PREFIX):
        name = _resolve_algorithm_name(name)
    limits: dict[str, Any] = {}
    for option in _LIMIT_OPTIONS:
        if option in options:
            limit = options.pop(option)
            limits[f"max_{option}"] = validate_integer_option(f"{option} of {name}", limit, 1)
    return AlgorithmSpec(label or format_label(name, options), name, options, **limits)


def _get_default_label(algorithm: object) -> str:
    """Return the name of a class, a function or a configured nevergrad optimizer, or else the name of the type."""
    name = getattr(algorithm, "__name__", None) or getattr(algorithm, "name", None)
    return str(name or type(algorithm).__name__)


def _resolve_algorithm_name(name: str) -> str:
    """Return the canonical spelling of a built-in algorithm's case-insensitive `name`."""
    key = re.sub(r"^([\u03b5\u03f5]|eps(ilon)?)[-_ ]?", "epsilon", name.lower())  # the papers write a Greek epsilon
    if key not in _NAMES_BY_LOWER_CASE:
        close_matches = difflib.get_close_matches(key, _NAMES_BY_LOWER_CASE, n=1)
        hint = f" Did you mean {_NAMES_BY_LOWER_CASE[close_matches[0]]}?" if close_matches else ""
        raise StudyError(f"Unknown algorithm {name!r}.{hint} `bio-bench list` shows all algorithms.")
    return _NAMES_BY_LOWER_CASE[key]


def _expand_parameter_sweep(spec: AlgorithmSpec, explicit_label: str | None) -> list[AlgorithmSpec]:
    """Return a specification for each combination of the values that `spec` lists for its scalar options."""
    grid = {
        option: values
        for option, values in spec.options.items()
        if isinstance(values, list) and spec.is_scalar_option(option)
    }
    if not grid:
        return [spec]
    if explicit_label:
        raise StudyError(
            f"The label {explicit_label!r} can name only one algorithm, got a sweep of {spec.name_or_object} over "
            f"{grid!r:.80}. Omit the label, or pass one value for each option."
        )
    for option, values in grid.items():
        if not values:
            raise StudyError(
                f"{option} of {spec.name_or_object} must have at least one value to sweep, got an empty list."
            )
    return [spec.with_options(dict(zip(grid, values))) for values in itertools.product(*grid.values())]


def _is_search_class(obj: object) -> bool:
    return inspect.isclass(obj) and issubclass(obj, Search)


def _get_wrapped_search_class(algorithm: object) -> type[Search] | None:
    """Return the `Search` subclass that a pymoo or nevergrad adapter wraps, or None for any other `algorithm`."""
    search_class = getattr(algorithm, "search", None)
    return search_class if _is_search_class(search_class) else None


def _wrap_algorithm(algorithm: object, label: str) -> AlgorithmRunner:
    """Return the runner of a pymoo algorithm or a nevergrad optimizer. Raise `StudyError` for any other object."""
    if from_nevergrad.is_optimizer(algorithm):
        return _create_nevergrad_runner(algorithm)
    if not isinstance(algorithm, Algorithm):
        raise StudyError(
            f"{label} must be a Search subclass, a pymoo Algorithm (an instance, a class or a factory) or a nevergrad "
            f"optimizer (a class or a configured optimizer), got an object of type {type(algorithm).__name__}."
        )
    if algorithm.problem is not None:
        raise StudyError(f"{label} is already set up for a problem. Pass a new instance of the algorithm.")
    search_class = _get_wrapped_search_class(algorithm)
    return AlgorithmRunner(
        algorithm,
        uses_rounding_steps=search_class is not None and bool(search_class.uses_rounding_steps),
        revisions=get_revisions(search_class, is_from_nevergrad=False),
    )


def _create_nevergrad_runner(optimizer_factory: object) -> AlgorithmRunner:
    search_class = _get_wrapped_search_class(optimizer_factory)
    return AlgorithmRunner(
        partial(from_nevergrad.run_nevergrad, optimizer_factory=optimizer_factory),
        uses_rounding_steps=search_class is None or search_class.uses_rounding_steps,
        revisions=get_revisions(search_class, is_from_nevergrad=True),
    )


def _create_baseline_runner(name: str, options: dict[str, object]) -> AlgorithmRunner:
    baseline = BASELINES[name]
    with translate_errors():
        for module_name in baseline.required_modules:
            check_installed(module_name, extra=baseline.extra, required_by=name)
    _validate_baseline_options(name, options)
    runner = AlgorithmRunner(
        baseline.factory(**options),
        uses_rounding_steps=baseline.uses_rounding_steps,
        use_flat_box=True,
        revisions=get_baseline_revisions(name),
    )
    compute_default_options = baseline.compute_default_options
    if compute_default_options is None:
        return runner

    def create_adapted_algorithm(recorder: RunRecorder) -> Algorithm:
        return baseline.factory(**(compute_default_options(recorder) | options))

    return runner._replace(create_adapted_algorithm=create_adapted_algorithm)


def _validate_baseline_options(name: str, options: dict[str, object]) -> None:
    for switch in SWITCHES:
        if switch in options:
            raise StudyError(
                f"+{switch} applies only to a Search (a published algorithm, a swarm baseline or a user-defined "
                f"Search), got {name}."
            )
    reject_unknown_arguments(name, options, (*BASELINES[name].option_names, *_LIMIT_OPTIONS))
    for option, minimum in _INTEGER_OPTION_MINIMA.items():
        if option in options:
            validate_integer_option(f"{option} of {name}", options[option], minimum, MAX_POP_SIZE)
    for option, maximum in _REAL_OPTION_MAXIMA.items():
        if option not in options:
            continue
        value = options[option]
        if not isinstance(value, int | float) or not 0 < value <= maximum:
            upper_limit = f" and at most {maximum}" if maximum < math.inf else ""
            raise StudyError(f"{option} of {name} must be a number above 0{upper_limit}, got {value!r:.80}.")
