"""LPs and QPs that are planted to be infeasible, unbounded or solvable: badly scaled, from afar."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsqp
from jaxsqp import Status

N, EQ, INEQ, CASES = 6, 1, 6, 200


def unbounded(random, root, rows, gradient, x, slack):
    """Along a direction that the curvature and some rows ignore, and the others leave behind."""
    ray = random.normal(size=N)
    ray /= np.linalg.norm(ray)
    along, parallel = rows @ ray, np.r_[[True] * EQ, random.random(INEQ) < 0.3]
    rows = rows - np.outer(np.where(parallel, along, along + abs(along)), ray)
    gradient = gradient - ray * (gradient @ ray + random.uniform(0.1, 1))
    return root - np.outer(ray, ray @ root), gradient, rows, rows @ x + slack


def infeasible(random, root, rows, gradient, x, slack):
    """By Farkas's lemma. Many would be unbounded but for that."""
    weights = random.uniform(0.3, 1, EQ + INEQ) * (np.arange(EQ + INEQ) < random.integers(3, 7))
    rows[EQ] -= weights @ rows / weights[EQ]
    sides = rows @ x + slack
    sides[EQ] -= (weights @ sides + random.uniform(0.1, 1)) / weights[EQ]
    return root, gradient, rows, sides


def solvable(random, root, rows, gradient, x, slack):
    """At a vertex, or on a whole face, and perhaps far from the origin."""
    active, far = np.arange(EQ + INEQ) < random.choice([2, N]), random.choice([1, 1e3])
    multipliers = random.uniform(0.3, 1, EQ + INEQ) * active
    sides = far * (rows @ x + slack * ~active)
    return root, -root @ root.T @ (far * x) - multipliers @ rows, rows, sides


def plant(kind, random, distance):
    root = random.normal(size=(N, 3)) * random.integers(2)  # half are LPs
    rows, (gradient, x, start) = random.normal(size=(EQ + INEQ, N)), random.normal(size=(3, N))
    slack = np.r_[np.zeros(EQ), random.uniform(0.1, 1, INEQ)]
    root, gradient, rows, sides = kind(random, root, rows, gradient, x, slack)
    unit, weight, scale = (10 ** random.uniform(-3, 3, size) for size in (N, EQ + INEQ, ()))
    objective = scale * root @ root.T / unit / unit[:, None], scale * gradient / unit
    return *objective, weight[:, None] * rows / unit, weight * sides, distance * start * unit


@jax.jit
@jax.vmap
def status(hessian, gradient, rows, sides, start):
    return jaxsqp.minimize(
        lambda x: x @ (hessian @ x / 2 + gradient),
        start,
        eq=lambda x: rows[:EQ] @ x - sides[:EQ],
        ineq=lambda x: rows[EQ:] @ x - sides[EQ:],
    ).status


def statuses(kind, dtype, far):
    random = np.random.default_rng(0)
    problems = [plant(kind, random, far ** (case % 2)) for case in range(CASES)]
    with jax.enable_x64(dtype == np.float64):
        return np.array(status(*(np.array(part, dtype) for part in zip(*problems, strict=True))))


@pytest.mark.parametrize(("dtype", "far"), [(np.float32, 1e4), (np.float64, 1e8)])
def test_each_gets_its_status(dtype, far):
    assert np.mean(statuses(unbounded, dtype, far) == Status.UNBOUNDED) >= 0.99
    assert np.mean(statuses(infeasible, dtype, far) == Status.INFEASIBLE) >= 0.99
    assert not np.isin(statuses(solvable, dtype, far), [Status.UNBOUNDED, Status.INFEASIBLE]).any()


@pytest.mark.parametrize(("dtype", "year"), [(np.float32, 2e4), (np.float64, 1.7e8)])
def test_an_ill_conditioned_fit_is_not_unbounded(dtype, year):
    """A line through data that lie far from zero, whose Hessian is singular but for rounding."""

    def fit(t, y):
        return jaxsqp.minimize(lambda p: jnp.sum((p[0] + p[1] * t - y) ** 2), np.zeros(2, dtype))

    days = np.arange(20, dtype=dtype)
    times, y = days + dtype([[year / 3], [year], [10 * year]]), days / 2 + np.cos(5 * days)
    with jax.enable_x64(dtype == np.float64):
        found = jax.device_get(jax.vmap(fit, (0, None))(times, y))
    assert Status.UNBOUNDED not in found.status
    np.testing.assert_allclose(found.x[:2, 1], np.polyfit(days, y, 1)[0], rtol=2e-3)
