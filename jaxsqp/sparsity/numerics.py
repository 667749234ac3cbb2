"""Primitives in NumPy, since running one eagerly in JAX would compile it."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

Array = np.ndarray


def _broadcast_in_dim(
    array: Array, *, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: Any
) -> Array:
    lengths = dict(zip(broadcast_dimensions, array.shape, strict=True))
    array = array.transpose(np.argsort(broadcast_dimensions))
    return np.broadcast_to(array.reshape([lengths.get(i, 1) for i in range(len(shape))]), shape)


def _reshape(array: Array, *, new_sizes: Sequence[int], dimensions: Any, **_: Any) -> Array:
    return (array if dimensions is None else array.transpose(dimensions)).reshape(new_sizes)


def _slice(array: Array, *, start_indices: Any, limit_indices: Any, strides: Any) -> Array:
    return array[tuple(map(slice, start_indices, limit_indices, strides or [1] * array.ndim))]


def pad(array: Array, filler: Array, *, padding_config: Sequence[tuple[int, int, int]]) -> Array:
    """Pad each axis before, after and between its entries. Negative padding crops."""
    for axis, (before, after, between) in enumerate(padding_config):
        length = array.shape[axis]
        size = before + length + max(length - 1, 0) * between + after
        targets = before + np.arange(length) * (between + 1)
        inside = (targets >= 0) & (targets < size)
        array = np.moveaxis(array, axis, 0)
        padded = np.full((size, *array.shape[1:]), filler, array.dtype)
        padded[targets[inside]] = array[inside]
        array = np.moveaxis(padded, 0, axis)
    return array


def _iota(*, shape: Sequence[int], dimension: int, **_: Any) -> Array:
    counter = np.arange(shape[dimension])
    return _broadcast_in_dim(counter, shape=shape, broadcast_dimensions=[dimension])


def _divide(left: Array, right: Array, **_: Any) -> Array:
    is_integer = left.dtype.kind in "iu"  # JAX rounds these towards zero
    return (left - np.fmod(left, right)) // right if is_integer else left / right


def choose(which: Array, *cases: Array) -> Array:
    """Each entry from the case that `which` names."""
    chosen = cases[0]
    for index, case in enumerate(cases[1:], 1):
        chosen = np.where(which >= index, case, chosen)
    return chosen


def _cumsum(array: Array, *, axis: int, reverse: bool) -> Array:
    flipped = (axis,) if reverse else ()
    return np.flip(np.flip(array, flipped).cumsum(axis), flipped)


def _entrywise(function: Callable[..., Array], *arrays: Array, **_: Any) -> Array:
    return function(*arrays)


def _reduce(function: np.ufunc, array: Array, *, axes: Sequence[int], **_: Any) -> Array:
    return function.reduce(array, tuple(axes))


MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast_in_dim,
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "pad": pad,
    "reshape": _reshape,
    "rev": lambda array, dimensions: np.flip(array, tuple(dimensions)),
    "slice": _slice,
    "split": lambda array, sizes, axis: np.split(array, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda array, dimensions: array.squeeze(tuple(dimensions)),
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "tile": lambda array, reps: np.tile(array, reps),
    "transpose": lambda array, permutation: array.transpose(permutation),
    "unstack": lambda array, axis: list(np.moveaxis(array, axis, 0)),
    **dict.fromkeys(
        ["copy", "device_put", "name", "optimization_barrier", "reshard", "sharding_constraint"],
        lambda *arrays, **_: list(arrays),
    ),
}
"""Primitives that only move entries, and so serve for labels and numbers alike."""

_ENTRYWISE: dict[str, Callable[..., Array]] = {
    "abs": np.abs,
    "add": np.add,
    "and": np.bitwise_and,
    "ceil": np.ceil,
    "clamp": lambda lower, array, upper: np.clip(array, lower, upper),
    "convert_element_type": np.asarray,
    "eq": np.equal,
    "floor": np.floor,
    "ge": np.greater_equal,
    "gt": np.greater,
    "le": np.less_equal,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "rem": np.fmod,
    "select_n": choose,
    "sign": np.sign,
    "square": np.square,
    "stop_gradient": np.asarray,
    "sub": np.subtract,
    "xor": np.bitwise_xor,
}
_REDUCTIONS: dict[str, np.ufunc] = {
    "reduce_and": np.bitwise_and,
    "reduce_or": np.bitwise_or,
    "reduce_max": np.maximum,
    "reduce_min": np.minimum,
    "reduce_sum": np.add,
}

FOLDS: dict[str, Callable[..., Any]] = {
    **MOVES,
    **{name: functools.partial(_entrywise, function) for name, function in _ENTRYWISE.items()},
    **{name: functools.partial(_reduce, function) for name, function in _REDUCTIONS.items()},
    "cumsum": _cumsum,
    "div": _divide,
    "integer_pow": lambda array, y: array**y,
    "iota": _iota,
}
"""What indices and masks are computed with. XLA may round `sin` and its like differently."""
