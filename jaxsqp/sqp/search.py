"""The line search (3.3) along x + ρ d + ρ² v, where v is the second-order correction."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.linalg.gauss_newton import GaussNewton
from jaxsqp.sqp.boundary import may_leave_domain, off_bounds
from jaxsqp.sqp.merit import Merit
from jaxsqp.sqp.model import Model, scaled_rows
from jaxsqp.sqp.qp.subproblem import QPStep
from jaxsqp.xla.lanes import Mask, norm_inf, only_if, ratio, repeat


class Trial(NamedTuple):
    """The outcome of a search."""

    x: Array
    length: Array  #: the paper's ρ, or zero if no step was accepted
    share: Array  #: the same, relative to the first length tried: exactly one if that passed
    distance: Array  #: how far x moved, in its units
    change: Array  #: in the merit function, at the last length tried even if it was rejected
    evaluations: Array


class _Correction(NamedTuple):
    """v, and what the next comes from: a rejected length, and the rows and residuals there."""

    direction: Array
    length: Array  #: zero if no correction is wanted
    values: Array
    residuals: Array


class _Search(NamedTuple):
    x: Array
    length: Array  #: the one to try next, or the one that was accepted
    change: Array
    evaluations: Array
    accepted: Array
    searching: Array
    inside: Array | None  #: whether x must stay off its bounds
    correction: _Correction | None  #: linear rows and residuals need none


def line_search(step: QPStep, merit: Merit, trusted: Mask, live: Array) -> Trial:
    """Shorten the step until the merit function falls enough. A full, `trusted` one need not."""
    model, instances, parameters = merit.model, merit.model.instances, merit.model.parameters
    _, on_lower, on_upper = model.system.rows.unstack(step.active)
    ceiling = parameters.violation_growth * jnp.maximum(norm_inf(model.violations(model.values)), 1)

    def attempt(last: _Search, repeated: Mask) -> _Search:
        length, inside, correction = last.length, last.inside, last.correction
        full, d = (last.evaluations == 0) & (length == 1), step.direction
        if correction is not None:
            d += length * correction.direction
        x = model.x + model.variable_units * length * d
        x = jnp.where(on_lower & (length == 1), instances.lower, x)
        x = jnp.where(on_upper & (length == 1), instances.upper, x)
        x = jnp.clip(jnp.where(jnp.isfinite(x), x, model.x), instances.lower, instances.upper)
        x = x if inside is None else jnp.where(inside, off_bounds(model, model.x, x), x)
        objective, constraints, residuals = instances.values(x)
        values = scaled_rows(instances, x, constraints, model.row_units)
        change = merit(objective, values) - merit.start
        finite = jnp.isfinite(change + objective)
        sound = finite & (norm_inf(model.violations(values)) <= ceiling)
        again = accepted = sound & (merit.has_fallen(change, length) | (trusted & full))
        if inside is not None:  # as x log x needs
            again, inside = again | (~finite & ~inside), inside | ~finite
        if correction is not None:
            wanted = step.factorised & finite & (last.evaluations < parameters.most_corrections)
            wanted &= ~repeated | (change < parameters.correction_gain * last.change)
            correction = _Correction(correction.direction, wanted * length, values, residuals)
        parabola = ratio(-length * merit.slope / 2, change - length * merit.slope)  # its minimum
        cut = jnp.where(parabola > 0, jnp.clip(parabola, parameters.shortest_cut, 0.5), 0.5)
        searching = ~accepted & (length > merit.shortest)
        length, count = jnp.where(again, length, cut * length), last.evaluations + 1
        return _Search(x, length, change, count, accepted, searching, inside, correction)

    def corrected_attempt(last: _Search) -> _Search:
        if (correction := last.correction) is None:
            return attempt(last, np.False_)
        wanted, found = last.searching & (correction.length > 0), correction.direction
        v, useful = only_if(wanted, lambda: _correct(merit, step, correction), (found, no))
        halved = jnp.where(wanted & (last.evaluations == 1), correction.length / 2, last.length)
        length = jnp.where(useful, correction.length, halved)
        last = last._replace(correction=correction._replace(direction=v), length=length)
        return attempt(last, useful)

    size, no, correction = norm_inf(step.direction), jnp.zeros_like(live), None
    longest = jnp.ones_like(size) if instances.quadratic else _longest(model, step.direction)
    if instances.options.correction and (instances.gauss_newton or not instances.linear.all()):
        correction = _Correction(0 * model.x, 0 * longest, model.values, model.at_x.residuals)
    searching, count = live & merit.descends & jnp.isfinite(size), no.astype(jnp.int32)
    inside = no if may_leave_domain(instances) else None
    last = _Search(model.x, longest, 0 * size, count, no, searching, inside, correction)
    last = repeat(lambda last: last.searching, corrected_attempt, last)
    length, x = jnp.where(last.accepted, last.length, 0), jnp.where(last.accepted, last.x, model.x)
    share = jnp.where(length == longest, 1, length / longest)  # on a GPU, a / a need not be one
    distance = norm_inf((x - model.x) / model.variable_units)
    return Trial(x, length, share, distance, last.change, last.evaluations)


def _longest(model: Model, direction: Array) -> Array:
    """The first length to try. Far from feasibility, a long step leads to a corner, unless its
    variable has a narrow range."""
    parameters, width = model.parameters, model.instances.upper - model.instances.lower
    free = width > 2 * parameters.longest_step * model.variable_units
    free &= norm_inf(model.violations(model.values)) > parameters.nearly_feasible
    excess = direction / parameters.longest_step
    excess = jnp.where(free, direction / parameters.longest_infeasible_step, excess)
    return jnp.minimum(1, ratio(1.0, norm_inf(excess), 1))


def _correct(merit: Merit, step: QPStep, last: _Correction) -> tuple[Array, Array]:
    """The v that undoes, in the active rows and the residuals, what their linearisation missed,
    and whether it is of use. If it is too long, so is the step, and v is zero."""
    model, matrices, d = merit.model, merit.model.system.matrices, last.length * step.direction
    foreseen = model.values + last.length * (step.values - model.values)
    unforeseen, gradient = jnp.where(step.active, last.values - foreseen, 0), jnp.zeros_like(d)
    if isinstance(matrices, GaussNewton):  # for which v is the geodesic acceleration
        bent = last.residuals - model.at_x.residuals - matrices.residuals_times(d)
        gradient = model.objective_weight * matrices.residuals_transpose_times(bent)
    change, _ = model.system.solve(step.factors, step.kkt, gradient, unforeseen)
    v = last.direction + change / last.length**2
    size = last.length * norm_inf(v)
    useful = (size > 0) & (size <= merit.longest_correction)
    return jnp.where(useful, v, 0), useful
