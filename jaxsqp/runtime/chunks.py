"""Run a batch in chunks that stay in a CPU's cache, and set its stragglers aside."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.export import is_symbolic_dim

from jaxsqp.runtime.batch import Batch, PyTree, as_instances
from jaxsqp.xla.hints import fused

#: A batch of symbolic size may turn out to be small, and even one instance pays for a whole chunk.
SYMBOLIC_LANES = 4096


class Loop(Protocol):
    """An iterative computation on a batch, with a state that has an instance in each lane."""

    def start(self, batch: Batch) -> Any: ...
    def advance(self, batch: Batch, state: Any) -> Any: ...
    def running(self, state: Any) -> Array: ...
    def result(self, state: Any) -> Any: ...
    def report(self, finished: Array, size: int) -> None: ...


def run_batch(loop: Loop, batch: Batch, lanes: int) -> PyTree:
    """The results, with no more than so many instances in memory at once."""
    lanes = _chunk_size(batch, lanes)
    return run_whole(loop, batch) if lanes == batch.size else run_chunked(loop, batch, lanes)


def _chunk_size(batch: Batch, lanes: int) -> int:
    return min(lanes, SYMBOLIC_LANES if is_symbolic_dim(batch.size) else batch.size)


def _fused(batch: Batch, compute: Callable[[], PyTree]) -> PyTree:
    """A kernel cannot hold the communication that partitioning may put into it."""
    return fused(compute) if batch.target.cpu and not batch.target.partitioned else compute()


def run_whole(loop: Loop, batch: Batch) -> PyTree:
    """Every instance in a lane of its own, until the last has finished."""

    def advance(state: Any) -> Any:
        state = loop.advance(batch, state)
        loop.report(jnp.sum(~loop.running(state)), batch.size)
        return state

    def run() -> Any:
        last = lax.while_loop(lambda s: jnp.any(loop.running(s)), advance, loop.start(batch))
        return loop.result(last)

    return as_instances(_fused(batch, run))


def map_batch(compute: Callable[[Batch], PyTree], batch: Batch, lanes: int) -> PyTree:
    """Apply a function that has no long loop, and so no stragglers, to each chunk in turn."""
    if (lanes := _chunk_size(batch, lanes)) == batch.size:
        return as_instances(compute(batch))
    chunks = lanes * jnp.arange(-(-batch.size // lanes))[:, None] + jnp.arange(lanes)[None]
    outputs = lax.map(
        lambda i: as_instances(_fused(batch, partial(compute, batch.take(i)))), chunks
    )
    # JAX cannot tell that a slice fits a symbolic size that was rounded up.
    real = jnp.arange(batch.size) if is_symbolic_dim(batch.size) else slice(batch.size)
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[real], outputs)


class _Queue(NamedTuple):
    started: Array  #: how many instances have been started
    waiting: Array  #: how many of those have been set aside
    instances: Array  #: which they are
    states: Array  #: and their states, one to a row
    results: PyTree


def run_chunked(loop: Loop, batch: Batch, lanes: int) -> PyTree:
    """Leave a chunk when most of it has finished, and gather the rest into chunks of their own.

    Hard instances then wait for each other and not the easy ones for them. The memory that is
    needed beyond the inputs and results is that of a few chunks.
    """
    size, lane = batch.size, jnp.arange(lanes, dtype=jnp.int32)
    start = jax.jit(lambda instances: _fused(batch, partial(loop.start, batch.take(instances))))
    template = jax.eval_shape(start, lane)
    pack, unpack = _packing(template)

    def visit(queue: _Queue) -> _Queue:
        resume = (queue.waiting >= lanes) | (queue.started >= size)
        waiting = jnp.where(resume, jnp.maximum(queue.waiting - lanes, 0), queue.waiting)
        started = jnp.where(resume, queue.started, jnp.minimum(queue.started + lanes, size))

        def resumed() -> tuple[Array, Any, Array]:
            instances = lax.dynamic_slice_in_dim(queue.instances, waiting, lanes)
            states = lax.dynamic_slice_in_dim(queue.states, waiting, lanes)
            # Spare lanes repeat the first, which costs no extra iteration, and are thrown away.
            source = jnp.where(waiting + lane < queue.waiting, lane, 0)
            return instances[source], unpack(states[source]), waiting + lane < queue.waiting

        def fresh() -> tuple[Array, Any, Array]:
            instances = jnp.minimum(queue.started + lane, size - 1)
            return instances, start(instances), queue.started + lane < size

        instances, state, real = lax.cond(resume, resumed, fresh)
        chunk = batch.take(instances)
        patience = jnp.where((started < size) | (waiting > 0), lanes // 4, 0)

        def busy(state: Any) -> Array:
            return jnp.sum(loop.running(state) & real) > patience

        state = _fused(batch, partial(lax.while_loop, busy, partial(loop.advance, chunk), state))
        results = jax.tree.map(
            lambda every, these: every.at[jnp.where(real, instances, size)].set(these, mode="drop"),
            queue.results,
            as_instances(loop.result(state)),
        )
        late = loop.running(state) & real
        slots = jnp.where(late, waiting + jnp.cumsum(late, dtype=jnp.int32) - 1, 2 * lanes)
        waiting += jnp.sum(late, dtype=jnp.int32)
        loop.report(started - waiting, size)
        set_aside = queue.instances.at[slots].set(instances, mode="drop")
        states = lax.cond(
            jnp.any(late),
            lambda states: states.at[slots].set(pack(state), mode="drop"),
            lambda states: states,
            queue.states,
        )
        return _Queue(started, waiting, set_aside, states, results)

    packed, result = jax.eval_shape(lambda state: (pack(state), loop.result(state)), template)
    empty = _Queue(
        jnp.int32(0),
        jnp.int32(0),
        jnp.zeros(2 * lanes, jnp.int32),
        jnp.zeros((2 * lanes, packed.shape[1]), packed.dtype),
        jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape[:-1]), leaf.dtype), result),
    )
    return lax.while_loop(lambda q: (q.started < size) | (q.waiting > 0), visit, empty).results


def _packing(template: PyTree) -> tuple[Callable[[PyTree], Array], Callable[[Array], PyTree]]:
    """A state as one matrix with a row for each lane, so that moving it is one operation."""
    tree: Any
    leaves, tree = jax.tree.flatten(template)
    dtype, lanes = jnp.result_type(*leaves), leaves[0].shape[-1]
    ends = np.cumsum([leaf.size // lanes for leaf in leaves])[:-1]

    def pack(state: PyTree) -> Array:
        parts = [leaf.reshape(-1, lanes).astype(dtype) for leaf in jax.tree.leaves(state)]
        return jnp.concatenate(parts).T

    def unpack(rows: Array) -> PyTree:
        parts = zip(jnp.split(rows.T, ends), leaves, strict=True)
        return tree.unflatten([part.reshape(leaf.shape).astype(leaf.dtype) for part, leaf in parts])

    return pack, unpack
