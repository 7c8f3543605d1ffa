"""Reads and writes a study's SQLite file. `migrations.py` has its schema, and docs/bio-bench.md describes it."""

import dataclasses
import importlib.metadata
import json
import math
import platform
import sqlite3
import subprocess
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from bio_bench.exceptions import StudyError
from bio_bench.runner import migrations
from bio_bench.specs.algorithms import USER_ALGORITHM_PREFIX, AlgorithmDescription
from bio_bench.specs.problems import USER_PROBLEM_PREFIX, ProblemMetadata
from bio_bench.study_data import RunKey, StudyData, StudySettings
from pymoo_bio._utils.sqlite import SqliteFileType, acquire_file_lock, is_database_empty

STUDY_FILENAME = "study.sqlite"

_LOCK_FILENAME = "study.lock"
_STUDY_FILE_TYPE = SqliteFileType(
    migrations.APPLICATION_ID, migrations.FORMAT, StudyError, "was not written by bio-bench. Use another directory."
)

_REPORT_OUTPUT_NAMES = ("runs.csv", "report.html", "tables", "figures", "iohanalyzer")
"""The files and directories that a report writes to the study's directory."""

_VERSIONED_DEPENDENCIES = (
    *("pymoo", "nevergrad", "numpy", "scipy", "cma", "minionpy", "fcmaes", "coco-experiment"),
    *("optuna", "torch", "PyNomadBBO", "egobox", "DFO-LS", "PyBADS", "ax-platform"),
    *("tmm", "scikit-rf", "control", "anastruct", "cantera", "neuralfoil"),
)
"""The distributions whose versions a study records, if they are installed."""

_UNSTORED_METADATA_KEYS = ("has_integers", "has_fit_data")
_PROBLEM_SIZE_COLUMNS = ("n_var", "n_obj", "n_constraints")
_NULLABLE_NUMERIC_RUN_COLUMNS = ("f", "cv", "iterations_to_accuracy", "iterations_to_zero", "own_seconds")

type _Entity = Literal["algorithm", "problem"]
"""A column of the table `runs`. Its plural is the table that the column refers to."""


@dataclasses.dataclass
class StudyAmendments:
    """The changes that result from verifying a study: new probes by label, and failed runs to delete and repeat."""

    problem_probes: dict[str, str] = dataclasses.field(default_factory=dict)
    algorithm_probes: dict[str, str] = dataclasses.field(default_factory=dict)
    outdated_failures: list[RunKey] = dataclasses.field(default_factory=list)


