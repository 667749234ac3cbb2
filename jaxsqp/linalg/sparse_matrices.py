"""The sparse back end: only nonzero entries stored, and LDLᵀ in a fill-reducing order."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.linalg import sparse
from jaxsqp.linalg.gathers import put, take
from jaxsqp.linalg.matrices import PRODUCTS, ROUNDING, Diagonals
from jaxsqp.linalg.sparse.costs import CPU
from jaxsqp.sparsity.pattern import Pattern
from jaxsqp.xla.lanes import epsilon

#: A variable without curvature may be eliminated before its rows. Its pivot is then ε to this
#: power times the size of W: a smaller one wipes out the rows' other terms.
LEAST_PIVOT_POWER = 0.6


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """The patterns of W and J, and the tables for them, which are built when first used."""

    hessian: Pattern  #: both triangles
    jacobian: Pattern

    @functools.cached_property
    def triangle(self) -> np.ndarray:
        """The entries of W that are stored: those on its diagonal, and then those below."""
        rows, columns, _ = self.hessian
        return np.r_[np.flatnonzero(rows == columns), np.flatnonzero(rows > columns)]

    @functools.cached_property
    def diagonal(self) -> np.ndarray:
        """The variables that have an entry on the diagonal."""
        return self.hessian.rows[self.hessian.rows == self.hessian.columns]

    @functools.cached_property
    def graph(self) -> tuple[np.ndarray, np.ndarray, int]:
        """The rows and columns of the KKT matrix's entries below its diagonal, and its order."""
        w, j, below = self.hessian, self.jacobian, self.triangle[self.diagonal.size :]
        rows = np.r_[w.rows[below], j.shape[1] + j.rows]
        return rows, np.r_[w.columns[below], j.columns], sum(j.shape)

    @functools.cached_property
    def cpu_plan(self) -> sparse.Plan:
        return sparse.analyse(*self.graph)

    @functools.cached_property
    def accelerator_plan(self) -> sparse.Plan:
        return sparse.analyse(*self.graph, accelerator=True)

    @property
    def nanoseconds(self) -> float:
        """The predicted time of a pass of the QP loop for each lane of a batch, on a CPU."""
        entries = self.hessian.rows.size + self.jacobian.rows.size
        return self.cpu_plan.nanoseconds + PRODUCTS * CPU.term * entries

    def plan(self, cpu: bool) -> sparse.Plan:
        return self.cpu_plan if cpu else self.accelerator_plan

    @functools.cached_property
    def hessian_times(self) -> sparse.Product:
        rows, columns = self.hessian.rows[self.triangle], self.hessian.columns[self.triangle]
        below = np.flatnonzero(rows > columns)
        both = np.r_[rows, columns[below]], np.r_[columns, rows[below]]
        return sparse.Product.of(*both, self.hessian.shape, np.r_[np.arange(rows.size), below])

    @functools.cached_property
    def jacobian_times(self) -> sparse.Product:
        return sparse.Product.of(*self.jacobian)

    @functools.cached_property
    def transpose_times(self) -> sparse.Product:
        rows, columns, (height, width) = self.jacobian
        return sparse.Product.of(columns, rows, (width, height))


class SparseFactors(NamedTuple):
    ldl: sparse.LDL
    definite: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sparse:
    """The entries of W in the order of `Layout.triangle`, and of J in that of its pattern."""

    hessian: Array
    jacobian: Array
    layout: Layout = dataclasses.field(metadata={"static": True})
    cpu: bool = dataclasses.field(metadata={"static": True})

    def map(self, function: Callable[[Array], Array]) -> "Sparse":
        return Sparse(function(self.hessian), function(self.jacobian), self.layout, self.cpu)

    def with_hessian(self, hessian: Array) -> "Sparse":
        return dataclasses.replace(self, hessian=hessian)

    def scaled(self, variables: Array, rows: Array, weight: Array) -> "Sparse":
        w, j, triangle = self.layout.hessian, self.layout.jacobian, self.layout.triangle
        units = take(variables, w.rows[triangle]) * take(variables, w.columns[triangle])
        jacobian = self.jacobian * take(variables, j.columns) * take(1 / rows, j.rows)
        return Sparse(self.hessian * weight * units, jacobian, self.layout, self.cpu)

    def hessian_diagonal(self) -> Array:
        diagonal = self.layout.diagonal
        return put(self.hessian[: diagonal.size], diagonal, self.layout.hessian.shape[0])

    def hessian_times(self, vector: Array) -> Array:
        return self.layout.hessian_times(self.hessian, vector)

    def jacobian_times(self, vector: Array) -> Array:
        return self.layout.jacobian_times(self.jacobian, vector)

    def transpose_times(self, vector: Array) -> Array:
        return self.layout.transpose_times(self.jacobian, vector)

    def solve(self, factors: SparseFactors, top: Array, bottom: Array) -> tuple[Array, Array]:
        return _blocks(factors.ldl.solve(jnp.concatenate([top, bottom])), len(top))

    def assemble(self) -> SparseFactors:
        entries = jnp.concatenate([self.hessian[self.layout.diagonal.size :], self.jacobian])
        workspace = sparse.assemble(self.layout.plan(self.cpu), entries)
        return SparseFactors(workspace, jnp.zeros_like(entries, bool, entries.shape[1:]))

    def factorise(
        self, workspace: SparseFactors, diagonals: Diagonals, top: Array, bottom: Array
    ) -> tuple[SparseFactors, tuple[Array, Array]]:
        primal, ridge, scale = diagonals
        primal, eps = self.hessian_diagonal() + primal, epsilon(primal)
        floor = (ROUNDING * eps * jnp.sign(scale)) * jnp.abs(
            primal
        ) + eps**LEAST_PIVOT_POWER * scale
        ldl, solution = sparse.factorise(
            workspace.ldl, [primal, -ridge], [floor, -ridge / 2], [top, bottom]
        )
        # Fewer negative pivots than rows can come only from rounding, at dependent rows.
        return SparseFactors(ldl, ldl.negatives <= len(ridge)), _blocks(solution, len(top))


def _blocks(solution: Array, size: int) -> tuple[Array, Array]:
    return solution[:size], solution[size:]
