"""The encoding of permutations, and their neighbourhood moves.

A permutation has one column per item, which holds the position of that item. Arbitrary real coordinates are decoded by
sorting them, as random keys (Bean 1994).
"""

from collections.abc import Sequence

import numpy as np

from pymoo_bio.core.points import Array

_SWAP = 0  # exchange two items
_INSERT = 1  # move one item to another position
_REVERSE = 2  # reverse a segment
_SHIFT = 3  # move a block of adjacent items to another position
_N_MOVE_TYPES = 4

_MAX_BLOCK_SIZE = 4  # the number of items in a shift


class PermutationEncoding:
    """The permutations of a multiset, in which the distinct item `i` occupies `item_counts[i]` adjacent columns.

    A *sequence* holds the index of the distinct item at each position.
    """

    def __init__(self, item_counts: Sequence[int]) -> None:
        self.column_to_item = np.repeat(np.arange(len(item_counts)), item_counts)
        self.size = len(self.column_to_item)

    def snap(self, X: Array) -> Array:
        """Convert the random keys `X` to positions. Equal items get their positions in the order of their columns."""
        return self.encode_sequences(self.decode_sequences(X))

    def decode_sequences(self, X: Array) -> Array:
        """Return the sequence for each row of the coordinates `X`."""
        return self.column_to_item[np.argsort(X, axis=-1, kind="stable")]

    def encode_sequences(self, sequences: Array) -> Array:
        """Return the coordinates of `sequences`. A sequence with wrong item counts becomes a similar valid one."""
        return np.argsort(sequences, axis=-1, kind="stable").astype(float)

    def apply_moves(self, X: Array, moves: Array) -> Array:
        """Apply each row of `moves`, as returned by `sample_permutation_moves`, to the same row of `X`."""
        return self.encode_sequences(np.take_along_axis(self.decode_sequences(X), moves, axis=1))

    def sample_neighbours(self, X: Array, rng: np.random.Generator) -> Array:
        """Apply one random move to each row of `X`."""
        return self.apply_moves(X, sample_permutation_moves(self.size, len(X), rng))


def sample_permutation_moves(size: int, n_moves: int, rng: np.random.Generator) -> Array:
    """Return random moves, of shape (n_moves, size). Each entry is the position that its item had before the move.

    A move rearranges one segment. In half of the moves the segment's endpoints are uniform. In the other half their
    distance is log-uniform, so the segment is usually short.
    """
    move_types = rng.integers(_N_MOVE_TYPES, size=(n_moves, 1))
    distribution_draws, span_draws = rng.random((2, n_moves, 1))
    log_uniform_spans = size**span_draws
    triangular_spans = 1 + (size - 1) * (1 - np.sqrt(1 - span_draws))
    spans = np.where(distribution_draws < 0.5, log_uniform_spans, triangular_spans).astype(int)
    starts = rng.integers(size - spans)
    offsets = np.arange(size) - starts  # the segment has the offsets from 0 to its span, inclusive

    # An insertion or a shift rotates the segment.
    block_sizes = np.where(move_types == _SHIFT, rng.integers(2, _MAX_BLOCK_SIZE + 1, move_types.shape), 1)
    rotations = np.minimum(block_sizes, spans) * rng.choice([-1, 1], move_types.shape)
    rotated_offsets = (offsets + rotations) % (spans + 1)

    # A reversal mirrors the segment, and a swap mirrors only its endpoints.
    is_endpoint = (offsets == 0) | (offsets == spans)
    mirrored_offsets = np.where((move_types == _REVERSE) | is_endpoint, spans - offsets, offsets)

    source_offsets = np.where((move_types == _SWAP) | (move_types == _REVERSE), mirrored_offsets, rotated_offsets)
    is_in_segment = (offsets >= 0) & (offsets <= spans)
    return starts + np.where(is_in_segment, source_offsets, offsets)
