"""Baselines from pymoo, and the problem adapters that they need."""

import numpy as np
from pymoo.algorithms.soo.nonconvex.isres import ISRES
from pymoo.core.mixed import MixedVariableGA
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.core.repair import Repair
from pymoo.core.termination import NoTermination
from pymoo.core.variable import Binary, Choice, Integer, Real, Variable
from pymoo.optimize import minimize

from bio_bench.baselines.base import MAX_IPOP_POPULATION_SIZE, compute_population_size, pad_bounds_to_two_variables
from bio_bench.recorder import BudgetedProblem, RunRecorder
from pymoo_bio._utils.deferred_annotations import get_signature
from pymoo_bio.core.constraint_handling import Ranking
from pymoo_bio.core.points import Array
from pymoo_bio.core.space import SearchSpace


class SeededISRES(ISRES):
    """pymoo's ISRES with a seeded stochastic ranking, which pymoo leaves unseeded."""

    pop: Population

    def _advance(self, infills: Population, **kwargs: object) -> None:
        if len(infills) < self.pop_size:
            infills = Population.merge(infills, self.pop)
        self.pop = self.survival.do(self.problem, infills, n_survive=self.pop_size, random_state=self.random_state)


class _IntegerRoundingRepair(Repair):
    """A repair that rounds only the integer variables. Rounding is pymoo's standard method for integers."""

    def __init__(self, recorder: RunRecorder) -> None:
        super().__init__()
        self._space = recorder.space
        self._is_free = recorder.is_free

    def _do(self, problem: Problem, X: Array, **kwargs: object) -> Array:
        space = self._space
        X_rounded = np.rint(X).clip(space.lower[self._is_free], space.upper[self._is_free])
        return np.where(space.box.is_integer[self._is_free], X_rounded, X)


def compute_adapted_options(recorder: RunRecorder, default_pop_size: int) -> dict[str, object]:
    """Return a `pop_size` that is capped by the budget, and a rounding `repair` if there are integer variables."""
    options: dict[str, object] = {"pop_size": compute_population_size(recorder.budget, default_pop_size)}
    if recorder.space.box.has_integers:
        options["repair"] = _IntegerRoundingRepair(recorder)
    return options


def get_constructor_parameters(algorithm_class: type) -> tuple[str, ...]:
    """Return the parameter names of the constructors of a class and its bases. pymoo silently ignores any others."""
    names: set[str] = set()
    for cls in algorithm_class.__mro__:
        if "__init__" in vars(cls):
            names.update(get_signature(vars(cls)["__init__"]).parameters)
    return tuple(sorted(names - {"self", "args", "kwargs"}))


class _RankObjectiveProblem(Problem):
    """An unconstrained problem in the free variables, whose objective orders each batch with feasible points first.

    CMA-ES uses only the order within a batch. pymoo's CMAES itself assigns the same value to all infeasible points.
    """

    def __init__(self, recorder: RunRecorder) -> None:
        self._recorder = recorder
        lower, upper = pad_bounds_to_two_variables(*recorder.free_bounds)
        super().__init__(n_var=len(lower), xl=lower, xu=upper)

    def _evaluate(self, x: Array, out: dict[str, object], *args: object, **kwargs: object) -> None:
        recorder = self._recorder
        X_free = x[:, : recorder.is_free.sum()]  # without any padding variable
        X = recorder.space.box.clip(recorder.insert_fixed_variables(X_free))
        out["F"] = Ranking().score(recorder.evaluate_points(X))


def run_cmaes(recorder: RunRecorder, seed: int, *, sigma: float = 0.25, pop_size: int | None = None) -> None:
    """Run pymoo's CMA-ES with IPOP restarts, each from a random point and with twice the population size."""
    from pymoo.algorithms.soo.nonconvex.cmaes import CMAES  # imports matplotlib

    rng = np.random.default_rng(seed)
    problem = _RankObjectiveProblem(recorder)
    if not pop_size:
        pop_size = 4 + int(3 * np.log(problem.n_var))
    integer_indices = recorder.space.box.is_integer[recorder.is_free].nonzero()[0].tolist()
    options = {}
    if integer_indices:
        options = {"integer_variables": integer_indices, "normalize": False, "CMA_stds": problem.xu - problem.xl}
    while recorder.remaining_budget:
        x0 = rng.uniform(problem.xl, problem.xu)
        algorithm = CMAES(x0=x0, sigma=sigma, pop_size=pop_size, tolfun=1e-13, **options)
        restart_seed = int(rng.integers(1, 2**31))  # with the seed 0, cma would use the system time
        minimize(problem, algorithm, NoTermination(), seed=restart_seed)
        pop_size = min(2 * pop_size, MAX_IPOP_POPULATION_SIZE)


class _TypedVariableProblem(Problem):
    """A problem in the free variables, each of which has one of pymoo's variable types."""

    def __init__(self, recorder: RunRecorder) -> None:
        self._recorder = recorder
        problem = recorder.problem
        free_indices = recorder.is_free.nonzero()[0]
        variables = {f"x{index}": _create_pymoo_variable(recorder.space, index) for index in free_indices}
        super().__init__(vars=variables, n_ieq_constr=problem.n_ieq_constr, n_eq_constr=problem.n_eq_constr)

    def _evaluate(self, x: Array, out: dict[str, object], *args: object, **kwargs: object) -> None:
        X = np.array([[point[name] for name in self.vars] for point in x], dtype=float)
        out.update(self._recorder.evaluate(self._recorder.insert_fixed_variables(X)))


def _create_pymoo_variable(space: SearchSpace, index: int) -> Variable:
    lower = space.lower[index]
    upper = space.upper[index]
    if not space.box.is_integer[index]:
        return Real(bounds=(lower, upper))
    if space.box.is_categorical[index]:
        return Choice(options=list(range(int(upper) + 1)))
    if (lower, upper) == (0, 1):
        return Binary()
    return Integer(bounds=(int(lower), int(upper)))


def run_mixed_variable_ga(recorder: RunRecorder, seed: int, **options: object) -> None:
    """Run pymoo's MixedVariableGA, and restart it whenever its mating produces no new point."""
    problem = _TypedVariableProblem(recorder)
    options.setdefault("pop_size", compute_population_size(recorder.budget, 50))
    while recorder.remaining_budget:
        minimize(problem, MixedVariableGA(**options), NoTermination(), seed=seed)
        seed += 1


def run_nsga3(recorder: RunRecorder, seed: int, *, pop_size: int | None = None) -> None:
    """Run NSGA-III with as many Das-Dennis reference directions as fit the population."""
    from pymoo.algorithms.moo.nsga3 import NSGA3
    from pymoo.util.ref_dirs import get_reference_directions
    from pymoo.util.reference_direction import get_partition_closest_to_points

    n_obj = recorder.problem.n_obj
    if not pop_size:
        pop_size = compute_population_size(recorder.budget, 100)
    partition_count = max(get_partition_closest_to_points(pop_size, n_obj), 1)
    directions = get_reference_directions("das-dennis", n_obj, n_partitions=partition_count)
    algorithm = NSGA3(directions, pop_size=max(pop_size, len(directions)))
    minimize(BudgetedProblem(recorder, use_flat_box=True), algorithm, NoTermination(), seed=seed)
