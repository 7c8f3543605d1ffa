"""When a run on a BlackBox stops, which evaluations it stores, and what it reports."""

import signal
import sys
import threading
import traceback
import warnings
from concurrent.futures import ThreadPoolExecutor, as_completed, wait

import numpy as np
import pytest
from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.optimize import minimize

from pymoo_bio import ALGORITHMS, ARO, BlackBox, Menagerie
from pymoo_bio.exceptions import EvaluationError, InfeasibleResultWarning
from tests.helpers.common import SEED, RecordingProblem, parametrize_algorithms, shifted_sphere, wait_until

pytestmark = pytest.mark.filterwarnings("ignore::pymoo_bio.exceptions.EvaluationWarning")

UNIT_SQUARE = [(0, 1)] * 2
parametrize_algorithm_classes = pytest.mark.parametrize("algorithm_class", [Menagerie, ARO, GA])


@pytest.mark.parametrize(
    "create_algorithm", [Menagerie, lambda: ARO(64), lambda: GA(64)], ids=["Menagerie", "ARO", "GA"]
)
def test_quick_failures_that_finish_first_do_not_stop_run(create_algorithm):
    started_calls = []

    def simulate(x):
        started_calls.append(x)
        if x[0] > 0.5:
            raise RuntimeError("no mesh")
        wait_until(lambda: len(started_calls) >= 64)
        return x.sum()

    with ThreadPoolExecutor(64) as executor:
        problem = BlackBox(simulate, UNIT_SQUARE, workers=executor)
        assert minimize(problem, create_algorithm(), ("n_eval", 128), seed=SEED).X[0] <= 0.5


@parametrize_algorithm_classes
@pytest.mark.parametrize("has_file", [False, True])
def test_name_error_after_successes_stops_run_without_outdating_results(algorithm_class, has_file, tmp_path):
    namespace = {}

    def define_objective(expression):
        exec(f"def compute_objective(x): return {expression}", namespace)

    exec("def simulate(x): return compute_objective(x)", namespace)
    problem = BlackBox(namespace["simulate"], UNIT_SQUARE, journal=tmp_path / "j" if has_file else None)
    define_objective("x.sum()")
    problem.evaluate(np.random.default_rng(SEED + 1).random((10, 2)))
    define_objective("y.sum()")
    with pytest.raises(EvaluationError, match=r"(?s)cannot be verified.*NameError"):
        minimize(problem, algorithm_class(), ("n_eval", 300), seed=SEED)
    assert len(problem.history()) == 10
    expected_result = minimize(BlackBox(lambda x: x.sum(), UNIT_SQUARE), algorithm_class(), ("n_eval", 100), seed=SEED)
    define_objective("x.sum()")
    result = minimize(problem, algorithm_class(), ("n_eval", 100), seed=SEED)
    assert result.X.tolist() == expected_result.X.tolist()


@pytest.mark.parametrize(("error_class", "max_failure_count"), [(ImportError, 20), (RuntimeError, 160)])
def test_expired_licence_stops_run_and_same_script_resumes(error_class, max_failure_count, tmp_path):
    licence_path = tmp_path / "licence"
    calls = []

    def simulate(x):
        calls.append(x)
        if len(calls) > 40 and not licence_path.exists():
            raise error_class(f"no licence at call {len(calls)}")
        return x.sum()

    def run_script(journal_path):
        with BlackBox(simulate, UNIT_SQUARE, journal=journal_path) as problem:
            return minimize(problem, ARO(10), ("n_eval", 250), seed=SEED)

    with pytest.raises(EvaluationError, match=r"(?s)last \d+ evaluations all failed.*no licence"):
        run_script(tmp_path / "j")
    licence_path.touch()
    assert 20 <= len(calls) - 40 <= max_failure_count
    assert run_script(tmp_path / "j").X.tolist() == run_script(None).X.tolist()


@parametrize_algorithms
def test_optimum_at_boundary_of_failure_region_does_not_stop_run(name):
    problem = BlackBox(lambda x: None if x.sum() < 1 else x @ x, UNIT_SQUARE)
    assert minimize(problem, ALGORITHMS[name](), ("n_eval", 400), seed=SEED).algorithm.evaluator.n_eval == 400


