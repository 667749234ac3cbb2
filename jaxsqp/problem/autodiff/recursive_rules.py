"""Keep a custom rule in force at second order, where its function's body has no derivative.

JAX differentiates a rule by looking inside it. A rule that gets its function's value by running
the body again, such as a bisection, then sees a constant, and the Hessian is wrong in silence.
Here that value comes from the function itself, rule and all.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, JaxprEqn, Var, jaxpr_as_fun
from jax.interpreters import ad, partial_eval

from jaxsqp.jaxprs.queries import live, uses
from jaxsqp.jaxprs.rewriting import Function, as_function, rewritten
from jaxsqp.jaxprs.rules import has_own_rule
from jaxsqp.problem.autodiff.modes import (
    CLOSED_OVER,
    NoDerivative,
    attempt,
    is_inexact,
    substituted,
)
from jaxsqp.problem.tracing.program import Program


def with_recursive_rules(program: Program) -> Program:
    """The same object, unless it has such a rule."""
    verdicts: dict[int, bool] = {}

    def chosen(equation: JaxprEqn) -> bool:
        body = equation.params.get("call_jaxpr") if has_own_rule(equation) else None
        if body is not None and id(body) not in verdicts:
            arguments = range(equation.params["num_consts"], len(equation.invars))
            verdicts[id(body)] = is_flat(body, arguments)
        return body is not None and verdicts[id(body)]

    jaxpr = rewritten(program.jaxpr, chosen, _recursive)
    return program if jaxpr is program.jaxpr else Program.of(jaxpr, program.slots)


def is_flat(body: ClosedJaxpr, inputs: Sequence[int]) -> bool:
    """Whether JAX sees no derivative of the results in these inputs."""
    moving = {i: body.in_avals[i] for i in inputs if is_inexact(body.in_avals[i])}
    if not moving or not any(map(is_inexact, body.out_avals)):
        return False

    def tangents(seeds: dict[int, Array], *inputs: Array) -> Any:
        function, point = _restricted(jaxpr_as_fun(body), inputs, seeds)
        return jax.jvp(function, (point,), (seeds,))[1]

    try:
        jaxpr = attempt(tangents, moving, *body.in_avals)[0].jaxpr
    except NoDerivative:
        return uses(body, "pure_callback", "ffi_call") and not uses(body, "while")
    return not any(partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1][: len(moving)])


def _restricted(function: Function, inputs: Sequence[Any], moving: Any) -> tuple[Function, Any]:
    return lambda moved: function(*substituted(inputs, moved)), {i: inputs[i] for i in moving}


def _recursive(equation: JaxprEqn) -> Function:
    call = as_function(equation)

    def restricted(inputs: Sequence[Any], moving: Any) -> tuple[Function, Any]:
        if any(i < equation.params["num_consts"] for i in moving):
            raise NoDerivative(CLOSED_OVER)
        return _restricted(call, inputs, moving)

    def jvp(inputs: Any, tangents: Any) -> Any:
        seeds = {i: t for i, t in enumerate(tangents) if _is_perturbed(t)}
        function, point = restricted(inputs, seeds)
        return _given(whole(*inputs), lambda: jax.jvp(function, (point,), (seeds,)))

    def forward(*marked: Any) -> Any:
        inputs = [each.value for each in marked]
        moving = [i for i, each in enumerate(marked) if each.perturbed and is_inexact(each.value)]
        return _given(whole(*inputs), lambda: jax.vjp(*restricted(inputs, moving)))

    def backward(pull_back: Any, cotangents: Any) -> tuple[Any, ...]:
        (found,) = pull_back([_instantiated(cotangent) for cotangent in cotangents])
        return tuple(map(found.get, range(len(equation.invars))))

    whole: Any
    if equation.primitive.name.startswith("custom_jvp"):
        (whole := jax.custom_jvp(call)).defjvp(jvp, symbolic_zeros=True)
    else:
        (whole := jax.custom_vjp(call)).defvjp(forward, backward, symbolic_zeros=True)
    return lambda *inputs: whole(*inputs)


def _is_perturbed(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and is_inexact(tangent)


def _instantiated(cotangent: Any) -> Any:
    return ad.zeros_like_aval(cotangent.aval) if isinstance(cotangent, SymbolicZero) else cotangent


def _given(results: list[Array], rule: Callable[[], tuple[list[Array], Any]]) -> tuple[Any, Any]:
    """What a rule returns, with these results wherever it uses the ones that it computes."""
    program, shapes = jax.make_jaxpr(rule, return_shape=True)()
    jaxpr = program.jaxpr
    computed = {variable for equation in jaxpr.eqns for variable in equation.outvars}
    pairs = zip(jaxpr.outvars, results, strict=False)
    given = {atom: result for atom, result in pairs if isinstance(atom, Var) and atom in computed}
    unused = [
        equation.replace(outvars=[Var(v.aval) if v in given else v for v in equation.outvars])
        for equation in jaxpr.eqns
    ]
    rest = live(ClosedJaxpr(jaxpr.replace(invars=list(given), eqns=unused), program.consts))
    outputs = jaxpr_as_fun(rest)(*given.values())
    return results, jax.tree.unflatten(jax.tree.structure(shapes), outputs)[1]
