"""The data-dependent predicates that each iteration tests on an accelerator's path.

On a GPU each makes the host wait for the device. They are counted here on a CPU, as they run.
"""

import argparse
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
from jax import Array, lax

import jaxsqp
from bench import solvers
from bench.families import FAMILIES, select
from bench.family import draw
from bench.tables import print_table
from bench.workers import Row
from jaxsqp.runtime import batch


def count(name: str) -> Row:
    """Every loop and branch of the solver is counted, but for loops of a fixed length."""
    tests, loop, branch = [0], lax.while_loop, lax.cond

    def counted(predicate: Array) -> Array:
        jax.debug.callback(lambda _: tests.__setitem__(0, tests[0] + 1), predicate)
        return predicate

    def while_loop(goes_on: Callable[[Any], Array], *rest: Any) -> Any:
        return loop(lambda state: counted(goes_on(state)), *rest)

    def cond(predicate: Array, *rest: Any) -> Any:
        return branch(counted(predicate), *rest)

    with (
        mock.patch.object(batch, "CPUS", ()),
        mock.patch.multiple(lax, while_loop=while_loop, cond=cond),
        mock.patch.object(jaxsqp, "minimize", jaxsqp.init),
    ):
        state: Any = solvers.minimize(FAMILIES[name], draw(1, seed=0)[0])
        counts = []
        while state.running:
            tests[0] = 1  # that of the outer loop
            state = jaxsqp.step(state)
            jax.effects_barrier()
            counts.append(tests[0])
    steps = counts[:-1]  # the last only finds that it has ended
    return {"family": name, "each iteration": " ".join(map(str, steps)), "easiest": min(steps)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*")
    names = select(parser.parse_args().families, ["hs79", "hs71", "mpc20"])
    jax.config.update("jax_enable_x64", True)
    rows: Iterator[Row] = map(count, names)
    print_table(rows)


if __name__ == "__main__":
    main()
