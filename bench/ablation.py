"""What each constant of the method is worth: the small sets, with that constant alone changed."""

import argparse
import functools
import math
import statistics
from collections.abc import Iterator

import jax
import numpy as np
from jax import Array

import jaxsqp
from bench import verdict, workers
from bench.constants import CHANGES, changed, solve_with
from bench.cutest import Units, Variant
from bench.problems import MAX_ITER, Problem, load, row_multipliers, select
from bench.tables import print_table
from bench.workers import Row
from jaxsqp.sqp.parameters import PARAMETERS, Parameters


def _solve(problem: Problem, constants: Parameters, x0: Array, units: Units) -> jaxsqp.Solution:
    state = jaxsqp.init(
        lambda x, units: units.f * problem.f(units.x * x),
        x0 / units.x,
        (units,),
        **problem.constraints(
            lambda x, units: units.eq * problem.eq(units.x * x),
            lambda x, units: units.ineq * problem.ineq(units.x * x),
        ),
        bounds=(problem.lower / units.x, problem.upper / units.x),
        options=jaxsqp.Options(max_iter=MAX_ITER),
    )
    return solve_with(constants, state)


def attempts(variants: list[Variant], name: str) -> Iterator[Row]:
    jax.config.update("jax_enable_x64", True)
    problem = load(name)
    solve = jax.jit(functools.partial(_solve, problem))

    @functools.cache  # most changes leave most answers as they were
    def is_solved(x: tuple[float, ...], multipliers: tuple[float, ...]) -> bool:
        with np.errstate(all="ignore"):
            return verdict.judge(problem, np.array(x), np.array(multipliers))["solved"]

    for constant in "nothing", *CHANGES:
        for variant in variants:
            units = variant.units(problem)
            found = jax.device_get(solve(changed(constant), variant.start(problem), units))
            multipliers = row_multipliers(found.multipliers) * np.r_[units.eq, units.ineq] / units.f
            yield {
                "changed": constant,
                "solved": is_solved(tuple(units.x * found.x), tuple(multipliers)),
                "claimed": bool(found.success),
                "iterations": int(found.iterations),
            }


def summary(constant: str, rows: list[Row]) -> Row:
    logs = [math.log(max(row["iterations"], 1)) for row in rows]
    return {
        "constant": constant,
        "from": f"{getattr(PARAMETERS, constant):g}" if constant in CHANGES else "",
        "to": f"{CHANGES[constant]:g}" if constant in CHANGES else "",
        f"solved and claimed, of {len(rows)}": sum(r["solved"] and r["claimed"] for r in rows),
        "false successes": sum(row["claimed"] and not row["solved"] for row in rows),
        "iterations, geometric mean": math.exp(statistics.fmean(logs)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["equality", "general"])
    parser.add_argument("--seed", type=int, default=1, help="of the moved starts and other units")
    workers.add_arguments(parser)
    cli = parser.parse_args()
    variants = [Variant(), Variant("shake", cli.seed), Variant("rescale", cli.seed)]
    rows = list(workers.each(functools.partial(attempts, variants), select(cli.names), cli))
    for row in rows:
        if "error" in row:
            print(f"{row['name']}: {row['error']}")
    changes = "nothing", *CHANGES
    print_table(summary(c, [row for row in rows if row.get("changed") == c]) for c in changes)


if __name__ == "__main__":
    main()
