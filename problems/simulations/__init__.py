"""Design problems that call real simulators: the benchmark for budgets of tens to hundreds of evaluations."""

import json
import warnings
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from pymoo.core.variable import Choice, Integer, Real

from ..base import Array, NoisyBenchmarkProblem, convert_point_to_batch
from . import airfoils, circuits, coatings, controllers, frames, multimodal, plateaus, reactors
from .specification import (
    DesignValues,
    OrdinalDomain,
    SimulationError,
    SimulationRegistryEntry,
    SimulationVariable,
    import_simulator,
)

BEST_KNOWN_PATH = Path(__file__).with_name("best_known.json")

PROBLEM_SPECS = {
    f"simulations/{spec.simulate.__name__}": SimulationRegistryEntry(module.SIMULATOR, spec)
    for module in (coatings, circuits, controllers, frames, reactors, airfoils)
    for spec in module.SPECS
}
# The categories "plateaus" and "many_optima" are separate suites.
PROBLEM_SPECS |= {
    f"{entry.spec.category}/{entry.spec.simulate.__name__}": entry
    for entry in (*plateaus.REGISTRY_ENTRIES, *multimodal.REGISTRY_ENTRIES)
}


class SimulationProblem(NoisyBenchmarkProblem):
    """A design problem that a real simulator evaluates.

    A point is an array if all variables are real, and otherwise a dict. If the simulation fails, every output is
    infinite.

    Attributes
    ----------
    kind : str
        "unconstrained", "constrained", "discrete", "failing", "fronts", "plateaus" or "many_optima".
    held_out : bool
        Whether this problem is excluded from the tuning of Menagerie.
    """

    def __init__(self, name: str, seed: int = 0) -> None:
        simulator, spec = PROBLEM_SPECS[name]
        import_simulator(simulator)  # raises here, and not during a run, if it is not installed
        self._spec = spec
        self.kind = spec.category
        self.held_out = spec.held_out

        variables = {variable_name: _create_pymoo_variable(domain) for variable_name, domain in spec.variables.items()}
        space_arguments: dict[str, object]
        if all(isinstance(variable, Real) for variable in variables.values()):
            lower, upper = np.array([variable.bounds for variable in variables.values()], float).T
            space_arguments = {"n_var": len(variables), "xl": lower, "xu": upper}
        else:
            space_arguments = {"vars": variables}
        super().__init__(
            name,
            f"This project's own design, simulated by {simulator}",
            None,
            None,
            n_obj=spec.n_obj,
            n_ieq_constr=spec.n_ieq_constr,
            n_eq_constr=spec.n_eq_constr,
            **space_arguments,
        )
        self._best_known = _load_best_known().get(name, {})
        self.reseed(seed)

    def decode(self, x: Any) -> dict[str, Any]:
        """Return the values of the point `x` by variable name, with each ordinal index replaced by its value."""
        domains = self._spec.variables
        if isinstance(x, dict):
            point = x
        else:
            coordinates = convert_point_to_batch(self, x)[0].tolist()
            point = dict(zip(domains, coordinates))
        return {name: _decode_value(domain, point[name]) for name, domain in domains.items()}

    def _evaluate(self, x: Array, out: dict[str, object], *args: object, **kwargs: object) -> None:
        points = np.ravel(x) if hasattr(self, "vars") else x
        outputs = np.array([self._simulate_design(self.decode(point)) for point in points])
        F, G, H = np.split(outputs, np.cumsum([self.n_obj, self.n_ieq_constr]), axis=1)
        out.update(F=F, G=G, H=H)
        if self._spec.noise_std:
            noise = self._spec.noise_std * self._noise_rng.standard_normal(F.shape)
            out.update(F=F + noise, F_without_noise=F)

    def _simulate_design(self, design: DesignValues) -> Array:
        """Return F, G and H concatenated. All are infinite if the simulation fails or any output is not finite."""
        failure_outputs = np.full(self.n_obj + self.n_constr, np.inf)
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                outputs = np.hstack(self._spec.simulate(design))
        except SimulationError:
            return failure_outputs
        if digit_count := self._spec.significant_digits:
            outputs = np.array([float(f"{value:.{digit_count}g}") for value in outputs])
        return outputs if np.isfinite(outputs).all() else failure_outputs

    def _calc_pareto_front(self, *args: object, **kwargs: object) -> Array | None:
        return np.array(self._best_known["F"]) if self._best_known else None

    def _calc_pareto_set(self, *args: object, **kwargs: object) -> Array | None:
        if "X" not in self._best_known:
            return None
        design = self._best_known["X"]
        point = {name: _encode_value(domain, design[name]) for name, domain in self._spec.variables.items()}
        if hasattr(self, "vars"):
            return np.array([point])
        return np.array([list(point.values())])


def _create_pymoo_variable(domain: SimulationVariable) -> Real | Integer | Choice:
    if isinstance(domain, OrdinalDomain):
        return Integer(bounds=(0, len(domain.values) - 1))
    if isinstance(domain, range):
        return Integer(bounds=(domain[0], domain[-1]))
    if isinstance(domain, list):
        return Choice(options=domain)
    return Real(bounds=domain)


def _decode_value(domain: SimulationVariable, encoded_value: Any) -> Any:
    """Convert the optimizer's value of a variable to the simulator's."""
    if isinstance(domain, OrdinalDomain):
        return domain.values[int(encoded_value)]
    if isinstance(domain, range):
        return int(encoded_value)
    return encoded_value


def _encode_value(domain: SimulationVariable, value: Any) -> Any:
    """Convert the simulator's value of a variable to the optimizer's."""
    if isinstance(domain, OrdinalDomain):
        return list(domain.values).index(value)
    return value


@cache
def _load_best_known() -> dict[str, dict[str, Any]]:
    """Return, by problem name, the best-known objectives "F" and, for a single objective, the design "X"."""
    return json.loads(BEST_KNOWN_PATH.read_text(encoding="utf-8"))
