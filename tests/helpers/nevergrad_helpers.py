"""Helpers that run an algorithm in nevergrad."""

import nevergrad as ng
import numpy as np

import nevergrad_bio
from tests.helpers.common import SEED, shifted_sphere


def create_bounded_array(size=3):
    return ng.p.Array(shape=(size,), lower=-4, upper=5)


def create_optimizer(name, options, parametrization=None, budget=150, workers=1, seed=SEED):
    configured = getattr(nevergrad_bio, name).with_options(**options)
    optimizer = configured(create_bounded_array() if parametrization is None else parametrization, budget, workers)
    optimizer.parametrization.random_state = np.random.RandomState(seed)
    return optimizer


def run_sequentially(optimizer, evaluation_count, loss=shifted_sphere, violation=lambda x: None):
    values = []
    for _ in range(evaluation_count):
        candidate = optimizer.ask()
        values.append(candidate.value)
        optimizer.tell(candidate, loss(candidate.value), violation(candidate.value))
    return values


def can_reach_loss(target, optimizer, loss):
    """Return whether the remaining budget finds a loss of at most `target`. Stop at the first such loss."""
    return any(
        loss(run_sequentially(optimizer, 1, loss)[0]) <= target for _ in range(optimizer.num_ask, optimizer.budget)
    )


def run_out_of_order(optimizer, evaluation_count, workers, loss=shifted_sphere, drop_probability=0.0):
    """Keep `workers` candidates pending, and tell or drop a random one at each step. Return the values told."""
    rng = np.random.default_rng(SEED)
    pending = []
    values = []
    for step in range(evaluation_count + workers - 1):
        if step < evaluation_count:
            pending.append(optimizer.ask())
        if step >= workers - 1:
            candidate = pending.pop(rng.integers(len(pending)))
            if rng.random() >= drop_probability:
                values.append(candidate.value)
                optimizer.tell(candidate, loss(candidate.value))
    return np.array(values)
