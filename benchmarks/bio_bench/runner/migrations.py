"""The formats of a study's SQLite file, and the code that reads and upgrades files of older formats.

A new file is created in format 1 and then migrated, so it has the same schema as an upgraded file. To add a format,
increment `FORMAT` and add its statements to `_MIGRATIONS`.
"""

import re
import sqlite3

from bio_bench.specs.problems import USER_PROBLEM_PREFIX

APPLICATION_ID = int.from_bytes(b"BIOB", "big")

FORMAT = 4
"""The current format. A file's format is in its `PRAGMA user_version`."""

_FORMAT_1_SCHEMA = f"""
BEGIN;
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = 1;
CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE versions (package TEXT, version TEXT, PRIMARY KEY (package, version));
CREATE TABLE algorithms (position INTEGER PRIMARY KEY, label TEXT UNIQUE NOT NULL, definition TEXT NOT NULL);
CREATE TABLE problems (
    position INTEGER PRIMARY KEY, label TEXT UNIQUE NOT NULL, definition TEXT NOT NULL,
    n_var INTEGER, n_constraints INTEGER, best_known REAL, source TEXT
);
CREATE TABLE runs (
    algorithm TEXT, problem TEXT, run INTEGER, seed INTEGER, n_eval INTEGER, f REAL, cv REAL, error TEXT,
    seconds REAL, design TEXT, trace TEXT, iterations_to_accuracy INTEGER, PRIMARY KEY (algorithm, problem, run)
);
COMMIT;
"""

_MIGRATIONS = {
    1: [
        "ALTER TABLE algorithms ADD COLUMN revision INTEGER NOT NULL DEFAULT 0",
        "ALTER TABLE problems ADD COLUMN n_obj INTEGER NOT NULL DEFAULT 1",
        "ALTER TABLE problems ADD COLUMN budget INTEGER",
        "ALTER TABLE problems ADD COLUMN known_front BLOB",
        "UPDATE problems SET budget = (SELECT nullif(value, 'null') FROM settings WHERE name = 'budget')",
        "ALTER TABLE runs ADD COLUMN iterations_to_zero INTEGER",
        "ALTER TABLE runs ADD COLUMN improvements TEXT",
        "ALTER TABLE runs ADD COLUMN front BLOB",
    ],
    2: ["ALTER TABLE runs ADD COLUMN own_seconds REAL"],
    3: ["ALTER TABLE algorithms ADD COLUMN probes TEXT", "ALTER TABLE problems ADD COLUMN probes TEXT"],
}
"""The statements that upgrade each format to the next one."""

_LEGACY_PROBLEM_DEFINITION_PATTERN = re.compile(rf"{USER_PROBLEM_PREFIX} [0-9a-f]+")


def create_initial_schema(connection: sqlite3.Connection) -> None:
    """Create the tables of format 1 in an empty database, and commit."""
    connection.executescript(_FORMAT_1_SCHEMA)


def migrate_to_current_format(connection: sqlite3.Connection) -> None:
    """Upgrade the database to `FORMAT`. The caller commits, or rolls back to leave the file in its old format."""
    (stored_format,) = connection.execute("PRAGMA user_version").fetchone()
    for version in range(stored_format, FORMAT):
        for statement in _MIGRATIONS[version]:
            connection.execute(statement)
        connection.execute(f"PRAGMA user_version = {version + 1}")


def is_legacy_problem_definition(definition: str) -> bool:
    """Return whether a stored `definition` of a user's problem is a digest of its code, as in formats 1 to 3.

    Such a digest cannot be recomputed, so no migration converts it and no current definition equals it. It remains
    until a command specifies the problem again, and is then replaced with the current definition.
    """
    return _LEGACY_PROBLEM_DEFINITION_PATTERN.fullmatch(definition) is not None
