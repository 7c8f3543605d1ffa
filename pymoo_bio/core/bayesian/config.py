"""Tuned constants of the Bayesian optimizer.

Unless a field states another unit, lengths, radii and distances are in unit cube coordinates (fractions of a variable's
range), merit is in units of the objective's robust scale, and GP variances refer to targets with variance 1. `n_var` is
the number of dimensions of the unit cube. A *model fit* is one estimation of a model's hyperparameters.
"""

from collections.abc import Mapping


class GaussianProcessConfig:
    """Priors and fitting of a GP. The hyperparameters have log-normal priors, and the inputs span [-1, 1].

    The priors of the variances are wide, so that the data determine them.
    """

    constant_variance: float = 2.0
    """Fixed variance of the kernel's constant term, so that a cluster of good points cannot lower the prior mean."""

    matern_variance_prior_median: float = 1.0
    """Prior median of the variance of the Matern term."""

    linear_variance_prior_median: float = 0.1
    """Prior median of the variance of the linear trend term."""

    quadratic_variance_prior_median: float = 0.1
    """Prior median of the variance of the quadratic trend term."""

    noise_variance_prior_median: float = 1e-6
    """Prior median of the noise variance, unless the function is known to be noisy."""

    known_noise_variance_prior_median: float = 0.01
    """Prior median of the noise variance if the function is known to be noisy. A smooth restart also starts from it."""

    matern_log_variance_prior_std: float = 2.5
    """Prior standard deviation of the log variance of the Matern term."""

    linear_log_variance_prior_std: float = 3.0
    """Prior standard deviation of the log variance of the linear trend term."""

    quadratic_log_variance_prior_std: float = 3.0
    """Prior standard deviation of the log variance of the quadratic trend term."""

    noise_log_variance_prior_std: float = 6.0
    """Prior standard deviation of the log noise variance, unless the function is known to be noisy."""

    known_noise_log_variance_prior_std: float = 3.0
    """Prior standard deviation of the log noise variance if the function is known to be noisy."""

    min_variance: float = 1e-14
    """Lower bound of the four fitted variances. Rounding errors dominate beyond the bounds."""

    max_variance: float = 1e4
    """Upper bound of the four fitted variances."""

    length_scale_prior_factor: float = 1.0
    """The prior median of each length scale is this factor times sqrt(n_var), in GP input coordinates."""

    log_length_scale_prior_std: float = 1.0
    """Prior standard deviation of each log length scale around the offset that all of them share."""

    shared_log_length_scale_prior_std: float = 1.0
    """Prior standard deviation of the offset that all log length scales share."""

    min_length_scale: float = 0.02
    """Lower bound of a length scale, in GP input coordinates. It corresponds to a very narrow peak."""

    max_length_scale: float = 300.0
    """Upper bound of a length scale, in GP input coordinates. It corresponds to a variable without effect."""

    max_newton_step: float = 2.0
    """Maximum change of any log hyperparameter in one Newton step."""

    log_posterior_tolerance: float = 0.1
    """A model fit stops when the next Newton step predicts a smaller increase of the log posterior than this."""

    cold_start_newton_steps: int = 8
    """Maximum number of Newton steps from the prior median, or from a sharp restart."""

    warm_start_newton_steps: int = 3
    """Maximum number of Newton steps from the hyperparameters of the previous model fit."""

    smooth_restart_newton_steps: int = 4
    """Maximum number of Newton steps in a smooth restart, which starts from much noise and long length scales."""

    smooth_restart_interval: int = 10
    """Number of model fits per smooth restart."""

    short_length_scale_restart_interval: int = 2
    """Number of model fits per smooth restart while the length scales are short, which is a sign of noise."""

    short_length_scale_ratio: float = 0.4
    """The length scales are short if their geometric mean is below this fraction of their prior median."""

    early_fit_count: int = 9
    """Number of initial model fits in each of which an alternative warp is compared with the selected one."""

    warp_selection_interval: int = 2
    """Number of model fits per comparison with an alternative warp, after the first `early_fit_count`."""

    sharp_restart_noise_ratio: float = 0.05
    """A cold start is followed by a sharp restart if replicate variance / fitted noise variance is below this."""

    sharp_restart_length_scale_ratio: float = 0.2
    """Initial length scales of a sharp restart, as a fraction of their prior median."""

    noise_inflation: float = 1.0
    """Posterior standard deviations by which a `Posterior` raises the log noise variance."""

    length_scale_shrinkage: float = 0.6
    """Posterior standard deviations of the mean log length scale by which a `Posterior` lowers each of them."""


