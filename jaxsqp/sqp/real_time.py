"""Full steps with no safeguard, as in Diehl's real-time iteration.

Each step is recorded for `sensitivity/steps.py`. It is a smooth function of its start, since the
units, δ and the radius are rounded to powers of two, and so are constant nearby.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxsqp.sqp import culprit
from jaxsqp.sqp.diagnosis import Verdict, with_pattern_error
from jaxsqp.sqp.model import Model
from jaxsqp.sqp.qp.subproblem import QPStep
from jaxsqp.sqp.regularisation import Regularisation, rounded_up
from jaxsqp.sqp.state import SolverState, Steps
from jaxsqp.sqp.stopping import Assessment
from jaxsqp.sqp.update import logged
from jaxsqp.status import Status
from jaxsqp.xla.lanes import branch, dot, every, norm_inf, select
from jaxsqp.xla.packing import Packed, pack


def with_rounded_units(state: SolverState) -> SolverState:
    scales = state.scales._replace(variables=rounded_up(state.scales.variable_units(state.x)))
    return state._replace(scales=scales, constraint_units=rounded_up(state.scales.rows))


def decide(model: Model, state: SolverState, point: Assessment) -> tuple[SolverState, Verdict]:
    """Only the count of steps ends the solve, or a point that is not finite. Also sets a radius
    that is large enough at once, since no later subproblem could raise it."""
    at_limit, error = state.iterations >= model.instances.options.max_iter, model.at_x.pattern_error
    solved = point.stationary & point.settled & ~state.regularisation.curves_down(model)
    solved &= True if error is None else error == 0
    status = jnp.where(
        solved, int(Status.SUCCESS), jnp.full_like(state.status, Status.MAX_ITERATIONS)
    )
    status = jnp.where(at_limit, status, state.status)
    status = jnp.where(model.finite, status, int(Status.NOT_FINITE))
    status = jnp.where(state.running, status, state.status)
    best = select(state.running & model.finite, with_pattern_error(model, point.here), state.best)
    no, moving = jnp.zeros_like(at_limit), status == Status.RUNNING
    verdict = Verdict(status, best, state.counters, moving, no, no, at_limit, no, no, None)

    force = dot(jnp.abs(model.gradient), 1) + model.hessian_norm
    radius = rounded_up(model.parameters.real_time_weight * force) + 0 * state.penalty.radius
    return state._replace(penalty=state.penalty._replace(shift=0 * radius, radius=radius)), verdict


def update(
    model: Model,
    last: SolverState,
    point: Assessment,
    verdict: Verdict,
    posed: Regularisation,
    solve: Callable[[], QPStep],
) -> SolverState:
    """The state after the whole step. The last iterate is only assessed, and has no subproblem."""
    kept = last._replace(
        status=verdict.status, best=verdict.best, culprit=culprit.find(model, last)
    )

    def stepped() -> Packed[SolverState]:
        step = solve()
        state, moving = kept._replace(qp=step.warm_start), ~step.warm_start.postponed
        return pack(select(verdict.moving & moving, _moved(model, state, posed, step), state))

    state = branch(verdict.moving, stepped, pack(kept)).unpack()
    length = (state.iterations - last.iterations).astype(model.x.dtype)
    return logged(model, point, last, state, length, 0 * length)


def _moved(model: Model, last: SolverState, posed: Regularisation, step: QPStep) -> SolverState:
    instances, (d, multipliers) = model.instances, _refined(model, step)
    _, on_lower, on_upper = model.system.rows.unstack(step.active)
    x = jnp.clip(model.x + model.variable_units * d, instances.lower, instances.upper)
    x = jnp.where(on_lower, instances.lower, jnp.where(on_upper, instances.upper, x))
    # Multipliers on the edge of Λ tell only of its radius, and are dropped.
    relaxed = ~every(model.soft | (2 * jnp.abs(step.multipliers) < last.penalty.radius))
    taken = Steps(x, multipliers, step.active, model.variable_units, step.delta, relaxed)
    now = jnp.arange(instances.options.max_iter)[:, None] == last.iterations
    steps = (
        jnp.where(now if new.ndim == 1 else now[:, None], new, old)
        for new, old in zip(taken, last.steps or (), strict=True)
    )
    return last._replace(
        x=x,
        multipliers=jnp.where(relaxed, 0, multipliers),
        last_step=last.last_step._replace(
            direction=d, curvature=dot(d, model.system.hessian_times(d)), length=norm_inf(d)
        ),
        regularisation=last.regularisation.after_qp(posed, step.delta, jnp.zeros_like(relaxed)),
        steps=Steps(*steps),
        iterations=last.iterations + 1,
        evaluations=last.evaluations + 1,
    )


def _refined(model: Model, step: QPStep) -> tuple[Array, Array]:
    """d and λ after one iterative refinement on the final face, which removes the proximal term's
    error. In the ordinary method the next step does that."""
    system, d, multipliers = model.system, step.direction, step.multipliers
    force = model.lagrangian_gradient(multipliers) + system.hessian_times(d) + step.delta * d
    values = jnp.where(step.active, model.values + system.rows_times(d), 0)
    turn, change = system.solve(step.factors, step.kkt, force, values)
    multipliers = model.with_signs(jnp.where(step.active, multipliers + change, multipliers))
    return d + turn, multipliers / model.row_units
