"""`polish=True`: alternate between a swarm and SLSQP. docs/constraints-and-polish.md has the rationale."""

import dataclasses

import numpy as np

from pymoo_bio.core.local_search.coroutine import LocalSearchCoroutine
from pymoo_bio.core.local_search.slsqp import SlsqpLocalSearch, is_significant_improvement
from pymoo_bio.core.points import Array, BatchGenerator, Points
from pymoo_bio.core.search import Search
from pymoo_bio.core.space import Box
from pymoo_bio.core.wrappers.base import AlgorithmWrapper

_AUXILIARY_SWARM_ITERATIONS = (0, 1, 3)
"""The auxiliary swarm's iterations, cycled by round. Short runs give diverse starts, and longer ones good starts."""

_BACKOFF_FACTOR = 3.0
"""The factor by which the interval between rounds grows after each round without a usable gradient."""

_MAX_BACKOFF_EXPONENT = 30

# The budget reserved for the final round is the smaller of these two.
_FINAL_ROUND_BUDGET_FRACTION = 0.25
_FINAL_ROUND_GRADIENTS = 100  # each costs n_var + 1 evaluations

_MAX_UNSUCCESSFUL_NEIGHBOURS = 3
"""The number of consecutive neighbours without improvement that ends the neighbourhood search."""

# The steps to a neighbour in a real variable that the objective rounds: a fraction of its range, doubled repeatedly.
_FIRST_NEIGHBOUR_STEP_FRACTION = 0.005
_N_NEIGHBOUR_STEPS = 6


