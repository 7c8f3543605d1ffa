"""Economic dispatch with valve-point loading and without transmission losses."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..base import Array, BenchmarkProblem, convert_point_to_batch


class GeneratingUnit(NamedTuple):
    """A generating unit, with its power bounds in MW and the coefficients of its fuel cost in $/h."""

    p_min: float
    p_max: float
    quadratic: float
    linear: float
    constant: float
    valve_amplitude: float
    valve_frequency: float  # in radians per MW


class PowerSystem(NamedTuple):
    """A system's units and its demand in MW, with its best-known cost in $/h and the powers that attain it."""

    units: list[GeneratingUnit]
    demand: float
    best_cost: float
    best_powers: list[float]


_SOURCE = "Sinha, Chakrabarti and Chattopadhyay (2003), IEEE Transactions on Evolutionary Computation 7(1), 83-94"

_13_UNITS = [
    GeneratingUnit(0, 680, 0.00028, 8.1, 550, 300, 0.035),
    GeneratingUnit(0, 360, 0.00056, 8.1, 309, 200, 0.042),
    GeneratingUnit(0, 360, 0.00056, 8.1, 307, 200, 0.042),  # a variant of this table has valve_amplitude=150
    *[GeneratingUnit(60, 180, 0.00324, 7.74, 240, 150, 0.063)] * 6,
    *[GeneratingUnit(40, 120, 0.00284, 8.6, 126, 100, 0.084)] * 2,
    *[GeneratingUnit(55, 120, 0.00284, 8.6, 126, 100, 0.084)] * 2,
]
_40_UNITS = [
    *[GeneratingUnit(36, 114, 0.0069, 6.73, 94.705, 100, 0.084)] * 2,
    GeneratingUnit(60, 120, 0.02028, 7.07, 309.54, 100, 0.084),
    GeneratingUnit(80, 190, 0.00942, 8.18, 369.03, 150, 0.063),
    GeneratingUnit(47, 97, 0.0114, 5.35, 148.89, 120, 0.077),
    GeneratingUnit(68, 140, 0.01142, 8.05, 222.33, 100, 0.084),
    GeneratingUnit(110, 300, 0.00357, 8.03, 287.71, 200, 0.042),
    GeneratingUnit(135, 300, 0.00492, 6.99, 391.98, 200, 0.042),
    GeneratingUnit(135, 300, 0.00573, 6.6, 455.76, 200, 0.042),
    GeneratingUnit(130, 300, 0.00605, 12.9, 722.82, 200, 0.042),
    GeneratingUnit(94, 375, 0.00515, 12.9, 635.2, 200, 0.042),
    GeneratingUnit(94, 375, 0.00569, 12.8, 654.69, 200, 0.042),
    GeneratingUnit(125, 500, 0.00421, 12.5, 913.4, 300, 0.035),
    GeneratingUnit(125, 500, 0.00752, 8.84, 1760.4, 300, 0.035),
    *[GeneratingUnit(125, 500, 0.00708, 9.15, 1728.3, 300, 0.035)] * 2,
    GeneratingUnit(220, 500, 0.00313, 7.97, 647.85, 300, 0.035),
    GeneratingUnit(220, 500, 0.00313, 7.95, 649.69, 300, 0.035),
    GeneratingUnit(242, 550, 0.00313, 7.97, 647.83, 300, 0.035),
    GeneratingUnit(242, 550, 0.00313, 7.97, 647.81, 300, 0.035),
    *[GeneratingUnit(254, 550, 0.00298, 6.63, 785.96, 300, 0.035)] * 2,
    *[GeneratingUnit(254, 550, 0.00284, 6.66, 794.53, 300, 0.035)] * 2,
    *[GeneratingUnit(254, 550, 0.00277, 7.1, 801.32, 300, 0.035)] * 2,
    *[GeneratingUnit(10, 150, 0.52124, 3.33, 1055.1, 120, 0.077)] * 3,
    GeneratingUnit(47, 97, 0.0114, 5.35, 148.89, 120, 0.077),
    *[GeneratingUnit(60, 190, 0.0016, 6.43, 222.92, 150, 0.063)] * 3,
    GeneratingUnit(90, 200, 0.0001, 8.95, 107.87, 200, 0.042),
    *[GeneratingUnit(90, 200, 0.0001, 8.62, 116.58, 200, 0.042)] * 2,
    *[GeneratingUnit(25, 110, 0.0161, 5.88, 307.45, 80, 0.098)] * 3,
    GeneratingUnit(242, 550, 0.00313, 7.97, 647.83, 300, 0.035),
]

