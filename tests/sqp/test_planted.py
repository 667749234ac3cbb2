"""LPs, QPs and QCQPs with planted solutions, in wild units and from far away.

Every success is checked in NumPy, in the planted units.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
import pytest
from qcqp import Quadratic, stack

import jaxsqp

N, EQ, INEQ, CASES = 6, 2, 10, 200
#: The decades over which units range, and the distances of a far start and of the furthest.
RANGES = {np.float32: (12, 1e4, 1e6), np.float64: (30, 1e8, 1e12)}
#: What a success may be off by in x, in a row, and in the Lagrangian's gradient. The first grows
#: with the active rows' condition number above 100, as the effect of rounding the data does.
LIMITS = {np.float32: (1e-2, 1e-4, 5e-3), np.float64: (1e-5, 1e-7, 1e-6)}


class Planted(NamedTuple):
    fun: Quadratic
    rows: Quadratic
    lower: np.ndarray
    x: np.ndarray
    condition: float  #: of the rows that hold x in place


def plant(rng, kind, degenerate):
    """A convex problem with one solution. Some variables are on a bound there, some at zero."""

    def convex(count):
        roots = rng.normal(size=(count, N, N))
        return roots @ roots.mT / N

    x, held = rng.normal(size=N), np.arange(N) < rng.integers(3)
    x[held] *= rng.integers(2, size=held.sum())
    free = N - EQ - held.sum()
    active = EQ + (free if kind == "lp" else rng.integers(free + 1))
    jacobian, index = rng.normal(size=(EQ + INEQ, N)), np.arange(EQ + INEQ)
    multipliers = rng.uniform(0.1, 2, index.size) * (index < active)
    multipliers[:EQ] *= rng.choice([-1, 1], EQ)
    gaps = rng.uniform(0.1, 2, index.size) * (index >= active + 3 * degenerate)
    if degenerate:  # three more rows are at zero with no multiplier, and one repeats another
        jacobian[active] = 2 * jacobian[active - 1]
    curved = (kind == "qcqp") & (index >= EQ) & (rng.random(index.size) < rng.choice([0.5, 1]))
    q, c = (kind != "lp") * (convex(1)[0] + np.eye(N) / 10), convex(index.size)
    c *= curved[:, None, None]
    gradient = held * rng.uniform(0.1, 2, N) - multipliers @ jacobian
    rows = Quadratic(c, jacobian - c @ x, -gaps - (jacobian - c @ x / 2) @ x)
    condition = np.linalg.cond(np.vstack([jacobian[:active], np.eye(N)[held]]))
    fun = Quadratic(q, gradient - q @ x, 0.0)
    return Planted(fun, rows, np.where(held, x, -np.inf), x, condition)


@functools.partial(jax.jit, static_argnums=0)
def solve(curved, problems, units, starts):
    def one(problem, unit, start):
        rows = problem.rows

        def constraints(x):  # without curvature, the solver sees that it has a QP
            return rows(x / unit) if curved else rows.a @ (x / unit) + rows.b

        return jaxsqp.minimize(
            lambda x: problem.fun(x / unit),
            start * unit,
            eq=lambda x: rows.a[:EQ] @ (x / unit) + rows.b[:EQ],
            ineq=lambda x: constraints(x)[EQ:],
            bounds=(problem.lower * unit, None),
        )

    return jax.vmap(one)(problems, units, starts)


def outcome(kind, dtype, distance, seed=0):
    """Which of the problems succeed, and the errors of each in the planted units."""
    rng, decades = np.random.default_rng(seed), RANGES[dtype][0]
    problems = stack([plant(rng, kind, degenerate=case % 2) for case in range(CASES)])
    units = (10 ** rng.uniform(-decades, decades, (CASES, N))).astype(dtype)
    offsets = rng.normal(size=(CASES, N))
    far = rng.random((CASES, N)) < rng.choice([0.3, 1], (CASES, 1))  # in some variables, or all
    starts = (problems.x + np.where(far, distance, 1) * offsets) * (distance > 0)
    given = jax.tree.map(lambda leaf: leaf.astype(dtype), (problems, units, starts))
    with jax.enable_x64(dtype == np.float64):
        found = jax.device_get(solve(kind == "qcqp", *given))

    (fun, rows, lower, best, condition), x = problems, found.x / np.float64(units)
    multipliers, on_bounds = np.hstack(found.multipliers[:2]), found.multipliers.lower * units
    jacobian = np.einsum("bijk,bk->bij", rows.q, x) + rows.a
    values = np.einsum("bij,bj->bi", jacobian + rows.a, x) / 2 + rows.b
    violations = np.hstack([np.abs(values[:, :EQ]), values[:, EQ:], lower - x])
    gradient = np.einsum("bij,bj->bi", fun.q, x) + fun.a
    residual = gradient + np.einsum("bi,bij->bj", multipliers, jacobian) - on_bounds
    relative = np.abs(residual).max(1) / np.maximum(np.abs(gradient).max(1), 1)
    distances = np.abs(x - best).max(1) / np.maximum(condition / 100, 1)
    return found, np.stack([distances, violations.max(1), relative], axis=1)


@pytest.mark.parametrize("kind", ["lp", "qp", "qcqp"])
@pytest.mark.parametrize("dtype", RANGES)
def test_successes_hold_up_and_nearly_all_succeed(dtype, kind):
    for distance in 0, 1, *RANGES[dtype][1:]:  # where zero stands for a start at the origin
        found, errors = outcome(kind, dtype, distance)
        assert np.all(errors[found.success] <= LIMITS[dtype]), distance
        assert found.success.mean() >= 0.99, distance
