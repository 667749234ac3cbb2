"""Feasibility restoration: when the violation stops falling, minimise it alone for a while.

The objective becomes ½ ‖violation‖², and the subproblem that of Levenberg and Marquardt. In the
dual that is the same QP with no gradient, no radius and ν = 1, so that each multiplier is its
row's linearised violation. Bounds, and linear rows that hold, stay hard. Close to a stationary
point W gets the curvature of the rows too, which tells a local minimum quickly.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.sqp.instances import Instances
from jaxsqp.sqp.model import Model
from jaxsqp.sqp.penalty import first_penalty
from jaxsqp.sqp.qp.region import Region
from jaxsqp.sqp.regularisation import Regularisation
from jaxsqp.sqp.state import Phase, SolverState
from jaxsqp.sqp.stopping import Assessment
from jaxsqp.xla.lanes import Mask, epsilon, norm_inf, select, where


def hessian_weights(instances: Instances, state: SolverState) -> tuple[Array, Array]:
    """Factors for the multipliers that go into W, and for W itself.

    Restoration wants the Hessian of λᵀc alone. It drowns that of f in huge multipliers, so that
    the derivatives need no second program. BFGS and Gauss-Newton have no such Hessian to give.
    """
    phase, one = state.phase, jnp.ones_like(state.scales.objective)
    if phase is None:
        return one, one
    violation = jnp.clip(phase.mark, instances.parameters.nearly_feasible, 1)
    huge = state.scales.objective / epsilon(one) / violation
    inside = jnp.where(phase.newton, huge, 0)
    curved = state.hessian.secant is None and instances.options.hessian != "gauss-newton"
    outside = jnp.where(phase.newton & curved, 1 / huge, 0)
    return select(phase.restoring, (inside, outside), (one, one))


def model(usual: Model, phase: Phase | None) -> Model:
    """Without the objective. A multiplier is then a violation, and rows of unit length set ‖W‖."""
    if phase is None:
        return usual
    violation = jnp.maximum(norm_inf(usual.violations(usual.values)), epsilon(usual.x))
    restoring, norm = phase.restoring, jnp.maximum(norm_inf(usual.row_sums), 1)
    return usual._replace(
        restoring=restoring,
        objective_weight=(~restoring).astype(violation.dtype),
        gradient=jnp.where(restoring, 0, usual.gradient),
        gradient_scale=jnp.where(restoring, violation, usual.gradient_scale),
        hessian_norm=jnp.where(restoring, norm, usual.hessian_norm),
    )


def region(model: Model, point: Assessment, phase: Phase | None, usual: Region) -> Region:
    """Λ for the step, which need not relax any row, and leaves the soft ones out."""
    if phase is None:
        return usual
    holds = model.linear & (model.excess(model.values) <= point.allowance)
    holds &= ~is_first_phase(model, phase)  # so that its least violation is unique
    squared = model.restoring & ~(holds | model.system.rows.is_bound | model.soft)
    radius = where(model.soft | model.absent, 0.0, jnp.inf)
    return usual._replace(
        shift=jnp.where(model.restoring, 0, usual.shift),
        radius=jnp.where(model.restoring, radius, usual.radius),
        in_ball=usual.in_ball & ~model.restoring,
        nu=squared.astype(model.x.dtype),
    )


def is_first_phase(model: Model, phase: Phase) -> Mask:
    """Whether this is a QP that has started again, to find if its rows can hold."""
    return phase.restarts > 0 if model.instances.quadratic else np.False_


def next_phase(
    model: Model, point: Assessment, state: SolverState, full: Array, may_begin: Mask
) -> SolverState:
    """The state after a step from this point, in the other phase if it is time to change.

    A `full` step satisfied the linearised rows, so it does not count as a wait for the violation.
    """
    if (last := state.phase) is None:
        return state
    parameters, infeasibility = model.parameters, point.here.infeasibility
    near = infeasibility < parameters.nearly_feasible
    fell = (infeasibility <= parameters.violation_decrease * last.mark) | near
    waiting = jnp.where((fell | (full & may_begin)) & ~last.restoring, 0, last.waiting + 1)
    elastic = (state.penalty.relaxed >= parameters.most_relaxed) & ~fell
    crawling = ~point.feasible & (elastic | (waiting >= parameters.most_waiting))
    # It also resets the multipliers, and large ones may be all that holds a feasible point back.
    # Growing ones get one fresh start. If they grow again, the problem has none.
    idle = jnp.maximum(state.counters.idle, jnp.where(last.retries > 0, 0, state.counters.growing))
    retry = (idle >= parameters.most_idle) & (last.retries < parameters.most_retries)
    large = point.relative_multipliers > parameters.large_multipliers
    retry &= may_begin & ~last.restoring & (~point.feasible | large)
    ends = (infeasibility <= parameters.restored * last.mark) & ~is_first_phase(model, last)
    ends |= point.feasible
    restoring = jnp.where(last.restoring, ~ends, retry | (may_begin & crawling))
    mark = jnp.where(fell & ~last.restoring, jnp.where(near, jnp.inf, infeasibility), last.mark)
    slow = waiting >= parameters.longest_gauss_newton
    large_residual = point.distance > jnp.where(slow, 1, parameters.newton_distance)
    phase = Phase(
        restoring=restoring,
        newton=last.restoring & restoring & large_residual,
        mark=jnp.where(restoring != last.restoring, infeasibility, mark),
        waiting=jnp.where(restoring != last.restoring, 0, waiting),
        retries=last.retries + retry,
        restarts=last.restarts,
    )
    return select(restoring != last.restoring, _switched(model, state), state)._replace(phase=phase)


def _switched(model: Model, state: SolverState) -> SolverState:
    """The state at the start of the other phase, which has an objective of its own.

    The radius alone is kept, and raised to the multipliers, so that the merit function does not
    at once give up the feasibility that was restored.
    """
    nothing, zero = jnp.zeros_like(state.multipliers), jnp.zeros_like(state.origin.objective)
    multipliers = jnp.where(model.restoring, 0, norm_inf(state.multipliers * model.row_units))
    radius = jnp.maximum(state.penalty.radius, multipliers)
    violation = jnp.minimum(norm_inf(model.violations(model.values)), 1)
    objective = jnp.maximum(state.scales.objective, jnp.abs(model.at_x.objective))
    objective = 0 * objective if model.instances.quadratic else objective  # its model is exact
    floor = model.parameters.phase_damping * jnp.where(model.restoring, objective, violation)
    return state._replace(
        multipliers=nothing,
        penalty=first_penalty(model.instances.options, nothing)._replace(radius=radius),
        regularisation=Regularisation(floor, zero, zero > 0),
        counters=state.counters._replace(least_error=zero + jnp.inf, idle=zero, growing=zero),
    )
