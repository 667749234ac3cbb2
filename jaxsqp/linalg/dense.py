"""The dense back end: every entry stored, and the rows eliminated first.

What is left is `W + D + Jᵀ R⁻¹ J`, whose order is that of the variables however many the rows.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp.linalg import cholesky
from jaxsqp.linalg.cholesky import LAPACK_ORDER, PANELS_ORDER, Cholesky
from jaxsqp.linalg.matrices import PRODUCTS, Diagonals
from jaxsqp.linalg.operators import PerLane, Shared, operator
from jaxsqp.xla.lanes import epsilon

MULTIPLY_ADD = 0.2  #: in nanoseconds, across the lanes
#: In rounding units of its diagonal entry. A pivot that is raised to this damps the step as δ does,
#: and the active rows' condition number is squared here.
LEAST_PIVOT = 2


def nanoseconds(n: int, m: int) -> float:
    """The predicted time of a pass of the QP loop for each lane of a batch, on a CPU. That of
    LAPACK, with the transposes around it, is a fit to orders up to 1,000, good to 30%."""
    factors = MULTIPLY_ADD * n**2 * max(n / 3, min(n, 12))
    factors = factors if n <= PANELS_ORDER else 1500 + 8 * n**2 + 0.011 * n**3
    return factors + MULTIPLY_ADD * n * (m * min(n, LAPACK_ORDER + n / 8) + PRODUCTS * (n + m))


def accelerator_steps(n: int, m: int) -> float:
    """The time of a pass for a thousand lanes, in steps of a sparse table, which are three launches
    of 5 µs. It is an estimate, from the bandwidth and the arithmetic of an A100."""
    return 4 + (0.002 * PRODUCTS * n * (n + m) + 3e-4 * n**2 * (n / 3 + m)) / 15


class DenseFactors(NamedTuple):
    condensed: Cholesky
    inverse_ridge: Array  #: R⁻¹

    @property
    def definite(self) -> Array:
        return self.condensed.definite


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dense:
    """W and J in full."""

    w: PerLane | Shared
    j: PerLane | Shared
    lanes: int = dataclasses.field(metadata={"static": True})
    cpu: bool = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, hessian: Array, jacobian: Array, lanes: int, cpu: bool) -> "Dense":
        """Either matrix may have a single lane, which stands for all."""
        return cls(operator(hessian, lanes), operator(jacobian, lanes), lanes, cpu)

    @property
    def hessian(self) -> Array:
        return self.w.entries

    @property
    def jacobian(self) -> Array:
        return self.j.entries

    def map(self, function: Callable[[Array], Array]) -> "Dense":
        return jax.tree.map(function, self)

    def with_hessian(self, hessian: Array) -> "Dense":
        return dataclasses.replace(self, w=operator(hessian, self.lanes))

    def scaled(self, variables: Array, rows: Array, weight: Array) -> "Dense":
        w, j = self.w.scaled(variables, weight * variables), self.j.scaled(1 / rows, variables)
        return dataclasses.replace(self, w=w, j=j)

    def hessian_diagonal(self) -> Array:
        return self.w.diagonal()

    def hessian_times(self, vector: Array) -> Array:
        return self.w.transpose_times(vector)

    def jacobian_times(self, vector: Array) -> Array:
        return self.j.times(vector)

    def transpose_times(self, vector: Array) -> Array:
        return self.j.transpose_times(vector)

    def assemble(self) -> DenseFactors:
        like = self.hessian_diagonal()
        ridge = jnp.zeros_like(like, shape=(len(self.jacobian), self.lanes))
        return DenseFactors(cholesky.no_factors(like, self.cpu), ridge)

    def factorise(
        self, workspace: DenseFactors, diagonals: Diagonals, top: Array, bottom: Array
    ) -> tuple[DenseFactors, tuple[Array, Array]]:
        primal, ridge, scale = diagonals
        inverse_ridge, identity = 1 / ridge, jnp.eye(len(primal), dtype=bool)[:, :, None]
        matrix = self.w.whole() + self.j.gram(inverse_ridge) + jnp.where(identity, primal, 0)
        least = LEAST_PIVOT * jnp.abs(cholesky.diagonal(matrix)) * jnp.sign(scale) + scale
        condensed = cholesky.cholesky(matrix, epsilon(matrix) * least, self.cpu)
        factors = DenseFactors(condensed, inverse_ridge)
        return factors, self.solve(factors, top, bottom)

    def solve(self, factors: DenseFactors, top: Array, bottom: Array) -> tuple[Array, Array]:
        step = factors.condensed.solve(top + self.transpose_times(factors.inverse_ridge * bottom))
        return step, factors.inverse_ridge * (self.jacobian_times(step) - bottom)
