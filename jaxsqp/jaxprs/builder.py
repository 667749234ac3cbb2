"""Build a jaxpr from the equations of others, with each computation in it once.

Copying an equation takes a tenth of the time of binding its primitive again.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun

from jaxsqp.jaxprs.interpreter import interpret
from jaxsqp.jaxprs.queries import closed, live
from jaxsqp.jaxprs.rewriting import as_call, program_of

T = TypeVar("T")
Rewrite = Callable[[ClosedJaxpr], ClosedJaxpr]
Atom = Any  #: a variable or a literal


def simplified(compute: Callable[[], T], rewrite: Rewrite = lambda program: program) -> T:
    """`compute()`, with its calls inlined, no operation repeated or unused, and then rewritten."""
    program, shapes = jax.make_jaxpr(compute, return_shape=True)()
    if program.effects:  # they must keep their number and their order
        results = jaxpr_as_fun(rewrite(live(program)))()
    else:
        builder = Builder()
        results = builder.evaluate(builder.inline(program, []), rewrite)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


class Builder:
    """A jaxpr without effects, in the making."""

    def __init__(self) -> None:
        self._equations: list[JaxprEqn] = []
        self._inputs: dict[int, tuple[Var, Any]] = {}
        self._results: dict[Hashable, list[Atom]] = {}
        self._traced: dict[Hashable, ClosedJaxpr] = {}

    def input(self, array: Any, atom: Atom = None) -> Atom:
        """What stands for an array, which another jaxpr may know as this `atom`."""
        if isinstance(atom, Literal):
            return atom
        return self._inputs.setdefault(id(array), (Var(jax.typeof(array)), array))[0]

    def add(self, equation: JaxprEqn, operands: list[Atom]) -> list[Atom]:
        """The results of an equation on these operands, which have the types of its own."""
        if is_inlined(equation):
            return self.inline(closed(equation.params["jaxpr"]), operands)
        if equation.primitive.name == "integer_pow" and equation.params["y"] == 1:
            return operands  # or the second derivative of a square would depend on x, as x⁰
        key = computation(equation, operands)
        if key not in self._results:
            self._results[key] = results = [Var(result.aval) for result in equation.outvars]
            self._equations.append(equation.replace(invars=operands, outvars=results))
        return self._results[key]

    def inline(self, program: ClosedJaxpr, operands: Sequence[Atom]) -> list[Atom]:
        """The same for a whole program."""
        return interpret(program, operands, self.add, self.input)

    def call(self, name: Hashable, function: Callable[..., Any], *operands: Atom) -> list[Atom]:
        """The same for a function of arrays, which is traced once for each name and types."""
        types = [operand.aval for operand in operands]
        if (key := (name, *types)) not in self._traced:
            self._traced[key] = jax.make_jaxpr(function)(*types)
        return self.inline(self._traced[key], operands)

    def evaluate(
        self, outputs: Sequence[Atom], rewrite: Rewrite = lambda program: program
    ) -> list[Any]:
        """The arrays that these stand for. Under a trace, the equations are copied into it."""
        variables = [variable for variable, _ in self._inputs.values()]
        program = rewrite(live(program_of(variables, self._equations, outputs)))
        return call_program(program, [array for _, array in self._inputs.values()])


def is_inlined(equation: JaxprEqn) -> bool:
    """Whether it is a `jit` that does nothing but group its equations."""
    if equation.primitive.name != "jit":
        return False
    shardings = *equation.params["in_shardings"], *equation.params["out_shardings"]
    return not any(isinstance(sharding, jax.sharding.Sharding) for sharding in shardings)


def operation(equation: JaxprEqn) -> Hashable:
    """What equations share if they give equal results on equal operands."""
    key = equation.primitive, equation.ctx, *equation.params.items()
    try:
        hash(key)
    except TypeError:
        return object()
    return key


def computation(equation: JaxprEqn, operands: Sequence[Atom]) -> Hashable:
    """What equations on these operands share if they give equal results."""
    return operation(equation), *map(_identity, operands)


def _identity(atom: Atom) -> Hashable:
    return (atom.aval, np.asarray(atom.val).tobytes()) if isinstance(atom, Literal) else atom


def call_program(program: ClosedJaxpr, arrays: Sequence[Any], inline: bool = True) -> list[Any]:
    """As `jax.jit(jaxpr_as_fun(program), inline=...)`, which would bind each primitive again."""
    call = as_call(jax.lax.neg, 0)
    params: dict[str, Any] = call.params | {"jaxpr": program}
    if inline:
        params["inline"] = jax.Inline.JAX_EARLY if hasattr(jax, "Inline") else True
    for name in "in_shardings", "in_layouts", "donated_invars":
        params[name] *= len(program.in_avals)
    for name in "out_shardings", "out_layouts":
        params[name] *= len(program.out_avals)
    return call.primitive.bind(*arrays, **params)
