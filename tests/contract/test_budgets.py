"""Every algorithm respects pymoo's budgets and terminations."""

import numpy as np
from numpy.testing import assert_array_equal
from pymoo.core.termination import TerminateIfAll, TerminateIfAny
from pymoo.termination import get_termination
from pymoo.termination.collection import TerminationCollection

from tests.helpers.common import RecordingProblem, parametrize_variants, shifted_sphere
from tests.helpers.pymoo_helpers import BUDGET, record_evaluated_points, run_algorithm


@parametrize_variants
def test_evaluation_count_equals_budget(name, options):
    for budget in (1, 7, 8, 9, 53, 211):
        problem = RecordingProblem()
        result = run_algorithm(name, options, problem, ("n_eval", budget))
        assert len(problem.evaluated_points) == budget
        assert result.algorithm.evaluator.n_eval == budget
        assert result.F[0] == shifted_sphere(problem.evaluated_points).min()
        assert len(result.pop) == min(budget, 8)


@parametrize_variants
def test_callback_history_and_display_report_every_generation(name, options, capsys):
    calls = []

    def record_call(algorithm):
        calls.append((algorithm.n_gen, algorithm.opt[0].f))

    result = run_algorithm(
        name, options, RecordingProblem(), ("n_gen", 4), callback=record_call, save_history=True, verbose=True
    )
    assert [generation for generation, _ in calls] == [1, 2, 3, 4]
    assert [(snapshot.n_gen, snapshot.opt[0].f) for snapshot in result.history] == calls
    second_population = result.history[1].pop
    assert_array_equal(second_population.get("F")[:, 0], shifted_sphere(second_population.get("X")))
    header_line_count = 3
    assert len(capsys.readouterr().out.splitlines()) == header_line_count + 4


@parametrize_variants
def test_combined_termination_behaves_like_its_binding_criterion(name, options):
    evaluation_limit = get_termination("n_eval", BUDGET)
    expected = record_evaluated_points(name, options)

    with_generation_limit = TerminationCollection(get_termination("n_gen", 10_000), evaluation_limit)
    assert_array_equal(record_evaluated_points(name, options, with_generation_limit), expected)

    with_time_limit = TerminateIfAny(get_termination("time", 1e6), evaluation_limit)
    assert_array_equal(record_evaluated_points(name, options, with_time_limit), expected)

    both_limits = TerminateIfAll(get_termination("n_eval", 10), get_termination("n_gen", 4))
    result = run_algorithm(name, options, RecordingProblem(), both_limits)
    assert result.algorithm.n_gen == 5  # pymoo increments its counter after the last generation


@parametrize_variants
def test_target_time_and_default_terminations_end_run(name, options):
    assert run_algorithm(name, options, RecordingProblem(), ("fmin", 0.5)).F[0] <= 0.5
    assert run_algorithm(name, options, RecordingProblem(), ("time", 0.02)).exec_time >= 0.02
    constant_problem = RecordingProblem(f=lambda X: np.ones(len(X)))
    assert 30 < run_algorithm(name, options, constant_problem, None).algorithm.n_gen < 40
