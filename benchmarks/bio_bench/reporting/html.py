"""The rendering of a study's HTML pages from their templates."""

from pathlib import Path

from bio_bench.reporting.tables import format_number, is_text_column
from pymoo_bio._utils.html import create_template_environment


def write_page(template_name: str, path: Path, **context: object) -> None:
    """Render a template of this package with the variables `context`, and write the result to `path`."""
    environment = create_template_environment(__package__)
    environment.filters["format_number"] = format_number
    environment.tests["text_column"] = is_text_column
    path.write_text(environment.get_template(template_name).render(**context), encoding="utf-8")
