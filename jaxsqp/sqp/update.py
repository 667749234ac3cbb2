"""The state after a step."""

import jax.numpy as jnp
from jax import Array

from jaxsqp.options import Options
from jaxsqp.sqp import restoration, saddle
from jaxsqp.sqp.accuracy import next_step
from jaxsqp.sqp.curvature import next_curvature
from jaxsqp.sqp.diagnosis import Symptoms
from jaxsqp.sqp.merit import Merit
from jaxsqp.sqp.model import Model
from jaxsqp.sqp.penalty import first_penalty, update_penalty
from jaxsqp.sqp.qp.interior import ACCURACY
from jaxsqp.sqp.qp.subproblem import Solution
from jaxsqp.sqp.regularisation import Regularisation
from jaxsqp.sqp.rescaling import rescaled
from jaxsqp.sqp.search import Trial
from jaxsqp.sqp.sizes import Sizes
from jaxsqp.sqp.state import State
from jaxsqp.sqp.stopping import Assessment
from jaxsqp.sqp.watchdog import watch
from jaxsqp.xla.lanes import decided, epsilon, every, largest, ratio, select

#: Multipliers on the edge of Λ tell only of its radius, and would inflate the next Hessian. They
#: are cut to this multiple of the gradient, or of the multipliers before.
RELAXED_MULTIPLIERS = 3
#: A fall of θ within its rounding error is progress if it is at least this share of the slope's.
AGREEMENT = 0.25
#: At a kink the steps go on gaining a little, under a floor that is this many times the curvature,
#: or else with a length below this.
KINK, KINK_STEP = 30, 1e-6
GROWTH = 1.25  #: multipliers that do not exist grow by at least this factor in each step


def update(
    options: Options,
    state: State,
    point: Assessment,
    sizes: Sizes,
    posed: Regularisation,
    step: Solution,
    merit: Merit,
    trial: Trial,
    probing: Array,
) -> State:
    """The state after this `trial` along this `step`, whose regularisation was `posed` so."""
    model, accepted = merit.model, trial.length > 0
    relaxed = _has_relaxed_a_row(model, step, point)
    multipliers = _multipliers(state, point, model, step, relaxed, accepted, probing)
    penalty = update_penalty(
        options, state.penalty, model, merit.region, step, trial.length, point.kkt_error, relaxed
    )
    curvature, hidden = next_curvature(state.curvature, step, merit, trial)
    moved = state._replace(
        x=trial.x,
        multipliers=multipliers,
        previous_x=model.x,
        last_step=next_step(
            state.last_step,
            sizes,
            state.regularisation,
            posed,
            step,
            merit,
            trial,
            point.stationary,
        ),
        constraint_units=model.row_units[: len(state.constraint_units)],
        penalty=select(model.restoring | probing, state.penalty, penalty),
        regularisation=_regularisation(options, state, posed, step, merit, trial, probing),
        qp=step.memory,
        curvature=curvature,
        symptoms=_symptoms(state, point, merit, trial, multipliers, hidden),
        iterations=state.iterations + (accepted | ~probing),
        evaluations=state.evaluations + trial.evaluations,
    )
    moved, may_restore = _watched(options, state, moved, merit, trial)
    moved = rescaled(moved, model, sizes, step, point.too_small, accepted & may_restore & ~probing)

    # Growing multipliers get one fresh start. If they grow again, the problem has none.
    growing = jnp.where(state.phase.retries > 0, 0, moved.symptoms.growing)
    idle = jnp.maximum(moved.symptoms.idle, growing)
    phase = restoration.next_phase(state.phase, point, moved.penalty.relaxed, idle, may_restore)
    switched = phase.restoring != model.restoring
    return select(switched, _switched(options, moved, model), moved)._replace(phase=phase)


def _has_relaxed_a_row(model: Model, step: Solution, point: Assessment) -> Array:
    """Whether the subproblem was elastic: c + B d violates a row by more than its accuracy."""
    size = largest(step.direction)
    accuracy = epsilon(size) ** 0.5 * (1 + size) + jnp.where(step.cycled, ACCURACY * size, 0)
    unmet = model.violations(step.values) - accuracy * model.norms
    return decided(~model.restoring & ~every(unmet <= point.allowance))


def _multipliers(
    state: State,
    point: Assessment,
    model: Model,
    step: Solution,
    relaxed: Array,
    accepted: Array,
    probing: Array,
) -> Array:
    """The next ones, in the user's units."""
    last, size = state.multipliers, largest(step.direction)
    plausible = RELAXED_MULTIPLIERS * jnp.maximum(
        model.gradient_scale, largest(last * model.row_units)
    )
    cut = jnp.minimum(1, ratio(plausible, largest(step.multipliers), 1))
    new = jnp.where(relaxed, cut, 1) * step.multipliers / model.row_units
    # A rejected direction gives no better multipliers, unless it was too short to be judged.
    kept = ~accepted & (probing | ~(size**2 < epsilon(size) ** 0.5))
    return select(point.far, jnp.zeros_like(last), select(kept, last, new))


