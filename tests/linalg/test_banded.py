"""The banded back end against the dense one, and the choice between them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsqp
from jaxsqp import Options, Sparsity

pytestmark = pytest.mark.usefixtures("x64")

STEPS = 30
SIZE = 2 * STEPS + 2


def chain(start, options, shuffle=False):
    """Steer a state with bounded controls, under a budget (a long row) and a shared gain."""
    rng = np.random.default_rng(0)
    order, rows = (rng.permutation(k) if shuffle else np.arange(k) for k in (SIZE, STEPS + 1))

    def parts(z):
        z = z[np.argsort(order)]
        return z[: STEPS + 1], z[STEPS + 1 : -1], z[-1]

    def fun(z):
        state, control, gain = parts(z)
        return state @ state + 0.1 * control @ control + 20 * (gain - 1) ** 2

    def eq(z):
        state, control, gain = parts(z)
        gaps = state[1:] - state[:-1] - 0.1 * (0.3 * jnp.sin(state[:-1]) + gain * control)
        return jnp.append(gaps, state[0] - start)[rows]

    limit = np.r_[np.full(STEPS + 1, np.inf), np.ones(STEPS), np.inf][order]
    solution = jaxsqp.minimize(
        fun,
        np.eye(SIZE)[-1][order],
        eq=eq,
        ineq=lambda z: jnp.sum(parts(z)[1] ** 2) - 6,
        bounds=(-limit, limit),
        options=options,
    )
    return jnp.hstack([*parts(solution.x), solution.multipliers.ineq]), solution


def with_slope(options, shuffle=False):
    run = jax.jit(
        lambda s: jax.jvp(lambda s: chain(s, options, shuffle), (s,), (1.0,), has_aux=True)
    )
    return run(1.0)


def test_back_ends_agree_on_solution_and_derivative_in_any_order():
    *expected, dense = with_slope(Options(linear_algebra="dense"))
    assert dense.success and dense.linear_algebra == "dense"
    assert dense.multipliers.ineq > 0 and (dense.multipliers.lower > 0).any()
    assert np.isfinite(expected).all()
    for options, shuffle in (Options(), False), (Options(linear_algebra="banded"), True):
        *found, banded = with_slope(options, shuffle)
        assert banded.success and banded.linear_algebra == "banded"
        np.testing.assert_allclose(found, expected, atol=1e-6)


def test_derivative_of_a_variable_that_is_only_in_a_long_row():
    def total(price):  # each share is 1 - price / 2
        return jaxsqp.minimize(
            lambda z: jnp.sum((z[1:] - 1) ** 2) + price * z[0],
            jnp.zeros(SIZE + 1),
            eq=lambda z: 10 * jnp.sum(z[1:]) - 10 * z[0],
            options=Options(linear_algebra="banded"),
        ).x[0]

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(total))(1.0), [SIZE / 2, -SIZE / 2])


def test_a_batch_with_many_active_bounds_and_a_given_pattern():
    size = 2000
    index = np.arange(size)
    options = Options(sparsity=Sparsity(jacobian=([], []), hessian=(index, index)))

    def clip(target):  # the round trip through the FFT hides the pattern
        def fun(x):
            return jnp.sum((jnp.fft.irfft(jnp.fft.rfft(x)) - target) ** 2)

        return jaxsqp.minimize(fun, jnp.zeros(size), bounds=(-1, 1), options=options)

    targets = np.random.default_rng(0).normal(size=(9, size))
    solutions = jax.jit(jax.vmap(clip))(targets)
    assert solutions.linear_algebra == "banded" and solutions.iterations.max() <= 2
    np.testing.assert_allclose(solutions.x, np.clip(targets, -1, 1), atol=1e-8)


def test_a_large_dense_problem_with_many_rows_is_refused():
    with pytest.raises(ValueError, match=r"50,000 variables.*up to 4,000.*linear_algebra='dense'"):
        jaxsqp.minimize(lambda x: jnp.sum(x) ** 4, jnp.ones(50_000), ineq=lambda x: x**2 - 4)


def test_bang_bang_control_with_a_thousand_switching_bounds():
    # A unit mass goes as far as it can in unit time and stops: full thrust, and then full brake.
    steps = 1000

    def gaps(plan):
        place, speed, thrust = plan
        motion = jnp.diff(place) - (speed[1:] + speed[:-1]) / (2 * steps)
        return motion, jnp.diff(speed) - thrust / steps, place[0], speed[0], speed[-1]

    rest = np.zeros(steps + 1), np.zeros(steps + 1), np.zeros(steps)
    bounds = (None, None, -1), (None, None, 1)
    solution = jaxsqp.minimize(lambda plan: -plan[0][-1], rest, eq=gaps, bounds=bounds)
    assert solution.success and solution.iterations <= 20
    np.testing.assert_allclose(solution.x[2], np.repeat([1, -1], steps // 2), atol=1e-6)
    np.testing.assert_allclose(solution.fun, -1 / 4)
