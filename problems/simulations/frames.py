"""Plane steel structures, simulated by anaStruct. Lengths are in m, forces in kN, and areas in cm2."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .specification import (
    DesignValues,
    OrdinalDomain,
    SimulationError,
    SimulationOutputs,
    SimulationProblemSpec,
    create_numbered_variables,
    get_numbered_values,
    import_simulator,
)

SIMULATOR = "anastruct"

_YOUNGS_MODULUS = 2.1e8  # kN per square metre
_DENSITY = 7850  # kg per cubic metre
_YIELD_STRENGTH = 235  # MPa
_TUBE_INERTIA_RATIO = 2.5  # a tube's second moment of area / area**2
_BEAM_INERTIA_RATIO = 7.0  # an I-beam's second moment of area / area**2
_BEAM_SECTION_MODULUS_RATIO = 1.4  # an I-beam's section modulus / area**1.5

type StructuralNode = tuple[float, float]  # (x, y)
type StructuralMember = tuple[StructuralNode, StructuralNode, float]  # (start, end, cross-sectional area)


class StructuralResponse(NamedTuple):
    """A loaded structure's mass in kg, maximum stress in MPa, and maximum deflection in mm.

    `buckling_ratio` is the maximum ratio of a member's compression to its Euler load.
    """

    mass: float
    stress: float
    buckling_ratio: float
    deflection: float


def build_structure(
    bars: Sequence[StructuralMember],
    beams: Sequence[StructuralMember],
    loads: Mapping[StructuralNode, tuple[float, float]],
) -> Any:
    """Return an anaStruct system without supports.

    `bars` carry axial forces only, and `beams` bending moments too. `loads` maps a node to its horizontal and downward
    force.
    """
    system = import_simulator(SIMULATOR).SystemElements(mesh=3, invert_y_loads=False)
    for start, end, area in bars:
        system.add_truss_element([start, end], EA=_YOUNGS_MODULUS * area * 1e-4)
    for start, end, area in beams:
        system.add_element(
            [start, end],
            EA=_YOUNGS_MODULUS * area * 1e-4,
            EI=_YOUNGS_MODULUS * _BEAM_INERTIA_RATIO * (area * 1e-4) ** 2,
        )
    for node, (horizontal_force, downward_force) in loads.items():
        system.point_load(system.find_node_id(node), Fx=horizontal_force, Fy=downward_force)
    return system


def _compute_response(
    system: Any, members: Sequence[StructuralMember], second_order: bool = False
) -> StructuralResponse:
    """Solve `system`, whose elements are `members` in this order. `second_order` adds geometric nonlinearity."""
    system.solve(geometrical_non_linear=second_order)
    areas = np.array([area for _, _, area in members]) * 1e-4
    elements = list(system.element_map.values())
    lengths = np.array([element.l for element in elements])
    tension = np.array([-element.N_1 for element in elements])
    moments = np.array([max(abs(element.node_1.Tz), abs(element.node_2.Tz)) for element in elements])
    stresses = (np.abs(tension) / areas + moments / (_BEAM_SECTION_MODULUS_RATIO * areas**1.5)) / 1e3
    euler_loads = np.pi**2 * _YOUNGS_MODULUS * _TUBE_INERTIA_RATIO * areas**2 / lengths**2
    max_displacement = max(np.hypot(node["ux"], node["uy"]) for node in system.get_node_results_system())
    return StructuralResponse(
        mass=_DENSITY * areas @ lengths,
        stress=stresses.max(),
        buckling_ratio=(-tension / euler_loads).max(),
        deflection=1e3 * max_displacement,
    )


def _compute_truss_response(
    bars: Sequence[StructuralMember],
    hinged_nodes: Sequence[StructuralNode],
    loads: Mapping[StructuralNode, tuple[float, float]],
) -> StructuralResponse:
    """Return the response of a truss of `bars` that has hinged supports at `hinged_nodes`."""
    system = build_structure(bars, [], loads)
    system.add_support_hinged([system.find_node_id(node) for node in hinged_nodes])
    return _compute_response(system, bars)


def cantilever_truss(x: DesignValues) -> SimulationOutputs:
    """Return the deflection of a two-bay truss of ten bars, with a mass of at most 330 kg and a stress constraint."""
    nodes = [(3.0 * bay, 3.0 * level) for bay in range(3) for level in range(2)]
    node_index_pairs = [(1, 3), (3, 5), (0, 2), (2, 4), (2, 3), (4, 5), (1, 2), (0, 3), (3, 4), (2, 5)]
    areas = get_numbered_values(x, "area")
    bars = [(nodes[start], nodes[end], area) for (start, end), area in zip(node_index_pairs, areas)]
    response = _compute_truss_response(bars, nodes[:2], {nodes[2]: (0, 120), nodes[4]: (0, 120)})
    return SimulationOutputs(response.deflection, [response.mass - 330, response.stress - _YIELD_STRENGTH])


def roof_truss(x: DesignValues) -> SimulationOutputs:
    """Return the mass of a roof truss of 12 m span, with constraints on stress, buckling, deflection and mass."""
    left = (0.0, 0.0)
    right = (12.0, 0.0)
    ridge = (6.0, x["rise"])
    tie = (6.0, x["camber"])
    knees = [(x["knee"], x["knee_height"] * x["rise"]), (12 - x["knee"], x["knee_height"] * x["rise"])]
    bars = [(start, end, x["rafter"]) for start, end in pairwise([left, knees[0], ridge, knees[1], right])]
    bars += [(left, tie, x["tie"]), (tie, right, x["tie"])]
    bars += [(tie, node, x["web"]) for node in (*knees, ridge)]
    system = build_structure(bars, [], {knees[0]: (12, 60), ridge: (0, 60), knees[1]: (0, 40)})
    system.add_support_hinged(system.find_node_id(left))
    system.add_support_roll(system.find_node_id(right))
    response = _compute_response(system, bars)
    inequalities = [
        response.stress - _YIELD_STRENGTH,
        response.buckling_ratio - 0.5,
        response.deflection - 13,
        response.mass - 330,
    ]
    return SimulationOutputs(
        response.mass,
        inequalities,
    )


def office_frame(x: DesignValues) -> SimulationOutputs:
    """Return the cost of a two-storey frame of standard sections, with constraints on stress and deflection.

    Braces and fixed supports stiffen the frame, and add to its cost.
    """
    heights = [3.5 * level for level in range(3)]
    left = [(0.0, height) for height in heights]
    middle = [(3.0, height) for height in heights]
    right = [(6.0, height) for height in heights]
    beams: list[StructuralMember] = []
    column_areas = get_numbered_values(x, "column")
    girder_areas = get_numbered_values(x, "girder")
    for level, (column_area, girder_area) in enumerate(zip(column_areas, girder_areas)):
        beams += [(side[level], side[level + 1], column_area) for side in (left, right)]
        beams += [(side[level + 1], middle[level + 1], girder_area) for side in (left, right)]
    braces_by_bracing: dict[str, list[tuple[StructuralNode, StructuralNode]]] = {
        "none": [],
        "diagonal": [(left[0], right[1]), (left[1], right[2])],
        "ground floor": [(left[0], right[1])],
        "chevron": [(left[0], middle[1]), (right[0], middle[1])],
    }
    bars = [(start, end, 8.0) for start, end in braces_by_bracing[x["bracing"]]]
    system = build_structure(bars, beams, {left[1]: (30, 0), left[2]: (22, 0), middle[1]: (0, 110), middle[2]: (0, 70)})
    support_node_ids = [system.find_node_id(side[0]) for side in (left, right)]
    if x["feet"] == "fixed":
        system.add_support_fixed(support_node_ids)
        support_cost = 120
    else:
        system.add_support_hinged(support_node_ids)
        support_cost = 0
    response = _compute_response(system, [*bars, *beams])
    cost = response.mass + 90 * len(bars) + support_cost
    return SimulationOutputs(cost, [response.stress - _YIELD_STRENGTH, response.deflection - 16])


def footbridge(x: DesignValues) -> SimulationOutputs:
    """Return the cost of a truss bridge of 18 m span, with constraints on stress, buckling and deflection.

    The cost is the mass, plus a cost per joint and a term that grows with the panel length.
    """
    panel_count = x["panels"]
    height = x["height"]
    deck = [(18 * index / panel_count, 0.0) for index in range(panel_count + 1)]
    if x["pattern"] == "Warren":
        top = [(18 * (index + 0.5) / panel_count, height) for index in range(panel_count)]
        web = [(node, deck[index + offset]) for index, node in enumerate(top) for offset in (0, 1)]
    else:
        top = [(position, height) for position, _ in deck[1:-1]]
        web = [(deck[0], top[0]), (deck[-1], top[-1]), *zip(deck[1:], top)]
        for index in range(panel_count - 2):
            # The diagonals of a Pratt truss descend towards midspan, and those of a Howe truss ascend.
            is_left_half = 2 * index + 3 < panel_count
            if is_left_half == (x["pattern"] == "Pratt"):
                web.append((top[index], deck[index + 2]))
            else:
                web.append((deck[index + 1], top[index + 1]))
    node_pairs_by_group = {"bottom": pairwise(deck), "top": pairwise(top), "web": web}
    bars = [(start, end, x[group]) for group, node_pairs in node_pairs_by_group.items() for start, end in node_pairs]
    system = build_structure(bars, [], dict.fromkeys(deck[1:-1], (0, 270 / panel_count)))
    system.add_support_hinged(system.find_node_id(deck[0]))
    system.add_support_roll(system.find_node_id(deck[-1]))
    response = _compute_response(system, bars)
    cost = response.mass + 10 * (len(deck) + len(top)) + 2.5 * (18 / panel_count) ** 2 * panel_count
    inequalities = [response.stress - _YIELD_STRENGTH, response.buckling_ratio - 0.4, response.deflection - 36]
    return SimulationOutputs(cost, inequalities)


def water_tower(x: DesignValues) -> SimulationOutputs:
    """Return the mass of a mast that carries a tank, with a stress constraint.

    The simulation fails if the mast buckles, since the second-order analysis then has no solution.
    """
    nodes = [(0.0, 4.0 * level) for level in range(5)]
    beams = [(start, end, area) for (start, end), area in zip(pairwise(nodes), get_numbered_values(x, "area"))]
    system = build_structure([], beams, {nodes[-1]: (1.5, 300)})
    system.add_support_fixed(system.find_node_id(nodes[0]))
    try:
        response = _compute_response(system, beams, second_order=True)
    except import_simulator("anastruct.basic").FEMException:
        raise SimulationError from None
    if system.buckling_factor <= 1:
        raise SimulationError
    return SimulationOutputs(response.mass, [response.stress - _YIELD_STRENGTH / 2])


def crane_jib(x: DesignValues) -> SimulationOutputs:
    """Return the mass and the deflection of a jib of 8 m, with constraints on stress and buckling."""
    foot = (0.0, 0.0)
    head = (0.0, x["root"])
    tip = (8.0, 0.0)
    lower_joint = (x["joint"], 0.0)
    upper_joint = (x["joint"], x["depth"])
    bars = [
        (foot, lower_joint, x["inner_strut"]),
        (lower_joint, tip, x["outer_strut"]),
        (head, upper_joint, x["inner_tie"]),
        (upper_joint, tip, x["outer_tie"]),
        (lower_joint, upper_joint, x["web"]),
        (head, lower_joint, x["web"]),
    ]
    response = _compute_truss_response(bars, [foot, head], {tip: (0, 45), lower_joint: (0, 20)})
    inequalities = [response.stress - _YIELD_STRENGTH, response.buckling_ratio - 0.6]
    return SimulationOutputs([response.mass, response.deflection], inequalities)


# The cross-sectional areas of IPE 160 to IPE 500.
_IPE_AREAS = OrdinalDomain([20.1, 23.9, 28.5, 33.4, 39.1, 45.9, 53.8, 62.6, 72.7, 84.5, 98.8, 116.0])
_BRIDGE_AREA_VARIABLES = dict.fromkeys(["bottom", "top", "web"], (4, 40))
_JIB_AREA_VARIABLES = dict.fromkeys(["inner_strut", "outer_strut", "inner_tie", "outer_tie", "web"], (3, 40))

SPECS = [
    SimulationProblemSpec(
        cantilever_truss, "constrained", create_numbered_variables("area", 10, (1, 30)), n_ieq_constr=2
    ),
    SimulationProblemSpec(
        roof_truss,
        "constrained",
        {"rise": (1.5, 4.5), "camber": (0, 1), "knee": (1.5, 4.5), "knee_height": (0.5, 0.95)}
        | dict.fromkeys(["rafter", "tie", "web"], (3, 30)),
        n_ieq_constr=4,
        significant_digits=5,
        held_out=True,
    ),
    SimulationProblemSpec(
        office_frame,
        "discrete",
        create_numbered_variables("column", 2, _IPE_AREAS)
        | create_numbered_variables("girder", 2, _IPE_AREAS)
        | {"bracing": ["none", "diagonal", "ground floor", "chevron"], "feet": ["hinged", "fixed"]},
        n_ieq_constr=2,
        held_out=True,
    ),
    SimulationProblemSpec(
        footbridge,
        "discrete",
        {"panels": range(3, 9), "pattern": ["Pratt", "Warren", "Howe"], "height": (0.8, 3.5), **_BRIDGE_AREA_VARIABLES},
        n_ieq_constr=3,
    ),
    SimulationProblemSpec(
        water_tower, "failing", create_numbered_variables("area", 4, (15, 90)), n_ieq_constr=1, held_out=True
    ),
    SimulationProblemSpec(
        crane_jib,
        "fronts",
        {"root": (1, 3.5), "joint": (2, 6), "depth": (0.5, 2.5)} | _JIB_AREA_VARIABLES,
        n_obj=2,
        n_ieq_constr=2,
    ),
]
