"""Editors and type checkers see the parameters of each algorithm, in pymoo and in nevergrad."""

import ast
import dataclasses
import inspect
import re
import subprocess
import sys
import textwrap
from pathlib import Path

from pymoo.core.algorithm import Algorithm

from pymoo_bio import ALGORITHMS, algorithms
from pymoo_bio.core.swarms import SWARM_SEARCH_CLASSES
from tests.helpers.common import SWARM_NAMES, parametrize_algorithms

ROOT = Path(__file__).parents[1]


def load_static_constructor(name):
    """Return the `__init__` that the class `name` declares under `TYPE_CHECKING`."""
    module = ast.parse(inspect.getsource(algorithms))
    (class_node,) = [node for node in module.body if isinstance(node, ast.ClassDef) and node.name == name]
    (function_node,) = [node for node in ast.walk(class_node) if isinstance(node, ast.FunctionDef)]
    namespace = dict(vars(algorithms))
    exec(ast.unparse(function_node), namespace)
    return namespace["__init__"]


@parametrize_algorithms
def test_static_signature_matches_runtime_signature(name):
    _, *static_parameters = inspect.signature(load_static_constructor(name)).parameters.values()
    unannotated = [parameter.replace(annotation=parameter.empty) for parameter in static_parameters]
    assert unannotated == list(inspect.signature(ALGORITHMS[name]).parameters.values())


@parametrize_algorithms
def test_static_annotations_match_dataclass_fields(name):
    annotations = load_static_constructor(name).__annotations__
    for field in dataclasses.fields(ALGORITHMS[name].search):
        assert annotations[field.name] == field.type, field.name


def test_declared_pymoo_classes_match_swarm_registry():
    assert {name: ALGORITHMS[name].search for name in SWARM_NAMES} == SWARM_SEARCH_CLASSES


def test_pymoo_options_match_pymoo_constructor():
    expected = set(inspect.signature(Algorithm).parameters) - {"kwargs"}
    assert set(algorithms.PymooOptions.__annotations__) == expected


def test_mypy_rejects_only_invalid_arguments(tmp_path):
    program = textwrap.dedent("""\
        import nevergrad_bio
        from pymoo_bio import SDARO, Menagerie, Penalty

        SDARO(20, sobol_start=False, constraint_handling=Penalty(), seed=1)
        SDARO(sobel_start=False)  # invalid
        SDARO(pop_size="20")  # invalid
        Menagerie(noisy=True, without=["slsqp"])
        Menagerie(unbiased=True)  # invalid
        nevergrad_bio.SDARO.with_options(pop_size=20).with_options(sobol_start=False)
        nevergrad_bio.SDARO.with_options(sobel_start=False)  # invalid
        nevergrad_bio.Menagerie.with_options(noisy="yes")  # invalid
        class Variant(SDARO.search): ...
        """)
    (tmp_path / "program.py").write_text(program)
    command = [sys.executable, "-m", "mypy", tmp_path / "program.py"]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    error_lines = {int(number) for number in re.findall(r"program\.py:(\d+): error:", result.stdout)}
    expected = {number for number, line in enumerate(program.splitlines(), 1) if line.endswith("# invalid")}
    assert error_lines == expected, result.stdout + result.stderr
