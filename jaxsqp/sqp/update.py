"""The state after an iteration."""

import jax.numpy as jnp
from jax import Array

from jaxsqp.sqp import (
    accuracy,
    culprit,
    diagnosis,
    rescaling,
    restart,
    restoration,
    saddle,
    watchdog,
)
from jaxsqp.sqp.boundary import may_leave_domain, off_bounds
from jaxsqp.sqp.diagnosis import Verdict
from jaxsqp.sqp.hessian import next_hessian
from jaxsqp.sqp.merit import Merit
from jaxsqp.sqp.model import Model
from jaxsqp.sqp.penalty import next_penalty
from jaxsqp.sqp.qp.subproblem import QPStep
from jaxsqp.sqp.regularisation import Regularisation
from jaxsqp.sqp.search import Trial
from jaxsqp.sqp.state import LogEntry, SolverState
from jaxsqp.sqp.stopping import Assessment
from jaxsqp.xla.lanes import dot, epsilon, every, norm_inf, ratio, select


def update(
    last: SolverState,
    point: Assessment,
    verdict: Verdict,
    posed: Regularisation,
    step: QPStep,
    merit: Merit,
    trial: Trial,
) -> SolverState:
    """After this `trial` along this `step`, whose subproblem was `posed` with that δ."""
    model = merit.model
    state = last._replace(
        status=verdict.status,
        best=verdict.best,
        counters=verdict.counters,
        restarts=verdict.restarts,
        qp=step.warm_start,
        culprit=culprit.find(model, last),
    )
    undefined = state.running & ~model.finite
    stayed = state._replace(
        x=jnp.where(undefined & ~verdict.restarted, _back(model, state.previous_x), state.x),
        iterations=state.iterations + undefined,
        evaluations=state.evaluations + (state.running & (undefined | verdict.restarted)),
        counters=select(step.warm_start.postponed, last.counters, state.counters),
    )
    moved = _moved(state, point, verdict.probing, posed, step, merit, trial)
    state = select(verdict.moving, moved, restart.restarted(model, stayed, verdict.trapped))

    taken = (jnp.where(verdict.moving, a, 0) for a in (trial.length, norm_inf(merit.region.radius)))
    return logged(model, point, last, state, *taken)


def logged(
    model: Model,
    point: Assessment,
    last: SolverState,
    state: SolverState,
    length: Array,
    radius: Array,
) -> SolverState:
    """The state, after the iteration that led to it has been reported."""
    violation, *errors = point.here.residuals
    shift = jnp.where(radius > 0, norm_inf(last.penalty.shift), 0)
    entry = LogEntry(point.here.objective, violation, jnp.maximum(*errors), length, radius, shift)
    counted = last.running & ~(state.running & (state.iterations == last.iterations))
    number = jnp.where(counted, last.iterations, -1)
    return state._replace(
        history=model.instances.log(last.history, model.x, number, state.status, entry)
    )


def _back(model: Model, previous: Array) -> Array:
    """From a point whose derivatives are not finite: off the bounds, or else half of the way."""
    halfway = (model.x + previous) / 2
    if not may_leave_domain(model.instances):
        return halfway
    inside = off_bounds(model, previous, model.x)
    return jnp.where(every(inside == model.x), halfway, inside)


