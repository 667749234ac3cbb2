"""How a solve ended, once the error of its finite differences is allowed for."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jaxsqp.adapters.scipy_host import Host
from jaxsqp.adapters.scipy_traced import Function
from jaxsqp.api.solution import Solution
from jaxsqp.options import Options
from jaxsqp.status import Status

FINEST = 1e-7  #: the tightest `tol` that is asked of finite differences
_COARSEST = 1e-3  #: a gradient with a larger relative error proves nothing by itself
_SHARE = 1e-2  #: differences cannot place a minimiser more finely than this share of their step


def verdict(
    solution: Solution,
    gradient: np.ndarray,
    terms: Mapping[str, tuple[Function, np.ndarray]],
    host: Host,
    options: Options,
) -> Status:
    """Noise may pass the solver's test by chance, or stall it at what is in fact the answer.

    `terms` has each function of the Lagrangian by name, with its multipliers.
    """
    status = Status(int(solution.status))
    if not host.differences or status not in (
        Status.SUCCESS,
        Status.STALLED,
        Status.PRECISION_LIMIT,
    ):
        return status
    parts = [np.abs(terms[name][1]) @ [d.error, d.bend] for name, d in host.differences.items()]
    error, bend = np.sum(parts, axis=0)
    slope = np.abs(gradient).max()
    if not np.all(error <= np.maximum(_SHARE * bend, _COARSEST * max(1, slope))):
        return Status.STALLED
    if status == Status.SUCCESS:
        return status

    def lagrangian(x: jax.Array) -> jax.Array:
        return jnp.hstack([weights * function(x) for function, weights in terms.values()]).sum()

    residual = host.check(jax.grad(lagrangian)(solution.x))
    residual += solution.multipliers.upper - solution.multipliers.lower
    allowed = 10 * error + _SHARE * bend + FINEST * slope
    solved = (
        np.all(np.abs(residual) <= allowed)
        and solution.residuals.complementarity <= allowed @ np.abs(solution.x)
        and solution.residuals.violation <= (options.feasibility_tol or 1e-8)
    )
    return Status.SUCCESS if solved else status
