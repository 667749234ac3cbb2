"""Between the user's terms and the solver's: pytrees to flat inputs, and an outcome back."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp.api.mistakes import check_constants, check_rows
from jaxsqp.api.solution import History, Multipliers, Solution
from jaxsqp.linalg.system import Rows
from jaxsqp.options import Options
from jaxsqp.problem.analysis import analyse, may_be_sparse
from jaxsqp.problem.autodiff.choice import choose
from jaxsqp.problem.patterns import Detector
from jaxsqp.problem.problem import Data, Problem
from jaxsqp.problem.tracing.functions import Aux, Flat, Functions, check_sizes, trace
from jaxsqp.problem.tracing.trees import (
    PyTree,
    Shape,
    flat_bounds,
    flat_start,
    flat_weights,
    flatten,
    with_arrays,
)
from jaxsqp.runtime.solve import Inputs, Outcome
from jaxsqp.sensitivity.implicit import auxiliary, optimum
from jaxsqp.xla.varying import axes_of, varying


@dataclasses.dataclass(frozen=True)
class Posed:
    """A flat problem, and the shapes in which the user knows its parts."""

    problem: Problem
    x: Shape
    eq: Shape
    ineq: Shape
    aux: Aux | None

    @property
    def is_complete(self) -> bool:
        """Whether an equal problem has equal derivatives in its data, which `jit` may keep."""
        rules = self.aux is not None and self.aux.program.has_own_rule
        return self.problem.calculus.is_plain and not rules

    def without_throwing(self) -> "Posed":
        options = dataclasses.replace(self.problem.options, throw=False)
        return dataclasses.replace(self, problem=dataclasses.replace(self.problem, options=options))

    def solution(self, data: Data, outcome: Outcome) -> Solution:
        """The outcome in the user's shapes, differentiable in the data."""
        x, multipliers, objective = found = optimum(self.problem, data, outcome)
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
            linear_algebra=self.problem.analysis.label,
            hessian="gauss-newton" if self.problem.squares else self.problem.options.hessian,
            aux=None if self.aux is None else auxiliary(self.aux, data, found, outcome),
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
            if part is not None and (given := Shape.of(with_arrays(part))) != shape:
                raise ValueError(
                    f"multipliers.{name} must have {shape}, not {given}. Take it from a solution "
                    "of the same problem."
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
    penalties: tuple[PyTree, PyTree],
    multipliers: Multipliers | None,
    options: Options,
) -> tuple[Posed, Inputs]:
    """Check the arguments of `minimize`, and split them into what is static and what is data."""
    if not isinstance(options, Options):
        raise TypeError(f"options must be a jaxsqp.Options(...), not {type(options).__name__}.")
    x, shape = flat_start(x0)
    check_sizes("variables", x)
    (lower, below), (upper, above) = flat_bounds(bounds, shape, x.dtype)
    flat = Flat(functions, shape, args)
    others = lower, upper, multipliers, penalties
    traced = trace(flat, varying(x, axes_of(others)), others)
    x, eq, ineq, recorder = traced.x, traced.eq, traced.ineq, traced.recorder
    rows = Rows(x.size, eq.size, ineq.size, tuple(below.tolist()), tuple(above.tolist()))
    weights = flat_weights(penalties, (eq, ineq), x.dtype)
    check_rows("eq", functions.eq, eq, penalties[0], shape)
    check_rows("ineq", functions.ineq, ineq, penalties[1], shape)
    check_constants(functions, args, traced.values)
    # After BFGS, only the derivative of the solution has a use for second derivatives.
    second = options.hessian != "bfgs" or is_traced((recorder.data, lower, upper, weights))
    calculus = choose(
        flat, traced, may_be_sparse(x.size, traced.squares + rows.n_constraints, options), second
    )
    options = options if traced.squares else _resolved(options, calculus.why_no_hessian)
    analysis = analyse(Detector.of(calculus, recorder.data, len(recorder.arguments)), options)
    posed = Posed(
        Problem(calculus, rows, analysis, options, traced.squares), shape, eq, ineq, traced.aux
    )
    data = Data(tuple(recorder.data), lower, upper, weights)
    warm = None if multipliers is None else posed.stacked(multipliers, data)
    return posed, Inputs(data, x, warm)


def is_traced(values: PyTree) -> bool:
    """Whether any of the values is inside a transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def _resolved(options: Options, why_no_hessian: str) -> Options:
    if not why_no_hessian or options.hessian == "bfgs":
        auto = options.hessian == "auto"
        return dataclasses.replace(options, hessian="exact") if auto else options
    if options.hessian == "exact":
        raise ValueError(
            f"Options(hessian='exact') cannot be met: {why_no_hessian}. Leave it at 'auto', which "
            "then uses BFGS."
        )
    if options.linear_algebra in ("sparse", "banded"):
        raise ValueError(
            f"Options(linear_algebra={options.linear_algebra!r}) cannot be met: {why_no_hessian}, "
            "and BFGS is dense."
        )
    return dataclasses.replace(options, hessian="bfgs")
