"""`BlackBox`: a user's function as a pymoo problem, with its public methods."""

import copy
import math
import pickle
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from pymoo.core.population import Population
from pymoo.core.problem import Problem

from pymoo_bio.blackbox.ask_tell.add import AddSummary, remove_evaluations, store_experiments
from pymoo_bio.blackbox.ask_tell.suggest import (
    SuggestArguments,
    join_extra_columns,
    suggest_designs,
    suggest_from_candidates,
)
from pymoo_bio.blackbox.definition.input_constraint import InputConstraint
from pymoo_bio.blackbox.definition.objectives import create_optimization_config
from pymoo_bio.blackbox.definition.problem import ProblemDefinition
from pymoo_bio.blackbox.definition.search_space import SearchSpaceSpec, StoredPoint
from pymoo_bio.blackbox.execution.function_tracker import FunctionTracker
from pymoo_bio.blackbox.execution.journal_bypass import is_journal_bypassed
from pymoo_bio.blackbox.execution.serialization import serialize_object
from pymoo_bio.blackbox.execution.settings import ExecutionSettings
from pymoo_bio.blackbox.execution.watched_files import resolve_watched_paths
from pymoo_bio.blackbox.execution.working_directories import WORKING_DIRECTORY_KEY, WorkingDirectoryFactory
from pymoo_bio.blackbox.predictor import HistoryPredictor
from pymoo_bio.blackbox.pymoo_integration.batch_evaluation import evaluate_pymoo_batch
from pymoo_bio.blackbox.pymoo_integration.hooks import BlackBoxHooks
from pymoo_bio.blackbox.pymoo_integration.warm_start import create_warm_start
from pymoo_bio.blackbox.report import files, formatting, notebook
from pymoo_bio.blackbox.report.fit_parameters import ParameterEstimate
from pymoo_bio.blackbox.run.session import BlackBoxSession
from pymoo_bio.blackbox.storage.dataframes import create_deleted_table, create_design_table, create_outdated_table
from pymoo_bio.blackbox.storage.history import EvaluationHistory
from pymoo_bio.blackbox.storage.problem_migration import validate_journal_file
from pymoo_bio.blackbox.storage.schema import NO_VERSION_ID
from pymoo_bio.blackbox.table_import.rows import read_candidates, read_designs, read_experiments
from pymoo_bio.core.bayesian.posterior import DEFAULT_CONFIDENCE
from pymoo_bio.core.parameters import is_integer_in_range, validate_integer
from pymoo_bio.core.points import Array
from pymoo_bio.exceptions import OutdatedResultsWarning, UncertaintyWarning
from pymoo_bio.integration.pymoo.problem_conversion import create_problem_spec

_MAX_OBJECTIVES = 1000
_MAX_CONSTRAINTS = 1_000_000  # of each type
_MAX_WORKERS = 4096

_EVALUATION_METHODS = ("evaluate", "do", "_evaluate", "_evaluate_vectorized")
"""The methods of a pymoo problem in which a subclass could change the outputs."""


