"""The statistics of a study. All tests use ranks, so they include infeasible and failed runs, which rank last."""

import itertools
import math
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from bio_bench.analysis.errors import attach_optima, round_error
from bio_bench.analysis.hypothesis_tests import (
    ALPHA,
    apply_holm_correction,
    compute_effect_size,
    compute_friedman_p,
    compute_friedman_statistic,
    compute_rank_sum_p,
    compute_signed_rank_p,
    has_too_few_problems,
)
from bio_bench.exceptions import StudyError
from bio_bench.study_data import StudyData
from pymoo_bio.core.points import Array

DEFAULT_TOLERANCE = 1e-4
"""The absolute error up to which a feasible run is a success."""

type _RunRanks = dict[str, Array]
"""The ranks of each algorithm's runs among all runs on one problem."""


@dataclass
class StudyAnalysis:
    """The statistics of a study. A statistic that is undefined is NaN in a table and None otherwise."""

    study: StudyData
    reference: str
    """The label of the algorithm against which the others are tested on each problem."""
    tolerance: float
    targets: dict[str, float]
    """Per problem, the objective value that errors are measured from: `best_known`, or else the study's best."""
    per_problem: pd.DataFrame
    """Descriptive statistics and the rank-sum test against `reference`, with a row per problem and algorithm."""
    ranking: pd.DataFrame
    """A row per algorithm, in ascending order of its Friedman rank."""
    pairs: pd.DataFrame
    """Signed-rank tests across problems, with a row per pair of algorithms. `first` is the better ranked one."""
    friedman_p: float | None
    friedman_statistic: float | None
    ranked_problem_count: int
    """The number of problems on which every algorithm has run. Only these enter the ranks and `pairs`."""
    notes: list[str]
    """Caveats for the reader, which include the reasons for undefined statistics."""

    @property
    def transformations(self) -> dict[str, str]:
        """Per problem, "shifted", "rotated", "shifted and rotated" or an empty string."""
        return _describe_transformations(self.study)

    def is_significantly_better(self, first: str, second: str) -> bool:
        """Return whether `first`, which precedes `second` in `ranking`, also wins their signed-rank test."""
        pair = self.pairs[(self.pairs["first"] == first) & (self.pairs["second"] == second)]
        return bool(((pair["p_holm"] < ALPHA) & (pair["ahead"] > pair["behind"])).any())

    def is_significantly_different(self, first: str, second: str) -> bool:
        """Return whether the signed-rank test of two algorithms, in either order, is significant."""
        pair = self.pairs[self.pairs["first"].isin([first, second]) & self.pairs["second"].isin([first, second])]
        return bool((pair["p_holm"] < ALPHA).any())


def is_feasible(runs: pd.DataFrame) -> pd.Series:
    """Return whether each run ended without an error, at a feasible point with a finite objective value."""
    return (runs["cv"] == 0) & (runs["error"] == "") & np.isfinite(runs["f"])


def rank_runs(runs: pd.DataFrame) -> Array:
    """Return the mid-ranks of `runs`: feasible runs by objective, then infeasible runs by violation, then failed runs.

    Errors that agree in 12 significant digits are a tie. They are measured from the column `best_known`, if it exists.
    """
    optima = runs.get("best_known", itertools.repeat(math.nan))
    sort_keys = list(map(_compute_sort_key, runs["f"], runs["cv"], runs["error"], optima))
    dense_ranks = {key: rank for rank, key in enumerate(sorted(set(sort_keys)))}
    return stats.rankdata([dense_ranks[key] for key in sort_keys])


def _compute_sort_key(f: float, cv: float, error_message: str, optimum: float) -> tuple[int, float]:
    """Return a run's category (0: feasible, 1: infeasible, 2: failed), and the value that orders it within that."""
    if error_message or math.isnan(f):
        return 2, 0.0
    if cv > 0:
        return 1, round_error(cv)
    return 0, round_error(f, optimum)


def validate_report_options(algorithms: list[str], reference: str | None, tolerance: float) -> None:
    if reference is not None and reference not in algorithms:
        raise StudyError(f"reference must be one of the algorithms ({', '.join(algorithms)}), got {reference!r}.")
    if not isinstance(tolerance, int | float) or not 0 <= tolerance < math.inf:
        raise StudyError(f"tolerance must be a finite int or float of at least 0, got {tolerance!r:.80}.")


