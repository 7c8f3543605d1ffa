"""Rank tests. They are exact or use permutations where ties or small samples invalidate the asymptotic p-value."""

import itertools
import math

import numpy as np
from scipy import stats

from pymoo_bio.core.points import Array

ALPHA = 0.05
"""The significance level of all tests."""

_MAX_EXACT_RUNS = 120  # in both samples together
_MAX_EXACT_PROBLEMS = 300
_MAX_PERMUTED_RANKS = 300  # problems times algorithms
_PERMUTATION_COUNT = 20_000
_MIN_PERMUTATION_P = 10 / _PERMUTATION_COUNT  # a smaller p rests on too few permutations, so the asymptotic one is used


def apply_holm_correction(p_values: list[float]) -> Array:
    """Return `p_values` adjusted for multiple tests by Holm's step-down method, in their original order."""
    adjusted_p_values = np.array(p_values, dtype=float)
    order = np.argsort(adjusted_p_values)
    factors = np.arange(len(order), 0, -1)
    adjusted_p_values[order] = np.maximum.accumulate(np.minimum(adjusted_p_values[order] * factors, 1.0))
    return adjusted_p_values


def compute_effect_size(first: Array, second: Array) -> float:
    """Return Vargha and Delaney's A: the probability that a value of `first` is below one of `second`.

    Ties count half.
    """
    return float((1 + np.sign(second - first[:, None]).mean()) / 2)


def compute_rank_sum_p(first: Array, second: Array) -> float:
    """Return the two-sided p-value of Wilcoxon's rank-sum test, conditional on the observed ties."""
    ranks = _compute_doubled_ranks(np.concatenate([first, second]))
    first_size = len(first)
    observed_sum = int(ranks[:first_size].sum())
    if len(ranks) <= _MAX_EXACT_RUNS:
        # subset_counts[k, s] is the number of subsets of k ranks whose sum is s.
        subset_counts = np.zeros((first_size + 1, ranks.sum() + 1))
        subset_counts[0, 0] = 1
        for rank in ranks:
            subset_counts[1:, rank:] += subset_counts[:-1, :-rank].copy()
        return _compute_two_sided_p(subset_counts[first_size], observed_sum)

    unique_ranks, tie_sizes = np.unique(ranks, return_counts=True)
    has_large_tie = tie_sizes.max() >= 0.1 * len(ranks)
    has_small_sample = min(first_size, len(second)) < 20
    if has_large_tie or has_small_sample:
        rng = np.random.default_rng(0)
        sampled_counts = rng.multivariate_hypergeometric(tie_sizes, first_size, _PERMUTATION_COUNT)
        rank_sums = np.append(sampled_counts @ unique_ranks, observed_sum)
        p_value = _compute_two_sided_p(np.bincount(rank_sums), observed_sum)
        if p_value >= _MIN_PERMUTATION_P:
            return p_value
    return float(stats.mannwhitneyu(first, second, method="asymptotic").pvalue)


def compute_signed_rank_p(differences: list[float]) -> float:
    """Return the two-sided p-value of Wilcoxon's signed-rank test, conditional on the ties. Zeros are discarded."""
    nonzero_differences = np.array([difference for difference in np.round(differences, 12) if difference])
    if len(nonzero_differences) > _MAX_EXACT_PROBLEMS:
        return float(stats.wilcoxon(nonzero_differences, correction=True).pvalue)
    ranks = _compute_doubled_ranks(np.abs(nonzero_differences))
    # subset_counts[s] is the number of assignments of signs whose positive ranks have the sum s.
    subset_counts = np.zeros(ranks.sum() + 1)
    subset_counts[0] = 1
    for rank in ranks:
        subset_counts[rank:] += subset_counts[:-rank].copy()
    return _compute_two_sided_p(subset_counts, int(ranks[nonzero_differences > 0].sum()))


def compute_friedman_p(ranks: Array) -> float:
    """Return the p-value of Friedman's test for `ranks` of shape (problems, algorithms).

    A small study uses all permutations within the rows, or a random sample of them.
    """
    n_problems, n_algorithms = ranks.shape
    if not np.ptp(ranks):
        return 1.0
    if ranks.size <= _MAX_PERMUTED_RANKS:
        if math.factorial(n_algorithms) ** (n_problems - 1) <= _PERMUTATION_COUNT:
            rank_sums = ranks[:1]  # by symmetry, the first row needs no permuting
            for row in ranks[1:]:
                permuted_rows = np.array(list(itertools.permutations(row)))
                rank_sums = (rank_sums[:, None] + permuted_rows).reshape(-1, n_algorithms)
            return _compute_friedman_tail(rank_sums, ranks)
        rng = np.random.default_rng(0)
        rank_sums = np.zeros((_PERMUTATION_COUNT, n_algorithms))
        for row in ranks:
            rank_sums += rng.permuted(np.tile(row, (_PERMUTATION_COUNT, 1)), axis=1)
        p_value = _compute_friedman_tail(np.vstack([rank_sums, ranks.sum(axis=0)]), ranks)
        if p_value >= _MIN_PERMUTATION_P:
            return p_value
    return float(stats.friedmanchisquare(*ranks.T).pvalue)


def compute_friedman_statistic(ranks: Array) -> float:
    """Return Friedman's tie-corrected chi-square for `ranks` of shape (problems, algorithms), or 0 if all are tied."""
    return float(stats.friedmanchisquare(*ranks.T).statistic) if np.ptp(ranks) else 0.0


def has_too_few_problems(n_algorithms: int, n_problems: int) -> bool:
    """Return whether even a win on every problem is insignificant after Holm's correction over all pairs."""
    return 2 * math.comb(n_algorithms, 2) >= ALPHA * 2 ** min(n_problems, 60)


def _compute_friedman_tail(permuted_rank_sums: Array, ranks: Array) -> float:
    """Return the fraction of the rows of `permuted_rank_sums` whose sum of squares is at least the observed one."""
    permuted_statistics = (permuted_rank_sums**2).sum(axis=1)
    observed_statistic = (ranks.sum(axis=0) ** 2).sum()
    return float((permuted_statistics >= observed_statistic - 1e-9).mean())


def _compute_doubled_ranks(values: Array) -> Array:
    """Return twice the mid-ranks of `values`, which are integers even with ties."""
    return np.rint(2 * stats.rankdata(values)).astype(int)


def _compute_two_sided_p(frequencies: Array, observed_sum: int) -> float:
    """Return the two-sided p-value of `observed_sum`, where `frequencies[s]` is the null frequency of the sum s."""
    lower_tail = frequencies[: observed_sum + 1].sum()
    upper_tail = frequencies[observed_sum:].sum()
    return float(min(2 * min(lower_tail, upper_tail) / frequencies.sum(), 1.0))
