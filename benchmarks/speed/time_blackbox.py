"""Measure a BlackBox's wall time with four workers relative to the ideal, and the overhead of its journal.

python benchmarks/speed/time_blackbox.py
"""

import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from pymoo.optimize import minimize

from bio_bench.reporting.tables import print_markdown_row
from pymoo_bio import BlackBox, Menagerie

EVALUATION_SECONDS = 0.2
BUDGET = 300
WORKER_COUNT = 4


def simulate_beam(width: float, height: float, bolts: int, metal: str) -> dict[str, Any]:
    time.sleep(EVALUATION_SECONDS)
    strength = width * height**2 * (2 if metal == "steel" else 1)
    cost = width * height * (3 if metal == "steel" else 1) + bolts
    return {"F": cost, "G": [20 - strength, 9 - bolts * width]}


def measure_milliseconds_per_evaluation(black_box: BlackBox, point_count: int, rng: np.random.Generator) -> float:
    """Evaluate `point_count` random points in one batch, and return the wall time per point."""
    start_time = time.perf_counter()
    black_box.evaluate(rng.random((point_count, 5)))
    return 1e3 * (time.perf_counter() - start_time) / point_count


def main() -> None:
    variables = {"width": (0.5, 5.0), "height": (1.0, 8.0), "bolts": [2, 4, 6, 8], "metal": ["steel", "alu"]}
    start_time = time.perf_counter()
    with BlackBox(simulate_beam, variables, n_ieq_constr=2, workers=WORKER_COUNT) as black_box:
        minimize(black_box, Menagerie(), ("n_eval", BUDGET), seed=1)
    wall_seconds = time.perf_counter() - start_time
    ideal_seconds = EVALUATION_SECONDS * BUDGET / WORKER_COUNT
    print_markdown_row("wall time over the ideal", wall_seconds / ideal_seconds)

    rng = np.random.default_rng(0)
    with (
        tempfile.TemporaryDirectory() as directory,
        BlackBox(np.sum, [(0, 1)] * 5, journal=Path(directory, "journal.sqlite")) as black_box,
    ):
        print_markdown_row("ms per evaluation, new journal", measure_milliseconds_per_evaluation(black_box, 2000, rng))
        black_box.evaluate(rng.random((98_000, 5)))
        print_markdown_row("ms per evaluation, 100,000 rows", measure_milliseconds_per_evaluation(black_box, 2000, rng))


if __name__ == "__main__":
    main()
