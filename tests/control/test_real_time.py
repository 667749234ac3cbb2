"""Full steps against Newton's own, and their derivatives against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsqp
from jaxsqp import Multipliers, Options, Status, control

pytestmark = pytest.mark.usefixtures("x64")


def differences(function, point, h=1e-6):
    steps = h * np.eye(point.size)
    return np.stack([function(point + e) - function(point - e) for e in steps], -1) / (2 * h)


@pytest.mark.parametrize("hessian", ["auto", "gauss-newton"])
def test_the_steps_are_newtons_and_have_their_own_derivative(hessian):
    """Towards the nearest point on a circle. `p` is x0, its multiplier, and the target."""

    def steps(p):
        found = jaxsqp.minimize(
            lambda x: jnp.sum((x - p[3:]) ** 2) / 2,
            p[:2],
            eq=lambda x: (x @ x - 1) / 2,
            multipliers=Multipliers(eq=p[2]),
            options=Options.preset("real_time", max_iter=2, hessian=hessian),
        )
        return jnp.r_[found.x, found.multipliers.eq, found.fun, found.constraints.eq], found

    def newton(p):
        x, multiplier = p[:2], p[2]
        for _ in range(2):
            curvature = (1 + multiplier * (hessian == "auto")) * np.eye(2)
            matrix = np.block([[curvature, x[:, None]], [x, 0]])
            *step, multiplier = np.linalg.solve(matrix, np.r_[p[3:] - x, (1 - x @ x) / 2])
            x = x + step
        return np.r_[x, multiplier, np.sum((x - p[3:]) ** 2) / 2, (x @ x - 1) / 2]

    slopes = jax.jit(jax.jacfwd(lambda p: (steps(p)[0], steps(p)), has_aux=True))
    p = np.array([1.5, 0.3, 0.4, 1.0, 1.2])
    jacobian, (values, found) = slopes(p)
    assert found.status == Status.MAX_ITERATIONS and found.iterations == 2
    np.testing.assert_allclose(values, newton(p), atol=1e-10)
    np.testing.assert_allclose(found.residuals.violation, abs(values[-1]))
    np.testing.assert_allclose(jacobian, differences(newton, p), atol=1e-7)
    assert slopes(np.array([0.6, 0.8, 4.0, 3.0, 4.0]))[1][1].success

    p[2] = -3  # now the inertia is wrong, and δ enters the derivative
    np.testing.assert_allclose(slopes(p)[0], differences(lambda p: slopes(p)[1][0], p), atol=1e-5)


def closed_loop(p):
    """The cost of six ticks on a pendulum with a limit on its torque, and a soft one on speed."""

    def swing(x, u, k):
        return x + 0.2 * jnp.stack([x[1], u + jnp.sin(x[0])])

    def tick(carry, k):
        x, plan = carry
        plan = solve(jnp.where(k == 3, jnp.nan, x), plan)  # one measurement is lost
        u = plan.x.controls[0]
        return (swing(x, u, 0), control.shift(plan)), x @ x + 0.1 * u**2

    def solve(x, warm):
        return control.solve(
            swing,
            lambda x, u, k: x @ x + p[0] * u**2,
            x,
            jnp.zeros(8, p.dtype),
            ineq=lambda x, u, k: x[1] ** 2 - 0.01,
            ineq_penalty=p[1],
            control_bounds=(-p[2], p[2]),
            warm=warm,
            options=Options.preset("real_time"),
        )

    cold = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, p[3:], None))
    return jax.lax.scan(tick, (p[3:], cold), jnp.arange(6))[1].sum()


def test_the_gradient_of_a_closed_loop_matches_finite_differences():
    p, loop = np.array([0.3, 0.2, 1.2, 0.8, 0.1]), jax.jit(jax.value_and_grad(closed_loop))
    expected = differences(lambda p: loop(p)[0], p)
    assert np.all(np.abs(expected) > 1e-5)
    np.testing.assert_allclose(loop(p)[1], expected, rtol=1e-5)


def test_a_fit_takes_gauss_newtons_steps_and_a_nan_spoils_only_its_own_gradient():
    t = np.linspace(0, 1, 5, dtype="f")

    def fit(y):
        options = Options.preset("real_time")
        found = jaxsqp.least_squares(lambda p: jnp.exp(p * t) - y, np.float32(0), options=options)
        return found.x, found.status

    data = np.stack([np.exp(0.5 * t), t * np.nan])
    (x, status), slopes = jax.jit(jax.vmap(jax.value_and_grad(fit, has_aux=True)))(data)
    assert status.tolist() == [Status.MAX_ITERATIONS, Status.NOT_FINITE]
    np.testing.assert_allclose(x, [t @ (data[0] - 1) / (t @ t), 0], rtol=1e-5)
    np.testing.assert_allclose(slopes, [t / (t @ t), t * np.nan], atol=1e-5)


@pytest.mark.parametrize("dtype, stiffness", [("float32", 300), ("float64", 1e4)])
def test_a_step_leaves_the_bounds_that_the_warm_start_holds_in_error(dtype, stiffness):
    """Their multipliers are small beside ‖W‖, and no later step could correct a wrong sign."""
    weights = np.array([stiffness, 1, 1, 1], dtype)

    def step(x0, target):
        return jaxsqp.minimize(
            lambda x: weights @ (x - target) ** 2 / 2,
            x0,
            bounds=(-1, 1),
            multipliers=Multipliers(upper=np.full(4, stiffness, dtype)),
            options=Options.preset("real_time"),
        ).x

    random = np.random.default_rng(0)
    x0, target = random.uniform(-0.9, 0.9, (64, 4)), random.choice([-2, -0.5, 0.5, 2], (64, 4))
    found = jax.vmap(step)(x0.astype(dtype), target.astype(dtype))
    np.testing.assert_allclose(found, np.clip(target, -1, 1), atol=1e-3)
