"""The baseline NOMAD, a mesh adaptive direct search, through PyNomadBBO."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bio_bench.baselines.base import ExceptionCapturingEvaluator, count_inequalities, generate_start_points
from bio_bench.recorder import RunRecorder

_MAX_IDLE_ITERATIONS = 10
"""Iterations without an evaluation before a restart. In a small discrete space NOMAD cycles among cached points."""

_MAX_EVAL = 10**9
"""NOMAD's limit on evaluations including cache hits. Without one, it prints a message and sets its own."""


def run_nomad(
    recorder: RunRecorder,
    seed: int,
    *,
    frame: float = 0.25,
    in_middle: bool = True,
    directions: str = "N+1 NEG",
    extra_parameters: Sequence[str] = (),
) -> None:
    """Run NOMAD with the progressive barrier, or DMulti-MADS for several objectives, and restart it at random points.

    Parameters
    ----------
    frame
        The initial frame size, as a fraction of each variable's range.
    in_middle
        Whether the first start point is the centre of the box.
    directions
        The type of the ORTHO poll directions with one objective. With NOMAD's default, "N+1 QUAD", version 4.6 can
        crash the process.
    extra_parameters
        Further lines in NOMAD's parameter syntax.
    """
    import PyNomad

    rng = np.random.default_rng(seed)
    space = recorder.space
    is_free = recorder.is_free
    callbacks = _NomadCallbacks(recorder)
    should_stop = callbacks.should_stop  # keeps the bound method alive, since NOMAD holds no reference to it
    parameters = _format_parameters(recorder, frame, directions, extra_parameters)
    for unit_start in generate_start_points(recorder, rng, in_middle):
        lower, upper = recorder.free_bounds
        start = recorder.insert_fixed_variables([lower + unit_start * (upper - lower)])
        x0 = space.snap(start)[0, is_free]
        budget_at_start = int(recorder.remaining_budget)
        restart_parameters = [
            f"MAX_BB_EVAL {budget_at_start}",
            f"MAX_EVAL {_MAX_EVAL}",
            f"SEED {rng.integers(1, 1000)}",
        ]
        PyNomad.setSeed(0)  # NOMAD resets its random generator only when the seed changes
        PyNomad.setCustomMegaIterEndCallback(should_stop)
        PyNomad.optimize(
            callbacks,
            x0.tolist(),
            space.lower[is_free].tolist(),
            space.upper[is_free].tolist(),
            parameters + restart_parameters,
        )
        callbacks.raise_captured_exception()
        if recorder.remaining_budget == budget_at_start:
            raise RuntimeError("NOMAD stopped without evaluating a point.")


def _format_parameters(
    recorder: RunRecorder, frame: float, directions: str, extra_parameters: Sequence[str]
) -> list[str]:
    """Return the lines of NOMAD's parameters that all restarts share."""
    box = recorder.space.box
    is_integer = box.is_integer[recorder.is_free]
    frame_sizes = frame * box.width[recorder.is_free]
    frame_sizes = np.where(is_integer, np.ceil(frame_sizes), frame_sizes)
    input_types = np.where(is_integer, "I", "R")
    output_types = ["OBJ"] * recorder.problem.n_obj + ["PB"] * count_inequalities(recorder)
    parameters = [
        f"DIMENSION {recorder.is_free.sum()}",
        f"BB_INPUT_TYPE ({' '.join(input_types)})",
        f"BB_OUTPUT_TYPE {' '.join(output_types)}",
        f"INITIAL_FRAME_SIZE ({' '.join(map(str, frame_sizes))})",
        "DISPLAY_DEGREE 0",
        *extra_parameters,
    ]
    if recorder.problem.n_obj > 1:
        return [*parameters, "DMULTIMADS_OPTIMIZATION yes", "DIRECTION_TYPE ORTHO 2N"]
    return [*parameters, f"DIRECTION_TYPE ORTHO {directions}"]


class _NomadCallbacks(ExceptionCapturingEvaluator):
    """NOMAD's evaluation callback, and a callback that stops it after an exception or too many idle iterations."""

    _idle_iteration_count = 0

    def should_stop(self, *_: object) -> bool:
        self._idle_iteration_count += 1
        return self.captured_exception is not None or self._idle_iteration_count > _MAX_IDLE_ITERATIONS

    def __call__(self, nomad_point: Any) -> int:
        """Evaluate `nomad_point` and set its outputs. Return 1 on success, and 0 on failure."""
        self._idle_iteration_count = 0
        if not self._recorder.remaining_budget:
            return 0
        x = np.array([nomad_point.get_coord(index) for index in range(nomad_point.size())])
        point = self.evaluate_points([x])
        if point is None or not point.is_successful[0]:
            return 0
        outputs = point.objectives_and_constraints[0].tolist()
        nomad_point.setBBO(" ".join(map(repr, outputs)).encode())
        return 1
