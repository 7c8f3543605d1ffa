"""The report's summary and its section "Which design?": the best designs, and distant ones that are nearly as good."""

from typing import NamedTuple

import numpy as np

from pymoo_bio.blackbox.predictor import HistoryPredictor, RecommendedDesign
from pymoo_bio.blackbox.report.formatting import (
    MAX_DISPLAYED_OUTPUTS,
    UNVERIFIED_RESULT_WARNING,
    choose_significant_digits,
    format_count,
    format_evaluation_counts,
    format_headline,
    format_number,
    format_outlier_warnings,
    format_outputs,
    format_probability,
    format_variables,
    get_call_directory,
    select_evenly_spaced_indices,
)
from pymoo_bio.blackbox.report.models import ReportContext
from pymoo_bio.blackbox.report.stopping_advice import compute_objective_scale
from pymoo_bio.blackbox.storage.history import EvaluationHistory
from pymoo_bio.core.bayesian.posterior import DEFAULT_CONFIDENCE
from pymoo_bio.core.points import Array

MIN_ALTERNATIVE_DISTANCE = 0.15
"""The fraction of its range by which some variable of an alternative differs from each design listed before it."""

_MAX_ALTERNATIVE_GAP = 0.1  # to the best objective value, as a fraction of the objective's scale
_MAX_ALTERNATIVES = 3
_MAX_ALTERNATIVE_CANDIDATES = 2000
_MAX_LISTED_DIRECTORIES = 3  # of a replicated design
_MAX_LISTED_FRONT_DESIGNS = 6
_MAX_LISTED_VIOLATIONS = 10


class DesignCard(NamedTuple):
    """One design as the report displays it, with its values as text."""

    title: str
    variables: dict[str, str]
    outputs: dict[str, str]
    remarks: list[str]


class FrontSample(NamedTuple):
    """Some designs of a Pareto front: the first row of each in the history, and their cards."""

    rows: Array
    cards: list[DesignCard]


def format_summary_lines(history: EvaluationHistory, context: ReportContext | None) -> list[str]:
    """Return the summary of `history`. Under noise it begins with the recommendation, and names an outlier."""
    lines = [format_headline(history)]
    if context is not None and context.predictor is not None:
        if context.recommended_designs and (history.scalarized_config.n_obj > 1 or not history.best_design_rows):
            lines = []  # the observed result would appear to contradict the recommendation
        if recommendation := _describe_recommendation(context):
            lines.insert(0, recommendation)
        lines += format_outlier_warnings(context.predictor)[:1]
    if history.is_best_unverified:
        lines.append(UNVERIFIED_RESULT_WARNING)
    lines.append(format_evaluation_counts(history))
    return lines


def create_design_cards(context: ReportContext) -> list[DesignCard]:
    """Return the cards of the section "Which design?"."""
    history = context.history
    if history.min_violation_row is None:
        return []
    if not history.best_design_rows:
        violations = _describe_violations(history, history.min_violation_row)
        return [_create_observed_card(history, "Closest", np.array([history.min_violation_row]), *violations)]
    if len(history.scalarized_config.objectives) > 1:
        return create_front_cards(context, "Design {} of the front", _MAX_LISTED_FRONT_DESIGNS).cards

    cards = []
    if context.predictor:
        cards += create_predicted_cards(context.predictor, "Recommended", context.recommended_designs)
    title = "Best measured" if history.is_noisy else "Best"
    for rows in context.observed_history.best_design_rows:
        is_recommended = bool(context.recommended_designs) and history.records[rows[0]].point == context.incumbent
        if not is_recommended:
            cards.append(_create_observed_card(context.observed_history, title, rows, *_describe_noise(context, rows)))
    cards += [_create_observed_card(history, "Alternative", rows) for rows in find_alternatives(context)]
    return cards


def create_front_cards(context: ReportContext, title_template: str, max_count: int) -> FrontSample:
    """Return up to `max_count` designs, evenly spaced along the front. {} in `title_template` is a design's number."""
    history = context.history
    front_rows = history.best_design_rows
    indices = select_evenly_spaced_indices(len(front_rows), max_count)
    if context.predictor and context.recommended_designs:
        all_cards = create_predicted_cards(context.predictor, title_template, context.recommended_designs)
        cards = [all_cards[index] for index in indices]
    else:
        cards = [
            _create_observed_card(history, title_template.format(index + 1), front_rows[index]) for index in indices
        ]
    return FrontSample(np.array([front_rows[index][0] for index in indices]), cards)


def create_predicted_cards(
    predictor: HistoryPredictor, title_template: str, designs: list[RecommendedDesign]
) -> list[DesignCard]:
    """Return the cards of `designs` with their predicted outputs. {} in `title_template` is a design's number."""
    history = predictor.history
    table = predictor.create_recommendation_table(designs)
    cards = []
    for design_number, (design, (_, prediction)) in enumerate(zip(designs, table.iterrows()), start=1):
        source = f"evaluation {history.evaluation_numbers[design.rows[0]]:,}" if len(design.rows) else "not tried yet"
        outputs = {}
        for name in predictor.output_names[:MAX_DISPLAYED_OUTPUTS]:
            mean, lower, upper = _format_interval(*prediction[[name, f"{name} (low)", f"{name} (high)"]])
            outputs[name] = f"{mean} ({lower} to {upper})"
        remarks = []
        if history.scalarized_config.constraint_bounds:
            remarks.append(_describe_feasibility_probability(design.feasibility_probability))
        remarks += _describe_directories(history, design.rows)
        title = f"{title_template.format(design_number)} ({source})"
        cards.append(DesignCard(title, format_variables(history, design.point), outputs, remarks))
    return cards


