"""The subproblem of sequential mixed-integer linear programming."""

import numpy as np

from pymoo_bio.core.local_search.milp import MixedIntegerProgram
from pymoo_bio.core.local_search.subproblem_solvers import minimize_slsqp
from pymoo_bio.core.menagerie.config import SequentialMilpConfig
from pymoo_bio.core.points import Array, Points
from pymoo_bio.core.space import Box


class LinearizedProblem:
    """A linear model of the objective and the constraints around `x`, with the objective's curvature in the reals.

    The program has two non-negative variables per column: first all increases, then all decreases. Their unit is 1 for
    an integer, and the range for a real. Each output is divided by its largest coefficient.

    Parameters
    ----------
    columns : Array
        The indices of the modelled variables.
    outputs : Array
        The objective and the constraints at `x`.
    directional_derivatives : Array
        The change of each output per unit increase and per unit decrease of each variable, with the shape
        (2, columns, outputs). It is NaN for a direction in which the variable cannot move.
    curvatures : Array
        The coefficient of each column's squared step in the objective, for steps that are fractions of the range.
    """

    def __init__(
        self, box: Box, x: Array, columns: Array, outputs: Array, directional_derivatives: Array, curvatures: Array
    ) -> None:
        self._box = box
        self._x = x
        self._columns = columns
        self._is_integer = np.tile(box.is_integer[columns], 2)
        self._widths = np.tile(box.width[columns], 2)
        self._units = np.where(self._is_integer, 1.0, self._widths)

        jacobian = directional_derivatives.reshape(2 * len(columns), -1).T
        can_move = np.isfinite(jacobian).all(axis=0)
        distances_to_bounds = np.concatenate([(box.upper - x)[columns], (x - box.lower)[columns]])
        self._max_steps = np.where(can_move, np.minimum(distances_to_bounds, self._widths), 0.0)

        jacobian = np.nan_to_num(jacobian, nan=0.0, posinf=0.0, neginf=0.0) * self._units
        self._output_scales = np.abs(jacobian).max(axis=1)
        self._output_scales[self._output_scales == 0] = 1.0
        self._jacobian = jacobian / self._output_scales[:, None]
        self._outputs = outputs / self._output_scales
        self._curvatures = curvatures / self._output_scales[0]

    def solve(self, integer_radius: float) -> Array | None:
        """Return the model's best feasible point, or None if none is found.

        The L1 norm of the integers' step is at least 1 and at most `integer_radius`.
        """
        solution = self._create_program(integer_radius).solve(SequentialMilpConfig.max_nodes)
        if solution is None:
            return None
        increases, decreases = np.split(solution[: 2 * len(self._columns)] * self._units, 2)
        x = self._x.copy()
        x[self._columns] += increases - decreases
        return self._box.clip(x)

    def _create_program(self, integer_radius: float) -> MixedIntegerProgram:
        n_var = len(self._columns)
        real_radius = np.inf if integer_radius == np.inf else SequentialMilpConfig.real_radius
        real_upper = np.minimum(self._max_steps / self._widths, real_radius)
        upper = np.where(self._is_integer, np.floor(self._max_steps), real_upper)

        integer_norm_row = self._is_integer.astype(float)
        A_ub = np.vstack([self._jacobian[1:], integer_norm_row, -integer_norm_row])
        b_ub = np.append(-self._outputs[1:], [integer_radius, -1])

        # Where the objective is concave, a simultaneous increase and decrease would count as an improvement.
        gradient = self._jacobian[0]
        concavities = np.maximum(-(gradient[:n_var] + gradient[n_var:]), 0)
        can_move_both_ways = upper[:n_var] * upper[n_var:] > 0
        costs = gradient + np.tile(concavities * can_move_both_ways, 2) / 2

        program = MixedIntegerProgram(costs, A_ub, b_ub, upper, self._is_integer)
        tangent_points = np.array(SequentialMilpConfig.tangent_points)
        for index in self._curvatures.nonzero()[0]:
            step_length_weights = np.isin(np.arange(len(program.costs)), [index, n_var + index])
            program = program.with_quadratic_term(self._curvatures[index], step_length_weights, tangent_points)
        return program

    def correct_reals(self, point: Points) -> Array | None:
        """Return the position of `point` after the shortest step of its reals that the model predicts to be feasible.

        The result is None if there are no reals, or if the step is zero or not finite.
        """
        n_var = len(self._columns)
        is_real = ~self._is_integer[:n_var]
        if not is_real.any():
            return None
        box = self._box
        reals = self._columns[is_real]
        x = point.X[0].copy()
        constraint_values = point.objectives_and_constraints[0, 1:] / self._output_scales[1:]
        jacobian = self._jacobian[1:, :n_var][:, is_real]
        step_bounds = np.array([box.lower - x, box.upper - x])[:, reals] / box.width[reals]
        margin_scale = np.minimum(constraint_values.max(), np.abs(constraint_values).min())
        margin = SequentialMilpConfig.correction_margin_fraction * margin_scale
        step = minimize_slsqp(
            lambda t: (t @ t, 2 * t),
            np.zeros(len(reals)),
            jac=True,
            bounds=step_bounds.T,
            constraints={
                "type": "ineq",
                "fun": lambda t: -constraint_values - margin - jacobian @ t,
                "jac": lambda t: -jacobian,
            },
            options={"ftol": 1e-14},
        )
        x[reals] += step * box.width[reals]
        return x if np.isfinite(x).all() and step.any() else None
