"""Measure the time of Menagerie's surrogate relative to Optuna's Gaussian-process sampler, and its peak memory.

python benchmarks/speed/time_surrogate.py

It needs the extra `optuna-gp`.
"""

from functools import partial

import numpy as np
from pymoo.core.evaluator import Evaluator
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from threadpoolctl import threadpool_limits

from bio_bench.reporting.tables import print_markdown_row
from pymoo_bio import Menagerie
from timing import get_peak_memory_mb, measure_cpu_seconds

N_VAR = 20
N_IEQ_CONSTR = 10
SUGGESTION_COUNT = 10
OPTUNA_STARTUP_TRIALS = 100


class ConstrainedTimingProblem(Problem):
    """A shifted sphere plus a sinusoid, with nonlinear constraints whose boundaries all intersect the box."""

    def __init__(self) -> None:
        super().__init__(n_var=N_VAR, n_ieq_constr=N_IEQ_CONSTR, xl=-1, xu=1)
        self.constraint_normals = np.random.default_rng(1).standard_normal((N_VAR, N_IEQ_CONSTR))

    def _evaluate(self, X: np.ndarray, out: dict, *args: object, **kwargs: object) -> None:
        out["F"] = ((X - 0.5) ** 2 + 0.1 * np.sin(5 * X)).sum(axis=1)
        out["G"] = X @ self.constraint_normals + np.sin(X[:, :N_IEQ_CONSTR]) - 2


def create_evaluated_population(point_count: int) -> Population:
    X = np.random.default_rng(2).uniform(-1, 1, (point_count, N_VAR))
    return Evaluator().eval(ConstrainedTimingProblem(), Population.new(X=X))


def measure_menagerie_suggestion(point_count: int) -> float:
    """Return the mean seconds per suggestion after `point_count` evaluations, including the first fit of all models."""
    problem = ConstrainedTimingProblem()
    algorithm = Menagerie(sampling=create_evaluated_population(point_count))
    algorithm.setup(problem, termination=("n_eval", 100), seed=1)

    def run_ask_tell() -> None:
        for _ in range(SUGGESTION_COUNT):
            algorithm.tell(infills=algorithm.evaluator.eval(problem, algorithm.ask()))

    return measure_cpu_seconds(run_ask_tell, repeat_count=1) / SUGGESTION_COUNT


def measure_optuna_suggestion() -> float:
    """Return the mean seconds per suggestion of `GPSampler` after its startup trials."""
    import optuna  # deferred, so that it does not count towards Menagerie's peak memory

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    problem = ConstrainedTimingProblem()
    study = optuna.create_study(sampler=optuna.samplers.GPSampler(seed=1, n_startup_trials=OPTUNA_STARTUP_TRIALS))

    def evaluate_trial(trial: optuna.Trial) -> float:
        x = np.array([trial.suggest_float(f"x{index}", -1, 1) for index in range(N_VAR)])
        objectives, constraints = problem.evaluate(x)
        for index, value in enumerate(constraints):
            trial.set_constraint(f"g{index}", value)
        return objectives[0]

    study.optimize(evaluate_trial, OPTUNA_STARTUP_TRIALS)
    run_suggestions = partial(study.optimize, evaluate_trial, SUGGESTION_COUNT)
    return measure_cpu_seconds(run_suggestions, repeat_count=1) / SUGGESTION_COUNT


def main() -> None:
    seconds_by_point_count = {count: measure_menagerie_suggestion(count) for count in (100, 500, 1500, 5000)}
    print_markdown_row("peak MB", round(get_peak_memory_mb()))  # before Optuna's sampler imports PyTorch
    optuna_seconds = measure_optuna_suggestion()
    for point_count, seconds in seconds_by_point_count.items():
        title = f"a suggestion at {point_count} points, over Optuna's at {OPTUNA_STARTUP_TRIALS}"
        print_markdown_row(title, seconds / optuna_seconds)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
