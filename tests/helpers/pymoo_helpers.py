"""Helpers that run an algorithm in pymoo."""

from numpy.testing import assert_array_equal
from pymoo.core.evaluator import Evaluator
from pymoo.optimize import minimize

from pymoo_bio import ALGORITHMS
from tests.helpers.common import SEED, RecordingProblem, iterate_while, linear_inequality

BUDGET = 60


def run_algorithm(name, options, problem, termination=("n_eval", BUDGET), extra_options=None, **kwargs):
    return minimize(
        problem, ALGORITHMS[name](**options | (extra_options or {})), termination, **{"seed": SEED, **kwargs}
    )


def record_evaluated_points(name, options, termination=("n_eval", BUDGET), **kwargs):
    problem = RecordingProblem(g=linear_inequality)
    run_algorithm(name, options, problem, termination, **kwargs)
    return problem.evaluated_points


def can_reach_target(target, problem, algorithm, termination, seed):
    """Return whether a run finds a feasible value of at most `target`. Stop at the first such value."""
    algorithm.setup(problem, termination=termination, seed=seed)
    for _ in iterate_while(algorithm.has_next):
        algorithm.next()
        if algorithm.opt[0].feas and algorithm.opt[0].f <= target:
            return True
    return False


class CountingEvaluator(Evaluator):
    count = 0

    def _eval(self, problem, pop, *args, **kwargs):
        self.count += len(pop)
        super()._eval(problem, pop, *args, **kwargs)


def run_ask_tell_loop(algorithm, after_step=lambda algorithm: algorithm):
    for _ in iterate_while(lambda: algorithm.has_next()):  # noqa: B023 (it must ask the latest copy)
        first_batch = algorithm.ask()
        pop = algorithm.ask()
        assert_array_equal(first_batch.get("X"), pop.get("X"))
        algorithm = after_step(algorithm)
        pop.get("CV")  # caches zeros
        F, G = algorithm.problem.evaluate(pop.get("X"))
        algorithm.tell(infills=pop.set("F", F[:, 0], "G", G))
        algorithm = after_step(algorithm)
    return algorithm
