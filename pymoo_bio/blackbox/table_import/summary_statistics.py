"""Detection of labels such as "Total" and "Mean", and of rows whose numbers are that statistic of other rows."""

import re
from collections import Counter
from collections.abc import Callable, Container, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymoo_bio.blackbox.table_import.number_parsing import compute_last_digit_unit
from pymoo_bio.core.points import Array

StatisticFunction = Callable[[Array], Any]

_WORDS_BY_STATISTICS: dict[tuple[StatisticFunction, ...], str] = {
    (np.sum,): "total|totals|grand total|subtotal|sum|summe|gesamt|somme|suma|totale",
    (np.mean,): "mean|average|avg|mittelwert|durchschnitt|moyenne|promedio",
    (np.median,): "median",
    (np.std, partial(np.std, ddof=1)): "stdev|std dev|standard deviation|std|sd",
    (np.min,): "min|minimum",
    (np.max,): "max|maximum",
    (len,): "count",
}
_STATISTICS_BY_WORD = {
    word: statistics for statistics, words in _WORDS_BY_STATISTICS.items() for word in words.split("|")
}

_AMBIGUOUS_WORDS = {"std", "sd", "min", "minimum", "max", "maximum", "count"}
"""The words that may also describe the settings of an experiment."""

_WORD_PATTERN = "|".join(sorted(_STATISTICS_BY_WORD, key=len, reverse=True))
_SINGLE_WORD_LABEL = re.compile(rf"\s*({_WORD_PATTERN})\s*(\(.*\))?[.:]?\s*", re.IGNORECASE)
_PHRASE_LABEL = re.compile(
    rf"\s*(?:({_WORD_PATTERN})(?: \S+){{1,2}}|(?:\S+ ){{1,2}}({_WORD_PATTERN}))[.:]?\s*", re.IGNORECASE
)

_MIN_SUMMED_ROWS = 3
"""With fewer rows, an unlabelled row may equal their sum in every column by coincidence."""


class SummaryLabel(NamedTuple):
    """A `word` such as "total" that may mark a summary row. In a phrase like "Monday total", it is not standalone."""

    word: str
    is_standalone: bool

    @property
    def is_total(self) -> bool:
        return _STATISTICS_BY_WORD[self.word] == (np.sum,)


class SummaryIndices(NamedTuple):
    """The indices of the `confirmed` summary rows, and of `mismatched` rows, whose numbers contradict their label."""

    confirmed: list[int]
    mismatched: list[int]


def find_summary_label(cells: Iterable[object], allowed_text_values: Container[str]) -> SummaryLabel | None:
    """Return the first summary label in `cells`, ignoring `allowed_text_values` such as the options of a variable."""
    for cell in cells:
        if not isinstance(cell, str) or cell.strip().casefold() in allowed_text_values:
            continue
        match = _SINGLE_WORD_LABEL.fullmatch(cell) or _PHRASE_LABEL.fullmatch(cell)
        if match is None:
            continue
        word = (match[1] or match[2]).lower()
        if word in _STATISTICS_BY_WORD:
            return SummaryLabel(word, is_standalone=match.re is _SINGLE_WORD_LABEL)
    return None


def classify_labelled_rows(labels: Sequence[SummaryLabel | None], numbers: Array) -> SummaryIndices:
    """Determine which of the rows with `labels` summarize other rows.

    `numbers` has the shape (rows, columns), with NaN for non-numeric cells. A label may also be a note, such as the
    rating "average". So a summary row must equal that statistic of other rows, unless it is the only row with its
    label, is above or below the data, and is a total or has no numbers.
    """
    indices = SummaryIndices(confirmed=[], mismatched=[])
    unlabelled_indices = [index for index, label in enumerate(labels) if label is None]
    if not unlabelled_indices:
        return indices
    label_counts = Counter(labels)
    is_data = np.ones(len(labels), bool)
    last_block = slice(0, 0)  # The most recent run of consecutive data rows.
    for index, label in enumerate(labels):
        if label is not None:
            is_outside_data = not unlabelled_indices[0] < index < unlabelled_indices[-1]
            groups = [numbers[last_block]]
            if is_outside_data:
                groups.append(numbers[:index][is_data[:index]])
                groups.append(numbers[unlabelled_indices])
            is_isolated = (
                is_outside_data
                and label.is_standalone
                and label_counts[label] == 1
                and label.word not in _AMBIGUOUS_WORDS
            )
            is_summary_by_label = is_isolated and (label.is_total or np.isnan(numbers[index]).all())
            if is_summary_by_label or any(_is_statistic(numbers[index], group, label) for group in groups):
                indices.confirmed.append(index)
                is_data[index] = False
                continue
            if is_isolated or label.is_total:
                indices.mismatched.append(index)
                continue
        block_start = last_block.start if last_block.stop == index else index
        last_block = slice(block_start, index + 1)
    return indices


def is_last_row_total(numbers: Array) -> bool:
    """Return whether the last row of `numbers` is the sum of the rows above it, in every column.

    Proportional columns are no evidence of that, since one sum then implies the others, as in 0 + 1 + 2 = 3.
    """
    if len(numbers) <= _MIN_SUMMED_ROWS:
        return False
    last_row = numbers[-1]
    if not (np.isfinite(last_row) & (last_row != 0)).all():
        return False
    fractions = np.nan_to_num(numbers[:-1]) / last_row
    is_sum = np.allclose(fractions.sum(axis=0), 1, rtol=1e-9, atol=0)
    return is_sum and not np.allclose(fractions, fractions[:, :1])


def _is_statistic(row: Array, group: Array, label: SummaryLabel) -> bool:
    """Return whether each number in `row` is the statistic `label` of its column in `group`, up to rounding."""
    column_indices = np.flatnonzero(np.isfinite(row))
    min_value_count = 1 if label.is_total else 2
    statistics = _STATISTICS_BY_WORD[label.word]
    for index in column_indices:
        values = group[np.isfinite(group[:, index]), index]
        if len(values) < min_value_count:
            return False
        tolerance = max(compute_last_digit_unit(row[index]) / 2, 1e-9 * abs(row[index]))
        if all(abs(statistic(values) - row[index]) > tolerance for statistic in statistics):
            return False
    return len(column_indices) > 0
