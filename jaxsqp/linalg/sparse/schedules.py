"""Factorisation and substitution, written out as sums for a given pattern.

With U = L D, for the columns k that are eliminated entry by entry:

    U[i, j] = A[i, j] - Σₖ U[i, k] D[k]⁻¹ U[j, k]      D[j] = U[j, j]
    y[j]    = b[j]    - Σₖ U[j, k] D[k]⁻¹ y[k]
    z[k]    = y[k]    - Σⱼ U[j, k] D[j]⁻¹ z[j]         x[k] = z[k] / D[k]

In the remaining columns, the *top*, the first two give the Schur complement and its right-hand
side. The schedule pauses there, while `blocks` finds that part of x.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxsqp.linalg.sparse.costs import Machine
from jaxsqp.linalg.sparse.indices import inverse, spread
from jaxsqp.linalg.sparse.sums import ONE, ZERO, SumBuilder
from jaxsqp.linalg.sparse.symbolic import Elimination
from jaxsqp.linalg.sparse.tables import Tables, lay_out
from jaxsqp.sparsity.pattern import Pattern, distinct


class Structure(NamedTuple):
    """What both schedules need to know of the elimination. Columns go by their place in it."""

    order: np.ndarray  #: the unknown of each column
    filled: Pattern  #: Lᵀ, without the top
    height: np.ndarray  #: of each column in the tree, less the greatest; zero in all the top
    depth: np.ndarray  #: of each column below the top

    @classmethod
    def of(cls, order: np.ndarray, elimination: Elimination, count: int) -> Structure:
        """The structure when all but the first `count` columns are the top."""
        height = elimination.heights()
        height[count:] = height[:count].max(initial=0) + 1
        height -= height.max(initial=0)
        return cls(order, elimination.filled(count), height, elimination.depths(count))


class Schedule(NamedTuple):
    """The tables of a solve, and the slots in which it leaves its results.

    The last input is the top's part of x, which is written during the pause.
    """

    tables: Tables
    top_right: np.ndarray
    top_solution: int
    scaled_solution: np.ndarray  #: z, by unknown
    inverse_pivots: np.ndarray  #: by unknown; one in the top


class FactorSlots(NamedTuple):
    """Where a factorisation leaves the factors and the Schur complement."""

    entries: np.ndarray  #: of U, as in `Structure.filled`
    inverse_pivots: np.ndarray  #: by column
    schur: np.ndarray
    schur_rows: np.ndarray  #: counted from the start of the top
    schur_columns: np.ndarray


def factorisation(
    structure: Structure, rows: np.ndarray, columns: np.ndarray, machine: Machine
) -> tuple[Schedule, FactorSlots]:
    """Factorise and solve. The inputs are the entries off the diagonal, at `rows` and `columns`
    of the ordered matrix, and then by unknown the diagonal, the floor and the right-hand side."""
    order, filled, height, _ = structure
    count, size = filled.shape
    builder = SumBuilder(len(rows), size, size, size, size - count)
    given, diagonal, floor, _, _ = builder.inputs

    # Each pair of entries in a column of L gives a term. An entry's key orders it by column.
    first, rank = spread(spread(filled.row_lengths())[1] + 1)
    second = first - rank
    targets = filled.columns[second] * size + filled.columns[first]
    given_keys = np.minimum(rows, columns) * size + np.maximum(rows, columns)
    own_keys, diagonal_keys = filled.rows * size + filled.columns, np.arange(size) * (size + 1)
    keys = distinct(np.r_[own_keys, diagonal_keys, given_keys, targets[targets >= count * size]])
    column, row = np.divmod(keys, max(size, 1))

    bases, floors = np.full((2, len(keys)), ZERO)
    on_diagonal = np.flatnonzero(row == column)
    bases[np.searchsorted(keys, given_keys)] = given
    bases[on_diagonal] = diagonal[order]
    floors[on_diagonal[:count]] = floor[order[:count]]
    sums = builder.declare(height[column], bases, floors)

    entries = sums[np.searchsorted(keys, own_keys)]
    inverses = np.r_[sums[on_diagonal[:count]], np.full(size - count, ONE)]
    terms = entries[first], inverses[filled.rows[first]], entries[second]
    builder.subtract(sums[np.searchsorted(keys, targets)], *terms)

    schedule = _substituted(builder, structure, entries, inverses, machine)
    slot, in_top = schedule.tables.slot, column >= count
    schur = slot[sums[in_top]], row[in_top] - count, column[in_top] - count
    return schedule, FactorSlots(slot[entries], slot[inverses], *schur)


def substitution(structure: Structure, slots: FactorSlots, kept: int, machine: Machine) -> Schedule:
    """Solve again, with factors that are `kept` in a workspace of that size. The input is the
    right-hand side."""
    count, size = structure.filled.shape
    builder = SumBuilder(size, size - count)
    return _substituted(builder, structure, slots.entries, slots.inverse_pivots, machine, kept)


def _substituted(
    builder: SumBuilder,
    structure: Structure,
    entries: np.ndarray,
    inverses: np.ndarray,
    machine: Machine,
    kept: int = 0,
) -> Schedule:
    """Add both substitutions to what has been recorded, and lay it all out."""
    order, (k, j, (count, _)), height, depth = structure
    right, top = builder.inputs[-2:]
    y = builder.declare(height, right[order])
    builder.subtract(y[j], entries, inverses[k], y[k])
    z = np.r_[builder.declare(1 + depth, y[:count]), top]
    builder.subtract(z[k], entries, inverses[j], z[j])

    tables = lay_out(builder.finish(), machine, top.size > 0, kept)
    slot, position = tables.slot, inverse(order)
    top_solution = int(top[0]) if top.size else 0
    inverses = inverses if kept else slot[inverses]
    return Schedule(tables, slot[y[count:]], top_solution, slot[z[position]], inverses[position])
