"""Suggestion of the next designs from the evaluations and the pending designs in a journal."""

from collections.abc import Iterator
from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from pymoo_bio.blackbox.definition.problem import ProblemDefinition
from pymoo_bio.blackbox.run.encoding import JournalEncoder
from pymoo_bio.blackbox.storage.filters import EvaluationFilter
from pymoo_bio.blackbox.storage.history import import_pandas
from pymoo_bio.blackbox.storage.journal import Journal
from pymoo_bio.blackbox.storage.schema import StoredPoint, compute_rounded_key
from pymoo_bio.blackbox.table_import.candidates import CandidateRow, CandidateTable
from pymoo_bio.blackbox.table_import.cells import parse_text_cell
from pymoo_bio.blackbox.table_import.table import ParsedTable
from pymoo_bio.core.menagerie import Menagerie
from pymoo_bio.core.optimizer import Optimizer
from pymoo_bio.core.parameters import validate_integer
from pymoo_bio.core.points import Array, Points
from pymoo_bio.core.problem import ProblemSpec, RunConfig
from pymoo_bio.core.space import Box
from pymoo_bio.core.space.composite_types import round_labels
from pymoo_bio.core.space.rejection_sampling import sample_allowed_points
from pymoo_bio.integration.pymoo.prior_evaluations import replace_replicates_with_means
from pymoo_bio.integration.pymoo.table_conversion import is_dataframe

_MAX_SUGGESTIONS = 1000

# The minimum distance between two pending designs, as a fraction of a real variable's range.
_MIN_PENDING_DISTANCE = 1e-4
_NOISY_MIN_PENDING_DISTANCE = 1e-2

# The precision to which a suggested value is rounded, as a fraction of a real variable's range.
_ROUNDING_PRECISION = 1e-5
_NOISY_ROUNDING_PRECISION = 1e-3

_FALLBACK_SAMPLE_COUNT = 2000
"""The number of random designs to try if the algorithm proposes too few new ones."""

_MAX_CATEGORICAL_OPTIONS = 2000
"""The limit for `among`, since each option is a one-hot column for every candidate."""


class SuggestArguments(NamedTuple):
    """The arguments of `BlackBox.suggest`."""

    n: int
    seed: int | None
    is_noisy: bool
    budget: int | None

    def validate_and_normalize(self) -> SuggestArguments:
        n = validate_integer("n", self.n, minimum=1, maximum=_MAX_SUGGESTIONS)
        if self.seed is not None:
            validate_integer("seed", self.seed, minimum=0)
        if self.budget is not None:
            validate_integer("budget", self.budget, minimum=1)
        if not isinstance(self.is_noisy, bool | np.bool_):
            raise TypeError(f"noisy must be True or False, got {self.is_noisy!r:.80}.")
        return self._replace(n=n, is_noisy=bool(self.is_noisy))


def suggest_designs(
    journal: Journal,
    evaluation_filter: EvaluationFilter,
    definition: ProblemDefinition,
    problem_spec: ProblemSpec,
    arguments: SuggestArguments,
) -> list[StoredPoint]:
    """Select the next designs, and store them as pending.

    An evaluated design is repeated only under noise, if the algorithm proposes it or if there are too few new ones.
    """
    context = _SuggestionContext(journal, evaluation_filter, definition, problem_spec, arguments)
    box = problem_spec.box
    is_noisy = arguments.is_noisy
    proposals = context.propose_points()
    points: list[StoredPoint] = []
    replicates: list[StoredPoint] = []
    used_keys = set(context.pending_keys)
    for index, x in enumerate(_iter_with_random_fallback(box, proposals, context.evaluated_points, context.rng)):
        design = problem_spec.space.decode(x[None])[0]
        point = _round_point(definition, definition.search_space.to_stored_point(design), is_noisy)
        key = box.compute_keys(context.encoder.encode_points([point]))[0]
        if is_noisy and context.evaluated_points and index < len(proposals):
            points.append(point)
        elif key not in used_keys:
            if key in context.evaluated_keys:
                replicates.append(point)
            else:
                points.append(point)
        used_keys.add(key)
        if len(points) == arguments.n:
            break
    if is_noisy:
        points += replicates[: arguments.n - len(points)]
    context.store_pending_designs(points, definition.search_space.format_range_hint())
    return points


