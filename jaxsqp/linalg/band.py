"""LDLᵀ without pivoting, of a symmetric matrix that is a band with a dense border."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.hints import kernel


class Ldl(NamedTuple):
    """The factors of a band: D, and each column of L below its unit diagonal."""

    pivots: Array
    columns: Array

    def solve(self, vector: Array) -> Array:
        return _backward(self.columns, _forward(self.columns, vector) / self.pivots)


@kernel
def _eliminate(band: Array, least: Array) -> Ldl:
    """Slide a window of pending updates down the band. A pivot below `least` is replaced by it."""

    def step(window: Array, line: tuple[Array, Array]) -> tuple[Array, Ldl]:
        column, least = line[0] + window[0], line[1]
        pivot = jnp.where(jnp.abs(column[0]) > jnp.abs(least), column[0], least)
        below = column[1:] / pivot
        window = window[1:, 1:] - below[:, None] * column[1:]
        return jnp.pad(window, ((0, 1), (0, 1), (0, 0))), Ldl(pivot, below)

    window = jnp.zeros_like(band, shape=(band.shape[1], *band.shape[1:]))
    return lax.scan(step, window, (band, least))[1]


@kernel
def _forward(columns: Array, vector: Array) -> Array:
    def step(pending: Array, line: tuple[Array, Array]) -> tuple[Array, Array]:
        solved = line[1] - pending[0]
        moved = jnp.concatenate([pending[1:], jnp.zeros_like(pending[:1])])
        return moved + line[0] * solved, solved

    pending = jnp.zeros_like(vector, shape=(columns.shape[1], *vector.shape[1:]))
    return lax.scan(step, pending, (columns, vector))[1]


@kernel
def _backward(columns: Array, vector: Array) -> Array:
    def step(later: Array, line: tuple[Array, Array]) -> tuple[Array, Array]:
        solved = line[1] - functools.reduce(jnp.add, line[0] * later)
        return jnp.concatenate([solved[None], later[:-1]]), solved

    later = jnp.zeros_like(vector, shape=columns.shape[1:])
    return lax.scan(step, later, (columns, vector), reverse=True)[1]


class BorderedLdl(NamedTuple):
    """The factors of the band, the border's rows of L, and the factors of the corner."""

    band: Ldl
    border: Array
    corner: Ldl | None

    @property
    def pivots(self) -> Array:
        parts = [self.band] if self.corner is None else [self.band, self.corner]
        return jnp.concatenate([part.pivots for part in parts])

    def solve(self, vector: Array) -> Array:
        if self.corner is None:
            return self.band.solve(vector)
        inner = len(self.border)
        half = _forward(self.band.columns, vector[:inner])
        tail = self.corner.solve(vector[inner:] - jnp.sum(self.border * half[:, None], axis=0))
        head = half / self.band.pivots - jnp.sum(self.border * tail, axis=1)
        return jnp.concatenate([_backward(self.band.columns, head), tail])


def factorise_band(lines: Array, least: Array, border: int) -> BorderedLdl:
    """Factorise a matrix stored as a `Placement` describes. `least` has each pivot's usual sign."""
    inner, width = len(lines) - border, lines.shape[1] - border
    band = _eliminate(lines[:inner, :width], least[:inner])
    if border == 0:
        return BorderedLdl(band, lines[:, width:], None)
    coupling = _forward(band.columns[:, :, None], lines[:inner, width:])
    rows = coupling / band.pivots[:, None]
    update = jnp.sum(rows[:, :, None] * coupling[:, None], axis=0)
    # The corner is a band as wide as itself.
    own = jnp.arange(border)[:, None]
    update = jnp.pad(update, ((0, 0), (0, border), (0, 0)))[own, own + jnp.arange(border + 1)]
    return BorderedLdl(band, rows, _eliminate(lines[inner:, : border + 1] - update, least[inner:]))
