"""With `unbiased=True`, a run is invariant to the origin and the units of the variables."""

import pickle
from dataclasses import dataclass

import nevergrad as ng
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymoo.optimize import minimize

import nevergrad_bio
from pymoo_bio import ALGORITHMS, DBO, Menagerie, Search, algorithm_of, check_search
from pymoo_bio.exceptions import PymooBioWarning
from tests.helpers.common import (
    SEED,
    MixedVariableProblem,
    RecordingProblem,
    is_true_for_seeds,
    linear_inequality,
    parametrize_swarms,
    shifted_sphere,
    two_spheres,
)
from tests.helpers.pymoo_helpers import run_ask_tell_loop

OFFSETS = np.array([1000, -3, 0.2])
SCALES = np.array([50, 1e-3, 1])


def invert_transform(X):
    return (X - OFFSETS) / SCALES


@parametrize_swarms
@pytest.mark.parametrize(("objective", "n_obj"), [(shifted_sphere, 1), (two_spheres, 2)])
def test_unbiased_run_is_invariant_to_shift_and_scale(name, objective, n_obj):
    def is_invariant(unbiased):
        original_problem = RecordingProblem(f=objective, g=linear_inequality, n_obj=n_obj)
        transformed_problem = RecordingProblem(
            f=lambda X: objective(invert_transform(X)),
            g=lambda X: linear_inequality(invert_transform(X)),
            n_obj=n_obj,
            xl=OFFSETS - 4 * SCALES,
            xu=OFFSETS + 5 * SCALES,
        )
        for problem in (original_problem, transformed_problem):
            minimize(problem, ALGORITHMS[name](pop_size=8, unbiased=unbiased), ("n_eval", 200), seed=SEED)
        restored_points = invert_transform(transformed_problem.evaluated_points)
        return np.allclose(original_problem.evaluated_points, restored_points, atol=1e-6)

    assert is_invariant(unbiased=True)
    if name != "AFSA":  # its published equations are invariant already
        assert not is_invariant(unbiased=False)


@pytest.mark.parametrize("name", ["SDARO", "EpsilonCDOA", "GTO", "SCDBO"])
def test_unbiased_removes_advantage_of_optimum_at_origin(name):
    def minimize_sphere(unbiased):
        problem = RecordingProblem(f=lambda X: (X * X).sum(axis=1), n_var=30, xl=-30, xu=100)
        return minimize(problem, ALGORITHMS[name](unbiased=unbiased), ("n_eval", 3000), seed=SEED).F[0]

    assert minimize_sphere(unbiased=False) < 0.1
    assert minimize_sphere(unbiased=True) > 0.1


@dataclass(kw_only=True, eq=False)
class ParticleSwarm(Search):
    """A translation-invariant algorithm that stores a velocity, and positions in each of the three supported ways."""

    remembered_positions = ("centroid",)

    def settle(self):
        self.personal_bests = self.pop
        self.velocity = 0.1 * self.box.width * self.rng.standard_normal(self.pop.X.shape)
        self.previous_positions = self.pop.X
        self.centroid = self.pop.X.mean(axis=0)

    def iterate(self, progress):
        X = self.pop.X
        self.global_best = getattr(self, "global_best", self.best_position())  # first set outside `settle`
        attraction = self.personal_bests.X + self.global_best + self.centroid + self.previous_positions - 4 * X
        self.velocity = 0.6 * self.velocity + 0.4 * self.rng.random(X.shape) * attraction
        self.previous_positions = X
        self.centroid = X.mean(axis=0)
        yield from self.move(X + self.velocity)
        improved_rows = self.ranking.better(self.pop, self.personal_bests).nonzero()[0]
        self.personal_bests = self.personal_bests.with_replaced_rows(improved_rows, self.pop[improved_rows])
        self.global_best = self.best_position()


def test_stored_positions_move_with_origin_and_velocities_do_not():
    @dataclass(kw_only=True, eq=False)
    class ReseededParticleSwarm(ParticleSwarm):
        """Reseeds its generator, so that the draws for the origin do not change those of its equations."""

        def settle(self):
            self.rng = np.random.default_rng(SEED)
            super().settle()

        def iterate(self, progress):
            self.rng = np.random.default_rng([SEED, self.iteration])
            return super().iterate(progress)

    def record_run(unbiased):
        problem = RecordingProblem()
        algorithm = algorithm_of(ReseededParticleSwarm)(pop_size=6, unbiased=unbiased)
        minimize(problem, algorithm, ("n_eval", 90), seed=SEED)
        return problem.evaluated_points

    assert_allclose(record_run(unbiased=False), record_run(unbiased=True), atol=1e-8)
    assert check_search(ParticleSwarm, unbiased=True) is None


