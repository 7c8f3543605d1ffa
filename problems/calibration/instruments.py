"""Fits to instrument measurements, which use the simulators and the units of the suite `simulations`."""

from itertools import pairwise

import numpy as np

from ..simulations import airfoils, circuits, coatings, controllers, frames, reactors
from ..simulations.specification import DesignValues, SimulationError, get_numbered_values, import_simulator
from .specification import (
    CurveOutputs,
    CurveParameter,
    CurveProblemSpec,
    MeasurementNoise,
    create_log_parameter,
    create_numbered_parameters,
)

_WAVELENGTHS = np.linspace(400, 800, 25)  # nm
_ELLIPSOMETRY_WAVELENGTHS = np.linspace(400, 800, 12)  # nm
_CHOKE_FREQUENCIES = np.geomspace(1, 3000, 30)  # MHz
_FILTER_FREQUENCIES = np.linspace(20, 260, 25)  # MHz
_STEP_RESPONSE_TIMES = np.linspace(0, 20, 41)  # s
_ANGULAR_FREQUENCIES = np.geomspace(3, 100, 40)  # rad/s
_BEAM_NODE_POSITIONS = np.linspace(0, 12, 9)  # m
_ANGLES_OF_ATTACK = np.linspace(-3, 12, 11)  # degrees
_SHOCK_TUBE_TIMES = np.linspace(20, 400, 20)  # microseconds


def film(x: DesignValues) -> CurveOutputs:
    """Return the reflectance of a single film on glass. Each wrong number of fringes is a local optimum."""
    reflectance, _ = coatings.compute_spectrum([x["index"]], np.array([x["thickness"]]), _WAVELENGTHS)
    return {"reflectance": reflectance}


def ellipsometry(x: DesignValues) -> CurveOutputs:
    """Return sin(2 psi) exp(i Delta) at 70 degrees, for a rough and weakly absorbing film on silicon."""
    tmm = import_simulator(coatings.SIMULATOR)
    signals = []
    for wavelength in _ELLIPSOMETRY_WAVELENGTHS:
        film_index = x["index"] + (x["dispersion"] + 1j * x["absorption"]) * (500 / wavelength) ** 2
        refractive_indices = [1, (1 + film_index) / 2, film_index, 3.9 + 0.02j]
        thicknesses = [np.inf, x["rough"], x["thickness"], np.inf]
        angles = tmm.ellips(refractive_indices, thicknesses, np.radians(70), wavelength)
        signals.append(np.sin(2 * angles["psi"]) * np.exp(1j * angles["Delta"]))
    return {"cosine": np.real(signals), "sine": np.imag(signals)}


def mirror(x: DesignValues) -> CurveOutputs:
    """Return the transmittance of ten layers whose thicknesses deviate from their nominal values."""
    refractive_indices = coatings.create_alternating_indices(
        coatings.REFRACTIVE_INDICES["TiO2"], coatings.REFRACTIVE_INDICES["SiO2"], 10
    )
    _, transmittance = coatings.compute_spectrum(refractive_indices, get_numbered_values(x, "layer"), _WAVELENGTHS)
    return {"transmittance": transmittance}


def choke(x: DesignValues) -> CurveOutputs:
    """Return the insertion loss of an inductor with skin effect, core loss and stray capacitance, over 3.5 decades."""
    frequencies = tuple(_CHOKE_FREQUENCIES)
    winding_impedance = (
        x["resistance"] + x["skin"] * np.sqrt(_CHOKE_FREQUENCIES) + 2e-3j * np.pi * _CHOKE_FREQUENCIES * x["inductance"]
    )
    stray_impedance = circuits.compute_capacitor_impedance(x["stray"], frequencies)
    impedance = 1 / (1 / winding_impedance + 1 / x["core"] + 1 / stray_impedance)
    negligible_shunt = circuits.compute_capacitor_impedance(1e-6, frequencies)  # a ladder begins with a shunt element
    return {"loss": circuits.compute_ladder_losses(frequencies, [negligible_shunt, impedance]).insertion_loss}


def built_filter(x: DesignValues) -> CurveOutputs:
    """Return the insertion loss and the reflected amplitude of a low-pass filter with five unknown part values."""
    frequencies = tuple(_FILTER_FREQUENCIES)
    impedances = [circuits.compute_element_impedance(name, value, frequencies) for name, value in x.items()]
    insertion_loss, return_loss = circuits.compute_ladder_losses(frequencies, impedances)
    return {"loss": insertion_loss, "reflection": 10 ** (-return_loss / 20)}


