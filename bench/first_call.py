"""Seconds from the first call of `minimize` to its answer, in a fresh process on one core."""

import argparse
import functools
import time
from collections.abc import Iterator

import jax
import numpy as np

import jaxsqp
from bench import solvers, timing, workers
from bench.families import FAMILIES, select
from bench.family import draw
from bench.tables import print_table
from bench.workers import Row

MODES = {"eager": lambda f: f, "jit": jax.jit, "vmap": lambda f: jax.jit(jax.vmap(f))}


def measure(task: tuple[str, str]) -> Iterator[Row]:
    name, mode = task
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    family = FAMILIES[name]
    data = draw(min(family.instances, 1024), seed=0)
    solve = MODES[mode](functools.partial(solvers.answer, family))
    start = time.perf_counter()
    _, status = jax.device_get(solve(data if mode == "vmap" else data[0]))
    seconds, solved = time.perf_counter() - start, np.mean(status == jaxsqp.Status.SUCCESS)
    if solved < solvers.SOUND:
        raise RuntimeError(f"{solved:.0%} solved")
    yield {"seconds": seconds}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", help=f"any of {', '.join(FAMILIES)}")
    parser.add_argument("--mode", nargs="+", default=list(MODES), choices=MODES)
    cli = parser.parse_args()
    timing.use_one_core()

    def cell(name: str, mode: str) -> float | str:
        (row,) = workers.isolated(measure, (name, mode))
        return row.get("error") or row["seconds"]

    print_table(
        {"family": name} | {f"{mode}, s": cell(name, mode) for mode in cli.mode}
        for name in select(cli.families, FAMILIES)
    )
    print(f"\n{timing.hardware()}")  # last, or this process would hold an accelerator's memory


if __name__ == "__main__":
    main()
