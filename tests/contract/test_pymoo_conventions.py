"""Every algorithm supports the usage patterns of pymoo's built-in algorithms, or rejects them with a clear error."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from pymoo.algorithms.hyperparameters import HyperparameterProblem, SingleObjectiveSingleRun
from pymoo.core.evaluator import Evaluator
from pymoo.core.parameters import flatten, get_params
from pymoo.core.population import Population
from pymoo.core.repair import Repair
from pymoo.operators.sampling.rnd import PermutationRandomSampling
from pymoo.optimize import minimize
from pymoo.parallelization.starmap import StarmapParallelization
from pymoo.problems.functional import FunctionalProblem

from problems import get_problem
from pymoo_bio import ADMAFSA, ALGORITHMS, DBO, GTO, SDARO, Menagerie
from pymoo_bio.exceptions import InputWarning
from tests.helpers.common import (
    SEED,
    RecordingProblem,
    iterate_while,
    linear_inequality,
    parametrize_algorithms,
    parametrize_swarms,
    parametrize_variants,
    shifted_sphere,
)
from tests.helpers.pymoo_helpers import record_evaluated_points, run_algorithm, run_ask_tell_loop

OPTIMUM = np.array([[0.5, 1.0, 1.5]])


def get_max_repeat_count(name):
    """Return the number of points that an algorithm may repeat in order to detect noise."""
    return 3 if name == "Menagerie" else 0


class UnitSumRepair(Repair):
    """Divides each row by its sum, which gives NaN for a row of zeros."""

    def _do(self, problem, X, **kwargs):
        return X / X.sum(axis=1, keepdims=True)


@parametrize_variants
def test_point_repaired_to_nan_is_not_evaluated(name, options):
    problem = RecordingProblem(f=lambda X: (X**2).sum(axis=1), n_var=4, xl=0.0, xu=1.0)
    extra_options = {"repair": UnitSumRepair(), "sampling": np.zeros((1, 4))}
    result = run_algorithm(name, options, problem, ("n_eval", 150), extra_options)
    assert len(problem.evaluated_points) == 150
    assert problem.evaluated_points.sum(axis=1) == pytest.approx(np.ones(150))
    assert result.X.sum() == pytest.approx(1)


def test_repair_that_always_returns_nan_raises_error():
    with pytest.raises(ValueError, match="repair returned NaN for every point"):
        minimize(RecordingProblem(xl=0.0, xu=0.0), GTO(repair=UnitSumRepair()), ("n_eval", 50))


@parametrize_variants
def test_final_population_contains_best_point(name, options):
    first_result = run_algorithm(name, options, RecordingProblem(g=linear_inequality))
    problem = RecordingProblem(g=linear_inequality)
    warm_result = run_algorithm(name, options, problem, ("n_eval", 1), {"sampling": first_result.pop}, seed=SEED + 1)
    assert warm_result.F <= first_result.F


@parametrize_variants
def test_history_entry_resumes_with_new_problem_instance(name, options):
    first_result = run_algorithm(name, options, RecordingProblem(), ("n_eval", 100), save_history=True)
    snapshot = first_result.history[-1]
    snapshot.problem = None
    problem = RecordingProblem()
    result = minimize(problem, snapshot, ("n_eval", 160))
    assert len(problem.evaluated_points) == 60
    assert result.F <= first_result.F
    assert result.algorithm.evaluator.n_eval == 160
    assert not np.array_equal(problem.evaluated_points[:8], first_result.problem.evaluated_points[:8])


@parametrize_variants
def test_off_contains_all_points_of_generation(name, options):
    result = run_algorithm(name, options, RecordingProblem(), save_history=True)
    offspring = [snapshot.off.get("X") for snapshot in result.history if snapshot.off is not None]
    assert_array_equal(np.vstack(offspring), result.problem.evaluated_points)


def test_permutation_sampling_with_repair_gives_permutation():
    class RankRepair(Repair):
        def _do(self, problem, X, **kwargs):
            return X.argsort(axis=1).argsort(axis=1)

    algorithm = SDARO(sampling=PermutationRandomSampling(), repair=RankRepair())
    result = minimize(RecordingProblem(n_var=8, xl=0, xu=7, vtype=int), algorithm, ("n_eval", 99), seed=SEED)
    assert sorted(result.X) == list(range(8))


def inject_by_assignment(algorithm, individuals):
    algorithm.pop = Population.merge(algorithm.pop, individuals)


def inject_by_item_assignment(algorithm, individuals):
    algorithm.pop[0] = individuals[0]


@parametrize_variants
@pytest.mark.parametrize("inject_individuals", [inject_by_assignment, inject_by_item_assignment])
def test_evaluated_individual_added_to_pop_is_injected(name, options, inject_individuals):
    def inject_optimum(algorithm):
        if algorithm.n_gen == 1:
            inject_individuals(algorithm, Evaluator().eval(RecordingProblem(), Population.new(X=OPTIMUM)))

    result = run_algorithm(name, options, RecordingProblem(), ("n_eval", 60), callback=inject_optimum)
    assert result.F[0] == 0
    if name != "Menagerie":  # Menagerie's CMA-ES ignores injected points
        baseline_result = run_algorithm(name, options, RecordingProblem(), ("n_eval", 60))
        assert not np.array_equal(result.problem.evaluated_points, baseline_result.problem.evaluated_points)


def add_unevaluated_individual(algorithm):
    inject_by_assignment(algorithm, Population.new(X=OPTIMUM))


def modify_positions(algorithm):
    algorithm.pop.set("X", algorithm.pop.get("X") / 2)


@pytest.mark.parametrize("callback", [add_unevaluated_individual, modify_positions])
def test_unsupported_change_of_pop_warns(callback):
    with pytest.warns(InputWarning, match="evaluated individuals"):
        minimize(RecordingProblem(), GTO(), ("n_gen", 2), seed=SEED, callback=callback)


def record_points_with_assignments(**parameters):
    """Return the points that GTO evaluates if a callback assigns `parameters` to it."""
    return record_evaluated_points("GTO", {}, callback=lambda algorithm: vars(algorithm).update(parameters))


def test_parameter_assigned_during_run_takes_effect():
    expected = record_evaluated_points("GTO", {"migration_probability": 1.0})
    assert_array_equal(record_points_with_assignments(migration_probability=1.0), expected)


def test_immutable_parameter_assigned_during_run_is_ignored_with_warning():
    with pytest.warns(InputWarning, match="pop_size cannot change"):
        actual = record_points_with_assignments(pop_size=5)
    assert_array_equal(actual, record_points_with_assignments())


def test_invalid_parameter_assigned_during_run_raises_error():
    with pytest.raises(ValueError, match="violence must be"):
        record_points_with_assignments(violence=-1.0)


@parametrize_variants
def test_individuals_omitted_from_tell_count_as_failed(name, options):
    algorithm = ALGORITHMS[name](**options).setup(RecordingProblem(), termination=("n_eval", 80), seed=SEED)
    asked_batches = []
    for _ in iterate_while(algorithm.has_next):
        pop = algorithm.ask()
        X = pop.get("X")
        asked_batches.append(X)
        algorithm.tell(infills=Evaluator().eval(algorithm.problem, pop[X[:, 0] < 1]))
    failing_problem = RecordingProblem(f=lambda X: np.where(X[:, 0] < 1, shifted_sphere(X), np.nan))
    assert algorithm.result().F == run_algorithm(name, options, failing_problem, ("n_eval", 80)).F
    assert_array_equal(np.vstack(asked_batches), failing_problem.evaluated_points)


@parametrize_swarms
def test_hyperparameter_problem_finds_and_sets_parameters(name):
    measure_performance = SingleObjectiveSingleRun(RecordingProblem(), termination=("n_eval", 60), seed=SEED)
    tuning_problem = HyperparameterProblem(ALGORITHMS[name](), measure_performance)
    variables = flatten(get_params(ALGORITHMS[name]()))
    rng = np.random.default_rng(0)
    for _ in range(3):
        point = {path: variable.sample(random_state=rng) for path, variable in variables.items()}
        parameters = {path.split(".")[-1]: value for path, value in point.items()}
        assert tuning_problem.evaluate([point])[0] == measure_performance(ALGORITHMS[name](**parameters))["F"]


@parametrize_variants
def test_eliminate_duplicates_prevents_repeated_evaluations(name, options):
    def create_problem_with_corner_optimum():
        return RecordingProblem(f=lambda X: X.sum(axis=1), g=lambda X: X[:, 0] - 9, xl=0.0, xu=1.0)

    def copy_in_third_generation(algorithm):
        return copy.deepcopy(algorithm) if algorithm.n_gen == 3 else algorithm

    options = options | {"eliminate_duplicates": True}
    X = run_algorithm(name, options, create_problem_with_corner_optimum(), ("n_eval", 120)).problem.evaluated_points
    assert len(X) == 120
    assert len(X) - len(np.unique(X, axis=0)) <= get_max_repeat_count(name)

    algorithm = ALGORITHMS[name](**options)
    algorithm.setup(create_problem_with_corner_optimum(), termination=("n_eval", 120), seed=SEED)
    algorithm = run_ask_tell_loop(algorithm, copy_in_third_generation)
    assert_array_equal(algorithm.problem.evaluated_points, X)


@parametrize_algorithms
def test_run_ends_when_search_space_is_exhausted(name):
    def create_problem_with_27_points():
        return RecordingProblem(g=linear_inequality, xl=0, xu=2, vtype=int)

    options = {"pop_size": 8, "eliminate_duplicates": True}
    result = run_algorithm(name, options, create_problem_with_27_points(), ("n_eval", 1000))
    X = result.problem.evaluated_points
    assert len(np.unique(X, axis=0)) == 27
    assert result.F[0] == 0.5
    assert len(X) <= 27 + get_max_repeat_count(name)

    algorithm = ALGORITHMS[name](**options)
    algorithm.setup(create_problem_with_27_points(), termination=("n_eval", 1000), seed=SEED)
    for _ in iterate_while(algorithm.has_next):
        algorithm.tell(algorithm.evaluator.eval(algorithm.problem, algorithm.ask()))
    assert algorithm.evaluator.n_eval == len(X)


def test_duplicate_index_has_bounded_size(monkeypatch):
    monkeypatch.setattr("pymoo_bio.core.archive.MAX_INDEXED_POINTS", 300)
    problem = get_problem("classic/f5", n_var=5)

    def measure_pickle_size(budget):
        result = minimize(problem, DBO(eliminate_duplicates=True), ("n_eval", budget), seed=SEED)
        return len(pickle.dumps(result.algorithm))

    assert measure_pickle_size(6000) < 1.2 * measure_pickle_size(600)


def test_admafsa_completes_schedule_under_default_termination():
    result = minimize(get_problem("basic/sphere", n_var=5, shift=1), ADMAFSA(), seed=SEED)
    assert result.algorithm.n_gen > 1000  # pymoo's tolerances would end the run before generation 200
    assert result.F[0] < 0.02


def test_copied_runner_without_pool_raises_error_with_hint():
    runner = StarmapParallelization(lambda function, calls: [function(*args) for args in calls])
    problem = FunctionalProblem(3, shifted_sphere, xl=-4, xu=5, elementwise_runner=runner)
    algorithm = copy.deepcopy(Menagerie().setup(problem, termination=("n_eval", 30)))
    with pytest.raises(RuntimeError, match=r"algorithm\.problem\.elementwise_runner = "):
        algorithm.run()
    algorithm.problem.elementwise_runner = runner
    assert algorithm.run().F is not None


def test_excessive_population_size_or_dimension_is_rejected():
    message = r"limit|at most"
    with pytest.raises(ValueError, match=message):
        SDARO(pop_size=10**9)
    with pytest.raises(ValueError, match=message):
        get_problem("classic/f1", n_var=10**9)
    with pytest.raises(ValueError, match=message):
        minimize(RecordingProblem(n_var=10**4), SDARO(pop_size=10**5), ("n_eval", 1))