def suggest_from_candidates(
    journal: Journal,
    evaluation_filter: EvaluationFilter,
    definition: ProblemDefinition,
    problem_spec: ProblemSpec,
    arguments: SuggestArguments,
    candidate_table: CandidateTable,
) -> list[CandidateRow]:
    """Select the next designs from `candidate_table`, and store them as pending. Of duplicates, the first is used."""
    box = problem_spec.box
    option_count = int(box.n_values[box.is_categorical].sum())
    if option_count > _MAX_CATEGORICAL_OPTIONS:
        raise ValueError(
            f"The categorical variables have {option_count:,} options in total, and the limit for `among` is "
            f"{_MAX_CATEGORICAL_OPTIONS:,}. Declare numeric properties of the candidates as the variables, and keep "
            "their names in an extra column."
        )
    context = _SuggestionContext(journal, evaluation_filter, definition, problem_spec, arguments)
    # The resolved designs are needed too, because a result may have been added with fewer digits than its candidate.
    pending_keys = set(map(compute_rounded_key, journal.read_pending_designs().values()))
    resolved_designs = journal.read_pending_designs(is_resolved=True).values()
    used_keys = set(map(compute_rounded_key, [*resolved_designs, *context.evaluated_designs]))
    candidates_by_key = {
        compute_rounded_key(candidate.point): candidate for candidate in reversed(candidate_table.candidates)
    }
    available = {key: candidate for key, candidate in candidates_by_key.items() if key not in pending_keys}
    new_candidates = [candidate for key, candidate in available.items() if key not in used_keys]
    selected = context.propose_candidates(new_candidates)
    if arguments.is_noisy and len(selected) < arguments.n:
        used_candidates = [candidate for key, candidate in available.items() if key in used_keys]
        selected += context.propose_candidates(used_candidates)
    selected = selected[: arguments.n]
    context.store_pending_designs(
        [candidate.point for candidate in selected], " Alternatively, list more designs in `among`."
    )
    if candidate_table.new_units:
        journal.update_units(candidate_table.new_units)
    return selected


def join_extra_columns(
    design_table: Any, selected: list[CandidateRow], candidate_table: CandidateTable, source: Any
) -> Any:
    """Return the DataFrame `design_table` with the extra columns of the `selected` candidates in front.

    `source` is the argument `among`. If it is a DataFrame with an unnamed index, the result keeps that index.
    """
    pandas = import_pandas()
    positions = [candidate.row.position for candidate in selected]
    source_columns = _get_source_columns(source)
    extra_columns = {}
    for heading in candidate_table.extra_headings:
        if heading in source_columns:
            column = source_columns[heading].iloc[positions]
        else:
            column = _create_extra_column(candidate_table.table, heading).loc[positions]
        extra_columns[heading] = column.reset_index(drop=True)
    joined_table = pandas.concat([pandas.DataFrame(extra_columns), design_table], axis=1)
    has_unnamed_index = is_dataframe(source) and source.index.names == [None]
    return joined_table.set_axis(source.index[positions]) if has_unnamed_index else joined_table


def _get_source_columns(source: Any) -> dict[str, Any]:
    """Return the columns of `source` by heading, or no columns unless it is a DataFrame with unique headings."""
    if not is_dataframe(source):
        return {}
    columns = {str(heading).strip(): column for heading, column in source.items()}
    return columns if len(columns) == len(source.columns) else {}


def _create_extra_column(table: ParsedTable, heading: str) -> Any:
    """Return an extra column as a Series that is indexed by position. Its dtype changes no cell's value."""
    cells = {row.position: row.extra_cells.get(heading) for row in table.rows}
    if table.delimiter:
        values = {position: None if cell is None else parse_text_cell(cell) for position, cell in cells.items()}
        if not any(isinstance(value, str) for value in values.values()):
            return import_pandas().Series(values)
    has_one_type = len({type(cell) for cell in cells.values()}) == 1
    has_integer = any(isinstance(cell, Integral) for cell in cells.values())
    return import_pandas().Series(cells, dtype=object if has_integer and not has_one_type else None)


