"""The stopping test: how good a point and its multipliers are."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.linalg.matrices import ROUNDING
from jaxsqp.sqp.accuracy import is_at_zero, is_settled
from jaxsqp.sqp.model import Model
from jaxsqp.sqp.sizes import Sizes, measure
from jaxsqp.sqp.state import Point, Residuals, SolverState
from jaxsqp.xla.lanes import dot, epsilon, norm_inf, ratio, where


class Assessment(NamedTuple):
    """How good a point and its multipliers are."""

    here: Point
    sizes: Sizes
    error: Array  #: the worst residual, as a multiple of what is allowed
    settled: Array  #: whether Newton's step from it is known to be of no use
    too_small: Array  #: the variables whose units hide an error
    feasible: Array
    in_rounding: Array  #: whether rounding could explain all that is left of the gradient
    allowance: Array  #: the violation that each row is allowed
    tolerance: Array  #: and the residual, at which its multiplier is complementary too
    scaled_error: Array  #: the paper's D, free of units
    multiplier_norm: Array  #: the most that the objective rises as infeasibility falls by one
    relative_multipliers: Array  #: the same, as a multiple of the gradient
    huge_multipliers: Array
    distance: Array  #: no shorter step satisfies the linearised rows
    diverging: Array  #: x has grown, or the objective has fallen, beyond any sensible size
    feasible_for_its_size: Array

    @property
    def stationary(self) -> Array:
        """For the objective or, in feasibility restoration, for the violation."""
        return self.error <= 1

    @property
    def at_rest(self) -> Array:
        return self.stationary | self.in_rounding


class _Yardstick(NamedTuple):
    """What the residuals are compared with."""

    model: Model
    sizes: Sizes
    slope: Array  #: the largest force of the objective, or of a soft row
    floor: Array  #: the least slope that counts
    first_units: Array  #: the variables' first scales, if they were larger than the units
    unseen: Array  #: how many times the visible rounding is allowed for

    def negligible(self, size: Array, unit: Array, floor: Array) -> Array:
        """The force below which a variable or a row is at rest."""
        return self.model.tolerances[0] * jnp.maximum(ratio(self.slope, size), floor / unit)

    def allowed(self, scaled: Array, plain: Array, terms: Array, terms_in_units: Array) -> Array:
        """The stricter of a scaled and a plain tolerance, plus the rounding of the terms."""
        rounding = ROUNDING * epsilon(terms)
        raised = jnp.maximum(scaled, self.unseen * rounding * terms_in_units)
        return jnp.minimum(raised, plain) + rounding * terms


def assess(model: Model, state: SolverState) -> Assessment:
    """Apply the stopping test, whose formulas are in `docs/statuses.md`."""
    parameters, (tol, feasibility_tol), eps = model.parameters, model.tolerances, epsilon(model.x)
    units, values, multipliers = model.variable_units, model.values, model.multipliers
    sizes, origin, stuck = measure(model, state), state.origin, state.counters.idle >= 2
    slope, side = sizes.slope, jnp.zeros_like(multipliers)  # the multiplier of a row off zero
    if model.weights is not None:
        side = jnp.where(values > 0, model.weights, where(model.equality, -model.weights, 0))
        side = jnp.where(model.soft, side, 0) * model.objective_weight
        slope = jnp.maximum(slope, norm_inf(jnp.where(model.soft, multipliers * sizes.rows, 0)))
    floor = jnp.minimum(parameters.least_gradient * origin.objective_scale, 1)
    unseen = jnp.where(stuck, parameters.unseen_rounding / jnp.minimum(norm_inf(units), 1), 0)
    yardstick = _Yardstick(
        model, sizes, slope, floor, jnp.maximum(origin.scales / units, 1), unseen
    )

    gradient, gradient_scale = model.lagrangian_gradient(multipliers), jnp.maximum(slope, floor)
    stationarity, resolved, terms = _stationarity(yardstick, gradient, state.last_step.length)
    row_scales = model.system.rows.stack(state.scales.rows, units, units) / model.row_units
    violations, plain = model.violations(values), feasibility_tol / model.row_units
    allowance = yardstick.allowed(feasibility_tol * row_scales, plain, sizes.rows, model.norms)
    feasibility, scaled = norm_inf(violations / allowance), tol * gradient_scale
    slack = jnp.abs(values) - jnp.where(stuck, allowance, ROUNDING * eps * sizes.rows)
    complementarity = norm_inf((multipliers - side) * jnp.maximum(slack, 0)) / scaled
    error = jnp.maximum(jnp.maximum(stationarity, complementarity), feasibility)

    # Farkas's lemma: no step shorter than λᵀc / ‖Bᵀλ‖ satisfies the linearised rows. The violation
    # is stationary once that is as good as infinite.
    distance = ratio(jnp.maximum(dot(multipliers, values), 0), norm_inf(gradient), jnp.inf)
    infinite = eps**-parameters.infinite_power
    # A QP's units may be far from its answer, but once it is stuck, rounding hides any more.
    far = where(stuck & model.instances.quadratic, 0, 1 / parameters.nearly_feasible)
    blocked = ratio(jnp.maximum(infinite, far), distance, jnp.inf)
    blocked = jnp.where((feasibility > 1) & (dot(multipliers, values) > 0), blocked, jnp.inf)
    error = where(model.restoring, blocked, error)

    # A unit that is far too small hides its variable from this test and from the step. But the
    # reach is also long where derivatives merely vanish, so it counts only at the end of a solve.
    least_fall = where(model.restoring, tol * model.gradient_scale, scaled)
    beyond = jnp.maximum(jnp.abs(gradient) - ROUNDING * eps * terms, 0) / least_fall
    hidden = jnp.where(sizes.reach > 1, beyond * sizes.reach, 0)
    too_small = ((error <= 1) | stuck) & (hidden > 1) & (sizes.reach > 1 / parameters.reach)
    error = jnp.maximum(error, norm_inf(where(model.restoring, hidden * too_small, hidden)))

    gaps, excess = jnp.where(multipliers == side, violations, values), abs(gradient) - eps * terms
    settled = is_settled(model, state.last_step, sizes, slope, excess, gaps)
    multiplier_norm, cost = norm_inf(multipliers * row_scales), model.cost()
    relative_multipliers = multiplier_norm / jnp.maximum(gradient_scale, state.scales.objective)
    height = jnp.maximum(jnp.abs(origin.objective), jnp.maximum(origin.objective_scale, 1))
    grown = norm_inf(model.x / jnp.maximum(origin.scales, 1)) > parameters.divergence
    residuals = Residuals(
        violation=norm_inf(violations * model.row_units),
        stationarity=norm_inf(gradient / units),
        complementarity=norm_inf(
            where(model.equality & ~model.soft, 0, multipliers - side) * values
        ),
    )
    infeasibility, active = norm_inf(violations / row_scales), _active(yardstick, row_scales)
    complementary = scaled / (jnp.abs(multipliers) + eps * gradient_scale)
    tolerance = jnp.minimum(complementary, feasibility_tol * model.norms)
    return Assessment(
        here=Point(
            model.x,
            multipliers / model.row_units,
            cost,
            residuals,
            infeasibility,
            active,
            model.at_x.constraints,
            gradient / units,
        ),
        sizes=sizes,
        error=error,
        settled=settled | is_at_zero(model, state) | model.restoring,
        too_small=too_small,
        feasible=feasibility <= 1,
        in_rounding=(resolved <= 1) & (feasibility <= 1),
        allowance=allowance,
        tolerance=jnp.minimum(allowance, tolerance + ROUNDING * eps * sizes.rows) / 2,
        scaled_error=norm_inf(violations) + norm_inf(gradient) / state.scales.objective,
        multiplier_norm=multiplier_norm * model.objective_weight,
        relative_multipliers=relative_multipliers,
        huge_multipliers=(feasibility <= 1) & (relative_multipliers > infinite),
        distance=distance,
        diverging=grown | (origin.objective - cost > parameters.divergence**2 * height),
        feasible_for_its_size=norm_inf(violations / model.norms) < 1 / infinite,
    )


def _stationarity(
    yardstick: _Yardstick, gradient: Array, last: Array
) -> tuple[Array, Array, Array]:
    """The gradient as a multiple of what is allowed after a step of the `last` length, the same
    if rounding excuses it whatever its size, and the terms that were rounded."""
    model, sizes, slope, floor, first_units, _ = yardstick
    eps, units, (tol, _) = epsilon(gradient), model.variable_units, model.tolerances
    plain = tol * units * jnp.maximum(1, norm_inf(model.gradient / units))
    negligible = yardstick.negligible(sizes.variables, first_units, floor)
    # Multipliers that are huge only to cancel each other excuse no more than a few tolerances.
    slopes = jnp.minimum(sizes.terms.slopes, negligible / eps)
    terms, in_units = slopes + sizes.second_order, slopes + sizes.second_order_in_units
    resolved = norm_inf(gradient / yardstick.allowed(negligible, plain, terms, in_units))
    # Rounding excuses a large gradient only if it leaves x itself accurate, and a further step has
    # had its chance to remove the error.
    large = model.parameters.unseen_rounding * tol * jnp.maximum(slope, 1) / sizes.variables
    unexcused = jnp.where(last > eps**0.5, norm_inf(gradient / jnp.minimum(2 * plain, large)), 0)
    return jnp.maximum(resolved, unexcused), resolved, terms


def _active(yardstick: _Yardstick, row_scales: Array) -> Array:
    """The rows whose multipliers are not negligible, nor for a soft row at its weight. In
    restoration they are those that conflict."""
    model, sizes, _, floor, first_units, _ = yardstick
    first_rows = jnp.maximum(row_scales, model.norms)[: model.system.rows.n_constraints]
    first_rows = model.system.rows.stack(first_rows, first_units, first_units)
    # A multiplier that would move x against the curvature counts, however steep the start was.
    # For a row at zero that is measured in the sizes, as a unit may still be far too large.
    at_zero = jnp.abs(model.values) <= model.tolerances[0] ** 0.5 * sizes.rows
    in_sizes = norm_inf(sizes.second_order * sizes.variables)
    curvature = jnp.where(at_zero, in_sizes, norm_inf(model.row_sums))
    least = yardstick.negligible(sizes.rows, first_rows, jnp.minimum(floor, curvature))
    size = jnp.abs(model.multipliers)
    active = where(model.equality, True, size > least)
    if model.weights is not None:
        active &= model.weights - size > least
    force = size * model.norms
    return where(
        model.restoring, force > model.parameters.nearly_feasible * norm_inf(force), active
    )