def find_alternatives(context: ReportContext) -> list[Array]:
    """Return the rows of a few feasible designs that are nearly as good as the best, and far from it and each other."""
    history = context.history
    [best_rows] = history.best_design_rows

    def compute_mean_objective(rows: Array) -> float:
        return history.objective_values[rows, 0].mean()

    max_objective = compute_mean_objective(best_rows) + _MAX_ALTERNATIVE_GAP * compute_objective_scale(history)
    feasible_designs = [rows for rows in history.design_rows if history.is_feasible[rows].all()]
    feasible_designs.sort(key=compute_mean_objective)
    candidates = [rows for rows in feasible_designs if compute_mean_objective(rows) <= max_objective]
    candidates = candidates[:: 1 + len(candidates) // _MAX_ALTERNATIVE_CANDIDATES]
    U = context.cube.encode(history.encode_rows(np.array([rows[0] for rows in candidates], int)))

    listed_points = [context.incumbent_u]
    for rows in context.observed_history.best_design_rows:
        listed_points.append(context.to_unit_cube(history.records[rows[0]].point))
    alternatives: list[Array] = []
    for rows, u in zip(candidates, U):
        distances = context.compute_chebyshev_distances(np.array(listed_points), u)
        if len(alternatives) < _MAX_ALTERNATIVES and distances.min() >= MIN_ALTERNATIVE_DISTANCE:
            listed_points.append(u)
            alternatives.append(rows)
    return alternatives


def has_feasibility_probabilities(context: ReportContext) -> bool:
    """Return whether the summary or a card states a probability of feasibility."""
    return bool(context.history.scalarized_config.constraint_bounds) and context.has_model_based_predictor


def _create_observed_card(history: EvaluationHistory, title: str, rows: Array, *remarks: str) -> DesignCard:
    """Return the card of the design with these `rows`, with its mean observed outputs."""
    source = f"evaluation {history.evaluation_numbers[rows[0]]:,}"
    if len(rows) > 1:
        source += f", the mean of {len(rows)}"
    return DesignCard(
        title=f"{title} ({source})",
        variables=format_variables(history, history.records[rows[0]].point),
        outputs=format_outputs(history, rows),
        remarks=[*remarks, *_describe_directories(history, rows)],
    )


def _describe_recommendation(context: ReportContext) -> str | None:
    """Return a sentence on the recommended designs or on the models' lack of confidence, or None if neither applies."""
    history = context.history
    designs = context.recommended_designs
    if not (context.predictor and designs):
        if not context.lacks_confident_design:
            return None
        confidence = format_probability(DEFAULT_CONFIDENCE)
        return f"No design satisfies the constraints on average with a probability of {confidence} yet."
    if len(history.scalarized_config.objectives) > 1:
        return f"The recommended front has {format_count(len(designs), 'design')}."
    if history.is_feasibility_problem:
        probability = format_probability(designs[0].feasibility_probability)
        return f"The recommended design satisfies all constraints on average, with a probability of {probability}."
    [name] = history.scalarized_config.objectives
    [card] = create_predicted_cards(context.predictor, "", designs)
    return f"The recommended design is expected to have {name} = {card.outputs[name]}."


def _describe_feasibility_probability(probability: float) -> str:
    return f"The probability that its mean outputs satisfy the constraints is {format_probability(probability)}."


def _describe_violations(history: EvaluationHistory, row: int) -> list[str]:
    """Return a remark for each constraint that `row` violates."""
    config = history.scalarized_config
    remarks = []
    for constraint, constraint_value in zip(config.constraints, history.constraint_values[row]):
        if constraint_value > 0:
            violation = abs(history.outputs[row, config.output_names.index(constraint.name)] - constraint.bound)
            remarks.append(
                f"It violates {config.format_constraint(constraint)} by {format_number(float(violation), 3)}."
            )
    omitted_count = len(remarks) - _MAX_LISTED_VIOLATIONS
    if omitted_count > 0:
        return [*remarks[:_MAX_LISTED_VIOLATIONS], f"And {format_count(omitted_count, 'more constraint')}."]
    return remarks


def _describe_directories(history: EvaluationHistory, rows: Array) -> list[str]:
    """Return a remark that names the first working directories of the calls in `rows`, or none if they had none."""
    directories = list(filter(None, (get_call_directory(history.records[row]) for row in rows)))
    if not directories:
        return []
    return [f"Its files are in {', '.join(directories[:_MAX_LISTED_DIRECTORIES])}."]


def _describe_noise(context: ReportContext, rows: Array) -> list[str]:
    """Return remarks on the effect of noise on the best observed design, which has these `rows`."""
    history = context.history
    predictor = context.predictor
    if not history.is_noisy:
        return []
    if predictor is None or predictor.posterior is None:
        return ["The best of several noisy values is optimistic. Repeat this design to estimate its true value."]

    [name] = history.scalarized_config.objectives
    point = history.records[rows[0]].point
    prediction = predictor.create_prediction_table([point]).iloc[0]
    remarks = []
    if not history.is_feasibility_problem:
        _, lower, upper = _format_interval(*prediction[[name, f"{name} (low)", f"{name} (high)"]])
        remarks.append(f"Allowing for noise, its {name} is probably between {lower} and {upper}.")
    if history.scalarized_config.constraint_bounds and predictor.is_model_based:
        [probability] = predictor.posterior.predict_feasibility(predictor.to_unit_cube([point]))
        remarks.append(_describe_feasibility_probability(probability))
    return remarks


def _format_interval(mean: float, lower: float, upper: float) -> list[str]:
    """Return the texts of `mean`, `lower` and `upper`, with enough digits to distinguish them."""
    width = upper - lower
    return [format_number(float(value), choose_significant_digits(value, width)) for value in (mean, lower, upper)]
