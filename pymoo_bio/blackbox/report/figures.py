"""The figures of the report. Names of variables and outputs go in the HTML captions, which a browser can wrap."""

import math
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter
from scipy.ndimage import binary_dilation

from pymoo_bio._utils.plotting import COLORS, create_chart
from pymoo_bio.blackbox.report.feasibility import FeasibilityMasks
from pymoo_bio.blackbox.report.formatting import format_number, format_options, truncate_middle
from pymoo_bio.blackbox.report.importance import ModelSlice
from pymoo_bio.blackbox.report.stopping_advice import compute_normalized_hypervolume
from pymoo_bio.blackbox.report.timeline import WorkerTimeline
from pymoo_bio.blackbox.storage.history import EvaluationHistory, StoredVariable
from pymoo_bio.core.points import Array
from pymoo_bio.core.space.categorical_labels import get_label_key, is_number

_SMALL_FIGURE_SIZE = (3.6, 2.3)  # inches
_MAX_MARKERS = 2000
_MAX_TICKS = 8
_MAX_TICK_LABEL_LENGTH = 15
_MAX_AXIS_MAGNITUDE = 1e200
_MIN_LOG_RATIO = 200  # of the largest to the smallest value, above which an axis is logarithmic
_INITIAL_FRACTION = 0.15  # of the evaluations, which the y range of the convergence plot ignores
_TICK_STEPS = [1, 2, 5, 10]
_GREY = "#aaaaaa"
_UNKNOWN_COLOR = COLORS[4]
_MARKER_STYLES: dict[str, dict[str, Any]] = {
    "feasible": {"color": COLORS[0], "marker": ".", "linestyle": ""},
    "infeasible": {"color": _GREY, "marker": ".", "linestyle": ""},
    "failed": {"color": COLORS[1], "marker": "|", "linestyle": ""},
}
_SECONDS_PER_UNIT = {"days": 86400, "hours": 3600, "minutes": 60, "seconds": 1}


class TradeOffPlot(NamedTuple):
    """A figure, and the (left, top) positions of some designs in it as fractions of its size, with shape (n, 2)."""

    figure: Figure
    positions: Array


def plot_convergence(history: EvaluationHistory) -> Figure:
    """Plot the objective by evaluation, with the best value so far.

    The y range follows that best value, since poor designs would make every improvement invisible.
    """
    evaluation_numbers = history.evaluation_numbers
    values = history.outputs[:, 0].clip(-_MAX_AXIS_MAGNITUDE, _MAX_AXIS_MAGNITUDE)
    [sign] = history.scalarized_config.objectives.values()
    masks_by_status = {
        "infeasible": history.is_successful & ~history.is_feasible & ~history.is_partial,
        "feasible": history.is_feasible,
        "failed": ~history.is_successful,
    }
    legend_styles = {status: _MARKER_STYLES[status] for status, mask in masks_by_status.items() if mask.any()}
    figure, axes = create_chart(legend_styles, 2.7, xlabel="evaluation")
    stride = 1 + len(evaluation_numbers) // _MAX_MARKERS
    for status in ("infeasible", "feasible"):
        mask = masks_by_status[status]
        axes.plot(evaluation_numbers[mask][::stride], values[mask][::stride], markersize=4, **_MARKER_STYLES[status])
    failed_numbers = evaluation_numbers[masks_by_status["failed"]][::stride]
    top_edge = np.full(len(failed_numbers), 0.97)
    axes.plot(failed_numbers, top_edge, transform=axes.get_xaxis_transform(), **_MARKER_STYLES["failed"])

    best_values = sign * np.minimum.accumulate(np.where(history.is_feasible, sign * values, np.inf))
    is_improvement = np.isfinite(best_values) & np.append(True, best_values[1:] != best_values[:-1])
    visible_values = values[history.is_successful & ~history.is_partial]
    if is_improvement.any():
        x = [*evaluation_numbers[is_improvement], evaluation_numbers[-1]]
        y = [*best_values[is_improvement], best_values[-1]]
        axes.step(x, y, where="post", color="#000000")
        first_visible_row = max(int(_INITIAL_FRACTION * len(evaluation_numbers)), is_improvement.argmax())
        median = sign * np.quantile(sign * values[history.is_feasible], 0.5)
        visible_values = np.array([best_values[first_visible_row], best_values[-1], median])
    set_axis_range(axes, visible_values)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=_TICK_STEPS))
    return figure


def plot_hypervolume(history: EvaluationHistory) -> Figure:
    """Plot the hypervolume by evaluation, as a fraction of its final value."""
    F = history.objective_values
    front = F[[rows[0] for rows in history.best_design_rows]]
    counts = np.unique(np.linspace(1, len(history.records), 40).astype(int))
    is_usable = history.is_feasible & np.isfinite(F).all(axis=1)
    hypervolumes = np.array([compute_normalized_hypervolume(F[:count][is_usable[:count]], front) for count in counts])
    figure, axes = create_chart({}, 2.7, xlabel="evaluation", ylabel="fraction of the final hypervolume")
    axes.plot(counts, hypervolumes / hypervolumes[-1], color="#000000")
    return figure


