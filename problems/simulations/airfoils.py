"""Airfoils, simulated by NeuralFoil. The camber line and the thickness each have a few Kulfan (CST) weights."""

import numpy as np
from numpy.typing import ArrayLike

from ..base import Array
from .specification import (
    DesignValues,
    SimulationOutputs,
    SimulationProblemSpec,
    SimulationVariable,
    create_numbered_variables,
    get_numbered_values,
    import_simulator,
)

SIMULATOR = "neuralfoil"

_KULFAN_WEIGHT_COUNT = 8  # NeuralFoil requires this many Kulfan weights per surface


def compute_aerodynamics(x: DesignValues, angles_deg: ArrayLike, reynolds_number: float) -> dict[str, Array]:
    """Return NeuralFoil's coefficients, such as "CL", "CD" and "CM", at the angles of attack `angles_deg`."""
    camber = _resample_weights(get_numbered_values(x, "camber"))
    thickness = _resample_weights(get_numbered_values(x, "thickness"))
    kulfan_parameters = {
        "upper_weights": camber + thickness,
        "lower_weights": camber - thickness,
        "leading_edge_weight": np.array(0.0),
        "TE_thickness": np.array(0.002),
    }
    return import_simulator(SIMULATOR).get_aero_from_kulfan_parameters(
        kulfan_parameters, angles_deg, reynolds_number, model_size="large"
    )


def _resample_weights(weights: Array) -> Array:
    """Interpolate `weights` linearly to `_KULFAN_WEIGHT_COUNT` values."""
    return np.interp(np.linspace(0, 1, _KULFAN_WEIGHT_COUNT), np.linspace(0, 1, len(weights)), weights)


def sailplane(x: DesignValues) -> SimulationOutputs:
    """Return the negated mean lift-to-drag ratio at three angles of attack."""
    coefficients = compute_aerodynamics(x, np.array([1.0, 4.0, 7.0]), 8e5)
    return SimulationOutputs(-(coefficients["CL"] / coefficients["CD"]).mean())


def drone_wing(x: DesignValues) -> SimulationOutputs:
    """Return the drag and the negated lift of an airfoil at low speed, with a constraint on its pitching moment."""
    coefficients = compute_aerodynamics(x, x["angle"], 2e5)
    return SimulationOutputs([100 * coefficients["CD"][0], -coefficients["CL"][0]], [-0.15 - coefficients["CM"][0]])


def _create_shape_variables(camber_count: int, thickness_count: int) -> dict[str, SimulationVariable]:
    return create_numbered_variables("camber", camber_count, (-0.05, 0.25)) | create_numbered_variables(
        "thickness", thickness_count, (0.08, 0.25)
    )


SPECS = [
    SimulationProblemSpec(sailplane, "unconstrained", _create_shape_variables(6, 6), significant_digits=4),
    SimulationProblemSpec(
        drone_wing, "fronts", _create_shape_variables(3, 3) | {"angle": (0, 10)}, n_obj=2, n_ieq_constr=1
    ),
]
