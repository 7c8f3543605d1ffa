"""The record types of a journal, and the queries that read them. docs/journal.md describes the file format.

The queries are written for the latest format. `migrations` defines the tables and adapts files of older formats.

Several stored names differ from those in the code: `about` is the problem description, `function` a version id, `runs`
the attempts, `withdrawn` the deleted evaluations, `borrowed` the reused ones, `outside` the exclusion status, and
`settled` marks a resolved pending design.
"""

import json
import os
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from pymoo_bio._utils.sqlite import SqliteFileType
from pymoo_bio.blackbox.definition.search_space import StoredPoint
from pymoo_bio.blackbox.execution.outcome import CallOutcome
from pymoo_bio.blackbox.execution.signature import FunctionSignature
from pymoo_bio.blackbox.storage import migrations
from pymoo_bio.blackbox.storage.output_serialization import deserialize_outputs
from pymoo_bio.core.space.categorical_labels import Label
from pymoo_bio.exceptions import JournalError

FORMAT = 4
"""The latest format version."""

ADDED_VERSION_ID = "added"
"""The version id of an evaluation that the user has stored with `BlackBox.add`."""

NO_VERSION_ID = ""
"""The id that matches no version. A failure with this id is not attributed to its point, which is evaluated again."""

PARTIAL_STATUS = 2
"""The exclusion status of an evaluation that lacks an output. It is 1 for an excluded point, and 0 otherwise."""

OUTDATED = 1
"""The value of `versions.outdated` for a version whose results differ from those of the current function."""

OUTDATED_BY_FAILURE = 2
"""The value of `versions.outdated` for a version at whose best design the current function fails."""

OUTCOME_COLUMNS_SQL = "outputs, extras, seconds, cause, details"
"""The columns that store the fields of a `CallOutcome`."""

IS_OUTDATED_SQL = "function IN (SELECT id FROM versions WHERE outdated)"
"""The condition that an evaluation or an attempt belongs to an outdated version."""

_CURRENT_VERSION_ID_SQL = f"""coalesce(
    (SELECT json_extract(value, '$') FROM about WHERE name = 'function'),
    {migrations.LAST_CALL_VERSION_ID_SQL},
    '{NO_VERSION_ID}'
)"""
_SPREADSHEET_DIGITS = 12  # significant digits that every spreadsheet preserves
_JOURNAL_FILE_TYPE = SqliteFileType(
    migrations.APPLICATION_ID, FORMAT, JournalError, "is not the journal of a BlackBox. Specify another file."
)


class FunctionVersion(NamedTuple):
    """A version of the user's function. Evaluations refer to it by its `id`."""

    id: str
    signature: FunctionSignature
    outdated_status: int  # 0, OUTDATED or OUTDATED_BY_FAILURE


class EvaluationMetadata(NamedTuple):
    """The fields of an evaluation that `EvaluationFilter` needs."""

    number: int
    point_json: str
    version_id: str
    has_failed: bool


class EvaluationRecord(NamedTuple):
    """A stored evaluation.

    It `is_excluded` if its point is outside the search space or violates the input constraint, or if it lacks an
    output. An excluded evaluation can train the surrogate models, but cannot be a result.
    """

    number: int
    point: StoredPoint
    outcome: CallOutcome
    version_id: str
    end_time: float  # Unix time
    attempt_number: int | None
    is_excluded: bool

    @property
    def metadata(self) -> EvaluationMetadata:
        return EvaluationMetadata(self.number, json.dumps(self.point), self.version_id, self.outcome.cause is not None)


class DeletedRecord(NamedTuple):
    """An evaluation that the user has removed, or has replaced with the evaluation numbered `replaced_by`.

    It is not migrated when the problem changes, so its `design` has the variables by name.
    """

    number: int
    design: dict[str, Label]
    outcome: CallOutcome
    replaced_by: int | None


class RunAttempt(NamedTuple):
    """One start or resumption of a run, with one configuration. The attempts of a run have the same `identity`.

    `previous_evaluation_number` is the journal's last evaluation number at its start. `final_status` is None until
    it has ended. After a noisy run, `final_status["point"]` is the recommended point.
    """

    number: int
    identity: str
    config_json: str
    previous_evaluation_number: int
    n_workers: int
    is_noisy: bool
    final_status: dict[str, Any] | None


