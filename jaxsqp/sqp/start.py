"""What is done at the first point where all is finite, and again when the units have changed."""

import jax.numpy as jnp
from jax import Array

from jaxsqp.linalg.system import Kkt
from jaxsqp.options import Options
from jaxsqp.sqp.bfgs import first_secant
from jaxsqp.sqp.model import Derivatives, Instances, Origin, are_finite, build_model, far
from jaxsqp.sqp.penalty import first_penalty
from jaxsqp.sqp.saddle import irregular
from jaxsqp.sqp.scaling import estimate_scales
from jaxsqp.sqp.state import State
from jaxsqp.xla.lanes import epsilon, every, select

#: How far a start is moved off its bounds, in the variable's unit. Gradients often vanish there.
BOUND_PUSH = 0.1
#: And how far, relative to its size, off a point where the functions or their gradients are NaN.
NUDGE = 0.01


def begin(
    instances: Instances, options: Options, state: State, at_x: Derivatives, cold: bool
) -> tuple[State, Array]:
    """Estimate the scales. Also gives the lanes that have a new start, and so no step from x."""
    x, lower, upper = state.x, instances.lower, instances.upper
    first, zero = state.origin.objective_scale == 0, jnp.zeros_like(x[0])
    scales = estimate_scales(instances, x, at_x, state.scales, first)
    finite = are_finite(instances, at_x, scales.rows + at_x.row_lengths(x))
    paper = options.rules == "paper"  # which does not scale the constraints
    # Whatever was measured in other units is forgotten.
    count = 0 * state.iterations
    origin = Origin(scales.variables, scales.objective, at_x.objective)
    begun = state._replace(
        scales=scales,
        stale=count > 0,
        constraint_units=state.constraint_units if paper else scales.rows,
        origin=select(first, origin, state.origin),
        penalty=first_penalty(options, state.multipliers),
        regularisation=state.regularisation._replace(floor=zero, correction=zero),
        phase=state.phase._replace(mark=zero + jnp.inf),
        secant=None if state.secant is None else first_secant(state.secant, x, scales),
        best=state.best._replace(
            infeasibility=jnp.where(state.best.infeasibility > 0, jnp.inf, zero)
        ),
        symptoms=state.symptoms._replace(idle=count, rough=count),
    )
    moved = ~finite
    if cold and not instances.quadratic:
        margin = jnp.where(first, BOUND_PUSH, 0) * jnp.minimum(scales.variables, upper - lower)
        pushed = jnp.where(x == lower, x + margin, jnp.where(x == upper, x - margin, x))
        begun, moved = begun._replace(x=pushed), moved | ~every(pushed == x)
    if cold and paper:
        multipliers = _least_squares(instances, begun._replace(x=x), at_x)
        begun = begun._replace(multipliers=multipliers, penalty=first_penalty(options, multipliers))
        moved = jnp.ones_like(moved)  # the Hessian needs those multipliers
    nudged = state._replace(x=select(first, _nudged(instances, state), x))
    return select(finite, begun, nudged), moved & first


def _nudged(instances: Instances, state: State) -> Array:
    """A point near the start: above it at the first attempt, then below, then at random."""
    x, lower, upper = state.best.x, instances.lower, instances.upper
    noise = irregular(x)
    move = (2 + noise) * jnp.cos(state.symptoms.undefined * (jnp.pi + noise))
    move = jnp.where(x == lower, jnp.abs(move), jnp.where(x == upper, -jnp.abs(move), move))
    size = jnp.minimum(jnp.where(x == 0, 1, jnp.abs(x)), upper - lower)
    return jnp.clip(x + NUDGE * size * move, lower, upper)


def _least_squares(instances: Instances, state: State, at_x: Derivatives) -> Array:
    """The equalities' multipliers that best cancel the gradient."""
    x, scales, zero = state.x, state.scales, jnp.zeros_like(state.origin.objective)
    lengths = at_x.row_lengths(scales.variable_units(x))
    model = build_model(instances, x, at_x, scales, lengths, scales.rows, zero > 0, zero)
    fitted = model.equality & ~model.system.rows.is_bound & ~jnp.asarray(model.soft)
    kkt = Kkt(zero + 1, jnp.where(fitted, zero + epsilon(x) ** -0.5, 1 / far(x)), zero + 1)
    room = model.system.matrices.assemble()
    _, (_, found) = model.system.factorise(room, kkt, model.gradient, 0 * model.norms)
    return jnp.where(fitted, found / model.row_units, 0)
