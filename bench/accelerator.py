"""Batches in float32 on each platform that JAX finds, beside qpax where the problem is a QP."""

import argparse
import functools
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np
from jax import Array

from bench import layer, solvers, timing
from bench.families import FAMILIES, layer_matrices, select
from bench.family import draw
from bench.tables import print_table, share
from bench.workers import Row

DEFAULT = "hs71", "layer", "mpc20", "portfolio", "quadrotor"


def contenders(name: str, instances: int) -> tuple[np.ndarray, dict[str, Callable[[Array], Array]]]:
    """The instances, and for each solver a function from one to its minimiser, or to NaN."""
    if name != "layer":
        answer = functools.partial(solvers.answer, FAMILIES[name])
        return draw(instances, 0), {"jaxsqp": lambda a: answer(a)[0]}
    random = np.random.default_rng(0)
    matrices = [matrix.astype(np.float32) for matrix in layer_matrices(random)]
    return 2 * random.normal(size=(instances, len(matrices[0]))), {
        "jaxsqp": lambda pull: layer.by_jaxsqp(pull, *matrices),
        "qpax": lambda pull: layer.by_qpax(pull, *matrices),
    }


def rows(name: str, instances: int, devices: Sequence[jax.Device]) -> Iterator[Row]:
    data, functions = contenders(name, instances)
    calls = {
        (solver, device): functools.partial(
            jax.jit(jax.vmap(function)), jax.device_put(data.astype(np.float32), device)
        )
        for solver, function in functions.items()
        for device in devices
    }
    timed = timing.in_turns(calls)
    for (solver, device), (seconds, x) in timed.items():
        yield {
            "family": name,
            "instances": instances,
            "solver": solver,
            "device": device.device_kind,
            "answered": share(np.isfinite(x).all(axis=1)),
            "µs each": 1e6 * seconds / instances,
            "speed, for jaxsqp's 1 on the CPU": timed["jaxsqp", devices[0]].seconds / seconds,
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*")
    parser.add_argument("--instances", type=int, nargs="+", default=[1024, 16384])
    cli = parser.parse_args()
    devices = list(dict.fromkeys([jax.devices("cpu")[0], jax.devices()[0]]))
    names = select(cli.families, DEFAULT)
    print_table(
        row for name in names for size in cli.instances for row in rows(name, size, devices)
    )


if __name__ == "__main__":
    main()
