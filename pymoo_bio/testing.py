"""`check_search`: a test of the contract that an algorithm must meet for seeds, checkpoints and frameworks to work."""

import copy
import dataclasses
import pickle
import random
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from pymoo_bio.core.driver import AlgorithmDriver
from pymoo_bio.core.objectives import OptimizationConfig
from pymoo_bio.core.optimizer import Optimizer
from pymoo_bio.core.parameters import get_parameter_names
from pymoo_bio.core.points import Array, Points
from pymoo_bio.core.problem import ProblemSpec, RunConfig
from pymoo_bio.core.search import Search, validate_search_class
from pymoo_bio.core.space import ArraySpace
from pymoo_bio.core.space.variable_types import IntegerType, RealType
from pymoo_bio.exceptions import PymooBioWarning

ObjectiveFunction = Callable[[Array], Points]

_N_ITERATIONS = 12
_N_INVARIANCE_ITERATIONS = 4  # few, since a swarm amplifies rounding errors with each iteration
_MAX_BATCHES = 5000

_REAL_SPACE = ArraySpace([RealType(np.full(3, -4.0), np.full(3, 5.0))])
_MIXED_SPACE = ArraySpace([RealType(np.full(2, -4.0), np.full(2, 5.0)), IntegerType(-4, 5)])

# An affine transformation of each variable, under which a run with `unbiased=True` must be invariant.
_OFFSETS = np.array([30.0, -0.2, -5000.0])
_SCALES = np.array([7.0, 0.01, 900.0])
_TRANSFORMED_SPACE = ArraySpace(
    [RealType(_OFFSETS + _SCALES * _REAL_SPACE.lower, _OFFSETS + _SCALES * _REAL_SPACE.upper)]
)

# A box whose distance from the origin is many times its width, so that only positions have values inside it.
_DISTANT_OFFSET = 1e4
_DISTANT_SPACE = ArraySpace([RealType(_DISTANT_OFFSET + _REAL_SPACE.lower, _DISTANT_OFFSET + _REAL_SPACE.upper)])


class _ContractViolationError(Exception):
    """An algorithm violates the contract. The message describes the violation and how to fix it."""


class _WatchedValue(NamedTuple):
    """A mutable `value` in an algorithm's state, the `expression` that refers to it, and its earlier contents."""

    expression: str
    value: object
    pickled_value: bytes


def check_search(search: type[Search], **settings: Any) -> None:
    """Test an algorithm against the contract that pymoo, nevergrad, checkpoints and `bio-bench` rely on.

    Parameters
    ----------
    search : subclass of Search
        The class of the algorithm.
    **settings
        The parameters to test it with. `pop_size` defaults to 8.

    Raises
    ------
    AssertionError
        If the algorithm violates the contract. The message has a line per violation, with a hint on how to fix it.

    Warns
    -----
    PymooBioWarning
        If the algorithm does not support `unbiased=True`. If `settings` includes that, it is an AssertionError.

    Examples
    --------
    >>> from pymoo_bio import SDARO
    >>> check_search(SDARO.search)
    """
    validate_search_class(search)
    settings.setdefault("pop_size", 8)
    prototype = search(**settings)
    violations: list[str] = []
    for scenario, check in _CHECKS_BY_SCENARIO.items():
        try:
            with _restore_global_rngs():
                check(prototype)
        except _ContractViolationError as violation:
            violations.append(str(violation))
        except Exception as error:
            violations.append(f"The algorithm raises {type(error).__name__} {scenario}: {error}")
        if violations and check is _run_algorithm:
            break  # every other check would report the same violation

    if not violations and "unbiased" in get_parameter_names(search):
        unbiased_violation = _find_unbiased_violation(prototype)
        if unbiased_violation and prototype.unbiased:
            violations.append(unbiased_violation)
        elif unbiased_violation:  # the algorithm meets the contract as long as it does not use the option
            message = f"{search.__name__} does not support unbiased=True. {unbiased_violation}"
            warnings.warn(message, PymooBioWarning, stacklevel=2)

    if violations:
        lines = [f"{search.__name__} violates the contract:", *dict.fromkeys(violations)]
        raise AssertionError("\n- ".join(lines))


