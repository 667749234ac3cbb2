"""The idioms that all tables of indices share."""

import numpy as np
from jax import Array


def take(array: Array, index: Array | np.ndarray) -> Array:
    """`array[index]`, without a check of the index."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def compact(index: np.ndarray, bound: int) -> np.ndarray:
    """Indices into `bound` entries, in 16 bits if they fit. Unsigned, XLA clamps only one end."""
    return index.astype(np.uint16 if bound < 2**16 else np.uint32)


def starts(lengths: np.ndarray) -> np.ndarray:
    """Where each range begins, when ranges of these lengths are laid end to end."""
    return np.cumsum(lengths) - lengths


def spread(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lay ranges end to end: the range that each place belongs to, and its rank within it."""
    owner = np.arange(len(lengths)).repeat(lengths)
    return owner, np.arange(len(owner)) - starts(lengths)[owner]


def inverse(order: np.ndarray) -> np.ndarray:
    """The inverse of a permutation."""
    position = np.empty_like(order)
    position[order] = np.arange(len(order))
    return position


def cheapest_runs(costs: np.ndarray, most: int, overhead: float) -> list[tuple[int, int, int]]:
    """Cut a sequence into at most `most` runs, each `(start, stop, option)`, at the least cost.

    An item costs `costs[item, option]`, and a run `overhead`. This is how work of uneven shape
    is fitted to a few padded arrays, by dynamic programming over the number of runs.
    """
    before = np.cumsum(np.pad(costs, ((1, 0), (0, 0))), axis=0, dtype=float)
    best = [np.r_[0, np.full(len(costs), np.inf)]]  # of each prefix, with 0, 1, ... runs
    for _ in range(most - 1):
        extended = before + np.minimum.accumulate(best[-1][:, None] - before) + overhead
        best.append(np.minimum(best[-1], extended.min(axis=1, initial=np.inf)))
    runs, stop = [], len(costs)
    while stop:
        totals = best.pop()[:stop, None] + (before[stop] - before[:stop])
        start, option = divmod(int(totals.argmin()), costs.shape[1])
        runs.append((start, stop, option))
        stop = start
    return runs[::-1]
