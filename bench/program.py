"""What a first call is made of: its seconds by stage, and its fusions by part of the solver.

A fusion is one loop of the compiled program, and compile time follows their number.
"""

import argparse
import collections
import functools
import re
import time
from collections.abc import Iterator
from typing import Any

import jax

from bench import solvers, timing, workers
from bench.families import FAMILIES, select
from bench.family import draw
from bench.tables import print_table
from bench.workers import Row

STEPS = "evaluate", "scale", "stop", "subproblem", "merit", "search", "update"
REST = "state and queue"


def fusions(text: str) -> dict[str, int]:
    """Those of a compiled program, by the step of `sqp/loop.py` that is in their name."""
    step = re.compile(rf'op_name="[^"]*\d ({"|".join(STEPS)})')
    found = (step.search(line) for line in text.splitlines() if " fusion(" in line)
    counts = collections.Counter(match[1] if match else REST for match in found)
    return {"fusions": counts.total()} | {part: counts[part] for part in (*STEPS, REST)}


def measure(task: tuple[str, bool]) -> Iterator[Row]:
    name, single = task
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    family = FAMILIES[name]
    data, solve = draw(min(family.instances, 1024), 0), functools.partial(solvers.answer, family)
    solve, data = (solve, data[0]) if single else (jax.vmap(solve), data)

    def timed(call: Any) -> tuple[float, Any]:
        start, result = time.perf_counter(), call()
        return time.perf_counter() - start, result

    # The solver is traced during the first lowering. A second one, of a new function, finds that.
    both, _ = timed(lambda: jax.jit(solve).lower(data))
    lowering, lowered = timed(jax.jit(lambda a: solve(a)).trace(data).lower)
    compiling, compiled = timed(lowered.compile)
    seconds = {"trace, s": both - lowering, "lower, s": lowering, "compile, s": compiling}
    yield {"family": name} | seconds | fusions(compiled.as_text())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", help=f"any of {', '.join(FAMILIES)}")
    parser.add_argument("--single", action="store_true", help="one instance, and not a batch")
    cli = parser.parse_args()
    timing.use_one_core()
    names = select(cli.families, FAMILIES)
    print_table(row for name in names for row in workers.isolated(measure, (name, cli.single)))
    print(f"\n{timing.hardware()}")


if __name__ == "__main__":
    main()
