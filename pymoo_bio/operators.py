"""The operators of the five papers, for variants and custom algorithms.

`sobol`, `halton` and `logistic_tent` return points in the unit cube. The operators on positions take an array with a
row per member, and do not modify it. Pass the algorithm's `self.rng` as `rng`.

>>> import numpy as np
>>> sobol(3, 2, np.random.default_rng(1), scramble=False).tolist()
[[0.0, 0.0], [0.5, 0.5], [0.75, 0.25]]
"""

from pymoo_bio.core.swarms.operators import (
    cauchy,
    differential_mutation,
    horizontal_crossover,
    levy,
    opposite,
    student_t,
    vertical_crossover,
)
from pymoo_bio.core.swarms.sampling import halton, logistic_tent, sobol

__all__ = [
    "cauchy",
    "differential_mutation",
    "halton",
    "horizontal_crossover",
    "levy",
    "logistic_tent",
    "opposite",
    "sobol",
    "student_t",
    "vertical_crossover",
]
