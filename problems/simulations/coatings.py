"""Thin films on glass, simulated by the transfer-matrix method of `tmm`. Thicknesses and wavelengths are in nm."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base import Array
from .specification import (
    DesignValues,
    SimulationOutputs,
    SimulationProblemSpec,
    create_numbered_variables,
    get_numbered_values,
    import_simulator,
)

SIMULATOR = "tmm"

_GLASS_INDEX = 1.52
REFRACTIVE_INDICES = {"MgF2": 1.38, "TiO2": 2.35, "SiO2": 1.46, "ZrO2": 2.05, "Al2O3": 1.63}
LOW_INDEX = REFRACTIVE_INDICES["MgF2"]
HIGH_INDEX = REFRACTIVE_INDICES["TiO2"]
_VISIBLE_WAVELENGTHS = np.linspace(430, 690, 7)


class CoatingSpectrum(NamedTuple):
    """The reflected and the transmitted fraction of the incident power, each with one value per wavelength."""

    reflectance: Array
    transmittance: Array


def compute_spectrum(
    refractive_indices: Sequence[complex],
    thicknesses: Array,
    wavelengths: Array,
    angle_deg: float = 0,
    polarization: str = "s",
) -> CoatingSpectrum:
    """Return the spectrum of a stack on glass, at the angle of incidence `angle_deg`.

    `refractive_indices` and `thicknesses` list the layers from the air inwards.
    """
    solve_stack = import_simulator(SIMULATOR).coh_tmm
    stack_indices = [1, *refractive_indices, _GLASS_INDEX]
    stack_thicknesses = [np.inf, *thicknesses, np.inf]
    angle = np.radians(angle_deg)
    results = [
        solve_stack(polarization, stack_indices, stack_thicknesses, angle, wavelength) for wavelength in wavelengths
    ]
    reflectance = np.array([result["R"] for result in results])
    transmittance = np.array([result["T"] for result in results])
    return CoatingSpectrum(reflectance, transmittance)


def create_alternating_indices(outer_index: float, inner_index: float, layer_count: int) -> list[float]:
    """Return the refractive indices of `layer_count` layers of two alternating materials, from the air inwards."""
    return [inner_index if layer % 2 else outer_index for layer in range(layer_count)]


def antireflection(x: DesignValues) -> SimulationOutputs:
    """Return the mean reflectance of a lens coating, in per cent."""
    refractive_indices = create_alternating_indices(LOW_INDEX, HIGH_INDEX, 4)
    reflectance, _ = compute_spectrum(refractive_indices, get_numbered_values(x, "layer"), _VISIBLE_WAVELENGTHS)
    return SimulationOutputs(100 * reflectance.mean())


def edge_filter(x: DesignValues) -> SimulationOutputs:
    """Return the mean squared error of a stack that should reflect blue and transmit red."""
    wavelengths = np.array([440, 470, 500, 600, 640, 680])
    refractive_indices = create_alternating_indices(HIGH_INDEX, REFRACTIVE_INDICES["SiO2"], 20)
    _, transmittance = compute_spectrum(refractive_indices, get_numbered_values(x, "layer"), wavelengths)
    return SimulationOutputs(np.mean((transmittance - (wavelengths > 550)) ** 2))


def beam_splitter(x: DesignValues) -> SimulationOutputs:
    """Return the difference between the s- and p-polarized reflectance of a green laser at 45 degrees.

    The equality requires a mean reflectance of 0.5, and the inequality a flat spectrum around the laser line.
    """
    refractive_indices = create_alternating_indices(HIGH_INDEX, LOW_INDEX, 4)
    thicknesses = get_numbered_values(x, "layer")
    wavelengths = np.array([502, 532, 562])
    R_s = compute_spectrum(refractive_indices, thicknesses, wavelengths, angle_deg=45, polarization="s").reflectance
    R_p = compute_spectrum(refractive_indices, thicknesses, wavelengths, angle_deg=45, polarization="p").reflectance
    R_mean = (R_s + R_p) / 2
    return SimulationOutputs(abs(R_s[1] - R_p[1]), [np.ptp(R_mean) - 0.04], [(R_mean[1] - 0.5) / 10])


def coating_materials(x: DesignValues) -> SimulationOutputs:
    """Return the mean reflectance in per cent of three layers whose materials are variables."""
    refractive_indices = [REFRACTIVE_INDICES[material] for material in get_numbered_values(x, "material")]
    reflectance, _ = compute_spectrum(refractive_indices, get_numbered_values(x, "layer"), _VISIBLE_WAVELENGTHS)
    return SimulationOutputs(100 * reflectance.mean())


def heat_mirror(x: DesignValues) -> SimulationOutputs:
    """Return the fraction of visible light that a silvered window blocks, and that of infrared that it transmits."""
    wavelengths = np.array([450, 550, 650, 900, 1200, 1600])
    photon_energies = 1239.84 / wavelengths  # eV
    silver_indices = np.sqrt(4 - 9.0**2 / (photon_energies * (photon_energies + 0.07j)))  # the Drude model
    thicknesses = np.array([x["cap"], x["outer"], x["silver"], x["inner"]])
    transmittances = []
    for wavelength, silver_index in zip(wavelengths, silver_indices):
        refractive_indices = [REFRACTIVE_INDICES["SiO2"], HIGH_INDEX, silver_index, HIGH_INDEX]
        spectrum = compute_spectrum(refractive_indices, thicknesses, np.array([wavelength]))
        transmittances.append(spectrum.transmittance[0])
    return SimulationOutputs([1 - np.mean(transmittances[:3]), np.mean(transmittances[3:])])


SPECS = [
    SimulationProblemSpec(antireflection, "unconstrained", create_numbered_variables("layer", 4, (5, 160))),
    SimulationProblemSpec(
        edge_filter, "unconstrained", create_numbered_variables("layer", 20, (20, 110)), held_out=True
    ),
    SimulationProblemSpec(
        beam_splitter, "constrained", create_numbered_variables("layer", 4, (10, 130)), n_ieq_constr=1, n_eq_constr=1
    ),
    SimulationProblemSpec(
        coating_materials,
        "discrete",
        create_numbered_variables("material", 3, list(REFRACTIVE_INDICES))
        | create_numbered_variables("layer", 3, (20, 170)),
    ),
    SimulationProblemSpec(
        heat_mirror, "fronts", {"cap": (0, 150), "outer": (5, 90), "silver": (4, 35), "inner": (5, 90)}, n_obj=2
    ),
]
