"""Detection of the header row of a file, and matching of its headings to the names in a `TableSchema`."""

import difflib
import re
from typing import Any, NamedTuple

from pymoo_bio.blackbox.table_import.array_columns import ArrayColumnIndices, find_element_columns
from pymoo_bio.blackbox.table_import.schema import TableSchema
from pymoo_bio.blackbox.table_import.sheet import Sheet, SheetRow, is_empty, normalize_text
from pymoo_bio.blackbox.table_import.units import UNIT_SUFFIX, join_units, parse_heading_unit
from pymoo_bio.exceptions import TableError

ColumnIndices = dict[str, int | ArrayColumnIndices]
"""The column index of each name that has a column, or the indices of its element columns."""

_PANDAS_PLACEHOLDER_HEADING = re.compile(r"Unnamed: \d+")


class SheetWithHeader(NamedTuple):
    """A `sheet`, and the `header` row below which its data begins."""

    sheet: Sheet
    header: SheetRow


class _HeadingVariants(NamedTuple):
    """The forms in which a heading is compared with a normalized name, from the strictest to the loosest."""

    normalized: str
    unescaped: str
    """Also without the leading apostrophe that stops a spreadsheet from evaluating the heading as a formula."""
    without_unit: str
    """Also without a trailing unit."""

    @classmethod
    def from_heading(cls, heading: object) -> _HeadingVariants:
        normalized = normalize_text(heading)
        unescaped = normalized.removeprefix("'")
        return cls(normalized, unescaped, UNIT_SUFFIX.sub("", unescaped))

    @property
    def complete_forms(self) -> tuple[str, str]:
        """The forms from which no unit has been removed."""
        return self.normalized, self.unescaped


class _HeaderCandidate(NamedTuple):
    """A `row` of a `sheet`, with the number of required names in it and the number of its non-empty cells."""

    sheet: Sheet
    row: SheetRow
    match_count: int
    cell_count: int


def find_header(sheets: list[Sheet], schema: TableSchema) -> SheetWithHeader:
    """Return the sheet and the row that contain the most required names.

    Ties between sheets are broken by visibility, and then by the number of cells in the row.
    """
    required_names = set(map(normalize_text, schema.required_columns))
    candidates = []
    for sheet in sheets:
        candidate = _find_header_in_sheet(sheet, required_names, schema)
        if candidate is not None:
            candidates.append(candidate)
    if not candidates:
        raise TableError(
            f"{sheets[0].title} is empty. The table must have a header with the columns "
            f"{', '.join(schema.required_columns):.500}."
        )
    best = max(
        candidates, key=lambda candidate: (candidate.match_count, not candidate.sheet.is_hidden, candidate.cell_count)
    )
    complete_worksheet_titles = [
        candidate.sheet.title
        for candidate in candidates
        if candidate.match_count == len(required_names)
        and candidate.sheet.is_hidden == best.sheet.is_hidden
        and not candidate.sheet.delimiter
    ]
    if len(complete_worksheet_titles) > 1:
        raise TableError(
            f"{' and '.join(complete_worksheet_titles[:2])} both have the required columns. Select one sheet by "
            "passing pandas.read_excel(path, sheet_name) instead of the path."
        )
    return SheetWithHeader(best.sheet, best.row)


def match_columns(title: str, header_cells: list[Any], schema: TableSchema) -> ColumnIndices:
    """Return the column of each name in `schema`. Raise TableError if one is ambiguous, or is required and missing."""
    headings = ["" if is_empty(cell) else str(cell).strip() for cell in _expand_aliases(header_cells, schema)]
    array_columns = _match_array_columns(title, headings, schema)
    array_indices = _collect_indices(dict(array_columns))
    headings = ["" if index in array_indices else heading for index, heading in enumerate(headings)]

    all_names = [*schema.required_columns, *schema.optional_columns, *schema.failure_columns]
    names = [name for name in all_names if name not in array_columns]
    # A heading that equals one name is never a variant of another.
    variants_by_index = {
        index: _HeadingVariants.from_heading(heading)
        for index, heading in enumerate(headings)
        if heading and heading not in names
    }
    columns: dict[str, int] = {}
    for name in names:
        indices = _find_matching_headings(name, headings, variants_by_index, name not in schema.failure_columns)
        if not indices:
            continue
        if len(indices) > 1:
            raise TableError(
                f"{title}: column {name!r} is ambiguous, because it matches the headings "
                f"{[headings[index] for index in indices]!r:.500}. Rename all but one."
            )
        (index,) = indices
        if index in columns.values():
            other_name = next(matched_name for matched_name in columns if columns[matched_name] == index)
            raise TableError(
                f"{title}: column {name!r} is ambiguous, because the heading {headings[index]!r} also matches the name "
                f"{other_name!r}. Give each column its exact name."
            )
        columns[name] = index

    unmatched_headings = [
        heading for index, heading in enumerate(headings) if heading and index not in columns.values()
    ]
    for name, index in columns.items():
        variants = variants_by_index.get(index)
        if variants is not None and normalize_text(name) not in variants.complete_forms:
            _validate_heading_with_unit(title, name, headings[index], unmatched_headings)
    for name in schema.required_columns:
        if name not in columns and name not in array_columns:
            raise _create_missing_column_error(title, name, headings, unmatched_headings)
    return {**columns, **array_columns}


