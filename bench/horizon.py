"""How the cost of one pendulum problem grows with its horizon, with and without a gradient."""

import argparse
import itertools
import sys
import time
from collections.abc import Iterator

import jax
import numpy as np
from jax import Array

import jaxsqp
from bench import families, solvers, timing, workers
from bench.tables import mib, print_table
from bench.workers import Row

_COSTS = "ms an iteration", "scratch MiB", "peak MiB", "first call, s"


def measure(task: tuple[int, bool, int]) -> Iterator[Row]:
    """This runs in a fresh process, so that nothing is cached and the peak memory is its own."""
    steps, gradient, seed = task
    jax.config.update("jax_enable_x64", True)
    family, a = families.horizon(steps), jax.device_put(families.draw(1, seed)[0])

    def loss(a: Array) -> tuple[Array, jaxsqp.Solution]:
        solution = solvers.minimize(family, a)
        return solvers.loss(solution), solution

    start = time.perf_counter()
    compiled = jax.jit(jax.grad(loss, has_aux=True) if gradient else loss).lower(a).compile()
    jax.block_until_ready(compiled(a))
    first_call = time.perf_counter() - start
    seconds, (value, solution) = timing.in_turns({"solve": lambda: compiled(a)})["solve"]
    if not (solution.success and np.isfinite(value).all()):
        raise RuntimeError(f"{jaxsqp.Status(int(solution.status)).name}, with the result {value}")
    costs = (
        1e3 * seconds / int(solution.iterations),
        mib(timing.scratch_bytes(compiled)),
        mib(workers.peak_bytes()),
        first_call,
    )
    yield {
        "gradient": "yes" if gradient else "no",
        "steps": steps,
        "algebra": solution.linear_algebra,
        "iterations": int(solution.iterations),
    } | dict(zip(_COSTS, costs, strict=True))


def growth(rows: list[Row]) -> Iterator[Row]:
    """Ratios from each horizon to the next, and from the first to the last."""
    spans = list(itertools.pairwise(rows)) + ([(rows[0], rows[-1])] if len(rows) > 2 else [])
    for short, long in spans:
        span = {"gradient": short["gradient"], "steps": f"{short['steps']:,} to {long['steps']:,}"}
        yield span | {f"growth of {cost}": long[cost] / short[cost] for cost in _COSTS}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("steps", type=int, nargs="*", default=[100, 1000, 10_000])
    parser.add_argument("--seed", type=int, default=0)
    cli = parser.parse_args()
    timing.use_one_core()
    series: dict[bool, list[Row]] = {False: [], True: []}

    def rows() -> Iterator[Row]:
        for gradient, steps in itertools.product(series, sorted(cli.steps)):
            (row,) = workers.isolated(measure, (steps, gradient, cli.seed))
            if "error" in row:
                sys.exit(f"{steps:,} steps: {row['error']}")
            series[gradient].append(row)
            yield row

    print_table(rows())
    print_table(row for measured in series.values() for row in growth(measured))
    print(f"\n{timing.hardware()}")  # last, or this process would hold an accelerator's memory


if __name__ == "__main__":
    main()
