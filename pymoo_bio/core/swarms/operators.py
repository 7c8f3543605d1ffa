"""The variation operators and step distributions of the improved algorithms. `pymoo_bio.operators` exports them."""

import math

import numpy as np

from pymoo_bio.core.points import Array
from pymoo_bio.core.space import Box

SampleShape = int | tuple[int, ...]


def levy(rng: np.random.Generator, shape: SampleShape, exponent: float = 1.5, scale: float = 1.0) -> Array:
    """Sample an array of heavy-tailed Levy steps by Mantegna's method.

    A lower `exponent`, in (0, 2), gives heavier tails. Papers usually use a `scale` of 0.01 or 0.1.
    """
    if not 0 < exponent < 2:
        raise ValueError(f"exponent must be strictly between 0 and 2, got {exponent!r}. The usual value is 1.5.")
    numerator = math.gamma(1 + exponent) * math.sin(math.pi * exponent / 2)
    denominator = math.gamma((1 + exponent) / 2) * exponent * 2 ** ((exponent - 1) / 2)
    sigma = (numerator / denominator) ** (1 / exponent)  # SCDBO, eq. 11
    u, v = rng.standard_normal((2, *np.atleast_1d(shape)))
    return scale * sigma * u / np.abs(v) ** (1 / exponent)  # SCDBO, eq. 10


def cauchy(rng: np.random.Generator, shape: SampleShape) -> Array:
    """Sample an array of standard Cauchy steps, whose median length is 1 (DGTO, eq. 20; SCDBO, eq. 15)."""
    return rng.standard_cauchy(shape)


def student_t(rng: np.random.Generator, shape: SampleShape, degrees: float) -> Array:
    """Sample an array of steps from Student's t-distribution with `degrees` degrees of freedom (SCDBO, eq. 12).

    With the iteration number as `degrees`, the distribution starts as a Cauchy distribution and tends to a normal one.
    """
    return rng.standard_t(degrees, shape)


def opposite(X: Array, box: Box) -> Array:
    """Return the opposite of each row of `X`, which is its reflection through the centre of `box` (ADMAFSA, eq. 8)."""
    return box.sampling_lower + box.sampling_upper - X


def horizontal_crossover(X: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Cross random pairs of rows of `X`. Return the children and the row that each competes with (CDOA, eqs. 14-15).

    This is the first half of the crisscross strategy. If the number of rows is odd, one row has no child.
    """
    n_pairs = len(X) // 2
    rows = rng.permutation(len(X))[: 2 * n_pairs]
    parents = X[rows]
    mates = X[np.concatenate([rows[n_pairs:], rows[:n_pairs]])]
    r = rng.random(parents.shape)
    c = rng.uniform(-1, 1, parents.shape)
    return r * parents + (1 - r) * mates + c * (parents - mates), rows


def vertical_crossover(X: Array, box: Box, rng: np.random.Generator) -> Array:
    """Return a child of each row of `X`, in which one variable is blended with another of that row (CDOA, eq. 16).

    This is the second half of the crisscross strategy. With a single variable, the children equal their parents.
    """
    children = X.copy()
    if box.n_var == 1:
        return children
    rows = np.arange(len(X))
    target_columns = rng.integers(box.n_var, size=len(X))
    donor_columns = (target_columns + rng.integers(1, box.n_var, len(X))) % box.n_var
    r = rng.random(len(X))
    # As in the original crisscross method, the donor's value is first mapped from its range to that of the target.
    center = box.scale(np.array(0.5))
    width_ratios = box.width[target_columns] / box.nonzero_width[donor_columns]
    donor_values = center[target_columns] + (X[rows, donor_columns] - center[donor_columns]) * width_ratios
    children[rows, target_columns] = r * X[rows, target_columns] + (1 - r) * donor_values
    return children


def differential_mutation(X: Array, best: Array, others: Array, rng: np.random.Generator) -> Array:
    """Return each row of `X`, moved randomly towards `best` and away from its row of `others` (SDARO, eq. 3.7)."""
    attraction = rng.uniform(0, 1, (len(X), 1))
    repulsion = rng.uniform(0, 1, (len(X), 1))
    return X + attraction * (best - X) - repulsion * (others - X)
