"""Compares a user's problem with the outputs that a study has stored for it."""

import json
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bio_bench.runner.verification.evaluator import DesignEvaluator, has_failed
from bio_bench.specs.problems import BenchmarkProblemSpec
from pymoo_bio.core.points import Array

MAX_SAMPLE_COUNT = 10
"""The number of evaluations of one design after which a difference that noise does not explain counts as a change."""

ROUNDING_TOLERANCE = 1e-13
"""Relative to an output's typical magnitude, since a value near 0 may result from cancellation."""


class OutputTolerance(NamedTuple):
    """The accepted difference between a stored and a new output.

    `relative` is a fraction of the stored value or of the output's range, whichever is smaller. Under noise, the mean
    of the repeats may differ by `std_count` standard deviations.
    """

    relative: float
    std_count: float


PROBE_TOLERANCE = OutputTolerance(relative=1e-9, std_count=6)
# A run's result was evaluated in a batch, perhaps in single precision, and is the minimum of many noisy values.
RESULT_TOLERANCE = OutputTolerance(relative=1e-6, std_count=10)


class ReferenceEvaluation(NamedTuple):
    """Stored `outputs` at the coordinates `x`.

    A probe has a complete output vector (see `DesignEvaluator`). A run's result has only the objectives and the
    violation.
    """

    x: Array
    outputs: Array
    is_probe: bool


class _ProbeEvaluations(NamedTuple):
    """The coordinates and the output vectors of the probes, with a row per probe."""

    X: Array
    outputs: Array


