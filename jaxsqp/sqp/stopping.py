"""The stopping test, and the diagnosis of each way in which a solve can end."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.linalg.matrices import ROUNDING
from jaxsqp.settings.options import Options
from jaxsqp.settings.status import Status
from jaxsqp.sqp.model import Model, Scales
from jaxsqp.xla.lanes import dot, epsilon, largest, ratio, select

#: Where the gradient vanishes, stationarity is relative to this share of the objective's scale.
LEAST_GRADIENT = 1e-2
#: Rounding inside the user's functions is unseen. Once progress has stopped, this many times more
#: of it is allowed for, but never beyond the plain tolerance.
UNSEEN_ROUNDING = 100
NEARLY_FEASIBLE = 1e-4  #: points with a smaller scaled violation are ranked by their objective
#: A ratio beyond ε to minus this power is taken to be infinite: that of the multipliers to the
#: gradient, or that of a step to its unit.
INFINITE_POWER = 0.35
DIVERGENCE = 1e12  #: an x this many times its scale has left for infinity
PATIENCE = 5  #: the iterations without progress that end a solve
LONG_PATIENCE = 20  #: and those far away, at a kink, or where the derivatives are not finite


class Residuals(NamedTuple):
    """The largest error in each KKT condition, in the user's units."""

    violation: Array
    stationarity: Array
    complementarity: Array


class Point(NamedTuple):
    """An iterate that has been assessed, in the user's units."""

    x: Array
    multipliers: Array
    objective: Array
    residuals: Residuals
    infeasibility: Array
    active: Array  #: the rows that a change in the data would keep at zero


class Assessment(NamedTuple):
    """How good a point and its multipliers are."""

    here: Point
    error: Array  #: the worst residual, as a multiple of what is allowed
    feasible: Array
    in_rounding: Array  #: whether rounding could explain all that is left of the gradient
    allowance: Array  #: the violation that each row is allowed
    tolerance: Array  #: and the residual, at which its multiplier is complementary too
    kkt_error: Array  #: the paper's D, free of units
    multiplier_norm: (
        Array  #: the most that the objective is expected to rise as infeasibility falls by one
    )
    distance: Array  #: no shorter step satisfies the linearised rows
    relative_multipliers: Array  #: the same, as a multiple of the gradient
    huge_multipliers: Array
    far: Array  #: x has grown, or the objective has fallen, beyond any sensible size
    nearly_feasible: Array  #: for a point of that size

    @property
    def infeasibility(self) -> Array:
        """The worst violation, in the units of the start."""
        return self.here.infeasibility

    @property
    def stationary(self) -> Array:
        """For the objective or, in feasibility restoration, for the violation."""
        return self.error <= 1


class Symptoms(NamedTuple):
    """For how many iterations in a row each sign of failure has been seen."""

    least_error: Array  #: since the merit function last fell
    idle: Array  #: neither the merit function nor the error fell
    growing: Array  #: huge multipliers grew at a feasible point
    rough: Array  #: the step was as short as at a kink; any other takes one off
    far: Array  #: x was far away
    undefined: Array  #: the derivatives were not finite
    stride: Array  #: the longer of the last two directions, which bounds the error in x
    probes: Array  #: x was stationary, but might have been a saddle
    untested: Array  #: whether x or λ has just moved so far that the last inertia says nothing


