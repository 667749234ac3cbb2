"""The top of the elimination tree, where fill is heavy, as a sparse matrix of dense blocks.

A step eliminates one column of blocks: it factorises the diagonal block, solves for the *panel*
under it, and subtracts the panel's outer product from the rest. Every panel is padded to the
tallest, with a last block that stays zero. These functions take one lane.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp.linalg.cholesky import floored
from jaxsqp.linalg.sparse.indices import spread, take
from jaxsqp.sparsity.pattern import Pattern


class Blocks(NamedTuple):
    """Where the blocks are. Diagonal block k is number k, and those of the panels follow."""

    side: int
    filled: Pattern  #: Lᵀ, in blocks

    @property
    def zero(self) -> int:
        """The number of the zero block, which is the last."""
        return self.filled.shape[0] + self.filled.rows.size

    def number(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Of blocks in the lower triangle. One row past the last is the zero block."""
        size = self.filled.shape[0]
        keys = self.filled.rows * size + self.filled.columns
        below = size + np.searchsorted(keys, columns * size + rows)
        return np.select([rows == size, rows == columns], [self.zero, rows], below)

    def place(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Of entries in the lower triangle, when the blocks are laid end to end."""
        (row, i), (column, j) = np.divmod(rows, self.side), np.divmod(columns, self.side)
        return (self.number(row, column) * self.side + i) * self.side + j

    def panel_rows(self) -> np.ndarray:
        """The rows of each panel's blocks."""
        lengths = self.filled.row_lengths()
        rows = np.full((len(lengths), lengths.max(initial=1)), len(lengths), np.int32)
        rows[spread(lengths)] = self.filled.columns
        return rows


class BlockFactors(NamedTuple):
    """L and D, by columns of blocks."""

    corners: Array  #: the unit lower triangles on the diagonal
    panels: Array
    pivots: Array


def factorise(blocks: Blocks, places: np.ndarray, entries: Array, floor: Array) -> BlockFactors:
    """Factorise the matrix with `entries` at `places`, whose order is a multiple of the side."""
    side, rows = blocks.side, blocks.panel_rows()
    (size, tallest), (i, j) = rows.shape, np.tril_indices(rows.shape[1])
    own = np.arange(size)
    sources, targets = blocks.number(rows, own[:, None]), blocks.number(rows[:, i], rows[:, j])

    def eliminate(matrix: Array, column: tuple) -> tuple[Array, BlockFactors]:
        k, sources, targets, floor = column
        corner, pivots = _dense_ldl(matrix[k], floor)
        scaled = lax.linalg.triangular_solve(
            corner,
            take(matrix, sources).reshape(-1, side),
            lower=True,
            transpose_a=True,
            unit_diagonal=True,
        )
        panel = scaled / pivots
        update = _times(panel, scaled.T).reshape(tallest, side, tallest, side)[i, :, j]
        matrix = matrix.at[targets].add(-update, mode="promise_in_bounds")
        return matrix, BlockFactors(corner, panel, pivots)

    matrix = jnp.zeros_like(entries, shape=(blocks.zero + 1) * side**2)
    matrix = matrix.at[places].set(entries, mode="promise_in_bounds", unique_indices=True)
    columns = own, sources.astype(np.int32), targets.astype(np.int32), floor.reshape(size, side)
    return lax.scan(eliminate, matrix.reshape(-1, side, side), columns)[1]


def _dense_ldl(block: Array, floor: Array) -> tuple[Array, Array]:
    """L, strictly below the diagonal, and D, from a block's lower triangle."""
    index = jnp.arange(len(block))

    def eliminate(k: Array, upper: Array) -> Array:
        row = jnp.where(index > k, upper[k], 0)
        return upper - (row / floored(upper[k, k], floor[k]))[:, None] * row

    upper = lax.fori_loop(0, len(block) - 1, eliminate, block.T)
    pivots = floored(jnp.diagonal(upper), floor)
    return upper.T / pivots, pivots


def solve(blocks: Blocks, factors: BlockFactors, right: Array) -> Array:
    """Substitute forwards and backwards."""
    side, rows = blocks.side, blocks.panel_rows()

    def substitute(corner: Array, right: Array, transpose: bool) -> Array:
        return lax.linalg.triangular_solve(
            corner, right, left_side=True, lower=True, transpose_a=transpose, unit_diagonal=True
        )

    def forward(x: Array, column: tuple) -> tuple[Array, Array]:
        k, rows, (corner, panel, pivots) = column
        own = substitute(corner, x[k], transpose=False)
        return x.at[rows].add(-_times(panel, own).reshape(-1, side)), own / pivots

    def backward(x: Array, column: tuple) -> tuple[Array, Array]:
        k, rows, (corner, panel, _), own = column
        own = substitute(corner, own - _times(take(x, rows).ravel(), panel), transpose=True)
        return x.at[k].set(own), own

    columns = np.arange(len(rows)), rows, factors
    x = jnp.pad(right, (0, side)).reshape(-1, side)
    _, halfway = lax.scan(forward, x, columns)
    return lax.scan(backward, jnp.zeros_like(x), (*columns, halfway), reverse=True)[1].ravel()


def _times(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
