"""Compare Menagerie's overhead in processor time with each baseline's, in one run of 100 evaluations per problem.

python benchmarks/speed/time_baselines.py

It needs the extras `simulations`, `peers` and `optuna-gp`, and takes about twenty minutes.
"""

from bio_bench import compare
from bio_bench.reporting.tables import print_markdown_row
from problems import list_problems

BUDGET = 100
MENAGERIE = "Menagerie"

_PROBLEMS_WITH_MANY_CONSTRAINTS = ("truss", "pipes")
"""These are excluded, since a baseline that fits one model per constraint is too slow on them."""


def print_overhead_ratios(title: str, problem_names: list[str], baselines: list[str]) -> None:
    runs = compare([MENAGERIE, *baselines], problem_names, budget=BUDGET, runs=1, jobs=1)
    overhead_seconds = runs.pivot(index="problem", columns="algorithm", values="own_seconds")
    print_markdown_row(f"{title}: Menagerie's ms per evaluation", 1e3 * overhead_seconds[MENAGERIE].median() / BUDGET)
    for baseline in baselines:
        ratios = overhead_seconds[MENAGERIE] / overhead_seconds[baseline]
        print_markdown_row(f"{title}: over {baseline}, median and largest", ratios.median(), ratios.max())


def main() -> None:
    baselines = ["OptunaGP", "Egobox", "OptunaTPE", "NOMAD", "LqCMA", "COBYQA"]
    print_overhead_ratios("simulations", list_problems("simulations"), baselines)
    high_dimensional_problems = [
        name for name in list_problems("many_variables") if not name.endswith(_PROBLEMS_WITH_MANY_CONSTRAINTS)
    ]
    print_overhead_ratios("many variables", high_dimensional_problems, ["OptunaGP"])


if __name__ == "__main__":
    main()