@pytest.mark.parametrize(
    "should_fail", [lambda x: (x == 0).any(), lambda x: x @ x < 0.1], ids=["on bounds", "in a corner"]
)
def test_exceptions_around_optimum_do_not_stop_run(should_fail):
    def simulate(x):
        if should_fail(x):
            raise AttributeError("no solution")
        return x.dot(x)

    problem = BlackBox(simulate, UNIT_SQUARE * 3)
    assert minimize(problem, Menagerie(), ("n_eval", 200), seed=SEED).algorithm.evaluator.n_eval == 200


def create_timed_function(clock):
    """Return a function that advances `clock` by one second per call."""

    def simulate(x):
        clock.append(x)
        return x.sum()

    return simulate


@parametrize_algorithm_classes
def test_no_call_starts_after_time_limit(algorithm_class, clock):
    problem = BlackBox(create_timed_function(clock), UNIT_SQUARE)
    result = minimize(problem, algorithm_class(), ("time", 10), seed=SEED)
    assert len(problem.history()) == 10
    assert result.F[0] == problem.history()["F"].min()
    if algorithm_class is not GA:
        assert result.algorithm.evaluator.n_eval == 10


@parametrize_algorithm_classes
def test_time_limit_without_success_raises_error(algorithm_class, clock):
    with pytest.raises(EvaluationError, match=r"No evaluation succeeded.*returned None"):
        minimize(BlackBox(lambda x: clock.append(x), UNIT_SQUARE), algorithm_class(), ("time", 5), seed=SEED)


def test_time_limit_is_exceeded_by_at_most_one_call_per_worker(clock):
    with ThreadPoolExecutor(4) as executor:
        problem = BlackBox(create_timed_function(clock), UNIT_SQUARE, workers=executor)
        minimize(problem, ARO(), ("time", 10), seed=SEED)
    assert 10 <= len(problem.history()) <= 10 + 4


@pytest.fixture
def exit_on_sigterm():
    previous_handler = signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    yield
    signal.signal(signal.SIGTERM, previous_handler)


@pytest.mark.skipif(threading.current_thread() is not threading.main_thread(), reason="signals need the main thread")
@pytest.mark.usefixtures("exit_on_sigterm")
def test_system_exit_ends_run_from_signal_handler_but_is_failure_from_function():
    def simulate(x):
        if x[0] == 0.1:
            sys.exit("no mesh")
        if x[0] == 0.3:
            signal.raise_signal(signal.SIGTERM)
        return x[0]

    problem = BlackBox(simulate, [(0, 1)])
    with pytest.raises(SystemExit, match="143"):
        minimize(problem, ARO(sampling=[[0.1], [0.2], [0.3]]), ("n_eval", 20))
    assert problem.history()["failure"].tolist() == ["SystemExit: no mesh", ""]


def is_main_thread_executing(function):
    current_frame = sys._current_frames()[threading.main_thread().ident]
    return any(frame.f_code is function.__code__ for frame, _ in traceback.walk_stack(current_frame))


def test_executor_calls_that_finish_after_interrupt_are_stored():
    started_values = []
    barrier = threading.Barrier(4)
    interrupt_handled = threading.Event()

    def simulate(x):
        started_values.append(x[0])
        if not interrupt_handled.is_set() and barrier.wait() == 0:
            wait_until(lambda: is_main_thread_executing(wait))  # so all calls have been submitted
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            wait_until(lambda: is_main_thread_executing(as_completed))
            interrupt_handled.set()
        wait_until(interrupt_handled.is_set)
        return x[0]

    previous_handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits SIG_IGN
    with ThreadPoolExecutor(4) as executor, pytest.raises(KeyboardInterrupt):
        problem = BlackBox(simulate, [(0, 1)], workers=executor)
        minimize(problem, ARO(), ("n_eval", 50), seed=SEED)
    signal.signal(signal.SIGINT, previous_handler)
    assert sorted(problem.history()["x1"]) == sorted(started_values)
    assert len(started_values) == 4


@parametrize_algorithm_classes
@pytest.mark.parametrize(("has_file", "hint"), [(False, "call minimize again"), (True, "run the same script again")])
def test_interrupt_message_has_best_design_and_resume_hint(algorithm_class, has_file, hint, tmp_path):
    calls = []

    def simulate(x):
        calls.append(x)
        if len(calls) == 8:
            raise KeyboardInterrupt
        return x[0]

    problem = BlackBox(simulate, [(0, 1)], journal=tmp_path / "j" if has_file else None)
    with pytest.raises(KeyboardInterrupt, match=hint) as exception_info:
        minimize(problem, algorithm_class(), ("n_eval", 50), seed=SEED)
    best_value = float(problem.history()["F"].min())
    expected_text = f"The best design so far is {{'x1': {best_value!r}}}, with F = {best_value:.7g}."
    assert expected_text in str(exception_info.value)
    assert exception_info.traceback[-1].name != simulate.__name__