class NoiseModelConfig:
    """The likelihood of noisy outputs, and the grouping of their observations."""

    prior_degrees_of_freedom: float = 4.0
    """Degrees of freedom with which the GP's noise variance is weighted against a design's own sample variance."""

    warp_derivative_exponent: float = 0.5
    """The noise standard deviation of a warped value is scaled by the warp's derivative raised to this power.

    The value 1 corresponds to additive noise, and 0 to multiplicative noise.
    """

    min_noise_std_factor: float = 0.1
    """Lower bound of the factor that `warp_derivative_exponent` defines."""

    rank_weight_exponent: float = 0.5
    """Clustering weights a design's distance by (1 + rank + rank_weight_offset) ** -rank_weight_exponent.

    A design with a worse rank must therefore be more distant to become the centre of a cluster.
    """

    rank_weight_offset: int = 10
    """Offset of the rank in that weight. About this many of the best designs have similar weights."""

    min_groups_for_warping: int = 5
    """Minimum number of observation groups for selecting a warp. Fewer do not determine its tails."""

    max_isolated_rows: int = 12
    """Number of rows that deviate most from their cluster's mean, and whose designs get groups of their own."""


class OutlierDetectionConfig:
    """The detection of gross errors among noisy values. A decimal shift is an error by a factor of 10 or 100."""

    prior_probability: float = 0.02
    """Prior probability that a value is an outlier."""

    cauchy_scale: float = 3.0
    """Scale of the Cauchy distribution of outliers, in units of the output's robust scale."""

    suspect_z_score: float = 2.5
    """Leave-one-out z-score above which the model is refitted without a value, to test it."""

    certain_z_score: float = 8.0
    """Z-score from which an excluded value is not tested for inclusion, and a decimal shift in a cluster is certain."""

    max_log_posterior_decrease: float = 20.0
    """Temporary decrease of the log posterior that is accepted in the search for outliers that mask each other."""

    min_values_offset: int = 8
    """Outlier detection requires min_values_offset + min_values_per_variable * n_var values."""

    min_values_per_variable: int = 1
    """Number of further values per variable that outlier detection requires."""

    max_count: int = 12
    """Maximum number of outliers per output in the greedy search, and of the suspects in one of its iterations."""

    max_fraction: float = 0.15
    """Maximum fraction of an output's values that are outliers in the greedy search, or decimal shifts at each end."""

    corroboration_fraction: float = 0.4
    """A value is corroborated if its nearest neighbour's residual, with its sign, exceeds this fraction of its own."""

    decimal_shift_min_gap_ratio: float = 2.5
    """Minimum ratio between the magnitudes of a suspected decimal shift and of the nearest regular value."""

    decimal_shift_log10_tolerance: float = 0.1
    """Distance in log10 units by which a corrected decimal shift may lie outside the range of the regular values."""

    decimal_shift_max_z_score: float = 2.5
    """A decimal shift explains an outlier if the corrected value is within this z-score of the prediction."""


class RecommendationConfig:
    """The selection of the recommended design under noise."""

    feasibility_margin: float = 1.0
    """Posterior standard deviations by which a design must satisfy each constraint to be a baseline for improvement."""

    max_margin_fraction: float = 0.25
    """Maximum of that margin, as a fraction of a range constraint's width, so that both bounds can be satisfied."""

    risk_aversion: float = 0.5
    """Designs are ranked by mean + risk_aversion * std of the objective, which penalizes uncertain ones."""

    max_candidates: int = 1000
    """Number of rows with the best observed merit that are candidates, in addition to one row per group."""

    degrees_of_freedom_per_group: float = 0.5
    """Degrees of freedom of the Student-t predictive distribution, per observation group."""

    search_radius: float = 0.15
    """Half-width of the box around the best evaluated design in which the optimum of the models is sought."""

    extra_constraint_backoff: float = 0.05
    """Standard deviations of back-off beyond what the confidence requires, so that the optimum can be rounded."""

    max_constraint_backoff: float = 10.0
    """Upper bound of the total back-off in that search, in standard deviations."""

    failure_distance_ratio: float = 5.0
    """Minimum ratio of an unevaluated design's distances to the nearest failed and the nearest successful point."""

    min_feasibility_probability: float = 0.5
    """Probability of feasibility from which a design is replicated for confirmation and reported as feasible."""

    violating_outlier_error_probability: float = 0.5
    """Probability that an unreplicated outlier which violates a constraint is a measurement error."""

    confirmation_fraction: float = 1 / 3
    """Fraction of each batch in the final stage that replicates the recommended design."""


