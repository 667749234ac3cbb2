"""Multiple shooting against Riccati's recursion and IPOPT."""

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsqp import Options, Status, control
from jaxsqp.control import shooting

A, B, STEPS = np.array([[1.0, 0.2], [0.3, 1.1]]), np.array([0.0, 0.2]), 12


def riccati(price):
    """The gain of each stage."""
    value, gains = np.eye(2), []
    for _ in range(STEPS):
        gains.insert(0, B @ value @ A / (price + B @ value @ B))
        value = np.eye(2) + A.T @ value @ (A - np.outer(B, gains[0]))
    return np.array(gains)


def regulator(state, **keywords):
    a, b = A.astype(state.dtype), B.astype(state.dtype)
    return control.solve(
        lambda x, u, k, price: a @ x + b * u,
        lambda x, u, k, price: x @ x + price * u**2,
        state,
        jnp.zeros(STEPS, state.dtype),
        (0.1,),
        final_cost=lambda x, price: x @ x,
        **keywords,
    )


@pytest.mark.parametrize(("dtype", "options"), [("f", None), ("d", Options.preset("real_time"))])
def test_a_regulator_has_riccatis_gain(dtype, options, x64):
    def first(state):
        plan = regulator(state, options=options)
        return plan.x.controls[0], plan

    states, tolerance = np.array([[1, -2], [0.3, 0]], dtype), 1e-3 if dtype == "f" else 1e-8
    gains, plans = jax.jit(jax.vmap(jax.grad(first, has_aux=True)))(states)
    assert plans.success.all() and plans.x.states.dtype == dtype
    np.testing.assert_array_equal(plans.x.states[:, 0], states)
    feedback = -np.einsum("kj,bkj->bk", riccati(0.1), plans.x.states[:, :-1])
    np.testing.assert_allclose(plans.x.controls, feedback, atol=10 * tolerance)
    np.testing.assert_allclose(gains, [-riccati(0.1)[0]] * 2, rtol=tolerance)


@pytest.mark.parametrize(("dtype", "options"), [("f", None), ("d", Options.preset("real_time"))])
def test_a_regulator_that_has_settled_keeps_its_gain(dtype, options, x64):
    """Alone, or beside an integrator that holds a goal of one. The limits are never near."""
    a, b = A.astype(dtype), B.astype(dtype)

    def first(state, goal, kappa, weight):
        plan = control.solve(
            lambda x, u, k: (a @ x[0] + b * u[0], x[1] + u[1]),
            lambda x, u, k: weight * (x[0] @ x[0] + (x[1] - goal) ** 2 + 0.1 * u @ u),
            (state, goal),
            jnp.zeros((STEPS, 2), dtype),
            final_cost=lambda x: weight * x[0] @ x[0],
            control_bounds=(-20, 30),
            options=options,
            smoothing=weight * kappa,
        )
        return plan.x.controls[0, 0], plan.iterations

    grid = np.meshgrid(10 ** -np.arange(1, 40, 0.5), [0, 1], [0, 1e-4], [1, 1e6])
    sizes, *rest = (axis.ravel().astype(dtype) for axis in grid)
    states = sizes[:, None] * np.array([1, -2], dtype)
    gains, iterations = jax.jit(jax.vmap(jax.grad(first, has_aux=True)))(states, *rest)
    assert iterations.max() <= 4
    np.testing.assert_allclose(gains, [-riccati(0.1)[0]] * len(gains), rtol=2e-3)


def test_a_hover_below_the_rounding_of_gravity_succeeds_and_has_riccatis_gain():
    def first(state):
        def fly(x, u, k):
            return A @ x + B * ((9.81 + u) * jnp.cos(x[0]) - 9.81)

        cost, final = (lambda x, u, k: x @ x + 0.1 * u**2), (lambda x: x @ x)
        return control.solve(fly, cost, state, jnp.zeros(STEPS), final_cost=final).x.controls[0]

    states = np.random.default_rng(0).normal(size=(200, 2)) * np.logspace(-5, -9, 200)[:, None]
    controls, gains = jax.jit(jax.vmap(jax.value_and_grad(first)))(states)
    np.testing.assert_allclose(controls, -states @ riccati(0.1)[0], atol=1e-5)
    np.testing.assert_allclose(gains, [-riccati(0.1)[0]] * len(states), rtol=1e-2)


def test_a_plan_of_one_method_is_a_carry_for_the_ticks_of_another():
    state, quick = jnp.ones(2, "f"), Options.preset("real_time", hessian="gauss-newton")

    def tick(plan, _):
        return control.shift(regulator(state, warm=plan, options=quick)), None

    first = jax.eval_shape(regulator, state)
    last, _ = jax.eval_shape(lambda plan: jax.lax.scan(tick, plan, length=2), first)
    assert (first.hessian, last.hessian) == ("exact", "gauss-newton")


