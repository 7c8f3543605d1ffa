"""The engineering designs of the five papers, with their misprints corrected.

Each design function takes one array of shape (n_points,) per variable, in the order of its spec's `variables`.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .base import Array, BenchmarkProblem, convert_point_to_batch

EngineeringOutputs = tuple[Array, list[Array]]
"""The objective and the inequalities g <= 0, each with shape (n_points,)."""


def pressure_vessel(Ts: Array, Th: Array, R: Array, L: Array) -> EngineeringOutputs:
    """Return the cost of a vessel with shell and head thicknesses `Ts` and `Th`, radius `R` and length `L`."""
    cost = 0.6224 * Ts * R * L + 1.7781 * Th * R**2 + 3.1661 * Ts**2 * L + 19.84 * Ts**2 * R
    volume = np.pi * R**2 * L + 4 / 3 * np.pi * R**3
    return cost, [0.0193 * R - Ts, 0.00954 * R - Th, 1_296_000 - volume, L - 240]


def spring(d: Array, D: Array, N: Array) -> EngineeringOutputs:
    """Return the weight of a spring with wire diameter `d`, coil diameter `D` and `N` active coils."""
    weight = (N + 2) * D * d**2
    return weight, [
        1 - D**3 * N / (71785 * d**4),
        (4 * D**2 - d * D) / (12566 * d**3 * (D - d)) + 1 / (5108 * d**2) - 1,
        1 - 140.45 * d / (D**2 * N),
        (d + D) / 1.5 - 1,
    ]


def cantilever_beam(*side_lengths: Array) -> EngineeringOutputs:
    """Return the weight of a beam of five hollow square segments with these side lengths."""
    X = np.array(side_lengths)
    weight = 0.0624 * X.sum(axis=0)
    deflection = (np.array([[61], [37], [19], [7], [1]]) / X**3).sum(axis=0)
    return weight, [deflection - 1]


def welded_beam(h: Array, length: Array, t: Array, b: Array, alternative: bool = False) -> EngineeringOutputs:
    """Return the cost of a beam with weld thickness `h`, weld `length`, bar height `t` and bar thickness `b`.

    `alternative` selects the other published formulas for the polar moment J and for the deflection.
    """
    P = 6000  # load, lb
    L = 14  # overhang length, in
    E = 30e6  # Young's modulus, psi
    G = 12e6  # shear modulus, psi
    cost = 1.10471 * h**2 * length + 0.04811 * t * b * (L + length)
    radius = np.sqrt(length**2 / 4 + ((h + t) / 2) ** 2)
    divisor = 4 if alternative else 12
    J = 2 * np.sqrt(2) * h * length * (length**2 / divisor + ((h + t) / 2) ** 2)  # polar moment of inertia
    primary_shear = P / (np.sqrt(2) * h * length)
    torsional_shear = P * (L + length / 2) * radius / J
    shear_stress = np.sqrt(primary_shear**2 + primary_shear * torsional_shear * length / radius + torsional_shear**2)
    deflection = 6 * P * L**3 / (E * t**2 * b) if alternative else 4 * P * L**3 / (E * t**3 * b)
    buckling_load = 4.013 * E * t * b**3 / (6 * L**2) * (1 - t / (2 * L) * np.sqrt(E / (4 * G)))
    bending_stress = 6 * P * L / (b * t**2)
    return cost, [
        shear_stress - 13600,
        bending_stress - 30000,
        deflection - 0.25,
        h - b,
        P - buckling_load,
        0.125 - h,
        cost - 5,
    ]


def speed_reducer(b: Array, m: Array, z: Array, l1: Array, l2: Array, d1: Array, d2: Array) -> EngineeringOutputs:
    """Return the weight of a gearbox with face width `b`, tooth module `m` and `z` pinion teeth.

    `l1` and `l2` are the lengths of the two shafts, and `d1` and `d2` their diameters.
    """
    gear_weight = 0.7854 * b * m**2 * (3.3333 * z**2 + 14.9334 * z - 43.0934) - 1.508 * b * (d1**2 + d2**2)
    weight = gear_weight + 7.4777 * (d1**3 + d2**3) + 0.7854 * (l1 * d1**2 + l2 * d2**2)
    return weight, [
        27 / (b * m**2 * z) - 1,
        397.5 / (b * m**2 * z**2) - 1,
        1.93 * l1**3 / (m * z * d1**4) - 1,
        1.93 * l2**3 / (m * z * d2**4) - 1,
        np.sqrt((745 * l1 / (m * z)) ** 2 + 16.9e6) / (110 * d1**3) - 1,
        np.sqrt((745 * l2 / (m * z)) ** 2 + 157.5e6) / (85 * d2**3) - 1,
        m * z / 40 - 1,
        5 * m / b - 1,
        b / (12 * m) - 1,
        (1.5 * d1 + 1.9) / l1 - 1,
        (1.1 * d2 + 1.9) / l2 - 1,
    ]


def three_bar_truss(A1: Array, A2: Array) -> EngineeringOutputs:
    """Return the volume of a truss with cross-sectional areas `A1` (both outer bars) and `A2` (the middle bar)."""
    sqrt2 = np.sqrt(2)
    load = 2  # P
    allowable_stress = 2  # sigma
    denominator = sqrt2 * A1**2 + 2 * A1 * A2
    volume = 100 * (2 * sqrt2 * A1 + A2)
    return volume, [
        (sqrt2 * A1 + A2) / denominator * load - allowable_stress,
        A2 / denominator * load - allowable_stress,
        load / (sqrt2 * A2 + A1) - allowable_stress,
    ]


def gear_train(a: Array, b: Array, d: Array, f: Array) -> EngineeringOutputs:
    """Return the squared error of the gear ratio, for gears with `a`, `b`, `d` and `f` teeth."""
    return (1 / 6.931 - b * d / (a * f)) ** 2, []


class EngineeringVariable(NamedTuple):
    """A design's named variable, with its bounds and the step to which it is rounded."""

    name: str
    lower: float
    upper: float
    step: float = 0  # 0 for a real variable


