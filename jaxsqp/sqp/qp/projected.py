"""The projected-gradient method over the dual-norm ball, which solves nearly every subproblem.

Each pass takes a projected-gradient step to pick a face of Λ, which is an active set, and then
Newton's step on that face: the primal-dual active-set method. It changes any number of rows at
once, and from the last multipliers it mostly ends in one pass, but it may cycle. The factorisation
also gives the inertia, and if that is wrong the pass is repeated with more regularisation.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.sqp.qp.dual import Dual, Newton, PrimalDual
from jaxsqp.xla.lanes import dot, epsilon, every, norm_inf, select


class Faces(NamedTuple):
    visited: Array  #: how many faces have been tried and left
    changes: Array  #: how many rows changed on leaving the last
    overshot: Array  #: whether that number has once failed to fall enough
    patience: Array  #: the faces after which it may no longer grow


def advance(
    dual: Dual,
    last: Faces,
    newton: Newton,
    point: PrimalDual,
    sound: Array,
    tolerance: Array,
    live: Array,
) -> tuple[Faces, Newton, Array]:
    """After a pass that gave this point, if its inertia was `sound`: the next pass, and whether one
    is needed. No row need be nearer than its `tolerance`."""
    model, parameters, face = dual.model, dual.model.parameters, newton.face
    errors, changes, held_back, unsolved = _judge(dual, newton, point, tolerance)
    judged = live & sound
    cycling = (changes > last.changes + 2) & (last.visited >= last.patience)
    visited = jnp.where(cycling, parameters.most_faces, last.visited + (changes >= 1))

    slow = (changes > parameters.face_decrease * last.changes) & (last.visited > 0)
    faces = Faces(visited, changes, last.overshot | slow, last.patience)

    target = dual.gradient_step(point, parameters.dual_step)
    if dual.region.norm.separable:
        low, high = dual.region.box()
        longest = parameters.longest_dual_step * (high - low)
        target = jnp.clip(target, face.point - longest, face.point + longest)
        # Violated rows that lie close together are not all active, so the worst enter first.
        distances = jnp.where(face.free, 0, errors / model.norms)
        least = jnp.where(faces.overshot, parameters.entering_share * norm_inf(distances), 0)
        target = jnp.where(~face.free & (distances < least), face.point, target)
    damping = dual.next_damping(newton.damping, judged & held_back, live & ~sound)
    moved = dual.on_face(target, parameters.dual_step, damping)
    if face.shrink is None:  # a box has no curvature
        moved = moved._replace(ridge=newton.ridge)
    newton = select(judged & unsolved, moved, newton._replace(damping=damping))
    return select(judged, faces, last), newton, live & (unsolved | ~sound)


def _judge(
    dual: Dual, newton: Newton, point: PrimalDual, tolerance: Array
) -> tuple[Array, Array, Array, Array]:
    """Each row's error, how many rows must change, whether the proximal term alone holds the step
    back, and whether the subproblem needs another pass."""
    model, parameters, face = dual.model, dual.model.parameters, newton.face
    separable = dual.region.norm.separable
    accuracy = epsilon(tolerance) ** parameters.face_accuracy_power
    if model.instances.quadratic:
        # Near an ill-conditioned vertex a long step has a small residual. An LP can ask for more,
        # since it has no W to lose in rounding.
        accuracy = jnp.where(norm_inf(model.row_sums) > 0, accuracy, accuracy**2)
    errors, wanted = dual.errors(point)
    size = norm_inf(point.direction)
    stays = wanted.free & face.free & separable
    if model.instances.step_error:  # rows within it of their sides would enter and leave for ever
        exact = stays | (dual.distance == 0)  # see `Dual.exact_if`
        accuracy = jnp.where(exact, accuracy, jnp.maximum(accuracy, model.instances.step_error))
    wrong = errors > accuracy * size * model.norms + tolerance
    if model.instances.options.real_time:
        # A multiplier that is small beside ‖W‖ may hold a variable far from its place. Else the
        # next step, being shorter, would see that.
        wrong |= face.free & ~wanted.free
    # In a row that stays free the error is the proximal term's, and the face is right. One sum
    # counts both kinds: all the rows that stay add up to less than one.
    count = dot(wrong.astype(errors.dtype), jnp.where(stays, 1 / (len(errors) + 1), 1))
    changes, held_back = jnp.floor(count), (count > 0) & (count < 1)
    held_back &= newton.damping.proximal > newton.damping.least
    unsolved = (changes >= 1) | held_back
    if separable and not (model.instances.quadratic or model.instances.options.real_time):
        # As in inexact Newton, a share of the residual at x may be left. But a bound must hold:
        # x is clipped to it, which would spoil the other rows.
        left = jnp.minimum(size, parameters.forcing_term) * jnp.minimum(size, dual.distance)
        exact = stays | (model.system.rows.is_bound & ~face.free)
        unsolved &= ~every(~wrong | (~exact & (errors <= left * model.norms)))
    return errors, changes, held_back, unsolved
