"""LaTeX tables that need no package, and fit the page of the `article` class."""

import re
import unicodedata
from collections.abc import Iterable

import pandas as pd

from bio_bench.reporting.tables import BoldText, is_text_column

# The dimensions of a 10 pt article at \footnotesize. Widths are in units of a digit's width.
_PAGE_WIDTH = 80
_COLUMN_GAP = 1.4
_LINES_PER_PAGE = 48

_GREEK_LETTERS = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"


def _format_greek_letter(letter: str) -> str:
    name = unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
    if letter.isupper():
        name = name.title()
    return rf"\ensuremath{{\{name}}}"


_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    # pdflatex fails on Greek letters, and "ε-CDOA" is a likely label.
    | {letter: _format_greek_letter(letter) for letter in _GREEK_LETTERS}
    | {
        "ε": r"\ensuremath{\varepsilon}",
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        "'": r"\textquotesingle{}",
        '"': r"\texttt{\char34}",
        "[": "{[}",  # after the \\ that ends a row, [ and * would be parsed as its arguments
        "*": "{*}",
        "\n": " ",
    }
)


def format_latex_table(table: pd.DataFrame, caption: str, label: str) -> str:
    """Return `table` as one LaTeX float, or as several if it is long. A wide table is stacked in blocks of columns.

    The first float can be cited as ``\\ref{tab:LABEL}``.
    """
    column_blocks = _split_columns(table)
    max_row_count = _LINES_PER_PAGE // len(column_blocks) - 2
    rows_per_float = max(max_row_count // 2 * 2, 2)  # even, so that a mean stays with its standard deviation
    lines = []
    for start in range(0, max(len(table), 1), rows_per_float):
        rows = table.iloc[start : start + rows_per_float]
        tabulars = [_format_tabular(rows.iloc[:, column_indices]) for column_indices in column_blocks]
        if start == 0:
            caption_line = rf"\caption{{{_escape_text(caption)}}}\label{{tab:{label}}}"
        else:
            caption_line = rf"\caption{{{_escape_text(caption)} Continued.}}"
        lines += [
            r"\begin{table}[htbp]\centering\footnotesize\setlength{\tabcolsep}{3pt}",
            caption_line,
            "\n\\par\\medskip\n".join(tabulars),
            "\\end{table}\n",
        ]
    return "\n".join(lines)


def _split_columns(table: pd.DataFrame) -> list[list[int]]:
    """Return blocks of column indices that each fit the page. Each begins with the columns that identify a row."""
    headers = list(table.columns)
    widths = []
    for index, header in enumerate(headers):
        cells = [header, *table.iloc[:, index]]
        widths.append(max(map(_estimate_width, cells)) + _COLUMN_GAP)
    has_two_key_columns = headers[0] in ("Rank", "First") or headers[1:2] == ["Statistic"]
    key_indices = [0, 1] if has_two_key_columns else [0]
    blocks = [key_indices.copy()]
    for next_index in range(len(key_indices), len(headers)):
        extended_width = sum(widths[index] for index in [*blocks[-1], next_index])
        if blocks[-1] != key_indices and extended_width > _PAGE_WIDTH:
            blocks.append(key_indices.copy())
        blocks[-1].append(next_index)
    return blocks


def _estimate_width(cell: object) -> float:
    """Return the approximate typeset width of `cell`, in units of a digit's width."""
    return sum(map(_estimate_character_width, str(cell)))


def _estimate_character_width(character: str) -> float:
    if character.isupper() or character in "%+=mw":
        return 1.5
    if character in " .,-ijlt":
        return 0.6
    return 1.0


def _format_tabular(table: pd.DataFrame) -> str:
    alignment = "".join("l" if is_text_column(header) else "r" for header in table.columns)
    return "\n".join(
        [
            rf"\begin{{tabular}}{{{alignment}}}\hline",
            _format_row(table.columns) + r"\hline",
            *map(_format_row, table.to_numpy()),
            r"\hline\end{tabular}",
        ]
    )


def _format_row(cells: Iterable[object]) -> str:
    return " & ".join(map(_format_cell, cells)) + r" \\"


def _format_cell(cell: object) -> str:
    text = _escape_text(str(cell))
    return rf"\textbf{{{text}}}" if isinstance(cell, BoldText) else text


def _escape_text(text: str) -> str:
    return re.sub("-(?=-)", "-{}", text.translate(_ESCAPES))  # LaTeX would join two hyphens into a dash
