"""What a function's traced program says about its derivatives.

Each function here traces `fn(x, *unknown)`, where `x` is the shape of a flat vector and `unknown`
are pytrees of shapes. Its answer holds for every value of both, and of any tracer that `fn` closes
over. Concrete constants, and indices and masks computed from them without rounding, are used.

A pattern follows the body of a function that has a custom rule. Where the rule may differ from
that, trace the derivative itself, and ask for the pattern `of_values` in its seeds.
"""

# asdex does this job too, but it needs numba and SciPy, and raises on `triangular_solve`.

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxsqp.jaxprs.queries import largest_array, live, uses
from jaxsqp.sparsity.algebra import AFFINE, Algebra, Degrees, Value, flatten
from jaxsqp.sparsity.graph import Graph
from jaxsqp.sparsity.interpreter import run
from jaxsqp.sparsity.pattern import MAX_ENTRIES, Pattern, TooDense, check_budget, distinct, ranges


def linear_rows(fn: Callable[..., Any], x: jax.ShapeDtypeStruct, *unknown: Any) -> np.ndarray:
    """Which entries of the vector `fn` are certainly affine in x. Kinks and jumps are not."""
    program = jax.make_jaxpr(fn)(x, *unknown)
    try:
        return _output_labels(Degrees(), program, np.full(x.shape, AFFINE)) <= AFFINE
    except TooDense:
        return np.zeros(sum(aval.size for aval in program.out_avals), bool)


def jacobian_pattern(
    fn: Callable[..., Any], x: jax.ShapeDtypeStruct, *unknown: Any, of_values: bool = False
) -> Pattern:
    """The entries of the Jacobian of the vector `fn` that may be nonzero. Raises `TooDense`."""
    graph = Graph(x.size, jumps_are_flat=not of_values)
    outputs = _output_labels(graph, jax.make_jaxpr(fn)(x, *unknown), graph.variables)
    pattern = graph.support(outputs)
    check_budget(pattern.rows.size)
    return pattern


def hessian_pattern(
    fn: Callable[..., Any], x: jax.ShapeDtypeStruct, *unknown: Any, of_values: bool = False
) -> Pattern:
    """Where the Hessian of any entry of `fn` may be nonzero. Raises `TooDense`.

    Curvature arises only in products, where it couples the variables of one factor with those
    of the other. Any other nonlinear function counts as a square. Both triangles are given.
    """
    graph = Graph(x.size, jumps_are_flat=not of_values)
    outputs = _output_labels(graph, jax.make_jaxpr(fn)(x, *unknown), graph.variables)
    left, right = graph.factors(outputs)
    half = _couplings(graph.support(left), graph.support(right))
    rows, columns = np.r_[half.rows, half.columns], np.r_[half.columns, half.rows]
    pattern = Pattern.from_entries(rows, columns, half.shape)
    check_budget(pattern.rows.size)
    return pattern


def _output_labels(algebra: Algebra, program: ClosedJaxpr, x: np.ndarray) -> np.ndarray:
    if largest_array(program) == math.inf:
        raise TooDense("its functions hold an array of symbolic size")
    if uses(program, "swap", "addupdate"):  # data that passes through a mutable array is hidden
        size = sum(aval.size for aval in program.out_avals)
        return np.broadcast_to(algebra.curve(algebra.total([x])), size)
    inputs = [Value(x), *(Value.unknown(aval.shape) for aval in program.in_avals[1:])]
    return flatten(output.labels for output in run(algebra, live(program), inputs))


def _couplings(left: Pattern, right: Pattern) -> Pattern:
    """The pattern of leftᵀ right, built in batches because its terms overlap a great deal."""
    size, starts, lengths = left.shape[1], right.row_starts(), right.row_lengths()
    check_budget(int((left.row_lengths() * lengths).max(initial=0)))
    terms = lengths[left.rows].cumsum()
    cuts = np.flatnonzero(np.diff(terms // (MAX_ENTRIES // 4))) + 1
    keys = np.empty(0, np.int64)
    for rows, columns in zip(np.split(left.rows, cuts), np.split(left.columns, cuts), strict=True):
        owners, slots = ranges(starts[rows], lengths[rows])
        keys = distinct(np.r_[keys, columns[owners] * size + right.columns[slots]])
        check_budget(keys.size)
    return Pattern(*np.divmod(keys, max(size, 1)), (size, size))
