"""`EvaluationHistory`: a journal's evaluations as arrays and as a DataFrame, and the best designs among them."""

import copy
import importlib
import json
import math
from collections.abc import Container, Iterable
from functools import cached_property
from typing import Any, NamedTuple

import moocore
import numpy as np

from pymoo_bio._utils.fingerprint import compute_fingerprint
from pymoo_bio.blackbox.definition.equality_scales import estimate_equality_scales
from pymoo_bio.blackbox.definition.objectives import deserialize_optimization_config
from pymoo_bio.blackbox.definition.search_space import StoredPoint
from pymoo_bio.blackbox.storage.array_summary import OutputScalarizer
from pymoo_bio.blackbox.storage.filters import EvaluationFilter, average_replicates, compute_column_means
from pymoo_bio.blackbox.storage.schema import ADDED_VERSION_ID, EvaluationRecord, JournalContents, RunAttempt
from pymoo_bio.core.noise import MIN_DISCRETE_REPEATS, NoiseStatus, classify_noise
from pymoo_bio.core.objectives import MINIMIZE
from pymoo_bio.core.points import Array
from pymoo_bio.core.results import estimate_selection_bias
from pymoo_bio.core.space import NamedSpace, VariableType
from pymoo_bio.core.space.composite_types import deserialize_variable_type, flatten_design
from pymoo_bio.core.space.variable_types import deserialize_scalar_type
from pymoo_bio.integration.pymoo.column_names import FAILURE_COLUMN, get_metadata_columns, get_variable_columns

EVALUATION_NUMBER_COLUMN = "evaluation"
"""The name of the index of a history's DataFrame."""

REPLACED_BY_COLUMN = "replaced by"
"""The column that only the table of deleted evaluations has."""

_REFUTATION_RANK_FRACTION = 0.75
"""Later replicates refute a recommended design if at least this fraction of the other designs has a better mean."""

_NOISE_TEST_ROW_COUNT = 2  # a design's first evaluation and its exact repeat


def import_pandas() -> Any:
    """Return the module pandas. It is imported on first use, since the import is slow."""
    return importlib.import_module("pandas")


class StoredVariable(NamedTuple):
    """A scalar variable, or an element of a composite one, from a journal's problem description.

    It is active only if each variable that is a key of `condition` has one of the listed labels.
    """

    name: str
    variable_type: VariableType
    condition: dict[str, list[Any]]


