"""An optax transformation that keeps parameters feasible."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxsqp.api.minimize import DEFAULT, minimize
from jaxsqp.api.solution import Multipliers, Solution
from jaxsqp.options import Options
from jaxsqp.problem.tracing.trees import PyTree, Shape, flat_bounds
from jaxsqp.status import Status

if TYPE_CHECKING:
    import optax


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
    options: Options = DEFAULT,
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

    Examples:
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


def rounded_move(params: PyTree, x: PyTree, bounds: Any) -> tuple[Array, Array]:
    """`x - params` as a vector, and whether adding it lands within the bounds, as `x` is.

    The sum `params + updates` is rounded, so each entry is chosen for the dtype of its own leaf.
    That choice has no derivative.
    """
    here, there = _vector(params), _vector(x)
    move, leaves = there - here, jax.tree.leaves(params)
    here, there, plain = lax.stop_gradient((here, there, move))
    rounded, within = plain, jnp.ones(move.shape, bool)
    dtypes, sizes = list(map(jnp.result_type, leaves)), list(map(np.size, leaves))
    for dtype in dict.fromkeys(dtypes if bounds is not None else ()):
        if jnp.issubdtype(dtype, jnp.floating):
            sides = zip((1, -1), bounds, strict=True)
            box = tuple(jax.tree.map(functools.partial(_inward, dtype, s), b) for s, b in sides)
            (lower, _), (upper, _) = flat_bounds(box, Shape.of(x), there.dtype)
            step, lands = _step(*(vector.astype(dtype) for vector in (here, there, lower, upper)))
            own = np.repeat([kind == dtype for kind in dtypes], sizes)
            rounded = jnp.where(own, step.astype(move.dtype), rounded)
            within &= lands | ~own
    return rounded + (move - plain), within.all()


def _inward(dtype: np.dtype, sign: int, bound: Any) -> Any:
    """The nearest number of the dtype that meets a lower bound, or for `sign=-1` an upper."""
    traced, tiny = isinstance(bound, jax.core.Tracer), _tiny(dtype)
    numpy: Any = jnp if traced else np  # JAX may have no float64 to hold a Python float in
    bound = sign * (lax.stop_gradient(bound).astype(float) if traced else np.asarray(bound, float))
    bound = numpy.where(bound > 0, numpy.maximum(bound, tiny), bound)
    with np.errstate(all="ignore"):
        near = bound.astype(dtype)
        above = numpy.nextafter(near, numpy.asarray(np.inf, dtype))
    return sign * numpy.where(near.astype(bound.dtype) < bound, above, near).astype(bound.dtype)


def _tiny(dtype: np.dtype) -> float:
    """XLA flushes smaller numbers to zero. It computes in float32 at the least."""
    return float(np.finfo("float64" if dtype.itemsize > 4 else "float32").tiny)


def _step(here: Array, there: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Rounding is monotonic, so if the nearest step ends beyond a bound, the next one does not."""
    empty = lower > upper  # no number of this dtype lies between the bounds
    lower, upper = jnp.where(empty, there, lower), jnp.where(empty, there, upper)

    def side(point: Array) -> Array:
        return (point > upper).astype(int) - (point < lower).astype(int)

    # Without the barriers XLA may cancel `here`, or keep more digits than the dtype has.
    exact = lax.optimization_barrier
    step = exact(jnp.clip(there, lower, upper) - here)
    missed = side(exact(here + step))
    gap = jnp.abs(jnp.nextafter(step, jnp.where(missed > 0, -jnp.inf, jnp.inf)) - step)
    other = exact(step - missed.astype(step.dtype) * jnp.maximum(gap, _tiny(step.dtype)))
    # If the two steps straddle a narrow box, take the one that breaks no bound that held.
    ends = side(exact(here + other))
    return jnp.where((ends == 0) | (ends == side(here)), other, step), ends == 0
