"""Updates that keep the bounds even after `params + updates` has been rounded."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxsqp.problem.tracing.trees import PyTree, Shape, flat_bounds


def rounded_move(params: PyTree, x: PyTree, bounds: Any) -> tuple[Array, Array]:
    """`x - params` as a vector, and whether adding it lands within the bounds, as `x` is.

    Each entry is rounded for the dtype of its own leaf. The rounding has no derivative.
    """
    here, there = ravel_pytree(params)[0], ravel_pytree(x)[0]
    move, leaves = there - here, jax.tree.leaves(params)
    here, there, plain = lax.stop_gradient((here, there, move))
    rounded, within = plain, jnp.ones(move.shape, bool)
    dtypes, sizes = list(map(jnp.result_type, leaves)), list(map(np.size, leaves))
    for dtype in dict.fromkeys(dtypes if bounds is not None else ()):
        if jnp.issubdtype(dtype, jnp.floating):
            sides = zip((1, -1), bounds, strict=True)
            box = tuple(jax.tree.map(functools.partial(_inward, dtype, s), b) for s, b in sides)
            (lower, _), (upper, _) = flat_bounds(box, Shape.of(x), there.dtype)
            step, lands = _step(*(vector.astype(dtype) for vector in (here, there, lower, upper)))
            own = np.repeat([kind == dtype for kind in dtypes], sizes)
            rounded = jnp.where(own, step.astype(move.dtype), rounded)
            within &= lands | ~own
    return rounded + (move - plain), within.all()


def _inward(dtype: np.dtype, sign: int, bound: Any) -> Any:
    """The nearest number of the dtype that meets a lower bound, or for `sign=-1` an upper."""
    traced, tiny = isinstance(bound, jax.core.Tracer), _tiny(dtype)
    numpy: Any = jnp if traced else np  # JAX may have no float64 to hold a Python float in
    bound = sign * (lax.stop_gradient(bound).astype(float) if traced else np.asarray(bound, float))
    bound = numpy.where(bound > 0, numpy.maximum(bound, tiny), bound)
    with np.errstate(all="ignore"):
        near = bound.astype(dtype)
        above = numpy.nextafter(near, numpy.asarray(np.inf, dtype))
    return sign * numpy.where(near.astype(bound.dtype) < bound, above, near).astype(bound.dtype)


def _tiny(dtype: np.dtype) -> float:
    """XLA flushes smaller numbers to zero. It computes in float32 at the least."""
    return float(np.finfo("float64" if dtype.itemsize > 4 else "float32").tiny)


def _step(here: Array, there: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Rounding is monotonic, so if the nearest step ends beyond a bound, the next one does not."""
    empty = lower > upper  # no number of this dtype lies between the bounds
    lower, upper = jnp.where(empty, there, lower), jnp.where(empty, there, upper)

    def side(point: Array) -> Array:
        return (point > upper).astype(int) - (point < lower).astype(int)

    # Without the barriers XLA may cancel `here`, or keep more digits than the dtype has.
    exact = lax.optimization_barrier
    step = exact(jnp.clip(there, lower, upper) - here)
    missed = side(exact(here + step))
    gap = jnp.abs(jnp.nextafter(step, jnp.where(missed > 0, -jnp.inf, jnp.inf)) - step)
    other = exact(step - missed.astype(step.dtype) * jnp.maximum(gap, _tiny(step.dtype)))
    # If the two steps straddle a narrow box, take the one that breaks no bound that held.
    ends = side(exact(here + other))
    return jnp.where((ends == 0) | (ends == side(here)), other, step), ends == 0
