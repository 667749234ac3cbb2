"""A problem in flat form: what is known of it at trace time, its data, and its derivatives."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.linalg.dense import Dense
from jaxsqp.linalg.gathers import take
from jaxsqp.linalg.gauss_newton import GaussNewton
from jaxsqp.linalg.matrices import Matrices
from jaxsqp.linalg.sparse_matrices import Sparse
from jaxsqp.linalg.system import Rows
from jaxsqp.options import Options
from jaxsqp.problem.analysis import Analysis
from jaxsqp.problem.autodiff import checks
from jaxsqp.problem.autodiff.calculus import Calculus, Direct, Entries
from jaxsqp.problem.autodiff.squares import Squares
from jaxsqp.runtime.batch import Batch, Target
from jaxsqp.sparsity.programs import largest_array
from jaxsqp.sqp.model import Derivatives
from jaxsqp.xla.hints import apart, stored
from jaxsqp.xla.lanes import dot
from jaxsqp.xla.trailing import vmap_last
from jaxsqp.xla.varying import axes_of, unmarked, varying

#: About how many vectors a solve keeps at once, and how many copies of its dense matrices.
VECTORS, MATRICES = 20, 4
#: A chunk fills a core's own cache if it can. But XLA vectorises the loops only from some lanes
#: on, which are worth spilling a little for, and fewer than the fewest gain nothing.
CACHE_BYTES, SPILLED_BYTES, LAST_CACHE_BYTES = 2**20, 2**22, 2**25
FEWEST_LANES, VECTOR_LANES, MOST_LANES = 4, 32, 128
TINY_ENTRIES = 256  #: with arrays no larger, a solve takes well under a millisecond
ACCELERATOR_BYTES = 2**31  #: the predicted scratch memory beyond which a batch runs in pieces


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

    def weights(self, parameters: Any, x: Array, multipliers: Array, share: Any = 1) -> Array:
        """A multiplier for each row of the `calculus`, with this `share` of each residual."""
        if not self.squares:
            return multipliers
        return Squares(self.calculus, self.squares).weights(parameters, x, multipliers, share)

    def lanes(self, target: Target) -> int:
        """How many instances make a chunk: to stay in a CPU's cache, or an accelerator's memory."""
        n, m, sparse = self.rows.n_variables, len(self.analysis.linear), self.analysis.sparse
        numbers = VECTORS * (n + self.rows.size) + self.squares
        if sparse is None:
            numbers += MATRICES * n * (n + m)
        else:
            colours = sparse.colouring.jacobian.passes + sparse.colouring.hessian.passes
            numbers += 2 * sparse.layout.plan(target.cpu).stored + colours * (n + m)
        size = numbers * self.calculus.programs[0].input_types[0].dtype.itemsize
        if not target.cpu:
            return max(ACCELERATOR_BYTES // size, 1)
        if size * FEWEST_LANES > LAST_CACHE_BYTES:
            return 1
        lanes = np.clip(SPILLED_BYTES / size, 2 * FEWEST_LANES, VECTOR_LANES)
        lanes = np.clip(CACHE_BYTES / size, lanes, MOST_LANES)
        return 2 ** int(np.log2(min(lanes, LAST_CACHE_BYTES / size)))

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
        multipliers = self.weights(parameters, x, multipliers, curved)
        if colouring is None:
            found = calculus.dense(parameters, x, multipliers, exact and not calculus.lack)
        else:
            found = colouring.entries(calculus, parameters, x, multipliers, apart)
        if not checked or (colouring is None and isinstance(calculus, Direct)):
            return found
        wrong = checks.are_wrong(calculus, colouring, parameters, x, multipliers, found)
        return jax.tree.map(lambda entries: jnp.where(wrong, jnp.nan, entries), found)


@dataclasses.dataclass(frozen=True)
class Chunk:
    """Some instances of a problem, one in each lane: the `Instances` that the method asks for."""

    problem: Problem
    data: Data  #: an array that differs between instances has them on its first axis
    mapped: Data  #: which arrays do
    lanes: int
    target: Target
    checked: bool

    @classmethod
    def of(cls, problem: Problem, batch: Batch, checked: bool = False) -> "Chunk":
        return cls(problem, batch.inputs.data, batch.mapped.data, batch.size, batch.target, checked)

    @property
    def rows(self) -> Rows:
        return self.problem.rows

    @property
    def linear(self) -> np.ndarray:
        return np.array(self.problem.analysis.linear[self.problem.squares :], bool)

    @property
    def quadratic(self) -> bool:
        return self.problem.analysis.quadratic

    @property
    def gauss_newton(self) -> bool:
        return not all(self.problem.analysis.linear[: self.problem.squares])

    @property
    def accelerator(self) -> bool:
        return not self.target.cpu

    @property
    def weights(self) -> Array | None:
        return (
            None if self.data.weights is None else _columns(self.data.weights, self.mapped.weights)
        )

    @property
    def lower(self) -> Array:
        return _columns(self.data.lower, self.mapped.lower)

    @property
    def upper(self) -> Array:
        return _columns(self.data.upper, self.mapped.upper)

    def values(self, x: Array) -> tuple[Array, Array, Array]:
        objective, rows = self.in_lanes(self.problem.calculus.values, x)
        if not self.problem.squares:
            return objective, rows, rows[:0]
        residuals, constraints = jnp.split(rows, [self.problem.squares])
        return dot(residuals, residuals) / 2, constraints, residuals

    def derivatives(
        self, x: Array, multipliers: Array, exact: bool, curved: Array | None = None
    ) -> Derivatives:
        entries = partial(self.problem.entries, exact=exact, checked=self.checked)
        share = () if curved is None else (curved[None].astype(x.dtype),)
        found = stored(self.in_lanes(entries, x, multipliers, *share))
        sparse, squares = self.problem.analysis.sparse, self.problem.squares
        matrices: Matrices = Dense(found.hessian, found.jacobian)
        if sparse is not None:
            hessian = take(found.hessian, sparse.layout.triangle)
            matrices = Sparse(hessian, found.jacobian, sparse.layout, self.target.cpu)
        if not squares:
            return Derivatives(found.objective, found.constraints, found.gradient, matrices, x[:0])
        residuals, constraints = jnp.split(found.constraints, [squares])
        product = GaussNewton(matrices, squares, len(constraints))
        gradient = stored(product.residuals_transpose_times(residuals))
        return Derivatives(dot(residuals, residuals) / 2, constraints, gradient, product, residuals)

    def in_lanes(self, function: Callable[..., Any], *vectors: Array) -> Any:
        """A function of one instance's parameters and vectors, in each lane."""
        calculus = self.problem.calculus
        programs = calculus.programs
        types = {slot: aval for program in programs for slot, aval in program.data_types.items()}

        def typed(parameters: Any, *vectors: Array) -> Any:  # as in the user's `shard_map`
            parameters = [varying(a, axes_of(types.get(i))) for i, a in enumerate(parameters)]
            vectors = varying(vectors, axes_of(programs[0].input_types))
            return unmarked(function(parameters, *vectors))

        pairs = list(zip(self.data.parameters, self.mapped.parameters, strict=True))
        if self.lanes == 1:  # under vmap, a `cond` in the user's function would run both ways
            parameters = tuple(array[0] if mapped else array for array, mapped in pairs)
            result = typed(parameters, *(vector[:, 0] for vector in vectors))
            return jax.tree.map(lambda array: array[..., None], result)
        if self.target.cpu and self.problem.analysis.sparse and isinstance(calculus, Direct):
            arrays = [jnp.moveaxis(array, 0, -1) if mapped else array for array, mapped in pairs]
            return vmap_last(
                lambda *arrays: typed(arrays[: len(pairs)], *arrays[len(pairs) :]),
                [*arrays, *vectors],
                [*self.mapped.parameters, *[True] * len(vectors)],
            )
        axes = tuple(0 if mapped else None for _, mapped in pairs), *[-1] * len(vectors)
        return jax.vmap(typed, axes, -1)(self.data.parameters, *vectors)


def _columns(vector: Array, mapped: bool) -> Array:
    """One column for each lane, or one that all of them share."""
    return vector.T if mapped else vector[:, None]
