"""What the traced program tells of a problem, and the choice between dense and banded algebra."""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp import structure
from jaxsqp.linalg.layout import Layout
from jaxsqp.options import Options
from jaxsqp.tracing.program import Program, digest

SMALL = 48  #: below this many variables and constraints, no band is looked for
DENSE_LIMIT = 4000  #: above this many, dense algebra must be asked for by name
BAND_LIMIT = 256  #: the widest band, with its border, that is chosen automatically


@dataclasses.dataclass(frozen=True)
class Sparse:
    """How to compute the nonzero derivatives, and where they go in the band."""

    patterns: Hashable
    jacobian: structure.CompressedJacobian = dataclasses.field(compare=False)
    hessian: structure.CompressedHessian = dataclasses.field(compare=False)
    layout: Layout = dataclasses.field(compare=False)


@dataclasses.dataclass(frozen=True)
class Analysis:
    linear: tuple[bool, ...]  #: for each constraint
    sparse: Sparse | None  #: None for dense algebra


@dataclasses.dataclass(frozen=True)
class _Closure:
    """A program with its concrete constants, whose zeros and indices the analysis can use."""

    program: Program
    digests: tuple[Hashable, ...]
    constants: tuple[Any, ...] = dataclasses.field(compare=False)  #: None where unknown

    def __call__(self, x: Array, unknown: list[Array]) -> tuple[Array, Array]:
        supply = iter(unknown)
        return self.program(x, [next(supply) if c is None else c for c in self.constants])

    def shapes(self) -> tuple[jax.ShapeDtypeStruct, list[jax.ShapeDtypeStruct]]:
        jaxpr = self.program.jaxpr
        x, *arguments = jaxpr.invars
        data = zip([*jaxpr.constvars, *arguments], self.constants, strict=True)
        return _shape(x), [_shape(variable) for variable, constant in data if constant is None]


def _shape(variable: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(variable.aval.shape, variable.aval.dtype)


def analyse(program: Program, data: tuple[Any, ...], options: Options) -> Analysis:
    """Find the linear rows and the band. The result holds for every x and every `args`."""
    closed = len(program.jaxpr.constvars)
    constants = tuple(
        value if index < closed and not isinstance(value, jax.core.Tracer) else None
        for index, value in enumerate(data)
    )
    digests = tuple(None if value is None else digest(value) for value in constants)
    return _analyse(_Closure(program, digests, constants), options)


@functools.lru_cache(maxsize=32)
def _analyse(closure: _Closure, options: Options) -> Analysis:
    x, unknown = closure.shapes()
    linear = structure.linear_rows(lambda x, unknown: closure(x, unknown)[1], x, unknown)
    size, choice = x.size + linear.size, options.linear_algebra
    sparse, reason = None, "BFGS is dense"
    if options.hessian == "exact" and (choice == "banded" or (choice == "auto" and size >= SMALL)):
        sparse, reason = _find_band(closure, linear.size, options)
    if sparse is None and (choice == "banded" or (choice == "auto" and size > DENSE_LIMIT)):
        raise ValueError(
            f"This problem has {x.size:,} variables and {linear.size:,} constraints, and no "
            f"usable band: {reason}. Dense algebra is chosen only up to {DENSE_LIMIT:,} in all, "
            f"and here takes about {size**2 * x.dtype.itemsize / 1e9:.2g} GB a matrix. Give the "
            "patterns in Options(sparsity=...), or insist with Options(linear_algebra='dense')."
        )
    return Analysis(tuple(linear.tolist()), sparse)


def _find_band(closure: _Closure, n_rows: int, options: Options) -> tuple[Sparse | None, str]:
    try:
        jacobian, hessian = _patterns(closure, n_rows, options)
    except structure.TooDense as error:
        return None, str(error)
    size = sum(jacobian.shape)
    widest = size if options.linear_algebra == "banded" else min(size // 5, BAND_LIMIT)
    if jacobian.rows.size + hessian.rows.size > 2 * (widest + 1) * size:
        return None, "its derivatives have too many nonzero entries"
    ordering = structure.band_ordering(jacobian, hessian)
    if ordering.bandwidth + ordering.border > widest:
        return None, f"the narrowest found has a half-width of {ordering.bandwidth:,}"
    return Sparse(
        tuple(map(digest, (*jacobian[:2], *hessian[:2]))),
        structure.compressed_jacobian(jacobian),
        structure.compressed_hessian(hessian),
        Layout.of(jacobian, hessian, ordering),
    ), ""


def _patterns(
    closure: _Closure, n_rows: int, options: Options
) -> tuple[structure.Pattern, structure.Pattern]:
    x, unknown = closure.shapes()
    if options.sparsity is not None:
        rows, columns = options.sparsity.hessian
        symmetric = np.r_[rows, columns], np.r_[columns, rows]
        return (
            _given("jacobian", options.sparsity.jacobian, (n_rows, x.size)),
            _given("hessian", symmetric, (x.size, x.size)),
        )

    def lagrangian(x: Array, unknown: list[Array], multipliers: Array) -> Array:
        objective, constraints = closure(x, unknown)
        return objective + jnp.sum(multipliers * constraints)

    return (
        structure.jacobian_pattern(lambda x, unknown: closure(x, unknown)[1], x, unknown),
        structure.hessian_pattern(lagrangian, x, unknown, jax.ShapeDtypeStruct((n_rows,), x.dtype)),
    )


def _given(name: str, entries: Any, shape: tuple[int, int]) -> structure.Pattern:
    rows, columns = entries
    try:
        return structure.Pattern.from_entries(rows, columns, shape)
    except ValueError as error:
        raise ValueError(f"Sparsity.{name} has an index outside its shape, {shape}.") from error
