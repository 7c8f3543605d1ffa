"""The pairwise comparison of algorithms that all results pages use, and the scores and ranks that follow from it.

A `median_results` argument is a table from `compute_median_results`, indexed by algorithm and problem.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import stats

import records
from bio_bench.analysis.pairwise import compute_median_results, count_wins_ties_losses
from pymoo_bio.core.points import Array
from studies import SWARMS

MENAGERIE = "Menagerie"

MARGIN = 0.01
"""The relative difference up to which two errors tie. A smaller difference is irrelevant in engineering practice."""

_SIGNIFICANCE_LEVEL = 0.05

type MarkdownRows = list[list[str]]
"""The cells of a table, with the header as the first row."""

type RunsByColumn = Mapping[str, pd.DataFrame]
"""The runs that each column of a table summarizes, by the column's title."""


def compare_algorithms(median_results: pd.DataFrame, algorithm: str, baseline: str) -> tuple[int, int, int]:
    """Return the numbers of problems on which `algorithm` wins, ties and loses against `baseline`."""
    return count_wins_ties_losses(median_results, algorithm, baseline, MARGIN, records.DIGIT_COUNT)


def format_score(median_results: pd.DataFrame, algorithm: str, baseline: str) -> str:
    """Return the wins and losses of `algorithm` as "3 : 1", with an asterisk if a sign test gives p < 0.05.

    The score is empty if `baseline` has no results.
    """
    if baseline not in median_results.index:
        return ""
    wins, _, losses = compare_algorithms(median_results, algorithm, baseline)
    score = f"{wins} : {losses}"
    if wins + losses > 0 and stats.binomtest(wins, wins + losses).pvalue < _SIGNIFICANCE_LEVEL:
        score += "*"
    return score


def create_baseline_table(runs_by_column: RunsByColumn) -> MarkdownRows:
    """Create a table of Menagerie's score against each baseline, with the strongest baseline first."""
    column_medians = [compute_median_results(runs) for runs in runs_by_column.values()]
    algorithms = {algorithm for runs in runs_by_column.values() for algorithm in runs["algorithm"]}
    baselines = algorithms - {MENAGERIE, *SWARMS}

    def compute_loss_fraction(baseline: str) -> float:
        """Compute Menagerie's losses as a fraction of its wins and losses against `baseline`, over all columns."""
        counts = [
            compare_algorithms(medians, MENAGERIE, baseline) for medians in column_medians if baseline in medians.index
        ]
        wins, _, losses = np.sum(counts, axis=0)
        return losses / max(wins + losses, 1)

    rows = [["Menagerie against", *runs_by_column]]
    for baseline in sorted(baselines, key=lambda baseline: (-compute_loss_fraction(baseline), baseline)):
        scores = [format_score(medians, MENAGERIE, baseline) for medians in column_medians]
        rows.append([f"`{baseline}`", *scores])
    return rows


def compute_mean_ranks(median_results: pd.DataFrame) -> pd.Series:
    """Compute each algorithm's mean rank over the problems.

    Its rank on a problem is 1, plus its losses against the other algorithms, plus half of its ties.
    """
    algorithms = median_results.index.unique("algorithm")
    problem_count = median_results.index.unique("problem").size
    mean_ranks = {}
    for algorithm in algorithms:
        counts = [compare_algorithms(median_results, algorithm, baseline) for baseline in algorithms.drop(algorithm)]
        _, ties, losses = np.sum(counts, axis=0)
        mean_ranks[algorithm] = 1 + (losses + ties / 2) / problem_count
    return pd.Series(mean_ranks)


def expand_curve(curve: str, budget: int, initial_value: float = np.inf) -> Array:
    """Convert a `curve` of steps `n_eval:value` to its value after each evaluation, with shape (budget,).

    The value before the first step is `initial_value`.
    """
    values = np.full(budget, initial_value)
    for step in curve.split():
        n_eval, value = step.split(":")
        values[int(n_eval) - 1 :] = float(value)
    return values