def _evaluate_constrained_sphere(X: Array) -> Points:
    return Points.from_results(X, ((X - 1) ** 2).sum(axis=1), X[:, :1] - 0.2)


def _run_algorithm(
    prototype: Search,
    objective: ObjectiveFunction = _evaluate_constrained_sphere,
    space: ArraySpace = _REAL_SPACE,
    n_obj: int = 1,
    driver_hook: Callable[[AlgorithmDriver], AlgorithmDriver] = lambda driver: driver,
    n_iterations: int | None = None,
) -> Array:
    """Run a new algorithm with the parameters of `prototype`, validate its batches, and return all their positions.

    `driver_hook` is called before each iteration and each batch, and returns the driver with which the run continues.
    """
    n_iterations = n_iterations or _N_ITERATIONS
    problem_spec = ProblemSpec(space, OptimizationConfig.from_sizes({"F": n_obj}))
    optimizer = Optimizer(dataclasses.replace(prototype), problem_spec, RunConfig())
    optimizer.start(seed=0)
    driver = optimizer.driver
    batches: list[Array] = []
    while driver.n_completed_iterations < n_iterations:
        if driver.is_between_iterations:
            driver = driver_hook(driver)
            driver.start_iteration((driver.n_completed_iterations + 1) / (n_iterations + 1))
        driver = driver_hook(driver)
        X = driver.ask()
        if driver.is_between_iterations:
            continue
        _validate_batch(X, space)
        batches.append(X.copy())
        if len(batches) > _MAX_BATCHES:
            raise _ContractViolationError(
                f"An iteration does not end within {_MAX_BATCHES} batches. "
                "`iterate` must run one iteration; the framework calls it repeatedly."
            )
        results = objective(X)
        if optimizer.is_budget_aware:
            driver.archive.add(results)
        driver.tell(results)
        if driver.is_between_iterations and not isinstance(driver.algorithm.pop, Points):
            raise _ContractViolationError(
                "`self.pop` must hold evaluated points, as `evaluate` returns them, "
                f"got {type(driver.algorithm.pop).__name__}."
            )
    if len(batches) == 1:
        raise _ContractViolationError("`iterate` evaluates no points. Write `yield from` before `self.keep_better(X)`.")
    return np.vstack(batches)


def _validate_batch(X: Array, space: ArraySpace) -> None:
    if not len(X):
        raise _ContractViolationError(
            "The algorithm yields an empty batch. Use `yield from self.evaluate(X)`, which skips empty batches."
        )
    if not (np.isfinite(X).all() and np.array_equal(space.box.clip(X), X)):
        raise _ContractViolationError(
            "The algorithm yields coordinates that are NaN or outside the bounds; expected values from "
            "`self.box.lower` to `self.box.upper`. Use `yield from self.evaluate(X)`, which clips the coordinates."
        )


def _check_reproducibility(prototype: Search) -> None:
    states_before = _get_global_rng_states()
    positions = _run_algorithm(prototype)
    for library, state in _get_global_rng_states().items():
        if state != states_before[library]:
            raise _ContractViolationError(
                f"The algorithm draws from {library}'s global generator, which the run does not seed or save in "
                "checkpoints. Use self.rng."
            )
    if not np.array_equal(positions, _run_algorithm(prototype)):
        raise _ContractViolationError(
            "Two runs with the same seed evaluate different points. "
            "Draw from self.rng only, store all state on self, and initialize that state in `settle`."
        )


