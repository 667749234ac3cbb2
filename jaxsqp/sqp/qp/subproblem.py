"""The QP subproblem, in one loop whose pass is: factorise, solve, and choose the next pass.

The projected-gradient method chooses first. In a lane where it cycles, a fallback starts afresh.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp.linalg.matrices import Factors
from jaxsqp.linalg.system import Kkt
from jaxsqp.sqp.qp import interior, projected, proximal
from jaxsqp.sqp.qp.dual import Damping, Dual, Newton, PrimalDual
from jaxsqp.xla.lanes import branch, epsilon, norm_inf, only_if, repeat, select


class WarmStart(NamedTuple):
    """What one subproblem hands to the next."""

    proximal: Array  #: the weight with which it ended
    #: It needs the fallback, and was not admitted to it. It will be posed again, so its iterates
    #: are the same as if it were alone.
    postponed: Array


class QPStep(NamedTuple):
    """The step of the SQP method."""

    direction: Array
    multipliers: Array
    values: Array  #: c + B d
    active: Array  #: the rows that it holds at zero
    warm_start: WarmStart
    factors: Factors
    kkt: Kkt
    cycled: Array  #: whether it took the fallback
    factorised: Array  #: whether the factors are those of the subproblem itself

    @property
    def delta(self) -> Array:
        return self.kkt.delta


class _Pass(NamedTuple):
    """The state of the loop. A lane that has ended repeats its last pass, to the same result."""

    newton: Newton  #: what the next pass solves
    factors: Factors
    point: PrimalDual
    active: Array
    faces: projected.Faces
    fallback: Any  #: its own state
    passes: Array  #: since the method began; zero in a lane that waits for the fallback
    cycled: Array
    unsolved: Array


def solve_qp(dual: Dual, warm: WarmStart, tolerance: Array, live: Array) -> QPStep:
    """Solve the subproblem from the model's multipliers, each row to its `tolerance`.

    If the passes run out, the last step is returned. The merit function judges it like any other.
    """
    model, parameters, separable = dual.model, dual.model.parameters, dual.region.norm.separable
    fallback: Any = interior if separable else proximal
    least = epsilon(tolerance) ** parameters.least_proximal_power
    least /= jnp.maximum(norm_inf(model.multipliers) / model.hessian_norm, 1)
    damping = Damping(dual.regularisation.floor, warm.proximal, least)

    def take_pass(last: _Pass) -> tuple[_Pass, Kkt]:
        kkt, on_faces = dual.kkt(last.newton), last.unsolved & ~last.cycled
        factors, point = dual.solve(last.factors, kkt, last.newton)
        new = last._replace(factors=factors, point=point, active=last.newton.face.free)
        return branch(on_faces, lambda: next_face(new, on_faces), new), kkt

    def next_face(last: _Pass, on_faces: Array) -> _Pass:
        sound = last.factors.definite & jnp.isfinite(norm_inf(last.point.direction))
        faces, newton, unsolved = projected.advance(
            dual, last.faces, last.newton, last.point, sound, tolerance, on_faces
        )
        passes = last.passes + on_faces
        spent = (faces.visited >= parameters.most_faces) | (passes >= parameters.most_passes)
        return last._replace(
            newton=newton,
            faces=faces,
            passes=jnp.where(unsolved & spent, 0, passes),
            cycled=last.cycled | (unsolved & spent),
            unsolved=select(on_faces, unsolved, last.unsolved),
        )

    def fall_back(last: _Pass, kkt: Kkt) -> _Pass:
        own, newton, point, active, unsolved = fallback.advance(
            dual, last.fallback, last.newton, kkt, last.factors, last.point
        )
        began = last.cycled & (last.passes > 0)
        unsolved &= began & last.unsolved & (last.passes <= parameters.most_passes)
        own, newton = select(unsolved, (own, newton), (last.fallback, last.newton))
        point, active = select(began, (point, active), (last.point, last.active))
        begins = last.cycled & ~began
        own, newton = only_if(begins, lambda: fallback.start(dual, damping), (own, newton))
        passes, unsolved = last.passes + (unsolved | begins), select(began, unsolved, last.unsolved)
        return last._replace(
            newton=newton,
            point=point,
            active=active,
            fallback=own,
            passes=passes,
            unsolved=unsolved,
        )

    def admitted(last: _Pass) -> Array:
        return last.cycled & model.instances.admits(last.cycled, live)

    def advance(last: _Pass) -> _Pass:
        new, kkt = take_pass(last)
        return branch(admitted(new), lambda: fall_back(new, kkt), new)

    point, zero = dual.zero_step(), jnp.zeros_like(least)
    target = dual.gradient_step(point, parameters.dual_step)
    newton = dual.on_face(target, parameters.dual_step, damping)
    workspace = model.system.matrices.assemble()
    unused = jax.tree.map(jnp.zeros_like, fallback.start(dual, damping)[0])
    faces, cycled = projected.Faces(zero, zero, zero > 0), live & warm.postponed
    last = _Pass(newton, workspace, point, newton.face.free, faces, unused, zero, cycled, live)
    if model.instances.unrolls_first_pass:
        last, _ = take_pass(last)
    last = repeat(
        lambda last: last.unsolved & (~last.cycled | admitted(last)), advance, last, frozen=False
    )

    point, multipliers = last.point, dual.region.project(last.point.multipliers).point
    if separable:  # the interior-point method stops short of the sides
        low, high = dual.region.box()
        side = jnp.where(multipliers - low <= high - multipliers, low, high)
        multipliers = jnp.where(last.active, multipliers, side)
    weight = jnp.where(last.cycled, warm.proximal, last.newton.damping.proximal)
    return QPStep(
        direction=point.direction,
        multipliers=multipliers,
        values=point.residual + dual.nu * point.multipliers,
        active=last.active,
        warm_start=WarmStart(weight, last.unsolved),
        factors=last.factors,
        kkt=dual.kkt(last.newton),
        cycled=last.cycled,
        factorised=~last.cycled | separable,
    )