class ProblemVerifier:
    """Verifies a problem at its probes, which are fixed designs across the space, and at the results of runs.

    The results alone would miss a relaxed constraint, or any change far from the optimum.
    """

    def __init__(self, problem_spec: BenchmarkProblemSpec) -> None:
        self._evaluator = DesignEvaluator(problem_spec)

    def record_probes(self) -> str:
        """Evaluate the probes, and return the JSON for the column `problems.probes`.

        Under noise it has the median of three evaluations, since a stored outlier would never reproduce.
        """
        X, outputs = self._current_probes
        if self.is_noisy(seed=0):
            repeats = [[self._evaluator.evaluate(x, repeat_index) for x in X] for repeat_index in range(3)]
            outputs = np.sort(repeats, axis=0)[1]  # unlike np.median, this ranks NaN last
        allowed_mask = self._evaluator.compute_allowed_mask()
        return json.dumps({"X": X.tolist(), "outputs": outputs.tolist(), "allowed": allowed_mask})

    def compare_probes(self, stored_json: str) -> str | None:
        """Return a description of the first difference from the stored probes, or None if they reproduce."""
        stored_probes = json.loads(stored_json)
        if stored_probes["allowed"] != self._evaluator.compute_allowed_mask():
            return "`allowed` accepts other designs"
        references = [
            ReferenceEvaluation(np.array(x), np.array(outputs), is_probe=True)
            for x, outputs in zip(stored_probes["X"], stored_probes["outputs"])
        ]
        return self.compare_references(references)

    def read_results(self, runs: pd.DataFrame) -> list[ReferenceEvaluation]:
        """Return the finite results of those `runs` whose coordinates can be recovered from the stored design.

        The result of a multi-objective run is the first design of its front.
        """
        references = []
        for run in runs.itertuples():
            design: Any = json.loads(run.design)
            outputs = [run.f, run.cv]
            if design and isinstance(design, list):
                outputs = [*design[0]["F"], 0.0]  # a front has only feasible points
                design = design[0]["X"]
            if self._evaluator.has_scaled_equality:  # each run has its own scale, so its violation is not comparable
                outputs.pop()
            if not design or not np.isfinite(outputs).all():
                continue
            x = self._evaluator.encode_design(design)
            if x is not None:
                references.append(ReferenceEvaluation(x, np.array(outputs), is_probe=False))
        return references

    def compare_references(self, references: list[ReferenceEvaluation], accept_noise: bool = False) -> str | None:
        """Return a description of the first of `references` that does not reproduce, or None if all do.

        With `accept_noise`, an output that varies between repeats is not compared.
        """
        for reference in references:
            if difference := self._compare_reference(reference, accept_noise):
                return difference
        return None

    def is_noisy(self, seed: int = 1) -> bool:
        """Return whether the first successful probe gives other outputs with `seed`. Probes are recorded with 0."""
        probes = self._current_probes
        for x, outputs in zip(probes.X, probes.outputs):
            if not has_failed(outputs):
                repeated_outputs = self._evaluator.evaluate(x, repeat_index=1, seed=seed)
                return not np.array_equal(outputs, repeated_outputs, equal_nan=True)
        return False

    def clear_cache(self) -> None:
        """Make later comparisons evaluate the problem again."""
        self._evaluator.clear_cache()

    @cached_property
    def _current_probes(self) -> _ProbeEvaluations:
        """The probes with their current outputs. A failed evaluation is retried once, since it may be transient."""
        X = self._evaluator.sample_probes()
        rows = []
        for x in X:
            outputs = self._evaluator.evaluate(x)
            if has_failed(outputs):
                outputs = self._evaluator.evaluate(x, repeat_index=1)
            rows.append(outputs)
        return _ProbeEvaluations(X, np.array(rows))

    def _compare_reference(self, reference: ReferenceEvaluation, accept_noise: bool) -> str | None:
        """Evaluate the design until each output has matched, within rounding or within the noise of the repeats.

        Return a description of the first output that has not matched after `MAX_SAMPLE_COUNT` evaluations, or None.
        """
        expected = reference.outputs
        tolerance = PROBE_TOLERANCE if reference.is_probe else RESULT_TOLERANCE
        max_difference = self._compute_max_difference(expected, tolerance)
        has_matched = np.zeros(len(expected), bool)
        samples = []
        for repeat_index in range(MAX_SAMPLE_COUNT):
            seed = 0 if reference.is_probe else repeat_index  # with the recorded seed, seeded noise reproduces exactly
            actual = self._evaluator.evaluate(reference.x, repeat_index, seed)[: len(expected)]
            samples.append(actual)
            finite_samples = pd.DataFrame(samples).where(np.isfinite(samples))
            mean = finite_samples.mean().to_numpy()
            std = finite_samples.std().fillna(0).to_numpy()
            has_matched |= np.isclose(actual, expected, rtol=0, atol=max_difference, equal_nan=True)
            has_matched |= np.abs(mean - expected) < tolerance.std_count * std
            if accept_noise:
                has_matched |= std > max_difference
            if has_matched.all():
                return None
        index = int(has_matched.argmin())
        output_name = self._describe_output(index)
        return f"at a stored design, {output_name} was {expected[index]:.12g} and is now {actual[index]:.12g}"

    def _compute_max_difference(self, expected: Array, tolerance: OutputTolerance) -> Array:
        """Return the difference in each output that rounding explains. A constant offset hardly increases it."""
        probe_outputs = pd.DataFrame(self._current_probes.outputs)
        probe_outputs = probe_outputs.where(np.isfinite(probe_outputs))
        output_range = (probe_outputs.max() - probe_outputs.min()).fillna(0).to_numpy()[: len(expected)]
        typical_magnitude = probe_outputs.abs().median().fillna(0).to_numpy(copy=True)
        # The rounding error of the violation is that of G and H.
        violation_index = self._evaluator.violation_index
        first_constraint_index = 2 * violation_index + 1
        typical_magnitude[violation_index] = typical_magnitude[first_constraint_index:].max(initial=0)
        magnitude = np.abs(np.nan_to_num(expected, posinf=0, neginf=0))
        rounding_error = ROUNDING_TOLERANCE * np.maximum(magnitude, typical_magnitude[: len(expected)])
        return rounding_error + tolerance.relative * np.minimum(magnitude, output_range)

    def _describe_output(self, index: int) -> str:
        """Return the name of the element `index` of an output vector, for an error message."""
        if index == self._evaluator.violation_index:
            return "the constraint violation"
        return "an objective" if index <= 2 * self._evaluator.violation_index else "a constraint"
