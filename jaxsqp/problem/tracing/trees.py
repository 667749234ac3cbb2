"""Pytrees to flat vectors and back: the start, the bounds and the constraints."""

import dataclasses
import math
import numbers
import textwrap
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.notices import warn

PyTree = Any


@dataclasses.dataclass(frozen=True)
class Shape:
    """The structure of a pytree and the shapes of its leaves. Unlike a closure, it compares."""

    tree: Any
    leaves: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, pytree: PyTree) -> "Shape":
        leaves, tree = jax.tree.flatten(pytree)
        return cls(tree, tuple(np.shape(leaf) for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.leaves))

    def __str__(self) -> str:
        if self.tree == jax.tree.structure(0):
            return f"the shape {self.leaves[0]}"
        parts = str(self.tree).removeprefix("PyTreeDef(")[:-1], str(list(self.leaves))
        tree, leaves = (textwrap.shorten(part, 200) for part in parts)
        return f"the structure {tree} with the shapes {leaves}"

    def restore(self, vector: Array) -> PyTree:
        """The pytree whose entries lie along the vector's last axis."""
        leaves, start = [], 0
        for shape in self.leaves:
            end = start + math.prod(shape)
            leaves.append(vector[..., start:end].reshape(vector.shape[:-1] + shape))
            start = end
        return self.tree.unflatten(leaves)


def flatten(pytree: PyTree, dtype: np.dtype) -> Array:
    """Every entry of a pytree in one vector."""
    leaves = [jnp.asarray(leaf, dtype).ravel() for leaf in jax.tree.leaves(pytree)]
    return jnp.concatenate(leaves) if leaves else jnp.zeros(0, dtype)


def with_arrays(pytree: PyTree) -> PyTree:
    """Read each list of numbers, nested or not, as one array."""
    return jax.tree.map(
        lambda node: _stacked(node) if isinstance(node, list) else node,
        pytree,
        is_leaf=lambda node: isinstance(node, list) and _table_shape(node) is not None,
    )


def _table_shape(node: Any) -> tuple[int, ...] | None:
    if not isinstance(node, list):
        scalar = isinstance(node, numbers.Number) or getattr(node, "shape", None) == ()
        return () if scalar else None
    first, *others = {_table_shape(entry) for entry in node} or {()}
    return None if others or first is None else (len(node), *first)


def _stacked(entries: Any) -> Any:
    traced = any(isinstance(leaf, Array) for leaf in jax.tree.leaves(entries))
    return jnp.asarray(entries) if traced else np.asarray(entries)


def flat_start(x0: PyTree) -> tuple[Array, Shape]:
    """x0 as a vector of the solve's dtype, and its shape."""
    x0 = with_arrays(x0)
    leaves = jax.tree.leaves(x0)
    for leaf in leaves:
        if not isinstance(leaf, numbers.Number | np.ndarray | np.generic | Array):
            raise TypeError(f"x0 must be a pytree of arrays or numbers, but holds {leaf!r}.")
        if jnp.iscomplexobj(leaf):
            raise TypeError("x0 is complex. Pass its real and imaginary parts as real variables.")
    shape = Shape.of(x0)
    if shape.size == 0:
        raise ValueError("x0 is empty. It needs at least one variable.")
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(*leaves, float)
    if dtype.itemsize < 4:
        raise TypeError(f"x0 is {dtype}, which is too coarse. Cast it to float32 or float64.")
    return flatten(x0, dtype), shape


def flat_bounds(bounds: Any, shape: Shape, dtype: np.dtype) -> list[tuple[Array, np.ndarray]]:
    """For the lower side and the upper, a vector and the variables at which it may be finite."""
    bounds = (None, None) if bounds is None else bounds
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(
            "bounds must be a pair (lower, upper), each None, a scalar or shaped like x0. "
            f"Received {described(bounds)}. For a list of (low, high) pairs, pass "
            "tuple(zip(*pairs))."
        )
    if isinstance(bounds, list) and shape.size == 2 and all(type(b) is tuple for b in bounds):
        warn(
            "bounds is read as (lower, upper), not as SciPy's (low, high) for each variable. For "
            "that, pass tuple(zip(*bounds)). To keep this reading, pass tuple(bounds)."
        )
    sides = zip(("lower", "upper"), bounds, (-np.inf, np.inf), strict=True)
    return [
        _spread(f"The {name} side of bounds", side, free, "x0", shape, dtype)
        for name, side, free in sides
    ]