def analyze_study(
    study: StudyData, reference: str | None = None, tolerance: float = DEFAULT_TOLERANCE
) -> StudyAnalysis:
    """Compute the statistics of `study`. `reference` defaults to the best ranked algorithm."""
    if study.runs.empty:
        raise StudyError("The study has no finished run yet. Repeat the command that created the study to resume.")
    algorithms_with_runs = set(study.runs["algorithm"])
    algorithms = [algorithm for algorithm in study.algorithms.index if algorithm in algorithms_with_runs]
    validate_report_options(algorithms, reference, tolerance)

    run_ranks_by_problem: dict[str, _RunRanks] = {}
    targets: dict[str, float] = {}
    rows = []
    for problem, runs in attach_optima(study).groupby("problem", sort=False):
        runs = runs.assign(rank=rank_runs(runs), feasible=is_feasible(runs))
        best_known = study.problems.loc[problem, "best_known"]
        targets[problem] = runs.loc[runs["feasible"], "f"].min() if math.isnan(best_known) else best_known
        run_ranks_by_problem[problem] = {}
        for algorithm, algorithm_runs in runs.groupby("algorithm", sort=False):
            run_ranks_by_problem[problem][algorithm] = algorithm_runs["rank"].to_numpy()
            run_statistics = _summarize_runs(algorithm_runs, targets[problem], tolerance)
            rows.append({"problem": problem, "algorithm": algorithm, **run_statistics})
    per_problem = pd.DataFrame(rows)

    complete_run_ranks = [ranks for ranks in run_ranks_by_problem.values() if len(ranks) == len(algorithms)]
    friedman_ranks = np.array([_rank_algorithms(run_ranks, algorithms) for run_ranks in complete_run_ranks])
    ranking = _create_ranking(per_problem, algorithms, friedman_ranks, targets)

    reference = reference or str(ranking["algorithm"].iloc[0])
    rank_sum_tests = _run_rank_sum_tests(reference, run_ranks_by_problem)
    per_problem = per_problem.merge(rank_sum_tests, how="left", on=["problem", "algorithm"])
    per_problem["versus"] = per_problem["versus"].fillna("")

    ranked_problem_count = len(complete_run_ranks)
    has_friedman_test = len(algorithms) > 2 and ranked_problem_count > 1
    return StudyAnalysis(
        study=study,
        reference=reference,
        tolerance=tolerance,
        targets=targets,
        per_problem=per_problem,
        ranking=ranking,
        pairs=_run_signed_rank_tests(list(ranking["algorithm"]), complete_run_ranks),
        friedman_p=compute_friedman_p(friedman_ranks) if has_friedman_test else None,
        friedman_statistic=compute_friedman_statistic(friedman_ranks) if has_friedman_test else None,
        ranked_problem_count=ranked_problem_count,
        notes=_collect_notes(study, per_problem, len(algorithms), ranked_problem_count),
    )


def _summarize_runs(runs: pd.DataFrame, target: float, tolerance: float) -> dict[str, float]:
    """Return the descriptive statistics of one algorithm on one problem. Those of `f` cover the feasible runs."""
    f = runs.loc[runs["feasible"], "f"]
    scale = f.abs().max() or 1.0  # the squares of 1e-200 and of 1e200 would underflow and overflow
    return {
        "runs": len(runs),
        "failed": int((runs["error"] != "").sum()),
        "feasible_rate": len(f) / len(runs),
        "success_rate": (f - target <= tolerance).sum() / len(runs),
        "best": f.min(),
        "median": f.median(),
        "mean": (f / scale).mean() * scale,
        "worst": f.max(),
        "std": (f / scale).std() * scale,
        "evaluations": runs["n_eval"].mean(),
        **{column: runs[column].dropna().median() for column in ("hypervolume", "igd_plus") if column in runs},
    }


def _rank_algorithms(run_ranks: _RunRanks, algorithms: list[str]) -> Array:
    """Return the ranks of `algorithms` on one problem, by the mean rank of their runs."""
    return stats.rankdata([run_ranks[algorithm].mean() for algorithm in algorithms])


def _create_ranking(
    per_problem: pd.DataFrame, algorithms: list[str], friedman_ranks: Array, targets: dict[str, float]
) -> pd.DataFrame:
    """Return `StudyAnalysis.ranking`. `friedman_ranks` has the shape (ranked problems, algorithms), or is empty."""
    mean_ranks: Array | float = math.nan
    win_counts: Array | int = 0
    if len(friedman_ranks):
        mean_ranks = friedman_ranks.mean(axis=0)
        win_counts = (friedman_ranks == friedman_ranks.min(axis=1, keepdims=True)).sum(axis=0)
    means = per_problem.pivot(index="problem", columns="algorithm", values="mean").dropna()
    absolute_errors = means.sub(pd.Series(targets)[means.index], axis=0).abs()
    by_algorithm = per_problem.groupby("algorithm")
    ranking = pd.DataFrame(
        {
            "mean_rank": mean_ranks,
            "wins": win_counts,
            "feasible_rate": by_algorithm["feasible_rate"].mean()[algorithms],
            "success_rate": by_algorithm["success_rate"].mean()[algorithms],
            "mean_absolute_error": absolute_errors.mean()[algorithms],
            "failed": by_algorithm["failed"].sum()[algorithms],
            "evaluations": by_algorithm["evaluations"].mean()[algorithms],
        },
        index=algorithms,
    )
    return ranking.sort_values("mean_rank", kind="stable").rename_axis("algorithm").reset_index()


