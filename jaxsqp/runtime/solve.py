"""The solver's loop over a flat problem, for one instance or, under `vmap`, for many."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp.explanation import Clues, Ending
from jaxsqp.linalg.system import Rows
from jaxsqp.problem.problem import Data, Problem
from jaxsqp.problem.tracing.program import Program
from jaxsqp.runtime import monitor
from jaxsqp.runtime.batch import Batch
from jaxsqp.runtime.chunk import Chunk, chunk_size
from jaxsqp.runtime.mapping import for_one_instance
from jaxsqp.runtime.queue import map_batch, run_batch
from jaxsqp.sqp import loop
from jaxsqp.sqp.model import Scales
from jaxsqp.sqp.parameters import PARAMETERS, Parameters
from jaxsqp.sqp.start import first_state
from jaxsqp.sqp.state import LogEntry, Point, Residuals, SolverState, Steps
from jaxsqp.xla.packing import Packed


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
    steps: Steps | None
    culprit: Array

    def clues(self, rows: Rows, weights: Array | None) -> Clues:
        """For an instance whose constraints have these penalties."""
        soft = None if weights is None else weights < jnp.inf
        return Clues(self.point.gradient, rows.unstack(self.point.active), soft, self.culprit)


def solve(problem: Problem, inputs: Inputs) -> Outcome:
    """Run the method to its end. No derivative passes through the iterations.

    Once the program is lowered this is `Solver.__call__`, whose `run` is `sqp.loop.run`.
    """
    return for_one_instance(Solver(problem), inputs)


@dataclasses.dataclass(frozen=True)
class Solver:
    """A whole solve as a `Task`, and the method as the queue's `Iterative`."""

    problem: Problem
    parameters: Parameters = PARAMETERS

    def __call__(self, batch: Batch) -> Outcome:
        outcome = run_batch(self, batch, chunk_size(self.problem, batch))
        if self.problem.options.throw:
            monitor.raise_on_failure(self.problem.shapes, self._endings(batch, outcome))
        return outcome

    def _endings(self, batch: Batch, outcome: Outcome) -> Ending:
        def ending(each: Outcome, weights: Array | None) -> Ending:
            point, rows = each.point, self.problem.rows
            multipliers = jnp.concatenate(rows.unstack(point.multipliers))
            return Ending(
                each.status,
                each.iterations,
                point.x,
                point.constraints,
                multipliers,
                each.clues(rows, weights),
            )

        weights, mapped = batch.inputs.data.weights, batch.mapped.data.weights
        return jax.vmap(ending, (0, 0 if mapped else None))(outcome, weights)

    def start(self, batch: Batch) -> SolverState:
        x0, multipliers = batch.in_lanes("x"), batch.in_lanes("multipliers")
        state = first_state(Chunk(self.problem, batch, self.parameters), x0, multipliers)
        return state._replace(history=monitor.empty_history(self.problem.options, x0))

    def run(self, batch: Batch, state: Packed, goes_on: Callable[[Array], Array]) -> Packed:
        return loop.run(Chunk(self.problem, batch, self.parameters), state, goes_on)

    @staticmethod
    def result(state: SolverState) -> Outcome:
        counts = state.iterations, state.evaluations
        return Outcome(
            state.best,
            state.scales,
            state.status,
            *counts,
            state.history,
            state.steps,
            state.culprit,
        )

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
        point = Point(
            x, array(rows.size), real, residuals, real, active, array(rows.n_constraints), x
        )
        history = array(x.size + len(LogEntry._fields), options.max_iter + 1)
        scales = Scales(x, array(rows.n_constraints), real)
        steps, k = None, options.max_iter
        if options.real_time:
            each = x, point.multipliers, active, x, real, array(dtype=bool)
            steps = Steps(*(array(k, *a.shape, dtype=a.dtype) for a in each))
        history = history if options.history else None
        return Outcome(point, scales, count, count, count, history, steps, count)


class StepInputs(NamedTuple):
    data: Data
    x: Array
    multipliers: Array | None
    state: SolverState


@dataclasses.dataclass(frozen=True)
class Step(Solver):
    """One iteration as a `Task`, for a user who writes the loop."""

    def __call__(self, batch: Batch) -> Any:
        def iterate(chunk: Batch) -> SolverState:
            instances = Chunk(self.problem, chunk, self.parameters)
            return loop.iterate(instances, chunk.in_lanes("state"))

        return map_batch(iterate, batch, chunk_size(self.problem, batch))

    def shapes(self, inputs: Any) -> Any:
        return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), inputs.state)
