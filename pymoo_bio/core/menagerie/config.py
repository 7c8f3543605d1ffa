"""Menagerie's tuned hyperparameters.

Budgets are numbers of evaluations, and `budget` in a formula is the planned budget of the whole run. `n_var` is the
number of variables. A weight is a scheduling weight: components receive evaluations in proportion to their weights,
and L-SHADE's is 1. Constants that a method's publication fixes, and numerical tolerances, are in that method's module.
"""

import math


class SchedulerConfig:
    """How a run is planned, divided into generations, and shared among the components."""

    default_budget_per_variable: int = 300
    """Without a budget, a run plans for this * (n_var + 1) evaluations, and doubles that whenever it is spent."""

    min_generations: int = 50
    """A generation ends after budget / this evaluations at the latest, so that displays and callbacks see progress."""

    max_generation_evaluations: int = 100
    """The evaluations after which a generation ends at the latest, as in pymoo's own algorithms."""

    stall_budget_fraction: float = 0.25
    """The fraction of the budget without a significant improvement after which pymoo's tolerances may end the run."""

    final_phase_budget_growth: float = 1.5
    """A final phase (racing, or the final local search) runs again if the budget has since grown by this factor."""

    min_weight: float = 0.01
    """The lower bound of a weight that decays, so that its component is never excluded permanently."""

    filler_log10_std_bounds: tuple[float, float] = (-5, -0.5)
    """Idle workers evaluate normal perturbations of the incumbent. log10(std / range) is uniform in these bounds."""

    filler_integer_std: float = 0.4
    """The standard deviation of those perturbations for integer variables. About one integer in five changes."""


class InitialDesignConfig:
    """The size and extent of the portfolio's initial design, and the points from which its components start."""

    budget_fraction: float = 1 / 25
    """The design's size as a fraction of the budget. It is small, since adaptive sampling is more informative."""

    linear_model_max_budget_fraction: float = 1 / 5
    """The design has at least 1 + min(n_var + 2, this * budget, `linear_model_max_size`) points, for a linear model."""

    linear_model_max_size: int = 30
    """The largest number of points that a linear model justifies. See `linear_model_max_budget_fraction`."""

    max_size_per_variable: int = 10
    """A single-objective design has at most this * n_var points, the usual rule for a space-filling design."""

    min_multi_objective_size: int = 6
    """The minimum number of points with several objectives, so that each member has neighbours to mate with."""

    max_size: int = 100
    """The maximum number of points. A larger design would only delay the optimization."""

    width_in_sigmas: float = 3.5
    """The width of a design that is centred on the user's initial point, as a multiple of the user's sigma."""

    resumed_evaluation_fraction: float = 0.9
    """If more than this fraction of the evaluations precedes a resumption, the portfolio starts from diverse points."""

    min_diversity_distance: float = 0.05
    """Any two diverse points differ by more than this fraction of the range in at least one variable."""

    log_scale_bound_ratio: float = 1e3
    """The ratio of a variable's bounds from which the design and the portfolio may use a logarithmic scale."""


