"""Whether x itself is accurate, which small residuals alone do not show.

They do not where large terms cancel, or where the problem is flat. So a stationary point is no
solution while Newton's step from it is long beside the variables' sizes. That step costs a
subproblem, and is computed only if an estimate from the last one leaves a doubt.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.sqp.merit import Merit
from jaxsqp.sqp.qp.subproblem import Solution
from jaxsqp.sqp.regularisation import Regularisation
from jaxsqp.sqp.search import Trial
from jaxsqp.sqp.sizes import Sizes
from jaxsqp.xla.lanes import dot, epsilon, largest, ratio, select

SHORT = 0.1  #: a step is short below this times √tol, relative to the variables' sizes
#: Towards a degenerate minimum at zero, or an infimum, Newton's steps never get short beside x.
#: So only this many are taken from points that are stationary already, or fewer for a loose `tol`.
MOST_REFINEMENTS, REFINEMENTS_A_DIGIT = 10, 2.5
#: With no curvature the rows alone hold x, and magnify their gaps by their condition number. That
#: of ten random rows is above this in a few cases of a hundred.
VERTEX_CONDITION = 1e3
#: x is zero below ε to this power times the least of its first scales, its `extent` and one.
ZERO_POWER = 0.7


class LastStep(NamedTuple):
    """What is known from the last subproblem, in the units of the model."""

    direction: Array
    curvature: Array  #: dᵀW d
    stride: Array  #: the longer of the last two directions, which bounds the error in x
    refinements: Array  #: how many steps have left a stationary point
    extent: Array  #: the largest magnitude that x has had, in the user's units, up to one


def next_step(
    last: LastStep,
    sizes: Sizes,
    before: Regularisation,
    posed: Regularisation,
    step: Solution,
    merit: Merit,
    trial: Trial,
    stationary: Array,
) -> LastStep:
    """After this trial. The regularisation from `before` was `posed` so for its subproblem."""
    model, probing, accepted = merit.model, merit.probing, trial.length > 0
    stride = largest(jnp.maximum(abs(step.direction), abs(last.direction)) / sizes.variables)
    # A step that a raised floor has held back says nothing of how far x is from a solution.
    held = (posed.floor == before.floor) & (posed.floor > epsilon(stride) * model.curvature)
    unperturbed = probing & ~before.indefinite  # so its direction is only rounding
    # A step that does not lower θ leaves no ground for doubt.
    in_vain = ~accepted | ((trial.share < 1) & (trial.change >= -merit.noise))
    refining = stationary & ~probing
    return LastStep(
        direction=select(unperturbed, last.direction, step.direction),
        curvature=merit.curvature,
        stride=jnp.where(probing & ~accepted, last.stride, jnp.where(held, jnp.inf, stride)),
        refinements=jnp.where(refining & in_vain, jnp.inf, last.refinements + refining),
        extent=jnp.clip(largest(model.x), last.extent, 1),
    )


def is_short(length: Array, tol: float) -> Array:
    """For a length relative to the variables' sizes."""
    return length <= SHORT * tol**0.5


def is_settled(
    sizes: Sizes, slope: Array, gradient: Array, gaps: Array, last: LastStep, tol: float
) -> Array:
    """Whether Newton's step need not be computed, given the objective's `slope`, and the
    Lagrangian's `gradient` beyond its rounding.

    The step must close the `gaps` of the rows. Along them, it is about the gradient over the
    curvature: that which the last step met, as in Barzilai and Borwein's method, or a variable's
    own if that is less.
    """
    size, own = sizes.variables, sizes.terms.curvatures * sizes.variables**2
    met = ratio(jnp.abs(last.curvature), dot(last.direction / size, last.direction / size))
    curvatures = jnp.where(own > 0, jnp.minimum(own, met), met)
    # An error that is far within the tolerance is what the least δ leaves where W is zero.
    errors = gradient * size
    counts = (errors > jnp.where(own > 0, 0, tol**1.5 * slope)) & (slope > 0)
    along = largest(jnp.where(counts, ratio(errors, curvatures, jnp.inf), 0))
    across = largest(ratio(gaps, sizes.rows))
    length = jnp.maximum(along, jnp.where(met > 0, across, VERTEX_CONDITION * across))
    most = jnp.minimum(MOST_REFINEMENTS, -REFINEMENTS_A_DIGIT * math.log10(tol))
    return is_short(length, tol) | (last.refinements >= most)


def is_at_zero(x: Array, first_scales: Array, last: LastStep) -> Array:
    """Whether all of x is below the floor, so that no step is long beside it."""
    return largest(ratio(x, jnp.minimum(first_scales, last.extent), 1)) <= epsilon(x) ** ZERO_POWER
