"""Between the user's terms and the solver's: pytrees to flat inputs, and an outcome back."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsqp.analysis import analyse
from jaxsqp.linalg.system import Rows
from jaxsqp.options import Options
from jaxsqp.problem import Data, Problem
from jaxsqp.sensitivity import optimum
from jaxsqp.solution import History, Multipliers, Solution
from jaxsqp.solve import Inputs, Outcome
from jaxsqp.tracing.program import Functions, trace
from jaxsqp.tracing.trees import PyTree, Shape, flat_bounds, flat_start, flatten, with_arrays


@dataclasses.dataclass(frozen=True)
class Posed:
    """A flat problem, and the shapes in which the user knows its parts."""

    problem: Problem
    x: Shape
    eq: Shape
    ineq: Shape

    def without_throwing(self) -> "Posed":
        options = dataclasses.replace(self.problem.options, throw=False)
        return dataclasses.replace(self, problem=dataclasses.replace(self.problem, options=options))

    def solution(self, data: Data, outcome: Outcome) -> Solution:
        """The outcome in the user's shapes, differentiable in the data."""
        x, multipliers, objective = optimum(self.problem, data, outcome)
        history = None
        if outcome.history is not None:
            iterates, columns = jnp.split(outcome.history, [x.size])
            history = History(self.x.restore(iterates.T), *columns)
        return Solution(
            x=self.x.restore(x),
            fun=objective,
            multipliers=self._shaped(multipliers),
            status=outcome.status,
            iterations=outcome.iterations,
            evaluations=outcome.evaluations,
            residuals=outcome.point.residuals,
            history=history,
            linear_algebra="dense" if self.problem.analysis.sparse is None else "banded",
        )

    def _shaped(self, stacked: Array) -> Multipliers:
        constraints, lower, upper = self.problem.rows.unstack(stacked)
        eq, ineq = jnp.split(constraints, [self.eq.size])
        negative = upper < 0  # a fixed variable has one row, an equality, among the upper bounds
        lower, upper = jnp.where(negative, -upper, lower), jnp.where(negative, 0, upper)
        bounds = self.x.restore(lower), self.x.restore(upper)
        return Multipliers(self.eq.restore(eq), self.ineq.restore(ineq), *bounds)

    def stacked(self, multipliers: Multipliers, data: Data) -> Array:
        """A warm start as one entry a row. A part that is None counts as zero."""
        if not isinstance(multipliers, Multipliers):
            raise TypeError("multipliers must be a Multipliers, such as solution.multipliers.")
        parts, dtype = [], data.lower.dtype
        shapes = self.eq, self.ineq, self.x, self.x
        for name, part, shape in zip(Multipliers._fields, multipliers, shapes, strict=True):
            if part is not None and Shape.of(with_arrays(part)) != shape:
                raise ValueError(
                    f"multipliers.{name} must have the structure {shape.tree} with the shapes "
                    f"{list(shape.leaves)}. Take it from a solution of the same problem."
                )
            parts.append(jnp.zeros(shape.size, dtype) if part is None else flatten(part, dtype))
        eq, ineq, lower, upper = parts
        fixed = data.lower == data.upper
        sides = jnp.where(fixed, 0, lower), jnp.where(fixed, upper - lower, upper)
        return self.problem.rows.stack(jnp.concatenate([eq, ineq]), *sides)


def pose(
    functions: Functions,
    x0: PyTree,
    args: tuple[Any, ...],
    bounds: Any,
    multipliers: Multipliers | None,
    options: Options,
) -> tuple[Posed, Inputs]:
    """Check the arguments of `minimize`, and split them into what is static and what is data."""
    if not isinstance(options, Options):
        raise TypeError(f"options must be a jaxsqp.Options(...), not {type(options).__name__}.")
    x, shape = flat_start(x0)
    (lower, below), (upper, above) = flat_bounds(bounds, shape, x.dtype)
    program, parameters, eq, ineq = trace(functions, x, shape, args)
    rows = Rows(x.size, eq.size, ineq.size, tuple(below.tolist()), tuple(above.tolist()))
    problem = Problem(program, rows, analyse(program, parameters, options), options)
    posed, data = Posed(problem, shape, eq, ineq), Data(parameters, lower, upper)
    warm = None if multipliers is None else posed.stacked(multipliers, data)
    return posed, Inputs(data, x, warm)
