"""Selection of the Bayesian optimization strategy for a problem."""

from pymoo_bio.core.bayesian.strategies.candidate_set import CandidateSetStrategy
from pymoo_bio.core.bayesian.strategies.high_dimensional import HighDimensionalStrategy, is_high_dimensional
from pymoo_bio.core.bayesian.strategies.least_squares import (
    LeastSquaresStrategy,
    MultiObjectiveLeastSquaresStrategy,
    is_least_squares_problem,
)
from pymoo_bio.core.bayesian.strategies.trego import TregoStrategy
from pymoo_bio.core.objectives import OptimizationConfig
from pymoo_bio.core.problem import RunConfig
from pymoo_bio.core.space import Box


def create_strategy(box: Box, optimization_config: OptimizationConfig, run_config: RunConfig) -> TregoStrategy:
    """Create the first strategy that applies: candidate set, high-dimensional, least squares, or else TREGO."""
    if run_config.candidates is not None:
        return CandidateSetStrategy(box, optimization_config, run_config.out_of_bounds_points, run_config.candidates)

    strategy_class: type[TregoStrategy]
    if is_high_dimensional(box, optimization_config):
        strategy_class = HighDimensionalStrategy
    elif is_least_squares_problem(optimization_config):
        strategy_class = LeastSquaresStrategy
    elif optimization_config.fit_data:
        strategy_class = MultiObjectiveLeastSquaresStrategy
    else:
        strategy_class = TregoStrategy
    return strategy_class(box, optimization_config, run_config.out_of_bounds_points, run_config.min_pending_distance)
