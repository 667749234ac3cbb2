"""The line search (3.3) along x + ρ d + ρ² v, where v is the second-order correction."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.linalg.gauss_newton import GaussNewton
from jaxsqp.sqp.merit import Merit
from jaxsqp.sqp.model import scaled_rows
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
    """v, and what it is computed from: the rows and the residuals after the full step."""

    direction: Array
    values: Array
    residuals: Array
    wanted: Array


class _Search(NamedTuple):
    x: Array
    length: Array  #: the one to try next, or the one that was accepted
    change: Array
    evaluations: Array
    accepted: Array
    searching: Array
    correction: _Correction | None  #: linear rows and residuals need none


def line_search(step: QPStep, merit: Merit, trusted: Mask, live: Array) -> Trial:
    """Shorten the step until the merit function falls enough. A full, `trusted` one need not."""
    model, instances, parameters = merit.model, merit.model.instances, merit.model.parameters
    _, on_lower, on_upper = model.system.rows.unstack(step.active)
    ceiling = parameters.violation_growth * jnp.maximum(norm_inf(model.violations(model.values)), 1)

    def attempt(last: _Search) -> _Search:
        length, correction = last.length, last.correction
        full, d = (last.evaluations == 0) & (length == 1), step.direction
        if correction is not None:
            d += length * correction.direction
        x = model.x + model.variable_units * length * d
        x = jnp.where(on_lower & (length == 1), instances.lower, x)
        x = jnp.where(on_upper & (length == 1), instances.upper, x)
        x = jnp.clip(jnp.where(jnp.isfinite(x), x, model.x), instances.lower, instances.upper)
        objective, constraints, residuals = instances.values(x)
        values = scaled_rows(instances, x, constraints, model.row_units)
        change = merit(objective, values) - merit.start
        sound = jnp.isfinite(change + objective) & (norm_inf(model.violations(values)) <= ceiling)
        again = accepted = sound & (merit.has_fallen(change, length) | (trusted & full))
        if correction is not None:
            wanted = step.factorised & full & jnp.isfinite(change)
            correction = _Correction(correction.direction, values, residuals, wanted)
            again |= wanted
        parabola = ratio(-length * merit.slope / 2, change - length * merit.slope)  # its minimum
        cut = jnp.where(parabola > 0, jnp.clip(parabola, parameters.shortest_cut, 0.5), 0.5)
        length = jnp.where(again, length, cut * length)
        searching = ~accepted & (length > merit.shortest)
        return _Search(x, length, change, last.evaluations + 1, accepted, searching, correction)

    def corrected_attempt(last: _Search) -> _Search:
        if (correction := last.correction) is not None:
            wanted = last.searching & correction.wanted
            found = correction.direction, last.length
            v, length = only_if(wanted, lambda: _correct(merit, step, correction), found)
            last = last._replace(correction=correction._replace(direction=v), length=length)
        return attempt(last)

    size, no, correction = norm_inf(step.direction), jnp.zeros_like(live), None
    longest = jnp.minimum(1, ratio(parameters.longest_step, size, 1))
    longest = jnp.ones_like(size) if instances.quadratic else longest
    if instances.options.correction and (instances.gauss_newton or not instances.linear.all()):
        correction = _Correction(jnp.zeros_like(model.x), model.values, model.at_x.residuals, no)
    searching = live & merit.descends & jnp.isfinite(size)
    last = _Search(model.x, longest, 0 * size, no.astype(jnp.int32), no, searching, correction)
    last = repeat(lambda last: last.searching, corrected_attempt, last)
    length, x = jnp.where(last.accepted, last.length, 0), jnp.where(last.accepted, last.x, model.x)
    share = jnp.where(length == longest, 1, length / longest)  # on a GPU, a / a need not be one
    distance = norm_inf((x - model.x) / model.variable_units)
    return Trial(x, length, share, distance, last.change, last.evaluations)


def _correct(merit: Merit, step: QPStep, full: _Correction) -> tuple[Array, Array]:
    """The v that undoes, in the active rows and the residuals, what their linearisation missed,
    and the ρ to try with it. If v is too long, so is the step: v is then zero, and ρ is halved."""
    model, matrices, d = merit.model, merit.model.system.matrices, step.direction
    unforeseen, gradient = jnp.where(step.active, full.values - step.values, 0), jnp.zeros_like(d)
    if isinstance(matrices, GaussNewton):  # for which v is the geodesic acceleration
        bent = full.residuals - model.at_x.residuals - matrices.residuals_times(d)
        gradient = model.objective_weight * matrices.residuals_transpose_times(bent)
    v, _ = model.system.solve(step.factors, step.kkt, gradient, unforeseen)
    size = norm_inf(v)
    useful = (size > 0) & (size <= merit.longest_correction)
    return jnp.where(useful, v, 0), jnp.where(useful, 1, jnp.full_like(size, 0.5))
