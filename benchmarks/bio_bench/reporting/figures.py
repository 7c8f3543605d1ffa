"""The figures of a study, except those specific to several objectives.

A logarithmic axis is a linear axis of base-10 logarithms, which `format_log10_axis` labels.
"""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bio_bench.analysis.convergence import compute_ecdf_targets, compute_error_after_warmup, compute_midpoint_quantile
from bio_bench.analysis.statistics import StudyAnalysis
from bio_bench.study_data import compute_checkpoints
from pymoo_bio._utils.plotting import COLORS, FIGURE_WIDTH, LineStyles, create_chart, format_log10_axis, truncate_label
from pymoo_bio.core.points import Array

_MIN_PLOTTED_ERROR = 1e-12
_TOP_MARGIN = 0.08  # the fraction of the y range that is added above the largest error after the warm-up


def _compute_log_errors(errors: Array) -> Array:
    """Return the base-10 logarithms of the floored `errors`. Non-finite errors give NaN, which is not drawn."""
    return np.log10(np.where(np.isfinite(errors), errors.clip(_MIN_PLOTTED_ERROR), np.nan))


def plot_convergence(error_curves: dict[str, Array], budget: int, line_styles: LineStyles) -> Figure:
    """Plot the median and the quartiles of each algorithm's `error_curves`, of shape (runs, checkpoints)."""
    figure, axes = create_chart(line_styles, xlabel="evaluations", ylabel="error (median and quartiles)")
    checkpoints = compute_checkpoints(budget)
    has_feasible_median = False
    for algorithm, errors in error_curves.items():
        lower, median, upper = (
            _compute_log_errors(compute_midpoint_quantile(errors, probability)) for probability in (0.25, 0.5, 0.75)
        )
        style = line_styles[algorithm]
        axes.plot(checkpoints, median, **style)
        axes.fill_between(checkpoints, lower, upper, color=style["color"], gid=style["gid"], alpha=0.12, linewidth=0)
        has_feasible_median |= bool(np.isfinite(median).any())
    if not has_feasible_median:
        axes.text(0.5, 0.5, "No median run became feasible", ha="center", transform=axes.transAxes)
    # The errors of the initial random points may be far larger, and would compress the remainder of the curves.
    bottom = axes.get_ylim()[0]
    top = _compute_log_errors(np.array(compute_error_after_warmup(error_curves, budget)))
    if top > bottom:
        axes.set_ylim(top=top + _TOP_MARGIN * (top - bottom))
    axes.set(xlim=(0, checkpoints[-1]))
    format_log10_axis(axes.yaxis)
    return figure


def plot_boxes(samples: dict[str, Array], line_styles: LineStyles, x_label: str, log_scale: bool = True) -> Figure:
    """Draw a horizontal box plot of the finite values of each algorithm's sample. The whiskers span their range."""
    row_count = len(line_styles)
    figure = Figure(figsize=(FIGURE_WIDTH, 0.9 + 0.3 * row_count), layout="constrained")
    axes = figure.add_subplot(xlabel=x_label, ylim=(row_count - 0.5, -0.5))
    for row, (algorithm, line_style) in enumerate(line_styles.items()):
        sample = samples.get(algorithm, np.empty(0))
        if log_scale:
            sample = _compute_log_errors(sample)
        finite_values = sample[np.isfinite(sample)]
        if not finite_values.size:
            continue
        minimum, lower_quartile, median, upper_quartile, maximum = np.quantile(finite_values, [0, 0.25, 0.5, 0.75, 1])
        box_style = {"color": line_style["color"], "gid": line_style["gid"]}
        axes.plot([minimum, maximum], [row, row], marker="|", linewidth=1, **box_style)
        axes.barh(row, upper_quartile - lower_quartile, height=0.6, left=lower_quartile, alpha=0.35, **box_style)
        axes.plot([median, median], [row - 0.3, row + 0.3], linewidth=2.5, **box_style)
    axes.use_sticky_edges = False
    axes.autoscale_view(scaley=False)
    axes.set_yticks(range(row_count), map(truncate_label, line_styles))
    axes.grid(axis="x")
    if log_scale:
        format_log10_axis(axes.xaxis)
    return figure


