"""Regenerate the tables of the README and the results pages from benchmarks/results.

python benchmarks/experiments/result_tables.py

A generated table follows a comment `<!-- NAME -->`, whose name is a key of `TABLE_FACTORIES`.
"""

import re
from pathlib import Path

import menagerie_tables
import swarm_tables
from scores import MarkdownRows

REPOSITORY_ROOT = Path(__file__).parents[2]
PAGE_PATHS = [REPOSITORY_ROOT / "README.md", *sorted(REPOSITORY_ROOT.glob("docs/results*.md"))]
TABLE_FACTORIES = menagerie_tables.TABLE_FACTORIES | swarm_tables.TABLE_FACTORIES
_TABLE_PATTERN = re.compile(r"^<!-- (?P<name>.*) -->\n(\|.*\n)*", re.MULTILINE)


def format_markdown_table(rows: MarkdownRows) -> str:
    header, *body = (f"| {' | '.join(row)} |\n" for row in rows)
    separator = "|---" * len(rows[0]) + "|\n"
    return "".join([header, separator, *body])


def update_tables(page_text: str) -> str:
    """Return `page_text` with each named table regenerated."""

    def render_table(match: re.Match[str]) -> str:
        name = match["name"]
        rows = TABLE_FACTORIES[name]()
        return f"<!-- {name} -->\n{format_markdown_table(rows)}"

    return _TABLE_PATTERN.sub(render_table, page_text)


def main() -> None:
    for path in PAGE_PATHS:
        page_text = path.read_text(encoding="utf-8")
        path.write_text(update_tables(page_text), encoding="utf-8")


if __name__ == "__main__":
    main()
