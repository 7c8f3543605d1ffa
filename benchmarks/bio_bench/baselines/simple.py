"""The two baselines that need no further library: random search and multi-start SLSQP."""

import numpy as np

from bio_bench.recorder import RunRecorder
from pymoo_bio.core.local_search.slsqp import SlsqpLocalSearch
from pymoo_bio.core.points import Array
from pymoo_bio.core.space import Box

_RANDOM_SEARCH_BATCH_SIZE = 100


def run_random_search(recorder: RunRecorder, seed: int) -> None:
    """Evaluate uniformly sampled points."""
    rng = np.random.default_rng(seed)
    while recorder.remaining_budget:
        recorder.evaluate(_sample_uniform_points(recorder.space.box, rng, _RANDOM_SEARCH_BATCH_SIZE))


def run_slsqp(recorder: RunRecorder, seed: int) -> None:
    """Run SLSQP, the local search of `polish=True`, with restarts from uniformly sampled points."""
    rng = np.random.default_rng(seed)
    box = recorder.space.box
    while recorder.remaining_budget:
        start_point = recorder.evaluate_points(_sample_uniform_points(box, rng, 1))
        SlsqpLocalSearch(start_point, box).run(recorder.evaluate_points)


def _sample_uniform_points(box: Box, rng: np.random.Generator, point_count: int) -> Array:
    return box.clip(box.scale(rng.random((point_count, box.n_var))))
