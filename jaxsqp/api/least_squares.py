"""The entry point for sums of squares."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxsqp.api.minimize import DEFAULT, run
from jaxsqp.api.mistakes import points_to_options
from jaxsqp.api.posing import pose
from jaxsqp.api.solution import Multipliers, Solution
from jaxsqp.options import Options
from jaxsqp.problem.problem import Problem
from jaxsqp.problem.tracing.functions import Functions
from jaxsqp.problem.tracing.trees import PyTree, flatten
from jaxsqp.sensitivity.covariance import covariance as fit_covariance


@points_to_options
def least_squares(
    residuals: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    eq: Callable[..., PyTree] | None = None,
    ineq: Callable[..., PyTree] | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    multipliers: Multipliers | None = None,
    options: Options = DEFAULT,
    has_aux: bool = False,
    eq_penalty: PyTree = None,
    ineq_penalty: PyTree = None,
    smoothing: ArrayLike | None = None,
    covariance: bool | Literal["absolute"] = False,
) -> Solution:
    """Minimise ½‖r‖², where `r = residuals(x, *args)` is an array or a pytree of them.

    The other arguments and the result are those of `minimize`. Steps use the Gauss-Newton
    Hessian, so first derivatives are enough, and the algebra is as sparse as the Jacobian. If
    there are second derivatives, they are added whenever a step gains little, as happens when the
    residuals stay large. The derivative of the solution uses the true Hessian.

    With `Options(hessian="exact")`, `"bfgs"` or `"lbfgs"` this is `minimize` on the sum of squares.
    In a `Sparsity`, the residuals are the first rows of the Jacobian.

    `covariance=True` sets `solution.covariance`, over the flattened variables and confined to the
    active constraints. It is scaled by ‖r‖² over the degrees of freedom, as in SciPy's `curve_fit`,
    unless it is `"absolute"`, for residuals that are already divided by their standard deviations.

    Examples:
        >>> import jax.numpy as jnp, jaxsqp
        >>> t = jnp.linspace(0, 1, 20)
        >>> solution = jaxsqp.least_squares(
        ...     lambda p, y: p[0] * jnp.exp(-p[1] * t) - y,
        ...     jnp.ones(2),
        ...     args=(3 * jnp.exp(-2 * t),),
        ...     bounds=(0, None),
        ... )
        >>> print(solution.success, solution.x.round(2))
        True [3. 2.]
    """
    if not (isinstance(covariance, bool) or covariance == "absolute"):
        raise ValueError(f"covariance must be True, False or 'absolute', not {covariance!r}.")
    plain = isinstance(options, Options) and options.hessian not in ("auto", "gauss-newton")
    functions = Functions(residuals, eq, ineq, has_aux, "summed" if plain else "stacked")
    given = x0, args, bounds, (eq_penalty, ineq_penalty), multipliers
    problem, inputs = pose(functions, *given, options)
    solution = run(problem, inputs, smoothing)
    if not covariance:
        return solution
    if plain:  # the residuals were summed before they were traced
        stacked = functions._replace(squares="stacked")
        problem, inputs = pose(stacked, *given, Options(linear_algebra="dense"))
    compute = _compiled if problem.is_complete else _covariance
    found = compute(problem, covariance is True, inputs.data.parameters, solution)
    return dataclasses.replace(solution, covariance=found)


def _covariance(problem: Problem, scaled: bool, parameters: tuple, solution: Solution) -> Array:
    assert solution._clues is not None
    x = flatten(solution.x, solution.fun.dtype)
    return fit_covariance(problem, parameters, x, solution._clues.active, ~solution.success, scaled)


_compiled = jax.jit(_covariance, static_argnums=(0, 1))
