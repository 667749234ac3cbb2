"""Dense Cholesky factors and triangular solves, by whichever way is faster at the size."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.linalg.kernel import kernel

#: LAPACK is called once for each matrix, so below this order loops across the lanes beat it.
LAPACK_ORDER = 24


class Cholesky(NamedTuple):
    """`UᵀU` equals the matrix. A small U has its diagonal inverted; a large one has lanes first."""

    upper: Array
    sound: Array  #: whether every pivot was above its floor


class Looped(Cholesky):
    def forward(self, right: Array) -> Array:
        """U⁻ᵀ times a vector or a matrix."""
        upper = self.upper if right.ndim == 2 else self.upper[:, :, None]
        return _forward(upper, right) if right.size else right

    def backward(self, right: Array) -> Array:
        """U⁻¹ times a vector."""
        return _backward(self.upper, right) if right.size else right


class Lapack(Cholesky):
    def forward(self, right: Array) -> Array:
        return self._solve(right, transpose=True)

    def backward(self, right: Array) -> Array:
        return self._solve(right, transpose=False)

    def _solve(self, right: Array, transpose: bool) -> Array:
        if not right.size:
            return right
        columns = jnp.moveaxis(right.reshape(len(right), -1, right.shape[-1]), -1, 0)
        solved = lax.linalg.triangular_solve(self.upper, columns, left_side=True, transpose_a=transpose)
        return jnp.moveaxis(solved, 0, -1).reshape(right.shape)


def cholesky(matrix: Array, floor: Array) -> Looped | Lapack:
    """Factorise a symmetric matrix whose pivots should exceed `floor`."""
    if len(matrix) == 0:
        return Looped(matrix, jnp.ones(matrix.shape[-1], bool))
    if len(matrix) < LAPACK_ORDER:
        return Looped(*_factorise(matrix, floor))
    lower = lax.linalg.cholesky(jnp.moveaxis(matrix, -1, 0), symmetrize_input=False)
    pivots = jnp.diagonal(lower, axis1=1, axis2=2).T ** 2
    return Lapack(lower.swapaxes(1, 2), jnp.all(pivots > floor, axis=0))


@kernel
def _factorise(matrix: Array, floor: Array) -> tuple[Array, Array]:
    column = jnp.arange(len(matrix))[:, None]

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        upper, sound = carry
        row = matrix[k] - jnp.sum(upper * upper[:, k, None], axis=0)
        inverse = 1 / jnp.sqrt(jnp.maximum(row[k], floor[k]))
        scaled = jnp.where(column > k, row * inverse, jnp.where(column == k, inverse, 0))
        return upper.at[k].set(scaled), sound & (row[k] > floor[k])

    start = jnp.zeros_like(matrix), jnp.ones_like(floor[0], bool)
    return lax.fori_loop(0, len(matrix), eliminate, start)


@kernel
def _forward(upper: Array, right: Array) -> Array:
    def substitute(k: Array, solved: Array) -> Array:
        return solved.at[k].set((right[k] - jnp.sum(upper[:, k] * solved, axis=0)) * upper[k, k])

    return lax.fori_loop(0, len(upper), substitute, jnp.zeros_like(right))


@kernel
def _backward(upper: Array, right: Array) -> Array:
    def substitute(count: Array, solved: Array) -> Array:
        k = len(upper) - 1 - count
        return solved.at[k].set((right[k] - jnp.sum(upper[k] * solved, axis=0)) * upper[k, k])

    return lax.fori_loop(0, len(upper), substitute, jnp.zeros_like(right))
