"""Straight-line programs whose every operation is `base - Σ a b c`.

Factorisation and substitution both have that form. Values are known by number. Each sum has a
*stage*, and reads only the inputs and the sums of earlier stages.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxsqp.linalg.sparse.indices import spread, starts

#: The first inputs of every program.
CONSTANTS = (0.0, 1.0, -1.0)
ZERO, ONE, MINUS_ONE = range(len(CONSTANTS))


class Sums(NamedTuple):
    """A program. Sum k is value number `inputs + k`."""

    inputs: int
    stage: np.ndarray
    base: np.ndarray
    floor: np.ndarray  #: unless `ZERO`, the sum is a pivot: it is floored and then inverted
    owner: np.ndarray  #: the sum that each term is in
    factors: np.ndarray  #: a, b and c of each term

    def lengths(self) -> np.ndarray:
        """The number of terms in each sum."""
        return np.bincount(self.owner, minlength=len(self.stage))

    def split(self, parts: np.ndarray) -> Sums:
        """The same values, with the terms of each sum dealt to so many partial sums, if any.
        These come half a stage before it, and every stage's number is doubled."""
        whole, _ = spread(parts)
        new = len(parts) + np.arange(len(whole))
        moved = np.flatnonzero(parts[self.owner])
        moved = moved[np.argsort(self.owner[moved], kind="stable")]
        owner, source = self.owner.copy(), self.owner[moved]
        owner[moved] = len(parts) + starts(parts)[source] + np.arange(len(moved)) % parts[source]
        zeros = np.full(len(new), ZERO)
        return Sums(
            self.inputs,
            np.r_[2 * self.stage, 2 * self.stage[whole] - 1],
            np.r_[self.base, zeros],
            np.r_[self.floor, zeros],
            np.r_[owner, whole],
            np.hstack([self.factors, np.broadcast_arrays(ONE, MINUS_ONE, self.inputs + new)]),
        )


class SumBuilder:
    """Hands out the numbers of values, and collects the sums that define them."""

    def __init__(self, *sizes: int) -> None:
        first = len(CONSTANTS) + starts(np.array(sizes))
        self.inputs = [start + np.arange(size) for start, size in zip(first, sizes, strict=True)]
        self._first = self._next = len(CONSTANTS) + sum(sizes)
        self._sums: list[np.ndarray] = []
        self._terms: list[np.ndarray] = []

    def declare(self, stage: np.ndarray, base: ArrayLike, floor: ArrayLike = ZERO) -> np.ndarray:
        """New sums, as yet without terms."""
        self._sums.append(np.array(np.broadcast_arrays(stage, base, floor)))
        self._next += len(stage)
        return np.arange(self._next - len(stage), self._next)

    def subtract(self, sums: np.ndarray, a: np.ndarray, b: np.ndarray, c: np.ndarray) -> None:
        """Take a term `a b c` from each of `sums`, which may repeat."""
        self._terms.append(np.array([sums - self._first, a, b, c], np.int32))

    def finish(self) -> Sums:
        """The program."""
        (stage, base, floor), terms = np.hstack(self._sums), np.hstack(self._terms)
        return Sums(self._first, stage, base, floor, terms[0], terms[1:])
