"""RC15 to RC33: mechanical designs. Those that need a kinematic or finite-element model are in `mechanisms`."""

import numpy as np

from .. import engineering
from ..base import Array
from . import mechanisms
from .specification import (
    RealWorldOutputs,
    RealWorldProblemSpec,
    RealWorldVariable,
    create_integer_variable,
    create_lookup_variable,
    create_numbered_variables,
    index_from_one,
)


def speed_reducer(b: Array, m: Array, z: Array, l1: Array, l2: Array, d1: Array, d2: Array) -> RealWorldOutputs:
    standard_weight, _ = engineering.speed_reducer(b, m, z, l1, l2, d1, d2)
    # The reference implementation has the coefficient 7.477 instead of 7.4777.
    weight = standard_weight - 0.0007 * (d1**3 + d2**3)
    inequalities = [
        27 - b * m**2 * z,
        397.5 - b * m**2 * z**2,
        1.93 - m * z * d1**4 / l1**3,
        1.93 - m * z * d2**4 / l2**3,
        10 * np.sqrt(16.91e6 + (745 * l1 / (m * z)) ** 2) / d1**3 - 1100,
        10 * np.sqrt(157.5e6 + (745 * l2 / (m * z)) ** 2) / d2**3 - 850,
        m * z - 40,
        5 - b / m,
        b / m - 12,
        1.5 * d1 + 1.9 - l1,
        1.1 * d2 + 1.9 - l2,
    ]
    return RealWorldOutputs(weight, inequalities)


def refrigeration(*columns: Array) -> RealWorldOutputs:
    x = index_from_one(columns)

    def compute_vessel_cost(diameter: Array, shell: Array, head: Array, length: Array) -> Array:
        wall_cost = diameter * length * (63098.88 * shell + 5441.5 * diameter)
        return wall_cost + head * (115055.5 * diameter**1.664 + 6172.27 * diameter**2)

    vessel_cost = compute_vessel_cost(x[2], x[4], x[6], x[12]) + compute_vessel_cost(x[1], x[3], x[5], x[11])
    insulation_cost = x[11] * (140.53 * x[1] + 281.29 * x[3]) + 70.26 * x[1] ** 2 + 281.29 * x[3] * (x[1] + x[3])
    condenser_term = x[10] * x[8] ** 1.8812 * x[12] ** 0.3424
    evaporator_term = x[7] ** 1.893 * x[11] ** 0.316
    pumping_cost = x[1] ** 2 * x[7] * (14437 * condenser_term / (x[14] * x[9]) + 20470.2 * evaporator_term)
    ratios = [
        1.524 / x[7],
        1.524 / x[8],
        0.07789 * x[1] - 2 * x[9] / x[7],
        7.05305 * x[1] ** 2 * x[10] / (x[9] * x[8] * x[2] * x[14]),
        0.0833 * x[14] / x[13],
        0.04771 * condenser_term,
        0.0488 * x[9] * evaporator_term,
        0.0099 * x[1] / x[3],
        0.0193 * x[2] / x[4],
        0.0298 * x[1] / x[5],
        47.136 * x[2] ** 0.333 * x[12] / x[10]
        + x[13] ** 2.1195 * (62.08 * x[8] ** 0.2 / (x[12] * x[10]) - 1.333 * x[8]),
        0.056 * x[2] / x[6],
        2 / x[9],
        2 / x[10],
        x[12] / x[11],
    ]
    return RealWorldOutputs(vessel_cost + insulation_cost + pumping_cost, [ratio - 1 for ratio in ratios])


def spring_1(*columns: Array) -> RealWorldOutputs:
    return RealWorldOutputs(*engineering.spring(*columns))


def pressure_vessel(*columns: Array) -> RealWorldOutputs:
    return RealWorldOutputs(*engineering.pressure_vessel(*columns))


def welded_beam(h: Array, length: Array, t: Array, b: Array) -> RealWorldOutputs:
    cost, standard_inequalities = engineering.welded_beam(h, length, t, b, alternative=True)
    shear, bending, deflection, weld, buckling, *_ = standard_inequalities
    load = 6000  # lb
    critical_load = (load - buckling) * 6 / np.sqrt(30)  # the reference implementation has sqrt(30) instead of 6
    return RealWorldOutputs(cost, [shear, bending, weld, deflection, load - critical_load])


