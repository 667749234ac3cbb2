"""`checkify` around a solve, and checks inside its functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify

import jaxsqp


def test_the_functions_are_checked_at_the_solution():
    def fun(x, a, index):
        checkify.debug_check(x < 5, "x is large")
        return x - a * jnp.log(x) + 0 * jnp.arange(2.0)[index]

    solve = jax.vmap(lambda *args: jaxsqp.minimize(fun, 4.0, args).x)
    checked = jax.jit(checkify.checkify(solve, checkify.all_checks))
    error, x = checked(jnp.array([1.0, 0.5]), jnp.array([0, 1]))  # Newton's first step is to NaN
    assert error.get() is None
    np.testing.assert_allclose(x, [1, 0.5], atol=1e-3)
    for a, index, words in (7, 0, "x is large"), (np.nan, 0, "nan"), (1, 2, "out-of-bounds"):
        assert words in checked(jnp.array([1.0, a]), jnp.array([0, index]))[0].get()


def test_a_check_that_must_not_be_missed_is_refused():
    def positive(x):
        checkify.check(x > 0, "x must be positive")
        return x

    in_a_rule = jax.custom_jvp(lambda x: x)
    in_a_rule.defjvp(lambda x, dx: (x[0], positive(x[0]) * dx[0]))
    for row in jax.jit(positive), in_a_rule:
        with pytest.raises(NotImplementedError, match=r"jaxsqp.*checkify.*before the call"):
            checkify.checkify(lambda row=row: jaxsqp.minimize(jnp.square, 1.0, ineq=row))()


def test_steps_take_only_the_users_checks():
    start = jax.vmap(lambda x0: jaxsqp.init(jnp.square, x0).x)
    with pytest.raises(NotImplementedError, match=r"jaxsqp\.step, checkify"):
        checkify.checkify(start, checkify.float_checks)(jnp.ones(2))
    assert jax.eval_shape(checkify.checkify(start), jnp.ones(2))[1].shape == (2,)
