"""Replace equations of a jaxpr, at any depth, by functions with the same inputs and results."""

import functools
from collections.abc import Callable, Container, Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var, jaxpr_as_fun

from jaxsqp.jaxprs.context import canonical
from jaxsqp.jaxprs.queries import closed, equations

Function = Callable[..., list[Any]]


def rewritten(
    node: Any,
    chosen: Callable[[JaxprEqn], bool],
    replacement: Callable[[JaxprEqn], Function],
    within: Container[str] | None = None,
) -> Any:
    """A jaxpr, or a parameter that holds some. It is the same object if no equation is chosen.

    The primitives that it looks `within` may be named.
    """

    def again(node: Any) -> Any:
        return rewritten(node, chosen, replacement, within)

    def rewrite(equation: JaxprEqn) -> JaxprEqn:
        if not chosen(equation):
            if within is not None and equation.primitive.name not in within:
                return equation
            return equation.replace(params={k: again(v) for k, v in equation.params.items()})
        with canonical():
            call = as_call(replacement(equation), *(atom.aval for atom in equation.invars))
        return equation.replace(primitive=call.primitive, params=call.params)

    if not any(map(chosen, equations(node))):
        return node
    if isinstance(node, Jaxpr):
        return node.replace(eqns=list(map(rewrite, node.eqns)))
    if isinstance(node, ClosedJaxpr):
        return ClosedJaxpr(again(node.jaxpr), node.consts)
    return type(node)(*map(again, node)) if hasattr(node, "_fields") else tuple(map(again, node))


def as_call(function: Callable[..., Any], *types: Any) -> JaxprEqn:
    """One equation that calls a function on inputs of these types."""
    with jax.disable_jit(False):
        (call,) = jax.make_jaxpr(jax.jit(function))(*types).eqns
    return call


def as_function(equation: JaxprEqn) -> Function:
    """One equation, as a function of its inputs."""
    inputs: list[Any] = [Var(atom.aval) for atom in equation.invars]
    outputs = [Var(atom.aval) for atom in equation.outvars]
    alone = equation.replace(invars=inputs, outvars=outputs)
    return jaxpr_as_fun(program_of(inputs, [alone], outputs))


def program_of(inputs: Sequence[Any], body: list[JaxprEqn], outputs: Sequence[Any]) -> ClosedJaxpr:
    """The jaxpr of these equations. Its constructor differs between versions of JAX."""
    # JAX expands a high-level primitive only in a jaxpr that is marked as holding one.
    high = any(e.primitive.is_high(*(atom.aval for atom in e.invars), **e.params) for e in body)
    parts = {"invars": list(inputs), "outvars": list(outputs), "eqns": body, "is_high": high}
    return closed(_empty().replace(**parts))


@functools.cache
def _empty() -> Jaxpr:
    return jax.make_jaxpr(lambda: None)().jaxpr
