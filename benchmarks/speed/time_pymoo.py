"""Measure each swarm's time per evaluation in `minimize` relative to pymoo's DE, its scaling, and the peak memory.

    python benchmarks/speed/time_pymoo.py [PYTHON_WITH_MEALPY]

mealpy pins an old NumPy, so it runs in a separate environment, whose interpreter is the optional argument.
"""

import statistics
import subprocess
import sys
from functools import partial

import numpy as np
from pymoo.algorithms.soo.nonconvex.de import DE
from pymoo.core.problem import Problem
from pymoo.optimize import minimize

from bio_bench.reporting.tables import print_markdown_row
from problems import get_problem
from pymoo_bio import ALGORITHMS
from pymoo_bio.core.swarms import SWARM_SEARCH_CLASSES
from timing import measure_cpu_seconds, measure_time_ratio

BUDGET = 50_000

MEALPY_SCRIPT = """
import sys, time, numpy as np
from mealpy import ARO, AGTO, FloatVar
evaluation_count = 0
def sphere(x):
    global evaluation_count
    evaluation_count += 1
    return np.sum(x * x)
model = {"ARO": ARO.OriginalARO, "AGTO": AGTO.OriginalAGTO}[sys.argv[1]](epoch=1000, pop_size=50)
problem = {"obj_func": sphere, "bounds": FloatVar(lb=[-100.0] * 30, ub=[100.0] * 30), "minmax": "min", "log_to": None}
start_time = time.process_time()
model.solve(problem, termination={"max_fe": 50_000}, seed=1)
print((time.process_time() - start_time) / evaluation_count * 1e6)
"""
"""Prints the microseconds per evaluation of the mealpy algorithm that its argument names."""

MEMORY_SCRIPT = """
import resource, sys
from pymoo.optimize import minimize
from problems import get_problem
from pymoo_bio import ALGORITHMS
from pymoo_bio.core.swarms import SWARM_SEARCH_CLASSES
for budget in (20_000, 200_000):
    for name in SWARM_SEARCH_CLASSES:
        minimize(get_problem("classic/f1", n_var=500), ALGORITHMS[name](pop_size=50), ("n_eval", budget), seed=1)
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10))
"""
"""Prints the peak memory in MB after all swarms have run with each of two budgets."""


def measure_run_seconds(
    algorithm_class: type, budget: int = BUDGET, n_var: int = 30, pop_size: int = 50, repeat_count: int = 3
) -> float:
    """Return the processor time of a run on the sphere function."""
    problem = get_problem("classic/f1", n_var=n_var)
    return measure_cpu_seconds(
        lambda: minimize(problem, algorithm_class(pop_size=pop_size), ("n_eval", budget), seed=1), repeat_count
    )


def to_microseconds_per_evaluation(run_seconds: float) -> float:
    """Convert the time of `BUDGET` evaluations."""
    return run_seconds * 1e6 / BUDGET


def measure_unbiased_time_ratio(algorithm_class: type, problem: Problem) -> float:
    """Return the time of a run with `unbiased=True` divided by that with `unbiased=False`."""
    termination = ("n_eval", 10_000)
    run_unbiased = partial(minimize, problem, algorithm_class(unbiased=True), termination, seed=1)
    run_published = partial(minimize, problem, algorithm_class(unbiased=False), termination, seed=1)
    return measure_time_ratio(run_unbiased, run_published, repeat_count=9)


def print_timing_table(mealpy_python: str | None) -> None:
    de_microseconds = to_microseconds_per_evaluation(measure_run_seconds(DE, repeat_count=2))
    print_markdown_row(
        "algorithm", "microseconds", "times faster than DE", "10x evaluations", "10x variables", "10x population"
    )
    speedups = []
    for name in SWARM_SEARCH_CLASSES:
        algorithm_class = ALGORITHMS[name]
        run_seconds = measure_run_seconds(algorithm_class)
        microseconds = to_microseconds_per_evaluation(run_seconds)
        speedup = de_microseconds / microseconds
        speedups.append(speedup)
        scaling_factors = [
            measure_run_seconds(algorithm_class, repeat_count=1, **size_option) / run_seconds
            for size_option in ({"budget": 10 * BUDGET}, {"n_var": 300}, {"pop_size": 500})
        ]
        print_markdown_row(name, microseconds, speedup, *scaling_factors)

    problem = get_problem("classic/f1")
    X = np.ones((50, 30))
    evaluation_seconds = measure_cpu_seconds(lambda: [problem.evaluate(X) for _ in range(BUDGET // len(X))])
    evaluation_microseconds = to_microseconds_per_evaluation(evaluation_seconds)
    print_markdown_row("DE", de_microseconds, 1.0)
    print_markdown_row("problem.evaluate alone", evaluation_microseconds, de_microseconds / evaluation_microseconds)
    if mealpy_python is not None:
        for name in ("ARO", "AGTO"):
            microseconds = float(subprocess.check_output([mealpy_python, "-c", MEALPY_SCRIPT, name]))
            print_markdown_row(f"mealpy {name}", microseconds, de_microseconds / microseconds)
    print(f"Against DE: median {statistics.median(speedups):.1f}, slowest {min(speedups):.1f}")


def print_unbiased_time_ratios() -> None:
    for problem in (get_problem("classic/f1", shift=1), get_problem("cec2006/g07")):
        cells = [
            f"{name} {measure_unbiased_time_ratio(ALGORITHMS[name], problem):.2f}" for name in SWARM_SEARCH_CLASSES
        ]
        print(f"Unbiased over published, on {problem.name()}: {', '.join(cells)}")


def print_peak_memory() -> None:
    output = subprocess.check_output([sys.executable, "-c", MEMORY_SCRIPT])
    short_run_mb, long_run_mb = map(float, output.split())
    print(
        "Peak memory of all swarms at 500 variables: "
        f"{short_run_mb:.0f} MB at 20,000 evaluations, {long_run_mb:.0f} MB at 200,000"
    )


def main() -> None:
    print_timing_table(sys.argv[1] if len(sys.argv) > 1 else None)
    print_unbiased_time_ratios()
    print_peak_memory()


if __name__ == "__main__":
    main()
