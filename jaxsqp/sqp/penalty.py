"""The rules for the shift p (3.7) and the radius r (3.14) of the merit function.

The paper fixes one r before the step. The adaptive rules solve the subproblem in a generous box,
and then give each row the least radius that the paper's theorem allows. The multipliers stay
inside, so the step is the very one that the smaller box would have given.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.options import Options
from jaxsqp.sqp.model import LEAST_SHARE, Model
from jaxsqp.sqp.qp.balls import NORMS
from jaxsqp.sqp.qp.region import Region
from jaxsqp.sqp.qp.subproblem import Solution
from jaxsqp.xla.lanes import dot, epsilon, largest, ratio, select

#: The paper's α1 and α2, its 3 + α3, its α4, and the base of the powers to which r is rounded.
ALPHA1, ALPHA2, MARGIN, ERROR_POWER, BASE = 1.0, 0.5, 3.1, 0.5, 10
#: The adaptive radius of the subproblem, as a multiple of ‖∇f‖₁. A row that is relaxed all the
#: same gets `BASE` times as much in the next.
GENEROUS = 300
#: For how many iterations p may follow the multipliers while the error sets no record. That it
#: then stands still is what makes the paper's method converge globally.
CREDIT = 10
#: While p stands still a radius falls by at most this factor, so that the iterates cannot cycle.
DECAY = 0.5


class Penalty(NamedTuple):
    """p and r, and what their rules remember. The paper's S is the best 1 / D so far."""

    shift: Array  #: in the user's units
    radius: Array  #: the least of the next merit function; in the paper's rules, r2
    relaxed: Array  #: how many subproblems in a row have relaxed a row
    record_at_shift: Array  #: S when it last moved p
    age: Array  #: the iterations since
    records: tuple[Array, Array] | None  #: for the paper's rules, S now and when r last fell


def first_penalty(options: Options, multipliers: Array) -> Penalty:
    """p at the first multipliers, and r at one or, for the adaptive rules, still open."""
    zero, paper = jnp.zeros_like(multipliers, shape=multipliers.shape[1:]), options.rules == "paper"
    shift = multipliers if options.penalty == "shifted" else jnp.zeros_like(multipliers)
    radius = jnp.full_like(multipliers, float(paper))
    return Penalty(shift, radius, zero, zero, zero, (zero, zero) if paper else None)


def subproblem_region(options: Options, penalty: Penalty, model: Model) -> Region:
    """Λ for the step. Linear rows are never relaxed, nor does restoration need to relax any."""
    shift = jnp.where(model.restoring, 0, penalty.shift * model.row_units)
    shift = jnp.where(model.equality, shift, jnp.maximum(shift, 0))
    if options.rules == "paper":
        radius = BASE ** jnp.ceil(jnp.log10(penalty.radius))
    else:
        least = GENEROUS * (dot(jnp.abs(model.gradient), 1) + model.gradient_scale)
        grown = jnp.where(penalty.relaxed > 0, BASE, 1) * penalty.radius
        radius = jnp.maximum(jnp.clip(grown, least, least / epsilon(least)), 2 * jnp.abs(shift))
    relaxable = ~(model.linear | model.restoring)
    region = Region(
        NORMS[options.norm],
        shift,
        jnp.where(relaxable, radius, jnp.inf),
        model.equality,
        in_ball=model.equality & relaxable & ~jnp.asarray(model.soft),
    )
    return _with_fixed_rows(model, region)


def merit_region(
    options: Options, penalty: Penalty, model: Model, region: Region, step: Solution
) -> Region:
    """Λ for the merit function that judges the step."""
    least = LEAST_SHARE * model.curvature * jnp.minimum(largest(step.direction), 1) ** ERROR_POWER
    needed = jnp.maximum(MARGIN * region.distance(step.multipliers), least)
    if options.rules == "paper":
        radius = jnp.where(model.linear, needed, region.radius)
    else:
        radius = jnp.minimum(region.radius, jnp.maximum(needed, penalty.radius))
    return _with_fixed_rows(model, region._replace(radius=jnp.where(model.restoring, 0, radius)))


def _with_fixed_rows(model: Model, region: Region) -> Region:
    """A soft row has no shift, and its weight as its radius. An absent one has neither."""
    shift, radius = (jnp.where(model.absent, 0, part) for part in (region.shift, region.radius))
    if model.weights is not None:
        shift = jnp.where(model.soft, 0, shift)
        radius = jnp.where(model.soft, jnp.where(model.restoring, 0, model.weights), radius)
    return region._replace(shift=shift, radius=radius)


def update_penalty(
    options: Options,
    last: Penalty,
    model: Model,
    region: Region,
    step: Solution,
    length: Array,
    error: Array,
    relaxed: Array,
) -> Penalty:
    """p and r after a step of this `length`, judged over `region`, from a point of this `error`."""
    if last.records is None:
        # Multipliers on the edge of Λ tell only of its radius.
        record = ratio(1.0, error, jnp.inf)
        earned = ~relaxed & (record >= (1 + ALPHA2) * last.record_at_shift)
        moves = earned | (~relaxed & (length == 1) & (last.age < CREDIT))
        forgets = moves | (length == 0)  # too large a radius may be what rejected the step
        new = last._replace(
            radius=jnp.where(forgets, 0, jnp.where(relaxed, 1, DECAY) * region.radius),
            record_at_shift=jnp.where(earned, record, last.record_at_shift),
            age=jnp.where(earned, 0, last.age + 1),
        )
    else:
        new, moves = _paper_rules(last, *last.records, model, region, step, length)
    shift = select(
        moves & (options.penalty == "shifted"), step.multipliers / model.row_units, last.shift
    )
    return new._replace(shift=shift, relaxed=jnp.where(relaxed, last.relaxed + 1, 0))


def _paper_rules(
    last: Penalty,
    record: Array,
    record_at_cut: Array,
    model: Model,
    region: Region,
    step: Solution,
    length: Array,
) -> tuple[Penalty, Array]:
    stationarity = largest(model.lagrangian_gradient(step.multipliers))
    error = stationarity + region.norm.primal(model.violations(model.values))  # D
    before, record = record, jnp.maximum(record, 1 / jnp.maximum(error, epsilon(error) ** 2))
    moves = (record - before > ALPHA1) | (record >= (1 + ALPHA2) * last.record_at_shift)
    cut = (record - record_at_cut > 1) & (length < 1)
    fall = jnp.where(cut, record - record_at_cut, 0)  # φ
    ignored = model.linear | model.soft
    distance = largest(jnp.where(ignored, 0, region.distance(step.multipliers)))
    needed = MARGIN * jnp.maximum(distance, jnp.minimum(1, error**ERROR_POWER))  # r1
    return last._replace(
        radius=jnp.maximum(needed, jnp.maximum(last.radius - fall, last.radius / 2)),
        record_at_shift=jnp.where(moves, record, last.record_at_shift),
        records=(record, jnp.where(cut, record, record_at_cut)),
    ), moves
