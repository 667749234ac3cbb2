"""Group the columns of a sparse matrix so that one product gives all entries of a group."""

from __future__ import annotations

import numpy as np

from jaxsqp.sparsity.pattern import Pattern


def colour_columns(pattern: Pattern) -> np.ndarray:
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


def dense_rows(pattern: Pattern) -> np.ndarray:
    """A mask of the rows that are cheaper to take in a pass each than to colour.

    The longest row that stays sets the least number of colours.
    """
    lengths = pattern.row_lengths()
    longest_left = np.append(np.sort(lengths)[::-1], 0)
    # A pass of its own is charged double, so that it is taken only for a clear gain.
    passes = 2 * np.arange(longest_left.size) + longest_left
    return lengths > longest_left[passes.argmin()]
