"""One iteration of the method: test the point, and then the paper's Algorithm 1."""

import jax.numpy as jnp
from jax import Array

from jaxsqp.lanes import largest, select
from jaxsqp.options import Options
from jaxsqp.sqp.bfgs import Secant, updated_hessian
from jaxsqp.sqp.convexity import Rung, after_step, convexify
from jaxsqp.sqp.merit import merit_along
from jaxsqp.sqp.model import Derivatives, Instances, Model, build_model
from jaxsqp.sqp.penalty import HOPELESS, merit_radius, subproblem_radius, update_penalty
from jaxsqp.sqp.saddle import negative_curvature
from jaxsqp.sqp.scaling import constraint_units
from jaxsqp.sqp.search import line_search
from jaxsqp.sqp.state import Point, Record, State
from jaxsqp.sqp.stopping import Assessment, assess, diagnose
from jaxsqp.sqp.subproblem import propose
from jaxsqp.sqp.watchdog import watch
from jaxsqp.status import Status
from jaxsqp.tune import K


def iterate(instances: Instances, options: Options, last: State) -> tuple[State, Record]:
    """Advance each running lane. A lane that has ended is left as it is."""
    live = last.status == Status.RUNNING
    at_x = _derivatives(instances, last)
    finite = at_x.are_finite()
    units = constraint_units(options, last.scales, last.x, at_x, last.constraint_units)
    model = build_model(instances, last.x, at_x, last.scales, units)
    multipliers = last.multipliers * model.row_units
    point = assess(model, multipliers, last.scales, last.first_objective, options)
    exhausted = last.iterations >= options.max_iter
    state = _take_stock(last._replace(constraint_units=units), model, point, finite, exhausted)

    # A stationary point is an end only if nothing curves down from it.
    stationary = live & finite & point.stationary
    moving = live & finite & (state.status == Status.RUNNING)
    active = _active_rows(state, model, multipliers, point)
    rung = state.rung._replace(floor=jnp.where(stationary, 0, state.rung.floor))
    rung = convexify(model, active, rung, moving | stationary)
    downhill = negative_curvature(model, rung.convexifier(model, active), active, stationary)
    escaping = largest(downhill) > 0
    state = state._replace(status=jnp.where(escaping & exhausted, Status.MAX_ITERATIONS, state.status))
    moving |= escaping & ~exhausted

    moved, accepted, step = _move(instances, options, state, model, point, rung, active, downhill, moving)
    if moved.secant is not None:
        gradient = _lagrangian_gradient(at_x, moved.multipliers)
        moved = moved._replace(secant=Secant(at_x.matrices.hessian, last.x, gradient))
    moving &= accepted | ~escaping
    state = select(moving, moved, state)

    # The functions were finite here but their derivatives are not: go part of the way back.
    retreating = ~finite & (state.status == Status.RUNNING)
    state = state._replace(
        x=jnp.where(retreating, (last.x + last.refuge) / 2, state.x),
        iterations=state.iterations + retreating,
    )
    violation, *errors = point.residuals
    taken = (jnp.where(moving, entry, 0) for entry in step)
    return select(live, state, last), Record(model.objective, violation, jnp.maximum(*errors), *taken)


def _derivatives(instances: Instances, state: State) -> Derivatives:
    multipliers = state.multipliers[: instances.rows.n_constraints]
    at_x = instances.derivatives(state.x, multipliers, exact=state.secant is None)
    if state.secant is None:
        return at_x
    gradient = _lagrangian_gradient(at_x, multipliers)
    return at_x.with_hessian(updated_hessian(state.secant, state.x, gradient))


def _lagrangian_gradient(at_x: Derivatives, multipliers: Array) -> Array:
    return at_x.gradient + at_x.matrices.transpose_times(multipliers[: len(at_x.constraints)])


