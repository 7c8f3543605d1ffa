"""Radio-frequency networks between 50-ohm ports, simulated by scikit-rf. The units are MHz, nH, pF and ohms."""

import operator
from collections.abc import Sequence
from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np

from ..base import Array
from .specification import (
    DesignValues,
    SimulationError,
    SimulationOutputs,
    SimulationProblemSpec,
    create_e12_domain,
    create_numbered_variables,
    get_numbered_values,
    import_simulator,
)

SIMULATOR = "skrf"

_PORT_IMPEDANCE = 50.0
_INDUCTOR_QUALITY_FACTOR = 60
_SPEED_OF_LIGHT = 299.792458  # metres per microsecond


class LadderLosses(NamedTuple):
    """The losses of a two-port network in dB, each with one value per frequency."""

    insertion_loss: Array
    return_loss: Array


@cache
def get_medium(frequencies_mhz: tuple[float, ...]) -> Any:
    """Return the cached scikit-rf medium of a lossless 50-ohm line at `frequencies_mhz`."""
    skrf = import_simulator(SIMULATOR)
    frequency = skrf.Frequency.from_f(frequencies_mhz, unit="MHz")
    return skrf.media.DefinedGammaZ0(
        frequency,
        z0_port=_PORT_IMPEDANCE,
        z0=_PORT_IMPEDANCE,
        gamma=2j * np.pi * np.array(frequencies_mhz) / _SPEED_OF_LIGHT,
    )


def compute_inductor_impedance(inductance_nh: float | Array, frequencies_mhz: Sequence[float] | Array) -> Array:
    """Return the complex impedance in ohms of a lossy inductor at each frequency."""
    return 2e-3 * np.pi * np.array(frequencies_mhz) * inductance_nh * (1j + 1 / _INDUCTOR_QUALITY_FACTOR)


def compute_capacitor_impedance(capacitance_pf: float | Array, frequencies_mhz: Sequence[float] | Array) -> Array:
    """Return the complex impedance in ohms of an ideal capacitor at each frequency."""
    return 1 / (2e-6j * np.pi * np.array(frequencies_mhz) * capacitance_pf)


def compute_element_impedance(name: str, value: float | Array, frequencies_mhz: Sequence[float] | Array) -> Array:
    """Return the impedance of a capacitor (`value` in pF) if `name` starts with "C", else of an inductor (in nH)."""
    if name[0] == "C":
        return compute_capacitor_impedance(value, frequencies_mhz)
    return compute_inductor_impedance(value, frequencies_mhz)


def cascade_networks(networks: Sequence[Any]) -> Any:
    """Connect scikit-rf `networks` in cascade, which is their ``**`` operator."""
    return reduce(operator.pow, networks)


def compute_ladder_losses(frequencies_mhz: tuple[float, ...], impedances: Sequence[Array]) -> LadderLosses:
    """Return the losses of a ladder network whose `impedances` are alternately shunt and series elements."""
    skrf = import_simulator(SIMULATOR)
    sections = []
    for index, impedance in enumerate(impedances):
        abcd_matrices = np.tile(np.eye(2, dtype=complex), (len(frequencies_mhz), 1, 1))
        if index % 2 == 0:
            abcd_matrices[:, 1, 0] = 1 / impedance  # shunt
        else:
            abcd_matrices[:, 0, 1] = impedance  # series
        frequency = get_medium(frequencies_mhz).frequency
        sections.append(skrf.Network(frequency=frequency, a=abcd_matrices, z0=_PORT_IMPEDANCE))
    s_parameters_db = cascade_networks(sections).s_db
    return LadderLosses(insertion_loss=-s_parameters_db[:, 1, 0], return_loss=-s_parameters_db[:, 0, 0])


def antenna_match(x: DesignValues) -> SimulationOutputs:
    """Return the maximum reflection in dB from 400 to 600 MHz of three line sections before a resonant antenna."""
    frequencies = tuple(np.linspace(400, 600, 9))
    line_medium = get_medium(frequencies)
    antenna_impedance = 14 + compute_inductor_impedance(9, frequencies) + compute_capacitor_impedance(12, frequencies)
    lengths = get_numbered_values(x, "length")
    impedances = get_numbered_values(x, "impedance")
    lines = [line_medium.line(length, "mm", z0=z0) for length, z0 in zip(lengths, impedances)]
    load = line_medium.load((antenna_impedance - _PORT_IMPEDANCE) / (antenna_impedance + _PORT_IMPEDANCE))
    return SimulationOutputs(cascade_networks([*lines, load]).s_db.max())


def low_pass(x: DesignValues) -> SimulationOutputs:
    """Return the negated rejection at 200 MHz, with constraints on the insertion and return loss up to 100 MHz."""
    frequencies = (20, 40, 55, 70, 80, 90, 100, 200)
    impedances = [compute_element_impedance(name, x[name], frequencies) for name in ("C1", "L2", "C3", "L4", "C5")]
    insertion_loss, return_loss = compute_ladder_losses(frequencies, impedances)
    return SimulationOutputs(-insertion_loss[-1], [insertion_loss[:-1].max() - 0.8, 12 - return_loss[:-1].min()])


