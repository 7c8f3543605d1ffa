"""Run the studies behind the results pages, and record them in benchmarks/results.

    python benchmarks/experiments/studies.py [NAME...]

Each study is a `bio-bench` command with its output directory under studies/, so an interrupted study resumes.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import records
from bio_bench import bias, compare, reproduce
from bio_bench.commands.reproduce.experiments import PAPERS
from bio_bench.commands.reproduce.interpretations import INTERPRETATIONS
from problems import list_problems
from problems.simulations import PROBLEM_SPECS
from pymoo_bio import ALGORITHMS

SWARMS = [name for name in ALGORITHMS if name != "Menagerie"]
UNBIASED_SWARMS = [f"{name}+unbiased" for name in SWARMS]
SWARM_BASELINES = ["GWO", "WOA", "HHO", "SCA", "ABC", "NGO", "SSA", "CS"]
ALGORITHMS_BY_BIAS_STUDY = {"bias": [*ALGORITHMS, *SWARM_BASELINES], "unbiased-bias": UNBIASED_SWARMS}
BIAS_RUN_COUNT = 10

_GENERAL_ALGORITHMS = ["Menagerie", "CMAES", "PyCMA", "SciPyDE", "BiteOpt", "GA", "DE", "SLSQP", "EpsilonCDOA+polish"]
_UNCONSTRAINED_ALGORITHMS = [*_GENERAL_ALGORITHMS, "LSHADE"]
_SMALL_BUDGET_BASELINES = ["OptunaTPE", "NOMAD", "LqCMA", "COBYQA"]
_PERMUTATION_BASELINES = [f"benchmarks/experiments/orderings.py:{name}" for name in ("permutation_ga", "Annealing")]

# The Gaussian-process baselines are slow, so their runs and evaluations are limited.
_OPTUNA_GP = "OptunaGP(runs=3,evaluations=100)"
_GP_BASELINES = [_OPTUNA_GP, "Egobox(runs=3,evaluations=100)"]


class ComparisonConfig(NamedTuple):
    """The arguments of one `bio-bench compare`."""

    problems: str
    budgets: list[int | str]
    run_count: int
    algorithms: list[str]


def _create_specs_without(*components: str) -> list[str]:
    """Create one algorithm spec for each of `components`: Menagerie without that component."""
    return [f"Menagerie(without='{component}')" for component in components]


def _create_ablation_specs(*class_names: str) -> list[str]:
    """Create the algorithm specs of some classes of ablation.py."""
    return [f"benchmarks/experiments/ablation.py:{class_name}" for class_name in class_names]


def _select_simulations(*categories: str) -> str:
    """Return the comma-separated names of the simulations in `categories`."""
    return ",".join(name for name, entry in PROBLEM_SPECS.items() if entry.spec.category in categories)


# COCO's instances 7 and 8, and the shift and the rotation 7, were not used for tuning.
_BBOB_10 = "bbob(n_var=10,instance=7)"
_BBOB_MIXINT = "bbob-mixint(n_var=10,instance=7)"
_BINARY = "binary(instance=7)"
_PROBLEMS_WITH_FEW_CONSTRAINTS = ",".join(
    name for name in list_problems("many_variables") if not name.endswith(("truss", "pipes"))
)
_CANTILEVERS = ",".join(f"many_variables/cantilever(n_var={n_var})" for n_var in (50, 60, 70, 100))

COMPARISONS = {
    "simulations": ComparisonConfig(
        "simulations", [30, 100, 300], 10, ["Menagerie", *_GP_BASELINES, *_SMALL_BUDGET_BASELINES, "Random"]
    ),
    "rugged": ComparisonConfig(
        "plateaus,many_optima", [40, 100], 10, ["Menagerie", "OptunaGP", "OptunaTPE", "BADS", "Random"]
    ),
    "many-variables": ComparisonConfig("many_variables", [100, 300], 10, ["Menagerie", "OptunaTPE", "PyCMA", "COBYQA"]),
    "few-constraints": ComparisonConfig(_PROBLEMS_WITH_FEW_CONSTRAINTS, [100], 3, ["OptunaGP"]),
    "cantilevers": ComparisonConfig(_CANTILEVERS, [150], 10, ["Menagerie"]),
    "orderings": ComparisonConfig("orderings", [300, 5000], 10, ["Menagerie", *_PERMUTATION_BASELINES, "SDARO"]),
    "mixtures": ComparisonConfig("mixtures", [50], 10, ["Menagerie", "OptunaGP(runs=3)", "OptunaTPE", "Random"]),
    "workers": ComparisonConfig("simulations", [96], 10, ["Menagerie(num_workers=8)", "OptunaGP(batch=8,runs=3)"]),
    "fronts": ComparisonConfig("fronts", [50, 100], 10, ["Menagerie", _OPTUNA_GP]),
    "bbob-5": ComparisonConfig(
        "bbob(n_var=5,instance=7)",
        [100, 250],
        10,
        [*_UNCONSTRAINED_ALGORITHMS, *_GP_BASELINES, *_SMALL_BUDGET_BASELINES, "ng:NgIohTuned"],
    ),
    "bbob-10": ComparisonConfig(_BBOB_10, [200], 10, [*_UNCONSTRAINED_ALGORITHMS, *_SMALL_BUDGET_BASELINES]),
    "bbob-mixint": ComparisonConfig(_BBOB_MIXINT, [2000], 10, [*_UNCONSTRAINED_ALGORITHMS, "MixedVariableGA"]),
    "bbob-mixint-8": ComparisonConfig(
        "bbob-mixint(n_var=10,instance=8)", [2000], 10, [*_UNCONSTRAINED_ALGORITHMS, "MixedVariableGA"]
    ),
    "binary": ComparisonConfig(
        _BINARY, [2000, 10_000], 10, ["Menagerie", "benchmarks/experiments/binary.py:bit_flip_ga"]
    ),
    "engineering": ComparisonConfig("engineering", [10_000], 10, [*_GENERAL_ALGORITHMS, *SWARMS]),
    "cec2006": ComparisonConfig("cec2006", [10_000], 10, [*_GENERAL_ALGORITHMS, *SWARMS]),
    "cec2022": ComparisonConfig("cec2022(n_var=10)", [10_000], 10, [*_UNCONSTRAINED_ALGORITHMS, *SWARMS]),
    "rotated": ComparisonConfig(
        "classic/f1-f13(shift=7,rotate=7)", [10_000], 10, [*_UNCONSTRAINED_ALGORITHMS, *SWARMS]
    ),
    "bbob-20": ComparisonConfig("bbob(n_var=20,instance=7)", [10_000], 5, _UNCONSTRAINED_ALGORITHMS),
    "bbob-constrained": ComparisonConfig("bbob-constrained(n_var=10,instance=7)", [3000], 5, _GENERAL_ALGORITHMS),
    "cec2020rw": ComparisonConfig("cec2020rw", ["10%"], 5, ["Menagerie", "EpsilonCDOA+polish"]),
    "fronts-3000": ComparisonConfig(
        "fronts,dtlz,wfg,mw", [3000], 5, ["Menagerie", "NSGA2", "NSGA2(pop_size=50)", "SMSEMOA", "GDE3", *SWARMS]
    ),
    "without-simulations": ComparisonConfig(
        "simulations",
        [100],
        5,
        [*_create_specs_without("surrogate"), *_create_ablation_specs("NoTransforms", "NoTrend")],
    ),
    "without-local-steps": ComparisonConfig(
        _select_simulations("unconstrained", "constrained", "discrete", "failing"),
        [100],
        5,
        _create_ablation_specs("NoLocalSteps"),
    ),
    "without-failure-model": ComparisonConfig(
        _select_simulations("failing"), [100], 5, _create_ablation_specs("NoFailureModel")
    ),
    "without-bbob": ComparisonConfig(
        _BBOB_10, [2000], 5, ["Menagerie", *_create_specs_without("cmaes", "slsqp", "coordinate_search")]
    ),
    "without-separable": ComparisonConfig(
        "classic/f1-f13(shift=7)", [10_000], 5, ["Menagerie", *_create_specs_without("coordinate_search")]
    ),
    "without-cec2006": ComparisonConfig("cec2006", [10_000], 5, _create_specs_without("lshade")),
    "without-cec2020rw": ComparisonConfig("cec2020rw", ["10%"], 5, _create_specs_without("lshade")),
    "without-mixint": ComparisonConfig(
        _BBOB_MIXINT, [2000], 5, _create_specs_without("lshade", "coordinate_search", "discrete_search")
    ),
    "without-binary": ComparisonConfig(
        _BINARY, [2000], 5, _create_specs_without("discrete_search", "integer_programming")
    ),
    "calibration": ComparisonConfig("calibration", ["5D", "20D"], 10, ["Menagerie", "DFOLS", "LeastSquares"]),
    "worst-case": ComparisonConfig("worst_case", [30, 100], 10, ["Menagerie", _OPTUNA_GP, "OptunaTPE", "COBYQA"]),
    "applications": ComparisonConfig(
        "applications", [10_000], 10, [*SWARMS, *UNBIASED_SWARMS, "GA", "DE", "CMAES", "Menagerie"]
    ),
}

STUDY_BY_SUITE_TITLE = {
    "engineering": "engineering",
    "CEC 2006": "cec2006",
    "CEC 2022": "cec2022",
    "rotated classics": "rotated",
}
"""The single-objective studies that include the twelve published algorithms, by the title of their suite."""

COMPARISONS |= {
    f"unbiased-{name}": COMPARISONS[name]._replace(algorithms=UNBIASED_SWARMS) for name in STUDY_BY_SUITE_TITLE.values()
}


def run_and_record(name: str, output_directory: Path, job_count: int, selected_algorithms: list[str] | None) -> None:
    """Run or resume the study `name` under `output_directory`, and add its results to benchmarks/results.

    `selected_algorithms` restricts a comparison to these algorithm specs. The other types of study ignore it.
    """
    if name in ALGORITHMS_BY_BIAS_STUDY:
        study_directory = output_directory / name
        bias(ALGORITHMS_BY_BIAS_STUDY[name], runs=BIAS_RUN_COUNT, out=study_directory, jobs=job_count)
        records.record_bias(name, study_directory)
    elif name in PAPERS:
        reproduction_directory = output_directory / "reproduce"
        alternative_names = [key for key, interpretation in INTERPRETATIONS.items() if interpretation.paper == name]
        for interpretation_name in [None, *alternative_names]:
            reproduce(name, reading=interpretation_name, out=reproduction_directory, jobs=job_count)
        records.record_reproduction(reproduction_directory / name)
    else:
        config = COMPARISONS[name]
        study_directory = output_directory / name
        algorithms = config.algorithms
        if selected_algorithms:
            algorithms = [algorithm for algorithm in algorithms if algorithm in selected_algorithms]
        compare(
            algorithms,
            config.problems,
            budget=config.budgets,
            runs=config.run_count,
            out=study_directory,
            jobs=job_count,
        )
        records.record_comparison(name, study_directory, has_curves=name in ("simulations", "calibration"))


def main() -> None:
    study_names = [*COMPARISONS, *ALGORITHMS_BY_BIAS_STUDY, *PAPERS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=study_names, help=", ".join(study_names))
    parser.add_argument("--out", type=Path, default=Path("studies"))
    parser.add_argument(
        "--only", nargs="+", metavar="ALGORITHM", help="run only these algorithms, and keep the rows of the others"
    )
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    for name in arguments.names:
        if name not in study_names:
            parser.error(f"A study name must be one of {', '.join(study_names)}, got {name!r}.")
    for name in arguments.names:
        run_and_record(name, arguments.out, arguments.jobs, arguments.only)


if __name__ == "__main__":
    main()
