"""In a program for several devices, give each a share of the batch to work through alone.

XLA would otherwise partition the solver's own operations, and make the devices talk at every one.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import mlir
from jax.sharding import AbstractMesh, AxisType, PartitionSpec, get_abstract_mesh, use_abstract_mesh

from jaxsqp.problem.tracing.program import Program

Function = Callable[..., list[Array]]
Run = Callable[[Sequence[Array], tuple[bool, ...], int], list[Array]]
_PLACING = {"reshard", "shard_map", "sharding_constraint", "custom_partitioning"}


def free_mesh(ctx: Any) -> AbstractMesh | None:
    """The mesh of the program that is being lowered, unless each device already works alone."""
    meshes = [get_abstract_mesh(), *(aval.sharding.mesh for aval in ctx.avals_in)]
    count: Any = getattr(ctx.module_context.axis_context, "num_devices", None)
    for mesh in meshes:
        if not mesh.empty and count in (None, mesh.size):
            sizes = (size for name, size in mesh.shape.items() if name not in mesh.manual_axes)
            return mesh if max(sizes, default=1) > 1 else None
    return AbstractMesh((count,), ("instances",)) if (count or 1) > 1 else None


def can_spread(mesh: AbstractMesh, programs: Sequence[Program]) -> bool:
    """Not if the user has taken over part of the mesh, or spread the functions' own work."""
    types = (aval for p in programs for aval in (*p.input_types, *p.data_types.values()))
    placed = any(any(aval.sharding.spec) for aval in types)
    return not (mesh.manual_axes or placed or any(p.primitives & _PLACING for p in programs))


def spread(mesh: AbstractMesh, run: Run) -> Run:
    """`run` on each device. All of them repeat a single instance."""
    traced_in, mesh = get_abstract_mesh(), _automatic(mesh)

    def everywhere(leaves: Sequence[Array], mapped: tuple[bool, ...], size: int) -> list[Array]:
        share = -(-size // mesh.size)
        split = PartitionSpec(mesh.axis_names) if size > 1 else PartitionSpec()

        def padded(leaf: Array) -> Array:  # with copies of the last instance
            spare = share * mesh.size - size if size > 1 else 0
            return jnp.concatenate([leaf, jnp.repeat(leaf[-1:], spare, axis=0)]) if spare else leaf

        def local(*leaves: Array) -> list[Array]:
            return _alone(lambda *leaves: run(leaves, mapped, share), traced_in, leaves)

        results = jax.shard_map(
            local,
            mesh=mesh,
            in_specs=tuple(split if each else PartitionSpec() for each in mapped),
            out_specs=split,
            check_vma=False,
        )(*(padded(leaf) if each else leaf for leaf, each in zip(leaves, mapped, strict=True)))
        return [result[:size] for result in results]

    return everywhere


def lower_spread(ctx: Any, mesh: AbstractMesh, function: Function, operands: Any) -> Any:
    """Lower a function that uses `spread`, with types that leave the sharding to XLA."""

    def automatic(*leaves: Array) -> list[Array]:
        with use_abstract_mesh(_automatic(mesh)):
            return function(*leaves)

    with use_abstract_mesh(_automatic(mesh)):
        types = list(map(_plain, ctx.avals_in))
    return _lower_as(ctx, automatic, operands, avals_in=types)


def lower_together(ctx: Any, mapped: Sequence[bool], function: Function, operands: Any) -> Any:
    """Lower a function of the whole batch, with types that do not say how that is sharded."""
    pairs = zip(ctx.avals_in, mapped, strict=True)
    types = [_plain(aval) if each else aval for aval, each in pairs]
    return _lower_as(ctx, function, operands, avals_in=types)


def _lower_as(ctx: Any, function: Function, operands: Any, **types: Any) -> Any:
    retyped = ctx.replace(**types)
    results = mlir.lower_fun(function)(retyped, *operands)
    ctx.set_tokens_out(retyped.tokens_out)
    return results


def _automatic(mesh: AbstractMesh) -> AbstractMesh:
    return mesh.update_axis_types(dict.fromkeys(mesh.axis_names, AxisType.Auto))


def _plain(aval: Any) -> Any:
    return jax.core.ShapedArray(aval.shape, aval.dtype, weak_type=aval.weak_type)


def _alone(function: Function, mesh: AbstractMesh, leaves: Any) -> list[Array]:
    """Call a function with the types that the user's were traced with, outside any `shard_map`."""
    with use_abstract_mesh(mesh):
        program = jax.make_jaxpr(function)(*(_plain(jax.typeof(leaf)) for leaf in leaves))
    return _opaque.bind(*leaves, body=_Body(program))


@dataclasses.dataclass(frozen=True, eq=False)
class _Body:
    program: Any


def _lower_opaque(ctx: Any, *operands: Any, body: _Body) -> Any:
    program = body.program
    types = {"avals_in": program.in_avals, "avals_out": program.out_avals}
    return _lower_as(ctx, jaxpr_as_fun(program), operands, **types)


_opaque = Primitive("jaxsqp_alone")
_opaque.multiple_results = True
_opaque.def_effectful_abstract_eval(
    lambda *_, body: (list(map(_plain, body.program.out_avals)), body.program.effects)
)
mlir.register_lowering(_opaque, _lower_opaque)
