"""A quadrotor's dynamics, and the family of its flights."""

from typing import Any

import numpy as np

from bench.family import Family
from bench.ops import Model, Ops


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
