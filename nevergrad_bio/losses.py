"""The loss of a constrained problem, for optimizers that do not receive constraint violations."""

import math
from typing import Any

import numpy as np

from pymoo_bio.core.points import Array, compute_total_violation

_MIN_PENALTY = 1e15
_LOG_VIOLATION_WEIGHT = 500
"""Keeps the penalty of any finite violation below 5e20, the loss that nevergrad assigns to a failed evaluation."""


class ConstrainedLoss:
    """A loss that ranks every infeasible design after every feasible one, and infeasible ones by their violation.

    nevergrad's optimizers read it as a number or an array. `SwarmOptimizer.tell` reads its attributes instead.
    """

    objectives: float | Array
    violations: Array


class _ScalarLoss(ConstrainedLoss, float):
    pass


class _VectorLoss(ConstrainedLoss, np.ndarray):
    def __reduce__(self) -> tuple[Any, ...]:
        """Preserve the attributes, which NumPy's pickling would drop, for example in a process pool."""
        if not hasattr(self, "violations"):  # the result of an array operation
            return np.asarray(self).__reduce__()
        return create_constrained_loss, (self.objectives, self.violations)


def create_constrained_loss(objectives: float | Array, violations: Array) -> ConstrainedLoss:
    """Create the loss of one design. It equals `objectives` if no element of `violations` is positive."""
    losses = np.array(objectives)
    violation = float(compute_total_violation(violations[None])[0])
    if violation > 0:
        penalty = _MIN_PENALTY * (1 + _LOG_VIOLATION_WEIGHT * math.log1p(violation))
        losses = np.where(np.isnan(losses), np.nan, penalty)
    loss = losses.view(_VectorLoss) if losses.ndim else _ScalarLoss(losses)
    loss.objectives = objectives
    loss.violations = violations
    return loss


def unpack_loss(loss: object, explicit_violations: Array | None) -> tuple[object, Array | None]:
    """Return the unpenalized loss, and the violations of a `ConstrainedLoss` merged with `explicit_violations`.

    `explicit_violations` is the `constraint_violation` argument of `tell`. Other losses are returned unchanged.
    """
    if not (isinstance(loss, ConstrainedLoss) and hasattr(loss, "violations")):
        return loss, explicit_violations
    if explicit_violations is None:
        return loss.objectives, loss.violations
    # `PymooFunction.constraints` yields the same values as the loss. `fmin` maps NaN to inf, which compares equal.
    is_included = np.isin(np.fmin(loss.violations, np.inf), np.fmin(explicit_violations, np.inf))
    if is_included.all():
        return loss.objectives, explicit_violations
    return loss.objectives, np.concatenate([explicit_violations, loss.violations])
