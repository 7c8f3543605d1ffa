"""The experiments of the five papers, with the published settings. published.csv has the values of their tables."""

from importlib import resources
from typing import Any, NamedTuple

import pandas as pd


class PaperExperiment(NamedTuple):
    """The settings that several tables of a paper share. `options` apply to the algorithms, `n_var` to the problems."""

    table_numbers: tuple[int, ...]
    iterations: int
    run_count: int
    options: dict[str, Any]
    n_var: int | None = None

    @property
    def directory_name(self) -> str:
        """The name of the directory of the experiment's study.

        The dingo paper's table 3 only repeats runs of its table 2, and stored studies have them in table-2.
        """
        table_numbers = (2,) if self.table_numbers == (2, 3) else self.table_numbers
        return "table-" + "-".join(map(str, table_numbers))


class PaperSpec(NamedTuple):
    """A paper's improved algorithm, the base algorithm that it modifies, its default `pop_size` and its experiments.

    `improved_options` apply only to the improved algorithm, in addition to the `options` of each experiment.
    """

    improved_algorithm: str
    base_algorithm: str
    pop_size: int
    experiments: list[PaperExperiment]
    improved_options: dict[str, Any] = {}  # noqa: RUF012


_PENALTY_OPTIONS = {"pop_size": 30, "constraint_handling": "penalty"}

PAPERS = {
    "sdaro": PaperSpec(
        improved_algorithm="SDARO",
        base_algorithm="ARO",
        pop_size=50,
        experiments=[
            PaperExperiment((1, 2, 3, 4), iterations=1000, run_count=30, options={}, n_var=30),
            PaperExperiment((5,), iterations=1000, run_count=30, options={}, n_var=500),
            PaperExperiment((6, 7, 8), iterations=1000, run_count=30, options=_PENALTY_OPTIONS),
        ],
        improved_options={"scramble": False},
    ),
    "epsilon-cdoa": PaperSpec(
        improved_algorithm="EpsilonCDOA",
        base_algorithm="EpsilonDOA",
        pop_size=50,
        experiments=[
            PaperExperiment((2, 3), iterations=1000, run_count=30, options={}),
            PaperExperiment((4, 5, 6), iterations=1000, run_count=30, options={}),
        ],
    ),
    "dgto": PaperSpec(
        improved_algorithm="DGTO",
        base_algorithm="GTO",
        pop_size=30,
        experiments=[
            PaperExperiment((4,), iterations=500, run_count=30, options={}, n_var=30),
            PaperExperiment((5, 6, 7), iterations=500, run_count=50, options={"pop_size": 40}, n_var=10),
            PaperExperiment((8,), iterations=500, run_count=50, options={"pop_size": 40}),
        ],
        improved_options={"scramble": False},
    ),
    "scdbo": PaperSpec(
        improved_algorithm="SCDBO",
        base_algorithm="DBO",
        pop_size=30,
        experiments=[
            PaperExperiment((4, 5, 6, 7), iterations=500, run_count=30, options={}, n_var=30),
            PaperExperiment((8, 9, 10), iterations=1000, run_count=30, options=_PENALTY_OPTIONS),
        ],
    ),
    "admafsa": PaperSpec(
        improved_algorithm="ADMAFSA",
        base_algorithm="AFSA",
        pop_size=30,
        experiments=[
            PaperExperiment((1,), iterations=2000, run_count=30, options={"pop_size": 100}, n_var=15),
            PaperExperiment((3,), iterations=500, run_count=30, options={}),
            PaperExperiment((4,), iterations=100, run_count=30, options={}),
        ],
    ),
}

REPEATED_TABLES = {("epsilon-cdoa", 3)}
"""The (paper, table) pairs whose values for the improved algorithm repeat another table's. Totals count them once."""


def load_published_results(paper: str) -> pd.DataFrame:
    """Return the rows of published.csv for `paper`. Values are strings, since their number of digits matters.

    A p-value of 1 represents the papers' NaN.
    """
    with resources.files(__package__).joinpath("published.csv").open(encoding="utf-8") as file:
        results = pd.read_csv(file, dtype=str, keep_default_na=False).astype({"table": int})
    return results[results["paper"] == paper]
