"""Multi-objective survivor selection, checked against pymoo's non-dominated sorting and hypervolume."""

import tracemalloc

import numpy as np
import pytest
from pymoo.indicators.hv import HV
from pymoo.util.nds.non_dominated_sorting import NonDominatedSorting

from pymoo_bio.core import survival
from pymoo_bio.core.points import Points
from pymoo_bio.core.survival import compute_pareto_ranks, select_front_subset, select_survivors
from tests.helpers.common import SEED


@pytest.mark.parametrize("n_obj", [2, 3, 5])
def test_pareto_ranks_match_pymoo(n_obj):
    F = np.random.default_rng(SEED).integers(6, size=(80, n_obj)).astype(float)
    _, expected_ranks = NonDominatedSorting().do(F, return_rank=True)
    assert compute_pareto_ranks(F).tolist() == expected_ranks.tolist()


@pytest.mark.parametrize("n_obj", [2, 3, 5])
def test_front_subset_has_larger_hypervolume_than_random_subsets(n_obj):
    rng = np.random.default_rng(SEED)
    F = np.abs(rng.normal(size=(200, n_obj))) ** 2
    F /= np.linalg.norm(F, axis=1, keepdims=True)
    rows = select_front_subset(F, 20)
    hypervolume = HV(ref_point=np.full(n_obj, 1.1))
    assert len(set(rows)) == 20
    assert hypervolume(F[rows]) > max(hypervolume(rng.permutation(F)[:20]) for _ in range(20))


@pytest.mark.parametrize("n_obj", [3, 5])
def test_large_front_is_pruned_in_blocks_without_full_distance_matrix(n_obj, monkeypatch):
    monkeypatch.setattr(survival, "_BLOCK_SIZE", 100)
    rng = np.random.default_rng(SEED)
    F = np.abs(rng.normal(size=(2000, n_obj)))
    F /= np.linalg.norm(F, axis=1, keepdims=True)
    F = F[np.argsort(F[:, 0])]  # so that no block covers the front
    tracemalloc.start()
    rows = select_front_subset(F, 20)
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    hypervolume = HV(ref_point=np.full(n_obj, 1.1))
    assert peak_bytes < len(F) ** 2 / 4  # the full matrix has 8 bytes per pair
    assert len(set(rows)) == 20
    assert hypervolume(F[rows]) > max(hypervolume(rng.permutation(F)[:20]) for _ in range(20))


def test_survivors_are_ordered_by_feasibility_then_violation_with_failures_last():
    F = np.array([[np.nan, 0], [0, 0], [5, 5], [1, 2], [0, 0], [2, 1]])
    points = Points.from_results(np.arange(6.0)[:, None], F, np.array([[0], [2], [0], [0], [1], [0.0]]))
    assert select_survivors(points, 6).X.ravel().tolist() == [3, 5, 2, 4, 1, 0]
