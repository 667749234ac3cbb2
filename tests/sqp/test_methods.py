"""Every norm and preset, on Hock and Schittkowski's problem 71 with a second, linear equality."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsqp
from jaxsqp import Options

METHODS = {name: Options.preset(name) for name in ("bonnans", "pshenichny", "powell", "watchdog")}
METHODS["l2"] = Options(norm="l2", tol=1e-10, feasibility_tol=1e-11)


@pytest.mark.parametrize("name", METHODS)
def test_method_finds_the_published_solution(name, x64):
    solution = jaxsqp.minimize(
        lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
        jnp.array([1.0, 5, 5, 1, 2]),
        eq=lambda x: jnp.array([x[:4] @ x[:4] - 40, x[4] - x[3]]),
        ineq=lambda x: 25 - jnp.prod(x[:4]),
        bounds=(1, 5),
        options=METHODS[name],
    )
    assert solution.success
    assert solution.residuals.violation <= (METHODS[name].feasibility_tol or 1e-8)
    np.testing.assert_allclose(solution.x[:4], [1, 4.7429994, 3.8211503, 1.3794082], atol=1e-6)
    eq, ineq, lower, upper = solution.multipliers
    np.testing.assert_allclose([eq[0], ineq, lower[0]], [0.161469, 0.552294, 1.087871], atol=1e-5)
    np.testing.assert_array_equal(upper, 0)


def test_a_swollen_bfgs_matrix_excuses_no_error(x64):
    # Vanishing gradients make the multipliers, and with them the approximation, huge.
    solution = jaxsqp.minimize(
        lambda x: (x[1] - 1) ** 2,
        jnp.array([1.0, 0.0]),
        eq=lambda x: jnp.array([x[0] ** 2, x[0] ** 3]),
        options=Options(hessian="bfgs"),
    )
    assert bool(solution.success) == bool(abs(solution.x[1] - 1) < 1e-5)
