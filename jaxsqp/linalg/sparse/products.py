"""Products of a sparse matrix and a vector, by gathers alone.

Each row is cut into short *pieces*, which are padded to one length and summed. If a row has
several, rows with like numbers of them are padded to a rectangle and summed in turn. A CPU does
that two to three times as fast as a scatter, and an accelerator in the same order every time.
"""

from __future__ import annotations

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxsqp.linalg.sparse.indices import cheapest_runs, compact, inverse, spread, starts, take
from jaxsqp.xla.lanes import total

#: LLVM vectorises a sum across the lanes only if it can unroll it. At 12 terms it is three to
#: four times slower a term.
LONGEST_PIECE = 8
#: Each is a loop to compile. Their padding is cheap, since they hold pieces and not terms.
MOST_RECTANGLES = 3
#: A loop has to be compiled, so it must save this many padded terms.
LOOP_TERMS = 500


@dataclasses.dataclass(frozen=True, eq=False)
class Product:
    """`product(entries, vector)` multiplies in each lane. Entries that all lanes share may have
    just one."""

    sources: np.ndarray  #: (terms, pieces), as are the next two
    columns: np.ndarray
    present: np.ndarray
    rectangles: list[np.ndarray]  #: each (pieces, rows); none if the pieces are the rows
    position: np.ndarray  #: of each row, in the rectangles laid end to end

    @classmethod
    def of(
        cls,
        rows: ArrayLike,
        columns: ArrayLike,
        shape: tuple[int, int],
        sources: ArrayLike | None = None,
    ) -> Product:
        """For a matrix whose entry at `rows[k], columns[k]` is `entries[sources[k]]`, by default
        `entries[k]`. Swap `rows` and `columns` for the transpose; repeat a source for symmetry."""
        rows, columns = np.asarray(rows, int), np.asarray(columns, int)
        sources = np.arange(rows.size) if sources is None else np.asarray(sources, int)
        lengths = np.bincount(rows, minlength=shape[0])
        depth = _piece_length(lengths)
        if depth >= lengths.max(initial=0):
            groups, pieces = [], np.ones_like(lengths)
        else:
            pieces = -(-lengths // depth)
            groups = _groups(pieces)

        # One more piece, which is empty, pads the rectangles.
        term = np.full((depth, pieces.sum() + bool(groups)), -1)
        row, rank = spread(lengths)
        term[rank % depth, starts(pieces)[row] + rank // depth] = np.argsort(rows, kind="stable")

        def rectangle(group: np.ndarray) -> np.ndarray:
            rank, empty = np.arange(pieces[group].max(initial=1))[:, None], term.shape[1] - 1
            own = np.where(rank < pieces[group], starts(pieces)[group] + rank, empty)
            return compact(own, term.shape[1])

        return cls(
            compact(sources[term], sources.max(initial=0) + 1),
            compact(columns[term], shape[1]),
            term >= 0,
            [rectangle(group) for group in groups],
            compact(inverse(np.concatenate([np.arange(0), *groups])), shape[0]),
        )

    def __call__(self, entries: Array, vector: Array) -> Array:
        if not self.present.size:
            return jnp.zeros_like(vector, shape=(self.present.shape[1], vector.shape[1]))
        terms = take(entries, self.sources) * take(vector, self.columns)
        sums = total(terms if self.present.all() else jnp.where(self.present[..., None], terms, 0))
        if not self.rectangles:
            return sums
        parts = [total(take(sums, rectangle)) for rectangle in self.rectangles]
        return parts[0] if len(parts) == 1 else take(jnp.concatenate(parts), self.position)


def _piece_length(lengths: np.ndarray) -> int:
    """The one with the fewest terms, where a piece that must be summed again counts two more."""
    longest = int(lengths.max(initial=0))

    def terms(depth: int) -> int:
        if depth == longest:
            return depth * len(lengths)
        return (depth + 2) * np.sum(-(-lengths // depth)) + len(lengths) + LOOP_TERMS

    return min(range(1, min(longest, LONGEST_PIECE) + 1), key=terms, default=0)


def _groups(pieces: np.ndarray) -> list[np.ndarray]:
    """The rows of each rectangle."""
    length, count = np.unique(pieces, return_counts=True)
    whole = length.max() * len(pieces)
    costs = np.where(length[:, None] <= length, count[:, None] * length, whole + LOOP_TERMS)
    runs = cheapest_runs(costs, MOST_RECTANGLES, LOOP_TERMS)
    padded = sum(costs[start:stop, option].sum() for start, stop, option in runs)
    if whole <= padded + len(runs) * LOOP_TERMS + 2 * len(pieces):  # with the rows put back
        return [np.arange(len(pieces))]
    bounds = ((length[start], length[stop - 1]) for start, stop, _ in runs)
    return [np.flatnonzero((low <= pieces) & (pieces <= high)) for low, high in bounds]
