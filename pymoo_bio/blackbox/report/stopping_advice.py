"""The report's section "Should I continue?": whether doubling the evaluations is likely to improve the result."""

import math
from typing import NamedTuple

import moocore
import numpy as np

from pymoo_bio.blackbox.report.fit_parameters import SIGNIFICANCE_LEVEL, ParameterEstimate
from pymoo_bio.blackbox.report.formatting import VERIFICATION_HINT, format_count, format_number
from pymoo_bio.blackbox.report.models import ReportContext
from pymoo_bio.blackbox.report.surrogate_optimum import LocalSurrogateOptimizer
from pymoo_bio.blackbox.storage.history import EvaluationHistory
from pymoo_bio.core.bayesian.acquisition.optimize import sample_neighbours
from pymoo_bio.core.points import Array

MIN_RELATIVE_IMPROVEMENT = 0.01
"""The smallest worthwhile improvement, as a fraction of the objective's scale or of a front's hypervolume."""

_RECENT_FRACTION = 1 / 5  # of the evaluations
_MIN_SCALE_FRACTION = 1e-3  # the lower bound on the objective's scale, as a fraction of the improvement so far
_MIN_EVALUATIONS_PER_VARIABLE = 4  # no run has converged with fewer than this times (n_var + 1) evaluations
_CANDIDATE_COUNT = 1000  # near the incumbent, and as many in the entire search space
_MAX_ENUMERATED_DESIGNS = 100_000  # of a discrete search space
_MAX_EXACT_HYPERVOLUME_OBJECTIVES = 4
_MAX_HYPERVOLUME_OBJECTIVES = 31  # moocore's limit; any further objectives are ignored
_HYPERVOLUME_REFERENCE = 1.1  # in each normalized objective


class StoppingAdvice(NamedTuple):
    """Whether more evaluations are worthwhile, with the reasons as sentences."""

    should_continue: bool
    reasons: list[str]


def compute_objective_scale(history: EvaluationHistory) -> float:
    """Return the scale of a single objective: its best value's magnitude, or its improvement so far if smaller."""
    best_value = float(history.objective_values[history.best_design_rows[0], 0].mean())
    values = history.objective_values[history.is_valid_success & np.isfinite(history.objective_values[:, 0]), 0]
    initial_values = values[: max(len(history.variables) + 1, 5)]
    improvement = float(np.median(np.abs(initial_values - best_value))) if len(initial_values) else 0.0
    scale = max(min(abs(best_value), improvement), _MIN_SCALE_FRACTION * improvement)
    return scale or abs(best_value) or 1.0


def compute_normalized_hypervolume(F: Array, front: Array) -> float:
    """Return the hypervolume of `F`, with each objective normalized by its range on `front`."""
    ranges = np.ptp(front, axis=0)
    normalized_F = (F - front.min(axis=0)) / np.where(ranges > 0, ranges, 1)
    dominates_reference = (normalized_F < _HYPERVOLUME_REFERENCE).all(axis=1)
    normalized_F = normalized_F[dominates_reference, :_MAX_HYPERVOLUME_OBJECTIVES]
    if not len(normalized_F):
        return 0.0
    if F.shape[1] <= _MAX_EXACT_HYPERVOLUME_OBJECTIVES:
        return float(moocore.hypervolume(normalized_F, ref=_HYPERVOLUME_REFERENCE))
    return float(moocore.hv_approx(normalized_F, ref=_HYPERVOLUME_REFERENCE))


def compute_stopping_advice(context: ReportContext) -> StoppingAdvice:
    """Return whether doubling the evaluations will probably improve the result by `MIN_RELATIVE_IMPROVEMENT`."""
    history = context.history
    if history.is_best_unverified:
        return StoppingAdvice(True, [VERIFICATION_HINT])
    if _is_search_space_exhausted(context):
        return StoppingAdvice(False, ["Every design has been evaluated."])
    if not history.best_design_rows:
        reason = "More evaluations may find one. If they do not, check the constraints and the bounds."
        return StoppingAdvice(True, [reason])
    if history.is_feasibility_problem:
        return StoppingAdvice(False, ["There is no objective, so any feasible design is a solution."])
    if not np.isfinite(history.objective_values[history.best_design_rows[0]]).all():
        return StoppingAdvice(False, ["An infinite value cannot be improved."])
    if history.declared_config.fit_data and history.scalarized_config.n_obj == 1:
        fit_advice = _compute_fit_advice(context.parameter_estimate)
        if fit_advice is not None:
            return fit_advice
    return _compute_progress_advice(context)