class HighDimensionalConfig:
    """The strategy for many variables. A variable block is a run of consecutive variables with equal bounds."""

    n_var_threshold: int = 30
    """Number of variables above which a problem is high-dimensional."""

    least_squares_n_var_threshold: int = 60
    """Number of variables above which a problem with a chi-square objective is high-dimensional."""

    initial_design_size: int = 6
    """Number of points in the initial design."""

    diagonal_coordinates: tuple[float, ...] = (0.5, 0.8, 0.2)
    """The first points of the initial design, on the diagonal of the unit cube: one coordinate for all variables."""

    initial_design_radius: float = 0.05
    """Half-width of the box around the centre from which the other points of the initial design are drawn."""

    min_quasi_continuous_values: int = 10
    """Number of values from which a discrete variable is treated like a real one."""

    min_block_size: int = 8
    """Minimum size of a variable block that gets DCT features, since it may describe a shape or a schedule."""

    max_dct_features: int = 8
    """Maximum number of DCT features per variable block."""

    variables_per_dct_feature: int = 4
    """A variable block gets at most one DCT feature per this many variables."""

    global_dct_weight: float = 1.0
    """Weight of the DCT features in the inputs of the global models."""

    local_dct_weight: float = 1.5
    """Weight of the DCT features in the inputs of those local models that use them."""

    local_dct_scale_factor: float = 8.0
    """Divisor of the single variables' input columns in those local models that use DCT features."""

    transform_selection_interval: int = 5
    """Number of local model fits per comparison of the inputs with and without DCT features."""

    neighbour_count: int = 30
    """Number of points nearest to the incumbent whose median squared distance is the reference, r0 ** 2."""

    remainder_variance_exponent: float = 2.0
    """A local model scales the noise variance at distance r by 1 + (r ** 2 / r0 ** 2) ** this exponent."""

    information_sample_count: int = 2
    """Number of random probe vectors that estimate the Fisher information of a `SharedKernelGP`."""

    rms_step_ratio: float = 0.4
    """Maximum root mean square of a step's components, as a fraction of the trust region's half-width."""

    initial_radius: float = 0.2
    """Radius of the trust region at the start, and after an improvement by a point that is not a local step."""

    min_radius: float = 1e-6
    """Lower bound of the radius of the trust region."""

    max_radius: float = 1.0
    """Upper bound of the radius of the trust region."""

    expansion_factor: float = 1.2
    """After an improving step, the radius is at least this factor times the step's length."""

    shrink_factor: float = 0.93
    """Factor by which the radius shrinks after a step without improvement."""

    max_step_radius_ratio: float = 2.0
    """Distance from the incumbent, in radii, within which an evaluated point counts as a local step."""

    noise_radius_threshold: float = 0.003
    """Radius below which the local steps have stalled, so that the function may be noisy."""

    gradient_perturbation: float = 0.6
    """Norm of the random linear term that is added to the subproblem's normalized objective."""

    lcb_kappa: float = 0.45
    """A local step minimizes mean - lcb_kappa * std of the objective."""

    infeasible_backoff_increment: float = 0.2
    """Change of `TrustRegion.n_consecutive_infeasible`, which sets the back-off, after an infeasible step."""

    feasible_backoff_increment: float = -0.6
    """Change of `TrustRegion.n_consecutive_infeasible` after a feasible step."""

    global_step_interval: int = 8
    """Number of steps per global step, if there are categorical variables, log-scale candidates or signs of noise."""

    constraint_aggregation_threshold: int = 8
    """Number of one-sided scalar constraints above which the local steps model them as the elements of one array."""


class CompositeModelConfig:
    """The models of the elements of an array output."""

    max_effective_outputs: float = 3.0
    """Maximum number of independent outputs for which all elements together count in the likelihood."""

    sample_count: int = 12
    """Number of posterior samples that give the mean and standard deviation of a chi-square or a maximum."""

    max_residual_norm_ratio: float = 2.0
    """Multiple of the median norm beyond which a residual vector is shortened logarithmically for the model."""

    warp_scale_factors: tuple[float, ...] = (1.0, 100.0, 0.2)
    """Alternative scales of a `MaxElementModel`'s arcsinh warp, in median distances of the elements from its anchor."""

    max_pieces: int = 60
    """Maximum number of smooth pieces into which an array is divided. Each one is a constraint of SLSQP."""


