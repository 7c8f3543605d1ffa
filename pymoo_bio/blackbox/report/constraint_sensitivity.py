"""The report's section "What holds it back?": the binding constraints, and the improvement from relaxing each.

No improvement is extrapolated. A model can be confident and wrong where nothing was evaluated, since a plateau, a kink
or a failure region may begin exactly at a bound. So an improvement is stated only if an evaluation has reached it.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymoo_bio.blackbox.report.formatting import format_number, format_variables, round_to_preferred_number
from pymoo_bio.blackbox.report.models import ReportContext
from pymoo_bio.blackbox.report.stopping_advice import compute_objective_scale
from pymoo_bio.blackbox.report.surrogate_optimum import (
    NEAR_ACTIVE_DISTANCE,
    ConstraintRelaxation,
    LocalSurrogateOptimizer,
    ObjectiveEstimate,
)
from pymoo_bio.core.objectives import OutputConstraint
from pymoo_bio.core.points import Array
from pymoo_bio.core.space.composite_types import MixtureType

_ACTIVE_CONSTRAINT_TOLERANCE = 0.01  # as a fraction of the output's scale
_ACTIVE_BOUND_TOLERANCE = 1e-3  # as a fraction of the variable's range
_FAILURE_NEIGHBOURHOOD_RADIUS = 0.05  # as a fraction of each range
_RELAXATION_FRACTION = 0.05  # of a constraint's bound; the relaxation is at most a quarter of the output's scale
_INWARD_STEP = 0.05  # the fraction of a real variable's range by which the models test whether its bound matters
_MAX_RELATIVE_ERROR = 0.5  # of a predicted improvement
_NEGLIGIBLE_IMPROVEMENT = 1e-3  # as a fraction of the objective's scale
_MAX_SENSITIVITIES = 30

BINDS = "binds"
MAY_BIND = "may bind"
HAS_SLACK = "has slack"
IS_VIOLATED = "is violated"


class ConstraintSensitivity(NamedTuple):
    """The status of a constraint or of a variable's bound, and the improvement from relaxing it.

    Attributes
    ----------
    value
        The constrained quantity at the best design. For a front, it is the value that is nearest to the bound.
    improvement
        The approximate improvement of the objective if `bound` moves to `relaxed_bound`, or NaN if that is unknown.
    evaluation_number
        The evaluation that reached `improvement`, or None for a prediction. The true improvement may be far greater.
    """

    description: str
    status: str
    value: object
    bound: float = math.nan
    relaxed_bound: float = math.nan
    improvement: float = math.nan
    evaluation_number: int | None = None


class SensitivityAnalyzer:
    """The analysis of the constraints, bounds and failure regions that restrict the best design or the front."""

    def __init__(self, context: ReportContext) -> None:
        history = context.history
        config = history.scalarized_config
        self._context = context
        self._history = history
        self._config = config
        self._best_rows = np.array([rows[0] for rows in history.best_design_rows] or [history.min_violation_row], int)
        # A recommended design keeps a margin, so a constraint is active if an end of its interval reaches the bound.
        self._best_constraint_values = np.max(
            [config.compute_constraint_values(outputs) for outputs in context.best_outputs], axis=0
        )

        has_single_optimum = len(history.best_design_rows) == len(config.objectives) == 1
        self._min_improvement = math.nan
        self._optimizer: LocalSurrogateOptimizer | None = None
        self._unrelaxed_estimate = ObjectiveEstimate()
        self.unmodelled_constraint_names: list[str] = []
        if has_single_optimum:
            self._min_improvement = _NEGLIGIBLE_IMPROVEMENT * compute_objective_scale(history)
            [objective_name] = config.objectives
            if objective_model := context.get_reliable_model(objective_name):
                self._optimizer = LocalSurrogateOptimizer(context, objective_model)
                self._unrelaxed_estimate = self._optimizer.estimate_optimum()
                self.unmodelled_constraint_names = self._optimizer.unmodelled_constraint_names

    def compute_sensitivities(self) -> list[ConstraintSensitivity]:
        """Return the sensitivities by decreasing improvement. The constraints that have slack come last."""
        sensitivities = [self._analyze_constraint(index) for index in range(len(self._config.constraints))]
        if self._can_compare_objectives:
            sensitivities += self._analyze_variable_bounds()
            sensitivities += self._analyze_mixtures()
            sensitivities += self._analyze_failure_region()
        sensitivities.sort(
            key=lambda sensitivity: (sensitivity.status == HAS_SLACK, -np.nan_to_num(sensitivity.improvement))
        )
        return sensitivities[:_MAX_SENSITIVITIES]

    @property
    def _can_compare_objectives(self) -> bool:
        """Whether there is a single best design, and its objective has a scale on which to measure improvements."""
        return not math.isnan(self._min_improvement)

    def _analyze_constraint(self, index: int) -> ConstraintSensitivity:
        history = self._history
        constraint = self._config.constraints[index]
        description = self._config.format_constraint(constraint, always_include_bound=True)
        output_scale = self._context.output_scales.get(constraint.name, 1.0)
        near_distance = NEAR_ACTIVE_DISTANCE * output_scale
        violations = self._best_constraint_values[:, index] * constraint.scale  # in the output's units; slack is < 0
        column = self._config.output_names.index(constraint.name)
        value = float(self._context.best_outputs[0, violations.argmax(), column])
        if not history.best_design_rows and violations.max() > 0:
            return ConstraintSensitivity(description, IS_VIOLATED, value)

        active_fraction = np.mean(violations >= -_ACTIVE_CONSTRAINT_TOLERANCE * output_scale)
        if len(self._best_rows) > 1 and 0 < active_fraction < 1:
            return ConstraintSensitivity(description, f"{BINDS} on {active_fraction:.0%} of the front", value)
        is_equality = constraint in self._config.equalities
        is_active = active_fraction == 1 or is_equality
        if not self._can_compare_objectives or (violations[0] < -near_distance and not is_equality):
            return ConstraintSensitivity(description, BINDS if is_active else HAS_SLACK, value)

        relative_step = _RELAXATION_FRACTION * (abs(constraint.bound) or math.inf)
        step = round_to_preferred_number(min(relative_step, output_scale / 4))
        relaxed_bound, prediction = self._relax_constraint(constraint, step, is_equality)
        evaluated_improvement = self._compute_evaluated_improvement(index, relaxed_bound)
        is_confirmed = self._min_improvement < prediction.value <= evaluated_improvement
        is_precise = prediction.error <= _MAX_RELATIVE_ERROR * prediction.value
        if is_confirmed and is_precise and not history.has_input_constraint:  # the models ignore an input constraint
            return ConstraintSensitivity(description, BINDS, value, constraint.bound, relaxed_bound, prediction.value)

        row = None if is_equality else self._find_best_sole_violator(index, near_distance)
        if row is not None:
            improvement = history.objective_values[self._best_rows[0], 0] - history.objective_values[row, 0]
            if improvement > self._min_improvement:
                return ConstraintSensitivity(
                    description,
                    BINDS,
                    value,
                    bound=constraint.bound,
                    relaxed_bound=history.outputs[row, column],
                    improvement=improvement,
                    evaluation_number=int(history.evaluation_numbers[row]),
                )
        if is_active:
            return ConstraintSensitivity(description, BINDS, value)
        # A constraint with slack still binds if the next value of a discrete variable would violate it.
        if prediction.continuous_value > self._min_improvement:
            status = BINDS if evaluated_improvement > self._min_improvement else MAY_BIND
            return ConstraintSensitivity(description, status, value)
        return ConstraintSensitivity(description, HAS_SLACK, value)

    def _relax_constraint(
        self, constraint: OutputConstraint, step: float, is_equality: bool
    ) -> tuple[float, ObjectiveEstimate]:
        """Return the bound relaxed by `step`, and the predicted improvement. An equality is tried both ways."""
        if is_equality:
            candidates = [
                (target, self._predict_improvement(ConstraintRelaxation({constraint.name: (target, target)})))
                for target in (constraint.bound + step, constraint.bound - step)
            ]
            return max(candidates, key=lambda candidate: np.nan_to_num(candidate[1].value, nan=-math.inf))
        lower, upper = self._config.constraint_bounds[constraint.name]
        relaxed_bound = constraint.bound + constraint.sign * step
        bounds = (lower, relaxed_bound) if constraint.sign > 0 else (relaxed_bound, upper)
        return relaxed_bound, self._predict_improvement(ConstraintRelaxation({constraint.name: bounds}))

    def _predict_improvement(self, relaxation: ConstraintRelaxation) -> ObjectiveEstimate:
        """Return the decrease of the models' optimum under `relaxation`, which is NaN if a model is unreliable."""
        optimizer = self._optimizer
        if optimizer is None or not relaxation.constraint_bounds.keys() <= optimizer.constraint_models.keys():
            return ObjectiveEstimate()
        relaxed_estimate = optimizer.estimate_optimum(relaxation)
        return ObjectiveEstimate(
            value=self._unrelaxed_estimate.value - relaxed_estimate.value,
            continuous_value=self._unrelaxed_estimate.continuous_value - relaxed_estimate.continuous_value,
            error=relaxed_estimate.error,
        )

    def _compute_evaluated_improvement(self, index: int, relaxed_bound: float) -> float:
        """Return the largest improvement on the unrelaxed optimum among designs that violate only constraint `index`.

        Only violations in the direction of `relaxed_bound` count, since an equality has two directions.
        """
        history = self._history
        constraint = self._config.constraints[index]
        rows = np.intersect1d(self._find_sole_violators(index), self._context.rows)
        violations = history.outputs[rows, self._config.output_names.index(constraint.name)] - constraint.bound
        rows = rows[np.sign(violations) == np.sign(relaxed_bound - constraint.bound)]
        best_objective = history.objective_values[history.best_design_rows[0], 0].mean()
        baseline = np.fmin(self._unrelaxed_estimate.value, best_objective)
        return float(baseline - history.objective_values[rows, 0].min(initial=math.inf))

    def _find_sole_violators(self, index: int) -> Array:
        """Return the rows that violate constraint `index` and no other."""
        constraint_values = self._history.constraint_values
        is_otherwise_feasible = (np.delete(constraint_values, index, axis=1) <= 0).all(axis=1)
        is_violated = constraint_values[:, index] > 0
        return np.flatnonzero(self._history.is_valid_success & is_otherwise_feasible & is_violated)

    def _find_best_sole_violator(self, index: int, max_violation: float) -> int | None:
        """Return the best row that violates only constraint `index`, by at most `max_violation` in the output's units.

        Under noise return None, since that row's advantage would be selection bias.
        """
        history = self._history
        rows = self._find_sole_violators(index)
        rows = rows[history.constraint_values[rows, index] * self._config.constraints[index].scale <= max_violation]
        if not len(rows) or history.is_noisy:
            return None
        return int(rows[history.objective_values[rows, 0].argmin()])

    def _analyze_variable_bounds(self) -> Iterator[ConstraintSensitivity]:
        """Yield each variable's bound that may bind. None has an improvement, since there are no data beyond it."""
        context = self._context
        cube = context.cube
        u = context.incumbent_u
        value_texts = format_variables(self._history, context.incumbent)
        names = list(self._history.variables)
        variable_types = dict(zip(names, context.space.element_types.values()))
        max_totals: dict[str, float] = {}
        for mixture, columns in self._list_mixtures():
            max_totals |= {names[column]: mixture.total_bounds[1] for column in columns}

        for index, name in enumerate(context.nonconstant_variable_names):
            variable_type = variable_types[name]
            if name not in value_texts or variable_type.is_categorical:
                continue
            if not (variable_type.value_range or variable_type.declared_options):
                continue
            for sign, cube_bounds, relation in ((-1, cube.lower, "at least"), (1, cube.upper, "at most")):
                if abs(u[index] - cube_bounds[index]) > _ACTIVE_BOUND_TOLERANCE:
                    continue
                if name in max_totals and not 0 < float(value_texts[name]) < max_totals[name]:
                    continue  # the part is none or all of its mixture
                step_size = _INWARD_STEP if cube.is_real[index] else cube.compute_spacings(u, np.array(-sign))[index]
                inward_step = -sign * step_size * np.eye(len(u))[index]
                if not cube.is_in_group[index] and self._is_step_negligible(u, inward_step):
                    continue
                bound_text = value_texts[name]
                if cube.is_real[index] and variable_type.value_range:
                    bound_text = format_number(variable_type.value_range[1 if sign > 0 else 0])
                yield ConstraintSensitivity(f"{name} {relation} {bound_text} (its bound)", MAY_BIND, value_texts[name])

    def _analyze_mixtures(self) -> Iterator[ConstraintSensitivity]:
        """Yield each active bound on the total of a mixture, and on its number of nonzero parts."""
        context = self._context
        column_to_name = list(context.space.element_to_variable.values())
        for mixture, columns in self._list_mixtures():
            name = column_to_name[columns[0]]
            amounts = [float(context.incumbent[column] or 0) for column in columns]
            total = math.fsum(amounts)
            lower, upper = mixture.total_bounds
            for bound, relation in ((lower, "at least"), (upper, "at most")):
                if lower < upper and bound and abs(total - bound) <= _ACTIVE_BOUND_TOLERANCE * (upper - lower):
                    description = f"the total of {name} {relation} {format_number(bound)}"
                    yield ConstraintSensitivity(description, MAY_BIND, total)
            max_parts = mixture.max_nonzero_parts
            if mixture.geometry.is_sparse and np.count_nonzero(amounts) == max_parts:
                yield ConstraintSensitivity(f"the parts of {name} at most {max_parts}", MAY_BIND, max_parts)

    def _analyze_failure_region(self) -> Iterator[ConstraintSensitivity]:
        """Yield the failure region if it adjoins the incumbent, unless the models predict no improvement in it."""
        context = self._context
        distances = context.compute_chebyshev_distances(context.failed_U, context.incumbent_u)
        if (distances < _FAILURE_NEIGHBOURHOOD_RADIUS).any():
            improvement = self._predict_improvement(ConstraintRelaxation(ignores_failures=True)).value
            if math.isnan(improvement) or improvement > self._min_improvement:
                yield ConstraintSensitivity("the region where evaluations fail", MAY_BIND, "")

    def _list_mixtures(self) -> list[tuple[MixtureType, Array]]:
        """Return each mixture variable with its columns."""
        space = self._context.space
        mixtures = [variable_type for variable_type in space.variable_types if isinstance(variable_type, MixtureType)]
        return [(mixture, columns) for mixture, (columns, _) in zip(mixtures, space.box.mixtures)]

    def _is_step_negligible(self, u: Array, step: Array) -> bool:
        """Return whether the models predict that `step` from `u` neither worsens the objective nor is infeasible."""
        optimizer = self._optimizer
        if optimizer is None or self.unmodelled_constraint_names or self._config.equalities:
            return False
        increase = optimizer.predict_objective(u + step) - optimizer.predict_objective(u)
        return increase <= self._min_improvement and bool(optimizer.is_predicted_feasible((u + step)[None])[0])
