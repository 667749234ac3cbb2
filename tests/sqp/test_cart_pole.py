"""A swing-up by multiple shooting, written once for JAX and for CasADi, whose IPOPT checks it."""

import casadi
import jax
import jax.numpy as jnp
import numpy as np

import jaxsqp

STEPS, DT = 100, 0.025
CART, POLE, LENGTH, GRAVITY = 1.0, 0.3, 0.5, 9.81
TRACK, FORCE = 0.5, 8.0
DOWN, UP = np.zeros(4), np.array([0, np.pi, 0, 0])
LIMITS = np.tile([TRACK, np.inf, np.inf, np.inf], (STEPS + 1, 1)), np.full(STEPS, FORCE)


def runge_kutta(state, force, library, join):
    def rates(state):
        angle, speed, spin = state[1], state[2], state[3]
        sin, cos = library.sin(angle), library.cos(angle)
        push = force + POLE * sin * (LENGTH * spin**2 + GRAVITY * cos)
        push /= CART + POLE * sin**2
        return join([speed, spin, push, -(push * cos + GRAVITY * sin) / LENGTH])

    first = rates(state)
    second = rates(state + DT / 2 * first)
    third = rates(state + DT / 2 * second)
    return state + DT / 6 * (first + 2 * second + 2 * third + rates(state + DT * third))


def ipopt_from(states, forces):
    path, push = casadi.SX.sym("path", 4, STEPS + 1), casadi.SX.sym("push", STEPS)
    gaps = [
        path[:, k + 1] - runge_kutta(path[:, k], push[k], casadi, casadi.vcat) for k in range(STEPS)
    ]
    problem = {
        "x": casadi.veccat(path, push),
        "f": DT * casadi.sumsqr(push),
        "g": casadi.vertcat(*gaps, path[:, 0] - DOWN, path[:, -1] - UP),
    }
    settings = {"print_level": 0, "sb": "yes", "mu_init": 1e-4, "tol": 1e-10}
    solver = casadi.nlpsol("check", "ipopt", problem, {"print_time": False, "ipopt": settings})
    limits = np.append(*LIMITS)
    found = solver(x0=np.append(states, forces), lbx=-limits, ubx=limits, lbg=0, ubg=0)
    assert solver.stats()["success"]
    return np.array(found["x"].nonzeros()), float(found["f"])


def test_swing_up_from_a_straight_line_is_a_local_optimum(x64):
    def gaps(plan):
        states, forces = plan
        reached = jax.vmap(lambda *at: runge_kutta(*at, jnp, jnp.stack))(states[:-1], forces)
        return states[1:] - reached, states[0] - DOWN, states[-1] - UP

    solution = jaxsqp.minimize(
        lambda plan: DT * jnp.sum(plan[1] ** 2),
        (np.linspace(DOWN, UP, STEPS + 1), np.zeros(STEPS)),
        eq=gaps,
        bounds=(jax.tree.map(np.negative, LIMITS), LIMITS),
    )
    assert solution.success and solution.linear_algebra == "banded"
    x, value = ipopt_from(*solution.x)
    np.testing.assert_allclose(np.append(*solution.x), x, atol=1e-4)
    np.testing.assert_allclose(solution.fun, value, rtol=1e-6)
    states, forces = solution.x
    assert np.abs(states[:, 0]).max() == TRACK and np.abs(forces).max() == FORCE
