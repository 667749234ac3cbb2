"""Dense Cholesky factors, by whichever way is faster at the size."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.xla.lanes import every, flat, total

#: LAPACK is called once for each matrix, so below this order loops across the lanes beat it.
LAPACK_ORDER = 20


class Inverted(NamedTuple):
    """L⁻¹ and D of `L D Lᵀ`, which make a solve two products in place of two loops."""

    inverse: Array
    pivots: Array

    @property
    def definite(self) -> Array:
        return every(self.pivots > 0)

    def solve(self, right: Array) -> Array:
        half = total(self.inverse * right, axis=1) / self.pivots
        return total(self.inverse * half[:, None])


class Lapack(NamedTuple):
    """L of `L Lᵀ`, with the lanes first."""

    lower: Array
    definite: Array

    def solve(self, right: Array) -> Array:
        column = right.T[:, :, None]
        for transpose in False, True:
            column = lax.linalg.triangular_solve(
                self.lower, column, left_side=True, lower=True, transpose_a=transpose
            )
        return column[:, :, 0].T


Cholesky = Inverted | Lapack


def zeros_like_factors(matrix: Array) -> Cholesky:
    """Zeros in the shape of its factors."""
    zeros = jnp.zeros_like(matrix)
    if len(matrix) >= LAPACK_ORDER:
        return Lapack(jnp.moveaxis(zeros, -1, 0), zeros[0, 0] > 0)
    return Inverted(zeros, zeros[0])


def cholesky(matrix: Array, floor: Array) -> Cholesky:
    """Factorise a symmetric matrix. A pivot smaller in magnitude than its `floor` becomes it."""
    size = len(matrix)
    row, column = jnp.arange(size)[:, None, None], jnp.arange(size)[:, None]
    if size >= LAPACK_ORDER:  # which replaces no pivot, so the floor is added to them all
        shifted = jnp.moveaxis(matrix + jnp.where(row == column, floor, 0), -1, 0)
        lower = lax.linalg.cholesky(shifted, symmetrize_input=False)
        return Lapack(lower, lower[:, -1, -1] > 0)
    packed = _eliminate(matrix, floor) if size > 1 else matrix
    inverse = jnp.where(row > column, packed, row == column)
    return Inverted(inverse, _floored(diagonal(packed), floor))


def diagonal(matrix: Array) -> Array:
    """The diagonal in each lane."""
    return flat(matrix)[:: len(matrix) + 1]


def _floored(pivots: Array, floor: Array) -> Array:
    return jnp.where(jnp.abs(pivots) < jnp.abs(floor), floor, pivots)


def _eliminate(matrix: Array, floor: Array) -> Array:
    """Gaussian elimination, which leaves the pivots on the diagonal. In place of the zeros that it
    makes below them, it keeps what the same row operations make of the identity."""
    index = jnp.arange(len(matrix))[:, None]

    def eliminate(k: Array, matrix: Array) -> Array:
        line = lax.dynamic_index_in_dim(matrix, k, keepdims=False, allow_negative_indices=False)
        pivot = _floored(
            *(lax.dynamic_index_in_dim(a, k, allow_negative_indices=False) for a in (line, floor))
        )
        factors = jnp.where(index > k, line * (1 / pivot), 0)[:, None]
        updated = matrix - factors * line
        return jnp.where((index == k) & (index[:, None] > k), -factors, updated)

    return lax.fori_loop(0, len(matrix) - 1, eliminate, matrix)
