"""Batch throughput on one core, beside CasADi's solvers on the same instances."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

from bench import peers, race, solvers, timing
from bench.families import FAMILIES, select
from bench.family import Family, draw
from bench.tables import print_table


def measure(family: Family, data: np.ndarray) -> dict[str, race.Result]:
    solve = solvers.batched(family, len(data))
    calls = {m: peers.batched(m, family, peers.sample(m, data)) for m in peers.methods(family)}
    return race.race(family, data, calls | {"jaxsqp": lambda: np.asarray(solve(data)[0])})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", help=f"any of {', '.join(FAMILIES)}")
    parser.add_argument("--seed", type=int, nargs="+", default=[0], help="a race for each")
    parser.add_argument("--sizes", type=int, nargs="+", help="batch sizes, each compiled anew")
    parser.add_argument("--plot", type=Path, help="draw each family's last race")
    cli = parser.parse_args()
    names = select(cli.families, FAMILIES)
    timing.use_one_core()
    jax.config.update("jax_enable_x64", True)
    print(timing.hardware())
    races: dict[str, dict[str, race.Result]] = {}

    def rows() -> Iterator[dict[str, object]]:
        for name in names:
            for size in sorted(cli.sizes or [FAMILIES[name].instances]):
                for seed in cli.seed:
                    races[name] = results = measure(FAMILIES[name], draw(size, seed))
                    yield from ({"seed": seed} | row for row in race.rows(name, results))

    print_table(rows())
    if cli.plot:
        from bench.plot import plot_throughput

        plot_throughput(races, timing.hardware(), cli.plot)


if __name__ == "__main__":
    main()
