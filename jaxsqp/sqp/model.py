"""The problem as the method sees it: its derivatives at a point, and a scaled model around it."""

from typing import NamedTuple, Protocol

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.linalg.matrices import Matrices
from jaxsqp.linalg.system import Rows, System
from jaxsqp.xla.hints import stored
from jaxsqp.xla.lanes import all_finite, dot, epsilon, every, largest

#: A gradient may vanish, and so may a Hessian. As units, each is kept above this share of the
#: one before it: the objective's scale, the gradient, the Hessian.
LEAST_SHARE = 1e-3


class Derivatives(NamedTuple):
    """The functions at a point, with the Jacobian and the Lagrangian's Hessian."""

    objective: Array
    constraints: Array
    gradient: Array
    matrices: Matrices
    residuals: Array  #: of which there are none, unless the objective is a sum of squares

    def with_hessian(self, hessian: Array) -> "Derivatives":
        return self._replace(matrices=self.matrices.with_hessian(hessian))

    def row_lengths(self, units: Array) -> Array:
        """The length of each row of J, with the variables in these units."""
        return jnp.sqrt(self.matrices.map(jnp.square).jacobian_times(units**2))


class Instances(Protocol):
    """One problem, with its own data in each lane."""

    @property
    def rows(self) -> Rows: ...
    @property
    def linear(self) -> np.ndarray:
        """Which constraints are known to be linear."""

    @property
    def quadratic(self) -> bool:
        """Whether the problem is known to be a QP, and so its own subproblem."""

    @property
    def gauss_newton(self) -> bool:
        """Whether the objective is a sum of squares of residuals, and some may be nonlinear."""

    @property
    def accelerator(self) -> bool:
        """Whether it is traced for a device on which each test of a loop is a wait."""

    @property
    def lower(self) -> Array: ...
    @property
    def upper(self) -> Array: ...
    @property
    def weights(self) -> Array | None:
        """The penalty on each constraint, which is infinite unless the row is soft."""

    def values(self, x: Array) -> tuple[Array, Array, Array]:
        """The objective, the constraints and the residuals."""

    def derivatives(
        self, x: Array, multipliers: Array, exact: bool, curved: Array | None = None
    ) -> Derivatives:
        """Unless `exact`, W is zero. It has the residuals' curvature except where not `curved`."""


class Scales(NamedTuple):
    """A typical size for each variable, for each constraint, and for changes in the objective."""

    variables: Array
    rows: Array
    objective: Array

    def variable_units(self, x: Array) -> Array:
        return stored(jnp.maximum(self.variables, jnp.abs(x)))


class Origin(NamedTuple):
    """What the start showed, which sets the floors of the stopping test and what counts as far."""

    scales: Array  #: of the variables
    objective_scale: Array  #: zero until the start has been seen
    objective: Array


class Model(NamedTuple):
    """The model `objective + gradientᵀd + ½ dᵀW d` and rows `values + B d`, in scaled units.

    The point is `x + variable_units * d`, and a user's row is `row_units` times its scaled one.
    In feasibility restoration the objective and its gradient count for nothing.
    """

    x: Array
    objective: Array
    gradient: Array
    values: Array
    residuals: Array
    system: System
    variable_units: Array
    row_units: Array
    norms: Array  #: the length of each row, and never zero
    equality: Array  #: which rows are equalities; the others are `<= 0`
    linear: np.ndarray  #: which rows are known to be linear
    weights: Array | None  #: the penalty on each soft row, and infinity on the others
    slope: Array  #: ‖gradient‖∞
    gradient_scale: Array  #: the same, as the unit of a multiplier: never zero
    row_sums: Array  #: of |W|
    curvature: Array  #: their largest, as the unit of regularisation: never zero
    restoring: Array
    quadratic: bool
    accelerator: bool

    @property
    def soft(self) -> Array | bool:
        """The rows that the user lets be violated, at a price."""
        return False if self.weights is None else jnp.isfinite(self.weights)

    @property
    def absent(self) -> Array:
        """The inequalities that are too far away to matter, such as infinite bounds."""
        return self.values <= -far(self.x)

    def excess(self, values: Array) -> Array:
        """How far each row is from holding, at these values."""
        return jnp.where(self.equality, jnp.abs(values), jnp.maximum(values, 0))

    def violations(self, values: Array) -> Array:
        """The same for the rows that must hold, and zero for soft ones."""
        excess = self.excess(values)
        return excess if self.weights is None else jnp.where(self.soft, 0, excess)

    def cost(self) -> Array:
        """The objective, with the penalties of the soft rows."""
        if self.weights is None:
            return self.objective
        return self.objective + dot(jnp.where(self.soft, self.weights, 0), self.excess(self.values))

    def lagrangian_gradient(self, multipliers: Array) -> Array:
        """∇f + Bᵀλ."""
        return self.gradient + self.system.transpose_times(multipliers)


