"""QPs that have no solution, whose steps would carry x to where rounding hides the reason.

If it is unbounded along a flat direction, x follows that only as fast as δ allows. But the step
shows it, as in OSQP: it is a *ray*, which descends, is not curved by W, and nears no row.
"""

import jax.numpy as jnp
from jax import Array

from jaxsqp.linalg.matrices import ROUNDING
from jaxsqp.sqp.diagnosis import Verdict
from jaxsqp.sqp.merit import Merit
from jaxsqp.sqp.model import Model
from jaxsqp.sqp.qp.subproblem import QPStep
from jaxsqp.sqp.state import SolverState
from jaxsqp.sqp.stopping import Assessment
from jaxsqp.status import Status
from jaxsqp.xla.lanes import branch, dot, epsilon, every, norm_inf, where


def checked(
    merit: Merit, point: Assessment, verdict: Verdict, step: QPStep, state: SolverState
) -> Verdict:
    """End the solve on a ray, but only once a first phase has shown that the rows can hold."""
    model, d, status, phase = merit.model, step.direction, verdict.status, state.phase
    if not model.instances.quadratic:
        return verdict
    flat = verdict.moving & ~verdict.probing & ~model.restoring & point.feasible
    flat &= 2 * jnp.abs(merit.curvature) < -dot(model.gradient, d)
    ray = flat & branch(flat, lambda: _is_ray(model, d, merit.curvature), flat)
    status, trapped = jnp.where(ray, int(Status.UNBOUNDED), status), verdict.trapped
    if phase is not None:
        trapped = (status == Status.UNBOUNDED) | ((status == Status.STALLED) & model.restoring)
        trapped &= (phase.restarts == 0) & ~verdict.at_limit & state.running
    status = jnp.where(trapped, int(Status.RUNNING), status)
    return verdict._replace(status=status, moving=verdict.moving & ~ray & ~trapped, trapped=trapped)


def _is_ray(model: Model, d: Array, curvature: Array) -> Array:
    """But for rounding. An LP's step never counts: it is so long that x diverges at once."""
    eps, size, magnitudes = epsilon(d), norm_inf(d), model.system.matrices.map(jnp.abs)
    approach = where(model.absent, 0, model.excess(model.system.rows_times(d)))
    terms = model.system.rows.stack(magnitudes.jacobian_times(jnp.abs(d)), 0 * d, 0 * d)
    noise = ROUNDING * eps * size
    free = every(approach <= eps**model.parameters.ray_power * terms + noise * model.norms)
    bent = magnitudes.hessian_times(jnp.abs(d))
    flat = (
        jnp.abs(curvature)
        < eps**model.parameters.flat_power * dot(jnp.abs(d), bent)
        + norm_inf(model.row_sums) * noise**2
    )
    slopes = dot(jnp.abs(model.gradient * d) + bent * jnp.abs(model.x) / model.variable_units, 1)
    slope, most = dot(model.gradient, d), jnp.abs(curvature) + eps * dot(jnp.abs(d), bent)
    # An ill-conditioned sum of squares looks just as flat, but cannot be shown to fall below zero.
    below_zero = slope**2 > 4 * most * model.cost()
    return free & flat & below_zero & (slope < -2 * eps * slopes)
