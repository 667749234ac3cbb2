"""The step, from the dual problem (3.5):

    λ = argmin ½ λᵀ B H⁻¹ Bᵀ λ + λᵀ (B H⁻¹ ∇f - c)  over Λ,      d = -H⁻¹ (∇f + Bᵀλ).

The dual's gradient is minus the residual c + B d. Each pass takes a projected-gradient step to
pick a face of Λ, and a Newton step on that face. The first passes are bold: they trust Newton,
can change any number of rows at once, and nearly always end it. Should they fail, the same pass
is applied to the dual plus a proximal term ½ ridge ‖λ - centre‖², with a line search that
makes it converge, and the ridge is lowered in stages.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.lanes import dot, epsilon, largest, only_if, ratio, repeat, select
from jaxsqp.linalg.system import Convexifier
from jaxsqp.sqp.balls import Face
from jaxsqp.sqp.model import Model
from jaxsqp.sqp.region import Region

BOLD_PASSES, MOST_PASSES = 7, 80
FIRST_RIDGE, RIDGE_CUT = 0.1, 0.01
GRADIENT_STEP = 0.01  #: short, so that a row joins the face and does not jump across it


class Step(NamedTuple):
    """Multipliers λ, the step d that they give, and the residual c + B d."""

    direction: Array
    multipliers: Array
    residual: Array

    def towards(self, other: "Step", length: Array) -> "Step":
        return Step(*(a + length * (b - a) for a, b in zip(self, other, strict=True)))


class _Pass(NamedTuple):
    step: Step
    centre: Array
    ridge: Array
    leap: Array  #: whether to take the whole Newton step, as bold passes and new stages do
    passes: Array
    unfinished: Array


def least_ridge(like: Array) -> float:
    """A relative ridge that keeps dependent rows harmless and leaves the others alone."""
    return epsilon(like) ** 0.8


def compliance(model: Model, hessian: Convexifier) -> Array:
    """About how far a unit multiplier moves each row: the diagonal of B H⁻¹ Bᵀ."""
    return model.norms**2 / (model.curvature + hessian.damping)


def dual_step(
    model: Model, hessian: Convexifier, region: Region, guess: Array, live: Array
) -> tuple[Step, Array]:
    """The solution of the subproblem, from a guess at its multipliers, and its face."""
    unit = compliance(model, hessian)
    if not region.norm.separable:  # a step that differed by row would change the projection
        unit = jnp.where(region.in_ball, largest(jnp.where(region.in_ball, unit, 0)), unit)
    eps, least, per_unit = epsilon(guess), least_ridge(guess), 1 / unit
    start = Step(jnp.zeros_like(model.x), region.project(guess).point, model.values)

    def settled(step: Step, ascent: Array, accuracy: float) -> Array:
        """Whether a projected-gradient step would leave the multipliers where they are."""
        moved = region.project(step.multipliers + ascent * per_unit).point - step.multipliers
        error = (jnp.abs(moved) - 8 * eps * jnp.abs(step.multipliers)) * unit
        return jnp.all(error <= (accuracy * largest(step.direction) + eps) * model.norms, axis=0)

    def advance(last: _Pass) -> _Pass:
        step, centre, ridge = last.step, last.centre, last.ridge * unit
        length = jnp.where(last.leap, GRADIENT_STEP, 1 / last.ridge) * per_unit
        target = step.multipliers + length * (step.residual - ridge * (step.multipliers - centre))
        face = region.project(_tamed(target, step, region, last.passes < BOLD_PASSES))
        newton = _newton(model, hessian, face, centre, ridge, length)
        careful = ~last.leap & last.unfinished
        step = only_if(
            careful, lambda: _search(region, step, newton, centre, ridge, careful), newton
        )

        count = last.passes + 1
        solved = settled(step, step.residual, eps**0.45)
        staged = settled(step, step.residual - ridge * (step.multipliers - centre), 1e-4)
        restart = ~solved & (count == BOLD_PASSES)
        lowered = jnp.maximum(jnp.where(staged, RIDGE_CUT, 1) * last.ridge, least)
        return _Pass(
            step=select(restart, start, step),
            centre=select(restart, start.multipliers, select(staged, step.multipliers, centre)),
            ridge=jnp.where(restart, FIRST_RIDGE, lowered),
            leap=(count <= BOLD_PASSES) | staged,
            passes=count,
            unfinished=~solved & (count < MOST_PASSES) & jnp.isfinite(largest(step.direction)),
        )

    one = jnp.ones_like(model.objective)
    first = _Pass(start, start.multipliers, least * one, one > 0, 0 * one, live)
    step = repeat(lambda last: last.unfinished, advance, first).step
    face = region.project(step.multipliers + GRADIENT_STEP * per_unit * step.residual)
    return step._replace(multipliers=region.project(step.multipliers).point), face.free


def _tamed(target: Array, step: Step, region: Region, bold: Array) -> Array:
    """A face with too many rows has huge multipliers of both signs. Then free the rows whose sign
    is wrong and change nothing else, rather than send the rest to the edge of the ball."""
    size = largest(step.multipliers)
    wrong = jnp.any(~region.equality & (step.multipliers < 0), axis=0)
    shrunk = jnp.where(step.multipliers == 0, 0, target * ratio(region.radius / 4, size))
    return jnp.where(bold & wrong & (size > region.radius), shrunk, target)


def _newton(
    model: Model, hessian: Convexifier, face: Face, centre: Array, ridge: Array, length: Array
) -> Step:
    """The minimiser of the dual on a face, solved for as a change from the projected point."""
    bend = ratio(1 - face.shrink, face.shrink * length)
    solve = model.system.face_solver(hessian, face.free, ridge + bend)
    values = model.values - ridge * (face.point - centre)
    direction, change = solve(model.lagrangian_gradient(face.point), values)
    if face.normal is not None:  # on the ball's surface, one more equation keeps λ on it
        turn, push = solve(jnp.zeros_like(direction), face.normal)
        share = ratio(dot(face.normal, change), dot(face.normal, push))
        direction, change = direction - share * turn, change - share * push
    return Step(direction, face.point + change, model.values + model.system.rows_times(direction))


def _search(
    region: Region, step: Step, newton: Step, centre: Array, ridge: Array, live: Array
) -> Step:
    """Minimise the proximal subproblem's primal, which is convex and C¹, between two steps."""
    change = newton.residual - step.residual
    base = -dot(newton.multipliers - step.multipliers, change)

    def slope_and_curvature(length: Array) -> tuple[Array, Array]:
        between = step.towards(newton, length)
        face = region.project(centre + between.residual / ridge)
        along = jnp.where(face.free, change, 0)
        if face.normal is not None:
            along -= face.normal * dot(face.normal, along)
        slope = dot(face.point - between.multipliers, change)
        return slope, base + dot(face.shrink * along / ridge, along)

    def refine(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        """Newton's method on the slope, kept within a bracket."""
        length, low, high, count, _ = carry
        slope, curvature = slope_and_curvature(length)
        low, high = jnp.where(slope < 0, length, low), jnp.where(slope < 0, high, length)
        root = length - ratio(slope, curvature)
        close = (jnp.abs(root - length) <= 1e-3 * length) | (low == 1)
        inside = (low < root) & (root < high)
        root = jnp.where(inside, root, jnp.where(close, length, (low + high) / 2))
        return root, low, high, count + 1, ~close & (count < 30)

    one = jnp.ones_like(base)
    first: tuple[Array, ...] = (one, 0 * one, one, 0 * one, live)
    return step.towards(newton, repeat(lambda carry: carry[-1], refine, first)[0])
