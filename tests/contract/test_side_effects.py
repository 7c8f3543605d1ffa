"""A run does not deadlock a later fork, restrict the user's own use of HiGHS, or allocate excessive memory."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from pymoo.optimize import minimize

from pymoo_bio import BlackBox, Menagerie
from tests.helpers.common import SEED

FORK_AFTER_HIGHS_SCRIPT = """
import multiprocessing, sys
from pymoo.optimize import minimize
from problems import get_problem
from pymoo_bio import Menagerie

def run_menagerie(seed):
    problem = get_problem("engineering/speed_reducer")
    return minimize(problem, Menagerie(without="surrogate"), ("n_eval", 800), seed=seed).F

run_menagerie(1)
highspy = sys.modules["highspy"]
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.map_async(run_menagerie, [1]).get(timeout=120) == [run_menagerie(1)]
user_solver = highspy.Highs()
user_solver.setOptionValue("output_flag", False)
user_solver.setOptionValue("threads", 3)
user_solver.addVar(0, 1)
assert user_solver.run() == highspy.HighsStatus.kOk
assert run_menagerie(2) is not None
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_fork_and_user_highs_solver_work_after_integer_programming():
    assert subprocess.check_output([sys.executable, "-c", FORK_AFTER_HIGHS_SCRIPT]) == b""


def test_many_objective_run_has_bounded_memory_and_report():
    angles = np.arange(32)
    problem = BlackBox(lambda x: np.hypot(x[0] - np.cos(angles), x[1] - np.sin(angles)), [(-1, 1)] * 2, n_obj=32)
    tracemalloc.start()
    try:
        result = minimize(problem, Menagerie(), ("n_eval", 9), seed=SEED)
        _, peak_bytes = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak_bytes < 100e6
    assert f"The front has {len(result.F)} designs" in problem.report()