def three_bar_truss(*columns: Array) -> RealWorldOutputs:
    return RealWorldOutputs(*engineering.three_bar_truss(*columns))


def clutch_brake(R_i: Array, R_o: Array, thickness: Array, force: Array, surface_count: Array) -> RealWorldOutputs:
    """Return the mass of a multiple disk clutch brake whose disks have inner radius `R_i` and outer radius `R_o`."""
    angular_speed = np.pi * 250 / 30  # rad/s, at 250 rpm
    square_difference = R_o**2 - R_i**2
    cube_difference = R_o**3 - R_i**3
    sliding_speed = angular_speed * 2 / 3 * cube_difference / (R_o * R_i) ** 2
    pressure = force / (np.pi * square_difference)
    torque = 2 / 3 * 0.6 * force * surface_count * cube_difference / square_difference
    stopping_time = 55 * angular_speed / (torque + 3)
    inequalities = [
        R_i + 20 - R_o,
        (surface_count + 1) * (thickness + 0.5) - 30,
        pressure - 1,
        pressure * sliding_speed - 10,
        sliding_speed - 10,
        stopping_time - 15,
        60 - torque,
        -stopping_time,
    ]
    mass = 7.8e-6 * np.pi * square_difference * thickness * (surface_count + 1)
    return RealWorldOutputs(mass, inequalities)


def step_cone_pulley(*sizes_mm: Array) -> RealWorldOutputs:
    """Return the weight of a step-cone pulley. `sizes_mm` are the diameters of its four steps, and the width."""
    diameters = np.array(sizes_mm[:4]) / 1000
    width = sizes_mm[4] / 1000
    output_speeds = np.array([[750], [450], [250], [150]])  # rpm
    a = 3  # the centre distance of the pulleys, m
    ratios = output_speeds / 350
    belt_lengths = np.pi * diameters / 2 * (1 + ratios) + ((ratios - 1) * diameters) ** 2 / (4 * a) + 2 * a
    tension_ratios = np.exp(0.35 * (np.pi - 2 * np.arcsin((ratios - 1) * diameters / (2 * a))))
    powers = 1.75e6 * 8e-3 * width * (1 - 1 / tension_ratios) * np.pi * diameters * output_speeds / 60
    weight = 7200 * width * np.pi / 4 * (diameters**2 * (1 + ratios**2)).sum(axis=0)
    inequalities = [*(2 - tension_ratios), *(0.75 * 745.6998 - powers)]
    equalities = list(belt_lengths[0] - belt_lengths[1:])
    return RealWorldOutputs(weight, inequalities, equalities)


def thrust_bearing(R: Array, R_0: Array, viscosity: Array, flow_rate: Array) -> RealWorldOutputs:
    """Return the power loss of a hydrostatic thrust bearing with step radius `R` and recess radius `R_0`."""
    density = 0.0307  # the weight density of the oil, lb/in3
    angular_speed = 2 * np.pi * 750 / 60  # rad/s, at 750 rpm
    exponent = (10.04 - np.log10(np.log10(8.122e6 * viscosity + 0.8))) / 3.55
    temperature_rise = 2 * (10**exponent - 560)
    friction_loss = 9336 * flow_rate * density * 0.5 * temperature_rise
    film_thickness = angular_speed**2 * 2 * np.pi * viscosity / friction_loss * (R**4 - R_0**4) / 4 - 1e-5
    log_ratio = np.log(R / R_0)
    square_difference = R**2 - R_0**2
    pressure = 6 * viscosity * flow_rate / (np.pi * film_thickness**3) * log_ratio
    load = np.pi * pressure / 2 * square_difference / (log_ratio - 1e-5)
    inequalities = [
        101000 - load,
        pressure - 1000,
        temperature_rise - 50,
        0.001 - film_thickness,
        R_0 - R,
        density / (386.4 * pressure) * flow_rate / (2 * np.pi * R * film_thickness) - 0.001,
        load / (np.pi * square_difference + 1e-5) - 5000,
    ]
    power_loss = (flow_rate * pressure / 0.7 + friction_loss) / 12
    return RealWorldOutputs(power_loss, inequalities)


