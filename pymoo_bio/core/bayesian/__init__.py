"""Bayesian optimization with Gaussian process (GP) surrogates. This package does not import `menagerie`.

`create_strategy` selects the strategy for a problem:

- `TregoStrategy` alternates global steps, which maximize the expected improvement over the whole box, with local steps
  in a trust region. Each step fits a `ModelList` to the `Observations`. The other strategies derive from it.
- `LeastSquaresStrategy` takes local steps on a Taylor model of the residuals of a least-squares fit.
  `MultiObjectiveLeastSquaresStrategy` uses it if the chi-square is one of several objectives.
- `HighDimensionalStrategy` takes mostly local steps, for problems with many variables.
- `CandidateSetStrategy` selects points from a finite set.

An output that is an array is modelled by its elements (`models.composite`). Under noise, the models are fitted to the
means of `ObservationGroups` without the outliers (`models.robust`), and a `Posterior` provides their predictions and
the recommended design. `PermutationGP` is a separate model for permutations. `config` has all tuned constants.

The code uses the following symbols, for n points of a box with D columns, of which d are not constant, and m modelled
outputs. An upper-case symbol has one row per point, and its lower-case form is a single point.

=============  =======  ================================================================================================
symbol         shape    meaning
=============  =======  ================================================================================================
X, x           (n, D)   Box coordinates, as in `Points.X` and the `Box`.
U, u           (n, d)   Unit cube coordinates (`UnitCubeTransform`, named `cube`): each non-constant variable is mapped
                        to [0, 1], linearly or logarithmically. A categorical variable keeps its category index. Steps,
                        distances and trust regions are measured in these coordinates.
Z, z           (n, k)   GP inputs (`InputTransform`): U after centring, scaling and an optional rotation, with one-hot
                        columns for each categorical variable. `column_to_variable` maps each column to its variable.
                        In high dimensions, the features of `UnitCubeTransform.dct_basis` follow as further columns.
t              (<= d,)  The variables of SLSQP and L-BFGS-B in `acquisition.optimize`: a step from a starting point in
                        U, along the free axes of a `SearchRegion`.
values         (n,)     The evaluated values of one objective or constraint.
elements       (n, e)   The residuals of a fit, or the array whose maximum is an objective or a constraint.
y              (n,)     GP targets: `values` after a `Warp`, standardized to mean 0 and standard deviation 1.
mean, std      (n, m)   The posterior mean and standard deviation of y. The columns are the objectives, then the
                        constraints, then the failure model.
mean_gradient  (m, d)   The gradients of `mean` with respect to u at one point. `std_gradient` is the same for `std`.
merit          (n,)     The objective plus a penalty for constraint violation, in units of the objective's robust scale.
                        For a least-squares fit, the objective term is the logarithm of the chi-square.
=============  =======  ================================================================================================

`UnitCubeTransform.encode` maps X to U, and `decode` is its inverse. Calling an `InputTransform` maps U to Z.
`WarpedGP.warp_values` maps values to y, and `unwarp_values` is its inverse. An *output column* indexes the objectives
and then the constraints. A *row* indexes the `Observations`.
"""

from pymoo_bio.core.bayesian.factory import create_strategy
from pymoo_bio.core.bayesian.strategies.high_dimensional import is_high_dimensional, sample_high_dimensional_design
from pymoo_bio.core.bayesian.strategies.least_squares import create_least_squares_design, is_least_squares_problem
from pymoo_bio.core.bayesian.strategies.trego import TregoStrategy
from pymoo_bio.core.bayesian.transforms.log_scale import select_log_scales

__all__ = [
    "TregoStrategy",
    "create_least_squares_design",
    "create_strategy",
    "is_high_dimensional",
    "is_least_squares_problem",
    "sample_high_dimensional_design",
    "select_log_scales",
]
