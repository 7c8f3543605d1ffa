"""The digests and descriptions that journals and studies store must not change between versions.

They depend on the names of classes, attributes and settings. If a rename changes one, a stored run does not resume,
or a stored study is refused or verified again. Correct the code then, and not the expected value.

The source of `is_allowed`, `create_algorithm`, `Contraction`, `BeetleVariant` and `USER_FILE` is hashed too, so do
not edit or rename them.
"""

import json
import sqlite3
from contextlib import closing
from dataclasses import dataclass
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.core.repair import NoRepair
from pymoo.core.termination import TerminateIfAny
from pymoo.core.variable import Binary, Choice, Integer, Real
from pymoo.operators.sampling.lhs import LHS
from pymoo.optimize import minimize
from pymoo.termination import get_termination

import bio_bench
from pymoo_bio import (
    DBO,
    SDARO,
    BlackBox,
    Epsilon,
    Feasibility,
    Log,
    Measured,
    Menagerie,
    Mixture,
    Only,
    Ordered,
    Penalty,
    Permutation,
    Search,
    Stepped,
    Vector,
    algorithm_of,
    setting,
)

SQUARE = {"a": (0, 1), "b": (0, 1)}
ROWS = [[0.25, 0.5], [0.75, 0.125]]
USER_FILE = """
from pymoo_bio import SDARO

def create_algorithm(pop_size=10):
    return SDARO(pop_size=pop_size)
"""


def return_constant(*args, **kwargs):
    return 1.0


def return_outputs(**variables):
    return {"cost": 1.0, "gain": 2.0, "curve": [1.0, 2.0]}


def is_allowed(a, b):
    return a + b <= 1.5


def create_algorithm():
    return SDARO(pop_size=10)


@dataclass(kw_only=True, eq=False)
class RandomWalk(Search):
    step_size: float = setting(0.125, "The standard deviation of a step.", 0, 1)

    def iterate(self, progress):
        yield from self.keep_better(self.rng.normal(self.pop.X, self.step_size))


# These two are not decorated, since a generated __init__ is hashed by its bytecode, which depends on Python's version.
class Contraction(Search):
    def iterate(self, progress):
        yield from self.keep_better((self.pop.X + self.best_position()) / 2)


class BeetleVariant(DBO.search):
    def starting_sequence(self, n):
        return self.rng.random((n, self.box.n_var))


class Plane(Problem):
    def __init__(self):
        super().__init__(n_var=2, n_ieq_constr=1, xl=0.0, xu=1.0)

    def _evaluate(self, X, out, *args, **kwargs):
        out["F"], out["G"] = X[:, 0], X[:, 1] - 1


class MixedProblem(Problem):
    def __init__(self):
        variables = {"r": Real(bounds=(0, 1)), "i": Integer(bounds=(1, 5)), "b": Binary(), "c": Choice(options=[*"xy"])}
        super().__init__(vars=variables)

    def _evaluate(self, X, out, *args, **kwargs):
        out["F"] = np.array([x["r"] for x in X])


def query_database(path, query):
    with closing(sqlite3.connect(path)) as connection:
        return connection.execute(query).fetchall()


def store_run(directory, options=None, termination=("n_eval", 1), seed=1, **problem_options):
    """Run Menagerie with `options`, and return the path of its journal."""
    journal = directory / "journal.sqlite"
    arguments = {"function": return_constant, "variables": SQUARE} | problem_options
    with BlackBox(**arguments, journal=journal) as problem:
        minimize(problem, Menagerie(**(options or {})), termination, seed=seed)
    return journal


def read_identity(journal):
    return query_database(journal, "SELECT identity FROM runs ORDER BY number")[-1][0]


def read_plan(journal):
    return query_database(journal, "SELECT plan FROM runs ORDER BY number")[-1][0]


def read_description(journal, name):
    return json.loads(dict(query_database(journal, "SELECT name, value FROM about"))[name])


