"""A ranking by win rate in pairwise comparisons, each of which compares two algorithms' median runs on one problem.

Unlike Friedman ranks, win rates do not require every algorithm to have run on every problem.
"""

import math
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from bio_bench.analysis.errors import OBJECTIVE_DIGITS, compute_resolution
from bio_bench.analysis.statistics import is_feasible
from bio_bench.exceptions import StudyError

DEFAULT_MARGIN = 1e-6
"""The relative difference up to which two median errors are a tie."""
_MIN_ABSOLUTE_TOLERANCE = 1e-8


class WinTieLossCounts(NamedTuple):
    """The numbers of problems on which one algorithm is better than, tied with and worse than another."""

    wins: int
    ties: int
    losses: int


def validate_margin(margin: object) -> None:
    if isinstance(margin, bool) or not isinstance(margin, Real) or not 0 <= float(margin) < 1:
        raise StudyError(f"margin must be a fraction in [0, 1), such as 0.01 for 1%, got {margin!r:.80}.")


def compute_median_results(runs: pd.DataFrame) -> pd.DataFrame:
    """Return the median `cv`, `f` and `best_known` of `runs`, indexed by algorithm and problem.

    `f` counts as infinite in an infeasible run, and `cv` also does in a failed run. `best_known` is NaN if `runs` has
    no such column.
    """
    is_feasible_run = is_feasible(runs)
    has_failed = ~is_feasible_run & ((runs["error"] != "") | (runs["cv"] == 0))
    results = runs.assign(
        cv=runs["cv"].mask(has_failed, math.inf),
        f=runs["f"].where(is_feasible_run, math.inf),
        best_known=runs.get("best_known", math.nan),
    )
    return results.groupby(["algorithm", "problem"], sort=False)[["cv", "f", "best_known"]].median()


def count_wins_ties_losses(
    median_results: pd.DataFrame,
    first_algorithm: str,
    second_algorithm: str,
    margin: float = DEFAULT_MARGIN,
    digit_count: int = OBJECTIVE_DIGITS,
) -> WinTieLossCounts:
    """Compare `first_algorithm` with `second_algorithm` on their common problems in `median_results`.

    Two feasible medians are compared by error, and any others by constraint violation. They are a tie if they differ
    by at most the fraction `margin` of the larger one, or only by rounding the objective to `digit_count` significant
    digits. Without a known optimum, the objective is used as the error.
    """
    first, second = median_results.loc[first_algorithm].align(median_results.loc[second_algorithm], join="inner")
    are_both_feasible = (first["cv"] == 0) & (second["cv"] == 0)
    optima = first["best_known"].fillna(0)
    first_values = np.where(are_both_feasible, first["f"] - optima, first["cv"])
    second_values = np.where(are_both_feasible, second["f"] - optima, second["cv"])

    # The factor 1.5 accepts a difference of one unit in the last digit, but not of two.
    rounding_tolerances = [1.5 * compute_resolution(optimum, digit_count) for optimum in optima]
    atol = np.where(are_both_feasible, np.maximum(rounding_tolerances, _MIN_ABSOLUTE_TOLERANCE), 0)
    is_tie = np.isclose(first_values, second_values, margin, atol)
    is_tie |= np.isclose(second_values, first_values, margin, atol)  # `isclose` is not symmetric
    is_win = ~is_tie & (first_values < second_values)
    is_loss = ~is_tie & (first_values > second_values)
    return WinTieLossCounts(int(is_win.sum()), int(is_tie.sum()), int(is_loss.sum()))


def rank_by_win_rate(runs: pd.DataFrame, reference: str | None = None, margin: float = DEFAULT_MARGIN) -> pd.DataFrame:
    """Return a row per algorithm, in descending order of its win rate `won`. A tie counts as half a win.

    The columns `ahead`, `level` and `behind` are the wins, ties and losses of `reference` against the row's algorithm.
    If `reference` is None or has no runs, the algorithm of the first row is the reference.
    """
    median_results = compute_median_results(runs)
    algorithms = set(runs["algorithm"])
    rows = []
    for algorithm, algorithm_runs in runs.groupby("algorithm", sort=False):
        rows.append(
            {
                "algorithm": algorithm,
                "problems": algorithm_runs["problem"].nunique(),
                "runs": int(algorithm_runs.groupby("problem").size().min()),
                "won": _compute_win_rate(median_results, algorithm, algorithms - {algorithm}, margin),
                "feasible_rate": is_feasible(algorithm_runs).mean(),
                "failed": int((algorithm_runs["error"] != "").sum()),
                "seconds_per_suggestion": (algorithm_runs["own_seconds"] / algorithm_runs["n_eval"]).median(),
            }
        )
    ranking = pd.DataFrame(rows).sort_values("won", ascending=False, kind="stable", ignore_index=True)
    if reference is None or reference not in algorithms:
        reference = str(ranking["algorithm"][0])
    counts = pd.DataFrame(
        [count_wins_ties_losses(median_results, reference, algorithm, margin) for algorithm in ranking["algorithm"]]
    )
    return ranking.assign(
        reference=reference, ahead=counts["wins"], level=counts["ties"], behind=counts["losses"], margin=margin
    )


def _compute_win_rate(median_results: pd.DataFrame, algorithm: str, other_algorithms: set[str], margin: float) -> float:
    """Return the win rate of `algorithm` against `other_algorithms`, or NaN if they have no problem in common."""
    score = 0.0
    comparison_count = 0
    for other_algorithm in other_algorithms:
        counts = count_wins_ties_losses(median_results, algorithm, other_algorithm, margin)
        score += counts.wins + counts.ties / 2
        comparison_count += sum(counts)
    return score / comparison_count if comparison_count else math.nan
