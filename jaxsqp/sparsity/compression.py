"""Sparse derivatives from a few products with sums of unit vectors."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxsqp.jaxprs.queries import uses
from jaxsqp.sparsity.colouring import colour_columns, dense_rows
from jaxsqp.sparsity.pattern import Pattern

Function = Callable[[jax.Array], jax.Array]
Products = Function  #: a linear map, applied to each row of a matrix of seeds


@dataclasses.dataclass(frozen=True, eq=False)
class CompressedJacobian:
    """Called as `(fn, x)`, gives the entries of the Jacobian of `fn` in the pattern's order.

    The values that all the passes share go through `keep`, which may have them computed once.
    """

    column_colours: np.ndarray
    row_colours: np.ndarray
    sources: np.ndarray

    @property
    def passes(self) -> int:
        """The number of forward and reverse products in a call."""
        return _count(self.column_colours) + _count(self.row_colours)

    def __call__(self, fn: Function, x: jax.Array, keep: Function = jnp.asarray) -> jax.Array:
        return self.entries(
            lambda seeds: jax.vmap(pushforward(fn, x, keep))(seeds),
            lambda seeds: jax.vmap(jax.vjp(fn, x)[1])(seeds)[0],
            x.dtype,
        )

    def entries(self, forward: Products, reverse: Products, dtype: np.dtype) -> jax.Array:
        """The same from the products with the Jacobian and with its transpose."""
        sides = (forward, self.column_colours), (reverse, self.row_colours)
        return jnp.concatenate([_products(*side, dtype) for side in sides])[self.sources]


@dataclasses.dataclass(frozen=True, eq=False)
class CompressedHessian:
    """The same for the entries of a Hessian."""

    colours: np.ndarray
    sources: np.ndarray

    @property
    def passes(self) -> int:
        """The number of Hessian-vector products in a call."""
        return _count(self.colours)

    def __call__(self, fn: Function, x: jax.Array, keep: Function = jnp.asarray) -> jax.Array:
        return self.entries(lambda v: jax.vmap(pushforward(jax.grad(fn), x, keep))(v), x.dtype)

    def entries(self, products: Products, dtype: np.dtype) -> jax.Array:
        """The same from the products with the Hessian."""
        return _products(products, self.colours, dtype)[self.sources]


def compressed_jacobian(pattern: Pattern, only_reverse: bool = False) -> CompressedJacobian:
    """Colour a Jacobian's pattern: dense rows by reverse mode, and the rest by forward mode."""
    (height, width), rows, columns = pattern.shape, pattern.rows, pattern.columns
    if only_reverse:
        pulled, row_colours = np.ones(height, bool), colour_columns(pattern.transposed())
    else:
        pulled = dense_rows(pattern)
        row_colours = np.where(pulled, pulled.cumsum() - 1, -1)
    column_colours = colour_columns(pattern.where(~pulled[rows]))
    forward = column_colours[columns] * height + rows
    reverse = _count(column_colours) * height + row_colours[rows] * width + columns
    return CompressedJacobian(column_colours, row_colours, np.where(pulled[rows], reverse, forward))


def compressed_hessian(pattern: Pattern) -> CompressedHessian:
    """Colour a symmetric pattern. A dense row is read from its column, which has its own colour."""
    lower, higher = np.sort([pattern.rows, pattern.columns], axis=0)
    dense = dense_rows(pattern)
    colours = colour_columns(pattern.where(~dense[lower] & ~dense[higher]))
    colours[dense] = _count(colours) + np.arange(dense.sum())
    # Both triangles read the same number, so the result is exactly symmetric.
    rows, columns = np.where(dense[lower], [higher, lower], [lower, higher])
    return CompressedHessian(colours, colours[columns] * pattern.shape[0] + rows)


def _count(colours: np.ndarray) -> int:
    return int(colours.max(initial=-1)) + 1


def _products(linear: Products, colours: np.ndarray, dtype: np.dtype) -> jax.Array:
    """A linear map of each colour's indicator vector, laid end to end."""
    if not _count(colours):
        return jnp.zeros(0, dtype)
    palette = jnp.arange(_count(colours), dtype=jnp.int32)
    seeds = palette[:, None] == colours.astype(np.int32)[None, :]
    return linear(seeds.astype(dtype)).ravel()


def _is_computed(leaf: object) -> bool:
    return isinstance(leaf, jax.core.Tracer) and leaf.ndim > 0 and leaf.dtype.kind == "f"


def pushforward(fn: Function, x: jax.Array, keep: Function) -> Function:
    """The map from v to the Jacobian of `fn` at x times v. What all its calls share, such as the
    cosine in the derivative of a sine, goes through `keep`."""
    _, linear = jax.linearize(fn, x)
    if not uses(jax.make_jaxpr(linear)(x), "custom_lin"):
        return jax.tree.map(lambda a: keep(a) if _is_computed(a) else a, linear)
    # A `custom_vjp` has no forward mode, but the reverse mode of its reverse mode is one.
    value, pull_back = jax.vjp(fn, x)
    _, push_forward = jax.vjp(pull_back, jnp.zeros_like(value))
    return lambda v: push_forward((v,))[0]
