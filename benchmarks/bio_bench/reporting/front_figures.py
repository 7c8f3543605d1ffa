"""The figures of a multi-objective study."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from bio_bench.analysis.convergence import compute_midpoint_quantile
from bio_bench.study_data import compute_front_checkpoints
from pymoo_bio._utils.plotting import LineStyles, create_chart
from pymoo_bio.core.points import Array
from pymoo_bio.core.survival import select_front_subset

_MAX_PLOTTED_POINTS = 100  # per front


def plot_fronts(fronts: dict[str, Array], line_styles: LineStyles, n_obj: int) -> Figure:
    """Plot each algorithm's front as a 2D or 3D scatter plot, or in parallel coordinates if `n_obj` exceeds 3."""
    subsets = {algorithm: F[select_front_subset(F, _MAX_PLOTTED_POINTS)] for algorithm, F in fronts.items() if len(F)}
    legend_styles = line_styles if len(line_styles) > 1 else {}
    figure, axes = create_chart(legend_styles, height=3.6)
    if n_obj > 3:
        _draw_parallel_coordinates(axes, subsets, line_styles, n_obj)
        return figure
    if n_obj == 3:
        axes.remove()
        axes = figure.add_subplot(projection="3d", zlabel="objective 3")
        axes.view_init(elev=25, azim=45)
        axes.set_box_aspect(None, zoom=0.85)
    axes.set(xlabel="objective 1", ylabel="objective 2")
    for algorithm, F in subsets.items():
        style = line_styles[algorithm]
        axes.plot(*F.T, ".", markersize=4, color=style["color"], gid=style["gid"])
    return figure


def _draw_parallel_coordinates(axes: Axes, fronts: dict[str, Array], line_styles: LineStyles, n_obj: int) -> None:
    all_points = np.vstack(list(fronts.values())) if fronts else np.zeros((1, n_obj))
    minimum = all_points.min(axis=0)
    span = np.ptp(all_points, axis=0)
    objective_numbers = np.arange(1, n_obj + 1)
    for algorithm, F in fronts.items():
        normalized_F = (F - minimum) / np.where(span > 0, span, 1)
        lines = [np.column_stack([objective_numbers, point]) for point in normalized_F]
        style = line_styles[algorithm]
        axes.add_collection(LineCollection(lines, linewidths=0.5, alpha=0.4, colors=style["color"], gid=style["gid"]))
    axes.set(
        xlabel="objective",
        ylabel="value, normalized to the plotted range",
        xlim=(0.9, n_obj + 0.1),
        ylim=(-0.03, 1.03),
        xticks=range(1, n_obj + 1),
    )


def plot_hypervolume_curves(curves: dict[str, Array], budget: int, line_styles: LineStyles) -> Figure:
    """Plot the median of each algorithm's `curves`, which have the shape (runs, checkpoints)."""
    figure, axes = create_chart(line_styles, xlabel="evaluations", ylabel="hypervolume (median)")
    checkpoints = compute_front_checkpoints(budget)
    for algorithm, hypervolumes in curves.items():
        axes.plot(checkpoints, compute_midpoint_quantile(hypervolumes, 0.5), **line_styles[algorithm])
    return figure
