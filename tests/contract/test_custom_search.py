"""A user's subclass of `Search` has every feature of the built-in swarms, and `check_search` reports its violations."""

import copy
import pickle
import random
from dataclasses import dataclass

import nevergrad as ng
import numpy as np
import pytest
from pymoo.optimize import minimize

import nevergrad_bio
import pymoo_bio
from bio_bench import bias, compare
from bio_bench.baselines.swarms import SWARM_BASELINES
from pymoo_bio import ALGORITHMS, Search, algorithm_of, check_search, setting
from pymoo_bio.adapter import SwarmAlgorithm
from pymoo_bio.core.menagerie.config import BayesianComponentConfig, SchedulerConfig
from pymoo_bio.exceptions import PymooBioWarning
from tests.helpers.common import (
    CUSTOM_SEARCH_SOURCE,
    SEED,
    RecordingProblem,
    linear_inequality,
    parametrize_algorithms,
    shifted_sphere,
    two_spheres,
)

exec(CUSTOM_SEARCH_SOURCE)
Moths = globals()["Moths"]


def test_custom_algorithm_supports_constraints_polish_and_checkpoints_in_pymoo():
    algorithm = algorithm_of(Moths)(flutter=0.2, polish=True, constraint_handling="epsilon")
    algorithm.setup(RecordingProblem(g=linear_inequality), termination=("n_eval", 400), seed=SEED).next()
    resumed = pickle.loads(pickle.dumps(algorithm))
    assert type(resumed) is algorithm_of(Moths)
    assert resumed.run().F == algorithm.run().F == pytest.approx(0.09)


def test_custom_algorithm_supports_two_objectives():
    result = minimize(RecordingProblem(f=two_spheres, n_obj=2), algorithm_of(Moths)(), ("n_eval", 400), seed=SEED)
    assert len(result.F) > 5


def test_custom_parameter_is_validated():
    with pytest.raises(ValueError, match=r"flutter must be a number in \[0, 1\], got 2"):
        algorithm_of(Moths)(flutter=2)


def test_custom_algorithm_is_registered_in_nevergrad_unless_its_name_exists():
    assert nevergrad_bio.optimizer_of(Moths) is ng.optimizers.registry["Moths"]
    optimizer_factory = ng.optimizers.registry["Moths"].with_options(flutter=0.1, pop_size=10)
    optimizer = optimizer_factory(ng.p.Array(shape=(3,), lower=-4, upper=5), 600)
    optimizer.parametrization.random_state = np.random.RandomState(SEED)
    assert pickle.loads(pickle.dumps(optimizer)).minimize(shifted_sphere).loss < 0.02  # random search reaches 0.4
    for name in ("DE", "GTO"):
        with pytest.raises(ValueError, match="already has"):
            nevergrad_bio.optimizer_of(type(name, (Moths,), {}))


def test_bio_bench_loads_custom_algorithm_from_file(tmp_path):
    (tmp_path / "moths.py").write_text(CUSTOM_SEARCH_SOURCE)
    name = f"{tmp_path / 'moths.py'}:Moths"
    runs = compare(f"{name},{name}(flutter=0.3)+polish", "engineering/spring", budget=300, runs=1, jobs=2)
    assert runs["algorithm"].tolist() == ["Moths", "Moths(flutter=0.3)+polish"]
    assert set(runs["n_eval"]) == {300}
    assert not bias(name, "classic/f1", budget=200, runs=3, dim=3, seed=SEED)["biased"][0]


def test_swarm_algorithm_subclass_runs_custom_algorithm():
    class MothAlgorithm(SwarmAlgorithm):
        search = Moths

    assert minimize(RecordingProblem(), MothAlgorithm(pop_size=10), ("n_eval", 500), seed=SEED).F[0] < 0.02


def test_public_names_are_the_core_objects():
    assert Search is pymoo_bio.core.search.Search
    assert setting is pymoo_bio.core.parameters.setting


def test_builtin_algorithm_class_is_pickled_by_reference():
    assert pickle.loads(pickle.dumps(pymoo_bio.SDARO)) is pymoo_bio.SDARO


@parametrize_algorithms
def test_builtin_algorithms_pass_check_search(name, monkeypatch):
    # Each pickle replays its generation, so shorten Menagerie's generations and its Bayesian phase.
    monkeypatch.setattr(SchedulerConfig, "max_generation_evaluations", 12)
    monkeypatch.setattr(BayesianComponentConfig, "max_evaluations", 28)
    assert check_search(ALGORITHMS[name].search) is None


@pytest.mark.parametrize("search_class", [Moths, *SWARM_BASELINES])
def test_example_and_baselines_pass_check_search(search_class):
    assert check_search(search_class) is None


class MutableHelper:
    def __init__(self):
        self.call_count = 0
        self.step = None


# Each of these implementations of `iterate` violates the contract in one way.


def draw_from_numpy_global_rng(self, progress):
    yield from self.keep_better(np.random.normal(self.pop.X))


def draw_from_python_global_rng(self, progress):
    yield from self.keep_better(self.pop.X + random.random())


def draw_from_unseeded_rng(self, progress):
    yield from self.keep_better(np.random.default_rng().normal(self.pop.X))


