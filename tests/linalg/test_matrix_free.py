"""Solves and derivatives by products alone, against closed forms and the dense back end."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxsqp
from bench.counting import counting
from bench.matrix_free import problem
from jaxsqp import Options
from jaxsqp.jaxprs.queries import largest_array
from jaxsqp.runtime.batch import Batch, Target
from jaxsqp.runtime.solve import Solver
from jaxsqp.sqp.parameters import PARAMETERS

N = 40
RANDOM = np.random.default_rng(0)
FEATURES, UNITS = RANDOM.normal(size=(25, N)) / 3, 10 ** RANDOM.uniform(-2, 2, N)
PULLS = RANDOM.normal(size=(3, N))


def solve(pull, **options):
    features, units = FEATURES.astype(pull.dtype), UNITS.astype(pull.dtype)
    found = jaxsqp.minimize(
        lambda x: (
            jnp.sum(jax.nn.softplus(features @ (x / units))) + jnp.sum((x / units - pull) ** 2)
        ),
        0.1 * units,
        eq=lambda x: jnp.sum(x / units) - 3,
        ineq=lambda x: (jnp.sum((x / units) ** 2) - 4, x[0] / units[0] - 9),
        bounds=(-0.2 * units, 0.8 * units),
        options=Options(**options),
    )
    return jnp.sum(jnp.sin(x := found.x / units)), (x, found.success)


def with_gradient(pulls, **options):
    return jax.jit(jax.vmap(jax.grad(lambda pull: solve(pull, **options), has_aux=True)))(pulls)


def test_solutions_and_gradients_are_those_of_the_dense_back_end(x64):
    slopes, (x, success) = with_gradient(PULLS, linear_algebra="dense")
    assert success.all() and np.isclose(x, -0.2).any() and np.isclose(x, 0.8).any()
    for pulls, tolerance, options in [
        (PULLS, 1e-6, {"hessian": "lbfgs"}),
        (PULLS.astype("f"), 2e-3, {"linear_algebra": "matrix_free"}),
    ]:
        found = with_gradient(pulls, **options)
        assert found[1][1].all()
        np.testing.assert_allclose([found[0], found[1][0]], [slopes, x], atol=tolerance)


def test_a_fit_with_bounds_agrees_with_scipy(x64):
    residuals = lambda x, m: m.concatenate([m.tanh(FEATURES @ x) - 0.5, 0.3 * (x - PULLS[0])])
    options = Options(linear_algebra="matrix_free")
    found = jaxsqp.least_squares(
        lambda x: residuals(x, jnp), np.ones(N), bounds=(0, 2), options=options
    )
    expected = scipy.optimize.least_squares(
        residuals, found.x + 1e-3, bounds=(0, 2.002), args=(np,)
    )
    assert found.success and found.linear_algebra == "matrix_free"
    np.testing.assert_allclose(found.fun, expected.cost, rtol=1e-3)


def test_a_derivative_that_is_not_unique_or_not_converged_is_nan(x64):
    root = np.linalg.qr(np.random.default_rng(1).normal(size=(200, 200)))[0]

    @jax.jit
    def slope(curvatures):
        def solution(target):
            fun = lambda x: curvatures @ (root @ (x - target)) ** 2
            return jaxsqp.minimize(fun, target, options=Options(linear_algebra="matrix_free")).x

        return jax.jvp(solution, (np.ones(200),), (np.arange(200.0),))[1]

    np.testing.assert_allclose(slope(np.logspace(0, 3, 200)), np.arange(200), atol=1e-4)
    assert np.isnan(slope(np.r_[0, np.ones(199)])).all()
    hard = slope(np.logspace(0, 13, 200))
    assert np.isnan(hard).all() or np.allclose(hard, np.arange(200), atol=0.1)


@pytest.mark.parametrize("hessian", ["exact", "lbfgs"])
def test_it_is_chosen_for_a_large_dense_problem_and_forms_no_square_matrix(hessian):
    n, options = 5000, Options(hessian="auto" if hessian == "exact" else hessian)
    begun = jaxsqp.init(jax.nn.logsumexp, np.ones(n), eq=lambda x: x @ x - 1, options=options)
    assert begun._problem.analysis.label == "matrix_free"
    solver, mapped = Solver(begun._problem), jax.tree.map(lambda _: False, begun._inputs)
    traced = jax.make_jaxpr(lambda given: solver(Batch(given, mapped, 1, Target(cpu=False))))
    assert largest_array(traced(begun._inputs)) < 30 * n


@pytest.mark.usefixtures("x64")
def test_inexact_steps_do_not_make_the_faces_cycle():
    posed, options = problem(10_000), jaxsqp.Options(linear_algebra="matrix_free")
    success, subproblems = counting(lambda: jaxsqp.init(**posed, options=options))(PARAMETERS)
    assert success and subproblems and not any(each.fell_back for each in subproblems)
