"""Arithmetic and control flow for several instances at once.

The core keeps the batch on the last axis, one *lane* an instance: a scalar has shape `(lanes,)`,
a vector `(n, lanes)`. XLA then vectorises across instances, and each loop tests a true scalar,
"does any lane need this?", so that rare work is skipped. A single solve is one lane.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp.xla.primitives import SHORT_REDUCTION

T = TypeVar("T")
Mask = Any  #: a boolean array, which is NumPy's where it is known at trace time


def flat(array: Array) -> Array:
    """Each lane's entries as a vector."""
    return array.reshape(math.prod(array.shape[:-1]), array.shape[-1])


def total(array: Array, axis: int = 0) -> Array:
    """The sum of a product's terms, in a form that XLA does not hand to a slow library."""
    if _is_tiny(array, axis):
        return _written_out(lax.add, array, axis)
    if array.shape[axis] > SHORT_REDUCTION:
        return lax.reduce_sum(array, (axis,))
    return lax.reduce(array, np.zeros((), array.dtype), _add, (axis,))


def _add(a: Array, b: Array) -> Array:
    return lax.sub(a, lax.neg(b))


def _is_tiny(array: Array, axis: int = 0) -> bool:
    """At every call XLA allocates memory for each reduction in the program. For one small instance
    that would take longer than the solve, so its reductions are written out."""
    return array.shape[-1] == 1 and 0 < array.shape[axis] <= 6


@functools.partial(jax.jit, static_argnums=(0, 2))
def _written_out(combine: Callable[[Array, Array], Array], array: Array, axis: int) -> Array:
    return functools.reduce(combine, jnp.unstack(array, axis=axis))


@jax.jit
def outer_sum(left: Array, right: Array) -> Array:
    """leftᵀ right. Its terms are written out, since LLVM does not vectorise a long reduction."""
    pairs = zip(jnp.unstack(left), jnp.unstack(right), strict=True)
    return functools.reduce(lax.add, (column[:, None] * row for column, row in pairs))


def dot(a: Array, b: Array | float) -> Array:
    """The inner product in each lane."""
    return total(terms) if _is_tiny(terms := a * b) else lax.reduce_sum(terms, (0,))


def norm_inf(vector: Array) -> Array:
    """The largest magnitude in each lane; zero for an empty vector."""
    if _is_tiny(sizes := lax.abs(vector)):
        return _written_out(lax.max, sizes, 0)
    return lax.reduce_max(sizes, (0,)) if len(sizes) else dot(sizes, 0)


def every(mask: Array) -> Array:
    """Whether all entries hold, in each lane."""
    return _written_out(lax.bitwise_and, mask, 0) if _is_tiny(mask) else lax.reduce_and(mask, (0,))


def ratio(top: Array | float, bottom: Array, otherwise: Array | float = 0.0) -> Array:
    """`top / bottom`, or `otherwise` where `bottom` is zero."""
    return jnp.where(bottom == 0, otherwise, top / bottom)


def epsilon(like: Array) -> float:
    """The rounding unit of an array's dtype."""
    return float(jnp.finfo(like.dtype).eps)


def where(mask: Mask, chosen: Any, other: Any) -> Array:
    """`jnp.where`, which leaves out a side that a mask known at trace time never takes."""
    if isinstance(mask, Array) or mask.any() != mask.all():
        return jnp.where(mask, chosen, other)
    taken, dtype = jnp.asarray(chosen if mask.all() else other), jnp.result_type(chosen, other)
    taken = taken if taken.dtype == dtype else taken.astype(dtype)  # a weak type stays weak
    return jnp.broadcast_to(taken, np.broadcast_shapes(*map(np.shape, (mask, chosen, other))))


def select(mask: Array, chosen: T, other: T) -> T:
    """Lane by lane, one of two pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(mask, a, b), chosen, other)


def _where_needed(mask: Array, new: T, old: T) -> T:
    """`select`, in a place that is reached only if some lane needs it."""
    return new if mask.size == 1 else select(mask, new, old)


def repeat(needs: Callable[[T], Array], body: Callable[[T], T], state: T, frozen: bool = True) -> T:
    """Apply `body` until no lane needs it. Those that do not are `frozen`, or else left to it."""

    def masked(state: T) -> T:
        return _where_needed(needs(state), body(state), state)

    return lax.while_loop(lambda state: jnp.any(needs(state)), masked if frozen else body, state)


def branch(mask: Array, compute: Callable[[], T], other: T) -> T:
    """`compute()` in every lane if any is in `mask`."""
    return lax.cond(jnp.any(mask), compute, lambda: other)


def only_if(mask: Array, compute: Callable[[], T], other: T) -> T:
    """`compute()` in the lanes of `mask`, at no cost when there are none."""
    return branch(mask, lambda: _where_needed(mask, compute(), other), other)
