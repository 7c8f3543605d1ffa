"""Problems, markers and utilities that several test modules, and their subprocesses, import."""

import importlib.util
import os
import sys
import time
from contextlib import suppress

import numpy as np
import psutil
import pytest
from pymoo.core.algorithm import Algorithm
from pymoo.core.population import Population
from pymoo.core.problem import ElementwiseProblem, Problem
from pymoo.core.variable import Binary, Choice, Integer, Real

from pymoo_bio import ALGORITHMS
from pymoo_bio._utils.optional_dependencies import MAX_PYTHON_VERSIONS

SEED = int(os.environ.get("TEST_SEED", 0))  # every test must pass with nearly any value

PACKAGES_WITHOUT_WHEELS = {"fcmaes"}
PACKAGES_WITHOUT_WHEELS |= {name for name, version in MAX_PYTHON_VERSIONS.items() if sys.version_info[:2] > version}

# Dask's HTTP servers run even without a dashboard, and would listen on the network.
DASK_LOOPBACK_OPTIONS = {
    "protocol": "tcp://",
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
}

TIMEOUT = 3  # seconds, for tests of `timeout`. Their calls either take a few milliseconds or hang.

SWARM_NAMES = [name for name in ALGORITHMS if name != "Menagerie"]

# The contract tests run on every algorithm. All swarms share the code of `polish` and `unbiased`, so two swarms test
# each option. Menagerie's surrogate uses all of a small budget, so its other components need a separate variant.
VARIANTS = {name: (name, {}) for name in ALGORITHMS}
VARIANTS |= {f"{name}+polish": (name, {"polish": True}) for name in SWARM_NAMES[SEED % 6 :: 6]}
VARIANTS |= {f"{name}+unbiased": (name, {"unbiased": True}) for name in SWARM_NAMES[(SEED + 1) % 6 :: 6]}
VARIANTS["Menagerie-surrogate"] = "Menagerie", {"without": "surrogate"}
parametrize_variants = pytest.mark.parametrize(
    ("name", "options"),
    [pytest.param(name, {"pop_size": 8} | options, id=label) for label, (name, options) in VARIANTS.items()],
)
parametrize_algorithms = pytest.mark.parametrize("name", list(ALGORITHMS))
parametrize_swarms = pytest.mark.parametrize("name", SWARM_NAMES)


def is_installed(*module_names):
    """Return whether the packages of all these modules are installed, without importing them."""
    return all(importlib.util.find_spec(name.partition(".")[0]) for name in module_names)


def skip_unless_installed(*module_names):
    return pytest.mark.skipif(not is_installed(*module_names), reason=f"needs {', '.join(module_names)}")


def get_seeds(count):
    """Return `count` seeds. Different values of TEST_SEED give disjoint seeds."""
    return range(1000 * SEED, 1000 * SEED + count)


def is_true_for_seeds(check, *, min_successes, seed_count):
    """Return whether `check(seed)` is true for `min_successes` of `seed_count` seeds. Stop once that is decided."""
    success_count = 0
    failure_count = 0
    for seed in get_seeds(seed_count):
        if check(seed):
            success_count += 1
        else:
            failure_count += 1
        if success_count == min_successes or failure_count > seed_count - min_successes:
            break
    return success_count == min_successes


def iterate_while(condition, max_iterations=5000):
    """Yield 0, 1, 2, ... while `condition()` is true. Fail the test after `max_iterations`, instead of hanging."""
    for count in range(max_iterations):
        if not condition():
            return
        yield count
    pytest.fail(f"The condition is still true after {max_iterations} iterations.")


def wait_until(condition, timeout=120):
    """Block until `condition()` is true. The `timeout`, in seconds, only turns a hang into a failure."""
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, f"The condition is still false after {timeout} s."
        time.sleep(0.005)


def has_exited(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def find_non_loopback_listeners():
    """Return the addresses on which this process and its children accept connections from other machines."""
    addresses = set()
    for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
        with suppress(psutil.Error):
            listeners = [socket for socket in process.net_connections() if socket.status == psutil.CONN_LISTEN]
            addresses |= {socket.laddr.ip for socket in listeners}
    return addresses - {"127.0.0.1", "::1"}


def shifted_sphere(X):
    return ((X - np.linspace(0.5, 1.5, X.shape[-1])) ** 2).sum(axis=-1)


def linear_inequality(X):
    return X[..., :1] - 0.2


def linear_equality(X):
    return X[..., 1:2] - X[..., 2:3]


class RecordingProblem(Problem):
    """A problem with the objective `f`, inequality `g` and equality `h`, which records every evaluated batch."""

    def __init__(self, f=shifted_sphere, g=None, h=None, n_var=3, xl=-4.0, xu=5.0, **kwargs):
        super().__init__(n_var=n_var, xl=xl, xu=xu, n_ieq_constr=int(bool(g)), n_eq_constr=int(bool(h)), **kwargs)
        self.formulas = {"F": f, "G": g, "H": h}
        self.batches = []

    def _evaluate(self, X, out, *args, **kwargs):
        self.batches.append(X.copy())
        with np.errstate(all="ignore"):
            out.update({key: formula(X) for key, formula in self.formulas.items() if formula})

    @property
    def evaluated_points(self):
        return np.vstack(self.batches)


class MixedVariableProblem(ElementwiseProblem):
    def __init__(self):
        variables = {"r": Real(bounds=(0, 2)), "i": Integer(bounds=(1, 4)), "b": Binary()}
        super().__init__(vars=variables | {"c": Choice(options=["x", None, (1, 2)])})
        self.evaluated_points = []

    def _evaluate(self, x, out, *args, **kwargs):
        self.evaluated_points.append(dict(x))
        out["F"] = (x["r"] - 1) ** 2 + x.pop("i") + x["b"] + (x["c"] is not None)


def two_spheres(X):
    """Two objectives, whose Pareto set is the segment from (-1, -1, -1) to (1, 1, 1)."""
    return np.stack([((X - 1) ** 2).sum(axis=-1), ((X + 1) ** 2).sum(axis=-1)], axis=-1)


CUSTOM_SEARCH_SOURCE = '''
from dataclasses import dataclass
from pymoo_bio import Search, setting

@dataclass(kw_only=True, eq=False)
class Moths(Search):
    """Each moth flutters around the best one."""

    flutter: float = setting(0.1, "The first step, as a fraction of the box.", 0, 1)

    def iterate(self, progress):
        steps = self.flutter * (1 - progress) * self.box.width * self.rng.standard_normal(self.pop.X.shape)
        yield from self.keep_better(self.best_position() + steps)
'''


class OutOfBoundsAlgorithm(Algorithm):
    """Proposes a point outside the bounds, where the objective is lower."""

    def _initialize_infill(self):
        return Population.new(X=np.array([[4.0, 4, 4], [0.5, 1, 1.5]]))

    _infill = _initialize_infill


class RaisingAlgorithm(OutOfBoundsAlgorithm):
    def _infill(self):
        raise RuntimeError("broken")


class ExitingAlgorithm(OutOfBoundsAlgorithm):
    def _infill(self):
        os._exit(1)
