"""The end of one solve in words, with the user's own names for rows and variables. NumPy only."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsqp.problem.tracing.functions import Shapes
from jaxsqp.problem.tracing.trees import Shape
from jaxsqp.sqp.culprit import Kind, decoded
from jaxsqp.status import Status

SHOWN = 5  #: the most entries in a list
NEGLIGIBLE = 1e-3  #: an entry below this share of the largest is left out


class Clues(NamedTuple):
    """What an explanation needs beyond the public fields of a solution."""

    gradient: Any  #: of the Lagrangian
    active: Any  #: the constraints, the variables' lower bounds, and their upper ones
    soft: Any  #: for each constraint, or None if all are hard
    culprit: Any


class Ending(NamedTuple):
    """In flat arrays. The multipliers are in the order of `Clues.active`."""

    status: Any
    iterations: Any
    x: Any
    constraints: Any
    multipliers: Any
    clues: Clues


class _Names:
    """Those of the entries of several flattened trees, each with a pattern such as `"eq{}"`."""

    def __init__(self, *trees: tuple[str, Shape]) -> None:
        self.leaves = [
            (pattern, jax.tree_util.keystr(path), shape.leaves[k])
            for pattern, shape in trees
            for path, k in jax.tree.leaves_with_path(shape.tree.unflatten(range(len(shape.leaves))))
        ]
        self.starts = np.cumsum([0, *(math.prod(shape) for _, _, shape in self.leaves)])

    def leaf_of(self, index: Any) -> Any:
        return np.searchsorted(self.starts, index, "right") - 1

    def __call__(self, index: int) -> str:
        """As it would be written in Python, such as `ineq['tilt'][7]`."""
        pattern, path, shape = self.leaves[leaf := self.leaf_of(index)]
        place = np.unravel_index(index - self.starts[leaf], shape)
        return pattern.format(path + (f"[{', '.join(map(str, place))}]" if place else ""))


def describe(shapes: Shapes, ending: Ending) -> str:
    """A line for the status, and one for each kind of finding."""
    status = Status(int(ending.status))
    head = f"{status.name} after {int(ending.iterations)} iterations."
    advice = [] if status == Status.SUCCESS else [status.advice]
    findings = filter(None, _findings(shapes, jax.tree.map(np.asarray, ending), status))
    return "\n  ".join([head, *findings, *advice])


def _findings(shapes: Shapes, ending: Ending, status: Status) -> Iterator[str]:
    x, values, multipliers, clues = ending[2:]
    bounds = ((f"the {side} bound of x{{}}", shapes.x) for side in ("lower", "upper"))
    row = _Names(("eq{}", shapes.eq), ("ineq{}", shapes.ineq), *bounds)
    variable, n_eq = _Names(("x{}", shapes.x)), shapes.eq.size
    if status == Status.NOT_FINITE:
        yield _not_finite(x, int(clues.culprit), variable, row)
    if status in (Status.NOT_FINITE, Status.INVALID_BOUNDS):
        return
    excess = np.r_[np.abs(values[:n_eq]), np.maximum(values[n_eq:], 0)]
    excess = np.where(excess > np.finfo(x.dtype).eps ** 0.5, excess, 0)
    prices, soft = np.where(np.concatenate(clues.active), multipliers, 0), clues.soft
    soft = False if soft is None else soft
    if status in (Status.UNBOUNDED, Status.DIVERGED):
        yield _listed("Running away", x, variable, " is {:.3g}", NEGLIGIBLE)
    if status not in (Status.SUCCESS, Status.UNBOUNDED):
        yield _listed("Violated", np.where(soft, 0, excess), row, " by {:.3g}", NEGLIGIBLE)
    if status == Status.INFEASIBLE:
        yield _listed("In conflict", np.sign(prices), row, "", shown=2 * SHOWN)
    if status == Status.NO_MULTIPLIERS:
        yield _listed("Growing multipliers", prices, row, " has {:.3g}", NEGLIGIBLE)
    if status in (Status.MAX_ITERATIONS, Status.STALLED, Status.PRECISION_LIMIT, Status.RUNNING):
        yield _listed(
            "Not stationary", clues.gradient, variable, " has the slope {:.3g}", NEGLIGIBLE
        )
    if status == Status.SUCCESS:
        # Equalities are always active, so they come second.
        inequality = np.arange(prices.size) >= n_eq
        yield _listed("Active", np.where(inequality, prices, 0), row, " at the price {:.3g}")
        yield _listed("Equalities", prices[:n_eq], row, " at the price {:.3g}")
    yield _listed("Soft and violated", np.where(soft, excess, 0), row, " by {:.3g}")


def _not_finite(x: np.ndarray, culprit: int, variable: _Names, row: _Names) -> str:
    if not np.isfinite(x).all():
        return f"The start is not finite in {variable(int(np.argmin(np.isfinite(x))))}."
    kind, index = decoded(culprit)
    what = {
        Kind.RESIDUAL: lambda: f"value of residual {index}",
        Kind.ROW: lambda: f"value of {row(index)}",
        Kind.ROW_DERIVATIVE: lambda: f"derivative of {row(index)}",
        Kind.GRADIENT: lambda: f"objective's derivative in {variable(index)}",
    }.get(kind, lambda: "value of the objective")
    return f"The {what()} is not finite."


def _listed(
    title: str, values: np.ndarray, name: _Names, suffix: str, least: float = 0, shown: int = SHOWN
) -> str:
    """The largest entries, of those above the `least` share of the largest.

    The leaves take turns, or a long one such as the dynamics would hide the limit that is to blame.
    """
    sizes = np.nan_to_num(np.abs(values), nan=0)
    order = np.argsort(-sizes, kind="stable")[: np.sum(sizes > least * sizes.max(initial=0))]
    leaves, turns = name.leaf_of(order), np.zeros(len(order), int)
    for leaf in np.unique(leaves):
        turns[leaves == leaf] = np.arange(np.sum(leaves == leaf))
    chosen = order[np.sort(np.argsort(turns, kind="stable")[:shown])]
    entries = [name(i) + suffix.format(values[i]) for i in chosen]
    more = [f"and {len(order) - shown:,} more"] if len(order) > shown else []
    return f"{title}: {', '.join(entries + more)}." if entries else ""