def plot_ecdf(
    error_curves_by_problem: dict[str, dict[str, Array]], budgets: dict[str, int], line_styles: LineStyles
) -> Figure:
    """Plot the fraction of the target errors that each algorithm has reached, averaged over its problems and runs."""
    figure, axes = create_chart(line_styles, xlabel="evaluations", ylabel="fraction of targets reached")
    evaluations = compute_checkpoints(max(budgets.values()))
    targets = {
        problem: compute_ecdf_targets(error_curves, budgets[problem])
        for problem, error_curves in error_curves_by_problem.items()
    }
    for algorithm, line_style in line_styles.items():
        fractions_per_problem = []
        for problem, error_curves in error_curves_by_problem.items():
            if algorithm not in error_curves:
                continue
            is_reached = error_curves[algorithm][:, :, None] <= targets[problem]  # (runs, checkpoints, targets)
            fractions = is_reached.mean(axis=(0, 2))
            # The budgets may differ, so use the problem's last checkpoint at or before each of `evaluations`.
            checkpoint_indices = np.searchsorted(compute_checkpoints(budgets[problem]), evaluations, side="right") - 1
            fractions_per_problem.append(fractions[checkpoint_indices])
        axes.step(np.log10(evaluations), np.mean(fractions_per_problem, axis=0), where="post", **line_style)
    log_budget = np.log10(evaluations[-1])
    axes.set(ylim=(0, 1), xlim=(min(1, log_budget // 2), log_budget + 0.02))
    format_log10_axis(axes.xaxis)
    return figure


def find_indistinguishable_groups(analysis: StudyAnalysis) -> list[tuple[int, int]]:
    """Return the maximal ranges of the ranking in which no pair differs significantly, as inclusive (first, last)."""
    algorithms = list(analysis.ranking["algorithm"])
    groups: list[tuple[int, int]] = []
    for first in range(len(algorithms)):
        # A range that ends within the previous group is not maximal.
        min_last = max(first, groups[-1][1]) if groups else first
        last = min_last
        for candidate in algorithms[min_last + 1 :]:
            if any(analysis.is_significantly_different(member, candidate) for member in algorithms[first : last + 1]):
                break
            last += 1
        if last > min_last:
            groups.append((first, last))
    return groups


def plot_critical_differences(analysis: StudyAnalysis, line_styles: LineStyles) -> Figure:
    """Plot each algorithm's mean rank. A bar on the right joins algorithms that do not differ significantly."""
    algorithms = list(analysis.ranking["algorithm"])
    mean_ranks = list(analysis.ranking["mean_rank"])
    groups = find_indistinguishable_groups(analysis)
    row_count = len(algorithms)
    figure = Figure(figsize=(FIGURE_WIDTH, 0.9 + 0.3 * row_count), layout="constrained")
    x_max = row_count * (1.05 + 0.04 * len(groups))
    axes = figure.add_subplot(xlabel="mean rank (1 is best)", xlim=(0.7, x_max), ylim=(row_count - 0.5, -0.5))
    axes.set_xticks(range(1, row_count + 1, 1 + row_count // 12))
    tick_labels = [f"{truncate_label(algorithm)} ({rank:.2f})" for algorithm, rank in zip(algorithms, mean_ranks)]
    axes.set_yticks(range(row_count), tick_labels)
    axes.grid()
    for row, (algorithm, mean_rank) in enumerate(zip(algorithms, mean_ranks)):
        axes.plot(mean_rank, row, "o", color=line_styles[algorithm]["color"])
    for group_number, (first, last) in enumerate(groups, 1):
        x = row_count * (1.02 + 0.04 * group_number)
        axes.plot([x, x], [first - 0.2, last + 0.2], color="#222222", linewidth=3)
    return figure


def plot_bias(bias_table: pd.DataFrame, threshold: float) -> Figure:
    """Plot each algorithm's error with the optimum at the origin and shifted. Ratios above `threshold` are bold."""
    table = bias_table.sort_values("bias", ascending=False)
    figure = Figure(figsize=(8.5, 1.3 + 0.27 * len(table)), layout="constrained")
    axes = figure.add_subplot()
    rows = np.arange(len(table))
    log_origin_errors = np.log10(table["origin_error"])
    log_shifted_errors = np.log10(table["shifted_error"])
    axes.hlines(rows, log_origin_errors, log_shifted_errors, color="#bbbbbb")
    axes.plot(log_origin_errors, rows, "o", color=COLORS[0], markerfacecolor="white", label="optimum at the origin")
    axes.plot(log_shifted_errors, rows, "o", color=COLORS[1], label="optimum shifted")
    for row, ratio in enumerate(table["bias"]):
        weight = "bold" if ratio > threshold else "normal"
        axes.text(1.01, row, f"{ratio:.2g} times", va="center", weight=weight, transform=axes.get_yaxis_transform())
    axes.set_yticks(rows, map(truncate_label, table["algorithm"]))
    axes.set(xlabel="error (geometric mean over the functions)")
    axes.grid(axis="x")
    format_log10_axis(axes.xaxis)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def plot_iteration_convergence(
    traces: dict[str, Array], iterations: int, best_known: float, line_styles: LineStyles
) -> Figure:
    """Plot the mean best error by iteration, as the papers do, and in a second panel by evaluation.

    `traces` is the result of `load_iteration_traces`.
    """
    legend_styles = {algorithm: line_styles[algorithm] for algorithm in traces}
    figure, (iteration_axes, evaluation_axes) = create_chart(legend_styles, height=2.6, n_columns=2)
    min_error = 1e-300 if best_known == 0 else 1e-16 * abs(best_known)
    for algorithm, algorithm_traces in traces.items():
        f, cv, evaluations = np.moveaxis(algorithm_traces, 2, 0)
        mean_errors = np.where(cv == 0, f - best_known, np.nan).mean(axis=0)
        log_errors = np.log10(np.maximum(mean_errors, min_error))
        iteration_axes.plot(compute_checkpoints(iterations), log_errors, **line_styles[algorithm])
        evaluation_axes.plot(np.log10(evaluations.mean(axis=0)), log_errors, **line_styles[algorithm])
    iteration_axes.set(xlabel="iterations", ylabel="mean error")
    evaluation_axes.set(xlabel="evaluations")
    format_log10_axis(iteration_axes.yaxis)
    evaluation_axes.set_ylim(iteration_axes.get_ylim())
    format_log10_axis(evaluation_axes.xaxis)
    evaluation_axes.xaxis.get_major_locator().set_params(nbins=3)
    return figure


def plot_sensitivity(median_errors: pd.DataFrame, parameter: str) -> Figure:
    """Plot each problem's median error, relative to its minimum, against the values of `parameter`.

    `median_errors` has a row per problem and a column per value. If the problems outnumber the colours, all are grey.
    """
    line_styles: LineStyles = {}
    if len(median_errors) <= len(COLORS):
        line_styles = {problem: {"color": color, "marker": "o"} for problem, color in zip(median_errors.index, COLORS)}
    line_styles["geometric mean"] = {"color": "#000000", "marker": "s", "linewidth": 2.5}
    figure, axes = create_chart(line_styles, xlabel=parameter, ylabel="median error / minimum")
    # An error of 0 has no ratio, so it is replaced by the problem's smallest positive error.
    min_positive_errors = median_errors.where(median_errors > 0).min(axis=1).fillna(1.0)
    log_errors = _compute_log_errors(median_errors.clip(lower=min_positive_errors, axis=0).to_numpy(float))
    log_ratios = log_errors - np.fmin.reduce(log_errors, axis=1, keepdims=True)
    for problem, row in zip(median_errors.index, log_ratios):
        axes.plot(row, **line_styles.get(problem, {"color": "#bbbbbb", "linewidth": 0.8}))
    finite_rows = log_ratios[np.isfinite(log_ratios).all(axis=1)]
    if len(finite_rows):
        axes.plot(finite_rows.mean(axis=0), **line_styles["geometric mean"])
    axes.set_xticks(range(median_errors.shape[1]), [truncate_label(str(value)) for value in median_errors.columns])
    if np.fmax.reduce(log_ratios, axis=None, initial=0) > 1:
        format_log10_axis(axes.yaxis)
    else:
        axes.yaxis.set_major_formatter(lambda exponent, _: f"{10**exponent:.3g}")
    return figure
