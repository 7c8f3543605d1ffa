"""The style and the export of the reports' figures.

Figures are created without pyplot, so the user's plots and matplotlib backend are not affected.
"""

import io
import math
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from markupsafe import Markup
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

LineStyles = dict[str, dict[str, Any]]
"""The keyword arguments of `Line2D` for each curve, by the curve's label."""

FIGURE_WIDTH = 5.0
"""The width of a figure in inches, narrow enough to be read on a phone."""

COLORS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#332288", "#882255", "#555555"]

_DASH_PATTERNS = ("-", "--", ":")
_LEGEND_ROW_HEIGHT = 0.22  # inches
_RC_PARAMS: Any = {
    "text.parse_math": False,  # names may contain dollar signs
    "text.usetex": False,
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#888888",
    "grid.color": "#e6e6e6",
    "svg.hashsalt": "bio-bench",
}
_OMITTED_SVG_ELEMENTS = re.compile(r"<!--.*?-->|<metadata>.*?</metadata>|<style.*?</style>", re.DOTALL)


@contextmanager
def use_report_style(use_svg_text: bool = False) -> Iterator[None]:
    """Apply the reports' style to the figures that are drawn and saved in the `with` block.

    With `use_svg_text`, an SVG contains text elements instead of glyph outlines. The browser then renders them, and its
    fonts cover more writing systems.
    """
    rc_params = dict(_RC_PARAMS)
    if use_svg_text:
        rc_params["svg.fonttype"] = "none"
    with matplotlib.rc_context(rc_params), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        warnings.filterwarnings("ignore", "constrained_layout not applied")
        yield


def save_figure(figure: Figure, stem: Path) -> Path:
    """Save `figure` as `stem`.svg for the web and as `stem`.pdf for LaTeX. Return the path of the SVG file."""
    svg_path = Path(f"{stem}.svg")
    stem.parent.mkdir(exist_ok=True)
    figure.savefig(svg_path, metadata={"Date": None})
    figure.set_layout_engine("none")  # reuse the computed layout, which takes most of the time of saving
    figure.savefig(f"{stem}.pdf", metadata={"CreationDate": None})
    return svg_path


def render_inline_svg(figure: Figure, stem: Path | None = None) -> Markup:
    """Return `figure` as an `<svg>` element for an HTML page. With a `stem`, also save it by `save_figure`.

    The markup is safe, since matplotlib escapes the figure's text.
    """
    if stem is None:
        buffer = io.StringIO()
        figure.savefig(buffer, format="svg", metadata={"Date": None})
        document = buffer.getvalue()
    else:
        document = save_figure(figure, stem).read_text(encoding="utf-8")
    svg = document[document.index("<svg") :]
    svg = _OMITTED_SVG_ELEMENTS.sub("", svg)
    # A curve's `gid` becomes a class, by which the page's CSS hides that curve in all figures.
    return Markup(re.sub(r'id="(curve-\d+)"', r'class="\1"', svg))


def create_line_styles(labels: Iterable[str]) -> LineStyles:
    """Assign a colour and a dash pattern to each label, and a `gid` by which a page can hide its curves."""
    line_styles = {}
    for index, label in enumerate(labels):
        color_cycle, color_index = divmod(index, len(COLORS))
        line_styles[label] = {
            "color": COLORS[color_index],
            "linestyle": _DASH_PATTERNS[color_cycle % len(_DASH_PATTERNS)],
            "gid": f"curve-{index}",
        }
    return line_styles


def create_chart(
    line_styles: LineStyles, height: float = 3.0, n_columns: int = 1, **axis_labels: str
) -> tuple[Figure, Any]:
    """Return a figure and its `n_columns` axes, with a legend of `line_styles` below them.

    `height` is in inches, and excludes the legend. `axis_labels` are matplotlib's `xlabel` and `ylabel`.
    """
    n_legend_columns = _choose_legend_column_count(line_styles)
    n_legend_rows = math.ceil(len(line_styles) / n_legend_columns)
    figure = Figure(figsize=(FIGURE_WIDTH, height + _LEGEND_ROW_HEIGHT * n_legend_rows), layout="constrained")
    axes = figure.subplots(1, n_columns, sharey=True, subplot_kw=axis_labels)
    for subplot in figure.axes:
        subplot.grid()
    if line_styles:
        _add_legend(figure, line_styles, n_legend_columns)
    return figure, axes


def format_log10_axis(axis: Any) -> None:
    """Label an `axis` whose data are base-10 logarithms, with ticks at integer exponents.

    matplotlib's log scale is no alternative: it needs math text, and overflows near 1e308.
    """
    lower, upper = axis.get_view_interval()
    if upper - lower < 2:  # the interval may contain fewer than two integers, so it is rounded outwards
        axis.set_view_interval(lower // 1, -(-upper // 1), ignore=True)
    axis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(_format_power_of_ten)


def truncate_label(label: str) -> str:
    """Shorten `label` to at most 40 characters, by replacing its middle with an ellipsis."""
    return label if len(label) <= 40 else f"{label[:20]}...{label[-17:]}"


def _choose_legend_column_count(labels: Iterable[str]) -> int:
    max_label_length = max(map(len, labels), default=0)
    if max_label_length <= 12:
        return 3
    if max_label_length <= 24:
        return 2
    return 1


def _add_legend(figure: Figure, line_styles: LineStyles, n_columns: int) -> None:
    handles = [Line2D([], [], **line_style) for line_style in line_styles.values()]
    # `legend` would omit a label that begins with an underscore, so the labels are set afterwards.
    placeholders = ["name"] * len(line_styles)
    legend = figure.legend(handles, placeholders, loc="outside lower center", ncols=n_columns, frameon=False)
    for text, label in zip(legend.get_texts(), line_styles):
        text.set_text(truncate_label(label))


def _format_power_of_ten(exponent: float, _tick_index: int | None) -> str:
    return f"{10**exponent:g}" if -2 <= exponent <= 3 else f"1e{exponent:.0f}"
