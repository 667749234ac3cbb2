"""Hand a whole `vmap`, however deeply nested, to one function that sees a flat batch.

The function is traced once, when the program is lowered and its platform is known. Until then it
is a primitive, and each `vmap` only adds a *level* to that.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.sharding import PartitionSpec

from jaxsqp.jaxprs.context import TraceContext, without_collection
from jaxsqp.problem.tracing.collectives import named_axes, tied
from jaxsqp.problem.tracing.program import Program
from jaxsqp.runtime import batch as flat
from jaxsqp.runtime import devices
from jaxsqp.runtime.batch import Batch, PyTree, Target
from jaxsqp.runtime.checking import check_at_solution
from jaxsqp.xla.varying import unmarked


class Task(Protocol):
    """A computation on a batch. It is hashable, and equal tasks share their compiled code."""

    def __call__(self, batch: Batch) -> PyTree:
        """The results, with an instance in each row. Those of a solve begin with its x."""

    def shapes(self, inputs: PyTree) -> PyTree:
        """The shapes of one instance's results, given its inputs."""

    @property
    def programs(self) -> Sequence[Program]:
        """The user's functions that it calls."""

    @property
    def calls_back(self) -> bool:
        """Whether it has debug callbacks of its own."""


@dataclasses.dataclass(frozen=True)
class _Call:
    task: Task
    inputs: Any  #: their tree
    shapes: tuple[jax.ShapeDtypeStruct, ...]
    settings: TraceContext
    #: For each `vmap`, outermost first, the inputs that it maps. Their leading axes follow suit.
    levels: tuple[tuple[bool, ...], ...] = ()


def for_one_instance(task: Task, inputs: PyTree) -> PyTree:
    """Run a task on a batch of one, which `vmap` turns into a single larger batch.

    The results have no derivative, and vary between devices as the input `x` does.

    If the inputs have a field `columns`, it is one right-hand side. The task gets several along a
    new first axis, and gives a result for each: a `vmap` over those alone shares the other work.
    """
    leaves, tree = jax.tree.flatten(lax.stop_gradient(inputs))
    shapes, results = jax.tree.flatten(task.shapes(inputs))
    call = _Call(task, tree, tuple(shapes), TraceContext.current())
    return jax.tree.unflatten(results, _batched.bind(*leaves, call=call))


def _positions(call: _Call, index: int) -> list[int]:
    """The levels at which an input is mapped."""
    return [number for number, level in enumerate(call.levels) if level[index]]


def _per_level(call: _Call, entries: Sequence[Sequence[Any]]) -> list[Any]:
    """From something of each axis of each input, the same of each level."""
    firsts = (level.index(True) for level in call.levels)
    return [entries[i][_positions(call, i).index(number)] for number, i in enumerate(firsts)]


def _types(*avals: Any, call: _Call) -> tuple[list[Any], set[Any]]:
    like = call.inputs.unflatten(avals).x
    sizes = _per_level(call, [aval.shape for aval in avals])
    specs = _per_level(call, [tuple(aval.sharding.spec) for aval in avals])
    sharding = next((a.sharding for a in avals if not a.sharding.mesh.empty), like.sharding)
    results = [
        like.update(
            shape=(*sizes, *shape.shape),
            dtype=shape.dtype,
            weak_type=False,
            sharding=sharding.update(spec=PartitionSpec(*specs)),
        )
        for shape in call.shapes
    ]
    effects = {effect for program in call.task.programs for effect in program.jaxpr.effects}
    # A mutable array that a function makes for itself is dealt with when the task is lowered.
    effects = {effect for effect in effects if "MutableArray" not in type(effect).__name__}
    return results, effects | (_debug_effects() if call.task.calls_back else set())


@functools.cache
def _debug_effects() -> set[Any]:
    return set(jax.make_jaxpr(lambda: jax.debug.callback(print))().effects)


def _add_level(
    axis: Any, leaves: Sequence[Array], axes: Sequence[int | None], *, call: _Call
) -> tuple[list[Array], list[int | None]]:
    if any(axis.name in named_axes(program.jaxpr) for program in call.task.programs):
        raise ValueError(tied({axis.name}))
    level = tuple(position is not None for position in axes)
    if any(level):
        call = dataclasses.replace(call, levels=(level, *call.levels))
    pairs = zip(leaves, axes, strict=True)
    results = _batched.bind(*(jnp.moveaxis(a, k, 0) if k else a for a, k in pairs), call=call)
    return results, [0 if any(level) else None] * len(results)


