"""Mixed-integer linear programs, solved by highspy. SciPy's copy of HiGHS prints debug output unconditionally."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from pymoo_bio.core.points import Array


class MixedIntegerProgram(NamedTuple):
    """A mixed-integer linear program: minimize `costs @ x` subject to `A_ub @ x <= b_ub` and `0 <= x <= upper`."""

    costs: Array
    A_ub: Array
    b_ub: Array
    upper: Array
    is_integer: Array

    def with_quadratic_term(self, cost: float, weights: Array, tangent_points: Array) -> MixedIntegerProgram:
        """Return this program with an outer approximation of `cost * (weights @ x) ** 2` added to its objective.

        The square is one more variable, which must lie above the parabola's tangents at `tangent_points`.
        """
        tangent_rows = np.column_stack([2 * np.outer(tangent_points, weights), -np.ones(len(tangent_points))])
        return MixedIntegerProgram(
            costs=np.append(self.costs, cost),
            A_ub=np.vstack([np.pad(self.A_ub, ((0, 0), (0, 1))), tangent_rows]),
            b_ub=np.append(self.b_ub, tangent_points**2),
            upper=np.append(self.upper, np.inf),
            is_integer=np.append(self.is_integer, False),
        )

    def solve(self, max_nodes: int) -> Array | None:
        """Return the best solution within `max_nodes` branch-and-bound nodes, or None if none of them is feasible."""
        import highspy

        solver = highspy.Highs()
        options = {"output_flag": False, "threads": 1, "mip_max_nodes": max_nodes, "mip_rel_gap": 0.0}
        for name, value in options.items():
            solver.setOptionValue(name, value)

        n_var = len(self.costs)
        columns = np.arange(n_var, dtype=np.int32)
        solver.addVars(n_var, np.zeros(n_var), self.upper)
        solver.changeColsCost(n_var, columns, self.costs)
        solver.changeColsIntegrality(n_var, columns, self.is_integer.astype(np.uint8))
        for coefficients, bound in zip(self.A_ub, self.b_ub):
            solver.addRow(-highspy.kHighsInf, bound, n_var, columns, coefficients)

        # HiGHS keeps a scheduler for each calling thread, so it runs in a temporary thread. A scheduler that persisted
        # would hang a forked process, and would fix the number of threads for the user's own HiGHS models.
        with ThreadPoolExecutor(1) as executor:
            executor.submit(solver.run).result()
        if solver.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
            return None
        x = np.array(solver.getSolution().col_value)
        return np.where(self.is_integer, np.rint(x), x)