class TaylorModelConfig:
    """The local model of the residuals of a least-squares fit."""

    length_scale: float = 0.7
    """Distance at which the second-order terms are expected to be about as large as the first-order terms."""

    min_points_offset: int = 4
    """The model is fitted to at least min_points_offset + min_points_per_variable * n_var points besides its centre."""

    min_points_per_variable: int = 3
    """Number of further training points per variable."""

    sensitivity_exponent: float = 0.4
    """The inputs are stretched along each singular vector of the Jacobian by its singular value to this power."""

    min_relative_sensitivity: float = 0.03
    """Lower bound of a singular value in that formula, as a fraction of the largest one."""

    noise_std_candidates: tuple[float, ...] = (0.0, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1)
    """Noise levels among which the likelihood selects, each as the length of a step whose effect equals the noise."""

    noise_level_penalty: float = 3.0
    """Log likelihood by which each of the `noise_std_candidates` must exceed the previous one to be selected."""

    log10_distance_windows: tuple[tuple[int, int], ...] = ((-16, -2), (-16, -1), (-16, 0), (-4, -1), (-4, 0))
    """Half-open ranges of log10(distance from the centre). Each defines a training set for `select_local_model`."""

    max_points: int = 300
    """Maximum number of points in such a training set."""

    outlier_error_fraction: float = 0.5
    """A point is an outlier if it alone accounts for more than this fraction of the squared whitened values."""

    error_scale_points_offset: int = 2
    """The nearest error_scale_points_offset + error_scale_points_per_variable * n_var points give the error scale."""

    error_scale_points_per_variable: int = 2
    """Number of further points per variable that give the error scale."""


class LeastSquaresConfig:
    """The steps of a least-squares fit.

    A probe is a step along one variable, in a direction that the nearby points do not span. A Jacobian refinement is a
    short step from the best fit that makes the standard errors of the parameters more accurate.
    """

    initial_radius: float = 0.2
    """Maximum initial radius of the trust region, and the length of the step that tests for a poor local minimum."""

    probe_length: float = 0.05
    """Length of a probe, unless the trust region is smaller."""

    neighbourhood_radius: float = 1.0
    """Euclidean distance from the centre within which points can make a probe unnecessary."""

    min_singular_value: float = 0.05
    """A direction is spanned if the matrix of unit vectors to the nearby points has at least this singular value."""

    failures_per_global_step: int = 3
    """Number of consecutive local steps without improvement after which one global step is inserted."""

    relative_tolerance: float = 1e-5
    """Fraction of the chi-square by which a step must be predicted to reduce it."""

    final_relative_tolerance: float = 1e-9
    """The value of `relative_tolerance` in the final stage."""

    noise_tolerance_factor: float = 2.0
    """A step's predicted improvement must also exceed this factor times the noise's norm times the RMS residual."""

    poor_fit_variation_fraction: float = 0.03
    """A fit is poor only if its chi-square is at least this fraction of that of the data's mean."""

    poor_fit_chi_square_per_measurement: float = 3.0
    """A fit is poor only if its chi-square is at least this value times the number of measurements with a sigma."""

    poor_fit_min_improvement: float = 0.2
    """A poor fit is refined before the final stage only if a long step predicts this relative improvement."""

    noise_std_threshold: float = 1e-3
    """Noise level of the Taylor model from which the function may be noisy."""

    resumed_expansion_factor: float = 3.0
    """Ratio of the radius to the last improving step, if the trust region is reconstructed from the points."""

    jacobian_tolerance: float = 0.02
    """Relative error of the Jacobian at the best fit, in any direction, at which the refinements stop."""

    min_derivative_norm: float = 4.0
    """Floor of the derivative's norm in that error, in RMS residuals. Below it a parameter is unidentifiable anyway."""

    refinements_per_variable: int = 2
    """Maximum number of Jacobian refinements per free variable."""

    min_refinement_length: float = 1e-9
    """Lower bound of the length of a Jacobian refinement."""

    max_refinement_length: float = 3e-2
    """Upper bound of the length of a Jacobian refinement."""

    refinement_residual_change: float = 0.3
    """Intended norm of the change of the residuals in a Jacobian refinement, in RMS residuals."""

    refinement_signal_to_noise_ratio: float = 100.0
    """Minimum ratio of that change to the norm of the noise."""

    min_relative_noise: float = 1e-6
    """Lower bound of the norm of the noise in that ratio, as a fraction of the data's norm, to allow for rounding."""

    batch_radius_factors: tuple[float, ...] = (0.4, 2.0)
    """Radii of the further Gauss-Newton steps in a batch, as multiples of the first step's length."""

    batch_offset_ratio: float = 0.1
    """Distance of a batch's remaining points from the end of its first step, as a fraction of that step's length."""

    local_fraction: float = 0.8
    """Fraction of a batch that consists of local steps."""

    global_steps_per_variable: float = 1.0
    """Number of global steps per variable that follow when the local steps find no further point."""