def _merged(call: _Call, run: devices.Run, *leaves: Array) -> list[Array]:
    """Merge the levels into one of instances and one of columns, and split the results again."""
    sizes = _per_level(call, [leaf.shape for leaf in leaves])
    if 0 in sizes:
        return [jnp.zeros((*sizes, *shape.shape), shape.dtype) for shape in call.shapes]
    column = getattr(call.inputs.unflatten(range(len(leaves))), "columns", None)
    shared = [k for k, level in enumerate(call.levels) if sum(level) == 1]
    shared = [k for k in shared if call.levels[k].index(True) == column]
    shared = [k for k in shared if not jax.export.is_symbolic_dim(sizes[k])]
    own = [k for k in range(len(sizes)) if k not in shared]
    size = math.prod(sizes[k] for k in own)

    def merge(index: int, leaf: Array) -> Array:
        positions = _positions(call, index)
        if not positions and index != column:
            return leaf
        order, shape = own + shared if index == column else own, leaf.shape[len(positions) :]
        leaf = leaf.transpose(
            [positions.index(k) for k in order if k in positions]
            + [*range(len(positions), leaf.ndim)]
        )
        kept = [n for n, k in enumerate(order) if k in positions]
        kept += range(len(order), len(order) + len(shape))
        leaf = lax.broadcast_in_dim(leaf, [*(sizes[k] for k in order), *shape], kept)
        columns = [math.prod(sizes[k] for k in shared)] if index == column else []
        return leaf.reshape(size, *columns, *shape)

    def split(result: Array, shape: jax.ShapeDtypeStruct) -> Array:
        result = result.reshape([*(sizes[k] for k in own + shared), *shape.shape])
        return jnp.moveaxis(result, range(len(sizes)), own + shared)

    mapped = tuple(bool(_positions(call, i)) or i == column for i in range(len(leaves)))
    results = run([merge(i, leaf) for i, leaf in enumerate(leaves)], mapped, size)
    return list(map(split, results, call.shapes))


def _run(call: _Call, target: Target, leaves: Any, mapped: Any, size: int) -> list[Array]:
    inputs = call.inputs.unflatten(unmarked(leaves))
    return jax.tree.leaves(_traced_once(call.task, inputs, mapped, size, target))


@functools.partial(jax.jit, static_argnums=(0, 2, 3, 4), inline=True)
def _traced_once(task: Task, inputs: PyTree, mapped: Any, size: int, target: Target) -> PyTree:
    """Programs that hold the same task share its trace."""
    return task(Batch(inputs, jax.tree.unflatten(jax.tree.structure(inputs), mapped), size, target))


def _lower(ctx: Any, *operands: Any, call: _Call, platform: str | None) -> Any:
    cpu, mesh = platform in flat.CPUS, devices.free_mesh(ctx)
    fixed = not ctx.module_context.shape_poly_state.dim_vars  # or XLA aborts on a `shard_map`
    alone = mesh is not None and fixed and devices.can_spread(mesh, call.task.programs)
    with call.settings.restored(), without_collection():
        if mesh is not None and alone and (cpu or call.levels):
            run = devices.spread(mesh, functools.partial(_run, call, Target(cpu)))
            return devices.lower_spread(ctx, mesh, functools.partial(_merged, call, run), operands)
        run = functools.partial(_run, call, Target(cpu, partitioned=mesh is not None))
        mapped = [bool(_positions(call, index)) for index in range(len(operands))]
        return devices.lower_together(ctx, mapped, functools.partial(_merged, call, run), operands)


def _evaluate(*leaves: Array, call: _Call) -> list[Array]:
    if not jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return _compiled(call, *leaves)
    with call.settings.restored():
        return _merged(call, functools.partial(_run, call, Target.default()), *leaves)


@functools.partial(jax.jit, static_argnums=0)
def _compiled(call: _Call, *leaves: Array) -> list[Array]:
    return _batched.bind(*leaves, call=call)


_batched = Primitive("jaxsqp_batched")
_batched.multiple_results = True
_batched.def_impl(_evaluate)
_batched.def_effectful_abstract_eval(_types)
batching.fancy_primitive_batchers[_batched] = _add_level
check_at_solution(_batched)
for _platform in (None, "cpu"):
    mlir.register_lowering(_batched, functools.partial(_lower, platform=_platform), _platform)
