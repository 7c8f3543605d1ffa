"""Compare the selections of `suggest(among=...)` from a list of candidates with random ones, and measure its time.

    python benchmarks/experiments/candidates.py

The candidates form clusters, as families of compounds do. Their yield is a `GaussianYieldFunction` plus noise with a
standard deviation of 1. The result of a campaign is the true rank of the best candidate that it has evaluated.
"""

import time
from typing import NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from flawed_tables import VARIABLES, GaussianYieldFunction
from pymoo_bio import BlackBox

RUN_COUNT = 10
ROUND_COUNT = 5
BATCH_SIZE = 6
CANDIDATE_COUNT = 5000
TIMING_CANDIDATE_COUNT = 100_000
_CLUSTER_COUNT = 30
_CLUSTER_STD = 0.08


class CampaignResult(NamedTuple):
    """The best true rank among the suggestions and among equally many random candidates, and the time of `suggest`."""

    best_suggested_rank: float
    best_random_rank: float
    last_suggest_seconds: float


def run_campaign(seed: int, candidate_count: int, round_count: int) -> CampaignResult:
    yield_function = GaussianYieldFunction(seed)
    rng = yield_function.rng
    black_box = BlackBox(None, VARIABLES, maximize="yield")
    cluster_centres = rng.random((_CLUSTER_COUNT, len(VARIABLES)))
    candidate_centres = rng.choice(cluster_centres, candidate_count)
    candidates = pd.DataFrame(rng.normal(candidate_centres, _CLUSTER_STD).clip(0, 1), columns=list(VARIABLES))
    true_yields = pd.Series(yield_function(candidates.to_numpy()))
    evaluated_indices = []
    for _ in range(round_count):
        start_time = time.process_time()
        suggestions = black_box.suggest(BATCH_SIZE, among=candidates, seed=seed)
        suggest_seconds = time.process_time() - start_time
        measured_yields = true_yields[suggestions.index] + rng.standard_normal(BATCH_SIZE)
        black_box.add(suggestions.assign(**{"yield": measured_yields}))
        evaluated_indices.extend(suggestions.index)
    ranks = true_yields.rank(ascending=False)
    return CampaignResult(
        best_suggested_rank=ranks[evaluated_indices].min(),
        best_random_rank=ranks.sample(len(evaluated_indices), random_state=seed).min(),
        last_suggest_seconds=suggest_seconds,
    )


def main() -> None:
    results = [run_campaign(seed, CANDIDATE_COUNT, ROUND_COUNT) for seed in range(RUN_COUNT)]
    suggested_rank, random_rank, _ = np.median(results, axis=0)
    print(f"Median best rank among {CANDIDATE_COUNT:,}: {suggested_rank:g} by suggestions, {random_rank:g} at random")
    seconds = run_campaign(0, TIMING_CANDIDATE_COUNT, 2).last_suggest_seconds
    print(f"One call among {TIMING_CANDIDATE_COUNT:,}: {seconds:.0f} s")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
