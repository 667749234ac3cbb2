"""Spread a batch over every device, on one host or many."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec, auto_axes, get_abstract_mesh, use_abstract_mesh

from jaxsqp.xla.varying import explicit_mesh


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
        devices: The devices to use. By default those of the current mesh, or without one all
            of them, on every host.

    Examples:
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
        mesh = explicit_mesh(args) or get_abstract_mesh()
        if mesh.empty or devices is not None:
            own = Mesh(np.array(jax.devices() if devices is None else devices), ("instances",))
            return _in_shares(function, axes, size, own, *args)
        with use_abstract_mesh(mesh):
            shares = functools.partial(_in_shares, function, axes, size, None)
            if not mesh.explicit_axes:
                return shares(*args)
            result = PartitionSpec(None if size % mesh.size else mesh.explicit_axes)
            return auto_axes(shares, axes=mesh.explicit_axes, out_sharding=result)(*args)

    return spread


def _in_shares(
    function: Callable[..., Any], axes: Sequence[Any], size: int, own: Mesh | None, *args: Any
) -> Any:
    mesh = get_abstract_mesh() if own is None else own
    split, whole = PartitionSpec(mesh.axis_names), PartitionSpec()

    def padded(leaf: Array) -> Array:
        spare = -size % mesh.size  # copies of the last instance, which are dropped again
        return jnp.concatenate([leaf, jnp.repeat(leaf[-1:], spare, axis=0)]) if spare else leaf

    pairs = zip(args, axes, strict=True)
    results = jax.shard_map(
        jax.vmap(function, tuple(axes)),
        mesh=mesh,
        in_specs=tuple(whole if axis is None else split for axis in axes),
        out_specs=split,
        check_vma=False,
    )(*(arg if axis is None else jax.tree.map(padded, arg) for arg, axis in pairs))
    return jax.tree.map(lambda leaf: leaf[:size], results)
