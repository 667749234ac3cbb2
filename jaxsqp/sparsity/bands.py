"""Whether a pattern is chain-like: a narrow band under some ordering, but for a small border."""

import numpy as np

MOST_BORDER = 32
WIDEST = 256  #: the band and its border together, and no more than a fifth of the order


def is_band(rows: np.ndarray, columns: np.ndarray, size: int) -> bool:
    """For a symmetric matrix of this order, with these entries in one triangle."""
    widest = min(size // 5, WIDEST)
    if rows.size > (widest + 1) * size:
        return False
    degrees = np.bincount(np.r_[rows, columns], minlength=size)
    busiest = np.argsort(-degrees, kind="stable")[: MOST_BORDER + 1]
    # The border is empty, or ends where the number of neighbours drops most.
    drops = degrees[busiest[:-1]] / (degrees[busiest[1:]] + 1)
    for border in {0, *(np.argsort(-drops)[:2] + 1)}:
        inside = ~(np.isin(rows, busiest[:border]) | np.isin(columns, busiest[:border]))
        if border + _width(rows[inside], columns[inside], size) <= widest:
            return True
    return False


def _width(rows: np.ndarray, columns: np.ndarray, size: int) -> int:
    """The largest level of a breadth-first search from one end of each component."""
    import scipy.sparse as sp
    from scipy.sparse import csgraph

    ends = rows.astype(np.int32), columns.astype(np.int32)
    graph = sp.csr_array((np.ones(rows.size), ends), (size, size))
    _, components = csgraph.connected_components(graph, directed=False)
    levels = np.zeros(size)
    for _ in range(3):  # a search ends far from its root, so two of them find an end
        order = np.lexsort((-levels, components))
        roots = order[np.unique(components[order], return_index=True)[1]]
        levels = csgraph.dijkstra(graph, directed=False, indices=roots, min_only=True)
    return int(np.unique(components * float(size) + levels, return_counts=True)[1].max())