class BlackBox(Problem):
    """A pymoo problem that calls your function in parallel, tolerates its failures, and stores each result for reuse.

    Parameters
    ----------
    function : callable or None
        Returns a number, or a dict of outputs. Outputs that are neither objectives nor constrained are stored too.
        Pass None for manual experiments, with `suggest` and `add`.
    variables : dict or list of pairs
        In a dict, a tuple is a real range and a list is a choice; see also `Log`, `Stepped`, `Ordered`, `Only`,
        `Vector`, `Permutation` and `Mixture`. A `range` and pymoo's variables are accepted too. The function then
        receives keyword arguments. With a list of (low, high) pairs, it receives one array.
    minimize, maximize : str or list of str, optional
        The names of the outputs that are objectives. In pymoo's F, those to minimize come first, and those to maximize
        are negated. For an array output, the objective is its worst element.
    subject_to : dict, optional
        The bounds (low, high) of each constrained output, with None for a missing bound, or one number for an equality.
        Every element of an array output must satisfy them, and a bound may be an array too.
    fit : dict, optional
        The data for each fitted output: a `Measured`, an array, or one number. The first objective is then `misfit`,
        the sum of the squared residuals.
    allowed : callable, optional
        A constraint on the inputs. It receives the function's arguments, and returns whether the function may be called
        with them. It should be fast.
    n_obj, n_ieq_constr, n_eq_constr : int, default 1, 0 and 0
        Instead of named outputs: the lengths of the outputs "F" (minimized), "G" (each at most 0) and "H" (each 0).
    workers : int, concurrent.futures.Executor or Dask Client, default 1
        The number of processes that call the function, or an executor that does so.
    timeout : float, optional
        The number of seconds after which a call and its subprocesses are terminated. The call is then a failure.
    journal : path, optional
        A SQLite file that stores each evaluation. The stored result of a point is reused instead of another call.
    retry_failed : bool, default False
        Whether to call the function again at the points that failed in earlier runs.
    folder : path, optional
        The parent of a new numbered working directory for each call. The function receives that directory as the
        keyword argument `folder`, and the history lists it.
    watch : list of paths, optional
        Files, directories and programs whose contents are part of the function. A run stops when one of them changes.
    verify : bool, default True
        Whether to evaluate the best stored design again before stored results are reused. If the function appears to
        have changed, a few more designs are evaluated.

    Raises
    ------
    JournalError
        If `journal` is an existing file that is unreadable, or was written for an incompatible problem.

    Notes
    -----
    `function`, `workers`, `timeout`, `retry_failed` and `verify` are also attributes. An assignment to one of them
    takes effect from the next run.

    Examples
    --------
    >>> from pymoo.optimize import minimize
    >>> from pymoo_bio import Menagerie
    >>> def compute_cost(width, metal):
    ...     return (width - 2) ** 2 + (metal != "alu")
    >>> problem = BlackBox(compute_cost, {"width": (0.5, 5.0), "metal": ["steel", "alu"]})
    >>> minimize(problem, Menagerie(), ("n_eval", 100), seed=1).X["metal"]
    'alu'
    >>> list(problem.history().columns)
    ['width', 'metal', 'F', 'feasible', 'failure', 'seconds']
    """

    def __init__(
        self,
        function: Callable[..., Any] | None,
        variables: Any,
        *,
        minimize: str | Sequence[str] | None = None,
        maximize: str | Sequence[str] | None = None,
        subject_to: Mapping[str, Any] | None = None,
        fit: Mapping[str, Any] | None = None,
        allowed: Callable[..., object] | None = None,
        n_obj: int = 1,
        n_ieq_constr: int = 0,
        n_eq_constr: int = 0,
        workers: int | Executor = 1,
        timeout: float | None = None,
        journal: str | PathLike[str] | None = None,
        retry_failed: bool = False,
        folder: str | PathLike[str] | None = None,
        watch: Iterable[str | PathLike[str]] = (),
        verify: bool = True,
    ) -> None:
        search_space = SearchSpaceSpec(variables)
        if not isinstance(verify, bool | np.bool_):
            raise TypeError(f"verify must be True or False, got {verify!r:.80}.")
        validate_integer("n_obj", n_obj, 1, _MAX_OBJECTIVES)
        validate_integer("n_ieq_constr", n_ieq_constr, 0, _MAX_CONSTRAINTS)
        validate_integer("n_eq_constr", n_eq_constr, 0, _MAX_CONSTRAINTS)
        workers = _normalize_workers(workers)
        _validate_timeout(timeout)
        _validate_function(function, search_space, has_working_directory=folder is not None)

        self.function = function
        self.workers = workers
        self.timeout = timeout
        self.retry_failed = retry_failed
        self.verify = verify
        self.journal = None if journal is None else Path(journal).expanduser().resolve()
        self._directory_factory = None if folder is None else WorkingDirectoryFactory(folder)
        parent_directory = None if self._directory_factory is None else self._directory_factory.parent_directory
        self._watched_paths = resolve_watched_paths(watch, [self.journal, parent_directory])

        declared_sizes = {"F": int(n_obj), "G": int(n_ieq_constr), "H": int(n_eq_constr)}
        optimization_config = create_optimization_config(minimize, maximize, subject_to, fit, declared_sizes)
        input_constraint = None if allowed is None else InputConstraint(allowed, search_space)
        self._definition = ProblemDefinition(search_space, optimization_config, input_constraint)
        self._has_named_objective = minimize is not None or maximize is not None or fit is not None

        xl, xu = search_space.flat_bounds
        sizes = self._definition.pymoo_output_sizes
        super().__init__(
            n_var=len(xl),
            n_obj=sizes["F"],
            n_ieq_constr=sizes["G"],
            n_eq_constr=sizes["H"],
            xl=xl,
            xu=xu,
            requires_kwargs=True,
        )
        if search_space.uses_dict_points:
            self.vars = search_space.pymoo_variables
        self._session = self._create_session()
        if self.journal is not None and self.journal.is_file():
            validate_journal_file(self.journal, self._definition)

    def __setattr__(self, name: str, value: Any) -> None:
        """Validate an assignment, and pass a new execution setting to the session, which applies it to the next run."""
        session: BlackBoxSession | None = vars(self).get("_session")
        if session is None:  # during initialization
            super().__setattr__(name, value)
            return
        if name == "journal":
            raise AttributeError(
                f"journal is read-only, got the new value {value!r:.200}. Create a new BlackBox with that journal."
            )
        if name == "workers":
            value = _normalize_workers(value)
        elif name == "timeout":
            _validate_timeout(value)
        super().__setattr__(name, value)
        if name in ExecutionSettings._fields:
            session.update_settings(self._settings)

    @property
    def n_workers(self) -> int:
        """The number of evaluations that can run concurrently."""
        return self._settings.n_workers or 1

    @property
    def output_names(self) -> list[str]:
        """The names of the fitted, optimized and constrained outputs, as columns of `history` and `suggest`."""
        return self._definition.optimization_config.output_names

    def name(self) -> str:
        """Return the name of the function, or "BlackBox" if it has none."""
        return getattr(self.function, "__name__", "BlackBox")

    def decode(self, x: Any) -> dict[str, Any]:
        """Convert one point to the values that the function receives.

        Parameters
        ----------
        x : array or dict
            One point of this problem, such as ``res.X``.

        Returns
        -------
        dict
            The value of each variable, by name.
        """
        if not _is_single_point(x):
            raise TypeError(
                f"x must be a single point, got {x!r:.80}. res.X has a row per design of a Pareto front, and is None "
                "if no design is feasible."
            )
        search_space = self._definition.search_space
        return search_space.to_variable_values(search_space.to_stored_point(x))

    def history(self, *, withdrawn: bool = False, outdated: bool = False) -> Any:
        """Return every evaluation so far, including those in the journal, except the withdrawn and outdated ones.

        Parameters
        ----------
        withdrawn : bool, default False
            Whether to return the removed and replaced evaluations instead. The column `replaced by` has the number of
            each replacement.
        outdated : bool, default False
            Whether to return the evaluations that the function no longer reproduces instead.

        Returns
        -------
        pandas.DataFrame
            The variables, the objectives, the constrained outputs, `feasible`, the cause of a `failure`, `seconds`, and
            the function's other outputs. The index has the evaluation numbers.
        """
        if withdrawn and outdated:
            raise ValueError("At most one of withdrawn and outdated may be True, got both.")
        contents = self._session.read_contents()
        if outdated:
            return create_outdated_table(contents)
        if withdrawn:
            return create_deleted_table(contents.deleted_records)
        return EvaluationHistory(contents).dataframe

    def best(self) -> Any:
        """Return the rows of `history` for the best feasible design, or for the Pareto front.

        Returns
        -------
        pandas.DataFrame
            It is empty if no design is feasible. A replicated design has several rows, and is ranked by their mean.
            Points that were passed in `sampling` with their results are not in the history; `add` stores them there.

        Raises
        ------
        OutdatedResultsError
            If the function or a watched file has been edited since the stored results were verified.
        """
        history = self._load_verified_history()
        return history.dataframe.iloc[[row for rows in history.best_design_rows for row in rows]]

    def predict(self, designs: Any, *, noisy: bool | None = None) -> Any:
        """Predict the outputs of designs with surrogate models of all results. It makes no call, and stores nothing.

        Parameters
        ----------
        designs : pandas.DataFrame, dict, list of dict, array, or the path of a CSV or Excel file
            The designs, with a column for each variable.
        noisy : bool, optional
            Whether repeated evaluations of a design differ. By default the models allow for noise, unless exact
            repeats by the function have agreed.

        Returns
        -------
        pandas.DataFrame
            The variables; each output's mean, with the bounds of a 90% interval for its true value in columns such as
            "yield (low)" and "yield (high)"; and `chance`, the probability that the mean outputs satisfy all
            constraints. That probability is not a manufacturing yield.
        """
        predictor = self._create_predictor(noisy)
        design_table = read_designs(designs, self._definition, predictor.history.contents)
        return design_table.align_rows(predictor.create_prediction_table(design_table.points), designs)

    def recommend(self, confidence: float = DEFAULT_CONFIDENCE, *, noisy: bool | None = None) -> Any:
        """Return the best design or the Pareto front according to the models, among the probably feasible designs.

        Parameters
        ----------
        confidence : float, default 0.9
            The minimum probability that a design's true outputs satisfy all constraints.
        noisy : bool, optional
            As for `predict`. Without noise, the designs are those of `best`.

        Returns
        -------
        pandas.DataFrame
            The columns of `predict`. The index has the number of each design's first evaluation, or <NA> if it has not
            been evaluated.

        Warns
        -----
        UncertaintyWarning
            If no design reaches `confidence`. The table is then empty.
        """
        if isinstance(confidence, bool) or not isinstance(confidence, Real) or not 0 < float(confidence) < 1:
            raise ValueError(
                f"confidence must be a probability between 0 and 1 (exclusive), such as 0.9, got {confidence!r:.80}."
            )
        predictor = self._create_predictor(noisy)
        designs = predictor.recommend_designs(confidence)
        # The negation keeps the designs whose probability is unknown (NaN).
        confident_designs = [design for design in designs if not design.feasibility_probability < confidence]
        if not confident_designs:
            message = formatting.format_no_recommendation_warning(predictor, designs, confidence)
            warnings.warn(message, UncertaintyWarning, stacklevel=2)
        return predictor.create_recommendation_table(confident_designs)

    def parameters(self) -> Any:
        """Return the variables of the best fit with their standard errors. It makes no call.

        Returns
        -------
        pandas.DataFrame
            A row per variable, with its `value`, its `error`, and whether it is `at_bound`. The error is infinite if
            the data do not determine the variable. It is NaN for a variable that is fixed or has few values, and if
            the evaluations do not suffice to estimate it, as before the run has converged.

        Warns
        -----
        UncertaintyWarning
            If an error is unreliable or cannot be estimated.
        """
        return self._estimate_parameters().create_parameter_table()

    def covariance(self) -> Any:
        """Return the covariance matrix from which the errors of `parameters` are computed.

        Returns
        -------
        pandas.DataFrame
            A row and a column per variable, with NaN for those that have no finite error.
        """
        return self._estimate_parameters().create_covariance_table()

    def report(self, path: str | PathLike[str] | None = None) -> str:
        """Create a page on the best design, its active constraints, the variables' importance, and whether to continue.

        Parameters
        ----------
        path : path, optional
            A file to save the page to. An earlier report is replaced.

        Returns
        -------
        str
            Self-contained HTML, which needs no network. A notebook displays it as a page.

        Raises
        ------
        FileExistsError
            If `path` is a nonempty file other than an earlier report.
        """
        from pymoo_bio.blackbox.report.page import render_report  # matplotlib is slow to import

        title = self.name() if self.journal is None else self.journal.name
        page = notebook.HtmlReport(render_report(self._load_history(), title, self._definition.is_allowed))
        if path is not None:
            report_path = Path(path).expanduser()
            if report_path.resolve() == self.journal:
                raise ValueError(
                    f"path must not be the journal itself, got {path}. Specify another file, such as report.html."
                )
            files.save_page(page, report_path)
        return page

    def _repr_html_(self) -> str:
        return notebook.render_summary(self._load_history(), self.name(), self._definition.is_allowed)

    def suggest(
        self,
        n: int = 1,
        *,
        seed: int | None = None,
        noisy: bool | None = None,
        budget: int | None = None,
        among: Any = None,
    ) -> Any:
        """Propose the designs to evaluate next. They are stored as pending, so that a later call proposes other ones.

        Parameters
        ----------
        n : int, default 1
            The number of designs.
        seed : int, optional
            The seed of the random number generator.
        noisy : bool, optional
            Whether repeated experiments at a design differ. The default is True if the function is None.
        budget : int, optional
            The total number of evaluations, including those so far. The last ones refine the best design.
        among : pandas.DataFrame, list of dict, array, or the path of a CSV or Excel file, optional
            The candidates to choose from, with a column for each variable. Their other columns are returned too.

        Returns
        -------
        pandas.DataFrame
            A row per design, with empty columns for the outputs. Fill them in, and pass the table to `add`.
        """
        is_noisy = self.function is None if noisy is None else noisy
        arguments = SuggestArguments(n, seed, is_noisy, budget).validate_and_normalize()
        definition = self._definition
        session = self._session
        candidates = None if among is None else read_candidates(among, definition, session.read_contents())
        with session.use_journal() as journal:
            evaluation_filter = session.prepare_evaluation_filter()
            problem_spec = create_problem_spec(self)
            if candidates is None:
                points = suggest_designs(journal, evaluation_filter, definition, problem_spec, arguments)
                return self._create_design_table(points)
            selected_candidates = suggest_from_candidates(
                journal, evaluation_filter, definition, problem_spec, arguments, candidates
            )
        table = self._create_design_table([candidate.point for candidate in selected_candidates])
        return join_extra_columns(table, selected_candidates, candidates, among)

    def pending(self) -> Any:
        """Return the designs that were suggested or added, and have no results yet.

        Returns
        -------
        pandas.DataFrame
            A row per design, with empty columns for the outputs, as from `suggest`.
        """
        return self._create_design_table(list(self._session.read_contents().pending_designs.values()))

    def add(self, data: Any, *, key: str | None = None, replicates: bool = False) -> AddSummary:
        """Store evaluations that were made elsewhere. Every later run uses them, at no cost to its budget.

        Parameters
        ----------
        data : pandas.DataFrame, list of dict, or the path of a CSV or Excel file
            The evaluations, with a column for each variable and output. A row with empty outputs is pending, and one
            with "failed" as an output is a failure. Rows that are already stored are skipped. Other columns are kept.
        key : str, optional
            A column that identifies each experiment, such as "sample". A row then replaces the stored one with its key.
        replicates : bool, default False
            Whether to store rows that look like corrections of stored ones as replicates, instead of raising an error.

        Returns
        -------
        AddSummary
            The numbers of rows that were `stored`, `replaced`, already `known`, `pending`, `failed`, `partial` and
            `cancelled`, and in `suspect` a sentence on each probable outlier. Its repr is a summary.

        Raises
        ------
        TableError
            If a row or a column is invalid or ambiguous. The message names it, and nothing is stored. This is a
            subclass of ValueError.
        """
        contents = self._session.read_contents()
        experiments = read_experiments(data, self._definition, contents, self._list_required_outputs(), key)
        with self._session.use_journal() as journal:
            summary = store_experiments(journal, self._definition, experiments, key, replicates)
        if not (summary.stored or summary.replaced):
            return summary
        predictor = HistoryPredictor(self._load_history(), input_constraint=self._definition.is_allowed)
        return summary._replace(suspect=formatting.format_outlier_warnings(predictor))

    def remove(self, numbers: Any) -> None:
        """Withdraw evaluations, so that they are no longer used. `history(withdrawn=True)` still lists them.

        Parameters
        ----------
        numbers : int, list of int, or pandas.DataFrame
            Their numbers in the index of `history`, or those rows of it. The remaining evaluations keep their numbers.
        """
        with self._session.use_journal() as journal:
            remove_evaluations(journal, numbers)

    def evaluated(self) -> Population:
        """Return the successful evaluations so far, as a warm start for ``sampling=``.

        Returns
        -------
        pymoo.core.population.Population
            The evaluations, which are not charged to the budget of a run that starts from them. It also tells that run
            which points have failed. A run on another BlackBox verifies the results first.
        """
        return create_warm_start(self._load_history(), self._definition)

    def verify_results(self) -> None:
        """Verify the stored results by evaluation, as a run does before it reuses them. The calls are not stored.

        Raises
        ------
        EvaluationError
            If the function fails at every design that is evaluated again.

        Warns
        -----
        OutdatedResultsWarning
            If the function no longer reproduces some results. These become outdated.
        """
        if self.function is None:
            raise TypeError("This BlackBox has function=None, so its results cannot be verified.")
        self._session.verify_results()

    def close(self) -> None:
        """Stop the worker processes and release the journal. Both are reopened if the problem is used again."""
        self._session.resources.close()

    def __enter__(self) -> BlackBox:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def evaluate(self, X: Any, *args: Any, **kwargs: Any) -> Any:
        """Evaluate points, as for any pymoo problem.

        Parameters
        ----------
        X : array, dict or list of dict
            One point or a batch of points. One point of named variables may be a dict.
        *args, **kwargs
            As for `pymoo.core.problem.Problem.evaluate`.

        Returns
        -------
        array, tuple of arrays, or dict
            As for `pymoo.core.problem.Problem.evaluate`. For one point, the arrays have no batch axis.
        """
        if not isinstance(X, dict):
            return super().evaluate(X, *args, **kwargs)
        out = super().evaluate([X], *args, **kwargs)
        if isinstance(out, dict):
            return {key: values[0] for key, values in out.items()}
        if isinstance(out, tuple):
            return tuple(values[0] for values in out)
        return out[0]

    def _evaluate(self, x: Array, out: dict[str, Any], *args: Any, algorithm: Any = None, **kwargs: Any) -> None:
        if not is_journal_bypassed.get():
            out.update(evaluate_pymoo_batch(x, algorithm, self._session, self._settings))
            return
        # The clone gets a separate session, with its own workers and an empty in-memory journal.
        with copy.deepcopy(self) as clone:
            clone.__dict__["journal"] = None
            clone.__dict__["_session"] = clone._create_session()
            out.update(evaluate_pymoo_batch(x, None, clone._session, self._settings))

    def _pymoo_bio_hooks(self, problem: Problem) -> BlackBoxHooks:
        """Return the hooks for a run on `problem`, which is this BlackBox or a wrapper of it."""
        has_overridden_method = any(
            getattr(getattr(self, name), "__func__", None) is not getattr(BlackBox, name)
            for name in _EVALUATION_METHODS
        )
        is_unwrapped = problem is self and not has_overridden_method
        return BlackBoxHooks(problem, self._session, self._settings, is_unwrapped)

    @property
    def _settings(self) -> ExecutionSettings:
        return ExecutionSettings(self.function, self.workers, self.timeout, self.retry_failed, self.verify)

    def _load_history(self) -> EvaluationHistory:
        return EvaluationHistory(self._session.read_contents())

    def _load_verified_history(self) -> EvaluationHistory:
        """Return the history. Raise an error if the function has been edited, or warn if its best row is unverified."""
        contents = self._session.read_contents()
        if contents.current_version_id == NO_VERSION_ID:
            self._session.check_function_unedited(contents.signature)
        history = EvaluationHistory(contents)
        if history.is_unverified.any() and history.is_best_unverified:
            warnings.warn(
                f"{formatting.UNVERIFIED_RESULT_WARNING} {formatting.VERIFICATION_HINT}",
                OutdatedResultsWarning,
                skip_file_prefixes=(__file__.removesuffix(".py"),),
            )
        return history

    def _create_predictor(self, noisy: bool | None) -> HistoryPredictor:
        if not isinstance(noisy, bool | np.bool_ | None):
            raise TypeError(f"noisy must be True, False or None, got {noisy!r:.80}.")
        return HistoryPredictor(self._load_verified_history(), noisy, self._definition.is_allowed)

    def _estimate_parameters(self) -> ParameterEstimate:
        estimate = ParameterEstimate(self._load_verified_history())
        for message in estimate.warning_messages:
            warnings.warn(message, UncertaintyWarning, stacklevel=3)
        return estimate

    def _list_required_outputs(self) -> list[str]:
        """Return the output columns of a table of experiments.

        For manual experiments with constraints and no named objective, F is omitted until a nonzero value is added.
        """
        config = self._definition.optimization_config
        if self.function is None and not self._has_named_objective and self._load_history().is_feasibility_problem:
            return list(config.constraint_bounds)
        return config.output_names

    def _create_design_table(self, points: list[StoredPoint]) -> Any:
        return create_design_table(points, self._definition.description, self._list_required_outputs())

    def _create_session(self) -> BlackBoxSession:
        object_options = self._definition.search_space.get_object_options()
        tracker = FunctionTracker(self.function, object_options, self._watched_paths)
        return BlackBoxSession(self._settings, tracker, self.journal, self._definition, self._directory_factory)

    def __deepcopy__(self, memo: dict[int, Any]) -> BlackBox:
        """Return a copy that shares the workers and the journal, since pymoo makes one per entry of `res.history`."""
        clone = object.__new__(type(self))
        clone.__dict__.update(vars(self))
        return clone

    def __getstate__(self) -> dict[str, Any]:
        """Return the state without the session, and so without an in-memory history. An executor becomes 1 worker."""
        workers = 1 if isinstance(self.workers, Executor) else self.workers
        return {**vars(self), "function": serialize_object(self.function), "workers": workers, "_session": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, function=pickle.loads(state["function"]))
        self._session = self._create_session()