def mutate_stored_array(self, progress):
    self.velocity += self.rng.standard_normal(self.velocity.shape)
    yield from self.keep_better(self.pop.X + self.velocity)


def mutate_population(self, progress):
    X = self.pop.X
    X += 0.1
    yield from self.keep_better(X)


def mutate_stored_list(self, progress):
    self.history.append(self.best_position())
    yield from self.keep_better(self.pop.X + 0.1)


def mutate_helper_object(self, progress):
    self.helper.call_count += 1
    yield from self.keep_better(self.pop.X + self.rng.normal(scale=self.helper.call_count))


def yield_unclipped_batch(self, progress):
    yield self.pop.X + 100


def yield_empty_batch(self, progress):
    yield self.pop.X[:0]


def yield_too_many_batches(self, progress):
    for _ in range(10_000):
        yield from self.keep_better(self.pop.X)


def call_without_yield_from(self, progress):
    self.keep_better(self.pop.X)


def read_second_variable(self, progress):
    yield from self.keep_better(self.pop.X + self.pop.X[:, [1]])


@pytest.mark.parametrize(
    ("iterate", "message"),
    [
        (draw_from_numpy_global_rng, "NumPy's global generator"),
        (draw_from_python_global_rng, "Python's global generator"),
        (draw_from_unseeded_rng, "Two runs with the same seed evaluate different points"),
        (mutate_stored_array, "modifies `self.velocity` in place"),
        (mutate_population, "modifies `self.pop.X` in place"),
        (mutate_stored_list, "modifies `self.history` in place"),
        (mutate_helper_object, "does not resume the same run"),
        (yield_unclipped_batch, "outside the bounds"),
        (yield_empty_batch, "an empty batch"),
        (yield_too_many_batches, "An iteration does not end"),
        (call_without_yield_from, "Write `yield from`"),
        (read_second_variable, "IndexError on one variable"),
    ],
)
def test_check_search_reports_violation(iterate, message):
    @dataclass(kw_only=True, eq=False)
    class FaultySearch(Search):
        def settle(self):
            self.velocity = np.zeros(self.pop.X.shape)
            self.history = []
            self.helper = MutableHelper()

    FaultySearch.iterate = iterate
    with pytest.raises(AssertionError, match=message):
        check_search(FaultySearch)


def test_check_search_accepts_cache_in_helper_object():
    class CachingSearch(Moths):
        def settle(self):
            self.helper = MutableHelper()

        def iterate(self, progress):
            if self.helper.step is None:
                self.helper.step = self.box.width / 100
            yield from self.keep_better(self.pop.X + self.helper.step)

    assert check_search(CachingSearch) is None


def test_check_search_rejects_menagerie_with_shallow_snapshots(monkeypatch):
    class ShallowSnapshotMenagerie(ALGORITHMS["Menagerie"].search):
        create_snapshot = Search.create_snapshot

    monkeypatch.setattr("pymoo_bio.testing._N_ITERATIONS", 2)
    with pytest.raises(AssertionError, match="checkpoint"):
        check_search(ShallowSnapshotMenagerie)


def test_check_search_inspects_objects_that_snapshot_copies():
    class HelperCopyingSearch(Moths):
        def settle(self):
            self.helper = MutableHelper()
            self.helper.step = np.zeros(self.box.n_var)

        def create_snapshot(self):
            clone = copy.copy(self)
            clone.helper = copy.copy(getattr(self, "helper", None))
            return clone

        def iterate(self, progress):
            self.helper.step += 0.1
            yield from self.keep_better(self.pop.X + self.helper.step)

    with pytest.raises(AssertionError, match=r"modifies `self\.helper\.step` in place"):
        check_search(HelperCopyingSearch)


@pytest.mark.parametrize(
    ("search_class", "message"),
    [
        (type("Undecorated", (Moths,), {"speed": setting(1.0, "")}), "is not a dataclass"),
        (Search, "no `iterate`"),
        (Moths(), "the class itself"),
    ],
    ids=["missing decorator", "missing iterate", "instance"],
)
def test_algorithm_of_rejects_invalid_search_class(search_class, message):
    with pytest.raises(TypeError, match=message):
        algorithm_of(search_class)


def test_step_override_in_pymoo_subclass_raises_with_correct_base_class():
    with pytest.raises(TypeError, match=r"Variant.iterate has no effect.*class Variant\(DBO.search\)"):
        type("Variant", (ALGORITHMS["DBO"],), {"iterate": lambda self, progress: None})


def test_other_search_member_in_pymoo_subclass_warns():
    with pytest.warns(PymooBioWarning, match=r"Variant.pop_size has no effect"):
        type("Variant", (ALGORITHMS["DBO"],), {"pop_size": 5})
    # With other parameters than the step's, it may be an unrelated method of the user's.
    with pytest.warns(PymooBioWarning, match=r"Variant.iterate has no effect"):
        type("Variant", (ALGORITHMS["DBO"],), {"iterate": lambda self: self.next()})


def test_variant_docstring_attributes_reference_to_parent():
    class Variant(ALGORITHMS["DBO"].search):
        pass

    assert "No publication is given. It is a variant of DBO" in algorithm_of(Variant).__doc__
    assert not any("No publication" in algorithm.__doc__ for algorithm in ALGORITHMS.values())