class EngineeringProblemSpec(NamedTuple):
    """A design's function, variables and source, with its best-known value and point."""

    function: Callable[..., EngineeringOutputs]
    variables: list[EngineeringVariable]
    source: str
    best_f: float
    best_x: list[float]


_YAN_SOURCE = "Yan and Liang (2026), the SDARO paper, section 5"
_LIN_SOURCE = "Lin, Liang and Long (2025), Science Technology and Engineering 25(22), section 5"
_DU_SOURCE = "Du et al. (2025), J. Beijing Univ. Aeronautics and Astronautics 51(6), section 4"
_LIU_SOURCE = "Liu et al. (2024), Electronic Measurement Technology 47(12), section 4"
_GUO_SOURCE = "Guo and Li (2024), Computer Systems and Applications 33(8), section 3.4"

_CYLINDER_VARIABLES = [EngineeringVariable("radius", 10, 200), EngineeringVariable("length", 10, 200)]
_THICKNESS_NAMES = ("shell_thickness", "head_thickness")
_SPRING_DIAMETER_VARIABLES = [
    EngineeringVariable("wire_diameter", 0.05, 2),
    EngineeringVariable("coil_diameter", 0.25, 1.3),
]
_WELDED_BEAM_VARIABLES = [
    EngineeringVariable("weld_thickness", 0.1, 2),
    EngineeringVariable("weld_length", 0.1, 10),
    EngineeringVariable("bar_height", 0.1, 10),
    EngineeringVariable("bar_thickness", 0.1, 2),
]
_SPEED_REDUCER_VARIABLES = [
    EngineeringVariable("face_width", 2.6, 3.6),
    EngineeringVariable("tooth_module", 0.7, 0.8),
    EngineeringVariable("pinion_teeth", 17, 28, 1),
    EngineeringVariable("shaft1_length", 7.3, 8.3),
    EngineeringVariable("shaft2_length", 7.3, 8.3),
    EngineeringVariable("shaft1_diameter", 2.9, 3.9),
    EngineeringVariable("shaft2_diameter", 5, 5.5),
]

