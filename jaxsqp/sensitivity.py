"""The derivative of a solution, from the KKT conditions that hold there.

With the active rows fixed, the conditions are `F(x, λ, data) = 0`, and the tangent solves
`∂F/∂(x, λ) · (dx, dλ) = -∂F/∂data · d(data)`. The rule is written with differentiable operations
on a solution that has the rule itself, so that it holds in both modes and at every order.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxsqp.batching.chunks import by_platform, map_chunks
from jaxsqp.batching.mapping import Batch, as_instances, for_one_instance
from jaxsqp.lanes import lenient
from jaxsqp.problem import Chunk, Data, Problem
from jaxsqp.solve import Outcome
from jaxsqp.sqp.model import Scales
from jaxsqp.sqp.tangent import solve_tangents
from jaxsqp.status import Status


class Optimum(NamedTuple):
    """The parts of a solution that have derivatives."""

    x: Array
    multipliers: Array
    objective: Array


class _TangentInputs(NamedTuple):
    data: Data
    x: Array
    multipliers: Array
    active: Array
    scales: Scales
    columns: Array


def optimum(problem: Problem, data: Data, outcome: Outcome) -> Optimum:
    """What a solve found, as a function of the data that it was found for.

    When JAX splits the body of a `scan` for reverse mode, it drops any custom rule that it can
    see, and the next derivative is then zero in silence. It cannot see inside a linear solve. So
    the rule is carried by the equation `v / (1 + change) = 1`, where the change is zero in value.
    """
    found = Optimum(outcome.point.x, outcome.point.multipliers, outcome.point.objective)

    def joined(parts: Optimum) -> Array:  # JAX's rule for a linear solve fails on an empty leaf
        return jnp.concatenate([parts.x, parts.multipliers, parts.objective[None]])

    def divide(vector: Array) -> Array:
        moving = joined(_with_rule(problem, data, found, outcome))
        return vector / (1 + jnp.where(jnp.isfinite(fixed), moving - fixed, 0))

    fixed = joined(found)
    one = lax.custom_linear_solve(divide, jnp.ones_like(fixed), lambda _, v: v, symmetric=True)
    carried, n = fixed + (one - 1), found.x.size
    return Optimum(carried[:n], carried[n:-1], carried[-1])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_rule(problem: Problem, data: Data, found: Optimum, outcome: Outcome) -> Optimum:
    return found


@lenient
def _rule(problem: Problem, primals: Any, tangents: Any) -> tuple[Optimum, Optimum]:
    data, _, outcome = primals
    found = optimum(problem, data, outcome)
    failed, active = outcome.status != Status.SUCCESS, outcome.point.active
    tree: Any
    leaves, tree = jax.tree.flatten(data)
    nudges = tree.flatten_up_to(tangents[0])
    moving = [i for i, nudge in enumerate(nudges) if _is_perturbed(nudge)]
    nudges = [nudges[i] for i in moving]
    n = found.x.size

    def lagrangian(unknowns: Array, moved: list[Array]) -> tuple[Array, Array]:
        replaced = dict(zip(moving, moved, strict=True))
        data = tree.unflatten(
            [_gate(failed, replaced[i]) if i in replaced else leaf for i, leaf in enumerate(leaves)]
        )
        x, multipliers = jnp.split(_gate(failed, unknowns), [n])
        objective, constraints = problem.program(x, data.parameters)
        values = problem.rows.stack(constraints, data.lower - x, x - data.upper)
        total = objective + jnp.sum(
            jnp.where(active, multipliers, 0) * jnp.where(active, values, 0)
        )
        idle = jnp.sum(jnp.where(active, 0, multipliers) ** 2) / 2
        return total + idle, total

    def solve(_: Any, right: Array) -> Array:
        point = outcome.point
        fixed = lax.stop_gradient((data, point.x, point.multipliers, active, outcome.scales))
        run = functools.partial(_solve_tangents, problem)
        return jnp.where(failed, 0, for_one_instance(run, _TangentInputs(*fixed, right[None]))[0])

    unknowns, moved = jnp.concatenate(found[:2]), [leaves[i] for i in moving]
    conditions = jax.grad(lagrangian, has_aux=True)
    _, (drift, gain) = jax.jvp(lambda moved: conditions(unknowns, moved), (moved,), (nudges,))
    change = lax.custom_linear_solve(
        lambda v: jax.jvp(lambda unknowns: conditions(unknowns, moved)[0], (unknowns,), (v,))[1],
        jnp.where(failed, 0, -drift),
        solve,
        symmetric=True,
    )
    spoilt = sum(jnp.sum(_poison(failed, nudge)).real.astype(change.dtype) for nudge in nudges)
    tangent = Optimum(change[:n], change[n:], jnp.where(failed, 0, gain))
    return found, jax.tree.map(lambda t: t + _poison(failed, jnp.zeros_like(t) + spoilt), tangent)


_with_rule.defjvp(_rule, symbolic_zeros=True)


def _is_perturbed(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and jnp.issubdtype(tangent.dtype, jnp.inexact)


def _gate(failed: Array, value: Array) -> Array:
    """The value, with no derivative where the solve failed: the functions may be NaN there."""
    return jnp.where(failed, lax.stop_gradient(value), value)


def _poison(failed: Array, tangent: Array) -> Array:
    """NaN where a failed solve meets a nonzero tangent or cotangent, and zero elsewhere.

    That is not linear, but a linear solve may be anything in either direction.
    """
    return lax.custom_linear_solve(
        lambda v: v,
        tangent,
        lambda _, v: jnp.where(failed & (v != 0), jnp.nan, jnp.zeros_like(v)),
        symmetric=True,
    )


@lenient
def _solve_tangents(problem: Problem, batch: Batch) -> Array:
    def compute(batch: Batch) -> Array:
        fields = (batch.in_lanes(name) for name in _TangentInputs._fields[1:])
        return solve_tangents(Chunk.of(problem, batch), *fields)

    return by_platform(
        batch.size,
        problem.lanes,
        lambda: map_chunks(compute, batch, problem.lanes),
        lambda: as_instances(compute(batch)),
    )
