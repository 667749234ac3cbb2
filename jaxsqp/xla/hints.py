"""Hints to XLA's CPU compiler. They change only the speed, and other platforms get none."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import JaxprEqn, jaxpr_as_fun

from jaxsqp.jaxprs.queries import equations, kind_of, largest_array, shape_of, size_of, uses
from jaxsqp.notices import warn_once

T = TypeVar("T")

#: From this many entries on, XLA hands a reduction that it recognises to a library, which is ten
#: times slower on these shapes than its own loops.
LIBRARY_SIZE = 4096

#: The hints are attributes that XLA does not document, so a newer JAX gets none.
_NEWEST_TRIED = (0, 12)

# XLA aborts on a kernel that holds an operation it compiles apart. So a program becomes a kernel
# only if all of it is known to be safe.
_ALWAYS_SAFE = """
    jit while cond scan custom_jvp_call platform_index xla_metadata_value stop_gradient
    add add_any sub mul div neg abs sign max min clamp select_n floor ceil pow integer_pow square
    sqrt rsqrt exp expm1 log log1p logistic sin cos tan tanh asin acos atan atan2 sinh cosh
    eq ne lt le gt ge and or not is_finite convert_element_type copy iota
    broadcast_in_dim reshape squeeze transpose rev slice pad concatenate split stack unstack
    dynamic_slice dynamic_update_slice gather optimization_barrier one_minus_square
"""
#: From `LIBRARY_SIZE` entries on, XLA hands these to a library.
_SAFE_IF_SMALL = "reduce_sum reduce_max reduce_min reduce_prod reduce_and reduce_or cumsum"
_LARGEST_ARRAY = 2**16


def _is_tried() -> bool:
    return jax.__version_info__[:2] <= _NEWEST_TRIED


#: For an outermost `jit`.
QUICK_COMPILATION = {"xla_backend_optimization_level": 0} if _is_tried() else {}


def _called(function: Callable[..., T], **attributes: str) -> Callable[..., T]:
    compiled = jax.jit(function)

    def tagged(*args: Any) -> T:
        return set_xla_metadata(compiled(*args), inlineable="false", **attributes)

    hinted = jax.jit(lambda *args: lax.platform_dependent(*args, cpu=tagged, default=compiled))
    return lambda *args: hinted(*args) if _is_tried() else compiled(*args)


def kernel(function: Callable[..., T]) -> Callable[..., T]:
    """Compile a loop as one piece of machine code, as XLA does by itself for tiny ones.

    Otherwise each operation of each step is dispatched on its own, which takes longer than the
    arithmetic. The loop must use all its arguments, and hold only what `_is_safe` allows.
    """
    call = _called(function, xla_cpu_small_call="true")
    # XLA would move a constant argument inside, and then abort on finding the argument unused.
    return lambda *args: call(*lax.optimization_barrier(args))


def fused(compute: Callable[[], T]) -> T:
    """`compute()`, as one kernel if it is small and plain enough. It then also compiles faster."""
    if not _is_tried():
        warn_once(
            "jaxsqp has tried its hints to XLA's CPU compiler only up to JAX "
            f"{'.'.join(map(str, _NEWEST_TRIED))}, and gives none to this newer one. The answers "
            "are the same, but may come several times slower. Upgrade jaxsqp, or use an older JAX."
        )
        return compute()
    program, shapes = jax.make_jaxpr(compute, return_shape=True)()
    fits = largest_array(program) <= _LARGEST_ARRAY and all(map(_is_safe, equations(program)))

    def run(inputs: list[Any]) -> tuple[list[Any], list[Any]]:
        # None may turn out to be unused, so empty inputs are made here, and the rest handed back.
        pairs = zip(inputs, program.consts, strict=True)
        values = [jnp.zeros(like.shape, like.dtype) if a is None else a for a, like in pairs]
        return jax.core.eval_jaxpr(program.jaxpr, values), lax.optimization_barrier(inputs)

    if fits:
        inputs = [array if jnp.size(array) != 0 else None for array in program.consts]
        outputs, _ = lax.optimization_barrier(kernel(run)(inputs))
    else:
        outputs = jaxpr_as_fun(program)()
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _is_safe(equation: JaxprEqn) -> bool:
    name, arrays = equation.primitive.name, [*equation.invars, *equation.outvars]
    if any(kind_of(array) not in "biuf" for array in arrays):
        return False
    small = all(size_of(array) < LIBRARY_SIZE for array in arrays)
    if name == "dot_general":  # a product of two matrices goes to the library at any size
        (summed, _), (batched, _) = equation.params["dimension_numbers"]
        return small and min(len(shape_of(a)) for a in equation.invars) == len(summed + batched)
    if name == "device_put":  # older JAX wraps NumPy constants in one that moves nothing
        return all(device is None for device in equation.params["devices"])
    if name == "reduce":  # those of `lanes` are told by their negation
        return small or uses(equation.params["jaxpr"], "neg")
    return name in _ALWAYS_SAFE.split() or (small and name in _SAFE_IF_SMALL.split())


_identity = _called(lambda array: array)


def _jaxsqp_apart(array: jax.Array) -> jax.Array:
    return _identity(array)


_named = jax.jit(_jaxsqp_apart)


def apart(array: jax.Array) -> jax.Array:
    """The same array, but computed by a loop of its own. In a jaxpr it is `builder.APART`."""
    return _named(array) if _is_tried() else array


def stored(arrays: T) -> T:
    """Compute these arrays once. XLA would else repeat the work inside every loop that reads them,
    and such loops grow too large to be vectorised."""
    return jax.tree.map(lambda leaf: apart(leaf) if _has_lanes(leaf) else leaf, arrays)


def _has_lanes(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and leaf.ndim > 1 and leaf.shape[-1] > 1