class StandardErrorConfig:
    """The conditions under which the standard errors of a fit's parameters are reliable."""

    max_resolved_relative_error: float = 0.25
    """Relative error of the residuals' directional derivative below which a direction is resolved."""

    max_bounded_variance_ratio: float = 0.25
    """Maximum ratio of a parameter's variances from unresolved and resolved directions, with the former bounded."""

    max_unbounded_variance_ratio: float = 1.5
    """Maximum of the same ratio without that bound."""

    unidentifiable_std: float = 0.25
    """Standard error above which a parameter is unidentifiable. It also bounds the error in an unresolved direction."""

    max_collinearity_ratio: float = 1e3
    """A parameter is also unidentifiable if its error is this many times what it would be with all others known."""

    min_degrees_of_freedom: float = 0.9
    """Residual degrees of freedom that a group of residuals needs for an estimate of its variance."""

    max_unknown_variance_fraction: float = 0.01
    """Maximum fraction of a parameter's variance that may come from residuals without such an estimate."""

    min_curve_length: int = 8
    """Number of measurements from which an output's residual variance is compared with those of the other outputs."""

    separate_variance_std_ratio: float = 2.0
    """Ratio of the largest to the smallest residual standard deviation above which each output has its own variance."""

    convergence_step_radius: float = 0.1
    """Maximum length of the Gauss-Newton step that tests whether a fit has converged."""

    chi_square_tolerance: float = 0.3
    """A fit has converged if the squared change of the residuals in that step is at most this many variances."""

    noise_tolerance_factor: float = 3.0
    """A fit has also converged if that step improves it by at most (this factor * the norm of the noise) ** 2."""

    step_tolerance: float = 1e-7
    """A fit has also converged if no component of that step exceeds this length."""

    unknown_variance_step_tolerance: float = 1e-3
    """If the variance of some residuals is unknown, convergence requires that no component exceeds this length."""


class ObservationConfig:
    """The merit function, and the selection of the outputs that are modelled."""

    violation_penalty: float = 3.0
    """Weight of the scaled constraint violation in the merit. It exceeds a typical Lagrange multiplier."""

    min_scale_fraction: float = 0.1
    """Floor of a robust scale, relative to the deviations' 80th percentile, so that a cluster cannot shrink it."""

    mirror_tolerance: float = 1e-5
    """Relative tolerance within which the changes of two constraints cancel, so that they form one range constraint."""

    inactive_distance_ratio: float = 1.0
    """A constraint needs no model if all its values are further inside its bounds than this many times their range."""

    max_constraints: int = 60
    """Number of constraints up to which all of them are considered for modelling."""

    selected_constraint_count: int = 20
    """Number of constraints that are selected if there are more than `max_constraints`."""

    constraint_selection_points: int = 6
    """Number of best points, and of latest points, whose constraint values determine that selection."""

    min_successes: int = 3
    """Minimum number of successful evaluations for fitting a model."""


class FailureModelConfig:
    """The model of the region in which evaluations fail.

    The variances and length scales of the boundary GP make the boundary of that region nearly planar.
    """

    max_support_vector_fraction: float = 0.5
    """Failures count as random if more than this fraction of them lie on the margin, instead of beyond it."""

    label_threshold: float = 0.5
    """With random failures, success is predicted below this label, where -1 is a success and 1 a failure."""

    distance_threshold: float = -0.3
    """Otherwise success is predicted below this signed distance from the boundary, in units of the margin."""

    matern_variance: float = 1.0
    """Variance of the Matern term of the boundary GP."""

    linear_variance: float = 1.0
    """Variance of the linear trend term of the boundary GP."""

    quadratic_variance: float = 0.3
    """Variance of the quadratic trend term of the boundary GP."""

    noise_variance: float = 1e-5
    """Noise variance of the boundary GP."""

    min_length_scale_factor: float = 0.7
    """The length scales of the boundary GP are at least this factor times sqrt(n_var), in GP input coordinates."""

    nnls_iterations_per_point: int = 10
    """Iteration limit of the non-negative least-squares solver, per training point."""


class LogScaleConfig:
    """The selection between a linear and a logarithmic scale for each variable."""

    min_bound_ratio: float = 100
    """Ratio of a real variable's bounds from which a log scale is considered. Below, it has no measurable benefit."""

    min_ordinal_ratio: float = 10
    """The same ratio for an ordinal numeric variable, which starts on the scale that spaces its values more evenly."""

    switch_penalty: float = 1.0
    """Log posterior by which other scales must exceed the current ones, so that the selection does not oscillate."""

    joint_switch_interval: int = 3
    """Number of comparisons per comparison that switches all candidate variables together."""

    early_fit_count: int = 30
    """Number of initial global model fits that each include a comparison with other scales."""

    selection_interval: int = 5
    """Number of global model fits per comparison, after the first `early_fit_count`."""

    max_comparisons: int = 8
    """Maximum number of comparisons if the scales are selected at once, from a fixed set of points."""


