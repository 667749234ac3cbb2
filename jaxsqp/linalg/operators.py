"""A dense matrix A in each lane: its own, or one that all lanes share and each scales."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp.linalg.cholesky import LAPACK_ORDER, PANELS_ORDER, TALLEST_PANEL, VECTOR_LANES, diagonal
from jaxsqp.linalg.sparse.indices import take
from jaxsqp.xla.lanes import outer_sum, ratio, total

#: With fewer entries a copy in each lane is as fast, since it needs no call of a library.
LEAST_SHARED = 128
MOST_PAIRS = 2**18  #: the products of two entries of a shared row that are kept in a table


class PerLane(NamedTuple):
    entries: Array

    def scaled(self, rows: Array, columns: Array) -> "PerLane":
        return PerLane(self.entries * columns * rows[:, None])

    def whole(self) -> Array:
        return self.entries

    def diagonal(self) -> Array:
        return diagonal(self.entries)

    def times(self, vector: Array) -> Array:
        if self._suits_written_sums and len(vector) > TALLEST_PANEL:
            return outer_sum(vector[:, None], self.entries.swapaxes(0, 1))[0]
        return total(self.entries * vector, axis=1)

    def transpose_times(self, vector: Array) -> Array:
        if self._suits_written_sums:
            return outer_sum(vector[:, None], self.entries)[0]
        return total(self.entries * vector[:, None])

    def gram(self, weights: Array) -> Array:
        """Aᵀ diag(weights) A."""
        (m, n, _), weighted = self.entries.shape, self.entries * weights[:, None]
        if self._suits_written_sums:
            return outer_sum(weighted, self.entries)
        if min(m, n) < LAPACK_ORDER:
            return total(weighted[:, :, None] * self.entries[:, None])
        return jnp.einsum("kil,kjl->ijl", weighted, self.entries, precision=lax.Precision.HIGHEST)

    @property
    def _suits_written_sums(self) -> bool:
        """LLVM writes out a short sum by itself, and takes long to compile a very long one."""
        m, n, lanes = self.entries.shape
        return lanes >= VECTOR_LANES and m > TALLEST_PANEL and max(m, n) <= PANELS_ORDER


class Shared(NamedTuple):
    """diag(rows) E diag(columns). A product with E serves all lanes, as a product of matrices."""

    entries: Array  #: E, in a single lane
    rows: Array
    columns: Array

    def scaled(self, rows: Array, columns: Array) -> "Shared":
        return Shared(self.entries, self.rows * rows, self.columns * columns)

    def whole(self) -> Array:
        return self.entries * self.columns * self.rows[:, None]

    def diagonal(self) -> Array:
        return diagonal(self.entries) * self.columns * self.rows

    def times(self, vector: Array) -> Array:
        return self.rows * _product(self.entries[..., 0], self.columns * vector)

    def transpose_times(self, vector: Array) -> Array:
        return self.columns * _product(self.entries[..., 0].T, self.rows * vector)

    def gram(self, weights: Array) -> Array:
        m, n, _ = self.entries.shape
        if m * n * n > MOST_PAIRS:
            return PerLane(self.whole()).gram(weights)
        # E is in the user's units. It is equilibrated, so that no product of two overflows.
        across = jnp.max(jnp.abs(self.entries), axis=0)
        entries = ratio(self.entries, across)
        down = jnp.max(jnp.abs(entries), axis=1)
        entries, columns = ratio(entries, down[:, None])[..., 0].T, self.columns * across
        largest = jnp.max(columns, axis=0)
        (i, j), place = np.triu_indices(n), np.zeros((n, n), int)
        place[i, j] = place[j, i] = np.arange(len(i))
        gram = _product(entries[i] * entries[j], weights * (self.rows * down * largest) ** 2)
        gram = take(gram, place)
        return gram * ratio(columns, largest) * ratio(columns, largest)[:, None]


def operator(entries: Array, lanes: int) -> PerLane | Shared:
    """From the entries in each lane, or in one for all."""
    m, n, given = entries.shape
    if given == lanes or m * n < LEAST_SHARED:
        return PerLane(jnp.broadcast_to(entries, (m, n, lanes)))
    return Shared(entries, *(jnp.ones_like(entries, shape=(size, lanes)) for size in (m, n)))


def _product(matrix: Array, vectors: Array) -> Array:
    return jnp.matmul(matrix, vectors, precision=lax.Precision.HIGHEST)
