"""One family of problems whose every coefficient is data, so that many tests share a compilation.

Each function is `½ xᵀQx + aᵀx + b`. Rows that a problem does not need are left at zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxsqp

N, ROWS = 3, 4


class Quadratic(NamedTuple):
    q: np.ndarray
    a: np.ndarray
    b: np.ndarray

    def __call__(self, x):
        return jnp.sum((jnp.sum(self.q * x, axis=-1) / 2 + self.a) * x, axis=-1) + self.b


class Qcqp(NamedTuple):
    fun: Quadratic
    eq: Quadratic
    ineq: Quadratic
    lower: np.ndarray
    upper: np.ndarray
    x0: np.ndarray


def row(q=0.0, a=0.0, b=0.0):
    """A quadratic. A number or a vector for `q` is its diagonal."""
    q = np.asarray(q, float)
    return Quadratic(q if q.ndim == 2 else q * np.eye(N), np.zeros(N) + a, np.float64(b))


def distance_to(target):
    return row(2.0, -2.0 * np.array(target), np.sum(np.square(target)))


def ball(radius, centre=(0.0, 0.0, 0.0)):
    return distance_to(centre)._replace(b=np.sum(np.square(centre)) - radius**2)


def qcqp(fun, eq=(), ineq=(), lower=-np.inf, upper=np.inf, x0=0.0):
    def padded(rows):
        return stack([*rows, *[row()] * (ROWS - len(rows))])

    return Qcqp(fun, padded(eq), padded(ineq), *(np.zeros(N) + v for v in (lower, upper, x0)))


def stack(trees):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def in_units(problem, objective=1.0, eq=1.0, ineq=1.0, variables=1.0):
    """The problem with its functions multiplied by factors, and with x = variables * its own x."""
    unit = np.ones(N) * variables

    def scaled(function, factor):
        factor = np.ones_like(function.b) * factor
        q = function.q * unit * unit[:, None] * factor[..., None, None]
        return Quadratic(q, function.a * unit * factor[..., None], function.b * factor)

    functions = map(scaled, problem[:3], (objective, eq, ineq))
    return Qcqp(*functions, *(vector / unit for vector in problem[3:]))


def minimize(problem, multipliers=None, **options):
    return jaxsqp.minimize(
        lambda x: problem.fun(x),
        problem.x0,
        eq=lambda x: problem.eq(x),
        ineq=lambda x: problem.ineq(x),
        bounds=(problem.lower, problem.upper),
        multipliers=multipliers,
        options=jaxsqp.Options(**options),
    )


solve = jax.jit(minimize)
solve_batch = jax.jit(jax.vmap(minimize))


def around_kkt_point(rng, degenerate=False):
    """A random problem and its only minimiser, a KKT point of a strictly convex Lagrangian."""
    x = rng.normal(size=N)

    def through(q, gap=0.0):
        a = rng.normal(size=N)
        return row(q, a, -x @ q @ x / 2 - a @ x - gap)

    def convex():
        root = rng.normal(size=(N, N))
        return root @ root.T / 4

    eq = [through(np.zeros((N, N))) for _ in range(rng.integers(2))]
    n_active = rng.integers(ROWS + 1 if degenerate else 2)
    ineq = [through(convex(), (i >= n_active) * rng.uniform(0.5, 2)) for i in range(ROWS)]
    pressed = [(rng.normal(), r) for r in eq] + [(rng.uniform(0.5, 2), r) for r in ineq[:n_active]]
    if degenerate:
        eq = [*eq, *(Quadratic(*(3 * part for part in r)) for r in eq)]
    gradient = -sum((weight * (r.q @ x + r.a) for weight, r in pressed), np.zeros(N))
    lower = x - rng.uniform(0.5, 2, N)
    if rng.random() < 0.5:
        lower[0], gradient[0] = x[0], gradient[0] + 1
    q = convex() + np.eye(N)
    return qcqp(row(q, gradient - q @ x), eq, ineq, lower, x0=3 * rng.normal(size=N)), x