class TregoConfig:
    """The division of the budget between global and local steps."""

    final_stage_fraction: float = 0.15
    """Fraction of the budget that forms the final stage, in which local steps refine the incumbent."""

    min_final_stage_evaluations: int = 8
    """Minimum number of evaluations in the final stage, subject to `max_final_stage_fraction`."""

    max_final_stage_fraction: float = 0.3
    """Fraction of the budget to which `min_final_stage_evaluations` is limited."""

    last_step_count: int = 2
    """Number of last steps, which do not explore, so that a good but slightly infeasible point becomes feasible."""

    final_stage_extra_failures: int = 3
    """The incumbent counts as polished after more than n_var + this many consecutive steps without improvement."""

    local_fraction: float = 0.4
    """Fraction of a batch that consists of local steps."""

    final_local_fraction: float = 0.75
    """The value of `local_fraction` in the final stage."""

    sufficient_improvement: float = 1e-3
    """Improvement of the merit above which a local step is directly followed by another one."""

    noise_std_threshold: float = 0.003
    """Noise standard deviation of the global objective model above which the function may be noisy."""

    min_global_distance: float = 1e-3
    """Minimum Chebyshev distance of a global step from all evaluated and pending points."""

    min_local_distance: float = 1e-4
    """Minimum Chebyshev distance of a local step from all evaluated and pending points."""

    min_final_distance: float = 1e-12
    """The value of `min_local_distance` in the final stage, in least-squares fits and in high dimensions."""

    out_of_bounds_radius: float = 0.5
    """Chebyshev distance from the box within which out-of-bounds points are always used as training points."""

    sufficient_points_per_variable: int = 4
    """More distant points are omitted once there are this many times (n_var + 1) successful or nearby points."""

    max_out_of_bounds_points: int = 100
    """Maximum number of out-of-bounds points with a positive distance from the box that are used."""

    max_incomplete_points: int = 1500
    """Maximum number of further ones that lie within the bounds, but lack an output or lie between discrete values."""

    space_filling_candidates: int = 10
    """Number of random candidates for a space-filling point, which is used while there is no model."""


class PlateauConfig:
    """The detection of plateaus of a piecewise-constant function, and the steps that leave them."""

    max_points: int = 300
    """Number of latest points that are analysed."""

    min_step_length: float = 1e-5
    """Length of a step below which equal results may be due to rounding."""

    min_dominant_count: int = 3
    """Minimum number of points with equal results that form a dominant plateau."""

    min_dominant_fraction: float = 0.3
    """Minimum fraction of the points that form a dominant plateau."""

    constant_fraction: float = 0.5
    """The function counts as constant if more than this fraction of the points share the best result."""

    max_radius_fraction: float = 0.5
    """Maximum radius on a dominant plateau or for a count, as a fraction of the distance to a different result."""

    integer_tolerance: float = 1e-3
    """Tolerance within which each gap between the values of a count is an integer multiple of the smallest gap."""

    max_median_gap_ratio: float = 5.0
    """Upper bound of the median gap between the values of a count, as a multiple of the smallest gap."""

    step_radius_factor: float = 2.0
    """Minimum distance from a trust region's centre to its corners, as a multiple of the plateau radius there."""

    space_filling_candidates: int = 200
    """Number of random candidates for a space-filling point while the function counts as constant."""

    bound_distance_factor: float = 4.0
    """Factor by which such a point may be nearer to a bound than to another point."""


class TrustRegionConfig:
    """The radius and the restarts of the trust region."""

    max_initial_radius: float = 0.3
    """Upper bound of the initial radius. It is large, so that the early steps can reach the bounds soon."""

    initial_radius_factor: float = 1.5
    """Initial radius, as a multiple of the RMS distance that contains the n_var neighbours which a gradient needs."""

    min_initial_radius: float = 1e-3
    """Lower bound of the initial radius."""

    restart_radius: float = 0.1
    """Radius after a restart. It is smaller than `basin_radius`."""

    max_radius: float = 0.5
    """Upper bound of the radius."""

    expansion_factor: float = 2.0
    """After an improving step, the radius is at least this factor times the step's length, up to `max_radius`."""

    shrink_factor: float = 0.7
    """Factor by which the radius shrinks after a step without improvement. It is mild: that step improves the model."""

    min_shrink_factor: float = 1 / 3
    """Lower bound of the radius's ratio in one update, since a short step says little about the rest of the region."""

    improvement_window_offset: int = 2
    """The recent improvement is the sum over the last n_var + improvement_window_offset steps."""

    min_recent_improvement: float = 1e-5
    """Recent improvement of the merit below which a local search has converged."""

    min_improvement_ratio: float = 0.15
    """A restart is stopped if its recent improvement is below this fraction of its gap to the incumbent's merit."""

    final_violation_penalty: float = 10.0
    """An infeasible centre is kept in the final stage if it beats the incumbent's merit by this times its violation."""

    basin_radius: float = 0.15
    """RMS distance that a restart keeps from known optima, from earlier restarts and, if it can, from better points."""

    duplicate_optimum_radius: float = 0.05
    """RMS distance within which a restart has returned to a known optimum."""


