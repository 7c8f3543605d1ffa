"""On well-behaved problems, no algorithm causes an invalid operation, a division by zero or an overflow.

The driver suppresses these errors, so no other test can see them. These tests replace its context by one that warns.
An algorithm's own `np.errstate` blocks still apply.
"""

import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest
from pymoo.optimize import minimize

from pymoo_bio import ALGORITHMS, Search, algorithm_of
from pymoo_bio.core import driver
from tests.helpers.common import (
    SEED,
    SWARM_NAMES,
    MixedVariableProblem,
    RecordingProblem,
    linear_inequality,
    two_spheres,
)

PROBLEM_FACTORIES = {
    "unconstrained": RecordingProblem,
    "constrained": partial(RecordingProblem, g=linear_inequality),
    "two objectives": partial(RecordingProblem, f=two_spheres, n_obj=2),
    "mixed variables": MixedVariableProblem,
}

parametrize_problems = pytest.mark.parametrize("create_problem", PROBLEM_FACTORIES.values(), ids=PROBLEM_FACTORIES)


def record_floating_point_errors(problem, algorithm, budget):
    """Run `algorithm` without the driver's suppression, and return the location and message of each NumPy error.

    The errors are recorded instead of raised, since an algorithm could catch an exception.
    """
    with pytest.MonkeyPatch.context() as monkeypatch, warnings.catch_warnings(record=True, action="always") as records:
        monkeypatch.setattr(driver, "_suppress_floating_point_errors", partial(np.errstate, all="warn", under="ignore"))
        # SLSQP runs in a greenlet, where a warning filter takes the role of the driver's context.
        monkeypatch.setattr(warnings, "simplefilter", lambda *args, **kwargs: None)
        minimize(problem, algorithm, ("n_eval", budget), seed=SEED)
    return {
        f"{record.filename}:{record.lineno}: {record.message}"
        for record in records
        if record.category is RuntimeWarning and " encountered in " in str(record.message)
    }


@parametrize_problems
@pytest.mark.parametrize("name", SWARM_NAMES)
def test_swarm_causes_no_floating_point_error(name, create_problem):
    assert record_floating_point_errors(create_problem(), ALGORITHMS[name](pop_size=8), 300) == set()


@parametrize_problems
def test_menagerie_with_surrogate_causes_no_floating_point_error(create_problem):
    assert record_floating_point_errors(create_problem(), ALGORITHMS["Menagerie"](), 25) == set()


@parametrize_problems
def test_menagerie_without_surrogate_causes_no_floating_point_error(create_problem):
    assert record_floating_point_errors(create_problem(), ALGORITHMS["Menagerie"](without="surrogate"), 1000) == set()


@dataclass(kw_only=True, eq=False)
class ConstantQuotientSearch(Search):
    """Moves each member by ``numerator / denominator``. `evaluate` clips the result, so the run shows no symptom."""

    numerator: float = 0.0
    denominator: float = 0.0

    def iterate(self, progress):
        yield from self.keep_better(self.pop.X + self.compute_step())

    def compute_step(self):
        return np.full(self.box.n_var, self.numerator) / self.denominator


@pytest.mark.parametrize(
    ("numerator", "denominator", "message"),
    [(0.0, 0.0, "invalid value"), (1.0, 0.0, "divide by zero"), (1e300, 1e-300, "overflow")],
)
def test_floating_point_error_in_algorithm_is_detected(numerator, denominator, message):
    algorithm = algorithm_of(ConstantQuotientSearch)(pop_size=4, numerator=numerator, denominator=denominator)
    (error,) = record_floating_point_errors(RecordingProblem(), algorithm, 12)
    assert error.startswith(__file__)
    assert error.endswith(f"{message} encountered in divide")


def test_floating_point_error_in_explicit_errstate_is_not_reported():
    class GuardedSearch(ConstantQuotientSearch):
        def compute_step(self):
            with np.errstate(invalid="ignore"):
                return super().compute_step()

    assert record_floating_point_errors(RecordingProblem(), algorithm_of(GuardedSearch)(pop_size=4), 12) == set()


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_driver_suppresses_floating_point_error_by_default():
    problem = RecordingProblem()
    minimize(problem, algorithm_of(ConstantQuotientSearch)(pop_size=4), ("n_eval", 12), seed=SEED)
    assert np.isfinite(problem.evaluated_points).all()
