"""Rules for reading and writing at indices. An unknown index may be anywhere along its axis."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn
from jax.lax import GatherScatterMode

from jaxsqp.jaxprs.queries import shape_of
from jaxsqp.sparsity.algebra import CONSTANT, ZERO, Algebra, Value
from jaxsqp.sparsity.exactness import is_exact

Rule = Callable[..., Value]


class _Windows(NamedTuple):
    """The dimension numbers of a gather or a scatter, in the order that both use."""

    window_axes: Sequence[int]
    collapsed_axes: Sequence[int]
    indexed_axes: Sequence[int]
    batch_axes: Sequence[int]
    index_batch_axes: Sequence[int]

    def kept_axes(self, rank: int) -> list[int]:
        dropped = {*self.collapsed_axes, *self.batch_axes}
        return [axis for axis in range(rank) if axis not in dropped]

    def locate(
        self, shape: Sequence[int], moved_shape: Sequence[int], indices: Value
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each moved entry's flat position in the operand, and whether its window fitted."""
        grid = np.indices(moved_shape, sparse=True)
        outer = [along for axis, along in enumerate(grid) if axis not in self.window_axes]
        coordinates, lengths = [np.zeros((), int)] * len(shape), [1] * len(shape)
        for axis, moved in zip(self.kept_axes(len(shape)), self.window_axes, strict=True):
            coordinates[axis], lengths[axis] = grid[moved], moved_shape[moved]
        for axis, index_axis in zip(self.batch_axes, self.index_batch_axes, strict=True):
            coordinates[axis] = outer[index_axis]
        fits = np.ones(moved_shape, bool)
        if indices.known is not None:
            for column, axis in enumerate(self.indexed_axes):
                start = indices.known[(*outer, column)].astype(int)
                clipped = np.clip(start, 0, shape[axis] - lengths[axis])
                coordinates[axis] = coordinates[axis] + clipped
                fits &= start == clipped
        positions = np.zeros(moved_shape, int)
        for coordinate, length in zip(coordinates, shape, strict=True):
            positions = positions * length + coordinate
        return positions, fits


def _jump_at(algebra: Algebra, labels: np.ndarray, *indices: Value) -> Value:
    return Value(algebra.add(labels, algebra.jump(algebra.total(i.labels for i in indices))))


def _gather(algebra: Algebra, equation: JaxprEqn, operand: Value, indices: Value) -> Value:
    windows, shape = _Windows(*equation.params["dimension_numbers"]), operand.labels.shape
    positions, fits = windows.locate(shape, shape_of(equation.outvars[0]), indices)
    if indices.known is None:
        anywhere = np.broadcast_to(algebra.sum(operand.labels, windows.indexed_axes), shape)
        return _jump_at(algebra, anywhere.take(positions), indices)
    if equation.params["mode"] == GatherScatterMode.FILL_OR_DROP and not fits.all():
        return Value(np.where(fits, operand.labels.take(positions), CONSTANT))
    known = None if operand.known is None else operand.known.take(positions)
    return Value(operand.labels.take(positions), known)


def _scatter(
    algebra: Algebra, equation: JaxprEqn, operand: Value, indices: Value, updates: Value
) -> Value:
    name, shape = equation.primitive.name.replace("_", "-"), operand.labels.shape
    windows = _Windows(*equation.params["dimension_numbers"])
    positions, fits = windows.locate(shape, updates.labels.shape, indices)
    fits |= equation.params["mode"] == GatherScatterMode.CLIP
    positions = positions[fits]
    targets, segments = np.unique(positions, return_inverse=True)
    arrivals = algebra.segment_sum(updates.labels[fits], segments, targets.size)
    # `.at[].apply(f)` is a plain scatter too, but with a function to call.
    replaces = name == "scatter" and equation.params["update_jaxpr"] is None
    is_linear = replaces or name in ("scatter-add", "scatter-sub")
    if indices.known is None:
        placed = _put(np.full(shape, ZERO), targets, arrivals)
        labels = algebra.add(operand.labels, algebra.sum(placed, windows.indexed_axes))
        return _jump_at(algebra, labels if is_linear else algebra.curve(labels), indices)

    if operand.known is not None and updates.known is not None:
        numbers = operand.known.flatten()
        if name == "scatter-add":
            np.add.at(numbers, positions, updates.known[fits])
            if is_exact(name, [operand.known, updates.known], numbers):
                return Value.of(numbers.reshape(shape))
        elif replaces:
            numbers[positions] = updates.known[fits]
            if np.array_equal(numbers[positions], updates.known[fits]):
                return Value.of(numbers.reshape(shape))  # whichever repeated update wins
    labels = arrivals if replaces else algebra.add(operand.labels.take(targets), arrivals)
    return Value(_put(operand.labels, targets, labels if is_linear else algebra.curve(labels)))


def _put(array: np.ndarray, positions: np.ndarray, entries: np.ndarray) -> np.ndarray:
    array = array.copy()
    array.put(positions, entries)
    return array


def _window(
    shape: Sequence[int], lengths: Sequence[int], starts: Sequence[Value]
) -> tuple[tuple[slice, ...], list[int]]:
    """The slices of a dynamic window, and the axes along which it may really lie anywhere."""
    slices, loose = [], []
    for axis, (size, length, start) in enumerate(zip(shape, lengths, starts, strict=True)):
        first = 0 if start.known is None else min(max(int(start.known), 0), size - length)
        slices.append(slice(first, first + length))
        if start.known is None and length < size:
            loose.append(axis)
    return tuple(slices), loose


def _dynamic_slice(algebra: Algebra, equation: JaxprEqn, operand: Value, *starts: Value) -> Value:
    shape = operand.labels.shape
    window, loose = _window(shape, equation.params["slice_sizes"], starts)
    if loose:
        anywhere = np.broadcast_to(algebra.sum(operand.labels, loose), shape)
        return _jump_at(algebra, anywhere[window], *starts)
    return Value(operand.labels[window], None if operand.known is None else operand.known[window])


def _dynamic_update_slice(
    algebra: Algebra, equation: JaxprEqn, operand: Value, update: Value, *starts: Value
) -> Value:
    shape = operand.labels.shape
    window, loose = _window(shape, update.labels.shape, starts)

    def updated(array: np.ndarray, part: np.ndarray) -> np.ndarray:
        array = np.array(array)
        array[window] = part
        return array

    if loose:
        anywhere = algebra.sum(updated(np.full(shape, ZERO), update.labels), loose)
        return _jump_at(algebra, algebra.add(operand.labels, anywhere), *starts)
    if operand.known is None or update.known is None:
        return Value(updated(operand.labels, update.labels))
    return Value.of(updated(operand.known, update.known))


INDEXING: dict[str, Rule] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": _scatter,
    **{
        f"scatter{joint}{operation}": _scatter
        for joint in "-_"  # the spelling differs between versions of JAX
        for operation in ("add", "sub", "mul", "min", "max")
    },
}
"""The rule of each indexing primitive, called with the algebra, the equation and its inputs."""