def _is_single_point(x: Any) -> bool:
    if isinstance(x, Mapping):
        return True
    return x is not None and np.ndim(x) <= 1 and not any(isinstance(element, Mapping) for element in x)


def _normalize_workers(workers: Any) -> int | Executor:
    """Validate `workers`, and return a number of processes or an executor. A Dask client gives its executor."""
    if hasattr(workers, "get_executor"):
        workers = workers.get_executor()
    if not (isinstance(workers, Executor) or is_integer_in_range(workers, 1, _MAX_WORKERS)):
        raise ValueError(
            f"workers must be an integer from 1 to {_MAX_WORKERS:,} or an executor (a concurrent.futures.Executor or a "
            f"Dask client), got {workers!r:.80}."
        )
    return workers


def _validate_timeout(timeout: Any) -> None:
    if timeout is not None and not (isinstance(timeout, Real) and 0 < float(timeout) < math.inf):
        raise ValueError(f"timeout must be a positive, finite number of seconds or None, got {timeout!r:.80}.")


def _validate_function(function: Any, search_space: SearchSpaceSpec, has_working_directory: bool) -> None:
    """Check that `function` is None or accepts the variables, and the keyword `folder` if `has_working_directory`."""
    if function is not None and not callable(function):
        raise TypeError(f"function must be a callable, as in BlackBox(simulate, ...), or None, got {function!r:.80}.")
    if has_working_directory and WORKING_DIRECTORY_KEY in search_space.top_level_types:
        raise ValueError(
            f"variables must not include the name {WORKING_DIRECTORY_KEY!r} if folder= is given, since the function "
            "receives its working directory under that keyword. Rename that variable."
        )
    if function is not None:
        extra_keywords = [WORKING_DIRECTORY_KEY] if has_working_directory else []
        search_space.validate_signature(function, "The function", extra_keywords)
