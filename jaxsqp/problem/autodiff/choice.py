"""Choose how the functions of a problem are differentiated."""

import contextlib
from collections.abc import Hashable, Sequence
from functools import lru_cache, partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.jaxprs.queries import CALLS
from jaxsqp.notices import warn
from jaxsqp.problem.autodiff.calculus import Calculus
from jaxsqp.problem.autodiff.modes import NoDerivative, attempt
from jaxsqp.problem.autodiff.parts import Part, trace_part
from jaxsqp.problem.autodiff.recursive_rules import with_recursive_rules
from jaxsqp.problem.tracing.collectives import hazards, tied, ties
from jaxsqp.problem.tracing.functions import NAMES, Traced
from jaxsqp.problem.tracing.program import Program
from jaxsqp.sparsity.arithmetic import ARITHMETIC
from jaxsqp.sparsity.indexing import INDEXING
from jaxsqp.sparsity.numerics import FOLDS

_FLOW = *CALLS, "cond", "scan", "custom_jvp_call", "pvary"
_UNSURE = """eig geqrf householder_product igamma igammac nextafter qr regularized_incomplete_beta
    scatter-mul scatter_mul svd zeta"""
#: Operations that JAX differentiates twice in either mode, so that nothing has to be tried.
_PLAIN = {*ARITHMETIC, *INDEXING, *FOLDS, *_FLOW} - set(_UNSURE.split())


def choose(traced: Traced, both_modes: bool, second: bool) -> Calculus:
    """`both_modes` asks for what colouring can use, and `second` for second derivatives."""
    program, (_, eq, ineq) = traced.values, traced.shapes
    calculus = Calculus(program)
    if program.has_own_rule or not (program.primitives <= _PLAIN or _passes_trial(program)):
        present = (
            index for index, rows in enumerate([1, traced.squares + eq.size, ineq.size]) if rows
        )
        parts = (_part(traced, index, both_modes and index > 0, second) for index in present)
        calculus = Calculus(program, tuple(parts))
    if axes := set().union(*(hazards(program.jaxpr) for program in calculus.programs)):
        _check_collectives(calculus, axes)
    return calculus


def _check_collectives(calculus: Calculus, axes: set[Hashable]) -> None:
    """Where x is not typed as shared, JAX's gradient of a `psum` is each device's own. Only one
    that itself communicates, by a rule or in forward mode, may be right."""
    if not (axes := {axis for axis in axes if lax.axis_size(axis) > 1}):
        return
    slopes: Any = (part.vjp or part.jvp for part in calculus.traced)
    if not any(ties(slope.jaxpr) for slope in slopes):
        raise ValueError(tied(axes))
    warn(
        f"{tied(axes)} As it is, the solve is right only if every device has the same x, values "
        "and derivatives."
    )


def _part(traced: Traced, index: int, both_modes: bool, second: bool) -> Part:
    """One of the three functions, with its derivatives."""
    name, values, table = NAMES[index], traced.values.only([index]), traced.table
    label = "residuals or eq" if traced.squares and name == "eq" else name
    if (whole := with_recursive_rules(values)) is not values:

        def function(arguments: Sequence[Array], x: Array) -> list[Array]:
            return [whole([*arguments, *table.data[len(arguments) :]], x)[0].ravel()]

        with contextlib.suppress(NoDerivative):  # a rule may close over a finished trace
            return trace_part(label, function, whole, table, both_modes, second, table.data)
    return trace_part(label, partial(traced.vector, name), values, table, both_modes, second)


@lru_cache(maxsize=32)
def _passes_trial(program: Program) -> bool:
    def derivatives(x: Array, data: dict[int, Array]) -> object:
        calculus = Calculus(program)
        return calculus.dense(data, x, jnp.ones_like(calculus.values(data, x)[1]), exact=True)

    try:
        attempt(derivatives, program.input_types[0], program.data_types)
    except NoDerivative:
        return False
    return True