def _compute_progress_advice(context: ReportContext) -> StoppingAdvice:
    """Return the advice that follows from the recent improvement, and from the improvement that the models predict."""
    history = context.history
    rows = np.flatnonzero(history.is_valid)
    recent_count = math.ceil(_RECENT_FRACTION * len(rows))
    earlier_rows = rows[: len(rows) - recent_count]
    earlier_F = history.objective_values[earlier_rows][history.is_feasible[earlier_rows]]
    recent_text = f"The last {recent_count:,} evaluations" if recent_count > 1 else "The last evaluation"
    if not len(earlier_F):
        if context.recommended_designs:
            return StoppingAdvice(True, ["Few designs have measured feasible, so more would improve the models."])
        return StoppingAdvice(True, [f"{recent_text} found the first feasible design."])

    n_var = len(context.nonconstant_variable_names)
    is_early = len(rows) < _MIN_EVALUATIONS_PER_VARIABLE * (n_var + 1)
    early_reasons = []
    if is_early:
        early_reasons.append(f"{format_count(len(rows), 'evaluation')} are few for {format_count(n_var, 'variable')}.")

    if len(history.scalarized_config.objectives) > 1:
        front = history.objective_values[[design_rows[0] for design_rows in history.best_design_rows]]
        fraction = 1 - compute_normalized_hypervolume(earlier_F, front) / compute_normalized_hypervolume(front, front)
        reasons = [f"{recent_text} added {fraction:.1%} of the front's hypervolume.", *early_reasons]
        return StoppingAdvice(is_early or fraction > MIN_RELATIVE_IMPROVEMENT, reasons)

    [name] = history.scalarized_config.objectives
    best_value = float(history.objective_values[history.best_design_rows[0], 0].mean())
    recent_improvement = max(float(earlier_F.min()) - best_value, 0.0)
    min_improvement = MIN_RELATIVE_IMPROVEMENT * compute_objective_scale(history)
    predicted_improvement = _predict_max_improvement(context, name)
    if recent_improvement:
        reasons = [f"{recent_text} improved {name} by {format_number(recent_improvement, 2)}."]
    else:
        reasons = [f"{recent_text} did not improve {name}."]
    if predicted_improvement > min_improvement:
        reasons.append("The model predicts further improvement, but only an evaluation can tell how much.")
    elif not math.isnan(predicted_improvement):
        reasons.append("The model predicts little further improvement.")
    reasons += early_reasons
    reasons.append(f"An improvement counts as worthwhile from {format_number(min_improvement, 2)}.")
    should_continue = is_early or recent_improvement > min_improvement or predicted_improvement > min_improvement
    return StoppingAdvice(should_continue, reasons)


def _compute_fit_advice(estimate: ParameterEstimate) -> StoppingAdvice | None:
    """Return the advice that follows from a fit's residuals, or None if they are inconclusive.

    Without `sigma`, the residuals cannot distinguish a local minimum from the global one.
    """
    if estimate.predicted_improvement > 0 and not estimate.is_possibly_constrained:
        return StoppingAdvice(True, ["The fit has not converged."])
    p_values = estimate.p_values
    if estimate.predicted_improvement == 0 and p_values and p_values.upper_tail >= SIGNIFICANCE_LEVEL:
        return StoppingAdvice(False, ["The fit has converged, to a misfit that sigma explains."])
    return None


def _is_search_space_exhausted(context: ReportContext) -> bool:
    history = context.history
    box = context.space.box
    if history.is_noisy or math.prod(box.n_values.tolist()) > _MAX_ENUMERATED_DESIGNS:
        return False
    evaluated_X = history.encode_rows(np.flatnonzero(history.is_valid))
    return set(box.compute_keys(box.enumerate_points())) <= set(box.compute_keys(evaluated_X))


def _predict_max_improvement(context: ReportContext, objective_name: str) -> float:
    """Return the largest predicted improvement at a design that is predicted feasible, or NaN if a model is lacking.

    The value may be extrapolated, so it only selects the advice and is never displayed.
    """
    model = context.get_reliable_model(objective_name)
    if model is None or context.history.has_input_constraint:
        return math.nan
    optimizer = LocalSurrogateOptimizer(context, model)
    if optimizer.unmodelled_constraint_names:
        return math.nan
    if context.history.scalarized_config.equalities:  # which no random point satisfies
        min_value = optimizer.estimate_optimum().value
    else:
        cube = context.cube
        rng = np.random.default_rng(0)
        neighbours = sample_neighbours(cube, rng, optimizer.incumbent_u[None], np.array(0.3), _CANDIDATE_COUNT)
        U = cube.snap(np.vstack([neighbours, cube.sample_uniform(rng, _CANDIDATE_COUNT)]))
        means, _ = model.predict_warped(U)
        is_feasible = optimizer.is_predicted_feasible(U) & (context.compute_failure_margins(U) > 0)
        min_value = float((model.sign * model.unwarp_outputs(means[is_feasible])).min(initial=math.inf))
    return optimizer.predict_objective(optimizer.incumbent_u) - min_value
