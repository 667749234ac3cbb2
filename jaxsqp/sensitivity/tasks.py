"""The work of a derivative that runs in lanes, as the solver's own does."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxsqp.problem.problem import Data, Problem
from jaxsqp.problem.tracing.program import Program
from jaxsqp.runtime.batch import Batch
from jaxsqp.runtime.chunk import Chunk, chunk_size
from jaxsqp.runtime.mapping import for_one_instance
from jaxsqp.runtime.queue import map_batch
from jaxsqp.sensitivity.central_path import find_central_point, in_units_of_path
from jaxsqp.sensitivity.conditions import Context, Start, slacks_of
from jaxsqp.sensitivity.tangent import solve_tangents
from jaxsqp.sqp.model import Scales


def solve_kkt(problem: Problem, context: Context, right: Array, transposed: bool) -> Array:
    """The solution of a system with the matrix ∂F/∂(x, λ)."""
    slacks = slacks_of(problem, context)
    inputs = _Inputs.of(context, None if slacks is None else slacks.ridge, right)
    return for_one_instance(_Tangents(problem, transposed), inputs)


def on_central_path(problem: Problem, context: Context) -> Context:
    """The context of the nearby point whose derivatives stand for those of the solution."""
    context = in_units_of_path(context)
    inputs = _Inputs.of(context, context.smoothing, None)
    x, multipliers, active, found = for_one_instance(_CentralPoint(problem), inputs)
    near = context.found._replace(x=x, multipliers=multipliers)
    return context._replace(found=near, active=active, failed=context.failed | ~found)


class _Inputs(NamedTuple):
    data: Data
    x: Array
    multipliers: Array
    active: Array
    scales: Scales
    start: Start | None
    smoothing: Array | None  #: κ, or the ridge that it gives
    columns: Array | None

    @classmethod
    def of(cls, context: Context, smoothing: Array | None, columns: Array | None) -> "_Inputs":
        (x, multipliers, _), data, _, active, scales, start, _ = context
        return cls(data, x, multipliers, active, scales, start, smoothing, columns)


@dataclasses.dataclass(frozen=True)
class _Task:
    problem: Problem
    calls_back = False

    @property
    def programs(self) -> Sequence[Program]:
        return self.problem.calculus.programs

    def in_lanes(self, chunk: Chunk, *fields: Any) -> Any:
        raise NotImplementedError

    def __call__(self, batch: Batch) -> Any:
        def compute(batch: Batch) -> Any:
            fields = (batch.in_lanes(name) for name in _Inputs._fields[1:])
            return self.in_lanes(Chunk(self.problem, batch, checked=True), *fields)

        return map_batch(compute, batch, chunk_size(self.problem, batch))


@dataclasses.dataclass(frozen=True)
class _Tangents(_Task):
    transposed: bool

    def shapes(self, inputs: Any) -> Any:
        return jax.ShapeDtypeStruct(inputs.columns.shape, inputs.columns.dtype)

    def in_lanes(self, chunk: Chunk, *fields: Any) -> Any:
        return solve_tangents(chunk, *fields, transposed=self.transposed)


@dataclasses.dataclass(frozen=True)
class _CentralPoint(_Task):
    def shapes(self, inputs: _Inputs) -> Any:
        like = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in inputs[1:4]]
        return *like, jax.ShapeDtypeStruct((), bool)

    def in_lanes(self, chunk: Chunk, *fields: Any) -> Any:
        return find_central_point(chunk, *fields[:-1])
