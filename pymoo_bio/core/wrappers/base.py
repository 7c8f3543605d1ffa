"""The base class of the wrappers, which add polish or multi-objective selection to any swarm algorithm."""

import copy
from typing import Self

import numpy as np

from pymoo_bio.core.points import Array, BatchGenerator, Points
from pymoo_bio.core.search import Search
from pymoo_bio.core.space import Box


class AlgorithmWrapper:
    """A decorator of the algorithm `swarm`, with the part of the interface of `Search` that the driver uses.

    Like an algorithm, it may rebind its attributes, but must not modify them in place.
    """

    def __init__(self, swarm: Search) -> None:
        self.swarm = swarm

    @property
    def pop(self) -> Points:
        return self.swarm.pop

    def create_snapshot(self) -> Self:
        clone = copy.copy(self)
        clone.swarm = self.swarm.create_snapshot()
        return clone

    def inject_points(self, injected: Points) -> None:
        self.swarm.inject_points(injected)

    def start(
        self,
        box: Box,
        rng: np.random.Generator,
        initial_positions: Array | None = None,
        evaluated_points: Points | None = None,
    ) -> BatchGenerator[None]:
        raise NotImplementedError

    def step(self, progress: float) -> BatchGenerator[None]:
        raise NotImplementedError