def plot_trade_off(history: EvaluationHistory, columns: tuple[int, int], rows: Array) -> TradeOffPlot:
    """Plot the two objectives in `columns` against each other, and locate the designs in `rows` in the figure."""
    figure, axes = create_chart({}, 3.6)
    outputs = history.outputs[:, columns].clip(-_MAX_AXIS_MAGNITUDE, _MAX_AXIS_MAGNITUDE)
    feasible_outputs = outputs[history.is_feasible]
    front = outputs[[design_rows[0] for design_rows in history.best_design_rows]]
    axes.plot(*_subsample_markers(feasible_outputs).T, ".", color=_GREY, markersize=4)
    axes.plot(*_subsample_markers(front).T, "o", color=COLORS[0], markersize=5)
    for values, axis_name in zip(front.T, "xy"):
        set_axis_range(axes, values, axis_name, _MIN_LOG_RATIO if _is_log_scale_better(values) else np.inf)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    left, bottom = (axes.transData + figure.transFigure.inverted()).transform(outputs[rows]).T
    return TradeOffPlot(figure, np.column_stack([left, 1 - bottom]))


def compute_slice_axis_values(slices: list[ModelSlice], sign: float) -> Array:
    """Return the values that the common y axis of `slices` must span: every option, but not a curve's worst tenth."""
    quantiles = [
        np.quantile(sign * model_slice.mean, [0, 1 if _is_discrete(model_slice) else 0.9]) for model_slice in slices
    ]
    return sign * np.ravel(quantiles)


def plot_slice(
    model_slice: ModelSlice,
    variable: StoredVariable,
    incumbent_value: Any,
    feasibility: FeasibilityMasks,
    axis_values: Array,
) -> Figure:
    """Plot a slice: blue if feasible, grey if infeasible, and otherwise orange. The y axis spans `axis_values`."""
    figure, axes = _create_small_figure()
    x = _set_variable_axis(axes, model_slice.values, variable)
    mean = model_slice.mean
    is_feasible, is_infeasible = feasibility
    is_known = is_feasible | is_infeasible
    if _is_discrete(model_slice):
        colors = np.select([is_feasible, is_infeasible], [COLORS[0], _GREY], _UNKNOWN_COLOR)
        axes.vlines(x, model_slice.interval_lower, model_slice.interval_upper, colors, linewidth=6, alpha=0.25)
        axes.scatter(x, mean, 18, np.where(is_known, colors, "white"), edgecolors=colors, zorder=2)
    else:
        axes.fill_between(
            x, model_slice.interval_lower, model_slice.interval_upper, color=_GREY, alpha=0.25, linewidth=0
        )
        # The dilations close the gaps between the lines.
        is_dashed = binary_dilation(~is_known)
        is_grey = binary_dilation(is_infeasible) & is_known
        axes.plot(x, np.where(is_dashed, mean, np.nan), color=_UNKNOWN_COLOR, linestyle="--")
        axes.plot(x, np.where(is_grey, mean, np.nan), color=_GREY)
        axes.plot(x, np.where(is_feasible, mean, np.nan), color=COLORS[0], linewidth=2)

    if all(map(is_number, model_slice.values)):
        incumbent_index = int(np.abs(x - incumbent_value).argmin())
    else:
        incumbent_index = [*map(get_label_key, model_slice.values)].index(get_label_key(incumbent_value))
    axes.plot(x[incumbent_index], mean[incumbent_index], "*", color="#000000", markersize=9, clip_on=False)
    set_axis_range(axes, axis_values)
    return figure


def plot_evaluations(history: EvaluationHistory, column: int, rows: Array) -> Figure:
    """Plot the first objective against the variable in `column`, for those `rows` in which that variable is active."""
    variable = list(history.variables.values())[column]
    if variable.condition:
        rows = np.array([row for row in rows if history.records[row].point[column] is not None], int)
    figure, axes = _create_small_figure()
    x = _set_variable_axis(axes, [history.records[row].point[column] for row in rows], variable)
    values = history.outputs[rows, 0].clip(-_MAX_AXIS_MAGNITUDE, _MAX_AXIS_MAGNITUDE)
    axes.scatter(x, values, 9, np.where(history.is_feasible[rows], COLORS[0], _GREY))
    if len(rows):
        sign = next(iter(history.scalarized_config.objectives.values()))
        set_axis_range(axes, sign * np.quantile(sign * values, [0, 0.9]))
    return figure


