"""The size of each variable, as the problem shows it at one point.

The scales come from the start, which may be far from a solution and in any units. So the stopping
test does not trust them. It measures in these sizes instead.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.sqp.model import Model
from jaxsqp.sqp.state import SolverState
from jaxsqp.xla.lanes import epsilon, norm_inf, ratio


class Terms(NamedTuple):
    """The terms of the Lagrangian in each variable, without their signs."""

    slopes: Array  #: |∇f| + |B|ᵀ|λ|
    diagonal: Array  #: of |W|
    floor: Array  #: the least size of each variable

    def largest_at(self, x: Array) -> Array:
        """The largest term at a point with these magnitudes."""
        return norm_inf(x * (self.slopes + self.diagonal * x))

    def sizes_at(self, x: Array) -> Array:
        """Each magnitude or, if more, what would make that variable's term as large as any.

        So a variable at zero has a size too, which follows the user's units as the others do.
        """
        term = self.largest_at(x)
        matters = ratio(term, self.slopes + jnp.sqrt(term) * jnp.sqrt(self.diagonal), 1)
        sizes = jnp.maximum(jnp.minimum(matters, norm_inf(x)), jnp.maximum(x, self.floor))
        return jnp.minimum(sizes, 1)


class Sizes(NamedTuple):
    """All are in the units of the model."""

    terms: Terms
    variables: Array  #: at most one
    rows: Array  #: the length of each row, with the variables in those sizes
    slope: Array  #: and the largest entry of the gradient
    second_order: Array  #: and |W| times those sizes
    second_order_in_units: Array  #: the same, were each variable as large as its unit
    reach: Array  #: how far each variable would have to move to matter


def measure(model: Model, state: SolverState) -> Sizes:
    """The sizes at the model's point."""
    system, units, m = model.system, model.variable_units, model.system.rows.n_constraints
    x, magnitudes = jnp.abs(model.x) / units, system.matrices.map(jnp.abs)

    def met(curvature: Array, size: Array | int = 1) -> Array:
        """The matrix of BFGS may be far too large, so only curvature that was seen counts."""
        if (secant := state.hessian.secant) is None:
            return curvature
        return jnp.minimum(curvature, secant.steepest * units * units * size)

    constraints, lower, upper = system.rows.unstack(jnp.abs(model.multipliers))
    slopes = jnp.abs(model.gradient) + magnitudes.transpose_times(constraints)
    floor = epsilon(x) ** model.parameters.size_floor_power * state.origin.scales / units
    terms = Terms(slopes + lower + upper, met(magnitudes.hessian_diagonal()), floor)
    sizes = terms.sizes_at(x)
    lengths = jnp.sqrt(system.matrices.map(jnp.square).jacobian_times(sizes**2))
    rows = system.rows.stack(lengths, sizes, sizes)

    in_play = model.equality | (model.multipliers != 0) | (model.values > 0)
    weights = jnp.where(in_play, ratio(1.0, rows + jnp.abs(model.values)), 0)
    term = jnp.maximum(terms.largest_at(x), model.gradient_scale)
    effect = magnitudes.transpose_times(weights[:m])
    effect += (slopes + model.row_sums + jnp.sqrt(term) * jnp.sqrt(terms.diagonal)) * (1 / term)
    second_order = met(magnitudes.hessian_times(sizes), sizes), met(model.row_sums)
    reach = ratio(model.parameters.reach, effect)
    return Sizes(terms, sizes, rows, norm_inf(model.gradient * sizes), *second_order, reach)
