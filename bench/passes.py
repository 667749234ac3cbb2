"""The factorisations that an instance takes alone, and the share of its subproblems that the
projected-gradient method finishes without a fallback."""

import argparse
import functools
from collections.abc import Iterator
from unittest import mock

import jax

import jaxsqp
from bench import solvers
from bench.constants import changed
from bench.counting import counting
from bench.families import FAMILIES, select
from bench.family import draw
from bench.tables import print_table, share
from bench.workers import Row


def rows(name: str, cli: argparse.Namespace) -> Iterator[Row]:
    count = counting(functools.partial(solvers.minimize, FAMILIES[name]))
    for constant in "nothing", *cli.change:
        with mock.patch.object(jaxsqp, "minimize", jaxsqp.init):
            runs = [count(changed(constant), a) for a in draw(cli.instances, seed=0)]
        subproblems = [subproblem for _, each in runs for subproblem in each]
        yield {
            "family": name,
            "changed": constant,
            "solved": share([success for success, _ in runs]),
            "subproblems": len(subproblems) / len(runs),
            "passes": sum(subproblem.passes for subproblem in subproblems) / len(runs),
            "without the fallback": share([not subproblem.fell_back for subproblem in subproblems]),
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*")
    parser.add_argument("--instances", type=int, default=64)
    parser.add_argument("--change", nargs="+", default=[], help="constants to switch off in turn")
    cli = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    print_table(row for name in select(cli.families, FAMILIES) for row in rows(name, cli))


if __name__ == "__main__":
    main()
