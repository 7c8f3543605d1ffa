"""Tests of ablations, parameter sweeps, several dimensions, iteration limits, paper tables and `dynamics`."""

import re
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bio_bench import StudyError, compare, dynamics, report
from bio_bench.analysis.convergence import compute_ecdf_targets
from bio_bench.cli import main
from bio_bench.reporting import figures
from bio_bench.specs.algorithms import create_ablation_specs, parse_algorithm_specs
from bio_bench.study_data import compute_checkpoints
from tests.helpers.common import CUSTOM_SEARCH_SOURCE, SEED, RecordingProblem


class StoredStudy(NamedTuple):
    directory: Path
    runs: pd.DataFrame


def get_labels(specs):
    return [spec.label for spec in specs]


def test_ablation_disables_each_strategy():
    assert get_labels(create_ablation_specs("sdaro+unbiased")) == [
        "SDARO+unbiased",
        "SDARO(sobol_start=False)+unbiased",
        "SDARO(differential_mutation=False)+unbiased",
    ]
    assert "EpsilonDOA(constraint_handling='feasibility')" in get_labels(create_ablation_specs("EpsilonDOA"))
    assert "Menagerie(without=('slsqp', 'cmaes'))" in get_labels(create_ablation_specs("Menagerie(without='slsqp')"))
    for name, message in (("DBO", "no strategy"), ("DE", "name of one Search"), ("SDARO,DGTO", "name of one Search")):
        with pytest.raises(StudyError, match=message):
            create_ablation_specs(name)


