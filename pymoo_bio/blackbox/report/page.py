"""The assembly of the report's sections into one HTML page, with the template journal.html.j2."""

import math
from collections.abc import Callable
from itertools import combinations, islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymoo_bio._utils.blas import limit_blas_threads
from pymoo_bio._utils.html import create_template_environment
from pymoo_bio._utils.plotting import render_inline_svg, use_report_style
from pymoo_bio.blackbox.report import figures
from pymoo_bio.blackbox.report.best_designs import (
    MIN_ALTERNATIVE_DISTANCE,
    DesignCard,
    create_design_cards,
    create_front_cards,
    find_alternatives,
    format_summary_lines,
    has_feasibility_probabilities,
)
from pymoo_bio.blackbox.report.constraint_sensitivity import ConstraintSensitivity, SensitivityAnalyzer
from pymoo_bio.blackbox.report.failures import count_failure_causes, find_failure_regions
from pymoo_bio.blackbox.report.feasibility import classify_feasibility
from pymoo_bio.blackbox.report.files import append_checksum
from pymoo_bio.blackbox.report.fit import MIN_STRONG_CORRELATION, create_fit_section
from pymoo_bio.blackbox.report.formatting import (
    FEASIBILITY_PROBABILITY_NOTE,
    choose_significant_digits,
    format_number,
    format_outlier_warnings,
)
from pymoo_bio.blackbox.report.importance import compute_importances, compute_slice
from pymoo_bio.blackbox.report.models import MIN_RELIABLE_R2, ReportContext
from pymoo_bio.blackbox.report.stopping_advice import compute_stopping_advice
from pymoo_bio.blackbox.report.surrogate_optimum import LocalSurrogateOptimizer
from pymoo_bio.blackbox.report.timeline import create_timeline
from pymoo_bio.blackbox.storage.history import EvaluationHistory
from pymoo_bio.blackbox.storage.schema import StoredPoint

_MAX_MODELLED_OBJECTIVES = 4
_MAX_VARIABLE_FIGURES = 12
_MAX_OBJECTIVE_PAIRS = 6
_MAX_TOOLTIPS = 150  # designs of a front
_TEXT_COLUMNS = ("Constraint", "Status", "Cause", "Where", "Output", "Parameter", "Parameters", "Remark")
_MIN_SLOW_CALL_SECONDS = 0.05  # with a shorter mean duration, low utilization is attributed to the algorithm's overhead


class _TradeOffPanel(NamedTuple):
    """The SVG `figure` of two objectives. `tooltips` has the (left, top) position and the card of some designs."""

    x_label: str
    y_label: str
    figure: str
    tooltips: list[tuple[list[float], DesignCard]]


def render_report(
    history: EvaluationHistory, title: str, input_constraint: Callable[[StoredPoint], bool] | None = None
) -> str:
    """Return the report of `history` as HTML. `input_constraint` is the problem's `allowed` function, if available."""
    environment = create_template_environment(__package__)
    environment.tests["text_column"] = lambda column: column in _TEXT_COLUMNS
    template_values: dict[str, Any] = {
        "title": title,
        "objectives": list(history.scalarized_config.objectives),
        "line_styles": {},
        "design_cards": [],
        "fit": None,
        "min_strong_correlation": MIN_STRONG_CORRELATION,
    }
    with np.errstate(all="ignore"), limit_blas_threads(), use_report_style(use_svg_text=True):
        template_values |= _create_failure_section(history)
        template_values |= _create_worker_section(history)
        context = None
        if history.min_violation_row is not None:
            context = ReportContext(history, input_constraint)
            template_values |= _create_design_sections(context)
            if history.declared_config.fit_data and history.best_design_rows:
                template_values["fit"] = create_fit_section(history, context.parameter_estimate)
        template_values["summary_lines"] = format_summary_lines(history, context)
    return append_checksum(environment.get_template("journal.html.j2").render(**template_values))


def _create_design_sections(context: ReportContext) -> dict[str, Any]:
    """Return the template values of the sections that need a successful evaluation."""
    history = context.history
    objectives = history.scalarized_config.objectives
    is_multi_objective = len(objectives) > 1
    has_feasible_design = bool(history.best_design_rows)
    models = {}
    for name in islice(objectives, _MAX_MODELLED_OBJECTIVES):
        if model := context.get_model(name):
            models[name] = model
    importances = {name: compute_importances(context, model) for name, model in models.items() if model.is_reliable}
    analyzer = SensitivityAnalyzer(context)
    slice_figures = _render_slices(context, importances)
    return {
        "design_cards": create_design_cards(context),
        "has_alternatives": has_feasible_design and not is_multi_objective and bool(find_alternatives(context)),
        "min_alternative_distance": MIN_ALTERNATIVE_DISTANCE,
        "has_recommendation": bool(context.recommended_designs),
        "outlier_warnings": format_outlier_warnings(context.predictor) if context.predictor else [],
        "has_feasible_design": has_feasible_design,
        "is_best_unverified": history.is_best_unverified,
        "probability_note": FEASIBILITY_PROBABILITY_NOTE if has_feasibility_probabilities(context) else None,
        "has_input_constraint": history.has_input_constraint,
        "can_evaluate_input_constraint": context.input_constraint is not None,
        "trade_off_panels": _create_trade_off_panels(context) if is_multi_objective and has_feasible_design else [],
        "sensitivity_table": _create_sensitivity_table(analyzer.compute_sensitivities(), is_multi_objective),
        "unmodelled_constraint_names": analyzer.unmodelled_constraint_names,
        "stopping_advice": compute_stopping_advice(context),
        "progress_figure": _render_progress(history),
        "models": models,
        "min_reliable_r2": MIN_RELIABLE_R2,
        "validation_point_count": len(context.validation_indices),
        "min_validation_point_count": context.min_validation_point_count if context.supports_models else None,
        "importances": importances,
        "has_slices": bool(slice_figures),
        "has_mixtures": bool(context.space.box.mixtures),
        "variable_figures": slice_figures or _render_scatter_plots(context),
    }


