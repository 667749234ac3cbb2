"""The merit function θ = f + pᵀc + r‖c‖ along one step, and Armijo's test (3.3) on it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.linalg.matrices import ROUNDING
from jaxsqp.options import Options
from jaxsqp.sqp.model import Model, Origin
from jaxsqp.sqp.qp.region import Region
from jaxsqp.sqp.qp.subproblem import Solution
from jaxsqp.xla.lanes import dot, epsilon, ratio

SUFFICIENT_DECREASE = 1e-4  #: the paper's σ


class Merit(NamedTuple):
    """θ, and its model `start + slope * ρ + bend * ρ²` along the step.

    In feasibility restoration θ is ½ ‖violation‖² over the rows that have a `squared` violation.
    """

    model: Model
    region: Region
    squared: Array
    start: Array
    slope: Array
    bend: Array
    curvature: Array  #: dᵀW d
    noise: Array  #: the rounding error in θ, which the test forgives or, in a probe, demands
    probing: Array

    def __call__(self, objective: Array, values: Array) -> Array:
        squares = dot(self.squared, self.model.violations(values) ** 2) / 2
        return jnp.where(self.model.restoring, squares, objective + self.region.penalty(values))

    def has_fallen(self, change: Array, length: Array) -> Array:
        """Whether θ fell by enough of what its model foretold."""
        foretold = jnp.minimum(length * (self.slope + length * self.bend), 0)
        return change <= SUFFICIENT_DECREASE * foretold + self.noise


def merit_along(
    options: Options,
    model: Model,
    region: Region,
    squared: Array,
    step: Solution,
    probing: Array,
    origin: Origin,
) -> Merit:
    """The merit function for a step. One that is `probing` a saddle must show a real fall."""
    d, zero = step.direction, jnp.zeros_like(model.objective)
    curvature = dot(d, model.system.hessian_times(d))
    regularised = curvature + step.delta * dot(d, d)
    merit = Merit(model, region, squared, zero, zero, zero, curvature, zero, probing)
    penalty = merit(zero, model.values)
    slope = merit(dot(model.gradient, d), step.values) - penalty
    if options.rules == "adaptive":
        # H may curve down across the active rows. If the step mends any, r makes up for that.
        unit = jnp.where(model.soft | model.absent, 0, jnp.ones_like(region.radius))
        norm = region._replace(shift=0 * unit, radius=unit).penalty
        mended = norm(model.values) - norm(step.values)
        lacking = (regularised < 0) & (mended > 0) & ~model.restoring
        extra = jnp.where(lacking, jnp.maximum(ratio(slope - regularised / 2, mended), 0), 0)
        raised = region.radius + unit * extra
        merit = merit._replace(region=region._replace(radius=raised))
        penalty = merit(zero, model.values)
        slope = merit(dot(model.gradient, d), step.values) - penalty

    eps, objective = epsilon(d), jnp.where(model.restoring, 0, model.objective)
    sizes = jnp.abs(region.shift) + merit.region.radius + squared * model.excess(model.values)
    touching = jnp.where(model.values > -(eps**0.5) * model.norms, model.norms, 0)
    terms = abs(objective) + abs(penalty) + dot(jnp.abs(model.gradient), 1) + dot(sizes, touching)
    # Near a minimum at zero, as of log(1 + x²), the terms that were rounded no longer show.
    unseen = jnp.maximum(model.curvature, jnp.minimum(origin.objective_scale, 1))
    noise = ROUNDING * eps * (terms + jnp.where(model.restoring, 0, unseen))
    bend = jnp.maximum(regularised, 0) / 2 if options.rules == "paper" else zero
    return merit._replace(
        start=objective + penalty,
        slope=jnp.where(probing, 0, slope),
        bend=jnp.where(probing, curvature / 2, bend),
        noise=jnp.where(probing, -noise - eps**0.5 * model.curvature, noise),
    )
