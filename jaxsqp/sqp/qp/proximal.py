"""The proximal point method, for when projected-gradient passes cycle on a ball that is no box.

The same pass is applied to the dual plus ½ ridge ‖λ - centre‖², with a line search that makes it
converge. Each stage moves the centre to its solution, and lowers the ridge.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.linalg.matrices import Factors
from jaxsqp.linalg.system import Kkt
from jaxsqp.sqp.qp.dual import Damping, Dual, Newton, PrimalDual
from jaxsqp.xla.lanes import dot, epsilon, every, norm_inf, ratio, repeat, select


class Stage(NamedTuple):
    point: PrimalDual
    weight: Array
    centre: Array
    fresh: Array  #: whether the stage has just begun, and so takes the whole Newton step


def start(dual: Dual, damping: Damping) -> tuple[Stage, Newton]:
    """The first stage, and its first pass."""
    point, one = dual.zero_step(), jnp.ones_like(damping.delta)
    stage = Stage(point, dual.model.parameters.stage_decrease * one, point.multipliers, one > 0)
    return stage, _newton(dual, stage, damping._replace(proximal=damping.least))


def advance(
    dual: Dual, last: Stage, newton: Newton, kkt: Kkt, factors: Factors, full: PrimalDual
) -> tuple[Stage, Newton, PrimalDual, Array, Array]:
    """After a pass: the next, the step so far, its active rows, and whether to go on."""
    model, parameters, eps = dual.model, dual.model.parameters, epsilon(kkt.delta)

    def solves(point: PrimalDual, accuracy: float) -> Array:
        allowed = (accuracy * norm_inf(point.direction) + eps) * model.norms
        return factors.definite & every(dual.errors(point)[0] <= allowed)

    searched = _search(dual, last, full, factors.definite & ~last.fresh)
    point = select(factors.definite, select(last.fresh, full, searched), last.point)
    staged = solves(_with_proximal_term(dual, last, point), parameters.fallback_accuracy)
    weight = jnp.where(staged, parameters.stage_decrease, 1) * last.weight
    weight = jnp.maximum(weight, eps**parameters.least_proximal_power)
    centre = select(staged, point.multipliers, last.centre)
    stage = Stage(point, weight, centre, staged | ~factors.definite)
    delta = jnp.where(factors.definite, kkt.delta, dual.regularisation.above(kkt.delta, model))
    newton = _newton(dual, stage, newton.damping._replace(delta=delta))
    return stage, newton, point, dual.errors(point)[1].free, ~solves(point, eps**0.5)


def _with_proximal_term(dual: Dual, stage: Stage, point: PrimalDual) -> PrimalDual:
    pull = stage.weight * dual.schur * (point.multipliers - stage.centre)
    return point._replace(residual=point.residual - pull)


def _newton(dual: Dual, stage: Stage, damping: Damping) -> Newton:
    length = jnp.where(stage.fresh, dual.model.parameters.dual_step, 1 / stage.weight)
    target = dual.gradient_step(_with_proximal_term(dual, stage, stage.point), length)
    newton, ridge = dual.on_face(target, length, damping), stage.weight * dual.schur
    offset = ridge * (newton.face.point - stage.centre)
    return newton._replace(ridge=ridge + newton.ridge, offset=offset)


def _search(dual: Dual, stage: Stage, full: PrimalDual, live: Array) -> PrimalDual:
    """Minimise the stage's primal, which is convex and C¹, between two steps by bisection."""
    ridge, change = stage.weight * dual.schur, full.residual - stage.point.residual

    def between(length: Array) -> PrimalDual:
        return PrimalDual(*(a + length * (b - a) for a, b in zip(stage.point, full, strict=True)))

    def descends(length: Array) -> Array:
        point = between(length)
        best = dual.region.project(stage.centre + point.residual / ridge).point
        return dot(best - point.multipliers, change) <= 0

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        return select(descends(middle), (middle, bracket[1]), (bracket[0], middle))

    def is_wide(bracket: tuple[Array, Array]) -> Array:
        width = ratio(bracket[1] - bracket[0], bracket[1] + epsilon(ridge))
        return live & (width > dual.model.parameters.fallback_accuracy)

    one = jnp.ones_like(stage.weight)
    return between(repeat(is_wide, halve, (jnp.where(descends(one), one, 0), one))[1])