def plot_timeline(timeline: WorkerTimeline) -> Figure:
    """Plot the calls as bars, with a row per worker."""
    total_seconds = timeline.end_times.max()
    unit = next((name for name, seconds in _SECONDS_PER_UNIT.items() if total_seconds >= 3 * seconds), "seconds")
    figure, axes = create_chart({}, min(1.3 + 0.16 * timeline.n_workers, 4), xlabel=unit, ylabel="worker")
    start_times = timeline.start_times / _SECONDS_PER_UNIT[unit]
    durations = (timeline.end_times - timeline.start_times) / _SECONDS_PER_UNIT[unit]
    colors = np.where(timeline.has_failed, COLORS[1], COLORS[0])
    has_wide_bars = np.median(durations) > start_times.max() / 200
    for worker_index in range(timeline.n_workers):
        mask = timeline.worker_indices == worker_index
        axes.broken_barh(
            list(zip(start_times[mask], durations[mask])),
            (worker_index + 0.6, 0.8),
            facecolors=colors[mask],
            edgecolor="white",
            linewidth=0.4 if has_wide_bars else 0.0,
        )
    axes.grid(False)
    axes.set_ylim(timeline.n_workers + 0.5, 0.5)
    axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return figure


def set_axis_range(
    axes: Any, values: Array, axis_name: str = "y", min_log_ratio: float = _MIN_LOG_RATIO, margin: float = 0.08
) -> None:
    """Make the axis `axis_name` span the finite `values`, plus the fraction `margin` of their range at each end.

    The axis is logarithmic if the values are positive, and the largest exceeds `min_log_ratio` times the smallest.
    """
    values = values[np.isfinite(values)].clip(-_MAX_AXIS_MAGNITUDE, _MAX_AXIS_MAGNITUDE)
    if not len(values) or not np.ptp(values) > 1e-12 * np.abs(values).max():
        return
    lower = values.min()
    upper = values.max()
    axis = getattr(axes, f"{axis_name}axis")
    if lower > 1 / _MAX_AXIS_MAGNITUDE and upper / min_log_ratio > lower:
        margin_factor = np.exp(margin * (np.log(upper) - np.log(lower)))
        axes.set(**{f"{axis_name}scale": "log", f"{axis_name}lim": (lower / margin_factor, upper * margin_factor)})
        axis.get_major_locator().set_params(numticks=6)
        axis.set_minor_formatter(NullFormatter())
    else:
        padding = margin * (upper - lower)
        axes.set(**{f"{axis_name}lim": (lower - padding, upper + padding)})
        has_space_for_labels = axis_name == "y" or upper - lower > 0.01 * abs(upper)  # a narrow range needs more digits
        axis.set_major_locator(MaxNLocator(5 if has_space_for_labels else 3, steps=_TICK_STEPS))
    axis.set_major_formatter(lambda value, _: format_number(float(value), 10))


def _create_small_figure() -> tuple[Figure, Any]:
    figure = Figure(figsize=_SMALL_FIGURE_SIZE, layout="constrained")
    axes = figure.add_subplot()
    axes.grid()
    return figure, axes


def _set_variable_axis(axes: Any, labels: list[Any], variable: StoredVariable) -> Array:
    """Configure the x axis for `variable`, and return the x coordinates of its values `labels`."""
    variable_type = variable.variable_type
    if variable_type.is_numeric:
        x = np.array(labels, float)
        if np.isfinite(x).all():
            set_axis_range(axes, x, "x", 10 if variable_type.is_logarithmic else _MIN_LOG_RATIO / 4, margin=0.04)
            levels = np.unique(x)
            if variable_type.is_integer and len(levels) > 1 and np.diff(levels).min() * _MAX_TICKS > np.ptp(levels):
                axes.set_xticks(levels)
            return x

    texts_by_key = format_options(variable)
    option_texts = list(texts_by_key.values())
    ticks = range(0, len(option_texts), math.ceil(len(option_texts) / _MAX_TICKS))
    tick_labels = [truncate_middle(option_texts[tick], _MAX_TICK_LABEL_LENGTH) for tick in ticks]
    if max(map(len, tick_labels)) * len(tick_labels) > 36:  # horizontal labels would overlap
        axes.set_xticks(ticks, tick_labels, rotation=40, ha="right")
    else:
        axes.set_xticks(ticks, tick_labels, rotation=0, ha="center")
    axes.set_xlim(-0.5, len(option_texts) - 0.5)
    indices_by_key = {key: index for index, key in enumerate(texts_by_key)}
    return np.array([indices_by_key[get_label_key(label)] for label in labels])


def _subsample_markers(points: Array) -> Array:
    return points[:: 1 + len(points) // _MAX_MARKERS]


def _is_log_scale_better(values: Array) -> bool:
    """Return whether the median of `values` is more central on a logarithmic axis. One value near 0 is not enough."""
    if not values.min() > 0:
        return False
    lower, median, upper = np.quantile(values, [0, 0.5, 1])
    linear_position = (median - lower) / (upper - lower)
    log_position = np.log(median / lower) / np.log(upper / lower)
    return bool(abs(log_position - 0.5) < abs(linear_position - 0.5))


def _is_discrete(model_slice: ModelSlice) -> bool:
    """Return whether the slice is plotted as separate markers instead of a line."""
    return len(model_slice.values) <= _MAX_TICKS or not all(map(is_number, model_slice.values))
