"""The stopping test: how good a point and its multipliers are."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.linalg.matrices import ROUNDING
from jaxsqp.options import Options
from jaxsqp.sqp.accuracy import LastStep, is_at_zero, is_settled
from jaxsqp.sqp.model import Model, Origin, Scales
from jaxsqp.sqp.sizes import Sizes, hidden_errors
from jaxsqp.xla.hints import stored
from jaxsqp.xla.lanes import dot, epsilon, largest, ratio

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
    settled: Array  #: whether Newton's step from it is known to be of no use
    too_small: Array  #: the variables whose units hide an error
    feasible: Array
    in_rounding: Array  #: whether rounding could explain all that is left of the gradient
    allowance: Array  #: the violation that each row is allowed
    tolerance: Array  #: and the residual, at which its multiplier is complementary too
    kkt_error: Array  #: the paper's D, free of units
    multiplier_norm: Array  #: the most that the objective rises as infeasibility falls by one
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


def assess(
    options: Options,
    model: Model,
    multipliers: Array,
    sizes: Sizes,
    scales: Scales,
    origin: Origin,
    last: LastStep,
    stuck: Array,
) -> Assessment:
    """Apply the stopping test. Each tolerance is the stricter of a scaled and a plain one."""
    eps, units, values = epsilon(model.x), model.variable_units, model.values
    tol, feasibility_tol = options._tolerances(model.x.dtype)
    slope = largest(model.gradient * sizes.variables)
    side: Array | float = 0.0  # the multiplier that a row has if it is not at zero
    if model.weights is not None:
        side = jnp.where(values > 0, model.weights, jnp.where(model.equality, -model.weights, 0))
        side = jnp.where(model.soft & ~model.restoring, side, 0)
        slope = jnp.maximum(slope, largest(jnp.where(model.soft, multipliers * sizes.rows, 0)))
    floor = jnp.minimum(LEAST_GRADIENT * origin.objective_scale, 1)
    gradient_scale = jnp.maximum(slope, floor)
    unseen = jnp.where(stuck, UNSEEN_ROUNDING / jnp.minimum(largest(units), 1), 0)
    first_units = jnp.maximum(origin.scales / units, 1)

    def negligible(size: Array, unit: Array, floor: Array = floor) -> Array:
        """The force below which a variable or a row is at rest."""
        return tol * jnp.maximum(ratio(slope, size), floor / unit)

    def allowed(scaled: Array, plain: Array, terms: Array, terms_in_units: Array) -> Array:
        raised = jnp.maximum(scaled, unseen * ROUNDING * eps * terms_in_units)
        return jnp.minimum(raised, plain) + ROUNDING * eps * terms

    gradient, scaled = model.lagrangian_gradient(multipliers), tol * gradient_scale
    plain = tol * units * jnp.maximum(1, largest(model.gradient / units))
    # Multipliers that are huge only to cancel each other excuse no more than ten tolerances.
    at_rest = negligible(sizes.variables, first_units)
    slopes = jnp.minimum(sizes.terms.slopes, at_rest / eps)
    terms = stored(slopes + sizes.bends)
    resolved = largest(gradient / allowed(at_rest, plain, terms, slopes + sizes.bends_in_units))
    # Rounding excuses a large gradient only if it leaves x itself accurate, and a further step has
    # had its chance to remove the error.
    large = jnp.minimum(2 * plain, UNSEEN_ROUNDING * tol * jnp.maximum(slope, 1) / sizes.variables)
    stationarity = jnp.maximum(
        resolved, jnp.where(last.stride > eps**0.5, largest(gradient / large), 0)
    )

    row_scales = model.system.rows.stack(scales.rows, units, units) / model.row_units
    violations, plain = model.violations(values), feasibility_tol / model.row_units
    allowance = allowed(feasibility_tol * row_scales, plain, sizes.rows, model.norms)
    feasibility = largest(violations / allowance)
    slack = jnp.abs(values) - jnp.where(stuck, allowance, ROUNDING * eps * sizes.rows)
    complementarity = largest((multipliers - side) * jnp.maximum(slack, 0)) / scaled
    optimality = jnp.maximum(jnp.maximum(stationarity, complementarity), feasibility)

    # Farkas's lemma: no step shorter than λᵀc / ‖Bᵀλ‖ satisfies the linearised rows.
    distance = ratio(jnp.maximum(dot(multipliers, values), 0), largest(gradient), jnp.inf)
    blocked = ratio(jnp.maximum(eps**-INFINITE_POWER, 1 / NEARLY_FEASIBLE), distance, jnp.inf)
    blocked = jnp.where((feasibility > 1) & (dot(multipliers, values) > 0), blocked, jnp.inf)
    error = jnp.where(model.restoring, blocked, optimality)

    beyond = jnp.maximum(jnp.abs(gradient) - ROUNDING * eps * terms, 0)
    least_fall = jnp.where(model.restoring, tol * model.gradient_scale, scaled)
    hidden, too_small = hidden_errors(sizes, beyond / least_fall, (error <= 1) | stuck)
    error = jnp.maximum(error, largest(jnp.where(too_small | ~model.restoring, hidden, 0)))

    gaps = jnp.where(multipliers == side, violations, values)
    settled = is_settled(sizes, slope, jnp.abs(gradient) - eps * terms, gaps, last, tol)
    settled |= is_at_zero(model.x, origin.scales, last) | model.restoring

    multiplier_norm, cost = largest(multipliers * row_scales), model.cost()
    infeasibility = largest(violations / row_scales)
    height = jnp.maximum(jnp.abs(origin.objective), jnp.maximum(origin.objective_scale, 1))
    growth = largest(model.x / jnp.maximum(origin.scales, 1))
    first_rows = jnp.maximum(row_scales, model.norms)[: len(scales.rows)]
    first_rows = model.system.rows.stack(first_rows, first_units, first_units)
    # A multiplier that would move x against the curvature counts, however steep the start was.
    least = negligible(sizes.rows, first_rows, jnp.minimum(floor, largest(model.row_sums)))
    active = model.equality | (jnp.abs(multipliers) > least)
    if model.weights is not None:
        active &= model.weights - jnp.abs(multipliers) > least
    residuals = Residuals(
        violation=largest(violations * model.row_units),
        stationarity=largest(gradient / units),
        complementarity=largest(
            jnp.where(model.equality & ~jnp.asarray(model.soft), 0, (multipliers - side) * values)
        ),
    )
    complementary = scaled / (jnp.abs(multipliers) + eps * gradient_scale)
    tolerance = (
        jnp.minimum(complementary, feasibility_tol * model.norms) + ROUNDING * eps * sizes.rows
    )
    return Assessment(
        here=Point(model.x, multipliers / model.row_units, cost, residuals, infeasibility, active),
        error=error,
        settled=settled,
        too_small=too_small,
        feasible=feasibility <= 1,
        in_rounding=(resolved <= 1) & (feasibility <= 1),
        allowance=allowance,
        tolerance=jnp.minimum(allowance, tolerance) / 2,
        kkt_error=largest(violations) + largest(gradient) / scales.objective,
        multiplier_norm=jnp.where(model.restoring, 0, multiplier_norm),
        distance=distance,
        relative_multipliers=multiplier_norm / jnp.maximum(gradient_scale, scales.objective),
        huge_multipliers=(feasibility <= 1)
        & (multiplier_norm > eps**-INFINITE_POWER * jnp.maximum(gradient_scale, scales.objective)),
        far=(growth > DIVERGENCE) | (origin.objective - cost > DIVERGENCE**2 * height),
        nearly_feasible=largest(violations / model.norms) < eps**INFINITE_POWER,
    )
