"""What a back end provides: products with the Hessian W and the Jacobian J, and KKT solves."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

from jax import Array

#: A sum within this many rounding units of its terms is as good as zero.
ROUNDING = 8
#: How often each entry is read or computed for each factorisation, in predicting the time.
PRODUCTS = 8


class Diagonals(NamedTuple):
    """What makes `[W + diag(primal), Jᵀ; J, -diag(ridge)]` of W and J."""

    primal: Array
    ridge: Array  #: positive
    #: The size of W. A variable's pivot that is lost in rounding is replaced by a tiny one of this
    #: sign, so that a singular matrix counts as definite or, if it is negative, as indefinite.
    scale: Array


class Factors(Protocol):
    """A factorisation of that matrix."""

    @property
    def definite(self) -> Array:
        """Whether it has one negative eigenvalue for each row. By Sylvester's law of inertia,
        `W + diag(primal) + Jᵀ diag(1 / ridge) J` is then positive definite."""


class Matrices(Protocol):
    """W (n × n) and J (m × n) in every lane. A pytree."""

    @property
    def hessian(self) -> Array:
        """The stored entries of W, lanes last."""

    @property
    def jacobian(self) -> Array:
        """The stored entries of J, lanes last."""

    def map(self, function: Callable[[Array], Array]) -> Self:
        """Apply to every entry a function with f(a b) = f(a) f(b), such as its magnitude."""

    def with_hessian(self, hessian: Array) -> Self:
        """The same J beside other entries of W."""

    def scaled(self, variables: Array, rows: Array, weight: Array) -> Self:
        """`weight` times W, and J, with the variables and the rows in these units."""

    def hessian_diagonal(self) -> Array:
        """The diagonal of W."""

    def hessian_times(self, vector: Array) -> Array:
        """W v."""

    def jacobian_times(self, vector: Array) -> Array:
        """J v."""

    def transpose_times(self, vector: Array) -> Array:
        """Jᵀ v."""

    def assemble(self) -> Factors:
        """Room for the factors, with what all the factorisations of one subproblem share."""

    def factorise(
        self, workspace: Any, diagonals: Diagonals, top: Array, bottom: Array
    ) -> tuple[Factors, tuple[Array, Array]]:
        """The factors, in place of earlier ones, and the solution for a first right-hand side."""

    def solve(self, factors: Any, top: Array, bottom: Array) -> tuple[Array, Array]:
        """The two blocks of the solution for one more right-hand side."""
