"""The signature of the user's function: digests that indicate when its stored results need a thorough verification."""

import sys
from collections.abc import Container, Mapping
from pathlib import Path
from typing import NamedTuple, Self

from pymoo_bio._utils.dependencies import CODE_ATTRIBUTE, FunctionDependencies
from pymoo_bio._utils.hashing import hash_value

_ENTRY_POINT_KEY = ""  # the key in `code` of the first function that is visited, independent of its name


class FunctionSignature(NamedTuple):
    """Digests of a function's `code` by function, of its `data` by variable, and of its watched `files`.

    Bytecode is comparable only within one version of `python`. An empty signature represents an unknown function.
    Journals store the names of the fields and the keys of the mappings.
    """

    python: str = ""
    code: Mapping[str, str] = {}
    data: Mapping[str, str] = {}
    files: str = ""

    @classmethod
    def create(cls, dependencies: FunctionDependencies, file_digests: Mapping[Path, str]) -> Self:
        code: dict[str, str] = {}
        data: dict[str, str] = {}
        for variable in dependencies.variables:
            location = variable.location
            # Lambdas and closures may share a location, so their digests are concatenated.
            if location.name == CODE_ATTRIBUTE:
                code.setdefault(_ENTRY_POINT_KEY, variable.digest)
                code[location.owner] = code.get(location.owner, "") + variable.digest
            else:
                key = ":".join(location)
                data[key] = data.get(key, "") + variable.digest
        named_file_digests = sorted((path.name, digest) for path, digest in file_digests.items())
        files = hash_value(ascii(named_file_digests)).digest
        return cls(sys.implementation.cache_tag, code, data, files)

    def drop_data(self, keys: Container[str]) -> Self:
        """Return a copy whose `data` lacks these `keys`."""
        return self._replace(data={key: digest for key, digest in self.data.items() if key not in keys})

    def has_code_or_file_changes(self, other: FunctionSignature) -> bool:
        """Return whether the code or a watched file is known to differ in `other`."""
        if not (self.python and other.python):
            return False
        is_code_edited = self.python == other.python and bool(_find_differing_keys(self.code, other.code))
        return is_code_edited or self.files != other.files

    def find_changed_data(self, other: FunctionSignature) -> set[str]:
        """Return the keys of `data` that differ in `other`. Across versions of Python, pickles are not comparable."""
        return _find_differing_keys(self.data, other.data) if self.python == other.python else set()

    def differs_from(self, other: FunctionSignature) -> bool:
        """Return whether the code, a watched file or a variable is known to differ in `other`."""
        return self.has_code_or_file_changes(other) or bool(self.find_changed_data(other))

    def matches(self, other: FunctionSignature) -> bool:
        """Return whether the signatures are comparable, and no digest indicates a change."""
        return self.python == other.python and not self.differs_from(other)


def _find_differing_keys(first: Mapping[str, str], second: Mapping[str, str]) -> set[str]:
    """Return the common keys whose values differ.

    A key in only one mapping is ignored, since a function's dependencies vary with the modules imported so far.
    """
    return {key for key in first.keys() & second.keys() if first[key] != second[key]}
