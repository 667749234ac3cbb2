"""Orders of elimination for a symmetric pattern, given as its graph."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsqp.linalg.sparse.indices import starts
from jaxsqp.linalg.sparse.symbolic import Elimination

#: A SciPy CSR array. SciPy is imported only where it is used, to keep `import jaxsqp` quick.
Graph = Any

#: A vertex of degree above this times √n is dense, and goes last, as in AMD (Amestoy, Davis and
#: Duff, 2004). Minimum degree would take quadratic time over it, and no level set avoids it.
DENSE_DEGREE = 10
#: SuperLU's minimum degree takes minutes over a large graph without small separators, whose factors
#: could not be stored anyway. COLAMD is quick, with two to three times the fill, so from this
#: order on it is asked first...
SCREENED_ORDER = 20_000
#: ...without the vertices of higher degree than this, which would mislead it...
SCREENED_DEGREE = 100
#: ...and if it finds more fill than this, its order stands.
HOPELESS_FILL = 10**8


def dense_last(graph: Graph, method: Callable[[Graph], np.ndarray]) -> np.ndarray:
    """The order of `method` for all but the dense vertices, and then those."""
    is_dense = np.diff(graph.indptr) > DENSE_DEGREE * np.sqrt(graph.shape[0])
    rest = np.flatnonzero(~is_dense)
    graph = graph[rest][:, rest]
    return np.r_[rest[method(graph)] if graph.nnz else rest, np.flatnonzero(is_dense)]


def minimum_degree(graph: Graph) -> np.ndarray:
    """Liu's multiple minimum degree (1985), for little fill."""
    is_low = np.diff(graph.indptr) <= SCREENED_DEGREE
    low = np.flatnonzero(is_low)
    if low.size >= SCREENED_ORDER:
        low = low[_superlu_order(graph[low][:, low], "COLAMD")]
        rows, columns = graph[low][:, low].nonzero()
        if Elimination.of(rows, columns, low.size).counts().sum() > HOPELESS_FILL:
            return np.r_[low, np.flatnonzero(~is_low)]
    return _superlu_order(graph, "MMD_AT_PLUS_A")


def _superlu_order(graph: Graph, name: str) -> np.ndarray:
    """SciPy gives an order only with a factorisation, so ask for one that drops everything."""
    import scipy.sparse as sp
    from scipy.sparse.linalg import spilu

    size = graph.shape[0]
    matrix = sp.csc_array(graph + float(size) ** 2 * sp.eye_array(size))
    options = {"SymmetricMode": True, "DiagPivotThresh": 0.0, "ColPerm": name}
    return np.argsort(spilu(matrix, drop_tol=1, fill_factor=1, options=options).perm_c)


def nested_dissection(graph: Graph) -> np.ndarray:
    """For a low elimination tree: halve every component at once, again and again, and put each
    separator after what it separates."""
    left, separators = np.arange(graph.shape[0]), []
    while left.size:
        cut = _separators(graph)
        separators.append(left[cut])
        left, graph = left[~cut], graph[~cut][:, ~cut]
    return np.concatenate(separators[::-1])


def _separators(graph: Graph) -> np.ndarray:
    """In each component, the median level of a breadth-first search from a far vertex (George and
    Liu, 1978). A component of fewer than three levels is taken whole."""
    from scipy.sparse import csgraph

    _, component = csgraph.connected_components(graph, directed=False)
    sizes = np.bincount(component)
    first, last = starts(sizes), np.cumsum(sizes) - 1
    by_level = np.argsort(component, kind="stable")
    for _ in range(2):  # the first search finds the far vertex
        level = csgraph.dijkstra(graph, indices=by_level[last], unweighted=True, min_only=True)
        by_level = np.lexsort((level, component))
    height = level[by_level[last]]
    median = np.minimum(level[by_level[first + sizes // 2]], height - 1)[component]
    return (level == median) & (graph @ (level > median) > 0) | (height < 2)[component]
