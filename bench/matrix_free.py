"""A fit with a dense Hessian and bounds on every variable, as the number of variables grows."""

import argparse
import functools
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxsqp
from bench import timing, workers
from bench.tables import mib, print_table
from bench.workers import Row
from jaxsqp.problem.problem import Problem

FACTORS, GROUPS = 30, 10


def problem(n: int) -> dict[str, Any]:
    """Weights whose factors are near zero under a robust loss, with a cap on each group."""
    random = np.random.default_rng(0)
    loadings = jnp.asarray(random.normal(size=(FACTORS, n)) / np.sqrt(n))
    wanted, groups = random.normal(size=n), np.arange(n) % GROUPS == np.arange(GROUPS)[:, None]
    return {
        "fun": lambda x: 30 * jnp.sum(jnp.hypot(1, loadings @ x)) + jnp.sum(jnp.cosh(x - wanted)),
        "x0": np.full(n, 0.5),
        "ineq": lambda x: groups @ x**2 * GROUPS / n - np.linspace(0.2, 0.6, GROUPS),
        "bounds": (0, 2),
    }


def seconds_in_functions(posed: dict[str, Any], options: jaxsqp.Options) -> float:
    """What the values, derivatives and products of a solve take when each is called on its own."""
    counts = dict.fromkeys(["values", "first_order", "hessian_times"], 0)

    def counted(name: str, original: Callable[..., Any]) -> Callable[..., Any]:
        def note(_: Array) -> None:
            counts[name] += 1

        def call(self: Problem, data: Any, *vectors: Array, **keywords: Any) -> Any:
            jax.debug.callback(note, vectors[-1][0])
            return original(self, data, *vectors, **keywords)

        return call

    begun = jaxsqp.init(**posed, options=options)
    flat, (data, x, _) = begun._problem, begun._inputs
    with mock.patch.multiple(Problem, **{k: counted(k, getattr(Problem, k)) for k in counts}):
        jax.clear_caches()
        jax.block_until_ready(jaxsqp.minimize(**posed, options=options))
        jax.effects_barrier()
    weights = jnp.ones(flat.rows.n_constraints)
    product = jax.jit(functools.partial(flat.hessian_times, derivative=False))
    calls = {k: functools.partial(jax.jit(getattr(flat, k)), data.parameters, x) for k in counts}
    calls["hessian_times"] = lambda: product(data.parameters, x, weights, x)
    return sum(counts[name] * timed.seconds for name, timed in timing.in_turns(calls).items())


def measure(task: tuple[int, str]) -> Iterator[Row]:
    """This runs in a fresh process, so that the peak memory is its own."""
    n, hessian = task
    jax.config.update("jax_enable_x64", True)
    posed, options = problem(n), jaxsqp.Options(linear_algebra="matrix_free", hessian=hessian)
    solve = jax.jit(lambda x0: jaxsqp.minimize(**posed | {"x0": x0}, options=options))
    compiled = solve.lower(posed["x0"]).compile()
    seconds, solution = timing.in_turns({"solve": lambda: compiled(posed["x0"])})["solve"]
    yield {
        "hessian": hessian,
        "variables": n,
        "status": jaxsqp.Status(solution.status).name,
        "iterations": int(solution.iterations),
        "ms an iteration": 1e3 * seconds / int(solution.iterations),
        "scratch MiB": mib(timing.scratch_bytes(compiled)),
        "peak MiB": mib(workers.peak_bytes()),
        "time, for the functions' 1": seconds / seconds_in_functions(posed, options),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", type=int, nargs="*", default=[10_000, 100_000])
    parser.add_argument("--hessian", nargs="+", default=["exact", "lbfgs"])
    cli = parser.parse_args()
    timing.use_one_core()
    tasks = [(n, hessian) for hessian in cli.hessian for n in cli.sizes]
    print_table(row for task in tasks for row in workers.isolated(measure, task))


if __name__ == "__main__":
    main()
