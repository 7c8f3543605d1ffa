"""Every algorithm in nevergrad handles results that arrive out of order or are lost."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import nevergrad_bio
from tests.helpers.common import parametrize_variants, shifted_sphere
from tests.helpers.nevergrad_helpers import create_optimizer, run_out_of_order, run_sequentially

pytestmark = pytest.mark.filterwarnings("ignore::nevergrad.common.errors.NevergradWarning")


@parametrize_variants
def test_fallback_candidates_are_distinct_and_count_for_recommendation(name, options):
    optimizer = create_optimizer(name, options, budget=None)
    for _ in range(3):
        candidates = [optimizer.ask() for _ in range(40)]
        assert len({candidate.value.tobytes() for candidate in candidates[20:]}) == 20
        for candidate in reversed(candidates):
            optimizer.tell(candidate, shifted_sphere(candidate.value))
    assert optimizer.recommend().loss <= min(shifted_sphere(candidate.value) for candidate in candidates)


@parametrize_variants
def test_lost_candidates_do_not_stall_algorithm(name, options):
    optimizer = create_optimizer(name, options, budget=400, workers=2)
    X = run_out_of_order(optimizer, 400, 2, drop_probability=0.2)
    assert optimizer.recommend().loss == shifted_sphere(X).min()
    assert optimizer._optimizer._dispatcher._batch_number > 10  # fallback points alone would leave it at 0


@parametrize_variants
def test_suggested_and_unasked_points_affect_run_and_recommendation(name, options):
    optimum = np.array([0.5, 1.0, 1.5])
    optimizer = create_optimizer(name, options, budget=2)
    optimizer.suggest(optimum)
    assert_array_equal(optimizer.minimize(shifted_sphere).value, optimum)

    control = create_optimizer(name, options, budget=300)
    informed = create_optimizer(name, options, budget=300)
    run_sequentially(control, 8)
    run_sequentially(informed, 8)
    informed.tell(informed.parametrization.spawn_child(new_value=optimum), 0.0)
    assert not np.array_equal(run_sequentially(control, 40), run_sequentially(informed, 40))
    assert informed.recommend().loss == 0


@parametrize_variants
def test_dump_and_load_resume_with_pending_candidates(name, options, tmp_path):
    optimizer = create_optimizer(name, options, workers=4)
    run_out_of_order(optimizer, 45, 4)
    pending_candidates = [optimizer.ask() for _ in range(11)]
    optimizer.dump(tmp_path / "saved")
    loaded = getattr(nevergrad_bio, name).load(tmp_path / "saved")
    continuations = []
    for instance in (optimizer, loaded):
        for candidate in pending_candidates:
            instance.tell(candidate, shifted_sphere(candidate.value))
        continuations.append(run_out_of_order(instance, 60, 4))
    assert_array_equal(*continuations)
