"""The three penalty norms, each with the ball of its dual norm and the projection on it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.xla.lanes import dot, norm_inf, ratio, repeat


class Face(NamedTuple):
    """A projected point, and the face that it lies on.

    The projection's derivative there is `shrink * (I - normal normalᵀ)` on the free entries,
    and zero on the others.
    """

    point: Array
    free: Array
    normal: Array | None = None  #: of unit length, or zero inside the ball; a box has none
    shrink: Array | None = None  #: below one only on a curved face


class Norm(NamedTuple):
    """A norm for the constraints, the dual norm for the multipliers, and its projection."""

    primal: Callable[[Array], Array]
    dual: Callable[[Array], Array]
    project: Callable[[Array, Array], Face]
    separable: bool


def _sum_norm(vector: Array) -> Array:
    return dot(jnp.abs(vector), 1)


def _length(vector: Array) -> Array:
    size = norm_inf(vector)  # divided out first, so that squares neither overflow nor vanish
    unit = ratio(vector, size)
    return size * jnp.sqrt(dot(unit, unit))


# optax's projections on the last two balls give NaN at radius zero, and none gives the face.
def _onto_box(point: Array, radius: Array) -> Face:
    return Face(jnp.clip(point, -radius, radius), jnp.abs(point) < radius)


def _onto_sphere(point: Array, radius: Array) -> Face:
    length = _length(point)
    outside = length > radius
    shrink = jnp.where(outside, ratio(radius, length), 1)
    normal = jnp.where(outside, ratio(point, length), 0)
    return Face(shrink * point, jnp.broadcast_to(shrink > 0, point.shape), normal, shrink)


def _onto_cross_polytope(point: Array, radius: Array) -> Face:
    """Michelot's finite algorithm: raise a threshold until no entry drops below it."""
    size = jnp.abs(point)
    outside = _sum_norm(point) > radius
    radius = jnp.where(outside, radius, 0)

    def count(support: Array) -> Array:
        return jnp.maximum(jnp.sum(support, axis=0, dtype=point.dtype), 1)

    # Entries are measured from the largest, so that a small radius is not lost in rounding.
    below = size - norm_inf(point)

    def kept(support: Array) -> Array:
        mean = jnp.sum(jnp.where(support, below, 0), axis=0) / count(support)
        return below + (radius / count(support) - mean)

    support = repeat(
        lambda support: outside & jnp.any(support & (kept(support) < 0), axis=0),
        lambda support: support & (kept(support) >= 0),
        size > 0,
    )
    sign = jnp.where(support & outside, jnp.sign(point), 0)
    projected = jnp.where(outside, sign * kept(support), point)
    normal = sign / jnp.sqrt(count(support))
    return Face(projected, support | ~outside, normal, jnp.ones_like(radius))


NORMS = {
    "l1": Norm(_sum_norm, norm_inf, _onto_box, separable=True),
    "l2": Norm(_length, _length, _onto_sphere, separable=False),
    "linf": Norm(norm_inf, _sum_norm, _onto_cross_polytope, separable=False),
}
