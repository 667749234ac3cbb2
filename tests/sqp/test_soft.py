"""Soft constraints, against closed forms and against the same problems with slack variables."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsqp
from bench.constants import changed, solve_with
from bench.family import draw
from bench.flight import quadrotor
from bench.ops import JAX
from jaxsqp import Options, Status

pytestmark = pytest.mark.usefixtures("x64")

TARGET = np.array([3.0, -2.0, 0.5, -0.25])


@pytest.mark.parametrize(
    "options",
    [Options(), Options(linear_algebra="sparse"), Options(norm="l2")],
    ids=["dense", "sparse", "l2"],
)
def test_an_l1_term_gives_soft_thresholding_with_its_derivative(options):
    def shrink(weight):
        return jaxsqp.minimize(
            lambda x: jnp.sum((x - TARGET) ** 2) / 2,
            jnp.ones(4),
            eq=lambda x: x,
            eq_penalty=weight,
            options=options,
        )

    weights = np.array([[0.1], [1.0], [2.5], [np.inf], [-1.0]])
    both = jax.jit(jax.vmap(lambda w: jax.jvp(shrink, (w,), (1.0,))))(weights[:, 0])
    np.testing.assert_array_equal(both[0].status, [0, 0, 0, 0, Status.INVALID_BOUNDS])
    (x, fun, multipliers), (in_x, in_fun, _) = (
        (s.x[:4], s.fun[:4], s.multipliers.eq[:4]) for s in both
    )
    expected = np.sign(TARGET) * np.maximum(np.abs(TARGET) - weights[:4], 0)
    size = np.abs(expected).sum(1)
    np.testing.assert_allclose(x, expected, atol=1e-7)
    np.testing.assert_allclose(multipliers, TARGET - expected, atol=1e-7)
    penalty = np.r_[weights[:3, 0] * size[:3], 0]
    np.testing.assert_allclose(fun, ((expected - TARGET) ** 2).sum(1) / 2 + penalty, atol=1e-7)
    np.testing.assert_allclose(in_x, -np.sign(expected), atol=1e-7)
    np.testing.assert_allclose(in_fun, size, atol=1e-7)
    np.testing.assert_allclose(both[0].residuals.violation[:4], 0, atol=1e-8)


def test_nonlinear_soft_rows_agree_with_slack_variables():
    cost = lambda x, a: jnp.sum((x - a) ** 2)
    circle, wall = lambda x: x @ x - 1, lambda x: jnp.sin(x[0]) + x[1] - 0.2
    hard = lambda x: x[2] - x[0] ** 2

    def soft(data):
        a, (w, v) = data[:3], data[3:]
        solution = jaxsqp.minimize(
            cost,
            jnp.ones(3),
            (a,),
            eq=lambda x, _: {"circle": circle(x), "hard": hard(x)},
            ineq=lambda x, _: wall(x),
            eq_penalty={"circle": w, "hard": None},
            ineq_penalty=v,
        )
        return jnp.append(solution.x, solution.fun)

    def slack(data):
        a, (w, v) = data[:3], data[3:]
        solution = jaxsqp.minimize(
            lambda z: cost(z[0], a) + w * (z[1][0] + z[1][1]) + v * z[1][2],
            (jnp.ones(3), jnp.ones(3)),
            eq=lambda z: (circle(z[0]) - z[1][0] + z[1][1], hard(z[0])),
            ineq=lambda z: wall(z[0]) - z[1][2],
            bounds=((None, 0.0), None),
        )
        return jnp.append(solution.x[0], solution.fun)

    data = np.array([[1.5, 1, 1, w, v] for w in (0.1, 5.0) for v in (0.2, 10.0)])
    ours, theirs = (
        jax.jit(jax.vmap(lambda d, f=f: (f(d), jax.jacrev(f)(d))))(data) for f in (soft, slack)
    )
    assert np.isfinite(theirs[1]).all()
    np.testing.assert_allclose(ours[0], theirs[0], atol=1e-6)
    np.testing.assert_allclose(ours[1], theirs[1], atol=1e-5)


def test_a_start_at_the_centre_of_a_soft_obstacle_leaves_it():
    def escape(weight):
        return jaxsqp.minimize(
            lambda x: x[0] ** 2 + (x[1] - 3) ** 2,
            jnp.zeros(2),
            ineq=lambda x: 1 - x[0] ** 2,
            ineq_penalty=weight,
        )

    found = jax.vmap(escape)(jnp.array([0.5, 2.0, 1e3]))  # under a weight of one it pays to stay
    assert found.success.all()
    np.testing.assert_allclose(np.abs(found.x), [[0, 3], [1, 3], [1, 3]], atol=1e-6)


def test_linearised_rows_shorten_the_escape_from_a_heavy_soft_obstacle():
    family = quadrotor(steps=8, instances=32)

    @jax.jit
    def escape(constants, data):
        fun, eq, ineq = (lambda z, k=k: family.model(JAX, z, data)[k] for k in range(3))
        begun = jaxsqp.init(
            fun, family.x0, eq=eq, ineq=ineq, bounds=family.bounds, ineq_penalty=1e3
        )
        return solve_with(constants, begun)

    def iterations(constant):
        starts = family.hopeless + draw(family.instances, 0) / 2
        found = [escape(changed(constant), start) for start in starts]
        assert all(solution.success for solution in found)
        return sum(solution.iterations for solution in found)

    assert iterations("nothing") < 0.6 * iterations("linearised_step")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_least_absolute_deviations_find_the_median(dtype):
    y = np.random.default_rng(0).normal(size=31).astype(dtype)
    solution = jaxsqp.minimize(lambda x: 0 * x, dtype(5), eq=lambda x: x - y, eq_penalty=1.0)
    assert solution.success
    np.testing.assert_allclose(solution.x, np.median(y), atol=1e-5)
    np.testing.assert_allclose(solution.fun, np.abs(y - np.median(y)).sum(), rtol=1e-5)


def test_bad_penalties_are_refused():
    with pytest.raises(ValueError, match="ineq_penalty must be zero or more"):
        jaxsqp.minimize(jnp.square, 1.0, ineq=lambda x: x, ineq_penalty=-1.0)
    with pytest.raises(ValueError, match="eq_penalty"):
        jaxsqp.minimize(jnp.square, 1.0, eq=lambda x: x, eq_penalty=np.ones(3))
