"""The user's functions on a flat x, and their values as one program."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.problem.tracing.program import Program, Recorder, staged
from jaxsqp.problem.tracing.trees import PyTree, Shape, flatten, with_arrays
from jaxsqp.xla.varying import axes_of, varying, vector_type

NAMES = ("fun", "eq", "ineq")
_ARRAYS = float | complex | np.ndarray | np.generic | Array


class Functions(NamedTuple):
    fun: Callable[..., Any]
    eq: Callable[..., PyTree] | None
    ineq: Callable[..., PyTree] | None
    has_aux: bool = False
    #: If `fun` gives residuals: whether their squares are summed, or they go before the equalities.
    squares: Literal["summed", "stacked"] | None = None


@dataclasses.dataclass(frozen=True)
class Aux:
    """The second result of `fun`."""

    program: Program
    tree: Any


class Flat:
    """The functions as maps from a vector x, and the arrays in `args`, to vectors."""

    def __init__(self, functions: Functions, shape: Shape, args: tuple[Any, ...]) -> None:
        _check(functions, args)
        self._functions, self._shape = functions, shape
        self.stacked = functions.squares == "stacked"
        self._tree: Any
        self._leaves, self._tree = jax.tree.flatten(args)
        self.arrays = [leaf for leaf in self._leaves if _is_data(leaf)]

    def vector(self, name: str, x: Array, *arrays: Array) -> Array:
        """The result of one function."""
        return varying(flatten(self.result(name, x, *arrays)[0], x.dtype), axes_of(x))

    def result(self, name: str, x: Array, *arrays: Array) -> tuple[PyTree, PyTree]:
        """The same in its own shape, and anything auxiliary."""
        functions, supply = self._functions, iter(arrays)
        args = self._tree.unflatten(next(supply) if _is_data(a) else a for a in self._leaves)

        def call(function: Callable[..., Any]) -> Any:
            return function(self._shape.restore(x), *args)

        def first() -> tuple[PyTree, PyTree]:
            return _pair(call(functions.fun)) if functions.has_aux else (call(functions.fun), None)

        def residuals(value: PyTree) -> Array:
            if not (vector := flatten(_real("residuals", value), x.dtype)).size:
                raise TypeError("residuals returned nothing. It must return an array or a pytree.")
            return vector

        if name != "fun":
            function = getattr(functions, name)
            rows = None if function is None else _real(name, call(function))
            return (residuals(first()[0]), rows) if self.stacked and name == "eq" else rows, None
        if self.stacked:
            return jnp.zeros_like(x[0]), first()[1] if functions.has_aux else None
        value, aux = first()
        return jnp.sum(residuals(value) ** 2) / 2 if functions.squares else _scalar(value), aux


class Traced(NamedTuple):
    x: Array  #: the start, typed to vary between devices wherever the functions do
    values: Program  #: the objective, the equalities and the inequalities
    aux: Aux | None
    eq: Shape
    ineq: Shape
    squares: int  #: how many residuals go before the equalities
    recorder: Recorder


def trace(flat: Flat, x: Array, others: PyTree) -> Traced:
    """Call each function. It is done at every solve, so a changed closure is never stale.

    It is done again if the functions show that x will be spread over more devices than it and the
    `others` are.
    """
    like = vector_type(x, others, flat.arrays)
    found: list[Any] = []

    def everything(x: Array, *arrays: Array) -> tuple[Any, PyTree]:
        (objective, aux), (eq, _), (ineq, _) = (flat.result(name, x, *arrays) for name in NAMES)
        check_sizes("rows or residuals", (eq, ineq))
        squares, given = (eq[0].size, eq[1]) if flat.stacked else (0, eq)
        found[:] = Shape.of(given), Shape.of(ineq), squares
        values = jnp.asarray(objective, x.dtype), flatten(eq, x.dtype), flatten(ineq, x.dtype)
        return varying((values, aux), axes_of(x))

    recorder = Recorder(varying(flat.arrays, axes_of(x)))
    program, (_, aux_shapes) = staged(everything, like, *recorder.arguments)
    x = varying(x, axes_of(program.out_avals[:3]))
    if vector_type(x, others, flat.arrays, program.consts) != like:
        return trace(flat, x, (others, program.consts))
    values, aux = recorder.record(program), None
    if aux_shapes is not None:
        extra = values.only(range(3, len(program.out_avals)))
        values, aux = values.only(range(3)), Aux(extra, jax.tree.structure(aux_shapes))
    return Traced(x, values, aux, found[0], found[1], found[2], recorder)


def _is_data(leaf: Any) -> bool:
    return isinstance(leaf, _ARRAYS)


def _check(functions: Functions, args: Any) -> None:
    if not isinstance(args, tuple):
        raise TypeError(
            f"args must be a tuple, not {type(args).__name__}. For one argument, write args=(a,)."
        )
    first = "residuals" if functions.squares else "fun"
    for name, function in zip((first, *NAMES[1:]), functions, strict=False):
        if not callable(function) and (function is not None or name == first):
            raise TypeError(
                f"{name} must be one function, called as {name}(x, *args), not "
                f"{type(function).__name__}. Several constraints go in its result."
            )


def check_sizes(name: str, arrays: PyTree) -> None:
    """Refuse a symbolic number of these."""
    if any(jax.export.is_symbolic_dim(np.size(leaf)) for leaf in jax.tree.leaves(arrays)):
        raise ValueError(
            f"jaxsqp needs a fixed number of {name}, not a symbolic one. Under jax.export only a "
            "batch may have a symbolic size, and data that the functions reduce to a fixed one. "
            "Export once for each size, or pad to the largest."
        )


def _pair(result: Any) -> tuple[Any, PyTree]:
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise TypeError("With has_aux=True, fun must return a pair: (value, aux).")
    for leaf in jax.tree.leaves(result[1]):
        if not isinstance(leaf, _ARRAYS | int):
            raise TypeError(f"aux must be a pytree of arrays or numbers, but holds {leaf!r}.")
    return result[0], jax.tree.map(jnp.asarray, result[1])


def _scalar(value: Any) -> Any:
    if value is None:
        raise TypeError("fun returned None. It must return a scalar.")
    if not jax.tree_util.all_leaves([value]):
        raise TypeError(
            f"fun must return a scalar, not a {type(value).__name__}. To return (value, aux), "
            "pass has_aux=True."
        )
    if np.shape(value) != ():
        raise TypeError(
            f"fun must return a scalar, not the shape {np.shape(value)}. "
            "Reduce it to one number, for instance with jnp.sum."
        )
    return _real("fun", value)


def _real(name: str, result: PyTree) -> PyTree:
    result = with_arrays(result)
    for leaf in jax.tree.leaves(result):
        kind = jnp.result_type(leaf) if isinstance(leaf, _ARRAYS | int) else None
        if kind is None or kind.kind in "bc":
            raise TypeError(
                f"{name} returned {type(leaf).__name__ if kind is None else kind} values. It must "
                "return real numbers: write a == b or a <= b as a - b."
            )
    return result