class BayesianComponentConfig:
    """Whether a run begins with Bayesian optimization, and when it switches to the portfolio.

    The component's allocation is min(budget, `max_evaluations` * min(`max_exclusive_budget` / budget, 1) ** exponent).
    """

    max_evaluations: int = 500
    """The maximum allocation, since each proposal takes milliseconds."""

    max_exclusive_budget: int = 500
    """The largest budget that is allocated entirely. A larger one implies a fast function, and gets less."""

    single_objective_decay_exponent: float = 1.5
    """The exponent in the allocation, with one objective."""

    multi_objective_decay_exponent: float = 0.75
    """The exponent with several objectives. It is lower, since the component is then far ahead of the portfolio."""

    cutoff_budget: int = 10_000
    """The budget from which the allocation is 0."""

    default_allocation: int = 150
    """The allocation while the budget is unknown."""

    max_extension_factor: float = 3.0
    """While it improves the incumbent, the component may use this multiple of its allocation, to `max_evaluations`."""

    extension_stall_evaluations: int = 10
    """That extension requires a significant improvement within the last this + n_var evaluations."""

    min_allocation_to_design_ratio: int = 4
    """The component is skipped if its allocation is below both the budget and this multiple of its design's size."""

    initial_design_extra_points: int = 1
    """The component's initial design has n_var + this points, unless the problem is high-dimensional."""

    initial_design_max_budget_fraction: float = 0.2
    """The largest fraction of the budget that this design may use."""

    max_variables: int = 500
    """The component is skipped above this number of variables that are not fixed."""

    max_permutation_fraction: float = 0.8
    """If a larger fraction of the variables belongs to permutations, permutation annealing replaces the component."""

    max_categorical_options: int = 200
    """The maximum number of options of all categorical variables together. Each is an input of the models."""

    max_constraints: int = 5000
    """The maximum number of constraints. Every step searches all of them for those that are nearest to active."""

    max_observations: int = 1500
    """The number of most recent points from which the training set of a deterministic function is selected."""

    base_stall_evaluations: int = 60
    """The component stalls after this + `stall_evaluations_per_variable` * n_var evaluations without an improvement."""

    stall_evaluations_per_variable: int = 12
    """See `base_stall_evaluations`."""

    min_portfolio_evaluations: int = 60
    """A stalled component switches to the portfolio only if this many evaluations remain, enough to make progress."""

    max_idle_steps: int = 3
    """The number of consecutive steps without a new point at which the component switches to the portfolio."""

    min_timed_steps: int = 3
    """Under a time limit, the number of steps before the component compares its own time with the function's."""


class NoiseHandlingConfig:
    """The test for noise, and the race among the finalists of a noisy run."""

    max_repeats: int = 3
    """The maximum number of exact repeats, while they fail or agree only on discrete outputs."""

    max_repeats_if_noise_dominant: int = 2
    """The maximum number of exact repeats if the first one agreed, but the surrogate fits a large noise variance."""

    max_repeat_fraction: float = 0.2
    """The largest fraction of the budget that exact repeats may use. It always permits one repeat."""

    racing_budget_fraction: float = 0.12
    """The fraction of the budget, at its end, in which the finalists are evaluated repeatedly."""

    racing_stage_count: int = 3
    """The number of stages of successive halving, which is enough to reduce eight finalists to one."""

    min_evaluations_per_finalist: int = 8
    """The race admits at most one finalist per this many remaining evaluations."""


class CmaEsConfig:
    """CMA-ES and its restarts. The default population size is 4 + floor(3 ln n_var)."""

    initial_std_fraction: float = 0.17
    """The initial standard deviation, as a fraction of each range. Three of them to each side span the box."""

    initial_elite_fraction: float = 0.25
    """The first run starts at the mean of this best fraction of `MenagerieState.best_initial_points`."""

    initial_pop_size_factor: float = 1.2
    """The first run's population size, as a multiple of the default. It escapes a few more local optima."""

    max_noisy_pop_size_factor: int = 20
    """The largest population size under noise, as a multiple of the default. A large population averages out noise."""

    restart_budget_fraction: float = 0.5
    """The fraction of the remaining budget within which a restart should converge. It limits the population size."""

    base_convergence_generations: int = 100
    """A restart is assumed to converge in this + `convergence_generations_per_variable` * n_var generations."""

    convergence_generations_per_variable: int = 5
    """See `base_convergence_generations`."""

    mean_averaging_factor: int = 4
    """The moving average of the distribution's mean has the learning rate min(this / generation, 1)."""

    max_std_fraction: float = 0.5
    """The largest standard deviation, as a fraction of each range. A wider distribution samples only the bounds."""

    integer_std_floor_factor: float = 1.5
    """An integer's standard deviation is at least min(this / sqrt(integer count + 1), `max_integer_std_floor`)."""

    max_integer_std_floor: float = 0.25
    """See `integer_std_floor_factor`."""

    categorical_learning_rate: float = 0.2
    """The rate per generation at which the probabilities of options approach their frequencies among the parents."""

    categorical_probability_floor: float = 0.2
    """Each option keeps a probability of about this / (its variable's options * categorical variables), or more."""

    progress_window_generations: int = 10
    """The number of generations over which the improvement of a run is measured."""

    stall_evaluations_per_variable: int = 30
    """A run stalls after 2 * (window + this * n_var // population size) generations without a better median."""

    min_improvement_ratio: float = 0.03
    """A run ends if its improvement over the window is at most this fraction of its gap to the incumbent."""

    max_idle_generations: int = 5
    """A run ends after more than this many consecutive generations without a new point."""

    leading_weight: float = 0.3
    """The weight beside L-SHADE while CMA-ES has the incumbent, or in its first run on unconstrained real variables."""

    trailing_weight: float = 0.1
    """The weight beside L-SHADE otherwise."""


