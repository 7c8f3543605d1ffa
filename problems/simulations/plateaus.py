"""The suite `plateaus`: designs whose objective is piecewise constant, since it is a count or a table lookup."""

from functools import cache

import numpy as np

from ..base import Array
from . import airfoils, circuits, coatings, controllers, reactors
from .specification import (
    DesignValues,
    SimulationOutputs,
    SimulationProblemSpec,
    SimulationRegistryEntry,
    create_numbered_variables,
    get_numbered_values,
    import_simulator,
)

_AIRFOIL_COUNT = 400  # the measured airfoils of `wing_table`
_FILTER_COUNT = 60  # the filters of `production_yield`, each with different deviations of its parts
_PART_TOLERANCE = 0.03


def dichroic_channels(x: DesignValues) -> SimulationOutputs:
    """Return the negated number of channels, out of 24, in which a dichroic mirror meets its specification.

    The mirror should reflect below 550 nm, and transmit above.
    """
    wavelengths = np.concatenate([np.linspace(420, 520, 12), np.linspace(580, 740, 12)])
    refractive_indices = coatings.create_alternating_indices(coatings.HIGH_INDEX, coatings.LOW_INDEX, 7)
    _, transmittance = coatings.compute_spectrum(refractive_indices, get_numbered_values(x, "layer"), wavelengths)
    meets_specification = np.where(wavelengths > 550, transmittance > 0.85, transmittance < 0.25)
    return SimulationOutputs(-meets_specification.sum())


def matched_channels(x: DesignValues) -> SimulationOutputs:
    """Return the negated number of channels, out of 41, in which a matched antenna's return loss exceeds 10 dB."""
    frequencies = tuple(np.linspace(350, 650, 41))
    antenna_impedance = (
        14 + circuits.compute_inductor_impedance(9, frequencies) + circuits.compute_capacitor_impedance(12, frequencies)
    )
    matching_network = [circuits.compute_element_impedance(name, x[name], frequencies) for name in ("C1", "L2", "C3")]
    # The antenna and L4 form a shunt element, and the large series impedance after it disconnects the second port.
    load = [
        np.zeros(len(frequencies)),
        antenna_impedance + circuits.compute_inductor_impedance(x["L4"], frequencies),
        np.full(len(frequencies), 1e9),
    ]
    return_loss = circuits.compute_ladder_losses(frequencies, matching_network + load).return_loss
    return SimulationOutputs(-(return_loss > 10).sum())


def settling_samples(x: DesignValues) -> SimulationOutputs:
    """Return the number of samples until a digital loop's step response stays within 3%, up to a maximum of 60."""
    control = import_simulator(controllers.SIMULATOR)
    period = 0.4
    plant = control.sample_system(controllers.create_transfer_function(([1], [2, 3, 1]), ([1], [0.5, 1])), period)
    pid_coefficients = controllers.compute_pid_coefficients(x["kp"], x["ki"], x["kd"], x["lag"])
    controller = controllers.create_transfer_function(pid_coefficients)
    closed_loop = control.feedback(plant * control.sample_system(controller, period, "bilinear"))
    response = control.step_response(closed_loop, period * np.arange(60)).outputs
    is_settled = np.abs(1 - response) < 0.03
    last_unsettled_index = int(np.flatnonzero(~is_settled)[-1])
    return SimulationOutputs(1 + last_unsettled_index)


def wing_table(x: DesignValues) -> SimulationOutputs:
    """Return the negated lift-to-drag ratio of the nearest airfoil in a table of 400."""
    lower, upper = np.array([*_AIRFOIL_VARIABLES.values()]).T
    unit_point = (np.array([x[name] for name in _AIRFOIL_VARIABLES]) - lower) / (upper - lower)
    table_points = _sample_unit_points(_AIRFOIL_COUNT, len(_AIRFOIL_VARIABLES))
    nearest_index = np.square(table_points - unit_point).sum(axis=1).argmin()
    nearest_design = lower + table_points[nearest_index] * (upper - lower)
    return airfoils.sailplane(dict(zip(_AIRFOIL_VARIABLES, nearest_design)))


