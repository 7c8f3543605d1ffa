"""`bio-bench dynamics`: records the population's diversity and positions during one run."""

import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pymoo.core.algorithm import Algorithm

from bio_bench.exceptions import StudyError, translate_errors, validate_integer_option
from bio_bench.recorder import RunRecorder
from bio_bench.reporting import tables
from bio_bench.runner.single_run import RunTask, execute_run_with_callback
from bio_bench.runner.study import OutputDirectory, validate_specs
from bio_bench.specs.algorithms import AlgorithmRunner, parse_algorithm_specs
from bio_bench.specs.budgets import MAX_BUDGET, parse_budget
from bio_bench.specs.problems import ProblemMetadata, parse_problem_specs
from bio_bench.study_data import StudySettings
from pymoo_bio._utils.html import write_csv
from pymoo_bio.core.points import Array

DEFAULT_BUDGET = 10_000  # compared by identity, to detect whether the caller has passed a budget
_MAX_POSITIONS = 20_000  # above this, the search history doubles the stride between the iterations that it keeps


class _PopulationObserver:
    """A callback that records the statistics of each iteration, and the members' positions in two variables."""

    bounds: Array
    """The lower and the upper bounds of the two variables, as rows."""
    best_position: Array
    """The two variables of the best point so far, or NaN if there is none."""

    def __init__(self, variable_indices: list[int]) -> None:
        self.variable_indices = variable_indices
        self.rows: list[dict[str, float]] = []
        self._positions_by_iteration: dict[int, Array] = {}
        self._stride = 1

    def __call__(self, algorithm: Algorithm, recorder: RunRecorder, runner: AlgorithmRunner) -> None:
        iteration = len(self.rows)
        members = algorithm.pop.get("X")
        box = recorder.space.box
        X = recorder.insert_fixed_variables(members) if runner.use_flat_box else recorder.space.encode(members)
        normalized_X = (X - box.lower)[:, recorder.is_free] / box.width[recorder.is_free]
        self.rows.append(
            {
                "iteration": iteration,
                "evaluations": recorder.n_eval,
                "f": recorder.best_key.f,
                "cv": recorder.best_key.cv,
                "diversity": np.abs(normalized_X - np.median(normalized_X, axis=0)).mean(),
            }
        )
        self.bounds = np.array([box.lower, box.upper])[:, self.variable_indices]
        self.best_position = np.full(2, np.nan) if recorder.best_x is None else recorder.best_x[self.variable_indices]
        self._record_positions(iteration, X)

    def _record_positions(self, iteration: int, X: Array) -> None:
        if iteration % self._stride == 0:
            self._positions_by_iteration[iteration] = X[:, self.variable_indices]
        if len(self._positions_by_iteration) * len(X) > _MAX_POSITIONS:
            self._stride *= 2
            self._positions_by_iteration = {
                kept_iteration: positions
                for kept_iteration, positions in self._positions_by_iteration.items()
                if kept_iteration % self._stride == 0
            }

    def create_dynamics_table(self) -> pd.DataFrame:
        """Return a row per iteration, with the columns that `dynamics` describes."""
        table = pd.DataFrame(self.rows)
        max_diversity = table["diversity"].max() or 1.0
        exploration = table["diversity"] / max_diversity
        return table.assign(exploration=exploration, exploitation=1 - exploration)

    def create_positions_table(self) -> pd.DataFrame:
        """Return the search history, with a row per kept iteration and member."""
        rows = [
            (iteration, *position)
            for iteration, positions in self._positions_by_iteration.items()
            for position in positions.tolist()
        ]
        return pd.DataFrame(rows, columns=["iteration", "first", "second"])


