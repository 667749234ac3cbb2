"""The families of the benchmarks, by name."""

import sys
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from bench.family import Family
from bench.flight import quadrotor
from bench.grids import Grid
from bench.ops import Model, Ops


def hs79(m: Ops, x: Any, a: Any) -> Model:
    """Hock and Schittkowski's problem 79: three nonlinear equalities."""
    f = (x[0] - 1 - 0.2 * a[0]) ** 2 + (x[0] - x[1]) ** 2 + (x[1] - x[2]) ** 2
    f += (x[2] - x[3]) ** 4 + (x[3] - x[4]) ** 4
    first = x[0] + x[1] ** 2 + x[2] ** 3 - 2 - 18**0.5 - 0.8 * a[1]
    second = x[1] - x[2] ** 2 + x[3] + 2 - 8**0.5
    return f, m.join(first, second, x[0] * x[4] - 2 - 0.4 * a[2]), None


def hs71(m: Ops, x: Any, a: Any) -> Model:
    """Their problem 71: a sphere, an inequality and bounds."""
    f = x[0] * x[3] * (x[0] + x[1] + x[2]) + (1 + 0.5 * a[0]) * x[2]
    return f, m.join(m.sum(x**2) - 40 - 4 * a[1]), m.join(25 + 4 * a[2] - x[0] * x[1] * x[2] * x[3])


def arm(m: Ops, q: Any, a: Any) -> Model:
    """A planar arm of seven links reaches a point and keeps under a ceiling."""
    x, y = m.cumsum(m.cos(m.cumsum(q))), m.cumsum(m.sin(m.cumsum(q)))
    reach = m.join(x[6] - 5.2 - 0.5 * a[0], y[6] - 2 - 0.5 * a[1])
    return m.sum((q + 0.1) ** 2), reach, y[:6] - 2.9 - 0.2 * a[2]


def pendulum(m: Ops, z: Any, a: Any) -> Model:
    """Predictive control about the upright: z is (angle, speed, torque) step by step."""
    steps = z.shape[0] // 3
    angle, speed, torque = z[0::3], z[1::3], z[2::3]
    new_speed = speed[:-1] + 0.1 * (4 * m.sin(angle[:-1]) - 0.1 * speed[:-1] + torque)
    gaps = m.join(angle[1:] - angle[:-1] - 0.1 * new_speed, speed[1:] - new_speed)
    rows = m.join(gaps, angle[0] - 0.5 * a[0], speed[0] - 0.5 * a[1])
    by_step = np.arange(2 * steps).reshape(2, steps).T.ravel()
    order = np.r_[by_step[:2], 2 * steps, 2 * steps + 1, by_step[2:]]  # as Fatrop needs them
    f = m.sum(10 * (angle - 0.2 * a[2]) ** 2 + speed**2) + 0.1 * m.sum(torque**2)
    return f, rows[order], None


def horizon(steps: int, instances: int = 1) -> Family:
    limit = np.r_[np.tile([np.inf, np.inf, 3.0], steps), np.inf, np.inf]
    peers = "sqp-qrqp", "fatrop-staged"
    return Family(pendulum, np.zeros(limit.size), instances, peers, (-limit, limit))


def portfolio(assets: int, instances: int) -> Family:
    """The best return under a cap on variance, less a cost of trading; long only, and dense."""
    random = np.random.default_rng(1)
    loadings = random.normal(size=(assets, 8)) * 0.06
    covariance = loadings @ loadings.T + np.diag(random.uniform(0.01, 0.06, assets))
    mean, views = 0.06 + 0.02 * random.normal(size=assets), 0.02 * random.normal(size=(2, assets))
    even = np.full(assets, 1 / assets)
    cap = 2 * even @ covariance @ even

    def model(m: Ops, w: Any, a: Any) -> Model:
        returns = a[0] * views[0] + a[1] * views[1] + mean
        variance = m.sum(w * m.times(covariance, w))
        f = 0.1 * m.sum((w - even) ** 2) - m.sum(returns * w)
        return f, m.join(m.sum(w) - 1), m.join(variance / cap - 1 - 0.2 * a[2])

    bounds, negative_cap = (np.zeros(assets), np.full(assets, 0.15)), (0, 0, -7)
    return Family(model, even, instances, ("sqp-daqp", "fatrop"), bounds, negative_cap)


