"""Whether a solve goes on, why it ends, and the point that it then returns."""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from jaxsqp.sqp.accuracy import is_at_zero, is_short
from jaxsqp.sqp.merit import Merit
from jaxsqp.sqp.model import Model
from jaxsqp.sqp.qp.subproblem import QPStep
from jaxsqp.sqp.search import Trial
from jaxsqp.sqp.state import Counters, Phase, Point, Restarts, SolverState
from jaxsqp.sqp.stopping import Assessment
from jaxsqp.status import Status
from jaxsqp.xla.lanes import epsilon, norm_inf, ratio, select


class Verdict(NamedTuple):
    """What is to be done at a point."""

    status: Array
    best: Point
    counters: Counters
    moving: Array  #: whether a step is to be taken
    doubted: Array  #: it is stationary, but Newton's step from it may be long
    probing: Array  #: it is stationary, and the step only tests that it is a minimum
    at_limit: Array
    restarted: Array  #: the start has been moved, and is yet to be evaluated
    trapped: Array  #: restoration has failed, and another start is to be tried
    restarts: Restarts | None


def decide(model: Model, state: SolverState, point: Assessment, restarted: Array) -> Verdict:
    """End the solve, or go on with a step or a probe."""
    last, stationary = state.counters, model.finite & point.stationary
    counters = last._replace(
        least_error=jnp.fmin(point.error, last.least_error),
        idle=jnp.where(2 * point.error < last.least_error, 0, last.idle),
        diverging=jnp.where(point.diverging, last.diverging + 1, 0),
        undefined=jnp.where(model.finite, 0, last.undefined + 1),
    )
    at_limit, first = state.iterations >= model.instances.options.max_iter, last.probes == 0
    untested = (state.untested & ~at_limit) | (model.restoring & first)
    suspect = state.regularisation.curves_down(model) | untested
    doubted = stationary & ~point.settled & first
    probing = (stationary & suspect & (last.probes < model.parameters.most_probes)) | doubted
    status = _status(model, point, state.best, counters, stationary & ~probing, at_limit & ~doubted)
    status = jnp.where(state.running, status, state.status)
    best = select(
        state.running & model.finite, _better(model, state.best, point, status), state.best
    )
    moving = (status == Status.RUNNING) & model.finite & ~restarted
    no = jnp.zeros_like(moving)
    verdict = Verdict(
        status, best, counters, moving, doubted, probing, at_limit, restarted, no, None
    )
    return (
        _with_restarts(model, state, state.restarts, verdict, point) if state.restarts else verdict
    )


def _with_restarts(
    model: Model, state: SolverState, last: Restarts, verdict: Verdict, point: Assessment
) -> Verdict:
    """Try another start in place of an ending in restoration.

    The least of the violation's minima stays the answer until a far better point is found.
    """
    parameters, status, live = model.parameters, verdict.status, state.running & model.finite
    violation = point.here.residuals.violation
    minimum, phase = live & (status == Status.INFEASIBLE), cast(Phase, state.phase)
    stuck = (status == Status.STALLED) | (phase.waiting >= parameters.longest_restoration)
    trapped = live & model.restoring & (minimum | stuck) & ~point.feasible & ~verdict.at_limit
    trapped &= phase.restarts < parameters.most_restarts
    deeper = minimum & (violation < last.least)
    escaped = live & (point.feasible | (violation < parameters.restored * last.least))
    least = jnp.where(deeper, violation, jnp.where(escaped, jnp.inf, last.least))
    best = select(deeper | (least == jnp.inf), verdict.best, state.best)
    ended = state.running & (status != Status.RUNNING) & (least < jnp.inf)
    status = jnp.where(ended, int(Status.INFEASIBLE), status)
    return verdict._replace(
        status=jnp.where(trapped, int(Status.RUNNING), status),
        best=best,
        moving=verdict.moving & ~trapped,
        trapped=trapped,
        restarts=last._replace(least=least),
    )


def with_newton_step(model: Model, point: Assessment, verdict: Verdict, step: QPStep) -> Verdict:
    """A long step from a doubted point is an ordinary one, for which an iteration must be left."""
    moving = verdict.moving & ~step.warm_start.postponed
    short = is_short(model, norm_inf(step.direction / point.sizes.variables))
    long = moving & verdict.doubted & ~short
    return verdict._replace(
        status=jnp.where(long & verdict.at_limit, int(Status.MAX_ITERATIONS), verdict.status),
        moving=moving & ~(long & verdict.at_limit),
        probing=verdict.probing & ~long,
    )