def _check_no_in_place_modification(prototype: Search) -> None:
    watched_values: dict[int, _WatchedValue] = {}  # by object identity

    def verify_and_record_state(driver: AlgorithmDriver) -> AlgorithmDriver:
        for watched in watched_values.values():
            if pickle.dumps(watched.value) != watched.pickled_value:
                raise _ContractViolationError(
                    f"The algorithm modifies `{watched.expression}` in place, which corrupts checkpoints. "
                    "Assign a modified copy."
                )
        watched_values.clear()
        for algorithm in (driver.algorithm.create_snapshot(), driver.checkpointed_algorithm):
            for expression, value in _iter_mutable_values("self", algorithm, algorithm.create_snapshot()):
                watched_values[id(value)] = _WatchedValue(expression, value, pickle.dumps(value))
        return driver

    # An algorithm that uses rounding steps has separate code for integer variables.
    space = _MIXED_SPACE if prototype.uses_rounding_steps else _REAL_SPACE
    _run_algorithm(prototype, space=space, driver_hook=verify_and_record_state)


def _iter_mutable_values(expression: str, value: object, snapshot: object) -> Iterator[tuple[str, object]]:
    """Yield (expression, value) for the arrays and collections in `value`, which `expression` refers to.

    `snapshot` is the counterpart of `value` in a snapshot. Only objects that the snapshot has copied are traversed.
    """
    if isinstance(value, Points):
        for attribute in ("X", "f", "cv"):
            yield f"{expression}.{attribute}", getattr(value, attribute)
    elif isinstance(value, dict) and isinstance(snapshot, dict) and snapshot is not value:
        for key, item in value.items():
            yield from _iter_mutable_values(f"{expression}[{key!r}]", item, snapshot.get(key))
    elif isinstance(value, np.ndarray | list | dict | set):
        yield expression, value
    elif snapshot is not value:
        for attribute, member in getattr(value, "__dict__", {}).items():
            yield from _iter_mutable_values(f"{expression}.{attribute}", member, getattr(snapshot, attribute, member))


def _check_checkpoint_resumption(prototype: Search) -> None:
    def clone_driver(driver: AlgorithmDriver) -> AlgorithmDriver:
        if "<locals>" in type(prototype).__qualname__:  # a local class cannot be pickled, which is no violation
            return copy.deepcopy(driver)
        return pickle.loads(pickle.dumps(driver))

    if not np.array_equal(_run_algorithm(prototype), _run_algorithm(prototype, driver_hook=clone_driver)):
        raise _ContractViolationError(
            "A checkpoint does not resume the same run. Store all state on self, and rebind an attribute to change it."
        )


def _find_unbiased_violation(prototype: Search) -> str | None:
    """Describe how the algorithm fails with `unbiased=True`, or return None if it is invariant as required."""

    def evaluate_transformed_sphere(X: Array) -> Points:
        return _evaluate_constrained_sphere((X - _OFFSETS) / _SCALES).with_positions(X)

    try:
        unbiased_prototype = dataclasses.replace(prototype, unbiased=True, polish=False, eliminate_duplicates=False)
        with _restore_global_rngs():
            positions = _run_algorithm(unbiased_prototype, n_iterations=_N_INVARIANCE_ITERATIONS)
            transformed_positions = _run_algorithm(
                unbiased_prototype,
                evaluate_transformed_sphere,
                _TRANSFORMED_SPACE,
                n_iterations=_N_INVARIANCE_ITERATIONS,
            )
            violation = _find_remembered_positions_violation(unbiased_prototype)
    except Exception as error:
        return f"The algorithm raises {type(error).__name__} with unbiased=True: {error}"
    if violation:
        return violation
    restored_positions = (transformed_positions - _OFFSETS) / _SCALES
    if positions.shape == restored_positions.shape and np.allclose(positions, restored_positions, atol=1e-6):
        return None
    return (
        "The evaluated points are not invariant when the variables are shifted and rescaled, even with unbiased=True. "
        "Update the population only in `iterate`, initialize all state in `settle`, and read the bounds from self.box "
        "in each iteration. `starting_sequence` must return points in the unit cube."
    )