def dynamics(
    algorithms: Any = "SDARO",
    problems: Any = "classic/f9",
    *,
    budget: int | str = DEFAULT_BUDGET,
    iterations: int | None = None,
    dim: int | None = None,
    shift: int | None = None,
    rotate: int | None = None,
    variables: Sequence[int] = (1, 2),
    seed: int = 1,
    out: OutputDirectory = None,
    verbose: bool = False,
) -> pd.DataFrame:
    """Record one run of each algorithm: its diversity, its exploration and exploitation, and its search history.

    Parameters
    ----------
    algorithms, problems, budget, iterations, dim, shift, rotate, seed, verbose
        As for `compare`, whose first run this repeats. Each algorithm must have a population that pymoo advances.
    variables : pair of int, default (1, 2)
        The 1-based indices of the two variables of the search history.
    out : path, optional
        A directory for dynamics.csv, positions.csv and the figures.

    Returns
    -------
    pandas.DataFrame
        A row per iteration, with its `evaluations`, and the best `f` and `cv` so far. `diversity` is the members' mean
        absolute deviation from their median, as a fraction of each variable's range. `exploration` is `diversity`
        divided by its maximum in the run, and `exploitation` is 1 minus `exploration`.

    References
    ----------
    K. Hussain, M. N. M. Salleh, S. Cheng and Y. Shi (2019). On the exploration and exploitation in popular swarm-based
    metaheuristic algorithms. Neural Computing and Applications 31, 7665-7683.

    Examples
    --------
    >>> dynamics("DBO", "classic/f1", iterations=20, dim=2)["iteration"].tolist() == list(range(21))
    True
    """
    algorithm_specs = parse_algorithm_specs(algorithms)
    problem_specs = parse_problem_specs(problems, n_var=dim, shift=shift, rotate=rotate)
    validate_specs(algorithm_specs, problem_specs, 1)
    settings = _create_settings(validate_integer_option("seed", seed, 0), budget, iterations)
    for algorithm in algorithm_specs:
        algorithm.describe()  # raises if the specification is invalid
        if not algorithm.has_iterations():
            raise StudyError(
                f"{algorithm.label} has no population that is updated in regular generations, which dynamics requires. "
                "Specify a generational pymoo algorithm, such as a swarm, GA, DE or PSO."
            )
    variable_indices = {
        problem.label: _get_variable_indices(variables, problem.label, problem.describe(settings.budget))
        for problem in problem_specs
    }

    observers = {}
    for problem, algorithm in itertools.product(problem_specs, algorithm_specs):
        observer = _PopulationObserver(variable_indices[problem.label])
        with translate_errors(f"{algorithm.label} on {problem.label}"):
            execute_run_with_callback(RunTask(algorithm, problem, 0, settings), observer)
        if not observer.rows:
            raise StudyError(
                f"budget must be at least the initial population size of {algorithm.label}, got {budget!r} on "
                f"{problem.label}. Increase budget."
            )
        observers[algorithm.label, problem.label] = observer

    key_columns = ["algorithm", "problem"]
    tables_by_key = {key: observer.create_dynamics_table() for key, observer in observers.items()}
    table = pd.concat(tables_by_key, names=key_columns).reset_index(key_columns).reset_index(drop=True)
    if verbose:
        means = table.groupby(key_columns, sort=False)[["exploration", "exploitation"]].mean()
        percentages = means.map("{:.0%}".format).reset_index()
        print(f"Means over the iterations\n{tables.format_text_table(percentages)}")
    if out is not None:
        _write_results(table, observers, Path(out))
        if verbose:
            print(f"\nFigures: {Path(out, 'figures')}")
    return table


def _create_settings(seed: int, budget: int | str, iterations: int | None) -> StudySettings:
    if iterations is None:
        return StudySettings(seed, parse_budget(budget))
    if budget is not DEFAULT_BUDGET:
        raise StudyError(
            f"budget and iterations are mutually exclusive, got budget={budget!r:.80} and "
            f"iterations={iterations!r:.80}. Omit --budget or --iterations."
        )
    return StudySettings(seed, iterations=validate_integer_option("iterations", iterations, 1, MAX_BUDGET))


def _get_variable_indices(variables: Sequence[int], problem: str, metadata: ProblemMetadata) -> list[int]:
    """Validate the 1-based `variables`, and return them 0-based. A problem's only variable is used for both axes."""
    if metadata["n_obj"] > 1:
        raise StudyError(f"problems must be single-objective, got {problem} with n_obj={metadata['n_obj']}.")
    if not isinstance(variables, Sequence) or len(variables) != 2:
        raise StudyError(
            f"variables must be a sequence of two integers, such as (1, 2) or --variables 1 2, got {variables!r:.80}."
        )
    n_var = metadata["n_var"]
    numbers = [
        validate_integer_option(f"Each of variables for {problem}", number, 1, max(n_var, 2)) for number in variables
    ]
    return [min(number, n_var) - 1 for number in numbers]


def _write_results(
    dynamics_table: pd.DataFrame, observers: dict[tuple[str, str], _PopulationObserver], output_directory: Path
) -> None:
    """Write dynamics.csv, positions.csv and three figures per run. The keys of `observers` are (algorithm, problem)."""
    from bio_bench.reporting import dynamics_figures  # matplotlib is slow to import
    from pymoo_bio._utils import plotting

    output_directory.mkdir(parents=True, exist_ok=True)
    write_csv(dynamics_table, output_directory / "dynamics.csv")
    position_tables = []
    for run_number, ((algorithm, problem), observer) in enumerate(observers.items(), 1):
        run_table = observer.create_dynamics_table()
        positions = observer.create_positions_table()
        position_tables.append(positions.assign(algorithm=algorithm, problem=problem))
        slug = re.sub("[^A-Za-z0-9]+", "-", f"{algorithm} {problem}")[:60]
        title = f"{plotting.truncate_label(algorithm)} on {plotting.truncate_label(problem)}"
        with plotting.use_report_style():
            figures_by_name = {
                "diversity": dynamics_figures.plot_diversity(run_table),
                "exploration": dynamics_figures.plot_exploration(run_table),
                "history": dynamics_figures.plot_search_history(
                    positions, observer.best_position, observer.bounds, observer.variable_indices
                ),
            }
            for name, figure in figures_by_name.items():
                figure.suptitle(title, fontsize="medium")
                plotting.save_figure(figure, output_directory / "figures" / f"{name}-{run_number:02}-{slug}")
    all_positions = pd.concat(position_tables)[["algorithm", "problem", "iteration", "first", "second"]]
    write_csv(all_positions, output_directory / "positions.csv")
