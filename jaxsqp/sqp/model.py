"""The problem around a point, in scaled units."""

from typing import NamedTuple

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.linalg.system import System
from jaxsqp.sqp.instances import Derivatives, Instances
from jaxsqp.sqp.parameters import Parameters
from jaxsqp.xla.lanes import Mask, dot, epsilon, every, norm_inf, where


class Scales(NamedTuple):
    """A typical size for each variable, for each constraint, and for changes in the objective."""

    variables: Array
    rows: Array
    objective: Array

    def variable_units(self, x: Array) -> Array:
        return jnp.maximum(self.variables, jnp.abs(x))


class Model(NamedTuple):
    """The model `objective + gradientᵀd + ½ dᵀW d` and rows `values + B d`, in scaled units.

    The point is `x + variable_units * d`, and a user's row is `row_units` times its scaled one.
    """

    instances: Instances
    x: Array
    at_x: Derivatives  #: in the user's units
    finite: Array  #: whether the values and first derivatives are finite
    multipliers: Array
    objective_weight: Array | int  #: zero in feasibility restoration, and else one
    gradient: Array
    values: Array
    system: System
    variable_units: Array
    row_units: Array
    norms: Array  #: the length of each row, and never zero
    equality: Mask  #: which rows are equalities; the others are `<= 0`
    weights: Array | None  #: the penalty on each soft row, and infinity on the others
    gradient_scale: Array  #: ‖gradient‖∞ as the unit of a multiplier: never zero
    row_sums: Array  #: of |W|
    hessian_norm: Array  #: their largest, as the unit of δ: never zero
    restoring: Mask

    @property
    def parameters(self) -> Parameters:
        return self.instances.parameters

    @property
    def tolerances(self) -> tuple[float, float]:
        """On stationarity, and on feasibility."""
        return self.instances.options._tolerances(self.x.dtype)

    @property
    def linear(self) -> np.ndarray:
        """Which rows are known to be linear."""
        linear = self.instances.linear
        return np.r_[linear, np.ones(len(self.values) - len(linear), bool)][:, None]

    @property
    def soft(self) -> Mask:
        """The rows that the user lets be violated, at a price."""
        return np.False_ if self.weights is None else jnp.isfinite(self.weights)

    @property
    def absent(self) -> Mask:
        """The inequalities that are too far away to matter, such as infinite bounds."""
        return np.False_ if self.instances.rows.only_equalities else self.values <= -big(self.x)

    def excess(self, values: Array) -> Array:
        """How far each row is from holding, at these values."""
        return where(self.equality, jnp.abs(values), jnp.maximum(values, 0))

    def violations(self, values: Array) -> Array:
        """The same for the rows that must hold, and zero for soft ones."""
        return where(self.soft, 0, self.excess(values))

    def with_signs(self, multipliers: Array) -> Array:
        """The multipliers, with zero for any negative one of an inequality."""
        return where(self.equality, multipliers, jnp.maximum(multipliers, 0))

    def cost(self) -> Array:
        """The objective, with the penalties of the soft rows."""
        if self.weights is None:
            return self.at_x.objective
        penalties = jnp.where(self.soft, self.weights, 0)
        return self.at_x.objective + dot(penalties, self.excess(self.values))

    def lagrangian_gradient(self, multipliers: Array) -> Array:
        """∇f + Bᵀλ."""
        return self.gradient + self.system.transpose_times(multipliers)


def big(like: Array) -> float:
    """What stands in for infinity in a row, so that zero times its value is zero."""
    return epsilon(like) ** -2


def are_finite(instances: Instances, at_x: Derivatives, lengths: Array) -> Array:
    """Whether the values and first derivatives are finite. An inequality may be minus infinity."""
    is_eq = instances.rows.is_equality[: instances.rows.n_constraints]
    values = where(is_eq, jnp.abs(at_x.constraints), at_x.constraints)
    rows = every((values < jnp.inf) & jnp.isfinite(lengths))
    return jnp.isfinite(at_x.objective) & every(jnp.isfinite(at_x.gradient)) & rows


def scaled_rows(instances: Instances, x: Array, constraints: Array, row_units: Array) -> Array:
    """Every row at x. A fixed variable has its upper row alone, as an equality."""
    lower = jnp.where(instances.lower == instances.upper, -jnp.inf, instances.lower)
    values = instances.rows.stack(constraints, lower - x, x - instances.upper) / row_units
    return where(instances.rows.is_equality, values, jnp.maximum(values, -big(x)))


def build_model(
    instances: Instances,
    x: Array,
    multipliers: Array,
    at_x: Derivatives,
    scales: Scales,
    constraint_units: Array,
    hessian_weight: Array,
    units: Array | None = None,
) -> Model:
    """The model at x, with the constraints in these units, and W times the `hessian_weight`."""
    rows, one = instances.rows, jnp.ones_like(x)
    units = scales.variable_units(x) if units is None else units
    chex.assert_equal_shape([x, at_x.gradient, units])
    chex.assert_shape([at_x.constraints, constraint_units], (rows.n_constraints, x.shape[-1]))
    hessian = jnp.where(jnp.isfinite(at_x.matrices.hessian), at_x.matrices.hessian, 0)
    matrices = at_x.matrices.with_hessian(hessian).scaled(units, constraint_units, hessian_weight)
    lengths, row_units = at_x.row_lengths(units), rows.stack(constraint_units, units, units)
    gradient, row_sums = at_x.gradient * units, matrices.map(jnp.abs).hessian_times(one)
    least = instances.parameters.least_scale
    gradient_scale = jnp.maximum(norm_inf(gradient), least * scales.objective)

    equality: Mask = rows.is_equality
    if set(rows.lower) & set(rows.upper):
        fixed = instances.lower == instances.upper
        none = jnp.zeros_like(fixed, shape=(rows.n_constraints, fixed.shape[-1]))
        equality = rows.stack(none, jnp.zeros_like(fixed), fixed) | equality
    weights, multipliers = instances.weights, multipliers * row_units
    if weights is not None:
        weights = rows.stack(weights * constraint_units, jnp.inf * one, jnp.inf * one)
    return Model(
        instances=instances,
        x=x,
        at_x=at_x,
        finite=are_finite(instances, at_x, lengths),
        multipliers=where(equality, multipliers, jnp.maximum(multipliers, 0)),
        objective_weight=1,
        gradient=gradient,
        values=scaled_rows(instances, x, at_x.constraints, row_units),
        system=System(matrices, rows),
        variable_units=units,
        row_units=row_units,
        norms=rows.stack(jnp.maximum(lengths / constraint_units, epsilon(x) ** 0.5), one, one),
        equality=equality,
        weights=weights,
        gradient_scale=gradient_scale,
        row_sums=row_sums,
        hessian_norm=jnp.maximum(norm_inf(row_sums), least * gradient_scale),
        restoring=np.False_,
    )
