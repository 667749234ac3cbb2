"""The derivative of a solution, from the KKT conditions that hold there.

With the active rows fixed, the conditions are `F(x, λ, data) = 0`, and the tangent solves
`∂F/∂(x, λ) · (dx, dλ) = -∂F/∂data · d(data)`. The rule is written with differentiable operations
on a solution that has the rule itself, so that it holds in both modes and at every order.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.problem.autodiff.modes import NoDerivative, substituted
from jaxsqp.problem.problem import Problem
from jaxsqp.problem.tracing.functions import Aux
from jaxsqp.problem.tracing.trees import PyTree
from jaxsqp.sensitivity.conditions import (
    Context,
    Optimum,
    conditions,
    cost_and_rows,
    kkt_times,
    slacks_of,
)
from jaxsqp.sensitivity.either import Refused, with_derivatives_of
from jaxsqp.sensitivity.failure import gated, poison, spoilt
from jaxsqp.sensitivity.in_data import differentiable
from jaxsqp.sensitivity.operation import Arrays, Changes, Operation
from jaxsqp.sensitivity.tasks import on_central_path, solve_kkt
from jaxsqp.xla.varying import axes_of, summed_to


def solved(problem: Problem, context: Context) -> Optimum:
    """What a solve or a step found, as a function of what it was found for."""
    leaves, tree = jax.tree.flatten(context)
    # Equal problems may yet differ in how their custom rules treat the data.
    identity = object() if any(p.has_own_rule for p in problem.calculus.programs) else None
    operation = _Solved if context.smoothing is None else _Smoothed
    return Optimum(*operation(problem, tree, identity)(len(context.found), *leaves))


def evaluated(
    function: Callable[[Context], Array], context: Context, value: Array, carrier: Array
) -> Array:
    """A function of the solution, whose `value` is known. After a failure its derivative is NaN,
    as that of the `carrier` is."""
    leaves, tree = jax.tree.flatten(gated(context.failed, context))
    (value,) = with_derivatives_of(
        lambda *a: [function(jax.tree.unflatten(tree, a))], [value], *leaves
    )
    return value + spoilt(context.failed, carrier)


def auxiliary(aux: Aux, context: Context) -> PyTree:
    """The second result of `fun` at the solution."""
    parameters, x = gated(context.failed, (context.data.parameters, context.found.x))
    nan = spoilt(context.failed, context.found.objective)
    return aux.tree.unflatten(
        leaf + nan.astype(leaf.dtype) if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf
        for leaf in differentiable(aux.program)(parameters, x)
    )


@dataclasses.dataclass(frozen=True)
class _Solved(Operation):
    """The solution in a context."""

    problem: Problem
    tree: Any
    identity: object

    def tangent(self, operands: Arrays, results: Arrays, tangents: Changes) -> Changes:
        count, calculus = len(results), self.problem.calculus
        operands, tangents = [*results, *operands[count:]], [*[None] * count, *tangents[count:]]
        nudges = [tangent for tangent in tangents if tangent is not None]
        if not nudges:
            return [None] * count
        context = self.tree.unflatten(operands)
        failed, (x, multipliers, _) = context.failed, context.found
        equations = functools.partial(conditions, self.problem, slacks_of(self.problem, context))
        gain, drift = _partial_jvp(equations, self.tree, operands, tangents)
        if calculus.why_no_hessian:
            refused = Refused(
                f"Only solution.fun has a derivative, since {calculus.why_no_hessian}."
            )
            change = refused(2, *lax.stop_gradient((x, multipliers)), *nudges)
        else:
            right = jnp.where(failed, 0, -drift)
            both = _Inverse(self.problem, self.tree).of(right, operands)
            change = [both[: x.size], both[x.size :]]
        zero = jnp.zeros_like(gain)  # adding it spreads a nudge over the devices that x is on
        poisons = (poison(failed, nudge + zero) for nudge in nudges)
        nan = sum(summed_to(p.sum().real.astype(x.dtype), axes_of(x)) for p in poisons)
        changes = *change, jnp.where(failed, 0, gain)
        return [t + poison(failed, jnp.zeros_like(t) + nan) for t in changes]


@dataclasses.dataclass(frozen=True)
class _Smoothed(_Solved):
    """The same, with the derivatives of a nearby point on the central path."""

    def tangent(self, operands: Arrays, results: Arrays, tangents: Changes) -> Changes:
        count, problem = len(results), self.problem
        moving = {i: t for i, t in enumerate(tangents) if i >= count and t is not None}
        if not moving:
            return [None] * count
        exact = self.tree.unflatten([*results, *operands[count:]])
        if reason := problem.calculus.why_no_hessian:
            raise NoDerivative(f"smoothing needs second derivatives, but {reason}.")
        near = jax.tree.leaves(on_central_path(problem, exact))

        def point(moved: dict[int, Array]) -> list[Array]:
            leaves = substituted(near, moved)
            x, multipliers, value = _Solved(problem, self.tree, self.identity)(count, *leaves)
            context = self.tree.unflatten([x, multipliers, value, *leaves[count:]])
            cost = evaluated(
                lambda c: cost_and_rows(problem, c)[0], context, lax.stop_gradient(value), value
            )
            return [x, multipliers, cost]

        return jax.jvp(point, ({index: near[index] for index in moving},), (moving,))[1]


@dataclasses.dataclass(frozen=True)
class _Inverse(Operation):
    """The solve with the KKT matrix, of a zero like its result, a right side and a context."""

    problem: Problem
    tree: Any
    transposed: bool = False  #: the matrix is symmetric, but what is not unique shows differently

    def of(self, right: Array, context: Arrays) -> Array:
        return self(1, jnp.zeros_like(right), right, *context)[0]

    def value(self, count: int, operands: Arrays) -> Arrays:
        context = self.tree.unflatten(operands[2:])
        solution = solve_kkt(self.problem, context, operands[1], self.transposed)
        return [jnp.where(context.failed, 0, solution)]

    def tangent(self, operands: Arrays, results: Arrays, tangents: Changes) -> Changes:
        right, context = tangents[1], operands[2:]
        if any(tangent is not None for tangent in tangents[2:]):
            product = functools.partial(kkt_times, self.problem, results[0])
            drift = _partial_jvp(product, self.tree, context, tangents[2:])
            drift = jnp.where(self.tree.unflatten(context).failed, 0, drift)
            right = -drift if right is None else right - drift
        return [None if right is None else self.of(right, context)]

    def cotangent(self, operands: Changes, cotangents: Changes) -> Changes:
        transpose = dataclasses.replace(self, transposed=not self.transposed)
        return [None, transpose.of(cotangents[0], operands[2:]), *[None] * len(operands[2:])]


def _partial_jvp(
    function: Callable[[Context], Any], tree: Any, leaves: Arrays, tangents: Changes
) -> Any:
    """The tangent of a function of the context, in the leaves that have one."""
    moving = {index: tangent for index, tangent in enumerate(tangents) if tangent is not None}
    failed = tree.unflatten(leaves).failed

    def at(moved: dict[int, Array]) -> Any:
        return function(tree.unflatten(substituted(leaves, gated(failed, moved))))

    return jax.jvp(at, ({index: leaves[index] for index in moving},), (moving,))[1]
