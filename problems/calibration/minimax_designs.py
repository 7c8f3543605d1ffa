"""The suite `worst_case`: designs that optimize an array's worst element, or constrain each of its elements."""

from itertools import product

import numpy as np

from ..simulations import airfoils, circuits, coatings, controllers, frames
from ..simulations.specification import DesignValues, get_numbered_values, import_simulator
from .specification import CurveOutputs, CurveParameter, CurveProblemSpec, create_numbered_parameters

_WAVELENGTHS = np.linspace(450, 650, 15)  # nm
_MASK_FREQUENCIES = np.array([*np.linspace(20, 100, 9), 130, 150, 175, 200, 250])  # MHz
_TIMES = np.linspace(0, 20, 41)  # s
_TOLERANCE_CORNERS = list(product([0.95, 1.05], repeat=2))  # (inductance factor, capacitance factor)


def flat_coating(x: DesignValues) -> CurveOutputs:
    """Return the reflectance in per cent of a lens coating. The objective is its maximum over the wavelengths."""
    refractive_indices = coatings.create_alternating_indices(coatings.LOW_INDEX, coatings.HIGH_INDEX, 4)
    reflectance, _ = coatings.compute_spectrum(refractive_indices, get_numbered_values(x, "layer"), _WAVELENGTHS)
    return {"reflectance": 100 * reflectance}


def _compute_filter_losses(
    x: DesignValues, frequencies: tuple[float, ...], inductance_factor: float = 1.0, capacitance_factor: float = 1.0
) -> circuits.LadderLosses:
    """Return the losses of the ladder filter `x`, with its inductances and capacitances scaled by these factors."""
    impedances = []
    for name, value in x.items():
        factor = capacitance_factor if name[0] == "C" else inductance_factor
        impedances.append(circuits.compute_element_impedance(name, factor * value, frequencies))
    return circuits.compute_ladder_losses(frequencies, impedances)


def masked_filter(x: DesignValues) -> CurveOutputs:
    """Return a low-pass filter's insertion loss, which a mask bounds, and its reflection in the passband."""
    insertion_loss, return_loss = _compute_filter_losses(x, tuple(_MASK_FREQUENCIES))
    return {"loss": insertion_loss, "reflection": 10 ** (-return_loss[_MASK_FREQUENCIES <= 100] / 20)}


def tolerant_filter(x: DesignValues) -> CurveOutputs:
    """Return a low-pass filter's passband loss and rejection at the four corners of a 5% tolerance on L and C."""
    frequencies = (30, 50, 65, 80, 90, 100, 180)
    losses = np.array([_compute_filter_losses(x, frequencies, *corner).insertion_loss for corner in _TOLERANCE_CORNERS])
    return {"loss": losses[:, :-1], "rejection": losses[:, -1]}


def step_in_envelope(x: DesignValues) -> CurveOutputs:
    """Return the step responses of three ovens with one controller, and their mean absolute errors.

    An envelope bounds the responses, and the objective is the maximum error.
    """
    control = import_simulator(controllers.SIMULATOR)
    responses = []
    for dc_gain, time_constant in ((0.8, 4.5), (1.0, 4.0), (1.2, 3.5)):
        controller = controllers.compute_pid_coefficients(x["kp"], x["ki"], x["kd"], x["filter"])
        plant = [dc_gain], np.polymul([time_constant, 1], [1, 1])
        dead_time = control.pade(1.0, 2)
        open_loop = controllers.create_transfer_function(controller, plant, dead_time)
        responses.append(control.step_response(control.feedback(open_loop), _TIMES).outputs)
    return {"response": np.array(responses), "error": np.abs(1 - np.array(responses)).mean(axis=1)}


