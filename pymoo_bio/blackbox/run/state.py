"""The state of one run on a BlackBox."""

import json
import math
from collections import Counter

from pymoo_bio.blackbox.definition.objectives import BlackBoxOptimizationConfig
from pymoo_bio.blackbox.definition.search_space import StoredPoint
from pymoo_bio.blackbox.execution.outcome import CallOutcome
from pymoo_bio.blackbox.run.utilization import UtilizationMonitor


class RunState:
    """What a BlackBox tracks for one run. It is stored on the algorithm, so that it is part of a checkpoint.

    Attributes
    ----------
    version_id
        The version of the function whose results the algorithm holds.
    trial_counts
        The number of outcomes that the run has received for each design, by its point as JSON. It is None unless the
        algorithm is budget-aware, since only such an algorithm may average replicates.
    attempt_number
        The run's attempt in the journal, if it has one.
    unreplayed_designs
        The stored points of that attempt, as JSON, that the replay has not yet requested.
    is_noise_recorded
        Whether that attempt has been marked as noisy.
    final_status
        What is stored with that attempt when it ends.
    best_point, best_outcome, best_objectives, best_violation
        The successful evaluation with the lowest total constraint violation, and then the lowest objectives.
    satisfied_constraints
        The indices of the constraints that some evaluation has satisfied, with inequalities before equalities.
    """

    def __init__(self, start_time: float | None, optimization_config: BlackBoxOptimizationConfig) -> None:
        self.start_time = start_time
        self.optimization_config = optimization_config
        self.version_id: str | None = None
        self.equality_scales: dict[str, float] = {}
        self.trial_counts: Counter[str] | None = None
        self.utilization_monitor = UtilizationMonitor()

        self.attempt_number: int | None = None
        self.unreplayed_designs: set[str] = set()
        self.is_noise_recorded = False
        self.final_status: dict[str, object] = {}

        self.best_point: StoredPoint | None = None
        self.best_outcome: CallOutcome | None = None
        self.best_objectives: list[float] = []
        self.best_violation = math.inf
        self.success_count = 0
        self.last_failure_cause = ""
        self.satisfied_constraints: set[int] = set()

    def record_outcome(self, point: StoredPoint, outcome: CallOutcome) -> None:
        if outcome.cause is not None:
            self.last_failure_cause = outcome.cause
            return
        self.success_count += 1
        objectives, violations = self.optimization_config.compute_objectives_and_violations(outcome)
        self.satisfied_constraints.update(index for index, violation in enumerate(violations) if not violation)
        total_violation = sum(violations)
        if self.best_point is None or (total_violation, objectives) < (self.best_violation, self.best_objectives):
            self.best_point = point
            self.best_outcome = outcome
            self.best_objectives = objectives
            self.best_violation = total_violation

    def record_trials(self, points: list[StoredPoint]) -> None:
        """Count that the algorithm has received an outcome for each of `points`."""
        if self.trial_counts is not None:
            self.trial_counts.update(map(json.dumps, points))
