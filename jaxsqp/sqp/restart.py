"""A fresh start, for when feasibility restoration is trapped.

A local minimum of the violation says little of a nonconvex problem: a free final time may have
collapsed, or a swing-up may need one more swing. So a cold solve starts again a few times, ever
further from x0, before it is called infeasible.

A QP has no such minimum, but may have drifted so far that rounding hides its violation. It starts
again once, from zero and in restoration, like the first phase of the simplex method.
"""

from typing import cast

import jax.numpy as jnp
from jax import Array

from jaxsqp.sqp.model import Model, Scales
from jaxsqp.sqp.saddle import irregular
from jaxsqp.sqp.start import first_state
from jaxsqp.sqp.state import Phase, SolverState
from jaxsqp.xla.lanes import branch, every, select


def restarted(model: Model, state: SolverState, trapped: Array) -> SolverState:
    """The state at the next start, in the lanes that are `trapped` at the model's point."""
    instances, phase, last = model.instances, state.phase, state.restarts
    if phase is None or not (last or instances.quadratic):
        return state
    count = phase.restarts
    if last is None:
        fresh = first_state(instances, jnp.zeros_like(state.x), None)
        floor = fresh.regularisation.floor + model.parameters.phase_damping
        fresh = fresh._replace(regularisation=fresh.regularisation._replace(floor=floor))
    else:
        count = jnp.where(_looks_convex(model), model.parameters.most_restarts - 1, count)
        x = branch(trapped, lambda: _start(model, state.scales, last.x0, count), state.x)
        fresh = first_state(instances, x, None)
        # An infeasibility is in the old scales.
        near = state.best.infeasibility <= model.parameters.nearly_feasible
        best = state.best._replace(infeasibility=jnp.where(near, state.best.infeasibility, jnp.inf))
        fresh = fresh._replace(previous_x=last.x0, restarts=last, best=best)
    fresh = fresh._replace(
        phase=cast(Phase, fresh.phase)._replace(
            restoring=trapped & (last is None), restarts=count + 1
        ),
        iterations=state.iterations + 1,
        evaluations=state.evaluations + 1,
        history=state.history,
    )
    return select(trapped, fresh, state)


def _looks_convex(model: Model) -> Array:
    """Whether no nonlinear equality is violated, and no variable's curvature is negative. Then
    only the last and furthest start is tried."""
    curved = model.equality & ~model.linear & (jnp.abs(model.values) > model.tolerances[1])
    return every(~curved) & every(model.system.matrices.hessian_diagonal() >= 0)


def _start(model: Model, scales: Scales, x0: Array, count: Array) -> Array:
    """x0, moved at random, and away from each bound on which x has been trapped."""
    parameters, lower, upper = model.parameters, model.instances.lower, model.instances.upper
    distance = parameters.restart_distance * parameters.restart_growth**count
    noise = distance * jnp.cos(100 * (count + 1) * irregular(x0))
    inwards = parameters.restart_growth**count
    move = jnp.where(model.x == lower, inwards, jnp.where(model.x == upper, -inwards, noise))
    most = (upper - lower) / 2
    x = x0 + jnp.clip(move * scales.variable_units(x0), -most, most)
    x = jnp.where(x < lower, 2 * lower - x, jnp.where(x > upper, 2 * upper - x, x))  # reflected
    return jnp.clip(x, lower, upper)
