"""What `checkify` sees of a solve: the user's functions at the solution.

On the way there the method expects to meet NaN, and makes some of its own.
"""

import functools
from typing import Any

import jax
from jax import Array
from jax.experimental import checkify
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jaxsqp.notices import warn_once

try:
    from jax._src.checkify import checkify_jaxpr, error_checks
except ImportError:  # they are private to JAX, and `import jaxsqp` must outlive them
    error_checks = {}


def check_at_solution(batched: Primitive) -> None:
    """Give the primitive of `mapping` its rule."""
    error_checks[batched] = functools.partial(_checked, batched)


def _checked(batched: Primitive, *arguments: Any, call: Any) -> tuple[Any, list[Array]]:
    count = call.inputs.num_leaves
    (*context, error, enabled), leaves = arguments[:-count], arguments[-count:]
    results = batched.bind(*leaves, call=call)
    programs = [program for program in call.task.programs if len(program.input_types) == 1]
    asked = enabled - checkify.user_checks or any("check" in p.primitives for p in programs)
    if not asked or hasattr(call.inputs.unflatten(leaves), "columns"):
        return error, results

    def check(x: Array, *leaves: Array) -> None:
        data = call.inputs.unflatten(leaves).data.parameters
        found, _ = checkify.checkify(lambda: [p(data, x) for p in programs], enabled)()
        checkify.check_error(found)

    mapped: Any = check
    for level in reversed(call.levels):
        mapped = jax.vmap(mapped, (0, *(0 if each else None for each in level)))
    try:
        program = jax.make_jaxpr(mapped)(results[0], *leaves)
    except (NotImplementedError, TypeError, ValueError) as refusal:
        warn_once(f"checkify cannot look inside the functions that jaxsqp solves: {refusal}")
        return error, results
    return checkify_jaxpr(*context, program, enabled, error, results[0], *leaves)[0], results


def refuse_automatic_checks() -> None:
    """Mark a trace that lays the method's own arithmetic open to them."""
    _open.bind()


def _refuse(*arguments: Any) -> tuple[Any, list[Array]]:
    *_, error, enabled = arguments
    if enabled - checkify.user_checks:
        raise NotImplementedError(
            "Around jaxsqp.init and jaxsqp.step, checkify would report the NaN and the indices "
            "out of range that the method uses on purpose. Call jaxsqp.minimize, or pass "
            "errors=checkify.user_checks."
        )
    return error, []


_open = Primitive("jaxsqp_open")
_open.multiple_results = True
_open.def_impl(list)
_open.def_abstract_eval(list)
mlir.register_lowering(_open, lambda _: [])
error_checks[_open] = _refuse
