"""A solver for smooth constrained problems that works under `jit`, `vmap` and `grad`."""

from jaxsqp.api import State, init, minimize, step
from jaxsqp.options import Options, Sparsity
from jaxsqp.sharding import sharded_vmap
from jaxsqp.solution import History, Multipliers, Solution
from jaxsqp.status import SolveError, Status

__all__ = [
    "History",
    "Multipliers",
    "Options",
    "Solution",
    "SolveError",
    "Sparsity",
    "State",
    "Status",
    "init",
    "minimize",
    "sharded_vmap",
    "step",
]
