"""The watchdog: take full steps on trust, and go back if the merit has not fallen in time.

In a narrow curved valley Newton's step leaves the floor and the next one returns to it, much
further on than a line search would get.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.sqp.instances import Instances
from jaxsqp.sqp.merit import Merit
from jaxsqp.sqp.model import Model
from jaxsqp.sqp.penalty import first_penalty
from jaxsqp.sqp.search import Trial
from jaxsqp.sqp.state import Checkpoint, SolverState, Watchdog
from jaxsqp.xla.lanes import Mask, select, where


def first_watchdog(instances: Instances, x: Array, multipliers: Array) -> Watchdog | None:
    """None in a QP, which has no curved valley. Nor by default in a sum of squares, where the
    correction follows the valley, and a trusted step would forestall it."""
    wanted = False if instances.options.real_time else instances.options.watchdog
    if instances.quadratic or wanted is False or (wanted is None and instances.gauss_newton):
        return None
    zero = jnp.zeros_like(x[0])
    checkpoint = Checkpoint(x, multipliers, zero, zero, multipliers)
    return Watchdog(checkpoint, zero + _delay(instances), zero)


def trusts(model: Model, state: SolverState) -> Mask:
    """Whether the next full step is accepted whatever its merit."""
    if (watchdog := state.watchdog) is None:
        return np.False_
    in_time = watchdog.trusted < model.parameters.most_trusted
    return (watchdog.waiting == 0) & in_time & ~model.restoring & (state.penalty.relaxed == 0)


def watch(
    last: SolverState, moved: SolverState, merit: Merit, trial: Trial
) -> tuple[SolverState, Mask]:
    """The state after the watchdog has had its say, and whether no step is on trust."""
    if last.watchdog is None:
        return moved, np.True_
    model, instances, (saved, waiting, trusted) = merit.model, merit.model.instances, last.watchdog
    values, floor = model.values * model.row_units, last.regularisation.floor
    here = Checkpoint(model.x, last.multipliers, floor, model.at_x.objective, values)
    saved = select(trusted == 0, here, saved)
    goal = merit(saved.objective, saved.values / model.row_units) + merit.noise
    recovered = jnp.where(trial.length > 0, merit.start + trial.change <= goal, trusted == 0)
    back = ~recovered & (waiting == 0) & (trusted >= model.parameters.most_trusted)
    on_trust = (waiting == 0) & ~recovered & ~back & ~model.restoring

    # A shortened step ends a part of the wait. A full one that needed no trust starts it again.
    delay = _delay(instances)
    waited = jnp.where(trial.share < 1, jnp.maximum(waiting - 1, 0), jnp.maximum(waiting, delay))
    rest = 1 if instances.options.watchdog else model.parameters.watchdog_rest
    waiting = jnp.where(on_trust | (trusted > 0), jnp.where(back, rest, 0), waited)
    watchdog = Watchdog(saved, where(model.restoring, delay, waiting), (trusted + 1) * on_trust)

    shift = first_penalty(instances.options, saved.multipliers).shift
    returned = moved._replace(
        x=saved.x,
        multipliers=saved.multipliers,
        penalty=moved.penalty._replace(shift=shift),
        regularisation=moved.regularisation._replace(floor=saved.floor, indefinite=saved.floor < 0),
    )
    return select(back, returned, moved)._replace(watchdog=watchdog), ~on_trust & ~back


def _delay(instances: Instances) -> float:
    return 0 if instances.options.watchdog else instances.parameters.watchdog_delay
