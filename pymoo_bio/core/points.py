"""`Points`: a table of evaluated points, which represents both the results of a batch and a population."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

type Array = np.ndarray[Any, Any]

type BatchGenerator[T] = Generator[Array, Points, T]
"""A coroutine of an algorithm: it yields batches of positions, is sent the results of each, and returns a `T`."""


class PointSortKey(NamedTuple):
    """A key that sorts points by constraint violation and then by objective, with a NaN objective last."""

    cv: float
    is_nan: bool
    f: float


@dataclass(slots=True, eq=False, repr=False)
class Points:
    """Evaluated points, with one row per point in each array.

    The arrays are never modified in place, so that a shallow copy of an algorithm is a checkpoint.

    Attributes
    ----------
    X : array of shape (n, n_var)
        The positions.
    f : array of shape (n,)
        The objective. With several objectives, it is the scalar that a single-objective algorithm compares.
    cv : array of shape (n,)
        The total constraint violation, which is infinite for a failed evaluation.
    metadata : object array of shape (n,)
        An opaque object per row, which belongs to the framework.
    F : array of shape (n, n_obj) or None
        All objectives, or None if there is only one.
    constraints : array of shape (n, n_constraints) or None
        The inequality constraints. Each is satisfied where it is at most 0.
    is_skipped : bool array of shape (n,) or None
        In the results of a batch, a mask of the rows that cost no evaluation.
    outputs : array of shape (n, n_outputs) or None
        The raw outputs from which the objectives and constraints are computed, or None if they are identical to those.
        A cell may be an array; see `objectives.py`.
    """

    X: Array
    f: Array
    cv: Array
    metadata: Array
    F: Any = None
    constraints: Array | None = None
    is_skipped: Array | None = None
    outputs: Array | None = None

    @classmethod
    def from_results(
        cls,
        X: Array,
        f: Array,
        constraints: Array | None = None,
        metadata: Array | None = None,
        outputs: Array | None = None,
    ) -> Points:
        """Create points from their objectives `f`, of shape (n,) or (n, n_obj), and their `constraints`.

        A NaN anywhere in a row gives it an infinite violation, so that it ranks last. With several objectives, so does
        an infinite objective, since a front that contains one cannot be scaled or measured.
        """
        cv = np.zeros(len(f)) if constraints is None else compute_total_violation(constraints)
        F = None
        if f.ndim == 2 and f.shape[1] > 1:
            F = f
            f = np.where(np.isfinite(F).all(axis=1), F[:, 0], np.nan)
        elif f.ndim == 2:
            f = f[:, 0]
        cv[np.isnan(f)] = np.inf
        if metadata is None:
            metadata = np.empty(len(f), object)
        return cls(X, f, cv, metadata, F, constraints, None, outputs)

    @classmethod
    def join(cls, batches: Sequence[Points]) -> Points:
        """Concatenate `batches`. An optional table becomes None unless all non-empty batches have it, equally wide."""
        batches = [batch for batch in batches if len(batch)] or batches[:1]
        is_skipped = None
        if any(batch.is_skipped is not None for batch in batches):
            masks = [np.zeros(len(batch), bool) if batch.is_skipped is None else batch.is_skipped for batch in batches]
            is_skipped = np.concatenate(masks)
        return cls(
            np.concatenate([batch.X for batch in batches]),
            np.concatenate([batch.f for batch in batches]),
            np.concatenate([batch.cv for batch in batches]),
            np.concatenate([batch.metadata for batch in batches]),
            _concatenate_tables([batch.F for batch in batches]),
            _concatenate_tables([batch.constraints for batch in batches]),
            is_skipped,
            None if batches[0].outputs is None else _concatenate_tables([batch.outputs for batch in batches]),
        )

    def __len__(self) -> int:
        return len(self.f)

    def __getitem__(self, rows: Array | list[int] | slice) -> Points:
        return Points(
            self.X[rows],
            self.f[rows],
            self.cv[rows],
            self.metadata[rows],
            None if self.F is None else self.F[rows],
            None if self.constraints is None else self.constraints[rows],
            None if self.is_skipped is None else self.is_skipped[rows],
            None if self.outputs is None else self.outputs[rows],
        )

    @property
    def evaluation_count(self) -> int:
        """The number of rows that cost an evaluation."""
        if self.is_skipped is None:
            return len(self.f)
        return len(self.f) - int(np.count_nonzero(self.is_skipped))

    @property
    def objectives_and_constraints(self) -> Array:
        """A table with a column per objective, followed by a column per constraint."""
        objectives = self.f[:, None] if self.F is None else self.F
        return objectives if self.constraints is None else np.hstack([objectives, self.constraints])

    @property
    def is_successful(self) -> Array:
        """A mask of the rows whose objective and violation are finite."""
        return np.isfinite(self.f) & np.isfinite(self.cv)

    def with_positions(self, X: Array) -> Points:
        """Return the same results at the positions `X`."""
        return Points(X, self.f, self.cv, self.metadata, self.F, self.constraints, self.is_skipped, self.outputs)

    def with_objective(self, f: Array) -> Points:
        """Return the same points with the scalar objective `f`."""
        return Points(self.X, f, self.cv, self.metadata, self.F, self.constraints, self.is_skipped, self.outputs)

    def with_replaced_rows(self, rows: Array, replacements: Points) -> Points:
        """Return a copy that has `replacements` at `rows`, and no `is_skipped` mask."""
        result = Points(self.X.copy(), self.f.copy(), self.cv.copy(), self.metadata.copy())
        result.X[rows] = replacements.X
        result.f[rows] = replacements.f
        result.cv[rows] = replacements.cv
        result.metadata[rows] = replacements.metadata
        if self.F is not None:
            result.F = self.F.copy()
            result.F[rows] = replacements.F if len(replacements) else 0  # an empty batch may have no F
        result.constraints = _replace_rows(self.constraints, rows, replacements.constraints)
        result.outputs = _replace_rows(self.outputs, rows, replacements.outputs)
        return result

    def find_best_row(self) -> int:
        """Return the index of the best row, by violation and then by objective."""
        return int(np.lexsort((self.f, self.cv))[0]) if len(self.f) > 1 else 0

    def select_best(self, n: int = 1) -> Points:
        """Return the best `n` rows, sorted by violation and then by objective."""
        return self[np.lexsort((self.f, self.cv))[:n]]

    def get_sort_key(self, row: int = 0) -> PointSortKey:
        """Return the key of `row` in the order that `find_best_row` uses."""
        f = float(self.f[row])
        return PointSortKey(float(self.cv[row]), f != f, f)


def pad_rows(rows: Sequence[Any]) -> Array:
    """Stack `rows` of numbers into a table, and pad the shorter ones with zeros.

    In nevergrad, each `tell` may pass a different number of constraints.
    """
    width = max(map(len, rows))
    if min(map(len, rows)) == width:
        return np.array(rows, float)
    table = np.zeros((len(rows), width))
    for table_row, row in zip(table, rows):
        table_row[: len(row)] = row
    return table


def compute_total_violation(constraints: Array) -> Array:
    """Sum the positive parts of each row of `constraints` (dingo paper, eqs. 3-4). A row with a NaN gives infinity."""
    with np.errstate(over="ignore"):
        return np.fmin(np.maximum(constraints, 0.0).sum(axis=1), np.inf)


def _concatenate_tables(tables: list[Any]) -> Array | None:
    return np.concatenate(tables) if _has_uniform_width(tables) else None


def _replace_rows(table: Array | None, rows: Array, replacements: Array | None) -> Array | None:
    """Return a copy of `table` with `replacements` at `rows`, or None if either is None or their widths differ."""
    if table is None or not _has_uniform_width([table, replacements]):
        return None
    table = table.astype(np.result_type(table, replacements))
    table[rows] = replacements
    return table


def _has_uniform_width(tables: list[Any]) -> bool:
    """Return whether none of `tables` is None, and all have the same number of columns."""
    return not any(table is None or table.shape[1] != tables[0].shape[1] for table in tables)