def flat_weights(
    penalties: tuple[PyTree, PyTree], shapes: tuple[Shape, Shape], dtype: np.dtype
) -> Array | None:
    """The penalty on each equality and then each inequality, or None if all are hard."""
    parts: list[Array] = []
    soft = 0
    for name, penalty, shape in zip(("eq", "ineq"), penalties, shapes, strict=True):
        known = (w for w in jax.tree.leaves(penalty) if not isinstance(w, jax.core.Tracer))
        weights, finite = _spread(
            f"{name}_penalty", penalty, np.inf, f"{name}'s result", shape, dtype
        )
        if wrong := [np.min(w) for w in map(np.asarray, known) if not np.all(w >= 0)]:
            raise ValueError(
                f"{name}_penalty must be zero or more, or infinite for a hard row, not {wrong[0]}."
            )
        parts, soft = [*parts, weights], soft + finite.size
    # A traced weight that is negative or NaN cannot be refused here, and ends the solve instead.
    return jnp.concatenate(parts) if soft else None


def described(given: Any) -> str:
    """An argument's type, structure and shapes, for an error message."""
    if isinstance(given, np.ndarray | Array):
        return f"an array of shape {given.shape}"
    kind = f"the type {type(given).__name__}"
    length = f" of length {len(given)}" if isinstance(given, tuple | list) else ""
    leaf = jax.tree_util.all_leaves([given])
    return kind if leaf else f"{kind}{length}, which has {Shape.of(with_arrays(given))}"


def _spread(
    name: str, given: PyTree, free: float, owner: str, shape: Shape, dtype: np.dtype
) -> tuple[Array, np.ndarray]:
    """A prefix of the `owner` as a vector, with None as `free`, and where it may not be that."""
    try:
        entries = for_each_leaf(given, free, shape)
        parts, finite = [], [np.zeros(0, bool)]
        for entry, leaf_shape in zip(entries, shape.leaves, strict=True):
            traced = isinstance(entry, jax.core.Tracer)
            numpy: Any = jnp if traced else np
            parts.append(numpy.broadcast_to(numpy.asarray(entry, dtype), leaf_shape).ravel())
            finite.append(np.ones(parts[-1].size, bool) if traced else parts[-1] != free)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be None, a scalar or shaped like {owner}, which has {shape}. "
            f"Received {described(given)}."
        ) from error
    return flatten(parts, dtype), np.flatnonzero(np.concatenate(finite))


def for_each_leaf(prefix: PyTree, free: float, shape: Shape) -> list[Any]:
    """The entry of a prefix that covers each leaf, with None as `free`."""
    side = jax.tree.map(lambda leaf: free if leaf is None else leaf, prefix, is_leaf=_is_none)
    return _broadcast(with_arrays(side), shape.tree.unflatten(range(len(shape.leaves))))


def _is_none(node: Any) -> bool:
    return node is None


def _broadcast(side: PyTree, skeleton: PyTree) -> list[Any]:
    """An entry of `side` for each leaf of the skeleton. One entry may cover a whole branch."""
    if jax.tree_util.all_leaves([skeleton]):
        return [_stacked(side) if isinstance(side, tuple | list) else side]
    if jax.tree_util.all_leaves([side]):
        return [side] * len(jax.tree.leaves(skeleton))
    node: Any
    branches, node = jax.tree.flatten(skeleton, is_leaf=lambda child: child is not skeleton)
    pairs = zip(node.flatten_up_to(side), branches, strict=True)
    return [entry for pair in pairs for entry in _broadcast(*pair)]
