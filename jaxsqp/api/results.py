"""From the solver's terms back to the user's: a flat outcome to a `Solution`."""

import jax.numpy as jnp
from jax import Array

from jaxsqp.api.solution import History, Multipliers, Solution
from jaxsqp.problem.problem import Data, Problem
from jaxsqp.runtime.batch import Target
from jaxsqp.runtime.solve import Outcome
from jaxsqp.sensitivity.implicit import auxiliary, optimum


def solution_of(problem: Problem, data: Data, outcome: Outcome) -> Solution:
    """The outcome in the user's shapes, differentiable in the data."""
    x, multipliers, objective = found = optimum(problem, data, outcome)
    history = None
    if outcome.history is not None:
        iterates, columns = jnp.split(outcome.history, [x.size])
        history = History(problem.shapes.x.restore(iterates.T), *columns)
    return Solution(
        x=problem.shapes.x.restore(x),
        fun=objective,
        multipliers=_shaped(problem, multipliers),
        status=outcome.status,
        iterations=outcome.iterations,
        evaluations=outcome.evaluations,
        residuals=outcome.point.residuals,
        history=history,
        linear_algebra=problem.analysis.on(Target.default().cpu).label,
        hessian="gauss-newton" if problem.squares else problem.options.hessian,
        aux=None if problem.aux is None else auxiliary(problem.aux, data, found, outcome),
    )


def _shaped(problem: Problem, stacked: Array) -> Multipliers:
    (x, eq, ineq), (rows, lower, upper) = problem.shapes, problem.rows.unstack(stacked)
    negative = upper < 0  # a fixed variable has one row, an equality, among the upper bounds
    lower, upper = jnp.where(negative, -upper, lower), jnp.where(negative, 0, upper)
    bounds = x.restore(lower), x.restore(upper)
    return Multipliers(eq.restore(rows[: eq.size]), ineq.restore(rows[eq.size :]), *bounds)
