"""The covariance of a fit: Z (Zᵀ RᵀR Z)⁻¹ Zᵀ, where Z spans what the active rows leave free.

It is written with pseudo-inverses, whose derivatives JAX knows, and never forms RᵀR.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.problem.problem import Problem
from jaxsqp.sensitivity.failure import gated
from jaxsqp.sensitivity.in_data import differentiable
from jaxsqp.xla.lanes import epsilon

RANK_MARGIN = 10  #: a singular value within this many times its rounding error counts as zero


def covariance(
    problem: Problem, parameters: tuple, x: Array, active: tuple, failed: Array, scaled: bool
) -> Array:
    """With `active` for each constraint and each variable's two bounds. It is infinite for a
    variable that the data leave open, and NaN if the solve `failed`."""
    calculus, squares, eps = problem.calculus.wrapped(differentiable), problem.squares, epsilon(x)
    parameters, x = gated(failed, (parameters, x))
    residuals = calculus.values(parameters, x)[1][:squares]
    jacobian = jnp.where(failed, 0, calculus.dense_jacobian(parameters, x))
    rows, lower, upper = active
    fixed, identity = lower | upper, jnp.eye(x.size, dtype=x.dtype)
    fits, rows = jacobian[:squares], jnp.where(rows[:, None], jacobian[squares:], 0)
    fits, rows = (jnp.where(fixed[None], 0, matrix) for matrix in (fits, rows))
    units = _lengths(fits, 0, _lengths(rows, 0, 1))

    with jax.default_matmul_precision("highest"):
        rows = rows / units
        rows /= _lengths(rows, 1, 1)
        # Redundant rows are dependent only as far as x is accurate.
        held = jnp.linalg.pinv(rows, rtol=eps**0.5) @ rows if len(rows) else 0 * identity
        held += jnp.where(fixed[None], identity, 0)
        free = identity - held
        stacked = jnp.concatenate([fits / units @ free, held])
        inverse = jnp.linalg.pinv(stacked, rtol=RANK_MARGIN * eps * len(stacked) ** 0.5)
        root = free @ inverse[:, :squares] / units.T
        result, open_ = root @ root.T, 1 - jnp.diagonal(inverse @ stacked) > eps**0.5
    if scaled:
        freedom = squares - x.size + jnp.round(jnp.trace(held))
        result *= jnp.sum(residuals**2) / jnp.maximum(freedom, 1)
        open_ |= freedom < 1
    return jnp.where(failed, jnp.nan, jnp.where(open_[:, None] | open_[None], jnp.inf, result))


def _lengths(matrix: Array, axis: int, otherwise: Array | int) -> Array:
    """The largest magnitudes along an axis. The result does not depend on them."""
    sizes = jnp.max(jnp.abs(lax.stop_gradient(matrix)), axis, keepdims=True, initial=0)
    return jnp.where(sizes > 0, sizes, otherwise)
