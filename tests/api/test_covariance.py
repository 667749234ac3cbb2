import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from scipy.optimize import curve_fit

import jaxsqp

T, RANDOM = np.linspace(0, 2e3, 30), np.random.default_rng(0)


def decay(t, size, rate, offset, m=np):
    return size * m.exp(-rate * t) + offset


@pytest.mark.parametrize(
    ("dtype", "kind", "hessian"), [("f", True, "auto"), ("d", "absolute", "exact")]
)
def test_it_is_that_of_curve_fit(dtype, kind, hessian, x64):
    data, start = (
        decay(T, 50, 2e-3, 3) + RANDOM.normal(size=(2, 30)),
        np.array([40, 1e-3, 1], dtype),
    )

    def fit(y):
        residuals = lambda p: decay(T.astype(dtype), *p, jnp) - y
        options = jaxsqp.Options(hessian=hessian)
        return jaxsqp.least_squares(residuals, start, covariance=kind, options=options).covariance

    expected = [
        curve_fit(decay, T, y, np.float64(start), absolute_sigma=kind is not True)[1] for y in data
    ]
    np.testing.assert_allclose(jax.jit(jax.vmap(fit))(data.astype(dtype)), expected, rtol=2e-3)


def test_active_rows_confine_it_and_what_is_left_open_is_infinite(x64):
    design, y = RANDOM.normal(size=(12, 5)), RANDOM.normal(size=12)

    @jax.jit
    def fit(design):
        return jaxsqp.least_squares(
            lambda x: design @ x - y,
            jnp.zeros(5),
            eq=lambda x: (x[0] + x[1] - 1, 2 * x[0] + 2 * x[1] - 2),  # one independent row
            ineq=lambda x: x[3] - 1e3,
            bounds=([None, None, 9, None, None], None),
            covariance=True,
        )

    found, free = fit(design), scipy.linalg.null_space(np.array([[1, 1, 0, 0, 0], [0, 0, 1, 0, 0]]))
    variance = np.sum((design @ found.x - y) ** 2) / (12 - 5 + 2)
    expected = variance * free @ np.linalg.inv(free.T @ design.T @ design @ free) @ free.T
    np.testing.assert_allclose(found.covariance, expected, atol=1e-9)

    design[:, 4] = 3 * design[:, 3]
    assert np.isinf(np.diag(fit(design).covariance)).tolist() == [False] * 3 + [True] * 2
    assert np.isnan(fit(design * np.nan).covariance).all()


def test_small_residuals_in_wild_units_keep_the_fit_and_its_active_bound(x64):
    """Planted fits, in units of 1e±7, with an equality and with the first variable on its bound."""
    random, count, size = np.random.default_rng(1), 4000, 1e-6
    design, row = random.normal(size=(count, 12, 5)), random.normal(size=(count, 5))
    x = np.c_[-np.ones(count), random.uniform(-0.5, 2, (count, 4))]
    force = (np.eye(5)[0] + row)[:, None]  # of the two rows, which the residuals must balance
    y = (design @ x[..., None] - (force @ np.linalg.pinv(design)).swapaxes(1, 2))[..., 0]

    def fit(design, y, row, level, units):
        found = jaxsqp.least_squares(
            lambda x: size * (design @ (x / units) - y),
            0 * units,
            eq=lambda x: row @ (x / units) - level,
            bounds=(-units, None),
            covariance="absolute",
        )
        return found.x / units, size**2 * found.covariance / jnp.outer(units, units), found.success

    units = 10 ** random.uniform(-7, 7, (count, 5))
    found, spread, success = jax.jit(jax.vmap(fit))(design, y, row, np.sum(row * x, 1), units)
    free = np.linalg.svd(np.stack([row, 0 * row + np.eye(5)[0]], 1))[2][:, 2:]
    root = free.swapaxes(1, 2) @ np.linalg.pinv(design @ free.swapaxes(1, 2))
    assert success.mean() > 0.99 and np.sum(np.abs(found - x).max(1)[success] > 1e-3) <= 2
    assert np.mean(np.abs(spread - root @ root.swapaxes(1, 2)).max((1, 2)) < 1e-3) > 0.99
