"""Units for the variables, the rows and the objective, so that the user's units do not matter."""

import jax.numpy as jnp
from jax import Array

from jaxsqp.sqp import bfgs
from jaxsqp.sqp.instances import Derivatives, Instances
from jaxsqp.sqp.model import Model, Scales, build_model
from jaxsqp.sqp.parameters import Parameters
from jaxsqp.sqp.state import SolverState
from jaxsqp.xla.lanes import Mask, epsilon, norm_inf, ratio, select


def scaled_model(
    instances: Instances, state: SolverState, x: Array, at_x: Derivatives, hessian_weight: Array
) -> Model:
    """The model at x. The constraints' units follow the lengths of their rows, which makes a
    scaled violation a distance."""
    parameters, scales, units = instances.parameters, state.scales, state.constraint_units
    if instances.options.rules == "adaptive" and state.phase is not None:
        lengths = at_x.row_lengths(scales.variable_units(x))
        # In restoration they never fall, so that the violation has a minimum to converge to.
        least = jnp.where(state.phase.restoring, units, units / parameters.row_unit_decrease)
        least = jnp.maximum(least, parameters.least_row_unit * scales.rows)
        follows = (lengths > 0) & (lengths < jnp.inf) & ~state.phase.newton
        units = jnp.where(follows, jnp.maximum(lengths, least), units)
    if (secant := state.hessian.secant) is not None:
        at_x = bfgs.with_secant(secant, x, at_x, state.multipliers, parameters.powell_damping)
    return build_model(instances, x, state.multipliers, at_x, scales, units, hessian_weight)


def estimate_scales(
    instances: Instances, state: SolverState, at_x: Derivatives, first: Array, restarted: Mask
) -> Scales:
    """Read the scales off the `first` point. At a later one, the variables keep theirs."""
    x, last = state.x, state.scales
    variables = select(first, _variable_scales(instances, state, at_x, restarted), last.variables)
    rows, objective = _function_sizes(at_x, jnp.maximum(variables, jnp.abs(x)))
    # Gradients may vanish at a solution, and must not take the tolerances with them.
    rows = jnp.maximum(rows, jnp.where(first, 0, jnp.minimum(last.rows, 1)))
    objective = jnp.maximum(objective, epsilon(x) * jnp.minimum(last.objective, 1))
    if instances.weights is not None:  # the soft rows may be all there is to the objective
        penalties = norm_inf(
            jnp.where(jnp.isfinite(instances.weights), instances.weights * rows, 0)
        )
        objective = jnp.where(objective > epsilon(x) * penalties, objective, penalties)
    return Scales(variables, jnp.where(rows > 0, rows, 1), jnp.where(objective > 0, objective, 1))


def _magnitudes(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), jnp.abs(array), 0)


def _function_sizes(at_x: Derivatives, variables: Array) -> tuple[Array, Array]:
    """Of each row and of the objective, where the variables have these sizes."""
    slope, curvature = jnp.abs(at_x.gradient), _magnitudes(at_x.matrices.hessian_diagonal())
    rows = jnp.maximum(at_x.row_lengths(variables), _magnitudes(at_x.constraints))
    return rows, norm_inf(jnp.maximum(slope, curvature * variables) * variables)


def _variable_scales(
    instances: Instances, state: SolverState, at_x: Derivatives, restarted: Mask
) -> Array:
    """A variable's estimate is the change in it that alone changes some function by that function's
    size. It follows the user's units exactly as the variable does, even where x is zero."""
    parameters, x = instances.parameters, state.x
    above, below = parameters.unit_range_above, parameters.unit_range_below
    foreign, implausible = parameters.foreign_unit, parameters.implausible_unit
    slope, curvature = jnp.abs(at_x.gradient), _magnitudes(at_x.matrices.hessian_diagonal())
    (rows, objective), newton = _function_sizes(at_x, jnp.abs(x)), ratio(slope, curvature)
    gain = norm_inf(slope * newton)  # the objective's size, for a start at about zero
    objective = jnp.where(objective > gain / implausible, objective, gain)
    prices = None if instances.cold else ratio(jnp.abs(state.multipliers[: len(rows)]), objective)
    rows = jnp.where(_is_rounding(parameters, x, at_x, rows, prices), 0, rows)
    effect = at_x.matrices.map(jnp.square).transpose_times(ratio(1.0, rows**2))
    on_objective = ratio(slope, objective) ** 2 + ratio(curvature, objective)
    # A start near zero can make the objective look tiny, so the constraints have the last word.
    most = jnp.where(effect > 0, above**2 * effect, jnp.inf)
    estimate = ratio(1.0, jnp.sqrt(effect + jnp.minimum(on_objective, most)), jnp.inf)
    width = instances.upper - instances.lower
    estimate = jnp.minimum(estimate, jnp.where(width > 0, width, jnp.inf))
    # A huge estimate needs a row and a second derivative behind it, or in a QP either.
    in_row, curved = effect > 0, curvature > 0
    founded = (in_row | curved) if instances.quadratic else (in_row & curved)
    plausible = jnp.where(founded, jnp.inf, implausible * jnp.maximum(norm_inf(x), 1))
    estimate = jnp.where((estimate > 0) & (estimate < plausible), estimate, 1)

    scales = jnp.clip(1, estimate / above, estimate * below)
    # In a fit, a start of the estimate's order is the unit. A larger unit would let δ hold the
    # other variables back, and send this one far off. After a restart that goes for all, which
    # gives the violation other weights, and so other local minima.
    confirmed = jnp.where(in_row, below * restarted, above) * jnp.abs(x) > estimate
    scales = jnp.where(
        confirmed, jnp.minimum(scales, jnp.where(in_row, estimate, jnp.abs(x))), scales
    )
    scales = jnp.where(estimate < 1 / foreign, estimate, scales)
    # Near zero, Newton's step in a variable shows more than any size there does.
    newton = jnp.minimum(newton / below, foreign * scales)
    scales = jnp.maximum(scales, jnp.minimum(newton, jnp.minimum(width, 1)))
    jointly = jnp.where(estimate < epsilon(x) ** parameters.joint_unit_power, scales, width)
    at_zero = jnp.maximum(scales, _joint_units(x, at_x, rows, jointly, below))
    scales = jnp.clip(scales, jnp.abs(x), jnp.maximum(1, above * jnp.abs(x)))
    return _balanced(instances, at_x, jnp.where(x == 0, at_zero, scales))


