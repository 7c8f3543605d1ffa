"""The tables of ablations and parameter sweeps, which compare algorithms that differ in one parameter.

Such algorithms are identified by their labels, so that a report needs only the stored study.
"""

import itertools
from contextlib import suppress
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bio_bench.analysis.errors import attach_optima
from bio_bench.analysis.hypothesis_tests import ALPHA, compute_effect_size, compute_rank_sum_p
from bio_bench.analysis.pairwise import WinTieLossCounts, compute_median_results, count_wins_ties_losses
from bio_bench.analysis.statistics import StudyAnalysis, rank_runs
from bio_bench.exceptions import StudyError
from bio_bench.reporting.tables import DASH, format_number
from bio_bench.specs.algorithms import NON_ABLATABLE_PARAMETERS
from bio_bench.specs.parser import ParsedSpec, format_label, parse_spec

ABLATION_CAPTION = (
    "Each row compares the full algorithm with a variant in which one strategy is disabled. 'Ahead : behind' counts "
    f"its wins and losses over the problems by median run, and +/=/- by rank-sum tests at {ALPHA:.0%} without "
    "correction; + favours the strategy. The error factor is the geometric mean of the variant's median error divided "
    "by the full algorithm's, over the problems that have a known optimum and on which both are feasible. For the "
    "factor, errors below 1e-8 count as 1e-8."
)
_MIN_ERROR = 1e-8


class ParameterSweep(NamedTuple):
    """The results of one algorithm for several values of `parameter`: a row per problem and a column per value."""

    algorithm: str
    parameter: str
    median_errors: pd.DataFrame


def create_ablation_table(analysis: StudyAnalysis) -> pd.DataFrame:
    """Return a row for each algorithm that equals another one with a strategy disabled. The table may be empty."""
    runs = attach_optima(analysis.study)
    specs = _parse_labels(analysis)
    median_results = compute_median_results(runs)
    errors = _compute_median_errors(analysis).clip(lower=_MIN_ERROR)
    if not analysis.study.is_multi_objective:
        # Without a known optimum, errors are measured from the best run, whose error of 0 would distort the ratios.
        errors = errors[analysis.study.problems.loc[errors.index, "best_known"].notna()]
    rows = []
    for full_label, ablated_label in itertools.permutations(specs, 2):
        strategy = _find_disabled_strategy(specs[full_label], specs[ablated_label])
        if not strategy:
            continue
        median_counts = count_wins_ties_losses(median_results, full_label, ablated_label)
        test_counts = _count_test_outcomes(runs, full_label, ablated_label)
        log_ratios = np.log(errors[ablated_label] / errors[full_label]).replace([-np.inf, np.inf], np.nan).dropna()
        error_factor = format_number(np.exp(log_ratios.mean()), 3) if len(log_ratios) else DASH
        rows.append(
            [
                full_label,
                strategy,
                f"{median_counts.wins} : {median_counts.losses}",
                f"{test_counts.wins}/{test_counts.ties}/{test_counts.losses}",
                error_factor,
            ]
        )
    return pd.DataFrame(rows, columns=["Algorithm", "Switched off", "Ahead : behind", "Tests +/=/-", "Error factor"])


def find_sweeps(analysis: StudyAnalysis) -> list[ParameterSweep]:
    """Return a sweep for each set of algorithms that differ only in the value of one non-Boolean parameter."""
    # The key is the label without the parameter, and the parameter. The value maps each full label to its value.
    groups: dict[tuple[str, str], dict[str, Any]] = {}
    for label, spec in _parse_labels(analysis).items():
        for parameter, value in spec.options.items():
            if parameter == "without" or isinstance(value, bool):
                continue
            other_options = {key: option for key, option in spec.options.items() if key != parameter}
            algorithm = format_label(spec.name, other_options)
            groups.setdefault((algorithm, parameter), {})[label] = value

    median_errors = _compute_median_errors(analysis)
    sweeps = []
    for (algorithm, parameter), value_by_label in groups.items():
        if len(value_by_label) < 2:
            continue
        labels = list(value_by_label)
        if all(isinstance(value, Real) for value in value_by_label.values()):
            labels.sort(key=value_by_label.__getitem__)
        values = [value_by_label[label] for label in labels]
        sweeps.append(ParameterSweep(algorithm, parameter, median_errors[labels].set_axis(values, axis=1)))
    return sweeps


