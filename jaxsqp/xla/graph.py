"""A jaxpr as a graph: calls inlined, equal operations merged, and invariant ones out of loops."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from jaxsqp.jaxprs.builder import Atom, computation, is_inlined
from jaxsqp.jaxprs.interpreter import interpret
from jaxsqp.xla.primitives import MOVABLE


@dataclasses.dataclass(eq=False)
class Block:
    """A program, a loop's test or body, or a branch. It may read what the blocks around it make."""

    parent: "Block | None"
    parameters: list[Var]
    effects: Any
    conditional: bool = False  #: a branch, from which nothing is moved, since it may not be taken
    nodes: list["Node"] = dataclasses.field(default_factory=list)
    results: list[Atom] = dataclasses.field(default_factory=list)
    known: dict[Hashable, "Node"] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(eq=False)
class Node:
    """An equation. The inputs of a `while` are only its first state, and of a `cond` its index."""

    equation: JaxprEqn
    name: str
    inputs: list[Atom]
    outputs: list[Var]
    blocks: list[Block]
    source: Any  #: where the outermost call that held it was made
    number: int  #: its inputs come from nodes with lower ones


class Graph:
    """The nodes of a program, each in the outermost block that has its inputs."""

    def __init__(self, program: ClosedJaxpr) -> None:
        self.constants: dict[Hashable, tuple[Var, Any]] = {}
        self.maker: dict[Var, Node] = {}
        self.home: dict[Var, Block | None] = {}
        self.root = self._block(program, [], None)

    def _block(
        self, program: Any, given: list[Atom], parent: Block | None, conditional: bool = False
    ) -> Block:
        parameters = list(map(Var, program.in_avals[len(given) :]))
        block = Block(parent, parameters, program.effects, conditional)
        self.home.update(dict.fromkeys(parameters, block))
        block.results = self._inline(program, [*given, *parameters], block, None)
        return block

    def _inline(
        self, program: Any, inputs: Sequence[Atom], block: Block, caller: Any
    ) -> list[Atom]:
        def add(equation: JaxprEqn, operands: list[Atom]) -> list[Atom]:
            source = caller or equation.source_info
            if is_inlined(equation) or equation.primitive.name == "custom_jvp_call":
                body = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
                return self._inline(body, operands, block, source)
            return self._node(equation, operands, block, source).outputs

        return interpret(program, inputs, add, self._constant)

    def _constant(self, value: Any, atom: Atom) -> Atom:
        if isinstance(atom, Literal) and not np.ndim(value):
            return atom
        key = (atom.aval, value.tobytes()) if isinstance(value, np.ndarray) else id(value)
        variable, _ = self.constants.setdefault(key, (Var(atom.aval), value))
        self.home[variable] = None
        return variable

    def _node(self, equation: JaxprEqn, inputs: list[Atom], block: Block, source: Any) -> Node:
        name, params, key, blocks = equation.primitive.name, equation.params, None, []
        mutable = any(hasattr(atom.aval, "inner_aval") for atom in inputs)
        if name == "while" and not mutable:
            split, end = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
            test = self._block(params["cond_jaxpr"], inputs[:split], block)
            body = self._block(params["body_jaxpr"], inputs[split:end], block)
            inputs, blocks = inputs[end:], [test, body]
        elif name == "cond" and not mutable:
            blocks = [self._block(part, inputs[1:], block, True) for part in params["branches"]]
            inputs = inputs[:1]
        elif name in MOVABLE:
            key = computation(equation, inputs)
            homes = {self.home.get(atom) for atom in variables(inputs)}
            while block.parent and not block.conditional and block not in homes:
                block = block.parent
            outer: Block | None = block
            while outer:
                if key in outer.known:
                    return outer.known[key]
                outer = outer.parent
        outputs = [Var(output.aval) for output in equation.outvars]
        node = block.known[key] = Node(
            equation, name, inputs, outputs, blocks, source, len(self.maker)
        )
        block.nodes.append(node)
        for output in outputs:
            self.maker[output], self.home[output] = node, block
        return node


def variables(atoms: Sequence[Atom]) -> list[Var]:
    """Those that are not literals."""
    return [atom for atom in atoms if not isinstance(atom, Literal)]
