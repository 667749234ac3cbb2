"""The result of a solve."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsqp.explanation import Clues
from jaxsqp.sqp.state import Residuals
from jaxsqp.status import Status

PyTree = Any


class Multipliers(NamedTuple):
    """The multipliers of the Lagrangian `f + λᵀeq + μᵀineq`, shaped like what they belong to.

    Attributes:
        eq: Shaped like the result of `eq`, or None without it.
        ineq: Shaped like the result of `ineq`, or None without it. Never negative.
        lower: Shaped like `x`. Never negative, and zero where there is no bound.
        upper: Likewise, for the upper bounds.
    """

    eq: PyTree = None
    ineq: PyTree = None
    lower: PyTree = None
    upper: PyTree = None


class Constraints(NamedTuple):
    """The values of the rows, each shaped like the result of its function, or None without it."""

    eq: PyTree = None
    ineq: PyTree = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class History:
    """One entry for each iterate, from the start to number `iterations`. The rest are zero.

    Attributes:
        x: The iterate, shaped like `x0` after the leading axis.
        objective: The objective there.
        violation: The largest violation of a constraint.
        kkt_error: The larger of the stationarity and complementarity residuals. In feasibility
            restoration, where the radius is zero, they are those of minimising the violation.
        step_length: The share ρ of the step that was taken from there.
        radius: The radius r of the penalty in that step.
        shift: The largest entry of the shift p in that step.
    """

    x: PyTree
    objective: Array
    violation: Array
    kkt_error: Array
    step_length: Array
    radius: Array
    shift: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solution:
    """The answer of `minimize`, as a pytree. Printing it gives a short report.

    Attributes:
        x: The minimiser, shaped like `x0`. After a failure, the best point that was found, or with
            `real_time` the last.
        fun: The objective at `x`, with the penalties of any soft constraints.
        multipliers: The `Multipliers` at `x`. If a failed solve was restoring feasibility there,
            they and the stationarity are those of the violation, and make a poor warm start.
        status: Why the solve ended, as an integer that compares with the members of `Status`.
        iterations: The number of steps that were taken.
        evaluations: The number of points at which the functions were evaluated.
        residuals: The `violation`, `stationarity` and `complementarity` at `x`, each the largest
            entry in the user's units. A soft constraint is never a violation.
        history: The `History`, if `Options.history` asked for it.
        linear_algebra: `"dense"`, `"matrix_free"`, or for the sparse back end `"banded"` if the
            problem is a chain and otherwise `"sparse"`. It is the choice for the default platform.
        hessian: `"exact"`, `"gauss-newton"`, `"bfgs"` or `"lbfgs"`.
        aux: With `has_aux`, the second result of `fun` at `x`. Otherwise None.
        constraints: The values of `eq` and `ineq` at `x`, as a named tuple of those two.
        covariance: That of the flattened `x`, if `least_squares` was asked for it. Otherwise None.
    """

    x: PyTree
    fun: Array
    multipliers: Multipliers
    status: Array
    iterations: Array
    evaluations: Array
    residuals: Residuals
    history: History | None
    linear_algebra: str = dataclasses.field(metadata={"static": True})
    hessian: str = dataclasses.field(default="exact", metadata={"static": True})
    aux: PyTree = None
    constraints: Constraints | None = None
    covariance: Array | None = None
    _clues: Clues | None = dataclasses.field(default=None, repr=False)

    @property
    def success(self) -> Array:
        """Whether the residuals at `x` meet the tolerances."""
        return self.status == Status.SUCCESS

    def __str__(self) -> str:
        if not isinstance(self.status, Array | np.ndarray) or isinstance(
            self.status, jax.core.Tracer
        ):
            return repr(self)
        return "\n".join(self._batch_report() if self.status.ndim else self._report())

    def _report(self) -> list[str]:
        status = Status(int(self.status))
        with np.printoptions(precision=6, threshold=12, suppress=True):
            x = jax.tree.map(lambda leaf: _Text(np.asarray(leaf)), self.x)
            shown = str(x)
        residuals = (f"{name} {value:.1e}" for name, value in self.residuals._asdict().items())
        return [
            f"{status.name} after {self.iterations} iterations ({self.linear_algebra} algebra)",
            *([] if status == Status.SUCCESS else [f"  {status.advice}"]),
            f"  fun: {self.fun:.8g}",
            f"  x: {shown}",
            f"  residuals: {', '.join(residuals)}",
        ]

    def _batch_report(self) -> list[str]:
        lines = [f"{self.status.size:,} solves ({self.linear_algebra} algebra)"]
        statuses, iterations = np.asarray(self.status), np.asarray(self.iterations)
        for status in map(Status, np.unique(statuses)):
            taken = iterations[statuses == status]
            line = f"  {status.name}: {taken.size:,}, in {taken.min()} to {taken.max()} iterations."
            lines.append(line if status == Status.SUCCESS else f"{line} {status.advice}")
        return lines


class _Text(str):
    """A leaf that prints without quotes inside a pytree."""

    __repr__ = str.__str__
