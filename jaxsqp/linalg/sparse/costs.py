"""What the work costs, in nanoseconds a lane. The shape of a table and the blocks are chosen by it.

The CPU's figures were fitted on one core of an AMD EPYC with AVX2, in float64, to batches of 16
that fit in its cache. Entry by entry, one lane alone takes about four times as long. The
accelerator's figures are estimates, for a batch of about ten.
"""

from typing import NamedTuple

import numpy as np


class Machine(NamedTuple):
    """The shapes of step that suit a kind of processor, and their price."""

    widths: tuple[int, ...]
    depths: tuple[int, ...]
    most_tables: int  #: each is a loop to compile
    long_sum: int  #: no sum is split into partial sums shorter than this
    step: float
    sum: float  #: in a step: reading the base, inverting, and writing
    term: float
    block_column: float  #: the calls that a column of blocks makes, whatever its size
    multiply_add: float  #: in a product of dense blocks

    def step_nanoseconds(self, width: int, depth: int) -> float:
        """The time of a step of this shape."""
        return self.step + width * (self.sum + depth * self.term)


#: Wider or deeper tiles gain nothing: all of these are within 15% a term.
CPU = Machine(
    widths=(2, 4),
    depths=(2, 3, 4, 6, 8),
    most_tables=1,
    long_sum=16,
    step=0.5,
    sum=0.4,
    term=0.35,
    block_column=2e4,
    multiply_add=0.06,
)

#: Stages thin out towards the root and their sums lengthen, so one shape would be mostly padding.
ACCELERATOR = Machine(
    widths=tuple(2**k for k in range(2, 19)),
    depths=(2, 4, 8, 16, 32, 64, 128),
    most_tables=5,
    long_sum=64,
    step=1000,
    sum=0.03,
    term=0.02,
    block_column=2e4,
    multiply_add=0.001,
)

#: What a table holds and costs for each real sum and term, with its padding and its copies.
SUM_OVERHEAD, TERM_OVERHEAD = 2.0, 1.3


def sums_of(counts: np.ndarray) -> np.ndarray:
    """The sums for columns of L with these `counts`: the entries, a pivot, and two to solve."""
    return counts + 3


def terms_of(counts: np.ndarray) -> np.ndarray:
    """The terms that such columns give: one for each pair of entries, and two each to solve."""
    return counts * (counts + 1) // 2 + 2 * counts


def sparse_nanoseconds(counts: np.ndarray, height: int, machine: Machine) -> float:
    """A factorisation and a solve, entry by entry, up and down a tree of this height."""
    sums = SUM_OVERHEAD * machine.sum * sums_of(counts)
    terms = TERM_OVERHEAD * machine.term * terms_of(counts)
    return float(2 * height * machine.step + np.sum(sums + terms))


def blocks_nanoseconds(columns: int, tallest: int, side: int, machine: Machine) -> float:
    """A factorisation and a solve by blocks, with up to `tallest` blocks under a diagonal one."""
    corner = side * machine.step + side**3 * machine.term
    update = (tallest * side) ** 2 * (side * machine.multiply_add + machine.sum)
    return columns * (machine.block_column + corner + update)
