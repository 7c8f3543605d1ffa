"""The baseline for binary variables: pymoo's GA, with the operators that pymoo's documentation uses for them.

Pass it to bio-bench as benchmarks/experiments/binary.py:bit_flip_ga. That name is its label in benchmarks/results.
"""

from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.operators.crossover.pntx import TwoPointCrossover
from pymoo.operators.mutation.bitflip import BitflipMutation
from pymoo.operators.sampling.rnd import BinaryRandomSampling


def bit_flip_ga() -> GA:
    return GA(sampling=BinaryRandomSampling(), crossover=TwoPointCrossover(), mutation=BitflipMutation())
