"""Dense Cholesky factors, by whichever way is faster for the order, the lanes and the platform."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.xla.lanes import every, flat, outer_sum, total

#: LAPACK is called once for each matrix, so below this order loops across the lanes beat it.
LAPACK_ORDER = 20
#: With enough lanes for LLVM to vectorise, panels beat it up to this order: five times at 20, and
#: twice at 48. Each adds half a second of compiling, and a taller one is slower to factorise.
VECTOR_LANES, PANELS_ORDER, MOST_PANELS, TALLEST_PANEL = 16, 64, 4, 8
#: On an accelerator an elimination is a launch for each row, and the library about this many.
LIBRARY_LAUNCHES = 8


class Panel(NamedTuple):
    """Some rows of `L D Lᵀ`. Their corner of L is inverted, which makes a solve two products."""

    inverse: Array
    pivots: Array
    rows: Array  #: of D Lᵀ, to the right of the corner


class Panels(NamedTuple):
    panels: tuple[Panel, ...]

    @property
    def definite(self) -> Array:
        return every(jnp.concatenate([panel.pivots for panel in self.panels]) > 0)

    def solve(self, right: Array) -> Array:
        halves = []
        for inverse, pivots, rows in self.panels:
            halves.append(total(inverse * right[: len(pivots)], axis=1) / pivots)
            right = right[len(pivots) :] - total(rows * halves[-1][:, None])
        x = right
        for (inverse, pivots, rows), half in zip(self.panels[::-1], halves[::-1], strict=True):
            half = half - total(rows * x, axis=1) / pivots if len(x) else half
            x = jnp.concatenate([total(inverse * half[:, None]), x])
        return x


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


Cholesky = Panels | Lapack


def panel_height(order: int, lanes: int, cpu: bool) -> int | None:
    """The rows of a panel, or None for the library."""
    if cpu and lanes >= VECTOR_LANES and 1.5 * TALLEST_PANEL < order <= PANELS_ORDER:
        return min(-(-order // MOST_PANELS), TALLEST_PANEL)
    return order if order < (LAPACK_ORDER if cpu else LIBRARY_LAUNCHES) else None


def no_factors(like: Array, cpu: bool) -> Cholesky:
    """Zeros in the shape of the factors, for a matrix that multiplies such a vector."""
    order, lanes = like.shape

    def zeros(*shape: int) -> Array:
        return jnp.zeros_like(like, shape=shape)

    if (height := panel_height(order, lanes, cpu)) is None:
        return Lapack(zeros(lanes, order, order), zeros(lanes) > 0)
    sizes = ((min(height, rest), max(rest - height, 0)) for rest in range(order, 0, -height))
    return Panels(
        tuple(Panel(zeros(k, k, lanes), zeros(k, lanes), zeros(k, n, lanes)) for k, n in sizes)
    )


def cholesky(matrix: Array, floor: Array, cpu: bool) -> Cholesky:
    """Factorise a symmetric matrix. A pivot smaller in magnitude than its `floor` becomes it."""
    if (height := panel_height(len(floor), floor.shape[1], cpu)) is None:
        # The library replaces no pivot, so the floor is added to them all.
        shifted = matrix + jnp.where(jnp.eye(len(matrix), dtype=bool)[:, :, None], floor, 0)
        lower = lax.linalg.cholesky(shifted.T, symmetrize_input=False)
        return Lapack(lower, lower[:, -1, -1] > 0)
    panels: list[Panel] = []
    for start in range(0, len(matrix), height):  # left-looking, so each entry is written once
        block, width = matrix[start : start + height, start:], len(matrix) - start
        for _, pivots, rows in panels:
            above = rows[:, -width:]
            block -= outer_sum(above[:, :height] * (1 / pivots)[:, None], above)
        inverse, pivots = _corner(block[:, :height], floor[start : start + height], cpu)
        rows = outer_sum(inverse.swapaxes(0, 1), block[:, height:])
        panels.append(Panel(inverse, pivots, rows))
    return Panels(tuple(panels))


def diagonal(matrix: Array) -> Array:
    """The diagonal in each lane."""
    return flat(matrix)[:: len(matrix) + 1]


def floored(pivots: Array, floor: Array) -> Array:
    """The pivots, or their floors where those are larger in magnitude."""
    return jnp.where(jnp.abs(pivots) < jnp.abs(floor), floor, pivots)


def _corner(matrix: Array, floor: Array, cpu: bool) -> tuple[Array, Array]:
    """L⁻¹ and D by Gaussian elimination. In place of the zeros that it makes below the diagonal,
    it keeps what the same row operations make of the identity."""
    column = jnp.arange(len(matrix))[:, None]
    row = column[:, None]

    def eliminate(k: Array | int, matrix: Array) -> Array:
        line = lax.dynamic_index_in_dim(matrix, k, keepdims=False, allow_negative_indices=False)
        pivot = floored(
            *(lax.dynamic_index_in_dim(a, k, allow_negative_indices=False) for a in (line, floor))
        )
        factors = jnp.where(column > k, line * (1 / pivot), 0)[:, None]
        return jnp.where((column == k) & (row > k), -factors, matrix - factors * line)

    matrix = lax.fori_loop(0, len(matrix) - 1, eliminate, matrix, unroll=not cpu)
    return jnp.where(row > column, matrix, row == column), floored(diagonal(matrix), floor)