def _regularisation(
    options: Options,
    state: State,
    posed: Regularisation,
    step: Solution,
    merit: Merit,
    trial: Trial,
    probing: Array,
) -> Regularisation:
    """What the inertia and then the line search have shown of δ."""
    model, accepted = merit.model, trial.length > 0
    tested = state.regularisation.after_qp(posed, step.delta, step.cycled & ~probing)
    bend = jnp.maximum(jnp.abs(merit.slope), jnp.where(accepted, 0, -merit.curvature))
    searched = tested.after_search(model, step.direction, bend, trial.length, trial.share)
    # A shortened step raises no floor in the published methods, nor while W has no multipliers.
    published = options.rules == "paper" or options.penalty == "classical"
    shortened = accepted & (trial.share < 1) & ~model.restoring
    return select(probing | (shortened & ((state.iterations == 0) | published)), tested, searched)


def _watched(
    options: Options, last: State, moved: State, merit: Merit, trial: Trial
) -> tuple[State, Array]:
    """The state after the watchdog has had its say, and whether no step is on trust."""
    if last.watchdog is None:
        return moved, jnp.ones_like(merit.model.restoring)
    floor = last.regularisation.floor
    watchdog, back = watch(options, last.watchdog, merit, trial, last.multipliers, floor)
    anchor = watchdog.anchor
    returned = moved._replace(
        x=anchor.x,
        multipliers=anchor.multipliers,
        penalty=moved.penalty._replace(shift=first_penalty(options, anchor.multipliers).shift),
        regularisation=Regularisation(anchor.floor, 0 * anchor.floor, anchor.floor < 0),
    )
    moved = select(back, returned, moved)._replace(watchdog=watchdog)
    return moved, (watchdog.trusted <= 0) & ~back


def _symptoms(
    state: State,
    point: Assessment,
    merit: Merit,
    trial: Trial,
    multipliers: Array,
    hidden: Array | bool,
) -> Symptoms:
    last, model, probing, accepted = state.symptoms, merit.model, merit.probing, trial.length > 0
    agreement = ratio(trial.change, trial.length * merit.slope)
    agrees = (merit.slope < 0) & (agreement > AGREEMENT) & (agreement < 1)
    capped = (trial.share == 1) & (trial.length < 1)  # so x grows, though θ may not show it yet
    # A rise can only be the watchdog's, which has a limit of its own.
    progress = accepted & ((jnp.abs(trial.change) > merit.noise) | agrees | capped)
    moved = (trial.x - model.x) / model.variable_units
    rough = state.regularisation.floor > KINK * jnp.maximum(model.curvature, model.gradient_scale)
    rough |= largest(moved) < max(epsilon(moved) ** 0.5, KINK_STEP)
    grew = largest(multipliers) > GROWTH * largest(state.multipliers)
    return last._replace(
        least_error=jnp.where(progress, jnp.inf, last.least_error),
        idle=jnp.where(progress, 0, last.idle + ~probing),
        growing=jnp.where(point.huge_multipliers & grew, last.growing + 1, 0),
        rough=jnp.where(rough & ~probing, last.rough + 1, jnp.maximum(last.rough - 1, 0)),
        probes=jnp.where(probing & ~accepted, last.probes + 1, 0),
        untested=saddle.has_leapt(model, moved, state.multipliers, multipliers) | hidden,
    )


def _switched(options: Options, state: State, model: Model) -> State:
    """The state at the start of the other phase, which has an objective of its own.

    The radius alone is kept, and raised to the multipliers, so that the merit function does not
    at once give up the feasibility that was restored.
    """
    nothing, zero = jnp.zeros_like(state.multipliers), jnp.zeros_like(state.origin.objective)
    gradient_scale = jnp.where(model.restoring, 0, largest(state.multipliers * model.row_units))
    radius = jnp.maximum(state.penalty.radius, gradient_scale)
    violation = jnp.minimum(largest(model.violations(model.values)), 1)
    objective = jnp.maximum(state.scales.objective, jnp.abs(model.objective))
    floor = restoration.FIRST_DAMPING * jnp.where(model.restoring, objective, violation)
    return state._replace(
        multipliers=nothing,
        penalty=first_penalty(options, nothing)._replace(radius=radius),
        regularisation=Regularisation(floor, zero, zero > 0),
        symptoms=state.symptoms._replace(
            least_error=zero + jnp.inf,
            idle=0 * state.symptoms.idle,
            growing=0 * state.symptoms.idle,
        ),
    )
