"""Resolves and hashes the paths in `BlackBox(watch=...)`, whose contents are part of the function's signature."""

import hashlib
import os
import shutil
import stat
import time
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

_MIN_CACHEABLE_AGE = 2.0
"""The seconds since a file's last change after which its digest is cached.

Timestamps have a limited resolution, so a second change within this time might leave them unchanged.
"""

_BLOCK_SIZE = 2**20  # bytes


class _FileMetadata(NamedTuple):
    """The part of a file's status that changes with its contents."""

    inode: int
    size: int
    mtime_ns: int
    ctime_ns: int


def resolve_watched_paths(watch: Any, output_paths: Iterable[Path | None]) -> tuple[Path, ...]:
    """Return the absolute paths of the files, directories and executables in `watch`.

    Raise ValueError if one of them contains any of the `output_paths`, to which a run writes.
    """
    if watch is None:
        return ()
    is_collection = isinstance(watch, Iterable) and not isinstance(watch, str)
    names = list(watch) if is_collection else [watch]
    if not all(isinstance(name, str | os.PathLike) for name in names):
        raise TypeError(f'watch must be a list of paths or one path, as in watch=["template.cir"], got {watch!r:.80}.')
    watched_paths = tuple(map(_resolve_path, names))
    for output_path in filter(None, output_paths):
        for watched_path in watched_paths:
            if output_path.is_relative_to(watched_path.resolve()):
                raise ValueError(
                    f"watch contains {watched_path}, which changes with each call because it includes {output_path}. "
                    "List the input files in watch individually."
                )
    return watched_paths


def hash_paths(paths: Iterable[Path]) -> dict[Path, str]:
    """Return a digest of the contents of each file or directory, independent of its location. It is "" if missing."""
    return {path: _hash_path(path) for path in paths}


def _resolve_path(name: str | os.PathLike[str]) -> Path:
    """Return the absolute path of a file, a directory, or an executable on the PATH.

    Symbolic links are not resolved, since a link may later point to another version of a program.
    """
    path = Path(name).expanduser().absolute()
    if path.exists():
        if not os.access(path, os.R_OK):
            raise ValueError(f"watch contains {os.fspath(name)!r}, which is not readable. Remove it from watch.")
        return path
    if executable := shutil.which(name):
        return Path(executable).absolute()
    raise ValueError(
        f"watch contains {os.fspath(name)!r}, but {path} does not exist, and there is no such program on the PATH."
    )


def _hash_path(path: Path, ancestors: tuple[Path, ...] = ()) -> str:
    return _hash_directory(path, ancestors) if path.is_dir() else _hash_file(path)


def _hash_directory(directory: Path, ancestors: tuple[Path, ...]) -> str:
    """Hash the names and contents of the entries of `directory`, except hidden ones and `__pycache__`.

    Symbolic links are followed, except those to the resolved `ancestors`, which would form a cycle.
    """
    resolved_directory = directory.resolve()
    if resolved_directory in ancestors or not os.access(directory, os.R_OK):
        return ""
    entries = []
    for path in sorted(directory.iterdir()):
        if not path.name.startswith(".") and path.name != "__pycache__":
            entries.append((path.name, _hash_path(path, (*ancestors, resolved_directory))))
    return hashlib.sha256(ascii(entries).encode()).hexdigest()


def _hash_file(path: Path) -> str:
    """Return the digest of a regular file, or "" if `path` is something else or cannot be read."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            return ""
        age = time.time() - max(status.st_mtime, status.st_ctime)
        if age <= _MIN_CACHEABLE_AGE:
            return _hash_contents(path)
        metadata = _FileMetadata(status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        return _hash_contents_cached(path, metadata)
    except OSError:
        return ""


@lru_cache(maxsize=100_000)
def _hash_contents_cached(path: Path, _metadata: _FileMetadata) -> str:
    """Return `_hash_contents(path)`. `_metadata` is part of the cache key, so a changed file is read again."""
    return _hash_contents(path)


def _hash_contents(path: Path) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(_BLOCK_SIZE):
            digest.update(block)
    return digest.hexdigest()
