"""The QP subproblem, in one loop whose pass is: factorise, solve, and choose the next pass.

The projected-gradient method chooses first. In a lane where it cycles, a fallback starts afresh.
"""

from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp.linalg.matrices import Factors
from jaxsqp.linalg.system import Kkt
from jaxsqp.sqp.qp import interior, projected, proximal
from jaxsqp.sqp.qp.dual import Damping, Dual, Newton, PrimalDual
from jaxsqp.xla.lanes import branch, epsilon, norm_inf, only_if, repeat, select
from jaxsqp.xla.packing import Packed, pack


class WarmStart(NamedTuple):
    """What one subproblem hands to the next."""

    proximal: Array  #: the weight with which it ended
    #: It needs the fallback, and was not admitted to it. It will be posed again, so its iterates
    #: are the same as if it were alone.
    postponed: Array
    cycled: Array  #: whether it took the fallback


class QPStep(NamedTuple):
    """The step of the SQP method."""

    direction: Array
    multipliers: Array
    values: Array  #: c + B d
    active: Array  #: the rows that it holds at zero
    warm_start: WarmStart
    factors: Factors
    kkt: Kkt
    factorised: Array  #: whether the factors are those of the subproblem itself

    @property
    def delta(self) -> Array:
        return self.kkt.delta


class _Pass(NamedTuple):
    """With the factors, the state of the loop. A lane that has ended repeats its last pass."""

    newton: Newton  #: what the next pass solves
    point: PrimalDual
    active: Array
    faces: projected.Faces
    fallback: Any  #: its own state
    passes: Array  #: since the method began; zero in a lane that waits for the fallback
    cycled: Array
    unsolved: Array


def solve_qp(dual: Dual, warm: WarmStart, tolerance: Array, running: Array, live: Array) -> QPStep:
    """Solve the subproblem in the `live` lanes, from the model's multipliers.

    No row need be nearer than its `tolerance`. If the passes run out, the last step is returned,
    and the merit function judges it like any other.
    """
    model, parameters, separable = dual.model, dual.model.parameters, dual.region.norm.separable
    instances, fallback = model.instances, cast(Any, interior if separable else proximal)
    least = epsilon(tolerance) ** parameters.least_proximal_power
    least /= jnp.maximum(norm_inf(model.multipliers) / model.hessian_norm, 1)
    damping = Damping(dual.regularisation.floor, warm.proximal, least)

    def take_pass(last: _Pass, workspace: Factors) -> tuple[_Pass, Factors]:
        factors, point = dual.solve(workspace, last.newton)
        new = last._replace(point=point, active=last.newton.face.free)
        on_faces = last.unsolved & ~last.cycled
        choose = partial(next_face, new, factors.definite, on_faces)
        return choose() if instances.launch_bound else branch(on_faces, choose, new), factors

    def next_face(last: _Pass, definite: Array, on_faces: Array) -> _Pass:
        sound = definite & jnp.isfinite(norm_inf(last.point.direction))
        faces, newton, unsolved = projected.advance(
            dual, last.faces, last.newton, last.point, sound, tolerance, on_faces
        )
        passes = last.passes + on_faces
        spent = (faces.visited >= parameters.most_faces) | (passes >= parameters.most_passes)
        passes, cycled = jnp.where(unsolved & spent, 0, passes), last.cycled | (unsolved & spent)
        unsolved = select(on_faces, unsolved, last.unsolved)
        return _Pass(
            newton, last.point, last.active, faces, last.fallback, passes, cycled, unsolved
        )

    def fall_back(last: _Pass, kkt: Kkt, factors: Factors) -> _Pass:
        own, newton, point, active, unsolved = fallback.advance(
            dual, last.fallback, last.newton, kkt, factors, last.point
        )
        began = last.cycled & (last.passes > 0)
        unsolved &= began & last.unsolved & (last.passes <= parameters.most_passes)
        own, newton = select(unsolved, (own, newton), (last.fallback, last.newton))
        point, active = select(began, (point, active), (last.point, last.active))
        begins = last.cycled & ~began
        own, newton = only_if(begins, lambda: fallback.start(dual, damping), (own, newton))
        passes, unsolved = last.passes + (unsolved | begins), select(began, unsolved, last.unsolved)
        return _Pass(newton, point, active, last.faces, own, passes, last.cycled, unsolved)

    # XLA copies each array that a branch leaves alone, so where that is a launch they are one.
    carry, read = (pack, Packed.unpack) if instances.launch_bound else (_same, _same)

    def advance(state: tuple[Any, Factors]) -> tuple[Any, Factors]:
        last = read(state[0])
        (new, factors), kkt = take_pass(last, state[1]), dual.kkt(last.newton)
        needed, kept = instances.admits(new.cycled, running), carry(new)
        return branch(needed, lambda: carry(fall_back(read(kept), kkt, factors)), kept), factors

    def goes_on(state: tuple[Any, Factors]) -> Array:
        last = read(state[0])
        return last.unsolved & (~last.cycled | instances.admits(last.cycled, running))

    point, zero = dual.zero_step(), jnp.zeros_like(least)
    target = dual.gradient_step(point, parameters.dual_step)
    newton = dual.on_face(target, parameters.dual_step, damping)
    unused = jax.tree.map(jnp.zeros_like, fallback.start(dual, damping)[0])
    patience = jnp.where(warm.cycled, parameters.first_faces_after_cycling, parameters.first_faces)
    faces, cycled = projected.Faces(zero, zero, zero > 0, zero + patience), live & warm.postponed
    last = _Pass(newton, point, newton.face.free, faces, unused, zero, cycled, live)
    first = carry(last), model.system.matrices.assemble()
    kept, factors = repeat(goes_on, advance, first, frozen=False)
    last = read(kept)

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
        warm_start=WarmStart(weight, last.unsolved, last.cycled),
        factors=factors,
        kkt=dual.kkt(last.newton),
        factorised=~last.cycled | separable,
    )


def _same(state: Any) -> Any:
    return state
