"""The linear system for the derivative of a solution: the KKT matrix, with the true Hessian.

Where the solution is not isolated that matrix is singular. Refinement with a positive δ is then
the proximal point method, which solves it if it can be solved. The variables on which its null
space has no entry are unique, and so are their derivatives.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp.linalg.matrices import Factors
from jaxsqp.linalg.system import Kkt
from jaxsqp.sensitivity.conditions import Start
from jaxsqp.sqp.boundary import may_leave_domain
from jaxsqp.sqp.instances import Derivatives, Instances
from jaxsqp.sqp.model import Model, Scales, big, build_model
from jaxsqp.xla.lanes import epsilon, every, flat, norm_inf, ratio, repeat

MOST_REFINEMENTS = 30
#: The ridges to try in turn, as powers of ε: the usual one, a small one for a long chain of rows,
#: and a large one that leaves weak curvature visible.
RIDGE_POWERS = (0.5, 0.8, 0.2)
ACCURACY_POWER = 0.45  #: a relative error above ε to this power is more than rounding
WORST = 0.01  #: the most that is left of a right-hand side, however ill-conditioned the matrix


class _Column(NamedTuple):
    """One entry for each variable and each row, in the units of the model."""

    top: Array
    bottom: Array


class _Matrix(NamedTuple):
    model: Model
    active: Array
    delta: Array | None
    ridge: Array | None

    def hessian_times(self, step: Array) -> Array:
        product = self.model.system.hessian_times(step)
        return product if self.delta is None else product + self.delta * step

    def times(self, step: Array, change: Array) -> _Column:
        top = self.hessian_times(step) + self.model.system.transpose_times(change)
        bottom = self.model.system.rows_times(step)
        return _Column(top, bottom if self.ridge is None else bottom - self.ridge * change)


class _Refinement(NamedTuple):
    solution: _Column
    residual: _Column
    error: Array
    gap: Array  #: the size of the rows' residual
    improving: Array
    passes: Array


class _Attempt(NamedTuple):
    answers: Array
    loose: Array  #: the variables that are not unique
    unsolved: Array
    number: Array


def solve_tangents(
    instances: Instances,
    x: Array,
    multipliers: Array,
    active: Array,
    scales: Scales,
    start: Start | None,
    ridge: Array | None,
    columns: Array,
    *,
    transposed: bool,
) -> Array:
    """Solve `[W, Aᵀ; A, -ridge] z = column` for each column, with one factorisation for all.

    A column is NaN if it has no solution, or if W curves down along the rows. So is each variable
    that is not unique, unless z is `transposed`, and so only weighs changes that have a solution.
    A zero column always gives zero. For a step, W and A are those at its `start`, and W has its δ.
    """
    x, multipliers = (x, multipliers) if start is None else start[:2]
    at_x = instances.derivatives(x, multipliers[: instances.rows.n_constraints])
    units, one = scales.variable_units(x), jnp.ones_like(scales.objective)
    if start is None and may_leave_domain(instances):
        units = _tamed(instances, x, at_x, units, scales)
    lengths = at_x.row_lengths(units)
    row_units = jnp.where(lengths > 0, lengths, scales.rows)
    model = build_model(instances, x, multipliers, at_x, scales, row_units, one, units)
    finite = every(jnp.isfinite(flat(at_x.matrices.hessian))) & every(jnp.isfinite(lengths))
    eps, system, n = epsilon(x), model.system, len(x)
    ridge = None if ridge is None else jnp.minimum(ridge / model.row_units**2, big(x))
    held = active if ridge is None else active & (ridge == 0)
    matrix = _Matrix(model, active, start and start.delta, ridge)

    # Second-order sufficiency: curvature no larger than the solution's own error does not count.
    scale, doubt = model.hessian_norm, 10 * model.hessian_norm * eps
    if start is None:
        residual = norm_inf(model.lagrangian_gradient(multipliers * model.row_units))
        violation = norm_inf(jnp.where(held & ~system.rows.is_bound, model.values / model.norms, 0))
        doubt += 10 * (residual + scale * violation)

    # What the solve loses of a random vector p from [W p; A p] is its part in the null space.
    random = np.random.default_rng(0)
    probe = (random.uniform(0.5, 1.5, n) * random.choice([-1, 1], n)).astype(x.dtype)[:, None] * one
    tops, bottoms = columns[:, :n] * model.variable_units, columns[:, n:] / model.row_units
    if not transposed:
        tops = jnp.concatenate([tops, matrix.hessian_times(probe)[None]])
        bottoms = jnp.concatenate([bottoms, system.rows_times(probe)[None]])
    rights, wanted = _Column(tops, jnp.where(active, bottoms, 0)), len(columns)

    def attempt(last: _Attempt) -> _Attempt:
        # The ridges are tried for an isolated solution, and then again for one that is not.
        singular, power = jnp.divmod(last.number, len(RIDGE_POWERS))
        weight = jnp.asarray([eps**power for power in RIDGE_POWERS], x.dtype)[power]
        delta = jnp.where(singular, 2 * doubt + 10 * scale * eps / weight, -doubt)
        weight = jnp.where(system.rows.is_bound, eps ** max(RIDGE_POWERS), weight) / scale
        weight = weight * model.norms**2 + (0 if ridge is None else ridge)
        delta += 0 if start is None else start.delta
        kkt = Kkt(delta, 1 / jnp.where(active, weight, big(x) / scale), -scale)
        # A back end that iterates learns the inertia only from a right side with all of W in it.
        factors, _ = system.factorise(system.matrices.assemble(), kkt, probe, 0 * model.norms)

        def solve(right: _Column, needed: Array) -> tuple[_Column, Array]:
            live = last.unsolved & factors.definite & needed
            return _refined(matrix, factors, kkt, right, singular > 0, live)

        needed = (jnp.arange(len(tops)) < wanted) | (singular > 0)
        (steps, changes), errors = lax.map(lambda pair: solve(*pair), (rights, needed))
        rows = jnp.where(active, changes[:wanted] / model.row_units, columns[:, n:])
        found = jnp.concatenate([steps[:wanted] * model.variable_units, rows], axis=1)
        new = jnp.isnan(last.answers[:, 0]) & (errors[:wanted] <= eps**ACCURACY_POWER)
        answers, loose = jnp.where(new[:, None], found, last.answers), last.loose
        if not transposed:
            lost = ~(jnp.abs(steps[-1] - probe) <= eps**ACCURACY_POWER)
            loose |= (new & (singular > 0))[:, None] & lost
        unsolved = last.unsolved & ~every(~jnp.isnan(answers[:, 0]))
        return _Attempt(answers, loose, unsolved, last.number + 1)

    zero = jnp.all(columns == 0, axis=1, keepdims=True)
    unknown = jnp.where(zero, 0, jnp.full_like(columns, jnp.nan))
    loose = jnp.zeros_like(columns[:, :n], bool)
    first = _Attempt(unknown, loose, finite & ~every(zero[:, 0]), jnp.int32(0))
    last = repeat(
        lambda last: last.unsolved & (last.number < 2 * len(RIDGE_POWERS)),
        attempt,
        first,
        frozen=False,
    )
    steps, changes = jnp.split(last.answers, [n], axis=1)
    return jnp.concatenate([jnp.where(last.loose, jnp.nan, steps), changes], axis=1)


def _tamed(
    instances: Instances, x: Array, at_x: Derivatives, units: Array, scales: Scales
) -> Array:
    """Smaller units next to a bound, where the curvature of x log x would drown all other."""
    gaps = jnp.minimum(x - instances.lower, instances.upper - x) / units
    force = jnp.maximum(
        norm_inf(at_x.gradient * units), instances.parameters.least_scale * scales.objective
    )
    share = ratio(force, jnp.abs(at_x.matrices.hessian_diagonal()) * units * units, 1)
    return units * jnp.sqrt(jnp.minimum(jnp.maximum(gaps, share), 1))


def _refined(
    matrix: _Matrix,
    factors: Factors,
    kkt: Kkt,
    right: _Column,
    singular: Array,
    live: Array,
) -> tuple[_Column, Array]:
    """The solution for one column by iterative refinement, and its relative error."""
    model, active, eps = matrix.model, matrix.active, epsilon(right.top)
    system, scale = model.system, model.hessian_norm
    # A cotangent that has decayed through many solves would underflow, so it gets a size of one.
    unit = jnp.maximum(norm_inf(right.top) / scale, norm_inf(right.bottom / model.norms))
    unit = jnp.clip(unit, tiny := jnp.finfo(unit.dtype).tiny, 1 / tiny)
    right = _Column(right.top / unit, right.bottom / unit)
    demand = norm_inf(right.bottom / model.norms)

    def refine(last: _Refinement) -> _Refinement:
        step, change = system.solve(factors, kkt, -last.residual.top, -last.residual.bottom)
        step, change = last.solution.top + step, last.solution.bottom + jnp.where(active, change, 0)
        image = matrix.times(step, change)
        top, bottom = right.top - image.top, jnp.where(active, right.bottom - image.bottom, 0)
        # A long step excuses some rounding, but none in a singular system, where it may be endless.
        gap, reach = norm_inf(bottom / model.norms), jnp.maximum(demand, norm_inf(step))
        size = jnp.maximum(norm_inf(right.top) / scale, demand)
        size = jnp.where(singular, size, jnp.clip(reach, size, size * WORST / eps**ACCURACY_POWER))
        error = ratio(jnp.maximum(norm_inf(top) / scale, gap), size)
        improving = (error > eps**0.7) & (error < 0.9 * last.error)
        # With next to no curvature the forces dwarf the motion, so that is judged apart too.
        improving |= (gap > eps**0.7 * reach) & (gap < 0.9 * last.gap)
        improving &= last.passes < MOST_REFINEMENTS
        columns = _Column(step, change), _Column(top, bottom)
        return _Refinement(*columns, error, gap, improving, last.passes + 1)

    zero, unknown = jnp.zeros_like(scale), jnp.full_like(scale, jnp.inf)
    nothing = _Column(jnp.zeros_like(right.top), jnp.zeros_like(right.bottom))
    first = _Refinement(nothing, right, unknown, unknown, live, zero)
    last = repeat(lambda refinement: refinement.improving, refine, first)
    return _Column(*(part * unit for part in last.solution)), last.error