def rolling_bearing(*columns: Array) -> RealWorldOutputs:
    """Return the dynamic load capacity of a ball bearing, with the constraints on its geometry.

    `D_m` is the pitch diameter, `D_b` the ball diameter, and `Z` the number of balls. `f_i` and `f_o` are the curvature
    coefficients of the inner and the outer raceway.
    """
    D_m, D_b, Z, f_i, f_o, kd_min, kd_max, epsilon, e, zeta = columns
    D = 160  # outside diameter, mm
    d = 90  # bore diameter, mm
    B_w = 30  # bearing width, mm
    T = D - d - 2 * D_b
    sides = (D - d) / 2 - 0.75 * T, D / 2 - T / 4 - D_b
    assembly_angle = 2 * np.pi - 2 * mechanisms.compute_triangle_angle(*sides, d / 2 + T / 4)
    gamma = D_b / D_m
    raceway_factor = (f_i * (2 * f_o - 1) / (f_o * (2 * f_i - 1))) ** 0.41
    contact_factor = (1 + (1.04 * ((1 - gamma) / (1 + gamma)) ** 1.72 * raceway_factor) ** (10 / 3)) ** -0.3
    shape_factor = gamma**0.3 * (1 - gamma) ** 1.39 / (1 + gamma) ** (1 / 3) * (2 * f_i / (2 * f_i - 1)) ** 0.41
    ball_factor = np.where(D_b > 25.4, 3.647 * D_b**1.4, D_b**1.8)
    capacity = 37.91 * contact_factor * shape_factor * Z ** (2 / 3) * ball_factor
    inequalities = [
        Z - 1 - assembly_angle / (2 * np.arcsin(gamma)),
        kd_min * (D - d) - 2 * D_b,
        2 * D_b - kd_max * (D - d),
        zeta * B_w - D_b,
        (D + d) / 2 - D_m,
        D_m - (0.5 + e) * (D + d),
        epsilon * D_b - (D - D_m - D_b) / 2,
        0.515 - f_i,
        0.515 - f_o,
    ]
    # The reference implementation minimizes the capacity, which the technical report maximizes.
    return RealWorldOutputs(capacity, inequalities)


def gas_compressor(length: Array, ratio: Array, diameter: Array, x4: Array) -> RealWorldOutputs:
    pipe_cost = 8.61e5 * np.sqrt(length / x4) * ratio * diameter ** (-2 / 3) + 3.69e4 * diameter
    return RealWorldOutputs(pipe_cost + (7.72e8 * ratio**0.219 - 765.43e6) / length, [(x4 + 1) / ratio**2 - 1])


def spring_2(N: Array, D: Array, d: Array) -> RealWorldOutputs:
    """Return the volume of a spring with `N` coils, coil diameter `D` and wire diameter `d`, and its constraints."""
    spring_index = D / d
    stress_factor = (4 * spring_index - 1) / (4 * spring_index - 4) + 0.615 / spring_index
    stiffness = 11.5e6 * d**4 / (8 * N * D**3)
    inequalities = [
        8000 * stress_factor * D / (np.pi * d**3) - 189000,
        1000 / stiffness + 1.05 * (N + 2) * d - 14,
        0.2 - d,
        D - 3,
        3 - spring_index,
        300 / stiffness - 6,
        np.zeros(len(N)),  # the terms cancel, except for a rounding error in the reference implementation
        1.25 - 700 / stiffness,
    ]
    return RealWorldOutputs(np.pi**2 * D * d**2 * (N + 2) / 4, inequalities)


def gear_train(b: Array, d: Array, a: Array, f: Array) -> RealWorldOutputs:
    squared_error, _ = engineering.gear_train(a, b, d, f)
    return RealWorldOutputs(squared_error, [np.zeros(len(a))], [np.zeros(len(a))])


def himmelblau(x1: Array, x2: Array, x3: Array, x4: Array, x5: Array) -> RealWorldOutputs:
    u = 85.334407 + 0.0056858 * x2 * x5 + 0.0006262 * x1 * x4 - 0.0022053 * x3 * x5
    v = 80.51249 + 0.0071317 * x2 * x5 + 0.0029955 * x1 * x2 + 0.0021813 * x3**2
    w = 9.300961 + 0.0047026 * x3 * x5 + 0.0012547 * x1 * x3 + 0.0019085 * x3 * x4
    f = 5.3578547 * x3**2 + 0.8356891 * x1 * x5 + 37.293239 * x1 - 40792.141
    return RealWorldOutputs(f, [u - 92, -u, v - 110, 90 - v, w - 25, 20 - w])


