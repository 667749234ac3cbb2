"""Gathers along the first axis, by indices that are known at trace time."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.linalg.sparse import indices


def take(array: Array, index: np.ndarray) -> Array:
    """`array[index]`, as a slice if it is one."""
    start = index[0] if index.size else 0
    if np.array_equal(index, start + np.arange(index.size)):
        return array[start : start + index.size]
    return indices.take(array, indices.compact(index, len(array)))


def put(entries: Array, index: np.ndarray, size: int) -> Array:
    """The inverse of `take`, with zeros elsewhere. A gather is much faster than a scatter."""
    if index.size in (0, size):
        return entries if index.size else jnp.zeros_like(entries, shape=(size, *entries.shape[1:]))
    sources = np.zeros(size, int)
    sources[index] = np.arange(index.size)
    present = np.isin(np.arange(size), index).reshape(-1, *[1] * (entries.ndim - 1))
    return jnp.where(present, take(entries, sources), jnp.zeros((), entries.dtype))
