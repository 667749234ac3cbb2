"""The derivative of a solution, from the KKT conditions that hold there.

With the active rows fixed, the conditions are `F(x, λ, data) = 0`, and the tangent solves
`∂F/∂(x, λ) · (dx, dλ) = -∂F/∂data · d(data)`. The rule is written with differentiable operations
on a solution that has the rule itself, so that it holds in both modes and at every order.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.linalg.system import Rows
from jaxsqp.problem.autodiff.modes import substituted
from jaxsqp.problem.problem import Data, Problem
from jaxsqp.problem.tracing.functions import Aux
from jaxsqp.problem.tracing.program import Program
from jaxsqp.problem.tracing.trees import PyTree
from jaxsqp.runtime.batch import Batch
from jaxsqp.runtime.chunk import Chunk, chunk_size
from jaxsqp.runtime.mapping import for_one_instance
from jaxsqp.runtime.queue import map_batch
from jaxsqp.runtime.solve import Outcome
from jaxsqp.sensitivity.either import Refused
from jaxsqp.sensitivity.in_data import differentiable
from jaxsqp.sensitivity.operation import Arrays, Changes, Operation
from jaxsqp.sensitivity.tangent import solve_tangents
from jaxsqp.sqp.model import Scales
from jaxsqp.status import Status
from jaxsqp.xla.varying import axes_of, explicit_mesh, summed_to


class Optimum(NamedTuple):
    """The parts of a solution that have derivatives."""

    x: Array
    multipliers: Array
    objective: Array


class _Context(NamedTuple):
    """A solution, and what its derivatives depend on."""

    found: Optimum
    data: Data
    failed: Array
    active: Array
    scales: Scales


def optimum(problem: Problem, data: Data, outcome: Outcome) -> Optimum:
    """What a solve found, as a function of the data that it was found for."""
    point, failed = outcome.point, outcome.status != Status.SUCCESS
    found = Optimum(point.x, point.multipliers, point.objective)
    leaves, tree = jax.tree.flatten(_Context(found, data, failed, point.active, outcome.scales))
    # Equal problems may yet differ in how their custom rules treat the data.
    identity = object() if any(p.has_own_rule for p in problem.calculus.programs) else None
    return Optimum(*_Solved(problem, tree, identity)(len(found), *leaves))


def auxiliary(aux: Aux, data: Data, found: Optimum, outcome: Outcome) -> PyTree:
    """The second result of `fun` at the solution."""
    failed = outcome.status != Status.SUCCESS
    parameters, x = _gate(failed, (data.parameters, found.x))
    # This is zero, and after a failure its derivative is NaN.
    spoilt = jnp.where(failed, found.objective - lax.stop_gradient(found.objective), 0)
    spoilt = jnp.where(jnp.isfinite(spoilt), spoilt, 0)
    return aux.tree.unflatten(
        leaf + spoilt.astype(leaf.dtype) if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf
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
        conditions = functools.partial(_conditions, self.problem)
        gain, drift = _partial_jvp(conditions, self.tree, operands, tangents)
        if calculus.why_no_hessian:
            refused = Refused(
                f"Only solution.fun has a derivative, since {calculus.why_no_hessian}."
            )
            change = refused(2, *lax.stop_gradient((x, multipliers)), *nudges)
        else:
            right = jnp.where(failed, 0, -drift)
            solved = _Inverse(self.problem, self.tree).of(right, operands)
            change = [solved[: x.size], solved[x.size :]]
        zero = jnp.zeros_like(gain)  # adding it spreads a nudge over the devices that x is on
        poisons = (_poison(failed, nudge + zero) for nudge in nudges)
        spoilt = sum(summed_to(p.sum().real.astype(x.dtype), axes_of(x)) for p in poisons)
        changes = *change, jnp.where(failed, 0, gain)
        return [t + _poison(failed, jnp.zeros_like(t) + spoilt) for t in changes]


@dataclasses.dataclass(frozen=True)
class _Inverse(Operation):
    """The solve with the KKT matrix, of a zero like its result, a right side and a context."""

    problem: Problem
    tree: Any
    transposed: bool = False  #: the matrix is symmetric, but what is not unique shows differently

    def of(self, right: Array, context: Arrays) -> Array:
        return self(1, jnp.zeros_like(right), right, *context)[0]

    def value(self, count: int, operands: Arrays) -> Arrays:
        found, data, failed, active, scales = self.tree.unflatten(operands[2:])
        inputs = _TangentInputs(data, found.x, found.multipliers, active, scales, operands[1])
        solved = for_one_instance(_TangentSolver(self.problem, self.transposed), inputs)
        return [jnp.where(failed, 0, solved)]

    def tangent(self, operands: Arrays, results: Arrays, tangents: Changes) -> Changes:
        right, context = tangents[1], operands[2:]
        if any(tangent is not None for tangent in tangents[2:]):
            product = functools.partial(_kkt_times, self.problem, results[0])
            drift = _partial_jvp(product, self.tree, context, tangents[2:])
            drift = jnp.where(self.tree.unflatten(context).failed, 0, drift)
            right = -drift if right is None else right - drift
        return [None if right is None else self.of(right, context)]

    def cotangent(self, operands: Changes, cotangents: Changes) -> Changes:
        transpose = dataclasses.replace(self, transposed=not self.transposed)
        return [None, transpose.of(cotangents[0], operands[2:]), *[None] * len(operands[2:])]


def _partial_jvp(
    function: Callable[[_Context], Any], tree: Any, leaves: Arrays, tangents: Changes
) -> Any:
    """The tangent of a function of the context, in the leaves that have one."""
    moving = {index: tangent for index, tangent in enumerate(tangents) if tangent is not None}
    failed = tree.unflatten(leaves).failed

    def gated(moved: dict[int, Array]) -> Any:
        return function(tree.unflatten(substituted(leaves, _gate(failed, moved))))

    return jax.jvp(gated, ({index: leaves[index] for index in moving},), (moving,))[1]


def _conditions(problem: Problem, context: _Context) -> tuple[Array, Array | None]:
    """The Lagrangian and, if it can be differentiated, what of its gradient the data enter."""
    calculus, rows = problem.calculus.wrapped(differentiable), problem.rows
    (x, _, _), data, _, active, _ = context
    multipliers = _multipliers(rows, context)
    objective, stacked = calculus.values(data.parameters, x)
    residuals, constraints = jnp.split(stacked, [problem.squares])
    values = rows.stack(constraints, data.lower - x, x - data.upper)
    total = objective + jnp.sum(multipliers * jnp.where(active | (multipliers != 0), values, 0))
    total += jnp.sum(residuals**2) / 2
    if calculus.why_no_hessian:
        return total, None
    weights = jnp.concatenate([residuals, multipliers[: rows.n_constraints]])
    force = calculus.lagrangian_gradient(data.parameters, x, weights)
    return total, jnp.concatenate([force, jnp.where(active, values, -multipliers)])


def _multipliers(rows: Rows, context: _Context) -> Array:
    """Those of the active rows. Any other is zero or, on a violated soft row, the weight."""
    multipliers, weights = context.found.multipliers, context.data.weights
    if weights is None:
        return jnp.where(context.active, multipliers, 0)
    weights = jnp.pad(jnp.where(jnp.isinf(weights), 0, weights), (0, rows.size - weights.size))
    side = jnp.where(2 * jnp.abs(multipliers) > weights, jnp.sign(multipliers), 0)
    return jnp.where(context.active, multipliers, lax.stop_gradient(side) * weights)


def _kkt_times(problem: Problem, vector: Array, context: _Context) -> Array:
    """The KKT matrix times a vector, without the rows of the bounds, which are constant."""
    calculus, m = problem.calculus.wrapped(differentiable), problem.rows.n_constraints
    x, data, active = context.found.x, context.data.parameters, context.active[:m]
    step, change, rest = jnp.split(vector, [x.size, x.size + m])
    # A residual is its own multiplier, and so its change is that of the multiplier too.
    residuals = calculus.values(data, x)[1][: problem.squares] if problem.squares else x[:0]
    moved, bottom = jnp.split(calculus.jacobian_times(data, x, step), [problem.squares])
    weights = jnp.concatenate([residuals, _multipliers(problem.rows, context)[:m]])
    top = calculus.hessian_times(data, x, weights, step)
    top += calculus.transpose_times(data, x, jnp.concatenate([moved, jnp.where(active, change, 0)]))
    return jnp.concatenate([top, jnp.where(active, bottom, 0), jnp.zeros_like(rest)])


def _gate(failed: Array, values: PyTree) -> PyTree:
    """The values, with no derivative where the solve failed: the functions may be NaN there."""

    def gate(value: Any) -> Any:
        # What devices share must keep the type that the functions were traced with.
        shared = axes_of(failed) - axes_of(value) or explicit_mesh(failed) != explicit_mesh(value)
        if shared or not jnp.issubdtype(jax.typeof(value).dtype, jnp.inexact):
            return value
        return jnp.where(failed, lax.stop_gradient(value), value)

    return jax.tree.map(gate, values)


def _poison(failed: Array, tangent: Array) -> Array:
    """NaN where a failed solve meets a nonzero tangent or cotangent, and zero elsewhere."""
    return _Poison()(1, jnp.zeros_like(tangent), tangent, failed)[0]


@dataclasses.dataclass(frozen=True)
class _Poison(Operation):
    """It is not linear, but it is its own derivative and its own transpose."""

    def value(self, count: int, operands: Arrays) -> Arrays:
        zero, tangent, failed = operands
        return [jnp.where(failed & (tangent != 0), jnp.nan, zero)]

    def tangent(self, operands: Arrays, results: Arrays, tangents: Changes) -> Changes:
        return [None if tangents[1] is None else _poison(operands[2], tangents[1])]

    def cotangent(self, operands: Changes, cotangents: Changes) -> Changes:
        return [None, _poison(operands[2], cotangents[0]), None]


class _TangentInputs(NamedTuple):
    data: Data
    x: Array
    multipliers: Array
    active: Array
    scales: Scales
    columns: Array


@dataclasses.dataclass(frozen=True)
class _TangentSolver:
    """The linear solves as a `Task`."""

    problem: Problem
    transposed: bool
    calls_back = False

    @property
    def programs(self) -> Sequence[Program]:
        return self.problem.calculus.programs

    def shapes(self, inputs: _TangentInputs) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(inputs.columns.shape, inputs.columns.dtype)

    def __call__(self, batch: Batch) -> Array:
        def compute(batch: Batch) -> Array:
            fields = (batch.in_lanes(name) for name in _TangentInputs._fields[1:])
            chunk = Chunk(self.problem, batch, checked=True)
            return solve_tangents(chunk, *fields, transposed=self.transposed)

        return map_batch(compute, batch, chunk_size(self.problem, batch))
