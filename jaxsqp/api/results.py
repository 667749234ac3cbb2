"""From the solver's terms back to the user's: a flat outcome to a `Solution`."""

import jax.numpy as jnp
from jax import Array

from jaxsqp.api.solution import Constraints, History, Multipliers, Solution
from jaxsqp.problem.problem import Problem
from jaxsqp.runtime.batch import Target
from jaxsqp.runtime.solve import Inputs, Outcome
from jaxsqp.sensitivity.conditions import Context, Optimum, cost_and_rows
from jaxsqp.sensitivity.implicit import auxiliary, evaluated, solved
from jaxsqp.sensitivity.steps import last_iterate
from jaxsqp.status import Status


def solution_of(
    problem: Problem, inputs: Inputs, outcome: Outcome, smoothing: Array | None = None
) -> Solution:
    """The outcome in the user's shapes, differentiable in the data."""
    context, (_, eq, ineq) = _differentiable(problem, inputs, outcome, smoothing), problem.shapes
    (x, multipliers, objective), values = context.found, outcome.point.constraints
    if values.size:
        values = evaluated(lambda c: cost_and_rows(problem, c)[1], context, values, objective)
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
        aux=None if problem.aux is None else auxiliary(problem.aux, context),
        constraints=Constraints(eq.restore(values[: eq.size]), ineq.restore(values[eq.size :])),
        _clues=outcome.clues(problem.rows, inputs.data.weights),
    )


def _differentiable(
    problem: Problem, inputs: Inputs, outcome: Outcome, smoothing: Array | None
) -> Context:
    point, status, steps = outcome.point, outcome.status, outcome.steps
    found, failed = Optimum(point.x, point.multipliers, point.objective), status != Status.SUCCESS
    failed &= steps is None or status != Status.MAX_ITERATIONS
    context = Context(found, inputs.data, failed, point.active, outcome.scales, None, smoothing)
    if steps is None:
        found = solved(problem, context)
    else:
        found = last_iterate(problem, context, steps, inputs.x, inputs.multipliers)
    return context._replace(found=found, smoothing=None)


def _shaped(problem: Problem, stacked: Array) -> Multipliers:
    (x, eq, ineq), (rows, lower, upper) = problem.shapes, problem.rows.unstack(stacked)
    negative = upper < 0  # a fixed variable has one row, an equality, among the upper bounds
    lower, upper = jnp.where(negative, -upper, lower), jnp.where(negative, 0, upper)
    bounds = x.restore(lower), x.restore(upper)
    return Multipliers(eq.restore(rows[: eq.size]), ineq.restore(rows[eq.size :]), *bounds)
