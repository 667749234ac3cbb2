"""One iteration of the method. Its steps have the numbers that they have in `docs/method.md`."""

import jax.numpy as jnp
from jax import Array

from jaxsqp.options import Options
from jaxsqp.sqp import bfgs, curvature, restoration, saddle
from jaxsqp.sqp.accuracy import is_short
from jaxsqp.sqp.diagnosis import better, diagnose, note_symptoms
from jaxsqp.sqp.merit import merit_along
from jaxsqp.sqp.model import Derivatives, Instances, Model, are_finite, build_model
from jaxsqp.sqp.penalty import merit_region, subproblem_region
from jaxsqp.sqp.qp.dual import Dual
from jaxsqp.sqp.qp.subproblem import solve_qp
from jaxsqp.sqp.scaling import follow_lengths
from jaxsqp.sqp.search import line_search
from jaxsqp.sqp.sizes import measure
from jaxsqp.sqp.start import begin
from jaxsqp.sqp.state import Record, State
from jaxsqp.sqp.stopping import assess
from jaxsqp.sqp.update import update
from jaxsqp.status import Status
from jaxsqp.xla.lanes import decided, largest, only_if, select


def iterate(
    instances: Instances, options: Options, state: State, cold: bool
) -> tuple[State, Record]:
    """Advance each running lane. A lane that has ended keeps its answer, status and counts."""
    live, x = state.status == Status.RUNNING, state.x

    # 1. Evaluate the functions and their derivatives. Estimate any scales that are stale.
    inside, outside = restoration.hessian_weights(state.phase, state.scales)
    if state.curvature.constraints is not None:
        inside = jnp.where(state.curvature.constraints, inside, 0)
    weighted = inside * state.multipliers[: instances.rows.n_constraints]
    at_x = instances.derivatives(x, weighted, state.secant is None, state.curvature.residuals)
    fresh = live & state.stale
    state, restarted = only_if(
        fresh, lambda: begin(instances, options, state, at_x, cold), (state, jnp.zeros_like(live))
    )
    if state.secant is not None:
        at_x = bfgs.with_secant(state.secant, x, at_x, state.multipliers)
        outside = jnp.where(state.phase.restoring, 0, outside)

    # 2. Scale them.
    model, finite = _scaled_model(instances, options, state, x, at_x, outside)
    multipliers = state.multipliers * model.row_units
    multipliers = jnp.where(model.equality, multipliers, jnp.maximum(multipliers, 0))

    # 3. Stop at a stationary point that is accurate and not a saddle, or on a sign of failure.
    secants = None if state.secant is None else state.secant.steepest
    sizes, stuck = measure(model, multipliers, state.origin.scales, secants), state.symptoms.stuck
    point = assess(
        options, model, multipliers, sizes, state.scales, state.origin, state.last_step, stuck
    )
    symptoms = note_symptoms(state.symptoms, point, finite)
    at_limit, stationary = state.iterations >= options.max_iter, finite & point.stationary
    untested = (symptoms.untested & ~at_limit) | (model.restoring & (symptoms.probes == 0))
    suspect = saddle.is_suspect(model, state.regularisation, symptoms.probes, untested)
    doubted = decided(stationary & ~point.settled & (symptoms.probes == 0))
    probing = decided((stationary & suspect) | doubted)
    status = diagnose(
        model, point, state.best, symptoms, stationary & ~probing, at_limit & ~doubted
    )
    status = jnp.where(live, status, state.status)
    best = better(state.best, point, status, live & finite)
    last, state = state, state._replace(best=best, symptoms=symptoms, status=status)
    if cold and instances.gauss_newton:
        damped = curvature.damped(state.regularisation, model, state.iterations == 0)
        state = state._replace(regularisation=damped)
    running = status == Status.RUNNING
    moving = decided(running & finite & ~restarted)

    # 4. Solve the QP subproblem, with as much regularisation as its inertia needs.
    direction = state.last_step.direction
    probe = saddle.perturbation(state.regularisation, direction, symptoms.probes)
    asymmetry = saddle.asymmetry(state.regularisation, model, multipliers, direction)
    region = subproblem_region(options, state.penalty, model)
    squared = restoration.squared(model, point)
    regularisation = state.regularisation.at(model, stationary | point.in_rounding, doubted)
    gradient = model.gradient + jnp.where(probing & ~doubted, probe, asymmetry)
    dual = Dual.of(model, gradient, region, squared, regularisation)
    step = solve_qp(dual, multipliers, state.qp, point.tolerance, moving)
    moving &= ~step.memory.postponed
    # A long step from a doubted point is an ordinary one, for which an iteration must be left.
    tol, _ = options._tolerances(x.dtype)
    long = moving & doubted & ~is_short(largest(step.direction / sizes.variables), tol)
    state = state._replace(status=jnp.where(long & at_limit, int(Status.MAX_ITERATIONS), status))
    probing, moving = decided(probing & ~long), moving & ~(long & at_limit)

    # 5. Choose the radius of the merit function.
    region = merit_region(options, state.penalty, model, region, step)
    merit = merit_along(options, model, region, squared, step, probing, state.origin)

    # 6. Search along the step.
    trusted = ~probing & ~model.restoring & (state.watchdog is not None and state.watchdog.trusts)
    trial = line_search(instances, step, merit, trusted, options.correction, moving)

    # 7. Update x, the multipliers, the penalty, the regularisation, the units and the phase.
    moved = update(options, state, point, sizes, regularisation, step, merit, trial, probing)
    if moved.secant is not None:
        secant = bfgs.next_secant(moved.secant, model, at_x, moved.multipliers)
        moved = moved._replace(secant=secant)

    # Where the functions were finite but their derivatives are not, go half of the way back.
    undefined = running & ~finite
    stayed = state._replace(
        x=jnp.where(undefined & ~restarted, (x + state.previous_x) / 2, state.x),
        iterations=state.iterations + undefined,
        qp=step.memory,
        symptoms=select(step.memory.postponed, last.symptoms, symptoms),
    )
    violation, *errors = point.here.residuals
    taken = trial.length, largest(merit.region.radius), largest(state.penalty.shift)
    record = Record(
        point.here.objective,
        violation,
        jnp.maximum(*errors),
        *(jnp.where(moving, part, 0) for part in taken),
    )
    return select(moving, moved, stayed), record


def _scaled_model(
    instances: Instances,
    options: Options,
    state: State,
    x: Array,
    at_x: Derivatives,
    hessian_weight: Array,
) -> tuple[Model, Array]:
    """The model at x, and whether it is finite."""
    scales, restoring, units = state.scales, state.phase.restoring, state.constraint_units
    lengths = at_x.row_lengths(scales.variable_units(x))
    if options.rules == "adaptive":
        followed = follow_lengths(scales, lengths, units, restoring)
        units = jnp.where(state.phase.newton, units, followed)
    model = build_model(instances, x, at_x, scales, lengths, units, restoring, hessian_weight)
    return model, are_finite(instances, at_x, lengths)
