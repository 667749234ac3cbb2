"""A primitive whose value, tangent and transpose are Python functions.

Unlike a `custom_jvp`, it keeps its rule when JAX splits the body of a `scan` for reverse mode,
and it can be linear. Each function is traced only if it is needed.
"""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec

from jaxsqp.jaxprs.context import TraceContext

Arrays = Sequence[Array]
Changes = Sequence[Any]  #: arrays, with None for each that is zero


class Operation:
    """Its results have the types of its first `count` operands, and by default their values."""

    def __call__(self, count: int, *operands: Any) -> list[Array]:
        return _operation.bind(
            *operands, operation=self, count=count, settings=TraceContext.current()
        )

    def value(self, count: int, operands: Arrays) -> Arrays:
        return operands[:count]

    def value_now(self, count: int, operands: Arrays) -> Arrays:
        """The value outside `jit`, where it is computed even if nothing uses it."""
        return self.value(count, operands)

    def tangent(self, operands: Arrays, results: Arrays, tangents: Changes) -> Changes:
        """The tangents of the results, given those of the operands."""
        raise NotImplementedError

    def cotangent(self, operands: Changes, cotangents: Changes) -> Changes:
        """The cotangents of the operands that it is linear in, which are given as None."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class _Mapped(Operation):
    """An operation under `vmap`."""

    inner: Operation
    axes: tuple[int | None, ...]
    name: Hashable  #: for collectives

    def _vmap(self, function: Callable[..., Any], axes: Any) -> Callable[..., Any]:
        return jax.vmap(function, axes, axis_name=self.name)

    def value(self, count: int, operands: Arrays) -> Arrays:
        return self._vmap(lambda *each: self.inner.value(count, each), self.axes)(*operands)

    def value_now(self, count: int, operands: Arrays) -> Arrays:
        return self._vmap(lambda *each: self.inner.value_now(count, each), self.axes)(*operands)

    def tangent(self, operands: Arrays, results: Arrays, tangents: Changes) -> Changes:
        mapped = self._vmap(self.inner.tangent, (self.axes, 0, self.axes))
        found = mapped(self._whole(operands), self._whole(results), self._whole(tangents))
        return [_placed(tangent, _split(results)) for tangent in found]

    def cotangent(self, operands: Changes, cotangents: Changes) -> Changes:
        mapped = self._vmap(self.inner.cotangent, (self.axes, 0))
        pairs = zip(mapped(self._whole(operands), self._whole(cotangents)), self.axes, strict=True)
        return [
            _placed(c, _split(cotangents)) if c is None or k == 0 else c.sum(0) for c, k in pairs
        ]

    def _whole(self, arrays: Changes) -> tuple[Any, ...]:
        """Over an explicit mesh axis, `vmap` fails on many values that were traced with no mesh."""
        pairs = zip(arrays, self.axes, strict=False)
        return tuple(array if axis is None else _placed(array, None) for array, axis in pairs)


def _split(arrays: Changes) -> Any:
    """The sharding of these arrays, whose first axes are split alike over an explicit mesh."""
    return next(jax.typeof(array).sharding for array in arrays if array is not None)


def _placed(array: Any, like: Any) -> Any:
    """The array, with its first axis split as in this sharding, or else whole."""
    own: Any = None if array is None else jax.typeof(array).sharding
    first = None if like is None else like.spec[0]
    if array is None or own.spec[0] == first:
        return array
    meshed = own if first is None else like  # an array that is not split may have no mesh
    return jax.sharding.reshard(array, meshed.update(spec=PartitionSpec(first, *own.spec[1:])))


def _change(tangent: Any) -> Any:
    if type(tangent) is ad.Zero or not jnp.issubdtype(jax.typeof(tangent).dtype, jnp.inexact):
        return None
    return jnp.asarray(tangent)


def _jvp(operands: Arrays, tangents: Arrays, **params: Any) -> tuple[Arrays, Changes]:
    results, changes = _operation.bind(*operands, **params), list(map(_change, tangents))
    found: Changes = [None] * len(results)
    if any(change is not None for change in changes):
        with params["settings"].restored():
            found = params["operation"].tangent(operands, results, changes)
    zeros = (ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results)
    return results, [zero if t is None else t for t, zero in zip(found, zeros, strict=True)]


def _transpose(cotangents: Arrays, *operands: Any, **params: Any) -> Changes:
    known = [None if ad.is_undefined_primal(operand) else operand for operand in operands]
    changes = list(map(_change, cotangents))
    if all(change is None for change in changes):
        return [None] * len(operands)
    with params["settings"].restored():
        found = params["operation"].cotangent(known, changes)
    return [part if given is None else None for part, given in zip(found, known, strict=True)]


def _batch(
    level: Any,
    operands: Arrays,
    axes: Sequence[Any],
    *,
    operation: Operation,
    count: int,
    **rest: Any,
) -> tuple[Arrays, Sequence[int | None]]:
    if any(axis is not None for axis in axes):
        fronts = tuple(0 if i < count or a is not None else None for i, a in enumerate(axes))
        operands = jax.vmap(lambda *each: each, tuple(axes), fronts)(*operands)
        operation, axes = _Mapped(operation, fronts, level.name), fronts
    return _operation.bind(*operands, operation=operation, count=count, **rest), axes[:count]


def _evaluate(*operands: Array, operation: Operation, count: int, settings: TraceContext) -> Arrays:
    with settings.restored():
        return list(operation.value_now(count, operands))


def _lower(
    ctx: Any, *operands: Any, operation: Operation, count: int, settings: TraceContext
) -> Any:
    with settings.restored():
        program = jax.make_jaxpr(lambda *each: list(operation.value(count, each)))(*ctx.avals_in)
        # A function's ordered prints have no place in the order of its derivative's.
        apart = ctx.replace(tokens_in=mlir.TokenSet.create(list(program.effects)))
        return mlir.lower_fun(jaxpr_as_fun(program))(apart, *operands)


_operation = Primitive("jaxsqp_operation")
_operation.multiple_results = True
_operation.def_impl(_evaluate)
_operation.def_abstract_eval(lambda *avals, count, **_: avals[:count])
ad.primitive_jvps[_operation] = _jvp
ad.primitive_transposes[_operation] = _transpose
batching.fancy_primitive_batchers[_operation] = _batch
mlir.register_lowering(_operation, _lower)
