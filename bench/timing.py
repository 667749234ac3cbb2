"""Timing on one core, in turns."""

import os
import platform
import time
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple, TypeVar

import jax

Key = TypeVar("Key", bound=Hashable)
_TURN = 0.1  # seconds; a shorter call is repeated


class Timed(NamedTuple):
    seconds: float
    result: Any


def use_one_core() -> None:
    """Call this before JAX computes anything, which is when it sizes its thread pool."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def hardware() -> str:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    device = jax.devices()[0].device_kind
    return f"JAX {jax.__version__}, float64, on {device} with {cores} {platform.machine()} core(s)"


def in_turns(calls: Mapping[Key, Callable[[], Any]], turns: int = 4) -> dict[Key, Timed]:
    """Each call's time in its best turn. They alternate, so that noise falls on all alike."""
    best: dict[Key, Timed] = {}
    for _ in range(turns):
        for key, call in calls.items():
            count, elapsed, start = 0, 0.0, time.perf_counter()
            while elapsed < _TURN:
                result = jax.block_until_ready(call())
                count, elapsed = count + 1, time.perf_counter() - start
            if key not in best or elapsed / count < best[key].seconds:
                best[key] = Timed(elapsed / count, jax.device_get(result))
    return best


def scratch_bytes(compiled: jax.stages.Compiled) -> int:
    """The memory that XLA sets aside beyond the inputs and outputs."""
    return compiled.memory_analysis().temp_size_in_bytes
