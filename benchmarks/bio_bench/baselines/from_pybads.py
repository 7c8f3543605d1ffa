"""The baseline BADS, Bayesian adaptive direct search, through PyBADS."""

import numpy as np

from bio_bench.baselines.base import WorstValueImputer
from bio_bench.recorder import RunRecorder
from pymoo_bio.core.points import Array


class _InitialPointError(BaseException):
    """Restarts BADS if no evaluation has succeeded yet, since it requires a finite value at its initial point."""


def run_bads(recorder: RunRecorder, seed: int, *, noisy: bool = False) -> None:
    """Run BADS with restarts from uniformly sampled points. Passing it `noisy` saves its own test for noise."""
    from pybads import BADS

    rng = np.random.default_rng(seed)
    imputer = WorstValueImputer()
    lower, upper = recorder.free_bounds

    def evaluate_objective(x: Array) -> float:
        point = recorder.evaluate_points(recorder.insert_fixed_variables([x]))
        outputs = imputer.impute_outputs(point)
        if outputs is None:
            raise _InitialPointError
        return float(outputs[0])

    while recorder.remaining_budget:
        options = {"display": "off", "uncertainty_handling": noisy, "random_seed": int(rng.integers(2**31))}
        x0 = rng.uniform(lower, upper)
        try:
            # The plausible bounds equal the hard bounds.
            BADS(evaluate_objective, x0, lower, upper, lower, upper, options=options).optimize()
        except _InitialPointError:
            continue
