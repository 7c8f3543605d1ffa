"""Helpers that the tests of bio-bench's runner and baselines share."""

import sqlite3
from contextlib import closing
from pathlib import Path

from bio_bench import compare


def compare_and_collect_problems(algorithm, create_problem, **options):
    """Call `compare`, and return its runs and all instances that `create_problem` has created.

    The instances of the runs are the last ones. The earlier ones serve the validation before the runs.
    """
    problems = []

    def create_and_collect_problem():
        problems.append(create_problem())
        return problems[-1]

    runs = compare(algorithm, {"factory": create_and_collect_problem}, **options)
    return runs, problems


def load_dump(directory, filename):
    """Create the study in `directory` from an SQL dump in data/."""
    with closing(sqlite3.connect(directory / "study.sqlite")) as connection:
        connection.executescript((Path(__file__).parent / "data" / filename).read_text())
