"""Detects changes of the user's function, such as those between the cells of a notebook."""

import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from pymoo_bio._utils.dependencies import FunctionDependencies
from pymoo_bio.blackbox.execution.signature import FunctionSignature
from pymoo_bio.blackbox.execution.watched_files import hash_paths

_MAX_UNTHROTTLED_SECONDS = 0.05  # a faster refresh is repeated before every direct call of `evaluate`
_THROTTLE_FACTOR = 20  # after a slower refresh, the next one is due after this multiple of its duration


class FunctionTracker:
    """The user's function, with its `dependencies` and its `signature` as of the last `refresh`.

    `options` are the options of categorical variables that are arbitrary objects. Their code and data are part of the
    signature, as are the contents of the `watched_paths`. The signature omits *volatile* variables: those that have
    changed during calls, such as a log or a counter.
    """

    dependencies: FunctionDependencies

    def __init__(self, function: Any, options: list[object], watched_paths: Iterable[Path]) -> None:
        self.function = function
        self.signature = FunctionSignature()
        self._options = options
        self._file_digests = dict.fromkeys(watched_paths, "")
        self._volatile_keys: set[str] = set()
        self._next_refresh_time = 0.0

    @property
    def is_refresh_due(self) -> bool:
        return time.monotonic() >= self._next_refresh_time or self.find_edited_file() is not None

    def refresh(self) -> bool:
        """Recompute `dependencies` and `signature`, and return whether the signature has changed."""
        start_time = time.monotonic()
        previous_signature = self.signature
        self.dependencies = self._find_dependencies()
        self._file_digests = hash_paths(self._file_digests)
        full_signature = FunctionSignature.create(self.dependencies, self._file_digests)
        self.signature = full_signature.drop_data(self._volatile_keys)
        duration = time.monotonic() - start_time
        refresh_interval = _THROTTLE_FACTOR * duration if duration > _MAX_UNTHROTTLED_SECONDS else 0
        self._next_refresh_time = start_time + refresh_interval
        return not previous_signature.matches(self.signature)

    def compute_signature(self) -> FunctionSignature:
        """Return the current signature, including volatile variables, without modifying the tracker."""
        return FunctionSignature.create(self._find_dependencies(), hash_paths(self._file_digests))

    def drop_volatile_data(self) -> bool:
        """Mark the variables that have changed since `refresh` as volatile, and return whether there are any."""
        changed_keys = self.signature.find_changed_data(self.compute_signature())
        self._volatile_keys |= changed_keys
        self.signature = self.signature.drop_data(changed_keys)
        return bool(changed_keys)

    def find_edited_file(self) -> Path | None:
        """Return a watched path whose contents have changed since `refresh`, if there is one."""
        for path, digest in hash_paths(self._file_digests).items():
            if digest != self._file_digests[path]:
                return path
        return None

    def _find_dependencies(self) -> FunctionDependencies:
        return FunctionDependencies(self.function, self._options)
