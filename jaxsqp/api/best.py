"""The best of several solves of one problem."""

import jax
import jax.numpy as jnp

from jaxsqp.api.solution import Solution


def best(solutions: Solution) -> Solution:
    """The success with the lowest objective or, if there is none, the least violated point.

    Args:
        solutions: The result of a `vmap` over starts. The choice is along its first axis, so with
            more axes there is one for each entry of the others.

    Returns:
        That `Solution`. Its derivatives are its own: those that were not chosen add nothing to a
        gradient, even if they failed.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsqp
        >>> solve = lambda x0: jaxsqp.minimize(lambda x: (x**2 - 1) ** 2 + x / 10, x0)
        >>> print(f"{jaxsqp.best(jax.vmap(solve)(jnp.array([2.0, -2.0]))).x:.2f}")
        -1.01
    """
    if not isinstance(solutions, Solution):
        raise TypeError(
            f"solutions must be one Solution with a leading axis, not {type(solutions).__name__}. "
            "Use jax.vmap over the starts."
        )
    if not jnp.ndim(solutions.status) or not len(solutions.status):
        raise ValueError("solutions has no axis to choose along. Use jax.vmap over the starts.")
    success, fun, violation = solutions.success, solutions.fun, solutions.residuals.violation
    largest = jnp.finfo(fun.dtype).max
    fun, violation = (jnp.fmin(a, largest) for a in jax.lax.stop_gradient((fun, violation)))
    candidate = jnp.where(jnp.any(success, 0), success, violation == jnp.min(violation, 0))
    index = jnp.argmin(jnp.where(candidate, fun, jnp.inf), 0)

    def chosen(leaf: jax.Array) -> jax.Array:
        place = jnp.expand_dims(index, (0, *range(index.ndim + 1, leaf.ndim)))
        return jnp.take_along_axis(leaf, place, 0)[0]

    return jax.tree.map(chosen, solutions)
