"""The entry point for sums of squares."""

from collections.abc import Callable
from typing import Any

from jaxsqp.api.minimize import DEFAULT, run
from jaxsqp.api.posing import pose
from jaxsqp.api.solution import Multipliers, Solution
from jaxsqp.options import Options
from jaxsqp.problem.tracing.functions import Functions
from jaxsqp.problem.tracing.trees import PyTree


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
) -> Solution:
    """Minimise ½‖r‖², where `r = residuals(x, *args)` is an array or a pytree of them.

    The other arguments and the result are those of `minimize`. Steps use the Gauss-Newton
    Hessian, so first derivatives are enough, and the algebra is as sparse as the Jacobian. If
    there are second derivatives, they are added whenever a step gains little, as happens when the
    residuals stay large. The derivative of the solution uses the true Hessian.

    With `Options(hessian="exact")` or `"bfgs"` this is `minimize` on the sum of squares. In a
    `Sparsity`, the residuals are the first rows of the Jacobian.

    Example:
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
    plain = isinstance(options, Options) and options.hessian != "auto"
    functions = Functions(residuals, eq, ineq, has_aux, "summed" if plain else "stacked")
    return run(*pose(functions, x0, args, bounds, (eq_penalty, ineq_penalty), multipliers, options))
