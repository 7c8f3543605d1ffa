"""Measure the origin bias with two objectives: the error of a front with its optima at the origin, and shifted.

python benchmarks/experiments/bias_of_fronts.py
"""

from typing import Any

import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.optimize import minimize

from bio_bench.reporting.tables import print_markdown_row
from problems.base import Array
from pymoo_bio import ALGORITHMS

DISTANCE_VARIABLE_COUNT = 10
BUDGET = 3000
RUN_COUNT = 5
_MIN_ERROR = 1e-8


class LinearFrontProblem(Problem):
    """A problem whose front is a line. The first variable is the position along it.

    The squared distance of the other variables from `centre` is added to both objectives, and so equals their mean.
    """

    def __init__(self, centre: Array | float) -> None:
        super().__init__(n_var=DISTANCE_VARIABLE_COUNT + 1, n_obj=2, xl=-100.0, xu=100.0)
        self.centre = centre

    def _evaluate(self, x: Array, out: dict[str, object], *args: object, **kwargs: object) -> None:
        squared_distance = ((x[:, 1:] - self.centre) ** 2).sum(axis=1)
        out["F"] = np.column_stack([squared_distance + x[:, 0], squared_distance - x[:, 0]])


def measure_error(algorithm_class: Any, centre: Array | float) -> float:
    """Return the median over the runs of a front's median squared distance from `centre`, or at least `_MIN_ERROR`."""
    errors = []
    for seed in range(RUN_COUNT):
        front = minimize(LinearFrontProblem(centre), algorithm_class(), ("n_eval", BUDGET), seed=seed).F
        errors.append(np.median(front.mean(axis=1)))
    return max(float(np.median(errors)), _MIN_ERROR)


def main() -> None:
    shift = np.random.default_rng(1).uniform(-80, 80, DISTANCE_VARIABLE_COUNT)
    print_markdown_row("algorithm", "origin", "shifted", "ratio")
    for name, algorithm_class in (ALGORITHMS | {"NSGA2": NSGA2}).items():
        origin_error = measure_error(algorithm_class, 0.0)
        shifted_error = measure_error(algorithm_class, shift)
        print_markdown_row(name, origin_error, shifted_error, shifted_error / origin_error)


if __name__ == "__main__":
    main()
