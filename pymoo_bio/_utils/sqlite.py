"""Identifies the SQLite files of journals and studies and their format versions, and locks them for one writer."""

import sqlite3
from pathlib import Path
from typing import NamedTuple

from filelock import BaseFileLock, FileLock, Timeout


def is_database_empty(connection: sqlite3.Connection) -> bool:
    schema_object_count = connection.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]
    return schema_object_count == 0


def acquire_file_lock(path: Path, error_class: type[Exception], conflict_message: str) -> BaseFileLock:
    """Acquire the lock file at `path` without blocking.

    If it is locked already, raise `error_class` with a message that begins with `conflict_message`. The operating
    system releases a lock when its process exits. On a file system without `flock`, the existence of the file is the
    lock, so a killed process leaves a stale one.
    """
    lock = FileLock(path, timeout=0, thread_local=False)
    try:
        lock.acquire()
    except Timeout:
        raise error_class(
            f"{conflict_message} If no such process is running, a killed job has left a stale lock, as happens on a "
            f"file system without flock. Then delete {path}."
        ) from None
    return lock


class SqliteFileType(NamedTuple):
    """A type of SQLite file, such as a journal, with its `PRAGMA application_id` and its latest `PRAGMA user_version`.

    `foreign_file_message` follows the path in the error for a file of another application.
    """

    application_id: int
    latest_format_version: int
    error_class: type[Exception]
    foreign_file_message: str

    def read_format_version(self, connection: sqlite3.Connection, path: object) -> int:
        """Return the format version of the database, or 0 if it is empty.

        Raise `error_class`, naming `path`, if the file belongs to another application or has a newer format.
        """
        if is_database_empty(connection):
            return 0
        application_id = connection.execute("PRAGMA application_id").fetchone()[0]
        if application_id != self.application_id:
            raise self.error_class(f"{path} {self.foreign_file_message}")
        format_version = connection.execute("PRAGMA user_version").fetchone()[0]
        if format_version > self.latest_format_version:
            raise self.error_class(
                f"{path} has the newer format {format_version}, but this version of pymoo-bio reads formats up to "
                f"{self.latest_format_version}. Upgrade pymoo-bio."
            )
        return format_version
