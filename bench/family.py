"""A family of problems, written once for JAX and CasADi. An instance is three numbers."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from bench.ops import Model, Ops


@dataclasses.dataclass(frozen=True, eq=False)
class Family:
    model: Callable[[Ops, Any, Any], Model]
    x0: np.ndarray
    instances: int
    peers: tuple[str, ...]  # beside IPOPT; those left out fail here or are far slower
    bounds: tuple[np.ndarray, np.ndarray] | None = None
    hopeless: tuple[float, float, float] | None = None  # added to an instance, makes it infeasible
    row_order: np.ndarray | None = None  # of the equalities and inequalities, for staged Fatrop


def draw(instances: int, seed: int) -> np.ndarray:
    """Instances from [-1, 1]³. A smaller batch is the beginning of a larger one."""
    return np.random.default_rng(seed).uniform(-1, 1, (instances, 3))