def closed_loop(x: DesignValues) -> CurveOutputs:
    """Return the step response of an unknown plant with a known controller. It fails if the loop is unstable."""
    control = import_simulator(controllers.SIMULATOR)
    plant = [x["gain"]], np.polymul([x["slow_lag"], 1], [x["fast_lag"], 1])
    controller = controllers.compute_pid_coefficients(kp=1, ki=0.3, kd=0, filter_time=0.1)
    dead_time = control.pade(x["delay"], 3)
    system = control.feedback(controllers.create_transfer_function(controller, plant, dead_time))
    if system.poles().real.max() >= 0:
        raise SimulationError
    return {"response": control.step_response(system, _STEP_RESPONSE_TIMES).outputs}


def two_modes(x: DesignValues) -> CurveOutputs:
    """Return the gain in dB of a structure with two sharp resonances, measured by a sensor with first-order lag."""
    modes = zip(get_numbered_values(x, "share"), get_numbered_values(x, "frequency"), get_numbered_values(x, "damping"))
    first_mode, second_mode = (
        controllers.create_transfer_function(([modal_weight * w**2], [1, 2 * zeta * w, w**2]))
        for modal_weight, w, zeta in modes
    )
    sensor = controllers.create_transfer_function(([1], [x["lag"], 1]))
    system = (first_mode + second_mode) * sensor
    return {"gain": 20 * np.log10(np.abs(system(1j * _ANGULAR_FREQUENCIES)))}


def damaged_beam(x: DesignValues) -> CurveOutputs:
    """Return the deflections in mm of a beam of eight segments with unknown areas, for two load positions."""
    nodes = [(position, 0.0) for position in _BEAM_NODE_POSITIONS]
    deflections = []
    for loaded_node_index in (2, 5):
        beams = [(start, end, area) for (start, end), area in zip(pairwise(nodes), get_numbered_values(x, "area"))]
        system = frames.build_structure([], beams, {nodes[loaded_node_index]: (0, 50)})
        system.add_support_fixed(1)
        system.add_support_roll(len(nodes))
        system.solve()
        deflections.append([1e3 * node["uy"] for node in system.get_node_results_system()[1:-1]])
    return {"sag": np.array(deflections)}


def shock_tube(x: DesignValues) -> CurveOutputs:
    """Return OH and H2O in ppm behind a shock in dilute hydrogen, with multipliers on three reaction rates."""
    cantera = import_simulator(reactors.SIMULATOR)
    gas = reactors.get_gas("h2o2.yaml")
    equations = [reaction.equation for reaction in gas.reactions()]
    equation_by_parameter = {
        "branching": "H + O2 <=> O + OH",
        "attack": "H2 + O <=> H + OH",
        "water_making": "H2 + OH <=> H + H2O",
    }
    gas.TPX = x["temperature"], 2e5, "H2:0.01, O2:0.005, AR:0.985"
    species_indices = [gas.species_index("OH"), gas.species_index("H2O")]  # gas[names] fails under NumPy 2.6
    try:
        for name, equation in equation_by_parameter.items():
            gas.set_multiplier(x[name], equations.index(equation))
        network = cantera.ReactorNet([cantera.IdealGasReactor(gas, clone=False)])
        concentrations = []
        for time in _SHOCK_TUBE_TIMES:
            network.advance(1e-6 * time)
            concentrations.append(1e6 * gas.X[species_indices])
    finally:
        gas.set_multiplier(1.0)
    return dict(zip(["hydroxyl", "water"], np.transpose(concentrations)))


def wind_tunnel(x: DesignValues) -> CurveOutputs:
    """Return the lift and drag coefficients of an airfoil of unknown shape, mounted with an unknown angle offset."""
    coefficients = airfoils.compute_aerodynamics(x, _ANGLES_OF_ATTACK + x["offset"], 5e5)
    return {"lift": coefficients["CL"], "drag": coefficients["CD"]}


_TRUE_MIRROR_THICKNESSES = [49, 108, 66, 85, 54, 101, 70, 90, 51, 112]
_MIRROR_PARAMETERS = {
    f"layer{number}": CurveParameter(40, 80, thickness) if number % 2 == 1 else CurveParameter(70, 120, thickness)
    for number, thickness in enumerate(_TRUE_MIRROR_THICKNESSES, start=1)
}

