"""Why a solve ended, and what to do about it."""

import enum
import operator
from typing import Any


class Status(enum.IntEnum):
    """How a solve ended. `Solution.status` is an integer array that compares with these."""

    SUCCESS = 0
    MAX_ITERATIONS = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    NO_MULTIPLIERS = 4
    STALLED = 5
    NOT_FINITE = 6
    INVALID_BOUNDS = 7
    DIVERGED = 8
    RUNNING = 9
    PRECISION_LIMIT = 10

    @classmethod
    def _missing_(cls, value: Any) -> "Status | None":
        """Let `Status(solution.status)` work on Python 3.13.0, whose lookup takes no arrays."""
        is_integer = getattr(value, "shape", None) == () and value.dtype.kind in "iu"
        return cls(operator.index(value)) if is_integer else None

    @property
    def advice(self) -> str:
        """What the status means, and what to try next."""
        return _ADVICE[self]


_ADVICE = {
    Status.SUCCESS: "The residuals at x meet the tolerances.",
    Status.MAX_ITERATIONS: (
        "The iteration limit was reached. Raise Options.max_iter, or start again from this x."
    ),
    Status.INFEASIBLE: (
        "No nearby point violates the constraints less than x does. Check that they can all "
        "hold at once, try another x0, or let some give way with eq_penalty or ineq_penalty."
    ),
    Status.UNBOUNDED: (
        "The objective falls without limit at feasible points. Look for a missing constraint "
        "or a wrong sign."
    ),
    Status.NO_MULTIPLIERS: (
        "x is feasible and may be a minimiser, but its multipliers grow without limit. Rewrite "
        "constraints whose gradients vanish or are dependent there, as h(x)**2 = 0 to h(x) = 0."
    ),
    Status.STALLED: (
        "No step makes progress. Check that the functions are smooth near x and that any Sparsity "
        "is complete, use float64, or loosen Options.tol. For a kink w * abs(c) or w * max(c, 0), "
        "make c a constraint with eq_penalty=w or ineq_penalty=w."
    ),
    Status.NOT_FINITE: (
        "A function or its derivative is NaN or infinite. Check x0 and args, and add bounds "
        "that keep x where the functions are defined."
    ),
    Status.INVALID_BOUNDS: (
        "A lower bound is above its upper bound, a penalty is negative, or either is NaN. Check "
        "the bounds and the penalties."
    ),
    Status.DIVERGED: (
        "The iterates grew without limit and did not become feasible. Add bounds, or try an x0 "
        "that is closer to feasible."
    ),
    Status.RUNNING: "The solve has not ended. Call step again.",
    Status.PRECISION_LIMIT: (
        "x is feasible and as good as this dtype can make it, but the problem is so "
        "ill-conditioned that rounding leaves x uncertain. Use float64, or loosen Options.tol."
    ),
}


class SolveError(RuntimeError):
    """A solve failed, and `Options.throw` was set."""