class LocalStepConfig:
    """The models and the steps in the trust region."""

    min_points_offset: int = 6
    """The local models are fitted to at least min_points_offset + min_points_per_variable * n_var points."""

    min_points_per_variable: int = 4
    """Number of further training points per variable."""

    points_per_quadratic_term: float = 1.8
    """Training points per coefficient of a full quadratic. It exceeds 1, since few functions are exactly quadratic."""

    max_points: int = 120
    """Maximum number of successful training points, since the time of a model fit is cubic in it."""

    input_scale_factor: float = 2.0
    """One unit of the GP inputs, as a multiple of the training points' RMS offset from the centre."""

    min_relative_input_scale: float = 0.2
    """Floor of the RMS offset along an axis in which the points hardly differ, relative to that over all axes."""

    min_discrete_spacings: float = 1.01
    """Minimum half-width of the trust region along a discrete variable, in spacings of its values."""

    transform_selection_interval: int = 3
    """Number of local model fits per comparison of axis-aligned and rotated inputs."""

    candidate_count: int = 150
    """Number of random candidates in the trust region."""

    subproblem_bonus: float = 0.5
    """Log acquisition value by which the best random candidate must exceed the optimized ones to be selected."""

    lcb_kappa: float = 0.75
    """A local step minimizes mean - lcb_kappa * std of the objective, which keeps the points spread out."""

    exploratory_lcb_kappa: float = 1.0
    """The value of `lcb_kappa` after an odd number of steps without improvement, and while points are pending."""

    constraint_backoff: float = 0.5
    """Each constraint must hold by constraint_backoff * (1 + consecutive infeasible steps) standard deviations."""

    max_backoff_steps: int = 4
    """Upper bound of the number of infeasible steps in that formula."""

    last_step_backoff_factor: float = 2.0
    """Factor by which the back-off is multiplied in the last steps of the budget."""

    restoration_interval: int = 3
    """In a sequence of infeasible steps from an infeasible centre, one in this many only restores feasibility."""

    min_signal_to_noise_ratio: float = 3.0
    """Noise dominates if the objective's mean varies by less than this many noise standard deviations in the region."""


class TrustRegionMetricConfig:
    """The adaptation of the trust region's shape to a valley of the objective."""

    learning_rate: float = 0.3
    """An update scales each axis by curvature ** (-learning_rate / 2). The Hessian is only a rough estimate."""

    min_relative_curvature: float = 0.03
    """Lower bound of a curvature in one update, as a fraction of the largest one."""

    decay_exponent: float = 0.95
    """Power to which the axis lengths are raised in each update, so that the shape decays towards a cube."""

    max_aspect_ratio: float = 1e4
    """Upper bound of the ratio of the longest to the shortest axis, before the decay."""

    ridge_penalty: float = 1e-4
    """Ridge penalty of the Hessian's regression, relative to the Gram matrix's trace, for points that are coplanar."""


class GlobalStepConfig:
    """The models and the steps in the whole box."""

    max_training_points: int = 150
    """Maximum number of training points or clusters, so that the time per suggestion stops growing."""

    rank_penalty: float = 3.0
    """Subsampling divides a point's distance to the nearest better one by 1 + rank_penalty * rank / point count."""

    max_length_scale_ratio: float = 3.0
    """Maximum factor by which a length scale may differ from their geometric mean in the trust region's shape."""

    unbounded_margin: float = 0.5
    """Distance beyond the unit cube up to which an unbounded variable is searched."""

    uniform_candidate_count: int = 150
    """Number of uniformly distributed candidates."""

    neighbour_candidate_count: int = 250
    """Number of candidates that are random perturbations of the best observed points."""

    neighbour_scale: float = 0.5
    """Maximum standard deviation of those perturbations."""

    refinement_candidate_count: int = 150
    """Number of candidates in a second round, which are random perturbations of the best candidates."""

    refinement_scale: float = 0.3
    """Maximum standard deviation of the perturbations in the second round."""

    elite_count: int = 4
    """Number of best observed points that the first round perturbs, and of best candidates in the second round."""

    shortlist_size: int = 50
    """Number of best candidates among which an eligible starting point for the local optimizer is sought."""

    lcb_kappa: float = 1.0
    """The constrained subproblem minimizes mean - lcb_kappa * std of the objective."""

    subproblem_bonus: float = 1.0
    """Log acquisition value by which another candidate must exceed that subproblem's solution to be selected."""


