"""The solver as a `method` of `scipy.optimize.minimize`."""

import dataclasses
import inspect
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np

from jaxsqp.adapters.scipy_forms import (
    Constraint,
    Function,
    read_bounds,
    read_constraints,
    read_objective,
)
from jaxsqp.api import State, init, step
from jaxsqp.options import Options
from jaxsqp.solution import Multipliers, Solution
from jaxsqp.status import Status

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_STOPPED = 99  #: SciPy's status for a solve that its callback ended
_SETTINGS = {field.name for field in dataclasses.fields(Options)} - {"throw", "progress", "history"}


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    maxiter: int | None = None,
    disp: bool = False,
    **options: Any,
) -> "OptimizeResult":
    """Solve a problem in SciPy's form. Pass this as the `method` of `scipy.optimize.minimize`.

    The functions must be written with `jax.numpy`. Their derivatives come from autodiff, so any
    that you supply are not used. The solve is in float64, and JAX's own setting is left alone.

    Args:
        fun: The objective, called as `fun(x, *args)`.
        x0: The start, a vector.
        args: More arguments for `fun` alone. A constraint dict has its own `"args"`.
        jac: If True, `fun` returns its value and its gradient.
        hess: Not used.
        hessp: Not used.
        bounds: A `Bounds`, or a `(low, high)` pair for each variable, with None for no bound.
        constraints: A dict, a `LinearConstraint` or a `NonlinearConstraint`, or a sequence of
            them. In a dict, `"ineq"` means `fun(x) >= 0`.
        callback: Called after each iteration, as `callback(x)` or, if that is the name of its
            only parameter, as `callback(intermediate_result)` with `x`, `fun` and `nit`. Raising
            `StopIteration` ends the solve with status 99, at the best point so far.
        maxiter: The most iterations that the solve may take.
        disp: Whether to print a report at the end.
        **options: `tol`, and any other field of `Options` but `throw`, `progress` and `history`.

    Returns:
        An `OptimizeResult` with `x`, `fun`, `jac`, `success`, `status` (a value of `Status`),
        `message`, `nit`, `nfev` and `maxcv`, and the multipliers in both of SciPy's conventions.
        `multipliers` is SLSQP's: one vector, equalities first, for the Lagrangian `f - mᵀc` with
        inequalities `c >= 0`. `v` is trust-constr's: an array for each constraint and then one for
        the bounds, if given, for `f + vᵀc`, so positive at an upper side and negative at a lower.

    Raises:
        TypeError: If JAX cannot trace one of the functions.

    Example:
        >>> import jaxsqp, scipy.optimize
        >>> result = scipy.optimize.minimize(
        ...     lambda x: x @ x,
        ...     [2.0, 0.0],
        ...     method=jaxsqp.scipy_method,
        ...     constraints={"type": "ineq", "fun": lambda x: x[0] + x[1] - 1},
        ... )
        >>> print(result.x.round(6), result.multipliers.round(6))
        [0.5 0.5] [1.]
    """
    from scipy.optimize import OptimizeResult

    settings, x0 = _read_options(maxiter, options), np.array(x0, float, ndmin=1)
    with _float64():
        objective = read_objective(fun, jac, args, x0)
        rows = read_constraints(constraints, x0)
        state = init(
            objective,
            x0,
            eq=lambda x: tuple(constraint.eq(x) for constraint in rows),
            ineq=lambda x: tuple(constraint.ineq(x) for constraint in rows),
            bounds=read_bounds(bounds, x0.size),
            options=settings,
        )
        solution, iterations, stopped = _run(state, _read_callback(callback, objective))
        gradient = np.array(jax.grad(objective)(jnp.asarray(solution.x)))

    status = Status(int(solution.status))
    result = OptimizeResult(
        x=np.array(solution.x),
        fun=float(solution.fun),
        jac=gradient,
        success=status == Status.SUCCESS and not stopped,
        status=_STOPPED if stopped else status.value,
        message="`callback` raised `StopIteration`."
        if stopped
        else f"{status.name}: {status.advice}",
        nit=iterations,
        nfev=int(solution.evaluations),
        maxcv=float(solution.residuals.violation),
        multipliers=_as_slsqp(solution.multipliers),
        v=_as_trust_constr(solution.multipliers, rows, bounds is not None),
    )
    if disp:
        print(result)
    return result


def _float64() -> Any:
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental  # it moved in JAX 0.8
    return home.enable_x64(True)


def _read_options(maxiter: int | None, options: dict[str, Any]) -> Options:
    from scipy.optimize import OptimizeWarning

    if unknown := sorted(options.keys() - _SETTINGS):
        warnings.warn(
            f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=4
        )
    known = {name: value for name, value in options.items() if name in _SETTINGS}
    return Options(**(known if maxiter is None else known | {"max_iter": int(maxiter)}))


def _read_callback(callback: Any, objective: Function) -> Callable[[jax.Array, int], Any]:
    """Either of SciPy's signatures, as a function of the iterate and its number."""
    from scipy.optimize import OptimizeResult

    if callback is None:
        return lambda x, nit: None
    if set(inspect.signature(callback).parameters) != {"intermediate_result"}:
        return lambda x, nit: callback(np.array(x))
    return lambda x, nit: callback(
        intermediate_result=OptimizeResult(x=np.array(x), fun=float(objective(x)), nit=nit)
    )


def _run(state: State, notify: Callable[[jax.Array, int], Any]) -> tuple[Solution, int, bool]:
    """The solution in NumPy arrays, the iterations, and whether the callback ended them."""
    state, iterations, stopped = step(state), 0, False
    while state.running and not stopped:
        # A step tests x before it moves on, so that x can be the answer if the callback stops.
        x, state, iterations = state.x, step(state), iterations + 1
        try:
            notify(x, iterations)
        except StopIteration:
            stopped = True
    return jax.device_get(_solution(state)), iterations, stopped


@jax.jit
def _solution(state: State) -> Solution:
    return state.solution


def _as_slsqp(multipliers: Multipliers) -> np.ndarray:
    # SLSQP moves to the end the inequalities of a constraint that also has equalities.
    pairs = sorted(zip(multipliers.eq, multipliers.ineq, strict=True), key=lambda p: p[0].size > 0)
    return np.concatenate([[], *(-eq for eq in multipliers.eq), *(ineq for _, ineq in pairs)])


def _as_trust_constr(found: Multipliers, rows: list[Constraint], bounded: bool) -> list[np.ndarray]:
    signed = list(map(Constraint.multipliers, rows, found.eq, found.ineq))
    return [*signed, found.upper - found.lower] if bounded else signed
