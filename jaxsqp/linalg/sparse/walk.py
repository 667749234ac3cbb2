"""The loop that runs a table. It is all that a sparse factorisation or solve compiles to."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.linalg.cholesky import floored
from jaxsqp.linalg.sparse.indices import take
from jaxsqp.linalg.sparse.sums import CONSTANTS, ZERO
from jaxsqp.linalg.sparse.tables import Table
from jaxsqp.xla.lanes import total


def workspace(size: int, *inputs: Array) -> Array:
    """`size` slots for each lane: the constants, the inputs, and room for the sums."""
    like, lanes = inputs[0], inputs[0].shape[1]
    constants = jnp.broadcast_to(jnp.array(CONSTANTS, like.dtype)[:, None], (len(CONSTANTS), lanes))
    room = jnp.zeros_like(like, shape=(size - len(CONSTANTS) - sum(map(len, inputs)), lanes))
    return jnp.concatenate([constants, *inputs, room])


def walk(values: Array, tables: list[Table]) -> Array:
    """The workspace after every step of the tables."""
    for table in tables:
        values = _walk(values, table)
    return values


@jax.jit
def _walk(values: Array, table: Table) -> Array:
    (steps, _, width), lanes = table.reads.shape, values.shape[1]

    # A step writes the tile of the step before it, and then reads. The other way round, XLA would
    # fuse the two and copy the whole workspace to make that safe. The workspace is carried as a
    # vector, since XLA does not vectorise a short copy across the lanes.
    def step(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        reads, write = (
            lax.dynamic_index_in_dim(part, k, keepdims=False, allow_negative_indices=False)
            for part in table
        )
        vector, tile, start = carry[0], carry[1].ravel(), [write * lanes]
        vector = lax.dynamic_update_slice(vector, tile, start, allow_negative_indices=False)
        return vector, _tile(vector.reshape(values.shape), reads)

    nothing = jnp.zeros_like(values, shape=(width, lanes))
    vector, _ = lax.fori_loop(0, steps, step, (values.ravel(), nothing))
    return vector.reshape(values.shape)


def _tile(values: Array, reads: Array) -> Array:
    # LLVM unrolls a short loop over the lanes, and so never vectorises it, unless its body looks
    # large. That of a reduction does: at 8 lanes it is twice as fast as the terms written out.
    # The tile must keep its two axes until it is written, or the gain is lost.
    a, b, c = (take(values, reads[2:].reshape(3, -1, reads.shape[1])[k]) for k in range(3))
    sums, floor = take(values, reads[0]) - total(a * b * c), take(values, reads[1])
    return jnp.where((reads[1] == ZERO)[:, None], sums, 1 / floored(sums, floor))
