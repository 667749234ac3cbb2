"""The analysis of a pattern: its order, the part that goes to dense blocks, and the cost."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from jaxsqp.linalg.sparse import costs, schedules
from jaxsqp.linalg.sparse.blocks import Blocks
from jaxsqp.linalg.sparse.indices import inverse
from jaxsqp.linalg.sparse.ordering import dense_last, minimum_degree, nested_dissection
from jaxsqp.linalg.sparse.symbolic import Elimination

#: Blocks add 1.5 s of compiling, which is as long as a table of this many terms takes to build.
HEAVY_TERMS = 1_000_000
#: The top is a column with more than so many entries and all its ancestors. Each is tried.
TOP_COUNTS = (8, 16, 32, 64, 128)
BLOCK_SIDES = (16, 32, 64)
#: Three indices and their share of the padding; from 9 to 24 in practice.
BYTES_A_TERM = 20
#: Building and compiling a byte of table takes 45 ns, which some 300 factorisations share.
TABLE_BYTE_NANOSECONDS = 0.15
#: Building a table takes ten times its size in memory, so a larger one is the last resort.
LARGE_TABLE_BYTES = 2**27


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """How to factorise matrices of one pattern. Its figures are predictions, which cost little:
    the tables are built when they are first used."""

    nanoseconds: float  #: of a factorisation and a solve, for each lane of a batch
    stored: int  #: numbers kept for each lane
    table_bytes: int
    order: np.ndarray  #: the unknowns, as they are eliminated
    top: int  #: the number of last ones that go to dense blocks
    side: int  #: of a block
    block_elimination: Elimination | None  #: of the top's pattern of blocks
    rows: np.ndarray
    columns: np.ndarray
    machine: costs.Machine

    @functools.cached_property
    def factorisation(self) -> tuple[schedules.Schedule, schedules.FactorSlots]:
        """The schedule that factorises and solves."""
        return schedules.factorisation(self._structure, *self._ordered, self.machine)

    @functools.cached_property
    def substitution(self) -> schedules.Schedule:
        """The schedule that solves again."""
        schedule, slots = self.factorisation
        return schedules.substitution(self._structure, slots, schedule.tables.size, self.machine)

    @functools.cached_property
    def blocks(self) -> Blocks:
        """The blocks of the top, if there is one."""
        assert self.block_elimination is not None
        return Blocks(self.side, self.block_elimination.filled(len(self.block_elimination.parent)))

    @property
    def _ordered(self) -> tuple[np.ndarray, np.ndarray]:
        position = inverse(self.order)
        return position[self.rows], position[self.columns]

    @functools.cached_property
    def _structure(self) -> schedules.Structure:
        size = len(self.order)
        elimination = Elimination.of(*self._ordered, size)
        return schedules.Structure.of(self.order, elimination, size - self.top)


def analyse(rows: ArrayLike, columns: ArrayLike, size: int, accelerator: bool = False) -> Plan:
    """The cheapest plan for a symmetric matrix with these entries off its diagonal.

    Each entry is given once, in either triangle and in any order. On an accelerator every step
    of a loop is a launch, so nested dissection competes with minimum degree.
    """
    import scipy.sparse as sp

    rows, columns = np.asarray(rows, int), np.asarray(columns, int)
    both = np.r_[rows, columns].astype(np.int32), np.r_[columns, rows].astype(np.int32)
    graph = sp.csr_array((np.ones(2 * rows.size), both), (size, size))
    if graph.nnz != 2 * rows.size:
        raise ValueError("each entry must be off the diagonal, and be given in one triangle only")
    machine = costs.ACCELERATOR if accelerator else costs.CPU
    methods = [minimum_degree, nested_dissection] if accelerator else [minimum_degree]
    orders = (dense_last(graph, method) for method in methods)
    plans = (min(_splits(order, rows, columns, machine), key=_burden) for order in orders)
    return min(plans, key=lambda plan: plan.nanoseconds)


def least_nanoseconds(entries: int, size: int) -> float:
    """A bound below the time of any plan on a CPU, for this many entries off the diagonal."""
    if size**3 >= HEAVY_TERMS:  # blocks may be faster
        return 0
    # The cost is convex in the length of a column, so no fill and equal columns are cheapest.
    return costs.sparse_nanoseconds(np.full(size, entries // max(size, 1)), 0, costs.CPU)


def _burden(plan: Plan) -> tuple[int, float]:
    """How far the table is too large, and the time with a share of building it."""
    excess = max(plan.table_bytes - LARGE_TABLE_BYTES, 0)
    return excess, plan.nanoseconds + plan.table_bytes * TABLE_BYTE_NANOSECONDS


def _splits(
    order: np.ndarray, rows: np.ndarray, columns: np.ndarray, machine: costs.Machine
) -> Iterator[Plan]:
    """The plan without blocks, and if fill is heavy one for each top and each side of block."""
    position, size = inverse(order), len(order)
    tree = Elimination.of(position[rows], position[columns], size)
    counts, heights, postorder = tree.counts(), tree.heights(), tree.postorder()

    def without_top(in_top: np.ndarray) -> Plan:
        own = counts[~in_top]
        nanoseconds = costs.sparse_nanoseconds(own, heights[~in_top].max(initial=0), machine)
        stored = rows.size + 3 * size + int(costs.sums_of(own).sum())
        table_bytes = BYTES_A_TERM * int(costs.terms_of(own).sum())
        last = np.argsort(in_top[postorder], kind="stable")
        chosen = order[postorder[last]]
        return Plan(nanoseconds, stored, table_bytes, chosen, 0, 1, None, rows, columns, machine)

    yield without_top(np.zeros(size, bool))
    if costs.terms_of(counts).sum() < HEAVY_TERMS:
        return
    widest = tree.subtree_maxima(counts)
    for in_top in (widest > count for count in TOP_COUNTS if count < widest.max()):
        below, top = without_top(in_top), postorder[in_top[postorder]]
        # A column below the top fills it just as if its entries were its first ancestor's there.
        place = np.zeros(size + 1, int)
        place[top] = np.arange(len(top))
        ends = place[tree.lowest_ancestors(in_top)][[tree.upper.rows, tree.upper.columns]]
        for side in BLOCK_SIDES:
            yield _with_top(below, ends, len(top), side)


def _with_top(below: Plan, ends: np.ndarray, top: int, side: int) -> Plan:
    """Add the blocks to a plan. `ends` are the rows and columns of the top's entries."""
    size = -(-top // side)
    elimination = Elimination.of(ends[0] // side, ends[1] // side, size)
    counts = elimination.counts()
    tallest = int(counts.max())
    # The matrix, its factors with their padding, and an update in two layouts.
    blocks = int(np.sum(counts + 1)) + size * (tallest + 1) + 2 * tallest**2
    return dataclasses.replace(
        below,
        nanoseconds=below.nanoseconds
        + costs.blocks_nanoseconds(size, tallest, side, below.machine),
        stored=below.stored + blocks * side**2,
        table_bytes=below.table_bytes + 2 * size * tallest**2,
        top=top,
        side=side,
        block_elimination=elimination,
    )
