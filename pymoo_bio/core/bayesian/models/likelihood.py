"""The heteroscedastic noise model of replicated measurements."""

import math
from typing import NamedTuple

import numpy as np

from pymoo_bio.core.bayesian.config import NoiseModelConfig
from pymoo_bio.core.points import Array

_MISSING_VALUE_VARIANCE = 1e8
"""The noise variance of a training point without any value. It makes a GP with a variance near 1 ignore that point."""


class ReplicateStatistics(NamedTuple):
    """The statistics of the values whose means are a GP's training targets. Each field has one entry per target.

    Each target's own noise variance has an inverse gamma prior, whose scale is the GP's noise variance times its
    variance factor. A large sample variance therefore reduces the weight of that target, and hardly raises the noise of
    the others. The parameter `noise_variance` of the methods is that of the GP.
    """

    counts: Array
    """The number of values."""

    sums_of_squares: Array
    """The sum of the values' squared deviations from their mean."""

    degrees_of_freedom: Array
    """The degrees of freedom of that sum as an estimate of the noise. They are 0 for values of different designs."""

    variance_factors: Array
    """The factor of the GP's noise variance."""

    @staticmethod
    def from_counts(counts: Array) -> ReplicateStatistics:
        """Create the statistics of replicates of which only the `counts` are known."""
        return ReplicateStatistics(counts, np.zeros(len(counts)), np.zeros(len(counts)), np.ones(len(counts)))

    @staticmethod
    def from_variance_factors(variance_factors: Array) -> ReplicateStatistics:
        """Create the statistics of single values with unequal noise variances."""
        statistics = ReplicateStatistics.from_counts(np.ones(len(variance_factors)))
        return statistics._replace(variance_factors=variance_factors)

    @property
    def pooled_variance(self) -> float:
        """The noise variance that the replicates alone estimate, or NaN if there are none."""
        is_replicated = self.degrees_of_freedom > 0
        if not is_replicated.any():
            return math.nan
        sums_of_squares = (self.sums_of_squares / self.variance_factors)[is_replicated]
        return float(sums_of_squares.sum() / self.degrees_of_freedom.sum())

    def append_single_values(self, count: int) -> ReplicateStatistics:
        """Return these statistics, followed by those of `count` single values."""
        new_statistics = ReplicateStatistics.from_counts(np.ones(count))
        return ReplicateStatistics(*map(np.append, self, new_statistics))

    def compute_mean_variances(self, noise_variance: float) -> tuple[Array, Array]:
        """Compute the noise variance of each mean, and its derivative by the logarithm of `noise_variance`."""
        prior_dof = NoiseModelConfig.prior_degrees_of_freedom
        counts = np.maximum(self.counts, 1)
        divisors = (prior_dof + self.degrees_of_freedom) * counts
        prior_terms = prior_dof * noise_variance * self.variance_factors / divisors
        sample_terms = self.sums_of_squares / ((prior_dof + counts - 1) * counts)
        has_values = self.counts > 0
        return np.where(has_values, prior_terms + sample_terms, _MISSING_VALUE_VARIANCE), prior_terms * has_values

    def compute_log_likelihood(self, noise_variance: float) -> float:
        """Compute the log marginal likelihood of the replicates' sums of squares, up to a constant."""
        prior_dof = NoiseModelConfig.prior_degrees_of_freedom
        replicated = self._select_replicated()
        prior_sums = prior_dof * noise_variance * replicated.variance_factors
        posterior_sums = prior_sums + replicated.sums_of_squares
        posterior_dof = prior_dof + replicated.degrees_of_freedom
        return float((prior_dof * np.log(prior_sums) - posterior_dof * np.log(posterior_sums)).sum() / 2)

    def compute_likelihood_derivatives(self, noise_variance: float) -> tuple[float, float]:
        """Compute the first and the negative second derivative of that log likelihood by log(`noise_variance`)."""
        prior_dof = NoiseModelConfig.prior_degrees_of_freedom
        replicated = self._select_replicated()
        prior_sums = prior_dof * noise_variance * replicated.variance_factors
        prior_fractions = prior_sums / (prior_sums + replicated.sums_of_squares)
        weights = (prior_dof + replicated.degrees_of_freedom) / 2
        derivative = (prior_dof / 2 - weights * prior_fractions).sum()
        information = weights @ (prior_fractions * (1 - prior_fractions))
        return float(derivative), float(information)

    def _select_replicated(self) -> ReplicateStatistics:
        """Return the statistics of the targets that are means of several values of one design."""
        is_replicated = self.degrees_of_freedom > 0
        return ReplicateStatistics(*[field[is_replicated] for field in self])
