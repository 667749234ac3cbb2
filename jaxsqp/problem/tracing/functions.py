"""The user's functions on a flat x, and their values as one program."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.problem.tracing.program import DataTable, Program, staged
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


class Shapes(NamedTuple):
    """Those in which the user knows the variables and the constraints."""

    x: Shape
    eq: Shape
    ineq: Shape


class Traced:
    """The functions, called on a flat x and the arrays in `args`. That is done at every solve, so
    a changed closure is never stale."""

    x: Array  #: the start, typed to vary between devices wherever the functions do
    values: Program  #: the objective, the equalities and the inequalities
    table: DataTable
    shapes: Shapes
    squares: int  #: how many residuals go before the equalities
    aux: Aux | None = None

    def __init__(
        self, functions: Functions, shape: Shape, args: tuple[Any, ...], x: Array, others: PyTree
    ) -> None:
        _check(functions, args)
        self._functions, self._shape, self._args = functions, shape, args
        self._stacked = functions.squares == "stacked"
        arrays, x = list(filter(_is_data, jax.tree.leaves(args))), varying(x, axes_of(others))
        while True:  # again, if the functions show that x will be spread over more devices
            like, self.table = (
                vector_type(x, others, arrays),
                DataTable(varying(arrays, axes_of(x))),
            )
            program, (_, aux) = staged(self._results, like, *self.table.arguments)
            x, others = varying(x, axes_of(program.out_avals[:3])), (others, program.consts)
            if vector_type(x, others, arrays) == like:
                break
        self.x, self.values = x, self.table.add(program)
        if aux is not None:
            extra = self.values.only(range(3, len(program.out_avals)))
            self.values, self.aux = self.values.only(range(3)), Aux(extra, jax.tree.structure(aux))

    def vector(self, name: str, arrays: Sequence[Array], x: Array) -> list[Array]:
        """The result of one function, which is called like a `Program`."""
        return [varying(flatten(self._result(name, x, *arrays)[0], x.dtype), axes_of(x))]

    def _results(self, x: Array, *arrays: Array) -> tuple[Any, PyTree]:
        """Those of all three, whose shapes are noted."""
        (objective, aux), (eq, _), (ineq, _) = (self._result(name, x, *arrays) for name in NAMES)
        check_sizes("rows or residuals", (eq, ineq))
        self.squares, given = (eq[0].size, eq[1]) if self._stacked else (0, eq)
        self.shapes = Shapes(self._shape, Shape.of(given), Shape.of(ineq))
        values = jnp.asarray(objective, x.dtype), flatten(eq, x.dtype), flatten(ineq, x.dtype)
        return varying((values, aux), axes_of(x))

    def _result(self, name: str, x: Array, *arrays: Array) -> tuple[PyTree, PyTree]:
        """That of one function in its own shape, and anything auxiliary."""
        functions, supply = self._functions, iter(arrays)
        args = jax.tree.map(lambda leaf: next(supply) if _is_data(leaf) else leaf, self._args)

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
            return (residuals(first()[0]), rows) if self._stacked and name == "eq" else rows, None
        if self._stacked:
            return jnp.zeros_like(x[0]), first()[1] if functions.has_aux else None
        value, aux = first()
        return jnp.sum(residuals(value) ** 2) / 2 if functions.squares else _scalar(value), aux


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
