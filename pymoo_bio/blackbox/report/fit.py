"""The report's section "Does it fit?": the fitted curves with the data, the residuals, and the parameters."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pymoo_bio._utils.plotting import COLORS, FIGURE_WIDTH, render_inline_svg
from pymoo_bio.blackbox.report.figures import set_axis_range
from pymoo_bio.blackbox.report.fit_parameters import SIGNIFICANCE_LEVEL, ParameterEstimate
from pymoo_bio.blackbox.report.formatting import (
    choose_significant_digits,
    format_count,
    format_number,
    format_variables,
)
from pymoo_bio.blackbox.storage.history import EvaluationHistory
from pymoo_bio.core.objectives import FitData
from pymoo_bio.core.points import Array

MIN_STRONG_CORRELATION = 0.9
"""The magnitude from which the correlation of two parameters is listed."""

_MAX_CURVES = 12  # both the number of figures and the number of curves in each
_MAX_CORRELATIONS = 10
_MAX_SCALAR_TARGETS = 60
_MAX_MARKERS = 1500  # per figure
_MAX_ERROR_BARS = 150  # per figure
_MAX_AXIS_MAGNITUDE = 1e100


class FitSection(NamedTuple):
    """The contents of the section. `curves` has an SVG figure per array output, and `targets` a row per scalar one."""

    headline: str
    misfit_description: str
    warning_messages: list[str]
    curves: dict[str, str]
    targets: pd.DataFrame
    parameters: pd.DataFrame
    correlations: pd.DataFrame


def create_fit_section(history: EvaluationHistory, estimate: ParameterEstimate) -> FitSection:
    config = history.declared_config
    curves: dict[str, str] = {}
    target_rows = []
    for name, data in config.fit_data.items():
        output = config.compute_output_value(name, estimate.raw_outputs)
        if not data.values.ndim:
            target_rows.append((name, format_number(float(data.values)), format_number(float(output))))
        elif len(curves) < _MAX_CURVES:
            curves[name] = render_inline_svg(_plot_fitted_curves(data, output))
    return FitSection(
        headline=_format_fit_headline(estimate),
        misfit_description=_describe_misfit(estimate),
        warning_messages=estimate.warning_messages,
        curves=curves,
        targets=pd.DataFrame(target_rows[:_MAX_SCALAR_TARGETS], columns=["Output", "Target", "Reached"]),
        parameters=_create_parameter_table(history, estimate),
        correlations=_create_correlation_table(estimate),
    )


def _format_fit_headline(estimate: ParameterEstimate) -> str:
    """Return a statement of whether `sigma` explains the misfit."""
    p_values = estimate.p_values
    if p_values is None:
        reason = "With so few measurements" if estimate.has_sigma.all() else "Without sigma"
        return f"{reason}, only the residuals can tell."
    if p_values.upper_tail < SIGNIFICANCE_LEVEL:
        return "No. The misfit is more than sigma explains."
    if p_values.lower_tail < SIGNIFICANCE_LEVEL:
        return "Too well. The misfit is less than sigma would give, so sigma is probably too large."
    return "Yes. The misfit is what sigma would explain."


def _describe_misfit(estimate: ParameterEstimate) -> str:
    """Return the misfit with its expected value and standard deviation, or otherwise with the RMS residual."""
    measurement_count = len(estimate.has_sigma)
    prefix = f"The misfit is {format_number(estimate.misfit, 4)}, from {format_count(measurement_count, 'measurement')}"
    if estimate.p_values is None:
        rms = float(np.sqrt(estimate.misfit / measurement_count))
        return f"{prefix}. Their root mean square is {format_number(rms, 3)}."
    degrees_of_freedom = estimate.degrees_of_freedom
    misfit_std = float(np.sqrt(2 * degrees_of_freedom))
    return (
        f"{prefix} and {format_count(measurement_count - degrees_of_freedom, 'parameter')}. "
        f"Noise of that sigma would give {degrees_of_freedom:,} \u00b1 {format_number(misfit_std, 2)}."
    )


def _create_parameter_table(history: EvaluationHistory, estimate: ParameterEstimate) -> pd.DataFrame:
    """Return the active variables of the best fit with their standard errors, as text."""
    value_texts = format_variables(history, history.records[estimate.rows[0]].point)
    rows = []
    for name, value, error, is_at_bound in estimate.create_parameter_table().itertuples():
        if name not in value_texts:
            continue
        if np.isfinite(error):
            value_text = format_number(float(value), choose_significant_digits(value, error))
            error_text = format_number(float(error), 2)
        else:
            value_text = value_texts[name]
            error_text = "not determined" if error > 0 else "unknown"  # infinite or NaN
        rows.append((name, value_text, error_text, "at a bound" if is_at_bound else ""))
    table = pd.DataFrame(rows, columns=["Parameter", "Value", "Standard error", "Remark"])
    return table if table["Remark"].any() else table.drop(columns="Remark")


def _create_correlation_table(estimate: ParameterEstimate) -> pd.DataFrame:
    """Return the strongly correlated pairs of parameters, by decreasing magnitude."""
    names = estimate.variable_names
    correlations = estimate.covariance / np.outer(estimate.standard_errors, estimate.standard_errors)
    pairs = [pair for pair in combinations(range(len(names)), 2) if abs(correlations[pair]) >= MIN_STRONG_CORRELATION]
    pairs.sort(key=lambda pair: -abs(correlations[pair]))
    rows = [(f"{names[i]} and {names[j]}", f"{correlations[i, j]:+.3f}") for i, j in pairs[:_MAX_CORRELATIONS]]
    return pd.DataFrame(rows, columns=["Parameters", "Correlation"])


def _plot_fitted_curves(data: FitData, output: Array) -> Figure:
    """Plot `data` and the fitted `output` above their residuals. A table with x values has a curve per row."""
    figure = Figure(figsize=(FIGURE_WIDTH, 3.9), layout="constrained")
    curve_axes, residual_axes = figure.subplots(2, sharex=True, height_ratios=(5, 2))
    has_several_curves = data.at is not None and data.values.ndim > 1
    x_values = np.arange(data.values.size).reshape(data.values.shape) if data.at is None else data.at
    sigma = np.ones(x_values.shape) if data.sigma is None else data.sigma
    series = np.array([x_values, data.values, output, sigma]).clip(-_MAX_AXIS_MAGNITUDE, _MAX_AXIS_MAGNITUDE)
    if has_several_curves and not np.ptp(x_values, axis=-1).any():  # x varies along the columns
        series = series.swapaxes(-1, -2)
    curve_length = series.shape[-1] if has_several_curves else x_values.size
    series = series.reshape(4, -1, curve_length)

    subsample = slice(None, None, 1 + x_values.size // _MAX_MARKERS)
    is_sparse = x_values.size <= _MAX_ERROR_BARS
    for index, (x, measurements, fitted_values, stds) in enumerate(series.swapaxes(0, 1)[:_MAX_CURVES]):
        color = COLORS[index % len(COLORS)]
        error_bars = stds[subsample] if data.sigma is not None and is_sparse else None
        marker_style = {"color": color, "marker": "o", "markersize": 3 if is_sparse else 1.2, "linestyle": ""}
        curve_axes.errorbar(x[subsample], measurements[subsample], error_bars, elinewidth=0.8, **marker_style)
        line_color = color if has_several_curves else "#000000"
        curve_axes.plot(*_split_sweeps(x, fitted_values), color=line_color, linewidth=1.1)
        residuals = (measurements - fitted_values) / stds
        residual_axes.plot(x[subsample], residuals[subsample], **marker_style)

    residual_axes.axhline(0, color="#000000", linewidth=0.8)
    residual_axes.set_xlabel("element" if data.at is None else "")
    residual_axes.set_ylabel("residual" if data.sigma is None else "residual / sigma")
    residual_axes.yaxis.set_major_locator(MaxNLocator(3, symmetric=True))
    set_axis_range(residual_axes, series[0].ravel(), "x", margin=0.03)
    set_axis_range(curve_axes, series[1:3].ravel(), min_log_ratio=1e4)
    curve_axes.grid()
    residual_axes.grid()
    return figure


def _split_sweeps(x: Array, y: Array) -> tuple[Array, Array]:
    """Return `x` and `y` with a NaN, which interrupts a line, wherever `x` jumps back to begin another sweep.

    If `x` is unordered, sort the points instead.
    """
    steps = np.diff(x)
    sweep_direction = np.sign(np.median(steps)) if len(steps) else 0
    if np.mean(steps * sweep_direction < 0) > 0.25:
        return np.sort(x), y[np.argsort(x)]
    sweep_starts = np.flatnonzero(steps * sweep_direction < -np.ptp(x) / 2) + 1
    return np.insert(x, sweep_starts, np.nan), np.insert(y, sweep_starts, np.nan)
