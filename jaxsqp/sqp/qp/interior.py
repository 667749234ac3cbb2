"""Mehrotra's predictor-corrector method on a box, for when projected-gradient passes cycle.

It nears the sides of the box from within, so its number of passes hardly depends on how many
rows change. A pass is Newton's step with every row free, and with the barrier's Hessian as ridge.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.linalg.matrices import Factors
from jaxsqp.linalg.system import Kkt
from jaxsqp.sqp.qp.balls import Face
from jaxsqp.sqp.qp.dual import Damping, Dual, Newton, PrimalDual
from jaxsqp.xla.lanes import dot, epsilon, every, norm_inf, ratio, select, where

Sides = tuple[Array, Array]  #: for the lower sides of the box and the upper ones


class Path(NamedTuple):
    """Where the multipliers are in the box.

    At the solution the residual is the upper slack less the lower, and each side has no gap or no
    slack. An infinite side has a gap of one and no slack, and stays so.
    """

    gaps: Sides  #: from the multiplier to the side
    slacks: Sides


def start(dual: Dual, damping: Damping) -> tuple[Path, Newton]:
    """A point with the same product of gap and slack at every side.

    It suits a step of one unit, or as far as the rows ask. From nearer the sides the steps shrink,
    and from further the multipliers begin so large that the proximal term holds them there.
    """
    model, (low, high), closed = dual.model, dual.region.box(), _closed(dual)
    share = 1 if model.instances.quadratic else model.parameters.fallback_start
    guess = share * dual.zero_step().multipliers
    distance = jnp.maximum(norm_inf(model.violations(model.values) / model.norms), 1)
    force = jnp.maximum(model.gradient_scale, norm_inf(guess))
    product = distance * jnp.maximum(force, model.hessian_norm * distance)
    slack = jnp.maximum(-model.values, distance * model.norms)
    one_sided = low + jnp.minimum(product / slack, (high - low) / 2)
    multipliers = where(model.equality, jnp.where(closed[0], dual.region.shift, guess), one_sided)
    gaps = _each(jnp.where, closed, (multipliers - low, high - multipliers), (1, 1))
    path = Path(gaps, _each(lambda closed, gap: jnp.where(closed, product / gap, 0), closed, gaps))
    return path, _newton(dual, path, multipliers, damping)


def advance(
    dual: Dual, last: Path, newton: Newton, kkt: Kkt, factors: Factors, predictor: PrimalDual
) -> tuple[Path, Newton, PrimalDual, Array, Array]:
    """After a pass: the next, the corrected step, its active rows, and whether to go on."""
    model, parameters, closed = dual.model, dual.model.parameters, _closed(dual)
    (gaps, slacks), centre, eps = last, newton.face.point, epsilon(kkt.delta)
    barrier = _each(jnp.divide, slacks, gaps)

    def towards(point: PrimalDual, aims: Sequence[Any]) -> tuple[Path, Array]:
        """The changes in the gaps and the slacks, and how many times too long they are."""
        change = point.multipliers - centre
        in_gaps = _each(jnp.where, closed, (change, -change), (0, 0))
        in_slacks = _each(lambda a, s, b, g: a - s - b * g, aims, slacks, barrier, in_gaps)
        falls = _each(
            lambda g, dg, s, ds: jnp.maximum(-dg / g, ratio(-ds, s)),
            gaps,
            in_gaps,
            slacks,
            in_slacks,
        )
        return Path(in_gaps, in_slacks), norm_inf(jnp.maximum(jnp.maximum(*falls), 0))

    def after(length: Array, change: Path) -> tuple[Path, Array]:
        path = Path(
            *(_each(lambda a, b: a + length * b, *pair) for pair in zip(last, change, strict=True))
        )
        return path, _gap(path)

    change, excess = towards(predictor, (0, 0))
    now, (_, predicted) = _gap(last), after(1 / jnp.maximum(excess, 1), change)
    target = ratio(predicted, now) ** 3 * ratio(
        now, dot(closed[0] + closed[1].astype(now.dtype), 1)
    )
    aims = _each(
        lambda c, g, dg, ds: jnp.where(c, (target - dg * ds) / g, 0), closed, gaps, *change
    )
    push = aims[0] - aims[1]
    turn, shift = model.system.solve(factors, kkt, jnp.zeros_like(dual.gradient), push)
    residual = predictor.residual - push + shift / kkt.inverse_ridge - dual.nu * shift
    point = PrimalDual(predictor.direction + turn, predictor.multipliers + shift, residual)
    change, excess = towards(point, aims)
    length = 1 / jnp.maximum(excess / parameters.fraction_to_boundary, 1)
    moved, gap = after(length, change)

    final = model.instances.quadratic or model.instances.options.real_time
    asked = parameters.fallback_accuracy ** (2 if final else 1)
    accuracy = jnp.maximum(asked, eps**parameters.fallback_accuracy_power)
    size, sizes = norm_inf(point.direction), abs(point.multipliers)
    gain = abs(dot(dual.gradient, point.direction)) + dot(sizes, model.violations(model.values))
    near = every(dual.errors(point)[0] <= accuracy * size * model.norms)
    # With a gap above rounding, a row whose multiplier is small may not yet look active.
    small = (near & (gap <= accuracy * gain)) | (gap <= eps * model.gradient_scale)
    sound = factors.definite & jnp.isfinite(size + length)
    hindrance = newton.damping.proximal * dot(sizes * dual.schur, abs(point.multipliers - centre))
    damping = dual.next_damping(newton.damping, hindrance > gap, ~sound)
    moved, centre = select(
        sound, (moved, centre + length * (point.multipliers - centre)), (last, centre)
    )
    # Tapia's indicator needs no units: it asks whether the gap falls faster than its slack.
    at_side = _each(lambda c, g, s, dg, ds: c & (dg * s < ds * g), closed, *last, *change)
    active, solved = newton.face.free & ~(at_side[0] | at_side[1]), sound & (length > 0.5) & small
    return moved, _newton(dual, moved, centre, damping), point, active, ~solved


def _newton(dual: Dual, path: Path, centre: Array, damping: Damping) -> Newton:
    (low, high), barrier = dual.region.box(), _each(jnp.divide, path.slacks, path.gaps)
    return Newton(Face(centre, low < high), damping, barrier[0] + barrier[1], None)


def _closed(dual: Dual) -> Sides:
    low, high = dual.region.box()
    return jnp.isfinite(low) & (low < high), jnp.isfinite(high) & (low < high)


def _gap(path: Path) -> Array:
    """The duality gap."""
    return dot(jnp.add(*_each(jnp.multiply, *path)), 1)


def _each(function: Callable[..., Array], *sides: Sequence[Any]) -> Sides:
    lower, upper = map(function, *sides)
    return lower, upper
