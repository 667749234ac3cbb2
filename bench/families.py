"""Families of problems, each written once for JAX and CasADi. An instance is three numbers."""

import dataclasses
import sys
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from bench.grids import Grid
from bench.ops import Model, Ops


@dataclasses.dataclass(frozen=True, eq=False)
class Family:
    model: Callable[[Ops, Any, Any], Model]
    x0: np.ndarray
    instances: int
    peers: tuple[str, ...]  # beside IPOPT; those left out fail here or are far slower
    bounds: tuple[np.ndarray, np.ndarray] | None = None
    hopeless: tuple[float, float, float] | None = None  # added to an instance, makes it infeasible
    row_order: np.ndarray | None = None  # of the equalities and inequalities, for staged Fatrop


def draw(instances: int, seed: int) -> np.ndarray:
    """Instances from [-1, 1]³. A smaller batch is the beginning of a larger one."""
    return np.random.default_rng(seed).uniform(-1, 1, (instances, 3))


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


def flight_rates(m: Ops, s: Any, u: Any) -> Any:
    """Of the position, Euler angles, velocity and body rates. `u` is the thrusts beyond hover."""
    sr, cr, sp, cp, sy, cy = (f(s[i]) for i in (3, 4, 5) for f in (m.sin, m.cos))
    lift, (p, q, r) = 9.81 + u[0] + u[1] + u[2] + u[3], (s[9], s[10], s[11])
    yawing = (q * sr + r * cr) / cp
    turning = p + yawing * sp, q * cr - r * sr, yawing
    push = lift * (cy * sp * cr + sy * sr), lift * (sy * sp * cr - cy * sr), lift * cp * cr - 9.81
    tipping = 12 * (u[1] - u[3]) - 0.8 * q * r, 12 * (u[2] - u[0]) + 0.8 * p * r
    return m.join(s[6:9], *turning, *push, *tipping, 2 * (u[0] - u[1] + u[2] - u[3]))


def quadrotor(steps: int, instances: int) -> Family:
    """A flight round a pillar: 12 states and 4 thrusts a step, by the midpoint rule."""
    states = (16 * np.arange(1, steps + 1)[:, None] + np.arange(12)).ravel()
    weights = np.r_[np.tile(np.r_[2, 2, 4, 1, 1, 1, [0.2] * 6, [0.5] * 4], steps), [10] * 12]

    def model(m: Ops, z: Any, a: Any) -> Model:
        def advance(stage: Any) -> Any:
            s, u = stage[:12], stage[12:]
            return s + 0.1 * flight_rates(m, s + 0.05 * flight_rates(m, s, u), u)

        gaps = z[states] - m.each(advance, z[: 16 * steps], 16)
        first = z[:12] - m.join(-2 + 0.3 * a[0], 0.7 + 0.3 * a[1], 0.5 * a[2], np.zeros(9))
        pillar = 0.45**2 - (z[16::16] + 1) ** 2 - (z[17::16] - 0.05) ** 2
        return m.sum(z**2 * weights), m.join(gaps, first), pillar

    tilt = np.r_[[np.inf] * 3, 0.6, 0.6, [np.inf] * 7]
    limit = np.r_[np.tile(np.r_[tilt, [1.0] * 4], steps), tilt]
    x0 = np.zeros(limit.size)
    x0[0::16], x0[1::16] = np.linspace(-2, 0, steps + 1), np.linspace(1.2, 0, steps + 1)
    gap, pillar = np.arange(12 * steps + 12).reshape(-1, 12), 12 * steps + 12 + np.arange(steps)
    order = np.r_[gap[0], gap[steps], np.c_[gap[1:steps], pillar[:-1]].ravel(), pillar[-1]]
    inside = 1 / 0.3, -0.65 / 0.3, 0  # centres the first positions on the pillar, which holds all
    return Family(model, x0, instances, ("fatrop-staged",), (-limit, limit), inside, order)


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
