"""Compare `suggest` with Optuna's Gaussian-process sampler and Ax, in eight ask/tell rounds of six noisy evaluations.

    python benchmarks/experiments/noisy.py [--algorithms suggest OptunaGP Ax outliers]

Every output of each problem of `simulations` gets Gaussian noise, whose standard deviation is 2% or 10% of the output's
robust scale over the box. A run's result is the true value of its recommendation. Optuna has no model-based
recommendation, so its best measured design is used. `outliers` is `suggest` with a gross error in 5% of the rows.

A noisy measurement cannot show that an equality constraint holds exactly, so its tolerance is one standard deviation of
its noise.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import moocore
import numpy as np
import pandas as pd

import trials
from bio_bench.baselines.from_ax import AxExperiment
from bio_bench.baselines.from_optuna import run_optuna
from bio_bench.recorder import NOISELESS_OUTPUT_KEY, RunRecorder
from problems import list_problems
from pymoo_bio import BlackBox
from pymoo_bio.core.bayesian.observations import compute_robust_scale
from pymoo_bio.core.points import Array, Points

ROUND_COUNT = 8
BATCH_SIZE = 6
BUDGET = ROUND_COUNT * BATCH_SIZE
NOISE_PERCENTS = (2, 10)
OUTLIER_PROBABILITY = 0.05  # per row

_OUTLIER_SIZE_BOUNDS = (5, 50)
"""The bounds of an outlier's log-uniform error, in multiples of the output's robust scale."""

_SCALE_SAMPLE_SIZE = 200
"""The number of uniform points from which the robust scale of each output is estimated."""

_COVERAGE_SAMPLE_SIZE = 30
"""The number of uniform points at which the coverage of the prediction intervals is measured."""

AX_PROBLEMS = [
    f"simulations/{name}"
    for name in (
        *("antireflection", "oven_pid", "antenna_match"),
        *("low_pass", "gas_turbine", "servo_loop"),
        *("furnace", "sampled_pid"),
        *("steam_cycle", "water_tower"),
        *("heat_mirror", "harmonic_trap"),
    )
]
"""The problems on which Ax runs: small ones of each category, including a held-out one."""


class NoisyRunRecorder(RunRecorder):
    """A recorder that adds noise and outliers to the outputs. `measured_batches` has the noisy results.

    An array of `outputs` has a row per point, and a column for each value of F, G and H.
    """

    def __init__(self, problem_name: str, seed: int, noise_percent: float, outlier_probability: float = 0.0) -> None:
        super().__init__(trials.create_problem(problem_name, seed), BUDGET)
        self._reference_problem = trials.create_problem(problem_name, 0)
        self._first_inequality_column = self.problem.n_obj
        self._first_equality_column = self.problem.n_obj + self.problem.n_ieq_constr
        sample_points = self.sample_uniform_points(np.random.default_rng(0), _SCALE_SAMPLE_SIZE)
        sample_outputs = self.compute_true_outputs(sample_points)
        self._output_scales = compute_robust_scale(sample_outputs[np.isfinite(sample_outputs).all(axis=1)])
        self._noise_stds = noise_percent / 100 * self._output_scales
        self._outlier_probability = outlier_probability
        equality_noise_stds = self._noise_stds[self._first_equality_column :]
        self.equality_tolerance = equality_noise_stds.max(initial=self.equality_tolerance)
        self._noise_rng, self._outlier_rng = np.random.default_rng(seed).spawn(2)
        self.measured_batches: list[Points] = []

    def sample_uniform_points(self, rng: np.random.Generator, point_count: int) -> Array:
        return self.space.box.scale(rng.random((point_count, self.problem.n_var)))

    def compute_true_outputs(self, X: Array) -> Array:
        """Compute the outputs at the coordinates `X` without noise, and without using the budget."""
        out = self._reference_problem.evaluate(
            self.space.decode(X), return_values_of=["F", "G", "H"], return_as_dictionary=True
        )
        return np.hstack([out.get(NOISELESS_OUTPUT_KEY, out["F"]), out["G"], out["H"]])

    def compute_true_points(self, X: Array) -> Points:
        return self.evaluate_points(X, self._split_outputs(self.compute_true_outputs(X)))

    def evaluate(self, X: Array, *args: Any, **kwargs: Any) -> dict[str, Array]:
        out = super().evaluate(X, *args, **kwargs)
        outputs = np.hstack([out[key] for key in "FGH"])
        outputs += self._noise_stds * self._noise_rng.standard_normal(outputs.shape)
        is_outlier = self._outlier_rng.random(len(X)) < self._outlier_probability
        for row in np.flatnonzero(is_outlier):
            column = self._outlier_rng.integers(outputs.shape[1])
            relative_size = np.exp(self._outlier_rng.uniform(*np.log(_OUTLIER_SIZE_BOUNDS)))
            sign = self._outlier_rng.choice([-1, 1])
            outputs[row, column] += sign * relative_size * self._output_scales[column]
        self.measured_batches.append(self.evaluate_points(X, self._split_outputs(outputs)))
        return self._split_outputs(outputs)

    def score_recommendation(self, X_recommended: Array) -> trials.RunMetrics:
        """Return the true metrics of the recommended coordinates.

        "feasible" is the fraction of them that are feasible, or NaN if there are none. "cv" is 0 if any is feasible,
        and otherwise 1. "first" is the true `f` of the run's first feasible design.
        """
        evaluated_points = self.compute_true_points(Points.join(self.measured_batches).X)
        feasible_fraction = math.nan
        if len(X_recommended):
            feasible_fraction = (self.compute_true_points(X_recommended).cv == 0).mean()
        X_feasible = evaluated_points.X[evaluated_points.cv == 0]
        first_feasible_loss = self._compute_true_loss(X_feasible[:1])
        return {
            "f": self._compute_true_loss(X_recommended),
            "cv": 0.0 if feasible_fraction > 0 else 1.0,
            "feasible": feasible_fraction,
            "first": first_feasible_loss,
        }

    def _compute_true_loss(self, X: Array) -> float:
        """Compute the true objective of one design, or 1 minus the true hypervolume of a front.

        The loss is infinite if no row of `X` is feasible.
        """
        recorder = RunRecorder(self._reference_problem, max(len(X), 1))
        recorder.equality_tolerance = self.equality_tolerance
        if len(X):
            recorder.evaluate(X)
        if recorder.best_key.cv != 0:
            return math.inf
        return float(trials.compute_run_metrics(recorder)["f"])

    def _split_outputs(self, outputs: Array) -> dict[str, Array]:
        F, G, H = np.split(outputs, [self._first_inequality_column, self._first_equality_column], axis=1)
        return {"F": F, "G": G, "H": H}


def run_ask_tell_rounds(recorder: NoisyRunRecorder, seed: int) -> BlackBox:
    """Run all rounds of `suggest` and `add` on a BlackBox without a function, and return it."""
    adapter = trials.BlackBoxAdapter(recorder)
    black_box = adapter.create_black_box(is_ask_tell=True)
    output_names = black_box.output_names
    for _ in range(ROUND_COUNT):
        suggestions = black_box.suggest(BATCH_SIZE, seed=seed, budget=BUDGET)
        rows = suggestions.drop(columns=output_names).to_dict("records")
        for row in rows:
            out = adapter.evaluate_design(row)
            if out is None:
                row.update(dict.fromkeys(output_names, "failed"))
            else:
                row.update(zip(output_names, np.hstack(list(out.values()))))
        black_box.add(rows)
    return black_box


def encode_designs(recorder: NoisyRunRecorder, table: pd.DataFrame) -> Array:
    """Return the coordinates, with shape (n, n_var), of a `table` whose first columns are the variables."""
    designs = table.iloc[:, : recorder.problem.n_var]
    if designs.empty:
        return np.empty((0, recorder.problem.n_var))
    if hasattr(recorder.problem, "vars"):
        return recorder.space.encode(designs.to_dict("records"))
    return recorder.space.encode(designs.to_numpy())


def compute_coverage(recorder: NoisyRunRecorder, black_box: BlackBox, designs: pd.DataFrame) -> float:
    """Compute the fraction of the true outputs of `designs` that lie in the intervals of `predict`.

    Designs whose evaluation fails are excluded. The result is NaN if no design remains.
    """
    true_outputs = recorder.compute_true_outputs(encode_designs(recorder, designs))
    predictions = black_box.predict(designs)
    lower = predictions[[f"{name} (low)" for name in black_box.output_names]].to_numpy()
    upper = predictions[[f"{name} (high)" for name in black_box.output_names]].to_numpy()
    is_successful = np.isfinite(true_outputs).all(axis=1)
    if not is_successful.any():
        return math.nan
    is_covered = (lower <= true_outputs) & (true_outputs <= upper)
    return is_covered[is_successful].mean()


def run_suggest_campaign(recorder: NoisyRunRecorder, seed: int) -> trials.RunMetrics:
    """Return the metrics of `recommend`, and the coverage of `predict` at uniform designs and the next suggestions."""
    black_box = run_ask_tell_rounds(recorder, seed)
    metrics = recorder.score_recommendation(encode_designs(recorder, black_box.recommend()))
    success_count = black_box.history()["failure"].eq("").sum()
    if success_count < BATCH_SIZE:
        return metrics | {"covered anywhere": math.nan, "covered next": math.nan}
    X_uniform = recorder.sample_uniform_points(np.random.default_rng(seed), _COVERAGE_SAMPLE_SIZE)
    uniform_designs = pd.DataFrame([black_box.decode(x) for x in recorder.space.decode(X_uniform)])
    next_suggestions = black_box.suggest(BATCH_SIZE, seed=seed)
    return metrics | {
        "covered anywhere": compute_coverage(recorder, black_box, uniform_designs),
        "covered next": compute_coverage(recorder, black_box, next_suggestions),
    }


def run_optuna_campaign(recorder: NoisyRunRecorder, seed: int) -> trials.RunMetrics:
    """Return the metrics of the best design or the front, as selected by the noisy measurements."""
    run_optuna(recorder, seed, "GPSampler", batch=BATCH_SIZE)
    points = Points.join(recorder.measured_batches)
    feasible_points = points[points.cv == 0]
    if len(feasible_points) and points.F is not None:
        best_points = feasible_points[moocore.is_nondominated(feasible_points.F)]
    else:
        best_points = feasible_points.select_best()
    return recorder.score_recommendation(best_points.X)


def run_ax_campaign(recorder: NoisyRunRecorder, seed: int) -> trials.RunMetrics:
    experiment = AxExperiment(recorder, seed)
    experiment.run(BATCH_SIZE)
    return recorder.score_recommendation(experiment.recommend_points())


class CampaignConfig(NamedTuple):
    """An algorithm of this experiment. `run_count` overrides `--runs`, and the `libraries`' versions are recorded."""

    run_campaign: Callable[[NoisyRunRecorder, int], trials.RunMetrics]
    run_count: int
    libraries: tuple[str, ...] = ()
    outlier_probability: float = 0.0


