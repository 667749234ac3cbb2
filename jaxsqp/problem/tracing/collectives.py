"""Take collectives such as `psum` out of the functions.

Each instance iterates at its own pace, so inside the solver a collective would meet the wrong
partners, or none. One of the data is therefore computed before the solve, and becomes data itself.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import jax
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var, jaxpr_as_fun
from jax.sharding import get_abstract_mesh

from jaxsqp.jaxprs.queries import blank, closed, equations, live
from jaxsqp.jaxprs.rewriting import Function, as_function, rewritten
from jaxsqp.xla.varying import axes_of, varying

Policy = Callable[..., bool]


def named_axes(program: Any) -> set[Hashable]:
    """The axes along which it communicates, at any depth."""
    return {axis for equation in equations(program) for axis in _axes(equation)}


def hazards(program: Any) -> set[Hashable]:
    """Those that come from outside, unless the type of x shows that their devices keep in step."""
    found = {axis for axis in named_axes(program) if _size(axis)}
    for axis in found & set(get_abstract_mesh().manual_axes):
        checked = axes_of(jax.make_jaxpr(lambda a=axis: varying(0.0, frozenset([a])))().out_avals)
        if checked and axis not in axes_of(getattr(program, "jaxpr", program).invars[0]):
            found.remove(axis)
    return found


def ties(jaxpr: Jaxpr) -> set[Hashable]:
    """The hazards along which it communicates something that depends on x, its first input."""
    if not (found := {axis for axis in hazards(jaxpr) if _size(axis) > 1}):
        return found
    whole = _retraced(blank(jaxpr))
    count = len(jaxpr.constvars)
    return found & named_axes(_parts(whole, [k == count for k in range(len(whole.invars))])[1])


def tied(axes: set[Hashable]) -> str:
    """What to tell a user whose functions have these `ties`."""
    return (
        f"The functions apply a collective over the axis {', '.join(sorted(map(repr, axes)))} to a "
        "value that depends on x. That ties together instances that jaxsqp solves apart, each at "
        "its own pace. Pose them as one problem in all their variables, with jnp.sum in place of "
        "psum. To fit one x to data that are spread over devices, use jax.shard_map with "
        "check_vma=True, and an x0, bounds and results that do not vary along the axis. A "
        "collective of the data alone can always be computed before the call."
    )


def precomputed(program: ClosedJaxpr, arguments: Sequence[Any]) -> ClosedJaxpr:
    """The same program of x, any seeds and the arguments, with the data's collectives constant."""
    if not hazards(program):
        return program
    seeds = len(program.in_avals) - len(arguments)
    inputs = [*program.consts, *[None] * seeds, *arguments]
    saved, rest = _split(_retraced(program), inputs)
    return jax.make_jaxpr(partial(jaxpr_as_fun(rest), *saved, *program.consts))(*program.in_avals)


def _names(primitive: Any, params: dict[str, Any]) -> set[Hashable]:
    reduces = any(word in primitive.name for word in ("psum", "pmax", "pmin"))
    names = params.get("axis_name", params.get("axes", ()) if reduces else ())
    return {n for n in (names if isinstance(names, tuple) else [names]) if not isinstance(n, int)}


def _is_collective(primitive: Any, /, *_: Any, **params: Any) -> bool:
    return bool(_names(primitive, params))


def _is_collective_or_cast(primitive: Any, /, *_: Any, **params: Any) -> bool:
    return primitive.name == "pvary" or _is_collective(primitive, **params)


def _axes(equation: JaxprEqn) -> set[Hashable]:
    # `ppermute` declares no effect, and a high-level primitive shows nothing else.
    effects: Any = (e for e in equation.effects if type(e).__name__ == "NamedAxisEffect")
    return {effect.name for effect in effects} | _names(equation.primitive, equation.params)


def _size(axis: Hashable) -> int:
    try:
        return lax.axis_size(axis)
    except NameError:  # a `shard_map` inside the function binds it
        return 0


