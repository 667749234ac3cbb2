"""The BFGS approximation of the Lagrangian's Hessian, with Powell's damping."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.sqp.instances import Derivatives
from jaxsqp.sqp.model import Model, Scales
from jaxsqp.xla.lanes import dot, every, ratio


class Secant(NamedTuple):
    """The approximation, in the user's units, and the point from which the last step left."""

    hessian: Array
    x: Array
    gradient: Array  #: of the Lagrangian there, with the multipliers that the step gave
    #: The largest that each entry of that has been, over its unit: curvature that was really met.
    steepest: Array


def no_secant(x: Array) -> Secant:
    """A placeholder, until the scales are known."""
    return Secant(jnp.zeros_like(x, shape=(len(x), *x.shape)), x, 0 * x, 0 * x)


def first_secant(last: Secant, x: Array, scales: Scales) -> Secant:
    """The identity, in scaled units."""
    diagonal = scales.objective / scales.variables / scales.variables
    hessian = jnp.where(jnp.eye(len(x), dtype=bool)[:, :, None], diagonal, 0)
    return Secant(hessian, x, 0 * x, last.steepest)


def with_secant(
    secant: Secant, x: Array, at_x: Derivatives, multipliers: Array, damping: float
) -> Derivatives:
    """The derivatives, with a W that also fits the change in the Lagrangian's gradient up to x."""
    step, change = x - secant.x, at_x.lagrangian_gradient(multipliers) - secant.gradient
    expected = dot(secant.hessian, step[:, None])
    old, new = dot(step, expected), dot(step, change)
    share = jnp.where(new < damping * old, ratio((1 - damping) * old, old - new), 1)
    change = share * change + (1 - share) * expected
    gained = change[:, None] * ratio(change, dot(step, change))
    lost = expected[:, None] * ratio(expected, old)
    sound = (old > 0) & every(jnp.isfinite(change))
    hessian = jnp.where(sound, secant.hessian + gained - lost, secant.hessian)
    return at_x._replace(matrices=at_x.matrices.with_hessian(hessian))


def next_secant(last: Secant, model: Model, multipliers: Array) -> Secant:
    """For a step from the model's point that gave these multipliers."""
    gradient = model.at_x.lagrangian_gradient(multipliers)
    steepest = jnp.maximum(last.steepest, jnp.abs(gradient) / model.variable_units)
    return Secant(model.at_x.matrices.hessian, model.x, gradient, steepest)
