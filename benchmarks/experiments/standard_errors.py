"""Check the standard errors of `BlackBox.parameters` against those from the exact Jacobian, and by their coverage.

python benchmarks/experiments/standard_errors.py
"""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from pymoo.optimize import minimize
from scipy import stats

from bio_bench.reporting.tables import print_markdown_row
from problems import get_problem, list_problems
from problems.calibration import PROBLEM_SPECS
from problems.calibration.problem import CurveSimulator
from pymoo_bio import BlackBox, Log, Measured, Menagerie

EVALUATIONS_PER_PARAMETER = 20
RUN_COUNT = 3
DATA_SET_COUNT = 200

CHI_SQUARE_TOLERANCE = 0.1
"""A run has converged if its chi-square exceeds the best-known value by at most this."""

RELATIVE_STEP = 1e-3
"""The step of the central differences that serve as the exact Jacobian, relative to each parameter's scale."""

HAS_SIGMA_BY_PROBLEM = {"calibration/choke": True, "calibration/closed_loop": False, "calibration/built_filter": True}
"""The problems on which the coverage is measured, and whether the fit is given the noise's standard deviation."""


def fit_parameters(black_box: BlackBox, seed: int) -> pd.DataFrame:
    """Run Menagerie on `black_box`, and return the table of `BlackBox.parameters`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        minimize(black_box, Menagerie(), ("n_eval", EVALUATIONS_PER_PARAMETER * black_box.n_var), seed=seed)
        return black_box.parameters()


def compute_error_ratios(problem_name: str, seed: int) -> np.ndarray:
    """Compute each reported standard error divided by that from the exact Jacobian.

    The result is empty if the run has not converged.
    """
    problem = get_problem(problem_name)
    estimates = fit_parameters(problem, seed)
    if problem.best()["misfit"].iloc[0] > problem.pareto_front().min() + CHI_SQUARE_TOLERANCE:
        return np.empty(0)
    unrounded_simulator = CurveSimulator(PROBLEM_SPECS[problem_name]._replace(significant_digits=None))

    def compute_weighted_outputs(parameter_values: np.ndarray) -> np.ndarray:
        """Compute the simulated values divided by sigma, wherever a measurement exists."""
        curves = unrounded_simulator(**dict(zip(estimates.index, parameter_values)))
        weighted_curves = [
            (curves[curve_name] / measured.sigma)[~np.isnan(measured.values)]
            for curve_name, measured in problem.measured.items()
        ]
        return np.hstack(weighted_curves)

    best_values = estimates["value"].to_numpy(float)
    scales = np.maximum(np.abs(best_values), RELATIVE_STEP * np.abs(list(problem.truth.values())))
    differences = [
        compute_weighted_outputs(best_values + step) - compute_weighted_outputs(best_values - step)
        for step in np.diag(RELATIVE_STEP * scales)
    ]
    jacobian = np.array(differences).T / (2 * RELATIVE_STEP)  # with respect to the parameters divided by `scales`
    exact_errors = scales * np.linalg.norm(np.linalg.pinv(jacobian), axis=1)
    return estimates["error"].to_numpy() / exact_errors


def check_coverage(problem_name: str, seed: int, has_sigma: bool) -> np.ndarray:
    """Fit a new noisy data set, and return whether each parameter's 95% interval contains its true value.

    A parameter without a finite standard error counts as not covered. Without `has_sigma`, the noise of each curve has
    a constant standard deviation, which the fit must estimate.
    """
    problem = get_problem(problem_name)
    rng = np.random.default_rng(seed)
    true_curves = problem.function(**problem.truth)
    fit_data = {}
    for curve_name, measured in problem.measured.items():
        sigma = measured.sigma if has_sigma else measured.sigma.mean()
        noisy_values = true_curves[curve_name] + sigma * rng.standard_normal(measured.values.shape)
        fit_data[curve_name] = Measured(noisy_values, sigma if has_sigma else None)
    variables = {}
    for name, parameter in PROBLEM_SPECS[problem_name].parameters.items():
        bounds = (parameter.low, parameter.high)
        variables[name] = Log(*bounds) if parameter.is_logarithmic else bounds
    estimates = fit_parameters(BlackBox(problem.function, variables, fit=fit_data), seed)
    measurement_count = sum(measured.values.size for measured in fit_data.values())
    degrees_of_freedom = np.inf if has_sigma else measurement_count - len(estimates)
    half_widths = stats.t.ppf(0.975, degrees_of_freedom) * estimates["error"]
    absolute_errors = (estimates["value"] - list(problem.truth.values())).abs()
    is_covered = (absolute_errors <= half_widths) & np.isfinite(estimates["error"])
    return is_covered.to_numpy()


def main() -> None:
    with Parallel(-1) as parallel:
        print_markdown_row("problem", "errors of converged runs", "within 10%", "not given", "too small", "too large")
        for name in list_problems("calibration"):
            ratios = np.hstack(parallel(delayed(compute_error_ratios)(name, seed) for seed in range(RUN_COUNT)))
            is_finite = np.isfinite(ratios)
            is_accurate = abs(ratios - 1) <= 0.1
            is_too_small = ratios < 0.9
            is_too_large = is_finite & (ratios > 1.1)
            counts = [mask.sum() for mask in (is_accurate, ~is_finite, is_too_small, is_too_large)]
            print_markdown_row(name, len(ratios), *counts)
        for name, has_sigma in HAS_SIGMA_BY_PROBLEM.items():
            is_covered = parallel(delayed(check_coverage)(name, seed, has_sigma) for seed in range(DATA_SET_COUNT))
            title = f"{name}, {'with' if has_sigma else 'without'} sigma: coverage"
            print_markdown_row(title, *np.mean(is_covered, axis=0))


if __name__ == "__main__":
    main()
