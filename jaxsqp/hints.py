"""Two hints to XLA's CPU compiler. Neither changes a result, and other platforms get neither."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

T = TypeVar("T")


def _apart(function: Callable[..., T], **attributes: str) -> Callable[..., T]:
    compiled = jax.jit(function)

    def tagged(*args: Any) -> T:
        return set_xla_metadata(compiled(*args), inlineable="false", **attributes)

    return jax.jit(lambda *args: lax.platform_dependent(*args, cpu=tagged, default=compiled))


def kernel(function: Callable[..., T]) -> Callable[..., T]:
    """Compile a loop as one piece of machine code, as XLA does by itself for tiny ones.

    Otherwise each operation of each step is dispatched on its own, which takes longer than the
    arithmetic. The loop may hold no reduction, matrix product or scatter: XLA compiles those apart.
    """
    return _apart(function, xla_cpu_small_call="true")


_stored = _apart(lambda array: array)


def stored(arrays: T) -> T:
    """Compute these arrays once. XLA would else repeat the work inside every loop that reads them,
    and such loops grow too large to be vectorised."""
    return jax.tree.map(lambda leaf: _stored(leaf) if _has_lanes(leaf) else leaf, arrays)


def _has_lanes(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and leaf.ndim > 1 and leaf.shape[-1] > 1
