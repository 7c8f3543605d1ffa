"""The adapter that runs an algorithm as a custom method of `scipy.optimize.minimize`."""

import dataclasses
import math
import warnings
import zlib
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from pymoo_bio._utils.deferred_annotations import get_signature
from pymoo_bio.core.budget_aware import BudgetAwareAlgorithm
from pymoo_bio.core.objectives import EQUALITY_TOLERANCE
from pymoo_bio.core.optimizer import Optimizer
from pymoo_bio.core.parameters import validate_integer
from pymoo_bio.core.problem import RunConfig
from pymoo_bio.core.search import Search
from pymoo_bio.integration.scipy.problem_conversion import ScipyProblem

_DEFAULT_MAXFEV_PER_VARIABLE = 500  # as for SciPy's COBYQA
_DEFAULT_TOLERANCE = 1e-4  # as for SciPy's Nelder-Mead

# The status codes 0, 1, 2 and 99 and their messages are those of SciPy's Nelder-Mead and Powell.
_CONVERGED = 0
_MAXFEV_REACHED = 1
_MAXITER_REACHED = 2
_NO_NEW_POINTS = 4
_STOPPED = 99
_MESSAGES = {
    _CONVERGED: "Optimization terminated successfully.",
    _MAXFEV_REACHED: "Maximum number of function evaluations has been exceeded.",
    _MAXITER_REACHED: "Maximum number of iterations has been exceeded.",
    _NO_NEW_POINTS: "The algorithm found no point that had not been evaluated.",
    _STOPPED: "`callback` raised `StopIteration`.",
}
_INFEASIBLE_MESSAGE = "No point satisfied the constraints with a finite objective value."


def minimize_with_algorithm(
    search: Search,
    seed: int | None,
    fun: Callable[..., Any],
    x0: Any,
    /,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float = _DEFAULT_TOLERANCE,
    maxfev: float | None = None,
    maxiter: float | None = None,
    catol: float = EQUALITY_TOLERANCE,
    disp: bool = False,
    **unused_options: Any,
) -> OptimizeResult:
    """Run the algorithm `search` with `seed`. `scipy.optimize.minimize` passes all other arguments."""
    _warn_about_unused_options(type(search).__name__, unused_options)
    max_evaluations = _parse_limit("maxfev", maxfev)
    max_iterations = _parse_limit("maxiter", maxiter)
    evaluation_limit_status = _MAXFEV_REACHED
    if isinstance(search, BudgetAwareAlgorithm):  # its iterations have no fixed size, so `maxiter` limits evaluations
        if max_iterations < max_evaluations:
            evaluation_limit_status = _MAXITER_REACHED
            max_evaluations = max_iterations
        max_iterations = math.inf
    if max_evaluations == max_iterations == math.inf:
        max_evaluations = _DEFAULT_MAXFEV_PER_VARIABLE * np.size(x0)
    if not (isinstance(catol, Real) and 0 < catol < math.inf):
        raise ValueError(f"catol must be a finite number greater than 0, got {catol!r:.80}.")
    if not (isinstance(tol, Real) and 0 <= tol < math.inf):
        raise ValueError(f"tol must be a finite number of at least 0, got {tol!r:.80}.")
    result_callback = _wrap_callback(callback)

    problem = ScipyProblem(fun, args, x0, bounds, constraints, catol, tol)
    run_config = RunConfig(max_evaluations if max_evaluations < math.inf else None)
    optimizer = Optimizer(dataclasses.replace(search), problem.problem_spec, run_config)
    # The seed depends on `x0`, so that repeated calls, such as those of `basinhopping`, are independent runs.
    x0_checksum = zlib.crc32(np.array(x0, float).tobytes())
    seed_sequence = np.random.SeedSequence(seed, spawn_key=(x0_checksum,))
    optimizer.start(int(seed_sequence.generate_state(1)[0]), problem.initial_positions)
    is_stopped = _run_optimizer(optimizer, problem, max_evaluations, max_iterations, result_callback)

    result = _create_result(optimizer, problem)
    best = optimizer.recommend()
    assert best is not None
    is_feasible = best.cv[0] == 0 and best.f[0] < math.inf
    if is_stopped:
        status = _STOPPED
    elif is_feasible and problem.convergence_test.is_converged(result.x, best.metadata[0]):
        status = _CONVERGED
    elif problem.n_evaluations >= max_evaluations:
        status = evaluation_limit_status
    elif optimizer.driver.n_completed_iterations >= max_iterations:
        status = _MAXITER_REACHED
    else:
        status = _NO_NEW_POINTS
    message = _MESSAGES[status] if is_feasible else f"{_MESSAGES[status]} {_INFEASIBLE_MESSAGE}"
    result.update(status=status, success=status == _CONVERGED, message=message)
    if disp:
        print(result)
    return result


