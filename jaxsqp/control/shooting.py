"""A control problem as a call of the one solver."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxsqp.api.minimize import DEFAULT, run
from jaxsqp.api.mistakes import points_to_options
from jaxsqp.api.posing import pose
from jaxsqp.api.solution import Solution
from jaxsqp.control.stages import Horizon, horizon_bounds, structure
from jaxsqp.control.trajectory import Inequalities, Plan, Trajectory
from jaxsqp.options import Options
from jaxsqp.problem.tracing.functions import Functions
from jaxsqp.problem.tracing.trees import PyTree, Shape, with_arrays
from jaxsqp.status import Status


@points_to_options
def solve(
    dynamics: Callable[..., PyTree],
    cost: Callable[..., Any],
    state: PyTree,
    controls: PyTree,
    args: tuple[Any, ...] = (),
    *,
    states: PyTree = None,
    final_cost: Callable[..., Any] | None = None,
    eq: Callable[..., PyTree] | None = None,
    ineq: Callable[..., PyTree] | None = None,
    final_eq: Callable[..., PyTree] | None = None,
    final_ineq: Callable[..., PyTree] | None = None,
    state_bounds: tuple[PyTree, PyTree] | None = None,
    control_bounds: tuple[PyTree, PyTree] | None = None,
    ineq_penalty: PyTree = None,
    warm: Solution | None = None,
    options: Options | None = None,
    smoothing: ArrayLike | None = None,
) -> Solution:
    """Minimise `Σ cost(x, u, k) + final_cost(x)` over N stages, from the measured `state`.

    Stage functions are called as `(x, u, k, *args)`, for k = 0 to N - 1, and final ones as
    `(x, *args)`. States and controls are pytrees. Since k is traced, index only JAX arrays with it.

    Args:
        dynamics: Gives the next state.
        cost: Gives a scalar for each stage.
        state: The first state.
        controls: The first guess, whose leading axis is the horizon N.
        args: More arguments for every function, as in `minimize`.
        states: The first guess of the N + 1 states. By default they all equal `state`.
        final_cost: Gives a scalar for the last state.
        eq: Rows that are zero at each stage. Those that the first control cannot affect start at
            the second stage.
        ineq: Likewise, rows that are not positive.
        final_eq: Rows that are zero at the last state.
        final_ineq: Rows that are not positive there.
        state_bounds: `(lower, upper)` for one stage, or for each. They start at the second state.
        control_bounds: `(lower, upper)` for one stage, or for each.
        ineq_penalty: Makes rows of `ineq` soft, as in `minimize`. Those of `final_ineq` stay hard.
        warm: An earlier solution, usually after `shift`, whose variables and multipliers are the
            start. Where it is not finite, the guesses take its place.
        options: The `Options`. For a deadline, see the preset `"real_time"`.
        smoothing: As in `minimize`.

    Returns:
        A `Solution` whose `x` has the N + 1 `states` and the N `controls`. Its `constraints.eq` and
        `multipliers.eq` have the fields `dynamics`, `stages` and `final`, and `ineq` the last two.

    Examples:
        >>> import jax.numpy as jnp, jaxsqp
        >>> plan = jaxsqp.control.solve(
        ...     lambda x, u, k: x + u,
        ...     lambda x, u, k: x**2 + 1e-3 * u**2,
        ...     2.5,
        ...     jnp.zeros(4),
        ...     control_bounds=(-1, 1),
        ... )
        >>> print(plan.success, plan.x.states[:3].round(2))
        True [2.5 1.5 0.5]
    """
    horizon = Horizon(dynamics, cost, final_cost, eq, ineq, final_eq, final_ineq)
    for name, function in horizon._asdict().items():
        if not callable(function) and (function is not None or name in ("dynamics", "cost")):
            raise TypeError(f"{name} must be a function, not {type(function).__name__}.")
    if not isinstance(args, tuple):
        raise TypeError(f"args must be a tuple, not {type(args).__name__}. Write args=(a,).")
    _check_signatures(horizon, len(args))
    if ineq is None and ineq_penalty is not None:
        raise ValueError("ineq_penalty softens the rows of ineq, but there is no ineq.")
    state, guess = _guess(state, controls, states, warm)
    steps, control = len(jax.tree.leaves(guess.controls)[0]), _first(guess.controls)
    bounds = map(
        Trajectory,
        horizon_bounds("state_bounds", state_bounds, state, steps, free_first=True),
        horizon_bounds("control_bounds", control_bounds, control, steps, free_first=False),
    )
    posed = pose(
        Functions(horizon.objective, horizon.equalities, horizon.inequalities),
        guess,
        (state, *args),
        tuple(bounds),
        (None, None if ineq_penalty is None else Inequalities(ineq_penalty, None)),
        None if warm is None else warm.multipliers,
        DEFAULT if options is None else options,
        structure,
    )
    solution = run(*posed, smoothing)
    found = solution.x
    if warm is not None and posed[0].options.real_time:
        # A tick that cannot begin hands its start on, and with it that start's derivative.
        skipped = (solution.status == Status.NOT_FINITE) & (solution.iterations == 0)
        found = jax.tree.map(lambda a, b: jnp.where(skipped & (a == b), a, b), guess, found)
    exact = _from(state, found.states)  # and not only to the tolerance
    return Plan(**vars(solution) | {"x": found._replace(states=exact)})


def _check_signatures(horizon: Horizon, n_args: int) -> None:
    for name, function in horizon._asdict().items():
        usual = ("x",) if name.startswith("final") else ("x", "u", "k")
        try:
            inspect.signature(function, follow_wrapped=False).bind(*usual, *range(n_args))
        except ValueError:  # it has no signature
            continue
        except TypeError as error:
            if function is not None:
                raise TypeError(
                    f"{name} is called as {name}({', '.join(usual)}, *args), and args has "
                    f"{n_args} entries: {error}."
                ) from None


def _guess(
    state: PyTree, controls: PyTree, states: PyTree, warm: Solution | None
) -> tuple[PyTree, Trajectory]:
    """The state and the start, in one floating dtype."""
    state, controls, states = map(with_arrays, (state, controls, states))
    horizons = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(controls)}
    if len(horizons) != 1 or horizons & {(), (0,)} or not jax.tree.leaves(state):
        raise ValueError(
            "state must hold an array, and the leaves of controls must share a leading axis, the "
            f"horizon. They have {Shape.of(state)}, and {Shape.of(controls)}."
        )
    ((steps,),) = horizons
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(*jax.tree.leaves((state, controls)), float)
    state, controls, states = jax.tree.map(
        lambda a: jnp.asarray(a, dtype), (state, controls, states)
    )
    # A rollout would be feasible, but that of an unstable system may overflow.
    held = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (steps + 1, *leaf.shape)), state)
    guess = Trajectory(held if states is None else _like("states", states, held), controls)
    if warm is not None:
        if not isinstance(warm, Solution) or not isinstance(warm.x, Trajectory):
            raise TypeError("warm must be a result of jaxsqp.control.solve or of shift.")
        names = "warm.x.states", "warm.x.controls"
        last = Trajectory(*map(_like, names, warm.x, guess))
        guess = jax.tree.map(
            lambda a, b: jnp.where(jnp.isfinite(a), a.astype(dtype), b), last, guess
        )
    return state, guess._replace(states=_from(state, guess.states))


def _like(name: str, given: PyTree, wanted: PyTree) -> PyTree:
    if Shape.of(given) != Shape.of(wanted):
        raise ValueError(f"{name} must have {Shape.of(wanted)}, not {Shape.of(given)}.")
    return given


def _first(stages: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[0], stages)


def _from(state: PyTree, states: PyTree) -> PyTree:
    return jax.tree.map(lambda first, a: jnp.concatenate([first[None], a[1:]]), state, states)
