"""The regularisation δ in H = W + δ I, which has two jobs.

It corrects the inertia, as in IPOPT, when W is not positive definite along the active rows. And a
floor under it shortens the steps, as in the Levenberg-Marquardt method, after the line search has
had to. Either spoils fast convergence, so δ is zero wherever neither is needed.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.sqp.model import Model
from jaxsqp.xla.lanes import dot, epsilon, largest, ratio

DECREASE = 10  #: from one iteration to the next
INCREASE = 3  #: from one factorisation to the next, and of the floor after a short step
FIRST_CORRECTION = 1e-2  #: relative to the size of W
SHORT_STEP = 0.3  #: a step that was cut to this share raises the floor
#: Rounding in the gradient moves x along a flat direction by at most a unit over this.
FLAT_MARGIN = 1e3
#: The same for a step that is to make x accurate. Beside a huge gradient, that δ would outweigh W.
REFINING_MARGIN = 10


class Regularisation(NamedTuple):
    """In the objective's unit."""

    floor: Array
    correction: Array  #: the last δ that the inertia asked for
    indefinite: Array  #: whether the last subproblem did ask for one

    def at(self, model: Model, stationary: Array, refining: Array) -> "Regularisation":
        """For the subproblem at a point. At a stationary one, a floor could hide a saddle."""
        margin = jnp.where(refining & (largest(model.row_sums) > 0), REFINING_MARGIN, FLAT_MARGIN)
        least = margin.astype(self.floor.dtype) * epsilon(self.floor) * model.slope
        # A convex QP can have a wrong inertia only by rounding, and is solved only if δ stays tiny.
        first = epsilon(self.floor) ** 0.5 if model.quadratic else FIRST_CORRECTION
        return self._replace(
            floor=jnp.maximum(jnp.where(stationary, 0, self.floor), least),
            correction=jnp.where(
                self.correction > 0, self.correction, DECREASE * first * model.curvature
            ),
        )

    def above(self, delta: Array, model: Model) -> Array:
        """The δ to try after this one. Past the last correction it leaps towards the size of W."""
        leap = jnp.where(delta > self.correction, jnp.sqrt(delta * model.curvature), 0)
        return jnp.maximum(jnp.maximum(INCREASE * delta, self.correction / DECREASE), leap)

    def after_qp(self, posed: "Regularisation", delta: Array, cycled: Array) -> "Regularisation":
        """After a subproblem that was `posed` so, and ended with this δ.

        Once the faces have `cycled`, δ must suit every face at once, and is far more than the last
        one needs. If that keeps happening, a floor just below it lets the next step be found from
        face to face again.
        """
        indefinite = delta > posed.floor
        floor = jnp.where(cycled & indefinite & self.indefinite, delta, self.floor)
        return Regularisation(floor, jnp.where(indefinite, delta, self.correction), indefinite)

    def after_search(
        self, model: Model, direction: Array, bend: Array, length: Array, share: Array
    ) -> "Regularisation":
        """After a step of this `length`, which is that `share` of the first one tried.

        The merit function's own curvature along d was about `bend / (length ‖d‖²)`. A floor of a
        fraction of that makes the next step a few times as long as this one turned out to be.
        """
        curvature = ratio(bend, dot(direction, direction))
        curvature = jnp.where(length > 0, ratio(curvature, INCREASE * length), 2 * curvature)
        most = jnp.maximum(model.curvature, model.gradient_scale) / epsilon(length) ** 0.5
        raised = jnp.minimum(jnp.maximum(INCREASE * self.floor, curvature), most)
        kept = jnp.where(share == 1, self.floor / DECREASE, self.floor)
        return self._replace(floor=jnp.where(share <= SHORT_STEP, raised, kept))