def _run_optimizer(
    optimizer: Optimizer,
    problem: ScipyProblem,
    max_evaluations: float,
    max_iterations: float,
    callback: Callable[[OptimizeResult], object] | None,
) -> bool:
    """Run until a limit is reached or the search space is exhausted. Return whether `callback` stopped the run."""
    driver = optimizer.driver
    while (
        problem.n_evaluations < max_evaluations
        and driver.n_completed_iterations < max_iterations
        and not optimizer.is_exhausted
    ):
        evaluation_progress = problem.n_evaluations / max_evaluations
        iteration_progress = (driver.n_completed_iterations + 1) / (max_iterations + 1)
        batch = optimizer.ask_batch(max(evaluation_progress, iteration_progress))
        batch.truncate(max_evaluations - problem.n_evaluations)
        points = problem.evaluate_points(batch.positions_to_evaluate) if batch.rows_to_evaluate else None
        optimizer.tell_batch(points)
        if callback is not None and (driver.is_between_iterations or problem.n_evaluations == max_evaluations):
            intermediate_result = _create_result(optimizer, problem)
            try:
                callback(intermediate_result)
            except StopIteration:
                return True
    return False


def _create_result(optimizer: Optimizer, problem: ScipyProblem) -> OptimizeResult:
    """Create the result for the best point so far, without a status."""
    best = optimizer.recommend()
    assert best is not None
    return OptimizeResult(
        x=problem.decode_positions(best.X)[0],
        fun=float(best.f[0]),
        maxcv=problem.compute_max_violation(best.metadata[0]),
        nfev=problem.n_evaluations,
        nit=max(optimizer.driver.n_completed_iterations, 0),
    )


def _wrap_callback(callback: Any) -> Callable[[OptimizeResult], object] | None:
    """Convert a `callback` with either of SciPy's signatures to a function of the intermediate result."""
    if callback is None:
        return None
    try:
        signature = get_signature(callback)
        if set(signature.parameters) == {"intermediate_result"}:
            return lambda result: callback(intermediate_result=result)
        signature.bind("x")
    except TypeError:
        raise ValueError(
            f"callback must take one argument, x or intermediate_result, and be callable, got {callback!r:.80}."
        ) from None
    except ValueError:  # a built-in function may have no signature
        pass
    return lambda result: callback(result.x)


def _parse_limit(name: str, value: Any) -> float:
    """Return the option `name` as an integer, or inf for no limit. Accept a float such as 1e4, as SciPy does."""
    if value is None or value == math.inf:
        return math.inf
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return validate_integer(name, value)


def _warn_about_unused_options(method_name: str, options: dict[str, Any]) -> None:
    """Issue SciPy's warnings for derivatives and for unknown `options`. This removes the derivatives from `options`."""
    for name, description in {"jac": "gradient", "hess": "Hessian", "hessp": "Hessian-vector product"}.items():
        if options.pop(name, None) is not None:
            message = f"Method {method_name} does not use {description} information ({name})."
            warnings.warn(message, RuntimeWarning, stacklevel=4)
    if options:
        warnings.warn(f"Unknown solver options: {', '.join(options)}", OptimizeWarning, stacklevel=4)