def test_list_value_sweeps_parameter_unless_it_takes_a_list(tmp_path):
    (tmp_path / "custom.py").write_text(CUSTOM_SEARCH_SOURCE + "\ndef create_search(weights): return Moths\n")
    specs = parse_algorithm_specs("DBO(pop_size=[10,20],deflection=[0.2])+polish+unbiased,DE(pop_size=[8,9])")
    assert get_labels(specs) == [
        "DBO(deflection=0.2, pop_size=10)+unbiased+polish",
        "DBO(deflection=0.2, pop_size=20)+unbiased+polish",
        "DE(pop_size=8)",
        "DE(pop_size=9)",
    ]
    assert len(parse_algorithm_specs(f"{tmp_path}/custom.py:Moths(flutter=[0.1,0.2,0.3])")) == 3
    unswept_algorithms = [f"{tmp_path}/custom.py:create_search(weights=[1,2])", "Menagerie(without=['cmaes','slsqp'])"]
    assert len(parse_algorithm_specs(unswept_algorithms)) == 2
    for algorithm, message in (("DBO(pop_size=[])", "empty"), ("DE+unbiased", "applies only to a Search")):
        with pytest.raises(StudyError, match=message):
            compare(algorithm, "classic/f1")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Return a study with an ablation and a sweep, on one problem in two dimensions."""
    directory = tmp_path_factory.mktemp("study") / "out"
    sweep_labels = get_labels(parse_algorithm_specs("DBO(pop_size=[5,40])"))
    algorithms = {"50% <b>&_": "Random"} | {label: label for label in sweep_labels}
    options = {"ablate": "SDARO", "dim": [2, 6], "shift": 1, "budget": 400, "runs": 6, "seed": SEED}
    return StoredStudy(directory, compare(algorithms, "classic/f1", out=directory, **options))


def test_paper_tables_agree_with_pandas_and_scipy(study):
    directory, runs = study
    table = pd.read_csv(directory / "tables/results.csv").ffill().set_index(["Problem", "Statistic"])
    p_values = pd.read_csv(directory / "tables/p_values.csv", index_col="Problem")
    samples = {key: group["f"] for key, group in runs.groupby(["problem", "algorithm"])}
    assert list(p_values.index[:2]) == ["classic/f1 (D=2)", "classic/f1 (D=6)"]
    assert table.columns[0] == "SDARO"

    signs_by_algorithm = dict.fromkeys(p_values, "")
    for (problem, algorithm), sample in samples.items():
        assert float(table.loc[(problem, "Mean"), algorithm]) == pytest.approx(sample.mean(), rel=1e-4)
        assert float(table.loc[(problem, "Std"), algorithm]) == pytest.approx(sample.std(), rel=1e-2)
        if algorithm == "SDARO":
            continue
        expected = stats.mannwhitneyu(samples[problem, "SDARO"], sample)
        p_text, sign = p_values.loc[problem, algorithm].split()
        assert float(p_text) == pytest.approx(expected.pvalue, rel=1e-2)
        if expected.pvalue >= 0.05:
            assert sign == "="
        else:
            assert sign == ("+" if expected.statistic < 18 else "-")  # the mean of U for two samples of 6
        signs_by_algorithm[algorithm] += sign
    for algorithm, signs in signs_by_algorithm.items():
        assert table.loc[("All", "Tests +/=/-"), algorithm] == "/".join(str(signs.count(sign)) for sign in "+=-")

    mean_ranks = runs.assign(rank=runs.groupby("problem")["f"].rank()).groupby(["algorithm", "problem"])["rank"].mean()
    expected_statistic = stats.friedmanchisquare(*mean_ranks.unstack().to_numpy()).statistic
    assert pd.read_csv(directory / "tables/friedman.csv")["statistic"].item() == pytest.approx(expected_statistic)

    page = (directory / "report.html").read_text()
    latex = (directory / "tables/results.tex").read_text()
    for best_mean in runs.groupby(["problem", "algorithm"])["f"].mean().groupby("problem").min():
        assert f"<b>{best_mean:.4e}</b>" in page
        assert rf"\textbf{{{best_mean:.4e}}}" in latex
    assert "<b>&_" not in page
    assert rf"\label{{tab:{directory.name.replace('_', '-')}:results}}" in latex
    for path in directory.glob("tables/*.tex"):  # so that the tables of two studies fit into one document
        assert set(re.findall(r"\\label\{tab:([^:]*):", path.read_text())) == {directory.name.replace("_", "-")}


def test_report_of_stored_study_has_ablation_and_sweep_tables(study):
    directory, runs = study
    shutil.rmtree(directory / "tables")
    report(directory)
    medians = runs.groupby(["algorithm", "problem"])["f"].median().clip(1e-8)
    ablation = pd.read_csv(directory / "tables/ablation.csv", index_col="Switched off")
    for strategy in ("sobol_start", "differential_mutation"):
        ratios = medians[f"SDARO({strategy}=False)"] / medians["SDARO"]
        assert ablation.loc[strategy, "Error factor"] == pytest.approx(stats.gmean(ratios), rel=1e-2)
        assert ablation.loc[strategy, "Ahead : behind"] == f"{(ratios > 1).sum()} : {(ratios < 1).sum()}"
    sweep = pd.read_csv(directory / "tables/sensitivity-1.csv", index_col="Problem")
    assert sweep["pop_size=40"][:2].tolist() == pytest.approx(medians["DBO(pop_size=40)"].tolist(), rel=1e-2)
    assert len(ablation) == 2
    assert (directory / "figures/sensitivity-1.pdf").exists()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs TeX")
def test_latex_tables_compile_and_define_labels(study, tmp_path):
    inputs = "".join(rf"\input{{{path}}}\clearpage" for path in (study.directory / "tables").glob("*.tex"))
    (tmp_path / "a.tex").write_text(rf"\documentclass{{article}}\begin{{document}}{inputs}\end{{document}}")
    process = subprocess.run(["pdflatex", "-halt-on-error", "a.tex"], cwd=tmp_path, capture_output=True, text=True)
    assert process.returncode == 0
    assert "Overfull" not in process.stdout
    assert ":ablation" in (tmp_path / "a.aux").read_text()


def test_iteration_limit_reports_evaluation_counts(tmp_path, capsys):
    options = {"iterations": 5, "runs": 2, "seed": SEED, "out": tmp_path, "verbose": True}
    curves = compare("ARO(pop_size=10),GTO(pop_size=10),DE(pop_size=7)", RecordingProblem(), curves=True, **options)
    final_n_eval = curves[curves["iteration"] == 5].groupby("algorithm", sort=False)["evaluations"].max()
    assert final_n_eval.tolist() == [10 + 5 * 10, 10 + 5 * 20, 7 + 5 * 7]
    assert "Evaluations" in capsys.readouterr().out
    assert list((tmp_path / "figures").glob("convergence*"))
    for algorithms, arguments, message in (
        ("CMAES", {}, "no iterations"),
        ("Menagerie", {}, "no iterations"),
        ("ARO", {"budget": 50}, "Omit --budget"),
        ("ARO", {"problems": "fronts/tnk"}, "several objectives"),
    ):
        with pytest.raises(StudyError, match=message):
            compare(algorithms, iterations=5, **arguments)


def test_curves_contain_best_values_so_far():
    instances = []

    def create_problem():
        instances.append(RecordingProblem())
        return instances[-1]

    curves = compare("GTO", create_problem, budget=100, runs=1, seed=SEED, curves=True)
    problem = instances[-1]
    best_values = np.minimum.accumulate(problem.formulas["F"](problem.evaluated_points))
    assert curves["f"].tolist() == best_values[curves["evaluations"] - 1].tolist()
    assert curves["evaluations"].max() == 100
    hypervolume_curves = compare("ARO", "fronts/tnk", budget=[100, 200], runs=1, seed=SEED, curves=True)
    assert hypervolume_curves.groupby("budget")["hypervolume"].is_monotonic_increasing.all()


def test_large_initial_error_does_not_affect_plot_range_or_ecdf_targets():
    errors = np.where(compute_checkpoints(1000) < 10, 1e12, 4000 - 3 * compute_checkpoints(1000))[None]
    figure = figures.plot_convergence({"A": errors}, 1000, {"A": {"color": "red", "gid": "a"}})
    assert np.log10(3800) < figure.axes[0].get_ylim()[1] <= 4
    targets = compute_ecdf_targets({"A": errors}, 1000)
    assert 3700 < targets[0] < 4000
    assert targets[-1] == pytest.approx(1000)


def test_dynamics_diversity_matches_recorded_positions(tmp_path):
    assert main(["dynamics", "--algorithms", "GTO", "--dim", "2", "--iterations", "9", "--out", str(tmp_path)]) == 0
    table = pd.read_csv(tmp_path / "dynamics.csv")
    positions = pd.read_csv(tmp_path / "positions.csv")
    members = positions[["first", "second"]].to_numpy().reshape(10, 30, 2)
    diversity = np.abs(members - np.median(members, axis=1, keepdims=True)).mean(axis=(1, 2)) / 10.24
    assert table["diversity"].tolist() == pytest.approx(diversity)
    assert len(list(tmp_path.glob("figures/*.svg"))) == 3
    assert table["exploitation"].tolist() == pytest.approx(1 - diversity / diversity.max())
    assert table["f"].iloc[-1] == pytest.approx(compare("GTO", "classic/f9", dim=2, iterations=9, runs=1)["f"].item())
    assert len(dynamics("DE", "engineering/spring", budget=200, variables=(3, 1))) > 2
    for options, message in (
        ({"algorithms": "CMAES"}, "no population"),
        ({"variables": (1, 99)}, "at most 30, got 99"),
    ):
        with pytest.raises(StudyError, match=message):
            dynamics(**options)


def test_list_value_is_not_swept_if_default_is_none(tmp_path):
    source = (
        CUSTOM_SEARCH_SOURCE
        + "\n@dataclass(kw_only=True, eq=False)\nclass MothsWithSteps(Moths):\n    steps: object = setting(None, 'x')\n"
    )
    (tmp_path / "custom.py").write_text(source)
    assert len(parse_algorithm_specs(f"{tmp_path}/custom.py:MothsWithSteps(steps=[0.1,0.01])")) == 1
    assert len(parse_algorithm_specs("Menagerie(pop_size=[10,20])")) == 2


def test_sweep_keeps_tiny_errors_and_default_value_is_no_ablation(tmp_path):
    algorithms = "SCDBO(pop_size=[5,12]),DBO,DBO(polish=False)"
    runs = compare(algorithms, "classic/f1", dim=2, budget=600, runs=1, seed=SEED, out=tmp_path).set_index("algorithm")
    sweep = pd.read_csv(tmp_path / "tables/sensitivity-1.csv", index_col="Problem").loc["classic/f1"]
    assert sweep["pop_size=12"] == pytest.approx(runs.loc["SCDBO(pop_size=12)", "f"], rel=1e-2, abs=0)
    assert sweep.max() < 1e-9
    assert not (tmp_path / "tables/ablation.csv").exists()
    with pytest.raises(StudyError, match=r"has classic/f1 \(D=2\) already"):
        compare("DBO", "classic/f1", dim=[2, 3], budget=600, runs=1, seed=SEED, out=tmp_path)
