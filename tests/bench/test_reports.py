"""Tests of the statistics, the reports and the comparison with published results."""

import csv
import math
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bio_bench import StudyError, compare, report, reproduce
from bio_bench.analysis.hypothesis_tests import (
    apply_holm_correction,
    compute_friedman_p,
    compute_rank_sum_p,
    compute_signed_rank_p,
)
from bio_bench.analysis.statistics import analyze_study, rank_runs
from bio_bench.commands.reproduce import intervals
from bio_bench.commands.reproduce.experiments import PAPERS, load_published_results
from bio_bench.reporting import figures, tables
from bio_bench.reporting.latex import format_latex_table
from bio_bench.reporting.summary import format_conclusions
from bio_bench.study_data import StudyData, StudySettings
from pymoo_bio._utils import plotting
from tests.helpers.common import SEED, RaisingAlgorithm, RecordingProblem, shifted_sphere


def create_study(results):
    """Return a study of feasible runs, from `results` of the form {problem: {algorithm: [f, ...]}}."""
    rows = [
        (algorithm, problem, f, 0.0, "")
        for problem, samples in results.items()
        for algorithm, sample in samples.items()
        for f in sample
    ]
    runs = pd.DataFrame(rows, columns=["algorithm", "problem", "f", "cv", "error"]).assign(n_eval=10)
    problems = pd.DataFrame({"best_known": 0.0, "n_obj": 1, "definition": "", "budget": 10}, index=list(results))
    return StudyData(StudySettings(0, 10), {}, pd.DataFrame(index=runs["algorithm"].unique()), problems, runs)


def test_holm_correction_matches_worked_example():
    assert apply_holm_correction([0.01, 0.04, 0.03, 0.005]) == pytest.approx([0.03, 0.06, 0.06, 0.02])


def test_feasible_runs_rank_first_and_failed_runs_last():
    runs = pd.DataFrame({"f": [9, 1, 0, -5, 1 + 1e-15, 0], "cv": [0, 0, 2, 3, 0, 0], "error": [""] * 5 + ["crash"]})
    assert rank_runs(runs).tolist() == [3, 1.5, 4, 5, 1.5, 6]


def test_per_problem_statistics_match_worked_example():
    samples = {"A": [0, 1, 2, 3, 4, 8], "B": [10, 11, 12, 13, 14, 15], "C": [0.5, 1.5, 2.5, 3.5, 4.5, 9]}
    table = analyze_study(create_study({"p": samples})).per_problem.set_index("algorithm")
    columns = ["best", "median", "mean", "worst", "std", "success_rate"]
    assert table.loc["A", columns].tolist() == pytest.approx([0, 2.5, 3, 8, math.sqrt(8), 1 / 6])
    assert table.loc["B", "p_holm"] == pytest.approx(2 * 2 / math.comb(12, 6))  # the exact p, times 2 for Holm
    assert table["effect"][["B", "C"]].tolist() == pytest.approx([0, 15 / 36])
    assert table["versus"].tolist() == ["reference", "worse", "no evidence"]


def test_statistics_across_problems_match_worked_example():
    analysis = analyze_study(
        create_study({f"p{i}": {"A": [i], "B": [i + 1], "C": [i + 1], "D": [i + 4]} for i in range(10)})
    )
    assert analysis.ranking["mean_rank"].tolist() == [1, 2.5, 2.5, 4]
    assert analysis.ranking["mean_absolute_error"].tolist() == [4.5, 5.5, 5.5, 8.5]
    assert analysis.friedman_p < 1e-3
    assert analysis.pairs["p_holm"].min() == pytest.approx(6 * 2 / 2**10)
    assert figures.find_indistinguishable_groups(analysis) == [(1, 2)]
    assert "A wins 10 of them. It is significantly better than every other algorithm" in " ".join(
        format_conclusions(analysis)
    )


def test_conclusions_claim_no_significance_with_too_few_problems():
    analysis = analyze_study(
        create_study({f"p{i}": {"A": [0], "B": [1]} for i in range(5)})
    )  # the smallest p is 2 / 32
    assert "too few problems to test" in " ".join(format_conclusions(analysis))
    assert any("ranking is descriptive" in note for note in analysis.notes)


def test_signed_rank_test_with_ties_matches_scipy():
    differences = [0.5, 0.5, -0.2, 0.2, 0.1, 0.5, -0.5]
    assert compute_signed_rank_p([*differences, 0]) == pytest.approx(
        stats.wilcoxon(differences, method=stats.PermutationMethod()).pvalue
    )


def test_identical_samples_give_p_value_of_one():
    analysis = analyze_study(create_study({problem: {algorithm: [1, 1] for algorithm in "ABC"} for problem in "pq"}))
    assert {analysis.friedman_p, *analysis.pairs["p_holm"], *analysis.per_problem["p_holm"].dropna()} == {1}
    assert any("too few" in note for note in analysis.notes)


