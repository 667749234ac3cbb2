"""What a batch costs when one thing changes. Times are ratios of calls that take turns."""

import argparse
import collections
import dataclasses
import functools
from collections.abc import Iterator

import jax
import numpy as np
from jax import Array

import jaxsqp
from bench import peers, problems, race, solvers, timing, verdict, workers
from bench.families import FAMILIES, SMALL, select
from bench.family import Family, draw
from bench.ops import JAX
from bench.tables import mib, print_table, share
from bench.timing import in_turns, scratch_bytes
from bench.workers import Row


def gradient(name: str, data: np.ndarray, cli: argparse.Namespace) -> Iterator[Row]:
    """`value_and_grad` of a loss over the batch against the solve alone, and its memory."""
    family, limits = FAMILIES[name], (solvers.DEFAULT.max_iter, 10 * solvers.DEFAULT.max_iter)

    def total(max_iter: int, data: Array) -> Array:
        options = dataclasses.replace(solvers.DEFAULT, max_iter=max_iter)
        return jax.vmap(lambda a: solvers.loss(solvers.minimize(family, a, options)))(data).sum()

    solve = solvers.batched(family, len(data))
    both = {
        limit: solvers.compile_for(jax.value_and_grad(functools.partial(total, limit)), len(data))
        for limit in limits
    }
    timed = in_turns({"solve": lambda: solve(data), "both": lambda: both[limits[0]](data)})
    yield {
        "family": name,
        "solved": share(timed["solve"].result[1] == jaxsqp.Status.SUCCESS),
        "finite gradients": share(np.isfinite(timed["both"].result[1]).all(axis=1)),
        "solve, µs each": 1e6 * timed["solve"].seconds / len(data),
        "with gradient": 1e6 * timed["both"].seconds / len(data),
        "ratio": timed["both"].seconds / timed["solve"].seconds,
    } | {f"scratch bytes, max_iter {limit}": scratch_bytes(both[limit]) for limit in limits}


def slsqp_jax(name: str, data: np.ndarray, cli: argparse.Namespace) -> Iterator[Row]:
    """Throughput against slsqp-jax under `vmap`, which gets a smaller batch."""
    family, few = FAMILIES[name], peers.sample("ipopt", data)
    ours = solvers.batched(family, len(data))
    theirs = solvers.compile_for(jax.vmap(functools.partial(solvers.slsqp_jax, family)), len(few))
    timed = in_turns({"slsqp-jax": lambda: theirs(few), "jaxsqp": lambda: ours(data)[0]})
    ipopt_x = peers.batched("ipopt", family, few)()
    cost = {solver: seconds / len(x) for solver, (seconds, x) in timed.items()}
    for solver, (_, x) in timed.items():
        yield {
            "family": name,
            "solver": solver,
            "instances": len(x),
            "solved": f"{peers.share_solved(family, data, x, ipopt_x):.1%}",
            "µs each": 1e6 * cost[solver],
            "times slsqp-jax": cost["slsqp-jax"] / cost[solver],
        }


def size(name: str, data: np.ndarray, cli: argparse.Namespace) -> Iterator[Row]:
    """The cost of an instance, and the memory beyond inputs and outputs, as the batch grows."""
    solves = {n: solvers.batched(FAMILIES[name], n) for n in sorted(cli.sizes)}
    calls = {n: functools.partial(solve, draw(n, cli.seed)) for n, solve in solves.items()}
    timed = in_turns(calls, turns=2)
    cost = {n: seconds / n for n, (seconds, _) in timed.items()}
    for n, (_, (_, status)) in timed.items():
        yield {
            "family": name,
            "instances": n,
            "solved": share(status == jaxsqp.Status.SUCCESS),
            "µs each": 1e6 * cost[n],
            "ratio": cost[n] / cost[min(cost)],
            "scratch MiB": mib(scratch_bytes(solves[n])),
        }


