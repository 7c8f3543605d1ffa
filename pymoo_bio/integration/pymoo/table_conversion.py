"""Converts the rows of a table, or dicts, to individuals. A row with complete results gives an evaluated individual."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pymoo.core.individual import Individual
from pymoo.core.population import Population
from pymoo.core.problem import Problem

from pymoo_bio.core.missing_values import is_missing, to_float_array
from pymoo_bio.core.objectives import create_output_names
from pymoo_bio.core.points import Array
from pymoo_bio.core.space.composite_types import flatten_design
from pymoo_bio.exceptions import InputWarning
from pymoo_bio.integration.pymoo.column_names import FAILURE_COLUMN, get_variable_columns
from pymoo_bio.integration.pymoo.hooks import get_problem_hooks
from pymoo_bio.integration.pymoo.population import RAW_OUTPUTS_KEY, create_failed_output, get_output_sizes
from pymoo_bio.integration.pymoo.problem_conversion import get_conditions, get_variable_types

SamplingRow = Mapping[Any, Any]


def is_dataframe(obj: object) -> bool:
    """Return whether `obj` behaves like a DataFrame. This avoids the slow import of pandas."""
    return hasattr(obj, "columns") and hasattr(obj, "to_dict")


def convert_rows_to_population(rows: Sequence[SamplingRow], problem: Problem) -> Population:
    """Return one individual per row. Partial results are discarded, with a warning if they include an objective."""
    hooks = get_problem_hooks(problem)
    output_columns = hooks.get_output_names() or _list_standard_output_columns(problem)
    variable_types = get_variable_types(getattr(problem, "vars", None) or {})
    individuals = []
    incomplete_count = 0
    for row_number, row in enumerate(rows, 1):
        design, outputs = _split_row(flatten_design(variable_types, row), problem, output_columns)
        try:
            outputs = hooks.convert_warm_start_row(outputs)
            results = _parse_results(outputs, problem)
        except (TypeError, ValueError) as error:
            raise ValueError(f"Row {row_number} has invalid results: {error}.") from None
        failure_cause = outputs.get(FAILURE_COLUMN)
        if isinstance(failure_cause, str) and failure_cause:
            results = {key: values[0] for key, values in create_failed_output(problem, 1).items()}
        elif any(np.isnan(values).any() for values in results.values()):
            if not np.isnan(results["F"]).all():
                incomplete_count += 1
            results = {}
        individual = Individual(X=design, **results)
        if RAW_OUTPUTS_KEY in outputs:
            individual.set(RAW_OUTPUTS_KEY, outputs[RAW_OUTPUTS_KEY])
        individuals.append(individual)
    if incomplete_count:
        warnings.warn(
            f"{incomplete_count} row(s) of sampling have only some of {', '.join(output_columns)}, and are evaluated "
            "again. Provide a value in each of these columns to reuse a row's results.",
            InputWarning,
            stacklevel=2,
        )
    return Population.create(*individuals)


def _list_standard_output_columns(problem: Problem) -> list[str]:
    """Return the column names of F, G and H, such as F, G1 and G2."""
    columns_by_key = create_output_names(get_output_sizes(problem))
    return [column for columns in columns_by_key.values() for column in columns]


def _split_row(row: SamplingRow, problem: Problem, output_columns: list[str]) -> tuple[Any, SamplingRow]:
    """Return the design in the form that `problem` takes, and the other entries of `row`.

    The design comes from the columns named after the variables, or else from the column "X". If the variables have no
    names, the last option is all columns that are not outputs, in their order.
    """
    has_named_variables = bool(getattr(problem, "vars", None))
    names = list(problem.vars) if has_named_variables else [f"x{number}" for number in range(1, problem.n_var + 1)]
    history_columns = get_variable_columns(names, output_columns)
    variable_columns = [column if column in row else name for name, column in zip(names, history_columns)]
    if has_named_variables:
        for name in get_conditions(problem.vars):
            index = names.index(name)
            if is_missing(row.get(variable_columns[index])):  # an inactive variable has no value
                del names[index]
                del variable_columns[index]
    if not all(column in row for column in variable_columns):
        if "X" in row:
            return row["X"], row
        result_columns = {*get_output_sizes(problem), *output_columns}
        variable_columns = [column for column in row if column not in result_columns]
        if has_named_variables or len(variable_columns) != len(names):
            raise ValueError(f"Each point must be a dict with the keys {names}, got {row!r:.200}.")
    values = [row[column] for column in variable_columns]
    other_entries = {column: value for column, value in row.items() if column not in variable_columns}
    if has_named_variables:
        return dict(zip(names, values)), other_entries
    return [np.nan if is_missing(value) else value for value in values], other_entries


def _parse_results(row: SamplingRow, problem: Problem) -> dict[str, Array]:
    """Return F, G and H, each from one entry ("G") or from one entry per element ("G1", "G2"). Missing values are NaN.

    Column names are case-insensitive, and an exact match takes precedence.
    """
    entries = {str(column).upper(): value for column, value in row.items()} | dict(row)
    results = {}
    for key, columns in create_output_names(get_output_sizes(problem)).items():
        has_single_entry = len(columns) > 0 and not is_missing(entries.get(key))
        values = entries[key] if has_single_entry else [entries.get(column) for column in columns]
        results[key] = to_float_array(values).ravel()
        if len(results[key]) != len(columns):
            raise ValueError(f"{key} must have {len(columns)} number(s), got {values!r:.80}")
    return results
