"""Measure each swarm's ask/tell time relative to nevergrad's DE, and its error with out-of-order tells.

python benchmarks/speed/time_nevergrad.py

The time and the size of the pickled state are measured both early and late in a run.
"""

import pickle
from functools import partial

import nevergrad as ng
import numpy as np

import nevergrad_bio  # noqa: F401  (registers the optimizers)
from bio_bench.reporting.tables import print_markdown_row
from pymoo_bio.core.swarms import SWARM_SEARCH_CLASSES
from timing import measure_time_ratio

_MIN_ERROR = 1e-8


def create_optimizer(
    name: str, n_var: int, budget: int, worker_count: int = 1, seed: int = 0
) -> ng.optimizers.base.Optimizer:
    parametrization = ng.p.Array(shape=(n_var,), lower=-5, upper=5)
    parametrization.random_state = np.random.RandomState(seed)
    return ng.optimizers.registry[name](parametrization, budget=budget, num_workers=worker_count)


def run_ask_tell(optimizer: ng.optimizers.base.Optimizer, evaluation_count: int) -> None:
    """Ask and tell `evaluation_count` points on the unshifted sphere, where most swarms soon converge to one point."""
    for _ in range(evaluation_count):
        candidate = optimizer.ask()
        optimizer.tell(candidate, float(candidate.value @ candidate.value))


def measure_ratio_to_de(optimizer: ng.optimizers.base.Optimizer) -> float:
    """Return the ratio of the time of `optimizer` to that of nevergrad's DE, over its next 5,000 evaluations."""
    baseline = create_optimizer("DE", n_var=30, budget=50_000)
    return measure_time_ratio(
        partial(run_ask_tell, optimizer, 500), partial(run_ask_tell, baseline, 500), repeat_count=10
    )


def measure_state_kb(optimizer: ng.optimizers.base.Optimizer) -> int:
    return len(pickle.dumps(optimizer)) // 1000


def measure_shifted_sphere_error(name: str, worker_count: int, seed: int) -> float:
    """Return the final error of a run with up to `worker_count` pending candidates, which are told in random order."""
    n_var = 10
    budget = 5000
    rng = np.random.default_rng(seed)
    optimizer = create_optimizer(name, n_var, budget, worker_count, seed)
    optimum = rng.uniform(-4, 4, n_var)
    pending_candidates: list[ng.p.Parameter] = []
    while optimizer.num_tell < budget:
        while len(pending_candidates) < worker_count and optimizer.num_ask < budget:
            pending_candidates.append(optimizer.ask())
        candidate = pending_candidates.pop(rng.integers(len(pending_candidates)))
        optimizer.tell(candidate, float(((candidate.value - optimum) ** 2).sum()))
    return max(float(optimizer.recommend().loss), _MIN_ERROR)


def main() -> None:
    print_markdown_row("algorithm", "first 5,000 / DE", "last 5,000 / DE", "state (kB)", "serial error", "8 workers")
    for name in SWARM_SEARCH_CLASSES:
        optimizer = create_optimizer(name, n_var=30, budget=50_000)
        early_time_ratio = measure_ratio_to_de(optimizer)
        early_state_kb = measure_state_kb(optimizer)
        run_ask_tell(optimizer, 40_000)
        late_time_ratio = measure_ratio_to_de(optimizer)
        late_state_kb = measure_state_kb(optimizer)
        median_errors = []
        for worker_count in (1, 8):
            errors = [measure_shifted_sphere_error(name, worker_count, seed) for seed in range(3)]
            median_errors.append(np.median(errors))
        state_sizes = f"{early_state_kb}, {late_state_kb}"
        print_markdown_row(name, early_time_ratio, late_time_ratio, state_sizes, *median_errors)


if __name__ == "__main__":
    main()
