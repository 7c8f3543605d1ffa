"""The interface of an algorithm that schedules its own run from the budget and the archive, as Menagerie does."""

from pymoo_bio.core.archive import ArchiveSnapshot
from pymoo_bio.core.points import Array, Points
from pymoo_bio.core.problem import ProblemSpec, RunConfig
from pymoo_bio.core.search import Search


class BudgetAwareAlgorithm(Search):
    """An algorithm that is given `problem` and `run_config` before it starts, and reads all evaluated points.

    It can therefore resume from the points in a journal, and it needs no wrapper for polish or for several objectives.
    If the run has no budget, the `progress` that it receives is NaN.
    """

    # Parameters that a subclass must declare, since the framework adapters read them.
    num_workers: int | None
    noisy: bool
    asynchronous: bool

    problem_spec: ProblemSpec
    run_config: RunConfig

    can_propose_single_points = False
    """Whether `propose_single_point` may currently be called instead of `step`."""

    @property
    def is_noisy(self) -> bool:
        """Whether the objective has been declared or detected to be noisy."""
        raise NotImplementedError

    @property
    def recommended_point(self) -> Points | None:
        """The best point according to the model of a noisy objective, or None if there is no such model."""
        raise NotImplementedError

    @property
    def point_to_repeat(self) -> Array | None:
        """The position in the latest batch or single point that must be repeated exactly, as a test for noise."""
        raise NotImplementedError

    def set_archive_snapshot(self, archive: ArchiveSnapshot) -> None:
        """Store the current snapshot of the archive. The driver calls this before each batch."""
        raise NotImplementedError

    def propose_single_point(self, progress: float) -> Array | None:
        """Return a position for an idle worker, or None if there is none. Its result arrives by `inject_points`."""
        raise NotImplementedError
