"""Verifies the results in an algorithm's `sampling`, which may come from another function."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np

from pymoo_bio.blackbox.definition.search_space import StoredPoint
from pymoo_bio.blackbox.execution.journal_bypass import is_journal_bypassed
from pymoo_bio.blackbox.execution.outcome import CallOutcome, create_failure
from pymoo_bio.blackbox.run.design_selection import select_distant_designs
from pymoo_bio.blackbox.run.encoding import JournalEncoder
from pymoo_bio.blackbox.run.reproducibility import (
    ComparedOutputs,
    ReferenceDesign,
    ReproductionTest,
    ReproductionTolerance,
)
from pymoo_bio.blackbox.run.session import BlackBoxSession
from pymoo_bio.blackbox.run.verification import TOLERANCE_SAMPLE_SIZE
from pymoo_bio.core.points import Array, Points
from pymoo_bio.core.problem import ProblemSpec
from pymoo_bio.integration.pymoo.population import OUTPUT_KEYS, convert_output_to_points
from pymoo_bio.integration.pymoo.problem_conversion import create_problem_spec
from pymoo_bio.integration.pymoo.warm_start import split_warm_start

_COMPARED_OUTPUTS_KEY = "values"


def verify_warm_start(
    evaluated_points: Points, problem_spec: ProblemSpec, session: BlackBoxSession, is_rounded: bool, wrapper: Any = None
) -> bool:
    """Return whether the function reproduces `evaluated_points`. Those that the journal confirms cost no call.

    `is_rounded` means that the results may have been rounded, as in a table. `wrapper` is a problem that wraps the
    BlackBox. It may change the outputs, so the journal then confirms no point.
    """
    definition = session.definition
    encoder = JournalEncoder(definition, problem_spec)

    def evaluate_points(points: list[StoredPoint]) -> list[CallOutcome]:
        """Return outcomes whose only output contains the objectives and the constraint values."""
        if not points:
            return []
        X = encoder.encode_points(points)
        if wrapper is None:
            raw_outcomes = session.evaluate_unrecorded(points)
            out = definition.create_evaluation_output(raw_outcomes)
            causes = [outcome.cause for outcome in raw_outcomes]
        else:
            with is_journal_bypassed.set(True):
                designs = problem_spec.space.decode(X)
                out = wrapper.evaluate(designs, return_values_of=OUTPUT_KEYS, return_as_dictionary=True)
            causes = [None] * len(points)
        results = convert_output_to_points(X, out, problem_spec.optimization_config)
        outcomes = []
        for cause, is_successful, values in zip(causes, results.is_successful, _split_outputs(results)):
            if is_successful:
                outcomes.append(CallOutcome({_COMPARED_OUTPUTS_KEY: values}, {}))
            else:
                outcomes.append(create_failure(cause or "The outputs are not finite"))
        return outcomes

    unverified_points = evaluated_points[evaluated_points.is_successful]
    if wrapper is None:
        unverified_points = unverified_points[~_find_stored_points(unverified_points, problem_spec, session)]
    if not len(unverified_points):
        return True

    search_space = definition.search_space
    points = [search_space.to_stored_point(x) for x in problem_spec.space.decode(unverified_points.X)]
    outputs = _split_outputs(unverified_points)
    best_index = unverified_points.find_best_row()
    distant_indices = select_distant_designs(points, list(search_space.element_types.values()), best_index)
    references = [ReferenceDesign(points[best_index], [outputs[best_index]], pool_size=len(points))]
    references += [ReferenceDesign(points[index], [outputs[index]]) for index in distant_indices]
    tolerance = ReproductionTolerance.estimate(outputs[:TOLERANCE_SAMPLE_SIZE], is_rounded)
    test = ReproductionTest(evaluate_points, lambda outcome: outcome.outputs[_COMPARED_OUTPUTS_KEY], tolerance)
    return test.run(references).is_reproduced


def verify_pymoo_sampling(algorithm: Any, session: BlackBoxSession) -> None:
    """Raise ValueError if one of pymoo's algorithms starts from results that the function does not reproduce."""
    initialization = getattr(algorithm, "initialization", None)
    sampling = getattr(initialization, "sampling", None)
    has_results = isinstance(sampling, np.ndarray) and any(getattr(row, "evaluated", None) for row in sampling)
    if not (session.settings.verify and has_results):
        return
    problem_spec = create_problem_spec(algorithm.problem)
    _, evaluated_points = split_warm_start(sampling, algorithm, problem_spec)
    if evaluated_points and not verify_warm_start(evaluated_points, problem_spec, session, is_rounded=False):
        session.end_run()
        raise ValueError(
            f"The function does not reproduce the results in the sampling of {type(algorithm).__name__}. "
            'Pass only their designs, as in sampling=population.get("X").'
        )


def _split_outputs(points: Points) -> list[ComparedOutputs]:
    """Return the objectives and constraint values of each point, each as a separate array of length 1."""
    return [list(row[:, None]) for row in points.objectives_and_constraints]


def _find_stored_points(points: Points, problem_spec: ProblemSpec, session: BlackBoxSession) -> Array:
    """Return a mask of the `points` whose results are in the journal, as one evaluation or as a mean of replicates."""
    journal = session.journal
    selection = journal.select_evaluations(session.evaluation_filter)
    records = chain(journal.iter_records(selection.evaluation_numbers), selection.compute_mean_records().values())
    stored_points = JournalEncoder(session.definition, problem_spec).encode_records(records).points
    stored_keys = set(_compute_result_keys(stored_points, problem_spec)) if stored_points else set()
    return np.array([key in stored_keys for key in _compute_result_keys(points, problem_spec)], bool)


def _compute_result_keys(points: Points, problem_spec: ProblemSpec) -> Iterator[tuple[int, bytes]]:
    """Return a hashable key for each point, which identifies both its design and its results."""
    return zip(problem_spec.box.compute_keys(points.X), (row.tobytes() for row in points.objectives_and_constraints))
