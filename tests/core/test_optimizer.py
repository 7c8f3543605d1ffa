"""The interfaces that a new framework adapter, a new variable type and an ordinary pymoo problem rely on."""

import numpy as np
import pytest
from pymoo.optimize import minimize

from pymoo_bio import ALGORITHMS, SDARO, BlackBox, Log, Menagerie, Ordered, Stepped
from pymoo_bio.core.bayesian.observations import Observations
from pymoo_bio.core.bayesian.transforms.input import UnitCubeTransform
from pymoo_bio.core.objectives import MAXIMIZE, OptimizationConfig
from pymoo_bio.core.optimizer import Optimizer
from pymoo_bio.core.problem import ProblemSpec, RunConfig
from pymoo_bio.core.space import NamedSpace
from pymoo_bio.core.space.variable_types import RealType, deserialize_scalar_type
from pymoo_bio.integration.pymoo.problem_conversion import create_problem_spec
from tests.helpers.common import SEED, RecordingProblem, parametrize_algorithms

SPACE = NamedSpace({"a": RealType(0, 4), "b": RealType(0, 4)})
OPTIMIZATION_CONFIG = OptimizationConfig({"area": MAXIMIZE}, {"half_perimeter": (1.0, 4.0)}, equality_tolerance=1e-4)


def evaluate_rectangle(a, b):
    """Return the raw outputs of `OPTIMIZATION_CONFIG`."""
    return [a * b, a + b]


def run_minimal_adapter(search, problem_spec, function, budget, seed=SEED):
    """Act as a complete framework adapter with three pending trials, whose results arrive out of order."""
    optimizer = Optimizer(search, problem_spec, RunConfig(budget, n_workers=3, is_asynchronous=True))
    optimizer.start(seed)
    pending_trials = []
    for step in range(budget + 2):
        if step < budget:
            pending_trials.append(optimizer.ask(step / budget))
        if step >= 2:
            trial = pending_trials.pop(step % len(pending_trials))
            design = problem_spec.space.decode(trial.x[None])[0]
            optimizer.tell(trial, function(**design))
    optimizer.flush_batch()
    return optimizer.recommend()


@parametrize_algorithms
def test_optimizer_recommends_best_feasible_design_from_raw_outputs(name):
    recorded_outputs = []

    def evaluate_and_record(a, b):
        recorded_outputs.append(evaluate_rectangle(a, b))
        return recorded_outputs[-1]

    problem_spec = ProblemSpec(SPACE, OPTIMIZATION_CONFIG, input_constraint=lambda design: design["a"] > 0.5)
    best = run_minimal_adapter(ALGORITHMS[name].search(pop_size=8), problem_spec, evaluate_and_record, 37)
    expected_outputs = max(outputs for outputs in recorded_outputs if 1 <= outputs[1] <= 4)
    assert len(recorded_outputs) == 37
    assert best.outputs.tolist() == [expected_outputs]
    assert best.f[0] == -expected_outputs[0]
    assert best.X[0, 0] > 0.5


def test_recommend_includes_added_points():
    optimizer = Optimizer(SDARO.search(), ProblemSpec(SPACE, OPTIMIZATION_CONFIG), RunConfig())
    optimizer.start(SEED)
    positions = [np.array([2.0, 2.0]), np.array([3.0, 3.0])]
    optimizer.add(optimizer.create_points(positions, [evaluate_rectangle(2, 2), evaluate_rectangle(3, 3)]))
    assert optimizer.recommend().X.tolist() == [[2, 2]]


@pytest.mark.parametrize("input_constraint", [None, lambda x: True])
def test_range_and_equality_constraints_get_one_model_each(input_constraint):
    def evaluate_design(x):
        return {"cost": x, "two_sided": 10 * x, "one_sided": x * x, "equality": np.sin(x)}

    constraint_bounds = {"two_sided": (2, 8), "one_sided": (None, 0.5), "equality": 0.25}
    problem = BlackBox(
        evaluate_design, {"x": (0, 1)}, minimize="cost", subject_to=constraint_bounds, allowed=input_constraint
    )
    optimizer = minimize(problem, Menagerie(), ("n_eval", 3), seed=SEED).algorithm._run.optimizer
    points = optimizer.archive.create_snapshot().get_latest_points()
    assert points.outputs.tolist() == [list(evaluate_design(x).values()) for x in points.X[:, 0]]

    problem_spec = create_problem_spec(problem)
    transform = UnitCubeTransform(problem_spec.box, np.zeros(1, bool))
    range_constraints = Observations(points, transform, problem_spec.optimization_config).range_constraints
    assert [constraint.lower_bound for constraint in range_constraints] == [(2 - 8) / 2, -np.inf, -2e-4]
    equality_values = points.constraints[:, range_constraints[2].column]
    assert equality_values == pytest.approx(np.sin(points.X[:, 0]) / 0.25 - 1 - 1e-4)


@pytest.mark.parametrize(
    "variable",
    [(0, 2), Log(1, 9), Log(1, 99, whole=True), range(5), Stepped(1, 2, 0.1), [3, 1], Ordered(["a", "b"]), ["a", None]],
)
def test_variable_type_round_trips_through_description(variable):
    def sample_labels(variable_type):
        values = variable_type.sample(20, np.random.default_rng(SEED))
        return [variable_type.to_label("x", value) for value in values]

    [original_type] = create_problem_spec(BlackBox(None, {"x": variable})).space.variable_types
    restored_type = deserialize_scalar_type(original_type.to_description(), not original_type.is_categorical)
    labels = sample_labels(original_type)
    assert type(restored_type) is type(original_type)
    assert sample_labels(restored_type) == labels
    assert len(set(labels)) > 1


@pytest.mark.parametrize("algorithm_class", [Menagerie, SDARO])
def test_user_attributes_of_problem_do_not_affect_run(algorithm_class):
    # Names that a run could mistake for hooks of the problem.
    names = "n_workers keeps_time_limit follow stream answers_for past_of recommended has_diverged after_interrupt"
    names += " conclude in_pymoos_terms output_names restated still_failing restriction definition_parts workers"
    reference_problem = RecordingProblem()
    annotated_problem = RecordingProblem()
    vars(annotated_problem).update(dict.fromkeys(names.split(), True) | {"n_workers": None})
    for problem in (reference_problem, annotated_problem):
        algorithm = algorithm_class(sampling=[{"x1": 0, "x2": 0, "x3": 1, "F": 2}])
        minimize(problem, algorithm, ("n_eval", 12), seed=SEED, progress=True)
    assert np.array_equal(reference_problem.evaluated_points, annotated_problem.evaluated_points)


def test_blackbox_exposes_only_documented_members():
    public_names = {name for name in dir(BlackBox(None, [(0, 1)])) if not name.startswith("_")}
    inherited_names = set(dir(RecordingProblem()))
    arguments = {"function", "workers", "timeout", "journal", "retry_failed", "verify"}
    methods = {"add", "best", "close", "decode", "evaluated", "history", "pending", "report", "suggest"}
    methods |= {"covariance", "parameters", "predict", "recommend", "remove", "verify_results"}
    assert public_names - inherited_names == arguments | methods | {"n_workers", "output_names"}
