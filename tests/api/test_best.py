import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsqp


def solve(start, tilt, floor):
    """Two wells, at -1 and 1 times the square root of the tilt. The left is the lower."""
    return jaxsqp.minimize(
        lambda x: (x**2 - tilt) ** 2 + jnp.where(x < 0, -1.0, 0.0), start, bounds=(floor, 9.0)
    )


def test_the_lowest_success_is_chosen_and_failures_leave_its_gradient_alone():
    starts = jnp.array([jnp.nan, 3.0, -3.0, 1.0])

    def chosen(tilt):
        return jaxsqp.best(jax.vmap(solve, (0, None, None))(starts, tilt, -9.0)).x

    tilts = jnp.array([1.0, 4.0])
    x, slope = jax.jit(jax.vmap(jax.value_and_grad(chosen)))(tilts)
    np.testing.assert_allclose([x, slope], [-np.sqrt(tilts), -0.5 / np.sqrt(tilts)], rtol=1e-3)


def solutions(status, fun, violation):
    status, fun, violation = map(jnp.array, (status, fun, violation))
    x = jnp.arange(status.size).reshape(status.shape)
    residuals = jaxsqp.sqp.state.Residuals(violation, violation, violation)
    return jaxsqp.Solution(x, fun, jaxsqp.Multipliers(), status, x, x, residuals, None, "dense")


def test_without_a_success_the_least_violated_point_is_chosen():
    found = solutions([6, 2, 1, 1], [np.nan, 0, 7, 5], [np.nan, 2, 1, 1])
    assert jaxsqp.best(found).x == 3
    assert jaxsqp.best(solutions([6, 1], [np.nan, np.nan], [np.inf, 1.0])).x == 1


def test_the_choice_is_along_the_first_axis():
    found = solutions([[0, 1], [0, 0]], [[1.0, 0], [2, 9]], np.zeros((2, 2)))
    assert jaxsqp.best(found).x.tolist() == [0, 3]


def test_anything_but_a_batch_is_refused():
    with pytest.raises(ValueError, match="no axis"):
        jaxsqp.best(solutions(0, 1.0, 0.0))
    with pytest.raises(TypeError, match="not list"):
        jaxsqp.best([])
