"""Either back end for a sum of squares, whose Hessian has the term RᵀR.

R, the Jacobian of the residuals, is stored as the first rows of J. In the KKT matrix those rows
have a ridge of one, so that RᵀR is never formed and a dense row of R causes no fill.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp.linalg.matrices import Diagonals, Factors, Matrices


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GaussNewton:
    """W = S + RᵀR and J, where `stacked` holds S and [R; J]."""

    stacked: Matrices
    squares: int = dataclasses.field(metadata={"static": True})  #: the rows of R
    constraints: int = dataclasses.field(metadata={"static": True})

    @property
    def hessian(self) -> Array:
        return self.stacked.hessian

    @property
    def jacobian(self) -> Array:
        return self.stacked.jacobian

    def map(self, function: Callable[[Array], Array]) -> "GaussNewton":
        return dataclasses.replace(self, stacked=self.stacked.map(function))

    def with_hessian(self, hessian: Array) -> "GaussNewton":
        return dataclasses.replace(self, stacked=self.stacked.with_hessian(hessian))

    def scaled(self, variables: Array, rows: Array, weight: Array) -> "GaussNewton":
        stacked = self.stacked.scaled(variables, self._below(weight**-0.5, rows), weight)
        return dataclasses.replace(self, stacked=stacked)

    def hessian_diagonal(self) -> Array:
        diagonal = self.stacked.hessian_diagonal()
        ones = jnp.ones_like(diagonal, shape=(self.squares, diagonal.shape[-1]))
        return diagonal + self.map(jnp.square).residuals_transpose_times(ones)

    def hessian_times(self, vector: Array) -> Array:
        moved = self.residuals_times(vector)
        return self.stacked.hessian_times(vector) + self.residuals_transpose_times(moved)

    def residuals_times(self, vector: Array) -> Array:
        """R v."""
        return self.stacked.jacobian_times(vector)[: self.squares]

    def residuals_transpose_times(self, vector: Array) -> Array:
        """Rᵀ v."""
        return self.stacked.transpose_times(jnp.pad(vector, ((0, self.constraints), (0, 0))))

    def jacobian_times(self, vector: Array) -> Array:
        return self.stacked.jacobian_times(vector)[self.squares :]

    def transpose_times(self, vector: Array) -> Array:
        return self.stacked.transpose_times(self._below(0, vector))

    def assemble(self) -> Factors:
        return self.stacked.assemble()

    def factorise(
        self, workspace: Any, diagonals: Diagonals, top: Array, bottom: Array
    ) -> tuple[Factors, tuple[Array, Array]]:
        diagonals = diagonals._replace(ridge=self._below(1, diagonals.ridge))
        factors, (step, rows) = self.stacked.factorise(
            workspace, diagonals, top, self._below(0, bottom)
        )
        return factors, (step, rows[self.squares :])

    def solve(self, factors: Any, top: Array, bottom: Array) -> tuple[Array, Array]:
        step, rows = self.stacked.solve(factors, top, self._below(0, bottom))
        return step, rows[self.squares :]

    def _below(self, value: Array | int, rows: Array) -> Array:
        """One value for all the rows of R, and then these for the rows of J."""
        above = jnp.zeros_like(rows, shape=(self.squares, rows.shape[-1])) + value
        return jnp.concatenate([above, rows])