def test_report_escapes_labels_and_handles_degenerate_results(tmp_path, capsys):
    algorithms = {"<u>": "ARO", "=1+1": "Random", "_a_b%$x^$": "GTO", "'); DROP TABLE runs; --": RaisingAlgorithm}
    problems = {
        "</title><script>": RecordingProblem(),
        "../infeasible": RecordingProblem(g=lambda X: 1 + shifted_sphere(X)),
        "undefined": RecordingProblem(f=lambda X: np.full(len(X), np.nan)),
        "huge": RecordingProblem(f=lambda X: 1e300 * X[:, 0]),
    }
    compare(algorithms, problems, budget=70, runs=1, out=tmp_path, verbose=True)
    page = (tmp_path / "report.html").read_text()
    text = re.sub(r'src="data:[^"]*"', "", page)
    assert "&lt;u&gt;" in text
    assert "<u>" not in text
    assert "<script" not in text
    assert "RuntimeError: broken" in text
    assert not re.search(r"src=|href=\"[^#]|url\([^#]", text)  # self-contained
    latex = "".join(path.read_text() for path in tmp_path.glob("tables/*.tex"))
    assert r"\_a\_b\%\$x\textasciicircum{}\$" in latex
    assert r"\textless{}u\textgreater{}" in latex
    assert not re.search(r"\bnan\b", text + latex + capsys.readouterr().out, re.IGNORECASE)
    for path in tmp_path.rglob("*.csv"):
        cells = {cell for row in csv.reader(path.read_text().splitlines()) for cell in row}
        assert "'=1+1" in cells or path.stem == "friedman"
        assert "=1+1" not in cells
    assert len(list(tmp_path.glob("figures/*.svg"))) == len(list(tmp_path.glob("figures/*.pdf"))) >= 6

    shutil.rmtree(tmp_path / "figures")
    (tmp_path / "report.html").unlink()
    assert len(report(tmp_path)) == 16
    assert (tmp_path / "report.html").read_text() == page


def create_large_table():
    labels = ["ε-CDOA", "λΩ", "a--b", "`x` \"y\" 'z'", "[a]_%&{", *(f"EpsilonCDOA{i}" for i in range(7))]
    table = pd.DataFrame(np.arange(1200).reshape(100, 12) + 0.25, columns=labels)
    return table.rename(index="engineering/design_{}".format).reset_index(names="Problem")


def test_split_latex_table_keeps_each_cell_under_its_header():
    table = create_large_table()
    cells = []
    for tabular in re.findall(r"\\hline\n(.*?)\n\\hline", format_latex_table(table, "Large.", "large"), re.DOTALL):
        header, *rows = (line.split(r" \\")[0].split(" & ") for line in tabular.splitlines())
        cells += [(row[0], *cell) for row in rows for cell in zip(header[1:], row[1:])]
    assert len(set(cells)) == len(cells) == 1200
    assert (r"engineering/design\_0", r"\ensuremath{\varepsilon}-CDOA", "0.25") in cells
    assert (r"engineering/design\_50", "a-{}-b", "602.25") in cells
    assert (r"engineering/design\_99", "EpsilonCDOA6", "1199.25") in cells


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_without_packages_and_fits_page(tmp_path):
    body = format_latex_table(create_large_table(), "αβγδεζηθικλμνξπρστυφχψω ΓΔΘΛΞΠΣΥΦΨΩ", "greek")
    (tmp_path / "a.tex").write_text(rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}", "utf-8")
    process = subprocess.run(
        ["pdflatex", "-interaction=nonstopmode", "a"], cwd=tmp_path, capture_output=True, check=True
    )
    assert not re.search(b"Overfull|too large", process.stdout)


