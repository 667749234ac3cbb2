"""The factorisations that an instance takes alone, and the share of its subproblems that the
projected-gradient method finishes without a fallback."""

import argparse
import collections
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
from jax import Array

import jaxsqp
from bench import solvers
from bench.constants import changed, solve_with
from bench.families import FAMILIES, draw, select
from bench.tables import print_table, share
from bench.workers import Row
from jaxsqp.sqp import loop
from jaxsqp.sqp.parameters import Parameters
from jaxsqp.sqp.qp.dual import Dual


def counter(name: str) -> Callable[[Parameters, int], Row]:
    """A function that solves some instances of a family with these constants, and counts."""
    passes, subproblems, solve_qp, solve = collections.Counter(), [], loop.solve_qp, Dual.solve

    def counted_pass(*arguments: Any) -> Any:
        factors, point = solve(*arguments)
        jax.debug.callback(lambda _: passes.update("p"), point.direction[0], ordered=True)
        return factors, point

    def note(live: Array, cycled: Array) -> None:
        count = passes.pop("p", 0)
        subproblems.extend([(count, bool(cycled[0]))] if live[0] else [])

    def counted_qp(*arguments: Any) -> Any:
        step = solve_qp(*arguments)
        jax.debug.callback(note, arguments[-1], step.cycled, ordered=True)
        return step

    @jax.jit
    def run(constants: Parameters, a: Array) -> Array:
        with (
            mock.patch.object(loop, "solve_qp", counted_qp),
            mock.patch.object(Dual, "solve", counted_pass),
            mock.patch.object(jaxsqp, "minimize", jaxsqp.init),
        ):
            begun: Any = solvers.minimize(FAMILIES[name], a)
            return solve_with(constants, begun).success

    def count(constants: Parameters, instances: int) -> Row:
        subproblems.clear()
        solved = [bool(run(constants, a)) for a in draw(instances, seed=0)]
        jax.effects_barrier()
        return {
            "solved": share(solved),
            "subproblems": len(subproblems) / instances,
            "passes": sum(passes for passes, _ in subproblems) / instances,
            "without the fallback": share([not cycled for _, cycled in subproblems]),
        }

    return count


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*")
    parser.add_argument("--instances", type=int, default=64)
    parser.add_argument("--change", nargs="+", default=[], help="constants to switch off in turn")
    cli = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)

    def rows() -> Iterator[Row]:
        for name in select(cli.families, FAMILIES):
            count = counter(name)
            for constant in "nothing", *cli.change:
                yield {"family": name, "changed": constant} | count(
                    changed(constant), cli.instances
                )

    print_table(rows())


if __name__ == "__main__":
    main()