class StudyStorage:
    """An open study database, with the settings, the definitions of algorithms and problems, and the finished runs.

    `directory` is used in error messages only.
    """

    def __init__(self, connection: sqlite3.Connection, directory: Path | None) -> None:
        self._connection = connection
        self._directory = directory

    def register_study(
        self,
        settings: StudySettings,
        algorithms: dict[str, AlgorithmDescription],
        problems: dict[str, ProblemMetadata],
        requested_keys: list[RunKey],
        amendments: StudyAmendments | None = None,
    ) -> set[RunKey]:
        """Migrate the database, insert any new settings, algorithms and problems, and return the finished runs' keys.

        If anything conflicts with the stored study, raise `StudyError` and leave the database unchanged. With
        `amendments`, the user's algorithms and problems count as verified, and their definitions are updated.
        """
        with self._connection:
            self._connection.execute("BEGIN")
            migrations.migrate_to_current_format(self._connection)
            for name, value in dataclasses.asdict(settings).items():
                self._insert_if_absent("settings", {"name": name, "value": json.dumps(value)})
                self._validate_unchanged(name, self.read_setting(name), value)
            for label, description in algorithms.items():
                self._register_algorithm(label, description)
            for label, metadata in problems.items():
                self._register_problem(label, metadata)
            if amendments is not None:
                self._apply_amendments(amendments, algorithms, problems)
            validate_objective_counts(dict(self._connection.execute("SELECT label, n_obj FROM problems")))
            finished_keys = {
                RunKey(*row) for row in self._connection.execute("SELECT algorithm, problem, run FROM runs")
            }
            for label in {key.algorithm for key in requested_keys if key not in finished_keys}:
                self._update_revision(label, algorithms[label], problems)
        return finished_keys

    def read_setting(self, name: str) -> Any:
        """Return the stored value of a field of `StudySettings`, or None if there is none."""
        row = self._connection.execute("SELECT value FROM settings WHERE name = ?", [name]).fetchone()
        return None if row is None else json.loads(row[0])

    def record_package_versions(self) -> None:
        with self._connection:
            self._connection.executemany(
                "INSERT OR IGNORE INTO versions VALUES (?, ?)", _collect_package_versions().items()
            )

    def insert_run(self, row: dict[str, object]) -> None:
        """Insert a row into the table `runs`, and commit."""
        with self._connection:
            self._insert_if_absent("runs", row)

    def read_study(self) -> StudyData:
        """Return all stored data. The database must be in the current format."""
        settings = {name: json.loads(value) for name, value in self._connection.execute("SELECT * FROM settings")}
        if not settings:
            raise StudyError(
                f"{self._directory} contains no study yet. Run `bio-bench compare --out {self._directory}`."
            )
        version_query = "SELECT package, group_concat(version, ', ') FROM versions GROUP BY package"
        versions = dict(self._connection.execute(version_query))
        algorithms = pd.read_sql("SELECT * FROM algorithms ORDER BY position", self._connection, index_col="label")
        problems = pd.read_sql("SELECT * FROM problems ORDER BY position", self._connection, index_col="label")
        runs = pd.read_sql(
            "SELECT runs.*, runs.rowid AS position FROM runs "
            "JOIN algorithms a ON a.label = algorithm JOIN problems p ON p.label = problem "
            "ORDER BY p.position, a.position, run",
            self._connection,
            dtype=dict.fromkeys(_NULLABLE_NUMERIC_RUN_COLUMNS, float),
        )
        runs["error"] = runs["error"].fillna("").astype(str)
        runs["cv"] = runs["cv"].fillna(math.inf)
        return StudyData(StudySettings(**settings), versions, algorithms, problems.astype({"best_known": float}), runs)

    def _register_algorithm(self, label: str, description: AlgorithmDescription) -> None:
        """Store an algorithm, or raise `StudyError` if it has successful runs under another definition."""
        definition = description.definition
        columns = {"definition": definition, "revision": description.revision_number}
        stored_definition = self._store_definition("algorithm", label, columns)
        # The digest of a user's code may differ, since verification decides whether the stored runs are still valid.
        if stored_definition.startswith(USER_ALGORITHM_PREFIX) and definition.startswith(USER_ALGORITHM_PREFIX):
            return
        self._validate_unchanged(f"definition of the algorithm {label}", stored_definition, definition)

    def _register_problem(self, label: str, metadata: ProblemMetadata) -> None:
        """Store a problem, or raise `StudyError` if it has successful runs under another definition."""
        definition = metadata["definition"]
        self._reject_dimension_label_conflict(label, definition)
        columns = _select_stored_columns(metadata)
        stored_definition = self._store_definition("problem", label, columns)
        is_user_problem = definition.startswith(USER_PROBLEM_PREFIX)
        if not (is_user_problem and migrations.is_legacy_problem_definition(stored_definition)):
            self._validate_unchanged(f"definition of the problem {label}", stored_definition, definition)
        if is_user_problem:
            for column in _PROBLEM_SIZE_COLUMNS:
                stored_size = self._read_column("problems", label, column)
                self._validate_unchanged(f"{column} of the problem {label}", stored_size, columns[column])

    def _store_definition(self, entity: _Entity, label: str, columns: dict[str, Any]) -> str:
        """Insert an algorithm or a problem if its `label` is new, and return the definition that is then stored.

        A different stored definition without a successful run is replaced, and its failed runs are deleted.
        """
        table = f"{entity}s"
        self._insert_if_absent(table, {"label": label, **columns})
        stored_definition = self._read_column(table, label, "definition")
        if stored_definition == columns["definition"] or self._has_successful_run(entity, label):
            return stored_definition
        self._connection.execute(f"DELETE FROM runs WHERE {entity} = ?", [label])
        self._update_columns(table, label, columns | {"probes": None})
        return columns["definition"]

    def _apply_amendments(
        self,
        amendments: StudyAmendments,
        algorithms: dict[str, AlgorithmDescription],
        problems: dict[str, ProblemMetadata],
    ) -> None:
        """Store the current definitions and the new probes, and delete the outdated failed runs."""
        for label, description in algorithms.items():
            self._update_columns("algorithms", label, {"definition": description.definition})
        for label, metadata in problems.items():
            if metadata["definition"].startswith(USER_PROBLEM_PREFIX):
                self._update_columns("problems", label, _select_stored_columns(metadata))
        for label, probes in amendments.algorithm_probes.items():
            self._update_columns("algorithms", label, {"probes": probes})
        for label, probes in amendments.problem_probes.items():
            self._update_columns("problems", label, {"probes": probes})
        query = "DELETE FROM runs WHERE algorithm = ? AND problem = ? AND run = ?"
        self._connection.executemany(query, amendments.outdated_failures)

    def _reject_dimension_label_conflict(self, label: str, definition: str) -> None:
        """Raise `StudyError` if the same problem is stored with a label that differs only by the suffix " (D=...)"."""
        query = "SELECT label FROM problems WHERE definition = ? AND label != ?"
        for (stored_label,) in self._connection.execute(query, [definition, label]).fetchall():
            if stored_label.partition(" (D=")[0] == label.partition(" (D=")[0]:
                raise StudyError(
                    f"The study in {self._directory} has {label} already, with the label {stored_label}. Nothing was "
                    "changed. Problem labels depend on whether --dim has one value or several, so use another --out "
                    "directory."
                )

    def _update_revision(
        self, label: str, description: AlgorithmDescription, problems: dict[str, ProblemMetadata]
    ) -> None:
        """Store the current revision number of an algorithm that is about to get new runs.

        Raise `StudyError` instead if its stored runs come from a revision that gave other results. `problems` are those
        of the current command.
        """
        stored_revision = self._read_column("algorithms", label, "revision")
        if stored_revision == description.revision_number:
            return
        query = "SELECT * FROM problems WHERE label IN (SELECT problem FROM runs WHERE algorithm = ?)"
        stored_problems = pd.read_sql(query, self._connection, params=[label])
        stored_problems["has_integers"] = [
            problems[problem_label]["has_integers"] if problem_label in problems else None
            for problem_label in stored_problems["label"]
        ]
        conflict = _describe_revision_conflict(stored_revision, description, stored_problems)
        if conflict:
            raise StudyError(
                f"The runs of {label} in {self._directory} were made {conflict}. New runs would not be comparable, so "
                f"nothing was changed. The study can no longer be extended with {label}. Omit it from --algorithms, or "
                "use another --out directory."
            )
        self._update_columns("algorithms", label, {"revision": description.revision_number})

    def _validate_unchanged(self, name: str, stored_value: object, requested_value: object) -> None:
        if stored_value != requested_value:
            raise StudyError(
                f"The study in {self._directory} has a different {name}: expected {stored_value}, got "
                f"{requested_value}. Nothing was changed. Use the stored value, or another --out directory."
            )

    def _has_successful_run(self, entity: _Entity, label: str) -> bool:
        query = f"SELECT count(*) FROM runs WHERE {entity} = ? AND error IS NULL"
        (run_count,) = self._connection.execute(query, [label]).fetchone()
        return run_count > 0

    def _insert_if_absent(self, table: str, row: Mapping[str, Any]) -> None:
        placeholders = ", ".join("?" * len(row))
        query = f"INSERT OR IGNORE INTO {table} ({', '.join(row)}) VALUES ({placeholders})"
        self._connection.execute(query, list(row.values()))

    def _read_column(self, table: str, label: str, column: str) -> Any:
        (value,) = self._connection.execute(f"SELECT {column} FROM {table} WHERE label = ?", [label]).fetchone()
        return value

    def _update_columns(self, table: str, label: str, columns: Mapping[str, object]) -> None:
        assignments = ", ".join(f"{column} = ?" for column in columns)
        self._connection.execute(f"UPDATE {table} SET {assignments} WHERE label = ?", [*columns.values(), label])


