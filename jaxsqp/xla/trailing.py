"""A `vmap` that keeps its axis last in every intermediate array.

JAX's own moves it to the front wherever two operands disagree. A model that picks scalars out of
a state and stacks them again then has loops of one entry innermost. With the batch there, each
such loop is over contiguous entries.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, jaxpr_as_fun

from jaxsqp.jaxprs.queries import closed, equations, kind_of, pruned, shape_of
from jaxsqp.xla.hints import APART, apart
from jaxsqp.xla.pads import Pieces
from jaxsqp.xla.varying import axes_of, explicit_mesh

#: These move the axis only if some operand lacks it, so each is given it.
_ELEMENTWISE = "add add_any sub mul div max min pow atan2 select_n eq ne lt le gt ge and or"
#: These hold no function but a plain jaxpr, and have no effects.
_NESTED = "jit cond reduce scatter scatter-add"


class _Value(NamedTuple):
    array: Any
    mapped: bool

    def spread(self, size: int) -> Array:
        """With the last axis, whether it had one or not."""
        if self.mapped:
            return self.array
        shape = jnp.shape(self.array)
        return lax.broadcast_in_dim(self.array, (*shape, size), tuple(range(len(shape))))


def vmap_last(function: Callable[..., Any], arrays: Sequence[Any], mapped: Sequence[bool]) -> Any:
    """`function(*arrays)` along the last axis of those that are `mapped`, and of every result."""
    values, axes = list(map(_Value, arrays, mapped)), tuple(-1 if m else None for m in mapped)
    if axes_of(arrays) or explicit_mesh(arrays):
        return jax.vmap(function, axes, -1)(*arrays)
    single = (array[..., 0] if has_axis else array for array, has_axis in values)
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*single)
    if program.effects or not all(map(_is_plain, equations(program))):
        results = jax.vmap(jaxpr_as_fun(program), axes, -1)(*arrays)
    else:
        size = next(array.shape[-1] for array, has_axis in values if has_axis)
        results = [value.spread(size) for value in _evaluate(pruned(program), values, size)]
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _is_plain(equation: JaxprEqn) -> bool:
    arrays = [*equation.invars, *equation.outvars]
    nested = any(equations(tuple(equation.params.values())))
    return (
        (not nested or equation.primitive.name in _NESTED.split())
        and all(kind_of(array) in "biuf" for array in arrays)
        and not axes_of([array.aval for array in arrays])
    )


def _evaluate(program: ClosedJaxpr, inputs: list[_Value], size: int) -> list[_Value]:
    jaxpr, constants = program.jaxpr, [_Value(constant, False) for constant in program.consts]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], constants + inputs, strict=True))
    sums: dict[Any, Pieces] = {}  # those that are joined only when they are read

    def read(atom: Any) -> _Value:
        if isinstance(atom, Literal):
            return _Value(atom.val, False)
        if atom not in known:
            known[atom] = _Value(sums[atom].joined(), True)
        return known[atom]

    def as_pieces(equation: JaxprEqn) -> Pieces | None:
        if equation.primitive.name == "pad":
            (array, has_axis), (filling, _) = map(read, equation.invars)
            if has_axis and not isinstance(filling, jax.core.Tracer) and filling == 0:
                return Pieces.of_pad(array, (*equation.params["padding_config"], (0, 0, 0)))
        if equation.primitive.name == "add_any":
            lazy = [sums.get(a) if not isinstance(a, Literal) else None for a in equation.invars]
            for first, second, atom in zip(lazy, lazy[::-1], equation.invars[::-1], strict=True):
                if first:
                    alike = second and second.axis == first.axis
                    return first.plus(second if second and alike else read(atom).spread(size))
        return None

    for equation in jaxpr.eqns:
        if pieces := as_pieces(equation):
            sums[equation.outvars[0]] = pieces
        else:
            with equation.ctx.manager:
                results = _apply(equation, list(map(read, equation.invars)), size)
            known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(equation: JaxprEqn, inputs: list[_Value], size: int) -> list[_Value]:
    name, params, arrays = equation.primitive.name, equation.params, [v.array for v in inputs]

    def bind(*arrays: Any) -> list[Any]:
        results = equation.primitive.bind(*arrays, **params)
        return results if equation.primitive.multiple_results else [results]

    if not any(value.mapped for value in inputs):
        return [_Value(result, False) for result in bind(*arrays)]
    if name == "jit" and params["name"] != APART:
        return _evaluate(closed(params["jaxpr"]), inputs, size)
    shape = *shape_of(equation.outvars[0]), size
    if name == "jit":
        results = [apart(arrays[0])]
    elif name in _ELEMENTWISE.split():
        results = bind(*(jnp.broadcast_to(value.spread(size), shape) for value in inputs))
    elif name in ("concatenate", "stack"):
        results = bind(*(value.spread(size) for value in inputs))
    elif name == "broadcast_in_dim":
        axes = *params["broadcast_dimensions"], len(shape) - 1
        results = [lax.broadcast_in_dim(arrays[0], shape, axes)]
    elif name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        results = [lax.reshape(arrays[0], shape)]
    elif name == "transpose":
        results = [lax.transpose(arrays[0], (*params["permutation"], len(shape) - 1))]
    else:
        results = jax.vmap(bind, tuple(-1 if v.mapped else None for v in inputs), -1)(*arrays)
    return [_Value(result, True) for result in results]
