"""Derivatives of solutions, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import qcqp as family
from jax.test_util import check_grads
from qcqp import ball, distance_to, qcqp, row

import jaxsqp

POINTS = np.array([[3.0, 4.0], [-1.0, 2.0]])


def solved(target):
    """The nearest point of the unit disc, closing over its target and an integer."""
    first = jnp.arange(2)[0]
    return jaxsqp.minimize(
        lambda x: jnp.sum((x - target) ** 2),
        jnp.zeros(2),
        ineq=lambda x: x[first] ** 2 + x[1] ** 2 - 1,
    ).x


def exact(target):
    return target / jnp.linalg.norm(target)


def loss(project):
    return lambda target: jnp.sum(jnp.sin(project(target)) * target)


def scanned(project):
    def run(target):
        return jax.lax.scan(lambda t, _: (2 * project(t) + target, None), target, length=2)[
            0
        ].prod()

    return run


COMPOSITIONS = {
    "jacrev of jit": lambda p: jax.jacrev(jax.jit(p))(POINTS[0]),
    "vmap of grad": lambda p: jax.vmap(jax.grad(loss(p)))(POINTS),
    "grad of vmap": lambda p: jax.grad(lambda s: jax.vmap(loss(p))(s * POINTS).sum())(1.5),
    "jacfwd of vmap": lambda p: jax.jacfwd(jax.vmap(p))(POINTS),
    "hessian": lambda p: jax.hessian(loss(p))(POINTS[0]),
    "third order": lambda p: jax.grad(jax.jacfwd(jax.grad(lambda s: p(POINTS[0] + s)[0])))(0.5),
    "grad of checkpoint": lambda p: jax.grad(jax.checkpoint(loss(p)))(POINTS[0]),
    "hessian of scan": lambda p: jax.hessian(scanned(p))(POINTS[0]),
}


@pytest.mark.parametrize("name", COMPOSITIONS)
def test_composition_matches_the_closed_form(name, x64):
    composed = COMPOSITIONS[name]
    found = jax.jit(lambda: composed(solved))()
    np.testing.assert_allclose(found, composed(exact), atol=1e-6)


def test_a_cotangent_may_have_any_size():
    """As at the far end of a long loop, where it has decayed or grown."""
    target, sizes = np.float32(POINTS[0]), np.float32([1e-36, 1e-34, 1, 1e36])
    slopes = jax.vmap(jax.grad(lambda t, size: size * solved(t)[0]), (None, 0))(target, sizes)
    expected = [jax.jacfwd(exact)(target)[0]] * len(sizes)
    np.testing.assert_allclose(np.asarray(slopes) / sizes[:, None], expected, rtol=1e-3)


def test_a_solve_within_a_solve(x64):
    def outer(goal):  # the inner solution is x = y / 2
        def inner(y):
            return jaxsqp.minimize(lambda x: (x - y) ** 2 + x**2, 0.0).x

        return jaxsqp.minimize(lambda y: (inner(y) - goal) ** 2, 0.0).x

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(outer))(1.5), [3, 2], atol=1e-6)


def everything_active(data):
    solution = jaxsqp.minimize(
        lambda x, data, power: jnp.sum((x - data[0]) ** power) + jnp.sin(x[0] * x[3]),
        jnp.ones(4, data.dtype),
        (data, 2),
        eq=lambda x, data, _: x[0] * x[1] - data[1],
        ineq=lambda x, data, _: jnp.array([x @ x - 3 * data[2], x[3] - 9]),
        bounds=(None, jnp.array([9, 9, data[3], 9])),
    )
    return jnp.hstack([solution.x, solution.fun, *solution.multipliers])


@pytest.mark.parametrize(("double", "order", "tol"), [(True, 2, 1e-4), (False, 1, 2e-2)])
def test_check_grads(double, order, tol):
    with jax.enable_x64(double):
        function, data = jax.jit(everything_active), jnp.array([3.0, 1.2, 1.5, 0.3])
        assert np.count_nonzero(function(data)[5:]) == 3
        step = 1e-4 if double else 1e-2
        modes = ("rev",) if order == 2 else ("fwd", "rev")  # `COMPOSITIONS` mixes them
        check_grads(function, (data,), order, modes, atol=tol, rtol=tol, eps=step)


@jax.jit
def slopes(problem, change):
    """The derivatives of x and of the objective along a change, by both modes."""

    def outputs(step):
        solution = family.minimize(jax.tree.map(lambda a, b: a + step * b, problem, change))
        return solution.x, solution.fun

    forward = jax.jvp(outputs, (0.0,), (1.0,))[1]
    _, pull_back = jax.vjp(outputs, 0.0)
    reverse = jax.vmap(lambda x, fun: pull_back((x, fun))[0])(jnp.eye(4, 3), jnp.eye(4)[3])
    return jnp.hstack(forward), reverse


def change(**parts):
    nothing = qcqp(row(), lower=0.0, upper=0.0)
    return nothing._replace(**{k: getattr(qcqp(**{"fun": row()} | parts), k) for k in parts})


PULL = change(fun=row(a=[-2.0, 0, 0]))  # moves a target along the first axis
CENTRE, PLANE, SHIFT = distance_to([1.0, 1.0, 1.0]), row(a=1.0, b=-3.0), row(b=-1.0)
NAN = [np.nan] * 3
ACTIVE_SETS = {
    "equality with a zero multiplier": (qcqp(CENTRE, [PLANE]), PULL, [2 / 3, -1 / 3, -1 / 3, -2]),
    "inequality that just misses": (
        qcqp(CENTRE, ineq=[row(a=1.0, b=-3.0003)]),
        PULL,
        [1, 0, 0, -2],
    ),
    "weakly active inequality": (qcqp(CENTRE, ineq=[PLANE]), PULL, [1, 0, 0, -2]),
    "repeated rows": (qcqp(CENTRE, [PLANE] * 2), change(eq=[SHIFT] * 2), [1 / 3, 1 / 3, 1 / 3, 0]),
    "active bound": (qcqp(CENTRE, upper=[0.5, 9, 9]), change(upper=1.0), [1, 0, 0, -1]),
    "fixed variable": (
        qcqp(CENTRE, lower=[2, -9, -9], upper=[2, 9, 9]),
        change(lower=1.0, upper=1.0),
        [1, 0, 0, 2],
    ),
    "start": (qcqp(CENTRE, [ball(1.0)]), change(x0=1.0), [0, 0, 0, 0]),
    "concave off the constraint": (
        qcqp(row([2.0, 2.0, -50.0]), [row(a=[0, 0, 1.0])]),
        PULL,
        [1, 0, 0, 0],
    ),
    "constant objective": (
        qcqp(row(), [row(a=[1.0, 1.0, 0], b=-2.0), row(a=[0, 1.0, 0], b=-1.0), PLANE]),
        change(fun=row(a=[-20.0, 0, 0]), eq=[SHIFT] * 3),
        [0, 1, 0, -20],
    ),
    "solution not isolated": (qcqp(row(2.0), [ball(1.0)], x0=1.0), change(eq=[SHIFT]), [*NAN, 1]),
    "one variable not unique": (
        qcqp(row([2.0, 2.0, 0], [-2.0, 0, 0]), ineq=[row(a=[1.0, 0, -1.0])], x0=[0, 0, 5.0]),
        PULL,
        [1, 0, np.nan, -2],
    ),
    "two that are unique only in their sum": (
        qcqp(row([2.0, 0, 0], [-2.0, 0, 0]), [PLANE], x0=[0, 1.0, 2.0]),
        PULL,
        [1, np.nan, np.nan, -2],
    ),
    "an edge of an LP": (
        qcqp(row(a=[-1.0, 0, 0]), upper=[2.0, 9, 9], lower=[-9, -9, 9]),
        change(lower=1.0, upper=1.0),
        [1, np.nan, 1, -1],
    ),
    "failed solve": (qcqp(CENTRE, [row(2.0, b=1.0)]), PULL, [*NAN, np.nan]),
}


@pytest.mark.parametrize("name", ACTIVE_SETS)
def test_active_set_is_decided_with_care(name, x64):
    problem, direction, expected = ACTIVE_SETS[name]
    forward, reverse = slopes(problem, direction)
    np.testing.assert_allclose(forward, expected, atol=1e-6)
    np.testing.assert_allclose(reverse, expected, atol=1e-6)


def test_a_change_that_breaks_a_tie_has_no_forward_derivative(x64):
    problem = ACTIVE_SETS["one variable not unique"][0]
    forward, _ = slopes(problem, change(fun=row(a=[0, 0, 1.0])))
    assert np.isnan(forward[:3]).all()


def test_a_bound_at_zero_is_active_when_all_of_x_is_zero(x64):
    problem = qcqp(distance_to([-1.0, -2.0, -3.0]), lower=0.0, x0=1.0)
    np.testing.assert_allclose(slopes(problem, change(lower=1.0)), [[1, 1, 1, 12]] * 2, atol=1e-6)


@pytest.mark.parametrize("algebra", ["dense", "sparse"])
def test_slacks_that_are_not_unique_leave_the_other_derivatives_alone(algebra):
    def clipped(target, limit):  # |x| <= t <= limit, where t is free unless x is on the limit
        return jaxsqp.minimize(
            lambda z: jnp.sum((z["x"] - target) ** 2),
            {"x": jnp.zeros(3), "t": jnp.zeros(3)},
            ineq=lambda z: (z["x"] - z["t"], -z["x"] - z["t"], z["t"] - limit),
            options=jaxsqp.Options(linear_algebra=algebra),
        ).x["x"]

    mode = jax.jacrev if algebra == "dense" else jax.jacfwd
    targets = np.random.default_rng(0).choice([-3, -0.5, 0.2, 0.7, 2], (16, 3))
    in_target, in_limit = jax.jit(jax.vmap(mode(clipped, (0, 1)), (0, None)))(targets, 1.0)
    inside = np.abs(targets) < 1
    np.testing.assert_allclose(in_target, inside[:, None] * np.eye(3), atol=1e-3)
    np.testing.assert_allclose(in_limit, ~inside * np.sign(targets), atol=1e-3)


def test_zero_tangent_of_a_failed_solve_is_zero(x64):
    forward, _ = slopes(ACTIVE_SETS["failed solve"][0], change())
    np.testing.assert_array_equal(forward, 0)


def test_failed_instances_can_be_masked_out_of_a_gradient(x64):
    def root(scale, value):
        solution = jaxsqp.minimize(
            lambda x: -x, 1.0, ineq=lambda x: x**2 - scale * jnp.sqrt(value) + 1
        )
        return jnp.where(solution.success, solution.x, 0)

    values = np.r_[np.full(200, 25.0), -1.0, 0.25]  # NaN, and infeasible
    gradient = jax.jit(jax.grad(lambda scale: jax.vmap(root, (None, 0))(scale, values).sum()))(1.0)
    np.testing.assert_allclose(gradient, 200 * 5 / 4)


def test_bfgs_solution_has_the_true_derivative(x64):
    def nearest(target):
        options = jaxsqp.Options(hessian="bfgs")
        fun, eq = lambda x: jnp.sum((x - target) ** 2), lambda x: x @ x - 1
        return jaxsqp.minimize(fun, jnp.ones(2), eq=eq, options=options).x

    found = jax.jit(jax.jacfwd(nearest))(POINTS[0])
    np.testing.assert_allclose(found, jax.jacfwd(exact)(POINTS[0]), atol=1e-6)


def test_optax_recovers_the_parameters_of_an_inner_problem():
    def layer(parameters, target):
        return jaxsqp.minimize(
            lambda x: jnp.sum((x - target - parameters["offset"]) ** 2),
            jnp.zeros(2),
            ineq=lambda x: x @ x - parameters["radius"] ** 2,
        ).x

    true = {"offset": np.float32([0.3, -0.2]), "radius": np.float32(1.5)}
    targets = np.random.default_rng(0).normal(size=(32, 2)).astype(np.float32) * 1.5
    moved = targets + true["offset"]
    observed = moved * np.minimum(1, 1.5 / np.linalg.norm(moved, axis=1, keepdims=True))
    optimiser = optax.sgd(1.0)

    def error(parameters):
        return jnp.mean((jax.vmap(layer, (None, 0))(parameters, targets) - observed) ** 2)

    def update(carry, _):
        parameters, state = carry
        updates, state = optimiser.update(jax.grad(error)(parameters), state)
        return (optax.apply_updates(parameters, updates), state), None

    guess = {"offset": jnp.zeros(2), "radius": jnp.float32(1)}
    (learnt, _), _ = jax.lax.scan(update, (guess, optimiser.init(guess)), length=60)
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(learnt)), [0.3, -0.2, 1.5], atol=1e-3)