@contextmanager
def open_for_writing(directory: Path | None) -> Iterator[StudyStorage]:
    """Lock and open the study in `directory`, and create both if necessary. With None, the study is in memory."""
    with ExitStack() as stack:
        if directory is not None:
            _prepare_directory(directory)
            locked_message = (
                f"Another bio-bench process is already writing to {directory}. Wait for that process to finish, or "
                "use another --out directory."
            )
            lock = acquire_file_lock(directory / _LOCK_FILENAME, StudyError, locked_message)
            stack.callback(lock.release)
        connection = stack.enter_context(_connect_to_database(directory))
        if is_database_empty(connection):
            migrations.create_initial_schema(connection)
        yield StudyStorage(connection, directory)


@contextmanager
def open_in_memory_copy(directory: Path) -> Iterator[StudyStorage | None]:
    """Yield a copy of the study in `directory` in the current format, or None if there is no study.

    Neither the migration nor any write to the copy changes the file.
    """
    if not (directory / STUDY_FILENAME).is_file():
        yield None
        return
    with closing(sqlite3.connect(":memory:")) as memory_connection, _connect_to_database(directory) as file_connection:
        file_connection.backup(memory_connection)
        if is_database_empty(memory_connection):
            yield None
            return
        migrations.migrate_to_current_format(memory_connection)
        memory_connection.commit()
        yield StudyStorage(memory_connection, directory)


