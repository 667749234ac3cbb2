"""From the user's terms to the solver's: the arguments of `minimize` to a flat problem."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp.api.mistakes import check_constants, check_rows
from jaxsqp.api.solution import Multipliers
from jaxsqp.linalg.system import Rows
from jaxsqp.options import Options
from jaxsqp.problem.analysis import analyse, may_be_sparse
from jaxsqp.problem.autodiff.choice import choose
from jaxsqp.problem.patterns import Detector
from jaxsqp.problem.problem import Data, Problem
from jaxsqp.problem.stages import Stages
from jaxsqp.problem.tracing import trees
from jaxsqp.problem.tracing.functions import Functions, Shapes, Traced, check_sizes
from jaxsqp.problem.tracing.trees import PyTree, Shape, flatten, with_arrays
from jaxsqp.runtime.solve import Inputs


def pose(
    functions: Functions,
    x0: PyTree,
    args: tuple[Any, ...],
    bounds: Any,
    penalties: tuple[PyTree, PyTree],
    multipliers: Multipliers | None,
    options: Options,
    stages: Callable[[Shapes], Stages] | None = None,
) -> tuple[Problem, Inputs]:
    """Check the arguments of `minimize`, and split them into what is static and what is data."""
    if not isinstance(options, Options):
        raise TypeError(f"options must be a jaxsqp.Options(...), not {type(options).__name__}.")
    x, shape = trees.flat_start(x0)
    check_sizes("variables", x)
    (lower, below), (upper, above) = trees.flat_bounds(bounds, shape, x.dtype)
    traced = Traced(functions, shape, args, x, (lower, upper, multipliers, penalties))
    _, eq, ineq = traced.shapes
    rows = Rows(x.size, eq.size, ineq.size, tuple(below.tolist()), tuple(above.tolist()))
    weights = trees.flat_weights(penalties, (eq, ineq), x.dtype)
    check_rows("eq", functions.eq, eq, penalties[0], shape)
    check_rows("ineq", functions.ineq, ineq, penalties[1], shape)
    check_constants(functions, args, traced.values)

    # After BFGS, only the derivative of the solution has a use for second derivatives.
    second = not options._secant or is_traced((traced.table.data, lower, upper, weights))
    coloured = may_be_sparse(x.size, traced.squares + rows.n_constraints, options)
    calculus = choose(traced, coloured, second)
    steps = (
        dataclasses.replace(calculus, straight=True)
        if options.hessian == "gauss-newton"
        else calculus
    )
    asked, options = (
        options,
        options if traced.squares else _resolved(options, steps.why_no_hessian),
    )
    # The pattern is that of the true Hessian, unless nothing will use that.
    seen = steps if options.real_time or calculus.why_no_hessian else calculus
    structure = stages(traced.shapes) if stages and coloured else None
    analysis = analyse(Detector.of(seen, traced.table), options, traced.squares, structure)
    if analysis.matrix_free and options.hessian == "bfgs":
        if asked.hessian == "bfgs":
            raise ValueError(
                f"With {x.size:,} variables BFGS is too large. Use Options(hessian='lbfgs'), "
                "or insist with Options(linear_algebra='dense')."
            )
        options = dataclasses.replace(options, hessian="lbfgs")
    problem = Problem(
        calculus, rows, analysis, options, traced.squares, traced.shapes, traced.aux, bool(stages)
    )
    data = Data(tuple(traced.table.data), lower, upper, weights)
    warm = None if multipliers is None else _stacked(problem, multipliers, data)
    return problem, Inputs(data, traced.x, warm)


def checked_smoothing(smoothing: Any, x: Array) -> Array | None:
    """κ in the solve's dtype. A traced one that is negative or NaN makes the derivatives NaN."""
    if smoothing is None:
        return None
    number = isinstance(smoothing, int | float | np.generic | np.ndarray | Array)
    if not number or np.shape(smoothing) or not (is_traced(smoothing) or 0 <= smoothing < np.inf):
        raise ValueError(f"smoothing must be one number, zero or more, or None, not {smoothing!r}.")
    return lax.stop_gradient(jnp.asarray(smoothing, x.dtype))


def is_traced(values: PyTree) -> bool:
    """Whether any of the values is inside a transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def _stacked(problem: Problem, multipliers: Multipliers, data: Data) -> Array:
    """A warm start as one entry a row. A part that is None counts as zero."""
    if not isinstance(multipliers, Multipliers):
        raise TypeError("multipliers must be a Multipliers, such as solution.multipliers.")
    parts, dtype = [], data.lower.dtype
    shapes = problem.shapes.eq, problem.shapes.ineq, problem.shapes.x, problem.shapes.x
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
    return problem.rows.stack(jnp.concatenate([eq, ineq]), *sides)


def _resolved(options: Options, why_no_hessian: str) -> Options:
    if not why_no_hessian or options._secant:
        auto = options.hessian == "auto"
        return dataclasses.replace(options, hessian="exact") if auto else options
    if options.real_time:
        raise ValueError(
            f"Options(real_time=True) cannot be met: {why_no_hessian}. If fun has one, use "
            "hessian='gauss-newton'."
        )
    if options.hessian != "auto":
        raise ValueError(
            f"Options(hessian={options.hessian!r}) cannot be met: {why_no_hessian}. Leave it at "
            "'auto', which then uses BFGS."
        )
    if options.linear_algebra in ("sparse", "banded"):
        raise ValueError(
            f"Options(linear_algebra={options.linear_algebra!r}) cannot be met: {why_no_hessian}, "
            "and BFGS is dense."
        )
    limited = options.linear_algebra == "matrix_free"
    return dataclasses.replace(options, hessian="lbfgs" if limited else "bfgs")
