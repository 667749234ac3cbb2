"""Count the passes of each subproblem, in a solve of one instance."""

from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import jax
from jax import Array

import jaxsqp
from bench.constants import solve_with
from jaxsqp.sqp import loop
from jaxsqp.sqp.parameters import Parameters
from jaxsqp.sqp.qp.dual import Dual


class Subproblem(NamedTuple):
    passes: int
    fell_back: bool


def counting(begin: Callable[..., jaxsqp.State]) -> Callable[..., tuple[bool, list[Subproblem]]]:
    """A function of the method's constants and of `begin`'s arguments, which is compiled once.
    It gives whether the solve succeeded, and its subproblems."""
    passes, subproblems, solve_qp, solve = [], [], loop.solve_qp, Dual.solve

    def counted_pass(*arguments: Any) -> Any:
        factors, point = solve(*arguments)
        jax.debug.callback(passes.append, point.direction[0], ordered=True)
        return factors, point

    def note(live: Array, cycled: Array) -> None:
        subproblems.extend([Subproblem(len(passes), bool(cycled[0]))] if live[0] else [])
        passes.clear()

    def counted_qp(*arguments: Any) -> Any:
        step = solve_qp(*arguments)
        jax.debug.callback(note, arguments[-1], step.warm_start.cycled, ordered=True)
        return step

    @jax.jit
    def run(constants: Parameters, *data: Array) -> Array:
        with (
            mock.patch.object(loop, "solve_qp", counted_qp),
            mock.patch.object(Dual, "solve", counted_pass),
        ):
            return solve_with(constants, begin(*data)).success

    def count(constants: Parameters, *data: Array) -> tuple[bool, list[Subproblem]]:
        subproblems.clear()
        success = bool(run(constants, *data))
        jax.effects_barrier()
        return success, subproblems.copy()

    return count