PROBLEM_SPECS = {
    "engineering/pressure_vessel": EngineeringProblemSpec(
        pressure_vessel,
        [*(EngineeringVariable(name, 0, 99) for name in _THICKNESS_NAMES), *_CYLINDER_VARIABLES],
        _YAN_SOURCE,
        5885.3327747,
        [0.778168641478, 0.384649162729, 40.3196187243, 200.0],
    ),
    "engineering/pressure_vessel_discrete": EngineeringProblemSpec(
        pressure_vessel,
        [*(EngineeringVariable(name, 0.0625, 6.1875, 0.0625) for name in _THICKNESS_NAMES), *_CYLINDER_VARIABLES],
        f"{_YAN_SOURCE}, with the rivals' thicknesses in steps of 1/16 inch",
        6059.7143351,
        [0.8125, 0.4375, 42.0984455957, 176.636595847],
    ),
    "engineering/spring": EngineeringProblemSpec(
        spring,
        [*_SPRING_DIAMETER_VARIABLES, EngineeringVariable("coils", 2, 15)],
        _DU_SOURCE,
        0.012665232793,
        [0.051689061416, 0.35671774777, 11.288965288],
    ),
    "engineering/spring_integer": EngineeringProblemSpec(
        spring,
        [*_SPRING_DIAMETER_VARIABLES, EngineeringVariable("coils", 2, 15, 1)],
        f"{_LIU_SOURCE}, with an integer number of coils as in its results",
        0.012666021015,
        [0.05189732267, 0.36174867136, 11.0],
    ),
    "engineering/cantilever_beam": EngineeringProblemSpec(
        cantilever_beam,
        [EngineeringVariable(f"side{i}", 0.01, 100) for i in range(1, 6)],
        _YAN_SOURCE,
        1.3399563606,
        [6.0160157181, 5.3091739582, 4.4943295569, 3.5014750055, 2.1526653865],
    ),
    "engineering/welded_beam": EngineeringProblemSpec(
        welded_beam,
        _WELDED_BEAM_VARIABLES,
        f"The usual form, which the rivals solved in {_LIN_SOURCE}",
        1.7248523087,
        [0.20572963979, 3.4704886657, 9.0366239104, 0.20572963979],
    ),
    "engineering/welded_beam_alternative": EngineeringProblemSpec(
        partial(welded_beam, alternative=True),
        _WELDED_BEAM_VARIABLES,
        _LIN_SOURCE,
        1.695247165,
        [0.20572963979, 3.2531200408, 9.0366239104, 0.20572963979],
    ),
    "engineering/speed_reducer": EngineeringProblemSpec(
        speed_reducer,
        _SPEED_REDUCER_VARIABLES,
        f"{_LIN_SOURCE}, with the usual coefficient 7.4777",
        2994.4710662,
        [3.5, 0.7, 17.0, 7.3, 7.7153199115, 3.3502146661, 5.286654465],
    ),
    "engineering/three_bar_truss": EngineeringProblemSpec(
        three_bar_truss,
        [EngineeringVariable("outer_area", 0, 1), EngineeringVariable("middle_area", 0, 1)],
        _LIU_SOURCE,
        263.89584338,
        [0.78867513346, 0.40824829368],
    ),
    "engineering/gear_train": EngineeringProblemSpec(
        gear_train,
        [EngineeringVariable(f"teeth_{gear}", 12, 60, 1) for gear in "abdf"],
        _GUO_SOURCE,
        2.700857149e-12,
        [43, 16, 19, 49],
    ),
}


class EngineeringProblem(BenchmarkProblem):
    """An engineering design. Integer and stepped variables are rounded when it is evaluated."""

    def __init__(self, name: str) -> None:
        spec = PROBLEM_SPECS[name]
        self._function = spec.function
        self.variables = spec.variables
        _, xl, xu, steps = zip(*self.variables)
        self._quantized_indices = np.nonzero(steps)[0]
        self._steps = np.array(steps)[self._quantized_indices]
        best_columns = np.array(spec.best_x, dtype=float)[:, None]
        _, inequalities = self._function(*best_columns)
        super().__init__(name, spec.source, spec.best_x, spec.best_f, n_ieq_constr=len(inequalities), xl=xl, xu=xu)

    @property
    def rounding_steps(self) -> Array:
        """The step to whose multiples each variable is rounded. 0 marks a real variable."""
        return np.array([variable.step for variable in self.variables], dtype=float)

    def decode(self, x: ArrayLike) -> dict[str, float]:
        """Return the design that is evaluated for the point `x`.

        Parameters
        ----------
        x : array of shape (n_var,)
            A point, such as ``res.X``.

        Returns
        -------
        dict
            Each variable's name and rounded value.

        Examples
        --------
        >>> from problems import get_problem
        >>> get_problem("engineering/spring_integer").decode([0.052, 0.36, 10.8])
        {'wire_diameter': 0.052, 'coil_diameter': 0.36, 'coils': 11}
        """
        values = self._round_variables(convert_point_to_batch(self, x))[0].tolist()
        return {
            variable.name: int(value) if variable.step == 1 else value
            for variable, value in zip(self.variables, values)
        }

    def compute_outputs(self, X: Array) -> dict[str, Array]:
        objective, inequalities = self._function(*self._round_variables(X).T)
        return {"F": objective, "G": np.array(inequalities).T} if inequalities else {"F": objective}

    def _round_variables(self, X: Array) -> Array:
        """Return `X` with each quantized variable rounded to a multiple of its step. `X` is not modified."""
        if len(self._quantized_indices):
            X = X.copy()
            X[:, self._quantized_indices] = np.rint(X[:, self._quantized_indices] / self._steps) * self._steps
        return X
