"""Write a schedule as a jaxpr, with the hints that make XLA's CPU compiler keep to it.

They change only the speed. A *kernel* is a run of tasks that is compiled as one piece of machine
code, as XLA does by itself for tiny loops. Any other task is compiled in four times the time, and
dispatched on its own, which may take longer than its arithmetic.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, JaxprEqn, Var

from jaxsqp.jaxprs.builder import Atom, call_program
from jaxsqp.jaxprs.interpreter import interpret
from jaxsqp.jaxprs.queries import closed, size_of
from jaxsqp.jaxprs.rewriting import program_of
from jaxsqp.notices import warn_once
from jaxsqp.xla.graph import Block, Graph, Node
from jaxsqp.xla.primitives import MOVABLE
from jaxsqp.xla.schedule import Reads, Schedule, Task, is_kernel_sized

T = TypeVar("T")

#: The hints are attributes that XLA does not document, so a newer JAX gets none.
_NEWEST_TRIED = (0, 12)


def _is_tried() -> bool:
    return jax.__version_info__[:2] <= _NEWEST_TRIED


#: For an outermost `jit`.
QUICK_COMPILATION = {"xla_backend_optimization_level": 0} if _is_tried() else {}


def scheduled(compute: Callable[[], T], lanes: int, kernels: bool = True) -> T:
    """`compute()`, for a CPU, on arrays whose last axis has so many lanes."""
    if not _is_tried():
        warn_once(
            "jaxsqp has tried its hints to XLA's CPU compiler only up to JAX "
            f"{'.'.join(map(str, _NEWEST_TRIED))}, and gives none to this newer one. The answers "
            "are the same, but may come several times slower. Upgrade jaxsqp, or use an older JAX."
        )
        return compute()
    program, shapes = jax.make_jaxpr(compute, return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), _run(program, lanes, kernels))


def _run(program: ClosedJaxpr, lanes: int, kernels: bool, *inputs: Array) -> list[Array]:
    graph = Graph(program)
    constants = dict(graph.constants.values())
    hinted = _Writer(Schedule(graph, lanes), kernels).block(graph.root, list(constants))
    return call_program(hinted, [*constants.values(), *inputs])


class _Writer:
    """The equations of one jaxpr. They keep the variables of the graph."""

    def __init__(self, schedule: Schedule, kernels: bool) -> None:
        self.schedule, self.kernels = schedule, kernels
        self.equations: list[JaxprEqn] = []
        self.fusing: set[Var] | None = None  #: in a kernel, the arrays that one of its loops reads
        self.written: set[Node] = set()

    def block(self, block: Block, free: Sequence[Var]) -> ClosedJaxpr:
        """A program of the `free` variables, and then the block's parameters."""
        tasks, done = self.schedule.tasks[block], 0
        last_read = {v: number for number, task in enumerate(tasks) for v in task.reads}
        last_read |= dict.fromkeys(self.schedule.expression(block.results)[1], len(tasks))
        for run in _runs(tasks):
            done += len(run)
            made = [output for task in run for node in task.nodes for output in node.outputs]
            if self.kernels and run[0].inline:
                self._kernel(run, made, [v for v in made if last_read.get(v, -1) >= done])
            else:
                for task in run:
                    self._task(task)
        self._evaluate(block.results)
        program = program_of([*free, *block.parameters], self.equations, block.results)
        return closed(program.jaxpr.replace(effects=block.effects))

    def _kernel(self, tasks: list[Task], made: list[Var], outputs: list[Var]) -> None:
        inner = _Writer(self.schedule, kernels=False)
        inner.fusing = {v for task in tasks if not task.nodes[0].blocks for v in task.reads}
        for task in tasks:
            inner._task(task)
        reads = dict.fromkeys(v for task in tasks for v in task.reads)
        inputs = [v for v in reads if v not in set(made) and size_of(v)]
        body, inner.equations = inner.equations, []
        for empty in (v for v in reads if v not in made and not size_of(v)):
            inner._splice(functools.partial(_nothing, empty.aval), [], [empty])
        # XLA aborts on an argument that turns out to be unused, so all are handed back.
        # One that is updated is used for certain, and would have to be copied to be handed back.
        updated = [task.nodes[0].inputs[0] for task in tasks if _is_update(task.nodes[0])]
        kept = [v for v in inputs if not any(v is other for other in updated)]
        returned = [Var(v.aval) for v in kept]
        inner.equations += body
        inner._splice(_barrier, kept, returned)
        program = program_of(inputs, inner.equations, [*outputs, *returned])
        self._splice(lambda *arrays: _as_kernel(program, arrays), inputs, outputs)

    def _task(self, task: Task) -> None:
        node, inputs = task.nodes[0], [atom for node in task.nodes for atom in node.inputs]
        self._evaluate(inputs)
        if task.shared:
            names, axes = tuple(node.name for node in task.nodes), node.equation.params["axes"]
            self._splice(_reductions(names, axes), inputs, [n.outputs[0] for n in task.nodes], node)
        elif node.blocks:
            self._control(node)
        elif node.name == "scan" and not task.inline:
            body = node.equation.params["jaxpr"]
            run = functools.partial(_run, body, self.schedule.lanes, self.kernels)
            self._write(
                node, params=node.equation.params | {"jaxpr": jax.make_jaxpr(run)(*body.in_avals)}
            )
        elif (
            node.name in MOVABLE - {"dot_general"}
            and len(node.outputs) == 1
            and (self.fusing is None or node.outputs[0] in self.fusing)
        ):
            fusible = Var(node.outputs[0].aval)
            self._write(node, outvars=[fusible])
            self._splice(_stored, [fusible], node.outputs, node)
        else:
            self._write(node)

    def _control(self, node: Node) -> None:
        def write(block: Block, free: Reads) -> ClosedJaxpr:
            return _Writer(self.schedule, self.kernels).block(block, list(free))

        reads = [self.schedule.free[block] for block in node.blocks]
        if node.name == "while":
            (test, body), (first, second) = map(write, node.blocks, reads), reads
            params = {"cond_jaxpr": test, "cond_nconsts": len(first)}
            params |= {"body_jaxpr": body, "body_nconsts": len(second)}
            operands = [*first, *second, *node.inputs]
        else:
            free = {v: None for each in reads for v in each}
            params = {"branches": tuple(write(block, free) for block in node.blocks)}
            operands = [*node.inputs, *free]
        self._write(node, invars=operands, params=node.equation.params | params)

    def _evaluate(self, atoms: Sequence[Atom]) -> None:
        for node in self.schedule.expression(atoms)[0]:
            if node not in self.written:
                self._write(node)

    def _write(self, node: Node, **changes: Any) -> None:
        fields = {"invars": node.inputs, "outvars": node.outputs, "source_info": node.source}
        self.equations.append(node.equation.replace(**(fields | changes)))
        self.written.add(node)

    def _splice(
        self, function: Callable, inputs: list[Atom], outputs: list[Var], like: Node | None = None
    ) -> None:
        """Write the equations of a function. Its first results become these outputs."""
        program = (_traced if like else _traced.__wrapped__)(
            function, *(atom.aval for atom in inputs)
        )
        names = dict(zip(program.jaxpr.outvars, outputs, strict=False))

        def copy(equation: JaxprEqn, operands: list[Atom]) -> list[Var]:
            results = [names.get(v) or Var(v.aval) for v in equation.outvars]
            source = like.source if like else equation.source_info
            self.equations.append(equation.replace(operands, results, source_info=source))
            return results

        interpret(program, inputs, copy, lambda _, literal: literal)


