"""Functions that are not finite on a bound, or whose derivatives are not: x log x, or √x.

After meeting one, a step keeps a share of each gap, as in an interior method. x then ends next to
the bound and not on it.
"""

import jax.numpy as jnp
from jax import Array

from jaxsqp.sqp.instances import Instances
from jaxsqp.sqp.model import Model
from jaxsqp.xla.lanes import epsilon


def may_leave_domain(instances: Instances) -> bool:
    """Whether there is a bound, and a function that may not be defined on it."""
    return bool(instances.rows.lower or instances.rows.upper) and not instances.quadratic


def off_bounds(model: Model, start: Array, end: Array) -> Array:
    """The end of a step, where it leaves enough of the gap to each bound."""
    parameters, lower, upper = model.parameters, model.instances.lower, model.instances.upper
    least = epsilon(start) ** parameters.least_gap_power * model.variable_units

    def kept(gap: Array) -> Array:
        gap = jnp.where(gap < jnp.inf, gap, 0)
        return jnp.maximum(parameters.kept_gap * gap, jnp.minimum(gap, least))

    return jnp.clip(end, lower + kept(start - lower), upper - kept(upper - start))


def with_bound_multipliers(model: Model) -> Model:
    """With the best multiplier for each bound that x is next to, within the tolerance.

    That of the subproblem is wrong by W d, which for x log x does not vanish as x does.
    """
    if not may_leave_domain(model.instances) or model.instances.options.real_time:
        return model
    rows = model.system.rows
    best = model.multipliers + rows.balancing(model.lagrangian_gradient(model.multipliers))
    near = rows.is_bound & (model.values < 0) & (model.values > -model.tolerances[1])
    return model._replace(multipliers=jnp.where(near, jnp.maximum(best, 0), model.multipliers))
