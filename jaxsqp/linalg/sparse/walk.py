"""The loop that runs a table. It is all that a sparse factorisation or solve compiles to."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.linalg.cholesky import floored
from jaxsqp.linalg.sparse.indices import take
from jaxsqp.linalg.sparse.sums import CONSTANTS, ZERO
from jaxsqp.linalg.sparse.tables import Table
from jaxsqp.xla.lanes import total


def workspace(size: int, inputs: Array) -> Array:
    """`size` slots for each lane: the constants, the inputs, and room for the sums."""
    # On one lane a concatenation compiles to masked loads, as slow as the factorisation.
    values, start = jnp.zeros_like(inputs, shape=(size, inputs.shape[1])), len(CONSTANTS)
    constants = jnp.broadcast_to(jnp.array(CONSTANTS, inputs.dtype)[:, None], values[:start].shape)
    return lax.dynamic_update_slice_in_dim(values, jnp.concatenate([constants, inputs]), 0, 0)


def walk(values: Array, tables: list[Table], factors: Array | None = None) -> Array:
    """The workspace after every step of the tables. With `factors`, each a and b is read there."""
    for table in tables:
        values = _walk(values, table, factors)
    return values


@jax.jit
def _walk(values: Array, table: Table, factors: Array | None) -> Array:
    # A step writes the tile of the step before it, and then reads. The other way round, XLA would
    # fuse the two and copy the whole workspace to make that safe.
    def step(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        reads, write = (
            lax.dynamic_index_in_dim(part, k, keepdims=False, allow_negative_indices=False)
            for part in table
        )
        values = lax.dynamic_update_slice_in_dim(*carry, write, 0, allow_negative_indices=False)
        return values, _tile(values, reads, factors)

    nothing = jnp.zeros_like(values, shape=(table.reads.shape[2], values.shape[1]))
    return lax.fori_loop(0, len(table.writes), step, (values, nothing))[0]


def _tile(values: Array, reads: Array, factors: Array | None) -> Array:
    # LLVM unrolls a short loop over the lanes, and so never vectorises it, unless its body looks
    # large. That of a reduction does: at 8 lanes it is twice as fast as the terms written out.
    a, b, c = reads[2:].reshape(3, -1, reads.shape[1])
    a, b = (take(values if factors is None else factors, index) for index in (a, b))
    sums = take(values, reads[0]) - total(a * b * take(values, c))
    if factors is not None:
        return sums
    return jnp.where((reads[1] == ZERO)[:, None], sums, 1 / floored(sums, take(values, reads[1])))
