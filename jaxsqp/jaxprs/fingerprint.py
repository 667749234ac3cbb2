"""Tell whether two jaxprs compute the same, so that a compiled solver can be used again."""

import hashlib
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxsqp.jaxprs.rules import HIGH_LEVEL, expanded, has_rule, library_rule
from jaxsqp.notices import warn_once


def digest(array: Any) -> Hashable:
    """A short stand-in for the value of a concrete array."""
    if jax.dtypes.issubdtype(jnp.result_type(array), jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = np.asarray(array)
    return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()


def fingerprint(node: Any) -> Hashable:
    """Everything that decides the values of a jaxpr, or a parameter of one of its equations.

    A user's custom derivative is no part of it: `autodiff/` traces that to a jaxpr of its own.
    """
    if isinstance(node, Jaxpr | ClosedJaxpr):  # one class, in recent versions of JAX
        constants, node = getattr(node, "consts", ()), getattr(node, "jaxpr", node)
        inputs = [*node.constvars, *node.invars]
        results = [result for equation in node.eqns for result in equation.outvars]
        names = {variable: number for number, variable in enumerate(inputs + results)}

        def named(atoms: Sequence[Any]) -> Hashable:
            return tuple(digest(a.val) if isinstance(a, Literal) else names[a] for a in atoms)

        types = tuple(variable.aval for variable in inputs)
        body = tuple((e.primitive, named(e.invars), _parameters(e)) for e in node.eqns)
        return len(node.constvars), tuple(map(digest, constants)), types, body, named(node.outvars)
    if isinstance(node, dict):
        return fingerprint(sorted(node.items()))
    if isinstance(node, tuple | list):
        return tuple(map(fingerprint, node))
    if isinstance(node, np.ndarray):
        return digest(node)
    try:
        hash(node)
    except TypeError:
        warn_once(
            "jaxsqp compiles this problem at every call outside jit, since one of its operations "
            f"has a parameter that cannot be hashed, a {type(node).__name__}. Call it under jit."
        )
        return object()  # equal to nothing, so it costs a compilation and never a wrong answer
    return node


def _parameters(equation: JaxprEqn) -> Hashable:
    if not has_rule(equation):
        return fingerprint(equation.params)
    if equation.primitive.name == HIGH_LEVEL:
        return fingerprint(expanded(equation))
    bodies = [p for p in equation.params.values() if isinstance(p, Jaxpr | ClosedJaxpr)]
    return fingerprint(bodies), library_rule(equation)
