"""The figures of `bio-bench dynamics`: the diversity, exploration and search history of one run."""

import pandas as pd
from matplotlib.figure import Figure

from pymoo_bio._utils.plotting import COLORS, create_chart
from pymoo_bio.core.points import Array


def plot_diversity(dynamics_table: pd.DataFrame) -> Figure:
    figure, axes = create_chart({}, xlabel="iteration", ylabel="diversity (fraction of the ranges)")
    axes.plot(dynamics_table["iteration"], dynamics_table["diversity"], color=COLORS[0])
    axes.set_ylim(bottom=0)
    return figure


def plot_exploration(dynamics_table: pd.DataFrame) -> Figure:
    """Plot the percentages of exploration and exploitation by iteration, with their means in the legend."""
    labels = {column: f"{column} ({dynamics_table[column].mean():.0%})" for column in ("exploration", "exploitation")}
    line_styles = {label: {"color": color} for label, color in zip(labels.values(), COLORS)}
    figure, axes = create_chart(line_styles, xlabel="iteration", ylabel="%")
    for column, label in labels.items():
        axes.plot(dynamics_table["iteration"], 100 * dynamics_table[column], **line_styles[label])
    return figure


def plot_search_history(
    positions: pd.DataFrame, best_position: Array, bounds: Array, variable_indices: list[int]
) -> Figure:
    """Plot the members' `positions` in two variables, coloured by iteration, and `best_position` as a star.

    The rows of `bounds` are the lower and the upper bounds of the variables, whose indices are 0-based.
    """
    x_label, y_label = (f"variable {index + 1}" for index in variable_indices)
    figure, axes = create_chart({}, height=4.2, xlabel=x_label, ylabel=y_label)
    scatter = axes.scatter(
        positions["first"], positions["second"], s=6, c=positions["iteration"], linewidths=0, rasterized=True
    )
    axes.plot(*best_position, "*", color=COLORS[1], markersize=14, markeredgecolor="white", clip_on=False)
    axes.update_datalim(bounds)
    axes.autoscale_view()
    axes.set_axisbelow(True)
    figure.colorbar(scatter, label="iteration")
    figure.set_dpi(200)
    return figure