class EvaluationHistory:
    """A journal's contents as arrays with a row per evaluation. Rows count from 0; users see `evaluation_numbers`.

    Attributes
    ----------
    declared_config, raw_outputs
        The objectives and constraints as the user declared them, and their output table, whose cells may be arrays.
    scalarized_config, outputs
        The same, with each array reduced to scalars.
    objective_values, constraint_values
        pymoo's F, and the constraint values, which are at most 0 where a constraint is satisfied.
    variables
        The variables by column name.
    is_included
        The rows that are within the search space, satisfy the input constraint and have every output.
    is_current
        The rows that `EvaluationFilter` selects for the current version of the function.
    is_valid
        The rows that are included and current. Only these can be a result.
    is_unverified
        The rows from a version other than the current one.
    is_partial
        The rows that lack an output.
    """

    def __init__(self, contents: JournalContents) -> None:
        records = contents.records
        outcomes = [record.outcome for record in records]
        self.contents = contents
        self.records = records
        self.evaluation_numbers = np.array([record.number for record in records], int)

        self.declared_config = deserialize_optimization_config(contents.problem_description)
        estimated_scales = estimate_equality_scales(self.declared_config, outcomes)
        self.declared_config.set_equality_scales(estimated_scales | dict(contents.equality_scales))
        self.raw_outputs = self.declared_config.create_output_table(outcomes)
        self.variables = _deserialize_variables(contents.problem_description, self.declared_config.output_names)

        array_names = self.declared_config.find_array_outputs(self.raw_outputs)
        self._scalarizer = OutputScalarizer(self.declared_config, array_names)
        self.scalarized_config = self._scalarizer.scalarized_config
        self.outputs = self._scalarizer.scalarize_outputs(self.raw_outputs)
        self.objective_values = self.scalarized_config.to_standard_form(self.outputs)["F"]
        self.constraint_values = self.scalarized_config.compute_constraint_values(self.outputs)

        evaluation_filter = EvaluationFilter(contents.current_version_id, max_retry_number=0)
        current_evaluations = evaluation_filter.select_current(record.metadata for record in records)
        current_numbers = {metadata.number for metadata in current_evaluations}
        verified_ids = (contents.current_version_id, ADDED_VERSION_ID)
        self.is_successful = np.array([outcome.cause is None for outcome in outcomes], bool)
        self.is_included = np.array([not record.is_excluded for record in records], bool)
        self.is_current = np.array([record.number in current_numbers for record in records], bool)
        self.is_unverified = np.array([record.version_id not in verified_ids for record in records], bool)
        self.is_partial = np.array([record.is_excluded and record.outcome.is_partial for record in records], bool)
        self.is_valid = self.is_included & self.is_current
        self.is_valid_success = self.is_successful & self.is_valid
        self.is_feasible = (self.constraint_values <= 0).all(axis=1) & self.is_valid_success

    @cached_property
    def dataframe(self) -> Any:
        """The table that `BlackBox.history` returns."""
        outcomes = [record.outcome for record in self.records]
        columns = create_variable_columns([record.point for record in self.records], self.variables)
        columns.update(zip(self.scalarized_config.output_names, self.outputs.T))
        for name, cells in zip(self.declared_config.output_names, self.raw_outputs.T):
            columns.setdefault(name, cells.tolist())

        metadata_columns = get_metadata_columns(self.declared_config.output_names)
        columns[metadata_columns["feasible"]] = self.is_feasible
        columns[metadata_columns[FAILURE_COLUMN]] = [outcome.cause or "" for outcome in outcomes]
        columns[metadata_columns["seconds"]] = [outcome.seconds for outcome in outcomes]

        extra_names = dict.fromkeys(name for outcome in outcomes for name in outcome.extras)
        for name in extra_names:
            column_name = f"{name} (returned)" if name in columns else name
            columns[column_name] = [outcome.extras.get(name) for outcome in outcomes]

        pandas = import_pandas()
        return pandas.DataFrame(columns, index=pandas.Index(self.evaluation_numbers, name=EVALUATION_NUMBER_COLUMN))

    @cached_property
    def design_rows(self) -> list[Array]:
        """The rows of each distinct design among the valid successes. A replicated design has several rows."""
        rows_by_design: dict[str, list[int]] = {}
        for row in self.is_valid_success.nonzero()[0].tolist():
            rows_by_design.setdefault(repr(self.records[row].point), []).append(row)
        return [np.array(rows) for rows in rows_by_design.values()]

    @cached_property
    def space(self) -> NamedSpace:
        """The declared search space, in which the value of each option is its label."""
        problem_description = self.contents.problem_description
        variable_types: dict[str, VariableType] = {}
        conditions: dict[str, Any] = {}
        element_names: Container[str] = ()  # of the latest composite variable
        for description, variable in zip(problem_description["variables"], self.variables.values()):
            name, variable_type, condition = variable
            if name in element_names:
                continue
            if composite_description := description.get("begins"):  # which a composite's first element has
                name = composite_description["name"]
                variable_type = deserialize_variable_type(composite_description, name in problem_description["ordered"])
                element_names = variable_type.get_element_types(name)
            variable_types[name] = variable_type
            if condition:
                conditions[name] = condition
        return NamedSpace(variable_types, conditions)

    @property
    def has_input_constraint(self) -> bool:
        """Whether the problem has an `allowed` function. The journal stores this flag, but not the function."""
        return bool(self.contents.problem_description.get("has_rule"))

    @property
    def is_feasibility_problem(self) -> bool:
        """Whether there are only constraints to satisfy: no objective is named, and F is 0 in every row."""
        config = self.scalarized_config
        has_default_objective = config.has_named_outputs and config.objectives == {"F": MINIMIZE}
        if not (has_default_objective and config.constraint_bounds):
            return False
        return not np.nan_to_num(self.objective_values).any()

    @property
    def has_array_equality(self) -> bool:
        """Whether an equality constrains an array output, which is reduced to its element furthest from the target."""
        declared_names = self.declared_config.constraint_bounds
        return any(constraint.name not in declared_names for constraint in self.scalarized_config.equalities)

    def encode_rows(self, rows: Iterable[int]) -> Array:
        """Return the designs in `rows` as coordinates of `space`, with shape (n_rows, n_var)."""
        return self.encode_points([self.records[row].point for row in rows])

    def encode_points(self, points: list[StoredPoint]) -> Array:
        """Return `points` as coordinates of `space`, with shape (n_points, n_var)."""
        return self.space.encode([dict(zip(self.space.element_types, point)) for point in points])

    def decode_points(self, X: Array) -> list[StoredPoint]:
        """Return the stored points for the coordinates `X` of `space`. An inactive variable is None."""
        element_types = self.space.element_types
        points: list[StoredPoint] = []
        for design in self.space.decode(X):
            values = flatten_design(self.space.top_level_types, design)
            point = [
                element_type.to_label(name, values[name]) if name in values else None
                for name, element_type in element_types.items()
            ]
            points.append(point)
        return points

    def compute_mean_outputs(self, rows: Array) -> Array:
        """Return the mean `outputs` of the design with these `rows`. Arrays are averaged before they are reduced."""
        if len(rows) == 1 or not self._scalarizer.is_needed:
            return compute_column_means(self.outputs[rows])
        return self._scalarizer.scalarize_outputs(self.compute_mean_raw_outputs(rows)[None])[0]

    def compute_mean_raw_outputs(self, rows: Array) -> Array:
        """Return the mean `raw_outputs` of the design with these `rows`."""
        return self.declared_config.create_output_table([self.compute_mean_record(rows).outcome])[0]

    def compute_mean_record(self, rows: Array) -> EvaluationRecord:
        """Return the first record of the design with these `rows`, with the means over `rows` as its outputs."""
        return average_replicates([self.records[row] for row in rows])

    def average_added_replicates(self) -> list[EvaluationRecord]:
        """Return a copy of `records` in which a design with any added result has its mean outcome in every row."""
        records = self.records.copy()
        for rows in self.design_rows:
            if any(records[row].version_id == ADDED_VERSION_ID for row in rows):
                mean_outcome = self.compute_mean_record(rows).outcome
                for row in rows:
                    records[row] = records[row]._replace(outcome=mean_outcome)
        return records

    def is_mean_feasible(self, rows: Array) -> bool:
        """Return whether the mean outputs of the design with these `rows` satisfy all constraints."""
        constraint_values = self.scalarized_config.compute_constraint_values(self.compute_mean_outputs(rows)[None])
        return bool((constraint_values <= 0).all())

    @cached_property
    def noise_status(self) -> NoiseStatus:
        """The classification of the raw outputs of exact repeats. A verification's call is such a repeat too."""
        status = classify_noise(self.raw_outputs, self.design_rows)
        if self.contents.is_reproduced and status is not NoiseStatus.NOISY:
            return NoiseStatus.DETERMINISTIC
        return status

    @cached_property
    def is_noisy(self) -> bool:
        """Whether repeats differ, all rows were added, or a run has recorded noise that no repeat refutes.

        For a fit, the recorded flag is ignored, since released versions misclassified a steep misfit as noisy.
        """
        is_all_added = bool(self.records) and all(record.version_id == ADDED_VERSION_ID for record in self.records)
        if is_all_added or self.noise_status is NoiseStatus.NOISY:
            return True
        if self.noise_status is NoiseStatus.DETERMINISTIC or self.declared_config.fit_data:
            return False
        return any(attempt.is_noisy for attempt in self.contents.attempts)

    @property
    def is_deterministic(self) -> bool:
        """Whether repeats show that there is no noise. Without a repeat, both this and `is_noisy` can be false."""
        repeat_count = sum(len(rows) - 1 for rows in self.design_rows)
        has_evidence = self.noise_status is NoiseStatus.DETERMINISTIC or repeat_count >= MIN_DISCRETE_REPEATS
        return has_evidence and not self.is_noisy

    @cached_property
    def best_design_rows(self) -> list[Array]:
        """The rows of the best feasible design, or of each design on the Pareto front, ranked by mean outputs.

        A design has only its first row unless the problem is noisy and its replicates differ or were added.
        """
        return [
            rows if self.is_noisy and not self._is_reproduced(rows) else rows[:1]
            for rows in self.select_best_designs(self.design_rows)
        ]

    def select_best_designs(self, candidates: list[Array]) -> list[Array]:
        """Return the best feasible design or the Pareto front among `candidates`, a subset of `design_rows`."""
        config = self.scalarized_config
        means = np.array([self.compute_mean_outputs(rows) for rows in candidates])
        means = means.reshape(len(candidates), len(config.output_names))
        F = config.to_standard_form(means)["F"]
        is_multi_objective = F.shape[1] > 1
        is_comparable = np.isfinite(F) if is_multi_objective else math.inf > F  # a single objective may be -inf
        is_feasible = (config.compute_constraint_values(means) <= 0).all(axis=1)
        indices = np.flatnonzero(is_feasible & is_comparable.all(axis=1))
        indices = indices[np.argsort(F[indices, 0], kind="stable")]
        if is_multi_objective and len(indices):
            return [candidates[index] for index in indices[moocore.is_nondominated(F[indices])]]

        ranked_designs = [candidates[index] for index in indices]
        if len(ranked_designs) < 2 or not self.is_noisy:
            return ranked_designs[:1]
        if self._is_noisy_run_unfinished:
            # The run replicates its most promising designs, whereas the best single value is biased by selection.
            # The noise test repeats an arbitrary design, so one repeat is not counted.
            counts = np.array([len(rows) if len(rows) > _NOISE_TEST_ROW_COUNT else 1 for rows in ranked_designs])
            corrected_means = F[indices, 0] + estimate_selection_bias(counts, self._estimate_noise_std())
            return [ranked_designs[np.argmin(corrected_means)]]
        is_rejected = self._find_rejected_rows(ranked_designs)
        return [rows for rows in ranked_designs if not is_rejected[rows].all()][:1]

    def with_best_designs(self, designs: list[Array]) -> EvaluationHistory:
        """Return a shallow copy whose `best_design_rows` are `designs`."""
        clone = copy.copy(self)
        clone.best_design_rows = designs
        return clone

    @property
    def is_best_unverified(self) -> bool:
        """Whether a best design is unverified. Without a feasible design, this applies to `min_violation_row`."""
        rows = [design_rows[0] for design_rows in self.best_design_rows]
        if not rows and self.min_violation_row is not None:
            rows = [self.min_violation_row]
        return bool(self.is_unverified[rows].any())

    @cached_property
    def min_violation_row(self) -> int | None:
        """The valid success with the smallest total constraint violation, or None if there is no valid success.

        A violation is relative to its bound. A bound of 0 gives no scale, so the median magnitude of the constraint's
        values is used instead. Unnamed outputs G and H are unscaled, as in pymoo.
        """
        rows = self.is_valid_success.nonzero()[0]
        if not len(rows):
            return None
        config = self.scalarized_config
        constraint_values = self.constraint_values[rows].clip(-1e150, 1e150)
        violations = constraint_values.clip(0)
        if config.has_named_outputs:
            magnitudes = np.median(np.abs(constraint_values), axis=0)
            has_zero_bound = np.array(
                [not any(config.constraint_bounds[constraint.name]) for constraint in config.constraints], bool
            )
            violations = violations / np.where(has_zero_bound & (magnitudes > 0), magnitudes, 1.0)
        return int(rows[violations.sum(axis=1).argmin()])

    def _is_reproduced(self, rows: Array) -> bool:
        """Return whether all `rows` are calls of the function, and have identical outputs."""
        is_all_calls = all(self.records[row].version_id != ADDED_VERSION_ID for row in rows)
        return is_all_calls and bool((self.outputs[rows] == self.outputs[rows[0]]).all())

    @property
    def _is_noisy_run_unfinished(self) -> bool:
        """Whether the last attempt detected noise and has not ended, given that the history `is_noisy`.

        Format 1 stores no attempts. If no row was added, the differing repeats then come from such a run.
        """
        if attempts := self.contents.attempts:
            return attempts[-1].is_noisy and attempts[-1].final_status is None
        return all(record.version_id != ADDED_VERSION_ID for record in self.records)

    def _estimate_noise_std(self) -> float:
        """Return the standard deviation of the first objective among replicates, pooled over the designs."""
        samples = [self.objective_values[rows, 0] for rows in self.design_rows]
        samples = [values for values in samples if len(values) > 1 and np.isfinite(values).all()]
        with np.errstate(all="ignore"):
            sum_of_squares = sum(len(values) * values.var() for values in samples)
        degrees_of_freedom = sum(len(values) - 1 for values in samples)
        return math.sqrt(sum_of_squares / max(degrees_of_freedom, 1))

    def _find_rejected_rows(self, ranked_designs: list[Array]) -> Array:
        """Return a mask of the rows that a noisy run observed but did not recommend.

        If such a row is better than the recommendation, that is mostly selection bias. A recommendation applies only to
        the problem for which it was made, until a run without a recommendation follows or later replicates refute it.
        `ranked_designs` has the rows of each feasible design, best mean first.
        """
        attempts = self.contents.attempts
        is_rejected = np.zeros(len(self.records), bool)
        final_statuses = {
            attempt.number: attempt.final_status
            for attempt in attempts
            if attempt.final_status and "point" in attempt.final_status
        }
        if not attempts or attempts[-1].number not in final_statuses:
            return is_rejected

        problem_digest = compute_problem_digest(self.contents.problem_description)
        rank_by_point = {repr(self.records[rows[0]].point): rank for rank, rows in enumerate(ranked_designs)}
        min_refuted_rank = _REFUTATION_RANK_FRACTION * (len(ranked_designs) - 1)
        for attempt in attempts:
            final_status = final_statuses.get(attempt.number)
            if final_status is None:
                continue
            rank = rank_by_point.get(repr(final_status["point"]))
            stored_digest = final_status.get("problem", json.loads(attempt.config_json)["problem"])
            if rank is None or stored_digest != problem_digest:
                continue
            recommended_rows = ranked_designs[rank]
            has_later_replicate = self.records[recommended_rows[-1]].number > final_status["evaluations"]
            if has_later_replicate and rank >= min_refuted_rank:
                continue
            max_warm_start_number = final_status.get("seen", final_status["evaluations"])
            is_rejected |= self._find_observed_rows(attempt, max_warm_start_number)
            is_rejected[recommended_rows] = False
        return is_rejected

    def _find_observed_rows(self, attempt: RunAttempt, max_warm_start_number: int) -> list[bool]:
        """Return a mask of the rows that a run had observed at the end of `attempt`.

        These are its evaluations, the rows added before `attempt`, and the calls up to `max_warm_start_number`.
        """
        attempt_numbers = {
            candidate.number
            for candidate in self.contents.attempts
            if candidate.identity == attempt.identity and candidate.number <= attempt.number
        }
        is_observed = []
        for record in self.records:
            is_added = record.version_id == ADDED_VERSION_ID
            max_number = attempt.previous_evaluation_number if is_added else max_warm_start_number
            is_observed.append(record.attempt_number in attempt_numbers or record.number <= max_number)
        return is_observed


