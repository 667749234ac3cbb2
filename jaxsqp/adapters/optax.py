"""An optax transformation that keeps parameters feasible."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxsqp.adapters.optax_rounding import rounded_move
from jaxsqp.api.minimize import minimize
from jaxsqp.api.solution import Multipliers, PyTree, Solution
from jaxsqp.options import Options
from jaxsqp.status import Status

if TYPE_CHECKING:
    import optax

_DEFAULT = Options()


class KeepFeasibleState(NamedTuple):
    """The state of `keep_feasible`.

    Attributes:
        multipliers: Those of the last projection that succeeded, which start the next.
        status: How the last projection ended, as a value of `Status`. At first, `SUCCESS`.
        iterations: How many iterations it took.
        failures: How many projections have failed so far.
    """

    multipliers: Multipliers
    status: Array
    iterations: Array
    failures: Array


def keep_feasible(
    *,
    eq: Callable[[PyTree], PyTree] | None = None,
    ineq: Callable[[PyTree], PyTree] | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    options: Options = _DEFAULT,
) -> "optax.GradientTransformation":
    """Change the updates so that the parameters land on the nearest feasible point.

    Put it last in an `optax.chain`. An update u becomes `x - params`, where x is a local
    minimiser of `‖x - (params + u)‖²` subject to the constraints. Each projection is
    warm-started from the last. The first parameters need not be feasible.

    The bounds hold exactly after `optax.apply_updates`. Only from outside a very narrow box can
    rounding leave no update that lands in it. The parameter then stops just short, the `status`
    is `PRECISION_LIMIT`, and the next updates close the gap.

    If a projection fails, its update is zero, so that feasible parameters stay feasible. The
    `KeepFeasibleState` says why in `status`, and counts it in `failures`. The transformations
    before this one still advance. To raise an error instead, pass `Options(throw=True)`.

    Args:
        eq: The equalities, `eq(params) = 0`. It returns a scalar, an array or a pytree.
        ineq: The inequalities, `ineq(params) <= 0`, likewise.
        bounds: `(lower, upper)`, each None, a scalar or shaped like the parameters.
        options: The `Options` of each projection.

    Returns:
        An `optax.GradientTransformation`, whose `update` needs `params`.

    Example:
        >>> import jax.numpy as jnp, jaxsqp, optax
        >>> on_circle = jaxsqp.keep_feasible(eq=lambda w: w @ w - 1)
        >>> optimizer = optax.chain(optax.sgd(1.0), on_circle)
        >>> params, gradient = jnp.array([1.0, 0.0]), jnp.array([-2.0, -4.0])
        >>> updates, state = optimizer.update(gradient, optimizer.init(params), params)
        >>> print(optax.apply_updates(params, updates).round(3))
        [0.6 0.8]
    """
    import optax

    def project(point: PyTree, params: PyTree, multipliers: Multipliers) -> Solution:
        # If constraints held the last step back, they will likely hold this one near `params`.
        # Otherwise the point itself is likely feasible, and then it comes back unchanged.
        held = jnp.any(_vector(multipliers) != 0)
        return minimize(
            lambda x: jnp.sum((_vector(x) - _vector(point)) ** 2) / 2,
            jax.tree.map(lambda old, new: jnp.where(held, old, new), params, point),
            eq=eq,
            ineq=ineq,
            bounds=bounds,
            multipliers=multipliers,
            options=options,
        )

    def init(params: PyTree) -> KeepFeasibleState:
        if not jax.tree.leaves(params):  # optax's utilities ask for this, to learn the layout
            rows = (None if function is None else jnp.zeros(0) for function in (eq, ineq))
            count = jnp.zeros((), jnp.int32)
            return KeepFeasibleState(Multipliers._make([*rows, params, params]), *[count] * 3)
        shapes = jax.eval_shape(project, params, params, Multipliers())
        first = KeepFeasibleState(shapes.multipliers, shapes.status, *[shapes.iterations] * 2)
        return jax.tree.map(jnp.zeros_like, first)

    def update(
        updates: PyTree, state: KeepFeasibleState, params: PyTree = None
    ) -> tuple[PyTree, KeepFeasibleState]:
        if params is None:
            raise ValueError(
                "keep_feasible needs the current parameters: call update(updates, state, params)."
            )
        if not jax.tree.leaves(params):
            return updates, state
        solution = project(optax.apply_updates(params, updates), params, state.multipliers)
        move, lands = rounded_move(params, solution.x, bounds)
        status = jnp.where(solution.success & ~lands, int(Status.PRECISION_LIMIT), solution.status)
        multipliers = jax.tree.map(
            lambda new, old: jnp.where(solution.success, new, old),
            solution.multipliers,
            state.multipliers,
        )
        failures = jnp.where(solution.success, state.failures, optax.safe_increment(state.failures))
        state = KeepFeasibleState(multipliers, status, solution.iterations, failures)
        return ravel_pytree(params)[1](jnp.where(solution.success, move, 0)), state

    return optax.GradientTransformation(init, update)


def _vector(pytree: PyTree) -> Array:
    return ravel_pytree(pytree)[0]
