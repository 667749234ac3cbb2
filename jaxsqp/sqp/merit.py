"""The merit function θ = f + max { λᵀc - ½ λᵀ diag(ν) λ : λ ∈ Λ } along one step.

With ν = 0 that is the paper's f + pᵀc + r‖c‖. With ν = 1 and no f it is ½ ‖violation‖².
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.linalg.matrices import ROUNDING
from jaxsqp.sqp.model import Model
from jaxsqp.sqp.qp.region import Region
from jaxsqp.sqp.qp.subproblem import QPStep
from jaxsqp.sqp.state import Origin
from jaxsqp.xla.lanes import dot, epsilon, norm_inf


class Merit(NamedTuple):
    """θ, its model `start + slope * ρ + bend * ρ²` along the step, and the limits of a search."""

    model: Model
    region: Region
    start: Array
    slope: Array
    bend: Array
    curvature: Array  #: dᵀW d
    noise: Array  #: the rounding error in θ, which the test forgives or, if negative, demands
    descends: Array  #: whether a search is worth making
    shortest: Array  #: the ρ below which it is not
    longest_correction: Array

    def __call__(self, objective: Array, values: Array) -> Array:
        return self.model.objective_weight * objective + self.region.penalty(values)

    def has_fallen(self, change: Array, length: Array) -> Array:
        """Armijo's test (3.3): whether θ fell by enough of what its model predicted."""
        predicted = jnp.minimum(length * (self.slope + length * self.bend), 0)
        return change <= self.model.parameters.sufficient_decrease * predicted + self.noise


def merit_along(model: Model, region: Region, step: QPStep, origin: Origin) -> Merit:
    """The merit function for a step, with a radius that makes it descend."""
    d, eps, paper = step.direction, epsilon(model.x), model.instances.options.rules == "paper"
    curvature, gain = dot(d, model.system.hessian_times(d)), dot(model.gradient, d)
    regularised = curvature + step.delta * dot(d, d)
    if not paper:
        # H may curve down across the active rows. If the step mends any, r makes up for that.
        unit = ((region.radius > 0) & ~model.soft).astype(d.dtype)
        norm = region._replace(shift=jnp.zeros_like(unit), radius=unit, nu=None)
        fall = norm.change(step.values, model.values)
        excess = gain + region.change(model.values, step.values) - regularised / 2
        extra = jnp.where((regularised < 0) & (fall > 0), jnp.maximum(excess / fall, 0), 0)
        region = region._replace(radius=region.radius + unit * extra)
    objective, penalty = model.objective_weight * model.at_x.objective, region.penalty(model.values)
    slope = gain + region.change(model.values, step.values)

    sizes = jnp.abs(region.shift) + region.radius
    if region.nu is not None:
        sizes += region.nu * model.excess(model.values)
    touching = jnp.where(model.values > -(eps**0.5) * model.norms, model.norms, 0)
    terms = abs(objective) + abs(penalty) + dot(jnp.abs(model.gradient), 1) + dot(sizes, touching)
    # Near a minimum at zero, as of log(1 + x²), the terms that were rounded no longer show.
    unseen = jnp.maximum(model.hessian_norm, jnp.minimum(origin.objective_scale, 1))
    noise, size = ROUNDING * eps * (terms + model.objective_weight * unseen), norm_inf(d)
    bend = jnp.maximum(regularised, 0) / 2 if paper else jnp.zeros_like(slope)
    limits = slope <= noise, eps / size, size
    return Merit(model, region, objective + penalty, slope, bend, curvature, noise, *limits)