class LShadeConfig:
    """L-SHADE and its epsilon constraint handling.

    The schedule of a population is the number of evaluations, by all components together, over which it shrinks.
    """

    min_budget_per_squared_variable: int = 40
    """On unconstrained real variables, L-SHADE needs this * n_var ** 2 evaluations. With fewer, CMA-ES is better."""

    evaluations_per_member: int = 170
    """The initial population size is the schedule's length divided by this, so that the population can converge."""

    min_initial_pop_size: int = 12
    """The smallest initial population, which provides enough difference vectors."""

    max_initial_pop_size: int = 612
    """The largest initial population, which keeps a generation cheap."""

    max_members_per_variable: int = 18
    """The initial population has at most `min_initial_pop_size` + this * n_var members. The factor is the paper's."""

    final_pop_size: int = 5
    """The population size at the end of the schedule, which is about the minimum that the mutation needs."""

    schedule_budget_fraction: float = 0.95
    """The schedule's length as a fraction of the remaining budget, so that it ends before the final local search."""

    max_schedule_evaluations_per_variable: int = 6000
    """A schedule has at most this * n_var evaluations. A larger budget is used for restarts."""

    min_restart_schedule_fraction: float = 0.2
    """After its schedule, the population restarts if the remaining budget exceeds this fraction of the schedule."""

    memory_size: int = 5
    """H in the paper: the number of generations whose successful parameters are stored."""

    initial_scale_factor: float = 0.5
    """The initial entries of the memory of F, as in the paper."""

    initial_crossover_rate: float = 0.8
    """The initial entries of the memory of CR. The value is high to suit non-separable functions."""

    pbest_fraction: float = 0.18
    """p in current-to-pbest mutation: the best fraction of the population, from which the target is drawn."""

    epsilon_schedule_fraction: float = 0.6
    """The fraction of the schedule after which the epsilon level is 0. The rest converges in the feasible region."""

    epsilon_exponent: float = 4
    """The exponent of the epsilon level's decay, with which the level decreases fast at first."""

    max_idle_generations: int = 5
    """The population restarts after more than this many consecutive generations without a new point."""


