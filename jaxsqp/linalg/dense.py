"""The dense back end: every entry stored, and the rows eliminated first.

What is left is `W + D + Jᵀ R⁻¹ J`, whose order is that of the variables however many the rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.linalg.cholesky import LAPACK_ORDER, Cholesky, cholesky, diagonal, zeros_like_factors
from jaxsqp.linalg.matrices import PRODUCTS, Diagonals
from jaxsqp.linalg.sparse import dense_nanoseconds
from jaxsqp.xla.lanes import epsilon, total

MULTIPLY_ADD = 0.2  #: in nanoseconds, across the lanes
TRANSPOSE = 3.5  #: and moving an entry from its lane to LAPACK's layout
#: In rounding units of its diagonal entry. A pivot that is raised to this damps the step as δ does,
#: and the active rows' condition number is squared here.
LEAST_PIVOT = 2


def nanoseconds(n: int, m: int) -> float:
    """The predicted time of a pass of the QP loop for each lane of a batch, on a CPU."""
    factors = MULTIPLY_ADD * n**3 if n < LAPACK_ORDER else dense_nanoseconds(n) + TRANSPOSE * n**2
    return factors + MULTIPLY_ADD * n * (m * min(n, LAPACK_ORDER + n / 8) + PRODUCTS * (n + m))


def _times(matrix: Array, vector: Array) -> Array:
    return total(matrix * vector, axis=1)


def _transpose_times(matrix: Array, vector: Array) -> Array:
    return total(matrix * vector[:, None])


def _gram(left: Array, right: Array) -> Array:
    if min(left.shape[:2]) < LAPACK_ORDER:
        return total(left[:, :, None] * right[:, None])
    return jnp.einsum("kil,kjl->ijl", left, right, precision=lax.Precision.HIGHEST)


class DenseFactors(NamedTuple):
    condensed: Cholesky
    inverse_ridge: Array  #: R⁻¹

    @property
    def definite(self) -> Array:
        return self.condensed.definite


class Dense(NamedTuple):
    """W and J in full."""

    hessian: Array
    jacobian: Array

    def map(self, function: Callable[[Array], Array]) -> "Dense":
        return Dense(function(self.hessian), function(self.jacobian))

    def with_hessian(self, hessian: Array) -> "Dense":
        return self._replace(hessian=hessian)

    def scaled(self, variables: Array, rows: Array, weight: Array) -> "Dense":
        hessian = self.hessian * (weight * variables) * variables[:, None]
        return Dense(hessian, self.jacobian * variables * (1 / rows)[:, None])

    def hessian_diagonal(self) -> Array:
        return diagonal(self.hessian)

    def hessian_times(self, vector: Array) -> Array:
        return _transpose_times(self.hessian, vector)

    def jacobian_times(self, vector: Array) -> Array:
        return _times(self.jacobian, vector)

    def transpose_times(self, vector: Array) -> Array:
        return _transpose_times(self.jacobian, vector)

    def assemble(self) -> DenseFactors:
        return DenseFactors(zeros_like_factors(self.hessian), jnp.zeros_like(self.jacobian[:, 0]))

    def factorise(
        self, workspace: DenseFactors, diagonals: Diagonals, top: Array, bottom: Array
    ) -> tuple[DenseFactors, tuple[Array, Array]]:
        primal, ridge, scale = diagonals
        inverse_ridge, identity = 1 / ridge, jnp.eye(len(primal), dtype=bool)[:, :, None]
        matrix = self.hessian + _gram(self.jacobian * inverse_ridge[:, None], self.jacobian)
        matrix = matrix + jnp.where(identity, primal, 0)
        floor = epsilon(matrix) * (
            LEAST_PIVOT * jnp.abs(diagonal(matrix)) * jnp.sign(scale) + scale
        )
        factors = DenseFactors(cholesky(matrix, floor), inverse_ridge)
        return factors, self.solve(factors, top, bottom)

    def solve(self, factors: DenseFactors, top: Array, bottom: Array) -> tuple[Array, Array]:
        step = factors.condensed.solve(top + self.transpose_times(factors.inverse_ridge * bottom))
        return step, factors.inverse_ridge * (self.jacobian_times(step) - bottom)