class JournalContents(NamedTuple):
    """A snapshot of a journal.

    `records` and `attempts` omit those of outdated versions. `signature`, `equality_scales` and `is_reproduced`
    describe the current version.
    """

    problem_description: dict[str, Any]
    records: list[EvaluationRecord]
    attempts: list[RunAttempt]
    pending_designs: dict[int, StoredPoint]
    resolved_designs: dict[int, StoredPoint]
    current_version_id: str = NO_VERSION_ID
    signature: FunctionSignature = FunctionSignature()
    equality_scales: Mapping[str, float] = {}
    is_reproduced: bool = False  # whether a verification has shown the current version to be deterministic
    outdated_records: Sequence[EvaluationRecord] = ()
    deleted_records: Sequence[DeletedRecord] = ()
    units: Mapping[str, str] = {}  # by column name


def create_empty_contents(problem_description: dict[str, Any]) -> JournalContents:
    return JournalContents(problem_description, records=[], attempts=[], pending_designs={}, resolved_designs={})


def compute_rounded_key(values: Sequence[Label]) -> str:
    """Return a key that is equal for a point and for its copy from a spreadsheet, which has fewer digits."""
    # Adding 0.0 converts -0.0 to 0.0.
    return repr([f"{value + 0.0:.{_SPREADSHEET_DIGITS}g}" if isinstance(value, float) else value for value in values])


def compute_exclusion_status(is_excluded: bool, outcome: CallOutcome) -> int:
    """Return the value of the column `evaluations.outside`."""
    return PARTIAL_STATUS if outcome.is_partial else int(is_excluded)


def read_format_version(db: sqlite3.Connection, path: Path | None) -> int:
    """Return the format version, or 0 for an empty file. Raise JournalError for a foreign file or a newer format."""
    return _JOURNAL_FILE_TYPE.read_format_version(db, path)


def read_problem_description(db: sqlite3.Connection) -> dict[str, Any]:
    rows = db.execute("SELECT name, value FROM about WHERE name NOT IN ('function', 'units') ORDER BY rowid")
    return {name: json.loads(value) for name, value in rows}


def read_units(db: sqlite3.Connection) -> dict[str, str]:
    """Return the units from the headers of added tables, by column name."""
    row = db.execute("SELECT value FROM about WHERE name = 'units'").fetchone()
    return json.loads(row[0]) if row else {}


def read_current_version_id(db: sqlite3.Connection) -> str:
    """Return the id of the version that last ran on the journal, or NO_VERSION_ID."""
    return db.execute(f"SELECT {_CURRENT_VERSION_ID_SQL}").fetchone()[0]


def read_versions(db: sqlite3.Connection) -> list[FunctionVersion]:
    rows = db.execute("SELECT id, signature, outdated FROM versions ORDER BY rowid")
    return [
        FunctionVersion(version_id, FunctionSignature(**json.loads(signature_json)), outdated_status)
        for version_id, signature_json, outdated_status in rows
    ]


def read_current_signature(db: sqlite3.Connection) -> FunctionSignature:
    """Return the signature of the current version, or an empty one if no stored result could become outdated."""
    query = f"""SELECT signature FROM versions WHERE id = {_CURRENT_VERSION_ID_SQL}
    AND EXISTS (SELECT 1 FROM evaluations WHERE cause IS NULL AND function != '{ADDED_VERSION_ID}'
        AND NOT {IS_OUTDATED_SQL})"""
    row = db.execute(query).fetchone()
    return FunctionSignature(**json.loads(row[0])) if row else FunctionSignature()


def read_equality_scales(db: sqlite3.Connection) -> dict[str, float]:
    """Return the scales that runs of the current version have fixed for the outputs that must equal 0."""
    row = db.execute(f"SELECT scales FROM versions WHERE id = {_CURRENT_VERSION_ID_SQL}").fetchone()
    return json.loads(row[0]) if row else {}


def iter_records(db: sqlite3.Connection, format_version: int, condition: str = "1") -> Iterator[EvaluationRecord]:
    """Yield the evaluations that satisfy the SQL `condition`, oldest first."""
    parse_point = migrations.create_point_parser(db, format_version)
    columns = f"number, point, function, finished, run, outside, {OUTCOME_COLUMNS_SQL}"
    rows = db.execute(f"SELECT {columns} FROM evaluations WHERE {condition} ORDER BY number")
    for number, point_json, version_id, end_time, attempt_number, exclusion_status, *outcome_columns in rows:
        point = parse_point(point_json)
        outcome = _parse_outcome(*outcome_columns)
        yield EvaluationRecord(number, point, outcome, version_id, end_time, attempt_number, bool(exclusion_status))


