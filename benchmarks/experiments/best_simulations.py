"""Record the best objectives and fronts that some studies have found on the suite `simulations`.

    python benchmarks/experiments/best_simulations.py STUDY...

A better objective replaces a recorded one. A recorded front is never replaced, since it normalizes the hypervolumes.
"""

import json
import sys
from pathlib import Path

from bio_bench.analysis.statistics import is_feasible
from bio_bench.reporting.tables import create_front_table
from bio_bench.runner.storage import STUDY_FILENAME, read_study
from bio_bench.study_data import StudyData
from problems.simulations import BEST_KNOWN_PATH, PROBLEM_SPECS
from pymoo_bio.core.survival import select_front_subset

MAX_FRONT_SIZE = 40


def update_best_known(best_known: dict[str, dict], study: StudyData, problem_name: str) -> None:
    """Update `best_known`, in place, with the best feasible run or the front of `study` on one problem."""
    if study.is_multi_objective:
        front = create_front_table(study, problem_name).filter(like="objective").to_numpy()
        front = front[select_front_subset(front, MAX_FRONT_SIZE)]
        rounded_front = [[float(f"{value:.6g}") for value in point] for point in front]
        best_known.setdefault(problem_name, {"F": sorted(rounded_front)})
        return
    feasible_runs = study.runs[(study.runs["problem"] == problem_name) & is_feasible(study.runs)]
    if feasible_runs.empty:
        return
    best_run = feasible_runs.loc[feasible_runs["f"].idxmin()]
    if problem_name not in best_known or best_run["f"] < best_known[problem_name]["F"][0]:
        best_known[problem_name] = {"F": [best_run["f"]], "X": json.loads(best_run["design"])}


def main(directories: list[str]) -> None:
    best_known = json.loads(BEST_KNOWN_PATH.read_text(encoding="utf-8"))
    for directory in directories:
        for path in Path(directory).rglob(STUDY_FILENAME):
            study = read_study(path.parent)
            for problem_name in PROBLEM_SPECS.keys() & set(study.runs["problem"]):
                update_best_known(best_known, study, problem_name)
    lines = [f"{json.dumps(name)}: {json.dumps(best_known[name])}" for name in PROBLEM_SPECS if name in best_known]
    BEST_KNOWN_PATH.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    main(sys.argv[1:])