def read_study(directory: Path) -> StudyData:
    """Return the study in `directory`, in any format, without changing its file."""
    with open_in_memory_copy(directory) as storage:
        if storage:
            return storage.read_study()
    raise StudyError(
        f"{directory} contains no study ({STUDY_FILENAME}). Specify the --out directory of `bio-bench compare`."
    )


def find_problems_with_successful_runs(directory: Path | None) -> set[str]:
    """Return the labels of the problems that have a successful run. The query is valid in every format."""
    if directory is None or not (directory / STUDY_FILENAME).is_file():
        return set()
    with _connect_to_database(directory) as connection:
        if is_database_empty(connection):
            return set()
        return {label for (label,) in connection.execute("SELECT DISTINCT problem FROM runs WHERE error IS NULL")}


def validate_objective_counts(n_obj_by_label: dict[str, int]) -> None:
    """Raise `StudyError` if there are both single-objective and multi-objective problems."""
    single_objective_labels = [label for label, n_obj in n_obj_by_label.items() if n_obj <= 1]
    multi_objective_labels = [label for label, n_obj in n_obj_by_label.items() if n_obj > 1]
    if single_objective_labels and multi_objective_labels:
        single_label, multi_label = single_objective_labels[0], multi_objective_labels[0]
        raise StudyError(
            f"The problems of a study must be all single-objective or all multi-objective, got {single_label} with "
            f"n_obj={n_obj_by_label[single_label]} and {multi_label} with n_obj={n_obj_by_label[multi_label]}. "
            "Use another --out directory."
        )


def reject_existing_report_files(directory: Path) -> None:
    """Raise `StudyError` if a report would overwrite a file in `directory`, which contains no study."""
    for name in _REPORT_OUTPUT_NAMES:
        if (directory / name).exists():
            raise StudyError(
                f"{directory} contains no matching study, and {directory / name} would be overwritten by the report. "
                "Use another --out directory."
            )


def get_project_version() -> str:
    """Return the version of pymoo-bio, followed by "+" and the commit hash if it runs from a Git clone.

    Between releases, only the commit identifies the code.
    """
    version = importlib.metadata.version("pymoo-bio")
    commit_hash = _read_commit_hash()
    return version if commit_hash is None else f"{version}+{commit_hash}"


def _describe_revision_conflict(
    stored_revision: int, description: AlgorithmDescription, stored_problems: pd.DataFrame
) -> str | None:
    """Return why runs of `stored_revision` on `stored_problems` differ from new runs, or None if they do not."""
    if stored_revision > description.revision_number and not stored_problems.empty:
        return "by a later version of pymoo-bio"
    for revision in description.revisions[stored_revision:]:
        if revision.affects_problems(stored_problems):
            return f"before a revision of the algorithm: {revision.reason}"
    return None


def _select_stored_columns(metadata: ProblemMetadata) -> dict[str, Any]:
    return {key: value for key, value in metadata.items() if key not in _UNSTORED_METADATA_KEYS}


def _prepare_directory(directory: Path) -> None:
    if not (directory / STUDY_FILENAME).exists():
        reject_existing_report_files(directory)
    try:
        directory.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise StudyError(
            f"Cannot create the directory {directory} ({error.strerror}). Use another --out directory."
        ) from None


@contextmanager
def _connect_to_database(directory: Path | None) -> Iterator[sqlite3.Connection]:
    """Open the study's file, or a database in memory, and re-raise SQLite's errors in the block as `StudyError`."""
    path = ":memory:" if directory is None else directory / STUDY_FILENAME
    try:
        with closing(sqlite3.connect(path, timeout=60)) as connection:
            _STUDY_FILE_TYPE.read_format_version(connection, path)  # rejects a foreign file or a newer format
            yield connection
    except sqlite3.DatabaseError as error:
        raise StudyError(
            f"Cannot use {path}: {error}. Check the disk, restore the database file, or use another directory."
        ) from None


def _collect_package_versions() -> dict[str, str]:
    versions = {"Python": platform.python_version()}
    with suppress(importlib.metadata.PackageNotFoundError):
        versions["pymoo-bio"] = get_project_version()
    for package in _VERSIONED_DEPENDENCIES:
        with suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    return versions


def _read_commit_hash() -> str | None:
    """Return the abbreviated hash of HEAD, or None if the package does not run from a Git clone."""
    repository_root = Path(__file__).parents[3]
    if not (repository_root / ".git").exists() or not (repository_root / "pymoo_bio").is_dir():
        return None
    command = ["git", "-C", str(repository_root), "rev-parse", "--short", "HEAD"]
    try:
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()
    except OSError, subprocess.CalledProcessError:
        return None