class _SuggestionContext:
    """The state of the journal for one call of `suggest`, encoded for the algorithm.

    Attributes
    ----------
    evaluated_designs : list of StoredPoint
        The designs of the evaluations that pass the filter.
    evaluated_points : Points or None
        The encoded evaluations within the bounds. Without noise, replicates are replaced with their means.
    evaluated_keys, pending_keys : set
        The keys from `Box.compute_keys` of `evaluated_points`, and of the pending designs within the bounds.
    """

    def __init__(
        self,
        journal: Journal,
        evaluation_filter: EvaluationFilter,
        definition: ProblemDefinition,
        problem_spec: ProblemSpec,
        arguments: SuggestArguments,
    ) -> None:
        self._journal = journal
        self._arguments = arguments
        self._box = problem_spec.box
        self.encoder = JournalEncoder(definition, problem_spec)

        selection = journal.select_evaluations(evaluation_filter)
        records = list(journal.iter_records(selection.evaluation_numbers))
        self.evaluated_designs = [record.point for record in records]
        self.evaluated_points, out_of_bounds_points = self.encoder.encode_records(records)
        if self.evaluated_points and not arguments.is_noisy:
            mean_points, _ = self.encoder.encode_records(selection.compute_mean_records().values())
            self.evaluated_points = replace_replicates_with_means(self.evaluated_points, mean_points, self._box)
        self.evaluated_keys = set(self._box.compute_keys(self.evaluated_points.X)) if self.evaluated_points else set()
        if not (out_of_bounds_points and np.isfinite(out_of_bounds_points.objectives_and_constraints).any()):
            out_of_bounds_points = None

        pending_designs = [
            point
            for point in journal.read_pending_designs().values()
            if not definition.normalize_point(point).is_excluded
        ]
        self._pending_X = self.encoder.encode_points(pending_designs)
        self.pending_keys = set(self._box.compute_keys(self._pending_X))

        # The spawn key changes with the journal, so that one seed gives different designs in each round.
        spawn_key = (journal.read_last_evaluation_number(), len(pending_designs))
        self.rng = np.random.default_rng(np.random.SeedSequence(arguments.seed, spawn_key=spawn_key))
        self._run_config = RunConfig(
            arguments.budget,
            arguments.n,
            journal.count_evaluations(),
            is_single_batch=True,
            min_pending_distance=_NOISY_MIN_PENDING_DISTANCE if arguments.is_noisy else _MIN_PENDING_DISTANCE,
            out_of_bounds_points=out_of_bounds_points,
        )
        self._problem_spec = replace(
            problem_spec, optimization_config=definition.optimization_config, is_noisy=arguments.is_noisy
        )

    def propose_points(self, candidates: Array | None = None) -> Array:
        """Return one batch of encoded points from Menagerie. With `candidates`, it is a subset of their rows."""
        batch_size = self._arguments.n if candidates is None else min(self._arguments.n, len(candidates))
        run_config = self._run_config._replace(n_workers=batch_size, candidates=candidates)
        optimizer = Optimizer(Menagerie(), self._problem_spec, run_config)
        optimizer.set_pending(self._pending_X)
        optimizer.start(int(self.rng.integers(2**63)), evaluated_points=self.evaluated_points)
        return optimizer.ask_batch(None).X

    def propose_candidates(self, candidates: list[CandidateRow]) -> list[CandidateRow]:
        """Return the batch that Menagerie selects from `candidates`."""
        if not candidates:
            return []
        X = self.encoder.encode_points([candidate.point for candidate in candidates])
        candidates_by_key = dict(zip(self._box.compute_keys(X), candidates))
        return [candidates_by_key[key] for key in self._box.compute_keys(self.propose_points(X))]

    def store_pending_designs(self, points: list[StoredPoint], hint: str) -> None:
        """Store `points` as pending. If there are fewer than requested, raise a ValueError that ends with `hint`."""
        if len(points) < self._arguments.n:
            required_state = "not pending" if self._arguments.is_noisy else "neither evaluated nor pending"
            raise ValueError(
                f"Only {len(points)} design(s) were found that are {required_state}, but n={self._arguments.n}. "
                f"Request fewer designs.{hint}"
            )
        with self._journal.open_transaction():
            for point in points:
                self._journal.add_pending_design(point)


def _iter_with_random_fallback(
    box: Box, proposals: Array, evaluated_points: Points | None, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield the `proposals` that satisfy the input constraint, and then random points that satisfy it."""
    yield from proposals[box.is_allowed(proposals)]
    known_X = proposals if evaluated_points is None else np.vstack([evaluated_points.X, proposals])
    yield from sample_allowed_points(box, rng, _FALLBACK_SAMPLE_COUNT + len(proposals), known_X)


def _round_point(definition: ProblemDefinition, point: StoredPoint, is_noisy: bool) -> StoredPoint:
    """Round `point` to few enough digits for manual entry, unless the result violates the input constraint."""
    precision = _NOISY_ROUNDING_PRECISION if is_noisy else _ROUNDING_PRECISION
    rounded_point = round_labels(definition.search_space.top_level_types.values(), point, precision)
    return rounded_point if definition.is_allowed(rounded_point) else point