def _retraced(program: ClosedJaxpr) -> Jaxpr:
    """Traced afresh, with the constants as its first inputs."""
    jaxpr, count = program.jaxpr, len(program.consts)

    def run(*inputs: Any) -> list[Any]:
        return jax.core.eval_jaxpr(jaxpr, inputs[:count], *inputs[count:])

    return jax.make_jaxpr(run)(*(v.aval for v in (*jaxpr.constvars, *jaxpr.invars))).jaxpr


def _parts(
    jaxpr: Jaxpr, unknown: list[bool], saved: Policy = _is_collective
) -> tuple[ClosedJaxpr, ClosedJaxpr]:
    """As `jax.checkpoint` would split it, if only collectives could be saved."""
    # This is private to JAX, so only a problem with collectives depends on where it is.
    from jax._src.interpreters.partial_eval import partial_eval_jaxpr_custom

    parts = partial_eval_jaxpr_custom(jaxpr, unknown, True, True, True, saved)
    return live(closed(parts[0])), live(closed(parts[1]))


def _split(
    jaxpr: Jaxpr, inputs: Sequence[Any], saved: Policy = _is_collective
) -> tuple[list[Any], ClosedJaxpr]:
    """The collectives of the inputs that are not None, and the rest: of those and all inputs."""
    first, rest = _parts(
        rewritten(jaxpr, _hides, _lifted), [value is None for value in inputs], saved
    )
    # Older JAX cannot differentiate a loop whose body has lost its names, so it is traced again.
    known = (value for value in inputs if value is not None)
    return jaxpr_as_fun(first)(*known), closed(_retraced(rest))


def _hides(equation: JaxprEqn) -> bool:
    """Whether it holds a collective, and JAX would not look inside it if any input depends on x."""
    hiding = "cond", "while", "custom_jvp_call", "custom_vjp_call"
    return equation.primitive.name in hiding and bool(named_axes(tuple(equation.params.values())))


def _lifted(equation: JaxprEqn) -> Function:
    """The same, with the collectives in front that do not depend on a loop's state."""
    params = equation.params
    # Under `vmap`, JAX cannot give a `cond` an operand that varies less than its predicate.
    policy = _is_collective_or_cast if "branches" in params else _is_collective

    def split(program: ClosedJaxpr, inputs: Sequence[Any]) -> tuple[list[Any], ClosedJaxpr]:
        unknown = [None] * (len(program.in_avals) - len(inputs))
        saved, rest = _split(_retraced(program), [*program.consts, *inputs, *unknown], policy)
        return [*saved, *program.consts], rest

    def call(operands: Sequence[Any], **changed: Any) -> list[Any]:
        inputs: Any = [Var(jax.typeof(operand)) for operand in operands]
        return as_function(equation.replace(invars=inputs, params=params | changed))(*operands)

    def cond(which: Any, *inputs: Any) -> list[Any]:
        halves = (split(branch, inputs) for branch in params["branches"])
        branches = [partial(jaxpr_as_fun(rest), *saved, *inputs) for saved, rest in halves]
        return lax.switch(which, branches)

    def loop(*inputs: Any) -> list[Any]:
        middle, end = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        first, test = split(params["cond_jaxpr"], inputs[:middle])
        second, body = split(params["body_jaxpr"], inputs[middle:end])
        counts = {"cond_nconsts": len(first) + middle, "body_nconsts": len(second) + end - middle}
        operands = *first, *inputs[:middle], *second, *inputs[middle:]
        return call(operands, cond_jaxpr=test, body_jaxpr=body, **counts)

    def rule(*inputs: Any) -> list[Any]:
        # The rule answers for the arguments, and the body for what the function closes over.
        count = params["num_consts"]
        still = *inputs[:count], *lax.stop_gradient(inputs[count:])
        saved, body = split(params["call_jaxpr"], still)
        return call([*saved, *inputs], call_jaxpr=body, num_consts=len(saved) + count)

    return {"cond": cond, "while": loop}.get(equation.primitive.name, rule)
