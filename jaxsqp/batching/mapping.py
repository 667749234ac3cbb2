"""Hand a whole `vmap`, however deeply nested, to one function that sees a flat batch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

PyTree = Any


class Batch(NamedTuple):
    """The inputs of `size` instances. A `mapped` leaf has them on its first axis."""

    inputs: PyTree
    mapped: PyTree
    size: int

    def take(self, instances: Array) -> "Batch":
        """Some of the instances. Shared inputs are not copied."""
        inputs = jax.tree.map(
            lambda leaf, mapped: jnp.take(leaf, instances, axis=0, mode="clip") if mapped else leaf,
            self.inputs,
            self.mapped,
        )
        return Batch(inputs, self.mapped, len(instances))

    def in_lanes(self, name: str) -> PyTree:
        """One field of the inputs, with an instance in each lane."""

        def lanes(leaf: Array, mapped: bool) -> Array:
            if mapped:
                return jnp.moveaxis(leaf, 0, -1)
            return jnp.broadcast_to(leaf[..., None], (*leaf.shape, self.size))

        return jax.tree.map(lanes, getattr(self.inputs, name), getattr(self.mapped, name))


def as_instances(lanes: PyTree) -> PyTree:
    """Move the lanes to the first axis."""
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), lanes)


def for_one_instance(run: Callable[[Batch], PyTree], inputs: PyTree) -> PyTree:
    """Apply `run` to a batch of one, which `vmap` turns into a single larger batch.

    If the inputs have a field `columns`, it holds right-hand sides along its first axis, as do
    the outputs. A `vmap` over those alone adds columns, so that they share the instance's work.
    """
    outputs = _flat(run, jax.tree.map(lambda _: False, inputs), 1)(inputs)
    return jax.tree.map(lambda leaf: leaf[0], outputs)


def _flat(run: Callable[[Batch], PyTree], mapped: PyTree, size: int) -> Callable[[PyTree], PyTree]:
    @custom_vmap
    def call(inputs: PyTree) -> PyTree:
        return run(Batch(inputs, mapped, size))

    @call.def_vmap
    def rule(outer: int, batched: list[PyTree], inputs: PyTree) -> tuple[PyTree, PyTree]:
        only_columns = hasattr(inputs, "columns") and not any(
            jax.tree.leaves(batched[0]._replace(columns=None))
        )
        outputs = (more_columns if only_columns else more_instances)(outer, batched[0], inputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    def more_instances(outer: int, batched: PyTree, inputs: PyTree) -> PyTree:
        def merge(leaf: Array, outside: bool, inside: bool) -> Array:
            if not (outside or inside):
                return leaf
            leaf = leaf if outside else leaf[None]
            leaf = leaf if inside else leaf[:, None]
            rest = leaf.shape[2:]
            return jnp.broadcast_to(leaf, (outer, size, *rest)).reshape(outer * size, *rest)

        either = jax.tree.map(lambda a, b: bool(a or b), batched, mapped)
        outputs = _flat(run, either, outer * size)(jax.tree.map(merge, inputs, batched, mapped))
        return jax.tree.map(lambda leaf: leaf.reshape(outer, size, *leaf.shape[1:]), outputs)

    def more_columns(outer: int, _: PyTree, inputs: PyTree) -> PyTree:
        axis = int(mapped.columns)
        columns = jnp.moveaxis(inputs.columns, 0, axis)
        each = columns.shape[axis + 1]
        shape = (*columns.shape[:axis], outer * each, *columns.shape[axis + 2 :])
        outputs = call(inputs._replace(columns=columns.reshape(shape)))
        return outputs.reshape(size, outer, each, *outputs.shape[2:]).swapaxes(0, 1)

    return call
