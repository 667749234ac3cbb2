"""All that the method knows of a problem, and of where it runs."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.linalg.matrices import Matrices
from jaxsqp.linalg.system import Rows
from jaxsqp.options import Options
from jaxsqp.sqp.parameters import Parameters


class Derivatives(NamedTuple):
    """The functions at a point, with the Jacobian J and the Lagrangian's Hessian W."""

    objective: Array
    constraints: Array
    gradient: Array
    matrices: Matrices
    residuals: Array  #: of which there are none, unless the objective is a sum of squares
    #: What the Lagrangian's gradient has that J lacks, if J relies on a pattern that may be wrong.
    pattern_error: Array | None

    def row_lengths(self, units: Array) -> Array:
        """The length of each row of J, with the variables in these units."""
        return jnp.sqrt(self.matrices.map(jnp.square).jacobian_times(units**2))

    def lagrangian_gradient(self, multipliers: Array) -> Array:
        """∇f + Jᵀλ, without the bounds."""
        return self.gradient + self.matrices.transpose_times(multipliers[: len(self.constraints)])


class Instances(Protocol):
    """One problem, with its own data in each lane."""

    options: Options
    parameters: Parameters
    rows: Rows
    linear: np.ndarray  #: which constraints are known to be linear
    quadratic: bool  #: whether it is known to be a QP, and so its own subproblem
    gauss_newton: bool  #: whether the objective is a sum of squares of nonlinear residuals
    step_error: float  #: the relative error of a linear solve, or zero if it is direct
    cold: bool  #: whether the start has no multipliers
    may_have_settled: bool  #: whether it may come from a closed loop, and so be tiny in any units
    lower: Array
    upper: Array
    weights: Array | None  #: the penalty on each constraint, which is infinite unless it is soft
    launch_bound: bool  #: whether each array that is written costs a launch, as on a GPU

    def values(self, x: Array) -> tuple[Array, Array, Array]:
        """The objective, the constraints and the residuals."""

    def derivatives(self, x: Array, multipliers: Array, curved: Array | None = None) -> Derivatives:
        """W has the residuals' curvature except where not `curved`. With BFGS it is zero."""

    def admits(self, wanting: Array, running: Array) -> Array:
        """Which of the lanes that want costly work get it now, and not in a later iteration."""

    def log(self, history: Any, x: Array, iteration: Array, status: Array, entry: Any) -> Any:
        """Report an iteration in the lanes where its number is not negative."""
