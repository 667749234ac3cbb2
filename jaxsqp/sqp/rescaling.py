"""Set the variables' scales again, once their sizes show that those are far off."""

import jax.numpy as jnp
from jax import Array

from jaxsqp.sqp.accuracy import MOST_REFINEMENTS, is_at_zero
from jaxsqp.sqp.model import Model
from jaxsqp.sqp.qp.subproblem import Solution
from jaxsqp.sqp.sizes import Sizes
from jaxsqp.sqp.state import State
from jaxsqp.xla.lanes import branch, decided, epsilon, every, largest, ratio, select

#: A unit that is ε to minus this power times too large costs W half its digits, and is lowered.
STALE_POWER = 0.25
#: Multipliers whose terms are this many times the gradient then start again from zero. Redundant
#: rows would else keep for good the huge ones that they got in the old units.
CANCELLING = 100


def rescaled(
    state: State, model: Model, sizes: Sizes, step: Solution, too_small: Array, stepped: Array
) -> State:
    """The state after a step, in new units if need be. Those that are `too_small` are raised.

    They are lowered only where x has `stepped` for good, and not on trust or in a probe.
    """
    stale_share, grows = epsilon(model.x) ** STALE_POWER, ~every(~too_small)
    may_shrink = decided(
        stepped & _sizes_tell(state, model) & ~every(sizes.variables > stale_share)
    )

    def changed() -> tuple[Array, Array, Array, Array, Array]:
        shares = _shares(model, sizes, step.direction, stale_share)
        shrinks = may_shrink & ~every(shares > stale_share)
        factors = jnp.where(too_small, sizes.reach, jnp.where(shrinks, shares, 1))
        stale, slope = shrinks | grows, largest(model.gradient * sizes.variables)
        cancel = largest(step.multipliers * sizes.rows) > CANCELLING * slope
        scales = select(stale, factors * model.variable_units, state.scales.variables)
        first = jnp.where(too_small, scales, state.origin.scales)
        multipliers = jnp.where(stale & cancel, 0, state.multipliers)
        return stale, scales, first, multipliers, state.last_step.direction / factors

    vectors = state.scales.variables, state.origin.scales, state.multipliers
    kept = jnp.zeros_like(grows), *vectors, state.last_step.direction
    stale, scales, first, multipliers, direction = branch(may_shrink | grows, changed, kept)
    return state._replace(
        stale=stale,
        scales=state.scales._replace(variables=scales),
        origin=state.origin._replace(scales=first),
        multipliers=multipliers,
        last_step=state.last_step._replace(direction=direction),
    )


def _sizes_tell(state: State, model: Model) -> Array:
    """Whether small sizes show that the units are too large, and not something else."""
    return (
        (state.iterations > 1)  # the first step had no multipliers, and so not all its terms
        & ~model.restoring
        & ~state.regularisation.indefinite  # a saddle at zero is yet to be left
        & ~is_at_zero(state.x, state.origin.scales, state.last_step)  # a minimum there has no size
        & (2 * state.last_step.refinements < MOST_REFINEMENTS)  # or is being neared slowly
    )


def _shares(model: Model, sizes: Sizes, direction: Array, stale_share: float) -> Array:
    """What each unit may be lowered to.

    None falls below the step, since x may be only passing through zero, nor below the distance to
    a violated row. Nor does one fall below the user's unit on the word of the multipliers, which
    are huge at degenerate rows, or until its curvature is lost beside its slope.
    """
    units, terms = model.variable_units, sizes.terms
    moving = jnp.maximum(jnp.abs(model.x) / units, jnp.abs(direction))
    distance = largest(model.violations(model.values) / model.norms)
    in_objective = terms._replace(slopes=jnp.abs(model.gradient)).sizes_at(moving)
    curved = stale_share * ratio(terms.slopes, terms.curvatures)
    least = jnp.maximum(distance, jnp.minimum(jnp.maximum(in_objective, curved), 1 / units))
    return jnp.clip(least, terms.sizes_at(moving), 1)
