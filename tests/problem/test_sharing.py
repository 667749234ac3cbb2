"""The derivatives of a problem share their work, and depend on no more than they must."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.interpreters.partial_eval import dce_jaxpr
from test_functions import posed

from jaxsqp.jaxprs.queries import equations
from jaxsqp.xla.hints import scheduled

X = np.linspace(0.1, 0.6, 6, dtype=np.float32)
pytestmark = pytest.mark.parametrize("algebra", ["dense", "sparse"])


def entries(fun, eq, algebra):
    problem, data = posed(fun, X, eq=eq, linear_algebra=algebra)
    multipliers = jnp.ones(problem.rows.n_constraints)
    return lambda x, w: problem.entries(data, x, w, exact=True, checked=False), multipliers


def used(function, *inputs):
    jaxpr = jax.make_jaxpr(function)(*inputs).jaxpr
    return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1][-len(inputs) :]


def test_the_forward_pass_is_taken_once(algebra):
    found, w = entries(lambda x: jnp.exp(x).sum(), lambda x: jnp.exp(x)[1:] * x[:-1], algebra)
    names = [equation.primitive.name for equation in equations(jax.make_jaxpr(found)(X, w))]
    assert names.count("exp") == 1


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: jnp.sum((x - 1) ** 2),
        lambda x: jnp.square(jnp.diff(x)).mean(),
        lambda x: x @ np.tri(6, dtype=np.float32) @ x,
    ],
)
@pytest.mark.parametrize(
    "rows", [jnp.diff, lambda x: lax.scan(lambda c, v: (c / 2 + v, c), 0.0, x)[1]]
)
def test_constant_matrices_do_not_depend_on_the_iterate(algebra, fun, rows):
    found, w = entries(fun, rows, algebra)
    assert not any(used(lambda x, w: found(x, w)[3:5], X, w))
    curved, w = entries(lambda x: fun(x) ** 2, rows, algebra)
    assert not any(used(lambda x, w: curved(x, w).jacobian, X, w))
    assert used(lambda x, w: curved(x, w).hessian, X, w) == [True, False]


def test_a_long_shared_expression_is_stored_and_changes_nothing(algebra):
    def rows(x):
        for _ in range(12):
            x = x + 0.1 * jnp.roll(x, 1) * (1 - x)
        return x

    found, w = entries(jnp.sum, rows, algebra)
    hinted = jax.jit(lambda x, w: scheduled(lambda: found(x, w), lanes=1))
    assert 'inlineable = "false"' in hinted.lower(X, w).as_text()
    expected = jax.jit(jax.hessian(lambda x: rows(x).sum()))(X)
    np.testing.assert_allclose(hinted(X, w).hessian.ravel(), expected.ravel(), atol=1e-4)


def test_a_high_level_primitive_is_still_lowered(algebra):
    knots = jnp.arange(3.0) / 2
    found, w = entries(jnp.sum, lambda x: jnp.interp(x, knots, knots**2) * x[::-1], algebra)
    np.testing.assert_allclose(jax.jit(found)(X, w).constraints[0], 0.05 * 0.6, rtol=1e-5)


def test_a_print_is_made_once(algebra):
    seen = []

    def fun(x):
        jax.debug.callback(seen.append, x)
        return jnp.sin(x).sum()

    found, w = entries(jax.jit(fun), jnp.diff, algebra)
    jax.block_until_ready(jax.jit(found)(X, w))
    jax.effects_barrier()
    assert len(seen) == 1
