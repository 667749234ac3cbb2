"""The equations `F(x, λ, data) = 0` that hold at a solution, for one instance.

They are the KKT conditions with the active rows fixed. After a real-time *step* they are those of
its subproblem. With *smoothing* they are those of the central path, where each gap of a multiplier
to a side of its range, times a slack, is κ, and a row's value is its upper slack less its lower.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.linalg.system import Rows
from jaxsqp.problem.autodiff.calculus import Calculus
from jaxsqp.problem.problem import Data, Problem
from jaxsqp.sensitivity.in_data import differentiable
from jaxsqp.sqp.model import Scales
from jaxsqp.xla.lanes import epsilon


class Optimum(NamedTuple):
    """The parts of a solution that have derivatives."""

    x: Array
    multipliers: Array
    objective: Array


class Start(NamedTuple):
    """Where a real-time step began, and its δ in the units of the scales."""

    x: Array
    multipliers: Array
    delta: Array


class Context(NamedTuple):
    """A solution, and what its derivatives depend on."""

    found: Optimum
    data: Data
    failed: Array
    active: Array
    scales: Scales
    start: Start | None = None
    smoothing: Array | None = None  #: κ


class Slacks(NamedTuple):
    """For each row. The rest are their derivatives, at a fixed λ and a fixed weight in turn."""

    lower: Array
    upper: Array
    in_weight: Array
    ridge: Array


def conditions(
    problem: Problem, slacks: Slacks | None, context: Context
) -> tuple[Array, Array | None]:
    """The Lagrangian and, if it can be differentiated, what of F the data and the start enter."""
    calculus, rows = problem.calculus.wrapped(differentiable), problem.rows
    x, data, active, at = context.found.x, context.data, context.active, _linearised_at(context)
    multipliers = _multipliers(rows, context)
    objective, residuals, values = _values(problem, calculus, context)
    total = objective + jnp.sum(multipliers * jnp.where(active | (multipliers != 0), values, 0))
    total += jnp.sum(residuals**2) / 2
    if calculus.why_no_hessian:
        return total, None
    weights = jnp.concatenate([residuals, multipliers[: rows.n_constraints]])
    force = calculus.lagrangian_gradient(data.parameters, at, weights)
    if context.start is not None:
        force += _hessian_times(problem, context, x - at)
    if slacks is not None and data.weights is not None:
        values += slacks.in_weight * _weights(rows, data, 0)
    return total, jnp.concatenate([force, jnp.where(active, values, -multipliers)])


def kkt_times(problem: Problem, vector: Array, context: Context) -> Array:
    """∂F/∂(x, λ) times a vector, without the rows of the bounds, which are constant."""
    calculus, m = problem.calculus.wrapped(differentiable), problem.rows.n_constraints
    x, data, active = _linearised_at(context), context.data.parameters, context.active[:m]
    step, change, rest = jnp.split(vector, [x.size, x.size + m])
    # A residual is its own multiplier, and so its change is that of the multiplier too.
    moved, bottom = jnp.split(calculus.jacobian_times(data, x, step), [problem.squares])
    top = _hessian_times(problem, context, step)
    top += calculus.transpose_times(data, x, jnp.concatenate([moved, jnp.where(active, change, 0)]))
    bottom = jnp.concatenate([jnp.where(active, bottom, 0), jnp.zeros_like(rest)])
    if (slacks := slacks_of(problem, context)) is not None:
        bottom -= slacks.ridge * vector[x.size :]
    return jnp.concatenate([top, bottom])


def slacks_of(problem: Problem, context: Context) -> Slacks | None:
    """On the central path. They are zero in a hard equality, and everywhere if κ is."""
    if context.smoothing is None:
        return None
    rows, data, multipliers = problem.rows, context.data, context.found.multipliers
    fixed, none = data.lower == data.upper, jnp.zeros(rows.n_constraints, bool)
    equality = rows.is_equality[:, 0] | rows.stack(none, jnp.zeros_like(fixed), fixed)
    smoothed, weights = context.active & (context.smoothing > 0), _weights(rows, data, jnp.inf)
    kappa, soft = jnp.where(context.smoothing > 0, context.smoothing, 1), weights < jnp.inf

    def slack(closed: Array, gap: Array) -> Array:
        return jnp.where(closed, kappa / jnp.where(closed, gap, 1), 0)

    gaps = multipliers + jnp.where(equality & soft, weights, 0), weights - multipliers
    # A tiny gap to a weight is lost in rounding. Its slack then follows from the row's value.
    lost = [smoothed & soft & (gap < epsilon(gap) ** 0.5 * weights) for gap in gaps]
    lost[0] &= equality
    lower = slack(smoothed & (soft | ~equality) & ~lost[0], gaps[0])
    upper = slack(smoothed & soft & ~lost[1], gaps[1])
    if data.weights is not None:
        values = _values(problem, problem.calculus.wrapped(differentiable), context)[2]
        lower, upper = (
            jnp.where(lost[0], upper - values, lower),
            jnp.where(lost[1], lower + values, upper),
        )
    in_weight = (upper**2 - jnp.where(equality, lower, 0) ** 2) / kappa
    return Slacks(lower, upper, in_weight, (lower**2 + upper**2) / kappa)


def cost_and_rows(problem: Problem, context: Context) -> tuple[Array, Array]:
    """The objective with the penalties of the soft rows, and the constraints, at x."""
    data, rows, m = context.data, problem.rows, problem.rows.n_constraints
    calculus = problem.calculus.wrapped(differentiable)
    objective, stacked = calculus.values(data.parameters, context.found.x)
    residuals, constraints = jnp.split(stacked, [problem.squares])
    objective += jnp.sum(residuals**2) / 2
    if data.weights is None:
        return objective, constraints
    equality = rows.is_equality[:m, 0]
    excess = jnp.where(equality, jnp.abs(constraints), jnp.maximum(constraints, 0))
    if (slacks := slacks_of(problem, context)) is not None:
        smooth = slacks.upper[:m] + jnp.where(equality, slacks.lower[:m], 0)
        excess = jnp.where(smooth > 0, smooth, excess)
    return objective + jnp.sum(_weights(rows, data, 0)[:m] * excess), constraints


def _linearised_at(context: Context) -> Array:
    return context.found.x if context.start is None else context.start.x


def _values(problem: Problem, calculus: Calculus, context: Context) -> tuple[Array, Array, Array]:
    """The objective, the residuals and the rows, or after a step their linearisations."""
    x, data, at = context.found.x, context.data, _linearised_at(context)
    objective, stacked = calculus.values(data.parameters, at)
    if context.start is not None:
        stacked += calculus.jacobian_times(data.parameters, at, x - at)
    residuals, constraints = jnp.split(stacked, [problem.squares])
    return objective, residuals, problem.rows.stack(constraints, data.lower - x, x - data.upper)


def _hessian_times(problem: Problem, context: Context, vector: Array) -> Array:
    """W v, or (W + δ I) v for a step, without the term RᵀR of a sum of squares."""
    calculus, m = problem.calculus_for(True).wrapped(differentiable), problem.rows.n_constraints
    x, data, start = _linearised_at(context), context.data.parameters, context.start
    if start is not None:
        weights = jnp.pad(start.multipliers[:m], (problem.squares, 0))
        damping = start.delta / context.scales.variables / context.scales.variables
        return calculus.hessian_times(data, x, weights, vector) + damping * vector
    residuals = calculus.values(data, x)[1][: problem.squares] if problem.squares else x[:0]
    weights = jnp.concatenate([residuals, _multipliers(problem.rows, context)[:m]])
    return calculus.hessian_times(data, x, weights, vector)


def _weights(rows: Rows, data: Data, hard: float) -> Array:
    """The penalty on each row, with this for a hard one."""
    if data.weights is None:
        return jnp.full_like(data.lower, hard, shape=rows.size)
    weights = jnp.where(jnp.isinf(data.weights), hard, data.weights)
    return jnp.pad(weights, (0, rows.size - weights.size), constant_values=hard)


def _multipliers(rows: Rows, context: Context) -> Array:
    """Those of the active rows. Any other is zero or, on a violated soft row, the weight. A hard
    row that a step has relaxed keeps its own, which is the radius."""
    multipliers = context.found.multipliers
    others = 0 if context.start is None else lax.stop_gradient(multipliers)
    if context.data.weights is not None:
        weights = _weights(rows, context.data, 0)
        side = jnp.where(2 * jnp.abs(multipliers) > weights, jnp.sign(multipliers), 0)
        soft = _weights(rows, context.data, jnp.inf) < jnp.inf
        others = jnp.where(soft, lax.stop_gradient(side) * weights, others)
    return jnp.where(context.active, multipliers, others)