def _is_update(node: Node) -> bool:
    return node.name == "dynamic_update_slice" and size_of(node.inputs[1]) < size_of(node.inputs[0])


def _runs(tasks: list[Task]) -> Iterator[list[Task]]:
    run: list[Task] = []
    for task in tasks:
        if run and (task.inline != run[0].inline or not is_kernel_sized([*run, task])):
            yield run
            run = []
        run.append(task)
    yield from [run] if run else []


@functools.cache
def _traced(function: Callable, *types: Any) -> ClosedJaxpr:
    return jax.make_jaxpr(function)(*types)


def _nothing(aval: Any) -> Array:
    return lax.full(aval.shape, 0, aval.dtype)


def _barrier(*arrays: Array) -> tuple[Array, ...]:
    return lax.optimization_barrier(arrays)


def _identity(array: Array) -> Array:
    return array


def _stored(array: Array) -> Array:
    """XLA fuses nothing across a call that it may not inline."""
    return set_xla_metadata(jax.jit(_identity)(array), inlineable="false")


def _as_kernel(program: ClosedJaxpr, arrays: Sequence[Array]) -> tuple[Array, ...]:
    # Without the first barrier XLA would move a constant inside, and leave its argument unused.
    first, *others = call_program(program, _barrier(*arrays), inline=False)
    return _barrier(set_xla_metadata(first, inlineable="false", xla_cpu_small_call="true"), *others)


_COMBINE = {
    "reduce_sum": (lax.add, 0),
    "reduce_max": (lax.max, -np.inf),
    "reduce_min": (lax.min, np.inf),
    "reduce_or": (lax.bitwise_or, False),
    "reduce_and": (lax.bitwise_and, True),
}


@functools.cache
def _reductions(names: tuple[str, ...], axes: tuple[int, ...]) -> Callable[..., Sequence[Array]]:
    """One loop for these reductions. A single one is done twice, or XLA would cut it."""
    copies = 2 if len(names) == 1 else 1
    combiners, starts = zip(*map(_COMBINE.get, names * copies), strict=True)

    def combine(totals: list[Array], terms: list[Array]) -> list[Array]:
        return [f(a, b) for f, a, b in zip(combiners, totals, terms, strict=True)]

    def reduce(*arrays: Array) -> Sequence[Array]:
        firsts = [
            np.asarray(start, a.dtype) for start, a in zip(starts, arrays * copies, strict=True)
        ]
        return _barrier(*lax.reduce(list(arrays * copies), firsts, combine, axes))

    return reduce
