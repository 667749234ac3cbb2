"""Questions about a jaxpr that need no values."""

from __future__ import annotations

import functools
import math
import os
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.export import is_symbolic_dim
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var
from jax.interpreters import partial_eval

from .notices import warn_once

_JAX = os.path.join(os.path.dirname(jax.__file__), "_src", "")
_PARTS = """nn/ numpy/ lax/erf.py lax/lax.py lax/other.py ops/special.py scipy/special.py
    scipy/stats/"""
_LIBRARY = tuple(_JAX + part.replace("/", os.sep) for part in _PARTS.split())
_BY_DEFJVPS = ("relu", "relu6", "logit", "_logit")
CALLS = ("jit", "pjit", "closed_call", "core_call", "eval_jaxpr", "checkpoint", "remat2")
#: Recent versions of JAX keep some operations whole, as objects that carry their own rules.
HIGH_LEVEL = "call_hi_primitive"


def closed(program: Jaxpr | ClosedJaxpr) -> ClosedJaxpr:
    """The program with its constants, whichever way a primitive holds it."""
    return program if isinstance(program, ClosedJaxpr) else ClosedJaxpr(program, ())


def shape_of(atom: Any) -> tuple[int, ...]:
    """The shape of a variable or literal. Tokens count as scalars."""
    return getattr(atom.aval, "shape", ())


def kind_of(atom: Any) -> str:
    """NumPy's letter for the type of a variable or literal, or "V" if it has none, as for keys."""
    dtype = getattr(atom.aval, "dtype", None)
    return dtype.kind if isinstance(dtype, np.dtype) else "V"


def pruned(program: ClosedJaxpr, outputs: Sequence[int] | None = None) -> ClosedJaxpr:
    """The program for only some of its outputs, or all of them, without dead equations."""
    jaxpr = program.jaxpr
    results = jaxpr.outvars if outputs is None else [jaxpr.outvars[i] for i in outputs]
    needed, kept = {atom for atom in results if isinstance(atom, Var)}, []
    for equation in reversed(jaxpr.eqns):
        if not needed.isdisjoint(equation.outvars):
            kept.append(equation)
            needed.update(atom for atom in equation.invars if isinstance(atom, Var))
    return ClosedJaxpr(jaxpr.replace(outvars=results, eqns=kept[::-1]), program.consts)


def live(jaxpr: Jaxpr, outputs: Sequence[int] | None = None) -> Jaxpr:
    """What these outputs, or all of them, and the effects need. The inputs stay as they are."""
    used = [outputs is None or index in outputs for index in range(len(jaxpr.outvars))]
    return partial_eval.dce_jaxpr(jaxpr, used, instantiate=True)[0]


def equations(nested: Any) -> Iterator[JaxprEqn]:
    """Every equation of a program, and of the programs within it."""
    if isinstance(nested, Jaxpr | ClosedJaxpr):
        for equation in nested.eqns:
            yield equation
            yield from equations(tuple(equation.params.values()))
    elif isinstance(nested, tuple):
        for part in nested:
            yield from equations(part)


def uses(program: ClosedJaxpr, *names: str) -> bool:
    """Whether any of the named primitives occurs, at any depth."""
    return any(equation.primitive.name in names for equation in equations(program))


def size_of(atom: Any) -> float:
    """Its number of entries. One that is symbolic, under `jax.export`, has no bound."""
    size = math.prod(shape_of(atom))
    return math.inf if is_symbolic_dim(size) else size


def largest_array(program: Any) -> float:
    """The number of entries in the largest array of its `jaxpr`, at any depth."""
    results = (output for equation in equations(program.jaxpr) for output in equation.outvars)
    arrays = [*program.jaxpr.invars, *results]
    return max(map(size_of, arrays), default=0)


def scan_counts(equation: JaxprEqn) -> tuple[int, int]:
    """How many of a scan's inputs are constants, and how many after them are its state."""
    if "ft_in" in equation.params:  # recent versions of JAX give the inputs in groups
        fixed, carried, _ = map(len, equation.params["ft_in"].unpack())
        return fixed, carried
    return equation.params["num_consts"], equation.params["num_carry"]


def has_rule(equation: JaxprEqn) -> bool:
    """Whether the equation calls a function that has a custom derivative."""
    if equation.primitive.name == HIGH_LEVEL:  # such as `custom_root`, but not `searchsorted`
        params = equation.params["_prim"].params.values()
        return any(callable(param) or isinstance(param, Jaxpr) for param in params)
    return equation.primitive.name.startswith(("custom_jvp", "custom_vjp"))


def expanded(equation: JaxprEqn) -> ClosedJaxpr:
    """The program that computes a `HIGH_LEVEL` equation."""
    expand = functools.partial(equation.primitive.to_lojax, **equation.params)
    return jax.make_jaxpr(expand)(*(atom.aval for atom in equation.invars))


def has_own_rule(equation: JaxprEqn) -> bool:
    """Whether it has a custom derivative that does not come from JAX's library."""
    return has_rule(equation) and library_rule(equation) is None


def library_rule(equation: JaxprEqn) -> tuple[str, str] | None:
    """Where JAX defines this function and its rule, if it is one such as `relu` or `det`.

    Those close over nothing, agree with their bodies, and hold in both modes and at every order.
    """
    if equation.primitive.name != "custom_jvp_call":
        return None
    try:
        body = equation.params["call_jaxpr"].jaxpr
        places = body.debug_info, equation.params["jvp_jaxpr_fun"].debug_info
        function, rule = ((place.func_src_info or "").partition(" at ")[2] for place in places)
    except (AttributeError, KeyError) as error:
        warn_once(
            f"jaxsqp cannot tell JAX {jax.__version__}'s own derivative rules from yours "
            f"({error!r}), so it traces them all at each call. The answers are the same."
        )
        return None
    if rule.startswith(_JAX + "custom_derivatives.py"):
        # `defjvps` hides the rule's source. Another rule for one of these has JAX's in its body.
        is_original = not any(map(has_rule, equations(body)))
        rule = function if is_original and body.debug_info.func_name in _BY_DEFJVPS else ""
    return (function, rule) if function.startswith(_LIBRARY) and rule.startswith(_LIBRARY) else None
