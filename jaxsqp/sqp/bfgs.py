"""The BFGS approximation of the Lagrangian's Hessian, with Powell's damping."""

import dataclasses
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from jaxsqp.linalg.matrix_free import MatrixFree, Product
from jaxsqp.sqp.instances import Derivatives
from jaxsqp.sqp.lbfgs import Pairs
from jaxsqp.sqp.model import Model, Scales
from jaxsqp.xla.lanes import dot, every, ratio, select


class Secant(NamedTuple):
    """The approximation, in the user's units, and the point from which the last step left."""

    hessian: Array | Pairs
    x: Array
    gradient: Array  #: of the Lagrangian there, with the multipliers that the step gave
    #: The largest that each entry of that has been, over its unit: curvature that was really met.
    steepest: Array


def no_secant(x: Array, limited: bool) -> Secant:
    """A placeholder, until the scales are known."""
    hessian = Pairs.none(0 * x) if limited else jnp.zeros_like(x, shape=(len(x), *x.shape))
    return Secant(hessian, x, 0 * x, 0 * x)


def first_secant(last: Secant, x: Array, scales: Scales) -> Secant:
    """The identity, in scaled units."""
    diagonal = scales.objective / scales.variables / scales.variables
    if isinstance(last.hessian, Pairs):
        return Secant(Pairs.none(diagonal), x, 0 * x, last.steepest)
    hessian = jnp.where(jnp.eye(len(x), dtype=bool)[:, :, None], diagonal, 0)
    return Secant(hessian, x, 0 * x, last.steepest)


def with_secant(
    secant: Secant, x: Array, at_x: Derivatives, multipliers: Array, damping: float
) -> Derivatives:
    """The derivatives, with a W that also fits the change in the Lagrangian's gradient up to x."""
    step, change = x - secant.x, at_x.lagrangian_gradient(multipliers) - secant.gradient
    last = secant.hessian
    expected = last(step) if isinstance(last, Pairs) else dot(last, step[:, None])
    old, new = dot(step, expected), dot(step, change)
    share = jnp.where(new < damping * old, ratio((1 - damping) * old, old - new), 1)
    change = share * change + (1 - share) * expected
    sound = (old > 0) & every(jnp.isfinite(change))
    if isinstance(last, Pairs):
        pairs = select(sound, last.updated(step, change), last)
        matrices = cast(MatrixFree, at_x.matrices.with_hessian(pairs.diagonal))
        return at_x._replace(matrices=dataclasses.replace(matrices, times=cast(Product, pairs)))
    gained = change[:, None] * ratio(change, dot(step, change))
    lost = expected[:, None] * ratio(expected, old)
    hessian = jnp.where(sound, last + gained - lost, last)
    return at_x._replace(matrices=at_x.matrices.with_hessian(hessian))


def next_secant(last: Secant, model: Model, multipliers: Array) -> Secant:
    """For a step from the model's point that gave these multipliers."""
    gradient, matrices = model.at_x.lagrangian_gradient(multipliers), model.at_x.matrices
    steepest = jnp.maximum(last.steepest, jnp.abs(gradient) / model.variable_units)
    hessian = cast(Pairs, matrices.times) if isinstance(matrices, MatrixFree) else matrices.hessian
    return Secant(hessian, model.x, gradient, steepest)
