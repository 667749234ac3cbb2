"""The BFGS approximation of the Lagrangian's Hessian, with Powell's damping."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.sqp.model import Derivatives, Model, Scales
from jaxsqp.xla.lanes import all_finite, dot, ratio

DAMPING = 0.2  #: Powell's: the curvature along a step may fall to this share of the old one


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


def _updated(secant: Secant, x: Array, gradient: Array) -> Array:
    """The approximation that also fits the change in the Lagrangian's gradient up to x."""
    step, change = x - secant.x, gradient - secant.gradient
    expected = dot(secant.hessian, step[:, None])
    old, new = dot(step, expected), dot(step, change)
    share = jnp.where(new < DAMPING * old, ratio((1 - DAMPING) * old, old - new), 1)
    change = share * change + (1 - share) * expected
    gained = change[:, None] * ratio(change, dot(step, change))
    lost = expected[:, None] * ratio(expected, old)
    return jnp.where((old > 0) & all_finite(change), secant.hessian + gained - lost, secant.hessian)


def with_secant(secant: Secant, x: Array, at_x: Derivatives, multipliers: Array) -> Derivatives:
    """The derivatives at x, with the approximation as their Hessian."""
    return at_x.with_hessian(_updated(secant, x, _lagrangian_gradient(at_x, multipliers)))


def next_secant(last: Secant, model: Model, at_x: Derivatives, multipliers: Array) -> Secant:
    """For a step from the model's point that gave these multipliers."""
    gradient = _lagrangian_gradient(at_x, multipliers)
    steepest = jnp.maximum(last.steepest, jnp.abs(gradient) / model.variable_units)
    return Secant(at_x.matrices.hessian, model.x, gradient, steepest)


def _lagrangian_gradient(at_x: Derivatives, multipliers: Array) -> Array:
    return at_x.gradient + at_x.matrices.transpose_times(multipliers[: len(at_x.constraints)])
