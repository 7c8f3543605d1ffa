"""The baseline BiteOpt, in the build of the fcmaes package."""

import numpy as np
from scipy.optimize import Bounds

from bio_bench.baselines.base import NativeObjective, compute_feasibility_first_loss
from bio_bench.recorder import RunRecorder
from pymoo_bio.core.points import Array, Points


def run_biteopt(recorder: RunRecorder, seed: int, *, depth: int = 1) -> None:
    """Run BiteOpt, and restart it when it stalls. `depth` is its parameter M.

    It has no constraint handling, so the loss ranks infeasible points last, by their violation.
    """
    from fcmaes import bitecpp

    def compute_losses(points: Points) -> Array:
        if recorder.problem.n_constr:
            return compute_feasibility_first_loss(points.f, points.cv)
        return points.f

    rng = np.random.default_rng(seed)
    objective = NativeObjective(recorder, compute_losses)
    while recorder.remaining_budget:
        result = bitecpp.minimize(
            lambda x: float(objective([np.array(x)])[0]),
            Bounds(*recorder.free_bounds),
            max_evaluations=int(recorder.remaining_budget),
            M=depth,
            stall_criterion=1,
            rg=rng,
        )
        objective.raise_captured_exception()
        if not result.success:
            raise RuntimeError("BiteOpt failed, and fcmaes reports no cause.")
