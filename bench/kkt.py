"""The KKT conditions near a solution, in NumPy: whether they are regular, and their exact root.

All is in scaled units. A variable's unit is max(1, |x|) at the solution, and a function's unit is
its largest first or second derivative there.
"""

from typing import NamedTuple

import jax
import numpy as np
from scipy.linalg import null_space

from bench.problems import Problem

ACTIVE = 1e-7  # a row with less slack than this is active
INDEPENDENT = 1e-6  # the least singular value of the active rows
MULTIPLIER = 1e-6  # the least multiplier of an active inequality
SLACK = 1e-5  # the least slack of an inactive one
CURVATURE = 1e-6  # the least eigenvalue of the reduced Hessian
_EXACT, _NEWTON_STEPS = 1e-11, 30


class Tilt(NamedTuple):
    """Adds `objective @ x` to the objective, and `rows` to the equalities and inequalities."""

    objective: np.ndarray
    rows: np.ndarray

    def times(self, t: float) -> "Tilt":
        return Tilt(t * self.objective, t * self.rows)


class Point(NamedTuple):
    """Values and derivatives at `x`. The rows are eq, ineq, the lower and the upper bounds."""

    x: np.ndarray
    f: float
    multipliers: np.ndarray
    values: np.ndarray
    jacobian: np.ndarray
    hessian: np.ndarray
    residual: float


class Conditions:
    """The conditions on the active set of the solution `x`."""

    def __init__(self, problem: Problem, x: np.ndarray) -> None:
        n, n_eq, n_ineq = problem.sizes
        self.problem, self.fixed = problem, problem.lower == problem.upper
        jacobian = jax.jacfwd(problem.stacked)
        self._expand = jax.jit(lambda x: (problem.stacked(x), jacobian(x), jax.jacfwd(jacobian)(x)))
        self.x_unit = unit = np.maximum(1, np.abs(x))
        _, first, second = map(np.asarray, self._expand(x))
        sizes = np.maximum(
            np.abs(first * unit).max(1), np.abs(second * np.outer(unit, unit)).max((1, 2))
        )
        sizes[sizes == 0] = 1.0
        self.f_unit, self.row_unit = sizes[0], np.r_[sizes[1:], unit, unit]
        self.level = Tilt(np.zeros(n), np.zeros(n_eq + n_ineq))
        # A fixed variable has one row, an equality, among the upper bounds.
        self.equality = np.r_[np.ones(n_eq), np.zeros(n_ineq + n), self.fixed].astype(bool)
        self.active = self.equality | (self._evaluate(x, self.level)[0][1:] > -ACTIVE)

    def direction(self, random: np.random.Generator) -> Tilt:
        """A tilt that changes each function by about one unit."""
        n, m = self.level.objective.size, self.level.rows.size
        return Tilt(
            random.normal(size=n) * self.f_unit / self.x_unit,
            random.normal(size=m) * self.row_unit[:m],
        )

    def irregularity(self, x: np.ndarray) -> str | None:
        """Why the solution need not have a derivative, or None if it is regular."""
        # Refined first, or a curvature that vanishes at the solution would pass for a small one.
        point = self.refine(x, self.level)
        if point is None:
            return "the functions are not twice differentiable"
        rows, signed = point.jacobian[self.active], self.active & ~self.equality
        if len(rows) and np.linalg.matrix_rank(rows, tol=INDEPENDENT) < len(rows):
            return "dependent active rows"
        if (point.multipliers[signed] < MULTIPLIER).any() or (
            point.values[~self.active] > -SLACK
        ).any():
            return "no strict complementarity"
        free = null_space(rows) if len(rows) else np.eye(x.size)
        if (np.linalg.eigvalsh(free.T @ point.hessian @ free) < CURVATURE).any():
            return "no second-order sufficiency"
        return None

    def solves(self, point: Point | None) -> bool:
        """Whether this is a KKT point of the whole problem, with the same active set."""
        return (
            point is not None
            and point.residual <= _EXACT
            and (point.values[~self.active] < 0).all()
            and (point.multipliers[self.active & ~self.equality] > 0).all()
        )

    def refine(self, x: np.ndarray, tilt: Tilt) -> Point | None:
        """Newton's method from `x` to the limit of rounding, or None if it meets a NaN."""
        for _ in range(_NEWTON_STEPS):
            values, first, second = self._evaluate(x, tilt)
            if not (np.isfinite(first).all() and np.isfinite(second).all()):
                return None
            rows, multipliers = first[1:][self.active], np.zeros(self.active.size)
            multipliers[self.active] = np.linalg.lstsq(rows.T, -first[0])[0]
            hessian = np.tensordot(np.r_[1, multipliers][: len(second)], second, 1)
            errors = np.r_[first[0] + multipliers @ first[1:], values[1:][self.active]]
            residual = np.abs(errors).max() / np.abs(multipliers).max(initial=1)
            point = Point(
                x / self.x_unit, values[0], multipliers, values[1:], first[1:], hessian, residual
            )
            matrix = np.block([[hessian, rows.T], [rows, np.zeros((len(rows),) * 2)]])
            step = np.linalg.lstsq(matrix, -errors)[0][: x.size]
            if np.abs(step).max() < 1e-15:
                break
            x = np.clip(x + self.x_unit * step, self.problem.lower, self.problem.upper)
        return point

    def _evaluate(self, x: np.ndarray, tilt: Tilt) -> tuple[np.ndarray, ...]:
        """The objective and the rows, with their Jacobian, and the Hessians of all but bounds."""
        values, first, second = map(np.array, self._expand(x))
        values += np.r_[tilt.objective @ x, tilt.rows]
        first[0] += tilt.objective
        lower = np.where(self.fixed, -np.inf, self.problem.lower)
        values = np.r_[values, lower - x, x - self.problem.upper]
        first = np.vstack([first, -np.eye(x.size), np.eye(x.size)])
        unit = np.r_[self.f_unit, self.row_unit]
        return (
            values / unit,
            first * self.x_unit / unit[:, None],
            second * np.outer(self.x_unit, self.x_unit) / unit[: len(second), None, None],
        )
