"""Compile a batch with XLA's GPU compiler, which needs no device, and count its kernels.

It needs `jax-cuda12-plugin`, `jax-cuda12-pjrt` and `nvidia-cuda-nvcc-cu12`, and JAX_PLATFORMS=cpu.
"""

import argparse
import functools
import re

import jax
import numpy as np
from jax.experimental import topologies

from bench import solvers
from bench.families import FAMILIES, select
from bench.tables import mib, print_table
from bench.timing import scratch_bytes
from bench.workers import Row

A100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_core: 167936
  shared_memory_per_block_optin: 166912 core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 2039040000000 l2_cache_size: 41943040 device_memory_size: 85100068864
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  cuda_compute_capability { major: 8 minor: 0 } driver_version: "12.9.0" runtime_version: "12.9.0"
}
platform_name: "CUDA" device_description_str: "a100" runtime_version { major: 12 minor: 9 }
"""
FREE = re.compile("parameter|constant|(get-)?tuple.*|bitcast|after-all|opt-barrier|add-dependency")


def kernels(text: str) -> np.ndarray:
    """Those in a compiled program, and those that run if each loop of unknown length is passed
    once and each conditional takes its shorter branch. A call of a library counts as one."""
    blocks = re.findall(r"^(ENTRY )?%([\w.\-]+) \(.*?\{\n(.*?)^\}", text, re.M | re.S)
    bodies = {name: body.splitlines() for _, name, body in blocks}

    def of_line(line: str) -> np.ndarray:
        operation = re.search(r"= (?:\(.*?\)|\S+) ([a-z][\w\-]*)\(", line)[1]
        if operation not in ("while", "conditional", "call"):
            return np.full(2, int(not FREE.fullmatch(operation)))
        parts = [of_block(name) for name in re.findall(r"%([\w.\-]+)", line) if name in bodies]
        if operation == "conditional":
            return np.array([sum(parts)[0], min(run for _, run in parts)])
        trips = re.search(r'known_trip_count":\{"n":"(\d+)', line)
        return parts[-1] * [1, int(trips[1])] if trips else sum(parts)

    def of_block(name: str) -> np.ndarray:
        return sum(map(of_line, bodies[name]))

    return of_block(next(name for entry, name, _ in blocks if entry))


def row(name: str, instances: int) -> Row:
    topology = topologies.get_topology_desc(platform="cuda", target_config=A100, topology="1x1x1")
    sharding = jax.sharding.SingleDeviceSharding(topology.devices[0])
    solve = jax.jit(jax.vmap(functools.partial(solvers.answer, FAMILIES[name])))
    lowered = solve.lower(jax.ShapeDtypeStruct((instances, 3), np.float32, sharding=sharding))
    compiled = lowered.compile({"xla_gpu_autotune_level": 0})
    held, run = map(int, kernels(compiled.as_text()))
    scratch = mib(scratch_bytes(compiled))
    return {"family": name, "kernels": held, "in an easy iteration": run, "scratch, MiB": scratch}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*")
    parser.add_argument("--instances", type=int, default=1024)
    cli = parser.parse_args()
    print_table(row(name, cli.instances) for name in select(cli.families, FAMILIES))


if __name__ == "__main__":
    main()
