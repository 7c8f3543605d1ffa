"""The comparison of each published value with the same statistic of the reproduced runs."""

import json
import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bio_bench.analysis.hypothesis_tests import ALPHA, compute_rank_sum_p
from bio_bench.analysis.statistics import is_feasible
from bio_bench.commands.reproduce import intervals
from bio_bench.commands.reproduce.experiments import PaperExperiment, PaperSpec
from bio_bench.study_data import StudyData
from pymoo_bio.core.points import Array

type PublishedResult = dict[str, Any]
"""A row of published.csv. Its values are strings as printed, and are empty where the paper has none."""
type _ResultRow = dict[str, Any]

TRIVIAL_MATCH = "free"
"""The `verdict` of a match that needed no search: the initial population has the optimum, or both values are the
iteration limit."""


class PublishedResultComparator(NamedTuple):
    """Computes the published statistics of one experiment from the runs of `study`, and classifies the differences.

    `improved_label` is the label of the paper's improved algorithm in `study`.
    """

    study: StudyData
    paper: PaperSpec
    experiment: PaperExperiment
    improved_label: str

    def compare_result(self, published: PublishedResult, is_iteration_table: bool) -> list[_ResultRow]:
        """Return a row of the table of `reproduce` for each statistic in `published`.

        With `is_iteration_table`, the statistics are those of the iterations to a target accuracy, not of `f`.
        """
        algorithm = published["algorithm"]
        if algorithm == self.paper.improved_algorithm:
            algorithm = self.improved_label
        runs = self.select_runs(algorithm, published["problem"])
        if published["mae"]:
            rows = [self._compare_mean_absolute_error(published, algorithm)]
        elif published["p"]:
            rows = [self._compare_p_value(published, algorithm)]
        elif published["zero_at"]:
            rows = [self._compare_iterations_to_zero(published, runs)]
        else:
            rows = self._compare_descriptive_statistics(published, runs, is_iteration_table)
        key_columns = {"table": published["table"], "problem": published["problem"], "algorithm": algorithm}
        cost_columns = {"n_eval": round(runs["n_eval"].mean()), "runs": runs["run"].nunique()}
        return [key_columns | row | cost_columns for row in rows]

    def select_runs(self, algorithm: str, problem: str) -> pd.DataFrame:
        """Return the runs of `algorithm` on `problem`, or on every problem if that is "all"."""
        runs = self.study.runs[self.study.runs["algorithm"] == algorithm]
        return runs if problem == "all" else runs[runs["problem"] == problem]

    def _compare_mean_absolute_error(self, published: PublishedResult, algorithm: str) -> _ResultRow:
        errors_per_problem = []
        bootstrap_means_per_problem = []
        for seed, (problem, optimum) in enumerate(self.study.problems["best_known"].items()):
            errors = np.abs(_compute_objectives(self.select_runs(algorithm, problem)) - optimum)
            errors_per_problem.append(errors)
            bootstrap_means_per_problem.append(intervals.draw_bootstrap_samples(errors, seed).mean(axis=1))
        bootstrap_means = np.mean(bootstrap_means_per_problem, axis=0)
        interval = intervals.compute_percentile_interval(bootstrap_means)
        outcome = intervals.classify_result(published["mae"], float(bootstrap_means.std()), interval)
        return _create_row("mean absolute error", published["mae"], np.mean(errors_per_problem), outcome)

    def _compare_p_value(self, published: PublishedResult, algorithm: str) -> _ResultRow:
        baseline = published["against"]
        algorithm_values = _compute_objectives(self.select_runs(algorithm, published["problem"]))
        baseline_values = _compute_objectives(self.select_runs(baseline, published["problem"]))
        p_value = compute_rank_sum_p(algorithm_values, baseline_values)
        outcome = "agrees" if (p_value < ALPHA) == (float(published["p"]) < ALPHA) else "differs"
        baseline_name = "the base" if baseline == self.paper.base_algorithm else baseline
        return _create_row(f"p against {baseline_name}", published["p"], p_value, outcome)

    def _compare_iterations_to_zero(self, published: PublishedResult, runs: pd.DataFrame) -> _ResultRow:
        """Compare the iterations until `f` is exactly 0.

        The paper reads them from the curve of one run, so their standard error is the standard deviation of a run.
        """
        hitting_times = runs["iterations_to_zero"].fillna(math.inf).to_numpy()
        std = float(np.std(hitting_times)) if np.isfinite(hitting_times).all() else 0.0
        outcome = intervals.classify_result(published["zero_at"], std, intervals.compute_mean_interval(hitting_times))
        return _create_row("iterations to zero", published["zero_at"], hitting_times.mean(), outcome)

    def _compare_descriptive_statistics(
        self, published: PublishedResult, runs: pd.DataFrame, is_iteration_table: bool
    ) -> list[_ResultRow]:
        """Compare the mean, standard deviation, best and worst value. Classify only the mean, or else the best."""
        if is_iteration_table:
            # The paper counts a success in the initial population as 1, and no success as the iteration limit.
            values = runs["iterations_to_accuracy"].fillna(self.experiment.iterations).clip(lower=1).to_numpy()
        else:
            values = _compute_objectives(runs)
        finite_values = values[np.isfinite(values)]
        std = float(finite_values.std(ddof=1)) if len(finite_values) > 1 else 0.0
        mean = finite_values.mean() if len(finite_values) else math.inf
        statistics = {"mean": mean, "std": std, "best": values.min(), "worst": values.max()}

        outcomes = {}
        if published["mean"]:
            standard_error = float(published["std"] or std) / math.sqrt(self.experiment.run_count)
            interval = intervals.compute_mean_interval(values)
            outcomes["mean"] = intervals.classify_result(published["mean"], standard_error, interval)
            is_at_limit = is_iteration_table and float(published["mean"]) == self.experiment.iterations
            starts_at_optimum = (runs["iterations_to_accuracy"] == 0).all()
            if outcomes["mean"] == "matched" and (is_at_limit or starts_at_optimum):
                outcomes["mean"] = TRIVIAL_MATCH
        elif published["best"]:
            interval = intervals.compute_minimum_interval(values)
            outcomes["best"] = intervals.classify_result(published["best"], 0.0, interval)

        infeasible_count = len(values) - len(finite_values)
        return [
            _create_row(name, published[name], value, outcomes.get(name, ""), infeasible_count)
            for name, value in statistics.items()
            if published[name] or name == published.get("unpublished")
        ]


