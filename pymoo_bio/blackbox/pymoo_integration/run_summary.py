"""Records the end of a run in the journal, and reports an infeasible, exhausted or interrupted run to the user."""

import math
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from pymoo_bio.adapter import SwarmAlgorithm
from pymoo_bio.blackbox.definition.problem import ProblemDefinition
from pymoo_bio.blackbox.pymoo_integration.run_description import ensure_run_state
from pymoo_bio.blackbox.run.session import BlackBoxSession
from pymoo_bio.blackbox.run.state import RunState
from pymoo_bio.blackbox.storage.journal import Journal
from pymoo_bio.exceptions import BudgetWarning, EvaluationError, InfeasibleResultWarning
from pymoo_bio.integration.pymoo.display import (
    SPACE_EXHAUSTED_MESSAGE,
    DesignSummary,
    format_best_design,
    get_best_designs,
)
from pymoo_bio.integration.pymoo.problem_conversion import create_search_space

_MAX_LISTED_ITEMS = 8  # variables or constraints in a warning


def end_completed_run(algorithm: Any, session: BlackBoxSession) -> None:
    """Record the end of the run, and warn if it has no feasible result or has exhausted the search space."""
    state = ensure_run_state(algorithm, session)
    with session.use_journal() as journal:
        journal.mark_all_for_retry_if_none_succeeded()
        if state.attempt_number is not None:
            journal.finish_attempt(state.attempt_number, state.final_status)
            if algorithm.is_noisy:
                journal.mark_attempt_noisy(state.attempt_number)
        is_space_exhausted = _is_space_exhausted(algorithm, journal)
    if edited_file := session.tracker.find_edited_file():
        session.stop_for_edit(edited_file)
    session.end_run()
    _report_missing_result(algorithm, state, session.definition)
    if is_space_exhausted:
        hint = session.definition.search_space.format_range_hint()
        warnings.warn(f"{SPACE_EXHAUSTED_MESSAGE}{hint}", BudgetWarning, stacklevel=2)


def end_interrupted_run(algorithm: Any, session: BlackBoxSession) -> str:
    """End the run, and return a message that names the best design and explains how to resume."""
    session.end_run()
    state = ensure_run_state(algorithm, session)
    search_space = session.definition.search_space
    designs = [
        design._replace(x=search_space.to_variable_values(search_space.to_stored_point(design.x)))
        for design in get_best_designs(algorithm)
    ]
    # The best design may be in the interrupted batch. Under noise, the algorithm's estimate takes precedence.
    has_noisy_estimate = bool(designs) and isinstance(algorithm, SwarmAlgorithm) and algorithm.is_noisy
    if state.best_point is not None and not has_noisy_estimate:
        best_values = search_space.to_variable_values(state.best_point)
        designs.append(DesignSummary(state.best_violation, state.best_objectives, best_values))
    if session.journal_path is not None:
        hint = f"Every finished evaluation is in {session.journal_path}. To resume, run the same script again."
    else:
        hint = (
            "problem.history() has every finished evaluation. To resume, call minimize again with the same problem "
            'and seed. With BlackBox(..., journal="run.sqlite"), evaluations persist after the process exits.'
        )
    return f"{format_best_design(designs, state.optimization_config.format_objectives)}\n{hint}"


def _is_space_exhausted(algorithm: Any, journal: Journal) -> bool:
    """Return whether the run has ended for lack of new designs, or has spent the rest of its budget on repeats."""
    if isinstance(algorithm, SwarmAlgorithm):
        if algorithm.is_noisy:
            return False
        if algorithm.is_exhausted:
            return True
    design_count = math.prod(create_search_space(algorithm.problem).box.n_values.tolist())
    return design_count < algorithm.evaluator.n_eval and design_count <= journal.count_designs()


def _report_missing_result(algorithm: Any, state: RunState, definition: ProblemDefinition) -> None:
    """Raise EvaluationError if every evaluation failed, or warn if none is feasible. pymoo only sets res.X to None."""
    if algorithm.opt is None:
        return
    has_no_success = state.best_point is None and not get_best_designs(algorithm)
    if has_no_success and state.last_failure_cause:
        raise EvaluationError(
            "No evaluation succeeded. history() lists the cause of each failure. "
            f"Last failure: {state.last_failure_cause}"
        )
    if algorithm.return_least_infeasible or algorithm.opt.get("feas").any():
        return
    if has_no_success and definition.input_constraint is not None:
        message = (
            "`allowed` was false for every design that the algorithm proposed, so res.X is None. "
            "Check `allowed`, narrow the bounds, or use Menagerie."
        )
    else:
        message = _format_infeasibility_warning(algorithm, state, definition)
    warnings.warn(message, InfeasibleResultWarning, stacklevel=2)


def _format_infeasibility_warning(algorithm: Any, state: RunState, definition: ProblemDefinition) -> str:
    """Return a message that names the least infeasible design and the constraints that it violates."""
    config = definition.optimization_config
    closest = min(algorithm.opt, key=lambda individual: individual.CV[0])
    G = closest.G[: config.standard_form_sizes["G"]]  # without the column of the input constraint
    constraint_values = [*G, *closest.H]
    is_violated = np.append(G > 0, np.abs(closest.H) > config.equality_tolerance)
    violated_indices = is_violated.nonzero()[0].tolist()

    never_satisfied_text = _format_truncated_list(
        config.format_constraint(config.constraints[index])
        for index in violated_indices
        if index not in state.satisfied_constraints
    )
    if never_satisfied_text:
        reason = f"No evaluation met {never_satisfied_text}."
    else:
        reason = "Each constraint was met by some design, but no design met all of them."
    violations_text = _format_truncated_list(
        config.format_constraint_output(config.constraints[index], constraint_values[index])
        for index in violated_indices
    )
    design = algorithm.problem.decode(closest.X)
    design_text = _format_truncated_list(f"{name!r}: {value!r}" for name, value in design.items())
    return (
        f"No feasible design was found, so res.X is None. {reason} The closest design is "
        f"{{{design_text}}}, with {violations_text}. Pass return_least_infeasible=True to minimize "
        "to get that design as the result; problem.history() has every evaluation."
    )


def _format_truncated_list(items: Iterable[str]) -> str:
    """Join the first `_MAX_LISTED_ITEMS` of `items` with commas, and append the number of omitted ones."""
    all_items = list(items)
    text = ", ".join(all_items[:_MAX_LISTED_ITEMS])
    omitted_count = len(all_items) - _MAX_LISTED_ITEMS
    if omitted_count > 0:
        text += f" and {omitted_count:,} more"
    return text
