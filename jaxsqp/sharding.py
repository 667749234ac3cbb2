"""Spread a batch over every device, on one host or many."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec


def sharded_vmap(
    function: Callable[..., Any],
    in_axes: int | tuple[int | None, ...] | None = 0,
    *,
    devices: Sequence[Any] | None = None,
) -> Callable[..., Any]:
    """Like `jax.vmap`, but each device takes a share of the batch and works through it alone.

    The batch may have any size, and the result is differentiable. Under `jax.distributed`, call
    it in every process.

    Args:
        function: A function of one instance, which usually calls `minimize`.
        in_axes: For all arguments or for each, 0 if it has the batch on its first axis, or None if
            the instances share it.
        devices: The devices to use. By default all of them, on every host.

    Example:
        >>> import jax.numpy as jnp, jaxsqp
        >>> root = lambda a: jaxsqp.minimize(lambda x: x, -1.0, ineq=lambda x: x**2 - a).x
        >>> roots = jaxsqp.sharded_vmap(root)(jnp.array([1.0, 4.0, 9.0]))
        >>> print(*(f"{x:.3f}" for x in roots))
        -1.000 -2.000 -3.000
    """

    @jax.jit
    def spread(*args: Any) -> Any:
        axes = in_axes if isinstance(in_axes, tuple) else (in_axes,) * len(args)
        if len(axes) != len(args) or not set(axes) <= {0, None}:
            raise ValueError(f"in_axes must be 0 or None for each argument, not {in_axes!r}.")
        mapped = [arg for arg, axis in zip(args, axes, strict=True) if axis == 0]
        sizes = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(mapped)}
        if len(sizes) != 1 or sizes == {()}:
            raise ValueError(f"The mapped arguments need one first axis, not {sorted(sizes)}.")
        ((size,),) = sizes
        mesh = Mesh(np.array(jax.devices() if devices is None else devices), ("instances",))
        split, whole = PartitionSpec("instances"), PartitionSpec()

        def padded(leaf: Array) -> Array:
            spare = -size % mesh.size  # copies of the last instance, which are dropped again
            return jnp.concatenate([leaf, jnp.repeat(leaf[-1:], spare, axis=0)]) if spare else leaf

        results = jax.shard_map(
            jax.vmap(function, axes),
            mesh=mesh,
            in_specs=tuple(whole if axis is None else split for axis in axes),
            out_specs=split,
            check_vma=False,
        )(
            *(
                a if axis is None else jax.tree.map(padded, a)
                for a, axis in zip(args, axes, strict=True)
            )
        )
        return jax.tree.map(lambda leaf: leaf[:size], results)

    return spread
