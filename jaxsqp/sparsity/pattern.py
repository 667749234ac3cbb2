"""Sparsity patterns, and the few array idioms that all work on them shares."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

MAX_ENTRIES = 10_000_000
"""The most entries that a detected pattern may have."""


class TooDense(Exception):
    """A pattern, or the work of finding it, has outgrown its budget."""


class Pattern(NamedTuple):
    """The entries of a matrix that may be nonzero, each once, sorted by row and then column."""

    rows: np.ndarray
    columns: np.ndarray
    shape: tuple[int, int]

    @classmethod
    def from_entries(cls, rows: ArrayLike, columns: ArrayLike, shape: tuple[int, int]) -> Pattern:
        """The pattern of entries given in any order, possibly more than once."""
        keys = np.ravel_multi_index((np.asarray(rows, int), np.asarray(columns, int)), shape)
        return cls(*np.divmod(distinct(keys), max(shape[1], 1)), shape)

    def transposed(self) -> Pattern:
        """The pattern of the transpose."""
        return Pattern.from_entries(self.columns, self.rows, (self.shape[1], self.shape[0]))

    def where(self, keep: np.ndarray) -> Pattern:
        """The entries that the mask `keep` selects."""
        return Pattern(self.rows[keep], self.columns[keep], self.shape)

    def row_lengths(self) -> np.ndarray:
        """The number of entries in each row."""
        return np.bincount(self.rows, minlength=self.shape[0])

    def row_starts(self) -> np.ndarray:
        """The index of each row's first entry, and then the number of entries."""
        return np.concatenate([[0], np.cumsum(self.row_lengths())])

    def row_lists(self) -> list[list[int]]:
        """The columns of each row as Python lists, which sequential algorithms read fastest."""
        columns, starts = self.columns.tolist(), self.row_starts().tolist()
        return [columns[starts[row] : starts[row + 1]] for row in range(self.shape[0])]


def check_budget(entries: int, budget: int = MAX_ENTRIES) -> None:
    """Raise `TooDense` if `entries` is over the budget."""
    if entries > budget:
        raise TooDense(f"finding the pattern takes {entries:,} entries or more, over {budget:,}")


def distinct(keys: np.ndarray) -> np.ndarray:
    """The sorted unique keys. `np.unique` hashes them first, which is many times slower."""
    keys = np.sort(keys, axis=None)
    is_first = np.ones(keys.size, bool)
    is_first[1:] = keys[1:] != keys[:-1]
    return keys[is_first]


def ranges(starts: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lay ranges end to end: the range that each index belongs to, and the index."""
    check_budget(int(lengths.sum()), 2 * MAX_ENTRIES)
    owners = np.arange(lengths.size).repeat(lengths)
    return owners, np.arange(owners.size) + (starts + lengths - lengths.cumsum())[owners]
