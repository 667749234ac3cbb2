"""The step against the subproblem's own definition, solved by SciPy and by linear algebra."""

import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from jaxsqp import Options
from jaxsqp.linalg.dense import Dense
from jaxsqp.linalg.system import Rows, System
from jaxsqp.sqp.model import Model
from jaxsqp.sqp.parameters import PARAMETERS
from jaxsqp.sqp.qp.balls import NORMS
from jaxsqp.sqp.qp.dual import Dual
from jaxsqp.sqp.qp.region import Region
from jaxsqp.sqp.qp.subproblem import WarmStart, solve_qp
from jaxsqp.sqp.regularisation import Regularisation

pytestmark = pytest.mark.usefixtures("x64")

N, EQ, INEQ = 4, 3, 3
PRIMAL = {"l1": 1, "l2": 2, "linf": np.inf}
EQUALITY = np.arange(EQ + INEQ) < EQ


@functools.partial(jax.jit, static_argnums=0)
def step(norm, *data):
    hessian, jacobian, gradient, values, shift, radius = (jnp.asarray(a)[..., None] for a in data)
    system = System(Dense.of(hessian, jacobian, hessian.shape[-1], True), Rows(N, EQ, INEQ, (), ()))
    one, equality = jnp.ones(1), jnp.asarray(EQUALITY)[:, None]
    norms, zero = jnp.sqrt(jnp.sum(jacobian**2, axis=1)), 0 * one
    instances = types.SimpleNamespace(
        parameters=PARAMETERS,
        options=Options(),
        quadratic=True,
        launch_bound=False,
        step_error=0.0,
        admits=lambda wanting, running: wanting,
    )
    model = Model(*[None] * len(Model._fields))._replace(
        instances=instances,
        gradient=gradient,
        multipliers=shift,
        values=values,
        system=system,
        equality=equality,
        weights=None,
        norms=norms,
        gradient_scale=one,
        row_sums=jnp.abs(hessian).sum(0),
        hessian_norm=one,
    )
    region = Region(NORMS[norm], shift, radius + 0 * shift, equality, equality)
    dual = Dual.of(model, gradient, region, Regularisation(zero, one, one < 0))
    found = solve_qp(dual, WarmStart(1e-10 * one, one < 0, one < 0), 0 * values, one > 0, one > 0)
    return found.direction[:, 0], found.multipliers[:, 0]


def random_subproblem(seed):
    rng = np.random.default_rng(seed)
    root, jacobian = rng.normal(size=(N, N)), rng.normal(size=(EQ + INEQ, N))
    if seed % 3 == 0:
        jacobian[1] = jacobian[0]
    shift = np.where(EQUALITY, rng.normal(size=EQ + INEQ), rng.uniform(0, 2, EQ + INEQ))
    vectors = rng.normal(size=N), rng.normal(size=EQ + INEQ), shift
    return root @ root.T + 0.1 * np.eye(N), jacobian, *vectors, 10 ** rng.uniform(-1, 1.5)


def model_value(norm, data, d):
    """The objective of the paper's subproblem (3.2), with intervals for the inequalities."""
    hessian, jacobian, gradient, values, shift, radius = data
    rows = values + jacobian @ d
    low, high = np.maximum(shift[EQ:] - radius, 0), shift[EQ:] + radius
    penalty = shift[:EQ] @ rows[:EQ] + radius * np.linalg.norm(rows[:EQ], PRIMAL[norm])
    return (
        gradient @ d
        + d @ hessian @ d / 2
        + penalty
        + np.maximum(low * rows[EQ:], high * rows[EQ:]).sum()
    )


def scipy_step(norm, data):
    hessian, jacobian, gradient, values, shift, radius = data

    def direction(multipliers):
        return -np.linalg.solve(hessian, gradient + jacobian.T @ multipliers)

    def dual(multipliers):
        d = direction(multipliers)
        return d @ hessian @ d / 2 - multipliers @ values, -(values + jacobian @ d)

    def room(multipliers):
        offset = (multipliers - shift)[:EQ]
        if norm == "l2":
            return radius**2 - offset @ offset
        corners = np.array(np.meshgrid(*[[-1, 1]] * EQ)).reshape(EQ, -1).T
        return radius - (corners @ offset if norm == "linf" else offset)

    low = np.where(EQUALITY, shift - radius, np.maximum(shift - radius, 0))
    result = scipy.optimize.minimize(
        dual,
        shift,
        jac=True,
        method="SLSQP",
        bounds=scipy.optimize.Bounds(low, shift + radius),
        constraints={"type": "ineq", "fun": room},
        options={"ftol": 1e-14, "maxiter": 1000},
    )
    return direction(result.x)


@pytest.mark.parametrize("norm", NORMS)
def test_step_agrees_with_an_independent_solver(norm):
    for seed in range(60):
        data = random_subproblem(seed)
        ours, theirs = np.asarray(step(norm, *data)[0]), scipy_step(norm, data)
        np.testing.assert_allclose(ours, theirs, atol=1e-3, err_msg=f"seed {seed}")
        assert model_value(norm, data, ours) <= model_value(norm, data, theirs) + 1e-5


@pytest.mark.parametrize("norm", NORMS)
def test_inside_the_ball_the_step_solves_the_kkt_system(norm):
    hessian, jacobian, gradient, values, shift, _ = random_subproblem(1)
    values[EQ:] = -1e3
    matrix = np.block([[hessian, jacobian[:EQ].T], [jacobian[:EQ], np.zeros((EQ, EQ))]])
    expected = np.linalg.solve(matrix, -np.r_[gradient, values[:EQ]])
    radius = 2 * np.abs(expected[N:] - shift[:EQ]).sum() + shift.max()
    direction, multipliers = step(norm, hessian, jacobian, gradient, values, shift, radius)
    np.testing.assert_allclose(np.r_[direction, multipliers[:EQ]], expected, rtol=1e-5)


@pytest.mark.parametrize("norm", NORMS)
def test_contradictory_rows_still_give_descent(norm):
    hessian, jacobian, gradient, values, shift, _ = random_subproblem(2)
    jacobian[1], values[:2] = jacobian[0], (1.0, 3.0)
    data = hessian, jacobian, gradient, values, shift, 5.0
    direction = np.asarray(step(norm, *data)[0])
    linear = (np.zeros((N, N)), *data[1:])
    assert model_value(norm, linear, direction) < model_value(norm, linear, 0 * direction) - 0.1
