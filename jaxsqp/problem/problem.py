"""A problem in flat form: what is known of it at trace time, its data, and its derivatives."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp.jaxprs.builder import simplified
from jaxsqp.jaxprs.queries import largest_array
from jaxsqp.linalg.system import Rows
from jaxsqp.options import Options
from jaxsqp.problem.analysis import Analysis
from jaxsqp.problem.autodiff import checks
from jaxsqp.problem.autodiff.calculus import Calculus, Entries
from jaxsqp.problem.tracing.functions import Aux, Shapes

TINY_ENTRIES = 256  #: with arrays no larger, a solve takes well under a millisecond


class Data(NamedTuple):
    """What tells one instance of a problem from another. The solution is differentiable in it."""

    parameters: tuple[Any, ...]
    lower: Any
    upper: Any
    weights: Any  #: the penalty on each constraint, or None if all are hard


@dataclasses.dataclass(frozen=True)
class Problem:
    """Everything that is fixed at trace time. Equal problems share a compiled solver."""

    calculus: Calculus
    rows: Rows
    analysis: Analysis
    options: Options  #: whose `hessian` is "auto" only for a sum of squares
    squares: int  #: how many residuals the `calculus` has before the constraints
    shapes: Shapes
    aux: Aux | None
    staged: bool  #: whether it is a control problem

    @property
    def is_complete(self) -> bool:
        """Whether an equal problem has equal derivatives in its data, which `jit` may keep."""
        return self.calculus.is_plain and not (self.aux and self.aux.program.has_own_rule)

    @property
    def is_tiny(self) -> bool:
        """Whether the functions have no loop, and neither they nor the solver a large array."""
        n, programs = self.rows.n_variables, self.calculus.programs
        sizes: list[float] = [n * (n + len(self.analysis.linear))]
        sizes += [aval.size for aval in self.calculus.data_types.values()]
        sizes += [largest_array(program) for program in programs]
        loops = any(program.primitives & {"while", "scan"} for program in programs)
        return max(sizes) <= TINY_ENTRIES and not loops

    @property
    def mode_tolerance(self) -> float:
        """The share of their terms by which forward and reverse mode may disagree."""
        return checks.mode_tolerance(self.calculus, self.calculus.program.input_types[0].dtype)

    @functools.cached_property
    def step_calculus(self) -> Calculus:
        """That of the method's own W."""
        if self.options.hessian != "gauss-newton":
            return self.calculus
        return dataclasses.replace(self.calculus, straight=True)

    def calculus_for(self, derivative: bool) -> Calculus:
        """The `derivative` of a solution needs the true W, and that of a step the step's own."""
        return self.calculus if derivative and not self.options.real_time else self.step_calculus

    def on(self, cpu: bool) -> "Problem":
        """With the back end that suits the platform."""
        return dataclasses.replace(self, analysis=self.analysis.on(cpu))

    def values(self, parameters: Any, x: Array) -> tuple[Array, Array]:
        """For one instance: the objective, and any residuals followed by the constraints."""
        return simplified(lambda: self.calculus.values(parameters, x))

    def _all_multipliers(self, data: Any, x: Array, multipliers: Array, share: Any = 1) -> Array:
        """A multiplier for each row of the `calculus`, with this `share` of each residual."""
        if not self.squares:
            return multipliers
        residuals = self.calculus.values(data, x)[1][: self.squares]
        return jnp.concatenate([share * residuals, multipliers])

    def entries(
        self,
        parameters: Any,
        x: Array,
        multipliers: Array,
        curved: Any = 1,
        *,
        exact: bool,
        checked: bool,
    ) -> Entries:
        """For one instance. Unless `exact`, no second derivative is taken and W is zero.

        If they are `checked`, all are NaN unless J and W agree with the functions' own products.
        """
        calculus, sparse = self.calculus_for(checked), self.analysis.sparse
        curved = 0 if self.options.real_time else curved

        def compute() -> Entries:
            weights, true = self._all_multipliers(parameters, x, multipliers, curved), None
            if sparse is None:
                second = exact and not calculus.why_no_hessian
                quadrics = self.analysis.quadrics
                hessian, jacobian = calculus.dense(parameters, x, weights, second, quadrics)
            else:  # without second derivatives, which Gauss-Newton allows, W's pattern is empty
                hessian = calculus.coloured_hessian(sparse.hessian, parameters, x, weights)
                jacobian = calculus.coloured_jacobian(sparse.jacobian, parameters, x)
                if weights.size:
                    whole = self._all_multipliers(parameters, x, multipliers)
                    true = calculus.lagrangian_gradient(parameters, x, whole)
            values, gradient = calculus.values(parameters, x), calculus.gradient(parameters, x)
            found = Entries(*values, gradient, hessian, jacobian, true)
            if not checked or (sparse is None and calculus.is_plain):
                return found
            wrong = checks.are_wrong(calculus, sparse, parameters, x, weights, found)
            return jax.tree.map(lambda entries: jnp.where(wrong, jnp.nan, entries), found)

        return simplified(compute)

    def first_order(self, parameters: Any, x: Array) -> tuple[Array, Array, Array, Array]:
        """For matrix-free algebra: what `values` gives, the gradient of the whole objective, and
        the Jacobian of the constraints."""
        calculus, m = self.calculus, self.rows.n_constraints

        def compute() -> tuple[Array, Array, Array, Array]:
            values, none = calculus.values(parameters, x), jnp.zeros_like(x, shape=m)
            if not self.squares:
                jacobian = calculus.dense_jacobian(parameters, x)
                return *values, calculus.gradient(parameters, x), jacobian
            weights = self._all_multipliers(parameters, x, none)
            gradient = calculus.transpose_times(parameters, x, weights)
            return *values, gradient, calculus.last_rows(parameters, x, m)

        return simplified(compute)

    def hessian_times(
        self, parameters: Any, x: Array, multipliers: Array, v: Array, *, derivative: bool
    ) -> Array:
        """W v, with RᵀR for a sum of squares."""
        calculus, product = self.calculus_for(derivative), jnp.zeros_like(x)
        if not calculus.why_no_hessian:
            weights = self._all_multipliers(parameters, x, multipliers, not self.options.real_time)
            product = calculus.hessian_times(parameters, x, weights, v)
        if self.squares:
            moved = calculus.jacobian_times(parameters, x, v).at[self.squares :].set(0)
            product += calculus.transpose_times(parameters, x, moved)
        return product