class MultistartSlsqpConfig:
    """When local searches by SLSQP run, where they start, and when they end.

    A gradient costs one evaluation per real variable, plus one. The real fraction is the fraction of the variables
    that are real.
    """

    max_unconstrained_variables: int = 2000
    """The maximum number of real variables of an unconstrained problem."""

    max_constrained_variables: int = 200
    """The maximum number of real variables of a constrained problem, since SLSQP's time is cubic in that number."""

    min_budget_per_variable: int = 4
    """The component needs a budget of this many evaluations per real variable, which is about as many gradients."""

    priority_budget_fraction: float = 0.2
    """The first search has priority for this * real fraction * budget evaluations. Nothing is faster if f is smooth."""

    priority_weight: float = 8.0
    """The weight of the first local search while it has priority."""

    post_priority_weight: float = 2.0
    """The weight of the first local search afterwards. It is multiplied by the real fraction."""

    constrained_weight: float = 1.5
    """The weight of later local searches on a constrained problem, before saturation."""

    saturated_constrained_weight: float = 0.25
    """The weight of later local searches on a constrained problem, after saturation."""

    saturation_evaluations_per_variable: int = 800
    """Saturation follows this * n_var evaluations by the component. Further starts then rarely find a new optimum."""

    unconstrained_leading_weight: float = 0.4
    """The weight without constraints while the component has the incumbent. It is multiplied by the real fraction."""

    unconstrained_trailing_weight: float = 0.05
    """The weight without constraints otherwise."""

    weight_decay: float = 0.3
    """The factor on the weight for each consecutive local search that had no usable gradient."""

    polish_interval: int = 3
    """One in this many local searches starts at the incumbent, if that is unpolished. The rest start elsewhere."""

    resampling_probability: float = 0.25
    """The probability with which each variable is resampled uniformly in a start near the incumbent."""

    final_search_budget_fraction: float = 0.06
    """The fraction of the budget that is reserved for the final local search, subject to the next three limits."""

    min_reserved_gradients: int = 10
    """That reserve covers at least this many gradients."""

    max_reserved_gradients: int = 40
    """That reserve covers at most this many gradients."""

    max_reserved_budget_fraction: float = 0.25
    """That reserve is at most this fraction of the budget, which takes precedence over `min_reserved_gradients`."""

    min_final_search_gradients: int = 5
    """The final local search starts only if more than this many gradients remain. Fewer would improve nothing."""

    progress_window_steps: int = 4
    """The number of steps, each of about one gradient, over which the improvement of a local search is measured."""

    min_improvement_ratio: float = 0.05
    """A local search ends if its improvement over that window is below this fraction of its gap to the incumbent."""

    feasibility_restoration_interval: int = 25
    """The number of steps between attempts to move a slightly infeasible iterate into the feasible region."""


class CoordinateSearchConfig:
    """Coordinate search and its test for separability.

    A trial value either lies in a window around the variable's current value, or is one adaptive step away from it.
    """

    window_cycle: tuple[float | None, ...] = (1.0, 0.25, None, 0.25, 0.06, None)
    """The window widths of consecutive sweeps, as fractions of each range. None selects the adaptive steps."""

    initial_step_fraction: float = 0.01
    """The initial adaptive step, as a fraction of each range. It is smaller than the narrowest window."""

    step_expansion_factor: float = 2.5
    """The factor on an adaptive step after an improvement."""

    step_contraction_factor: float = 0.35
    """The factor on an adaptive step after a failure, which also reverses its direction."""

    max_consecutive_adaptive_steps: int = 6
    """The number of consecutive successful steps with adaptive step sizes after which `window_cycle` continues."""

    max_variables_per_step: int = 100
    """The maximum number of variables that one step varies. With more variables, a sweep takes several steps."""

    window_trials_per_worker: int = 3
    """With several workers, a step with a window evaluates at least this many trials per worker."""

    additivity_tolerance: float = 0.02
    """Changes are additive if their joint effect differs from their sum by less than this * sum(|effect|)."""

    additivity_learning_rate: float = 0.3
    """The learning rate of the exponential moving average of the additivity tests' results."""

    separability_threshold: float = 0.7
    """The function is treated as separable while that average exceeds this value."""

    additivity_test_variable_count: int = 4
    """The number of random variables that a test changes jointly, in a step with fewer than two improvements."""

    additivity_test_initial_rounds: int = 8
    """Such a test is due in every round up to this index."""

    additivity_test_interval: int = 5
    """Afterwards, such a test is due once in this many rounds."""

    separable_weight: float = 12.0
    """The initial weight on a separable function without constraints."""

    constrained_separable_weight: float = 1.5
    """The initial weight on a separable function with constraints."""

    non_separable_weight: float = 0.2
    """The initial weight on a non-separable function."""

    separable_weight_half_life: int = 12
    """The number of consecutive unsuccessful steps that halves the weight on a separable function."""

    non_separable_weight_half_life: int = 4
    """The number of consecutive unsuccessful steps that halves the weight on a non-separable function."""


