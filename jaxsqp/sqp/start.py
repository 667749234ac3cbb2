"""The first state, and what is done at the first point where all is finite."""

import jax.numpy as jnp
from jax import Array

from jaxsqp.linalg.system import Kkt
from jaxsqp.sqp import bfgs
from jaxsqp.sqp.hessian import first_hessian
from jaxsqp.sqp.instances import Derivatives, Instances
from jaxsqp.sqp.model import Scales, are_finite, big, build_model
from jaxsqp.sqp.penalty import first_penalty
from jaxsqp.sqp.qp.subproblem import WarmStart
from jaxsqp.sqp.regularisation import Regularisation
from jaxsqp.sqp.saddle import irregular
from jaxsqp.sqp.scaling import estimate_scales
from jaxsqp.sqp.state import (
    Counters,
    LastStep,
    Origin,
    Phase,
    Point,
    Residuals,
    Restarts,
    SolverState,
    Steps,
)
from jaxsqp.sqp.watchdog import first_watchdog
from jaxsqp.status import Status
from jaxsqp.xla.lanes import branch, epsilon, every, select


def first_state(instances: Instances, x: Array, warm: Array | None) -> SolverState:
    """The state at x, moved into the bounds, with the multipliers of a `warm` start if any."""
    rows, lower, upper = instances.rows, instances.lower, instances.upper
    valid = every((lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf))
    if instances.weights is not None:
        valid &= every(instances.weights >= 0)
    x = jnp.where(valid, jnp.clip(x, lower, upper), x)
    zero, nothing = jnp.zeros_like(x[0]), jnp.zeros_like(x, shape=(rows.size, x.shape[-1]))
    multipliers = nothing if warm is None else jnp.where(jnp.isfinite(warm), warm, 0)
    ones, count, unknown = nothing[: rows.n_constraints] + 1, zero.astype(jnp.int32), zero + jnp.inf
    no, residuals = zero > 0, Residuals(unknown, unknown, unknown)
    restores = rows.n_constraints and not instances.options.real_time  # bounds always hold
    restarts = restores and instances.cold and not instances.linear.all()
    return SolverState(
        x=x,
        multipliers=multipliers,
        previous_x=x,
        last_step=LastStep(jnp.zeros_like(x), zero, zero, zero, zero),
        scales=Scales(jnp.ones_like(x), ones, zero),
        stale=~no,
        constraint_units=ones,
        origin=Origin(jnp.ones_like(x), zero, zero),
        penalty=first_penalty(instances.options, multipliers),
        regularisation=Regularisation(zero, zero, no),
        untested=~no,
        qp=WarmStart(zero + epsilon(x) ** 0.5, no, no),
        hessian=first_hessian(instances, x),
        phase=Phase(no, no, unknown, zero, zero, zero) if restores else None,
        restarts=Restarts(x, unknown) if restarts else None,
        watchdog=first_watchdog(instances, x, multipliers),
        counters=Counters(unknown, zero, zero, zero, zero, zero, zero),
        best=Point(
            x,
            multipliers,
            zero + jnp.nan,
            residuals,
            unknown,
            nothing > 0,
            ones * jnp.nan,
            x * jnp.nan,
        ),
        steps=_no_steps(instances, x, nothing),
        culprit=count,
        status=jnp.where(valid, count + Status.RUNNING, Status.INVALID_BOUNDS),
        iterations=count,
        evaluations=count + 1,
        history=None,
    )


def _no_steps(instances: Instances, x: Array, rows: Array) -> Steps | None:
    if not instances.options.real_time:
        return None
    like = x, rows, rows > 0, x, x[0], x[0] > 0
    return Steps(*(jnp.zeros_like(a, shape=(instances.options.max_iter, *a.shape)) for a in like))


def update_scales(
    instances: Instances, state: SolverState, at_x: Derivatives
) -> tuple[SolverState, Array]:
    """Estimate any stale scales. Also gives the lanes that have a new start, and so no step."""
    x, stale, first = state.x, state.running & state.stale, state.origin.objective_scale == 0
    paper = instances.options.rules == "paper"  # which does not scale the constraints
    again = state.phase.restarts > 0 if state.phase and state.restarts else False

    def estimate() -> tuple[Scales, Array, Array, Array]:
        scales = estimate_scales(instances, state, at_x, first, again)
        finite = are_finite(instances, at_x, scales.rows + at_x.row_lengths(x))
        if instances.options.real_time:  # which takes the start as it is
            return select(stale & finite, scales, state.scales), x, stale & finite, no
        pushed = _pushed(instances, x, scales) if instances.cold and not instances.quadratic else x
        start = select(stale & first, select(finite, pushed, _nudged(instances, state)), x)
        restarted = stale & first & (~finite | ~every(pushed == x))
        return select(stale & finite, scales, state.scales), start, stale & finite, restarted

    no = jnp.zeros_like(stale)
    scales, start, estimated, restarted = branch(stale, estimate, (state.scales, x, no, no))
    origin = Origin(scales.variables, scales.objective, at_x.objective)
    new = state._replace(
        x=start,
        scales=scales,
        stale=state.stale & ~estimated,
        constraint_units=select(estimated & (not paper), scales.rows, state.constraint_units),
        origin=select(estimated & first, origin, state.origin),
    )
    if (secant := state.hessian.secant) is not None:
        secant = select(estimated, bfgs.first_secant(secant, x, scales), secant)
        new = new._replace(hessian=state.hessian._replace(secant=secant))
    if instances.cold and paper:
        fitted = branch(
            estimated, lambda: _least_squares(instances, x, at_x, scales), new.multipliers
        )
        begun = new._replace(multipliers=fitted, penalty=first_penalty(instances.options, fitted))
        return select(estimated, begun, new), stale & first  # the Hessian needs those multipliers
    return new, restarted


def _pushed(instances: Instances, x: Array, scales: Scales) -> Array:
    """The start, moved off its bounds."""
    lower, upper = instances.lower, instances.upper
    margin = instances.parameters.bound_push * jnp.minimum(scales.variables, upper - lower)
    return jnp.where(x == lower, x + margin, jnp.where(x == upper, x - margin, x))


def _nudged(instances: Instances, state: SolverState) -> Array:
    """A point near the start: above it at the first attempt, then below, then at random."""
    x, lower, upper = state.previous_x, instances.lower, instances.upper
    noise = irregular(x)
    move = (2 + noise) * jnp.cos(state.counters.undefined * (jnp.pi + noise))
    move = jnp.where(x == lower, jnp.abs(move), jnp.where(x == upper, -jnp.abs(move), move))
    size = jnp.minimum(jnp.where(x == 0, 1, jnp.abs(x)), upper - lower)
    return jnp.clip(x + instances.parameters.nudge * size * move, lower, upper)


def _least_squares(instances: Instances, x: Array, at_x: Derivatives, scales: Scales) -> Array:
    """The equalities' multipliers that best cancel the gradient."""
    zero = jnp.zeros_like(scales.objective)
    model = build_model(instances, x, zero, at_x, scales, scales.rows, zero)
    fitted = instances.rows.is_equality & ~model.soft
    kkt = Kkt(zero + 1, jnp.where(fitted, zero + epsilon(x) ** -0.5, 1 / big(x)), zero + 1)
    workspace = model.system.matrices.assemble()
    _, (_, found) = model.system.factorise(workspace, kkt, model.gradient, 0 * model.norms)
    return jnp.where(fitted, found / model.row_units, 0)
