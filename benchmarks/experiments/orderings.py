"""The baselines for permutations.

Pass one to bio-bench as, for example, benchmarks/experiments/orderings.py:permutation_ga. The names `permutation_ga`
and `Annealing` are their labels in benchmarks/results.
"""

import math
from typing import Any

import numpy as np
from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.core.algorithm import LoopwiseAlgorithm
from pymoo.core.individual import Individual
from pymoo.core.population import Population
from pymoo.operators.crossover.ox import OrderCrossover
from pymoo.operators.mutation.inversion import InversionMutation
from pymoo.operators.sampling.rnd import PermutationRandomSampling

_CALIBRATION_MOVE_COUNT = 20
"""The number of initial moves whose mean absolute change of the objective is the unit of the temperature."""

_FINAL_TEMPERATURE_RATIO = 0.03
"""The final temperature divided by the initial one."""

_SWAP = 0
_REVERSAL = 1


def permutation_ga() -> GA:
    """Create pymoo's GA with the operators that pymoo's documentation uses for the TSP and the flow shop."""
    return GA(
        pop_size=20,
        eliminate_duplicates=True,
        sampling=PermutationRandomSampling(),
        crossover=OrderCrossover(),
        mutation=InversionMutation(),
    )


class Annealing(LoopwiseAlgorithm):
    """Simulated annealing with geometric cooling, and equally probable swaps, reversals and insertions.

    `temperature` is the initial temperature. Its default is approximately the best value from 0.01 to 1 on the problems
    that are not held out.
    """

    def __init__(self, temperature: float = 0.1) -> None:
        super().__init__()
        self.temperature = temperature

    def _initialize_infill(self) -> Population:
        return Population.new(X=[self.random_state.permutation(self.problem.n_var)])

    def _next(self) -> Any:
        current = self.pop[0]
        calibration_deltas: list[float] = []
        while True:
            candidate = yield Individual(X=self._sample_neighbour(current.X))
            delta = candidate.F[0] - current.F[0]
            if len(calibration_deltas) < _CALIBRATION_MOVE_COUNT:
                calibration_deltas.append(abs(delta))
            cooling_factor = _FINAL_TEMPERATURE_RATIO**self.termination.perc
            current_temperature = self.temperature * np.mean(calibration_deltas) * cooling_factor
            if delta <= 0 or self.random_state.random() < math.exp(-delta / current_temperature):
                current = candidate

    def _sample_neighbour(self, permutation: Any) -> Any:
        """Return a copy of `permutation` after one random move between two random indices."""
        i, j = self.random_state.choice(len(permutation), 2, replace=False)
        move = self.random_state.integers(3)
        segment = slice(min(i, j), max(i, j) + 1)
        neighbour = permutation.copy()
        if move == _SWAP:
            neighbour[[i, j]] = permutation[[j, i]]
        elif move == _REVERSAL:
            neighbour[segment] = permutation[segment][::-1]
        else:  # an insertion, which moves the element at i to j
            neighbour[segment] = np.roll(permutation[segment], np.sign(i - j))
        return neighbour
