"""Creates a numbered working directory for each call of the function, for `BlackBox(folder=...)`."""

import os
import re
from collections.abc import Iterable
from pathlib import Path, PurePath

from pymoo_bio.blackbox.execution.outcome import CallOutcome

WORKING_DIRECTORY_KEY = "folder"
"""The keyword argument that passes the working directory to the function, and its column in the history."""

_NUMBER_PATTERN = re.compile(r"[0-9]{1,15}")


class WorkingDirectoryFactory:
    """Creates directories in `parent_directory`, with numbers that no existing entry or stored evaluation has used.

    The history records each directory under the parent's path as the user passed it, unresolved, so that a project
    can be moved.
    """

    def __init__(self, parent_directory: str | os.PathLike[str]) -> None:
        if not isinstance(parent_directory, str | os.PathLike):
            raise TypeError(f'folder must be a path, such as folder="runs", got {parent_directory!r}.')
        self._unresolved_parent = PurePath(parent_directory)
        self.parent_directory = Path(parent_directory).expanduser().resolve()
        self._last_number = 0
        ancestors = (self.parent_directory, *self.parent_directory.parents)
        existing_path = next(path for path in ancestors if path.exists())
        if not existing_path.is_dir():
            raise ValueError(
                f"folder={os.fspath(parent_directory)!r} requires a directory at {existing_path}, which is a file. "
                "Pass another path as folder."
            )

    def skip_used_numbers(self, stored_paths: Iterable[object]) -> None:
        """Continue after the highest number among the entries of `parent_directory` and a journal's `stored_paths`."""
        names = [PurePath(str(path)).name for path in stored_paths]
        if self.parent_directory.is_dir():
            names += os.listdir(self.parent_directory)
        used_numbers = [int(name) for name in names if _NUMBER_PATTERN.fullmatch(name)]
        self._last_number = max([self._last_number, *used_numbers])

    def create_directory(self) -> Path:
        """Create and return an empty directory. `mkdir` fails if it exists, so no two processes get the same one."""
        try:
            self.parent_directory.mkdir(parents=True, exist_ok=True)
            while True:
                directory = self.parent_directory / f"{self._last_number + 1:04}"
                is_created = _try_create_directory(directory)
                self._last_number += 1
                if is_created:
                    return directory
        except OSError as error:
            raise OSError(
                f"Cannot create a working directory in {self.parent_directory}: {error.strerror}. Check the free disk "
                "space and the permissions, or pass another path as folder. The finished evaluations are kept."
            ) from None

    def attach_directory(self, outcome: CallOutcome, directory: Path) -> CallOutcome:
        """Return `outcome` with `directory` as its first extra.

        If the function has returned a different value under the same key, that is kept as "folder (returned)".
        """
        extras = outcome.extras.copy()
        returned_value = extras.pop(WORKING_DIRECTORY_KEY, directory)
        if str(returned_value) != str(directory):
            extras[f"{WORKING_DIRECTORY_KEY} (returned)"] = returned_value
        stored_path = (self._unresolved_parent / directory.name).as_posix()
        return outcome._replace(extras={WORKING_DIRECTORY_KEY: stored_path, **extras})


def _try_create_directory(directory: Path) -> bool:
    """Create `directory` and return True, or return False if the path exists."""
    try:
        directory.mkdir()
    except FileExistsError:
        return False
    return True
