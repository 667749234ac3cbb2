"""Tell a custom derivative rule of the user's from one of JAX's library."""

import functools
import os

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from jaxsqp.jaxprs.queries import equations
from jaxsqp.notices import warn_once

_JAX = os.path.join(os.path.dirname(jax.__file__), "_src", "")
_PARTS = """nn/ numpy/ lax/erf.py lax/lax.py lax/other.py ops/special.py scipy/special.py
    scipy/stats/"""
_LIBRARY = tuple(_JAX + part.replace("/", os.sep) for part in _PARTS.split())
_BY_DEFJVPS = ("relu", "relu6", "logit", "_logit")
#: Recent versions of JAX keep some operations whole, as objects that carry their own rules.
HIGH_LEVEL = "call_hi_primitive"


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
