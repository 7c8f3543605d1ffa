"""Measure the time per point of the scalable problems and of their formulas, with 30 variables in batches of 50.

python benchmarks/speed/time_problems.py
"""

from collections.abc import Callable

import numpy as np

from bio_bench.reporting.tables import print_markdown_row
from problems import get_problem
from problems.base import Array
from problems.scalable import PROBLEM_SPECS
from timing import measure_cpu_seconds

BATCH_COUNT = 400


def measure_microseconds_per_point(evaluate_batch: Callable[[Array], object], X: Array) -> float:
    seconds = measure_cpu_seconds(lambda: [evaluate_batch(X) for _ in range(BATCH_COUNT)])
    return seconds / (BATCH_COUNT * len(X)) * 1e6


def main() -> None:
    print_markdown_row("function", "microseconds", "shifted and rotated", "formula alone")
    for name, function in PROBLEM_SPECS.items():
        X = np.random.default_rng(0).uniform(-function.bound, function.bound, (50, 30))
        problem = get_problem(name)
        transformed_problem = get_problem(name, shift=1, rotate=1)
        print_markdown_row(
            name,
            measure_microseconds_per_point(problem.evaluate, X),
            measure_microseconds_per_point(transformed_problem.evaluate, X),
            measure_microseconds_per_point(function.formula, X),
        )


if __name__ == "__main__":
    main()
