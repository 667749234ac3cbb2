"""The solver's loop over a flat problem, for one instance or, under `vmap`, for many."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp.problem.autodiff.checks import unseen_force
from jaxsqp.problem.problem import Data, Problem
from jaxsqp.problem.tracing.program import Program
from jaxsqp.runtime import monitor
from jaxsqp.runtime.batch import Batch
from jaxsqp.runtime.chunks import map_batch, run_batch
from jaxsqp.runtime.instances import Chunk, chunk_size
from jaxsqp.runtime.mapping import for_one_instance
from jaxsqp.sqp.iteration import iterate
from jaxsqp.sqp.model import Scales
from jaxsqp.sqp.state import Record, State, first_state
from jaxsqp.sqp.stopping import Point, Residuals
from jaxsqp.status import Status
from jaxsqp.xla.lanes import lenient


class Inputs(NamedTuple):
    data: Data
    x: Array  #: the start
    multipliers: Array | None


class Outcome(NamedTuple):
    """Where a solve ended, in flat form."""

    point: Point
    scales: Scales
    status: Array
    iterations: Array
    evaluations: Array
    history: Array | None


class Run(NamedTuple):
    """The method's state, and beside it what is kept only for the user."""

    state: State
    history: Array | None


@dataclasses.dataclass(frozen=True)
class Solver:
    """The method as a `Loop`, and a whole solve as a `Task`."""

    problem: Problem

    @lenient
    def start(self, batch: Batch) -> Run:
        x0, multipliers = batch.in_lanes("x"), batch.in_lanes("multipliers")
        state = first_state(Chunk.of(self.problem, batch), self.problem.options, x0, multipliers)
        return Run(state, monitor.begin(self.problem.options, state))

    @lenient
    def advance(self, batch: Batch, run: Run) -> Run:
        chunk, cold = Chunk.of(self.problem, batch), batch.inputs.multipliers is None
        state, record = iterate(chunk, self.problem.options, run.state, cold)
        return Run(state, monitor.note(self.problem.options, run.history, run.state, state, record))

    def running(self, run: Run) -> Array:
        return run.state.status == Status.RUNNING

    def result(self, run: Run) -> Outcome:
        state, history = run
        counts = state.iterations, state.evaluations
        return Outcome(state.best, state.scales, state.status, *counts, history)

    def report(self, finished: Array, size: int) -> None:
        if self.problem.options.progress:
            monitor.show_progress(finished, size)

    @property
    def programs(self) -> Sequence[Program]:
        return self.problem.calculus.programs

    @property
    def calls_back(self) -> bool:
        options = self.problem.options
        return options.throw or options.verbose or options.progress

    def shapes(self, inputs: Inputs) -> Outcome:
        """Those of `result`, which are written out so that a `vmap` need not trace the loop."""
        rows, options = self.problem.rows, self.problem.options

        def array(*shape: int, dtype: Any = inputs.x.dtype) -> Any:
            return jax.ShapeDtypeStruct(shape, dtype)

        x, real, count = array(rows.n_variables), array(), array(dtype=jnp.int32)
        residuals, active = Residuals(real, real, real), array(rows.size, dtype=bool)
        point = Point(x, array(rows.size), real, residuals, real, active)
        history = array(x.size + len(Record._fields), options.max_iter + 1)
        scales = Scales(x, array(rows.n_constraints), real)
        return Outcome(point, scales, count, count, count, history if options.history else None)

    @lenient
    def __call__(self, batch: Batch) -> Outcome:
        outcome = verified(
            self.problem, batch, run_batch(self, batch, chunk_size(self.problem, batch.target))
        )
        if self.problem.options.throw:
            monitor.raise_on_failure(outcome.status)
        return outcome


def verified(problem: Problem, batch: Batch, outcome: Outcome) -> Outcome:
    """Withdraw each verdict that rests on a Jacobian whose pattern has missed an entry."""
    sparse, point, m = problem.analysis.sparse, outcome.point, problem.rows.n_constraints
    if sparse is None or not m + problem.squares:
        return outcome
    tol, _ = problem.options._tolerances(point.x.dtype)

    def check(parameters: Any, x: Array, multipliers: Array) -> Array:
        weights = problem.weights(parameters, x, multipliers)
        return unseen_force(problem.calculus, sparse, parameters, x, weights, tol)

    def compute(batch: Batch) -> Array:
        vectors = batch.in_lanes("x"), batch.in_lanes("multipliers")
        return Chunk.of(problem, batch).in_lanes(check, *vectors)

    ended = batch._replace(
        inputs=batch.inputs._replace(x=point.x, multipliers=point.multipliers[:, :m]),
        mapped=batch.mapped._replace(x=True, multipliers=True),
    )
    error = map_batch(compute, ended, chunk_size(problem, batch.target))
    claimed = (outcome.status == Status.SUCCESS) | (outcome.status == Status.INFEASIBLE)
    stationarity = jnp.maximum(point.residuals.stationarity, error)
    return outcome._replace(
        point=point._replace(residuals=point.residuals._replace(stationarity=stationarity)),
        status=jnp.where(claimed & (error > 0), int(Status.STALLED), outcome.status),
    )


def solve(problem: Problem, inputs: Inputs) -> Outcome:
    """Run the method to its end. No derivative passes through the iterations."""
    return for_one_instance(Solver(problem), inputs)
