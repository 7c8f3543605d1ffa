"""Samplers for the initial population. Each returns an array of shape (n, n_var) in the unit cube."""

import math

import numpy as np

from pymoo_bio.core.points import Array

_MAX_SCIPY_SCRAMBLED_VARIABLES = 500
"""The number of variables of a Halton sequence that SciPy scrambles. Its permutations take memory quadratic in it."""


def sobol(n: int, n_var: int, rng: np.random.Generator, scramble: bool = True) -> Array:
    """Return the first `n` points of a Sobol sequence in the unit cube (SDARO, eqs. 3.1-3.4).

    Without `scramble`, the points are the same in every run, and the second is the centre of the cube.
    """
    from scipy.stats import qmc  # takes most of a second to import

    if n_var > qmc.Sobol.MAXDIM:  # there are no more direction numbers, so the sequence is reused
        remaining_columns = sobol(n, n_var - qmc.Sobol.MAXDIM, rng, scramble)
        first_columns = sobol(n, qmc.Sobol.MAXDIM, rng, scramble)
        if scramble:
            remaining_columns = rng.permutation(remaining_columns)
        return np.hstack([first_columns, remaining_columns])
    sampler = qmc.Sobol(n_var, scramble=scramble, rng=_draw_seed(rng))
    return sampler.random_base2(math.ceil(math.log2(n)))[:n]  # SciPy warns unless the count is a power of two


def halton(n: int, n_var: int, rng: np.random.Generator, scramble: bool = True) -> Array:
    """Return the first `n` points of a Halton sequence in the unit cube (DGTO, eqs. 12-14).

    Without `scramble`, the points are the same in every run.
    """
    from scipy.stats import qmc

    if not scramble or n_var <= _MAX_SCIPY_SCRAMBLED_VARIABLES:
        return qmc.Halton(n_var, scramble=scramble, rng=_draw_seed(rng)).random(n)
    first_columns = halton(n, _MAX_SCIPY_SCRAMBLED_VARIABLES, rng, scramble)
    remaining_bases = _generate_primes(n_var)[_MAX_SCIPY_SCRAMBLED_VARIABLES:]
    return np.hstack([first_columns, _sample_linearly_scrambled_halton(n, remaining_bases, rng)])


def logistic_tent(n: int, n_var: int, rng: np.random.Generator, a: float = 0.3) -> Array:
    """Return `n` chaotic points in the unit cube, from the logistic-tent map with the parameter `a` (SCDBO, eq. 8).

    Each variable has a separate orbit, and each point is one iteration of the map.
    """
    points = np.empty((n, n_var))
    x = rng.random(n_var)
    for point in points:
        x = (a * x * (1 - x) + (4 - a) * np.minimum(x, 1 - x) / 2) % 1
        is_fixed_point = x == 0
        x[is_fixed_point] = rng.random(is_fixed_point.sum())
        point[:] = x
    return points


def _sample_linearly_scrambled_halton(n: int, bases: Array, rng: np.random.Generator) -> Array:
    """Return `n` Halton points whose digits are permuted by d -> (a d + b) mod base (Matousek 1998).

    Unlike a general permutation, this needs no table.
    """
    points = np.zeros((n, len(bases)))
    quotients = np.arange(n)[:, None]
    digit_weights = np.ones(len(bases))
    while quotients.any():
        quotients, digits = np.divmod(quotients, bases)
        digit_weights = digit_weights / bases
        a = rng.integers(1, bases)
        b = rng.integers(bases)
        points += digit_weights * ((a * digits + b) % bases)
    return points + digit_weights * rng.random(len(bases))  # the remaining digits are the same for all points


def _generate_primes(count: int) -> Array:
    """Return the first `count` primes, by the sieve of Eratosthenes."""
    is_prime = np.ones(int(2 * count * math.log(count)), bool)
    is_prime[:2] = False
    for factor in range(2, math.isqrt(len(is_prime)) + 1):
        is_prime[factor * factor :: factor] = False
    return is_prime.nonzero()[0][:count]


def _draw_seed(rng: np.random.Generator) -> int:
    """Draw a seed for SciPy. Given `rng` itself, SciPy spawns a child, which a restored state would not reproduce."""
    return int(rng.integers(2**63))
