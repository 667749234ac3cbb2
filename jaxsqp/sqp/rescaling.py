"""Set the variables' scales again, once their sizes show that those are far off."""

import jax.numpy as jnp
from jax import Array

from jaxsqp.sqp.accuracy import is_at_zero
from jaxsqp.sqp.model import Model
from jaxsqp.sqp.penalty import first_penalty
from jaxsqp.sqp.qp.subproblem import QPStep
from jaxsqp.sqp.scaling import plain_curvature
from jaxsqp.sqp.sizes import Sizes
from jaxsqp.sqp.state import SolverState
from jaxsqp.sqp.stopping import Assessment
from jaxsqp.xla.lanes import branch, epsilon, every, norm_inf, ratio, select


def rescaled(
    model: Model, point: Assessment, state: SolverState, step: QPStep, stepped: Array
) -> SolverState:
    """The state after a step, in new units if need be. Those that hide an error are raised.

    They are lowered only where x has `stepped` for good, and not on trust or in a probe. But if
    they are uneven, they may be why a refinement has failed, and it is tried again in new ones.
    """
    parameters, sizes, too_small = model.parameters, point.sizes, point.too_small
    stale_share, grows = epsilon(model.x) ** parameters.stale_unit_power, ~every(~too_small)
    last, most = state.last_step, parameters.most_refinements
    failed = (last.refinements == jnp.inf) & (norm_inf(sizes.variables) > stale_share)
    # After many refinements, small sizes only show that a minimum at zero is being neared slowly.
    may_shrink = (stepped & (2 * last.refinements < most)) | failed
    may_shrink &= _sizes_tell(model, state) & ~every(sizes.variables > stale_share)
    if model.instances.may_have_settled:
        small = last.extent < stale_share
        may_shrink &= ~(small & (plain_curvature(parameters, model.at_x) > 0))

    def changes() -> tuple[Array, Array, Array]:
        shares = _shares(model, sizes, step.direction, stale_share)
        shrinks = may_shrink & ~every(shares > stale_share)
        factors = jnp.where(too_small, sizes.reach, jnp.where(shrinks, shares, 1))
        terms = norm_inf(step.multipliers * sizes.rows)
        return shrinks | grows, factors, terms > parameters.cancelling_multipliers * sizes.slope

    no = jnp.zeros_like(grows)
    stale, factors, cancel = branch(may_shrink | grows, changes, (no, jnp.ones_like(model.x), no))
    scales = select(stale, factors * model.variable_units, state.scales.variables)
    return state._replace(
        stale=stale,
        scales=state.scales._replace(variables=scales),
        origin=state.origin._replace(scales=jnp.where(too_small, scales, state.origin.scales)),
        multipliers=jnp.where(stale & cancel, 0, state.multipliers),
        last_step=last._replace(
            direction=last.direction / factors,
            refinements=jnp.where(stale & failed, most / 2, last.refinements),
        ),
    )


def without_old_units(model: Model, state: SolverState) -> SolverState:
    """Where the units have changed, forget whatever was measured in them."""
    zero, best = jnp.zeros_like(state.best.objective), state.best
    fresh = state._replace(
        penalty=first_penalty(model.instances.options, state.multipliers),
        regularisation=state.regularisation._replace(floor=zero, correction=zero),
        phase=state.phase and state.phase._replace(mark=zero + jnp.inf),
        best=best._replace(infeasibility=jnp.where(best.infeasibility > 0, jnp.inf, zero)),
        counters=state.counters._replace(idle=zero, rough=zero),
    )
    return select(state.stale, fresh, state)


def _sizes_tell(model: Model, state: SolverState) -> Array:
    """Whether small sizes show that the units are too large, and not something else."""
    return (
        (state.iterations > 1)  # the first step had no multipliers, and so not all its terms
        & ~state.regularisation.indefinite  # a saddle at zero is yet to be left
        & ~is_at_zero(model, state)  # a minimum there has no size
    )


def _shares(model: Model, sizes: Sizes, direction: Array, stale_share: float) -> Array:
    """What each unit may be lowered to.

    None falls below the step, since x may be only passing through zero, nor below the distance to
    a violated row. Nor does one fall below the user's unit on the word of the multipliers, which
    are huge at degenerate rows, or until its curvature is lost beside its slope.
    """
    units, terms = model.variable_units, sizes.terms
    moving = jnp.maximum(jnp.abs(model.x) / units, jnp.abs(direction))
    distance = norm_inf(model.violations(model.values) / model.norms)
    in_objective = terms._replace(slopes=jnp.abs(model.gradient)).sizes_at(moving)
    curved = stale_share * ratio(terms.slopes, terms.diagonal)
    least = jnp.maximum(distance, jnp.minimum(jnp.maximum(in_objective, curved), 1 / units))
    return jnp.clip(least, terms.sizes_at(moving), 1)