def test_report_shows_best_design(tmp_path):
    runs = compare("SLSQP,Random", "engineering/welded_beam", budget=600, runs=2, seed=SEED, out=tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert page.index("SLSQP") < page.index("<table")
    assert "<dt>weld_thickness</dt><dd>0.20572" in page
    assert f"f = {runs['f'].min():.10g}" in page


@pytest.mark.parametrize(
    ("published_text", "standard_error", "interval", "expected"),
    [
        ("2.52e1", 0, (25.24, 25.3), "matched"),  # half a digit
        ("2.52e1", 0, (25.26, 25.3), "missed"),
        ("2.52e1", 0.1, (25.44, 26), "matched"),  # and two standard errors
        ("2.52e1", 0.1, (24, 24.9), "beaten"),
        ("0", 0, (0, 0), "matched"),
        ("0", 0, (1e-280, 1e-270), "missed"),
    ],
)
def test_classification_allows_for_rounding_and_standard_error(published_text, standard_error, interval, expected):
    assert intervals.classify_result(published_text, standard_error, interval) == expected


def test_published_result_is_not_matched_because_of_outlier_or_infeasible_run():
    for outlier in (1e6, np.inf):
        interval = intervals.compute_mean_interval(np.array([2.0] * 29 + [outlier]))
        assert intervals.classify_result("1.0", 0, interval) == "missed"


def test_experiments_cover_published_tables():
    expected_tables = {
        "sdaro": range(1, 9),
        "epsilon-cdoa": range(2, 7),
        "dgto": range(4, 9),
        "scdbo": range(4, 11),
        "admafsa": (1, 3, 4),
    }
    for name, paper in PAPERS.items():
        table_numbers = [table for experiment in paper.experiments for table in experiment.table_numbers]
        assert table_numbers == list(expected_tables[name]) == sorted(set(load_published_results(name)["table"]))


def test_reproduce_reports_values_and_evaluation_counts(tmp_path, capsys, monkeypatch):
    published_results = load_published_results("scdbo").query("algorithm in ('SCDBO', 'DBO')")
    monkeypatch.setattr("bio_bench.commands.reproduce.run.load_published_results", lambda _: published_results)
    table = reproduce("scdbo", table=10, runs=2, seed=SEED, out=tmp_path, verbose=True).set_index("algorithm")
    assert table.loc["DBO", "n_eval"] == 30 + 30 * 1000 < table.loc["SCDBO", "n_eval"]
    assert table["ours"][["SCDBO", "DBO"]].tolist() == pytest.approx([263.8958] * 2, abs=0.05)
    assert "263.89584433" in capsys.readouterr().out
    assert len(report(tmp_path / "scdbo" / "table-8-9-10")) == 2 * len(table)
    assert "<svg" in (tmp_path / "scdbo" / "report-table-10.html").read_text()


def test_p_values_with_ties_are_exact():
    assert compute_rank_sum_p(np.ones(3), np.full(3, 2.0)) == pytest.approx(2 / math.comb(6, 3))
    assert compute_signed_rank_p([0.5] * 17 + [-0.5] * 7) == pytest.approx(stats.binomtest(17, 24).pvalue)


def test_friedman_p_is_nearly_exact_for_few_problems():
    analysis = analyze_study(create_study({problem: {"A": [0], "B": [1], "C": [2]} for problem in "pqr"}))
    assert analysis.friedman_p == pytest.approx(1 / 6**2, abs=0.006)  # the probability that two rows equal the first


def test_plotted_median_equals_tabulated_median():
    errors = np.repeat([[1e-12], [97.2]], 10, axis=1)
    figure = figures.plot_convergence({"A": errors}, 10, plotting.create_line_styles(["A"]))
    assert 10 ** figure.axes[0].lines[0].get_ydata()[-1] == pytest.approx(48.6)


def test_significant_outcome_shows_difference_of_identically_printed_medians():
    samples = {"A": 1 + 1e-10 * np.arange(8), "B": 1 + 1e-9 + 1e-10 * np.arange(8)}
    table = tables.create_problem_table(analyze_study(create_study({"p": samples})), "p")
    assert "worse (median +1.0e-09)" in tables.format_text_table(table)


def test_report_mentions_shift_and_expected_running_time(tmp_path):
    runs = compare("SLSQP", "classic/f1", dim=2, shift=1, budget=50, runs=2, seed=SEED, out=tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert runs["f"].max() < 1e-8
    assert "shifted" in page
    assert "running time" in page


def test_optimum_in_initial_population_is_trivial_match(monkeypatch):
    published_results = load_published_results("sdaro").query(
        "algorithm == 'SDARO' and problem in ('classic/f1', 'classic/f5')"
    )
    monkeypatch.setattr("bio_bench.commands.reproduce.run.load_published_results", lambda _: published_results)
    outcomes = reproduce("sdaro", table=1, runs=1).query("verdict != ''").set_index("problem")["verdict"]
    assert outcomes["classic/f1"] == "free" != outcomes["classic/f5"]


def test_interpretation_is_labelled_and_restricted_to_its_paper():
    assert reproduce("admafsa", table=4, runs=1, reading="diagonal")["algorithm"][0] == "ADMAFSA (diagonal reading)"
    with pytest.raises(StudyError, match="interpretation of dgto, got 'diagonal'"):
        reproduce("dgto", reading="diagonal")


@pytest.mark.parametrize("name", PAPERS)
def test_each_table_can_be_reproduced_separately(name, monkeypatch):
    short_experiments = [experiment._replace(iterations=1) for experiment in PAPERS[name].experiments]
    monkeypatch.setitem(PAPERS, name, PAPERS[name]._replace(experiments=short_experiments))
    for table in set(load_published_results(name)["table"]):
        assert set(reproduce(name, table=int(table), runs=1)["table"]) == {table}


def test_small_p_values_are_not_limited_by_permutation_count():
    ranks = np.tile([1.0, 2, 3, 4], (17, 1))
    assert compute_friedman_p(ranks) == pytest.approx(stats.chi2.sf(17 * 3, 3))  # n (k - 1), as all rows are equal
    tied_sample = np.zeros(100)
    distinct_sample = np.arange(1.0, 101)
    assert compute_rank_sum_p(tied_sample, distinct_sample) == pytest.approx(
        stats.mannwhitneyu(tied_sample, distinct_sample).pvalue, abs=0
    )