def find_extra_columns(header_cells: list[Any], columns: ColumnIndices) -> dict[str, int]:
    """Map the heading of each column outside `columns` to its index. A repeated heading gets its column number."""
    matched_indices = _collect_indices(columns)
    extra_columns: dict[str, int] = {}
    for index, cell in enumerate(header_cells):
        if index in matched_indices or is_empty(cell):
            continue
        heading = str(cell).strip()
        if _PANDAS_PLACEHOLDER_HEADING.fullmatch(heading):
            continue
        if heading in extra_columns:
            heading = f"{heading} ({index + 1})"
        extra_columns[heading] = index
    return extra_columns


def parse_header_units(header_cells: list[Any], columns: ColumnIndices, schema: TableSchema) -> dict[str, str]:
    """Return the unit of each name whose heading has one. Brackets that belong to the name are not a unit."""
    units = {}
    for name, column in columns.items():
        if isinstance(column, ArrayColumnIndices):
            suffixes = [str(header_cells[index]).partition("]")[2] for index in column.element_indices]
            unit = join_units(map(parse_heading_unit, suffixes))
        elif _is_name_or_alias(header_cells[column], name, schema):
            continue
        else:
            unit = parse_heading_unit(str(header_cells[column]))
        if unit:
            units[name] = unit
    return units


def _find_header_in_sheet(sheet: Sheet, required_names: set[str], schema: TableSchema) -> _HeaderCandidate | None:
    """Return the first row with the most `required_names`, or the widest row if none has any. None means no rows."""
    candidates = []
    for row in sheet.read_header_candidates():
        cells = [cell for cell in _expand_aliases(row.cells, schema) if not is_empty(cell)]
        match_count = len(required_names & _collect_variants(cells))
        candidates.append(_HeaderCandidate(sheet, row, match_count, len(cells)))
    if any(candidate.match_count for candidate in candidates):
        return max(candidates, key=lambda candidate: candidate.match_count)
    return max(candidates, key=lambda candidate: candidate.cell_count, default=None)


def _collect_variants(header_cells: list[Any]) -> set[str]:
    return {variant for cell in header_cells for variant in _HeadingVariants.from_heading(cell)}


def _collect_indices(columns: ColumnIndices) -> set[int]:
    indices = set()
    for column in columns.values():
        if isinstance(column, int):
            indices.add(column)
            continue
        indices.update(column.element_indices)
        if column.array_index is not None:
            indices.add(column.array_index)
    return indices


def _expand_aliases(header_cells: list[Any], schema: TableSchema) -> list[Any]:
    """Replace each alias with the name of its column, unless the header has that name too."""
    if not schema.column_aliases:
        return header_cells
    present_names = _collect_variants(header_cells)
    aliases = {
        alias: name for alias, name in schema.column_aliases.items() if normalize_text(name) not in present_names
    }
    expanded_cells = []
    for cell in header_cells:
        names = [aliases[variant] for variant in _HeadingVariants.from_heading(cell) if variant in aliases]
        expanded_cells.append(names[0] if names else cell)
    return expanded_cells


def _is_name_or_alias(heading: object, name: str, schema: TableSchema) -> bool:
    return any(
        form == normalize_text(name) or schema.column_aliases.get(form) == name
        for form in _HeadingVariants.from_heading(heading).complete_forms
    )


def _match_array_columns(title: str, headings: list[str], schema: TableSchema) -> dict[str, ArrayColumnIndices]:
    """Return the element columns of each output that has them.

    If an output has a column under its exact name, its element columns are used only if it is known to be an array.
    """
    array_columns = {}
    for name in schema.output_names:
        array_index = headings.index(name) if name in headings else None
        if array_index is not None and name not in schema.array_output_names:
            continue
        try:
            element_indices = find_element_columns(headings, name)
        except ValueError as error:
            raise TableError(f"{title}: {error}") from None
        if element_indices:
            array_columns[name] = ArrayColumnIndices(element_indices, array_index)
    return array_columns


def _find_matching_headings(
    name: str, headings: list[str], variants_by_index: dict[int, _HeadingVariants], may_have_unit: bool
) -> list[int]:
    """Return the indices of the headings that match `name` by the strictest comparison that has a match."""
    if indices := [index for index, heading in enumerate(headings) if heading == name.strip()]:
        return indices
    normalized_name = normalize_text(name)
    if indices := [index for index, variants in variants_by_index.items() if variants.normalized == normalized_name]:
        return indices
    if indices := [index for index, variants in variants_by_index.items() if variants.unescaped == normalized_name]:
        return indices
    if not may_have_unit:
        return []
    return [index for index, variants in variants_by_index.items() if variants.without_unit == normalized_name]


def _validate_heading_with_unit(title: str, name: str, heading: str, unmatched_headings: list[str]) -> None:
    """Raise TableError if another heading contains the word `name`.

    The suffix of `heading` may then not be a unit, as in "Yield (SD)" next to "Measured yield".
    """
    word_pattern = re.compile(rf"(?<!\w){re.escape(normalize_text(name))}(?!\w)")
    for unmatched_heading in unmatched_headings:
        if word_pattern.search(normalize_text(unmatched_heading)):
            raise TableError(
                f"{title}: column {name!r} is ambiguous, because it could be {heading!r} or {unmatched_heading!r}. "
                f"Rename one of them to {name!r}."
            )


def _create_missing_column_error(
    title: str, name: str, headings: list[str], unmatched_headings: list[str]
) -> TableError:
    close_matches = difflib.get_close_matches(name, unmatched_headings, n=1)
    if name.endswith("[0]"):
        hint = " Element indices start at 0."
    elif close_matches:
        hint = f" Did you mean {close_matches[0]!r}?"
    else:
        hint = ""
    non_empty_headings = [heading for heading in headings if heading]
    return TableError(
        f"{title} has no column {name!r}. Its header has {non_empty_headings!r:.500}.{hint} Rename or add that column."
    )