@parametrize_algorithms
def test_interrupted_run_on_pymoo_problem_reports_best_design_and_resumes(name):
    def compute_objective(X):
        if len(problem.batches) == 3:
            raise KeyboardInterrupt
        return shifted_sphere(X)

    problem = RecordingProblem(f=compute_objective)
    algorithm = ALGORITHMS[name](8)
    with pytest.raises(KeyboardInterrupt, match=r"algorithm\.run") as exception_info:
        minimize(problem, algorithm, ("n_eval", 60), seed=SEED, copy_algorithm=False)
    assert f"F = {shifted_sphere(np.vstack(problem.batches[:2])).min():.7g}" in str(exception_info.value)
    assert algorithm.run().F == minimize(RecordingProblem(), ALGORITHMS[name](8), ("n_eval", 60), seed=SEED).F


@parametrize_algorithm_classes
@pytest.mark.parametrize(
    ("compute_constraints", "reason"),
    [
        (lambda x: [x - 2, 2 - x, 3 - x], "No evaluation met G2, G3"),
        (lambda x: [x - 0.3, 0.7 - x, -1], "Each constraint was met by some design, but no design met all of them"),
    ],
)
def test_infeasibility_warning_names_constraints_and_closest_design(algorithm_class, compute_constraints, reason):
    problem = BlackBox(lambda x: {"F": x, "G": compute_constraints(x)}, {"x": (0, 1)}, n_ieq_constr=3)
    message = rf"res.X is None. {reason}. The closest design is \{{'x'"
    with pytest.warns(InfeasibleResultWarning, match=message) as caught_warnings:
        assert minimize(problem, algorithm_class(), ("n_eval", 40), seed=SEED).X is None
    assert len(caught_warnings) == 1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        closest_design = minimize(problem, algorithm_class(), ("n_eval", 40), seed=SEED, return_least_infeasible=True).X
    assert str(problem.decode(closest_design)) in str(caught_warnings[0].message)


def test_infeasibility_warning_truncates_long_lists():
    problem = BlackBox(lambda x: {"F": 0, "G": 1 + x}, [(0, 1)] * 100, n_ieq_constr=100)
    with pytest.warns(InfeasibleResultWarning, match="'x8': .* and 92 more") as caught_warnings:
        minimize(problem, ARO(), ("n_eval", 5), seed=SEED)
    assert len(str(caught_warnings[0].message)) < 800


@parametrize_algorithm_classes
def test_failures_before_interrupt_are_not_retried_even_without_success(algorithm_class, tmp_path, capsys):
    calls = []

    def simulate(x):
        calls.append(x[0])
        if len(calls) == 6:
            raise KeyboardInterrupt
        return None if len(calls) < 6 else x[0]

    def run_script(budget):
        has_progress_bar = algorithm_class is not GA
        with BlackBox(simulate, [(0, 1)], journal=tmp_path / "j") as problem:
            minimize(problem, algorithm_class(pop_size=10), ("n_eval", budget), seed=SEED, progress=has_progress_bar)

    with pytest.raises(KeyboardInterrupt):
        run_script(10)
    run_script(10)
    assert len(calls) == 11
    assert len(set(calls)) == 10
    if algorithm_class is Menagerie:
        run_script(12)
        final_progress_line = capsys.readouterr().err.split("\r")[-1]
        assert "12/12" in final_progress_line
        assert "5 failed" in final_progress_line


def test_all_failures_are_retried_after_run_ends_without_success(tmp_path):
    calls = []

    def simulate(x):
        calls.append(x[0])
        if len(calls) == 3:
            raise KeyboardInterrupt
        return x[0] if (tmp_path / "licence").exists() else None

    problem = BlackBox(simulate, [(0, 1)])
    for error_class in (KeyboardInterrupt, EvaluationError):
        with pytest.raises(error_class):
            minimize(problem, ARO(), ("n_eval", 8), seed=SEED)
    (tmp_path / "licence").touch()
    minimize(problem, ARO(), ("n_eval", 8), seed=SEED)
    assert problem.history()["feasible"].sum() == 8
