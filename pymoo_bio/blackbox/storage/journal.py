"""`Journal`: the writer of the SQLite file that stores every evaluation."""

import json
import math
import sqlite3
import threading
import time
import uuid
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from filelock import BaseFileLock

from pymoo_bio._utils.sqlite import acquire_file_lock
from pymoo_bio.blackbox.definition.problem import ProblemDefinition
from pymoo_bio.blackbox.definition.search_space import StoredPoint
from pymoo_bio.blackbox.execution.outcome import TIMEOUT_CAUSE_PREFIX, CallOutcome
from pymoo_bio.blackbox.execution.signature import FunctionSignature
from pymoo_bio.blackbox.storage import migrations, schema
from pymoo_bio.blackbox.storage.filters import EvaluationFilter, average_replicates
from pymoo_bio.blackbox.storage.output_serialization import serialize_outputs
from pymoo_bio.blackbox.storage.problem_migration import ProblemMigration
from pymoo_bio.blackbox.storage.schema import (
    ADDED_VERSION_ID,
    IS_OUTDATED_SQL,
    NO_VERSION_ID,
    DeletedRecord,
    EvaluationMetadata,
    EvaluationRecord,
    FunctionVersion,
    JournalContents,
    RunAttempt,
    compute_rounded_key,
    translate_errors,
)
from pymoo_bio.exceptions import JournalError

_WAL_FLUSH_INTERVAL = 1.0  # seconds
_HAS_ALL_OUTPUTS_SQL = f"outside != {schema.PARTIAL_STATUS}"
_NOT_OUTDATED_EVALUATIONS_SQL = f"(SELECT * FROM evaluations WHERE NOT {IS_OUTDATED_SQL})"
_LAST_EVALUATION_NUMBER_SQL = """SELECT max(
    (SELECT coalesce(max(number), 0) FROM evaluations), (SELECT coalesce(max(number), 0) FROM withdrawn)
)"""
_INSERT_EVALUATION_SQL = f"INSERT INTO evaluations VALUES (({_LAST_EVALUATION_NUMBER_SQL}) + 1{', ?' * 10})"


class EvaluationSelection(NamedTuple):
    """The numbers of the current evaluations, and the successful `replicates` of each design that has several.

    The keys of `replicates` are points as JSON.
    """

    evaluation_numbers: set[int]
    replicates: dict[str, list[EvaluationRecord]]

    def compute_mean_records(self) -> dict[str, EvaluationRecord]:
        """Return the first record of each replicated design, with the means of its replicates as the outputs."""
        return {point_json: average_replicates(records) for point_json, records in self.replicates.items()}