def compute_problem_digest(problem_description: dict[str, Any]) -> str:
    """Return a digest of a problem's variables, objectives and constraints.

    Without an input constraint, it equals the digest in the configuration of an attempt on that problem.
    """
    return compute_fingerprint([json.dumps(problem_description), None])


def create_variable_columns(points: list[StoredPoint], variables: dict[str, StoredVariable]) -> dict[str, Any]:
    """Return the columns of a table of `points`, by column name."""
    columns: dict[str, Any] = {}
    for index, (column_name, variable) in enumerate(variables.items()):
        labels = [point[index] for point in points]
        columns |= variable.variable_type.create_table_columns(column_name, labels)
    return columns


def to_numeric_matrix(points: Iterable[StoredPoint], variable_types: list[VariableType]) -> Array:
    """Return `points` as floats of shape (n_points, n_variables). A missing value or an unknown option is NaN."""
    rows = [[variable_type.to_number(label) for variable_type, label in zip(variable_types, point)] for point in points]
    return np.array(rows, float)


def _deserialize_variables(problem_description: dict[str, Any], output_names: list[str]) -> dict[str, StoredVariable]:
    """Return the variables in `problem_description`, by their column names in a table that has `output_names`."""
    ordinal_names = problem_description.get("ordered", ())
    variables = []
    for description in problem_description["variables"]:
        name = description["name"]
        variable_type = deserialize_scalar_type(description, name in ordinal_names)
        variables.append(StoredVariable(name, variable_type, description.get("only", {})))
    column_names = get_variable_columns([variable.name for variable in variables], output_names)
    return dict(zip(column_names, variables))
