"""The types that declare the simulated designs, and helpers for their variables."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymoo_bio._utils.optional_dependencies import import_optional

from ..base import Array

_E12_SERIES = (1.0, 1.2, 1.5, 1.8, 2.2, 2.7, 3.3, 3.9, 4.7, 5.6, 6.8, 8.2)

type DesignValues = Mapping[str, Any]
"""The values of a design's variables, by name."""


class OrdinalDomain(NamedTuple):
    """The values of an ordinal variable, in ascending order. The optimizer sees an integer index into `values`."""

    values: Sequence[float]


type SimulationVariable = tuple[float, float] | range | OrdinalDomain | list[str]
"""The domain of a variable: real (lower, upper), integer, ordinal or categorical."""


class SimulationOutputs(NamedTuple):
    """A simulation's objectives `F` to minimize, its inequalities `G` <= 0, and its equalities `H` = 0."""

    F: float | Sequence[float]
    G: Sequence[float] | Array = ()
    H: Sequence[float] = ()


class SimulationError(Exception):
    """A simulation has failed, so the design has no outputs."""


class SimulationProblemSpec(NamedTuple):
    """A simulated design's function, category, variables and output counts.

    `simulate.__name__` is the public name of the problem. The outputs are rounded to `significant_digits`, as if they
    were parsed from a solver's text output. `noise_std` is the standard deviation of the noise in the objective.
    """

    simulate: Callable[[DesignValues], SimulationOutputs]
    category: str
    variables: Mapping[str, SimulationVariable]
    n_obj: int = 1
    n_ieq_constr: int = 0
    n_eq_constr: int = 0
    significant_digits: int | None = None
    noise_std: float = 0.0
    held_out: bool = False


class SimulationRegistryEntry(NamedTuple):
    """A problem's spec, with the name of the module that simulates it."""

    simulator: str
    spec: SimulationProblemSpec


def create_numbered_variables(prefix: str, count: int, domain: SimulationVariable) -> dict[str, SimulationVariable]:
    """Create the variables `<prefix>1` to `<prefix><count>`, which share one `domain`."""
    return {f"{prefix}{number}": domain for number in range(1, count + 1)}


def get_numbered_values(design: DesignValues, prefix: str) -> Array:
    """Return the values of the variables `<prefix>1`, `<prefix>2` and so on, in their order in `design`."""
    return np.array([value for name, value in design.items() if name.rstrip("0123456789") == prefix])


def create_e12_domain(multipliers: Iterable[float]) -> OrdinalDomain:
    """Create the domain of the E12 preferred numbers times each of `multipliers`, which are powers of ten."""
    return OrdinalDomain([round(multiplier * value, 6) for multiplier in multipliers for value in _E12_SERIES])


def import_simulator(module_name: str) -> Any:
    """Import a module of the extra "simulations"."""
    return import_optional(module_name, extra="simulations", required_by="This problem")