RUN_IDENTITIES = {
    "default": ({}, "934bd7d8a0d19726"),
    "pop_size": ({"pop_size": 8}, "6595c8e3264926da"),
    "polish": ({"polish": False}, "ec3bf6abff2eae54"),
    "eliminate_duplicates": ({"eliminate_duplicates": False}, "a5fc831c48e47aa9"),
    "noisy": ({"noisy": True}, "e92ec5c5fe6c8d16"),
    "sigma": ({"sigma": 0.25}, "86f73ab3ca5c6671"),
    "without": ({"without": "slsqp"}, "53d16cafe8ae3510"),
    "without_list": ({"without": ["slsqp", "lshade"]}, "c379542ab4f10160"),
    "num_workers": ({"num_workers": 2}, "934bd7d8a0d19726"),
    "asynchronous": ({"asynchronous": True}, "934bd7d8a0d19726"),
    "handler_name": ({"constraint_handling": "penalty"}, "5992e6601490e976"),
    "feasibility": ({"constraint_handling": Feasibility()}, "3fe642a571534a16"),
    "epsilon": ({"constraint_handling": Epsilon(until=0.75)}, "18e451f90bd7f4ff"),
    "penalty": ({"constraint_handling": Penalty(weight=100.0)}, "ca680589338b98e3"),
    "repair": ({"repair": NoRepair()}, "a12dc6675b5121ce"),
    "sampling_operator": ({"sampling": LHS()}, "e5afe3b17408fc95"),
    "sampling_array": ({"sampling": np.array(ROWS)}, "43b170a38a808429"),
    "sampling_long_array": ({"sampling": np.arange(240).reshape(120, 2) / 256}, "bfb61d0f6fab30ea"),
    "sampling_list": ({"sampling": ROWS}, "e196cdcf8459ae2d"),
    "sampling_population": ({"sampling": Population.new(X=np.array(ROWS))}, "43b170a38a808429"),
}


@pytest.mark.parametrize(("options", "expected"), RUN_IDENTITIES.values(), ids=RUN_IDENTITIES)
def test_run_identity_for_settings(tmp_path, options, expected):
    assert read_identity(store_run(tmp_path, options, variables=[(0, 1), (0, 1)])) == expected


def test_run_identity_for_sampling_dicts(tmp_path):
    assert read_identity(store_run(tmp_path, {"sampling": [{"a": 0.25, "b": 0.5}]})) == "d3c89e8c8624f24f"


def test_run_identity_for_sampling_table(tmp_path):
    table = pd.DataFrame(ROWS, columns=["a", "b"])
    assert read_identity(store_run(tmp_path, {"sampling": table})) == "43b170a38a808429"


def test_run_identity_for_another_seed(tmp_path):
    assert read_identity(store_run(tmp_path, seed=2)) == "b0c60382dc1f369f"


def test_run_identity_for_warm_start_from_blackbox(tmp_path):
    with BlackBox(return_constant, SQUARE) as source:
        source.add([{"a": 0.25, "b": 0.5, "F": 1.0}])
        assert read_identity(store_run(tmp_path, {"sampling": source.evaluated()})) == "2273fa5e4dba2c48"


def test_run_plan_with_defaults(tmp_path):
    assert read_plan(store_run(tmp_path)) == (
        '{"problem": "ff8d4d5e9aa245a1", "limits": [["MaximumFunctionCallTermination", 1.0]], '
        '"workers": 1, "asynchronous": false, "retry_failed": false}'
    )


def test_run_plan_with_options_and_several_limits(tmp_path):
    limits = [("n_eval", 1), ("n_gen", 5), ("time", 600), ("fmin", -1.0)]
    termination = TerminateIfAny(*(get_termination(*limit) for limit in limits))
    journal = store_run(tmp_path, {"num_workers": 2, "asynchronous": True}, termination, retry_failed=True)
    assert read_plan(journal) == (
        '{"problem": "ff8d4d5e9aa245a1", "limits": [["MaximumFunctionCallTermination", 1.0], '
        '["MaximumGenerationTermination", 5.0], ["TimeBasedTermination", 600.0]], '
        '"workers": 2, "asynchronous": true, "retry_failed": true}'
    )


VARIABLE_DIGESTS = {
    "pairs": ([(0, 1), (-1, 2)], "114514ab9eb421a1"),
    "log": ({"x": Log(0.5, 64)}, "15f841c8fae06f93"),
    "log_integer": ({"x": Log(1, 64, whole=True)}, "fe2e0213764ea8a4"),
    "range": ({"x": range(5), "y": range(2, 13, 2)}, "0b81efd01a23627e"),
    "stepped": ({"x": Stepped(0.5, 4, 0.25)}, "d1eefd9412eebaad"),
    "choice": ({"x": ["steel", "brass", None], "y": [1, 2.5, 4], "z": [False, True]}, "b09355fc50226fb7"),
    "ordered": ({"x": Ordered(["low", "medium", "high"])}, "ca2d15055ea40e6d"),
    "conditional": ({"x": ["none", "zinc"], "y": Only((0, 1), x="zinc")}, "9cccea4d73a64a9c"),
    "vector": ({"x": Vector(2, (0, 1)), "y": Vector(2, ["p", "q"])}, "d333f0ec88610adc"),
    "permutation": ({"x": Permutation(["p", "q", "r"]), "y": Permutation(3)}, "2af21409fd706b6f"),
    "mixture": ({"x": Mixture({"p": (10, 60), "q": (0, 90)}, total=100)}, "5e4a97b8bfb07303"),
    "stepped_mixture": ({"x": Mixture(["p", "q", "r"], total=(8, 10), step=1, at_most=2)}, "cd0ef23a4b2e2661"),
    "pymoo_variables": (MixedProblem().vars, "539c13cc3011937e"),
}