def read_attempts(db: sqlite3.Connection) -> list[RunAttempt]:
    """Return the attempts of the versions that are not outdated, oldest first."""
    columns = "number, identity, plan, after, workers, noisy, ending"  # in the order of the fields of RunAttempt
    rows = db.execute(f"SELECT {columns} FROM runs WHERE NOT {IS_OUTDATED_SQL} ORDER BY number")
    attempts = []
    for *leading_fields, final_status_json in rows:
        final_status = json.loads(final_status_json) if final_status_json else None
        attempts.append(RunAttempt._make([*leading_fields, final_status]))
    return attempts


def read_pending_designs(db: sqlite3.Connection, is_resolved: bool = False) -> dict[int, StoredPoint]:
    """Return the designs that await a result, or the resolved ones if `is_resolved`, by their row numbers."""
    rows = db.execute("SELECT number, point FROM pending WHERE settled = ? ORDER BY number", [is_resolved])
    return {number: json.loads(point_json) for number, point_json in rows}


def read_deleted_records(db: sqlite3.Connection) -> list[DeletedRecord]:
    rows = db.execute(f"SELECT number, design, replaced_by, {OUTCOME_COLUMNS_SQL} FROM withdrawn ORDER BY number")
    return [
        DeletedRecord(number, json.loads(design_json), _parse_outcome(*outcome_columns), replaced_by)
        for number, design_json, replaced_by, *outcome_columns in rows
    ]


def read_contents(db: sqlite3.Connection, format_version: int) -> JournalContents:
    """Return a snapshot of the journal. For an older `format_version`, call this only once per connection."""
    migrations.create_compatibility_views(db, format_version)
    return JournalContents(
        problem_description=read_problem_description(db),
        records=list(iter_records(db, format_version, f"NOT {IS_OUTDATED_SQL}")),
        attempts=read_attempts(db),
        pending_designs=read_pending_designs(db),
        resolved_designs=read_pending_designs(db, is_resolved=True),
        current_version_id=read_current_version_id(db),
        signature=read_current_signature(db),
        equality_scales=read_equality_scales(db),
        is_reproduced=_is_current_version_reproduced(db),
        outdated_records=list(iter_records(db, format_version, IS_OUTDATED_SQL)),
        deleted_records=read_deleted_records(db),
        units=read_units(db),
    )


def read_journal(path: Path) -> JournalContents:
    """Return a snapshot of the journal at `path`, which may have any format and may be open for writing."""
    with open_for_reading(path) as db:
        format_version = read_format_version(db, path)
        if not format_version:
            raise JournalError(f"{path} {_JOURNAL_FILE_TYPE.foreign_file_message}")
        return read_contents(db, format_version)


@contextmanager
def open_for_reading(path: Path) -> Iterator[sqlite3.Connection]:
    """Yield a connection to `path` in a read transaction, so that all queries see the same snapshot."""
    with translate_errors(path), ExitStack() as stack:
        if not (os.access(path, os.W_OK) and os.access(path.parent, os.W_OK)):
            # With a write-ahead log, even a reader creates files in the database's directory, so it reads a copy.
            copy_path = Path(stack.enter_context(tempfile.TemporaryDirectory()), path.name)
            for suffix in ("", "-wal"):
                with suppress(FileNotFoundError):
                    shutil.copyfile(f"{path}{suffix}", f"{copy_path}{suffix}")
            path = copy_path
        uri = f"{path.resolve().as_uri()}?mode=rw"
        db = stack.enter_context(closing(sqlite3.connect(uri, uri=True, timeout=60)))
        db.execute("BEGIN")
        yield db


@contextmanager
def translate_errors(path: Path | None) -> Iterator[None]:
    """Convert the errors of SQLite and of JSON parsing to a JournalError that names `path`."""
    try:
        yield
    except (sqlite3.DatabaseError, json.JSONDecodeError) as error:  # SQLite does not detect corruption within a row
        raise JournalError(
            f"Cannot use {path}: {error}. Check the disk and the file, or specify another file."
        ) from None


def _is_current_version_reproduced(db: sqlite3.Connection) -> bool:
    row = db.execute(f"SELECT id FROM versions WHERE id = {_CURRENT_VERSION_ID_SQL} AND reproduced").fetchone()
    return row is not None


def _parse_outcome(outputs_json: str, extras_json: str, seconds: float, cause: str | None, details: str) -> CallOutcome:
    return CallOutcome(deserialize_outputs(outputs_json), deserialize_outputs(extras_json), seconds, cause, details)
