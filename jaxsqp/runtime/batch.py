"""A flat batch of instances, and what is known of where it will run."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

PyTree = Any
CPUS = ("cpu",)  #: the platforms that take a CPU's path. Tests empty it to run the other one.


class Target(NamedTuple):
    """What a program is being traced for."""

    cpu: bool
    partitioned: bool = False  #: whether XLA may yet spread its operations over devices

    @classmethod
    def default(cls) -> "Target":
        return cls(jax.default_backend() in CPUS)


class Batch(NamedTuple):
    """The inputs of `size` instances. A `mapped` leaf has them on its first axis."""

    inputs: PyTree
    mapped: PyTree
    size: int
    target: Target

    def take(self, instances: Array) -> "Batch":
        """Some of the instances. Shared inputs are not copied."""
        inputs = jax.tree.map(
            lambda leaf, mapped: jnp.take(leaf, instances, axis=0, mode="clip") if mapped else leaf,
            self.inputs,
            self.mapped,
        )
        return self._replace(inputs=inputs, size=len(instances))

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
