"""Derivatives on the central path, against closed forms and the minimisers of barrier functions."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import jaxsqp


@pytest.mark.parametrize(("dtype", "tolerance"), [("f", 2e-3), ("d", 1e-6)])
def test_a_projection_has_the_slope_of_a_smoothed_maximum(dtype, tolerance, x64):
    def project(a, kappa):
        return jaxsqp.minimize(
            lambda x: (x - a) ** 2 / 2, 0 * a, bounds=(0, None), smoothing=kappa
        ).x

    a, kappa = (g.ravel() for g in np.meshgrid([-3, -0.1, 0.01, 2], [1, 1e-2, 1e-5, 0, -1]))
    a, kappa = a.astype(dtype), kappa.astype(dtype)
    x, slope = jax.jit(jax.vmap(jax.value_and_grad(project)))(a, kappa)
    np.testing.assert_allclose(x, np.maximum(a, 0), atol=tolerance)
    root = np.sqrt(np.where(kappa < 0, np.nan, np.float64(a) ** 2 + 4 * kappa))
    np.testing.assert_allclose(slope, (1 + a / root) / 2, atol=tolerance)


def test_soft_rows_curved_rows_and_fixed_variables_at_second_order(x64):
    """Each variable is a problem of its own. `p` is the target, and the soft rows' weight."""
    kappa = 0.05

    def solve(p):
        found = jaxsqp.minimize(
            lambda x: jnp.sum((x - p[0]) ** 2) / 2,
            jnp.zeros(4),
            eq=lambda x: x[0],
            ineq=lambda x: (x[1], x[2] ** 2 - 1),
            bounds=([None] * 3 + [0.5], [None] * 3 + [0.5]),
            eq_penalty=p[1],
            ineq_penalty=(p[1], None),
            smoothing=kappa,
        )
        return jnp.r_[found.x, found.fun]

    def central(p):
        a, w = p
        root = lambda f, *ends: scipy.optimize.brentq(
            f, *np.multiply(ends, 1 - 1e-12) + 1e-13, xtol=1e-15
        )
        both = root(lambda y: a - y - kappa / (w - y) + kappa / (w + y), -w, w)
        one = root(lambda y: a - y - kappa / (w - y) + kappa / y, 0, w)
        x = np.array(
            [a - both, a - one, root(lambda x: x - a + 2 * kappa * x / (1 - x**2), -1, 1), 0.5]
        )
        slacks = kappa / (w - both) + kappa / (w + both) + kappa / (w - one)
        return np.r_[x, np.sum((x - a) ** 2) / 2 + w * slacks]

    def differences(f, p, h):
        return np.stack([f(p + e) - f(p - e) for e in h * np.eye(2)], -1) / (2 * h)

    both = jax.jit(jax.jacfwd(lambda p: (jax.jacrev(solve)(p),) * 2, has_aux=True))
    for p in np.array([[1.5, 0.7], [0.2, 0.9], [-1.1, 2.0]]):
        second, first = both(p)
        np.testing.assert_allclose(first, differences(central, p, 1e-5), atol=1e-6)
        expected = differences(lambda p: differences(central, p, 1e-4), p, 1e-4)
        np.testing.assert_allclose(second, expected, atol=1e-4)


def test_without_a_central_point_the_derivative_is_nan(x64):
    def solve(a):  # a barrier would push the second variable to infinity
        fun = lambda x: (x[0] - a) ** 2
        return jaxsqp.minimize(fun, jnp.ones(2), bounds=(0, None), smoothing=0.1).x[0]

    x, slope = jax.jit(jax.value_and_grad(solve))(2.0)
    assert np.isclose(x, 2) and np.isnan(slope)


@pytest.mark.parametrize("options", [None, jaxsqp.Options.preset("real_time")])
def test_training_leaves_a_limit_only_with_smoothing(options):
    """A controller's goal is learnt from a first control, starting where that is at its limit."""

    def first_control(goal, kappa):
        stage = (lambda x, u, k: x + u), (lambda x, u, k: (x - goal) ** 2 + u**2)
        given = {"control_bounds": (-1, 1), "options": options, "smoothing": kappa}
        return jaxsqp.control.solve(*stage, 0.0, jnp.zeros(3), **given).x.controls[0]

    shown = 0.6 * 0.5  # Riccati's gain for three stages, times the goal

    @jax.jit
    def train(kappa):
        def step(carry, _):
            slope = jax.grad(lambda goal: (first_control(goal, kappa) - shown) ** 2)(carry[0])
            change, state = optimiser.update(slope, carry[1])
            return (carry[0] + change, state), None

        optimiser, goal = optax.adam(0.1), jnp.float32(3)
        return jax.lax.scan(step, (goal, optimiser.init(goal)), length=300)[0][0]

    assert train(0.0) == 3
    np.testing.assert_allclose(train(0.1), 0.5, atol=1e-2)


@pytest.mark.parametrize("bad", [-1.0, np.nan, np.ones(2), "0.1"])
def test_a_bad_value_is_refused(bad):
    with pytest.raises(ValueError, match="smoothing must be"):
        jaxsqp.minimize(lambda x: x**2, 1.0, smoothing=bad)
