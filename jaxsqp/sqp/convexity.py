"""A positive definite H that keeps Newton's step.

The Lagrangian's Hessian W need only be positive definite along the active rows A, so use

    H = W + c AᵀA + δ I.

The weight c leaves the step alone and only shifts its multipliers. The damping δ spoils fast
convergence, so it rises only when no c will do, or after a step that proved far too long.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.lanes import dot, epsilon, largest, ratio, repeat
from jaxsqp.linalg.system import Convexifier
from jaxsqp.sqp.model import Model

LIGHTEST, WEIGHT_STEP = 0.1, 32  #: c is never zero: a barely definite H ruins the dual
FIRST_DAMPING, DAMPING_STEP, MOST_DAMPING = 1e-4, 4, 1e9
#: Once x has grown this much δ is chosen tightly, so that an unbounded problem is told quickly.
RUNAWAY = 1e3


class Rung(NamedTuple):
    """c and δ, as multiples of the Hessian's size, and the floor that short steps put under δ."""

    weight: Array
    damping: Array
    floor: Array

    def convexifier(self, model: Model, active: Array, margin: float = 1) -> Convexifier:
        """In the model's units, with each active row scaled to unit length."""
        weights = jnp.where(active, margin * self.weight * model.curvature / model.norms**2, 0)
        spare = jnp.where(model.growth > RUNAWAY, margin**0.1, margin)
        damping = jnp.where(self.damping > self.floor, spare, 1) * self.damping
        return Convexifier(weights, damping * model.curvature)


def convexify(model: Model, active: Array, last: Rung, live: Array) -> Rung:
    """The first rung at which H is positive definite, from just below the last one."""
    eps = epsilon(model.x)
    heaviest = jnp.where(jnp.any(active, axis=0), eps**-0.29, LIGHTEST).astype(model.x.dtype)
    factor = jnp.where(model.growth > RUNAWAY, 1.3, DAMPING_STEP).astype(model.x.dtype)
    first = jnp.where(last.damping > 0, last.damping / factor**2, FIRST_DAMPING)
    # With no curvature to go by, the first step is about one unit long.
    blind = (last.weight == 0) & (model.system.hessian_size() == 0)
    first = jnp.maximum(
        first, jnp.where(blind, largest(model.gradient) / model.curvature, eps**0.6)
    )

    def climb(carry: tuple[Rung, Array]) -> tuple[Rung, Array]:
        rung, _ = carry
        failed = ~model.system.is_convex(rung.convexifier(model, active))
        heavier = failed & (rung.weight < heaviest)
        weight = jnp.where(heavier, jnp.minimum(WEIGHT_STEP * rung.weight, heaviest), rung.weight)
        damping = jnp.maximum(factor * rung.damping, first)
        damping = jnp.where(failed & ~heavier, damping, rung.damping)
        return Rung(weight, damping, rung.floor), failed & (damping < MOST_DAMPING)

    start = Rung(jnp.clip(last.weight / WEIGHT_STEP, LIGHTEST, heaviest), last.floor, last.floor)
    return repeat(lambda carry: carry[1], climb, (start, live))[0]


def least_damping(model: Model) -> Array:
    """Enough δ that rounding in the gradient cannot send x far along a flat direction."""
    damping = 1e3 * epsilon(model.x) * largest(model.gradient) / model.curvature
    return jnp.where(damping > 1e-9, damping, 0)


def after_step(rung: Rung, model: Model, direction: Array, length: Array) -> Rung:
    """Raise the floor after a short step, as a trust region would shrink, and lower it after a
    full one."""
    bend = jnp.maximum(dot(direction, model.system.hessian_times(direction)), 0)
    curvature = ratio(bend, dot(direction, direction)) / model.curvature + rung.damping
    raised = jnp.maximum(4 * rung.floor, jnp.minimum(1, ratio(curvature, 4 * length, 1)))
    floor = jnp.where(length <= 0.15, raised, jnp.where(length == 1, rung.floor / 10, rung.floor))
    floor = jnp.where(floor > 1e-10, jnp.minimum(floor, 1e6), 0)
    return Rung(rung.weight, jnp.where(rung.damping > rung.floor, rung.damping, 0), floor)