SPECS = [
    CurveProblemSpec(
        film,
        coatings.SIMULATOR,
        {"thickness": CurveParameter(50, 1000, 340), "index": CurveParameter(1.6, 2.6, 2.05)},
        {"reflectance": MeasurementNoise(0.003)},
        x_values=_WAVELENGTHS,
    ),
    CurveProblemSpec(
        ellipsometry,
        coatings.SIMULATOR,
        {
            "thickness": CurveParameter(20, 250, 92),
            "rough": CurveParameter(0, 15, 4),
            "index": CurveParameter(1.4, 2.4, 1.95),
            "dispersion": CurveParameter(0, 0.2, 0.05),
            "absorption": create_log_parameter(1e-4, 0.3, 0.01),
        },
        dict.fromkeys(["cosine", "sine"], MeasurementNoise(0.003)),
        x_values=_ELLIPSOMETRY_WAVELENGTHS,
        significant_digits=6,
        held_out=True,
    ),
    CurveProblemSpec(
        mirror,
        coatings.SIMULATOR,
        _MIRROR_PARAMETERS,
        {"transmittance": MeasurementNoise(0.003)},
        x_values=_WAVELENGTHS,
    ),
    CurveProblemSpec(
        choke,
        circuits.SIMULATOR,
        {
            "inductance": create_log_parameter(10, 10_000, 820),
            "resistance": create_log_parameter(0.05, 20, 1.5),
            "skin": create_log_parameter(0.01, 10, 0.4),
            "core": create_log_parameter(100, 100_000, 6000),
            "stray": create_log_parameter(0.02, 10, 0.25),
        },
        {"loss": MeasurementNoise(0.01, 0.01)},
        x_values=_CHOKE_FREQUENCIES,
        significant_digits=6,
    ),
    CurveProblemSpec(
        built_filter,
        circuits.SIMULATOR,
        {
            "C1": CurveParameter(10, 80, 33),
            "L2": CurveParameter(30, 200, 104),
            "C3": CurveParameter(10, 100, 61),
            "L4": CurveParameter(30, 200, 88),
            "C5": CurveParameter(10, 80, 27),
        },
        {"loss": MeasurementNoise(0.03, 0.005), "reflection": MeasurementNoise(0.005)},
        x_values=_FILTER_FREQUENCIES,
        held_out=True,
    ),
    CurveProblemSpec(
        closed_loop,
        controllers.SIMULATOR,
        {
            "gain": create_log_parameter(0.2, 10, 2.2),
            "slow_lag": create_log_parameter(1, 20, 3.5),
            "fast_lag": create_log_parameter(0.05, 3, 0.7),
            "delay": CurveParameter(0.05, 3, 1.1),
        },
        {"response": MeasurementNoise(0.01)},
        x_values=_STEP_RESPONSE_TIMES,
    ),
    CurveProblemSpec(
        two_modes,
        controllers.SIMULATOR,
        {
            "share1": create_log_parameter(0.1, 10, 1.3),
            "frequency1": CurveParameter(5, 25, 11),
            "damping1": create_log_parameter(0.005, 0.3, 0.04),
            "share2": create_log_parameter(0.03, 3, 0.25),
            "frequency2": CurveParameter(25, 80, 43),
            "damping2": create_log_parameter(0.005, 0.3, 0.025),
            "lag": create_log_parameter(0.001, 0.1, 0.015),
        },
        {"gain": MeasurementNoise(0.3)},
        x_values=_ANGULAR_FREQUENCIES,
    ),
    CurveProblemSpec(
        damaged_beam,
        frames.SIMULATOR,
        create_numbered_parameters("area", [82, 85, 58, 84, 86, 71, 83, 85], CurveParameter(30, 110)),
        {"sag": MeasurementNoise(0.002)},
        significant_digits=6,
    ),
    CurveProblemSpec(
        shock_tube,
        reactors.SIMULATOR,
        {
            "branching": create_log_parameter(0.2, 5, 1.35),
            "attack": create_log_parameter(0.2, 5, 0.7),
            "water_making": create_log_parameter(0.2, 5, 1.8),
            "temperature": CurveParameter(1200, 1500, 1310),
        },
        {"hydroxyl": MeasurementNoise(3.0, 0.02), "water": MeasurementNoise(40.0)},
        x_values=_SHOCK_TUBE_TIMES,
        held_out=True,
    ),
    CurveProblemSpec(
        wind_tunnel,
        airfoils.SIMULATOR,
        create_numbered_parameters("camber", [0.07, 0.15], CurveParameter(-0.05, 0.25))
        | create_numbered_parameters("thickness", [0.18, 0.12], CurveParameter(0.08, 0.25))
        | {"offset": CurveParameter(-2, 2, 0.6)},
        {"lift": MeasurementNoise(0.005), "drag": MeasurementNoise(1e-4, 0.02)},
        x_values=_ANGLES_OF_ATTACK,
        significant_digits=6,
    ),
]
