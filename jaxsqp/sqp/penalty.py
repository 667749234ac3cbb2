"""The rules for the shift p (3.7) and the radius r (3.14) of the merit function.

The paper fixes one r before the step. The adaptive rules solve the subproblem in a large box, and
then give each row the least radius that the paper's theorem allows. The multipliers stay inside,
so the step is the very one that the smaller box would have given.
"""

import jax.numpy as jnp
from jax import Array

from jaxsqp.options import Options
from jaxsqp.sqp.merit import Merit
from jaxsqp.sqp.model import Model
from jaxsqp.sqp.qp.balls import NORMS
from jaxsqp.sqp.qp.region import Region
from jaxsqp.sqp.qp.subproblem import QPStep
from jaxsqp.sqp.state import Penalty
from jaxsqp.xla.lanes import dot, epsilon, norm_inf, ratio, select, where


def first_penalty(options: Options, multipliers: Array) -> Penalty:
    """p at the first multipliers, and r at one or, for the adaptive rules, still open."""
    zero, paper = jnp.zeros_like(multipliers, shape=multipliers.shape[1:]), options.rules == "paper"
    shift = multipliers if options.penalty == "shifted" else jnp.zeros_like(multipliers)
    radius = jnp.full_like(multipliers, float(paper))
    return Penalty(shift, radius, zero, zero, zero, (zero, zero) if paper else None)


def subproblem_region(model: Model, gradient: Array, penalty: Penalty) -> Region:
    """Λ for a step with this gradient. Linear rows are never relaxed."""
    options, increase = model.instances.options, model.parameters.radius_increase
    shift = model.with_signs(penalty.shift * model.row_units)
    if options.rules == "paper":
        radius = 10 ** jnp.ceil(jnp.log10(penalty.radius))
    else:
        least = dot(jnp.abs(gradient), 1) + model.gradient_scale
        least *= model.parameters.elastic_weight
        grown = jnp.where(penalty.relaxed > 0, increase, 1) * penalty.radius
        radius = jnp.maximum(jnp.clip(grown, least, least / epsilon(least)), 2 * jnp.abs(shift))
    radius, in_ball = where(model.linear, jnp.inf, radius), model.equality & ~model.linear
    region = Region(NORMS[options.norm], shift, radius, model.equality, in_ball & ~model.soft)
    return _with_fixed_rows(model, region)


def merit_region(model: Model, penalty: Penalty, region: Region, step: QPStep) -> Region:
    """Λ for the merit function that judges the step. Without the objective it is only zero."""
    parameters, length = model.parameters, jnp.minimum(norm_inf(step.direction), 1)
    least = parameters.least_radius * model.hessian_norm * length**parameters.alpha4
    needed = jnp.maximum((3 + parameters.alpha3) * region.distance(step.multipliers), least)
    if model.instances.options.rules == "paper":
        radius = where(model.linear, needed, region.radius)
    else:
        radius = jnp.minimum(region.radius, jnp.maximum(needed, penalty.radius))
    region = _with_fixed_rows(model, region._replace(radius=radius))
    return region._replace(radius=where(model.restoring, 0, region.radius))


def _with_fixed_rows(model: Model, region: Region) -> Region:
    """A soft row has no shift, and its weight as its radius. An absent one has neither."""
    shift, radius = (where(model.absent, 0, part) for part in (region.shift, region.radius))
    if model.weights is not None:
        shift, radius = where(model.soft, 0, shift), where(model.soft, model.weights, radius)
    return region._replace(shift=shift, radius=radius)


def next_penalty(
    last: Penalty, merit: Merit, step: QPStep, length: Array, error: Array, relaxed: Array
) -> Penalty:
    """p and r after a step of this `length` from a point of this `error`."""
    model, parameters = merit.model, merit.model.parameters
    if last.records is None:
        # Multipliers on the edge of Λ tell only of its radius.
        record = ratio(1.0, error, jnp.inf)
        earned = ~relaxed & (record >= (1 + parameters.alpha2) * last.record_at_shift)
        moves = earned | (~relaxed & (length == 1) & (last.age < parameters.shift_credit))
        forgets = moves | (length == 0)  # too large a radius may be what rejected the step
        kept = jnp.where(relaxed, 1, parameters.radius_decrease) * merit.region.radius
        new = last._replace(
            radius=jnp.where(forgets, 0, kept),
            record_at_shift=jnp.where(earned, record, last.record_at_shift),
            age=jnp.where(earned, 0, last.age + 1),
        )
    else:
        new, moves = _paper_rules(last, *last.records, merit, step, length)
    if model.instances.options.penalty == "shifted":
        new = new._replace(shift=select(moves, step.multipliers / model.row_units, last.shift))
    return new._replace(relaxed=jnp.where(relaxed, last.relaxed + 1, 0))


def _paper_rules(
    last: Penalty, record: Array, record_at_cut: Array, merit: Merit, step: QPStep, length: Array
) -> tuple[Penalty, Array]:
    model, region, parameters = merit.model, merit.region, merit.model.parameters
    stationarity = norm_inf(model.lagrangian_gradient(step.multipliers))
    error = stationarity + region.norm.primal(model.violations(model.values))  # D
    before, record = record, jnp.maximum(record, 1 / jnp.maximum(error, epsilon(error) ** 2))
    moves = record - before > parameters.alpha1
    moves |= record >= (1 + parameters.alpha2) * last.record_at_shift
    cut = (record - record_at_cut > 1) & (length < 1)
    fall = jnp.where(cut, record - record_at_cut, 0)  # φ
    distance = norm_inf(where(model.linear | model.soft, 0, region.distance(step.multipliers)))
    distance = jnp.maximum(distance, jnp.minimum(1, error**parameters.alpha4))
    needed = (3 + parameters.alpha3) * distance  # r1
    return last._replace(
        radius=jnp.maximum(needed, jnp.maximum(last.radius - fall, last.radius / 2)),
        record_at_shift=jnp.where(moves, record, last.record_at_shift),
        records=(record, jnp.where(cut, record, record_at_cut)),
    ), moves
