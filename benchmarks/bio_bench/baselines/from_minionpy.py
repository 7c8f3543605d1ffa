"""Baselines from minionpy: L-SHADE and L-SRTDE, two winners of the CEC competitions."""

from typing import Any

from bio_bench.baselines.base import NativeObjective, compute_population_size
from bio_bench.recorder import RunRecorder
from pymoo_bio._utils.optional_dependencies import import_optional

LSHADE_POPULATION_PER_VARIABLE = 18  # minionpy's default

_LSRTDE_POPULATION_PER_VARIABLE = 20
_LSRTDE_MIN_POPULATION_SIZE = 5

_LSRTDE_MIN_GENERATION_COUNT = 10
"""With a budget of only a few generations, L-SRTDE's population size becomes negative and the process segfaults."""


def run_minionpy(recorder: RunRecorder, seed: int, class_name: str, **options: Any) -> None:
    """Run minionpy's "LSHADE" or "LSRTDE", with its schedule set to the full budget and without early stopping."""
    minionpy = import_optional("minionpy", extra="suites", required_by=class_name)
    objective = NativeObjective(recorder, lambda points: points.f)
    lower, upper = recorder.free_bounds
    bounds = list(zip(lower.tolist(), upper.tolist()))
    options = {"x_tol": -1.0, **options}
    max_evaluations = int(recorder.budget)
    if class_name == "LSHADE":
        default_size = LSHADE_POPULATION_PER_VARIABLE * len(bounds)
        options.setdefault("population_size", compute_population_size(max_evaluations, default_size))
    elif class_name == "LSRTDE":
        default_size = _LSRTDE_POPULATION_PER_VARIABLE * len(bounds)
        max_size = max(max_evaluations // _LSRTDE_MIN_GENERATION_COUNT, _LSRTDE_MIN_POPULATION_SIZE)
        population_size = options.get("population_size") or min(default_size, max_size)
        options["population_size"] = population_size
        max_evaluations = max(max_evaluations, _LSRTDE_MIN_GENERATION_COUNT * population_size)
    optimizer_class = getattr(minionpy, class_name)
    optimizer = optimizer_class(
        lambda X: list(objective(X)), bounds, maxevals=max_evaluations, seed=seed, options=options
    )
    optimizer.optimize()
    objective.raise_captured_exception()
