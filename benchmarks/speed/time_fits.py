"""Measure Menagerie's time and memory on fits with many residuals, against a run with chi-square as its only output.

python benchmarks/speed/time_fits.py
"""

import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import NamedTuple

import numpy as np
from pymoo.optimize import minimize

from bio_bench.reporting.tables import print_markdown_row
from pymoo_bio import BlackBox, Measured, Menagerie
from timing import get_peak_memory_mb

TRUE_PARAMETERS = np.array([1.0, 0.35, 0.06, 0.6, 0.6, 0.1, 0.8, 3.0])
BOUNDS = [(0, 2), (0.1, 0.5), (0.02, 0.3), (0, 2), (0.5, 0.9), (0.02, 0.3), (0, 2), (0.5, 10)]
NOISE_STD = 0.02
RUN_COUNT = 3


class FitCost(NamedTuple):
    """The processor time per evaluation, including the journal's and the function's, and the process's peak memory."""

    milliseconds_per_evaluation: float
    peak_memory_mb: float


def compute_spectrum(parameters: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Compute two Gaussian peaks on an exponentially decaying background.

    `parameters` has the height, centre and width of each peak, and then the background's amplitude and decay rate.
    """
    peaks = [
        height * np.exp(-(((x - centre) / width) ** 2)) for height, centre, width in (parameters[:3], parameters[3:6])
    ]
    amplitude, decay_rate = parameters[6:]
    return sum(peaks) + amplitude * np.exp(-decay_rate * x)


def measure_cost(residual_count: int, is_fit: bool, budget: int) -> FitCost:
    """Measure runs whose function returns the spectrum if `is_fit`, and otherwise only its chi-square."""
    x = np.linspace(0, 1, residual_count)
    data = compute_spectrum(TRUE_PARAMETERS, x) + NOISE_STD * np.random.default_rng(0).standard_normal(len(x))

    def simulate_spectrum(parameters: np.ndarray) -> np.ndarray:
        return compute_spectrum(parameters, x)

    def compute_chi_square(parameters: np.ndarray) -> float:
        return np.square((compute_spectrum(parameters, x) - data) / NOISE_STD).sum()

    start_time = time.process_time()
    for seed in range(RUN_COUNT):
        if is_fit:
            black_box = BlackBox(simulate_spectrum, BOUNDS, fit={"y": Measured(data, NOISE_STD)})
        else:
            black_box = BlackBox(compute_chi_square, BOUNDS)
        minimize(black_box, Menagerie(), ("n_eval", budget), seed=seed)
    milliseconds_per_evaluation = 1e3 * (time.process_time() - start_time) / (RUN_COUNT * budget)
    return FitCost(milliseconds_per_evaluation, get_peak_memory_mb())


def measure_cost_in_subprocess(residual_count: int, is_fit: bool, budget: int) -> FitCost:
    """Call `measure_cost` in a new process, so that its peak memory does not include that of earlier runs."""
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        return executor.submit(measure_cost, residual_count, is_fit, budget).result()


def main() -> None:
    print_markdown_row("evaluations", "1,000 residuals over one output", "10,000 over 1,000", "peak MB")
    for budget in (40, 160):
        scalar_cost = measure_cost_in_subprocess(1000, is_fit=False, budget=budget)
        small_fit_cost = measure_cost_in_subprocess(1000, is_fit=True, budget=budget)
        large_fit_cost = measure_cost_in_subprocess(10_000, is_fit=True, budget=budget)
        print_markdown_row(
            str(budget),
            small_fit_cost.milliseconds_per_evaluation / scalar_cost.milliseconds_per_evaluation,
            large_fit_cost.milliseconds_per_evaluation / small_fit_cost.milliseconds_per_evaluation,
            round(large_fit_cost.peak_memory_mb),
        )


if __name__ == "__main__":
    main()