CONFIG_BY_ALGORITHM = {
    "suggest": CampaignConfig(run_suggest_campaign, run_count=10),
    "outliers": CampaignConfig(run_suggest_campaign, run_count=10, outlier_probability=OUTLIER_PROBABILITY),
    "OptunaGP": CampaignConfig(run_optuna_campaign, run_count=5, libraries=("optuna",)),
    "Ax": CampaignConfig(run_ax_campaign, run_count=3, libraries=("ax-platform", "botorch")),
}


def run_once(algorithm: str, noise_percent: float, problem_name: str, seed: int) -> dict[str, trials.RunMetrics]:
    config = CONFIG_BY_ALGORITHM[algorithm]
    recorder = NoisyRunRecorder(problem_name, seed, noise_percent, config.outlier_probability)
    return {algorithm: config.run_campaign(recorder, seed)}


def main() -> None:
    arguments = trials.parse_arguments(__doc__, list_problems("simulations"), CONFIG_BY_ALGORITHM)
    for algorithm in arguments.algorithms:
        config = CONFIG_BY_ALGORITHM[algorithm]
        problem_names = arguments.problems
        if algorithm == "Ax":
            problem_names = [name for name in problem_names if name in AX_PROBLEMS]
        for noise_percent in NOISE_PERCENTS:
            trials.run_experiment(
                f"noise-{noise_percent}",
                problem_names,
                config.run_count,
                BUDGET,
                partial(run_once, algorithm, noise_percent),
                config.libraries,
                algorithm,
            )


if __name__ == "__main__":
    main()
