"""Quality indicators of multi-objective runs. All algorithms on a problem share one normalization of its objectives."""

import dataclasses
import math
from typing import NamedTuple

import moocore
import numpy as np
import pandas as pd

from bio_bench.study_data import StudyData, compute_front_checkpoints, deserialize_array
from pymoo_bio.core.points import Array

REFERENCE_POINT = 1.1
"""The coordinate of the hypervolume's reference point in each normalized objective."""

_MAX_EXACT_OBJECTIVES = 4  # with more, the hypervolume is approximated, along the same directions for all fronts
_DIRECTION_COUNT = 4096


class ObjectiveNormalizer(NamedTuple):
    """The affine map that puts a problem's known front, or else the joint front of all its runs, in the unit cube."""

    ideal: Array
    span: Array
    known_front: Array | None

    def normalize(self, F: Array) -> Array:
        return (F - self.ideal) / self.span


class _FrontScores(NamedTuple):
    """The indicators of one run. The fields are column names, and `f` is the loss of `compute_front_loss`."""

    f: float
    hypervolume: float
    igd_plus: float


def create_normalizer(study: StudyData, problem: str) -> ObjectiveNormalizer:
    known_front = deserialize_array(study.problems.loc[problem, "known_front"])
    front = _compute_joint_front(study, problem) if known_front is None else known_front
    span = np.ptp(front, axis=0)
    return ObjectiveNormalizer(front.min(axis=0), np.where(span > 0, span, 1.0), known_front)


def _compute_joint_front(study: StudyData, problem: str) -> Array:
    """Return the non-dominated objective vectors of all runs on `problem`, or the origin if there are none."""
    n_obj = study.problems.loc[problem, "n_obj"]
    runs = study.runs[study.runs["problem"] == problem]
    fronts = [load_front(front_blob, n_obj) for front_blob in runs["front"]]
    F = np.vstack([np.empty((0, n_obj)), *fronts])
    if not len(F):
        return np.zeros((1, n_obj))
    return F[moocore.is_nondominated(F)]


def load_front(front_blob: object, n_obj: int, max_evaluations: float = math.inf) -> Array:
    """Return a run's non-dominated objective vectors after `max_evaluations`, of shape (points, `n_obj`).

    `front_blob` is the run's stored column `front`, whose rows are an evaluation count followed by the objectives.
    """
    history = deserialize_array(front_blob)
    if history is None:
        return np.empty((0, n_obj))
    F = history[history[:, 0] <= max_evaluations, 1:]
    return F[moocore.is_nondominated(F)] if len(F) else F


def compute_hypervolume(normalized_front: Array) -> float:
    """Return the hypervolume as a fraction of the box between the ideal point and the reference point."""
    n_obj = normalized_front.shape[1]
    dominating_points = normalized_front[(normalized_front < REFERENCE_POINT).all(axis=1)]
    if not len(dominating_points):
        return 0.0
    if n_obj <= _MAX_EXACT_OBJECTIVES:
        hypervolume = moocore.hypervolume(dominating_points, ref=REFERENCE_POINT)
    else:
        hypervolume = moocore.hv_approx(dominating_points, ref=REFERENCE_POINT, nsamples=_DIRECTION_COUNT)
    return float(hypervolume) / REFERENCE_POINT**n_obj


def add_hypervolume_scores(study: StudyData) -> StudyData:
    """Return a copy of `study` whose runs have the columns `hypervolume`, `igd_plus` and `f`.

    `f` is the loss of `compute_front_loss`, by which the runs are ranked. Each problem's `best_known` is the loss of
    its known front.
    """
    runs = study.runs
    normalizers = {problem: create_normalizer(study, problem) for problem in runs["problem"].unique()}
    rows = [_score_run(blob, normalizers[problem]) for problem, blob in zip(runs["problem"], runs["front"])]
    scores = pd.DataFrame(rows, columns=list(_FrontScores._fields), index=runs.index, dtype=float)
    optima = {problem: compute_optimal_loss(normalizer) for problem, normalizer in normalizers.items()}
    problems = study.problems.assign(best_known=pd.Series(optima, dtype=float))
    return dataclasses.replace(study, problems=problems, runs=runs.assign(**scores))


def compute_optimal_loss(normalizer: ObjectiveNormalizer) -> float:
    """Return the loss of the known front, or NaN without one. It is positive, as no front dominates the entire box."""
    if normalizer.known_front is None:
        return math.nan
    return compute_front_loss(normalizer.normalize(normalizer.known_front))


def compute_front_loss(normalized_front: Array, hypervolume: float | None = None) -> float:
    """Return 1 minus the hypervolume, plus the front's distance from the region that dominates the reference point.

    The distance ranks the fronts whose hypervolume is 0. Pass `hypervolume` if it is already computed.
    """
    if not len(normalized_front):
        return math.inf
    if hypervolume is None:
        hypervolume = compute_hypervolume(normalized_front)
    distance = np.linalg.norm(np.maximum(normalized_front - REFERENCE_POINT, 0), axis=1).min()
    return float(1 - hypervolume + distance)


def _score_run(front_blob: object, normalizer: ObjectiveNormalizer) -> _FrontScores:
    front = normalizer.normalize(load_front(front_blob, len(normalizer.ideal)))
    if not len(front):
        return _FrontScores(f=math.inf, hypervolume=0.0, igd_plus=math.nan)
    igd_plus = math.nan
    if normalizer.known_front is not None:
        igd_plus = moocore.igd_plus(front, ref=normalizer.normalize(normalizer.known_front))
    hypervolume = compute_hypervolume(front)
    return _FrontScores(compute_front_loss(front, hypervolume), hypervolume, igd_plus)


def compute_hypervolume_curves(study: StudyData, problem: str) -> dict[str, Array]:
    """Return each algorithm's hypervolumes on `problem`, of shape (runs, checkpoints)."""
    normalizer = create_normalizer(study, problem)
    checkpoints = compute_front_checkpoints(study.get_budget(problem))
    problem_runs = study.runs[study.runs["problem"] == problem]

    def compute_curve(front_blob: object) -> list[float]:
        fronts = (load_front(front_blob, len(normalizer.ideal), checkpoint) for checkpoint in checkpoints)
        return [compute_hypervolume(normalizer.normalize(front)) for front in fronts]

    return {
        algorithm: np.array([compute_curve(front_blob) for front_blob in runs["front"]])
        for algorithm, runs in problem_runs.groupby("algorithm")
    }


def create_hypervolume_table(study: StudyData) -> pd.DataFrame:
    """Return the `hypervolume` so far, with a row per run and checkpoint."""
    rows = []
    for problem, problem_runs in study.runs.groupby("problem", sort=False):
        checkpoints = compute_front_checkpoints(study.get_budget(problem))
        curves = compute_hypervolume_curves(study, problem)
        for algorithm, runs in problem_runs.groupby("algorithm", sort=False):
            for run_index, curve in zip(runs["run"], curves[algorithm]):
                for checkpoint, hypervolume in zip(checkpoints, curve):
                    rows.append((algorithm, problem, run_index, checkpoint, hypervolume))
    return pd.DataFrame(rows, columns=["algorithm", "problem", "run", "evaluations", "hypervolume"])
