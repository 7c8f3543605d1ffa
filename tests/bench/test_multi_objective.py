"""Tests of multi-objective studies."""

import numpy as np
import pandas as pd
import pytest
from pymoo.indicators.hv import HV
from pymoo.indicators.igd_plus import IGDPlus

from bio_bench import StudyError, compare
from problems import get_problem
from tests.helpers.common import SEED, RecordingProblem, two_spheres


@pytest.mark.parametrize("name", ["Menagerie", "SDARO", "NSGA2", "SMSEMOA", "GDE3", "NSGA3", "Random", "ng:DE"])
def test_indicators_equal_pymoo_indicators_of_all_evaluated_points(name):
    instances = []
    dtlz2 = get_problem("dtlz/dtlz2", n_obj=2, n_var=3)

    def create_problem():
        instances.append(RecordingProblem(f=dtlz2.evaluate, n_obj=2, xl=0, xu=1))
        instances[-1]._calc_pareto_front = dtlz2.pareto_front
        return instances[-1]

    run = compare(name, create_problem, budget=133, runs=1, seed=SEED).loc[0]
    F = dtlz2.evaluate(instances[-1].evaluated_points)
    assert len(F) == run["n_eval"] == 133
    assert run["hypervolume"] == pytest.approx(HV(ref_point=np.array([1.1, 1.1]))(F) / 1.21, rel=1e-6)
    assert run["igd_plus"] == pytest.approx(IGDPlus(dtlz2.pareto_front())(F), rel=1e-5)


def test_report_contains_feasible_nondominated_designs(tmp_path):
    compare("Menagerie,Random", "fronts/tnk,dtlz/dtlz2(n_obj=5)", budget=50, runs=1, seed=SEED, out=tmp_path)
    designs = pd.read_csv(next(tmp_path.rglob("*front*tnk*.csv")))
    F, G = get_problem("fronts/tnk").evaluate(designs[["x1", "x2"]].to_numpy())
    np.testing.assert_allclose(designs[["objective1", "objective2"]], F)
    assert len(F) > 5
    assert (G <= 1e-12).all()
    assert not (F[:, None] < F).all(axis=2).any()
    assert "hypervolume" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("algorithms", "problems", "message"),
    [
        ("NSGA2", "classic/f1", "objective"),
        ("CMAES", RecordingProblem(f=two_spheres, n_obj=2), "objective"),
        ("SDARO+polish", "fronts/tnk", "polish"),
    ],
)
def test_unsupported_objective_count_raises(algorithms, problems, message):
    with pytest.raises(StudyError, match=message):
        compare(algorithms, problems, budget=20, runs=1)