@pytest.mark.parametrize(("variables", "expected"), VARIABLE_DIGESTS.values(), ids=VARIABLE_DIGESTS)
def test_problem_digest_for_variables(tmp_path, variables, expected):
    assert json.loads(read_plan(store_run(tmp_path, variables=variables)))["problem"] == expected


OBJECTIVE_DIGESTS = {
    "minimize": ({"minimize": "cost"}, "ea1dabf5a7b0b3a0"),
    "maximize": ({"maximize": "gain"}, "7025918f43a9ddcd"),
    "two_objectives": ({"minimize": "cost", "maximize": "gain"}, "dc67b730d5ff6bc7"),
    "inequality": ({"minimize": "cost", "subject_to": {"gain": (0, None)}}, "7456a018e097a258"),
    "equality": ({"minimize": "cost", "subject_to": {"gain": 2}}, "83c4faa7001de235"),
    "array_bounds": ({"minimize": "cost", "subject_to": {"curve": (0, [None, 4])}}, "d91ea569f05964bc"),
    "fit_array": ({"fit": {"curve": [1.5, 2.5], "gain": 2}}, "5a9becf0513b6265"),
    "fit_measured": ({"fit": {"curve": Measured([1.5, 2.5], sigma=0.5, at=[0, 1])}}, "e3ec52819ea97982"),
    "allowed": ({"minimize": "cost", "allowed": is_allowed}, "f28e63274c353f5d"),
}


@pytest.mark.parametrize(("options", "expected"), OBJECTIVE_DIGESTS.values(), ids=OBJECTIVE_DIGESTS)
def test_problem_digest_for_objectives_and_constraints(tmp_path, options, expected):
    assert json.loads(read_plan(store_run(tmp_path, function=return_outputs, **options)))["problem"] == expected


def test_problem_description_for_unnamed_outputs(tmp_path):
    outputs = {"F": [1.0, 2.0], "G": -1.0, "H": 0.0}
    journal = store_run(tmp_path, function=lambda a, b: outputs, n_obj=2, n_ieq_constr=1, n_eq_constr=1)
    assert read_description(journal, "sizes") == {"F": 2, "G": 1, "H": 1}
    assert json.loads(read_plan(journal))["problem"] == "c540ac19921be480"


def test_problem_description_for_fit(tmp_path):
    fit = {"curve": Measured([1.5, 2.5], sigma=0.5, at=[0, 1])}
    journal = store_run(tmp_path, function=return_outputs, fit=fit)
    expected = {"curve": {"values": [1.5, 2.5], "sigma": [0.5, 0.5], "at": [0.0, 1.0]}}
    assert read_description(journal, "goals")["fit"] == expected


def test_digests_of_options_with_equal_labels(tmp_path):
    journal = store_run(tmp_path, variables={"x": [(1, 2), "(1, 2)"]})
    assert read_description(journal, "marks") == {"x": ["9be8080fd19ae414", "004a7d93354c238b"]}


def test_keys_of_function_signature_and_run_ending(tmp_path):
    journal = store_run(tmp_path, {"noisy": True}, ("n_eval", 3))
    [(signature,)] = query_database(journal, "SELECT signature FROM versions")
    [(ending,)] = query_database(journal, "SELECT ending FROM runs")
    assert json.loads(ending).keys() == {"point", "problem", "seen", "evaluations"}
    assert json.loads(signature).keys() == {"python", "code", "data", "files"}


def store_study(directory, algorithms, problems):
    """Run a study with one evaluation per run, and return the path of its database."""
    with patch("matplotlib.figure.Figure.draw"):  # rendering the report's figures would take most of the time
        bio_bench.compare(algorithms, problems, budget=1, runs=1, out=directory / "study")
    return directory / "study" / "study.sqlite"


