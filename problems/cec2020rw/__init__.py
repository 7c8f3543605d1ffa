"""RC01 to RC33 of the CEC 2020 real-world constrained competition.

Where the organizers' technical report and their reference implementation in MATLAB differ, this package follows the
implementation.
"""

import numpy as np
from numpy.typing import ArrayLike

from ..base import Array, BenchmarkProblem, convert_point_to_batch
from . import chemical, mechanical, process

_SOURCE = "Kumar, Wu, Ali, Mallipeddi, Suganthan and Das (2020), Swarm and Evolutionary Computation 56, 100693"
PROBLEM_SPECS = {
    f"cec2020rw/rc{number:02}": spec
    for module in (chemical, process, mechanical)
    for number, spec in module.SPECS_BY_NUMBER.items()
}


class RealWorldProblem(BenchmarkProblem):
    """A real-world design. Its integer variables are rounded when it is evaluated.

    Attributes
    ----------
    official_budget : int
        The competition's evaluation budget.
    """

    def __init__(self, name: str) -> None:
        spec = PROBLEM_SPECS[name]
        self._function = spec.function
        self.variables = spec.variables
        xl, xu = np.array([(variable.lower, variable.upper) for variable in self.variables], dtype=float).T
        self.rounding_steps = np.array([float(variable.is_integer) for variable in self.variables])
        self.official_budget = _get_official_budget(len(xl))
        with np.errstate(all="ignore"):
            sample_outputs = self._function(*self._decode_columns(xu[None]))
        super().__init__(
            name,
            f"{spec.title}. {_SOURCE}",
            None,
            spec.best_f,
            xl=xl,
            xu=xu,
            n_var=len(xl),
            n_ieq_constr=len(sample_outputs.inequalities),
            n_eq_constr=len(sample_outputs.equalities),
        )

    def decode(self, x: ArrayLike) -> dict[str, float]:
        """Return the design that is evaluated for the point `x`: the values by name, after rounding and table lookup.

        Examples
        --------
        >>> from problems import get_problem
        >>> get_problem("cec2020rw/rc30").decode([9.2, 1.2, 35.9])
        {'coils': 9, 'coil_diameter': 1.2, 'wire_diameter': 0.283}
        """
        columns = self._decode_columns(convert_point_to_batch(self, x))
        design = {}
        for variable, column in zip(self.variables, columns):
            has_integer_value = variable.is_integer and not variable.lookup_table
            design[variable.name] = int(column.item()) if has_integer_value else column.item()
        return design

    def compute_outputs(self, X: Array) -> dict[str, Array]:
        objective, inequalities, equalities = self._function(*self._decode_columns(X))
        outputs = {"F": objective}
        if inequalities:
            outputs["G"] = np.array(inequalities).T
        if equalities:
            outputs["H"] = np.array(equalities).T
        return outputs

    def _decode_columns(self, X: Array) -> list[Array]:
        """Return the columns of `X`, with integer variables rounded and table indices replaced by their entries."""
        columns = list(X.T)
        for index in self.rounding_steps.nonzero()[0]:
            column = columns[index]
            column = np.trunc(column + np.copysign(0.5, column))  # rounds half away from zero, as MATLAB does
            lookup_table = self.variables[index].lookup_table
            if lookup_table:
                table_indices = np.nan_to_num(column).astype(int) - 1
                column = np.take(lookup_table, table_indices, mode="clip")
            columns[index] = column
        return columns


def _get_official_budget(n_var: int) -> int:
    if n_var <= 10:
        return 100_000
    if n_var <= 30:
        return 200_000
    return 400_000
