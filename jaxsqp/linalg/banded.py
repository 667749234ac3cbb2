"""The banded back end: only nonzero entries stored, and a cost linear in the problem's size.

Each short row is eliminated after its variables, and its share of JᵀJ is added to W. The matrix
is then quasi-definite, and needs no pivoting. A long row's share would fill the band, so it is
applied through the row's own unknown, in the border.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.lanes import epsilon, ratio
from jaxsqp.linalg.band import BorderedLdl, factorise_band
from jaxsqp.linalg.layout import Layout, Placement
from jaxsqp.linalg.matrices import PIVOT_NOISE, Augmentation
from jaxsqp.linalg.sums import sum_by, take


class BandedFactors(NamedTuple):
    ldl: BorderedLdl
    unknowns: np.ndarray
    face: Array
    implicit: Array  #: the weights of the long rows
    share: Array  #: how much of a row's stiffness comes from the face, and not from its weight

    def solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        bottom = jnp.where(self.face, bottom, 0)
        right = take(jnp.concatenate([top, self.share * bottom]), self.unknowns)
        solution = take(self.ldl.solve(right), np.argsort(self.unknowns))
        multipliers = self.share * (solution[len(top) :] - self.implicit * bottom)
        return solution[: len(top)], jnp.where(self.face, multipliers, 0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Banded:
    """The nonzero entries of W and J, in the order of their patterns."""

    hessian: Array
    jacobian: Array
    layout: Layout = dataclasses.field(metadata={"static": True})

    def map(self, function: Callable[[Array], Array]) -> "Banded":
        return Banded(function(self.hessian), function(self.jacobian), self.layout)

    def with_hessian(self, hessian: Array) -> "Banded":
        return Banded(hessian, self.jacobian, self.layout)

    def scaled(self, variables: Array, rows: Array) -> "Banded":
        w, j = self.layout.hessian, self.layout.jacobian
        hessian = self.hessian * take(variables, w.rows) * take(variables, w.columns)
        jacobian = self.jacobian * take(variables, j.columns) * take(1 / rows, j.rows)
        return Banded(hessian, jacobian, self.layout)

    def hessian_diagonal(self) -> Array:
        w = self.layout.hessian
        diagonal = np.flatnonzero(w.rows == w.columns)
        return sum_by(take(self.hessian, diagonal), w.rows[diagonal], w.shape[0])

    def hessian_times(self, vector: Array) -> Array:
        w = self.layout.hessian
        return sum_by(self.hessian * take(vector, w.columns), w.rows, w.shape[0])

    def jacobian_times(self, vector: Array) -> Array:
        j = self.layout.jacobian
        return sum_by(self.jacobian * take(vector, j.columns), j.rows, j.shape[0])

    def transpose_times(self, vector: Array) -> Array:
        j = self.layout.jacobian
        return sum_by(self.jacobian * take(vector, j.rows), j.columns, j.shape[1])

    def is_convex(self, augmentation: Augmentation) -> Array:
        """By Sylvester's law: one negative pivot for each long row, and none that is noise."""
        lines, least = self._assemble(self.layout.convexity, augmentation, augmentation.weights)
        pivots = factorise_band(lines, least, self.layout.convexity.border).pivots
        sound = jnp.all(jnp.abs(pivots) > jnp.abs(least), axis=0)
        return sound & (jnp.sum(pivots < 0, axis=0) == self.layout.long_rows.sum())

    def factorise(self, augmentation: Augmentation, face: Array, ridge: Array) -> BandedFactors:
        implicit = jnp.where(self.layout.long_rows[:, None], augmentation.weights, 0)
        stiffness = jnp.where(face, 1 / ridge, 0) + implicit
        lines, least = self._assemble(self.layout.face, augmentation, stiffness)
        ldl = factorise_band(lines, least, self.layout.face.border)
        share = 1 / (1 + implicit * ridge)
        return BandedFactors(ldl, self.layout.face.unknowns, face, implicit, share)

    def _assemble(
        self, place: Placement, augmentation: Augmentation, stiffness: Array
    ) -> tuple[Array, Array]:
        """The lines of `[H, Jᵀ; J, -1 / stiffness]`, and the least size of each pivot."""
        layout, rows, size = self.layout, self.layout.jacobian.rows, len(place.unknowns)
        first, second = layout.pairs
        products = take(self.jacobian, first) * take(self.jacobian, second)
        present = take(stiffness, rows[place.entries]) > 0
        diagonal = jnp.concatenate([augmentation.diagonal, -ratio(1.0, stiffness, 1.0)])
        terms = [
            (take(self.hessian, layout.triangle), place.hessian),
            (products * take(augmentation.weights, rows[first]), place.pairs),
            (jnp.where(present, take(self.jacobian, place.entries), 0), place.jacobian),
            (take(diagonal, place.unknowns), np.arange(size) * place.line),
        ]
        values, slots = zip(*terms, strict=True)
        lines = sum_by(jnp.concatenate(values), np.concatenate(slots), size * place.line)
        lines = lines.reshape(size, place.line, -1)
        noise = PIVOT_NOISE * epsilon(lines) * jnp.abs(lines[:, 0]) + jnp.finfo(lines.dtype).tiny
        is_variable = (place.unknowns < len(augmentation.diagonal))[:, None]
        return lines, jnp.where(is_variable, noise, lines[:, 0] / 2)
