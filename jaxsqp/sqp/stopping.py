"""The stopping test, and the diagnosis of each way in which a solve can end."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.lanes import dot, epsilon, largest
from jaxsqp.options import Options
from jaxsqp.sqp.model import Model
from jaxsqp.sqp.model import Scales
from jaxsqp.status import Status

ROUNDING = 8  #: a residual within this many rounding units of its terms is as good as zero
FAR = 1e12  #: an x this many times its scale has left for infinity
PATIENCE = 5  #: iterations for which a symptom must last


class Residuals(NamedTuple):
    """The largest error in each KKT condition, in the user's units."""

    violation: Array
    stationarity: Array
    complementarity: Array


class Assessment(NamedTuple):
    """How good a point and its multipliers are."""

    residuals: Residuals
    error: Array  #: the worst residual, as a multiple of what is allowed
    infeasibility: Array  #: the worst scaled violation, or zero within the tolerance
    binding: Array  #: the rows whose multipliers are too large to ignore
    least_violation: Array  #: infeasible, and stationary for the violation
    huge_multipliers: Array
    far: Array  #: x has grown, or the objective has fallen, beyond any sensible size
    nearly_feasible: Array  #: for a point of that size

    @property
    def optimal(self) -> Array:
        return self.error <= 1

    @property
    def stationary(self) -> Array:
        return self.optimal | self.least_violation


def assess(model: Model, multipliers: Array, scales: Scales, first_objective: Array, options: Options) -> Assessment:
    """Apply the stopping test. Each tolerance is the stricter of the scaled and the plain one."""
    eps = epsilon(model.x)
    tol, feasibility_tol = options._tolerances(model.x.dtype)
    units = model.variable_units
    row_scales = model.system.rows.stack(scales.rows, units, units)
    slope = largest(model.gradient)
    force = jnp.maximum(slope, jnp.minimum(1e-2 * scales.objective, 1))

    gradient = model.lagrangian_gradient(multipliers)
    plain_force = jnp.maximum(1, largest(model.gradient / units))
    noise = ROUNDING * eps * model.system.term_sizes(jnp.ones_like(units), multipliers)
    stationarity = largest(gradient / (tol * jnp.minimum(force, plain_force * units) + noise))

    violations, noise = model.violations(model.values), ROUNDING * eps * model.norms
    allowed = feasibility_tol * jnp.minimum(row_scales, 1) / model.row_units + noise
    feasibility = largest(violations / allowed)
    slack = jnp.maximum(jnp.abs(model.values) - noise, 0)
    complementarity = largest(multipliers * slack) / (tol * force)

    # Farkas: no step shorter than gap / |Bᵀλ| can satisfy the linearised rows.
    gap = dot(multipliers, model.values)
    blocked = largest(gradient - model.gradient) < eps**0.35 * gap
    weighed = largest(multipliers * row_scales / model.row_units)
    typical = jnp.maximum(slope, scales.objective)
    fall = first_objective - model.objective
    height = jnp.maximum(jnp.abs(first_objective), jnp.maximum(scales.objective, 1))
    return Assessment(
        residuals=Residuals(
            violation=largest(violations * model.row_units),
            stationarity=largest(gradient / units),
            complementarity=largest(jnp.where(model.equality, 0, multipliers * model.values)),
        ),
        error=jnp.maximum(jnp.maximum(stationarity, complementarity), feasibility),
        infeasibility=jnp.where(
            feasibility <= 1, 0, largest(violations * model.row_units / row_scales)
        ),
        binding=multipliers * model.norms > tol * force,
        least_violation=(feasibility > 10) & blocked & (weighed > eps**-0.25 * typical),
        huge_multipliers=(feasibility <= 1) & (weighed > eps**-0.33 * typical),
        far=(largest(model.x / jnp.maximum(scales.variables, 1)) > FAR) | (fall > FAR**1.5 * height),
        nearly_feasible=largest(violations / model.norms) < eps**0.4,
    )


class Symptoms(NamedTuple):
    """For how many iterations in a row each sign of failure has been seen."""

    idle: Array  #: neither the merit nor the error fell
    swelling: Array  #: huge multipliers grew at a feasible point
    far: Array  #: x was far away, and not nearly feasible
    undefined: Array  #: the derivatives were not finite


def diagnose(point: Assessment, finite: Array, symptoms: Symptoms, exhausted: Array) -> Array:
    """The status at this point: the first of these that holds."""
    stalled = symptoms.idle >= PATIENCE
    endings = {
        Status.NOT_FINITE: ~finite & (symptoms.undefined >= 4 * PATIENCE),
        Status.SUCCESS: finite & point.optimal,
        Status.INFEASIBLE: finite & point.least_violation,
        Status.UNBOUNDED: point.far & point.nearly_feasible,
        Status.DIVERGED: symptoms.far >= 4 * PATIENCE,
        Status.NO_MULTIPLIERS: point.huge_multipliers & (stalled | (symptoms.swelling >= PATIENCE)),
        Status.STALLED: stalled,
        Status.MAX_ITERATIONS: exhausted,
    }
    status = jnp.full(stalled.shape, Status.RUNNING, jnp.int32)
    for ending, holds in reversed(endings.items()):
        status = jnp.where(holds, int(ending), status)
    return status
