"""The matrix-free back end: W is known by its products, and J is a few dense rows.

Conjugate gradients solve `W + D + Jᵀ R⁻¹ J`. The preconditioner M is the same matrix with a
diagonal P in place of W, so that each iterate satisfies the rows and the bounds, as in projected
CG. It is factorised through a Schur complement whose order is that of the rows.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp.linalg import cholesky
from jaxsqp.linalg.cholesky import Cholesky
from jaxsqp.linalg.matrices import ROUNDING, Diagonals
from jaxsqp.linalg.sparse_matrices import LEAST_PIVOT_POWER
from jaxsqp.xla.lanes import dot, epsilon, ratio, repeat

Product = Callable[[Array], Array]

PROBES, ROUNDS = 4, 2  #: the random vectors from which P is estimated, and how often
NOISE = 3  #: by up to this factor, an estimate's distance from the mean is taken for chance


class Accuracy(NamedTuple):
    """CG stops at this relative residual, or after so many products."""

    residual: float
    products: int


#: A step need not be exact, as in the truncated Newton method. A derivative must, and is refined.
OF_STEPS, OF_DERIVATIVES = Accuracy(0.03, 300), Accuracy(1e-5, 3000)


class Preconditioner(NamedTuple):
    diagonal: Array  #: P + D
    stiff: Array  #: the share of that which is D: about one at an active bound
    shift: Array  #: the matrix less M is W plus this diagonal
    ridge: Array
    schur: Cholesky | None
    definite: Array  #: whether CG has met no negative curvature


class _Iterate(NamedTuple):
    solution: tuple[Array, Array]
    direction: tuple[Array, Array]
    correction: tuple[Array, Array]  #: M⁻¹ times the residual
    residual: Array
    image: Array  #: M times the direction
    length: Array  #: the direction's squared length in M
    error: Array  #: the residual's squared length in M⁻¹
    first_error: Array
    products: Array
    definite: Array


@dataclasses.dataclass(frozen=True)
class MatrixFree:
    """W as a function, with an estimate P of the size of each of its rows, and J in full."""

    times: Product | None  #: None where W stands for P
    hessian: Array  #: P
    jacobian: Array
    cpu: bool
    accuracy: Accuracy

    def map(self, function: Callable[[Array], Array]) -> "MatrixFree":
        entries = function(self.hessian), function(self.jacobian)
        return MatrixFree(None, *entries, self.cpu, self.accuracy)

    def with_hessian(self, hessian: Array) -> "MatrixFree":
        return dataclasses.replace(self, hessian=hessian)

    def scaled(self, variables: Array, rows: Array, weight: Array) -> "MatrixFree":
        def times(vector: Array) -> Array:
            product = weight * variables * self.hessian_times(variables * vector)
            return jnp.where(jnp.isfinite(product), product, 0)

        sizes = weight * variables * self.hessian * variables
        jacobian = self.jacobian * variables * (1 / rows)[:, None]
        return MatrixFree(times, sizes, jacobian, self.cpu, self.accuracy)

    def hessian_diagonal(self) -> Array:
        return self.hessian

    def hessian_times(self, vector: Array) -> Array:
        return self.hessian * vector if self.times is None else self.times(vector)

    def jacobian_times(self, vector: Array) -> Array:
        return contract("ijl,jl->il", self.jacobian, vector)

    def transpose_times(self, vector: Array) -> Array:
        return contract("ijl,il->jl", self.jacobian, vector)

    def assemble(self) -> Preconditioner:
        zero = jnp.zeros_like(self.hessian)
        ridge = jnp.zeros_like(zero, shape=(len(self.jacobian), zero.shape[-1]))
        schur = cholesky.no_factors(ridge, self.cpu) if len(ridge) else None
        return Preconditioner(zero, zero, zero, ridge, schur, zero[0] > 0)

    def factorise(
        self, workspace: Preconditioner, diagonals: Diagonals, top: Array, bottom: Array
    ) -> tuple[Preconditioner, tuple[Array, Array]]:
        (primal, ridge, scale), eps, schur = diagonals, epsilon(top), None
        floor, added = eps**LEAST_PIVOT_POWER * scale, jnp.maximum(primal, 0)
        own = self.hessian + jnp.abs(floor)
        diagonal, shift = own + added, jnp.minimum(primal, 0) + jnp.maximum(floor, 0) - own
        if len(ridge):
            matrix = contract("ijl,kjl->ikl", self.jacobian / diagonal, self.jacobian)
            matrix += jnp.where(jnp.eye(len(ridge), dtype=bool)[:, :, None], ridge, 0)
            schur = cholesky.cholesky(matrix, ROUNDING * eps * cholesky.diagonal(matrix), self.cpu)
        factors = Preconditioner(diagonal, added / diagonal, shift, ridge, schur, scale != 0)
        solution, definite = self._conjugate_gradients(factors, top, bottom)
        return factors._replace(definite=definite), solution

    def solve(self, factors: Preconditioner, top: Array, bottom: Array) -> tuple[Array, Array]:
        return self._conjugate_gradients(factors, top, bottom)[0]

    def _precondition(self, m: Preconditioner, top: Array, bottom: Array) -> tuple[Array, Array]:
        if m.schur is None:
            return top / m.diagonal, bottom
        rows = m.schur.solve(self.jacobian_times(top / m.diagonal) - bottom)
        return (top - self.transpose_times(rows)) / m.diagonal, rows

    def _conjugate_gradients(
        self, m: Preconditioner, top: Array, bottom: Array
    ) -> tuple[tuple[Array, Array], Array]:
        """Products with M follow from recurrences, since its huge terms would cancel. The first
        step is the one to the rows and the bounds, and is taken in full."""

        def advance(last: _Iterate) -> _Iterate:
            first, (direction, _) = last.products == 0, last.direction
            rest = self.hessian_times(direction) + m.shift * direction
            curvature = last.length + dot(direction, rest)
            definite = first | (curvature > 0)
            step = jnp.where(first, 1, jnp.where(definite, last.error / curvature, 0))
            residual = last.residual - step * (last.image + rest)
            correction = z, rows = self._precondition(m, residual, jnp.zeros_like(bottom))
            error = dot(z, m.diagonal * z) + dot(rows, m.ridge * rows)
            kept = jnp.where(first, 0, ratio(error, last.error))
            return _Iterate(
                solution=jax.tree.map(lambda a, b: a + step * b, last.solution, last.direction),
                direction=jax.tree.map(lambda a, b: a + kept * b, correction, last.direction),
                correction=correction,
                residual=residual,
                image=residual + kept * last.image,
                length=error + kept**2 * last.length,
                error=error,
                first_error=jnp.where(first, error, last.first_error),
                products=last.products + 1,
                definite=definite,
            )

        def goes_on(last: _Iterate) -> Array:
            large = last.error > self.accuracy.residual**2 * last.first_error
            return last.definite & large & (last.products < self.accuracy.products)

        held, zero = m.stiff * top, jnp.zeros_like(top[0])
        normal, none = self._precondition(m, held, bottom), (0 * top, 0 * bottom)
        start = _Iterate(none, normal, none, top, held, zero, zero + 1, zero, zero, zero == 0)
        last = repeat(goes_on, advance, start)
        # What is left of the residual belongs to the multipliers of the bounds and of the rows.
        (step, rows), (z, change) = last.solution, last.correction
        return (step + m.stiff * z, rows + change), last.definite


def row_sizes(times: Product, like: Array) -> Array:
    """P, such that P^-½ W P^-½ has rows of about unit length: Ruiz's equilibration, with the
    lengths estimated from random signs. It is exact for a diagonal W, but for the `NOISE`."""
    signs = np.random.default_rng(0).integers(2, size=(ROUNDS, PROBES, len(like), 1), dtype=np.int8)

    def equilibrate(sizes: Array, bits: Array) -> tuple[Array, None]:
        root = jnp.sqrt(jnp.where((sizes > 0) & (sizes < jnp.inf), sizes, 1))
        products = jax.vmap(times)(jnp.where(bits > 0, 1 / root, -1 / root))
        return root * jnp.sqrt(jnp.mean(products**2, axis=0)), None

    sizes, _ = lax.scan(equilibrate, jnp.ones_like(like), jnp.asarray(signs))
    known = (sizes > 0) & (sizes < jnp.inf)
    logs = jnp.log(jnp.where(known, sizes, 1))
    mean = jnp.exp(ratio(dot(logs, 1), dot(known.astype(like.dtype), 1)))
    return jnp.where(known, jnp.clip(mean, sizes / NOISE, sizes * NOISE), sizes)


def contract(subscripts: str, *operands: Array) -> Array:
    """`einsum` at full precision, where `l` is the lanes."""
    if all(operand.shape[-1] == 1 for operand in operands):  # or XLA transposes at each product
        alone = (operand[..., 0] for operand in operands)
        return jnp.einsum(subscripts.replace("l", ""), *alone, precision="highest")[..., None]
    return jnp.einsum(subscripts, *operands, precision="highest")
