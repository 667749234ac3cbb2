"""Give a function both modes of differentiation, at every order at which it has either."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from jaxsqp.problem.autodiff.modes import NoDerivative, attempt, forward, reverse, substituted
from jaxsqp.sensitivity.operation import Arrays, Changes, Operation

Function = Callable[..., Sequence[Array]]


def in_either_mode(function: Function, *inputs: Any) -> list[Array]:
    """The results of a function that closes over no tracer."""
    return with_derivatives_of(function, function(*lax.stop_gradient(inputs)), *inputs)


def with_derivatives_of(function: Function, results: Arrays, *inputs: Any) -> list[Array]:
    """The same, for results that are already known."""
    return _Differentiable(function)(len(results), *results, *inputs)


def differential(function: Function, results: Arrays, inputs: Arrays, tangents: Changes) -> Changes:
    """The tangents of its results. The mode is chosen, or refused, only once they are used."""
    moving = tuple(i for i, tangent in enumerate(tangents) if tangent is not None)
    smooth = tuple(i for i, a in enumerate(results) if jnp.issubdtype(a.dtype, jnp.inexact))
    if not moving or not smooth:
        return [None] * len(results)
    operands = *(lax.stop_gradient(results[i]) for i in smooth), *inputs
    linear = _Differential(function, moving, smooth)
    found = iter(linear(len(smooth), *operands, *(tangents[i] for i in moving)))
    return [next(found) if i in smooth else None for i in range(len(results))]


@dataclasses.dataclass(frozen=True)
class _Differentiable(Operation):
    """Of a function's results and then its inputs."""

    function: Function

    def tangent(self, operands: Arrays, results: Arrays, tangents: Changes) -> Changes:
        count = len(results)
        return differential(self.function, results, operands[count:], tangents[count:])


@dataclasses.dataclass(frozen=True)
class _Differential(Operation):
    """Of a function's smooth results, its inputs, and the tangents of those that move."""

    function: Function
    moving: tuple[int, ...]
    smooth: tuple[int, ...]

    def value(self, count: int, operands: Arrays) -> Arrays:
        return self._forward(*operands[count:])

    def value_now(self, count: int, operands: Arrays) -> Arrays:
        try:
            return self.value(count, operands)
        except NoDerivative:  # an error would take with it the derivatives that do exist
            return [jnp.full_like(result, jnp.nan) for result in operands[:count]]

    def tangent(self, operands: Arrays, results: Arrays, tangents: Changes) -> Changes:
        count = len(results)
        return differential(self._forward, results, operands[count:], tangents[count:])

    def cotangent(self, operands: Changes, cotangents: Changes) -> Changes:
        known, count = len(operands) - len(self.moving), len(self.smooth)
        used = tuple(i for i, c in zip(self.smooth, cotangents, strict=True) if c is not None)
        given = [cotangent for cotangent in cotangents if cotangent is not None]
        transposed = dataclasses.replace(self, smooth=used)._reverse
        return [None] * known + in_either_mode(transposed, *operands[count:known], *given)

    def _forward(self, *operands: Array) -> Arrays:
        return self._product(forward, operands, len(self.moving))

    def _reverse(self, *operands: Array) -> Arrays:
        return self._product(reverse, operands, len(self.smooth))

    def _product(self, mode: Function, operands: Arrays, seeds: int) -> Arrays:
        def product(*operands: Array) -> Arrays:
            return mode(*self._restricted(operands[:-seeds]), list(operands[-seeds:]))

        try:
            return jaxpr_as_fun(attempt(product, *operands, closures=())[0])(*operands)
        except NoDerivative as error:
            raise NoDerivative(
                f"JAX cannot take this derivative of the solution: {error}."
            ) from error

    def _restricted(self, inputs: Arrays) -> tuple[Function, list[Array]]:
        def function(moved: Arrays) -> list[Array]:
            results = self.function(
                *substituted(inputs, dict(zip(self.moving, moved, strict=True)))
            )
            return [results[i] for i in self.smooth]

        return function, [inputs[i] for i in self.moving]


@dataclasses.dataclass(frozen=True)
class Refused(Operation):
    """Tangents that cannot be had, as a linear map of those that they would depend on."""

    message: str

    def value(self, count: int, operands: Arrays) -> Arrays:
        raise NoDerivative(self.message)

    def value_now(self, count: int, operands: Arrays) -> Arrays:
        return jax.tree.map(lambda result: jnp.full_like(result, jnp.nan), operands[:count])

    def tangent(self, operands: Arrays, results: Arrays, tangents: Changes) -> Changes:
        return self(len(results), *results, *(t for t in tangents if t is not None))

    def cotangent(self, operands: Changes, cotangents: Changes) -> Changes:
        raise NoDerivative(self.message)
