"""Functions that are not finite, not smooth, or beyond what the dtype can resolve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxsqp
from jaxsqp import Status

TARGET = np.array([3.0, 4.0])


@jax.jit
def with_norm(weight, lower):
    """At zero the gradient of the norm is NaN. From a weight of 5 on, zero is the solution."""
    return jaxsqp.minimize(
        lambda x: jnp.sum((x - TARGET) ** 2) / 2 + weight * jnp.linalg.norm(x),
        jnp.zeros(2),
        bounds=(lower, None),
    )


@pytest.mark.parametrize("lower", [-np.inf, 0.0, -1.0])
def test_a_start_where_the_gradient_is_nan_is_left(lower, x64):
    solution = with_norm(1.0, lower)
    assert solution.success
    np.testing.assert_allclose(solution.x, 0.8 * TARGET, atol=1e-7)


def test_a_solution_at_the_tip_of_a_cone_ends_soon(x64):
    """Rounding decides the last steps, so one weight would prove little."""
    found = [with_norm(weight, -np.inf) for weight in np.geomspace(5.5, 100, 50).tolist()]
    assert all(solution.status in (Status.STALLED, Status.SUCCESS) for solution in found)
    assert np.percentile([solution.iterations for solution in found], 90) < 100
    np.testing.assert_allclose([solution.x for solution in found], 0, atol=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_solutions_at_kinks_end_soon(dtype, x64):
    def solve(centre, x0):
        return jaxsqp.minimize(lambda x: jnp.sum(jnp.abs(x - centre) + 0.1 * x**2), x0)

    centres, starts = np.random.default_rng(0).uniform(-2, 2, (2, 50, 3)).astype(dtype)
    solutions = jax.jit(jax.vmap(solve))(centres, starts)
    assert np.isin(solutions.status, [Status.STALLED, Status.SUCCESS]).all()
    assert solutions.iterations.max() < 100
    # The smooth part has a slope of at most 0.4 at the centre, so that is the solution. A solve
    # may stall short of it, but only on a kink.
    errors = np.abs(solutions.x - centres)
    assert np.all(np.where(solutions.success, errors.max(axis=1), errors.min(axis=1)) < 1e-3)


def test_a_row_at_minus_infinity_holds_and_has_no_derivative(x64):
    def solve(high):
        low = jnp.array([-jnp.inf, 5.0])
        return jaxsqp.minimize(
            lambda x: jnp.sum((x - TARGET) ** 2),
            jnp.ones(2),
            ineq=lambda x: (low - x**3, x**3 - high),
        ).x

    x, slope = jax.jit(lambda high: jax.jvp(solve, (high,), (jnp.ones(2),)))(np.array([8, np.inf]))
    np.testing.assert_allclose([x, slope], [[2, 4], [1 / 12, 0]], atol=1e-7)


def test_float32_claims_only_what_it_can_resolve():
    @jax.jit
    def solve(matrix, right):
        return jaxsqp.minimize(lambda x: x @ matrix @ x / 2 - right @ x, jnp.zeros(4))

    expected = np.array([1.3, -2.1, 0.7, 3.3])
    well, ill = 1e6 * (np.eye(4) + 0.1), 1e6 * scipy.linalg.hilbert(4)
    solution = solve(well, well @ expected)
    assert solution.success
    np.testing.assert_allclose(solution.x, expected, rtol=1e-5)
    for scale in np.linspace(1, 2, 9):
        solution = solve(ill, ill @ expected * scale)
        assert solution.status in (Status.SUCCESS, Status.PRECISION_LIMIT)
        np.testing.assert_allclose(solution.x, expected * scale, atol=2e-2)
