"""The regularisation δ in H = W + δ I, which has two jobs.

It corrects the inertia, as in IPOPT, when W is not positive definite along the active rows. And a
floor under it shortens the steps, as in the Levenberg-Marquardt method, after the line search has
had to. Either spoils fast convergence, so δ is zero wherever neither is needed.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.sqp.model import Model
from jaxsqp.xla.lanes import epsilon, norm_inf, ratio


class Regularisation(NamedTuple):
    """In the objective's unit."""

    floor: Array
    correction: Array  #: the last δ that the inertia asked for
    indefinite: Array  #: whether the last subproblem did ask for one

    def at(self, model: Model, at_rest: Array, doubted: Array) -> "Regularisation":
        """For the subproblem at a point. At one that is at rest, a floor could hide a saddle."""
        parameters, eps = model.parameters, epsilon(self.floor)
        curved = norm_inf(model.row_sums) > 0
        margin = jnp.where(doubted & curved, parameters.refining_margin, parameters.flat_margin)
        least = margin.astype(self.floor.dtype) * eps * norm_inf(model.gradient)
        least = 0 * least if model.instances.options.real_time else least
        # A convex QP can have a wrong inertia only by rounding, and is solved only if δ stays tiny.
        first = eps**0.5 if model.instances.quadratic else parameters.first_regularisation
        first = parameters.regularisation_decrease * first * model.hessian_norm
        enough = parameters.regularisation_increase * model.hessian_norm  # W may have shrunk
        last = jnp.minimum(self.correction, enough)
        return self._replace(
            floor=jnp.maximum(jnp.where(at_rest, 0, self.floor), least),
            correction=jnp.where(last > 0, last, first),
        )

    def curves_down(self, model: Model) -> Array:
        """Whether the last subproblem needed more δ than rounding explains."""
        rounding = 2 * epsilon(self.floor) ** 0.5 * model.hessian_norm
        return self.indefinite & (self.correction > rounding)

    def above(self, delta: Array, model: Model) -> Array:
        """The δ to try after this one. Past the last correction it leaps towards the size of W."""
        leap = jnp.where(delta > self.correction, jnp.sqrt(delta * model.hessian_norm), 0)
        least = self.correction / model.parameters.regularisation_decrease
        delta = jnp.maximum(
            jnp.maximum(model.parameters.regularisation_increase * delta, least), leap
        )
        return rounded_up(delta) if model.instances.options.real_time else delta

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
        self, model: Model, curvature: Array, share: Array, short: Array, error: Array
    ) -> "Regularisation":
        """After a step that was this `share` of the first one tried.

        If it was `short`, the floor rises to a fraction of the merit function's own `curvature`,
        so that the next step is a few times as long as this one turned out to be. If it was whole,
        the floor falls by the relative `error` of the merit function's model, as in Nielsen's rule.
        """
        parameters, increase = model.parameters, model.parameters.regularisation_increase
        most = jnp.maximum(model.hessian_norm, model.gradient_scale) / epsilon(share) ** 0.5
        wanted = jnp.where(share > 0, curvature / increase, 2 * curvature)
        raised = jnp.minimum(jnp.maximum(increase * self.floor, wanted), most)
        limits = parameters.least_floor_decrease, parameters.most_floor_decrease
        decrease = jnp.clip(ratio(parameters.model_error, error, jnp.inf), *limits)
        kept = jnp.where(share == 1, self.floor / decrease, self.floor)
        return self._replace(floor=jnp.where(short, raised, kept))


def rounded_up(sizes: Array) -> Array:
    """To a power of two, times a factor that keeps round numbers away from the jumps."""
    return jnp.exp2(jnp.ceil(jnp.log2(sizes) - 0.3) + 0.3)