def swing(x, u, k, sin=jnp.sin):
    speed = x["speed"] + 0.2 * (u["torque"] - sin(x["angle"]))
    return {"angle": x["angle"] + 0.2 * speed, "speed": speed}


def effort(x, u, k):
    return (x["angle"] - 1) ** 2 + 0.01 * (1 + k) * u["torque"] ** 2


def limits(x, u, k):
    return {"power": u["torque"] * x["speed"] - 0.3, "speed": x["speed"] ** 2 - 0.5}


def pendulum(state, warm=None):
    return control.solve(
        swing,
        effort,
        state,
        {"torque": jnp.zeros(STEPS)},
        ineq=limits,
        final_eq=lambda x: x["speed"],
        state_bounds=({"angle": -0.1, "speed": None}, None),
        control_bounds=(-2, np.linspace(1.5, 1, STEPS)),
        warm=warm,
    )


OUTSIDE = {"angle": -0.12, "speed": 0.75}  # of a bound, and of a row on the state alone


def test_a_pendulum_with_limits_agrees_with_ipopt_and_its_shift_is_a_carry(x64):
    opti = ca.Opti()
    angle, speed, torque = opti.variable(STEPS + 1), opti.variable(STEPS + 1), opti.variable(STEPS)
    x, u = {"angle": angle[:-1], "speed": speed[:-1]}, {"torque": torque}
    following, rows = swing(x, u, None, ca.sin), limits(x, u, None)
    opti.minimize(ca.sum1(effort(x, u, ca.DM(range(STEPS)))))
    opti.subject_to([angle[1:] == following["angle"], speed[1:] == following["speed"]])
    opti.subject_to([angle[0] == OUTSIDE["angle"], speed[0] == OUTSIDE["speed"], speed[-1] == 0])
    opti.subject_to([rows["power"] <= 0, rows["speed"][1:] <= 0, angle[1:] >= -0.1])
    opti.subject_to(opti.bounded(-2, torque, np.linspace(1.5, 1, STEPS)))
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-11})
    expected = opti.solve().value(torque)

    def tick(plan, state):
        plan = pendulum(state, plan)
        return control.shift(plan), plan

    first = pendulum(OUTSIDE)
    assert first.success and first.multipliers.ineq.stages["speed"].max() > 0
    np.testing.assert_allclose(first.x.controls["torque"], expected, atol=1e-5)
    shifted = control.shift(first)
    for name in "x", "multipliers":
        later, earlier = (jax.tree.leaves(getattr(plan, name)) for plan in (shifted, first))
        for a, b in zip(later, earlier, strict=True):
            np.testing.assert_array_equal(*((a[:-1], b[1:]) if a.ndim else (a, b)))

    measured = jax.tree.map(lambda a: a[1:4].at[1].set(jnp.nan), first.x.states)
    _, plans = jax.lax.scan(tick, shifted, measured)
    assert plans.status.tolist() == [Status.SUCCESS, Status.NOT_FINITE, Status.SUCCESS]
    assert plans.iterations[0] < first.iterations


def test_stages_are_traced_once_and_sparse_even_where_detection_sees_nothing(monkeypatch):
    calls, problems = [], []

    def spectral(x, u, k):
        calls.append(k)
        return jnp.fft.irfft(jnp.fft.rfft(x) * 0.9) + u

    monkeypatch.setattr(shooting, "run", lambda problem, *_: problems.append(problem) or 1 / 0)
    with pytest.raises(ZeroDivisionError):
        control.solve(spectral, lambda x, u, k: x @ x + u**2, jnp.ones(4), jnp.zeros(50))
    assert len(calls) == 1
    assert problems[0].analysis.sparse.jacobian.pattern.rows.size == 4 * 51 + 50 * 4 * 5


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dynamics": lambda x, u, k: x[:1]}, r"dynamics must return .*\(2,\).*\(1,\)"),
        ({"dynamics": lambda x, u, k: {"a": x}}, r"dynamics must return .*\(2,\).*'a'"),
        ({"cost": lambda x, u, k: x}, r"cost must return a scalar.*\(2,\)"),
        ({"cost": lambda x, u: u**2}, r"cost is called as cost\(x, u, k, \*args\)"),
        ({"ineq": lambda x, u, k: None}, "ineq returned None"),
        ({"states": np.zeros((3, 2))}, r"states must have .*\(4, 2\).*\(3, 2\)"),
        ({"controls": 0.0}, "leading axis"),
        ({"state_bounds": (np.zeros(3), None)}, r"state_bounds .*\(2,\).*\(3,\)"),
        ({"warm": np.zeros(3)}, "warm must be"),
    ],
)
def test_bad_input_is_named(change, message):
    usual = {"dynamics": lambda x, u, k: x + u, "cost": lambda x, u, k: u**2}
    with pytest.raises((TypeError, ValueError), match=message):
        control.solve(**usual | {"state": np.ones(2), "controls": np.zeros(3)} | change)
