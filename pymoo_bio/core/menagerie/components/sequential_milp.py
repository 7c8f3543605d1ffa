"""Sequential mixed-integer linear programming, after Exler and Schittkowski (2007).

If constraints couple integers with each other or with reals, no change of a single variable is an improvement. A linear
model of all outputs finds the changes that must be made together.
"""

import numpy as np

from pymoo_bio.core.local_search.slsqp import is_significant_improvement
from pymoo_bio.core.menagerie.components.base import Component, ComponentsByName
from pymoo_bio.core.menagerie.components.linearized_problem import LinearizedProblem
from pymoo_bio.core.menagerie.config import SchedulerConfig, SequentialMilpConfig
from pymoo_bio.core.menagerie.state import MenagerieState
from pymoo_bio.core.points import Array, BatchGenerator, Points


class SequentialMilpComponent(Component):
    """The component that linearizes the problem at the incumbent, and tries its solutions in shrinking trust regions.

    Attributes
    ----------
    exhausted_incumbent : Points or None
        The latest incumbent that no solution of the linearized problem has improved.
    failure_count : int
        The number of consecutive steps without an improvement.
    columns : Array
        The indices of the modelled variables, which are all but the fixed and the categorical ones.
    """

    name = "integer_programming"

    def __init__(self, state: MenagerieState) -> None:
        super().__init__(state)
        self.exhausted_incumbent: Points | None = None
        self.failure_count = 0
        self.solved_program_count = 0
        self.columns = np.setdiff1d(state.variable_indices.movable, state.variable_indices.categoricals)

    @staticmethod
    def is_applicable(state: MenagerieState) -> bool:
        variable_indices = state.variable_indices
        has_ordinal_integers = len(variable_indices.integers) > len(variable_indices.categoricals)
        affordable_variables = state.budget.planned / SequentialMilpConfig.min_budget_per_variable
        max_variables = min(SequentialMilpConfig.max_variables, affordable_variables)
        return state.is_constrained and has_ordinal_integers and variable_indices.n_var <= max_variables

    def compute_weight(self, state: MenagerieState, components: ComponentsByName) -> float:
        has_new_incumbent = self.exhausted_incumbent is None or is_significant_improvement(
            state.incumbent, self.exhausted_incumbent
        )
        has_reached_limit = self.solved_program_count >= SequentialMilpConfig.max_programs
        if not has_new_incumbent or has_reached_limit or not state.incumbent.is_successful[0]:
            return 0.0
        weight = SequentialMilpConfig.weight * SequentialMilpConfig.weight_decay**self.failure_count
        return max(weight, SchedulerConfig.min_weight)

    def step(self, state: MenagerieState) -> BatchGenerator[None]:
        origin = state.incumbent
        model = yield from self._linearize_problem(state, origin)
        has_improved = False
        if model is not None:
            has_improved = yield from self._try_solutions(state, model, origin)
        if has_improved:
            self.failure_count = 0
        else:
            self.exhausted_incumbent = origin
            self.failure_count += 1

    def _try_solutions(self, state: MenagerieState, model: LinearizedProblem, origin: Points) -> BatchGenerator[bool]:
        """Evaluate the solution for each radius until one improves on `origin`, and return whether one did."""
        visited_positions = [origin.X[0]]
        for integer_radius in SequentialMilpConfig.integer_radii:
            x = model.solve(integer_radius)
            self.solved_program_count += 1
            if x is None or any(np.array_equal(x, position) for position in visited_positions):
                continue
            visited_positions.append(x)
            point = yield from _evaluate_with_corrections(state, model, x)
            if is_significant_improvement(point, origin) and not is_significant_improvement(state.incumbent, point):
                return True
        return False

    def _linearize_problem(self, state: MenagerieState, origin: Points) -> BatchGenerator[LinearizedProblem | None]:
        """Evaluate finite differences at `origin`. Return None if the points differ in their number of constraints.

        An integer takes a step of 1 in each direction that its bounds allow. A real takes one step, upwards if it can.
        """
        box = state.box
        columns = self.columns
        x = box.snap(origin.X[0])
        is_integer = box.is_integer[columns]
        step_lengths = np.where(is_integer, 1.0, SequentialMilpConfig.difference_step_fraction * box.width[columns])
        steps = np.zeros((len(columns), box.n_var))
        steps[np.arange(len(columns)), columns] = step_lengths
        upward_X = x + steps
        downward_X = x - steps
        can_increase = (box.snap(box.clip(upward_X)) == upward_X).all(axis=1)
        can_decrease = (box.snap(box.clip(downward_X)) == downward_X).all(axis=1)
        is_evaluated = np.array([can_increase, can_decrease & (is_integer | ~can_increase)])
        points = yield from state.evaluate(np.vstack([upward_X, downward_X])[is_evaluated.ravel()])

        origin_outputs = origin.objectives_and_constraints[0]
        outputs = points.objectives_and_constraints
        if outputs.shape[1] != len(origin_outputs) or origin.constraints is None:
            return None
        changes = np.full((2, len(columns), len(origin_outputs)), np.nan)
        changes[is_evaluated] = np.where(points.is_successful[:, None], outputs - origin_outputs, np.nan)
        for direction in range(2):  # One difference gives a real's derivative in both directions.
            is_mirrored = ~is_evaluated[direction] & ~is_integer
            changes[direction, is_mirrored] = -changes[1 - direction, is_mirrored]
        derivatives = changes / step_lengths[:, None]
        curvatures = yield from self._estimate_curvatures(state, origin, derivatives[0, :, 0])
        return LinearizedProblem(box, x, columns, origin_outputs, derivatives, curvatures)

    def _estimate_curvatures(self, state: MenagerieState, origin: Points, gradient: Array) -> BatchGenerator[Array]:
        """Estimate by how much the objective exceeds its tangent over each real's whole range. Integers get 0."""
        box = state.box
        curvatures = np.zeros(len(self.columns))
        is_real = ~box.is_integer[self.columns]
        if not is_real.any():
            return curvatures
        x = box.snap(origin.X[0])
        reals = self.columns[is_real]
        step_fraction = SequentialMilpConfig.curvature_step_fraction
        steps = (step_fraction * box.compute_inward_signs(x) * box.width)[reals]
        points = yield from state.evaluate(x + np.eye(box.n_var)[reals] * steps[:, None])
        remainders = points.f - origin.f[0] - gradient[is_real] * steps
        curvatures[is_real] = np.where(np.isfinite(remainders), remainders, 0).clip(0) / step_fraction**2
        return curvatures


def _evaluate_with_corrections(state: MenagerieState, model: LinearizedProblem, x: Array) -> BatchGenerator[Points]:
    """Evaluate `x`, and restore its feasibility by the chord method on the reals. Return the last accepted point."""
    point = yield from state.evaluate(x[None])
    for _ in range(SequentialMilpConfig.max_corrections):
        if point.cv[0] == 0 or not point.is_successful[0]:
            break
        corrected_x = model.correct_reals(point)
        if corrected_x is None:
            break
        corrected_point = yield from state.evaluate(corrected_x[None])
        if not corrected_point.cv[0] < SequentialMilpConfig.max_violation_ratio * point.cv[0]:
            break
        point = corrected_point
    return point