def stock_high_pass(x: DesignValues) -> SimulationOutputs:
    """Return the negated rejection at 50 MHz of E12 parts, with at most 1 dB of insertion loss from 100 MHz up."""
    frequencies = (50, 100, 115, 135, 170, 230, 400)
    impedances = [compute_element_impedance(name, x[name], frequencies) for name in ("L1", "C2", "L3", "C4", "L5")]
    insertion_loss, _ = compute_ladder_losses(frequencies, impedances)
    return SimulationOutputs(-insertion_loss[0], [insertion_loss[1:].max() - 1])


def _compute_tank_impedance(inductance_nh: float, capacitance_pf: float, frequencies: tuple[float, ...]) -> Array:
    """Return the impedance of an inductor and a capacitor in parallel."""
    inductor_impedance = compute_inductor_impedance(inductance_nh, frequencies)
    capacitor_impedance = compute_capacitor_impedance(capacitance_pf, frequencies)
    return 1 / (1 / inductor_impedance + 1 / capacitor_impedance)


def _compute_coupled_tank_loss(x: DesignValues, frequencies: tuple[float, ...]) -> Array:
    """Return the insertion loss in dB of two LC tanks that a capacitor couples."""
    first_tank = _compute_tank_impedance(x["L1"], x["C1"], frequencies)
    second_tank = _compute_tank_impedance(x["L2"], x["C2"], frequencies)
    coupling = compute_capacitor_impedance(x["coupling"], frequencies)
    return compute_ladder_losses(frequencies, [first_tank, coupling, second_tank]).insertion_loss


def band_pass(x: DesignValues) -> SimulationOutputs:
    """Return a filter's minimum loss, plus penalties for deviating from a 100 MHz centre and a 15 MHz bandwidth.

    The simulation fails unless both edges of the passband are within the frequency sweep.
    """
    frequencies = tuple(np.linspace(70, 135, 66))
    loss = _compute_coupled_tank_loss(x, frequencies)
    excess_loss = loss - loss.min() - 3
    passband_indices = np.flatnonzero(excess_loss < 0)
    if passband_indices[0] == 0 or passband_indices[-1] == len(frequencies) - 1:
        raise SimulationError
    # Interpolate each 3 dB edge between the outermost sample of the passband and its neighbour in the stopband.
    edge_index_pairs = [
        [passband_indices[0], passband_indices[0] - 1],
        [passband_indices[-1], passband_indices[-1] + 1],
    ]
    lower_edge, upper_edge = (np.interp(0, excess_loss[pair], np.array(frequencies)[pair]) for pair in edge_index_pairs)
    centre_penalty = ((lower_edge + upper_edge) / 2 - 100) ** 2 / 20
    bandwidth_penalty = (upper_edge - lower_edge - 15) ** 2 / 10
    return SimulationOutputs(loss.min() + centre_penalty + bandwidth_penalty)


def harmonic_trap(x: DesignValues) -> SimulationOutputs:
    """Return the loss of a transmitter's filter from 130 to 150 MHz, and its negated loss at the harmonics."""
    frequencies = (130, 140, 150, 260, 280, 300, 390, 450)
    trap = _compute_tank_impedance(x["L2"], x["C2"], frequencies)
    impedances = [
        compute_capacitor_impedance(x["C1"], frequencies),
        trap,
        compute_capacitor_impedance(x["C3"], frequencies),
    ]
    insertion_loss, _ = compute_ladder_losses(
        frequencies,
        impedances,
    )
    passband_loss = insertion_loss[:3].max()
    harmonic_rejection = insertion_loss[3:].min()
    return SimulationOutputs([passband_loss, -harmonic_rejection], [passband_loss - 3])


_BAND_PASS_VARIABLES = {"L1": (5, 20), "C1": (80, 260), "L2": (5, 20), "C2": (80, 260), "coupling": (10, 60)}
_E12_INDUCTANCES = create_e12_domain([10, 100])
_E12_CAPACITANCES = create_e12_domain([1, 10])

SPECS = [
    SimulationProblemSpec(
        antenna_match,
        "unconstrained",
        create_numbered_variables("length", 3, (20, 200)) | create_numbered_variables("impedance", 3, (12, 90)),
        held_out=True,
    ),
    SimulationProblemSpec(
        low_pass,
        "constrained",
        {"C1": (5, 100), "L2": (20, 200), "C3": (5, 100), "L4": (20, 200), "C5": (5, 100)},
        n_ieq_constr=2,
        significant_digits=7,
    ),
    SimulationProblemSpec(
        stock_high_pass,
        "discrete",
        {
            "L1": _E12_INDUCTANCES,
            "C2": _E12_CAPACITANCES,
            "L3": _E12_INDUCTANCES,
            "C4": _E12_CAPACITANCES,
            "L5": _E12_INDUCTANCES,
        },
        n_ieq_constr=1,
    ),
    SimulationProblemSpec(band_pass, "failing", _BAND_PASS_VARIABLES, significant_digits=6),
    SimulationProblemSpec(
        harmonic_trap,
        "fronts",
        {"C1": (2, 80), "L2": (10, 120), "C2": (0.5, 20), "C3": (2, 80)},
        n_obj=2,
        n_ieq_constr=1,
        held_out=True,
    ),
]
