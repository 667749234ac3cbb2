"""Solve CUTEst problems, power grids and QPs, and judge the answers from the problems alone."""

import argparse
import functools
import itertools
import statistics
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

import jaxsqp
from bench import verdict, workers
from bench.problems import MAX_ITER, Problem, all_small, catalogue, load, row_multipliers, select
from bench.tables import mib, print_table
from bench.workers import Row
from jaxsqp.options import PRESETS

METHODS = {
    "default": {},
    "l2": {"norm": "l2"},
    "linf": {"norm": "linf"},
    "bfgs": {"hessian": "bfgs"},
    "lbfgs": {"hessian": "lbfgs"},
    "matrix_free": {"linear_algebra": "matrix_free"},
} | PRESETS


class Units(NamedTuple):
    """The solver sees `f * objective(x * variables)`, and the constraints likewise."""

    x: np.ndarray
    f: np.ndarray
    eq: np.ndarray
    ineq: np.ndarray


class Variant(NamedTuple):
    """A problem as published, from a moved start, or in other units."""

    kind: str = "plain"
    seed: int = 0

    def __str__(self) -> str:
        return self.kind if self.kind == "plain" else f"{self.kind} {self.seed}"

    def start(self, problem: Problem) -> np.ndarray:
        """A shake moves each variable by up to 30%, or 0.1 near zero, within its bounds."""
        if self.kind != "shake":
            return problem.x0
        noise = problem.random(self.seed).uniform(-1, 1, problem.x0.size)
        moved = problem.x0 + noise * np.maximum(0.3 * np.abs(problem.x0), 0.1)
        return np.clip(moved, problem.lower, problem.upper)

    def units(self, problem: Problem) -> Units:
        """Rescaling changes the objective by up to 1e±4, each row and variable by up to 1e±2."""
        random, spread = problem.random(self.seed), self.kind == "rescale"
        f = np.asarray(10 ** (spread * random.uniform(-4, 4)))
        x, eq, ineq = (10 ** (spread * random.uniform(-2, 2, size)) for size in problem.sizes)
        return Units(x, f, eq, ineq)


def solver(problem: Problem, method: str) -> Callable[[Variant], jaxsqp.Solution]:
    """One compilation serves every variant, since they differ only in data."""
    # Not under `jit`: traced bounds would hide which are infinite, and change the solve.
    minimize = functools.partial(
        jaxsqp.minimize,
        lambda x, units: units.f * problem.f(units.x * x),
        **problem.constraints(
            lambda x, units: units.eq * problem.eq(units.x * x),
            lambda x, units: units.ineq * problem.ineq(units.x * x),
        ),
        options=jaxsqp.Options(max_iter=MAX_ITER, **METHODS[method]),
    )

    def solve(variant: Variant) -> jaxsqp.Solution:
        units = variant.units(problem)
        bounds = problem.lower / units.x, problem.upper / units.x
        return jax.device_get(minimize(variant.start(problem) / units.x, (units,), bounds=bounds))

    return solve


def attempts(
    methods: list[str], variants: list[Variant], float32: bool, name: str
) -> Iterator[Row]:
    """A row for each method and variant of one problem."""
    jax.config.update("jax_enable_x64", True)
    exact, judge = load(name), verdict.judge_float32 if float32 else verdict.judge
    with jax.enable_x64(not float32):  # overrides the global flag, which sif2jax may set
        posed = load(name) if float32 else exact
        solvers = {method: solver(posed, method) for method in methods}
    for method, variant in itertools.product(methods, variants):
        row = {"method": method, "variant": str(variant)}
        try:
            with jax.enable_x64(not float32):
                solution = solvers[method](variant)
        except Exception as error:
            yield row | workers.failure(error)
            continue
        row |= {
            "dtype": str(solution.x.dtype),
            "status": jaxsqp.Status(int(solution.status)).name,
            "claimed": bool(solution.success),
            "iterations": int(solution.iterations),
            "evaluations": int(solution.evaluations),
            "peak_mib": mib(workers.peak_bytes()),
        }
        units = variant.units(exact)
        multipliers = row_multipliers(solution.multipliers) * np.r_[units.eq, units.ineq] / units.f
        with np.errstate(all="ignore"):  # a failed solve may return anything
            row |= judge(exact, units.x * solution.x, multipliers)
        yield row


def describe(row: Row) -> str:
    label = " ".join(row[key] for key in ("name", "method", "variant") if key in row)
    if "error" in row:
        return f"{label}: {row['error']}"
    if row["solved"]:
        outcome = "solved" if row["claimed"] else "unclaimed"
    else:
        outcome = "FALSE SUCCESS" if row["claimed"] else "failed"
    errors = (
        f"{key} {row[key]:.1e}" for key in ("violation", "scaled_violation", "kkt") if key in row
    )
    return (
        f"{label}: {outcome}, {row['status']} after {row['iterations']} iterations, "
        f"{', '.join(errors)}, {row['peak_mib']:.0f} MiB"
    )


def summary(rows: list[Row], problems: int) -> Row:
    """Counts over all the problems, medians over those solved. One with no row is not solved."""
    solved = [row for row in rows if row.get("solved")]
    claimed = [row for row in rows if row.get("claimed")]
    medians = {
        f"median {key}": f"{statistics.median(row[key] for row in solved):g}" if solved else "-"
        for key in ("iterations", "evaluations")
    }
    return {
        "solved": f"{len(solved)}/{problems}",
        "successes": f"{len(claimed)} ({len(claimed) / problems:.0%})",
        "unclaimed": sum(not row["claimed"] for row in solved),
        "false successes": sum(not row["solved"] for row in claimed),
        **medians,
        "peak MiB": max((row.get("peak_mib", 0.0) for row in rows), default="-"),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", default=["equality", "general"], help="sets or problems")
    add("--shake", type=int, nargs="+", default=[], metavar="SEED", help="also move the starts")
    add("--rescale", type=int, nargs="+", default=[], metavar="SEED", help="also change the units")
    add("--method", nargs="+", default=["default"], choices=[*METHODS, "all"])
    add("--float32", action="store_true", help="solve in float32, and check in float64")
    add("--verbose", action="store_true", help="print a line for the solved problems too")
    workers.add_arguments(parser)
    cli = parser.parse_args()

    names = select(cli.names)
    sets = {name: catalogue()[name]["set"] for name in names}
    if cli.float32 and not all_small(names):
        parser.error("--float32 checks with dense Jacobians, so it takes only the small sets")
    methods = list(METHODS if "all" in cli.method else dict.fromkeys(cli.method))
    variants = [Variant()]
    variants += [
        Variant(kind, s) for kind in ("shake", "rescale") for s in sorted({*vars(cli)[kind]})
    ]

    rows = []
    for row in workers.each(
        functools.partial(attempts, methods, variants, cli.float32), names, cli
    ):
        rows.append(row)
        if cli.verbose or not (row.get("solved") and row["claimed"]):
            print(describe(row), flush=True)

    groups = {s: {name for name in names if sets[name] == s} for s in sorted({*sets.values()})}
    groups |= {"all": set(names)} if len(groups) > 1 else {}
    table = []
    for group, method, variant in itertools.product(groups, methods, map(str, variants)):
        run = {"method": method, "variant": variant}
        matching = [r for r in rows if r["name"] in groups[group] and run.items() <= r.items()]
        table.append({"set": group} | run | summary(matching, len(groups[group])))
    print_table(table)


if __name__ == "__main__":
    main()
