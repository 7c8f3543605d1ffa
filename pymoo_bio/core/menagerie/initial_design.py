"""Menagerie's initial design, and the selection of the points from which a resumed portfolio starts."""

import numpy as np

from pymoo_bio.core.bayesian import sample_high_dimensional_design
from pymoo_bio.core.menagerie.config import InitialDesignConfig, MultiObjectiveDEConfig
from pymoo_bio.core.points import Array, BatchGenerator, Points
from pymoo_bio.core.space import Box
from pymoo_bio.core.space.log_transform import LogTransform, find_wide_range_variables
from pymoo_bio.core.swarms.sampling import sobol


def compute_portfolio_design_size(n_var: int, n_obj: int, budget: float) -> int:
    """Return the size of the initial design of a run without Bayesian optimization."""
    if n_obj > 1:
        size = budget / MultiObjectiveDEConfig.evaluations_per_member
        return int(np.clip(size, InitialDesignConfig.min_multi_objective_size, InitialDesignConfig.max_size))
    min_size = 1 + min(
        n_var + 2,
        InitialDesignConfig.linear_model_max_budget_fraction * budget,
        InitialDesignConfig.linear_model_max_size,
    )
    max_size = min(InitialDesignConfig.max_size_per_variable * n_var, InitialDesignConfig.max_size)
    return int(np.clip(InitialDesignConfig.budget_fraction * budget, min_size, max_size))


def complete_high_dimensional_design(
    box: Box, rng: np.random.Generator, size: int, initial_positions: Array | None, evaluated_points: Points
) -> Array | None:
    """Extend `initial_positions`, so that they and the successful `evaluated_points` are at least `size` points."""
    missing_count = _count_missing_points(size, initial_positions, evaluated_points)
    if not missing_count:
        return initial_positions
    design = sample_high_dimensional_design(box, rng, missing_count)
    return design if initial_positions is None else np.vstack([initial_positions, design])


def evaluate_initial_design(
    box: Box,
    rng: np.random.Generator,
    size: int,
    initial_positions: Array | None,
    evaluated_points: Points,
    initial_sigma: Array | None,
) -> BatchGenerator[Points]:
    """Evaluate `initial_positions` and a Sobol design, and return `evaluated_points` followed by the new points.

    The Sobol design brings the total to `size`. With `initial_sigma`, it is centred on the first initial position, or
    else on the best evaluated point. Otherwise it covers the box, and its second half is log-uniform in the variables
    whose ranges span several orders of magnitude.
    """
    X = np.empty((0, box.n_var)) if initial_positions is None else initial_positions
    if missing_count := _count_missing_points(size, initial_positions, evaluated_points):
        unit_samples = sobol(missing_count, box.n_var, rng, scramble=True)
        if initial_sigma is not None and (len(X) or evaluated_points):
            centre = X[0] if len(X) else evaluated_points.select_best().X[0]
            design = centre + initial_sigma * InitialDesignConfig.width_in_sigmas * (unit_samples - 0.5)
        else:
            design = box.map_unit_samples(unit_samples)
            transform = LogTransform(box, find_wide_range_variables(box, InitialDesignConfig.log_scale_bound_ratio))
            second_half = slice(missing_count // 2, None)
            design[second_half] = transform.inverse_transform(transform.box.map_unit_samples(unit_samples[second_half]))
        X = np.vstack([X, design])
    batches = [evaluated_points]
    if len(X):
        new_points = yield box.clip(X)
        batches.append(new_points)
    return Points.join(batches)


def _count_missing_points(size: int, initial_positions: Array | None, evaluated_points: Points) -> int:
    position_count = 0 if initial_positions is None else len(initial_positions)
    return max(size - position_count - int(evaluated_points.is_successful.sum()), 0)


def select_diverse_best_points(points: Points, box: Box, count: int) -> Points:
    """Select up to `count` of the best `points` greedily, with a minimum distance between any two.

    The best points of a long run nearly coincide, so a population of them would have no diversity.
    """
    points = points.select_best(len(points))
    U = points.X / box.nonzero_width
    is_eligible = np.ones(len(points), bool)
    selected_rows: list[int] = []
    while len(selected_rows) < count and is_eligible.any():
        row = int(is_eligible.argmax())
        selected_rows.append(row)
        distances = np.abs(U[is_eligible] - U[row]).max(axis=1)
        is_eligible[is_eligible] = distances > InitialDesignConfig.min_diversity_distance
    return points[selected_rows]
