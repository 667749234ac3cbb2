"""The seam between the method and its linear algebra.

The method sees one stack of rows B: the constraints' Jacobian J, then a row for each lower
bound, then one for each upper bound. Bound rows are never stored. They reach the back end as
a diagonal, so that they cost neither dense rows nor fill.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.linalg.gathers import put, take
from jaxsqp.linalg.matrices import Diagonals, Factors, Matrices
from jaxsqp.xla.lanes import where


class Rows(NamedTuple):
    """How the stack is laid out: equalities, inequalities, lower bounds, upper bounds."""

    n_variables: int
    n_eq: int
    n_ineq: int
    lower: tuple[int, ...]  #: the variables that may have a finite lower bound
    upper: tuple[int, ...]  #: those that may have a finite upper bound

    @property
    def n_constraints(self) -> int:
        return self.n_eq + self.n_ineq

    @property
    def size(self) -> int:
        return self.n_constraints + len(self.lower) + len(self.upper)

    @property
    def is_bound(self) -> np.ndarray:
        """A column that marks the rows of the bounds."""
        return np.arange(self.size)[:, None] >= self.n_constraints

    @property
    def is_equality(self) -> np.ndarray:
        """A column that marks the rows of the equalities."""
        return np.arange(self.size)[:, None] < self.n_eq

    @property
    def only_equalities(self) -> bool:
        return self.size == self.n_eq

    def stack(self, constraints: Array, lower: Array, upper: Array) -> Array:
        """One entry a row, from one entry a constraint and two entries a variable."""
        sides = [take(lower, np.array(self.lower, int)), take(upper, np.array(self.upper, int))]
        return jnp.concatenate([constraints, *sides])

    def balancing(self, force: Array) -> Array:
        """For each bound, the change of its multiplier that cancels this ∇L in its variable."""
        none = jnp.zeros_like(force, shape=(self.n_constraints, force.shape[1]))
        return self.stack(none, force, -force)

    def unstack(self, stacked: Array) -> tuple[Array, Array, Array]:
        """The inverse of `stack`, with zero for the variables that have no row."""
        first, second = self.n_constraints, self.n_constraints + len(self.lower)
        lower = put(stacked[first:second], np.array(self.lower, int), self.n_variables)
        upper = put(stacked[second:], np.array(self.upper, int), self.n_variables)
        return stacked[:first], lower, upper


class Kkt(NamedTuple):
    """What makes `[W + δ I, Bᵀ; B, -diag(1 / inverse_ridge)]` of W and B."""

    delta: Array
    inverse_ridge: Array  #: positive, and so small in a row that is off that it touches nothing
    scale: Array  #: that of `Diagonals`


class System(NamedTuple):
    """The Hessian W and the stack of rows B at one point."""

    matrices: Matrices
    rows: Rows

    def hessian_times(self, vector: Array) -> Array:
        """W v."""
        return self.matrices.hessian_times(vector)

    def rows_times(self, vector: Array) -> Array:
        """B v."""
        return self.rows.stack(self.matrices.jacobian_times(vector), -vector, vector)

    def transpose_times(self, multipliers: Array) -> Array:
        """Bᵀ λ."""
        constraints, lower, upper = self.rows.unstack(multipliers)
        return self.matrices.transpose_times(constraints) - lower + upper

    def factorise(
        self, workspace: Factors, kkt: Kkt, gradient: Array, values: Array
    ) -> tuple[Factors, tuple[Array, Array]]:
        """The factors of a KKT matrix in place of those in `workspace`, and what `solve` gives."""
        _, lower, upper = self.rows.unstack(kkt.inverse_ridge)
        ridge = 1 / kkt.inverse_ridge[: self.rows.n_constraints]
        diagonals = Diagonals(kkt.delta + lower + upper, ridge, kkt.scale)
        right = self._condense(kkt, gradient, values)
        factors, solution = self.matrices.factorise(workspace, diagonals, *right)
        return factors, self._expand(kkt, values, *solution)

    def solve(
        self, factors: Factors, kkt: Kkt, gradient: Array, values: Array
    ) -> tuple[Array, Array]:
        """(d, y) with `gradient + (W + δ I) d + Bᵀ y = 0` and `values + B d = ridge y`."""
        solution = self.matrices.solve(factors, *self._condense(kkt, gradient, values))
        return self._expand(kkt, values, *solution)

    def _condense(self, kkt: Kkt, gradient: Array, values: Array) -> tuple[Array, Array]:
        """The right-hand side that is left when the bounds are eliminated."""
        _, lower, upper = self.rows.unstack(kkt.inverse_ridge * values)
        return lower - upper - gradient, -values[: self.rows.n_constraints]

    def _expand(self, kkt: Kkt, values: Array, step: Array, rows: Array) -> tuple[Array, Array]:
        """The solution, with the multipliers of the bounds."""
        stacked = self.rows.stack(rows, -step, step)
        return step, where(self.rows.is_bound, kkt.inverse_ridge * (values + stacked), stacked)
