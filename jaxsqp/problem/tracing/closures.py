"""Bring the traced values that a nested custom rule closes over into the program.

JAX traces a rule inside `jit`, `cond` or a loop only when it differentiates the call. It then
stores what the rule closed over among the constants of the inner jaxpr, where no tracer may be.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jax.interpreters import partial_eval

from jaxsqp.jaxprs.interpreter import interpret
from jaxsqp.jaxprs.queries import CALLS, closed, equations, scan_counts
from jaxsqp.jaxprs.rewriting import as_function

_STAGED = partial_eval.DynamicJaxprTracer


def hoisted(program: ClosedJaxpr) -> ClosedJaxpr:
    """The same program, with each tracer among its inner constants passed down as an input."""
    if not any(map(_holds_tracer, program.eqns)):
        return program
    return jax.make_jaxpr(_replayed(program, {}))(*program.in_avals)


def _holds_tracer(equation: JaxprEqn) -> bool:
    nested = [equation, *equations(tuple(equation.params.values()))]
    parts = jax.tree.leaves([tuple(inner.params.values()) for inner in nested])
    programs = (part for part in parts if isinstance(part, ClosedJaxpr))
    return any(isinstance(c, jax.core.Tracer) for program in programs for c in program.consts)


def _replayed(program: Any, outer: dict[Any, Any]) -> Callable[..., list[Any]]:
    program = closed(program)

    def replay(*inputs: Any) -> list[Any]:
        values = dict(outer)

        def resolved(constant: Any, _: Any) -> Any:
            # A tracer of the finished trace names its variable. Any other one is still alive.
            atom = getattr(constant, "val", None) if isinstance(constant, _STAGED) else None
            return atom.val if isinstance(atom, Literal) else outer.get(atom, constant)

        return interpret(program, inputs, partial(_call, values=values), resolved, values)

    return replay


def _call(equation: JaxprEqn, inputs: list[Any], values: dict[Any, Any]) -> Sequence[Any]:
    name, params = equation.primitive.name, equation.params
    if not _holds_tracer(equation):
        return as_function(equation)(*inputs)
    if name in CALLS:
        return _replayed(params.get("jaxpr", params.get("call_jaxpr")), values)(*inputs)
    if name == "cond":
        branches = [_replayed(branch, values) for branch in params["branches"]]
        return lax.switch(inputs[0], branches, *inputs[1:])
    if name == "while":
        test, body = (_replayed(params[key], values) for key in ("cond_jaxpr", "body_jaxpr"))
        split, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        return lax.while_loop(
            lambda state: test(*inputs[:split], *state)[0],
            lambda state: body(*inputs[split:fixed], *state),
            inputs[fixed:],
        )
    if name == "scan":
        (fixed, carried), body = scan_counts(equation), _replayed(params["jaxpr"], values)

        def step(state: list[Any], slices: list[Any]) -> tuple[list[Any], list[Any]]:
            results = body(*inputs[:fixed], *state, *slices)
            return results[:carried], results[carried:]

        first, slices = inputs[fixed : fixed + carried], inputs[fixed + carried :]
        last, stacked = lax.scan(step, first, slices, params["length"], params["reverse"])
        return [*last, *stacked]
    raise TypeError(f"A custom rule inside {name} closes over a traced value.")
