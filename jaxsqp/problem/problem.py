"""A problem in flat form: what is known of it at trace time, its data, and its derivatives."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp.jaxprs.queries import largest_array
from jaxsqp.linalg.system import Rows
from jaxsqp.options import Options
from jaxsqp.problem.analysis import Analysis
from jaxsqp.problem.autodiff import checks
from jaxsqp.problem.autodiff.calculus import Calculus, Direct, Entries
from jaxsqp.problem.autodiff.squares import Squares
from jaxsqp.xla.hints import apart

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
    options: Options  #: whose `hessian` is "auto" only for Gauss-Newton
    squares: int  #: how many residuals the `calculus` has before the constraints

    @property
    def functions(self) -> Calculus | Squares:
        """The objective and the constraints that the method sees."""
        return Squares(self.calculus, self.squares) if self.squares else self.calculus

    @property
    def is_tiny(self) -> bool:
        """Whether the functions have no loop, and neither they nor the solver a large array."""
        n, programs = self.rows.n_variables, self.calculus.programs
        sizes: list[float] = [n * (n + len(self.analysis.linear))]
        sizes += [aval.size for program in programs for aval in program.data_types.values()]
        sizes += [largest_array(program) for program in programs]
        loops = any(program.primitives & {"while", "scan"} for program in programs)
        return max(sizes) <= TINY_ENTRIES and not loops

    @property
    def mode_tolerance(self) -> float:
        """The share of their terms by which forward and reverse mode may disagree."""
        return checks.mode_tolerance(self.calculus, self.calculus.programs[0].input_types[0])

    def values(self, parameters: Any, x: Array) -> tuple[Array, Array]:
        """For one instance: the objective, and any residuals followed by the constraints."""
        return self.calculus.values(parameters, x)

    def weights(self, parameters: Any, x: Array, multipliers: Array, share: Any = 1) -> Array:
        """A multiplier for each row of the `calculus`, with this `share` of each residual."""
        if not self.squares:
            return multipliers
        return Squares(self.calculus, self.squares).weights(parameters, x, multipliers, share)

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
        calculus, sparse = self.calculus, self.analysis.sparse
        colouring = None if sparse is None else sparse.colouring
        given, multipliers = multipliers, self.weights(parameters, x, multipliers, curved)
        if colouring is None:
            found = calculus.dense(parameters, x, multipliers, exact and not calculus.lack)
        else:
            found = colouring.entries(calculus, parameters, x, multipliers, apart)
            if multipliers.size:
                true = self.functions.lagrangian_gradient(parameters, x, given)
                found = found._replace(lagrangian_gradient=true)
        if not checked or (colouring is None and isinstance(calculus, Direct)):
            return found
        wrong = checks.are_wrong(calculus, colouring, parameters, x, multipliers, found)
        return jax.tree.map(lambda entries: jnp.where(wrong, jnp.nan, entries), found)
