"""Compile a loop of small steps into one piece of machine code."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

T = TypeVar("T")


def kernel(function: Callable[..., T]) -> Callable[..., T]:
    """On a CPU, ask XLA to treat `function` as it treats tiny loops: as a single kernel.

    Otherwise its runtime dispatches each operation of each step on its own, which takes longer
    than the arithmetic. The attributes are hints: an XLA that ignores them gives the same result.
    """
    compiled = jax.jit(function)

    def fused(*args: Any) -> T:
        (first, *others), tree = jax.tree.flatten(compiled(*args))
        tagged = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
        return tree.unflatten([tagged, *others])

    @functools.wraps(function)
    def call(*args: Any) -> T:
        return lax.platform_dependent(*args, cpu=fused, default=compiled)

    return call
