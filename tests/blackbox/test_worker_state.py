"""Tests that workers evaluate the same function as the main process. Each script runs in a separate process."""

import os
import subprocess
import sys

import pytest

MODEL_SOURCE = """
import os, threading, types
import numpy as np

TARGET = 1.0
TABLE = np.zeros(3)
OPTIONS = types.SimpleNamespace(offset=0.0)
LOCK = threading.Lock()
RNG = np.random.default_rng()
DIRECTORY = f"scratch-{os.getpid()}"
UNSET = object()
FLAGS = {"unset": UNSET, "extra": 0}
CACHE = dict()
INDIRECT = 0

class Material:
    density = 1.0
    flags = FLAGS

def compute_term(scale=0.0):
    return scale

def compute_cost(x):
    assert Material.flags is FLAGS
    assert FLAGS["unset"] is UNSET
    x += FLAGS["extra"] + CACHE.get("offset", 0) + getattr(compute_term, "offset", 0)
    with LOCK:
        cost = x + TARGET + TABLE.sum() + OPTIONS.offset + Material.density + compute_term()
    return {"F": cost + float(os.environ.get("OFFSET", 0)), "draw": RNG.random(), "directory": DIRECTORY}
"""
SCRIPT_PREAMBLE = """
import multiprocessing, os, pathlib
from concurrent.futures import ProcessPoolExecutor
import model
from pymoo_bio import BlackBox

FACTOR = 1.0
handle = None

def initialize_worker():
    global handle
    handle = 60.0
    model.CACHE["offset"] = 0

def compute_scaled_cost(x):
    return FACTOR * model.compute_cost(x)["F"] + getattr(model, "IND" + "IRECT") + (handle or 0)

def assert_same_result(problem, offset=0):
    x = len(problem.history()) / 100
    expected = problem.function(x)
    if isinstance(expected, dict):
        expected = expected["F"]
    assert problem.evaluate({"x": x})[0] == expected + offset, problem.history()

def create_problem(function, **options):
    return BlackBox(function, {"x": (0, 1)}, verify=False, **options)

def change_settings():
    model.TARGET = 4.0
    model.FLAGS["extra"] = 128
    model.INDIRECT = 256
    model.compute_term.offset = 512
    model.TABLE[0] = 8
    model.OPTIONS.offset = 16
    model.Material.density = 32
    model.compute_term.__defaults__ = (64,)

if __name__ == "__main__":
"""
MAIN_BLOCKS = {
    "settings assigned beforehand": """
    change_settings()
    assert_same_result(create_problem(model.compute_cost, workers=2))
    """,
    "environment variable and edited module": """
    problem = create_problem(model.compute_cost, timeout=100)
    assert_same_result(problem)
    os.environ["OFFSET"] = "5"
    path = pathlib.Path("model.py")
    path.write_text(path.read_text().replace("x + TARGET", "x - TARGET").replace("TARGET = 1.0", "TARGET = 20.0"))
    assert_same_result(problem)
    """,
    "generators and temporary directories stay separate": """
    problem = create_problem(model.compute_cost, workers=2)
    problem.evaluate([{"x": x / 10} for x in range(10)])
    assert model.RNG.random() not in problem.history()["draw"].tolist()
    assert model.DIRECTORY not in problem.history()["directory"].tolist()
    """,
    "changed setting that cannot be pickled": """
    import pytest
    model.OPTIONS.lock = model.threading.Lock()
    with pytest.raises(TypeError, match="model.OPTIONS has changed"):
        assert_same_result(create_problem(model.compute_cost, workers=2))
    """,
    "executor with timeout": """
    FACTOR = 2.0
    change_settings()
    with ProcessPoolExecutor(1) as executor:
        assert_same_result(create_problem(compute_scaled_cost, workers=executor, timeout=100))
    """,
}
START_METHODS = ["fork", "forkserver"] if sys.platform == "linux" else ["spawn"]
for start_method in START_METHODS:
    MAIN_BLOCKS[f"executor with {start_method}"] = f"""
    with ProcessPoolExecutor(1, multiprocessing.get_context("{start_method}"), initialize_worker) as executor:
        problem = create_problem(compute_scaled_cost, workers=executor)
        assert_same_result(problem, offset=60)
        change_settings()
        for FACTOR in (2.0, 1.0):
            assert_same_result(problem, offset=60)
    """


def run_script(source, directory):
    (directory / "model.py").write_text(MODEL_SOURCE)
    (directory / "script.py").write_text(source)
    environment = os.environ | {"TMPDIR": str(directory)}
    process = subprocess.run(
        [sys.executable, "script.py"], cwd=directory, env=environment, capture_output=True, text=True
    )
    assert process.returncode == 0, process.stderr


@pytest.mark.parametrize("main_block", MAIN_BLOCKS.values(), ids=MAIN_BLOCKS)
def test_workers_return_same_result_as_main_process(main_block, tmp_path):
    run_script(SCRIPT_PREAMBLE + main_block, tmp_path)


@pytest.mark.skipif(sys.version_info < (3, 15), reason="needs lazy imports")
def test_function_with_lazy_import_runs_on_workers(tmp_path):
    source = """
lazy import colorsys
lazy from model import compute_cost
from pymoo_bio import BlackBox
problem = BlackBox(lambda x: compute_cost(x)["F"] + colorsys.ONE_THIRD, {"x": (0, 1)}, workers=2)
assert problem.evaluate({"x": 0.0})[0] == 2 + 1 / 3
"""
    run_script(source, tmp_path)
