"""Gathers and sums along the first axis, by indices that are known at trace time."""

import jax.numpy as jnp
import numpy as np
from jax import Array


def take(array: Array, index: np.ndarray) -> Array:
    """`array[index]`, without a check of the index."""
    if index.size == 0:
        return array[:0]
    if np.array_equal(index, np.arange(len(array))):
        return array
    return array.at[index.astype(np.int32)].get(mode="promise_in_bounds")


def sum_by(terms: Array, targets: np.ndarray, size: int) -> Array:
    """For each of `size` targets, the sum of its terms."""
    if np.array_equal(targets, np.arange(size)):
        return terms
    total = jnp.zeros_like(terms, shape=(size, *terms.shape[1:]))
    if targets.size == 0:
        return total
    if np.bincount(targets).max() == 1:  # a gather is much faster than a scatter
        sources = np.full(size, targets.size)
        sources[targets] = np.arange(targets.size)
        return take(jnp.concatenate([terms, total[:1]]), sources)
    return total.at[targets.astype(np.int32)].add(terms, mode="promise_in_bounds")
