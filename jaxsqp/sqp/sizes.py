"""The size of each variable, as the problem shows it at one point.

The scales come from the start, which may be far from a solution and in any units. So the stopping
test does not trust them. It measures in these sizes instead.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.sqp.model import Model
from jaxsqp.xla.hints import stored
from jaxsqp.xla.lanes import epsilon, largest, ratio

#: No size is below ε to this power times the first scale, so that a minimum at zero is reached.
FLOOR_POWER = 1.5
#: A variable's reach is this share of the change that alone changes some function by its size.
#: That leaves it below the unit wherever the units are right.
REACH = 0.3


class Terms(NamedTuple):
    """The terms of the Lagrangian in each variable, without their signs."""

    slopes: Array  #: |∇f| + |B|ᵀ|λ|
    curvatures: Array  #: the diagonal of |W|
    floor: Array  #: under the variable's size

    def largest_at(self, x: Array) -> Array:
        """The largest term at a point with these magnitudes."""
        return largest(x * (self.slopes + self.curvatures * x))

    def sizes_at(self, x: Array) -> Array:
        """Each magnitude or, if more, what would make that variable's term as large as any.

        So a variable at zero has a size too, which follows the user's units as the others do.
        """
        term = self.largest_at(x)
        matters = ratio(term, self.slopes + jnp.sqrt(term) * jnp.sqrt(self.curvatures), 1)
        sizes = jnp.maximum(jnp.minimum(matters, largest(x)), jnp.maximum(x, self.floor))
        return stored(jnp.minimum(sizes, 1))


class Sizes(NamedTuple):
    """All are in the units of the model."""

    terms: Terms
    variables: Array  #: at most one
    rows: Array  #: the length of each row, with the variables in those sizes
    bends: Array  #: |W| times those sizes
    bends_in_units: Array  #: the same, were each variable as large as its unit
    reach: Array


def measure(model: Model, multipliers: Array, first_scales: Array, secants: Array | None) -> Sizes:
    """With BFGS, whose matrix may be far too large, no curvature counts beyond the `secants`."""
    system, units, m = model.system, model.variable_units, model.system.rows.n_constraints
    x, magnitudes = jnp.abs(model.x) / units, system.matrices.map(jnp.abs)
    most = jnp.inf if secants is None else secants * units * units
    constraints, lower, upper = system.rows.unstack(jnp.abs(multipliers))
    slopes = stored(jnp.abs(model.gradient) + magnitudes.transpose_times(constraints))
    curvatures = stored(jnp.minimum(magnitudes.hessian_diagonal(), most))
    floor = epsilon(x) ** FLOOR_POWER * first_scales / units
    terms = Terms(stored(slopes + lower + upper), curvatures, floor)
    sizes = terms.sizes_at(x)
    lengths = jnp.sqrt(system.matrices.map(jnp.square).jacobian_times(sizes**2))
    rows = system.rows.stack(lengths, sizes, sizes)
    bends = stored(jnp.minimum(magnitudes.hessian_times(sizes), most * sizes))
    bends_in_units = jnp.minimum(model.row_sums, most)

    in_play = model.equality | (multipliers != 0) | (model.values > 0)
    weights = jnp.where(in_play, ratio(1.0, rows + jnp.abs(model.values)), 0)
    term = jnp.maximum(terms.largest_at(x), model.gradient_scale)
    effect = magnitudes.transpose_times(weights[:m])
    effect += (slopes + model.row_sums + jnp.sqrt(term) * jnp.sqrt(curvatures)) * (1 / term)
    return Sizes(terms, sizes, rows, bends, bends_in_units, stored(ratio(REACH, effect)))


def hidden_errors(sizes: Sizes, errors: Array, at_end: Array) -> tuple[Array, Array]:
    """The gradient's `errors` over each reach that exceeds the unit, and which units to raise.

    A unit that is far too small hides its variable from the stopping test and from the step. But
    the reach is also long where derivatives merely vanish, so a unit is raised to it only where
    the solve would otherwise be `at_end`.
    """
    hidden = stored(jnp.where(sizes.reach > 1, errors * sizes.reach, 0))
    return hidden, at_end & (hidden > 1) & (sizes.reach > 1 / REACH)