def layer_matrices(random: np.random.Generator, n: int = 20, rows: int = 30) -> list[np.ndarray]:
    """Q, G and A of a QP with ½ xᵀQ x in its objective, G x <= 1 and four equalities A x = 0."""
    root, inequalities, equalities = (random.normal(size=(k, n)) for k in (n, rows, 4))
    return [root @ root.T / n + 0.1 * np.eye(n), inequalities, equalities]


def layer(instances: int) -> Family:
    """A dense QP whose linear term varies, as in a network's optimisation layer."""
    random = np.random.default_rng(3)
    hessian, inequalities, equalities = layer_matrices(random)
    pulls = 2 * random.normal(size=(3, len(hessian)))

    def model(m: Ops, x: Any, a: Any) -> Model:
        pull = a[0] * pulls[0] + a[1] * pulls[1] + a[2] * pulls[2]
        f = m.sum(x * (m.times(hessian, x) / 2 + pull))
        return f, m.times(equalities, x), m.times(inequalities, x) - 1

    return Family(model, np.zeros(len(hessian)), instances, ("sqp-daqp", "sqp-piqp"))


def power(case: str, instances: int) -> Family:
    """AC optimal power flow, with the loads varied about 90% of the published ones."""
    grid = Grid(case)
    first, second = np.random.default_rng(2).uniform(-0.04, 0.04, (2, len(grid.bus)))

    def model(m: Ops, x: Any, a: Any) -> Model:
        return grid.model(m, x, a[0] * first + a[1] * second + 0.03 * a[2] + 0.9)

    bounds, overload = (grid.lower, grid.upper), (0, 0, 100)
    return Family(model, grid.x0, instances, ("sqp-piqp",), bounds, overload)


def minimax(rows: int) -> Family:
    """The cubic nearest to a curve in the largest error: five variables, and two rows a point."""
    t = np.linspace(-1, 1, rows // 2)
    powers = np.vander(t, 4)

    def model(m: Ops, x: Any, a: Any) -> Model:
        miss = m.times(powers, x[:4]) - m.sin((2 + 0.2 * a[0]) * t + 1 + 0.2 * a[1])
        return x[4], None, m.join(miss - x[4], -miss - x[4])

    return Family(model, np.zeros(5), 1, ())


_PEERS, _JOINT = ("sqp-qrqp", "sqp-piqp", "fatrop"), np.full(7, 1.1)
FAMILIES = {
    "hs79": Family(hs79, np.full(5, 2.0), 16384, _PEERS),
    "hs71": Family(
        hs71,
        np.array([1.0, 5, 5, 1]),
        16384,
        _PEERS,
        (np.ones(4), np.full(4, 5.0)),
        hopeless=(0, -12, 0),  # the sphere's squared radius is negative
    ),
    "arm": Family(
        arm,
        np.r_[1.0, np.full(6, -0.2)],
        8192,
        ("fatrop",),
        (-_JOINT, _JOINT),
        hopeless=(6, 0, 0),  # the target is farther away than the arm is long
    ),
    "mpc20": horizon(20, 1024),
    "mpc200": horizon(200, 256),
    "layer": layer(1024),
    "portfolio": portfolio(50, 512),
    "quadrotor": quadrotor(20, 128),
    "grid30": power("case30_ieee", 128),
    "grid118": power("case118_ieee", 32),
}
SMALL = ("hs79", "hs71", "arm")


def select(names: Sequence[str], default: Collection[str]) -> list[str]:
    if unknown := set(names) - set(FAMILIES):
        sys.exit(f"Not among the families {list(FAMILIES)}: {sorted(unknown)}")
    return list(names or default)
