"""Declares each curve fit and worst-case design as a `BlackBox`, exactly as a user would."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from pymoo_bio import BlackBox, Log, Measured

from ..base import Array
from ..simulations.specification import import_simulator
from .specification import CurveOutputs, CurveParameter, CurveProblemSpec


class CurveSimulator:
    """A spec's simulation as the function of a `BlackBox`. It rounds the outputs to the spec's significant digits."""

    def __init__(self, spec: CurveProblemSpec) -> None:
        self._simulate = spec.simulate
        self._significant_digits = spec.significant_digits

    def __call__(self, **parameter_values: float) -> CurveOutputs:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            curves = self._simulate(parameter_values)
        if not self._significant_digits:
            return curves
        round_values = np.vectorize(lambda value: float(f"{value:.{self._significant_digits}g}"))
        return {name: round_values(curve) for name, curve in curves.items()}


class CurveProblem(BlackBox):
    """A problem of the suite `calibration` or `worst_case`.

    A point is an array, or a dict if any variable is logarithmic.

    Attributes
    ----------
    truth : dict
        The parameter values that generated a fit's data. The best fit differs slightly, because of the noise.
    measured : dict
        A fit's data, as one `Measured` per curve.
    held_out : bool
        Whether this problem is excluded from the tuning of Menagerie.
    """

    def __init__(self, name: str, spec: CurveProblemSpec, best_known: Mapping[str, Any]) -> None:
        import_simulator(spec.simulator)  # raises here, and not during a run, if it is not installed
        self._name = name
        self._best_known = best_known
        self.held_out = spec.held_out
        self.source = f"This project's own problem, simulated by {spec.simulator}"
        self.truth = {
            parameter_name: parameter.true_value
            for parameter_name, parameter in spec.parameters.items()
            if parameter.true_value is not None
        }
        self.measured = _generate_measurements(name, spec, self.truth)
        variables = {
            parameter_name: _create_variable(parameter) for parameter_name, parameter in spec.parameters.items()
        }
        super().__init__(CurveSimulator(spec), variables, fit=self.measured or None, **spec.optimization_arguments)

    def name(self) -> str:
        return self._name

    def _calc_pareto_front(self, *args: object, **kwargs: object) -> Array | None:
        return np.array([self._best_known["F"]]) if self._best_known else None

    def pareto_set(self, *_: object, **__: object) -> Array | None:
        """Return the best-known point as a batch of size 1 that `evaluate` accepts, or None if there is none."""
        if not self._best_known:
            return None
        design = self._best_known["X"]
        if hasattr(self, "vars"):
            return np.array([design])
        return np.array([list(design.values())])


def _create_variable(parameter: CurveParameter) -> Log | tuple[float, float]:
    if parameter.is_logarithmic:
        return Log(parameter.low, parameter.high)
    return parameter.low, parameter.high


def _generate_measurements(
    problem_name: str, spec: CurveProblemSpec, true_values: dict[str, float]
) -> dict[str, Measured]:
    """Return the curves at `true_values` with Gaussian noise, whose seed is `problem_name`. A design has no data."""
    rng = np.random.default_rng(list(problem_name.encode()))
    measurements = {}
    curves = CurveSimulator(spec)(**true_values) if spec.noise_by_curve else {}
    for curve_name, noise in spec.noise_by_curve.items():
        sigma = noise.absolute + noise.relative * np.abs(curves[curve_name])
        values = curves[curve_name] + sigma * rng.standard_normal(sigma.shape)
        is_missing = rng.random(sigma.shape) < noise.missing_probability
        measurements[curve_name] = Measured(np.where(is_missing, np.nan, values), sigma, spec.x_values)
    return measurements
