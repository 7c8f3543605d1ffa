"""Measure Menagerie's time per evaluation relative to baselines, its memory, and the rounds that workers save.

python benchmarks/speed/time_menagerie.py
"""

import math
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import nevergrad as ng
import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.soo.nonconvex.de import DE
from pymoo.core.algorithm import Algorithm
from pymoo.core.problem import Problem
from pymoo.optimize import minimize

import nevergrad_bio
from bio_bench.reporting.tables import print_markdown_row
from problems import get_problem
from pymoo_bio import SDARO, Menagerie
from timing import measure_time_ratio

BUDGET = 10_000
ROTATED_RASTRIGIN = get_problem("classic/f9", shift=1, rotate=1)

MEMORY_SCRIPT_TEMPLATE = """
import resource, sys
from pymoo.optimize import minimize
from problems import get_problem
from pymoo_bio import Menagerie
for budget in (10_000, 100_000):
    minimize({problem_expression}, Menagerie(), ("n_eval", budget), seed=1)
    print(round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)))
"""


def run_minimize(
    create_algorithm: Callable[[], Algorithm], problem: Problem = ROTATED_RASTRIGIN, budget: int = BUDGET
) -> None:
    minimize(problem, create_algorithm(), ("n_eval", budget), seed=1)


def run_pymoo_ask_tell(create_algorithm: Callable[[], Algorithm]) -> None:
    algorithm = create_algorithm().setup(ROTATED_RASTRIGIN, termination=("n_eval", BUDGET), seed=1)
    while algorithm.has_next():
        algorithm.tell(infills=algorithm.evaluator.eval(ROTATED_RASTRIGIN, algorithm.ask()))


def run_nevergrad_ask_tell(create_optimizer: Any) -> None:
    budget = BUDGET // 2
    function = nevergrad_bio.PymooFunction(ROTATED_RASTRIGIN)
    function.parametrization.random_state = np.random.RandomState(1)
    optimizer = create_optimizer(function.parametrization, budget=budget)
    for _ in range(budget):
        candidate = optimizer.ask()
        out = ROTATED_RASTRIGIN.compute_outputs(candidate.value[None])
        optimizer.tell(candidate, float(out["F"][0]))


def count_rounds_to_target(problem_name: str, worker_count: int, seed: int, **problem_options: int) -> float:
    """Count the rounds of `worker_count` evaluations until a feasible point has an error of at most 1e-4.

    Return infinity if that takes more than 5,000 evaluations.
    """
    problem = get_problem(problem_name, **problem_options)
    algorithm = Menagerie(num_workers=worker_count).setup(problem, termination=("n_eval", 5000), seed=seed)
    target = problem.pareto_front()[0, 0] + 1e-4
    round_count = 0
    while algorithm.has_next():
        batch = algorithm.evaluator.eval(problem, algorithm.ask())
        algorithm.tell(infills=batch)
        round_count += math.ceil(len(batch) / worker_count)
        if len(batch) and ((batch.get("F") <= target) & (batch.get("CV") <= 0)).any():
            return round_count
    return np.inf


def print_peak_memory() -> None:
    for expression in ("get_problem('classic/f9', n_var=1000, shift=1)", "get_problem('dtlz/dtlz2', n_obj=5)"):
        script = MEMORY_SCRIPT_TEMPLATE.format(problem_expression=expression)
        peaks_mb = subprocess.check_output([sys.executable, "-c", script], text=True).split()
        print_markdown_row(f"peak MB at 10,000 and 100,000 evaluations: {expression}", *peaks_mb)


def print_time_ratio(title: str, run_algorithm: Callable[[Any], None], algorithm: Any, baseline: Any) -> None:
    """Print the time of `run_algorithm(algorithm)` divided by that of `run_algorithm(baseline)`."""
    ratio = measure_time_ratio(partial(run_algorithm, algorithm), partial(run_algorithm, baseline), repeat_count=3)
    print_markdown_row(title, ratio)


def print_time_ratios() -> None:
    print_time_ratio("minimize, against DE", run_minimize, Menagerie, DE)
    print_time_ratio("the same at 50,000 evaluations", partial(run_minimize, budget=50_000), Menagerie, DE)
    print_time_ratio("pymoo's ask and tell, against DE", run_pymoo_ask_tell, Menagerie, DE)
    print_time_ratio("the same for SDARO with polish", run_pymoo_ask_tell, partial(SDARO, polish=True), DE)

    print_time_ratio("nevergrad, against its DE", run_nevergrad_ask_tell, nevergrad_bio.Menagerie, ng.optimizers.DE)
    sdaro_with_polish = nevergrad_bio.SDARO.with_options(polish=True)
    print_time_ratio("SDARO with polish in nevergrad", run_nevergrad_ask_tell, sdaro_with_polish, ng.optimizers.DE)

    run_high_dimensional = partial(run_minimize, problem=get_problem("classic/f9", n_var=1000, shift=1))
    print_time_ratio("1,000 variables, against DE", run_high_dimensional, Menagerie, DE)
    for n_obj in (2, 5):
        run_multi_objective = partial(run_minimize, problem=get_problem("dtlz/dtlz2", n_obj=n_obj))
        print_time_ratio(f"{n_obj} objectives, against NSGA2", run_multi_objective, Menagerie, NSGA2)
        print_time_ratio(f"{n_obj} objectives, SDARO", run_multi_objective, SDARO, NSGA2)

    run_large_budget = partial(run_minimize, Menagerie, budget=10 * BUDGET)
    run_default_budget = partial(run_minimize, Menagerie)
    print_markdown_row("ten times the budget", measure_time_ratio(run_large_budget, run_default_budget, repeat_count=1))


def print_round_counts() -> None:
    shift_options = {"n_var": 10, "shift": 1}
    options_by_problem = {
        "classic/f3": shift_options,
        "classic/f9": shift_options,
        "engineering/welded_beam": {},
        "cec2006/g07": {},
    }
    for problem_name, options in options_by_problem.items():
        median_round_counts = []
        for worker_count in (1, 8):
            round_counts = [count_rounds_to_target(problem_name, worker_count, seed, **options) for seed in range(3)]
            median_round_counts.append(np.median(round_counts))
        print_markdown_row(f"rounds with 1 and 8 workers: {problem_name}", *median_round_counts)


def main() -> None:
    print_peak_memory()  # first, since a child process inherits the peak memory of its parent
    print_time_ratios()
    print_round_counts()


if __name__ == "__main__":
    main()