class AcquisitionOptimizerConfig:
    """The optimizers that run on the models. Their iteration limits and tolerances trade time against precision."""

    step_log10_range: float = 2.0
    """Number of orders of magnitude over which the scale of a random perturbation is log-uniformly distributed."""

    discrete_moves_per_step: float = 2.5
    """Maximum mean number of discrete variables that a perturbation forces to move. Several can keep a constraint."""

    min_group_move_probability: float = 0.4
    """Minimum probability that a perturbation reorders a permutation, or transfers an amount within a mixture."""

    initial_step_fraction: float = 0.1
    """One unit of the acquisition maximizer's variables, and so its first step, as a fraction of the region's width."""

    max_acquisition_evaluations: int = 25
    """`maxfun` of L-BFGS-B, or `maxiter` of SLSQP, in the maximization of the acquisition function."""

    acquisition_tolerance: float = 1e-3
    """`ftol` in the maximization of the acquisition function."""

    max_line_search_steps: int = 6
    """`maxls` of L-BFGS-B in the maximization of the acquisition function."""

    max_subproblem_iterations: int = 25
    """`maxiter` of SLSQP in the constrained subproblem."""

    subproblem_tolerance: float = 1e-6
    """`ftol` of SLSQP in the constrained subproblem."""

    violation_weight: float = 30.0
    """Weight of a normalized constraint violation in a Gauss-Newton step, as a multiple of the residuals' norm."""

    max_backoff_fraction: float = 0.45
    """Maximum back-off, as a fraction of a range constraint's width, so that both bounds can be satisfied."""

    failure_backoff: float = 0.5
    """Posterior standard deviations by which the failure model must predict success."""


class PermutationModelConfig:
    """The fitting of the kernel weights of a `PermutationGP`."""

    cold_start_iterations: int = 4
    """Number of updates of the weights in the first model fit. Each later one makes a single update."""

    damping: float = 0.2
    """Pseudo-count, in points, in each update's ratio. It keeps a weight that the data hardly determine unchanged."""

    min_relative_weight: float = 1e-3
    """Floor of each weight, relative to the largest permutation or noise weight, so that every weight can recover."""

    min_weight: float = 1e-6
    """Lower bound of each weight."""

    max_weight: float = 1e6
    """Upper bound of each weight."""


class CandidateSetConfig:
    """The selection from a finite set. Scoring a large set takes seconds, so it is done only once per batch."""

    rescored_best_count: int = 1000
    """Number of best candidates, in addition to the batch size, that are scored again for each further point."""

    rescored_random_count: int = 1000
    """Number of other candidates that are scored again, since the best ones may all be close to the first point."""


class BoundarySearchConfig:
    """The differential evolution along the boundary of an input constraint.

    The three counts trade precision against time, most of which is spent in the input constraint.
    """

    pop_size: int = 12
    """Number of individuals."""

    generation_count: int = 6
    """Number of generations."""

    bisection_steps: int = 8
    """Number of bisection steps that move a disallowed trial point back to the boundary."""

    max_scale_factor: float = 1.5
    """Upper bound of the random factor of the difference between two individuals."""

    max_target_attraction: float = 0.5
    """Maximum fraction of its distance to the target that a trial point moves, so that it reaches the boundary."""


class HypervolumeConfig:
    """The expected hypervolume improvement."""

    max_front_sizes: Mapping[int, int] = {2: 150, 3: 70, 4: 30, 5: 15}
    """Maximum number of points of the front by number of objectives, with which the number of boxes grows quickly."""

    default_max_front_size: int = 8
    """Maximum number of points of the front if there are more objectives than `max_front_sizes` lists."""

    max_box_coordinates: int = 100_000
    """Maximum of box count * objective count in the box decomposition. It is reached from about ten objectives."""

    reference_margin: float = 0.25
    """Distance from the nadir to the reference point, relative to the front's range. Less would stop its growth."""

    min_reference_margin: float = 0.5
    """That distance is at least this value / front size, in warped objective units, which matters for small fronts."""

    distant_reference_probability: float = 0.6
    """Probability that a step uses the worst observed values as the reference point, to extend the front."""