def format_match_counts(results: pd.DataFrame, algorithm: str) -> str:
    """Return a sentence that counts, per statistic, the published values that `algorithm` has matched or beaten."""
    classified_results = results[(results["algorithm"] == algorithm) & (results["verdict"] != "")]
    nontrivial_results = classified_results[classified_results["verdict"] != TRIVIAL_MATCH]
    statistics = nontrivial_results["statistic"].str.replace(r"^p against .*", "p-values", regex=True)
    count_texts = []
    for statistic, outcomes in nontrivial_results.groupby(statistics, sort=False)["verdict"]:
        match_count = outcomes.isin(["matched", "beaten", "agrees"]).sum()
        count_texts.append(f"{match_count} of {len(outcomes)} ({statistic})")
    if count_texts:
        text = f"{algorithm}: matched or beaten in {', '.join(count_texts)}."
    else:
        text = f"{algorithm}: nothing to compare."
    if trivial_count := len(classified_results) - len(nontrivial_results):
        text += f" {trivial_count} more match without any search (marked '{TRIVIAL_MATCH}')."
    return text


def _compute_objectives(runs: pd.DataFrame) -> Array:
    """Return each run's objective value by the paper's definition, or infinity for an infeasible run.

    All `runs` are of one algorithm and one problem.
    """
    f = runs["f"].where(is_feasible(runs), math.inf).to_numpy()
    if runs["problem"].iloc[0] == "engineering/speed_reducer" and runs["algorithm"].iloc[0].startswith("Epsilon"):
        # The dingo paper uses the coefficient 7.477. This project, and the baselines that the paper quotes, use 7.4777.
        designs = [json.loads(design) for design in runs["design"]]
        f = f - [0.0007 * (design["shaft1_diameter"] ** 3 + design["shaft2_diameter"] ** 3) for design in designs]
    return f


def _create_row(
    statistic: str, published_text: str, reproduced_value: Any, outcome: str, infeasible_count: int = 0
) -> _ResultRow:
    return {
        "statistic": statistic,
        "published": published_text,
        "ours": float(reproduced_value),
        "verdict": outcome,
        "infeasible": infeasible_count,
    }
