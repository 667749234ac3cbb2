"""Where each nonzero derivative goes in the banded KKT matrix. All of it is fixed at trace time."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxsqp.structure import Ordering, Pattern
from jaxsqp.structure.pattern import ranges


class Placement(NamedTuple):
    """The storage of a symmetric matrix over some of the unknowns: a band, and then its border.

    Each unknown has a line. It holds the unknown's column from the diagonal to the edge of the
    band, and then its entries in the border's rows.
    """

    unknowns: np.ndarray  #: in the order of elimination; a constraint's is n plus its number
    bandwidth: int
    border: int
    hessian: np.ndarray  #: the slot of each entry in `Layout.triangle`
    pairs: np.ndarray  #: of each product in `Layout.pairs`
    entries: np.ndarray  #: which entries of the Jacobian are stored
    jacobian: np.ndarray  #: and their slots

    @property
    def line(self) -> int:
        return self.bandwidth + 1 + self.border


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """The patterns of W and J, and their placement in the two matrices that get factorised."""

    hessian: Pattern
    jacobian: Pattern
    triangle: np.ndarray  #: the entries of W on or below the diagonal
    pairs: np.ndarray  #: (2, count) entries of J that share a row, whose products make JᵀJ
    long_rows: np.ndarray  #: a mask of the rows in the border, whose JᵀJ would fill the band
    convexity: Placement  #: the variables and the long rows
    face: Placement  #: every unknown

    @classmethod
    def of(cls, jacobian: Pattern, hessian: Pattern, ordering: Ordering) -> "Layout":
        m, n = jacobian.shape
        in_border = np.zeros(n + m, bool)
        in_border[ordering.order[n + m - ordering.border :]] = True
        triangle = np.flatnonzero(hessian.rows >= hessian.columns)
        short = np.flatnonzero(~in_border[n + jacobian.rows])
        starts = jacobian.row_starts()[jacobian.rows[short]]
        owners, partners = ranges(starts, short - starts + 1)
        pairs = np.stack([short[owners], partners])

        def placement(unknowns: np.ndarray) -> Placement:
            position = np.full(n + m, -1)
            position[unknowns] = np.arange(unknowns.size)
            inner = unknowns.size - ordering.border
            entries = np.flatnonzero(position[n + jacobian.rows] >= 0)
            blocks = [
                np.stack([hessian.rows[triangle], hessian.columns[triangle]]),
                jacobian.columns[pairs],
                np.stack([n + jacobian.rows[entries], jacobian.columns[entries]]),
            ]
            ends = [np.sort(position[block], axis=0) for block in blocks]
            bandwidth = max(int((b - a)[b < inner].max(initial=1)) for a, b in ends)
            line = bandwidth + 1 + ordering.border
            # The border's own lines, like the band's, start at the diagonal.
            slots = [
                a * line + np.where((a < inner) & (b >= inner), bandwidth + 1 + b - inner, b - a)
                for a, b in ends
            ]
            return Placement(
                unknowns, bandwidth, ordering.border, slots[0], slots[1], entries, slots[2]
            )

        order = ordering.order
        convexity = placement(order[(order < n) | in_border[order]])
        return cls(hessian, jacobian, triangle, pairs, in_border[n:], convexity, placement(order))
