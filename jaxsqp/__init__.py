"""A solver for smooth constrained problems that works under `jit`, `vmap` and `grad`."""

from jaxsqp import control
from jaxsqp.adapters.optax import keep_feasible
from jaxsqp.adapters.plot import plot_convergence, plot_path
from jaxsqp.adapters.scipy.method import scipy_method
from jaxsqp.api.best import best
from jaxsqp.api.explain import explain
from jaxsqp.api.least_squares import least_squares
from jaxsqp.api.minimize import minimize
from jaxsqp.api.sharding import sharded_vmap
from jaxsqp.api.solution import History, Multipliers, Solution
from jaxsqp.api.stepping import State, init, step
from jaxsqp.options import Options, Sparsity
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
    "best",
    "control",
    "explain",
    "init",
    "keep_feasible",
    "least_squares",
    "minimize",
    "plot_convergence",
    "plot_path",
    "scipy_method",
    "sharded_vmap",
    "step",
]
