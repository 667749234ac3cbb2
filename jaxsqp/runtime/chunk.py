"""Some instances of a problem, one in each lane, and how many of them to run at once."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.export import is_symbolic_dim

from jaxsqp.linalg.dense import Dense
from jaxsqp.linalg.gathers import take
from jaxsqp.linalg.gauss_newton import GaussNewton
from jaxsqp.linalg.matrices import Matrices
from jaxsqp.linalg.matrix_free import OF_DERIVATIVES, OF_STEPS, MatrixFree, row_sizes
from jaxsqp.linalg.sparse_matrices import Sparse
from jaxsqp.problem.problem import Problem
from jaxsqp.runtime import monitor
from jaxsqp.runtime.batch import Batch
from jaxsqp.sqp.instances import Derivatives
from jaxsqp.sqp.lbfgs import MEMORY
from jaxsqp.sqp.parameters import PARAMETERS, Parameters
from jaxsqp.xla.lanes import dot, norm_inf
from jaxsqp.xla.trailing import vmap_last, vmap_sharing
from jaxsqp.xla.varying import axes_of, unmarked, varying

#: About how many vectors a solve keeps at once, and how many copies of its dense matrices.
VECTORS, MATRICES = 20, 4
#: The lanes of a chunk, and the most that it may then take: a few times a core's own cache, or a
#: share of the last one. LLVM unrolls a short loop over the lanes in place of vectorising it: the
#: lightest ones at 48, and from 12 to 40 so many that it compiles four times slower. Where it
#: unrolls, 4 lanes mostly run a sixth faster than 8, and compile a third sooner.
LANES = {80: 2**22, 48: 2**23, 4: 2**25}
ACCELERATOR_BYTES = 2**31  #: the predicted scratch memory beyond which a batch runs in pieces


def chunk_size(problem: Problem, batch: Batch) -> int:
    """How many instances make a chunk: to stay in a CPU's cache, or an accelerator's memory."""
    target, problem = batch.target, problem.on(batch.target.cpu)
    n, m, sparse = problem.rows.n_variables, len(problem.analysis.linear), problem.analysis.sparse
    numbers = VECTORS * (n + problem.rows.size) + problem.squares
    if problem.analysis.matrix_free:
        numbers += MATRICES * n * (problem.rows.n_constraints + MEMORY)
    elif sparse is None:
        numbers += MATRICES * n * (n + m)
    else:
        colours = sparse.jacobian.passes + sparse.hessian.passes
        numbers += 2 * sparse.layout.plan(target.cpu).stored + colours * (n + m)
    size = numbers * problem.calculus.programs[0].input_types[0].dtype.itemsize
    if not target.cpu:
        return max(ACCELERATOR_BYTES // size, 1)
    lanes = next((lanes for lanes, most in LANES.items() if lanes * size <= most), 1)
    if lanes >= 48 and not is_symbolic_dim(batch.size) and batch.size > lanes:
        # A short batch may fill other chunks so much better that they are faster.
        return 64 if -batch.size % lanes - -batch.size % 64 > batch.size / 10 else lanes
    return lanes


class Chunk:
    """Some instances of a problem, one in each lane: the `Instances` that the method asks for.

    For the derivative of a solution it is `checked`: J and W are then NaN unless they are right.
    """

    def __init__(
        self,
        problem: Problem,
        batch: Batch,
        parameters: Parameters = PARAMETERS,
        checked: bool = False,
    ) -> None:
        problem = problem.on(batch.target.cpu)
        data, mapped, linear = batch.inputs.data, batch.mapped.data, problem.analysis.linear
        self._problem, self._batch, self._checked = problem, batch, checked
        self.options, self.parameters, self.rows = problem.options, parameters, problem.rows
        self.linear = np.array(linear[problem.squares :], bool)
        self.quadratic = problem.analysis.quadratic
        self.gauss_newton = not (all(linear[: problem.squares]) or problem.analysis.matrix_free)
        self._accuracy = OF_DERIVATIVES if checked or self.options.real_time else OF_STEPS
        self.step_error = self._accuracy.residual if problem.analysis.matrix_free else 0.0
        self.cold, self.launch_bound = batch.inputs.multipliers is None, not batch.target.cpu
        self.may_have_settled = problem.staged or not self.cold
        self.lower, self.upper, self.weights = map(_columns, data[1:], mapped[1:])

    def values(self, x: Array) -> tuple[Array, Array, Array]:
        objective, rows = self._in_lanes(self._problem.values, x)
        residuals, constraints = rows[: self._problem.squares], rows[self._problem.squares :]
        return (
            dot(residuals, residuals) / 2 if len(residuals) else objective,
            constraints,
            residuals,
        )

    def derivatives(self, x: Array, multipliers: Array, curved: Array | None = None) -> Derivatives:
        problem = self._problem
        squares, sparse = problem.squares, problem.analysis.sparse
        exact = self._checked or not self.options._secant
        if problem.analysis.matrix_free:
            return self._by_products(x, multipliers, exact)
        entries = partial(problem.entries, exact=exact, checked=self._checked)
        share = () if curved is None else (curved[None].astype(x.dtype),)
        found, cpu = self._in_lanes(entries, x, multipliers, *share), self._batch.target.cpu
        matrices: Matrices
        if sparse is None:
            matrices = Dense.of(found.hessian, found.jacobian, x.shape[-1], cpu)
        else:
            hessian = take(found.hessian, sparse.layout.triangle)
            matrices = Sparse(hessian, found.jacobian, sparse.layout, cpu)
        objective, gradient, error = found.objective, found.gradient, None
        residuals, constraints = found.constraints[:squares], found.constraints[squares:]
        if found.lagrangian_gradient is not None:
            weights = jnp.concatenate([residuals, multipliers])
            error = self._pattern_error(matrices, weights, gradient, found.lagrangian_gradient)
        if squares:
            matrices = GaussNewton(matrices, squares, len(constraints))
            objective = dot(residuals, residuals) / 2
            gradient = matrices.residuals_transpose_times(residuals)
        return Derivatives(objective, constraints, gradient, matrices, residuals, error)

    def _by_products(self, x: Array, multipliers: Array, exact: bool) -> Derivatives:
        problem, derivative = self._problem, self._checked
        objective, rows, gradient, jacobian = self._in_lanes(problem.first_order, x)
        residuals, constraints = rows[: problem.squares], rows[problem.squares :]
        product = partial(problem.hessian_times, derivative=derivative)
        times = partial(self._in_lanes, product, x, multipliers) if exact else None
        matrices = MatrixFree(
            times,
            jnp.zeros_like(x) if times is None else row_sizes(times, x),
            jnp.broadcast_to(jacobian, (len(constraints), *x.shape)),
            self._batch.target.cpu,
            self._accuracy,
        )
        objective = dot(residuals, residuals) / 2 if problem.squares else objective
        return Derivatives(objective, constraints, gradient, matrices, residuals, None)

    def _pattern_error(
        self, matrices: Matrices, multipliers: Array, gradient: Array, true: Array
    ) -> Array:
        """An entry that the pattern misses is lost, or added to another of its colour. Either shows
        in ∇f + Jᵀλ. The error is zero if the stationarity test would allow it."""
        error = jnp.abs(true - gradient - matrices.transpose_times(multipliers))
        terms = jnp.abs(gradient) + matrices.map(jnp.abs).transpose_times(jnp.abs(multipliers))
        share = max(self.options._tolerances(true.dtype)[0], self._problem.mode_tolerance)
        error, terms = (norm_inf(jnp.where(jnp.isfinite(a), a, 0)) for a in (error, terms))
        return jnp.where(error > share * terms, error, 0)

    def admits(self, wanting: Array, running: Array) -> Array:
        """All lanes wait for costly work, so a CPU puts it off until a quarter of them want it."""
        at_once = self.launch_bound or self._batch.size == 1
        return wanting if at_once else wanting & (4 * jnp.sum(wanting) >= jnp.sum(running))

    def log(self, history: Any, x: Array, iteration: Array, status: Array, entry: Any) -> Any:
        return monitor.log(self.options, history, x, iteration, status, entry)

    def _in_lanes(self, function: Callable[..., Any], *vectors: Array) -> Any:
        """A function of one instance's data and vectors, in each lane. A matrix that is the same
        in all of them has a single one."""
        calculus, batch = self._problem.calculus, self._batch
        data, mapped = batch.inputs.data.parameters, batch.mapped.data.parameters
        types = {slot: aval for each in calculus.programs for slot, aval in each.data_types.items()}

        def typed(*arrays: Array) -> Any:  # as in the user's `shard_map`
            given = [varying(a, axes_of(types.get(i))) for i, a in enumerate(arrays[: len(data)])]
            vectors = varying(arrays[len(data) :], axes_of(calculus.programs[0].input_types))
            return unmarked(function(given, *vectors))

        pairs = list(zip(data, mapped, strict=True))
        if batch.size == 1:  # under vmap, a `cond` in the user's function would run both ways
            result = typed(*(a[0] if each else a for a, each in pairs), *(v[:, 0] for v in vectors))
            return jax.tree.map(lambda array: array[..., None], result)
        if batch.target.cpu and self._problem.analysis.sparse and calculus.is_plain:
            arrays = [jnp.moveaxis(array, 0, -1) if each else array for array, each in pairs]
            return vmap_last(typed, [*arrays, *vectors], [*mapped, *[True] * len(vectors)])
        axes = *(0 if each else None for each in mapped), *[-1] * len(vectors)
        return vmap_sharing(typed, axes, *data, *vectors)


def _columns(vector: Any, mapped: bool) -> Any:
    """One column for each lane, or one that all of them share."""
    return vector if vector is None else vector.T if mapped else vector[:, None]
