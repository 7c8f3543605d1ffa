"""The classification of the points of a slice as feasible, infeasible or unknown."""

from typing import NamedTuple

import numpy as np

from pymoo_bio.blackbox.report.models import ReportContext
from pymoo_bio.blackbox.report.surrogate_optimum import LocalSurrogateOptimizer
from pymoo_bio.core.bayesian.posterior import DEFAULT_CONFIDENCE
from pymoo_bio.core.points import Array


class FeasibilityMasks(NamedTuple):
    """Two disjoint masks over some points. The feasibility of a point in neither is unknown."""

    is_feasible: Array
    is_infeasible: Array


def classify_feasibility(context: ReportContext, optimizer: LocalSurrogateOptimizer, U: Array) -> FeasibilityMasks:
    """Classify the points `U` of `context.cube`, in agreement with the `chance` of `BlackBox.predict`.

    No point is feasible if a violated constraint has an unreliable model or if the input constraint is unavailable,
    and none that is nearer to a failed evaluation than to a successful one. The incumbent is exempt from those rules.
    """
    history = context.history
    is_incumbent = (context.cube.snap(context.incumbent_u[None]) == U).all(axis=1)
    points = history.decode_points(context.cube.decode(U))
    points = [context.incumbent if matches else point for point, matches in zip(points, is_incumbent)]
    probabilities = np.ones(len(U))
    if history.scalarized_config.constraint_bounds:
        probabilities = context.predict_feasibility(points)

    is_forbidden = np.zeros(len(U), bool)
    is_verifiable = not optimizer.unmodelled_constraint_names
    if context.input_constraint is not None:
        is_forbidden = np.array([not context.input_constraint(point) for point in points])
    elif history.has_input_constraint:
        is_verifiable = False

    is_supported = is_verifiable & optimizer.is_predicted_feasible(U) & (context.compute_failure_margins(U) > 0)
    is_feasible = (probabilities >= DEFAULT_CONFIDENCE) & (is_supported | is_incumbent) & ~is_forbidden
    is_violated = (probabilities <= 1 - DEFAULT_CONFIDENCE) & optimizer.find_violations(U)
    return FeasibilityMasks(is_feasible, is_violated | is_forbidden)
