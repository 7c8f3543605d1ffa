"""The registry of third-party baselines, each configured to perform well. There is one module per library."""

import importlib
from collections.abc import Callable
from functools import partial
from typing import Any

from pymoo.algorithms.soo.nonconvex.de import DE
from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.algorithms.soo.nonconvex.pso import PSO
from pymoo.core.algorithm import Algorithm

from bio_bench.baselines import (
    from_ax,
    from_cma,
    from_egobox,
    from_fcmaes,
    from_minionpy,
    from_nomad,
    from_optuna,
    from_pybads,
    from_pymoo,
    from_scipy,
    least_squares,
    simple,
)
from bio_bench.baselines.base import Baseline

type _RunFunction = Callable[..., None]

_ANY_OBJECTIVE_COUNT = range(1, 1000)
_MULTIPLE_OBJECTIVES = range(2, 1000)
_DE_VARIANT_OPTIONS = ("F", "CR", "jitter", "prob_mut")  # pymoo's DE forwards these to its variant


def _define_pymoo_baseline(algorithm_class: type, *extra_option_names: str) -> Baseline:
    return Baseline(algorithm_class, (*from_pymoo.get_constructor_parameters(algorithm_class), *extra_option_names))


def _add_adapted_defaults(baseline: Baseline, default_pop_size: int = 100) -> Baseline:
    """Return a pymoo `baseline` whose population size is capped by the budget, and which rounds integer variables."""
    compute_default_options = partial(from_pymoo.compute_adapted_options, default_pop_size=default_pop_size)
    return baseline._replace(compute_default_options=compute_default_options, uses_rounding_steps=True)


def _define_multi_objective_baseline(class_name: str, module_name: str, *extra_option_names: str) -> Baseline:
    """Define a baseline from `pymoo.algorithms.moo`, whose module is imported at its first use."""

    def create_algorithm(**options: object) -> Algorithm:
        module = importlib.import_module(f"pymoo.algorithms.moo.{module_name}")
        return getattr(module, class_name)(**options)

    baseline = Baseline(create_algorithm, ("pop_size", *extra_option_names), objective_counts=_MULTIPLE_OBJECTIVES)
    return _add_adapted_defaults(baseline)


def _define_function_baseline(
    run_function: _RunFunction, *option_names: str, uses_rounding_steps: bool = True, **fields: Any
) -> Baseline:
    """Define a baseline by its run function. `fields` are further fields of `Baseline`."""

    def bind_options(**options: object) -> _RunFunction:
        return partial(run_function, **options)

    return Baseline(bind_options, option_names, uses_rounding_steps=uses_rounding_steps, **fields)


def _define_anytime_baseline(run_function: _RunFunction, *option_names: str, **fields: Any) -> Baseline:
    """Define a baseline by a run function whose evaluated points do not depend on the budget."""
    return _define_function_baseline(run_function, *option_names, is_budget_dependent=False, **fields)


def _define_least_squares_baseline(run_function: _RunFunction, *option_names: str, **fields: Any) -> Baseline:
    return _define_anytime_baseline(
        run_function, *option_names, needs_residuals=True, supports_constraints=False, **fields
    )


def _define_minionpy_baseline(class_name: str, *extra_option_names: str) -> Baseline:
    return _define_function_baseline(
        partial(from_minionpy.run_minionpy, class_name=class_name),
        "population_size",
        "memory_size",
        "bound_strategy",
        *extra_option_names,
        required_modules=("minionpy",),
        extra="suites",
        supports_constraints=False,
    )


def _define_optuna_baseline(sampler_name: str, extra: str, *extra_module_names: str) -> Baseline:
    return _define_anytime_baseline(
        partial(from_optuna.run_optuna, sampler_name=sampler_name),
        "batch",
        required_modules=("optuna", *extra_module_names),
        extra=extra,
        objective_counts=_ANY_OBJECTIVE_COUNT,
    )


BASELINES = {
    "GA": _add_adapted_defaults(_define_pymoo_baseline(GA)),
    "DE": _add_adapted_defaults(_define_pymoo_baseline(DE, *_DE_VARIANT_OPTIONS)),
    "PSO": _add_adapted_defaults(_define_pymoo_baseline(PSO), default_pop_size=25),
    "ISRES": _define_pymoo_baseline(from_pymoo.SeededISRES),
    "CMAES": _define_anytime_baseline(
        from_pymoo.run_cmaes, "sigma", "pop_size", required_modules=("pymoo.algorithms.soo.nonconvex.cmaes",)
    ),
    "MixedVariableGA": _define_function_baseline(from_pymoo.run_mixed_variable_ga, "pop_size", "n_offsprings"),
    "Random": _define_anytime_baseline(
        simple.run_random_search, objective_counts=_ANY_OBJECTIVE_COUNT, uses_rounding_steps=False
    ),
    "SLSQP": _define_anytime_baseline(simple.run_slsqp),
    "PyCMA": _define_anytime_baseline(from_cma.run_pycma, "sigma", "pop_size", required_modules=("cma",)),
    "LqCMA": _define_anytime_baseline(
        from_cma.run_lq_cma, "sigma", required_modules=("cma",), supports_constraints=False
    ),
    "SciPyDE": _define_function_baseline(from_scipy.run_differential_evolution, "pop_size"),
    "COBYQA": _define_anytime_baseline(from_scipy.run_cobyqa, "radius", "in_middle"),
    "BiteOpt": _define_function_baseline(
        from_fcmaes.run_biteopt, "depth", required_modules=("fcmaes.bitecpp",), extra="biteopt"
    ),
    "LSHADE": _define_minionpy_baseline("LSHADE", "archive_size_ratio", "minimum_population_size"),
    "LSRTDE": _define_minionpy_baseline("LSRTDE", "success_rate"),
    "OptunaGP": _define_optuna_baseline("GPSampler", "optuna-gp", "torch"),
    "OptunaTPE": _define_optuna_baseline("TPESampler", "peers"),
    "NOMAD": _define_anytime_baseline(
        from_nomad.run_nomad,
        "frame",
        "in_middle",
        required_modules=("PyNomad",),
        extra="peers",
        objective_counts=range(1, 5),
    ),
    "Egobox": _define_anytime_baseline(
        from_egobox.run_egobox, required_modules=("egobox",), extra="peers", objective_counts=range(1, 9)
    ),
    "BADS": _define_anytime_baseline(
        from_pybads.run_bads, "noisy", required_modules=("pybads",), extra="peers", supports_constraints=False
    ),
    "Ax": _define_anytime_baseline(
        from_ax.run_ax, "batch", required_modules=("ax.api.client",), extra="ax", objective_counts=_ANY_OBJECTIVE_COUNT
    ),
    "DFOLS": _define_least_squares_baseline(
        least_squares.run_dfols, "radius", required_modules=("dfols",), extra="peers"
    ),
    "LeastSquares": _define_least_squares_baseline(least_squares.run_least_squares, "step", "method"),
    "NSGA2": _define_multi_objective_baseline("NSGA2", "nsga2", "n_offsprings"),
    "SMSEMOA": _define_multi_objective_baseline("SMSEMOA", "sms", "n_offsprings"),
    "GDE3": _define_multi_objective_baseline("GDE3", "gde3", "variant", "CR", "F"),
    "NSGA3": _define_function_baseline(
        from_pymoo.run_nsga3, "pop_size", objective_counts=_MULTIPLE_OBJECTIVES, uses_rounding_steps=False
    ),
}
