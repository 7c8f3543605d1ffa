"""The suite `many_optima`: unconstrained designs in which wave interference causes many local optima."""

import numpy as np

from . import circuits, coatings, controllers
from .specification import (
    DesignValues,
    SimulationOutputs,
    SimulationProblemSpec,
    SimulationRegistryEntry,
    create_numbered_variables,
    get_numbered_values,
    import_simulator,
)


def thick_coating(x: DesignValues) -> SimulationOutputs:
    """Return the mean reflectance in per cent at three laser lines, of five layers up to a wavelength thick."""
    refractive_indices = coatings.create_alternating_indices(coatings.LOW_INDEX, coatings.HIGH_INDEX, 5)
    wavelengths = np.array([450, 532, 640])
    reflectance, _ = coatings.compute_spectrum(refractive_indices, get_numbered_values(x, "layer"), wavelengths)
    return SimulationOutputs(100 * reflectance.mean())


def green_mirror(x: DesignValues) -> SimulationOutputs:
    """Return the mean squared error of three thick layers that should reflect only green."""
    wavelengths = np.linspace(420, 680, 9)
    refractive_indices = coatings.create_alternating_indices(coatings.HIGH_INDEX, coatings.LOW_INDEX, 3)
    reflectance, _ = coatings.compute_spectrum(refractive_indices, get_numbered_values(x, "layer"), wavelengths)
    target_reflectance = 0.65 * np.exp(-(((wavelengths - 540) / 45) ** 2))
    return SimulationOutputs(np.mean((reflectance - target_reflectance) ** 2))


def stub_tuner(x: DesignValues) -> SimulationOutputs:
    """Return the mean reflected power from 880 to 920 MHz of two open stubs and two lines before a mismatched load."""
    line_medium = circuits.get_medium(tuple(np.linspace(880, 920, 5)))
    sections = []
    for stub_length, line_length in zip(get_numbered_values(x, "stub"), get_numbered_values(x, "line")):
        sections.append(line_medium.shunt_delay_open(stub_length, "mm"))
        sections.append(line_medium.line(line_length, "mm"))
    network = circuits.cascade_networks([*sections, line_medium.load(0.45 + 0.6j)])
    return SimulationOutputs(np.square(network.s_mag).mean())


def input_shaper(x: DesignValues) -> SimulationOutputs:
    """Return the residual vibration of three modes of a robot arm after five equal impulses, plus a delay penalty."""
    delays = np.append(0, get_numbered_values(x, "delay"))
    modes = [([w**2], [1, 0.04 * w, w**2]) for w in (5.0, 8.3, 13.1)]
    poles = controllers.create_transfer_function(*modes).poles()
    residual_amplitudes = np.abs(np.exp(np.outer(poles, delays.max() - delays)).mean(axis=1))
    return SimulationOutputs(residual_amplitudes.mean() + 0.05 * delays.max())


def sparse_array(x: DesignValues) -> SimulationOutputs:
    """Return the peak side lobe level in dB of a symmetric linear array of 13 antennas. Gaps are in wavelengths."""
    positions = get_numbered_values(x, "gap").cumsum()
    sines = np.linspace(0.12, 1, 200)
    array_factor = (1 + 2 * np.cos(2 * np.pi * np.outer(sines, positions)).sum(axis=1)) / (1 + 2 * len(positions))
    return SimulationOutputs(20 * np.log10(np.abs(array_factor).max()))


def damper_places(x: DesignValues) -> SimulationOutputs:
    """Return the logarithm of the H2 norm of the first six modes of a beam with three dampers.

    The variables are the dampers' positions, as fractions of the beam's length.
    """
    control = import_simulator(controllers.SIMULATOR)
    mode_numbers = np.arange(1, 7)
    mode_shapes = np.sin(np.pi * np.outer(mode_numbers, get_numbered_values(x, "place")))
    frequencies = np.diag(mode_numbers**2.0)
    damping = 0.004 * frequencies + 0.5 * mode_shapes @ mode_shapes.T
    A = np.block([[0 * frequencies, frequencies], [-frequencies, -damping]])
    gramian = control.lyap(A, np.eye(len(A)))
    return SimulationOutputs(np.log(np.trace(gramian)) / 2)


_STUB_TUNER_VARIABLES = create_numbered_variables("stub", 2, (5, 330)) | create_numbered_variables("line", 2, (5, 330))
_DAMPER_VARIABLES = {"place1": (0.02, 0.6), "place2": (0.2, 0.8), "place3": (0.4, 0.98)}

REGISTRY_ENTRIES = [
    SimulationRegistryEntry(
        coatings.SIMULATOR,
        SimulationProblemSpec(thick_coating, "many_optima", create_numbered_variables("layer", 5, (10, 300))),
    ),
    SimulationRegistryEntry(
        circuits.SIMULATOR, SimulationProblemSpec(stub_tuner, "many_optima", _STUB_TUNER_VARIABLES)
    ),
    SimulationRegistryEntry(
        controllers.SIMULATOR, SimulationProblemSpec(damper_places, "many_optima", _DAMPER_VARIABLES)
    ),
    SimulationRegistryEntry(
        "numpy", SimulationProblemSpec(sparse_array, "many_optima", create_numbered_variables("gap", 6, (0.4, 1.5)))
    ),
    SimulationRegistryEntry(
        coatings.SIMULATOR,
        SimulationProblemSpec(
            green_mirror, "many_optima", create_numbered_variables("layer", 3, (20, 450)), held_out=True
        ),
    ),
    SimulationRegistryEntry(
        controllers.SIMULATOR,
        SimulationProblemSpec(
            input_shaper, "many_optima", create_numbered_variables("delay", 4, (0, 2.0)), held_out=True
        ),
    ),
]
