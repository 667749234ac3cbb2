"""Symbolic elimination: the elimination tree, and the pattern of the factor."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxsqp.sparsity.pattern import Pattern


class Elimination(NamedTuple):
    """A symmetric pattern, eliminated in its own order."""

    upper: Pattern  #: the strict upper triangle, so that row k is column k of the lower one
    parent: list[int]  #: in the elimination tree; the roots share one past the last column

    @classmethod
    def of(cls, rows: np.ndarray, columns: np.ndarray, size: int) -> Elimination:
        """From entries in either triangle, by Liu's algorithm (1986) with path compression."""
        low, high = np.sort([rows, columns], axis=0)[:, rows != columns]
        upper = Pattern.from_entries(low, high, (size, size))
        lower = upper.transposed()
        parent, ancestor = [size] * size, [size] * size
        for row, column in zip(lower.rows.tolist(), lower.columns.tolist(), strict=True):
            while ancestor[column] < row:
                ancestor[column], column = row, ancestor[column]
            if ancestor[column] == size:
                ancestor[column] = parent[column] = row
        return cls(upper, parent)

    def counts(self) -> np.ndarray:
        """The number of entries in each column of L, below the diagonal."""
        return np.fromiter(map(len, self._columns()), int)

    def filled(self, count: int) -> Pattern:
        """The first `count` rows of Lᵀ, without the diagonal."""
        lines = [sorted(line) for line in itertools.islice(self._columns(), count)]
        rows = np.arange(count).repeat(np.fromiter(map(len, lines), int))
        columns = np.fromiter(itertools.chain.from_iterable(lines), int)
        return Pattern(rows, columns, (count, len(self.parent)))

    def _columns(self) -> Iterator[set[int]]:
        """Each column of L: its own entries and those of its children. The largest set is handed
        on to the parent, so that counting takes far less time than there is fill."""
        inherited: dict[int, set[int]] = {}
        for k, own in enumerate(self.upper.row_lists()):
            column = inherited.pop(k, set())
            column.update(own)
            column.discard(k)
            yield column
            smaller, larger = sorted((column, inherited.get(self.parent[k], set())), key=len)
            larger |= smaller
            inherited[self.parent[k]] = larger

    def heights(self) -> np.ndarray:
        """Each column's distance from its furthest leaf. Columns of one height are independent."""
        height = [0] * (len(self.parent) + 1)
        for k, parent in enumerate(self.parent):
            height[parent] = max(height[parent], height[k] + 1)
        return np.array(height[:-1], int)

    def depths(self, count: int) -> np.ndarray:
        """The number of each column's ancestors, in the forest of the first `count` columns."""
        depth = [-1] * (len(self.parent) + 1)
        for k in reversed(range(count)):
            depth[k] = depth[self.parent[k]] + 1
        return np.array(depth[:count], int)

    def subtree_maxima(self, values: np.ndarray) -> np.ndarray:
        """For each column, the largest of the values of it and its descendants."""
        largest = [*values.tolist(), 0]
        for k, parent in enumerate(self.parent):
            largest[parent] = max(largest[parent], largest[k])
        return np.array(largest[:-1], int)

    def postorder(self) -> np.ndarray:
        """An order with the same fill in which every subtree, and so every supernode, is whole."""
        children: list[list[int]] = [[] for _ in range(len(self.parent) + 1)]
        for k, parent in enumerate(self.parent):
            children[parent].append(k)
        order, stack = [], children[-1]
        while stack:
            order.append(stack.pop())
            stack += children[order[-1]]
        return np.array(order[::-1], int)

    def lowest_ancestors(self, among: np.ndarray) -> np.ndarray:
        """For each column, the first of it and its ancestors in a mask; if none, the size."""
        lowest = list(range(len(self.parent) + 1))
        for k in np.flatnonzero(~among)[::-1].tolist():
            lowest[k] = lowest[self.parent[k]]
        return np.array(lowest[:-1], int)