def far(like: Array) -> float:
    """What stands in for infinity in a row, so that zero times its value is zero."""
    return epsilon(like) ** -2


def are_finite(instances: Instances, at_x: Derivatives, lengths: Array) -> Array:
    """Whether the values and first derivatives are. An inequality may be minus infinity."""
    is_eq = np.arange(instances.rows.n_constraints)[:, None] < instances.rows.n_eq
    values = jnp.where(is_eq, jnp.abs(at_x.constraints), at_x.constraints)
    rows = every((values < jnp.inf) & jnp.isfinite(lengths))
    return jnp.isfinite(at_x.objective) & all_finite(at_x.gradient) & rows


def scaled_rows(instances: Instances, x: Array, constraints: Array, row_units: Array) -> Array:
    """Every row at x. A fixed variable has its upper row alone, as an equality."""
    lower = jnp.where(instances.lower == instances.upper, -jnp.inf, instances.lower)
    values = instances.rows.stack(constraints, lower - x, x - instances.upper) / row_units
    is_eq = np.arange(instances.rows.size)[:, None] < instances.rows.n_eq
    return stored(jnp.where(is_eq, values, jnp.maximum(values, -far(x))))


def build_model(
    instances: Instances,
    x: Array,
    at_x: Derivatives,
    scales: Scales,
    lengths: Array,
    constraint_units: Array,
    restoring: Array,
    hessian_weight: Array,
) -> Model:
    """The model at x. `lengths` are those of the rows of J, and W gets the `hessian_weight`."""
    rows, units, eps = instances.rows, scales.variable_units(x), epsilon(x)
    chex.assert_equal_shape([x, at_x.gradient, units])
    chex.assert_shape([at_x.constraints, constraint_units], (rows.n_constraints, x.shape[-1]))
    hessian = jnp.where(jnp.isfinite(at_x.matrices.hessian), at_x.matrices.hessian, 0)
    matrices = at_x.matrices.with_hessian(hessian).scaled(units, constraint_units, hessian_weight)
    system, one = System(stored(matrices), rows), jnp.ones_like(x)
    row_units = rows.stack(constraint_units, units, units)
    gradient = stored(jnp.where(restoring, 0, at_x.gradient * units))
    row_sums, slope = system.matrices.map(jnp.abs).hessian_times(one), largest(gradient)

    is_eq, fixed = np.arange(rows.size)[:, None] < rows.n_eq, instances.lower == instances.upper
    no_constraint = jnp.zeros_like(fixed, shape=(rows.n_constraints, fixed.shape[-1]))
    weights = instances.weights
    if weights is not None:
        weights = rows.stack(weights * constraint_units, jnp.inf * one, jnp.inf * one)
    model = Model(
        x=x,
        objective=at_x.objective,
        gradient=gradient,
        values=scaled_rows(instances, x, at_x.constraints, row_units),
        residuals=at_x.residuals,
        system=system,
        variable_units=units,
        row_units=row_units,
        norms=rows.stack(jnp.maximum(lengths / constraint_units, eps**0.5), one, one),
        equality=rows.stack(no_constraint, jnp.zeros_like(fixed), fixed) | is_eq,
        linear=np.r_[instances.linear, np.ones(rows.size - rows.n_constraints, bool)][:, None],
        weights=weights,
        slope=slope,
        gradient_scale=slope,
        row_sums=row_sums,
        curvature=slope,
        restoring=restoring,
        quadratic=instances.quadratic,
        accelerator=instances.accelerator,
    )
    # In restoration a multiplier is a violation, and the rows of unit length give the curvature.
    violation = jnp.maximum(largest(model.violations(model.values)), eps)
    gradient_scale = jnp.where(
        restoring, violation, jnp.maximum(slope, LEAST_SHARE * scales.objective)
    )
    least = jnp.where(restoring, 1, LEAST_SHARE * gradient_scale)
    return model._replace(
        gradient_scale=gradient_scale, curvature=jnp.maximum(largest(row_sums), least)
    )
