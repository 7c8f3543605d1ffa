"""Compare Menagerie as an Optuna sampler with Menagerie in pymoo, by result and by overhead, on `simulations`.

    python benchmarks/experiments/as_sampler.py [--algorithms 30 100 stored]

`30` and `100` are budgets. `stored` is 100 evaluations after 1,000 random ones, on four problems. The sampler's
overhead includes Optuna's.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import optuna
from pymoo.core.population import Population
from pymoo.optimize import minimize

import trials
from bio_bench.baselines.from_optuna import create_distributions
from bio_bench.recorder import BudgetedProblem, RunRecorder
from problems import list_problems
from pymoo_bio import Menagerie, sampler_of

BUDGET_BY_CASE = {"30": 30, "100": 100, "stored": 100}
STORED_EVALUATION_COUNT = 1000
WARM_START_PROBLEMS = [
    f"simulations/{name}" for name in ("antireflection", "coating_materials", "heat_mirror", "low_pass")
]


def prepare_pymoo_run(recorder: RunRecorder, seed: int, stored_count: int) -> Callable[[], object]:
    """Evaluate `stored_count` random points, and return a function that runs Menagerie in pymoo from them."""
    problem = BudgetedProblem(recorder)
    sampling = None
    if stored_count:
        unit_points = np.random.default_rng(seed).random((stored_count, problem.n_var))
        X = recorder.space.decode(recorder.space.box.scale(unit_points))
        sampling = Population.new(X=X, **problem.evaluate(X, return_as_dictionary=True))
    return partial(minimize, problem, Menagerie(sampling=sampling), ("n_eval", recorder.remaining_budget), seed=seed)


def prepare_optuna_run(recorder: RunRecorder, seed: int, stored_count: int) -> Callable[[], object]:
    """Run `stored_count` random trials, and return a function that continues their study with Menagerie."""
    distributions = create_distributions(recorder, optuna.distributions)
    study = optuna.create_study(directions=["minimize"] * recorder.problem.n_obj)

    def run_trials(sampler: Any, n_trials: int) -> None:
        study.sampler = sampler
        for _ in range(n_trials):
            trial = study.ask(distributions)
            x = np.array(list(trial.params.values()))
            points = recorder.evaluate_points(recorder.insert_fixed_variables([x]))
            if not points.is_successful[0]:
                study.tell(trial, state=optuna.trial.TrialState.FAIL)
                continue
            objectives, constraints = np.split(points.objectives_and_constraints[0], [recorder.problem.n_obj])
            for index, value in enumerate(constraints):
                trial.set_constraint(str(index), value)
            study.tell(trial, objectives.tolist())

    run_trials(optuna.samplers.RandomSampler(seed), stored_count)
    budget = int(recorder.remaining_budget)
    return partial(run_trials, sampler_of(Menagerie(seed=seed), budget), budget)


def run_once(budget: int, stored_count: int, problem_name: str, seed: int) -> dict[str, trials.RunMetrics]:
    """Return the metrics in each framework. "seconds" is the overhead, without that of the stored evaluations."""
    metrics_by_label = {}
    for label, prepare_run in {"in pymoo": prepare_pymoo_run, "in Optuna": prepare_optuna_run}.items():
        recorder = RunRecorder(trials.create_problem(problem_name, seed), stored_count + budget)
        run_menagerie = prepare_run(recorder, seed, stored_count)
        initial_overhead_seconds = recorder.overhead_seconds
        run_menagerie()
        overhead_seconds = recorder.overhead_seconds - initial_overhead_seconds
        metrics_by_label[label] = trials.compute_run_metrics(recorder) | {"seconds": round(overhead_seconds, 3)}
    return metrics_by_label


def main() -> None:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    arguments = trials.parse_arguments(__doc__, list_problems("simulations"), BUDGET_BY_CASE)
    for case in arguments.algorithms:
        budget = BUDGET_BY_CASE[case]
        if case == "stored":
            stored_count = STORED_EVALUATION_COUNT
            problem_names = WARM_START_PROBLEMS
        else:
            stored_count = 0
            problem_names = arguments.problems
        run_case = partial(run_once, budget, stored_count)
        trials.run_experiment(f"sampler-{case}", problem_names, arguments.runs, budget, run_case, ["optuna"])


if __name__ == "__main__":
    main()
