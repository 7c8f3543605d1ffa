"""The parameters of a solar cell's equivalent circuit, fitted to the measured curve of the RTC France cell."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..base import Array, BenchmarkProblem, convert_point_to_batch
from ..engineering import EngineeringVariable

_SOURCE = "Easwarakhanthan, Bottin, Bouhouch and Boutrit (1986), International Journal of Solar Energy 4(1), 1-12"

# The 26 measured points, in volts and amperes.
VOLTAGES = np.array([
    -0.2057, -0.1291, -0.0588, 0.0057, 0.0646, 0.1185, 0.1678, 0.2132, 0.2545, 0.2924, 0.3269, 0.3585, 0.3873,
    0.4137, 0.4373, 0.4590, 0.4784, 0.4960, 0.5119, 0.5265, 0.5398, 0.5521, 0.5633, 0.5736, 0.5833, 0.5900,
])  # fmt: skip
CURRENTS = np.array([
    0.7640, 0.7620, 0.7605, 0.7605, 0.7600, 0.7590, 0.7570, 0.7570, 0.7555, 0.7540, 0.7505, 0.7465, 0.7385,
    0.7280, 0.7065, 0.6755, 0.6320, 0.5730, 0.4990, 0.4130, 0.3165, 0.2120, 0.1035, -0.0100, -0.1230, -0.2100,
])  # fmt: skip

# The published parameters were fitted with these two constants, which differ slightly from the current SI values.
_BOLTZMANN = 1.3806503e-23  # J/K
_ELEMENTARY_CHARGE = 1.60217646e-19  # C
_TEMPERATURE = 273.15 + 33  # K
_THERMAL_VOLTAGE = _BOLTZMANN * _TEMPERATURE / _ELEMENTARY_CHARGE  # V
_MICROAMPERE = 1e-6  # A


class DiodeModelSpec(NamedTuple):
    """An equivalent circuit's parameters, with its best-known RMSE in amperes and the point that attains it."""

    variables: list[EngineeringVariable]
    best_rmse: float
    best_x: list[float]


def _create_diode_variables(suffix: str) -> list[EngineeringVariable]:
    return [EngineeringVariable(f"saturation_current{suffix}", 0, 1), EngineeringVariable(f"ideality{suffix}", 1, 2)]


_CELL_VARIABLES = [
    EngineeringVariable("photocurrent", 0, 1),
    EngineeringVariable("series_resistance", 0, 0.5),
    EngineeringVariable("shunt_resistance", 0, 100),
]

PROBLEM_SPECS = {
    "applications/one_diode": DiodeModelSpec(
        [*_CELL_VARIABLES, *_create_diode_variables("")],
        9.860218779e-4,
        [0.7607755303, 0.03637709266, 53.71852438, 0.3230208115, 1.48118359],
    ),
    "applications/two_diodes": DiodeModelSpec(
        [*_CELL_VARIABLES, *_create_diode_variables("1"), *_create_diode_variables("2")],
        9.824848518e-4,
        [0.7607810791, 0.03674042993, 55.48544019, 0.2259742753, 1.451016769, 0.7493474572, 2.0],
    ),
}


class SolarCellProblem(BenchmarkProblem):
    """Minimize the root mean square of the circuit equation's residuals at the measured points, in amperes."""

    def __init__(self, name: str) -> None:
        spec = PROBLEM_SPECS[name]
        self.variables = spec.variables
        xl = tuple(variable.lower for variable in self.variables)
        xu = tuple(variable.upper for variable in self.variables)
        super().__init__(name, _SOURCE, spec.best_x, spec.best_rmse, xl=xl, xu=xu)

    def decode(self, x: ArrayLike) -> dict[str, float]:
        """Return the circuit that is evaluated for the point `x`.

        Parameters
        ----------
        x : array of shape (n_var,)
            A point, such as ``res.X``.

        Returns
        -------
        dict
            Each parameter's name and value. The photocurrent is in amperes, the resistances are in ohms, and the
            saturation currents are in microamperes.

        Examples
        --------
        >>> from problems import get_problem
        >>> get_problem("applications/one_diode").decode([0.76, 0.036, 53.7, 0.32, 1.48])["shunt_resistance"]
        53.7
        """
        values = convert_point_to_batch(self, x)[0].tolist()
        return {variable.name: value for variable, value in zip(self.variables, values)}

    def compute_outputs(self, X: Array) -> dict[str, Array]:
        photocurrent, series_resistance, shunt_resistance, *diode_parameters = X.T[:, :, None]
        junction_voltages = VOLTAGES + CURRENTS * series_resistance
        diode_currents = sum(
            saturation_current * _MICROAMPERE * np.expm1(junction_voltages / (ideality * _THERMAL_VOLTAGE))
            for saturation_current, ideality in zip(diode_parameters[::2], diode_parameters[1::2])
        )
        residuals = photocurrent - diode_currents - junction_voltages / shunt_resistance - CURRENTS
        return {"F": np.sqrt((residuals**2).mean(axis=1))}
