"""A progress bar that advances with each evaluation."""

import math
import time
from typing import Any

from tqdm.auto import tqdm

from pymoo_bio.blackbox.execution.outcome import CallOutcome
from pymoo_bio.blackbox.run.state import RunState
from pymoo_bio.integration.pymoo.termination import TerminationLimits


class EvaluationProgressBar:
    """Shows the numbers of evaluations and failures, the best objective value, and the remaining time.

    It replaces pymoo's progress bar, whose interface is `set` and `close`.
    """

    def __init__(self, limits: TerminationLimits, evaluation_count: int) -> None:
        self.is_open = True
        self._limits = limits
        self._start_time = time.time()
        self._evaluation_count = evaluation_count
        self._failure_count = 0
        self._call_count = 0  # excludes reused outcomes, which would distort the estimate of the remaining time
        self._best_text = ""
        self._bar: tqdm | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_bar": None}

    def set_initial_counts(self, evaluation_count: int, failure_count: int) -> None:
        """Start from the evaluations that a resumed run has already used, and the failures among them."""
        self._evaluation_count = evaluation_count
        self._failure_count = failure_count
        if self._bar is not None:
            self._bar.n = evaluation_count

    def record_outcome(self, outcome: CallOutcome, is_reused: bool, state: RunState) -> None:
        """Advance the bar by one evaluation. `state` must already include `outcome`."""
        self._evaluation_count += 1
        if not is_reused:
            self._call_count += 1
        if outcome.cause is not None:
            self._failure_count += 1
        if state.best_violation == 0 and len(state.best_objectives) == 1 and state.best_objectives[0] < math.inf:
            self._best_text = _format_best_objective(state)
        if self._bar is None:
            self._bar = self._create_bar()
        self._bar.set_description_str(self._format_status(), refresh=False)
        self._bar.update()

    def set(self, progress: float) -> None:
        """Reopen the bar. pymoo calls this after each generation, whose evaluations have already advanced the bar."""
        self.is_open = True

    def close(self) -> None:
        self.is_open = False
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def _create_bar(self) -> tqdm:
        max_evaluations = self._limits.max_evaluations
        total = int(max_evaluations) if max_evaluations < math.inf else None
        bar_format = "{n_fmt}/{total_fmt} evaluations |{bar}| {desc}" if total else "{n_fmt} evaluations, {desc}"
        return tqdm(total=total, initial=self._evaluation_count - 1, bar_format=bar_format)

    def _format_status(self) -> str:
        elapsed_seconds = time.time() - self._start_time
        remaining_seconds = self._limits.max_seconds - elapsed_seconds
        if self._call_count:
            remaining_count = self._limits.max_evaluations - self._evaluation_count
            remaining_seconds = min(remaining_count * elapsed_seconds / self._call_count, remaining_seconds)
        parts = [f"{self._failure_count} failed"]
        if self._best_text:
            parts.append(f"best {self._best_text}")
        if remaining_seconds < math.inf:
            parts.append(f"{tqdm.format_interval(max(remaining_seconds, 0))} left")
        return ", ".join(parts)


def _format_best_objective(state: RunState) -> str:
    """Return the best value of a run's only objective, with the user's sign, and with its name if it has one."""
    config = state.optimization_config
    [(name, sign)] = config.objectives.items()
    value = sign * state.best_objectives[0] + 0.0  # adding 0.0 converts -0.0 to 0.0
    return f"{name} {value:.6g}" if config.has_named_outputs else f"{value:.6g}"
