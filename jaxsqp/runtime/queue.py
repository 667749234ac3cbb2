"""Run a batch in chunks that stay in a CPU's cache, and set its stragglers aside."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.export import is_symbolic_dim

from jaxsqp.runtime.batch import Batch, PyTree, as_instances
from jaxsqp.xla.hints import scheduled
from jaxsqp.xla.lanes import branch
from jaxsqp.xla.packing import Packed, pack

#: A batch of symbolic size may turn out to be small, and even one instance pays for a whole chunk.
SYMBOLIC_LANES = 4096


class Iterative(Protocol):
    """An iterative computation on a batch. Its state says which lanes are `running`."""

    def start(self, batch: Batch) -> Any: ...
    def run(self, batch: Batch, state: Packed, goes_on: Callable[[Array], Array]) -> Packed: ...
    def result(self, state: Any) -> Any: ...
    def report(self, finished: Array, size: int) -> None: ...


def run_batch(method: Iterative, batch: Batch, lanes: int) -> PyTree:
    """The results, with no more than so many instances in memory at once."""
    lanes = _chunk_size(batch, lanes)
    run = _run_whole if lanes == batch.size else partial(_run_chunked, lanes=lanes)
    return _compiled(partial(run, method, batch), batch, lanes)


def map_batch(compute: Callable[[Batch], PyTree], batch: Batch, lanes: int) -> PyTree:
    """Apply a function that has no long loop, and so no stragglers, to each chunk in turn."""

    def of_chunk(chunk: Batch) -> PyTree:
        return _compiled(lambda: as_instances(compute(chunk)), chunk, chunk.size)

    if (lanes := _chunk_size(batch, lanes)) == batch.size:
        return of_chunk(batch)
    chunks = lanes * jnp.arange(-(-batch.size // lanes))[:, None] + jnp.arange(lanes)[None]
    outputs = lax.map(lambda instances: of_chunk(batch.take(instances)), chunks)
    # JAX cannot tell that a slice fits a symbolic size that was rounded up.
    real = jnp.arange(batch.size) if is_symbolic_dim(batch.size) else slice(batch.size)
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[real], outputs)


def _chunk_size(batch: Batch, lanes: int) -> int:
    return min(lanes, SYMBOLIC_LANES if is_symbolic_dim(batch.size) else batch.size)


def _compiled(compute: Callable[[], PyTree], batch: Batch, lanes: int) -> PyTree:
    """A kernel cannot hold the communication that partitioning may put into it."""
    cpu, partitioned = batch.target
    return scheduled(compute, lanes, kernels=not partitioned) if cpu else compute()


def _run_whole(method: Iterative, batch: Batch) -> PyTree:
    """Every instance in a lane of its own, until the last has finished."""

    def goes_on(running: Array) -> Array:
        method.report(jnp.sum(~running), batch.size)
        return jnp.any(running)

    return as_instances(
        method.result(method.run(batch, pack(method.start(batch)), goes_on).unpack())
    )


class _Queue(NamedTuple):
    started: Array  #: how many instances have been started
    waiting: Array  #: how many of those have been set aside
    instances: Array  #: which they are
    states: Packed  #: and their states, one to a row
    results: Packed


def _run_chunked(method: Iterative, batch: Batch, lanes: int) -> PyTree:
    """Leave a chunk when most of it has finished, and gather the rest into chunks of their own.

    Hard instances then wait for each other and not the easy ones for them. The memory that is
    needed beyond the inputs and results is that of a few chunks.
    """
    size, lane = batch.size, jnp.arange(lanes, dtype=jnp.int32)
    start = jax.jit(lambda instances: pack(method.start(batch.take(instances))))
    result = jax.jit(lambda state: pack(method.result(state.unpack())))

    def visit(queue: _Queue) -> _Queue:
        resume = (queue.waiting >= lanes) | (queue.started >= size)
        waiting = jnp.where(resume, jnp.maximum(queue.waiting - lanes, 0), queue.waiting)
        started = jnp.where(resume, queue.started, jnp.minimum(queue.started + lanes, size))
        real = jnp.where(resume, waiting + lane < queue.waiting, queue.started + lane < size)
        offset = jnp.where(real, lane, 0)  # spare lanes repeat the first, at no extra iteration
        instances = jnp.where(
            resume, _rows(queue.instances, waiting + offset), queue.started + offset
        )
        state = lax.cond(
            resume,
            lambda: _in_lanes(_rows(queue.states, waiting + offset)),
            partial(start, instances),
        )
        patience = jnp.where((started < size) | (waiting > 0), lanes // 4, 0)
        state = method.run(
            batch.take(instances), state, lambda running: jnp.sum(running & real) > patience
        )

        results = _put(queue.results, jnp.where(real, instances, size), as_instances(result(state)))
        late = state.unpack().running & real
        slots = waiting + jnp.sum(late[:, None] & (lane[:, None] < lane), axis=0, dtype=jnp.int32)
        waiting += jnp.sum(late, dtype=jnp.int32)
        method.report(started - waiting, size)
        aside = (queue.instances, queue.states), jnp.where(late, slots, 2 * lanes)
        pool = branch(late, lambda: _put(*aside, (instances, as_instances(state))), aside[0])
        return _Queue(started, waiting, *pool, results)

    def rows(count: int, like: Packed) -> Packed:
        return jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape[:-1]), leaf.dtype), like)

    state, zero = jax.eval_shape(start, lane), jnp.int32(0)
    pool = jnp.zeros(2 * lanes, jnp.int32), rows(2 * lanes, state)
    empty = _Queue(zero, zero, *pool, rows(size, jax.eval_shape(result, state)))
    last = lax.while_loop(lambda queue: (queue.started < size) | (queue.waiting > 0), visit, empty)
    return jax.vmap(Packed.unpack)(last.results)


def _rows(arrays: PyTree, index: Array) -> PyTree:
    return jax.tree.map(lambda array: jnp.take(array, index, axis=0, mode="clip"), arrays)


def _put(arrays: PyTree, index: Array, rows: PyTree) -> PyTree:
    return jax.tree.map(lambda array, new: array.at[index].set(new, mode="drop"), arrays, rows)


def _in_lanes(instances: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), instances)
