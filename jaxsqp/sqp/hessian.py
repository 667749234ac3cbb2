"""Which second derivatives go into W: Gauss-Newton's far from a solution, and Newton's near one.

Large residuals, and the multipliers that a violated soft row drives up, weigh the curvature of
their rows so heavily that W is indefinite, and δ must then hold every variable back. With those
rows linearised, W is as convex as the objective.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.sqp import bfgs, restoration
from jaxsqp.sqp.instances import Derivatives, Instances
from jaxsqp.sqp.merit import Merit
from jaxsqp.sqp.model import Model
from jaxsqp.sqp.qp.subproblem import QPStep
from jaxsqp.sqp.search import Trial
from jaxsqp.sqp.state import Hessian, SolverState
from jaxsqp.xla.lanes import Mask, epsilon, norm_inf


def first_hessian(instances: Instances, x: Array) -> Hessian:
    """A cold start leaves out the curvature of residuals, and of the rows if any is soft."""
    no, options = jnp.zeros_like(x[0], bool), instances.options
    adapts = options.hessian != "gauss-newton" and not options.real_time
    soft = instances.cold and instances.weights is not None and not instances.linear.all()
    secant = bfgs.no_secant(x, options.hessian == "lbfgs") if options._secant else None
    residuals, constraints = (
        no if adapts and kind else None for kind in (instances.gauss_newton, soft)
    )
    return Hessian(residuals, constraints, secant)


def evaluate(instances: Instances, state: SolverState) -> tuple[Derivatives, Array]:
    """The derivatives at x, and the factor that makes their Hessian that of the model."""
    inside, outside = restoration.hessian_weights(instances, state)
    if state.hessian.has_constraints is not None:
        inside = jnp.where(state.hessian.has_constraints, inside, 0)
    multipliers = inside * state.multipliers[: instances.rows.n_constraints]
    return instances.derivatives(state.x, multipliers, state.hessian.has_residuals), outside


def damped(model: Model, state: SolverState) -> SolverState:
    """Make Gauss-Newton's first step from a cold start that of Levenberg and Marquardt."""
    instances = model.instances
    if not (instances.cold and instances.gauss_newton) or instances.options.real_time:
        return state
    damping = model.parameters.gauss_newton_damping * norm_inf(model.gradient)
    floor = jnp.where(state.iterations == 0, damping, state.regularisation.floor)
    return state._replace(regularisation=state.regularisation._replace(floor=floor))


def next_hessian(
    last: Hessian, step: QPStep, merit: Merit, trial: Trial, multipliers: Array, probing: Array
) -> tuple[Hessian, Mask]:
    """The choice after this step, and whether what W left out of it may hide a saddle."""
    model, (residuals, constraints, secant) = merit.model, last
    hidden: Mask = np.False_
    if residuals is not None:
        # A sum of squares cannot fall below zero, and a probe must show a fall of this much.
        objective = model.at_x.objective
        noticeable = objective + trial.change > epsilon(model.x) ** 0.5 * model.hessian_norm
        hidden = ~residuals & noticeable
        residuals = (-trial.change < model.parameters.gauss_newton_gain * objective) | probing
    if constraints is not None:
        hidden |= ~constraints
        violated = norm_inf(jnp.where(model.soft & ~step.active, step.multipliers, 0)) > 0
        long = norm_inf(step.direction) > model.parameters.linearised_step
        # The change is for good: a return to linearised rows can double the iterations.
        constraints |= ~(violated & long) | probing
    if secant is not None:
        # In restoration too: W is then not used, but the secant is one of a Lagrangian still.
        secant = bfgs.next_secant(secant, model, multipliers)
    return Hessian(residuals, constraints, secant), hidden