def test_check_search_detects_length_stored_in_problem_units():
    @dataclass(kw_only=True, eq=False)
    class StaleScaleSearch(Search):
        def starting_sequence(self, n):
            self.step_std = self.box.width / 10
            return super().starting_sequence(n)

        def iterate(self, progress):
            yield from self.keep_better(self.rng.normal(self.pop.X, self.step_std))

    with pytest.warns(PymooBioWarning, match="does not support unbiased=True"):
        check_search(StaleScaleSearch)
    with pytest.raises(AssertionError, match="shifted and rescaled"):
        check_search(StaleScaleSearch, unbiased=True)


def test_members_keep_exact_evaluated_positions_and_attain_bounds():
    problem = RecordingProblem(
        f=lambda X: X.sum(axis=1), xl=np.array([0.1, -1e5 / 3, 7e-7]), xu=np.array([0.7, 1, 1e-6])
    )
    result = minimize(problem, DBO(unbiased=True), ("n_eval", 3000), seed=SEED)
    assert {x.tobytes() for x in result.pop.get("X")} <= {x.tobytes() for x in problem.evaluated_points}
    assert_array_equal(result.X[:2], problem.xl[:2])


def test_unbiased_supports_polish_and_mixed_variables():
    def is_solved(seed):
        result = minimize(MixedVariableProblem(), DBO(unbiased=True, polish=True), ("n_eval", 600), seed=seed)
        return result.F[0] < 1 + 1e-9

    assert is_true_for_seeds(is_solved, min_successes=2, seed_count=3)


def test_unbiased_run_with_polish_resumes_from_checkpoints():
    def create_algorithm():
        algorithm = DBO(pop_size=8, unbiased=True, polish=True)
        return algorithm.setup(RecordingProblem(g=linear_inequality), termination=("n_eval", 120), seed=SEED)

    resumed = run_ask_tell_loop(create_algorithm(), lambda algorithm: pickle.loads(pickle.dumps(algorithm)))
    uninterrupted = run_ask_tell_loop(create_algorithm())
    assert_array_equal(resumed.problem.evaluated_points, uninterrupted.problem.evaluated_points)


@pytest.mark.parametrize("bounds", [{"lower": 100, "upper": 200}, {}], ids=["bounded", "unbounded"])
def test_nevergrad_optimizer_supports_unbiased(bounds):
    def is_solved(seed):
        parametrization = ng.p.Array(init=np.full(3, 150.0), **bounds)
        parametrization.random_state = np.random.RandomState(seed)
        optimizer = nevergrad_bio.SDARO.with_options(unbiased=True, pop_size=15)(parametrization, budget=1200)
        return optimizer.minimize(lambda x: shifted_sphere(x - 160)).loss < 1e-3

    assert is_true_for_seeds(is_solved, min_successes=2, seed_count=3)


def test_menagerie_rejects_unbiased_argument():
    with pytest.raises(TypeError, match="no argument 'unbiased'"):
        Menagerie(unbiased=True)


@pytest.mark.parametrize(("names", "message"), [((), "self.centroid holds positions"), (("typo",), "never sets")])
def test_check_search_detects_incorrect_remembered_positions(names, message):
    class MisdeclaredParticleSwarm(ParticleSwarm):
        remembered_positions = names

    with pytest.warns(PymooBioWarning, match=message):
        check_search(MisdeclaredParticleSwarm)


def test_unbiased_translates_points_stored_in_list():
    @dataclass(kw_only=True, eq=False)
    class RepeatingSearch(Search):
        remembered_positions = ("unset_position",)

        def settle(self):
            self.populations = [self.pop]
            self.unset_position = None

        def iterate(self, progress):
            yield from self.move(self.populations[0].X)
            self.populations = [*self.populations, self.pop]

    problem = RecordingProblem()
    minimize(problem, algorithm_of(RepeatingSearch)(pop_size=5, unbiased=True), ("n_eval", 20), seed=SEED)
    assert_allclose(problem.evaluated_points, np.tile(problem.evaluated_points[:5], (4, 1)), atol=1e-12)
