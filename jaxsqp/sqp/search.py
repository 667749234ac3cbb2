"""The line search (3.3) along x + ρ d + ρ² v, where v is the second-order correction."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.linalg.gauss_newton import GaussNewton
from jaxsqp.sqp.merit import Merit
from jaxsqp.sqp.model import Instances, scaled_rows
from jaxsqp.sqp.qp.subproblem import Solution
from jaxsqp.xla.hints import stored
from jaxsqp.xla.lanes import epsilon, largest, only_if, ratio, repeat, select

LONGEST_STEP = 5  #: in the variables' units, unless the model is exact
SHORTEST_CUT = 0.1  #: a rejected step is cut to between this share and a half
#: θ may be unbounded below far from feasibility, so a step may raise the violation only so much.
VIOLATION_GROWTH = 1e4


class Trial(NamedTuple):
    """The outcome of a search."""

    x: Array
    length: Array  #: the paper's ρ, or zero if no step was accepted
    share: Array  #: the same, relative to the first length that was tried
    change: Array  #: in the merit function
    evaluations: Array


class _Search(NamedTuple):
    x: Array
    values: Array
    residuals: Array
    length: Array  #: the one to try next, or the one that was accepted
    correction: Array
    change: Array
    evaluations: Array
    correcting: Array
    accepted: Array
    searching: Array


def line_search(
    instances: Instances,
    step: Solution,
    merit: Merit,
    trusted: Array,
    correct: bool,
    live: Array,
) -> Trial:
    """Shorten the step until the merit function falls enough. A full, `trusted` one need not."""
    model, size = merit.model, largest(step.direction)
    probing = merit.probing
    correct &= instances.gauss_newton or not instances.linear.all()
    factorised = ~step.cycled | merit.region.norm.separable
    _, on_lower, on_upper = model.system.rows.unstack(step.active)
    ceiling = VIOLATION_GROWTH * jnp.maximum(largest(model.violations(model.values)), 1)

    def attempt(last: _Search) -> _Search:
        length, full = last.length, (last.evaluations == 0) & (last.length == 1)
        x = model.x + model.variable_units * length * (step.direction + length * last.correction)
        x = jnp.where(on_lower & (length == 1), instances.lower, x)
        x = jnp.where(on_upper & (length == 1), instances.upper, x)
        x = jnp.clip(jnp.where(jnp.isfinite(x), x, model.x), instances.lower, instances.upper)
        x = stored(x)
        objective, constraints, residuals = instances.values(x)
        values = scaled_rows(instances, x, constraints, model.row_units)
        change = merit(objective, values) - merit.start
        sound = jnp.isfinite(change + objective) & (largest(model.violations(values)) <= ceiling)
        accepted = sound & (merit.has_fallen(change, length) | (trusted & full))
        correcting = correct & factorised & full & jnp.isfinite(change)
        parabola = ratio(-length * merit.slope / 2, change - length * merit.slope)  # its minimum
        cut = jnp.where(parabola > 0, jnp.clip(parabola, SHORTEST_CUT, 0.5), 0.5)
        length = jnp.where(accepted | correcting, length, cut * length)
        searching = ~accepted & (length * size > epsilon(x))
        # A probe must fall by |noise|, and its model foretells |bend| ρ². Both are negative.
        searching &= ~probing | (length**2 * merit.bend <= merit.noise)
        tried = last._replace(x=x, values=values, residuals=residuals, change=change)
        return tried._replace(
            length=length,
            evaluations=last.evaluations + 1,
            correcting=correcting,
            accepted=accepted,
            searching=searching,
        )

    def corrected_attempt(last: _Search) -> _Search:
        if correct:
            wanted = last.searching & last.correcting
            found = only_if(wanted, lambda: _correction(merit, step, last), last.correction)
            halved = wanted & (largest(found) == 0)
            last = last._replace(correction=found, length=jnp.where(halved, 0.5, last.length))
        return attempt(last)

    longest = (
        jnp.ones_like(size) if model.quadratic else jnp.minimum(1, ratio(LONGEST_STEP, size, 1))
    )
    descends = jnp.where(probing, merit.curvature < 0, merit.slope <= merit.noise)
    no, searching = jnp.zeros_like(live), live & descends & jnp.isfinite(size)
    last = _Search(
        model.x,
        model.values,
        model.residuals,
        longest,
        0 * model.x,
        0 * size,
        no.astype(jnp.int32),
        no,
        no,
        searching,
    )
    if model.accelerator:  # the first trial needs no test, each of which is a wait
        last = select(searching, attempt(last), last)
    last = repeat(lambda last: last.searching, corrected_attempt, last)
    length = jnp.where(last.accepted, last.length, 0)
    x = jnp.where(last.accepted, last.x, model.x)
    share = jnp.where(length == longest, 1, length / longest)  # on a GPU, a / a need not be one
    return Trial(x, length, share, last.change, last.evaluations)


def _correction(merit: Merit, step: Solution, trial: _Search) -> Array:
    """The v that undoes, in the active rows and the residuals, what their linearisation missed.

    It is zero if it would be longer than the step, which is then too long for a correction. But
    a probe can show a fall only along the curve.
    """
    model, matrices, d = merit.model, merit.model.system.matrices, step.direction
    unforeseen, gradient = jnp.where(step.active, trial.values - step.values, 0), jnp.zeros_like(d)
    if isinstance(matrices, GaussNewton):  # for which v is the geodesic acceleration
        bent = trial.residuals - model.residuals - matrices.residuals_times(d)
        gradient = jnp.where(model.restoring, 0, matrices.residuals_transpose_times(bent))
    correction, _ = model.system.solve(step.factors, step.kkt, gradient, unforeseen)
    return jnp.where(merit.probing | (largest(correction) <= largest(d)), correction, 0)
