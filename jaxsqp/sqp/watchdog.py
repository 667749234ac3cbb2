"""The watchdog: take full steps on trust, and go back if the merit has not fallen in time.

In a narrow curved valley Newton's step leaves the floor and the next one returns to it, much
further on than a line search would get.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.options import Options
from jaxsqp.sqp.merit import Merit
from jaxsqp.sqp.model import Instances
from jaxsqp.sqp.search import Trial
from jaxsqp.xla.lanes import select

MOST_TRUSTED = 3  #: steps in a row
SHORTENED = 2  #: by default, steps are trusted only after so many were shortened, as in IPOPT
AFTER_FAILURE = 10  #: or so many, once trust has not paid, as at a kink


class Anchor(NamedTuple):
    """The point from which the first trusted step left, in the user's units."""

    x: Array
    multipliers: Array
    floor: Array  #: under δ
    objective: Array
    values: Array


class Watchdog(NamedTuple):
    anchor: Anchor
    trusted: Array  #: steps taken on trust; below zero, shortened ones to go until trust begins

    @property
    def trusts(self) -> Array:
        return (self.trusted >= 0) & (self.trusted < MOST_TRUSTED)


def first_watchdog(
    instances: Instances, options: Options, x: Array, multipliers: Array
) -> Watchdog | None:
    # In a sum of squares the correction follows the valley, and a trusted step would forestall it.
    if options.watchdog is False or (options.watchdog is None and instances.gauss_newton):
        return None
    zero = jnp.zeros_like(x[0])
    return Watchdog(Anchor(x, multipliers, zero, zero, multipliers), zero - _delay(options))


def watch(
    options: Options, last: Watchdog, merit: Merit, trial: Trial, multipliers: Array, floor: Array
) -> tuple[Watchdog, Array]:
    """The watchdog after a step from these `multipliers` and `floor`, and whether to go back."""
    model, count, delay = merit.model, last.trusted, _delay(options)
    here = Anchor(model.x, multipliers, floor, model.objective, model.values * model.row_units)
    anchor = select(count <= 0, here, last.anchor)
    goal = merit(anchor.objective, anchor.values / model.row_units) + merit.noise
    recovered = jnp.where(trial.length > 0, merit.start + trial.change <= goal, count == 0)
    go_back = ~recovered & (count >= MOST_TRUSTED)
    # Full steps that need no trust start the wait again.
    waited = jnp.where(trial.share < 1, jnp.minimum(count + 1, 0), jnp.minimum(count, -delay))
    trusting = jnp.where(
        recovered, 0, jnp.where(go_back, -(1 if options.watchdog else AFTER_FAILURE), count + 1)
    )
    count = jnp.where((count < 0) | ((count == 0) & recovered), waited, trusting)
    return Watchdog(anchor, jnp.where(model.restoring, -delay, count)), go_back


def _delay(options: Options) -> int:
    return 0 if options.watchdog else SHORTENED
