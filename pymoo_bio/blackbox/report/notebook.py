"""The HTML representations of a `BlackBox` and of its report in a notebook."""

from collections.abc import Callable
from html import escape
from itertools import islice

from pymoo_bio.blackbox.report.best_designs import create_predicted_cards, format_summary_lines
from pymoo_bio.blackbox.report.formatting import format_count, format_outputs, format_variables
from pymoo_bio.blackbox.report.models import create_context_if_noisy
from pymoo_bio.blackbox.storage.history import EvaluationHistory
from pymoo_bio.blackbox.storage.schema import StoredPoint

_MAX_TABLE_ROWS = 30


class HtmlReport(str):
    """A complete HTML document. A notebook displays it in an iframe, which isolates its styles."""

    def _repr_html_(self) -> str:
        return f'<iframe srcdoc="{escape(self)}" sandbox style="width: 100%; height: 48rem; border: 0"></iframe>'

    def __repr__(self) -> str:
        return f"<a report of {len(self) // 1000:,} kB; problem.report(path) saves it>"


def render_summary(history: EvaluationHistory, title: str, input_constraint: Callable[[StoredPoint], bool]) -> str:
    """Return an HTML fragment that summarizes `history`, with a table of the best design if there is exactly one."""
    config = history.scalarized_config
    context = create_context_if_noisy(history, input_constraint)
    objectives = [f"{'minimize' if sign > 0 else 'maximize'} {name}" for name, sign in config.objectives.items()]
    variables_text = format_count(len(history.variables), "variable")
    constraints_text = format_count(len(config.constraint_bounds), "constraint")
    lines = [f"{variables_text}, {constraints_text}; {', '.join(objectives):.200}."]
    lines += format_summary_lines(history, context)

    values = {}
    if context and context.predictor and len(context.recommended_designs) == 1:
        [card] = create_predicted_cards(context.predictor, "", context.recommended_designs)
        values = card.variables | card.outputs
    elif len(history.best_design_rows) == 1:
        [rows] = history.best_design_rows
        values = format_variables(history, history.records[rows[0]].point) | format_outputs(history, rows)

    paragraph = f"<p><b>{escape(title)}</b>: {'<br>'.join(map(escape, lines))}</p>"
    table_rows = "".join(
        f"<tr><th>{escape(name)}</th><td>{escape(value)}</td></tr>"
        for name, value in islice(values.items(), _MAX_TABLE_ROWS)
    )
    return f'<div class="tex2jax_ignore mathjax_ignore">{paragraph}<table>{table_rows}</table></div>'
