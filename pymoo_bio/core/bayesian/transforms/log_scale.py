"""Selection of a linear or a logarithmic scale for each variable, by the log posterior of the global models."""

import numpy as np

from pymoo_bio.core.bayesian.config import LogScaleConfig
from pymoo_bio.core.bayesian.models.model_list import FitStates
from pymoo_bio.core.bayesian.observations import Observations
from pymoo_bio.core.bayesian.strategies.global_step import GlobalStep
from pymoo_bio.core.bayesian.transforms.input import UnitCubeTransform, compute_ordinal_coordinates
from pymoo_bio.core.objectives import OptimizationConfig
from pymoo_bio.core.points import Array, Points
from pymoo_bio.core.space import Box
from pymoo_bio.core.space.log_transform import find_wide_range_variables


def select_initial_log_scales(box: Box, optimization_config: OptimizationConfig) -> Array:
    """Return a mask of the columns that start on a logarithmic scale.

    They are the wide-range parameters of a least-squares fit, and the ordinal numeric variables whose values are more
    evenly spaced on that scale, such as an E series.
    """
    if optimization_config.fit_data:
        has_nonzero_bounds = (box.lower != 0) & (box.upper != 0)
        is_log_scaled = find_wide_range_variables(box, LogScaleConfig.min_bound_ratio) & has_nonzero_bounds
    else:
        is_log_scaled = np.zeros(box.n_var, bool)
    for column, values in box.ordinal_values:
        log_spacings = np.diff(compute_ordinal_coordinates(values, is_log_scaled=True))
        linear_spacings = np.diff(compute_ordinal_coordinates(values, is_log_scaled=False))
        is_log_scaled[column] = log_spacings.std() < linear_spacings.std()
    return is_log_scaled


def find_log_scale_candidates(box: Box) -> Array:
    """Return a mask of the columns whose ranges are so wide that the scale matters."""
    is_candidate = find_wide_range_variables(box, LogScaleConfig.min_bound_ratio)
    for column, values in box.ordinal_values:
        magnitudes = np.abs(values[values != 0])
        is_candidate[column] = magnitudes.max() / LogScaleConfig.min_ordinal_ratio >= magnitudes.min()
    return is_candidate


def select_input_scaling(step: GlobalStep, fit_states: FitStates, is_candidate: Array, iteration: int) -> GlobalStep:
    """Fit the global models with one alternative scaling, and return them if they are clearly better than `step`.

    Depending on `iteration`, the alternative switches either one of the columns that `is_candidate` marks, or all of
    them to the scale that the minority has.
    """
    cube = step.observations.cube
    columns = is_candidate.nonzero()[0]
    is_log_scaled = cube.is_log_scaled.copy()
    if iteration % LogScaleConfig.joint_switch_interval == 0:
        is_log_scaled[columns] = is_log_scaled[columns].mean() < 0.5
    else:
        single_switch_count = iteration - iteration // LogScaleConfig.joint_switch_interval
        is_log_scaled[columns[single_switch_count % len(columns)]] ^= True

    alternative_cube = UnitCubeTransform(cube.box, is_log_scaled, cube.out_of_bounds_X)
    alternative_step = GlobalStep(step.observations.with_cube(alternative_cube), fit_states)
    if alternative_step.models.log_posterior > step.models.log_posterior + LogScaleConfig.switch_penalty:
        return alternative_step
    return step


def select_log_scales(
    points: Points, box: Box, optimization_config: OptimizationConfig, min_bound_ratio: float
) -> Array:
    """Return a mask of the columns that `points` favour a logarithmic scale for, among those with `min_bound_ratio`."""
    is_candidate = find_wide_range_variables(box, min_bound_ratio)
    cube = UnitCubeTransform(box, select_initial_log_scales(box, optimization_config))
    observations = Observations(points, cube, optimization_config)
    if not is_candidate.any() or not observations.has_enough_data:
        return np.zeros(box.n_var, bool)
    step = GlobalStep(observations, {})
    for iteration in range(min(2 * is_candidate.sum(), LogScaleConfig.max_comparisons)):
        step = select_input_scaling(step, {}, is_candidate, iteration)
    return step.observations.cube.is_log_scaled & is_candidate
