"""Measure how often EpsilonCDOA+polish reaches the best-known objective, in 25 runs per problem.

    python benchmarks/experiments/polish_success.py [JOBS]

A run stops at its first success, since further evaluations cannot make its result worse.
"""

import statistics
import sys

from joblib import Parallel, delayed

from bio_bench.reporting.tables import print_markdown_row
from problems import get_problem, list_problems
from pymoo_bio import EpsilonCDOA

RUN_COUNT = 25


def count_evaluations_to_success(problem_name: str, seed: int) -> int | None:
    """Return the evaluation count at which a feasible objective is within the tolerance, or None if none ever is."""
    problem = get_problem(problem_name)
    best_known = problem.pareto_front()[0, 0]
    if problem_name.startswith("cec2006"):
        budget = 50_000
        tolerance = 1e-4
    else:
        budget = 5000
        tolerance = 1e-6 * best_known
    algorithm = EpsilonCDOA(polish=True).setup(problem, termination=("n_eval", budget), seed=seed)
    while algorithm.has_next():
        algorithm.next()
        result = algorithm.result()
        if result.F is not None and result.F[0] - best_known <= tolerance:
            return int(algorithm.evaluator.n_eval)
    return None


def main() -> None:
    job_count = int(sys.argv[1]) if len(sys.argv) > 1 else -1
    print_markdown_row("problem", f"successes of {RUN_COUNT}", "median evaluations of a success")
    with Parallel(job_count) as parallel:
        for problem_name in list_problems("engineering") + list_problems("cec2006"):
            results = parallel(delayed(count_evaluations_to_success)(problem_name, seed) for seed in range(RUN_COUNT))
            evaluation_counts = [count for count in results if count is not None]
            median_count = round(statistics.median(evaluation_counts)) if evaluation_counts else "-"
            print_markdown_row(problem_name, len(evaluation_counts), median_count)


if __name__ == "__main__":
    main()
