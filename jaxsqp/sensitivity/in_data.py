"""Make the traced programs differentiable in their data, for the derivative of a solution."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive, jaxpr_as_fun

from jaxsqp.jaxprs.rewriting import Function, as_function, rewritten
from jaxsqp.jaxprs.rules import has_own_rule
from jaxsqp.problem.autodiff.modes import CLOSED_OVER, NoDerivative
from jaxsqp.problem.autodiff.recursive_rules import is_flat
from jaxsqp.problem.tracing.program import Program
from jaxsqp.sensitivity.either import differential, in_either_mode
from jaxsqp.sensitivity.operation import Arrays, Changes, Operation

#: JAX cannot be left to differentiate these later: `while` has one mode, and the rules of linear
#: algebra multiply at whatever precision is then the default.
_GUARDED = {p.name for p in vars(lax.linalg).values() if isinstance(p, Primitive)}
_GUARDED |= {"custom_linear_solve", "while"}


def differentiable(program: Program) -> Callable[..., list[Array]]:
    """The program, in both modes and at full precision. A plain one is so already."""
    if not program.has_own_rule and not program.primitives & _GUARDED:
        return program
    opened = dataclasses.replace(program, jaxpr=rewritten(program.jaxpr, _closes_over, _opened))

    def flat(*operands: Any) -> list[Array]:
        read = len(program.slots)
        return opened(dict(zip(program.slots, operands, strict=False)), *operands[read:])

    return lambda data, *inputs: in_either_mode(flat, *(data[s] for s in program.slots), *inputs)


def _closes_over(equation: JaxprEqn) -> bool:
    return has_own_rule(equation) and bool(equation.params.get("num_consts"))


def _opened(equation: JaxprEqn) -> Function:
    """A rule says nothing of the values that its function closes over, and JAX takes their
    derivative for zero or refuses it. Here it comes from the function's body."""
    closed, body = equation.params["num_consts"], equation.params["call_jaxpr"]
    through_body = _ThroughBody(rewritten(body, _closes_over, _opened), closed)

    def call(*inputs: Any) -> list[Array]:
        results = as_function(equation)(*lax.stop_gradient(inputs[:closed]), *inputs[closed:])
        return through_body(len(results), *results, *inputs)

    return call


@dataclasses.dataclass(frozen=True, eq=False)
class _ThroughBody(Operation):
    """Of a call's results, the values that it closes over, and its arguments."""

    body: ClosedJaxpr
    closed: int

    def tangent(self, operands: Arrays, results: Arrays, tangents: Changes) -> Changes:
        count, end = len(results), len(results) + self.closed
        nudges = [*tangents[count:end], *[None] * (len(operands) - end)]
        if is_flat(self.body, [i for i, nudge in enumerate(nudges) if nudge is not None]):
            raise NoDerivative(CLOSED_OVER)
        extra = differential(jaxpr_as_fun(self.body), results, operands[count:], nudges)
        pairs = zip(tangents, extra, strict=False)
        return [b if a is None else a if b is None else a + b for a, b in pairs]
