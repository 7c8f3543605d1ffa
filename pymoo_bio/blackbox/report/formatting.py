"""The formatting of numbers, designs, warnings and summary lines, for the report and for notebooks."""

import math
import re
from pathlib import PureWindowsPath

import numpy as np

from pymoo_bio.blackbox.execution.working_directories import WORKING_DIRECTORY_KEY
from pymoo_bio.blackbox.predictor import HistoryPredictor, RecommendedDesign
from pymoo_bio.blackbox.report.redaction import remove_directories
from pymoo_bio.blackbox.storage.history import EvaluationHistory, StoredVariable
from pymoo_bio.blackbox.storage.schema import ADDED_VERSION_ID, EvaluationRecord, StoredPoint
from pymoo_bio.core.points import Array
from pymoo_bio.core.space.categorical_labels import disambiguate_labels, get_label_key

UNVERIFIED_RESULT_WARNING = "The result is from an earlier version of the function, and may be outdated."
VERIFICATION_HINT = "Call problem.verify_results(), or run the optimizer again."

FEASIBILITY_PROBABILITY_NOTE = (
    "A probability of feasibility is the models' confidence that a design's mean outputs satisfy the constraints. It "
    "is not a manufacturing yield: single parts or measurements scatter around the mean, and may violate the "
    "constraints far more often."
)

MAX_DISPLAYED_OUTPUTS = 60  # per design


def format_number(value: object, significant_digits: int = 7) -> str:
    """Format a float, without a positive exponent if its magnitude is below 1e7. Any other `value` goes to `str`."""
    if not isinstance(value, float):
        return str(value)
    text = f"{value + 0.0:.{significant_digits}g}"  # adding 0.0 converts -0.0 to 0.0
    return f"{float(text):.12g}" if "e+" in text and abs(value) < 1e7 else text


def choose_significant_digits(value: float, difference: float) -> int:
    """Return the number of digits of `value`, from 4 to 15, that resolves two digits of `difference`."""
    ratio = abs(value / difference) if difference else 0.0
    if not 0 < ratio < math.inf:
        return 4
    return min(max(4, math.ceil(math.log10(ratio)) + 2), 15)


def round_to_preferred_number(value: float) -> float:
    """Round a positive, finite `value` to 1, 2 or 5 times a power of ten. Return any other value unchanged."""
    if not 0 < value < math.inf:
        return value
    power_of_ten = 10.0 ** math.floor(math.log10(value))
    return power_of_ten * min((1, 2, 5, 10), key=lambda factor: abs(math.log(factor * power_of_ten / value)))


def truncate_middle(text: str, max_length: int) -> str:
    """Shorten `text` to `max_length` characters by omitting its middle, since the ends are more informative."""
    if len(text) <= max_length:
        return text
    half_length = (max_length - 1) // 2
    return f"{text[:half_length]}\u2026{text[-half_length:]}"


def format_probability(probability: float) -> str:
    """Format `probability` as a percentage that is rounded down, and is never 100%."""
    return "over 99%" if probability > 0.99 else f"{math.floor(round(100 * probability, 9))}%"


def format_count(count: int, noun: str) -> str:
    """Return `count` followed by `noun`, which is pluralized unless `count` is 1."""
    suffix = "" if count == 1 else "s"
    return f"{count:,} {noun}{suffix}"


def select_evenly_spaced_indices(item_count: int, max_count: int) -> Array:
    """Return the indices of at most `max_count` items, evenly spaced from the first to the last."""
    return np.linspace(0, item_count - 1, min(item_count, max_count)).round().astype(int)


def format_options(variable: StoredVariable) -> dict[str, str]:
    """Return the text of each option of `variable`, by label key. The texts are distinct, even for 1 and "1"."""
    labels = variable.variable_type.labels
    to_text = str if len(set(map(str, labels))) == len(labels) else repr
    texts = disambiguate_labels([remove_directories(to_text(label)) for label in labels])
    return {get_label_key(label): str(text) for label, text in zip(labels, texts)}


def get_call_directory(record: EvaluationRecord) -> str | None:
    """Return the numbered working directory of a call, without an absolute prefix, or None if the call had none."""
    directory = record.outcome.extras.get(WORKING_DIRECTORY_KEY)
    if (
        record.version_id == ADDED_VERSION_ID
        or not isinstance(directory, str)
        or not re.fullmatch(r"(.*/)?\d{4,}", directory)
    ):
        return None
    path = PureWindowsPath(directory)  # which recognizes the anchors of all platforms
    is_absolute = bool(path.anchor) or directory.startswith("~")
    return f"\u2026/{path.name}" if is_absolute else directory


def format_variables(history: EvaluationHistory, point: StoredPoint) -> dict[str, str]:
    """Return the text of each active variable of `point`, by name."""
    texts = {}
    for (name, variable), label in zip(history.variables.items(), point):
        if label is not None or not variable.condition:
            option_text = format_options(variable).get(get_label_key(label))
            texts[name] = option_text or remove_directories(format_number(label))
    return texts


