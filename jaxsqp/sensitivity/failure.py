"""A failed solve has NaN for a derivative, but only where one is asked for."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.problem.tracing.trees import PyTree
from jaxsqp.sensitivity.operation import Arrays, Changes, Operation
from jaxsqp.xla.varying import axes_of, explicit_mesh


def spoilt(failed: Array, carrier: Array) -> Array:
    """Zero, with the derivative of the `carrier` where the solve failed, which is NaN."""
    zero = jnp.where(failed, carrier - lax.stop_gradient(carrier), 0)
    return jnp.where(jnp.isfinite(zero), zero, 0)


def gated(failed: Array, values: PyTree) -> PyTree:
    """The values, with no derivative where the solve failed: the functions may be NaN there."""

    def gate(value: Any) -> Any:
        # What devices share must keep the type that the functions were traced with.
        shared = axes_of(failed) - axes_of(value) or explicit_mesh(failed) != explicit_mesh(value)
        if shared or not jnp.issubdtype(jax.typeof(value).dtype, jnp.inexact):
            return value
        return jnp.where(failed, lax.stop_gradient(value), value)

    return jax.tree.map(gate, values)


def poison(failed: Array, tangent: Array) -> Array:
    """NaN where a failed solve meets a nonzero tangent or cotangent, and zero elsewhere."""
    return _Poison()(1, jnp.zeros_like(tangent), tangent, failed)[0]


@dataclasses.dataclass(frozen=True)
class _Poison(Operation):
    """It is not linear, but it is its own derivative and its own transpose."""

    def value(self, count: int, operands: Arrays) -> Arrays:
        zero, tangent, failed = operands
        return [jnp.where(failed & (tangent != 0), jnp.nan, zero)]

    def tangent(self, operands: Arrays, results: Arrays, tangents: Changes) -> Changes:
        return [None if tangents[1] is None else poison(operands[2], tangents[1])]

    def cotangent(self, operands: Changes, cotangents: Changes) -> Changes:
        return [None, poison(operands[2], cotangents[0]), None]