class PolishWrapper(AlgorithmWrapper):
    """A wrapper that runs rounds of local search between the iterations of a swarm.

    The main swarm follows one schedule over the whole budget. It never receives the polished points, which would end
    its exploration. A round runs SLSQP from its best member, and from that of a short-lived auxiliary swarm.
    """

    def __init__(self, swarm: Search) -> None:
        super().__init__(swarm)
        self._n_evaluations = 0
        self._next_round_evaluations = 0.0  # the value of `_n_evaluations` at which the next round is due
        self._schedule_start_evaluations = 0  # the value of `_n_evaluations` when `progress` last wrapped around
        self._progress = 0.0
        self._n_rounds = 0
        self._n_failed_rounds = 0  # consecutive rounds without a usable gradient
        self._has_run_final_round = False
        self._best_polished_point: Points | None = None
        self._last_start_position: Array | None = None

    def start(
        self,
        box: Box,
        rng: np.random.Generator,
        initial_positions: Array | None = None,
        evaluated_points: Points | None = None,
    ) -> BatchGenerator[None]:
        self._has_zero_gradient = np.zeros(box.n_var, bool)  # per variable, at `_best_polished_point`
        self._has_continuous_variables = bool((~box.is_integer & (box.width > 0)).any())
        yield from self._count_evaluations(self.swarm.start(box, rng, initial_positions, evaluated_points))

    def step(self, progress: float) -> BatchGenerator[None]:
        if progress < self._progress:  # the schedule has restarted
            self._schedule_start_evaluations = self._n_evaluations
            self._has_run_final_round = False
        self._progress = progress

        evaluations_before_iteration = self._n_evaluations
        yield from self._count_evaluations(self.swarm.step(progress))
        if not self._has_continuous_variables:
            return

        n_used = evaluations_before_iteration - self._schedule_start_evaluations
        iteration_cost = self._n_evaluations - evaluations_before_iteration
        if not self._has_run_final_round and self._is_final_round_due(n_used, iteration_cost):
            self._has_run_final_round = True
        elif self._n_evaluations < self._next_round_evaluations:
            return

        evaluations_before_round = self._n_evaluations
        yield from self._count_evaluations(self._run_round())
        round_cost = max(self._n_evaluations - evaluations_before_round, self.swarm.pop_size)
        backoff = _BACKOFF_FACTOR ** min(self._n_failed_rounds, _MAX_BACKOFF_EXPONENT)
        self._next_round_evaluations = self._n_evaluations + round_cost * backoff

    def _is_final_round_due(self, n_used: int, iteration_cost: int) -> bool:
        """Return whether another iteration would leave less than the budget that is reserved for the final round.

        `n_used` is the number of evaluations that `_progress` corresponds to. It excludes the latest iteration.
        """
        n_remaining = np.inf
        if self._progress and n_used:
            n_remaining = n_used * (1 - self._progress) / self._progress
        n_reserved = min(
            _FINAL_ROUND_GRADIENTS * (self.swarm.box.n_var + 1),
            _FINAL_ROUND_BUDGET_FRACTION * (n_used + n_remaining),
        )
        return n_remaining <= n_reserved + 2 * iteration_cost

    def _run_round(self) -> BatchGenerator[None]:
        """Polish the best members of the main and an auxiliary swarm, and then the best polished point's neighbours."""
        self._n_rounds += 1
        has_usable_gradient = False
        best_member = _select_best_member(self.swarm)
        if self._last_start_position is None or not np.array_equal(best_member.X, self._last_start_position):
            self._last_start_position = best_member.X
            has_usable_gradient = yield from self._run_local_search(best_member)
        if has_usable_gradient or self._n_failed_rounds == 0:
            auxiliary_best_member = yield from self._run_auxiliary_swarm()
            has_usable_gradient |= yield from self._run_local_search(auxiliary_best_member)
        if not has_usable_gradient:
            self._n_failed_rounds += 1
            return
        is_discrete = self.swarm.box.is_integer | self._has_zero_gradient
        if is_discrete.any():
            yield from self._search_neighbourhood(is_discrete.nonzero()[0])
        self._n_failed_rounds = 0

    def _run_auxiliary_swarm(self) -> BatchGenerator[Points]:
        """Run a new swarm through its whole schedule in a few iterations, and return its best member."""
        auxiliary_swarm = dataclasses.replace(self.swarm)
        yield from auxiliary_swarm.start(self.swarm.box, self.swarm.rng)
        n_iterations = _AUXILIARY_SWARM_ITERATIONS[self._n_rounds % len(_AUXILIARY_SWARM_ITERATIONS)]
        for iteration in range(n_iterations):
            yield from auxiliary_swarm.step((iteration + 1) / (n_iterations + 1))
        return _select_best_member(auxiliary_swarm)

    def _search_neighbourhood(self, discrete_columns: Array) -> BatchGenerator[None]:
        """Polish neighbours of the best polished point in `discrete_columns`, which SLSQP cannot change."""
        rng = self.swarm.rng
        column = int(rng.choice(discrete_columns))
        direction = int(rng.choice([-1, 1]))
        n_unsuccessful = 0
        while n_unsuccessful < _MAX_UNSUCCESSFUL_NEIGHBOURS and self._best_polished_point is not None:
            incumbent = self._best_polished_point
            neighbour = yield from self._evaluate_neighbour(incumbent, column, direction)
            if neighbour:
                yield from self._run_local_search(neighbour)
            if is_significant_improvement(self._best_polished_point, incumbent):
                n_unsuccessful = 0
                continue
            n_unsuccessful += 1
            direction = -direction
            if n_unsuccessful % 2 == 0:  # both directions have been tried
                column = int(rng.choice(discrete_columns))

    def _evaluate_neighbour(self, point: Points, column: int, direction: int) -> BatchGenerator[Points | None]:
        """Evaluate and return a neighbour of `point` in `column`, or return None if its result is the same.

        The step is 1 for an integer variable. If the objective rounds the variable, it grows until it has an effect.
        """
        box = self.swarm.box
        if box.is_integer[column]:
            step_sizes = [1.0]
        else:
            step_sizes = box.width[column] * _FIRST_NEIGHBOUR_STEP_FRACTION * 2.0 ** np.arange(_N_NEIGHBOUR_STEPS)
        for step_size in step_sizes:
            X = point.X.copy()
            X[0, column] += direction * step_size
            neighbour = yield from self.swarm.evaluate(X)
            if neighbour.get_sort_key() != point.get_sort_key():
                return neighbour
        return None

    def _run_local_search(self, start_point: Points) -> BatchGenerator[bool]:
        """Run SLSQP from `start_point`, update the best polished point, and return whether a gradient was usable."""
        local_search = SlsqpLocalSearch(start_point, self.swarm.box)
        yield from LocalSearchCoroutine(local_search).iter_batches()
        if not local_search.has_usable_gradient:
            return False
        incumbent = self._best_polished_point
        if incumbent is None or local_search.best_point.get_sort_key() < incumbent.get_sort_key():
            self._best_polished_point = local_search.best_point
            self._has_zero_gradient = local_search.has_zero_gradient
        return True

    def _count_evaluations[T](self, generator: BatchGenerator[T]) -> BatchGenerator[T]:
        """Delegate to `generator`, and add the evaluations of its batches to `_n_evaluations`."""
        try:
            X = next(generator)
            while True:
                results = yield X
                self._n_evaluations += results.evaluation_count
                X = generator.send(results)
        except StopIteration as stop:
            return stop.value


def _select_best_member(swarm: Search) -> Points:
    return swarm.pop[swarm.ranking.order(swarm.pop)[:1]]
