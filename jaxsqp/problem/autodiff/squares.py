"""The objective ½‖r‖², from functions that have the residuals r as their first constraints."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxsqp.problem.autodiff.calculus import Calculus
from jaxsqp.problem.tracing.program import Data


@dataclasses.dataclass(frozen=True)
class Squares:
    """The values and true derivatives, with the methods of a `Calculus`."""

    stacked: Calculus
    count: int

    def weights(self, data: Data, x: Array, multipliers: Array, share: Array | int = 1) -> Array:
        """Multipliers for all the stacked rows: a residual is its own."""
        return jnp.concatenate([share * self.stacked.values(data, x)[1][: self.count], multipliers])

    def values(self, data: Data, x: Array) -> tuple[Array, Array]:
        residuals, constraints = jnp.split(self.stacked.values(data, x)[1], [self.count])
        return jnp.sum(residuals**2) / 2, constraints

    def lagrangian_gradient(self, data: Data, x: Array, multipliers: Array) -> Array:
        return self.stacked.lagrangian_gradient(data, x, self.weights(data, x, multipliers))

    def jacobian_times(self, data: Data, x: Array, v: Array) -> Array:
        return self.stacked.jacobian_times(data, x, v)[self.count :]

    def transpose_times(self, data: Data, x: Array, w: Array) -> Array:
        return self.stacked.transpose_times(data, x, jnp.pad(w, (self.count, 0)))

    def hessian_times(self, data: Data, x: Array, multipliers: Array, v: Array) -> Array:
        moved = self.stacked.jacobian_times(data, x, v).at[self.count :].set(0)
        bent = self.stacked.hessian_times(data, x, self.weights(data, x, multipliers), v)
        return bent + self.stacked.transpose_times(data, x, moved)