def infeasible(name: str, data: np.ndarray, cli: argparse.Namespace) -> Iterator[Row]:
    """A batch with 1% of infeasible instances, at random places, against a clean one."""
    family = FAMILIES[name]
    if family.hopeless is None:  # no data makes it infeasible
        return
    (mixed, bad), solve = _spoiled(family, data, 0.01, cli.seed), solvers.batched(family, len(data))
    timed = in_turns({"clean": lambda: solve(data), "mixed": lambda: solve(mixed)})
    _, status = timed["mixed"].result
    yield {
        "family": name,
        "clean, µs each": 1e6 * timed["clean"].seconds / len(data),
        "mixed": 1e6 * timed["mixed"].seconds / len(data),
        "ratio": timed["mixed"].seconds / timed["clean"].seconds,
        "the infeasible": _census(status[bad]),
        "the others": _census(status[~bad]),
    }


def soft(name: str, data: np.ndarray, cli: argparse.Namespace) -> Iterator[Row]:
    """Soft inequalities, which half the instances must violate, against a hard, feasible batch."""
    family = FAMILIES[name]
    if family.hopeless is None:
        return
    (mixed, bad), hard = _spoiled(family, data, 0.5, cli.seed), solvers.batched(family, len(data))
    answer = functools.partial(solvers.answer, family, ineq_penalty=cli.weight)
    softened = solvers.compile_for(jax.vmap(answer), len(data))
    timed = in_turns({"hard": lambda: hard(data), "soft": lambda: softened(mixed)})
    x, status = timed["soft"].result
    _, eq, ineq = jax.vmap(functools.partial(family.model, JAX))(x, mixed)
    violating = np.max(ineq, axis=1) > verdict.FEASIBLE
    yield {
        "family": name,
        "hard, solved": share(timed["hard"].result[1] == jaxsqp.Status.SUCCESS),
        "soft, solved": share(np.abs(eq).max(axis=1) <= verdict.FEASIBLE),  # NaN unless claimed
        "statuses": _census(status),
        "the moved, violating": share(violating[bad]),
        "the others, violating": share(violating[~bad]),
        "hard, µs each": 1e6 * timed["hard"].seconds / len(data),
        "soft": 1e6 * timed["soft"].seconds / len(data),
        "ratio": timed["soft"].seconds / timed["hard"].seconds,
    }


def float32(name: str, data: np.ndarray, cli: argparse.Namespace) -> Iterator[Row]:
    """The successes in float32, and how many of them hold up when checked in float64."""
    family, data = FAMILIES[name], data.astype(np.float32)
    (row,) = workers.isolated(_in_float32, (name, data))
    if "error" in row:
        yield {"family": name} | row
        return
    found = row["found"]
    claimed = np.flatnonzero(found.success)
    multipliers = np.hstack(jax.tree.leaves((found.multipliers.eq, found.multipliers.ineq)))
    posed = problems.instances(family, data[claimed].astype(float))
    sound = sum(
        verdict.judge_float32(problem, found.x[i].astype(float), multipliers[i])["solved"]
        for i, problem in zip(claimed, posed, strict=True)
    )
    yield {
        "family": name,
        "dtype": str(found.x.dtype),
        "successes": share(found.success),
        "hold up": f"{sound:,} of {claimed.size:,}",
        "statuses": _census(found.status),
    }


def _in_float32(task: tuple[str, np.ndarray]) -> Iterator[Row]:
    """It needs its own process: JAX remembers the precision in which it met a NumPy constant."""
    name, data = task
    jax.config.update("jax_enable_x64", False)
    solve = jax.jit(jax.vmap(functools.partial(solvers.minimize, FAMILIES[name])))
    yield {"found": jax.device_get(solve(data))}


def latency(name: str, data: np.ndarray, cli: argparse.Namespace) -> Iterator[Row]:
    """One call from Python for each instance, NumPy in and out, against CasADi's solvers."""
    family, few = FAMILIES[name], peers.sample("ipopt", data)
    ours = jax.jit(lambda a: solvers.answer(family, a)[0])
    ours(few[0])
    theirs = {method: peers.solver(method, family) for method in peers.methods(family)}
    calls = {m: lambda f=f: np.array([f(a).nonzeros() for a in few]) for m, f in theirs.items()}
    calls["jaxsqp"] = lambda: np.array([np.asarray(ours(a)) for a in few])
    yield from race.rows(name, race.race(family, few, calls))