def _create_real_variables(**bounds_by_name: tuple[float, float]) -> list[RealWorldVariable]:
    """Create one real variable per keyword argument, which gives its name and (lower, upper)."""
    return [RealWorldVariable(name, *bounds) for name, bounds in bounds_by_name.items()]


def _convert_engineering_variables(short_name: str) -> list[RealWorldVariable]:
    """Return real variables with the names and bounds of those in the problem `engineering/<short_name>`."""
    variables = engineering.PROBLEM_SPECS[f"engineering/{short_name}"].variables
    return [RealWorldVariable(variable.name, variable.lower, variable.upper) for variable in variables]


_PLATE_THICKNESSES = [step / 16 for step in range(1, 100)]  # multiples of 1/16 inch
_PRESSURE_VESSEL_VARIABLES = [
    create_lookup_variable("shell_thickness", _PLATE_THICKNESSES),
    create_lookup_variable("head_thickness", _PLATE_THICKNESSES),
    *_create_real_variables(radius=(10, 200), length=(10, 200)),
]
_WELDED_BEAM_VARIABLES = [
    RealWorldVariable("weld_thickness", 0.125, 2),
    *_convert_engineering_variables("welded_beam")[1:],
]
_CLUTCH_BRAKE_VARIABLES = _create_real_variables(
    inner_radius=(60, 80), outer_radius=(90, 110), thickness=(1, 3), force=(0, 1000), surfaces=(2, 9)
)
_TOOTH_COUNT_BOUNDS = [(17, 96), (14, 54), (14, 51), (17, 46), (14, 51), (48, 124)]
_PLANETARY_GEAR_VARIABLES = [
    *(create_integer_variable(f"teeth{gear}", *bounds) for gear, bounds in enumerate(_TOOTH_COUNT_BOUNDS, 1)),
    create_lookup_variable("planets", (3, 4, 5)),
    *(create_lookup_variable(f"module{stage}", (1.75, 2, 2.25, 2.5, 2.75, 3)) for stage in (1, 2)),
]
_PULLEY_VARIABLES = _create_real_variables(
    diameter1=(0, 60), diameter2=(0, 60), diameter3=(0, 90), diameter4=(0, 90), width=(0, 90)
)
_GRIPPER_VARIABLES = _create_real_variables(
    a=(10, 150), b=(10, 150), c=(100, 200), e=(0, 50), f=(10, 150), l=(100, 300), delta=(1, 3.14)
)
_THRUST_BEARING_VARIABLES = _create_real_variables(
    step_radius=(1, 16), recess_radius=(1, 16), viscosity=(1e-6, 16e-6), flow_rate=(1, 16)
)
_WHEEL_POSITIONS = (12.7, 25.4, 38.1, 50.8, 63.5, 76.2, 88.9, 101.6, 114.3)
_WHEEL_NAMES = ("pinion", "gear1", "gear2", "gear3", "gear4")
_GEAR_BOX_VARIABLES = [
    *(create_integer_variable(f"{wheel}{stage}_teeth", 7, 76) for stage in range(1, 5) for wheel in ("pinion", "gear")),
    *(create_lookup_variable(f"thickness{stage}", mechanisms.BLANK_THICKNESSES) for stage in range(1, 5)),
    *(create_lookup_variable(f"{wheel}_{axis}", _WHEEL_POSITIONS) for axis in "xy" for wheel in _WHEEL_NAMES),
]
_ROLLING_BEARING_VARIABLES = [
    *_create_real_variables(pitch_diameter=(125, 150), ball_diameter=(10.5, 31.5)),
    create_integer_variable("balls", 5, 50),
    *_create_real_variables(
        inner_curvature=(0.515, 0.6), outer_curvature=(0.515, 0.6), kd_min=(0.4, 0.5), kd_max=(0.6, 0.7)
    ),
    *_create_real_variables(epsilon=(0.3, 0.4), e=(0.02, 0.1), zeta=(0.6, 0.85)),
]
_COMPRESSOR_VARIABLES = _create_real_variables(
    station_distance=(20, 50), compression_ratio=(1, 10), pipe_diameter=(20, 50), x4=(0.1, 60)
)
_WIRE_DIAMETERS = (
    0.009, 0.0095, 0.0104, 0.0118, 0.0128, 0.0132, 0.014, 0.015, 0.0162, 0.0173, 0.018, 0.02, 0.023, 0.025,
    0.028, 0.032, 0.035, 0.041, 0.047, 0.054, 0.063, 0.072, 0.08, 0.092, 0.0105, 0.12, 0.135, 0.148,
    0.162, 0.177, 0.192, 0.207, 0.225, 0.244, 0.263, 0.283, 0.307, 0.331, 0.362, 0.394, 0.4375, 0.5,
)  # fmt: skip
_SPRING_VARIABLES = [
    create_integer_variable("coils", 1, 70),
    RealWorldVariable("coil_diameter", 0.6, 3),
    create_lookup_variable("wire_diameter", _WIRE_DIAMETERS),
]
_TEN_BAR_TRUSS_VARIABLES = [RealWorldVariable(f"area{bar}", 6.45e-5, 5e-3) for bar in range(1, 11)]
_TOPOLOGY_VARIABLES = [RealWorldVariable(f"density{cell}", 0.001, 1) for cell in range(1, 31)]