def format_outputs(history: EvaluationHistory, rows: Array) -> dict[str, str]:
    """Return the text of each output's mean over the `rows` of one design, by name."""
    names = history.scalarized_config.output_names[:MAX_DISPLAYED_OUTPUTS]
    means = history.compute_mean_outputs(rows).tolist()
    return {name: format_number(mean) for name, mean in zip(names, means)}


def format_no_recommendation_warning(
    predictor: HistoryPredictor, designs: list[RecommendedDesign], confidence: float
) -> str:
    """Return the reason why no design is recommended at `confidence`, with a hint.

    `designs` has the design that is most probably feasible, if there is one.
    """
    if predictor.is_model_based and predictor.posterior is None:
        return (
            "Nothing is recommended, since the surrogate models need at least 3 results for each output and a "
            "variable that is not fixed. Add more results."
        )
    if not designs and not predictor.history.is_valid_success.any():
        return f"Nothing is recommended. {format_headline(predictor.history)}"
    if not designs:
        return (
            "Nothing is recommended, since no design has satisfied the constraints. Evaluate more designs, or check "
            "the constraints."
        )
    message = (
        f"No design satisfies the constraints with a probability of {100 * confidence:g}%. The highest probability is "
        f"{format_probability(designs[0].feasibility_probability)}. Evaluate more designs, or decrease confidence."
    )
    if not predictor.is_noisy:
        message += (
            " No repeated evaluation rules out noise; call verify_results(), or pass noisy=False if the function is "
            "deterministic."
        )
    return message


def format_outlier_warnings(predictor: HistoryPredictor) -> list[str]:
    """Return a warning for each value that the models of `predictor` exclude as an outlier."""
    history = predictor.history
    messages = []
    for row, name, expected_value in predictor.find_outliers():
        value = history.outputs[row, history.scalarized_config.output_names.index(name)]
        messages.append(
            f"Evaluation {history.evaluation_numbers[row]} has {name} = {format_number(float(value))}, but the "
            f"models predict {format_number(float(expected_value), 3)}. The value is excluded from the "
            "surrogate models as an outlier. Correct, repeat or remove the evaluation."
        )
    return messages


def format_headline(history: EvaluationHistory) -> str:
    """Return a sentence that states the best observed result of `history`, or why there is none."""
    if history.min_violation_row is None:
        if history.is_partial.any():
            return "No evaluation within the current problem definition has all its outputs yet."
        if history.is_successful.any():
            return "No evaluation has succeeded within the current problem definition."
        return "No evaluation has succeeded yet." if history.records else "Nothing has been evaluated yet."
    if not history.best_design_rows:
        if history.is_feasible.any() and not np.isfinite(history.objective_values).all():
            return "No feasible design has a finite objective yet."
        return "No feasible design yet. The one shown violates the constraints least."
    if len(history.scalarized_config.objectives) > 1:
        return f"The front has {format_count(len(history.best_design_rows), 'design')}."

    [name] = history.scalarized_config.objectives
    [rows] = history.best_design_rows
    evaluation_number = history.evaluation_numbers[rows[0]]
    if history.is_feasibility_problem:
        return f"A design satisfies all constraints, at evaluation {evaluation_number:,}."
    verb = "measured" if history.is_noisy else "has"
    return (
        f"The best design {verb} {name} = {format_outputs(history, rows)[name]}, at evaluation {evaluation_number:,}."
    )


def format_evaluation_counts(history: EvaluationHistory) -> str:
    """Return a paragraph with the number of evaluations of each status."""
    total_text = format_count(len(history.records), "evaluation")
    failure_count = int((~history.is_successful).sum())
    sentences = [f"{total_text}: {history.is_feasible.sum():,} feasible, {failure_count:,} failed."]
    if partial_count := int(history.is_partial.sum()):
        sentences.append(f"An output is missing in {partial_count:,}.")
    if excluded_count := int(np.sum(~history.is_included & ~history.is_partial)):
        sentences.append(f"{excluded_count:,} lie outside what is now declared or allowed.")
    if unverified_count := int(np.sum(history.is_unverified & history.is_valid_success)):
        sentences.append(f"{unverified_count:,} from an earlier version of the function are unverified.")
    if superseded_count := int(np.sum(history.is_successful & history.is_included & ~history.is_valid)):
        sentences.append(f"{superseded_count:,} from an earlier version of the function no longer count.")
    if outdated_count := len(history.contents.outdated_records):
        sentences.append(f"{outdated_count:,} more are outdated.")
    if (
        history.scalarized_config.constraint_bounds
        and history.is_feasible.any()
        and not (history.is_noisy or history.is_deterministic)
    ):
        sentences.append("No repeat rules out noise, under which a design that measured feasible may not be.")
    if deleted_count := len(history.contents.deleted_records):
        sentences.append(f"{deleted_count:,} more were replaced or removed.")
    if pending_count := len(history.contents.pending_designs):
        sentences.append(f"{format_count(pending_count, 'design')} pending.")
    return " ".join(sentences)