class Journal:
    """A journal that is open for writing. If `path` is None, the database is in memory.

    It holds a file lock, which the operating system releases when the process exits. Opening it migrates the file to
    the latest format and to `definition`.
    """

    def __init__(self, path: Path | None, definition: ProblemDefinition) -> None:
        self._path = path
        self._definition = definition
        self._write_lock = threading.RLock()  # a worker's thread may store its result
        self._pending_number_by_key: dict[str, int] | None = None  # a cache, by `compute_rounded_key`
        self._last_flush_time = time.monotonic()
        self._file_lock = _acquire_writer_lock(path) if path else None
        try:
            with translate_errors(path):
                self._db = sqlite3.connect(
                    path or ":memory:", timeout=60, isolation_level=None, check_same_thread=False
                )
                with self.open_transaction():
                    self._prepare_database()
                # With a write-ahead log (WAL), a commit syncs the disk only once, and readers do not block the writer.
                self._db.execute("PRAGMA journal_mode = WAL")
                self._db.execute("PRAGMA synchronous = FULL")
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        if hasattr(self, "_db"):  # it is unset if connecting has failed
            with self._write_lock:
                self._db.close()
        if self._file_lock:
            self._file_lock.release()

    @contextmanager
    def open_transaction(self) -> Iterator[None]:
        """Commit the writes in this context atomically."""
        with self._write_lock, translate_errors(self._path), self._db:
            self._db.execute("BEGIN IMMEDIATE")
            yield

    def flush_wal(self, is_blocking: bool = True) -> None:
        """Checkpoint the write-ahead log, so that a copy of the database file alone has every evaluation."""
        mode = "FULL" if is_blocking else "PASSIVE"
        with self._write_lock, translate_errors(self._path):
            self._db.execute(f"PRAGMA wal_checkpoint({mode})")
            self._last_flush_time = time.monotonic()

    def flush_wal_if_due(self) -> None:
        """Checkpoint without waiting for readers, and at most once a second, since that syncs the disk twice."""
        if time.monotonic() - self._last_flush_time >= _WAL_FLUSH_INTERVAL:
            self.flush_wal(is_blocking=False)

    def read_contents(self) -> JournalContents:
        with translate_errors(self._path):
            return schema.read_contents(self._db, schema.FORMAT)

    # Writing evaluations

    def add_evaluation(
        self, point: StoredPoint, outcome: CallOutcome, version_id: str, attempt_number: int | None = None
    ) -> int:
        """Store an evaluation, and return its number. A call of the function resolves an equal pending design."""
        is_excluded = self._definition.normalize_point(point).is_excluded
        row = (
            json.dumps(point),
            serialize_outputs(outcome.outputs),
            serialize_outputs(outcome.extras),
            outcome.seconds,
            None if outcome.cause is None else _escape_surrogates(outcome.cause),
            _escape_surrogates(outcome.details),
            time.time(),
            version_id,
            attempt_number,
            schema.compute_exclusion_status(is_excluded, outcome),
        )
        with self._write_lock:
            pending_number = None if version_id == ADDED_VERSION_ID else self._find_pending_number(point)
            if pending_number is None:
                return self._execute_write(_INSERT_EVALUATION_SQL, *row)
            with self.open_transaction():
                self.resolve_pending_design(pending_number)
                return self._execute_write(_INSERT_EVALUATION_SQL, *row)

    def delete_evaluation(self, record: EvaluationRecord, replaced_by: int | None = None) -> None:
        """Move `record` to the table of deleted evaluations. The caller must have opened a transaction."""
        design_json = json.dumps(dict(zip(self._definition.search_space.element_types, record.point)))
        columns = f"number, ?, {schema.OUTCOME_COLUMNS_SQL}, finished, function, ?, ?"
        statement = f"INSERT INTO withdrawn SELECT {columns} FROM evaluations WHERE number = ?"
        self._execute_write(statement, design_json, time.time(), replaced_by, record.number)
        self._execute_write("DELETE FROM evaluations WHERE number = ?", record.number)

    def update_extras(self, number: int, extras: dict[str, object]) -> None:
        """Replace the extra outputs of the evaluation with this `number`."""
        self._execute_write("UPDATE evaluations SET extras = ? WHERE number = ?", serialize_outputs(extras), number)

    def update_units(self, units: dict[str, str]) -> None:
        """Merge `units`, whose keys are column names, into the stored ones."""
        with translate_errors(self._path):
            merged_units = schema.read_units(self._db) | units
        self._execute_write("INSERT OR REPLACE INTO about VALUES ('units', ?)", json.dumps(merged_units))

    def apply_input_constraint(self) -> None:
        """Evaluate the input constraint again at each stored design, since data that it reads may have changed."""
        definition = self._definition
        if definition.input_constraint is not None:
            with self.open_transaction():
                migration = ProblemMigration(definition.description, definition, self._path)
                self._migrate_rows(migration, schema.FORMAT)

    def mark_failures_for_retry(self, numbers: list[int]) -> None:
        """Keep the failures with these `numbers` in the history, but let their points be evaluated again."""
        with self.open_transaction():
            for number in numbers:
                self._execute_write("UPDATE evaluations SET function = ? WHERE number = ?", NO_VERSION_ID, number)

    def mark_all_for_retry_if_none_succeeded(self) -> None:
        """Mark all failed calls for retry if no call has succeeded, since their points are then not the cause."""
        if not self.has_successful_call():
            self._execute_write(
                f"UPDATE evaluations SET function = ? WHERE function != ? AND NOT {IS_OUTDATED_SQL}",
                NO_VERSION_ID,
                ADDED_VERSION_ID,
            )

    def mark_timeouts_for_retry(self, timeout: float) -> None:
        """Mark the calls for retry that exceeded a timeout shorter than `timeout` seconds."""
        self._execute_write(
            f"""UPDATE evaluations SET function = ? WHERE function != ? AND NOT {IS_OUTDATED_SQL}
            AND cause GLOB ? AND CAST(substr(cause, ?) AS REAL) < ?""",
            NO_VERSION_ID,
            ADDED_VERSION_ID,
            f"{TIMEOUT_CAUSE_PREFIX}[0-9]* s",
            len(TIMEOUT_CAUSE_PREFIX) + 1,
            float(f"{timeout:g}"),  # rounded like the number in a stored cause
        )

    # Reading evaluations

    def find_outcome(
        self,
        point: StoredPoint,
        evaluation_filter: EvaluationFilter,
        replicate_index: int | None = None,
        attempt_number: int | None = None,
    ) -> CallOutcome | None:
        """Return the stored outcome at `point`: the mean of its successes, or else its failure, or else None.

        With a `replicate_index`, return that single evaluation instead, for a run that averages replicates itself.
        With an `attempt_number`, record that this attempt has reused the evaluations that it did not make.
        """
        evaluations = self._read_metadata(f"point = ? AND {_HAS_ALL_OUTPUTS_SQL}", json.dumps(point))
        evaluations = evaluation_filter.select_current(evaluations)
        if replicate_index is None:
            evaluations = self._select_for_outcome(evaluations, attempt_number)
        else:
            evaluations = evaluations[replicate_index : replicate_index + 1]
        records = self._load_records(evaluations)
        for record in records:
            if attempt_number is not None and record.attempt_number != attempt_number:
                self._execute_write("INSERT OR IGNORE INTO borrowed VALUES (?, ?)", attempt_number, record.number)
        return average_replicates(records).outcome if records else None

    def select_evaluations(
        self, evaluation_filter: EvaluationFilter, max_number: float = math.inf
    ) -> EvaluationSelection:
        """Return the current evaluations with numbers up to `max_number`, including those that lack an output."""
        complete_evaluations = self._read_metadata(f"number <= ? AND {_HAS_ALL_OUTPUTS_SQL}", max_number)
        complete_evaluations = evaluation_filter.select_current(complete_evaluations)
        partial_evaluations = self._read_metadata(f"number <= ? AND NOT {_HAS_ALL_OUTPUTS_SQL}", max_number)
        successes = [metadata for metadata in complete_evaluations if not metadata.has_failed]
        success_counts = Counter(metadata.point_json for metadata in successes)
        replicates: dict[str, list[EvaluationMetadata]] = {}
        for metadata in successes:
            if success_counts[metadata.point_json] > 1:
                replicates.setdefault(metadata.point_json, []).append(metadata)
        return EvaluationSelection(
            {metadata.number for metadata in complete_evaluations + partial_evaluations},
            {point_json: self._load_records(evaluations) for point_json, evaluations in replicates.items()},
        )

    def iter_records(self, numbers: Iterable[int] | None = None) -> Iterator[EvaluationRecord]:
        """Yield the evaluations with these `numbers`, or by default all that are not outdated, oldest first."""
        condition = f"NOT {IS_OUTDATED_SQL}" if numbers is None else f"number IN ({_format_sql_list(numbers)})"
        with translate_errors(self._path):
            yield from schema.iter_records(self._db, schema.FORMAT, condition)

    def iter_version_records(self, version_id: str, has_failed: bool) -> Iterator[EvaluationRecord]:
        """Yield the failures of a version if `has_failed`, and otherwise its successes, oldest first."""
        query = "SELECT number FROM evaluations WHERE function = ? AND (cause IS NOT NULL) = ?"
        return self.iter_records([number for (number,) in self._fetch_rows(query, version_id, has_failed)])

    def read_deleted_records(self) -> list[DeletedRecord]:
        with translate_errors(self._path):
            return schema.read_deleted_records(self._db)

    def read_run_metadata(self, attempts: list[RunAttempt]) -> list[EvaluationMetadata]:
        """Return the evaluations that were added, that `attempts` made, or that any but the last of them reused."""
        numbers = [attempt.number for attempt in attempts]
        reused_query = f"SELECT evaluation FROM borrowed WHERE run IN ({_format_sql_list(numbers[:-1])})"
        condition = f"function = ? OR run IN ({_format_sql_list(numbers)}) OR number IN ({reused_query})"
        return self._read_metadata(condition, ADDED_VERSION_ID)

    def read_last_evaluation_number(self) -> int:
        """Return the number of the latest evaluation, even if it has been deleted, or 0 if there is none."""
        return self._fetch_value(_LAST_EVALUATION_NUMBER_SQL)

    def read_last_added_number(self) -> int:
        """Return the number of the latest evaluation from `BlackBox.add`, or 0 if there is none."""
        query = "SELECT coalesce(max(number), 0) FROM evaluations WHERE function = ?"
        return self._fetch_value(query, ADDED_VERSION_ID)

    def read_failure_causes(self, point: StoredPoint) -> list[str]:
        """Return the causes of the failures at `point`, except those that are marked for retry."""
        query = f"""SELECT cause FROM {_NOT_OUTDATED_EVALUATIONS_SQL}
        WHERE point = ? AND cause IS NOT NULL AND function != ?"""
        return [cause for (cause,) in self._fetch_rows(query, json.dumps(point), NO_VERSION_ID)]

    def read_recent_metadata(self, max_number: int, max_count: int) -> list[EvaluationMetadata]:
        """Return the last `max_count` evaluations with numbers up to `max_number`, newest first."""
        query = f"""SELECT number, point, function, cause IS NOT NULL FROM {_NOT_OUTDATED_EVALUATIONS_SQL}
        WHERE number <= ? ORDER BY number DESC LIMIT ?"""
        return list(map(EvaluationMetadata._make, self._fetch_rows(query, max_number, max_count)))

    def read_extra_values(self, name: str) -> list[object]:
        """Return the values of the extra output `name` in all evaluations that have it, including deleted ones."""
        query = """SELECT extras FROM (SELECT extras FROM evaluations UNION ALL SELECT extras FROM withdrawn)
        WHERE instr(extras, ?)"""
        all_extras = (json.loads(extras_json) for (extras_json,) in self._fetch_rows(query, json.dumps(name)))
        return [extras[name] for extras in all_extras if name in extras]

    def count_evaluations(self) -> int:
        """Return the number of evaluations that are not outdated."""
        return self._fetch_value(f"SELECT count(*) FROM {_NOT_OUTDATED_EVALUATIONS_SQL}")

    def count_designs(self) -> int:
        """Return the number of distinct designs among the evaluations that are neither outdated nor excluded."""
        return self._fetch_value(f"SELECT count(DISTINCT point) FROM {_NOT_OUTDATED_EVALUATIONS_SQL} WHERE NOT outside")

    def count_successes(self, version_id: str) -> int:
        return self._fetch_value("SELECT count(*) FROM evaluations WHERE cause IS NULL AND function = ?", version_id)

    def count_causes(self, version_id: str) -> dict[str | None, int]:
        """Return the number of a version's evaluations for each failure cause. The key None counts the successes."""
        query = "SELECT cause, count(*) FROM evaluations WHERE function = ? GROUP BY cause"
        return dict(self._fetch_rows(query, version_id))

    def has_successful_call(self) -> bool:
        """Return whether a call of the function has succeeded and is not outdated."""
        query = f"SELECT 1 FROM {_NOT_OUTDATED_EVALUATIONS_SQL} WHERE cause IS NULL AND function != ? LIMIT 1"
        return bool(self._fetch_rows(query, ADDED_VERSION_ID))

    def has_unclaimed_evaluations(self) -> bool:
        """Return whether some evaluations from a file of format 1 are not yet assigned to an attempt."""
        query = f"SELECT 1 FROM {_NOT_OUTDATED_EVALUATIONS_SQL} WHERE run = ? LIMIT 1"
        return bool(self._fetch_rows(query, migrations.UNCLAIMED_ATTEMPT_NUMBER))

    # Versions of the function

    def read_versions(self) -> list[FunctionVersion]:
        with translate_errors(self._path):
            return schema.read_versions(self._db)

    def read_current_version_id(self) -> str:
        with translate_errors(self._path):
            return schema.read_current_version_id(self._db)

    def read_current_signature(self) -> FunctionSignature:
        with translate_errors(self._path):
            return schema.read_current_signature(self._db)

    def read_equality_scales(self) -> dict[str, float]:
        with translate_errors(self._path):
            return schema.read_equality_scales(self._db)

    def set_equality_scales(self, scales: dict[str, float]) -> None:
        version_id = self.read_current_version_id()
        self._execute_write("UPDATE versions SET scales = ? WHERE id = ?", json.dumps(scales), version_id)

    def mark_reproduced(self, version_id: str) -> None:
        """Record that a verification has shown this version to be deterministic."""
        self._execute_write("UPDATE versions SET reproduced = 1 WHERE id = ?", version_id)

    def add_version(self) -> str:
        """Create a version with an unknown signature, and return its id."""
        version_id = uuid.uuid4().hex[:16]
        self._execute_write("INSERT INTO versions (id) VALUES (?)", version_id)
        return version_id

    def set_current_version(self, version_id: str | None, signature: FunctionSignature) -> None:
        """Make `version_id` the current version, with this `signature`. If it is None, create a new version."""
        self.merge_versions([version_id] if version_id else [], {}, signature)

    def merge_versions(
        self, reproduced_ids: list[str], outdated_statuses: dict[str, int], signature: FunctionSignature
    ) -> str:
        """Merge the versions in `reproduced_ids` into the last of them, make that current, and return its id.

        If `reproduced_ids` is empty, a new version becomes current. Either way it gets the `signature`.
        `outdated_statuses` maps the id of each version to mark as outdated to OUTDATED or OUTDATED_BY_FAILURE.
        """
        with self.open_transaction():
            current_id = reproduced_ids[-1] if reproduced_ids else self.add_version()
            for version_id in reproduced_ids[:-1]:
                self._execute_write("UPDATE evaluations SET function = ? WHERE function = ?", current_id, version_id)
                self._execute_write("UPDATE runs SET function = ? WHERE function = ?", current_id, version_id)
                self._execute_write("DELETE FROM versions WHERE id = ?", version_id)
            for version_id, status in outdated_statuses.items():
                self._execute_write("UPDATE versions SET outdated = ? WHERE id = ?", status, version_id)
            statement = "UPDATE versions SET signature = ?, outdated = 0 WHERE id = ?"
            self._execute_write(statement, json.dumps(signature._asdict()), current_id)
            self._execute_write("INSERT OR REPLACE INTO about VALUES ('function', ?)", json.dumps(current_id))
        return current_id

    # Attempts of runs

    def start_attempt(self, identity: str, config_json: str, n_workers: int, should_claim: bool) -> RunAttempt:
        """Store and return a new attempt. If `should_claim`, assign the unclaimed evaluations of format 1 to it."""
        with self.open_transaction():
            fields = (identity, config_json, self.read_last_evaluation_number(), n_workers)
            statement = "INSERT INTO runs VALUES (NULL, ?, ?, ?, ?, 0, NULL, ?)"
            number = self._execute_write(statement, *fields, self.read_current_version_id())
            if should_claim:
                statement = "UPDATE evaluations SET run = ? WHERE run = ?"
                self._execute_write(statement, number, migrations.UNCLAIMED_ATTEMPT_NUMBER)
        return RunAttempt(number, *fields, is_noisy=False, final_status=None)

    def mark_attempt_noisy(self, attempt_number: int) -> None:
        self._execute_write("UPDATE runs SET noisy = 1 WHERE number = ?", attempt_number)

    def finish_attempt(self, attempt_number: int, final_status: dict[str, object]) -> None:
        """Store the `final_status` of an attempt, together with the last evaluation number."""
        status_json = json.dumps(final_status | {"evaluations": self.read_last_evaluation_number()})
        self._execute_write("UPDATE runs SET ending = ? WHERE number = ?", status_json, attempt_number)

    def read_attempts(self) -> list[RunAttempt]:
        with translate_errors(self._path):
            return schema.read_attempts(self._db)

    def has_noisy_attempt(self, version_id: str) -> bool:
        return bool(self._fetch_rows("SELECT 1 FROM runs WHERE noisy AND function = ? LIMIT 1", version_id))

    # Pending designs

    def read_pending_designs(self, is_resolved: bool = False) -> dict[int, StoredPoint]:
        """Return the designs that await a result, or the resolved ones if `is_resolved`, by their row numbers."""
        with translate_errors(self._path):
            return schema.read_pending_designs(self._db, is_resolved)

    def add_pending_design(self, point: StoredPoint) -> None:
        self._pending_number_by_key = None
        self._execute_write("INSERT INTO pending VALUES (NULL, ?, 0)", json.dumps(point))

    def resolve_pending_design(self, number: int) -> None:
        """Mark a pending design as resolved. Its row is kept, so that `add` recognizes it in a stale table."""
        self._pending_number_by_key = None
        self._execute_write("UPDATE pending SET settled = 1 WHERE number = ?", number)

    def _find_pending_number(self, point: StoredPoint) -> int | None:
        """Return the number of the oldest pending design that equals `point` after rounding, if there is one."""
        if self._pending_number_by_key is None:
            self._pending_number_by_key = {
                compute_rounded_key(pending_point): number
                for number, pending_point in reversed(self.read_pending_designs().items())
            }
        if not self._pending_number_by_key:
            return None
        return self._pending_number_by_key.get(compute_rounded_key(point))

    # Helpers

    def _read_metadata(self, condition: str, parameter: object) -> list[EvaluationMetadata]:
        """Return the evaluations that are not outdated and satisfy the SQL `condition`, oldest first."""
        query = f"""SELECT number, point, function, cause IS NOT NULL FROM {_NOT_OUTDATED_EVALUATIONS_SQL}
        WHERE {condition} ORDER BY number"""
        return list(map(EvaluationMetadata._make, self._fetch_rows(query, parameter)))

    def _load_records(self, evaluations: list[EvaluationMetadata]) -> list[EvaluationRecord]:
        if not evaluations:
            return []
        return list(self.iter_records(metadata.number for metadata in evaluations))

    def _select_for_outcome(
        self, evaluations: list[EvaluationMetadata], attempt_number: int | None
    ) -> list[EvaluationMetadata]:
        """Return the successes among the `evaluations` of one design, or else the first failure.

        A replayed attempt must not see the replicates that it made later. So an attempt gets the successes from before
        its start, or else only the first one.
        """
        successes = [metadata for metadata in evaluations if not metadata.has_failed]
        if attempt_number is None or len(successes) < 2:
            return successes or evaluations[:1]
        max_number = self._fetch_value("SELECT after FROM runs WHERE number = ?", attempt_number)
        prior_successes = [metadata for metadata in successes if metadata.number <= max_number]
        return prior_successes or successes[:1]

    def _fetch_rows(self, query: str, *parameters: object) -> list[Any]:
        with translate_errors(self._path):
            return self._db.execute(query, parameters).fetchall()

    def _fetch_value(self, query: str, *parameters: object) -> Any:
        """Return the result of a `query` that has exactly one row and one column."""
        [(value,)] = self._fetch_rows(query, *parameters)
        return value

    def _execute_write(self, statement: str, *parameters: object) -> int:
        """Execute `statement`. If it inserts a row, the return value is that row's id."""
        with self._write_lock, translate_errors(self._path):
            return self._db.execute(statement, parameters).lastrowid or 0

    def _prepare_database(self) -> None:
        """Create the tables, or migrate an existing file to the latest format and to the problem definition.

        This runs in a transaction, so an incompatible problem leaves the file unchanged.
        """
        format_version = schema.read_format_version(self._db, self._path)
        description = self._definition.description
        migrations.upgrade_tables(self._db, format_version)
        if format_version:  # otherwise the file is new
            migration = ProblemMigration(schema.read_problem_description(self._db), self._definition, self._path)
            migration.warn_if_option_order_unverifiable()
            if migration.is_needed or migrations.has_option_indices(format_version):
                self._migrate_rows(migration, format_version)
        rows = [(name, json.dumps(value)) for name, value in description.items()]
        self._db.executemany("INSERT OR REPLACE INTO about VALUES (?, ?)", rows)

    def _migrate_rows(self, migration: ProblemMigration, format_version: int) -> None:
        """Apply `migration` to the evaluations, which were written in `format_version`, and to the pending designs."""
        outdated_ids = {version.id for version in self.read_versions() if version.outdated_status}
        should_rewrite_all = migrations.has_option_indices(format_version)
        rows = []
        for stored_record in schema.iter_records(self._db, format_version):
            record = migration.migrate_record(stored_record, is_outdated=stored_record.version_id in outdated_ids)
            if should_rewrite_all or record is not stored_record:
                row = (
                    json.dumps(record.point),
                    serialize_outputs(record.outcome.outputs),
                    serialize_outputs(record.outcome.extras),
                    record.outcome.cause,
                    schema.compute_exclusion_status(record.is_excluded, record.outcome),
                    record.number,
                )
                rows.append(row)
        statement = "UPDATE evaluations SET point = ?, outputs = ?, extras = ?, cause = ?, outside = ? WHERE number = ?"
        self._db.executemany(statement, rows)

        designs = self.read_pending_designs() | self.read_pending_designs(is_resolved=True)
        for number, stored_point in designs.items():
            point_json = json.dumps(migration.migrate_point(stored_point).point)
            if point_json != json.dumps(stored_point):
                self._execute_write("UPDATE pending SET point = ? WHERE number = ?", point_json, number)


def _format_sql_list(numbers: Iterable[int]) -> str:
    return ", ".join(map(str, numbers))


def _escape_surrogates(text: str) -> str:
    """Return `text` with backslash escapes for lone surrogates, which cannot be stored as UTF-8."""
    return text.encode(errors="backslashreplace").decode()


def _acquire_writer_lock(path: Path) -> BaseFileLock:
    """Create the parent directory of the journal at `path`, and acquire the journal's lock file."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        conflict_message = f"Another run is writing to {path}. Wait until that run ends, or use another journal."
        return acquire_file_lock(Path(f"{path}.lock"), JournalError, conflict_message)
    except OSError as error:
        raise JournalError(
            f"Cannot write {path} ({error.strerror or error}). Specify a journal in a writable directory."
        ) from None
