"""The results of a study as text: its conclusions, and the summary for the terminal."""

from typing import NamedTuple

from bio_bench.analysis.hypothesis_tests import ALPHA, has_too_few_problems
from bio_bench.analysis.statistics import StudyAnalysis
from bio_bench.reporting import parameter_sweeps, tables
from bio_bench.study_data import StudyData

WINS_NOTE = "Wins counts the problems on which an algorithm's runs have the best mean rank, including ties."

_MAX_PRINTED_FAILURES = 5


class RunFailureCount(NamedTuple):
    """The number of runs of one algorithm that failed with the same error message."""

    algorithm: str
    cause: str
    run_count: int


def format_conclusions(analysis: StudyAnalysis) -> list[str]:
    """Return a headline on the study's outcome, followed by the sentences that support or qualify it."""
    ranking = analysis.ranking
    if (analysis.study.runs["error"] != "").all():
        return ["Every run failed, so there is no ranking."]
    if len(ranking) == 1:
        return [f"{ranking['algorithm'][0]} is the only algorithm, so there is nothing to rank."]
    if not analysis.ranked_problem_count:
        return ["There is no ranking yet: no problem has runs of every algorithm."]

    best_algorithms = list(ranking.loc[ranking["mean_rank"] == ranking["mean_rank"].min(), "algorithm"])
    verb = "has" if len(best_algorithms) == 1 else "share"
    lines = [
        f"{_join_names(best_algorithms)} {verb} the best mean rank over "
        f"{_format_count(analysis.ranked_problem_count, 'problem')}, at {format_run_limit(analysis.study)} per run.",
        _describe_significance(analysis),
    ]
    if not ranking["feasible_rate"].any():
        lines.append("No completed run found a feasible point, so the ranking is by constraint violation alone.")

    # The column `versus` describes the other algorithm, so "worse" is a win for the reference.
    outcome_counts = analysis.per_problem["versus"].value_counts()
    wins = outcome_counts.get("worse", 0)
    losses = outcome_counts.get("better", 0)
    ties = outcome_counts.get("no evidence", 0)
    lines.append(
        f"Against each other algorithm on each problem, {analysis.reference} is significantly better "
        f"{_format_count(wins, 'time')} and worse {_format_count(losses, 'time')}; {ties} comparisons show no "
        f"significant difference (Holm, {ALPHA:.0%})."
    )
    return lines


def _describe_significance(analysis: StudyAnalysis) -> str:
    """Return the wins of the best ranked algorithm, and which algorithms it outperforms significantly."""
    best_algorithm, *other_algorithms = analysis.ranking["algorithm"]
    wins_text = f"{best_algorithm} wins {analysis.ranking['wins'][0]} of them."
    if has_too_few_problems(len(analysis.ranking), analysis.ranked_problem_count):
        return f"{wins_text} There are too few problems to test whether its advantage is significant."
    outperformed = [label for label in other_algorithms if analysis.is_significantly_better(best_algorithm, label)]
    not_outperformed = [label for label in other_algorithms if label not in outperformed]
    if not outperformed:
        return f"{wins_text} It is not significantly better than any other algorithm."
    if not not_outperformed:
        return f"{wins_text} It is significantly better than every other algorithm."
    return (
        f"{wins_text} It is significantly better than {_join_names(outperformed)}, "
        f"but not than {_join_names(not_outperformed)}."
    )


def format_summary(analysis: StudyAnalysis) -> str:
    """Return a study's results as text for the terminal. The ranking and any ablation are last, to remain visible."""
    study = analysis.study
    paragraphs = [
        f"{tables.get_medians_title(analysis)} (*: not every run was feasible)",
        tables.format_text_table(tables.create_medians_table(analysis)),
    ]
    if len(analysis.targets) == 1 and not study.is_multi_objective:
        [problem] = analysis.targets
        best_run = tables.find_best_run(study, problem)
        if best_run.design:
            design_text = ", ".join(f"{name} = {value}" for name, value in best_run.design.items())
            f_text = tables.format_number(best_run.f, 10)
            paragraphs.append(f"{best_run.title}, by {best_run.algorithm}: f = {f_text} at {design_text}")

    failure_notes = [
        f"{failure.algorithm} failed {failure.run_count} time(s): {failure.cause}"
        for failure in count_failures(study)[:_MAX_PRINTED_FAILURES]
    ]
    paragraphs.append("\n".join(f"Note: {note}" for note in [*analysis.notes, *failure_notes, WINS_NOTE]))
    paragraphs.append(tables.format_text_table(tables.create_ranking_table(analysis)))
    paragraphs.append("\n".join(format_conclusions(analysis)))

    for sweep in parameter_sweeps.find_sweeps(analysis):
        sweep_text = tables.format_text_table(parameter_sweeps.create_sweep_table(sweep))
        paragraphs.append(f"Median errors of {sweep.algorithm}\n{sweep_text}")
    ablation_table = parameter_sweeps.create_ablation_table(analysis)
    if len(ablation_table):
        paragraphs.append(f"Note: {parameter_sweeps.ABLATION_CAPTION}")
        paragraphs.append(tables.format_text_table(ablation_table))
    return "\n\n".join(paragraphs)


def count_failures(study: StudyData) -> list[RunFailureCount]:
    failed_runs = study.runs[study.runs["error"] != ""]
    run_counts = failed_runs.groupby(["algorithm", "error"], sort=False).size()
    return [RunFailureCount(algorithm, cause, run_count) for (algorithm, cause), run_count in run_counts.items()]


def format_run_limit(study: StudyData) -> str:
    """Return the termination criterion of the runs as text, such as "3,000 evaluations" or "500 iterations"."""
    budget = study.settings.budget
    if isinstance(budget, str):
        if budget.endswith("D"):
            return f"{budget[:-1]} evaluations per variable"
        return f"{budget} of the official budget"
    if budget:
        return _format_count(budget, "evaluation")
    return _format_count(study.settings.iterations or 0, "iteration")


def _format_count(count: int, noun: str) -> str:
    plural_suffix = "" if count == 1 else "s"
    return f"{count:,} {noun}{plural_suffix}"


def _join_names(names: list[str]) -> str:
    """Return "A", "A and B", "A, B and C", and so on."""
    if len(names) == 1:
        return names[0]
    return f"{', '.join(names[:-1])} and {names[-1]}"
