"""Lay out a program of sums as tables for `walk`.

A *tile* is `width` sums of one stage, stored side by side. A *step* gives each sum of a tile up to
`depth` terms. The shape of a step is fixed for a table, and what a step lacks is padded with zero.
"""

from typing import NamedTuple

import numpy as np

from jaxsqp.linalg.sparse.costs import Machine
from jaxsqp.linalg.sparse.indices import cheapest_runs, compact, spread, starts
from jaxsqp.linalg.sparse.sums import ZERO, Sums


class Table(NamedTuple):
    """Steps of one shape, in terms of *slots*, the rows of the workspace."""

    reads: np.ndarray  #: (steps, 2 + 3 depth, width): the base, the floor, and every a, b and c
    writes: np.ndarray  #: (steps,): the first slot of the tile that the step before computed


class Tables(NamedTuple):
    """Where a program keeps its values, and the steps that compute them."""

    size: int  #: the number of slots; the inputs come first
    slot: np.ndarray  #: of each value
    before: list[Table]  #: the stages before the pause, or all if there is none
    after: list[Table]


def lay_out(sums: Sums, machine: Machine, pause: bool, factors: int) -> Tables:
    """Tabulate a program. With `pause`, it can be interrupted after stage zero. If there is a
    workspace of so many `factors`, each a and b is a slot of that."""
    sums = _balanced(sums, machine)
    is_late = pause & (sums.stage > 0)

    lengths = sums.lengths()
    is_copy = (lengths == 0) & (sums.floor == ZERO)
    order = np.lexsort((-lengths, sums.stage))  # sums of like length share a tile
    order = order[~is_copy[order]]
    early, late = (
        _runs(part, sums.stage, lengths, machine)
        for part in (order[~is_late[order]], order[is_late[order]])
    )

    slot, size = np.arange(sums.inputs + len(lengths)), sums.inputs
    for run in early + late:
        slot[sums.inputs + run.members] = size + run.tile * run.width + run.place
        size += len(run.rounds) * run.width
    copy, original = sums.inputs + np.flatnonzero(is_copy), sums.base[is_copy]
    while (slot[copy] != slot[original]).any():  # a sum of no terms lives in its base's slot
        slot[copy] = slot[original]

    slots, terms = compact(slot, max(size, factors)), sums.factors
    terms = np.vstack([terms[:2].astype(slots.dtype), slots[terms[2]]]) if factors else slots[terms]
    terms = terms[:, np.argsort(sums.owner, kind="stable")]
    tables = [_table(run, sums, lengths, slots, terms) for run in early + late]
    return Tables(size, slots, tables[: len(early)], tables[len(early) :])


def _balanced(sums: Sums, machine: Machine) -> Sums:
    """Split each sum that would keep its tile going long after the rest of its stage is done."""
    while True:
        lengths, (_, stage) = sums.lengths(), np.unique(sums.stage, return_inverse=True)
        share = np.bincount(stage, lengths).astype(int)[stage] // machine.widths[-1] + 1
        longest = np.maximum(share, machine.long_sum)
        is_long = lengths > 2 * longest  # two parts would not repay the stage that adds them
        if not is_long.any():
            return sums
        sums = sums.split(np.where(is_long, -(-lengths // longest), 0))


class _Run(NamedTuple):
    """Consecutive stages that share a table."""

    width: int
    depth: int
    members: np.ndarray  #: the sums
    tile: np.ndarray  #: of each
    place: np.ndarray  #: of each in its tile
    rounds: np.ndarray  #: the number of steps of each tile


def _runs(
    order: np.ndarray, stage: np.ndarray, lengths: np.ndarray, machine: Machine
) -> list[_Run]:
    """Cut the sums, given in order, into runs, and each run into tiles of the cheapest shape."""
    _, sizes = np.unique(stage[order], return_counts=True)
    stage, rank = spread(sizes)
    lengths = np.maximum(lengths[order], 1)

    shapes, costs = [], []
    for width in machine.widths:
        leads = np.flatnonzero(rank % width == 0)
        for depth in machine.depths:
            steps = np.bincount(stage[leads], -(-lengths[leads] // depth))
            shapes.append((width, depth))
            costs.append(steps * machine.step_nanoseconds(width, depth))

    runs, bounds = [], np.r_[0, np.cumsum(sizes)]
    for start, stop, shape in cheapest_runs(np.transpose(costs), machine.most_tables, machine.step):
        (width, depth), own = shapes[shape], slice(bounds[start], bounds[stop])
        place = rank[own] % width
        rounds = -(-lengths[own][place == 0] // depth)
        runs.append(_Run(width, depth, order[own], np.cumsum(place == 0) - 1, place, rounds))
    return runs


def _table(
    run: _Run, sums: Sums, lengths: np.ndarray, slot: np.ndarray, terms: np.ndarray
) -> Table:
    """The steps of a run, and one more to write the last tile. `terms` is sorted by sum."""
    tile, _ = spread(run.rounds)
    first, last = starts(run.rounds)[run.tile], np.cumsum(run.rounds)[run.tile] - 1
    written = slot[sums.inputs + run.members[run.place == 0]][tile]

    reads = np.full((len(tile) + 1, 2 + 3 * run.depth, run.width), ZERO, slot.dtype)
    reads[:-1, 0] = written[:, None] + np.arange(run.width)  # later rounds go on from the tile
    reads[starts(run.rounds), 0] = ZERO
    reads[first, 0, run.place] = slot[sums.base[run.members]]
    reads[last, 1, run.place] = slot[sums.floor[run.members]]

    member, rank = spread(lengths[run.members])
    step, line = first[member] + rank // run.depth, 2 + rank % run.depth
    factors = terms[:, starts(lengths)[run.members][member] + rank]
    for k, factor in enumerate(factors):
        reads[step, line + k * run.depth, run.place[member]] = factor
    return Table(reads, np.r_[written[0], written].astype(np.int32))
