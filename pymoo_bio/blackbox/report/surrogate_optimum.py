"""The optimum of the models near the incumbent, within the variables' bounds and optionally relaxed constraints."""

import math
from collections.abc import Mapping
from itertools import compress
from typing import NamedTuple

import numpy as np

from pymoo_bio.blackbox.report.models import ReportContext, ReportModel
from pymoo_bio.core.local_search.subproblem_solvers import minimize_slsqp
from pymoo_bio.core.objectives import OutputBounds
from pymoo_bio.core.points import Array

NEAR_ACTIVE_DISTANCE = 0.5
"""The distance to its bound within which a constraint may affect the incumbent, as a fraction of the output's scale."""

_SEARCH_RADIUS = 0.2  # around the incumbent, as a fraction of each range
_MAX_MODELLED_CONSTRAINTS = 20  # those whose bounds are nearest to the incumbent's outputs
_STD_COUNT = 2  # posterior standard deviations from the mean to a confidence bound
_FEASIBILITY_TOLERANCE = 1e-4  # on a model's warped scale


class ConstraintRelaxation(NamedTuple):
    """A relaxation of the problem: replacements for some constraints' bounds, or access to the failure region."""

    constraint_bounds: Mapping[str, OutputBounds] = {}
    ignores_failures: bool = False


class ObjectiveEstimate(NamedTuple):
    """A predicted objective value, or a difference of two. NaN means unknown.

    Attributes
    ----------
    value
        The prediction with the discrete variables at admissible values.
    continuous_value
        The prediction for the continuous relaxation, in which the discrete variables are real.
    error
        The amount by which `value` may be too optimistic.
    """

    value: float = math.nan
    continuous_value: float = math.nan
    error: float = math.nan


class _WarpedBound(NamedTuple):
    """The constraint ``sign * (mean - bound) >= 0`` on the warped posterior mean of `model`."""

    model: ReportModel
    bound: float
    sign: float


