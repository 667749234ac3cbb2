"""A solution in words."""

import jax
import numpy as np

from jaxsqp.api.posing import is_traced
from jaxsqp.api.solution import Solution
from jaxsqp.explanation import Ending, describe
from jaxsqp.problem.tracing.functions import Shapes
from jaxsqp.problem.tracing.trees import PyTree, Shape
from jaxsqp.status import Status


def explain(solution: Solution) -> str:
    """Say how a solve ended, in your own names for the rows and the variables.

    After a failure it names the rows that are violated or in conflict, the variables that run away
    or are not stationary, or what is not finite. After a success it gives the active rows and their
    prices, which are their multipliers. For a batch it counts the statuses, and explains the first
    failure. Call it outside `jit`.

    Examples:
        >>> import jaxsqp
        >>> rows = lambda x: {"high": x - 1, "low": 2 - x}
        >>> solution = jaxsqp.minimize(lambda x: x**2, 0.0, ineq=rows)
        >>> print(*jaxsqp.explain(solution).splitlines()[2:3])
          In conflict: ineq['high'], ineq['low'].
    """
    if not isinstance(solution, Solution) or solution._clues is None:
        raise TypeError(f"solution must be the result of a solve, not {type(solution).__name__}.")
    if is_traced(solution):
        raise TypeError("explain needs a concrete solution. Return it from jit or vmap first.")
    statuses = np.asarray(solution.status)
    if not statuses.ndim:
        return _describe(solution)
    kinds, counts = np.unique(statuses, return_counts=True)
    census = (f"{count:,} {Status(kind).name}" for kind, count in zip(kinds, counts, strict=True))
    head, failures = f"{statuses.size:,} solves: {', '.join(census)}.", np.argwhere(statuses)
    if not failures.size:
        return head
    first = jax.tree.map(lambda leaf: np.asarray(leaf)[tuple(failures[0])], solution)
    return f"{head}\nThe first failure, at {failures[0].tolist()}: {_describe(first)}"


def _describe(solution: Solution) -> str:
    def flat(tree: PyTree) -> np.ndarray:
        leaves = [np.ravel(leaf) for leaf in jax.tree.leaves(tree)]
        return np.concatenate(leaves) if leaves else np.zeros(0)

    assert solution.constraints is not None and solution._clues is not None
    shapes = Shapes(*map(Shape.of, (solution.x, *solution.constraints)))
    x, constraints, multipliers = map(
        flat, (solution.x, solution.constraints, solution.multipliers)
    )
    ending = Ending(
        solution.status, solution.iterations, x, constraints, multipliers, solution._clues
    )
    return describe(shapes, ending)