def stressed_truss(x: DesignValues) -> CurveOutputs:
    """Return the mass of a ten-bar truss, with each bar's stress and each node's deflection in two load cases."""
    nodes = [(3.0 * bay, 3.0 * level) for bay in range(3) for level in range(2)]
    node_index_pairs = [(1, 3), (3, 5), (0, 2), (2, 4), (2, 3), (4, 5), (1, 2), (0, 3), (3, 4), (2, 5)]
    areas = get_numbered_values(x, "area")
    stresses = []
    deflections = []
    for loads in ({nodes[2]: (0, 120), nodes[4]: (0, 120)}, {nodes[5]: (90, 100)}):
        bars = [(nodes[start], nodes[end], area) for (start, end), area in zip(node_index_pairs, areas)]
        system = frames.build_structure(bars, [], loads)
        system.add_support_hinged([system.find_node_id(node) for node in nodes[:2]])
        system.solve()
        stresses.append([10 * bar.N_1 / area for bar, area in zip(system.element_map.values(), areas)])
        deflections.append([1e3 * node["uy"] for node in system.get_node_results_system()])
    mass = 0.785 * areas @ [bar.l for bar in system.element_map.values()]
    return {"mass": mass, "stress": np.array(stresses), "sag": np.array(deflections)}


def all_round_wing(x: DesignValues) -> CurveOutputs:
    """Return an airfoil's lift-to-drag ratio and its pitching moment coefficient at five angles of attack."""
    coefficients = airfoils.compute_aerodynamics(x, np.array([0.0, 2, 4, 6, 9]), 6e5)
    return {"glide": coefficients["CL"] / coefficients["CD"], "moment": coefficients["CM"]}


_CAPACITANCE = CurveParameter(5, 100)
_INDUCTANCE = CurveParameter(20, 200)
_FILTER_PARAMETERS = {"C1": _CAPACITANCE, "L2": _INDUCTANCE, "C3": _CAPACITANCE, "L4": _INDUCTANCE, "C5": _CAPACITANCE}

# The (lower, upper) bounds of each element. NaN means no bound.
_LOSS_MASK = np.array([np.nan] * 9 + [4, 11, 18, 25, 35]), np.array([0.8] * 9 + [np.nan] * 5)
_RESPONSE_ENVELOPE = np.interp(_TIMES, [2, 6, 12], [-0.2, 0.75, 0.96]), np.interp(_TIMES, [8, 14], [1.08, 1.03])

SPECS = [
    CurveProblemSpec(
        flat_coating,
        coatings.SIMULATOR,
        create_numbered_parameters("layer", [None] * 4, CurveParameter(5, 160)),
        optimization_arguments={"minimize": "reflectance"},
    ),
    CurveProblemSpec(
        masked_filter,
        circuits.SIMULATOR,
        _FILTER_PARAMETERS,
        optimization_arguments={"minimize": "reflection", "subject_to": {"loss": _LOSS_MASK}},
    ),
    CurveProblemSpec(
        tolerant_filter,
        circuits.SIMULATOR,
        _FILTER_PARAMETERS,
        optimization_arguments={"maximize": "rejection", "subject_to": {"loss": (None, 0.9)}},
        held_out=True,
    ),
    CurveProblemSpec(
        step_in_envelope,
        controllers.SIMULATOR,
        {
            "kp": CurveParameter(0.1, 6),
            "ki": CurveParameter(0.02, 2),
            "kd": CurveParameter(0, 6),
            "filter": CurveParameter(0.1, 1),
        },
        optimization_arguments={"minimize": "error", "subject_to": {"response": _RESPONSE_ENVELOPE}},
        held_out=True,
    ),
    CurveProblemSpec(
        stressed_truss,
        frames.SIMULATOR,
        create_numbered_parameters("area", [None] * 10, CurveParameter(1, 30)),
        optimization_arguments={"minimize": "mass", "subject_to": {"stress": (-160, 200), "sag": (-22, 22)}},
    ),
    CurveProblemSpec(
        all_round_wing,
        airfoils.SIMULATOR,
        create_numbered_parameters("camber", [None] * 4, CurveParameter(-0.05, 0.25))
        | create_numbered_parameters("thickness", [None] * 4, CurveParameter(0.08, 0.25)),
        optimization_arguments={"maximize": "glide", "subject_to": {"moment": (-0.11, None)}},
    ),
]
