"""Cut a graph into the loops that a CPU should run, and put those in order.

XLA would repeat cheap work inside every loop that reads it, until the loops are too large to be
vectorised. Here a result is *stored* if several loops read it, and is else part of its one reader.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Hashable, Sequence

from jax.extend.core import Var

from jaxsqp.jaxprs.builder import Atom
from jaxsqp.jaxprs.queries import kind_of, shape_of, size_of, uses
from jaxsqp.xla import primitives
from jaxsqp.xla.graph import Block, Graph, Node, variables
from jaxsqp.xla.primitives import CHEAP, ELEMENTWISE, FUSIBLE, REDUCTIONS, VIEWS, fits_in_kernel

#: So many cheap operations are repeated in each reader, which compiles sooner than another loop:
#: on a vector, on a scalar, and on what a larger loop reads over and over.
REPEATED, REPEATED_SCALAR, REPEATED_BROADCAST = 4, 16, 2
#: XLA does not cut a reduction that has several results. So long ones of one shape share a loop.
MOST_SHARED = 8
#: LLVM vectorises a reduction that holds other work only if it unrolls to about so many operations.
UNROLLED = 60
#: LLVM's time grows with the square of the number of loops in a kernel. That is worth paying only
#: while they are light, and would take less time than the dispatch of more kernels.
LIGHT_ENTRIES, LIGHT_LOOPS, HEAVY_LOOPS = 100_000, 200, 20
LARGEST_ARRAY = 2**18  #: a larger one is left out of kernels, so that threads can share it
LONG_CONCATENATION = 10_000  #: from this many entries on, see `Schedule._joins_in_loop`

Reads = dict[Var, None]  #: a set that keeps its order


@dataclasses.dataclass(eq=False)
class Task:
    """A stored node, or several reductions that share a loop."""

    nodes: list[Node]
    reads: Reads
    inline: bool  #: whether it may go into a kernel
    loops: int
    entries: float  #: that those loops visit
    shared: Hashable  #: what the reductions have in common, or None


class Schedule:
    """The tasks of each block, for arrays whose last axis has so many `lanes`."""

    def __init__(self, graph: Graph, lanes: int) -> None:
        self.graph, self.lanes = graph, lanes
        self.stored: set[Node] = set()
        self.tasks: dict[Block, list[Task]] = {}
        self.free: dict[Block, Reads] = {}  #: what each reads from outside
        self._reader: dict[Node, Node | None] = {}  #: the one loop that reads it, if only one does
        self._in_memory: set[Node] = set()  #: read as an array
        self._broadcast: set[Node] = set()  #: each entry is read several times
        self._find_readers(graph.root)
        for node in sorted((n for n in self.stored if n.outputs), key=lambda node: node.number):
            self._revise(node)
        self._plan(graph.root)

    def expression(self, atoms: Sequence[Atom]) -> tuple[list[Node], Reads]:
        """The nodes that are not stored and so must be evaluated for these, and what they read."""
        nodes: dict[Node, None] = {}
        reads: Reads = {}
        stack = variables(atoms)
        while stack:
            node = self.graph.maker.get(variable := stack.pop())
            if node is None or node in self.stored:
                reads[variable] = None
            elif node not in nodes:
                nodes[node] = None
                stack += variables(node.inputs)
        return sorted(nodes, key=lambda node: node.number), reads

    def _find_readers(self, block: Block) -> None:
        """Backwards from the results, so that a node that nothing reads is dropped."""
        for result in variables(block.results):
            self._read(result, block, None, 0)
        for node in reversed(block.nodes):
            if node not in self._reader and not node.equation.effects:
                continue
            private = node.name in FUSIBLE and node not in self._in_memory
            loop = (private and self._reader[node]) or node
            if loop is node:
                self.stored.add(node)
            fuses = node.name in FUSIBLE or node.name in REDUCTIONS or self._joins_in_loop(node)
            size = size_of(node.outputs[0]) if node.name in ELEMENTWISE else 0
            for atom in variables(node.inputs):
                looked_up = node.name in ("gather", "dynamic_slice") and atom is node.inputs[0]
                self._read(atom, block, loop if fuses and not looked_up else None, size)
            for inner in node.blocks:
                self._find_readers(inner)

    def _joins_in_loop(self, node: Node) -> bool:
        """On one lane, the loop of a concatenation reads each piece at every index, under a mask.
        Far outside a short piece, that is several times slower than copying stored pieces."""
        if node.name != "concatenate":
            return False
        return self.lanes > 1 or size_of(node.outputs[0]) < LONG_CONCATENATION

    def _read(self, variable: Var, block: Block, loop: Node | None, size: float) -> None:
        """Note that a loop over `size` entries reads a variable, or that it is needed whole."""
        node = self.graph.maker.get(variable)
        while (
            node and node.name in VIEWS and (loop or node.name in ("reshape", "split", "unstack"))
        ):
            node = next((self.graph.maker.get(atom) for atom in variables(node.inputs)), None)
        if node is None:
            return
        broadcast = size_of(node.outputs[0]) < size
        elsewhere = self.graph.home[node.outputs[0]] is not block
        several = self._reader.get(node, loop) is not loop
        self._reader[node] = None if broadcast or elsewhere or several else loop
        if loop is None or broadcast:
            (self._broadcast if loop else self._in_memory).add(node)

    def _revise(self, node: Node) -> None:
        """Forwards, now that the length of each expression is known."""
        (body, reads), size = self.expression(node.inputs), size_of(node.outputs[0])
        work = [other.name for other in [*body, node] if other.name not in VIEWS]
        if node.name in FUSIBLE:
            most = REPEATED_SCALAR if size <= self.lanes else REPEATED
            most = REPEATED_BROADCAST if node in self._broadcast else most
            cheap = not reads or (len(work) <= most and CHEAP.issuperset(work))
            if (cheap and node not in self._in_memory) or not any(map(size_of, node.outputs)):
                self.stored.remove(node)
        elif node.name in REDUCTIONS and len(work) > 1:
            if self._sharing(node):  # which is not vectorised, so heavy terms get a loop that is
                fused = self.lanes < 16 or (len(work) <= REPEATED and CHEAP.issuperset(work[:-1]))
            else:
                fused = size_of(node.inputs[0]) * len(work) <= UNROLLED * size
            self.stored.update([] if fused else body[-1:])

    def _sharing(self, node: Node) -> Hashable:
        """For a long reduction within each lane or across them, its shape and its axis."""
        if node.name not in REDUCTIONS:
            return None
        terms, axes = node.inputs[0], node.equation.params["axes"]
        shape, size, kinds = shape_of(terms), size_of(terms), "fi" if "sum" in node.name else "bf"
        if len(axes) != 1 or 0 < axes[0] == len(shape) - 1 or shape[-1] != self.lanes:
            return None
        if kind_of(terms) not in kinds or not 0 < size <= 16 * LARGEST_ARRAY:
            return None
        short = shape[axes[0]] <= primitives.SHORT_REDUCTION and size < primitives.LIBRARY_SIZE
        return None if short and self.lanes > 1 else (shape, axes)

    def _plan(self, block: Block) -> None:
        tasks = [self._task(node) for node in block.nodes if node in self.stored]
        reads = {v: None for task in tasks for v in task.reads} | self.expression(block.results)[1]
        self.free[block] = {v: None for v in reads if self.graph.home[v] is not block}
        self.tasks[block] = _in_order(tasks)

    def _task(self, node: Node) -> Task:
        (body, reads), shared, inside = self.expression(node.inputs), self._sharing(node), []
        for block in node.blocks:
            self._plan(block)
            reads |= self.free[block]
            body += self.expression(block.results)[0]
            inside += self.tasks[block]
        inline = all(
            fits_in_kernel(n.equation) for n in body + [node] * (not (shared or node.blocks))
        )
        inline &= all(kind_of(array) in "biuf" for array in [*reads, *node.outputs])
        inline &= all(task.inline for task in inside) and is_kernel_sized(inside)
        if node.name == "scan":  # such as the sparse factorisation, whose steps are always small
            inline &= not uses(node.equation.params["jaxpr"], "while")
        else:
            inline &= all(size_of(output) <= LARGEST_ARRAY for output in node.outputs)
        entries = sum(map(size_of, node.inputs if node.name in REDUCTIONS else node.outputs))
        loops, entries = 1 + sum(t.loops for t in inside), entries + sum(t.entries for t in inside)
        return Task([node], reads, inline, loops, entries, shared)


def is_kernel_sized(tasks: list[Task]) -> bool:
    """Whether they have few enough loops for one kernel."""
    light = sum(task.entries for task in tasks) <= LIGHT_ENTRIES
    return sum(task.loops for task in tasks) <= (LIGHT_LOOPS if light else HEAVY_LOOPS)


def _in_order(tasks: list[Task]) -> list[Task]:
    """List scheduling. Reductions wait for others to share with, and what ends a kernel for all."""
    maker = {output: task for task in tasks for output in task.nodes[0].outputs}
    waiting: dict[Task, int] = {}
    readers: dict[Task, list[Task]] = defaultdict(list)
    last_effect: dict[Task, None] = {}
    for task in tasks:
        before = {maker[v]: None for v in task.reads if v in maker}
        if task.nodes[0].equation.effects:  # which keep their order
            before, last_effect = before | last_effect, {task: None}
        waiting[task] = len(before)
        for other in before:
            readers[other].append(task)

    ready, ordered = [task for task in tasks if not waiting[task]], []
    while ready:
        first = min(ready, key=lambda t: (not t.inline, bool(t.shared), t.nodes[0].number))
        alike = [t for t in ready if t.shared == first.shared] if first.shared else [first]
        group = alike[:MOST_SHARED]
        for task in group:
            ready.remove(task)
            for reader in readers[task]:
                waiting[reader] -= 1
                ready += [] if waiting[reader] else [reader]
        nodes, reads = [t.nodes[0] for t in group], {v: None for t in group for v in t.reads}
        inline, entries = all(t.inline for t in group), sum(t.entries for t in group)
        ordered.append(Task(nodes, reads, inline, first.loops, entries, first.shared))
    return ordered
