"""Limited-memory BFGS, as a product: W = W₀ + Σ (a aᵀ - b bᵀ) over the last few steps.

For a step s that changed the gradient by y, a is y / √(sᵀy), and b is B s / √(sᵀB s) with the
matrix B of the steps before. This is the unrolled form of Nocedal and Wright, section 7.2.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.linalg.matrix_free import contract
from jaxsqp.xla.lanes import dot, epsilon, ratio

MEMORY = 10  #: steps


class Pairs(NamedTuple):
    """Oldest first, and zero where there is none yet."""

    diagonal: Array  #: W₀
    steps: Array
    gained: Array  #: a
    lost: Array  #: b

    @classmethod
    def none(cls, diagonal: Array) -> "Pairs":
        return cls(diagonal, *[jnp.zeros_like(diagonal, shape=(MEMORY, *diagonal.shape))] * 3)

    def __call__(self, vector: Array) -> Array:
        """W v."""
        return self.diagonal * vector + _along(self.gained, vector) - _along(self.lost, vector)

    def updated(self, step: Array, change: Array) -> "Pairs":
        """With one more step. W₀ is resized, and then takes the diagonal of its own update, as in
        Gilbert and Lemaréchal's M1QN3. That learns the variables' units."""
        curvature = dot(step, change)
        diagonal = self.diagonal * ratio(dot(change, change / self.diagonal), curvature, 1)
        image = diagonal * step
        kept = jnp.maximum(diagonal - ratio(image**2, dot(step, image)), epsilon(step) * diagonal)
        diagonal = kept + ratio(change**2, curvature)
        steps = jnp.concatenate([self.steps[1:], step[None]])
        gained = jnp.concatenate([self.gained[1:], ratio(change, jnp.sqrt(curvature))[None]])

        def add(k: Array, lost: Array) -> Array:
            earlier = jnp.where(jnp.arange(MEMORY)[:, None, None] < k, gained, 0)
            image = Pairs(diagonal, steps, earlier, lost)(steps[k])
            return lost.at[k].set(ratio(image, jnp.sqrt(jnp.maximum(dot(steps[k], image), 0))))

        return Pairs(diagonal, steps, gained, lax.fori_loop(0, MEMORY, add, jnp.zeros_like(steps)))


def _along(vectors: Array, vector: Array) -> Array:
    """Σ u uᵀv."""
    return contract("ijl,il->jl", vectors, contract("ijl,jl->il", vectors, vector))
