"""Compare simple configurations of the baselines COBYQA and NOMAD on the simulations that are not held out.

python benchmarks/experiments/peer_setups.py [--algorithms SETUP...]

The best configurations are bio-bench's defaults.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import trials
from bio_bench.baselines.from_nomad import run_nomad
from bio_bench.baselines.from_scipy import run_cobyqa
from bio_bench.baselines.simple import run_random_search
from bio_bench.recorder import BudgetExhausted, RunRecorder
from problems import list_problems
from problems.simulations import PROBLEM_SPECS

BUDGETS = (30, 100)
_DISTRIBUTIONS_BY_BASELINE = {"COBYQA": ["scipy"], "NOMAD": ["PyNomadBBO"]}

_LATIN_HYPERCUBE_SIZE = 10
"""The size of NOMAD's initial design, which equals the number of startup trials of Optuna's samplers."""

RUNNER_BY_LABEL: dict[str, Callable[[RunRecorder, int], None]] = {
    "Random": run_random_search,
    **{
        f"COBYQA: {start}, radius {radius}": partial(run_cobyqa, radius=radius, in_middle=start == "middle")
        for start in ("uniform", "middle")
        for radius in (0.1, 0.25, 0.5)
    },
    "NOMAD: uniform, frame 0.1": partial(run_nomad, frame=0.1, in_middle=False),
    **{f"NOMAD: middle, frame {frame}": partial(run_nomad, frame=frame) for frame in (0.1, 0.25, 0.5)},
    "NOMAD: middle, frame 0.25, a Latin hypercube": partial(
        run_nomad, frame=0.25, extra_parameters=[f"LH_SEARCH {_LATIN_HYPERCUBE_SIZE} 0"]
    ),
    "NOMAD: middle, frame 0.25, no Nelder-Mead": partial(run_nomad, frame=0.25, extra_parameters=["NM_SEARCH no"]),
    **{
        f"NOMAD: middle, frame 0.25, directions {directions}": partial(run_nomad, frame=0.25, directions=directions)
        for directions in ("2N", "N+1 QUAD")
    },
}
"""The function that runs each configuration, given a recorder and a seed."""


def run_once(label: str, budget: int, problem_name: str, seed: int) -> dict[str, trials.RunMetrics]:
    recorder = RunRecorder(trials.create_problem(problem_name, seed), budget, uses_rounding_steps=True)
    with suppress(BudgetExhausted):
        RUNNER_BY_LABEL[label](recorder, seed)
    return {label: trials.compute_run_metrics(recorder)}


def main() -> None:
    tuning_problems = [name for name in list_problems("simulations") if not PROBLEM_SPECS[name].spec.held_out]
    arguments = trials.parse_arguments(__doc__, tuning_problems, RUNNER_BY_LABEL)
    for label in arguments.algorithms:
        baseline = label.partition(":")[0]
        problem_names = arguments.problems
        if baseline == "COBYQA":  # it supports only one objective
            problem_names = [name for name in problem_names if PROBLEM_SPECS[name].spec.category != "fronts"]
        libraries = _DISTRIBUTIONS_BY_BASELINE.get(baseline, [])
        for budget in BUDGETS:
            run_setup = partial(run_once, label, budget)
            trials.run_experiment(
                f"setups-{budget}", problem_names, arguments.runs, budget, run_setup, libraries, label
            )


if __name__ == "__main__":
    main()