def create_sweep_table(sweep: ParameterSweep) -> pd.DataFrame:
    """Return the formatted median errors of `sweep`, and a last row with each value's mean rank within the sweep."""
    rows = []
    for problem, errors in sweep.median_errors.iterrows():
        rows.append([problem, *(format_number(error, 3) if error < np.inf else DASH for error in errors)])
    mean_ranks = sweep.median_errors.fillna(np.inf).rank(axis=1).mean()
    rows.append(["Mean rank", *(f"{mean_rank:.2f}" for mean_rank in mean_ranks)])
    value_headers = [f"{sweep.parameter}={value}" for value in sweep.median_errors.columns]
    return pd.DataFrame(rows, columns=["Problem", *value_headers])


def _parse_labels(analysis: StudyAnalysis) -> dict[str, ParsedSpec]:
    """Parse the label of each algorithm that has runs. Custom labels that are not valid specifications are omitted."""
    algorithms_with_runs = set(analysis.ranking["algorithm"])
    specs = {}
    for label in analysis.study.algorithms.index:
        if label in algorithms_with_runs:
            with suppress(StudyError):
                specs[label] = parse_spec(label)
    return specs


def _compute_median_errors(analysis: StudyAnalysis) -> pd.DataFrame:
    """Return a row per problem and a column per algorithm. The error of an infeasible median run is infinite."""
    f = compute_median_results(analysis.study.runs)["f"].unstack("algorithm").loc[list(analysis.targets)]
    targets = 0.0 if analysis.study.is_multi_objective else pd.Series(analysis.targets)
    return f.sub(targets, axis=0).clip(lower=0)


def _find_disabled_strategy(full: ParsedSpec, ablated: ParsedSpec) -> str | None:
    """Return the strategy that `ablated` disables, or None unless that is its only difference from `full`."""
    if (full.name, full.path) != (ablated.name, ablated.path):
        return None
    changed_keys = [
        key for key in {*full.options, *ablated.options} if full.options.get(key) != ablated.options.get(key)
    ]
    if len(changed_keys) != 1:
        return None
    [parameter] = changed_keys
    if parameter == "without":  # the name of one component of Menagerie, or a sequence of names
        disabled_in_full = set(np.ravel(full.options.get("without", ())))
        disabled_in_ablated = set(np.ravel(ablated.options.get("without", ())))
        newly_disabled = disabled_in_ablated - disabled_in_full
        if disabled_in_full < disabled_in_ablated and len(newly_disabled) == 1:
            return str(newly_disabled.pop())
        return None
    if parameter in NON_ABLATABLE_PARAMETERS and full.options.get(parameter) is not True:
        return None
    value = ablated.options.get(parameter)
    is_disabled = value is False or (parameter == "constraint_handling" and value == "feasibility")
    return parameter if is_disabled else None


def _count_test_outcomes(runs: pd.DataFrame, first_algorithm: str, second_algorithm: str) -> WinTieLossCounts:
    """Compare two algorithms on each common problem by an uncorrected rank-sum test. An insignificant one is a tie."""
    wins = ties = losses = 0
    for _, problem_runs in runs[runs["algorithm"].isin([first_algorithm, second_algorithm])].groupby("problem"):
        is_first = (problem_runs["algorithm"] == first_algorithm).to_numpy()
        if is_first.all() or not is_first.any():
            continue
        ranks = rank_runs(problem_runs)
        if compute_rank_sum_p(ranks[is_first], ranks[~is_first]) >= ALPHA:
            ties += 1
        elif compute_effect_size(ranks[is_first], ranks[~is_first]) > 0.5:
            wins += 1
        else:
            losses += 1
    return WinTieLossCounts(wins, ties, losses)
