"""Handles edits of a batch between ask and tell: users may repair, modify, reorder or omit its individuals."""

import numpy as np
from pymoo.core.population import Population
from pymoo.core.problem import Problem

from pymoo_bio.core.points import Array, Points
from pymoo_bio.core.problem import ProblemSpec
from pymoo_bio.core.space import SearchSpace
from pymoo_bio.integration.pymoo.population import collect_output, convert_output_to_points, create_failed_points


def apply_position_edits(X: Array, edited_population: Population, space: SearchSpace) -> tuple[Array, Array]:
    """Return `X` with the edits in `edited_population`, and a mask of the rows that an edit has made non-finite.

    Those rows, and all unedited coordinates, keep their values in `X`, including the fractions that decoding rounds.
    """
    edited_X = space.encode([individual.X for individual in edited_population])
    is_invalid = np.any(~np.isfinite(edited_X), axis=1)
    is_unedited = edited_X == space.encode(space.decode(X))
    is_kept = is_unedited | is_invalid[:, None]
    # A group of columns is kept or replaced as a unit: old sort keys mixed with new ones give another permutation.
    for columns, _ in space.box.groups:
        is_kept[:, columns] = is_kept[:, columns].all(axis=1, keepdims=True)
    return np.where(is_kept, X, space.snap(edited_X)), is_invalid


def convert_infills_to_points(
    asked_X: Array, infills: Population, problem: Problem, problem_spec: ProblemSpec
) -> Points:
    """Return one evaluated point per row of `asked_X`. A row without a valid individual in `infills` is a failure."""
    space = problem_spec.space
    optimization_config = problem_spec.optimization_config
    if not len(infills):
        return create_failed_points(asked_X, problem, optimization_config)
    out = collect_output(infills, problem)
    is_complete = len(infills) == len(asked_X)
    told_rows = np.arange(len(asked_X)) if is_complete else _match_rows(infills, asked_X, space)
    X, is_invalid = apply_position_edits(asked_X[told_rows], infills, space)
    told_points = convert_output_to_points(X, out, optimization_config)
    if is_complete and not is_invalid.any():
        return told_points
    valid_rows = told_rows[~is_invalid]
    failed_rows = np.setdiff1d(np.arange(len(asked_X)), valid_rows)
    failed_points = create_failed_points(asked_X[failed_rows], problem, optimization_config)
    points = Points.join([told_points[~is_invalid], failed_points])
    return points[np.argsort(np.concatenate([valid_rows, failed_rows]))]


def _match_rows(infills: Population, asked_X: Array, space: SearchSpace) -> Array:
    """Return each individual's row in `asked_X`: the equal row, or the nearest unmatched one if it was edited."""
    told_X = space.encode([individual.X for individual in infills])
    offsets = (space.snap(asked_X) - told_X[:, None]) / space.box.nonzero_width
    distances = np.nan_to_num(np.abs(offsets).sum(axis=2), nan=np.finfo(float).max)
    rows = np.empty(len(told_X), int)
    for index in np.argsort(distances.min(axis=1), kind="stable"):
        rows[index] = distances[index].argmin()
        distances[:, rows[index]] = np.inf
    return rows