def _take_stock(state: State, model: Model, point: Assessment, finite: Array, exhausted: Array) -> State:
    """Note the symptoms, set the status, and keep the point if it is the best so far."""
    symptoms = state.symptoms._replace(
        idle=jnp.where(point.error < 0.9 * state.least_error, 0, state.symptoms.idle),
        far=jnp.where(point.far, state.symptoms.far + 1, 0),
        undefined=jnp.where(finite, 0, state.symptoms.undefined + 1),
    )
    status = diagnose(point, finite, symptoms, exhausted)
    active = model.equality | point.binding
    here = Point(state.x, state.multipliers, model.objective, point.residuals, point.infeasibility, active)
    better = jnp.where(
        here.infeasibility == state.best.infeasibility,
        here.objective <= state.best.objective,
        here.infeasibility < state.best.infeasibility,
    )
    final = point.stationary | (status == Status.UNBOUNDED) | (status == Status.NO_MULTIPLIERS)
    return state._replace(
        best=select(finite & (better | final), here, state.best),
        least_error=jnp.fmin(point.error, state.least_error),
        symptoms=symptoms,
        status=status,
    )


def _active_rows(state: State, model: Model, multipliers: Array, point: Assessment) -> Array:
    """The rows that the next step is expected to satisfy exactly."""
    distance = model.violations(model.values) / model.norms
    pressed = jnp.where(point.stationary, point.binding, (multipliers > 0) | (distance > 1e-8))
    return (model.equality | pressed) & ~(state.penalty.saturated & (distance > 1e-3))


def _move(
    instances: Instances,
    options: Options,
    state: State,
    model: Model,
    point: Assessment,
    rung: Rung,
    active: Array,
    downhill: Array,
    live: Array,
) -> tuple[State, Array, tuple[Array, ...]]:
    """Take a step. Also return whether it was accepted, and its ρ, r and p for the record."""
    penalty, escaping = state.penalty, largest(downhill) > 0
    hessian = rung.convexifier(model, active, margin=2)
    shift, reach = penalty.shift * model.row_units, subproblem_radius(options, penalty, model)
    guess, tilt = state.multipliers * model.row_units, -hessian.damping * downhill / 2
    proposal = propose(options, model, hessian, shift, reach, guess, tilt, live)
    radius = merit_radius(options, penalty, model, proposal)
    merit = merit_along(options, model, proposal, radius, escaping)
    trusted = jnp.zeros_like(live) if state.watchdog is None else state.watchdog.trusts & ~escaping
    trial = line_search(instances, model, proposal, merit, trusted, options.correction, live)
    K.log("row", (model.objective, largest(model.violations(model.values)), point.error, largest(proposal.pull), largest(proposal.step.direction), trial.length, radius, proposal.saturated, rung.weight, rung.damping, model.curvature, largest(guess), trial.evaluations))

    x = jnp.where(trial.accepted, trial.x, state.x)
    multipliers = proposal.multipliers / model.row_units
    multipliers = jnp.where(jnp.isfinite(multipliers), multipliers, 0)
    watchdog = state.watchdog
    if watchdog is not None:
        watchdog, go_back = watch(watchdog, merit, state.multipliers, trial)
        x, multipliers = select(go_back, watchdog.anchor[:2], (x, multipliers))

    fell = trial.accepted & (jnp.abs(merit(trial.objective, trial.values) - merit.start) > merit.noise)
    pressing = proposal.saturated & (reach < HOPELESS / 10 * model.force)
    swelling = point.huge_multipliers & (largest(multipliers) > 1.1 * largest(state.multipliers))
    symptoms = state.symptoms._replace(
        idle=jnp.where(fell | pressing, 0, state.symptoms.idle + 1),
        swelling=jnp.where(swelling, state.symptoms.swelling + 1, 0),
    )
    moved = state._replace(
        x=x,
        multipliers=multipliers,
        refuge=state.x,
        penalty=update_penalty(
            options, penalty, model, proposal, radius, trial.length, state.scales.objective
        ),
        rung=after_step(rung, model, proposal.step.direction, trial.length),
        watchdog=watchdog,
        symptoms=symptoms,
        iterations=state.iterations + 1,
        evaluations=state.evaluations + trial.evaluations,
        status=jnp.full_like(state.status, Status.RUNNING),
    )
    return moved, trial.accepted, (trial.length * trial.accepted, radius, largest(penalty.shift))
