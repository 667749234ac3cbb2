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