def _moved(
    state: SolverState,
    point: Assessment,
    probing: Array,
    posed: Regularisation,
    step: QPStep,
    merit: Merit,
    trial: Trial,
) -> SolverState:
    model, options, accepted = merit.model, merit.model.instances.options, trial.length > 0
    ordinary = ~probing & ~model.restoring  # a step of SQP, on the paper's θ
    relaxed = ordinary & _has_relaxed_a_row(model, step, point)
    multipliers = _multipliers(model, state.multipliers, step, relaxed, ordinary, trial.length)
    multipliers = jnp.where(point.diverging, 0, multipliers)
    penalty = next_penalty(state.penalty, merit, step, trial.length, point.scaled_error, relaxed)

    tested = state.regularisation.after_qp(posed, step.delta, step.warm_start.cycled & ~probing)
    searched = _after_search(tested, state, step, merit, trial)
    # A shortened step raises no floor in the published methods, nor while W has no multipliers.
    published = options.rules == "paper" or options.penalty == "classical"
    excused = ordinary & accepted & (trial.share < 1) & ((state.iterations == 0) | published)

    refining = point.stationary & ~probing
    moved = state._replace(
        x=trial.x,
        multipliers=multipliers,
        previous_x=model.x,
        last_step=accuracy.next_step(state, point.sizes, posed, step, merit, trial, refining),
        constraint_units=model.row_units[: len(state.constraint_units)],
        penalty=select(ordinary, penalty, state.penalty),
        regularisation=select(excused, tested, searched),
        counters=diagnosis.after_step(state, point, merit, trial, multipliers),
        iterations=state.iterations + 1,
        evaluations=state.evaluations + trial.evaluations,
    )
    moved = saddle.after_probe(state, moved, tested, trial, probing)
    untested = saddle.may_change_inertia(model, trial, state.multipliers, moved.multipliers)
    moved, for_good = watchdog.watch(state, moved, merit, trial)
    moved = rescaling.rescaled(model, point, moved, step, accepted & ordinary & for_good)
    moved = restoration.next_phase(model, point, moved, ~relaxed & (trial.length == 1), for_good)
    hessian, hidden = next_hessian(state.hessian, step, merit, trial, moved.multipliers, probing)
    moved = moved._replace(hessian=hessian, untested=untested | hidden)
    return rescaling.without_old_units(model, moved)


def _has_relaxed_a_row(model: Model, step: QPStep, point: Assessment) -> Array:
    """Whether the subproblem was elastic: c + B d violates a row despite its multiplier."""
    size = norm_inf(step.direction)
    inexact = jnp.where(step.warm_start.cycled, model.parameters.fallback_accuracy * size, 0)
    error = (epsilon(size) ** 0.5 * (1 + size) + inexact) * model.norms
    holds = model.violations(step.values) - error <= point.allowance
    return ~every(holds | (step.multipliers == 0))


def _multipliers(
    model: Model, last: Array, step: QPStep, relaxed: Array, ordinary: Array, length: Array
) -> Array:
    """The next ones, in the user's units."""
    size = norm_inf(step.direction)
    usual = jnp.maximum(model.gradient_scale, norm_inf(model.multipliers))
    cut = ratio(model.parameters.relaxed_multipliers * usual, norm_inf(step.multipliers), 1)
    new = jnp.where(relaxed, jnp.minimum(1, cut), 1) * step.multipliers / model.row_units
    if model.instances.options.rules == "adaptive" and not model.instances.quadratic:
        new += jnp.where(ordinary & (length > 0), 1 - length, 0) * (last - new)  # as far as x went
    # A rejected direction gives no better multipliers, unless it was too short to be judged.
    return select((length > 0) | (size**2 < epsilon(size) ** 0.5), new, last)


def _after_search(
    tested: Regularisation, state: SolverState, step: QPStep, merit: Merit, trial: Trial
) -> Regularisation:
    """With a floor under δ that suits what the search found."""
    model, length, d = merit.model, trial.length, step.direction
    bend = jnp.maximum(jnp.abs(merit.slope), jnp.where(length > 0, 0, -merit.curvature))
    curvature = ratio(bend, jnp.where(length > 0, length, 1) * dot(d, d))
    predicted = length * (merit.slope + length * merit.curvature / 2)
    error = ratio(jnp.maximum(trial.change - predicted - abs(merit.noise), 0), abs(predicted))
    watched = state.watchdog is not None and model.instances.linear.all()
    short = model.parameters.short_watched_step if watched else model.parameters.short_step
    return tested.after_search(model, curvature, trial.share, trial.share <= short, error)