def _render_progress(history: EvaluationHistory) -> str | None:
    """Return the SVG figure of the objective or the hypervolume by evaluation, or None if a front is empty."""
    if len(history.scalarized_config.objectives) == 1:
        return render_inline_svg(figures.plot_convergence(history))
    if history.best_design_rows:
        return render_inline_svg(figures.plot_hypervolume(history))
    return None


def _create_sensitivity_table(sensitivities: list[ConstraintSensitivity], is_multi_objective: bool) -> pd.DataFrame:
    rows = [
        (
            sensitivity.description,
            sensitivity.status,
            format_number(sensitivity.value),
            _describe_relaxation(sensitivity),
        )
        for sensitivity in sensitivities
    ]
    value_column = "Nearest value" if is_multi_objective else "Value"
    table = pd.DataFrame(rows, columns=["Constraint", "Status", value_column, "Relaxing it"])
    return table if table["Relaxing it"].any() else table.drop(columns="Relaxing it")


def _describe_relaxation(sensitivity: ConstraintSensitivity) -> str:
    if math.isnan(sensitivity.improvement):
        return ""
    digits = choose_significant_digits(sensitivity.relaxed_bound, sensitivity.relaxed_bound - sensitivity.bound)
    bound = format_number(float(sensitivity.relaxed_bound), digits)
    improvement = format_number(float(sensitivity.improvement), 2)
    if sensitivity.evaluation_number is not None:
        return f"to {bound} gains at least {improvement}, as evaluation {sensitivity.evaluation_number:,} shows"
    return f"to {bound} gains about {improvement}"


def _render_slices(context: ReportContext, importances: dict[str, dict[str, float]]) -> dict[str, str]:
    """Return the SVG figures of the slices along the most important variables, by name.

    There are none without a single objective, a feasible incumbent and a reliable model.
    """
    history = context.history
    objectives = history.scalarized_config.objectives
    if len(objectives) > 1 or not history.best_design_rows or context.lacks_confident_design:
        return {}
    [objective_name] = objectives
    model = context.get_reliable_model(objective_name)
    if model is None:
        return {}
    slices = {}
    for name in islice(importances[objective_name], _MAX_VARIABLE_FIGURES):
        if model_slice := compute_slice(context, model, name):
            slices[name] = model_slice
    if not slices:
        return {}

    optimizer = LocalSurrogateOptimizer(context, model)
    axis_values = figures.compute_slice_axis_values(list(slices.values()), model.sign)
    incumbent_values = dict(zip(history.variables, context.incumbent))
    svg_figures: dict[str, str] = {}
    for name, model_slice in slices.items():
        feasibility = classify_feasibility(context, optimizer, model_slice.U)
        figure = figures.plot_slice(
            model_slice, history.variables[name], incumbent_values[name], feasibility, axis_values
        )
        svg_figures[name] = render_inline_svg(figure)
    return svg_figures


def _render_scatter_plots(context: ReportContext) -> dict[str, str]:
    """Return the SVG figures of the evaluated objective against the first variables, by name."""
    variable_names = list(context.history.variables)
    return {
        name: render_inline_svg(figures.plot_evaluations(context.history, variable_names.index(name), context.rows))
        for name in context.nonconstant_variable_names[:_MAX_VARIABLE_FIGURES]
    }


def _create_trade_off_panels(context: ReportContext) -> list[_TradeOffPanel]:
    history = context.history
    front_sample = create_front_cards(context, "Design {}", _MAX_TOOLTIPS)
    labels = [
        f"{name} ({'lower' if sign > 0 else 'higher'} is better)"
        for name, sign in history.scalarized_config.objectives.items()
    ]
    panels = []
    for x_column, y_column in islice(combinations(range(len(labels)), 2), _MAX_OBJECTIVE_PAIRS):
        plot = figures.plot_trade_off(history, (x_column, y_column), front_sample.rows)
        tooltips = list(zip(plot.positions.tolist(), front_sample.cards))
        panels.append(_TradeOffPanel(labels[x_column], labels[y_column], render_inline_svg(plot.figure), tooltips))
    return panels


def _create_failure_section(history: EvaluationHistory) -> dict[str, Any]:
    """Return the template values of the section "Where does it fail?"."""
    causes = count_failure_causes(history)
    region_rows = [
        (region.description, f"{region.failure_count:,} of {region.evaluation_count:,}")
        for region in find_failure_regions(history)
    ]
    return {
        "failure_cause_table": pd.DataFrame(causes, columns=["Cause", "Evaluations", "First evaluation"]),
        "failure_region_table": pd.DataFrame(region_rows, columns=["Where", "Failed"]),
        "has_only_failures": not history.is_successful.any(),
    }


def _create_worker_section(history: EvaluationHistory) -> dict[str, Any]:
    """Return the template values of the section "Was the machine used?"."""
    timeline = create_timeline(history)
    if timeline is None:
        return {"timeline": None}
    return {
        "timeline": timeline,
        "has_slow_calls": np.mean(timeline.end_times - timeline.start_times) > _MIN_SLOW_CALL_SECONDS,
        "timeline_figure": render_inline_svg(figures.plot_timeline(timeline)),
    }
