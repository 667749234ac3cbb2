"""The derivative of real-time steps: the chain rule through each subproblem, on its final face."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.problem.problem import Problem
from jaxsqp.sensitivity.conditions import Context, Optimum, Start, cost_and_rows
from jaxsqp.sensitivity.failure import spoilt
from jaxsqp.sensitivity.implicit import evaluated, solved
from jaxsqp.sqp.state import Steps


def last_iterate(
    problem: Problem, context: Context, steps: Steps, x0: Array, warm: Array | None
) -> Optimum:
    """What the steps found, as a function of the data and of their start."""
    found, data = context.found, context.data

    def take(last: tuple[Array, Array], step: Steps) -> tuple[tuple[Array, Array], None]:
        own = context._replace(
            found=Optimum(step.x, step.multipliers, found.objective),
            active=step.active,
            scales=context.scales._replace(variables=step.units),
            start=Start(*last, step.delta),
        )
        x, multipliers, _ = solved(problem, own)
        return (x, jnp.where(step.relaxed, 0, multipliers)), None

    x0 = jnp.where(x0 < data.lower, data.lower, jnp.where(x0 > data.upper, data.upper, x0))
    nothing = jnp.zeros_like(found.multipliers)
    warm = nothing if warm is None else jnp.where(jnp.isfinite(warm), warm, nothing)
    (x, multipliers), _ = lax.scan(take, (x0, warm), steps)
    # After a point that is not finite, the answer is the one before it.
    nan = spoilt(context.failed, x[0])
    x = jnp.where(context.failed, found.x + nan, x)
    multipliers = jnp.where(context.failed, found.multipliers + nan, multipliers)
    end = context._replace(found=Optimum(x, multipliers, found.objective), smoothing=None)
    objective = evaluated(lambda c: cost_and_rows(problem, c)[0], end, found.objective, x[0])
    return Optimum(x, multipliers, objective)
