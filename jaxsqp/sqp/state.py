"""What one iteration hands to the next, and what it reports."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.options import Options
from jaxsqp.sqp.accuracy import LastStep
from jaxsqp.sqp.bfgs import Secant, no_secant
from jaxsqp.sqp.curvature import Curvature, first_curvature
from jaxsqp.sqp.diagnosis import Symptoms
from jaxsqp.sqp.model import Instances, Origin, Scales
from jaxsqp.sqp.penalty import Penalty, first_penalty
from jaxsqp.sqp.qp.subproblem import Memory
from jaxsqp.sqp.regularisation import Regularisation
from jaxsqp.sqp.restoration import Phase, first_phase
from jaxsqp.sqp.stopping import Point, Residuals
from jaxsqp.sqp.watchdog import Watchdog, first_watchdog
from jaxsqp.status import Status
from jaxsqp.xla.lanes import epsilon, every


class State(NamedTuple):
    """The state of a solve in each lane. `x` and `multipliers` are in the user's units."""

    x: Array
    multipliers: Array
    previous_x: Array
    last_step: LastStep
    scales: Scales
    stale: Array  #: whether the scales of the rows and the objective are yet to be estimated
    constraint_units: Array
    origin: Origin
    penalty: Penalty
    regularisation: Regularisation
    qp: Memory
    phase: Phase
    secant: Secant | None
    curvature: Curvature
    watchdog: Watchdog | None
    best: Point  #: the answer, were the solve to end now
    symptoms: Symptoms
    iterations: Array
    evaluations: Array
    status: Array


class Record(NamedTuple):
    """One line of the iteration table: an iterate, and the step from it."""

    objective: Array
    violation: Array
    kkt_error: Array
    step_length: Array
    radius: Array
    shift: Array


def first_state(instances: Instances, options: Options, x: Array, warm: Array | None) -> State:
    """The state at x, moved into the bounds, with the multipliers of a `warm` start if any."""
    rows, lower, upper = instances.rows, instances.lower, instances.upper
    valid = every((lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf))
    if instances.weights is not None:
        valid &= every(instances.weights >= 0)
    x = jnp.where(valid, jnp.clip(x, lower, upper), x)
    zero, nothing = jnp.zeros_like(x[0]), jnp.zeros_like(x, shape=(rows.size, x.shape[-1]))
    multipliers = nothing if warm is None else jnp.where(jnp.isfinite(warm), warm, 0)
    ones, count, unknown = nothing[: rows.n_constraints] + 1, zero.astype(jnp.int32), zero + jnp.inf
    residuals = Residuals(unknown, unknown, unknown)
    return State(
        x=x,
        multipliers=multipliers,
        previous_x=x,
        last_step=LastStep(jnp.zeros_like(x), zero, zero, zero, zero),
        scales=Scales(jnp.ones_like(x), ones, zero),
        stale=count == 0,
        constraint_units=ones,
        origin=Origin(jnp.ones_like(x), zero, zero),
        penalty=first_penalty(options, multipliers),
        regularisation=Regularisation(zero, zero, zero > 0),
        qp=Memory(zero + epsilon(x) ** 0.5, zero > 0),
        phase=first_phase(zero),
        secant=no_secant(x) if options.hessian == "bfgs" else None,
        curvature=first_curvature(instances, warm is None, zero > 0),
        watchdog=first_watchdog(instances, options, x, multipliers),
        best=Point(x, multipliers, zero + jnp.nan, residuals, unknown, nothing > 0),
        symptoms=Symptoms(unknown, count, count, count, count, count, count, count == 0),
        iterations=count,
        evaluations=count + 1,
        status=jnp.where(valid, count + Status.RUNNING, Status.INVALID_BOUNDS),
    )
