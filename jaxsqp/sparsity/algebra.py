"""Arithmetic on what is known about numbers, in place of the numbers.

Each entry of each array in a program gets an integer label that says how it depends on x. Labels
move through slices and reshapes as numbers would. An algebra says how they combine.
"""

from __future__ import annotations

import abc
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

Label = np.int32

# Every algebra starts with these two labels. All larger ones may depend on x.
ZERO, CONSTANT = Label(0), Label(1)
AFFINE, NONLINEAR = Label(2), Label(3)

Step = Callable[[np.ndarray], np.ndarray]


class Value(NamedTuple):
    """An array of a program: a label for each entry, and its numbers if they are known."""

    labels: np.ndarray
    known: np.ndarray | None = None

    @classmethod
    def of(cls, numbers: np.ndarray) -> Value:
        """An array of known numbers."""
        return cls(np.asarray(numbers != 0, Label), numbers)

    @classmethod
    def unknown(cls, shape: Sequence[int]) -> Value:
        """An array that may hold anything, but does not depend on x."""
        return cls(np.broadcast_to(CONSTANT, shape))

    def at(self, index: int) -> Value:
        """One slice along the first axis."""
        known = None if self.known is None else self.known[index, ...]
        return Value(self.labels[index, ...], known)


class Algebra(abc.ABC):
    """The labels of sums, products and nonlinear functions. Arguments broadcast."""

    jumps_are_flat = False
    """Whether only derivatives matter, so that a piecewise constant counts as a constant."""

    @abc.abstractmethod
    def add(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Any linear combination of two entries, and so also a choice between them."""

    @abc.abstractmethod
    def segment_sum(self, labels: np.ndarray, segments: np.ndarray, size: int) -> np.ndarray:
        """The sum of the flat `labels` in each of `size` segments."""

    @abc.abstractmethod
    def multiply(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The product of two entries."""

    @abc.abstractmethod
    def invariant(self, step: Step, first: np.ndarray) -> np.ndarray:
        """Labels that cover the vector `first` after any number of steps."""

    @abc.abstractmethod
    def recur(self, steps: Step, first: np.ndarray, length: int) -> None:
        """Call `steps` until its input covers the state before each of `length` steps.

        It takes all steps at once, one in each row, and gives the state after each.
        """

    def curve(self, labels: np.ndarray) -> np.ndarray:
        """Any function of an entry."""
        labels = np.maximum(labels, CONSTANT)
        return self.multiply(labels, labels)

    def jump(self, labels: np.ndarray) -> np.ndarray:
        """A function whose derivative JAX takes as zero, such as a comparison."""
        return np.full(labels.shape, CONSTANT) if self.jumps_are_flat else self.curve(labels)

    def add_all(self, terms: Iterable[np.ndarray]) -> np.ndarray:
        """The entrywise sum of several arrays."""
        return functools.reduce(self.add, terms)

    def sum(self, labels: np.ndarray, axes: Iterable[int] | None = None) -> np.ndarray:
        """The sum over `axes`, or over all of them. They stay, with length one."""
        axes = set(range(labels.ndim) if axes is None else axes)
        shape = [1 if axis in axes else length for axis, length in enumerate(labels.shape)]
        size = math.prod(shape)
        segments = np.broadcast_to(np.arange(size).reshape(shape), labels.shape)
        return self.segment_sum(labels.ravel(), segments.ravel(), size).reshape(shape)

    def total(self, arrays: Iterable[np.ndarray]) -> np.ndarray:
        """The sum of every entry of several arrays, as a scalar."""
        return self.sum(flatten(arrays)).reshape(())


class Degrees(Algebra):
    """Labels that only tell `ZERO`, `CONSTANT`, `AFFINE` and `NONLINEAR` apart."""

    def add(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The higher degree."""
        return np.maximum(left, right)

    def segment_sum(self, labels: np.ndarray, segments: np.ndarray, size: int) -> np.ndarray:
        """The highest degree in each segment."""
        highest = np.full(size, ZERO)
        np.maximum.at(highest, segments, labels)
        return highest

    def multiply(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Labels are numbered so that they multiply as numbers do."""
        return np.minimum(left * right, NONLINEAR)

    def invariant(self, step: Step, first: np.ndarray) -> np.ndarray:
        """Raise the degrees until a step raises none."""
        while not np.array_equal(raised := np.maximum(first, step(first)), first):
            first = raised
        return first

    def recur(self, steps: Step, first: np.ndarray, length: int) -> None:
        """Give all steps the same degrees, so that a few passes serve any length."""
        shape = (length, first.size)
        self.invariant(lambda state: steps(np.broadcast_to(state, shape)).max(0), first)


def flatten(arrays: Iterable[np.ndarray]) -> np.ndarray:
    """The labels of several arrays in one vector."""
    return np.concatenate([np.empty(0, Label), *(array.ravel() for array in arrays)])
