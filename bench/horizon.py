"""How the cost of one problem grows: a pendulum's with its horizon, and a fit's with its rows."""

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
from bench.family import draw
from bench.tables import mib, print_table
from bench.workers import Row

_COSTS = "ms an iteration", "scratch MiB", "peak MiB", "first call, s"
_FAMILIES = {"steps": families.horizon, "rows": families.minimax}


def measure(task: tuple[str, int, bool, int]) -> Iterator[Row]:
    """This runs in a fresh process, so that nothing is cached and the peak memory is its own."""
    unit, size, gradient, seed = task
    jax.config.update("jax_enable_x64", True)
    family, a = _FAMILIES[unit](size), jax.device_put(draw(1, seed)[0])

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
        unit: size,
        "algebra": solution.linear_algebra,
        "iterations": int(solution.iterations),
    } | dict(zip(_COSTS, costs, strict=True))


def growth(unit: str, rows: list[Row]) -> Iterator[Row]:
    """Ratios from each size to the next, and from the first to the last."""
    spans = list(itertools.pairwise(rows)) + ([(rows[0], rows[-1])] if len(rows) > 2 else [])
    for short, long in spans:
        span = {"gradient": short["gradient"], unit: f"{short[unit]:,} to {long[unit]:,}"}
        yield span | {f"growth of {cost}": long[cost] / short[cost] for cost in _COSTS}


def report(unit: str, sizes: list[int], gradients: list[bool], seed: int) -> None:
    series: dict[bool, list[Row]] = {gradient: [] for gradient in gradients}

    def rows() -> Iterator[Row]:
        for gradient, size in itertools.product(series, sorted(sizes)):
            (row,) = workers.isolated(measure, (unit, size, gradient, seed))
            if "error" in row:
                sys.exit(f"{size:,} {unit}: {row['error']}")
            series[gradient].append(row)
            yield row

    print_table(rows())
    print_table(row for measured in series.values() for row in growth(unit, measured))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("steps", type=int, nargs="*", help="of the pendulum")
    parser.add_argument("--rows", type=int, nargs="+", default=[], help="of the minimax fit")
    parser.add_argument("--seed", type=int, default=0)
    cli = parser.parse_args()
    if not (cli.steps or cli.rows):
        cli.steps, cli.rows = [100, 1000, 10_000], [1000, 10_000, 100_000]
    timing.use_one_core()
    report("steps", cli.steps, [False, True], cli.seed)
    report("rows", cli.rows, [False], cli.seed)
    print(f"\n{timing.hardware()}")  # last, or this process would hold an accelerator's memory


if __name__ == "__main__":
    main()
