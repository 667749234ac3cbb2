"""Some instances of a problem, one in each lane, and how many of them to run at once."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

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
from jaxsqp.problem.problem import Data, Problem
from jaxsqp.runtime.batch import Batch, Target
from jaxsqp.sqp.model import Derivatives
from jaxsqp.xla.hints import stored
from jaxsqp.xla.lanes import dot
from jaxsqp.xla.trailing import vmap_last
from jaxsqp.xla.varying import axes_of, unmarked, varying

#: About how many vectors a solve keeps at once, and how many copies of its dense matrices.
VECTORS, MATRICES = 20, 4
#: A chunk fills a core's own cache if it can. But XLA vectorises the loops only from some lanes
#: on, which are worth spilling a little for, and fewer than the fewest gain nothing.
CACHE_BYTES, SPILLED_BYTES, LAST_CACHE_BYTES = 2**20, 2**22, 2**25
FEWEST_LANES, VECTOR_LANES, MOST_LANES = 4, 32, 128
ACCELERATOR_BYTES = 2**31  #: the predicted scratch memory beyond which a batch runs in pieces


def chunk_size(problem: Problem, target: Target) -> int:
    """How many instances make a chunk: to stay in a CPU's cache, or an accelerator's memory."""
    n, m, sparse = problem.rows.n_variables, len(problem.analysis.linear), problem.analysis.sparse
    numbers = VECTORS * (n + problem.rows.size) + problem.squares
    if sparse is None:
        numbers += MATRICES * n * (n + m)
    else:
        colours = sparse.jacobian.passes + sparse.hessian.passes
        numbers += 2 * sparse.layout.plan(target.cpu).stored + colours * (n + m)
    size = numbers * problem.calculus.programs[0].input_types[0].dtype.itemsize
    if not target.cpu:
        return max(ACCELERATOR_BYTES // size, 1)
    if size * FEWEST_LANES > LAST_CACHE_BYTES:
        return 1
    lanes = np.clip(SPILLED_BYTES / size, 2 * FEWEST_LANES, VECTOR_LANES)
    lanes = np.clip(CACHE_BYTES / size, lanes, MOST_LANES)
    return 2 ** int(np.log2(min(lanes, LAST_CACHE_BYTES / size)))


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
        if self.target.cpu and self.problem.analysis.sparse and calculus.is_plain:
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