@pytest.fixture(scope="module")
def algorithm_study(tmp_path_factory):
    directory = tmp_path_factory.mktemp("algorithms")
    (directory / "user.py").write_text(USER_FILE)
    algorithms = {
        "built_in": "SDARO",
        "parameters": "DGTO(violence=2.0, pop_size=10)",
        "switches": "DBO+polish+unbiased",
        "epsilon": "ARO(constraint_handling=Epsilon(until=0.75))",
        "penalty": "ARO(constraint_handling=Penalty(weight=100.0))",
        "feasibility": "ARO(constraint_handling=Feasibility())",
        "menagerie": "Menagerie(without='surrogate')",
        "rival": "GWO(pop_size=10)",
        "baseline": "DE(pop_size=10)",
        "random": "Random",
        "object": SDARO(pop_size=10, constraint_handling=Epsilon(), repair=NoRepair()),
        "menagerie_object": Menagerie(without="surrogate"),
        "class": SDARO,
        "factory": create_algorithm,
        "search": Contraction,
        "search_object": algorithm_of(RandomWalk)(step_size=0.25),
        "variant": BeetleVariant,
        "file": f"{directory / 'user.py'}:create_algorithm(pop_size=12)",
    }
    return store_study(directory, algorithms, "classic/f1(n_var=2)")


def test_algorithm_definitions(algorithm_study):
    assert dict(query_database(algorithm_study, "SELECT label, definition FROM algorithms")) == {
        "built_in": "SDARO",
        "parameters": "DGTO(pop_size=10, violence=2.0)",
        "switches": "DBO(polish=True, unbiased=True)",
        "epsilon": "ARO(constraint_handling=Epsilon(until=0.75, exponent=5.0, quantile=0.2))",
        "penalty": "ARO(constraint_handling=Penalty(weight=100.0))",
        "feasibility": "ARO(constraint_handling=Feasibility())",
        "menagerie": "Menagerie(without='surrogate')",
        "rival": "GWO(pop_size=10)",
        "baseline": "DE(pop_size=10)",
        "random": "Random",
        "object": "user's algorithm e13db87d53c79e9d",
        "menagerie_object": "user's algorithm 637219f524d770d0",
        "class": "user's algorithm 5b65575a35c9916e",
        "factory": "user's algorithm 6244cb25f963751a",
        "search": "user's algorithm b0b0791c29117972",
        "search_object": "user's algorithm 3db8ac7f4b30781e",
        "variant": "user's algorithm 3d4fa4d41291d391",
        "file": "user's algorithm 8686d46715dae28d",
    }


def test_study_settings_and_run_seed(algorithm_study):
    settings = dict(query_database(algorithm_study, "SELECT name, value FROM settings"))
    assert settings == {"seed": "1", "budget": "1", "iterations": "null"}
    assert query_database(algorithm_study, "SELECT seed FROM runs WHERE algorithm = 'built_in'") == [(756569119,)]


def test_keys_of_algorithm_probes(algorithm_study):
    [(stored,)] = query_database(algorithm_study, "SELECT probes FROM algorithms WHERE label = 'search'")
    probes = json.loads(stored)
    assert probes["settings"] == {"seed": 0, "budget": 1, "iterations": None}
    assert list(probes["runs"]) == ["classic/f9(n_var=5, shift=1)", "engineering/speed_reducer"]


@pytest.fixture(scope="module")
def problem_study(tmp_path_factory):
    variables = {"w": Stepped(0.5, 4, 0.25), "x": ["none", "zinc"], "y": Only(Log(1, 64), x="zinc")}
    composites = {"x": Vector(2, (0, 1)), "y": Permutation(3), "z": Mixture(["p", "q"], total=1)}
    problems = {
        "built_in": "engineering/spring",
        "options": "classic/f9(n_var=3, shift=1, rotate=2)",
        "class": Plane,
        "object": Plane(),
        "mixed": MixedProblem(),
        "blackbox": BlackBox(return_constant, SQUARE, allowed=is_allowed),
        "conditional": BlackBox(return_outputs, variables, minimize="cost", subject_to={"gain": (0, 4)}),
        "composites": BlackBox(return_constant, composites),
    }
    return store_study(tmp_path_factory.mktemp("problems"), "Random", problems)


def test_problem_definitions(problem_study):
    assert dict(query_database(problem_study, "SELECT label, definition FROM problems")) == {
        "built_in": "engineering/spring with 3 variables",
        "options": "classic/f9 with 3 variables(rotate=2, shift=1)",
        "class": "user's problem with 2 variables (declaration 162dc52a27d5a08a)",
        "object": "user's problem with 2 variables (declaration 162dc52a27d5a08a)",
        "mixed": "user's problem with 4 variables (declaration da6ad8045aba8ef3)",
        "blackbox": "user's problem with 2 variables (declaration 8e1f0d7de78864e2)",
        "conditional": "user's problem with 3 variables (declaration f990692f9f32da67)",
        "composites": "user's problem with 7 variables (declaration 67d59f5420a9a3e0)",
    }


def test_keys_of_problem_probes(problem_study):
    [(probes,)] = query_database(problem_study, "SELECT probes FROM problems WHERE label = 'blackbox'")
    assert json.loads(probes).keys() == {"X", "outputs", "allowed"}
