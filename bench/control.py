"""`control.solve` against a transcription by hand, and real-time ticks against converged ones."""

import argparse
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxsqp
from bench import peers, solvers, timing
from bench.families import FAMILIES
from bench.family import draw
from bench.ops import JAX
from bench.peers import CASADI
from bench.plants import PLANTS, STEPS, Plant
from bench.tables import print_table
from bench.workers import Row

TICKS, PUSH = 100, 2e-3
CONTROLLERS = {
    "converged": jaxsqp.Options(),
    "real_time": jaxsqp.Options.preset("real_time"),
    "real_time, Gauss-Newton": jaxsqp.Options.preset("real_time", hessian="gauss-newton"),
}


def by_stages(a: Array) -> Array:
    """The family `quadrotor`, with its variables in the same order."""
    family, pillar = FAMILIES["quadrotor"], lambda x: 0.45**2 - (x[0] + 1) ** 2 - (x[1] - 0.05) ** 2
    plant = PLANTS["quadrotor"]._replace(target=lambda m, t: 0, obstacle=pillar)
    first = JAX.join(-2 + 0.3 * a[0], 0.7 + 0.3 * a[1], 0.5 * a[2], np.zeros(9))
    plan = plant.plan(first, 0, states=np.r_[family.x0, np.zeros(4)].reshape(-1, 16)[:, :12])
    z = jnp.r_[jnp.hstack([plan.x.states[:-1], plan.x.controls]).ravel(), plan.x.states[-1]]
    return jnp.where(plan.success, z, jnp.nan)


def transcription() -> Iterator[Row]:
    family = FAMILIES["quadrotor"]
    ways = {"by hand": lambda a: solvers.answer(family, a)[0], "control.solve": by_stages}
    data, calls, seconds = draw(family.instances, 0), {}, {}
    for name, function in ways.items():
        start = time.perf_counter()
        calls[name] = functools.partial(solvers.compile_for(jax.vmap(function), len(data)), data)
        seconds[name] = time.perf_counter() - start
    timed = timing.in_turns(calls)
    for name, (each, x) in timed.items():
        yield {
            "quadrotor": name,
            "compiling, s": seconds[name],
            "µs each": 1e6 * each / len(data),
            "largest difference": float(np.abs(x - timed["by hand"].result).max()),
        }


def fatrop(plant: Plant) -> Callable[..., Any]:
    """A tick like `Plant.controller`'s. The model is compiled to C, and given by stages."""
    n, width = len(plant.first), len(plant.weights)
    z, given = ca.SX.sym("z", STEPS * width + n), ca.SX.sym("p", n + 1)
    states = [z[k * width : k * width + n] for k in range(STEPS + 1)]
    cost, rows = plant.final_cost(CASADI, states[-1], given[n] + STEPS), []
    for k, x in enumerate(states):
        if k < STEPS:
            u = z[k * width + n : (k + 1) * width]
            cost += plant.cost(CASADI, x, u, given[n] + k)
            rows.append((states[k + 1] - plant.advance(CASADI, x, u), True))
        rows += [(x - given[:n], True)] if k == 0 else []
        rows += [(plant.obstacle(x), False)] if k and plant.obstacle else []
    equality = np.concatenate([[holds] * row.numel() for row, holds in rows])
    nlp = {"x": z, "p": given, "f": cost, "g": ca.vertcat(*(row for row, _ in rows))}
    solver = peers.compiled(
        "fatrop-staged", nlp, equality, large=True, more={"fatrop.mu_init": 1e-3}
    )
    limit = np.r_[np.full(n, np.inf), np.tile(np.roll(plant.limits, -n), STEPS)]
    guess, data = ca.MX.sym("guess", z.numel()), ca.MX.sym("p", n + 1)
    found = solver(
        x0=guess, p=data, lbx=-limit, ubx=limit, lbg=np.where(equality, 0, -np.inf), ubg=0
    )["x"]
    shifted = ca.vertcat(found[width:], found[-width:])
    solve = ca.Function("tick", [data, guess], [found[n:width], shifted])

    def tick(x: np.ndarray, number: float, warm: Any) -> tuple[np.ndarray, Any]:
        u, warm = solve(np.r_[x, number], warm)
        return u.full().ravel(), warm

    return tick


def closed_loop(plant: Plant, tick: Callable[..., Any], warm: Any) -> tuple[float, np.ndarray]:
    """The cost, and the seconds of each tick. The plant is pushed about at random."""
    advance = jax.jit(lambda x, u, k: (plant.advance(JAX, x, u), plant.cost(JAX, x, u, k)))
    x, total, seconds, random = plant.first, 0.0, [], np.random.default_rng(0)
    for number in map(float, range(TICKS)):
        start = time.perf_counter()
        u, warm = jax.block_until_ready(tick(x, number, warm))
        seconds.append(time.perf_counter() - start)
        x, cost = jax.device_get(advance(x, u, number))
        x, total = x + PUSH * random.normal(size=x.size), total + cost
    return float(total), np.array(seconds)


def seconds_in_scan(plant: Plant, tick: Callable[..., Any], warm: Any) -> float:
    """The mean time of the same ticks in one compiled loop, where Python calls none of them."""
    pushes = PUSH * np.random.default_rng(0).normal(size=(TICKS, plant.first.size))

    def advance(carry: tuple[Array, Any], now: tuple[Array, Array]) -> tuple[Any, Array]:
        u, warm = tick(carry[0], now[0], carry[1])
        return (plant.advance(JAX, carry[0], u) + now[1], warm), u

    loop = jax.jit(lambda *first: jax.lax.scan(advance, first, (np.arange(float(TICKS)), pushes)))
    return timing.in_turns({"loop": lambda: loop(plant.first, warm)})["loop"].seconds / TICKS


def ticks(name: str) -> Iterator[Row]:
    plant, loops, firsts = PLANTS[name], {}, {"Fatrop, warm": np.nan}
    loops["Fatrop, warm"] = fatrop(plant), 0
    controllers = {
        label: (plant.controller(o), plant.at_rest(o)) for label, o in CONTROLLERS.items()
    }
    for label, (tick, warm) in controllers.items():
        start = time.perf_counter()
        loops[label] = tick.lower(plant.first, 0.0, warm).compile(), warm
        firsts[label] = time.perf_counter() - start
    runs = [{label: closed_loop(plant, *loop) for label, loop in loops.items()} for _ in range(5)]
    # Each tick's least time in five runs, so that the worst is the solver's and not the machine's.
    times = {label: np.min([run[label][1] for run in runs], axis=0) for label in loops}
    scanned = {label: seconds_in_scan(plant, *pair) for label, pair in controllers.items()}
    for label, seconds in times.items():
        yield {
            "plant": name,
            "controller": label,
            "cost, % over converged": 100 * (runs[0][label][0] / runs[0]["converged"][0] - 1),
            "median tick, µs": 1e6 * float(np.median(seconds)),
            "worst": 1e6 * float(seconds.max()),
            "median, for Fatrop's 1": float(np.median(seconds) / np.median(times["Fatrop, warm"])),
            "mean in a scan, µs": 1e6 * scanned.get(label, np.nan),
            "first call, s": firsts[label],
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["transcription", *PLANTS])
    names = parser.parse_args().names
    timing.use_one_core()
    jax.config.update("jax_enable_x64", True)
    for name in names:
        print_table(transcription() if name == "transcription" else ticks(name))


if __name__ == "__main__":
    main()