def assess(
    options: Options,
    model: Model,
    multipliers: Array,
    scales: Scales,
    first_objective: Array,
    symptoms: Symptoms,
) -> Assessment:
    """Apply the stopping test. Each tolerance is the stricter of a scaled and a plain one."""
    eps, units, values = epsilon(model.x), model.variable_units, model.values
    tol, feasibility_tol = options._tolerances(model.x.dtype)
    gradient_scale = jnp.maximum(model.slope, jnp.minimum(LEAST_GRADIENT * scales.objective, 1))
    stuck = symptoms.idle >= 2
    side: Array | float = 0.0  # the multiplier that a row has if it is not at zero
    if model.weights is not None:
        side = jnp.where(values > 0, model.weights, jnp.where(model.equality, -model.weights, 0))
        side = jnp.where(model.soft & ~model.restoring, side, 0)
        gradient_scale = jnp.maximum(
            gradient_scale, largest(jnp.where(model.soft, multipliers * model.norms, 0))
        )
    unseen = jnp.where(stuck, UNSEEN_ROUNDING / jnp.minimum(largest(units), 1), 0)

    def allowed(scaled: Array, plain: Array, terms: Array) -> Array:
        noise = ROUNDING * eps * terms
        return jnp.minimum(jnp.maximum(scaled, unseen * noise), plain) + noise

    gradient = model.lagrangian_gradient(multipliers)
    # BFGS's matrix may be far too large, and must not excuse an error.
    terms = model.row_sums if options.hessian != "bfgs" else scales.objective
    terms += model.system.term_sizes(multipliers)
    plain = tol * units * jnp.maximum(1, largest(model.gradient / units))
    resolved = largest(gradient / allowed(tol * gradient_scale, plain, terms))
    # Rounding excuses more than the plain tolerance only if it leaves x itself accurate, and
    # a further step has had its chance to remove the error.
    excess = jnp.where(symptoms.stride > eps**0.5, largest(gradient / (2 * plain)), 0)
    stationarity = jnp.maximum(resolved, excess)

    row_scales = model.system.rows.stack(scales.rows, units, units) / model.row_units
    violations, plain = model.violations(values), feasibility_tol / model.row_units
    allowance = allowed(feasibility_tol * row_scales, plain, model.norms)
    feasibility = largest(violations / allowance)
    slack = jnp.abs(values) - jnp.where(stuck, allowance, ROUNDING * eps * model.norms)
    complementarity = largest((multipliers - side) * jnp.maximum(slack, 0)) / (tol * gradient_scale)
    optimality = jnp.maximum(jnp.maximum(stationarity, complementarity), feasibility)

    # Farkas's lemma: no step shorter than λᵀc / ‖Bᵀλ‖ satisfies the linearised rows.
    distance = ratio(jnp.maximum(dot(multipliers, values), 0), largest(gradient), jnp.inf)
    blocked = ratio(jnp.maximum(eps**-INFINITE_POWER, 1 / NEARLY_FEASIBLE), distance, jnp.inf)
    blocked = jnp.where((feasibility > 1) & (dot(multipliers, values) > 0), blocked, jnp.inf)

    multiplier_norm, cost = largest(multipliers * row_scales), model.cost()
    infeasibility = largest(violations / row_scales)
    height = jnp.maximum(jnp.abs(first_objective), jnp.maximum(scales.objective, 1))
    growth = largest(model.x / jnp.maximum(scales.variables, 1))
    binding = jnp.abs(multipliers) * model.norms > tol * gradient_scale
    active = model.equality | binding
    if model.weights is not None:
        active &= (model.weights - jnp.abs(multipliers)) * model.norms > tol * gradient_scale
    residuals = Residuals(
        violation=largest(violations * model.row_units),
        stationarity=largest(gradient / units),
        complementarity=largest(
            jnp.where(model.equality & ~jnp.asarray(model.soft), 0, (multipliers - side) * values)
        ),
    )
    return Assessment(
        here=Point(model.x, multipliers / model.row_units, cost, residuals, infeasibility, active),
        error=jnp.where(model.restoring, blocked, optimality),
        feasible=feasibility <= 1,
        in_rounding=(resolved <= 1) & (feasibility <= 1),
        allowance=allowance,
        tolerance=jnp.minimum(
            allowance,
            tol * gradient_scale / (jnp.abs(multipliers) + eps * gradient_scale)
            + ROUNDING * eps * model.norms,
        )
        / 2,
        kkt_error=largest(violations) + largest(gradient) / scales.objective,
        multiplier_norm=jnp.where(model.restoring, 0, multiplier_norm),
        distance=distance,
        relative_multipliers=multiplier_norm / jnp.maximum(gradient_scale, scales.objective),
        huge_multipliers=(feasibility <= 1)
        & (multiplier_norm > eps**-INFINITE_POWER * jnp.maximum(gradient_scale, scales.objective)),
        far=(growth > DIVERGENCE) | (first_objective - cost > DIVERGENCE**2 * height),
        nearly_feasible=largest(violations / model.norms) < eps**INFINITE_POWER,
    )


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
