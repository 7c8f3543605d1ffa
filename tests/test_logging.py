"""The events that a run logs, and the hierarchy of the warning and exception classes."""

import logging
import warnings

import numpy as np
import pytest
from pymoo.optimize import minimize

import nevergrad_bio
from bio_bench import StudyError
from pymoo_bio import SDARO, BlackBox, Menagerie, exceptions
from tests.helpers.common import SEED, RecordingProblem, shifted_sphere


@pytest.fixture(autouse=True)
def capture_debug_records(caplog):
    caplog.set_level(logging.DEBUG, logger="pymoo_bio")


def select_records(caplog, text):
    return [record for record in caplog.records if text in record.getMessage()]


def test_pymoo_run_logs_start_and_end(caplog):
    minimize(RecordingProblem(), SDARO(10), ("n_eval", 35), seed=SEED)
    assert caplog.messages == ["Starting SDARO with n_var=3 and n_obj=1.", "SDARO finished after 35 evaluations."]


def test_nevergrad_run_logs_start(caplog):
    nevergrad_bio.SDARO(2, budget=5).minimize(shifted_sphere)
    assert "Starting SDARO with n_var=2 and n_obj=1." in caplog.messages


@pytest.mark.filterwarnings("ignore::pymoo_bio.exceptions.EvaluationWarning")
def test_blackbox_logs_each_evaluation_once_and_below_warning_level(caplog):
    problem = BlackBox(lambda x: 1 / x, {"x": (0, 1)})
    problem.evaluate([{"x": 0.5}, {"x": 0.0}, {"x": 0.5}])
    success, failure = caplog.records
    assert (success.levelname, success.getMessage()) == ("DEBUG", "Evaluation 1 at [0.5] succeeded.")
    assert failure.levelname == "INFO"
    assert failure.getMessage().startswith("Evaluation 2 at [0.0] failed: ZeroDivisionError")


def test_only_resumed_run_logs_verification_and_resumption(caplog, tmp_path):
    for budget, expected_count in ((6, 0), (8, 1)):
        with BlackBox(shifted_sphere, [(0, 1)] * 2, journal=tmp_path / "run.sqlite") as problem:
            minimize(problem, Menagerie(), ("n_eval", budget), seed=SEED)
        assert len(select_records(caplog, "Verification: the function reproduces")) == expected_count
        assert len(select_records(caplog, "Resuming a stored run: loaded 6 evaluations")) == expected_count


@pytest.mark.parametrize(("noise_std", "expected_count"), [(0, 0), (0.1, 1)])
def test_menagerie_logs_noise_only_if_detected(caplog, noise_std, expected_count):
    rng = np.random.default_rng(SEED)
    problem = RecordingProblem(f=lambda X: shifted_sphere(X) + noise_std * rng.standard_normal(len(X)))
    minimize(problem, Menagerie(), ("n_eval", 15), seed=SEED)
    assert len(select_records(caplog, "Detected noise")) == expected_count


def test_menagerie_logs_switch_to_portfolio_once(caplog):
    minimize(RecordingProblem(n_var=2), Menagerie(), ("n_eval", 400), seed=SEED)
    assert len(select_records(caplog, "Switching from Bayesian optimization to the portfolio")) == 1


def test_all_classes_derive_from_the_package_base_classes():
    for cls in [StudyError, *(getattr(exceptions, name) for name in exceptions.__all__)]:
        base = exceptions.PymooBioWarning if cls.__name__.endswith("Warning") else exceptions.PymooBioError
        assert issubclass(cls, base)


def test_warning_filter_turns_infeasible_result_into_error():
    problem = BlackBox(lambda x: {"F": x, "G": 1.0}, {"x": (0, 1)}, n_ieq_constr=1)
    with warnings.catch_warnings(), pytest.raises(exceptions.InfeasibleResultWarning):
        warnings.simplefilter("error", exceptions.InfeasibleResultWarning)
        minimize(problem, SDARO(5), ("n_eval", 10), seed=SEED)
