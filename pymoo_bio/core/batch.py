"""A batch of proposed points, of which duplicates and rejected rows need no evaluation."""

import math
from collections.abc import Sequence

import numpy as np

from pymoo_bio.core.archive import Archive, ResultLocation
from pymoo_bio.core.points import Array, Points


class Batch:
    """The positions that an algorithm has proposed, and the `rows_to_evaluate` among them.

    Parameters
    ----------
    X : array of shape (n, n_var)
        The positions.
    archive : Archive or None
        If given, duplicates are not evaluated: they get the result in the archive, or that of an equal row of `X`.
    is_rejected : bool array of shape (n,) or None
        A mask of the rows that violate the input constraint, or whose repair has failed.
    starts_with_repeat : bool
        Whether row 0 is a deliberate repeat, which is evaluated although the archive has its result.
    """

    def __init__(
        self, X: Array, archive: Archive | None, is_rejected: Array | None = None, starts_with_repeat: bool = False
    ) -> None:
        self.X = X
        self.is_rejected = is_rejected
        self.rows_to_evaluate: Sequence[int] = range(len(X))
        if is_rejected is not None:
            self.rows_to_evaluate = (~is_rejected).nonzero()[0].tolist()
        self._repeat_row = 0 if starts_with_repeat else None
        self._keys: list[int] = []
        self._cached_results: dict[int, ResultLocation] = {}  # by row
        if archive:
            self._keys = archive.box.compute_keys(X)
            self._exclude_duplicates(archive.index)

    def truncate(self, max_evaluations: float) -> None:
        """Shorten the batch so that it needs `max_evaluations`, rounded up. A limit of 0 or less is ignored."""
        if 0 < max_evaluations < len(self.rows_to_evaluate):
            self.rows_to_evaluate = self.rows_to_evaluate[: math.ceil(max_evaluations)]
            self.X = self.X[: self.rows_to_evaluate[-1] + 1]

    @property
    def positions_to_evaluate(self) -> Array:
        return self.X if len(self.rows_to_evaluate) == len(self.X) else self.X[self.rows_to_evaluate]

    @property
    def keys(self) -> list[int]:
        """The archive keys of `rows_to_evaluate`, or an empty list if there is no archive."""
        return [self._keys[row] for row in self.rows_to_evaluate] if self._keys else []

    def get_point(self, index: int) -> tuple[Array, int | None]:
        """Return the position and the key of `rows_to_evaluate[index]`. The key is None if it may be a duplicate."""
        row = self.rows_to_evaluate[index]
        key = self._keys[row] if self._keys and row != self._repeat_row else None
        return self.X[row].copy(), key

    def assemble_results(self, evaluated: Points | None, failed_result: Points | None) -> Points:
        """Return the results of all rows.

        `evaluated` has the results of `rows_to_evaluate`. Every rejected row gets the single point `failed_result`.
        """
        if evaluated is not None and len(self.rows_to_evaluate) == len(self.X):
            return evaluated
        X = self.X.copy()
        all_rows = range(len(X))
        is_skipped = np.ones(len(X), bool)
        is_skipped[self.rows_to_evaluate] = False
        locations = dict(self._cached_results)
        if failed_result is not None and self.is_rejected is not None:
            rejected_rows = self.is_rejected.nonzero()[0].tolist()
            locations.update(dict.fromkeys(rejected_rows, (failed_result, 0)))
        if evaluated is not None:
            X[self.rows_to_evaluate] = evaluated.X
            keys = self._keys or all_rows  # duplicates within the batch share a key, and so a result
            index_by_key = {keys[row]: index for index, row in enumerate(self.rows_to_evaluate)}
            for row in all_rows:
                if row not in locations:
                    locations[row] = (evaluated, index_by_key[keys[row]])
        return _collect_results(X, [locations[row] for row in all_rows], is_skipped)

    def _exclude_duplicates(self, archive_index: dict[int, ResultLocation]) -> None:
        first_row_by_key: dict[int, int] = {}
        for row in self.rows_to_evaluate:
            key = self._keys[row]
            if key in archive_index and row != self._repeat_row:
                self._cached_results[row] = archive_index[key]
            else:
                first_row_by_key.setdefault(key, row)
        self.rows_to_evaluate = list(first_row_by_key.values())


def _collect_results(X: Array, locations: list[ResultLocation], is_skipped: Array) -> Points:
    """Return the points at `X`, with the results at `locations`."""

    def gather_attribute_rows(attribute: str) -> Array | None:
        tables = [getattr(points, attribute) for points, _ in locations]
        if any(table is None or table.shape[1] != tables[0].shape[1] for table in tables):
            return None
        return np.array([table[row] for table, (_, row) in zip(tables, locations)])

    f, cv = np.array([(points.f[row], points.cv[row]) for points, row in locations]).T
    metadata = np.fromiter((points.metadata[row] for points, row in locations), object, len(locations))
    return Points(
        X,
        f,
        cv,
        metadata,
        F=gather_attribute_rows("F"),
        constraints=gather_attribute_rows("constraints"),
        is_skipped=is_skipped,
        outputs=gather_attribute_rows("outputs"),
    )
