"""Baselines that use the residuals of a fit: DFO-LS, and SciPy's `least_squares`.

Both work in the unit cube, with the same logarithmic scales that Menagerie selects initially. They start at its centre,
as Menagerie does, and restart from a uniformly sampled point after convergence.
"""

from collections.abc import Iterator

import numpy as np
from scipy import optimize

from bio_bench.baselines.base import generate_start_points
from bio_bench.recorder import RunRecorder
from pymoo_bio.core.bayesian.transforms.log_scale import select_initial_log_scales
from pymoo_bio.core.points import Array
from pymoo_bio.core.space.log_transform import LogTransform
from pymoo_bio.integration.pymoo.hooks import get_problem_hooks
from pymoo_bio.integration.pymoo.population import RAW_OUTPUTS_KEY

_MAX_ABSOLUTE_RESIDUAL = 1e50  # so that its square is finite

_CONVERGENCE_TOLERANCE = 1e-5
"""For the sum of squares and for steps in the unit cube. Below it, a restart is worth more than further digits."""


class _ResidualFunction:
    """The residuals of a fit as a function of a point `u` in the unit cube of the free variables.

    A failed evaluation returns twice the latest successful residuals, so that the solver rejects the step. The
    residuals at the current start point are cached.
    """

    _start_point: Array
    _start_residuals: Array
    _latest_residuals: Array

    def __init__(self, recorder: RunRecorder) -> None:
        optimization_config = get_problem_hooks(recorder.problem).optimization_config
        assert optimization_config is not None
        box = recorder.space.box
        self._recorder = recorder
        self._optimization_config = optimization_config
        self._transform = LogTransform(box, select_initial_log_scales(box, optimization_config))

    def __call__(self, u: Array) -> Array:
        if np.allclose(u, self._start_point, rtol=0, atol=1e-15):
            return self._start_residuals
        is_successful = self._try_update_residuals(u)
        return self._latest_residuals if is_successful else 2 * self._latest_residuals

    def generate_valid_start_points(self, seed: int) -> Iterator[Array]:
        """Yield start points at which the evaluation succeeds, until the budget is exhausted."""
        for u in generate_start_points(self._recorder, np.random.default_rng(seed)):
            if self._try_update_residuals(u):
                self._start_point = u
                self._start_residuals = self._latest_residuals
                yield u.copy()

    def _try_update_residuals(self, u: Array) -> bool:
        """Evaluate `u`. If all its residuals are finite, store them as the latest ones and return True."""
        recorder = self._recorder
        U = np.zeros((1, len(recorder.is_free)))
        U[0, recorder.is_free] = u
        X = self._transform.inverse_transform(self._transform.box.scale(U))
        out = recorder.evaluate(recorder.space.box.clip(X))
        residuals = self._optimization_config.compute_residuals(out[RAW_OUTPUTS_KEY][0])
        if not np.isfinite(residuals).all():
            return False
        self._latest_residuals = residuals.clip(-_MAX_ABSOLUTE_RESIDUAL, _MAX_ABSOLUTE_RESIDUAL)
        return True


def run_dfols(recorder: RunRecorder, seed: int, *, radius: float = 0.05) -> None:
    """Run DFO-LS with the initial trust-region `radius`."""
    from dfols import solve

    residual_function = _ResidualFunction(recorder)
    for x0 in residual_function.generate_valid_start_points(seed):
        max_evaluations = int(recorder.remaining_budget) + len(x0) + 2  # beyond the budget: the recorder ends the run
        solve(
            residual_function,
            x0,
            bounds=(np.zeros(len(x0)), np.ones(len(x0))),
            rhobeg=radius,
            rhoend=_CONVERGENCE_TOLERANCE,
            maxfun=max_evaluations,
            do_logging=False,
        )


def run_least_squares(recorder: RunRecorder, seed: int, *, step: float = 1e-3, method: str = "trf") -> None:
    """Run SciPy's `least_squares`. The default finite-difference `step` suits outputs that are rounded to 6 digits."""
    residual_function = _ResidualFunction(recorder)
    for x0 in residual_function.generate_valid_start_points(seed):
        # SciPy's finite-difference step is relative to the point, so the unit cube is shifted to [1, 2].
        optimize.least_squares(
            lambda x: residual_function(x - 1),
            x0 + 1,
            bounds=(1, 2),
            method=method,
            diff_step=step,
            ftol=_CONVERGENCE_TOLERANCE,
            xtol=_CONVERGENCE_TOLERANCE,
        )