class LocalSurrogateOptimizer:
    """A local search on the models around the incumbent, which predicts the effect of a `ConstraintRelaxation`.

    Attributes
    ----------
    constraint_models
        The reliable models of the constrained outputs, by name.
    unmodelled_constraint_names
        The constrained outputs that some evaluation has violated, and that have no reliable model.
    """

    def __init__(self, context: ReportContext, objective_model: ReportModel) -> None:
        history = context.history
        config = history.scalarized_config
        box = context.space.box
        self.incumbent_u = context.incumbent_u
        self._context = context
        self._cube = context.cube
        self._objective_model = objective_model
        is_active = box.is_active(history.encode_points([context.incumbent]))[0, box.n_values > 1]
        self._is_free = is_active & ~self._cube.is_categorical & ~self._cube.find_fixed_variables(self.incumbent_u)

        incumbent_outputs = dict(zip(config.output_names, context.best_outputs[0, 0]))

        def compute_bound_distance(name: str) -> float:
            bounds = [bound for bound in config.constraint_bounds[name] if bound is not None]
            return min(abs(incumbent_outputs[name] - bound) for bound in bounds) / context.output_scales[name]

        nearest_names = sorted(config.constraint_bounds, key=compute_bound_distance)[:_MAX_MODELLED_CONSTRAINTS]
        self.constraint_models: dict[str, ReportModel] = {}
        for name in nearest_names:
            if model := context.get_reliable_model(name):
                self.constraint_models[name] = model
        self._constraint_bounds = {name: config.constraint_bounds[name] for name in self.constraint_models}

        was_violated = (history.constraint_values[context.rows] > 0).any(axis=0)
        violated_names = {constraint.name for constraint in compress(config.constraints, was_violated)}
        self.unmodelled_constraint_names = [
            name for name in nearest_names if name in violated_names and name not in self.constraint_models
        ]
        self._is_near_unmodelled_constraint = any(
            compute_bound_distance(name) < NEAR_ACTIVE_DISTANCE for name in self.unmodelled_constraint_names
        )

    def is_predicted_feasible(self, U: Array) -> Array:
        """Return a mask of the points `U` at which the reliable models predict that all inequalities are satisfied.

        The incumbent is feasible. If a model predicts otherwise, that is its error, so its bound is relaxed by as much.
        """
        is_feasible = np.ones(len(U), bool)
        for name, model in self.constraint_models.items():
            lower, upper = self._constraint_bounds[name]
            if lower == upper:
                continue
            means, _ = model.predict_warped(U)
            [incumbent_mean], _ = model.predict_warped(self.incumbent_u[None])
            for bound, sign in ((lower, -model.sign), (upper, model.sign)):
                if bound is not None:
                    threshold = max(sign * model.warp_output(bound), sign * incumbent_mean + _FEASIBILITY_TOLERANCE)
                    is_feasible &= sign * means <= threshold
        return is_feasible

    def find_violations(self, U: Array) -> Array:
        """Return a mask of the points `U` at which a reliable model's confidence interval is outside its bounds."""
        is_violated = np.zeros(len(U), bool)
        for name, model in self.constraint_models.items():
            mean, std = model.predict_warped(U)
            for bound, sign in zip(self._constraint_bounds[name], (-model.sign, model.sign)):
                if bound is not None:
                    is_violated |= sign * (mean - model.warp_output(bound)) > _STD_COUNT * std
        return is_violated

    def predict_objective(self, u: Array) -> float:
        """Return the predicted objective at `u`, as pymoo's F, so that lower is better."""
        model = self._objective_model
        [mean], _ = model.predict_warped(u[None])
        return float(model.sign * model.unwarp_outputs(mean))

    def estimate_optimum(self, relaxation: ConstraintRelaxation = ConstraintRelaxation()) -> ObjectiveEstimate:  # noqa: B008
        """Return the predicted objective at the optimum under `relaxation`, as pymoo's F."""
        if self._is_near_unmodelled_constraint:
            return ObjectiveEstimate()
        u, continuous_value = self._minimize_objective(self.incumbent_u, self._is_free, relaxation)
        value = continuous_value
        is_real = self._cube.is_real
        if not is_real[self._is_free].all():
            # Fix the discrete variables at the incumbent's values, or at the rounded ones, and optimize the real ones.
            starts = np.where(is_real, u, [self.incumbent_u, self._cube.snap(u[None])[0]])
            minima = [self._minimize_objective(start, self._is_free & is_real, relaxation) for start in starts]
            u, value = min(minima, key=lambda minimum: np.nan_to_num(minimum[1], nan=math.inf))
        return ObjectiveEstimate(value, continuous_value, self._objective_model.estimate_error(u))

    def _minimize_objective(
        self, start: Array, is_free: Array, relaxation: ConstraintRelaxation
    ) -> tuple[Array, float]:
        """Run SLSQP on the free variables from `start`. Return the minimizer and its value, or NaN if infeasible."""
        warped_bounds = self._create_warped_bounds(relaxation)

        def apply_step(step: Array) -> Array:
            U = start[None].copy()
            U[0, is_free] += step
            return U

        def predict_mean(model: ReportModel, step: Array) -> float:
            [mean], _ = model.predict_warped(apply_step(step))
            return float(mean)

        def compute_slacks(step: Array) -> Array:
            failure_margin = (
                1.0 if relaxation.ignores_failures else self._context.compute_failure_margins(apply_step(step))
            )
            slacks = [sign * (predict_mean(model, step) - bound) for model, bound, sign in warped_bounds]
            return np.append(failure_margin, slacks)

        best_step = np.zeros(is_free.sum())
        if len(best_step):
            lower = np.maximum(self.incumbent_u - _SEARCH_RADIUS, self._cube.lower)
            upper = np.minimum(self.incumbent_u + _SEARCH_RADIUS, self._cube.upper)
            free_axes = np.eye(len(is_free))[is_free]
            mixture_constraints = self._cube.create_mixture_constraints(start).project_onto_axes(free_axes)
            best_step = minimize_slsqp(
                lambda step: predict_mean(self._objective_model, step),
                best_step,
                bounds=np.column_stack([lower - start, upper - start])[is_free],
                constraints=[
                    {"type": "ineq", "fun": lambda step: compute_slacks(step) + 1e-7},
                    *mixture_constraints.to_slsqp_constraints(),
                ],
                options={"ftol": 1e-9, "maxiter": 60, "eps": 1e-5},
            )
        [u] = apply_step(best_step)
        is_feasible = compute_slacks(best_step).min() > -_FEASIBILITY_TOLERANCE
        return u, self.predict_objective(u) if is_feasible else math.nan

    def _create_warped_bounds(self, relaxation: ConstraintRelaxation) -> list[_WarpedBound]:
        warped_bounds = []
        for name, bounds in (self._constraint_bounds | dict(relaxation.constraint_bounds)).items():
            model = self.constraint_models[name]
            for bound, sign in zip(bounds, (model.sign, -model.sign)):
                if bound is not None:
                    warped_bounds.append(_WarpedBound(model, model.warp_output(bound), sign))
        return warped_bounds
