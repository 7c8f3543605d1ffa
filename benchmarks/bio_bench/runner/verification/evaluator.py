"""Evaluates single designs of a user's problem, outside any run and bypassing any journal."""

import json
import math
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.stats import qmc

from bio_bench.recorder import NOISELESS_OUTPUT_KEY, RunRecorder
from bio_bench.runner.single_run import use_reproducible_environment
from bio_bench.specs.problems import BenchmarkProblemSpec
from pymoo_bio.blackbox.execution.journal_bypass import is_journal_bypassed
from pymoo_bio.blackbox.execution.signals import is_stop_request
from pymoo_bio.core.points import Array
from pymoo_bio.core.space import NamedSpace
from pymoo_bio.integration.pymoo.hooks import get_problem_hooks
from pymoo_bio.integration.pymoo.output_normalization import wrap_with_output_normalization
from pymoo_bio.integration.pymoo.population import OUTPUT_KEYS

MIN_PROBE_COUNT = 5
MAX_PROBE_COUNT = 32

CANDIDATE_COUNT = 1000
"""The number of fixed random designs at which an input constraint is sampled."""


class DesignEvaluator:
    """Evaluates coordinates on one instance of a problem.

    An *output vector* has the objectives that a run records (the noiseless ones, if the problem has those), then the
    total constraint violation at `violation_index`, and then the problem's F, G and H.
    """

    def __init__(self, problem_spec: BenchmarkProblemSpec) -> None:
        self._problem = problem_spec.build_problem()
        with use_reproducible_environment(0):  # the recorder reads the equality tolerance
            self._recorder = RunRecorder(self._problem, None)
        self._space = self._recorder.space
        self._output_cache: dict[tuple[bytes, int, int], Array] = {}
        optimization_config = get_problem_hooks(self._problem).optimization_config
        self.has_scaled_equality = bool(optimization_config and optimization_config.zero_equality_names)
        self.violation_index: int = self._problem.n_obj

    def evaluate(self, x: Array, repeat_index: int = 0, seed: int = 0) -> Array:
        """Return the output vector at `x`, which is all NaN if the problem raises.

        The problem is called once for each combination of the arguments, and the result is cached.
        """
        key = (x.tobytes(), repeat_index, seed)
        if key not in self._output_cache:
            try:
                self._output_cache[key] = self._call_problem(x[None], seed)
            except (Exception, SystemExit) as error:
                if is_stop_request(error):
                    raise
                output_count = 2 * self._problem.n_obj + 1 + self._problem.n_constr
                self._output_cache[key] = np.full(output_count, np.nan)
        return self._output_cache[key]

    def clear_cache(self) -> None:
        self._output_cache.clear()

    def sample_probes(self) -> Array:
        """Return a fixed Latin hypercube design that has enough rows to cover the options of each variable.

        A row that violates the input constraint is replaced by the allowed candidate that shares most of its
        categorical values.
        """
        unit_points = qmc.LatinHypercube(self._problem.n_var, rng=0).random(self._compute_probe_count())
        X = self._scale_to_space(unit_points)
        is_allowed = self._evaluate_input_constraint(X)
        if is_allowed.all():
            return X
        candidates = self._sample_candidates()
        candidates = candidates[self._evaluate_input_constraint(candidates)]
        if not len(candidates):
            return X
        is_categorical = self._space.box.is_categorical
        for row in np.flatnonzero(~is_allowed):
            match_counts = (candidates[:, is_categorical] == X[row, is_categorical]).sum(axis=1)
            best_index = match_counts.argmax()
            X[row] = candidates[best_index]
            candidates = np.roll(candidates, -best_index - 1, axis=0)  # so that the next row prefers another candidate
        return X

    def compute_allowed_mask(self) -> str:
        """Return the input constraint's values at the fixed candidates as hexadecimal bits, or "" if there is none.

        This does not evaluate the objective.
        """
        if get_problem_hooks(self._problem).input_constraint is None:
            return ""
        is_allowed = self._evaluate_input_constraint(self._sample_candidates())
        return np.packbits(is_allowed).tobytes().hex()

    def encode_design(self, design: dict[str, Any]) -> Array | None:
        """Return the coordinates of a run's stored `design`, or None if the problem's `decode` cannot be inverted.

        Invertibility is tested by a round trip of the probes through `decode` and JSON.
        """
        with suppress(TypeError, ValueError, LookupError):
            for x in self.sample_probes():
                stored_form = json.loads(json.dumps(self._recorder.decode_design(x), default=str))
                if not np.allclose(self._encode_values(stored_form), x, rtol=1e-12, atol=0):
                    return None
            return self._encode_values(design)
        return None

    def _compute_probe_count(self) -> int:
        probe_count = MIN_PROBE_COUNT
        if isinstance(self._space, NamedSpace):
            for variable_type in self._space.element_types.values():
                if variable_type.declared_options:
                    probe_count = max(probe_count, len(variable_type.declared_options))
        return min(probe_count, MAX_PROBE_COUNT)

    def _encode_values(self, design: dict[str, Any]) -> Array:
        point = design if isinstance(self._space, NamedSpace) else list(design.values())
        return self._space.encode([point])[0]

    def _call_problem(self, X: Array, seed: int) -> Array:
        """Return the output vector of the single row of `X`."""
        with use_reproducible_environment(seed), is_journal_bypassed.set(True), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if hasattr(self._problem, "reseed"):
                self._problem.reseed(seed + 1)
            out = wrap_with_output_normalization(self._problem).evaluate(
                self._space.decode(X), return_values_of=OUTPUT_KEYS, return_as_dictionary=True
            )
            objectives = out.get(NOISELESS_OUTPUT_KEY, out["F"])
            violation = self._recorder.evaluate_points(X, out | {"F": objectives}).cv
        blocks = [objectives, violation, *(out.get(key, ()) for key in OUTPUT_KEYS)]
        return np.concatenate([np.ravel(block) for block in blocks], dtype=float)

    def _sample_candidates(self) -> Array:
        unit_points = np.random.default_rng(0).random((CANDIDATE_COUNT, self._problem.n_var))
        return self._scale_to_space(unit_points)

    def _scale_to_space(self, unit_points: Array) -> Array:
        """Map `unit_points` to valid coordinates, with conditional variables and permutations in canonical form."""
        X = self._space.snap(self._space.box.scale(unit_points))
        return self._space.encode(self._space.decode(X))  # the round trip yields the canonical form

    def _evaluate_input_constraint(self, X: Array) -> Array:
        """Return a mask of the rows of `X` that satisfy the input constraint. Without one, all rows do."""
        input_constraint = get_problem_hooks(self._problem).input_constraint
        if input_constraint is None:
            return np.ones(len(X), bool)
        return np.array([input_constraint(point) for point in self._space.decode(X)])


def has_failed(outputs: Array) -> bool:
    """Return whether an output vector is that of a failed evaluation."""
    return not math.isfinite(outputs[0])