def warm(name: str, data: np.ndarray, cli: argparse.Namespace) -> Iterator[Row]:
    """The iterations from an earlier solution: with the same data, and with data 1% different."""
    family = FAMILIES[name]
    solve = jax.jit(jax.vmap(lambda a, start: solvers.minimize(family, a, start=start)))
    cold = solve(data, None)
    signs = np.random.default_rng(cli.seed).choice([-1, 1], data.shape)
    same, changed = (solve(data * (1 + change * signs), cold) for change in (0, 0.01))
    yield {
        "family": name,
        "solved": share(cold.success & same.success & changed.success),
        "cold, median": float(np.median(cold.iterations)),
        "same data, most": int(same.iterations.max()),
        "changed data, most": int(changed.iterations.max()),
        "within three": share(changed.success & (changed.iterations <= 3)),
    }


def devices(name: str, data: np.ndarray, cli: argparse.Namespace) -> Iterator[Row]:
    """`sharded_vmap` on two devices against one, with every core at hand."""
    yield from workers.isolated(_on_devices, (name, data))


def _on_devices(task: tuple[str, np.ndarray]) -> Iterator[Row]:
    name, data = task
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_enable_x64", True)
    if jax.device_count() < 2:
        raise RuntimeError("There is one accelerator. Set JAX_PLATFORMS=cpu for two CPU devices.")
    answer = functools.partial(solvers.answer, FAMILIES[name])
    spread = {n: jaxsqp.sharded_vmap(answer, devices=jax.devices()[:n]) for n in (1, 2)}
    timed = in_turns({n: functools.partial(solve, data) for n, solve in spread.items()}, turns=9)
    yield {
        "family": name,
        "solved": share(timed[2].result[1] == jaxsqp.Status.SUCCESS),
        "one device, µs each": 1e6 * timed[1].seconds / len(data),
        "two": 1e6 * timed[2].seconds / len(data),
        "speed-up": timed[1].seconds / timed[2].seconds,
        "hardware": timing.hardware(),
    }


def _spoiled(
    family: Family, data: np.ndarray, part: float, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The batch with this part of it made infeasible, at random places, and those places."""
    bad = np.random.default_rng(seed).permutation(len(data)) < part * len(data)
    return data + np.outer(bad, family.hopeless), bad


def _census(statuses: np.ndarray) -> str:
    counts = collections.Counter(statuses.tolist()).most_common()
    return ", ".join(f"{count:,} {jaxsqp.Status(status).name}" for status, count in counts)


# Each with its default families. `devices` is first, since the others pin this process to a core.
COMPARISONS = {
    "devices": (devices, SMALL),
    "gradient": (gradient, FAMILIES),
    "slsqp-jax": (slsqp_jax, ("hs79",)),
    "size": (size, SMALL),
    "infeasible": (infeasible, SMALL),
    "soft": (soft, ("quadrotor",)),
    "float32": (float32, FAMILIES),
    "latency": (latency, FAMILIES),
    "warm": (warm, FAMILIES),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("comparison", choices=[*COMPARISONS, "all"])
    add("families", nargs="*", help=f"any of {', '.join(FAMILIES)}")
    add("--seed", type=int, default=0)
    add("--instances", type=int, help="in a batch; by default each family has its own number")
    add("--sizes", type=int, nargs="+", default=[1000, 1_000_000], help="the batches of `size`")
    add("--weight", type=float, default=1000.0, help="of the inequalities in `soft`")
    cli = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for title in COMPARISONS if cli.comparison == "all" else [cli.comparison]:
        compare, default = COMPARISONS[title]
        names = select(cli.families, default)
        print(f"\n### {title}\n\n{compare.__doc__}")
        if compare is not devices:
            timing.use_one_core()
            print(timing.hardware())
        batches = {
            name: draw(cli.instances or FAMILIES[name].instances, cli.seed) for name in names
        }
        print_table(row for name, data in batches.items() for row in compare(name, data, cli))


if __name__ == "__main__":
    main()
