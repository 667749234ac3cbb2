"""The solver as a `method` of `scipy.optimize.minimize`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsqp.adapters.scipy.forms import (
    Constraint,
    read_bounds,
    read_constraints,
    read_objective,
    read_options,
)
from jaxsqp.adapters.scipy.host import Host, float64_on_cpu
from jaxsqp.adapters.scipy.run import Run
from jaxsqp.api.solution import Multipliers
from jaxsqp.status import Status

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_STOPPED = 99  #: SciPy's status for a solve that its callback ended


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
    disp: int = False,
    **options: Any,
) -> "OptimizeResult":
    """Solve a problem in SciPy's form. Pass this as the `method` of `scipy.optimize.minimize`.

    A function that JAX can trace gets its derivatives from autodiff, and is still called with a
    NumPy array at each iterate. Any other, or one whose values then differ from its trace's, is
    called on the host, with its `jac` or with finite differences within the bounds. The Hessian is
    then BFGS's, and the result's `message` says so. The solve is in float64 and on the CPU,
    whatever JAX's own settings.

    Args:
        fun: The objective, called as `fun(x, *args)`.
        x0: The start, a vector.
        args: More arguments for `fun` alone. A constraint dict has its own `"args"`.
        jac: The gradient, called like `fun`, or True if `fun` returns its value and its gradient.
            Like a constraint's own `jac`, it is used only if JAX cannot trace the function.
        hess: Not used.
        hessp: Not used.
        bounds: A `Bounds`, or a `(low, high)` pair for each variable, with None or NaN for no
            bound.
        constraints: A dict, a `LinearConstraint` or a `NonlinearConstraint`, or a sequence of
            them. In a dict, `"ineq"` means `fun(x) >= 0`.
        callback: Called after each iteration: as `callback(intermediate_result)` if that is the
            name of its only parameter, as `callback(x, state)` if it needs two, and otherwise as
            `callback(x)`. Raising `StopIteration`, or returning True from `callback(x, state)`,
            ends the solve with status 99, at the best point so far.
        maxiter: The most iterations that the solve may take.
        disp: Whether to print a report at the end.
        **options: `tol`, and any other field of `Options` but `throw`, `progress` and `history`.
            With finite differences, `tol` is at least 1e-7. Also SciPy's levels of `iprint` and
            `verbose`.

    Returns:
        An `OptimizeResult` with `x`, `fun`, `jac`, `success`, `status` (a value of `Status`),
        `message`, `nit`, `nfev`, `njev`, `maxcv`, and multipliers in both of SciPy's conventions.
        `multipliers` is SLSQP's: one vector, equalities first, for the Lagrangian `f - mᵀc` with
        inequalities `c >= 0`. `v` is trust-constr's: an array for each constraint and then one for
        the bounds, if given, for `f + vᵀc`, so positive at an upper side and negative at a lower.

    Examples:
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

    settings, report = read_options(maxiter, disp, options)
    x0 = np.array(x0, float, ndmin=1)
    host = Host(x0, *read_bounds(bounds, x0.size))
    with float64_on_cpu():
        objective, rows = read_objective(fun, jac, args, host), read_constraints(constraints, host)
        run = Run(host, objective, rows, settings, callback)
        solution = run.solve()
        gradient = np.array(host.check(jax.grad(run.objective)(jnp.asarray(solution.x))))
        found = solution.multipliers
        signed = list(map(Constraint.multipliers, rows, found.eq, found.ineq))
        status, stopped = run.verdict(solution, gradient, signed), run.stopped

    message = "`callback` raised `StopIteration`." if stopped else f"{status.name}: {status.advice}"
    result = OptimizeResult(
        x=np.array(solution.x),
        fun=float(solution.fun),
        jac=gradient,
        success=status == Status.SUCCESS and not stopped,
        status=_STOPPED if stopped else status.value,
        message=message + run.note(),
        **run.counts(),
        maxcv=float(solution.residuals.violation),
        multipliers=_as_slsqp(found),
        v=signed if bounds is None else [*signed, found.upper - found.lower],
    )
    if report:
        print(result)
    return result


def _as_slsqp(multipliers: Multipliers) -> np.ndarray:
    # SLSQP moves to the end the inequalities of a constraint that also has equalities.
    pairs = sorted(zip(multipliers.eq, multipliers.ineq, strict=True), key=lambda p: p[0].size > 0)
    return np.concatenate([[], *(-eq for eq in multipliers.eq), *(ineq for _, ineq in pairs)])
