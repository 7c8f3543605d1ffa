"""KeyboardInterrupt in `minimize`, and logarithmic variables in `PymooFunction`."""

import nevergrad as ng
import numpy as np
import pytest

import nevergrad_bio
from pymoo_bio import BlackBox, Log
from tests.helpers.common import SEED, shifted_sphere


def test_interrupted_minimize_reports_best_loss_and_can_resume():
    losses = []

    def compute_loss(x):
        losses.append(float(shifted_sphere(x)))
        if len(losses) == 8:
            raise KeyboardInterrupt
        return losses[-1]

    optimizer = nevergrad_bio.Menagerie(ng.p.Array(shape=(3,), lower=-4, upper=5), budget=30)
    with pytest.raises(KeyboardInterrupt, match="minimize again") as exc_info:
        optimizer.minimize(compute_loss)
    assert f"F = {min(losses[:7]):.7g}" in str(exc_info.value)
    assert optimizer.minimize(compute_loss).loss == min(losses[:7] + losses[8:])


@pytest.mark.parametrize(
    "optimizer_factory", [ng.optimizers.RandomSearch, nevergrad_bio.ARO.with_options(pop_size=400)]
)
def test_pymoo_function_preserves_logarithmic_scale(optimizer_factory):
    problem = BlackBox(lambda rate: rate, {"rate": Log(1e-9, 1)})
    function = nevergrad_bio.PymooFunction(problem)
    function.parametrization.random_state = np.random.RandomState(SEED)
    optimizer_factory(function.parametrization, budget=400).minimize(function)
    assert np.log10(problem.history()["rate"]).median() == pytest.approx(-4.5, abs=1)
