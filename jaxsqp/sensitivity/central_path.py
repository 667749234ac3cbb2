"""From a solution to the nearby point at which each gap times its slack is κ.

Its derivatives are continuous where the solution's active set changes (Tracy and Manchester, 2024).
It is found by primal-dual Newton steps at that fixed κ, in the user's units.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from jaxsqp.linalg.system import Kkt
from jaxsqp.sensitivity.conditions import Context, Start
from jaxsqp.sqp.instances import Instances
from jaxsqp.sqp.model import Model, Scales, big, build_model
from jaxsqp.xla.lanes import epsilon, norm_inf, ratio, repeat, select, where

MOST_STEPS = 60
FRACTION_TO_BOUNDARY = 0.95
ACCURACY_POWER = 0.4  #: after a relative change of ε to this power, only rounding is left
STAGNANT = 0.02  #: a change below this that no longer falls is rounding in the rows' values
DELTA_FACTOR = 10  #: δ rises by this after a wrong inertia, and falls by it after a step


class _Iterate(NamedTuple):
    x: Array
    multipliers: Array
    gaps: Array  #: to the lower and the upper side, along the first axis; one if there is none
    slacks: Array  #: zero if there is none
    delta: Array
    change: Array
    steps: Array
    found: Array


def in_units_of_path(context: Context) -> Context:
    """With all scales raised alike, until the objective's is κ or the least variable's is one.

    Those of a solve shrink with x, as when a regulator settles, but the way to the path does not.
    """
    (variables, rows, objective), start = context.scales, context.start
    wanted = jnp.sqrt(cast(Array, context.smoothing)) / jnp.sqrt(objective)
    growth = jnp.maximum(jnp.minimum(wanted, 1 / jnp.min(variables)), 1)
    return context._replace(
        scales=Scales(variables * growth, rows * growth, objective * growth * growth),
        start=start and start._replace(delta=start.delta * growth * growth),
    )


def find_central_point(
    instances: Instances,
    x: Array,
    multipliers: Array,
    active: Array,
    scales: Scales,
    start: Start | None,
    kappa: Array,
) -> tuple[Array, Array, Array, Array]:
    """x, λ and the rows that count there, and whether they were found. For κ = 0 nothing moves."""
    eps, zero, parameters = epsilon(x), jnp.zeros_like(kappa), instances.parameters

    def model_at(x: Array, multipliers: Array) -> Model:
        at, weights = (x, multipliers) if start is None else start[:2]
        at_x = instances.derivatives(at, weights[: instances.rows.n_constraints])
        model = build_model(instances, at, multipliers, at_x, scales, scales.rows, zero + 1)
        if start is None:
            return model
        d = (x - at) / model.variable_units  # the subproblem of a step, about another point
        gradient = model.gradient + model.system.hessian_times(d) + start.delta * d
        return model._replace(gradient=gradient, values=model.values + model.system.rows_times(d))

    first = model_at(x, multipliers)
    high = jnp.inf + 0 * multipliers if first.weights is None else first.weights / first.row_units
    low = where(first.equality, -high, 0)
    present = ~first.absent & (low < high)
    closed = present & jnp.isfinite(jnp.stack([low, high]))
    signs = jnp.array([1, -1], x.dtype)[:, None, None]

    def advance(last: _Iterate) -> _Iterate:
        model = model_at(last.x, last.multipliers)
        units, aims = model.row_units, jnp.where(closed, kappa / last.gaps, 0)
        barrier, schur = last.slacks / last.gaps, model.norms**2 / model.hessian_norm
        least = where(model.system.rows.is_bound, eps**parameters.least_proximal_power, eps**0.5)
        ridge = jnp.where(present, (barrier[0] + barrier[1]) / units**2 + least * schur, big(x))
        delta = last.delta + (0 if start is None else start.delta)
        kkt = Kkt(delta, 1 / jnp.minimum(ridge, big(x)), model.hessian_norm)
        values = jnp.where(present, model.values + (aims[0] - aims[1]) / units, 0)
        force, room = model.lagrangian_gradient(model.multipliers), model.system.matrices.assemble()
        factors, (d, change) = model.system.factorise(room, kkt, force, values)

        change = jnp.where(present, change / units, 0)
        in_gaps = jnp.where(closed, signs * change, 0)
        in_slacks = aims - last.slacks - barrier * in_gaps
        shares = jnp.concatenate([*(in_gaps / last.gaps), *ratio(in_slacks, last.slacks)])
        excess = norm_inf(jnp.minimum(shares, 0)) / FRACTION_TO_BOUNDARY
        length = 1 / jnp.maximum(jnp.maximum(excess, norm_inf(d) / parameters.longest_step), 1)
        size = jnp.maximum(norm_inf(shares), norm_inf(d))
        small = (size <= eps**ACCURACY_POWER) | ((size <= STAGNANT) & (size >= last.change))
        moved = _Iterate(
            x=jnp.clip(
                last.x + length * model.variable_units * d, instances.lower, instances.upper
            ),
            multipliers=last.multipliers + length * change,
            gaps=last.gaps + length * in_gaps,
            slacks=last.slacks + length * in_slacks,
            delta=last.delta / DELTA_FACTOR,
            change=size,
            steps=last.steps + 1,
            found=small & (last.delta <= eps**0.5 * model.hessian_norm),
        )
        raised = jnp.maximum(DELTA_FACTOR * last.delta, parameters.least_scale * model.hessian_norm)
        retry = last._replace(delta=raised, steps=last.steps + 1)
        return select(factors.definite & jnp.isfinite(size), moved, retry)

    gaps, centred = _centred(first, multipliers, low, high, closed, kappa)
    slacks = jnp.where(closed, kappa / gaps, 0)
    begun = _Iterate(x, centred, gaps, slacks, zero, zero + jnp.inf, zero, kappa == 0)
    last = repeat(lambda a: ~a.found & (a.steps < MOST_STEPS) & (kappa > 0), advance, begun)
    # A multiplier's gap to zero has kept its relative accuracy.
    found = last.x, jnp.where(closed[0] & (low == 0), last.gaps[0], last.multipliers), present
    return *select(kappa > 0, found, (x, multipliers, active)), last.found


def _centred(
    model: Model, multipliers: Array, low: Array, high: Array, closed: Array, kappa: Array
) -> tuple[Array, Array]:
    """The gaps and the multipliers, were each row alone with the curvature ‖W‖."""
    lower = multipliers - low <= high - multipliers
    gap = jnp.where(lower, multipliers - low, high - multipliers)
    slack = jnp.where(lower, -1, 1) * model.values * model.row_units
    compliance = (model.norms * model.row_units) ** 2 / model.hessian_norm
    t, product = gap - slack / compliance, kappa / compliance
    root = (jnp.abs(t) + jnp.hypot(t, 2 * jnp.sqrt(product))) / 2  # of g² - |t| g = product
    near = jnp.minimum(jnp.where(t > 0, root, product / root), (high - low) / 2)
    gaps = jnp.where(
        lower, jnp.stack([near, high - low - near]), jnp.stack([high - low - near, near])
    )
    centred = jnp.where(closed[0], jnp.where(lower, low + near, high - near), multipliers)
    return jnp.where(closed, gaps, 1), centred
