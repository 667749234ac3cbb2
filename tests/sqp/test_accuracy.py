"""Inputs on which small residuals, or the scales of the start, would pass a wrong point."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxsqp
from jaxsqp import Status

#: Each has its minimum at zero.
SHAPES = {
    "square": lambda s: jnp.sum(s**2) + s[0] * s[1],
    "cosh": lambda s: jnp.sum(jnp.cosh(s)),
    "square and quartic": lambda s: jnp.sum(s**2 + s**4),
    "hyperbola": lambda s: jnp.sum(jnp.sqrt(1 + s**2)),
    "quartic": lambda s: jnp.sum(s**4),
    "hidden rounding": lambda s: jnp.sum(jnp.cosh(s + 1) - float(np.sinh(1)) * s),
}
#: An extreme unit, a far start, and the accuracy that is asked.
EXTREMES = {np.float32: (1e12, 1e4, 2e-3), np.float64: (1e30, 1e8, 1e-5)}


@jax.jit
def _solve(shape, weight, units, best, start):
    def fun(x):
        return weight * lax.switch(shape, [*SHAPES.values()], x / units - best)

    return jaxsqp.minimize(fun, start * units)


def error(dtype, shape, start, units=1.0, best=(3.0, 2.0), weight=1.0):
    """How far a solve ends from `best`, in the given units. It must succeed."""
    data = [np.asarray(a, dtype) for a in (weight, units * np.ones(2), best, start)]
    with jax.enable_x64(dtype == np.float64):
        solution = jax.device_get(_solve(list(SHAPES).index(shape), *data))
    assert Status(solution.status) == Status.SUCCESS
    return np.abs(solution.x / units - best).max()


@pytest.mark.parametrize("dtype", EXTREMES)
class TestInBothPrecisions:
    @pytest.mark.parametrize("shape", ["square", "cosh", "square and quartic"])
    def test_a_variable_in_an_extreme_unit(self, dtype, shape):
        extreme, _, accuracy = EXTREMES[dtype]
        for unit in 1 / extreme, 1e-7, 1e7, extreme:
            for start in 0, 1e-3, 1, min(1 / unit, 1):  # the last is a guess of one for a huge x
                assert error(dtype, shape, [start, 1], np.array([unit, 1])) < accuracy, unit

    @pytest.mark.parametrize("shape", ["square", "square and quartic", "hyperbola"])
    @pytest.mark.parametrize("weight", [1e-9, 1, 1e6])
    def test_a_far_start_loosens_nothing(self, dtype, shape, weight):
        _, far, accuracy = EXTREMES[dtype]
        assert error(dtype, shape, [far, -2.3 * far], weight=weight) < accuracy

    @pytest.mark.parametrize("shape", ["square", "quartic", "hidden rounding"])
    def test_a_minimum_at_zero_succeeds_in_any_unit(self, dtype, shape):
        extreme, _, accuracy = EXTREMES[dtype]
        for unit in 1 / extreme, 1, extreme:
            assert error(dtype, shape, [0.3, 2.1], unit, best=(0, 0)) < accuracy**0.5, unit

    @pytest.mark.parametrize("start", [0, 1e-17])
    @pytest.mark.parametrize("weight", [1e-12, 1])
    def test_a_start_at_about_zero_is_left(self, dtype, start, weight):
        assert error(dtype, "square and quartic", [start, start], weight=weight) < 2e-3


def test_large_terms_that_cancel_leave_no_error_that_a_step_would_mend():
    # exp(x) - b x is least at log b. Two more terms of size 3,000 cancel each other.
    def solve(b, tilt):
        return jaxsqp.minimize(
            lambda x: jnp.sum(jnp.exp(x) - b * x + tilt * x),
            jnp.zeros(3),
            ineq=lambda x: 50 - x,
            ineq_penalty=tilt,
        )

    rng = np.random.default_rng(0)
    b, tilt = rng.uniform(0.5, 8, (64, 3)), rng.uniform(1, 3000, (64, 3))
    found = jax.jit(jax.vmap(solve))(b, tilt)
    assert found.success.all()
    np.testing.assert_allclose(found.x, np.log(b), atol=5e-3)


def test_no_success_on_the_slope_of_a_valley_that_runs_away(x64):
    # a (exp(-b t) - exp(-c t)) nears t exp(-t) only as a grows without limit and b nears c.
    t = np.linspace(0, 8, 30)

    def cost(p, height):
        return jnp.sum((p[0] * (jnp.exp(-p[1] * t) - jnp.exp(-p[2] * t)) + p[3] - height * t) ** 2)

    heights, options = np.linspace(10, 300, 16), jaxsqp.Options(max_iter=1000)
    found = jax.vmap(
        lambda h: jaxsqp.minimize(cost, jnp.array([1e3, 0.01, 0.02, 0.0]), (h,), options=options)
    )(heights)
    slopes = np.abs(jax.vmap(jax.grad(cost))(found.x, heights)).max(axis=1)
    assert np.all(slopes[np.asarray(found.success)] < 1e-2)


def test_no_success_where_rounding_in_the_hessian_hides_the_slope_of_a_valley(x64):
    # Far out, two decays cancel to a parabola. The inertia is then rounding, and δ holds x still.
    t, random = np.linspace(0, 360, 37), np.random.default_rng(0)
    curve = lambda p: p[0] + p[1] * jnp.exp(-p[2] * t) + p[3] * jnp.exp(-p[4] * t)
    truths = np.array([0.4, 2, 0.012, -1.6, 0.026]) * random.uniform(0.9, 1.1, (32, 5))
    data, start = jax.vmap(curve)(truths), jnp.array([4e4, 1.5e4, 3e-5, -5.5e4, 8e-6])
    cost = lambda p, y: jnp.sum((curve(p) - y) ** 2)
    found = jax.vmap(lambda y: jaxsqp.minimize(cost, start, (y,)))(data)
    assert np.all(found.fun[found.success] < 1e-10)


def test_a_fit_finds_a_cross_section_in_square_centimetres(x64):
    # Light falls as exp(-σ N) through N molecules on each square centimetre.
    columns, true = np.linspace(0, 1e16, 20), np.array([3e-16, 1e4])

    def fit(start):
        def residuals(p):
            return p[1] * jnp.exp(-p[0] * columns) - true[1] * np.exp(-true[0] * columns)

        return jaxsqp.least_squares(residuals, start)

    found = jax.vmap(fit)(np.array([[1e-16, 5e3], [1e-15, 1.0], [0, 2e4], [1e-18, 1e4]]))
    assert found.success.all()
    np.testing.assert_allclose(found.x / true, 1, rtol=1e-6)


def test_variables_at_zero_that_are_stiffly_tied_still_move_far_together(x64):
    # Angles along a line, of which every other link is stiff. The loads on it are next to nothing.
    stiffness, loads = np.tile([1e4, 1.0], 4), np.r_[np.full(7, 1e-4), 0.5]

    def balance(angles):
        flows = stiffness * jnp.sin(jnp.diff(angles, prepend=0))
        return flows - jnp.append(flows[1:], 0) - loads

    found = jaxsqp.minimize(lambda angles: 0.0, jnp.zeros(8), eq=balance)
    true = np.cumsum(np.arcsin(np.cumsum(loads[::-1])[::-1] / stiffness))
    np.testing.assert_allclose(found.x, true, atol=1e-7)
    assert found.success and found.iterations <= 5  # as many as Newton's method takes


@pytest.mark.usefixtures("x64")
def test_rounding_in_a_warm_start_is_not_taken_for_a_tiny_unit():
    """x₀ is zero but for rounding, and so is the constant of its row."""

    def solve(x0):
        return jaxsqp.minimize(
            lambda x: jnp.sum((x - 1) ** 2) + x[0] * x[1] ** 2,
            x0,
            eq=lambda x: x[0] - (0.1 + 0.2 - 0.3) * x[1] ** 2,
            multipliers=jaxsqp.Multipliers(eq=1.0),
        )

    found = jax.vmap(solve)(np.c_[np.geomspace(1e-16, 1e-13, 4), np.ones(4)])
    assert found.success.all() and found.iterations.tolist() == [0] * 4
    np.testing.assert_allclose(found.x, [[0, 1]] * 4, atol=1e-12)
