"""What a dense problem costs: the passes of its subproblems, and the Hessians of its rows."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxsqp
from bench.constants import changed
from bench.counting import counting


@counting
def nearest_in_polytope(target, rows):
    fun = lambda x: jnp.sum((x - target) ** 2)
    return jaxsqp.init(fun, jnp.zeros_like(target), ineq=lambda x: rows @ x - 1)


@functools.cache
def subproblems(constant):
    random = np.random.default_rng(0)
    cases = [(3 * random.normal(size=12), random.normal(size=(36, 12))) for _ in range(60)]
    runs = [nearest_in_polytope(changed(constant), *case) for case in cases]
    assert all(success for success, _ in runs)
    return np.array([subproblem for _, each in runs for subproblem in each])


def test_the_fallback_is_rarer_if_the_worst_rows_enter_first():
    assert subproblems("nothing")[:, 1].sum() < 0.8 * subproblems("entering_share")[:, 1].sum()


def test_the_fallback_stops_at_what_float32_can_reach():
    assert (
        subproblems("nothing")[:, 0].max() < subproblems("fallback_accuracy_power")[:, 0].max() / 2
    )


@counting
def nearest_in_balls(target, centres):
    rows = lambda x: jnp.sum((x - centres) ** 2 - centres**2, axis=1) - 2
    return jaxsqp.init(lambda x: jnp.sum((x - target) ** 2), jnp.ones_like(target), ineq=rows)


def test_inexact_subproblems_save_passes():
    random = np.random.default_rng(0)
    cases = [(3 * random.normal(size=12), random.normal(size=(36, 12))) for _ in range(60)]

    def passes(constant):
        runs = [nearest_in_balls(changed(constant), *case) for case in cases]
        assert all(success for success, _ in runs)
        return sum(subproblem[0] for _, each in runs for subproblem in each)

    assert passes("nothing") < 0.98 * passes("forcing_term")


@pytest.mark.parametrize("power", [1, 2])
def test_only_a_quadratic_row_has_its_hessian_kept(power, x64):
    random, n = np.random.default_rng(0), 24
    root, target = random.normal(size=(n, n)), random.normal(size=n)
    shape = root @ root.T / n

    def project(solve, target):
        rows = lambda x: jnp.stack([jnp.sum(x) - 1e3, (x @ shape @ x) ** power - 1])
        return solve(lambda x: jnp.sum((x - target) ** 2), jnp.zeros(n), ineq=rows)

    begun = jax.eval_shape(functools.partial(project, jaxsqp.init), target)
    assert begun._problem.analysis.quadrics == ((1,) if power == 1 else ())
    if power == 2:
        return

    def true(target):
        at = lambda multiplier: np.linalg.solve(np.eye(n) + multiplier * shape, target)
        return at(brentq(lambda m: at(m) @ shape @ at(m) - 1, 0, 1e3, xtol=1e-14))

    change = random.normal(size=n)  # the derivative is right only if the Hessian is
    x, slope = jax.jvp(lambda t: project(jaxsqp.minimize, t).x, (target,), (change,))
    np.testing.assert_allclose(x, true(target), atol=1e-7)
    differences = (true(target + 1e-5 * change) - true(target - 1e-5 * change)) / 2e-5
    np.testing.assert_allclose(slope, differences, atol=1e-6)