def reformer_table(x: DesignValues) -> SimulationOutputs:
    """Return a reformer's negated profit at the nearest point of a full factorial with six levels per variable."""
    nearest_design = {}
    for name, bounds in reactors.REFORMER_VARIABLES.items():
        levels = np.linspace(*bounds, 6)
        nearest_design[name] = levels[np.abs(levels - x[name]).argmin()]
    return reactors.reformer_profit(nearest_design)


def production_yield(x: DesignValues) -> SimulationOutputs:
    """Return the negated number of low-pass filters, out of 60 with 3% parts, that meet their specification."""
    frequencies = np.array([40, 70, 90, 100, 200])
    part_names = ("C1", "L2", "C3", "L4", "C5")
    tolerance_factors = 1 + _PART_TOLERANCE * (2 * _sample_unit_points(_FILTER_COUNT, len(part_names)) - 1)
    tiled_frequencies = np.tile(frequencies, _FILTER_COUNT)
    impedances = [
        circuits.compute_element_impedance(name, x[name] * np.repeat(part_factors, len(frequencies)), tiled_frequencies)
        for name, part_factors in zip(part_names, tolerance_factors.T)
    ]
    # All filters are simulated in one sweep. The impedances are already computed, so its frequencies are only indices.
    dummy_frequencies = tuple(range(1, len(tiled_frequencies) + 1))
    losses = circuits.compute_ladder_losses(dummy_frequencies, impedances).insertion_loss.reshape(_FILTER_COUNT, -1)
    meets_specification = (losses[:, :-1].max(axis=1) < 0.8) & (losses[:, -1] > 36)
    return SimulationOutputs(-meets_specification.sum())


@cache
def _sample_unit_points(point_count: int, n_var: int) -> Array:
    """Return `point_count` uniform random points in the unit hypercube, from a fixed seed."""
    return np.random.default_rng(0).random((point_count, n_var))


_AIRFOIL_VARIABLES = {
    **create_numbered_variables("camber", 3, (-0.05, 0.25)),
    **create_numbered_variables("thickness", 2, (0.08, 0.25)),
}
_FILTER_VARIABLES = {"C1": (25, 70), "L2": (70, 130), "C3": (45, 95), "L4": (70, 130), "C5": (25, 70)}
_PID_VARIABLES = {"kp": (0.1, 8), "ki": (0.05, 4), "kd": (0, 6), "lag": (0.1, 1.5)}
_MATCHING_VARIABLES = {"C1": (0.5, 15), "L2": (1, 30), "C3": (0.5, 25), "L4": (0.1, 10)}

REGISTRY_ENTRIES = [
    SimulationRegistryEntry(
        coatings.SIMULATOR,
        SimulationProblemSpec(dichroic_channels, "plateaus", create_numbered_variables("layer", 7, (20, 130))),
    ),
    SimulationRegistryEntry(
        circuits.SIMULATOR, SimulationProblemSpec(matched_channels, "plateaus", _MATCHING_VARIABLES)
    ),
    SimulationRegistryEntry(circuits.SIMULATOR, SimulationProblemSpec(production_yield, "plateaus", _FILTER_VARIABLES)),
    SimulationRegistryEntry(airfoils.SIMULATOR, SimulationProblemSpec(wing_table, "plateaus", _AIRFOIL_VARIABLES)),
    SimulationRegistryEntry(
        controllers.SIMULATOR, SimulationProblemSpec(settling_samples, "plateaus", _PID_VARIABLES, held_out=True)
    ),
    SimulationRegistryEntry(
        reactors.SIMULATOR,
        SimulationProblemSpec(reformer_table, "plateaus", reactors.REFORMER_VARIABLES, held_out=True),
    ),
]