def _run_rank_sum_tests(reference: str, run_ranks_by_problem: dict[str, _RunRanks]) -> pd.DataFrame:
    """Test each algorithm against `reference` on each problem, with Holm's correction within the problem."""
    rows = []
    for problem, run_ranks in run_ranks_by_problem.items():
        if reference not in run_ranks:
            continue
        other_algorithms = [algorithm for algorithm in run_ranks if algorithm != reference]
        p_values = [compute_rank_sum_p(run_ranks[algorithm], run_ranks[reference]) for algorithm in other_algorithms]
        rows.append((problem, reference, math.nan, math.nan, "reference", math.nan))
        for algorithm, p_holm, p_value in zip(other_algorithms, apply_holm_correction(p_values), p_values):
            effect_size = compute_effect_size(run_ranks[algorithm], run_ranks[reference])
            if p_holm >= ALPHA:
                outcome = "no evidence"
            elif effect_size > 0.5:
                outcome = "better"
            else:
                outcome = "worse"
            rows.append((problem, algorithm, p_holm, effect_size, outcome, p_value))
    return pd.DataFrame(rows, columns=["problem", "algorithm", "p_holm", "effect", "versus", "p"])


def _run_signed_rank_tests(algorithms: list[str], run_ranks_per_problem: list[_RunRanks]) -> pd.DataFrame:
    """Test each pair of `algorithms` across the problems, with Holm's correction over all pairs.

    The tested difference is the effect size A minus 0.5, which depends neither on the scale of the objective nor on a
    third algorithm. The columns `ahead`, `level` and `behind` count the wins, ties and losses of `first`.
    """
    rows = []
    for first, second in itertools.combinations(algorithms, 2):
        differences = [compute_effect_size(ranks[first], ranks[second]) - 0.5 for ranks in run_ranks_per_problem]
        wins = sum(difference > 0 for difference in differences)
        losses = sum(difference < 0 for difference in differences)
        ties = len(differences) - wins - losses
        rows.append((first, second, wins, ties, losses, compute_signed_rank_p(differences)))
    pairs = pd.DataFrame(rows, columns=["first", "second", "ahead", "level", "behind", "p"])
    return pairs.assign(p_holm=apply_holm_correction(list(pairs["p"])))


def _describe_transformations(study: StudyData) -> dict[str, str]:
    """Return `StudyAnalysis.transformations`, from the options in each problem's stored definition."""
    adjective_by_option = {"shift": "shifted", "rotate": "rotated"}
    definitions = study.problems.get("definition", pd.Series("", study.problems.index))
    descriptions = {}
    for problem, definition in definitions.items():
        options = [option for option in adjective_by_option if re.search(rf"[( ]{option}=\d", definition)]
        descriptions[problem] = " and ".join(adjective_by_option[option] for option in options)
    return descriptions


def _group_problems_by_transformation(study: StudyData) -> dict[str, list[str]]:
    problems_by_transformation: dict[str, list[str]] = {}
    for problem, transformation in _describe_transformations(study).items():
        if transformation:
            problems_by_transformation.setdefault(transformation, []).append(problem)
    return problems_by_transformation


def _collect_notes(
    study: StudyData, per_problem: pd.DataFrame, algorithm_count: int, ranked_problem_count: int
) -> list[str]:
    """Return the caveats that apply to the results of `study`."""
    notes = []
    if per_problem["failed"].any():
        notes.append(
            f"{per_problem['failed'].sum()} runs failed. They rank last; runs.csv has each cause. If your objective "
            "fails intermittently, wrap it in pymoo_bio.BlackBox, which lets a run continue."
        )
    for transformation, problems in _group_problems_by_transformation(study).items():
        notes.append(f"{', '.join(problems)}: {transformation}, unlike the published definition.")
    if (per_problem["feasible_rate"] < 1).any():
        notes.append(
            "Infeasible runs rank after feasible ones, by constraint violation. Best, median, mean, worst and standard "
            "deviation cover only feasible runs, and the mean absolute error only problems on which every algorithm "
            "has a feasible run."
        )
    if per_problem["std"].isna().any():
        notes.append("A dash marks an undefined statistic: no run is feasible, or only one for a standard deviation.")
    if (per_problem["std"] == 0).any():
        notes.append("Errors that agree in 12 digits are ties and have the same rank. Identical samples give p = 1.")
    # The smallest two-sided p-value for two samples of size n is 2 / C(2n, n), before Holm's correction.
    min_run_count = int(per_problem["runs"].min())
    if 2 * (algorithm_count - 1) >= ALPHA * math.comb(2 * min_run_count, min_run_count):
        notes.append(f"With {min_run_count} run(s) there are too few for a rank-sum test to be significant. Add runs.")
    if has_too_few_problems(algorithm_count, ranked_problem_count):
        notes.append(
            f"With {ranked_problem_count} problem(s) there are too few for a signed-rank test between two algorithms "
            "to be significant, so the ranking is descriptive."
        )
    if algorithm_count < 3 or ranked_problem_count < 2:
        notes.append("Friedman's test is omitted, since it needs at least three algorithms and two problems.")
    if ranked_problem_count < len(study.problems):
        notes.append(f"Only the {ranked_problem_count} problem(s) on which every algorithm has run enter the ranking.")
    if study.problems["best_known"].isna().any() and not study.is_multi_objective:
        notes.append(
            "Where a problem has no known optimum, errors and success are measured from the best result in this study."
        )
    if any("," in versions for versions in study.versions.values()):
        notes.append("The runs were made with more than one version of some packages.")
    return notes
