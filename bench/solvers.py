"""The families under JAX: jaxsqp, and slsqp-jax beside it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxsqp
from bench.family import Family
from bench.ops import JAX

DEFAULT = jaxsqp.Options()
SOUND = 0.99  # a solver's speed counts only if it solves this share of its instances


def minimize(
    family: Family,
    a: Array,
    options: jaxsqp.Options = DEFAULT,
    start: jaxsqp.Solution | None = None,
    **keywords: Any,
) -> jaxsqp.Solution:
    """One instance, as a user writes it, perhaps with a warm start."""

    def part(index: int) -> Callable[[Array, Array], Array]:
        return lambda x, a: family.model(JAX, x, a)[index]

    shapes = jax.eval_shape(functools.partial(family.model, JAX), family.x0, a)
    f, eq, ineq = (None if shape is None else part(index) for index, shape in enumerate(shapes))
    x0, multipliers = (family.x0, None) if start is None else (start.x, start.multipliers)
    given = {"eq": eq, "ineq": ineq, "bounds": family.bounds, "multipliers": multipliers}
    return jaxsqp.minimize(f, x0, (a,), **given, **keywords, options=options)


def claimed(solution: jaxsqp.Solution) -> Array:
    """The minimiser, or NaN unless the solve claims success."""
    return jnp.where(solution.success, solution.x, jnp.nan)


def answer(family: Family, a: Array, **keywords: Any) -> tuple[Array, Array]:
    """What the solve claims, and its status."""
    solution = minimize(family, a, **keywords)
    return claimed(solution), solution.status


def loss(solution: jaxsqp.Solution) -> Array:
    """Something to differentiate that depends on every variable."""
    return jnp.where(solution.success, jnp.sum(solution.x**2), 0)


def compile_for(function: Callable[[Array], object], instances: int) -> jax.stages.Compiled:
    return jax.jit(function).lower(jax.ShapeDtypeStruct((instances, 3), np.float64)).compile()


@functools.cache
def batched(family: Family, instances: int) -> jax.stages.Compiled:
    """A plain `jit(vmap(...))` of `answer`, with default options."""
    return compile_for(jax.vmap(functools.partial(answer, family)), instances)


def slsqp_jax(family: Family, a: Array) -> Array:
    """The point where slsqp-jax ends on one instance, whatever it claims."""
    import optimistix
    from slsqp_jax import SLSQP

    _, eq, ineq = jax.eval_shape(functools.partial(family.model, JAX), family.x0, a)
    solver = SLSQP(
        eq_constraint_fn=lambda x, a: family.model(JAX, x, a)[1],
        n_eq_constraints=eq.size,
        ineq_constraint_fn=None if ineq is None else lambda x, a: -family.model(JAX, x, a)[2],
        n_ineq_constraints=0 if ineq is None else ineq.size,
        bounds=None if family.bounds is None else np.column_stack(family.bounds),
    )
    return optimistix.minimise(
        lambda x, a: (family.model(JAX, x, a)[0], None),
        solver,
        jnp.asarray(family.x0),
        a,
        has_aux=True,
        throw=False,
    ).value
