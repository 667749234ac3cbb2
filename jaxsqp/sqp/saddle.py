"""A way down from a maximum or a saddle, which first-order tests would take for a solution.

If W curves down along the active rows, the inertia asks for a δ just above its most negative
eigenvalue. A perturbation t added to the gradient then gives the direction -(W + δ I)⁻¹ t, so that
taking each t from the last direction is inverse iteration, within the constraints. Such a *probe*
leaves x where it is unless the merit function really falls.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.sqp.diagnosis import Verdict
from jaxsqp.sqp.merit import Merit
from jaxsqp.sqp.model import Model
from jaxsqp.sqp.qp.subproblem import QPStep
from jaxsqp.sqp.regularisation import Regularisation
from jaxsqp.sqp.search import Trial
from jaxsqp.sqp.state import SolverState
from jaxsqp.xla.lanes import Mask, epsilon, norm_inf, ratio, select


def irregular(like: Array) -> np.ndarray:
    """A vector in [-1, 1] to which no symmetry of a problem makes the wanted one orthogonal."""
    return np.cos(np.arange(1, len(like) + 1)[:, None] ** 2).astype(like.dtype)


def perturbation(model: Model, state: SolverState, verdict: Verdict) -> Array:
    """What is added to the gradient: in a probe, enough for a step of about one unit.

    After a wrong inertia any other step gets a small push, as in inexact Newton. From a symmetric
    start x would else keep its symmetry, and δ would make it crawl to the saddle. Each step
    multiplies the push by δ / (δ + the least eigenvalue). A larger one switches the nearly
    degenerate bounds of a bang-bang control.
    """
    last, direction, probes = state.regularisation, state.last_step.direction, state.counters.probes
    size, parameters = norm_inf(direction), model.parameters
    noise = (-parameters.probe_decrease) ** probes * irregular(direction)
    probe = jnp.where(last.indefinite, last.correction / 2, 0) * -(ratio(direction, size) + noise)
    # Only the part of the error that δ left counts. The rest may be rounding in the multipliers.
    error = jnp.minimum(
        norm_inf(model.lagrangian_gradient(model.multipliers)), last.correction * size
    )
    push = jnp.where(last.curves_down(model), parameters.symmetry_push * error, 0)
    return jnp.where(verdict.probing & ~verdict.doubted, probe, push * irregular(direction))


def merit_of_probe(merit: Merit, step: QPStep, probing: Array) -> Merit:
    """The same function, which along a probe must fall by its curvature, and beyond doubt."""
    doubt = merit.noise + epsilon(merit.noise) ** 0.5 * merit.model.hessian_norm
    bend = merit.curvature / 2
    probe = merit._replace(
        slope=0 * bend,
        bend=bend,
        noise=-doubt,
        descends=bend < 0,
        shortest=jnp.maximum(merit.shortest, jnp.sqrt(doubt / -bend)),
        longest_correction=jnp.full_like(bend, jnp.inf),  # a fall may show only along the curve
    )
    return select(probing, probe, merit)


def after_probe(
    last: SolverState, moved: SolverState, tested: Regularisation, trial: Trial, probing: Array
) -> SolverState:
    """What a probe keeps of the state that a step would have `moved` to."""
    rejected, counters, step = probing & (trial.length == 0), last.counters, last.last_step
    unperturbed = probing & ~last.regularisation.indefinite  # so its direction is only rounding
    return moved._replace(
        multipliers=select(rejected, last.multipliers, moved.multipliers),
        last_step=moved.last_step._replace(
            direction=select(unperturbed, step.direction, moved.last_step.direction),
            length=select(rejected, step.length, moved.last_step.length),
        ),
        regularisation=select(probing, tested, moved.regularisation),
        counters=moved.counters._replace(
            idle=select(rejected, counters.idle, moved.counters.idle),
            growing=jnp.where(rejected, 0, moved.counters.growing),
            rough=select(probing, jnp.maximum(counters.rough - 1, 0), moved.counters.rough),
            probes=jnp.where(rejected, counters.probes + 1, 0),
        ),
        iterations=moved.iterations - rejected,
    )


def may_change_inertia(model: Model, trial: Trial, last: Array, multipliers: Array) -> Mask:
    """Whether a step and its new multipliers may give W another inertia than the one just seen."""
    if model.instances.quadratic:
        return np.False_
    m = model.system.rows.n_constraints
    change = jnp.where(model.linear, 0, multipliers - last) * model.row_units
    change = norm_inf(change[:m]) / model.gradient_scale
    return jnp.maximum(trial.distance, change) > model.parameters.large_change