class DiscreteSearchConfig:
    """The iterated local search on integer variables, and the integer mutation that other components share."""

    weight: float = 0.4
    """The weight, which is below L-SHADE's since the component cannot change real variables."""

    exhausted_weight: float = 0.03
    """The weight while the component proposes only evaluated points, which cost time but no evaluations."""

    batch_size: int = 6
    """The number of neighbours per step. It is small, so that the search moves soon after each improvement."""

    change_counts: tuple[int, ...] = (1, 2, 2, 2, 3, 3, 4)
    """The number of variables that a move changes is drawn uniformly from these. Pairs can preserve a constraint."""

    stall_evaluations_per_integer: int = 15
    """After more than this many trials per integer variable without an improvement, the search is perturbed."""

    base_perturbation_size: int = 3
    """A perturbation changes this + integer count // `integers_per_perturbed_variable` variables of the incumbent."""

    integers_per_perturbed_variable: int = 8
    """See `base_perturbation_size`."""

    step_length_exponent: int = 3
    """A step has the length floor(value count ** (u ** this)), for uniform u. A higher value favours the length 1."""

    mutation_probability: float = 0.2
    """The probability that a trial vector of differential evolution takes such a step in one integer variable."""


class PermutationAnnealingConfig:
    """Surrogate-assisted simulated annealing on permutations. The item count is that of all permutations together."""

    weight_bounds: tuple[float, float] = (1.0, 10.0)
    """The weight is the item count divided by the number of other variables, clipped to these bounds."""

    target_step_count: int = 500
    """The batch size is budget / this, which limits the number of steps, since each one fits a model."""

    max_batch_size: int = 12
    """The upper bound of that batch size, before it is rounded up to a multiple of the number of workers."""

    max_training_points: int = 120
    """The number of most recent points to which the model is fitted."""

    min_training_points: int = 4
    """The number of successful evaluations that the model needs. With fewer, the moves are not ranked."""

    warp_scale_factor: float = 3.0
    """An output's change d is modelled as arcsinh(d / (this * median(|d|))), which compresses large changes."""

    min_candidates: int = 80
    """The minimum number of random moves that the model ranks in a step."""

    candidates_per_trial: int = 4
    """The minimum number of random moves for each move that is evaluated."""

    retained_candidate_count: int = 20
    """The number of the best unevaluated moves that are candidates again in the next step."""

    temperature_factor: float = 0.1
    """The initial temperature is this * median deterioration * sweeps, where sweeps = budget / item count ** 2."""

    max_sweeps: float = 5.0
    """The upper bound of sweeps in that formula."""

    final_temperature_ratio: float = 0.1
    """The ratio of the final to the initial temperature. Cooling is exponential in the evaluations spent."""

    deterioration_history_size: int = 50
    """The number of most recent worsening moves from which the median deterioration is computed."""

    max_visited_points: int = 5000
    """The size at which the set of visited points, which are not proposed again, is cleared."""

    perturbation_move_count: int = 2
    """The number of additional random moves in a trial point when too few neighbours are unvisited."""

    finalist_count: int = 4
    """The number of the best recent points that enter the race under noise."""


class SequentialMilpConfig:
    """Sequential mixed-integer linear programming."""

    max_variables: int = 200
    """The maximum number of variables, since the time to solve a program grows fast with its size."""

    min_budget_per_variable: int = 10
    """The component needs a budget of this * n_var evaluations, which is about as many linearizations."""

    max_programs: int = 60
    """The number of solved programs after which the component takes no further step, since each takes milliseconds."""

    weight: float = 3.0
    """The initial weight. It is high, since the component runs only after the incumbent has improved."""

    weight_decay: float = 0.5
    """The factor on the weight for each consecutive step without an improvement."""

    integer_radii: tuple[float, ...] = (math.inf, 8, 4, 3, 2, 1)
    """The bounds on the L1 norm of the integers' step, tried in this order. The first suits a linear problem."""

    difference_step_fraction: float = 1e-4
    """A real's finite-difference step, as a fraction of its range. It is long enough for outputs of seven digits."""

    curvature_step_fraction: float = 0.1
    """The step that measures the objective's curvature, likewise. A linear model would move the reals too far."""

    tangent_points: tuple[float, ...] = (0.01, 0.02, 0.04, 0.08, 0.14, 0.22, 0.35, 0.6)
    """The step lengths, as fractions of the range, at which tangents approximate the objective's quadratic term."""

    real_radius: float = 0.3
    """The trust-region radius of each real, as a fraction of its range, if the integer radius is finite."""

    max_corrections: int = 5
    """The maximum number of corrections of the reals that restore feasibility after a step."""

    max_violation_ratio: float = 0.7
    """Corrections continue only while each one reduces the violation to less than this fraction."""

    correction_margin_fraction: float = 0.1
    """A correction tightens the constraints by this fraction of the smallest magnitude among their scaled values."""

    max_nodes: int = 200
    """The maximum number of branch-and-bound nodes per program, which bounds the time deterministically."""


