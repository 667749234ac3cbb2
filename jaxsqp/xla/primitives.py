"""What XLA's CPU compiler makes of each of JAX's primitives."""

from jax.extend.core import JaxprEqn

from jaxsqp.jaxprs.queries import equations, kind_of, shape_of, size_of, uses

#: From this many entries on, XLA hands a product or a reduction that it recognises to a library.
LIBRARY_SIZE = 4096
#: It cuts a longer reduction in two, which takes five times as long to compile.
SHORT_REDUCTION = 32


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


#: These compute nothing. They only change the index at which a loop reads an array.
VIEWS = _names("broadcast_in_dim reshape squeeze slice split unstack iota stop_gradient")
#: XLA repeats these in each loop that reads their result.
CHEAP = _names("""add add_any sub mul neg abs sign max min clamp select_n floor ceil integer_pow
    square one_minus_square eq ne lt le gt ge and or not is_finite convert_element_type copy""")
ELEMENTWISE = CHEAP | _names("""div pow sqrt rsqrt exp expm1 log log1p logistic sin cos tan tanh
    asin acos atan atan2 sinh cosh""")
#: What can be part of the loop of the operation that reads it.
FUSIBLE = VIEWS | ELEMENTWISE | _names("transpose tile rev pad gather dynamic_slice reduce")
REDUCTIONS = _names("reduce_sum reduce_max reduce_min reduce_and reduce_or")
_OTHERS = _names("concatenate stack dynamic_update_slice")
#: These may run earlier than the program says, or once in place of twice.
MOVABLE = FUSIBLE | REDUCTIONS | _OTHERS | {"dot_general"}
_CONTROL = _names("jit while cond scan custom_jvp_call")


def fits_in_kernel(equation: JaxprEqn) -> bool:
    """XLA aborts on a kernel that holds an operation it compiles apart, so only these may enter."""
    return all(map(_is_emitted_inline, [equation, *equations(tuple(equation.params.values()))]))


def _is_emitted_inline(equation: JaxprEqn) -> bool:
    name, arrays = equation.primitive.name, [*equation.invars, *equation.outvars]
    if any(kind_of(array) not in "biuf" for array in arrays):
        return False
    if name != "reduce" and (name in FUSIBLE or name in _OTHERS or name in _CONTROL):
        return True
    small = all(size_of(array) < LIBRARY_SIZE for array in arrays)
    if name == "dot_general":  # a product of two matrices goes to the library at any size
        (summed, _), (batched, _) = equation.params["dimension_numbers"]
        return small and min(len(shape_of(a)) for a in equation.invars) == len(summed + batched)
    if name == "device_put":  # older JAX wraps NumPy constants in one that moves nothing
        return all(device is None for device in equation.params["devices"])
    if name == "reduce":  # the library does not recognise a sum that is written with a negation
        return small or uses(equation.params["jaxpr"], "neg")
    return small and (name in REDUCTIONS or name in ("reduce_prod", "cumsum"))
