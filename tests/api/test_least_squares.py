"""Sums of squares, against closed forms, published optima and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxsqp
from jaxsqp import Options

pytestmark = pytest.mark.usefixtures("x64")

TIMES = np.linspace(0, 2, 15)


@jax.custom_jvp
def host_exp(x):
    """An exponential with one derivative and no more."""
    return jax.pure_callback(np.exp, jax.typeof(x), x, vmap_method="broadcast_all")


@host_exp.defjvp
def _(primals, tangents):
    value = jax.pure_callback(np.exp, jax.typeof(*primals), *primals, vmap_method="broadcast_all")
    return value, value * tangents[0]


@pytest.mark.parametrize("algebra", ["dense", "sparse"])
def test_a_batch_of_constrained_fits_has_the_derivative_of_finite_differences(algebra):
    options = Options(linear_algebra=algebra, tol=1e-11, feasibility_tol=1e-12)

    def fit(y):
        return jaxsqp.least_squares(
            lambda p: {"misfit": p[0] * jnp.exp(-p[1] * TIMES) + p[2] - y},
            jnp.ones(3),
            ineq=lambda p: p[0] ** 2 + p[2] ** 2 - 4,
            bounds=(0, None),
            options=options,
        )

    random = np.random.default_rng(0)
    y, change = 3 * np.exp(-2 * TIMES) + 0.3 * random.normal(size=15) + 0.5, random.normal(size=15)
    batch = jnp.stack([y, y + 1e-5 * change, y - 1e-5 * change])
    found, slopes = jax.jit(jax.vmap(lambda y: jax.jvp(fit, (y,), (change,))))(batch)
    assert found.success.all() and found.hessian == "gauss-newton"
    assert found.linear_algebra == algebra and found.multipliers.ineq[0] > 0.01
    a, rate, offset = found.x[0]
    np.testing.assert_allclose(
        found.fun[0], np.sum((a * np.exp(-rate * TIMES) + offset - y) ** 2) / 2
    )
    np.testing.assert_allclose(slopes.x[0], (found.x[1] - found.x[2]) / 2e-5, atol=1e-5)
    np.testing.assert_allclose(slopes.fun[0], (found.fun[1] - found.fun[2]) / 2e-5, atol=1e-5)


def test_large_residuals_converge():
    # Brown and Dennis's function, whose least sum of squares is 85822.2.
    t = np.arange(1, 21) / 5
    solution = jaxsqp.least_squares(
        lambda x: (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2,
        jnp.array([25.0, 5, -5, -1]),
    )
    assert solution.success and solution.iterations < 30
    np.testing.assert_allclose(2 * solution.fun, 85822.2, rtol=1e-6)


def power_law(p, t):
    return p[0] * (p[1] + t) ** (-1 / p[2]) + 0 * p[3]


def growth(p, t):
    return p[0] / (1 + np.e ** (p[1] - p[2] * t)) ** (1 / p[3])


@jax.jit
def fit_from(starts, which, t, y):
    def misfit(p):
        return jax.lax.switch(which, [power_law, growth], p, t) - y

    return jax.lax.map(lambda start: jaxsqp.least_squares(misfit, start), starts)


@pytest.mark.parametrize(
    "model, t, truth, start, noise",
    [
        (power_law, np.linspace(7, 12, 20), [2500, 45, 0.9, 1], [2000, 50, 0.8, 1], 1e-3),
        (growth, np.linspace(1, 15, 20), [700, 5, 0.75, 1.3], [100, 10, 1, 1], 10),
    ],
    ids=["along a curved valley", "from far away"],
)
def test_a_hard_fit_ends_where_scipy_does_from_the_truth(model, t, truth, start, noise):
    random = np.random.default_rng(0)
    y = model(truth, t) + random.normal(0, noise, t.size)
    best = scipy.optimize.least_squares(lambda p: model(p, t) - y, truth, method="lm", ftol=1e-14)
    found = fit_from(start * random.uniform(0.8, 1.2, (8, 4)), int(model is growth), t, y)
    assert found.success.all()
    np.testing.assert_allclose(found.fun, best.cost, rtol=1e-5)


@pytest.mark.parametrize("start", [1.0, 0.95], ids=["at it", "a short step away"])
def test_a_saddle_is_left(start):
    def residuals(x):
        return (x[0] * x[1] - 1, 100 * (x[2] - 1)), {"product": x[0] * x[1]}

    warm = jaxsqp.Multipliers(None, None, np.zeros(3), np.zeros(3))  # so the step is not damped
    solution = jaxsqp.least_squares(residuals, np.r_[0, 0, start], has_aux=True, multipliers=warm)
    assert solution.success
    np.testing.assert_allclose(solution.aux["product"], 1, atol=1e-7)


@pytest.mark.parametrize("size", [3, 300])
def test_first_derivatives_are_enough(size):
    y = np.linspace(1, 3, size)
    solution = jaxsqp.least_squares(
        lambda x: (host_exp(x) - y, host_exp(x) - 2 * y), np.zeros(size, np.float32)
    )
    assert solution.success and solution.hessian == "gauss-newton"
    assert (solution.linear_algebra == "dense") == (size == 3)
    np.testing.assert_allclose(solution.x, np.log(1.5 * y), atol=1e-3)


def test_a_dense_residual_keeps_the_algebra_sparse():
    y = np.linspace(0, 1, 6000)
    solution = jaxsqp.least_squares(lambda x: (x - y, x.sum()), np.zeros(6000))
    assert solution.success and solution.linear_algebra != "dense"
    np.testing.assert_allclose(solution.x, y - y.sum() / 6001, atol=1e-7)


def test_another_hessian_may_be_asked_for():
    options = Options(hessian="bfgs")
    solution = jaxsqp.least_squares(lambda x: (x - 1, x - 3), 0.0, options=options)
    assert solution.hessian == "bfgs"
    np.testing.assert_allclose([solution.x, solution.fun], [2, 1], atol=1e-7)


def test_errors_name_the_residuals():
    with pytest.raises(TypeError, match="residuals returned nothing"):
        jaxsqp.least_squares(lambda x: None, 0.0)
    with pytest.raises(TypeError, match="residuals must be one function"):
        jaxsqp.least_squares(None, 0.0)
