"""Finite differences that stay within the bounds, choose their steps, and know their error."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_EPS = np.finfo(float).eps
#: Relative steps, of which the first suits a function of ordinary scale. The finer ones come next,
#: since a coarse one may leave the function's domain.
_STEPS = _EPS ** (1 / 3) * 8.0 ** np.r_[0:-7:-1, 1:5]
#: No better step is looked for once the error is this small beside the slope, or beside the bend.
_OF_SLOPE, _OF_BEND = 1e-8, 1e-4


class _Column(NamedTuple):
    """What one step in one variable tells of each row."""

    slope: np.ndarray
    bend: np.ndarray  #: the size of the change in the slope over that step
    error: np.ndarray


class Differences:
    """The Jacobian of a NumPy function to second order, from two more points for each variable."""

    def __init__(
        self, fun: Callable[[np.ndarray], np.ndarray], lower: np.ndarray, upper: np.ndarray
    ) -> None:
        self._fun, self._lower, self._upper = fun, lower, upper
        self._steps = np.full(lower.size, _STEPS[0])
        self.bend = self.error = np.zeros(0)  #: shaped like the Jacobian, where it was last tuned

    def __call__(self, x: np.ndarray) -> np.ndarray:
        at_x = self._fun(x)
        return np.column_stack([self._column(x, at_x, *s).slope for s in enumerate(self._steps)])

    def tune(self, x: np.ndarray) -> bool:
        """Choose the steps and estimate the error at x. Return whether any step has changed."""
        at_x, before = self._fun(x), self._steps
        steps, columns = zip(*(self._best(x, at_x, i) for i in range(x.size)), strict=True)
        self._steps = np.array(steps)
        _, self.bend, self.error = np.stack(columns, axis=-1)
        return bool(np.any(self._steps != before))

    def _best(self, x: np.ndarray, at_x: np.ndarray, i: int) -> tuple[float, _Column]:
        """A step's error is its rounding, and how far its slope is from that of a longer step."""
        unnoticed = _EPS * np.abs(at_x) / (_STEPS.max() * max(1, abs(x[i])))  # a slope may hide
        least, best = np.inf, (self._steps[i], _Column(0 * unnoticed, 0 * unnoticed, unnoticed))
        for step in dict.fromkeys([self._steps[i], *_STEPS]):
            column = self._column(x, at_x, i, step)
            if not (column.slope.any() or column.bend.any()):  # it may be too fine to be noticed
                continue
            # With an irrational ratio, differences of rounded values do not agree by chance.
            longer = self._column(x, at_x, i, np.e * step)
            with np.errstate(all="ignore"):
                error = column.error + np.abs(column.slope - longer.slope)
                size = np.max(error / np.maximum(1, np.abs(at_x)))
            if size < least / 4:  # a smaller gain is not worth a change
                least, best = size, (step, column._replace(error=error))
                if np.all(error <= _OF_SLOPE * (1 + np.abs(column.slope)) + _OF_BEND * column.bend):
                    break
        return best

    def _column(self, x: np.ndarray, at_x: np.ndarray, i: int, step: float) -> _Column:
        """From the parabola through x and two neighbours: one on each side, if there is room."""
        below, above = x[i] - self._lower[i], self._upper[i] - x[i]
        h = step * min(max(1, abs(x[i])), below + above) * (1 if above > below else -1)
        points = np.tile(x, (2, 1))
        points[:, i] += h, (-h if min(below, above) >= abs(h) else 2 * h)
        points = points.clip(self._lower, self._upper)
        a, b = points[:, i] - x[i]
        if a * b * (b - a) == 0:  # the variable is fixed
            return _Column(*np.zeros((3, at_x.size)))
        at_a, at_b = map(self._fun, points)
        with np.errstate(all="ignore"):  # the solver deals with what is not finite
            to_a, to_b = (at_a - at_x) / a, (at_b - at_x) / b
            half_bend = a * (to_b - to_a) / (b - a)
            return _Column(to_a - half_bend, np.abs(2 * half_bend), np.abs(_EPS * at_a / a))