class MultiObjectiveDEConfig:
    """Multi-objective differential evolution and its variation operators."""

    evaluations_per_member: int = 30
    """The population grows to budget / this members, since covering a Pareto front takes many points."""

    base_initial_pop_size: int = 12
    """The initial size is at most this + `initial_members_per_objective` * n_obj. Small populations converge fast."""

    initial_members_per_objective: int = 4
    """See `base_initial_pop_size`."""

    min_pop_size: int = 8
    """The smallest population, which has enough members for mating."""

    max_pop_size: int = 150
    """The largest population, which has more members than a result reports."""

    merge_budget_fraction: float = 0.25
    """The fraction of the budget after which the surrogate's points join. Earlier, they would displace all members."""

    min_infeasible_pop_size: int = 40
    """The smallest population while no member is feasible."""

    infeasible_members_per_rank: int = 5
    """While no member is feasible, each group of this many members, in the order of violation, has one rank."""

    target_generation_count: int = 75
    """A generation has at least budget / this offspring, within `offspring_count_bounds`."""

    min_offspring_per_member: float = 1 / 3
    """A generation has at least this many offspring per member, within `offspring_count_bounds`."""

    offspring_count_bounds: tuple[int, int] = (4, 80)
    """The bounds of the number of offspring per generation. Each generation costs one non-dominated sorting."""

    neighbourhood_size: int = 6
    """The number of nearest members in objective space from which a parent's two neighbours are drawn."""

    extreme_parent_probability: float = 0.1
    """The probability that a parent is an extreme point of the front, whose offspring extend the front."""

    uniform_operator_fraction: float = 0.3
    """The fraction of the offspring that is divided equally among the operators. The rest follows their rewards."""

    reward_decay: float = 0.9
    """The factor on each operator's accumulated reward and usage, per generation with an improvement."""

    extrapolation_bounds: tuple[float, float] = (-0.7, 1.0)
    """The bounds of the uniform factor on (parent - neighbour) in `extrapolate_from_neighbour`."""

    lateral_step_std: float = 0.2
    """The standard deviation of the normal factor on (second neighbour - parent) there, which leaves that line."""

    scale_factors: tuple[float, float] = (0.5, 1.0)
    """The equally likely values of F in `apply_differential_mutation`. F = 1 moves between evenly spaced optima."""

    crossover_rate: float = 0.1
    """CR in `apply_differential_mutation`. It is low to suit separable problems."""

    crossover_spread: float = 0.03
    """The Laplace scale, relative to the parents' difference, that imitates SBX with its usual distribution index."""

    mutation_scale: float = 0.05
    """The Laplace scale, as a fraction of each range, that imitates polynomial mutation with its usual index."""

    expected_mutation_count: float = 0.5
    """The expected number of variables per offspring that this mutation changes."""

    coordinate_log10_std_bounds: tuple[float, float] = (-2.3, -0.3)
    """In `perturb_coordinates`, log10(std / range) of the normal step is uniform in these bounds."""

    expected_extra_coordinate_count: float = 0.2
    """In `perturb_coordinates`, the expected number of variables that change in addition to the first."""

    centroid_noise_std: float = 0.3
    """The standard deviation of the normal factors on the neighbours' difference in `sample_around_centroid`."""

    permutation_move_probability: float = 0.8
    """An offspring is its parent after one move of a permutation with the probability this * item count / n_var."""
