"""The public functions that create an Optuna sampler or a SciPy method from an algorithm."""

from collections.abc import Callable
from functools import partial
from typing import Any

from scipy.optimize import OptimizeResult

from pymoo_bio._utils.optional_dependencies import check_installed
from pymoo_bio.adapter import SwarmAlgorithm
from pymoo_bio.core.parameters import validate_integer
from pymoo_bio.core.search import Search
from pymoo_bio.integration.pymoo.parameters import create_search
from pymoo_bio.integration.scipy.method import minimize_with_algorithm

_PYMOO_ONLY_PARAMETERS = ("sampling", "repair", "termination")


def sampler_of(algorithm: SwarmAlgorithm, budget: int | None = None) -> Any:
    """Create an Optuna sampler from an algorithm. This requires the extra `optuna`.

    Parameters
    ----------
    algorithm : Menagerie or a swarm algorithm
        Its parameters and its `seed` apply.
    budget : int, optional
        The number of trials of the study, by which the algorithm schedules its run. The schedule restarts after each
        multiple of it.

    Returns
    -------
    optuna.samplers.BaseSampler

    Examples
    --------
    >>> import optuna
    >>> from pymoo_bio import Menagerie
    >>> study = optuna.create_study(sampler=sampler_of(Menagerie(seed=1), budget=15))
    >>> study.optimize(lambda trial: (trial.suggest_float("x", 0, 5) - 2) ** 2, n_trials=15)
    >>> round(study.best_params["x"], 2)
    2.0
    """
    hint = "Use study.enqueue_trial for initial points, and budget= for the number of trials."
    search = _convert_algorithm(algorithm, hint)
    if budget is not None:
        validate_integer("budget", budget)
    check_installed("optuna", extra="optuna", required_by="sampler_of")
    from pymoo_bio.integration.optuna.sampler import SwarmSampler

    return SwarmSampler(search, algorithm.seed, budget)


def method_of(algorithm: SwarmAlgorithm) -> Callable[..., OptimizeResult]:
    """Create a `method` for `scipy.optimize.minimize` from an algorithm.

    Its `options` are `maxfev`, `maxiter`, `catol` (the absolute tolerance of equality constraints) and `disp`.
    `success` means that the result is feasible, and is a stationary point within `tol`.

    Parameters
    ----------
    algorithm : Menagerie or a swarm algorithm
        Its parameters and its `seed` apply.

    Returns
    -------
    callable

    Examples
    --------
    >>> from scipy.optimize import minimize
    >>> from pymoo_bio import SDARO
    >>> res = minimize(lambda x: (x[0] - 2) ** 2, [1.0], method=method_of(SDARO(seed=1)), options={"maxfev": 2000})
    >>> res.x.round(2), res.nfev
    (array([2.]), 2000)
    """
    hint = "Use x0 for the initial point, and options={'maxfev': ...} for the budget."
    search = _convert_algorithm(algorithm, hint)
    return partial(minimize_with_algorithm, search, algorithm.seed)


def _convert_algorithm(algorithm: SwarmAlgorithm, hint: str) -> Search:
    """Validate `algorithm`, and return its `Search`. `hint` names the alternatives to the pymoo-only parameters."""
    if not isinstance(algorithm, SwarmAlgorithm):
        raise TypeError(
            f"algorithm must be an instance of a pymoo-bio algorithm, such as Menagerie(seed=1), got {algorithm!r:.80}."
        )
    for name in _PYMOO_ONLY_PARAMETERS:
        value = getattr(algorithm, name)
        if value is not None:
            raise ValueError(f"{name} must be None, because it is supported only in pymoo, got {value!r:.80}. {hint}")
    if algorithm.seed is not None:
        validate_integer("seed", algorithm.seed, 0)
    return create_search(algorithm)
