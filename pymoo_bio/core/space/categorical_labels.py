"""The labels of the options of categorical and ordinal variables, and the lookup of an option by value."""

import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import TypeGuard, get_args

import numpy as np

from pymoo_bio._utils.dependencies import hash_with_dependencies
from pymoo_bio.core.missing_values import is_missing

Label = bool | int | float | str | None  # not a `type` statement, because `isinstance` rejects such an alias


class OutOfDomainError(ValueError):
    """A value is outside the domain of its variable."""


def is_number(option: object) -> TypeGuard[float]:
    """Return whether `option` is an integer or a float, other than a bool or NaN."""
    if isinstance(option, bool) or not isinstance(option, int | float | np.integer | np.floating):
        return False
    return option == option  # false for NaN


def is_primitive(option: object) -> bool:
    """Return whether `option` is a bool, a number, a string, None or a NumPy scalar."""
    return isinstance(option, Label | np.generic)


def to_option_label(option: object) -> Label:
    """Convert `option` to a JSON value that is the same in every process."""
    if isinstance(option, np.generic):
        option = option.item()
    if isinstance(option, Label):
        if type(option) in get_args(Label):
            return option
        return json.loads(json.dumps(option))  # a member of a StrEnum or an IntEnum is stored as its value
    if qualified_name := getattr(option, "__qualname__", None):
        return qualified_name
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(option))


def get_label_key(label: Label) -> str:
    """Return a dictionary key for `label` that distinguishes 1, 1.0, True and "1"."""
    return repr(label)


def disambiguate_labels(labels: Sequence[Label]) -> list[Label]:
    """Return `labels` with the suffix " (2)", " (3)" and so on appended to the repetitions of a label."""
    counts: Counter[str] = Counter()
    unique_labels = []
    for label in labels:
        key = get_label_key(label)
        counts[key] += 1
        unique_labels.append(label if counts[key] == 1 else f"{label} ({counts[key]})")
    return unique_labels


def find_option_index(name: object, options: list[object], value: object) -> int:
    """Return the index of the option of the variable `name` that matches `value` best, or raise `OutOfDomainError`."""
    index = next(_iter_matching_indices(options, value), None)
    if index is None:
        raise OutOfDomainError(f"{value!r:.80} is not among the options of variable {name!r}: {options!r:.300}.")
    return index


def _iter_matching_indices(options: list[object], value: object) -> Iterator[int]:
    """Yield the index of each option that `value` could represent, from the strictest criterion to the loosest."""
    yield from (index for index, option in enumerate(options) if option is value)

    equal_indices = [index for index, option in enumerate(options) if np.array_equal(option, value)]
    for index in equal_indices:
        if type(to_option_label(options[index])) is type(to_option_label(value)):  # distinguishes 1 from True
            yield index
    yield from equal_indices

    # `minimize` copies the points of a warm start, including their option objects.
    if not is_primitive(value):
        digest = hash_with_dependencies(value)
        copy_indices = [index for index, option in enumerate(options) if hash_with_dependencies(option) == digest]
        if len(copy_indices) == 1:
            yield copy_indices[0]

    # pymoo's sampling converts options of mixed types to strings.
    yield from (index for index, option in enumerate(options) if str(option) == str(value))

    # A history table contains labels.
    if isinstance(value, str):
        labels = disambiguate_labels([to_option_label(option) for option in options])
        yield from (index for index, label in enumerate(labels) if label == value)

    # A table converts None to NaN.
    if is_missing(value):
        yield from (index for index, option in enumerate(options) if option is None)
