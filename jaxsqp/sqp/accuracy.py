"""Whether x itself is accurate, which small residuals alone do not show.

They do not where large terms cancel, or where the problem is flat. So a stationary point is no
solution while Newton's step from it is long beside the variables' sizes. That step costs a
subproblem, and is computed only if an estimate from the last one leaves a doubt.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxsqp.sqp.merit import Merit
from jaxsqp.sqp.model import Model
from jaxsqp.sqp.qp.subproblem import QPStep
from jaxsqp.sqp.regularisation import Regularisation
from jaxsqp.sqp.search import Trial
from jaxsqp.sqp.sizes import Sizes
from jaxsqp.sqp.state import LastStep, SolverState
from jaxsqp.xla.lanes import dot, epsilon, every, norm_inf, ratio


def next_step(
    state: SolverState,
    sizes: Sizes,
    posed: Regularisation,
    step: QPStep,
    merit: Merit,
    trial: Trial,
    refining: Array,
) -> LastStep:
    """After this trial, along a step that was `posed` with that regularisation."""
    last, model, eps = state.last_step, merit.model, epsilon(state.x)
    length = norm_inf(jnp.maximum(abs(step.direction), abs(last.direction)) / sizes.variables)
    # A step that δ has held back says nothing of how far x is from a solution.
    raised = (posed.floor == state.regularisation.floor) | (step.delta > posed.floor)
    held = raised & (step.delta > eps * model.hessian_norm)
    # A step that does not lower θ leaves no ground for doubt.
    in_vain = (trial.length == 0) | ((trial.share < 1) & (trial.change >= -merit.noise))
    return LastStep(
        direction=step.direction,
        curvature=merit.curvature,
        length=jnp.where(held, jnp.inf, length),
        refinements=jnp.where(refining & in_vain, jnp.inf, last.refinements + refining),
        extent=jnp.clip(norm_inf(model.x), last.extent, 1),
    )


def is_short(model: Model, length: Array) -> Array:
    """For a length relative to the variables' sizes."""
    return length <= model.parameters.short_newton_step * model.tolerances[0] ** 0.5


def is_settled(
    model: Model, last: LastStep, sizes: Sizes, slope: Array, gradient: Array, gaps: Array
) -> Array:
    """Whether Newton's step need not be computed, given the objective's `slope`, and the
    Lagrangian's `gradient` beyond its rounding.

    The step must close the `gaps` of the rows. Along them, it is about the gradient over the
    curvature: that which the last step met, as in Barzilai and Borwein's method, or a variable's
    own if that is less.
    """
    parameters, (tol, _) = model.parameters, model.tolerances
    size, own = sizes.variables, sizes.terms.diagonal * sizes.variables**2
    met = ratio(jnp.abs(last.curvature), dot(last.direction / size, last.direction / size))
    curvatures = jnp.where(own > 0, jnp.minimum(own, met), met)
    # An error that is far within the tolerance is what the least δ leaves where W is zero.
    errors = gradient * size
    counts = (errors > jnp.where(own > 0, 0, tol**1.5 * slope)) & (slope > 0)
    along = norm_inf(jnp.where(counts, ratio(errors, curvatures, jnp.inf), 0))
    across = norm_inf(ratio(gaps, sizes.rows))
    length = jnp.maximum(along, jnp.where(met > 0, across, parameters.vertex_condition * across))
    digits = -math.log10(tol)
    most = jnp.minimum(parameters.most_refinements, parameters.refinements_per_digit * digits)
    return is_short(model, length) | (last.refinements >= most)


def is_at_zero(model: Model, state: SolverState) -> Array:
    """Whether all of x is below the floor, so that no step is long beside it."""
    least = jnp.minimum(state.origin.scales, state.last_step.extent)
    return every(
        (abs(state.x) <= epsilon(least) ** model.parameters.zero_power * least) & (least > 0)
    )
