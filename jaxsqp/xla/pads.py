"""Sums of padded pieces, which are what reverse mode makes of a state read entry by entry.

Written out, each piece is first padded to the size of the whole. Here they are laid side by side.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.jaxprs.builder import Atom, Builder


class Pieces(NamedTuple):
    """The sum of some `parts`, each at its offset along an axis, and of some `whole` arrays."""

    axis: int
    length: int
    parts: tuple[tuple[int, Atom], ...]
    whole: tuple[Atom, ...] = ()

    @classmethod
    def of_pad(cls, array: Atom, padding: Any) -> "Pieces | None":
        """What `lax.pad` gives with zeros, if it only lengthens one axis at its ends."""
        padded = [(axis, *sides) for axis, sides in enumerate(padding) if any(sides)]
        if len(padded) != 1 or min(padded[0]) < 0 or padded[0][-1]:
            return None
        axis, low, high, _ = padded[0]
        return cls(axis, low + array.aval.shape[axis] + high, ((low, array),))

    def plus(self, other: "Pieces | Atom") -> "Pieces":
        """With more pieces along the same axis, or a whole array."""
        if isinstance(other, Pieces):
            return self._replace(parts=self.parts + other.parts, whole=self.whole + other.whole)
        return self._replace(whole=(*self.whole, other))

    def joined(self, builder: Builder) -> Atom:
        """The sum as one array."""
        starts, parts = zip(*self.parts, strict=True)
        name = self.axis, self.length, starts
        return builder.call(name, self._joined, *parts, *self.whole)[0]

    def _joined(self, *arrays: Array) -> Array:
        axis, like, whole = self.axis, arrays[0], arrays[len(self.parts) :]
        pairs = zip(self.parts, arrays, strict=False)
        spans = [(start, start + part.shape[axis], part) for (start, _), part in pairs]
        cuts = sorted({0, self.length, *(end for span in spans for end in span[:2])})

        def between(low: int, high: int) -> Array:
            terms = [
                lax.slice_in_dim(part, low - start, high - start, axis=axis)
                for start, stop, part in spans
                if start <= low < stop
            ]
            shape = *like.shape[:axis], high - low, *like.shape[axis + 1 :]
            return sum(terms[1:], terms[0]) if terms else jnp.zeros_like(like, shape=shape)

        return sum(whole, lax.concatenate(list(map(between, cuts, cuts[1:])), axis))
