"""Families of problems, each written once for JAX and CasADi. An instance is three numbers."""

import dataclasses
import sys
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np


class Ops(NamedTuple):
    """What a model needs from its array library."""

    sin: Callable[..., Any]
    cos: Callable[..., Any]
    sum: Callable[..., Any]
    cumsum: Callable[..., Any]
    join: Callable[..., Any]


JAX = Ops(jnp.sin, jnp.cos, jnp.sum, jnp.cumsum, lambda *parts: jnp.hstack(parts))
Model = tuple[Any, Any, Any]  # the objective, the equalities, and the inequalities or None


@dataclasses.dataclass(frozen=True, eq=False)
class Family:
    model: Callable[[Ops, Any, Any], Model]
    x0: np.ndarray
    instances: int
    peers: tuple[str, ...]  # beside IPOPT; those left out fail here or are far slower
    bounds: tuple[np.ndarray, np.ndarray] | None = None
    hopeless: tuple[float, float, float] | None = None  # added to an instance, makes it infeasible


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
    peers = "sqpmethod", "fatrop-staged"
    return Family(pendulum, np.zeros(limit.size), instances, peers, (-limit, limit))


_PEERS, _JOINT = ("sqpmethod", "fatrop"), np.full(7, 1.1)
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
}
SMALL = ("hs79", "hs71", "arm")


def select(names: Sequence[str], default: Collection[str]) -> list[str]:
    if unknown := set(names) - set(FAMILIES):
        sys.exit(f"Not among the families {list(FAMILIES)}: {sorted(unknown)}")
    return list(names or default)
