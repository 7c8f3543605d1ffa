"""The report's section "Which variables matter?": importances, and slices of the model through the incumbent."""

from typing import Any, NamedTuple

import numpy as np

from pymoo_bio.blackbox.report.models import ReportContext, ReportModel
from pymoo_bio.core.points import Array

_SOBOL_SAMPLE_COUNT = 1024
_SLICE_POINT_COUNT = 60


class ModelSlice(NamedTuple):
    """A model's predictions along one variable, with the other variables fixed.

    That variable has the `values` at the points `U`. The interval extends two standard deviations from the mean.
    """

    values: list[Any]
    U: Array
    mean: Array
    interval_lower: Array
    interval_upper: Array


def compute_importances(context: ReportContext, model: ReportModel) -> dict[str, float]:
    """Return each variable's total Sobol index of `model` as a fraction of their sum, in decreasing order.

    This uses Jansen's (1999) estimator. A permutation counts as one variable. When a part of a mixture changes, the
    other parts are adjusted to compensate.
    """
    cube = context.cube
    rng = np.random.default_rng(0)
    A = cube.sample_uniform(rng, _SOBOL_SAMPLE_COUNT)
    B = cube.sample_uniform(rng, _SOBOL_SAMPLE_COUNT)
    base_means, _ = model.predict_warped(cube.snap(A))
    column_to_name = np.array(
        [
            context.space.element_to_variable[name] if is_in_permutation else name
            for name, is_in_permutation in zip(context.nonconstant_variable_names, cube.is_in_permutation)
        ]
    )
    names = list(dict.fromkeys(column_to_name.tolist()))
    total_effects = np.zeros(len(names))
    for index, name in enumerate(names):
        means, _ = model.predict_warped(cube.snap(np.where(column_to_name == name, B, A)))
        total_effects[index] = np.mean((means - base_means) ** 2)
    fractions = total_effects / (total_effects.sum() or 1)
    return {names[index]: float(fractions[index]) for index in np.argsort(-fractions, kind="stable")}


def compute_slice(context: ReportContext, model: ReportModel, name: str) -> ModelSlice | None:
    """Return the slice of `model` along the variable `name` through the incumbent.

    Return None for a variable that is constant, is inactive at the incumbent, or is a permutation.
    """
    if name not in context.nonconstant_variable_names:
        return None
    cube = context.cube
    cube_column = context.nonconstant_variable_names.index(name)
    space_column = list(context.history.variables).index(name)
    u = context.incumbent_u
    point_count = int(cube.n_values[cube_column]) if cube.is_categorical[cube_column] else _SLICE_POINT_COUNT
    U = np.tile(u, (point_count, 1))
    U[:, cube_column] = np.linspace(cube.lower[cube_column], cube.upper[cube_column], point_count)
    for columns, simplex in cube.box.mixtures:
        if space_column in columns:
            x = cube.decode(u[None])[0]
            amounts = simplex.create_part_sweep(x[columns], columns.tolist().index(space_column), _SLICE_POINT_COUNT)
            X = np.tile(x, (len(amounts), 1))
            X[:, columns] = amounts
            U = cube.encode(X)

    U = cube.snap(np.vstack([u, U]))
    _, unique_indices = np.unique(U[:, cube_column], return_index=True)
    U = U[unique_indices]
    if len(U) < 2:
        return None
    mean, std = model.predict_warped(U)
    lower, upper = np.sort([model.unwarp_outputs(mean - 2 * std), model.unwarp_outputs(mean + 2 * std)], axis=0)
    values = [point[space_column] for point in context.history.decode_points(cube.decode(U))]
    return ModelSlice(values, U, model.unwarp_outputs(mean), lower, upper)
