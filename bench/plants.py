"""Plants for predictive control, each of which follows a moving target."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxsqp
from bench.flight import flight_rates
from bench.ops import JAX, Ops

STEPS = 20


class Plant(NamedTuple):
    """By the midpoint rule, with a quadratic cost about a target at each time."""

    rates: Callable[[Ops, Any, Any], Any]
    step: float
    target: Callable[[Ops, Any], Any]
    first: np.ndarray
    weights: np.ndarray  #: of the states and then the controls
    limits: np.ndarray  #: likewise
    obstacle: Callable[[Any], Any] | None = None

    def advance(self, m: Ops, x: Any, u: Any) -> Any:
        return x + self.step * self.rates(m, x + self.step / 2 * self.rates(m, x, u), u)

    def cost(self, m: Ops, x: Any, u: Any, tick: Any) -> Any:
        return m.sum(m.join(x - self.target(m, self.step * tick), u) ** 2 * self.weights)

    def final_cost(self, m: Ops, x: Any, tick: Any) -> Any:
        return 10 * m.sum((x - self.target(m, self.step * tick)) ** 2)

    def plan(self, x: Array, tick: Any, **more: Any) -> jaxsqp.Solution:
        n, obstacle = len(self.first), self.obstacle
        return jaxsqp.control.solve(
            lambda x, u, k: self.advance(JAX, x, u),
            lambda x, u, k: self.cost(JAX, x, u, tick + k),
            x,
            np.zeros((STEPS, len(self.weights) - n)),
            final_cost=lambda x: self.final_cost(JAX, x, tick + STEPS),
            ineq=obstacle and (lambda x, u, k: obstacle(x)),
            final_ineq=obstacle,
            state_bounds=(-self.limits[:n], self.limits[:n]),
            control_bounds=(-self.limits[n:], self.limits[n:]),
            **more,
        )

    def controller(self, options: jaxsqp.Options) -> Callable[..., Any]:
        """One compiled tick: the control, and the warm start of the next."""

        def tick(x: Array, number: Array, warm: jaxsqp.Solution) -> tuple[Array, jaxsqp.Solution]:
            plan = self.plan(x, number, warm=warm, options=options)
            return plan.x.controls[0], jaxsqp.control.shift(plan)

        return jax.jit(tick)

    def at_rest(self, options: jaxsqp.Options) -> jaxsqp.Solution:
        """A first warm start that knows nothing."""
        like = jax.eval_shape(lambda x: self.plan(x, 0.0, options=options), self.first)
        zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), like)
        zeros.x.states[:] = self.first
        return jax.tree.map(jnp.asarray, zeros)


def _cart_pole(m: Ops, x: Any, u: Any) -> Any:
    """The angle is from upright."""
    s, c = m.sin(x[1]), m.cos(x[1])
    push = (u[0] + 0.2 * s * (0.5 * x[3] ** 2 - 9.81 * c)) / (1 + 0.2 * s**2)
    return m.join(x[2], x[3], push, 2 * (9.81 * s - push * c))


PLANTS = {
    "cart-pole": Plant(
        _cart_pole,
        0.05,
        lambda m, t: m.join(1.5 * m.sin(1.5 * t), np.zeros(3)),
        np.zeros(4),
        np.array([10, 1, 0.1, 0.1, 0.05]),
        np.array([1.3, np.inf, np.inf, np.inf, 6]),
    ),
    "quadrotor": Plant(
        flight_rates,
        0.1,
        lambda m, t: m.join(1.2 * m.cos(0.8 * t) - 1.2, 1.2 * m.sin(0.8 * t), np.zeros(10)),
        np.zeros(12),
        np.r_[2, 2, 4, 1, 1, 1, [0.2] * 6, [0.5] * 4],
        np.r_[[np.inf] * 3, 0.6, 0.6, [np.inf] * 7, [1.0] * 4],
        lambda x: 0.45**2 - (x[0] + 2.6) ** 2 - (x[1] - 0.05) ** 2,  # a pillar on the path
    ),
}
