"""Replace equations of a jaxpr, at any depth, by functions with the same inputs and results."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var, jaxpr_as_fun

from jaxsqp.jaxprs.context import canonical
from jaxsqp.jaxprs.queries import closed, equations

Function = Callable[..., list[Any]]


def rewritten(
    node: Any, chosen: Callable[[JaxprEqn], bool], replacement: Callable[[JaxprEqn], Function]
) -> Any:
    """A jaxpr, or a parameter that holds some. It is the same object if no equation is chosen."""

    def again(node: Any) -> Any:
        return rewritten(node, chosen, replacement)

    def rewrite(equation: JaxprEqn) -> JaxprEqn:
        if not chosen(equation):
            return equation.replace(params={k: again(v) for k, v in equation.params.items()})
        inputs = (atom.aval for atom in equation.invars)
        with canonical():
            (call,) = jax.make_jaxpr(jax.jit(replacement(equation)))(*inputs).eqns
        return equation.replace(primitive=call.primitive, params=call.params)

    if not any(map(chosen, equations(node))):
        return node
    if isinstance(node, Jaxpr):
        return node.replace(eqns=list(map(rewrite, node.eqns)))
    if isinstance(node, ClosedJaxpr):
        return ClosedJaxpr(again(node.jaxpr), node.consts)
    return type(node)(*map(again, node)) if hasattr(node, "_fields") else tuple(map(again, node))


def as_function(equation: JaxprEqn) -> Function:
    """One equation, as a function of its inputs."""
    inputs: list[Any] = [Var(atom.aval) for atom in equation.invars]
    outputs = [Var(atom.aval) for atom in equation.outvars]
    alone = [equation.replace(invars=inputs, outvars=outputs)]
    empty = jax.make_jaxpr(_nothing)().jaxpr
    return jaxpr_as_fun(closed(empty.replace(invars=inputs, outvars=outputs, eqns=alone)))


def _nothing() -> None:
    return None
