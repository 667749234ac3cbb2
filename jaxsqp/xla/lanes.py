"""Arithmetic and control flow for several instances at once.

The core keeps the batch on the last axis, one *lane* an instance: a scalar has shape `(lanes,)`,
a vector `(n, lanes)`. XLA then vectorises across instances, and each loop tests a true scalar,
"does any lane need this?", so that rare work is skipped. A single solve is one lane.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.jaxprs.context import canonical
from jaxsqp.xla.hints import LIBRARY_SIZE, apart, stored

P = ParamSpec("P")
T = TypeVar("T")


def lenient(function: Callable[P, T]) -> Callable[P, T]:
    """Trace `function` canonically, and with the usual promotion rules, which lanes rely on."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with canonical(), jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    return wrapped


def flat(array: Array) -> Array:
    """Each lane's entries as a vector."""
    return array.reshape(math.prod(array.shape[:-1]), array.shape[-1])


@functools.partial(jax.jit, static_argnums=(0, 2))
def _written_out(combine: Callable[[Array, Array], Array], array: Array, axis: int) -> Array:
    return functools.reduce(combine, jnp.unstack(array, axis=axis))


def _is_tiny(array: Array, axis: int = 0) -> bool:
    """At every call XLA allocates memory for each reduction in the program. For one small instance
    that would take longer than the solve, so its reductions are written out."""
    return array.shape[-1] == 1 and 0 < array.shape[axis] <= 6


def total(array: Array, axis: int = 0) -> Array:
    """The sum along an axis, in a form that XLA does not recognise."""
    if _is_tiny(array, axis):
        return _written_out(lax.add, array, axis)
    return lax.reduce(array, jnp.zeros((), array.dtype), lambda a, b: a - (-b), (axis,))


def dot(a: Array, b: Array | float) -> Array:
    """The inner product in each lane."""
    terms = stored(a * b)  # a reduction is vectorised only if it holds no other work
    return total(terms) if _is_tiny(terms) or terms.size >= LIBRARY_SIZE else jnp.sum(terms, axis=0)


def largest(vector: Array) -> Array:
    """The largest magnitude in each lane; zero for an empty vector."""
    sizes = stored(jnp.abs(vector))
    if sizes.size >= LIBRARY_SIZE:
        return lax.reduce(sizes, jnp.zeros((), sizes.dtype), lambda a, b: -lax.min(-a, -b), (0,))
    return _written_out(lax.max, sizes, 0) if _is_tiny(sizes) else sizes.max(axis=0, initial=0)


def every(mask: Array) -> Array:
    """Whether all entries hold, in each lane."""
    if _is_tiny(mask):
        return _written_out(lax.bitwise_and, mask, 0)
    return largest(jnp.where(mask, 0, jnp.float32(1))) == 0


def count(mask: Array, dtype: Any) -> Array:
    """How many entries hold, in each lane."""
    return dot(mask.astype(dtype), 1)


def all_finite(vector: Array) -> Array:
    """Whether each lane is free of NaN and infinity."""
    return every(jnp.isfinite(vector))


def ratio(top: Array | float, bottom: Array, otherwise: Array | float = 0.0) -> Array:
    """`top / bottom`, or `otherwise` where `bottom` is zero, without making a NaN."""
    return jnp.where(bottom == 0, otherwise, top / jnp.where(bottom == 0, 1, bottom))


def epsilon(like: Array) -> float:
    """The rounding unit of an array's dtype."""
    return float(jnp.finfo(like.dtype).eps)


def decided(mask: Array) -> Array:
    """The same mask of lanes, computed once and not again for each entry that it selects."""
    return mask if mask.size == 1 else apart(mask.astype(jnp.float32)) > 0  # booleans are slow


def select(mask: Array, chosen: T, other: T) -> T:
    """Lane by lane, one of two pytrees."""
    mask = decided(mask)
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


def quorum(wanting: Array, live: Array) -> Array:
    """Whether enough of the live lanes want some costly work for all of them to wait for it."""
    return 4 * jnp.sum(wanting) >= jnp.sum(live)
