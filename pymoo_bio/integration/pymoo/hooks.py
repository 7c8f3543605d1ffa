"""The extension points through which a problem customizes a run, beyond pymoo's `Problem` interface."""

import warnings
from collections.abc import Callable, Generator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from pymoo.core.algorithm import Algorithm
from pymoo.core.individual import Individual
from pymoo.core.problem import Problem

from pymoo_bio.core.objectives import OptimizationConfig
from pymoo_bio.core.points import Array, Points
from pymoo_bio.core.problem import ProblemSpec
from pymoo_bio.exceptions import BudgetWarning
from pymoo_bio.integration.pymoo.display import SPACE_EXHAUSTED_MESSAGE, format_best_design, get_best_designs
from pymoo_bio.integration.pymoo.prior_evaluations import PriorEvaluations

_RESUME_HINT = "If minimize had copy_algorithm=False, algorithm.result() has that design, and algorithm.run() resumes."


class ProposedPoint(NamedTuple):
    """A point to evaluate in an asynchronous run."""

    trial_id: int
    design: Any  # in the form that the problem's `evaluate` takes


class TrialSource(Protocol):
    """The ask/tell interface through which a problem gets the points of an asynchronous run, and reports outputs."""

    @property
    def can_ask(self) -> bool:
        """Whether the budget allows another evaluation."""

    def ask_point(self) -> ProposedPoint | None:
        """Return the next point to evaluate, or None if every remaining point is evaluated or pending."""

    def tell_output(self, trial_id: int, out: dict[str, Array]) -> None:
        """Report the output of a trial. `out` is the dictionary that `evaluate` returns for a batch of one point."""


class ProblemHooks:
    """The default hooks, which apply to an ordinary pymoo problem.

    A problem overrides them with a method `_pymoo_bio_hooks(problem)` that returns an instance of a subclass. The
    argument is the problem that the algorithm received, which may be a wrapper of the method's owner. Hooks are
    stateless.
    """

    optimization_config: OptimizationConfig | None = None
    """How objectives and constraints follow from the raw outputs. If None, the raw outputs are F, G and H."""

    input_constraint: Callable[[Any], bool] | None = None
    """Returns whether a design may be evaluated."""

    enforces_time_limit = False
    """Whether the problem itself starts no evaluation after the deadline, so that batches need no truncation."""

    can_stream = False
    """Whether `stream_evaluations` is implemented."""

    has_progress_bar = False
    """Whether `create_progress_bar` is implemented."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def get_worker_count(self) -> int:
        """Return the number of evaluations that can run concurrently."""
        return 1

    def create_progress_bar(self, algorithm: Algorithm) -> object:
        """Create the replacement of pymoo's progress bar for `progress=True`."""
        raise NotImplementedError

    def get_output_names(self) -> list[str] | None:
        """Return the columns that hold the results in the rows of a warm start, or None for F, G and H."""
        return None

    def convert_warm_start_row(self, row: Mapping[Any, Any]) -> Mapping[Any, Any]:
        """Return a row of a warm start with its raw outputs converted to F, G and H."""
        return row

    def convert_warm_start_individual(self, individual: Individual) -> Individual:
        """Return `individual` with this problem's F, G and H. It may come from a problem with other objectives."""
        return individual

    def select_persistent_failures(self, failures: Sequence[Any]) -> list[object]:
        """Return the designs among the `failures` of a warm start that would fail again."""
        return []

    def prepare_warm_start(self, algorithm: Algorithm, evaluated_points: Points, is_restart: bool) -> bool:
        """Prepare a run whose warm start has `evaluated_points`. Return whether they must be converted again."""
        return False

    def verify_warm_start(
        self, algorithm: Algorithm, problem_spec: ProblemSpec, evaluated_points: Points
    ) -> Array | None:
        """Return None if the results of a warm start are valid, and otherwise the positions to evaluate instead."""
        return None

    def prepare_run(
        self, algorithm: Algorithm, problem_spec: ProblemSpec, can_replay: bool, has_warm_start: bool
    ) -> PriorEvaluations:
        """Return the stored evaluations that the run starts from.

        `can_replay` is false after a replay has diverged. `has_warm_start` is true if `sampling` has evaluated points.
        """
        return PriorEvaluations()

    def has_replay_diverged(self, algorithm: Algorithm, problem_spec: ProblemSpec, X: Array) -> bool:
        """Return whether the batch `X` deviates from the stored run that is being replayed, which forces a restart."""
        return False

    def stream_evaluations(self, algorithm: Algorithm, trial_source: TrialSource) -> Generator[None]:
        """Evaluate the points of `trial_source` as workers become idle, and yield whenever evaluations finish."""
        raise NotImplementedError

    def select_noisy_result(
        self, algorithm: Algorithm, problem_spec: ProblemSpec, best: Points, is_model_based: bool
    ) -> Points:
        """Return the final result of a noisy run.

        `best` is the algorithm's best point or Pareto front, and `is_model_based` is true if a surrogate selected it.
        """
        return best

    def finalize_run(self, algorithm: Algorithm) -> None:
        """Handle the end of the run. By default, warn if it has exhausted the search space."""
        if algorithm.is_exhausted:
            warnings.warn(SPACE_EXHAUSTED_MESSAGE, BudgetWarning, stacklevel=2)

    def handle_interrupt(self, algorithm: Algorithm) -> str:
        """Return the message for the KeyboardInterrupt that has stopped the run."""
        return f"{format_best_design(get_best_designs(algorithm))}\n{_RESUME_HINT}"


def get_problem_hooks(problem: Problem) -> ProblemHooks:
    """Return the hooks of any problem. They come from a single member, so other attribute names cannot collide."""
    create_hooks = getattr(problem, "_pymoo_bio_hooks", ProblemHooks)
    return create_hooks(problem)
