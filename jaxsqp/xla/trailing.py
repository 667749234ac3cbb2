"""A `vmap` that keeps its axis last in every intermediate array.

JAX's own moves it to the front wherever two operands disagree. A model that picks scalars out of
a state and stacks them again then has loops of one entry innermost. With the batch there, each
such loop is over contiguous entries.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun

from jaxsqp.jaxprs.builder import Atom, Builder, call_program, is_inlined, operation
from jaxsqp.jaxprs.interpreter import interpret
from jaxsqp.jaxprs.queries import closed, live, shape_of
from jaxsqp.jaxprs.rewriting import as_function
from jaxsqp.xla.pads import Pieces
from jaxsqp.xla.varying import axes_of, explicit_mesh

#: These move the axis only if some operand lacks it, so each is given it.
_ELEMENTWISE = "add add_any sub neg mul div max min pow atan2 select_n eq ne lt le gt ge and or"


def vmap_last(function: Callable[..., Any], arrays: Sequence[Any], mapped: Sequence[bool]) -> Any:
    """`function(*arrays)` along the last axis of those that are `mapped`, and of every result."""
    axes = tuple(-1 if has_axis else None for has_axis in mapped)
    if axes_of(arrays) or explicit_mesh(arrays):
        return jax.vmap(function, axes, -1)(*arrays)
    pairs = list(zip(map(jax.typeof, arrays), mapped, strict=True))
    single = (aval.update(shape=aval.shape[:-1]) if has_axis else aval for aval, has_axis in pairs)
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*single)
    program = live(program)
    if program.effects or axes_of([result.aval for e in program.eqns for result in e.outvars]):
        results = jax.vmap(jaxpr_as_fun(program), axes, -1)(*arrays)
    else:
        mapper = _Mapper(next(aval.shape[-1] for aval, has_axis in pairs if has_axis))
        outputs = mapper.run(program, list(map(_Value, map(mapper.input, arrays), mapped)))
        results = mapper.evaluate([mapper.spread(mapper.joined(value)) for value in outputs])
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def vmap_sharing(function: Callable[..., Any], axes: Sequence[int | None], *arrays: Any) -> Any:
    """JAX's `vmap`, to a last axis. That has size one in a matrix that reads no mapped array."""

    def split(*arrays: Any) -> Any:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arrays)
        mapped = [axis is not None for axis in axes]
        reads = interpret(program, mapped, lambda e, m: [any(m)] * len(e.outvars), lambda *_: False)
        pairs = zip(call_program(program, arrays), reads, strict=True)
        parts = [(a, None) if varies or a.ndim != 2 else (None, a) for a, varies in pairs]
        tree = jax.tree.structure(shapes)
        return tuple(jax.tree.unflatten(tree, part) for part in zip(*parts, strict=True))

    parts = jax.vmap(split, tuple(axes), (-1, None))(*arrays)
    return jax.tree.map(
        lambda own, shared: own if shared is None else shared[..., None],
        *parts,
        is_leaf=lambda leaf: leaf is None,
    )


class _Value(NamedTuple):
    atom: Atom
    mapped: bool


class _Mapper(Builder):
    """Builds the mapped program. A sum of `Pieces` is joined only when it is read."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self._size = size

    def run(self, program: ClosedJaxpr, inputs: Sequence[Any]) -> list[Any]:
        return interpret(program, inputs, self._apply, lambda *c: _Value(self.input(*c), False))

    def joined(self, value: _Value | Pieces) -> _Value:
        return _Value(value.joined(self), True) if isinstance(value, Pieces) else value

    def spread(self, value: _Value) -> Atom:
        """With the last axis, whether it had one or not."""
        spread = functools.partial(_spread, size=self._size)
        return value.atom if value.mapped else self.call(_spread, spread, value.atom)[0]

    def _apply(self, equation: JaxprEqn, inputs: list[Any]) -> Sequence[_Value | Pieces]:
        if is_inlined(equation):
            return self.run(closed(equation.params["jaxpr"]), inputs)
        if pieces := self._as_pieces(equation, inputs):
            return [pieces]
        atoms, mapped = zip(*map(self.joined, inputs), strict=True) if inputs else ((), ())
        if not any(mapped):
            return [_Value(result, False) for result in self.add(equation, list(atoms))]
        rule = functools.partial(_batched, equation, mapped, self._size)
        return [_Value(a, True) for a in self.call((operation(equation), mapped), rule, *atoms)]

    def _as_pieces(self, equation: JaxprEqn, inputs: list[Any]) -> Pieces | None:
        if equation.primitive.name == "pad":
            (array, has_axis), (filling, _) = map(self.joined, inputs)
            if has_axis and getattr(filling, "val", None) == 0:
                return Pieces.of_pad(array, equation.params["padding_config"])
        if equation.primitive.name == "add_any":
            for first, second in inputs, inputs[::-1]:
                if isinstance(first, Pieces):
                    alike = isinstance(second, Pieces) and second.axis == first.axis
                    return first.plus(second if alike else self.spread(self.joined(second)))
        return None


def _spread(array: Array, size: int) -> Array:
    return lax.broadcast_in_dim(array, (*array.shape, size), tuple(range(array.ndim)))


def _batched(equation: JaxprEqn, mapped: Sequence[bool], size: int, *arrays: Array) -> Any:
    """The results of one equation, with the axis last."""
    name, params = equation.primitive.name, equation.params
    shape = *shape_of(equation.outvars[0]), size
    last, bind = len(shape) - 1, functools.partial(equation.primitive.bind, **params)
    spread = (a if m else _spread(a, size) for a, m in zip(arrays, mapped, strict=True))
    if name in _ELEMENTWISE.split():
        scalars = name not in ("add_any", "select_n")  # the others take them as they are
        whole = (jnp.broadcast_to(array, shape) for array in spread)
        pairs = zip(arrays, whole, strict=True)
        return bind(*(a if scalars and not a.ndim else b for a, b in pairs))
    if name in ("concatenate", "stack"):
        return bind(*spread)
    if name == "broadcast_in_dim":
        return lax.broadcast_in_dim(arrays[0], shape, (*params["broadcast_dimensions"], last))
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return lax.reshape(arrays[0], shape)
    if name == "slice":
        strides = params["strides"] and (*params["strides"], 1)
        starts, limits = (*params["start_indices"], 0), (*params["limit_indices"], size)
        return lax.slice(arrays[0], starts, limits, strides)
    if name == "transpose":
        return lax.transpose(arrays[0], (*params["permutation"], last))
    if name == "gather" and not mapped[1]:
        numbers = params["dimension_numbers"]
        numbers = numbers._replace(offset_dims=(*numbers.offset_dims, last))
        return bind(*arrays, dimension_numbers=numbers, slice_sizes=(*params["slice_sizes"], size))
    if name == "scatter-add" and not mapped[1]:
        (operand, _, updates), numbers = spread, params["dimension_numbers"]
        windows = *numbers.update_window_dims, updates.ndim - 1
        numbers = numbers._replace(update_window_dims=windows)
        return bind(operand, arrays[1], updates, dimension_numbers=numbers)
    axes = tuple(-1 if has_axis else None for has_axis in mapped)
    return jax.vmap(as_function(equation), axes, -1)(*arrays)
