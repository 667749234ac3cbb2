"""Group the columns of a sparse matrix so that one product gives all entries of a group."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.sparsity.pattern import Pattern

Products = Callable[[Array], Array]  #: a linear map, applied to each column of a matrix of seeds


@dataclasses.dataclass(frozen=True, eq=False)
class Colouring:
    """How to read the entries of a pattern from a few products with sums of unit vectors."""

    pattern: Pattern
    column_colours: np.ndarray
    row_colours: np.ndarray
    sources: np.ndarray  #: of each entry, in the products laid end to end

    @classmethod
    def of_jacobian(cls, pattern: Pattern, only_reverse: bool = False) -> "Colouring":
        """Dense rows come by reverse mode, and the rest by forward mode."""
        rows, columns, (height, _) = pattern
        if only_reverse:
            pulled, by_row = np.ones(height, bool), _colour_columns(pattern.transposed())
        else:
            pulled = _dense_rows(pattern)
            by_row = np.where(pulled, pulled.cumsum() - 1, -1)
        by_column = _colour_columns(pattern.where(~pulled[rows]))
        forward = rows * _count(by_column) + by_column[columns]
        reverse = height * _count(by_column) + columns * _count(by_row) + by_row[rows]
        return cls(pattern, by_column, by_row, np.where(pulled[rows], reverse, forward))

    @classmethod
    def of_hessian(cls, pattern: Pattern) -> "Colouring":
        """It is symmetric, so a dense row is read from its column, which has its own colour."""
        lower, higher = np.sort([pattern.rows, pattern.columns], axis=0)
        dense = _dense_rows(pattern)
        colours = _colour_columns(pattern.where(~dense[lower] & ~dense[higher]))
        colours[dense] = _count(colours) + np.arange(dense.sum())
        # Both triangles read the same number, so the result is exactly symmetric.
        rows, columns = np.where(dense[lower], [higher, lower], [lower, higher])
        return cls(pattern, colours, colours[:0], rows * _count(colours) + colours[columns])

    @property
    def passes(self) -> int:
        """The number of products."""
        return _count(self.column_colours) + _count(self.row_colours)

    def entries(self, forward: Products, reverse: Products, dtype: np.dtype) -> Array:
        """In the pattern's order, from products with the matrix and with its transpose."""
        sides = (forward, self.column_colours), (reverse, self.row_colours)
        found = [times(_seeds(c).astype(dtype)).ravel() for times, c in sides if _count(c)]
        if not found:
            return jnp.zeros(0, dtype)
        return (
            jnp.concatenate(found)
            .at[self.sources]
            .get(mode="promise_in_bounds", wrap_negative_indices=False)
        )


def _count(colours: np.ndarray) -> int:
    return int(colours.max(initial=-1)) + 1


def _seeds(colours: np.ndarray) -> Array:
    """The indicator of each colour, as a column."""
    return jnp.arange(_count(colours), dtype=jnp.int32)[None] == colours.astype(np.int32)[:, None]


def _colour_columns(pattern: Pattern) -> np.ndarray:
    """A colour for each column, different for any two that share a row, or -1 if it is empty.

    Each column takes the first free colour (Curtis, Powell and Reid's method).
    """
    taken = [0] * pattern.shape[0]  # the colours in each row, as bits
    colours = []
    for rows in pattern.transposed().row_lists():
        forbidden = 0
        for row in rows:
            forbidden |= taken[row]
        first_free = ~forbidden & (forbidden + 1)
        for row in rows:
            taken[row] |= first_free
        colours.append(first_free.bit_length() - 1 if rows else -1)
    return np.array(colours, int)


def _dense_rows(pattern: Pattern) -> np.ndarray:
    """A mask of the rows that are cheaper to take in a pass each than to colour.

    The longest row that stays sets the least number of colours.
    """
    lengths = pattern.row_lengths()
    longest_left = np.append(np.sort(lengths)[::-1], 0)
    # A pass of its own is charged double, so that it is taken only for a clear gain.
    passes = 2 * np.arange(longest_left.size) + longest_left
    return lengths > longest_left[passes.argmin()]