# The published best values of RC18, RC28 and RC30 assume no rounding. Those below are the reference implementation's.
SPECS_BY_NUMBER = {
    15: RealWorldProblemSpec(
        "Speed reducer", speed_reducer, _convert_engineering_variables("speed_reducer"), 2994.4244658
    ),
    16: RealWorldProblemSpec(
        "Refrigeration system", refrigeration, create_numbered_variables([0.001] * 14, [5] * 14), 0.032213000814
    ),
    17: RealWorldProblemSpec("Spring, case 1", spring_1, _convert_engineering_variables("spring"), 0.012665232788),
    18: RealWorldProblemSpec("Pressure vessel", pressure_vessel, _PRESSURE_VESSEL_VARIABLES, 6059.714335),
    19: RealWorldProblemSpec("Welded beam", welded_beam, _WELDED_BEAM_VARIABLES, 1.6702177263),
    20: RealWorldProblemSpec(
        "Three-bar truss", three_bar_truss, _convert_engineering_variables("three_bar_truss"), 263.89584338
    ),
    21: RealWorldProblemSpec("Multiple disk clutch brake", clutch_brake, _CLUTCH_BRAKE_VARIABLES, 0.2352424579),
    22: RealWorldProblemSpec(
        "Planetary gear train", mechanisms.planetary_gears, _PLANETARY_GEAR_VARIABLES, 0.52576870748
    ),
    23: RealWorldProblemSpec("Step-cone pulley", step_cone_pulley, _PULLEY_VARIABLES, 16.069868725),
    24: RealWorldProblemSpec("Robot gripper", mechanisms.gripper, _GRIPPER_VARIABLES, 2.5287918415),
    25: RealWorldProblemSpec("Hydrostatic thrust bearing", thrust_bearing, _THRUST_BEARING_VARIABLES, 1616.1197651),
    26: RealWorldProblemSpec("Four-stage gear box", mechanisms.gear_box, _GEAR_BOX_VARIABLES, 35.359231973),
    27: RealWorldProblemSpec("Ten-bar truss", mechanisms.ten_bar_truss, _TEN_BAR_TRUSS_VARIABLES, 524.45076066),
    28: RealWorldProblemSpec("Rolling element bearing", rolling_bearing, _ROLLING_BEARING_VARIABLES, 16958.2023),
    29: RealWorldProblemSpec("Gas transmission compressor", gas_compressor, _COMPRESSOR_VARIABLES, 2964895.4173),
    30: RealWorldProblemSpec("Spring, case 2", spring_2, _SPRING_VARIABLES, 2.658559),
    31: RealWorldProblemSpec(
        "Gear train", gear_train, [RealWorldVariable(f"teeth_{gear}", 12, 60) for gear in "bdaf"], 0.0
    ),
    32: RealWorldProblemSpec(
        "Himmelblau's problem",
        himmelblau,
        create_numbered_variables([78, 33, 27, 27, 27], [102, 45, 45, 45, 45]),
        -30665.538672,
    ),
    33: RealWorldProblemSpec("Topology", mechanisms.topology, _TOPOLOGY_VARIABLES, 2.639346497),
}
