"""Order the unknowns of a KKT matrix into a narrow band with a small dense border."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .pattern import Pattern

MAX_BORDER = 32
_MAX_TRIALS = 4
_SWEEPS = 8


class Ordering(NamedTuple):
    """An order of the KKT matrix's unknowns: variables 0 to n - 1, and rows from n on.

    The last `border` entries of `order` are the dense border, variables before rows. The rest has
    the half-bandwidth `bandwidth`, and each of its rows comes after all of its variables there.
    That keeps LDLᵀ stable without pivoting, and AᵀA of those rows within the same band.
    """

    order: np.ndarray
    bandwidth: int
    border: int


def band_ordering(jacobian: Pattern, hessian: Pattern) -> Ordering:
    """An ordering with a low (bandwidth + border)², the cost of factorising per unknown."""
    height, width = jacobian.shape
    coupled = hessian.where(hessian.rows != hessian.columns)
    heads = np.r_[coupled.rows, jacobian.rows + width]
    tails = np.r_[coupled.columns, jacobian.columns]
    size = width + height
    graph = Pattern.from_entries(np.r_[heads, tails], np.r_[tails, heads], (size, size))

    # Only the unknowns with most neighbours are worth a place in the border. The most that any
    # other has puts a floor under the band: a row's are all on one side, a variable's on two.
    degrees = graph.row_lengths()
    floors = np.where(np.arange(size) < width, (degrees + 1) // 2, degrees)
    candidates = np.argsort(-floors, kind="stable")[: MAX_BORDER + 1]
    floors = np.append(floors[candidates], 0)[: MAX_BORDER + 1]
    borders = np.flatnonzero(np.diff(floors, prepend=-1))  # never part equals
    borders = borders[np.argsort(borders + floors[borders], kind="stable")]

    best = _with_border(graph, width, candidates[: borders[0]])
    for border in borders[1:_MAX_TRIALS]:
        if border + floors[border] < _cost(best):
            best = min(best, _with_border(graph, width, candidates[:border]), key=_cost)
    return best


def _cost(ordering: Ordering) -> int:
    return ordering.bandwidth + ordering.border


def _with_border(graph: Pattern, variables: int, border: np.ndarray) -> Ordering:
    inside = np.ones(graph.shape[0], bool)
    inside[border] = False
    graph = graph.where(inside[graph.rows] & inside[graph.columns])
    ranks, components = _cuthill_mckee(graph)

    # Try both directions, smoothed and not, and the order as given. Each component takes its best.
    best_positions, best_widths = ranks, np.full(ranks.size, ranks.size)
    for start in (ranks, -ranks, np.arange(ranks.size)):
        keys = start
        for _ in range(_SWEEPS):
            positions = _place(graph, variables, keys, components)
            widths = np.zeros_like(best_widths)
            np.maximum.at(
                widths, components[graph.rows], positions[graph.rows] - positions[graph.columns]
            )
            best_positions = np.where((widths < best_widths)[components], positions, best_positions)
            best_widths = np.minimum(widths, best_widths)
            keys = _centres(graph, positions)
    order = np.argsort(best_positions)
    order = np.r_[order[inside[order]], np.sort(border)]
    return Ordering(order, int(best_widths.max(initial=0)), border.size)


def _place(graph: Pattern, variables: int, keys: np.ndarray, components: np.ndarray) -> np.ndarray:
    """Positions with variables in the order of their keys, and each row after its last one."""
    ranks = _ranks(keys[:variables])
    entries = graph.where(graph.rows >= variables)
    first = np.r_[np.full(variables, -1), np.full(keys.size - variables, variables)]
    last = np.r_[ranks, np.full(keys.size - variables, -1)]
    np.minimum.at(first, entries.rows, ranks[entries.columns])
    np.maximum.at(last, entries.rows, ranks[entries.columns])
    return _ranks((components * (variables + 2) + last + 1) * (variables + 2) + first + 1)


def _centres(graph: Pattern, positions: np.ndarray) -> np.ndarray:
    """Halfway between each unknown's two farthest neighbours, where its longest edge is least."""
    first, last = positions.copy(), positions.copy()
    np.minimum.at(first, graph.rows, positions[graph.columns])
    np.maximum.at(last, graph.rows, positions[graph.columns])
    return (first + last) / 2 + positions


def _ranks(keys: np.ndarray) -> np.ndarray:
    ranks = np.empty(keys.size, int)
    ranks[np.argsort(keys, kind="stable")] = np.arange(keys.size)
    return ranks


def _cuthill_mckee(graph: Pattern) -> tuple[np.ndarray, np.ndarray]:
    """Each unknown's rank in a search from one end of its component, and that component."""
    size, degrees = graph.shape[0], graph.row_lengths()
    by_degree = np.lexsort((degrees[graph.columns], graph.rows))
    neighbours = graph._replace(columns=graph.columns[by_degree]).row_lists()

    def search(root: int) -> list[int]:
        queue, seen = [root], {root}
        for node in queue:
            for neighbour in neighbours[node]:
                if neighbour not in seen:
                    seen.add(neighbour)
                    queue.append(neighbour)
        return queue

    order: list[int] = []
    components = [-1] * size
    for root in range(size):
        if components[root] < 0:
            # A search ends far from its root, so two of them find an end to start from.
            members = search(search(search(root)[-1])[-1])
            order += members
            for member in members:
                components[member] = root
    return np.argsort(np.array(order, int)), np.array(components, int)
