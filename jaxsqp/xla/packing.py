"""A pytree of lanes as one matrix, so that carrying it or moving a lane is one operation."""

import dataclasses
import math
from typing import Any, Generic, TypeVar

import jax
from jax import Array, lax

T = TypeVar("T")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed(Generic[T]):
    """Its scalars and vectors are rows of floats, counts and flags too. Matrices stay apart."""

    rows: Array
    matrices: list[Array]
    tree: Any = dataclasses.field(metadata={"static": True})
    types: tuple[tuple[tuple[int, ...], Any], ...] = dataclasses.field(metadata={"static": True})

    def unpack(self) -> T:
        leaves, matrices, end = [], iter(self.matrices), 0
        for shape, dtype in self.types:
            if len(shape) > 1:
                leaves.append(next(matrices))
                continue
            start, end = end, end + math.prod(shape)
            rows = lax.slice_in_dim(self.rows, start, end)
            leaves.append(
                lax.convert_element_type(rows if shape else lax.squeeze(rows, [0]), dtype)
            )
        return self.tree.unflatten(leaves)


def pack(pytree: T) -> Packed[T]:
    """The first leaf has the dtype of the rows."""
    leaves, tree = jax.tree.flatten(pytree)
    vectors = (leaf if leaf.ndim > 1 else lax.expand_dims(leaf, [0]) for leaf in leaves)
    rows = [vector.astype(leaves[0].dtype) for vector in vectors if vector.ndim == 2]
    types = tuple((leaf.shape[:-1], leaf.dtype) for leaf in leaves)
    return Packed(lax.concatenate(rows, 0), [leaf for leaf in leaves if leaf.ndim > 2], tree, types)
