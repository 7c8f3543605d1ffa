"""Creates a journal's tables, upgrades files of older formats, and lets readers query those files unmodified.

Format 1 has the tables `about` and `evaluations`, and stores each option of a choice as its index.
Format 2 adds runs, pending designs and the column `outside`, and stores each option as its label.
Format 3 adds deleted evaluations.
Format 4 adds the versions of the function.

The statements describe existing files and must not change, so they contain the stored values as literals: in the column
`function`, 'added' is `schema.ADDED_VERSION_ID` and '' is `schema.NO_VERSION_ID`.
"""

import json
import sqlite3
from collections.abc import Callable

from pymoo_bio.blackbox.definition.search_space import StoredPoint
from pymoo_bio.core.space.categorical_labels import disambiguate_labels

APPLICATION_ID = int.from_bytes(b"BIOJ", "big")

UNCLAIMED_ATTEMPT_NUMBER = 0
"""The attempt number of an evaluation from a file of format 1, until a run claims the evaluation."""

LAST_CALL_VERSION_ID_SQL = """(
    SELECT function FROM evaluations WHERE function NOT IN ('added', '') ORDER BY number DESC LIMIT 1
)"""
"""The version id of the latest call. It is the current version of an older file that has no `function` in `about`."""

_FORMAT_3_VERSION_ID_SQL = f"""coalesce(
    (SELECT json_extract(value, '$') FROM about WHERE name = 'function'), {LAST_CALL_VERSION_ID_SQL}, ''
)"""

_CREATE_FORMAT_1 = [
    f"PRAGMA application_id = {APPLICATION_ID}",
    "CREATE TABLE about (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
    """CREATE TABLE evaluations (
    number INTEGER PRIMARY KEY, point TEXT NOT NULL, outputs TEXT NOT NULL, extras TEXT NOT NULL,
    seconds REAL NOT NULL, cause TEXT, details TEXT NOT NULL, finished REAL NOT NULL, function TEXT NOT NULL
)""",
    "CREATE INDEX by_point ON evaluations (point)",
]
_UPGRADE_TO_FORMAT_2 = [
    f"ALTER TABLE evaluations ADD COLUMN run INTEGER DEFAULT {UNCLAIMED_ATTEMPT_NUMBER}",
    "ALTER TABLE evaluations ADD COLUMN outside INTEGER NOT NULL DEFAULT 0",
    """CREATE TABLE runs (
    number INTEGER PRIMARY KEY, identity TEXT NOT NULL, plan TEXT NOT NULL, after INTEGER NOT NULL,
    workers INTEGER NOT NULL, noisy INTEGER NOT NULL, ending TEXT
)""",
    "CREATE TABLE borrowed (run INTEGER NOT NULL, evaluation INTEGER NOT NULL, PRIMARY KEY (run, evaluation))",
    "CREATE TABLE pending (number INTEGER PRIMARY KEY, point TEXT NOT NULL, settled INTEGER NOT NULL)",
    "PRAGMA user_version = 2",
]
_UPGRADE_TO_FORMAT_3 = [
    """CREATE TABLE withdrawn (
    number INTEGER PRIMARY KEY, design TEXT NOT NULL, outputs TEXT NOT NULL, extras TEXT NOT NULL,
    seconds REAL NOT NULL, cause TEXT, details TEXT NOT NULL, finished REAL NOT NULL, function TEXT NOT NULL,
    withdrawn REAL NOT NULL, replaced_by INTEGER
)""",
    "PRAGMA user_version = 3",
]
_UPGRADE_TO_FORMAT_4 = [
    """CREATE TABLE versions (
    id TEXT PRIMARY KEY, signature TEXT NOT NULL DEFAULT '{}', outdated INTEGER NOT NULL DEFAULT 0,
    scales TEXT NOT NULL DEFAULT '{}', reproduced INTEGER NOT NULL DEFAULT 0
)""",
    """INSERT INTO versions (id) SELECT function FROM evaluations
    WHERE function NOT IN ('added', '') GROUP BY function ORDER BY max(number)""",
    f"INSERT OR IGNORE INTO versions (id) SELECT {_FORMAT_3_VERSION_ID_SQL} WHERE {_FORMAT_3_VERSION_ID_SQL} != ''",
    "ALTER TABLE runs ADD COLUMN function TEXT NOT NULL DEFAULT ''",
    f"""UPDATE runs SET function = coalesce((
        SELECT function FROM evaluations WHERE run = runs.number AND cause IS NULL ORDER BY number DESC LIMIT 1
    ), {_FORMAT_3_VERSION_ID_SQL})""",
    "PRAGMA user_version = 4",
]
_MIGRATIONS = [_CREATE_FORMAT_1, _UPGRADE_TO_FORMAT_2, _UPGRADE_TO_FORMAT_3, _UPGRADE_TO_FORMAT_4]
"""The statements at index i upgrade a file from format i to format i + 1. An empty file has format 0."""


def upgrade_tables(db: sqlite3.Connection, format_version: int) -> None:
    """Upgrade the tables of a file from `format_version` to the latest format, in the caller's transaction.

    If `has_option_indices(format_version)`, the caller must rewrite every evaluation in the same transaction.
    """
    for statements in _MIGRATIONS[format_version:]:
        for statement in statements:
            db.execute(statement)


def create_compatibility_views(db: sqlite3.Connection, format_version: int) -> None:
    """Supply the tables and columns that a file of `format_version` lacks, so that the queries in `schema` work.

    The views are temporary: they shadow the file's tables on this connection only, and do not modify the file.
    """
    queries: dict[str, str] = {}
    if format_version < 4:
        queries["versions"] = _create_empty_query("id signature outdated scales reproduced")
        queries["runs"] = "SELECT *, '' AS function FROM main.runs"
    if format_version < 3:
        queries["withdrawn"] = _create_empty_query("number design outputs extras seconds cause details replaced_by")
    if format_version < 2:
        queries["evaluations"] = f"SELECT *, {UNCLAIMED_ATTEMPT_NUMBER} AS run, 0 AS outside FROM main.evaluations"
        queries["runs"] = _create_empty_query("number identity plan after workers noisy ending function")
        queries["pending"] = _create_empty_query("number point settled")
    for table_name, query in queries.items():
        db.execute(f"CREATE TEMP VIEW {table_name} AS {query}")


def has_option_indices(format_version: int) -> bool:
    """Return whether the points in a file of `format_version` contain the indices of options instead of labels."""
    return format_version == 1


def create_point_parser(db: sqlite3.Connection, format_version: int) -> Callable[[str], StoredPoint]:
    """Return a function that parses the column `evaluations.point` of a file of `format_version`."""
    if not has_option_indices(format_version):
        return json.loads
    [variables_json] = db.execute("SELECT value FROM about WHERE name = 'variables'").fetchone()
    labels_by_index = {
        index: disambiguate_labels(description["options"])
        for index, description in enumerate(json.loads(variables_json))
        if "options" in description
    }

    def parse_point(point_json: str) -> StoredPoint:
        point = json.loads(point_json)
        for index, labels in labels_by_index.items():
            point[index] = labels[int(point[index])]
        return point

    return parse_point


def _create_empty_query(column_names: str) -> str:
    """Return a query without rows whose columns have the space-separated `column_names`."""
    columns = ", ".join(f"NULL AS {name}" for name in column_names.split())
    return f"SELECT {columns} WHERE 0"