POWER_SYSTEMS = {
    "applications/dispatch_13": PowerSystem(
        _13_UNITS,
        1800,
        17963.829201,
        [
            628.31853072, 149.59965017, 222.74906881, 109.86655006, 109.86655006, 109.86655006, 109.86655006,
            109.86655006, 60, 40, 40, 55, 55,
        ],
    ),
    "applications/dispatch_40": PowerSystem(
        _40_UNITS,
        10_500,
        121412.535519,
        [
            110.79982509, 110.79982509, 97.39991254, 179.73310011, 87.79990459, 140, 259.59965017, 284.59965017,
            284.59965017, 130, 94, 94, 214.7597901, 394.27937031, 394.27937031, 394.27937031, 489.27937031,
            489.27937031, 511.27937031, 511.27937031, 523.27937031, 523.27937031, 523.27937031, 523.27937031,
            523.27937031, 523.27937031, 10, 10, 10, 87.79990459, 190, 190, 190, 164.79982509, 194.39777795, 200, 110,
            110, 110, 511.27937031,
        ],
    ),
}  # fmt: skip


class EconomicDispatchProblem(BenchmarkProblem):
    """Minimize the fuel cost of meeting a power demand.

    The first unit with the widest power range is the slack unit, whose power is the demand minus the power of all other
    units. The variables are the powers of those units, and the two inequalities are the slack unit's bounds.
    """

    def __init__(self, name: str) -> None:
        system = POWER_SYSTEMS[name]
        self._demand = system.demand
        self._coefficients = np.array(system.units, dtype=float).T
        p_min, p_max = self._coefficients[:2]
        self._slack_index = int(np.argmax(p_max - p_min))
        xl = np.delete(p_min, self._slack_index)
        xu = np.delete(p_max, self._slack_index)
        best_x = np.delete(system.best_powers, self._slack_index)
        super().__init__(name, _SOURCE, best_x, system.best_cost, n_ieq_constr=2, xl=xl, xu=xu)

    def decode(self, x: ArrayLike) -> dict[str, float]:
        """Return the dispatch that is evaluated for the point `x`.

        Parameters
        ----------
        x : array of shape (n_var,)
            A point, such as ``res.X``.

        Returns
        -------
        dict
            The power of every unit in MW, including the slack unit.

        Examples
        --------
        >>> from problems import get_problem
        >>> get_problem("applications/dispatch_13").decode([100] * 12)["power1"]
        600.0
        """
        powers = self._insert_slack_power(convert_point_to_batch(self, x))[0].tolist()
        return {f"power{number}": power for number, power in enumerate(powers, start=1)}

    def compute_outputs(self, X: Array) -> dict[str, Array]:
        p_min, p_max, quadratic, linear, constant, amplitude, frequency = self._coefficients
        P = self._insert_slack_power(X)
        quadratic_costs = quadratic * P**2 + linear * P + constant
        valve_costs = np.abs(amplitude * np.sin(frequency * (p_min - P)))
        shortfall = p_min[self._slack_index] - P[:, self._slack_index]
        excess = P[:, self._slack_index] - p_max[self._slack_index]
        return {"F": (quadratic_costs + valve_costs).sum(axis=1), "G": np.column_stack([shortfall, excess])}

    def _insert_slack_power(self, X: Array) -> Array:
        """Return the powers of all units in MW, with shape (n_points, n_var + 1)."""
        return np.insert(X, self._slack_index, self._demand - X.sum(axis=1), axis=1)
