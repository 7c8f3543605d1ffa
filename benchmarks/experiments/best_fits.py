"""Record the best-known points of the suites `calibration` and `worst_case`.

    python benchmarks/experiments/best_fits.py [STUDY...]

A fit without a recorded point gets the result of SciPy's `least_squares`, started from the true parameters. Any better
run of the studies replaces a recorded point.
"""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from bio_bench.analysis.statistics import is_feasible
from bio_bench.runner.storage import STUDY_FILENAME, read_study
from problems import get_problem
from problems.calibration import BEST_KNOWN_PATH, PROBLEM_SPECS


def fit_from_true_parameters(problem_name: str) -> dict[str, Any]:
    """Return the chi-square "F" and the design "X" that `least_squares` reaches from the true parameters.

    The solver's variables are the parameters divided by their true values.
    """
    problem = get_problem(problem_name)
    parameters = PROBLEM_SPECS[problem_name].parameters
    lower = np.array([parameter.low for parameter in parameters.values()], float)
    upper = np.array([parameter.high for parameter in parameters.values()], float)
    true_values = np.array([parameter.true_value for parameter in parameters.values()], float)

    def decode_design(relative_values: np.ndarray) -> dict[str, float]:
        values = (true_values * relative_values).clip(lower, upper)
        return dict(zip(parameters, values.tolist()))

    def compute_residuals(relative_values: np.ndarray) -> np.ndarray:
        curves = problem.function(**decode_design(relative_values))
        curve_residuals = [
            np.ravel((curves[curve_name] - measured.values) / measured.sigma)
            for curve_name, measured in problem.measured.items()
        ]
        residuals = np.hstack(curve_residuals)
        return residuals[~np.isnan(residuals)]

    bounds = (lower / true_values, upper / true_values)
    result = least_squares(compute_residuals, np.ones(len(true_values)), jac="3-point", bounds=bounds, diff_step=1e-3)
    return {"F": 2 * result.cost, "X": decode_design(result.x)}


def update_best_known(best_known: dict[str, dict[str, Any]], study_directory: Path) -> None:
    """Update `best_known`, in place, with every better feasible run of the study in `study_directory`."""
    runs = read_study(study_directory).runs
    for run in runs[is_feasible(runs) & runs["problem"].isin(PROBLEM_SPECS)].itertuples():
        if run.problem not in best_known or run.f < best_known[run.problem]["F"]:
            best_known[run.problem] = {"F": run.f, "X": json.loads(run.design)}


def main(directories: list[str]) -> None:
    best_known = json.loads(BEST_KNOWN_PATH.read_text(encoding="utf-8"))
    for name, spec in PROBLEM_SPECS.items():
        is_fit = bool(spec.noise_by_curve)
        if is_fit and name not in best_known:
            best_known[name] = fit_from_true_parameters(name)
    for directory in directories:
        for path in Path(directory).rglob(STUDY_FILENAME):
            update_best_known(best_known, path.parent)
    lines = [f"{json.dumps(name)}: {json.dumps(best_known[name])}" for name in PROBLEM_SPECS if name in best_known]
    BEST_KNOWN_PATH.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    main(sys.argv[1:])