def _balanced(instances: Instances, at_x: Derivatives, scales: Array) -> Array:
    """Larger scales, if a variable's curvature would be lost beside ‖W‖.

    That befalls a part of x that has settled near zero, as in a regulator. Each scale then rises,
    at most to the user's unit, until its term is as large as ‖W‖. Those of variables that have no
    curvature rise no more than the others.
    """
    parameters, eps = instances.parameters, epsilon(scales)
    slope, curvature = jnp.abs(at_x.gradient), _magnitudes(at_x.matrices.hessian_diagonal())
    norm = jnp.maximum(norm_inf(curvature * scales * scales), eps**2)  # or products underflow
    if instances.may_have_settled:
        norm = jnp.maximum(norm, plain_curvature(parameters, at_x))
    growth = jnp.fmin(norm / (slope + jnp.sqrt(norm) * jnp.sqrt(curvature)), 1) / scales
    most = norm_inf(jnp.where(curvature > 0, growth, 0))
    lost = most > eps**-parameters.stale_unit_power
    return scales * jnp.where(lost, jnp.clip(growth, 1, most), 1)


def plain_curvature(parameters: Parameters, at_x: Derivatives) -> Array:
    """The largest curvature of a variable that the user's unit suits, or zero.

    In a closed loop all of x may settle near zero, while the rows still round terms such as
    gravity. Such a curvature shows that x is merely small, and that its units must stay.
    """
    curvature, foreign = jnp.abs(at_x.matrices.hessian_diagonal()), parameters.foreign_unit
    return norm_inf(jnp.where((1 / foreign < curvature) & (curvature < foreign), curvature, 0))


def _is_rounding(
    parameters: Parameters, x: Array, at_x: Derivatives, rows: Array, prices: Array | None
) -> Array:
    """Which rows have a size that may be zero but for rounding, in their data or in the start.

    If a tiny start is set against a tiny constant, both are taken to be meant. But a warm start
    has `prices`, its multipliers over the objective's size. One that suits the user's units shows
    that those are right.
    """
    lengths, foreign = at_x.row_lengths(jnp.ones_like(x)), parameters.foreign_unit
    tiny = rows < jnp.minimum(lengths, 1) / parameters.implausible_unit
    varying = at_x.matrices.jacobian_times(x)
    lesser = jnp.minimum(jnp.abs(varying), jnp.abs(at_x.constraints - varying))
    unmeant = foreign * lesser <= rows
    if prices is not None:
        unmeant |= (1 / foreign < prices * lengths) & (prices * lengths < foreign)
    return tiny & unmeant


def _joint_units(x: Array, at_x: Derivatives, rows: Array, most: Array, margin: float) -> Array:
    """Units, up to the user's, for variables at zero whose terms in a row may cancel.

    These can move much further together than alone, as the angles of a power grid do. So a row's
    size here includes all its terms a but the largest, which come to about (‖a‖₁² - ‖a‖₂²) / ‖a‖₁.
    """
    units = jnp.where(x == 0, jnp.minimum(1, most), jnp.abs(x))
    squares = at_x.matrices.map(jnp.square)
    sums = at_x.matrices.map(jnp.abs).jacobian_times(units)
    others = sums - ratio(squares.jacobian_times(units**2), sums)
    effect = squares.transpose_times(ratio(1.0, jnp.maximum(rows, others) ** 2))
    return jnp.fmin(units, ratio(margin, jnp.sqrt(effect), jnp.inf))
