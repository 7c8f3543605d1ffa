"""Test `suggest` and `recommend` on a table with a decimal shift error, and on a large one with replicates.

    python benchmarks/experiments/flawed_tables.py

The true yield is a Gaussian function of four variables, with a maximum of 90 at a random point. The script prints
medians of true yields over the runs.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from bio_bench.reporting.tables import print_markdown_row
from pymoo_bio import BlackBox
from pymoo_bio.core.points import Array

RUN_COUNT = 40
VARIABLES = dict.fromkeys("abcd", (0, 1))
SUGGESTION_COUNT = 4
_ERROR_FACTOR_BY_CASE = {"30 clean rows": 1, "one ten times too large": 10, "one ten times too small": 0.1}


class GaussianYieldFunction:
    """The true yield of one run. Its `rng` also generates the run's designs and noise."""

    def __init__(self, seed: int) -> None:
        self.seed = seed
        self.rng = np.random.default_rng(seed)
        self._optimum = self.rng.uniform(0.2, 0.8, 4)
        self._decay_rates = self.rng.uniform(1, 3, 4)

    def __call__(self, X: Array) -> Array:
        return 90 * np.exp(-np.square(X - self._optimum) @ self._decay_rates)


class TableMetrics(NamedTuple):
    """The mean true yields of the suggestions and of the recommendation, and whether `add` has flagged any row."""

    suggested_yield: float
    recommended_yield: float
    has_suspect_row: bool


def evaluate_table(yield_function: GaussianYieldFunction, X: Array, measured_yields: Array) -> TableMetrics:
    """Add the designs `X` and their `measured_yields` to a new BlackBox, and evaluate what it proposes."""
    columns = list(VARIABLES)
    black_box = BlackBox(None, VARIABLES, maximize="yield")
    add_result = black_box.add(pd.DataFrame(X, columns=columns).assign(**{"yield": measured_yields}))
    suggestions = black_box.suggest(SUGGESTION_COUNT, seed=yield_function.seed)
    recommendation = black_box.recommend()
    return TableMetrics(
        suggested_yield=yield_function(suggestions[columns].to_numpy()).mean(),
        recommended_yield=yield_function(recommendation[columns].to_numpy()).mean(),
        has_suspect_row=bool(add_result.suspect),
    )


def run_once(seed: int) -> dict[str, TableMetrics]:
    yield_function = GaussianYieldFunction(seed)
    rng = yield_function.rng
    metrics_by_case = {}

    # A small table, whose first yield is multiplied by a factor.
    X = rng.random((30, 4))
    yields = yield_function(X) + rng.standard_normal(30)
    for case, error_factor in _ERROR_FACTOR_BY_CASE.items():
        metrics_by_case[case] = evaluate_table(yield_function, X, np.append(error_factor * yields[0], yields[1:]))

    # A large table with three replicates of each design, and heteroscedastic noise.
    X = rng.random((600, 4))
    noise_std = np.where(X[:, 0] < 0.3, 25, 5)
    yields = yield_function(X) + noise_std * rng.standard_normal((3, 600))
    metrics_by_case["600 designs, 3 rows each"] = evaluate_table(yield_function, np.tile(X, (3, 1)), yields.ravel())
    metrics_by_case["their means"] = evaluate_table(yield_function, X, yields.mean(axis=0))
    return metrics_by_case


def main() -> None:
    with threadpool_limits(1):
        runs = [run_once(seed) for seed in range(1, RUN_COUNT + 1)]
    print_markdown_row("", "suggested", "recommended", "runs with a suspect row")
    for case in runs[0]:
        suggested_yields, recommended_yields, has_suspect_row = np.transpose([run[case] for run in runs])
        print_markdown_row(
            case,
            f"{np.median(suggested_yields):.1f}",
            f"{np.median(recommended_yields):.1f}",
            f"{has_suspect_row.mean():.0%}",
        )


if __name__ == "__main__":
    main()
