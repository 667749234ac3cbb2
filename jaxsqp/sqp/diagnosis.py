"""The diagnosis of each way in which a solve can end, and the point that it then returns."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.sqp.model import Model
from jaxsqp.sqp.stopping import NEARLY_FEASIBLE, Assessment, Point
from jaxsqp.status import Status
from jaxsqp.xla.lanes import select

PATIENCE = 5  #: the iterations without progress that end a solve
LONG_PATIENCE = 20  #: and those far away, at a kink, or where the derivatives are not finite


class Symptoms(NamedTuple):
    """For how many iterations in a row each sign of failure has been seen."""

    least_error: Array  #: since the merit function last fell
    idle: Array  #: neither the merit function nor the error fell
    growing: Array  #: huge multipliers grew at a feasible point
    rough: Array  #: the step was as short as at a kink; any other takes one off
    far: Array  #: x was far away
    undefined: Array  #: the derivatives were not finite
    probes: Array  #: x was stationary, but might have been a saddle
    untested: Array  #: whether x or λ has just moved so far that the last inertia says nothing

    @property
    def stuck(self) -> Array:
        """Whether rounding is likely what keeps x from getting better."""
        return self.idle >= 2


def note_symptoms(last: Symptoms, point: Assessment, finite: Array) -> Symptoms:
    """Those that a point shows by itself."""
    return last._replace(
        least_error=jnp.fmin(point.error, last.least_error),
        idle=jnp.where(2 * point.error < last.least_error, 0, last.idle),
        far=jnp.where(point.far, last.far + 1, 0),
        undefined=jnp.where(finite, 0, last.undefined + 1),
    )


def diagnose(
    model: Model,
    point: Assessment,
    best: Point,
    symptoms: Symptoms,
    verified: Array,
    at_limit: Array,
) -> Array:
    """The status: the first of these that holds. A stationary point counts once `verified`."""
    stalled = ((symptoms.idle >= PATIENCE) | (symptoms.rough >= LONG_PATIENCE)) & ~point.stationary
    # A problem is not called infeasible once a point that is all but feasible has been seen.
    lost = (best.infeasibility <= NEARLY_FEASIBLE) & (point.infeasibility > NEARLY_FEASIBLE**0.5)
    endings = {
        Status.NOT_FINITE: symptoms.undefined >= LONG_PATIENCE,
        Status.SUCCESS: verified & ~model.restoring,
        Status.INFEASIBLE: verified & ~lost,
        Status.UNBOUNDED: point.far & point.nearly_feasible,
        Status.DIVERGED: symptoms.far >= LONG_PATIENCE,
        Status.NO_MULTIPLIERS: point.huge_multipliers & (stalled | (symptoms.growing >= PATIENCE)),
        Status.PRECISION_LIMIT: stalled & point.in_rounding & ~model.restoring,
        Status.STALLED: stalled | verified,
        Status.MAX_ITERATIONS: at_limit,
    }
    status = jnp.full(stalled.shape, Status.RUNNING, jnp.int32)
    for ending, holds in reversed(endings.items()):
        status = jnp.where(holds, int(ending), status)
    return status


def better(best: Point, point: Assessment, status: Array, eligible: Array) -> Point:
    """The point to return: the one that ends a solve or else, of the two, the less infeasible or
    among nearly feasible ones the cheaper, with a violation at twice its multiplier's price."""
    here = point.here
    worse = here.infeasibility - best.infeasibility
    both_near = jnp.maximum(here.infeasibility, best.infeasibility) <= NEARLY_FEASIBLE
    cheaper = (
        here.objective + 2 * point.multiplier_norm * jnp.where(both_near, worse, 0)
        <= best.objective
    )
    final = status == Status.SUCCESS
    for ending in Status.INFEASIBLE, Status.UNBOUNDED, Status.NO_MULTIPLIERS:
        final |= status == ending
    return select(eligible & (final | jnp.where(both_near, cheaper, worse < 0)), here, best)
