"""Which of NumPy's results are certain to be XLA's too, to the last bit.

XLA reorders sums, fuses products into them and divides by multiplying with a reciprocal. An index
or a mask that was made from a rounded number may therefore differ, and a nonzero would be missed.
"""

from collections.abc import Sequence

import numpy as np

_SUMS = ("cumsum", "reduce_sum", "scatter-add")
_ROUNDED = (*_SUMS, "add", "div", "integer_pow", "mul", "rem", "square", "sub")
_COMPARED = ("ceil", "eq", "floor", "ge", "gt", "le", "lt", "ne", "sign")


def is_exact(name: str, inputs: Sequence[np.ndarray], result: np.ndarray) -> bool:
    """Whether the primitive gives this result however it is compiled."""
    if name == "convert_element_type":
        (source,) = inputs
        if source.dtype.kind in "biu" and result.dtype.kind in "biu":
            return True
        if result.dtype.kind == "b":
            return _is_normal(source)
        return np.array_equal(np.trunc(source) if result.dtype.kind in "iu" else source, result)
    if name in _COMPARED:
        return all(map(_is_normal, inputs))
    if name in ("div", "rem") and not inputs[1].all():
        return False
    if name not in _ROUNDED or result.dtype.kind in "biu":
        return not (name == "abs" and inputs[0].dtype.kind == "c")
    if result.dtype.kind != "f":
        return False
    # Whole numbers are safe while no partial result can outgrow the significand.
    limit = 2.0 ** np.finfo(result.dtype).nmant
    if name == "div":
        by_power_of_two = bool(np.all(np.abs(np.frexp(inputs[1])[0]) == 0.5))
        return by_power_of_two and all(_is_whole(array, limit) for array in inputs)
    if name in _SUMS and sum(np.abs(array).sum(dtype=float) for array in inputs) > limit:
        return False
    return all(_is_whole(array, limit) for array in (*inputs, result))


def _is_whole(array: np.ndarray, limit: float) -> bool:
    return bool(np.all((np.abs(array) <= limit) & (array == np.trunc(array))))


def _is_normal(array: np.ndarray) -> bool:
    """XLA takes a subnormal number for zero."""
    if array.dtype.kind != "f":
        return True
    return not np.any((array != 0) & (np.abs(array) < np.finfo(array.dtype).tiny))