def _find_remembered_positions_violation(unbiased_prototype: Search) -> str | None:
    """Describe a name in `remembered_positions` that is never set, or one that is missing there, or return None."""
    final_state = _record_final_state(dataclasses.replace(unbiased_prototype, unbiased=False))
    declared_names = unbiased_prototype.remembered_positions
    for name in declared_names:
        if name not in final_state:
            return (
                f"remembered_positions contains {name!r}, which the algorithm never sets. "
                "Correct the name, or set it in `settle`."
            )
    # A run adds the attributes that it detects to be positions.
    converted_names = _record_final_state(unbiased_prototype).get("remembered_positions", declared_names)
    for name, value in final_state.items():
        if name not in converted_names and _contains_distant_positions(value):
            return (
                f"self.{name} holds positions, which are not converted when the origin shifts. "
                f"Add {name!r} to remembered_positions."
            )
    return None


def _contains_distant_positions(value: object) -> bool:
    """Return whether `value`, or the first leaf of nested containers, is an array of positions in `_DISTANT_SPACE`."""
    while isinstance(value, list | tuple | dict) and value:
        items = value.values() if isinstance(value, dict) else value
        value = next(iter(items))
    box = _DISTANT_SPACE.box
    if not (isinstance(value, np.ndarray) and value.size and value.shape[-1:] == (box.n_var,)):
        return False
    return np.array_equal(box.clip(value), value)


def _record_final_state(prototype: Search) -> dict[str, Any]:
    """Run the algorithm in `_DISTANT_SPACE`, and return its instance attributes."""
    drivers: list[AlgorithmDriver] = []

    def record_driver(driver: AlgorithmDriver) -> AlgorithmDriver:
        drivers.append(driver)
        return driver

    def evaluate_distant_sphere(X: Array) -> Points:
        return _evaluate_constrained_sphere(X - _DISTANT_OFFSET).with_positions(X)

    _run_algorithm(prototype, evaluate_distant_sphere, _DISTANT_SPACE, driver_hook=record_driver)
    return vars(drivers[-1].algorithm)


def _create_problem_check(
    objective: ObjectiveFunction = _evaluate_constrained_sphere, space: ArraySpace = _REAL_SPACE, n_obj: int = 1
) -> Callable[[Search], object]:
    """Return a check that runs the algorithm on this problem, without polish."""
    return lambda prototype: _run_algorithm(dataclasses.replace(prototype, polish=False), objective, space, n_obj)


# Each key completes the sentence "The algorithm raises SomeError ...".
_CHECKS_BY_SCENARIO: dict[str, Callable[[Search], object]] = {
    "on a constrained sphere function": _run_algorithm,
    "when it is run twice": _check_reproducibility,
    "during the check for in-place modification": _check_no_in_place_modification,
    "when it is pickled and resumed": _check_checkpoint_resumption,
    "when every evaluation fails": _create_problem_check(lambda X: Points.from_results(X, np.full(len(X), np.nan))),
    "on a constant objective": _create_problem_check(lambda X: Points.from_results(X, np.zeros(len(X)))),
    "on one variable": _create_problem_check(space=ArraySpace([RealType(0, 1)])),
    "on equal bounds": _create_problem_check(space=ArraySpace([RealType(np.zeros(3), np.array([0, 1, 1]))])),
    "on two objectives": _create_problem_check(lambda X: Points.from_results(X, X[:, :2] ** 2), n_obj=2),
}


def _get_global_rng_states() -> dict[str, object]:
    """Return the states of the global random generators by library name, in a form that ``==`` can compare."""
    return {"NumPy": pickle.dumps(np.random.get_state()), "Python": random.getstate()}


@contextmanager
def _restore_global_rngs() -> Iterator[None]:
    """Restore the states of the global random generators on exit."""
    numpy_state = np.random.get_state()
    python_state = random.getstate()
    try:
        yield
    finally:
        np.random.set_state(numpy_state)
        random.setstate(python_state)