def _status(
    model: Model, point: Assessment, best: Point, counters: Counters, done: Array, at_limit: Array
) -> Array:
    """The first of these that holds. A stationary point is `done` once it needs no more probes."""
    patience, long_patience = model.parameters.patience, model.parameters.long_patience
    stalled = ((counters.idle >= patience) | (counters.rough >= long_patience)) & ~point.stationary
    # A problem is not called infeasible once a point that is all but feasible has been seen.
    near = model.parameters.nearly_feasible
    lost = (best.infeasibility <= near) & (point.here.infeasibility > near**0.5)
    error = model.at_x.pattern_error
    verified = done if error is None else done & (error == 0)
    seen = ~jnp.isnan(best.objective)  # or it is the start that is being moved
    endings = {
        Status.NOT_FINITE: counters.undefined >= jnp.where(seen, long_patience, patience),
        Status.SUCCESS: verified & ~model.restoring,
        Status.INFEASIBLE: verified & ~lost,
        Status.UNBOUNDED: (counters.diverging > 1) & point.feasible_for_its_size,
        Status.DIVERGED: counters.diverging >= long_patience,
        Status.NO_MULTIPLIERS: point.huge_multipliers & (stalled | (counters.growing >= patience)),
        Status.PRECISION_LIMIT: stalled & point.in_rounding & ~model.restoring,
        Status.STALLED: stalled | done,
        Status.MAX_ITERATIONS: at_limit,
    }
    status = jnp.full(stalled.shape, Status.RUNNING, jnp.int32)
    for ending, holds in reversed(endings.items()):
        status = jnp.where(holds, int(ending), status)
    return status


def _better(model: Model, best: Point, point: Assessment, status: Array) -> Point:
    """The point to return: the one that ends a solve or else, of the two, the less infeasible or
    among nearly feasible ones the cheaper, with a violation at twice its multiplier's price."""
    here, near = with_pattern_error(model, point.here), model.parameters.nearly_feasible
    worse = here.infeasibility - best.infeasibility
    both_near = jnp.maximum(here.infeasibility, best.infeasibility) <= near
    price = 2 * point.multiplier_norm * jnp.where(both_near, worse, 0)
    better = jnp.where(both_near, here.objective + price <= best.objective, worse < 0)
    for ending in Status.SUCCESS, Status.INFEASIBLE, Status.UNBOUNDED, Status.NO_MULTIPLIERS:
        better |= status == ending
    return select(better, here, best)


def with_pattern_error(model: Model, here: Point) -> Point:
    """The point, whose stationarity is no better than a wrong sparsity pattern allows."""
    if model.at_x.pattern_error is None:
        return here
    error = model.at_x.pattern_error * model.objective_weight
    stationarity = jnp.maximum(here.residuals.stationarity, error)
    return here._replace(residuals=here.residuals._replace(stationarity=stationarity))


def after_step(
    state: SolverState, point: Assessment, merit: Merit, trial: Trial, multipliers: Array
) -> Counters:
    """The signs of failure that a step shows."""
    last, model, parameters = state.counters, merit.model, merit.model.parameters
    agreement = ratio(trial.change, trial.length * merit.slope)
    agrees = (merit.slope < 0) & (agreement > parameters.agreement) & (agreement < 1)
    capped = (trial.share == 1) & (trial.length < 1)  # so x grows, though θ may not show it yet
    # A rise can only be the watchdog's, which has a limit of its own.
    progress = (trial.length > 0) & ((jnp.abs(trial.change) > merit.noise) | agrees | capped)
    usual = jnp.maximum(model.hessian_norm, model.gradient_scale)
    rough = state.regularisation.floor > parameters.kink_regularisation * usual
    rough |= trial.distance < jnp.maximum(epsilon(model.x) ** 0.5, parameters.kink_step)
    rough |= is_at_zero(model, state)  # the units have shrunk with x, so no step looks short
    gain = jnp.where(trial.length > 0, merit.noise - trial.change, 0)  # negative only on trust
    counts = (gain >= 0) & (gain <= parameters.kink_gain * jnp.abs(merit.start) + merit.noise)
    grew = norm_inf(multipliers) > parameters.multiplier_growth * norm_inf(state.multipliers)
    return last._replace(
        least_error=jnp.where(progress, jnp.inf, last.least_error),
        idle=jnp.where(progress, 0, last.idle + 1),
        growing=jnp.where(point.huge_multipliers & grew, last.growing + 1, 0),
        rough=jnp.where(rough, last.rough + counts, jnp.maximum(last.rough - 1, 0)),
        probes=jnp.zeros_like(last.probes),
    )
