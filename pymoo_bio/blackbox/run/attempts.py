"""Decides whether a run replays a stored attempt or starts a new one.

The algorithm, the seed and the initial sampling identify a run. While its configuration is unchanged, the run is
replayed with the outcomes from the journal, so it ends like an uninterrupted run. Otherwise it starts a new attempt
from all evaluations that have been charged to its budget.
"""

from typing import NamedTuple

from pymoo_bio.blackbox.storage.journal import Journal
from pymoo_bio.blackbox.storage.schema import RunAttempt


class RunDescription(NamedTuple):
    """The `identity` digest and the configuration by which a journal recognizes a run, and how the run may resume."""

    identity: str
    config_json: str
    n_workers: int
    can_replay: bool  # its sequence of points does not depend on timing, and has not diverged from the stored one
    has_warm_start: bool  # its `sampling` has evaluated points
    has_additional_budget: bool  # its `sampling` is `BlackBox.evaluated()`, so its budget is in addition to those


def resume_or_start_attempt(journal: Journal, run: RunDescription) -> list[RunAttempt]:
    """Return the attempts of `run`, oldest first. The last one is either to be replayed, or has just been started."""
    attempts = [attempt for attempt in journal.read_attempts() if attempt.identity == run.identity]
    if run.has_additional_budget:  # so only the attempts since the last finished one are resumed
        finished_indices = [index for index, attempt in enumerate(attempts) if attempt.final_status]
        if finished_indices:
            attempts = attempts[finished_indices[-1] + 1 :]
    should_claim = not run.has_warm_start and journal.has_unclaimed_evaluations()

    # A script may have several stages, so a finished attempt can be replayed even if later ones exist.
    matching_indices = [
        index
        for index, attempt in enumerate(attempts)
        if attempt.config_json == run.config_json and (attempt.final_status or attempt is attempts[-1])
    ]
    if matching_indices and run.can_replay and not should_claim:
        index = matching_indices[-1]
        has_later_added_rows = journal.read_last_added_number() > attempts[index].previous_evaluation_number
        if not has_later_added_rows:
            return attempts[: index + 1]
    return [*attempts, journal.start_attempt(run.identity, run.config_json, run.n_workers, should_claim)]
