"""Trajectory problems from poor guesses, beside IPOPT from the same guesses."""

import argparse
import collections
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import casadi as ca
import jax
import numpy as np
from numpy import inf, pi

import jaxsqp
from bench import workers
from bench.family import draw
from bench.ops import JAX, Model, Ops
from bench.peers import CASADI
from bench.problems import MAX_ITER
from bench.tables import print_table
from bench.verdict import FEASIBLE
from bench.workers import Row

NODES, FREE = 41, (-inf, inf)
GUESSES = "zeros", "straight line", "noise"


class Trajectory(NamedTuple):
    """By the trapezoidal rule. The variables are the states and controls at each node, and then
    the duration if it is free. An instance is three numbers, which move the ends."""

    rates: Callable[..., Sequence[Any]]
    effort: Callable[..., Any]  #: the integrand of the cost
    ends: Callable[[Any], tuple[Sequence[Any], Sequence[Any]]]
    box: Sequence[tuple[float, float]]
    duration: float | tuple[float, float]
    path: Callable[..., Any] | None = None  #: not positive at any node

    @property
    def bounds(self) -> np.ndarray:
        return np.array([*self.box] * NODES + [self.duration] * np.ndim(self.duration), float).T

    def model(self, m: Ops, z: Any, a: Any) -> Model:
        width = len(self.box)
        columns = [z[k : width * NODES : width] for k in range(width)]
        step = (z[-1] if np.ndim(self.duration) else self.duration) / (NODES - 1)
        pairs = zip(columns, self.rates(m, *columns), strict=False)
        gaps = [s[1:] - s[:-1] - step * (rate[1:] + rate[:-1]) / 2 for s, rate in pairs]
        for node, end in zip((0, -1), self.ends(a), strict=True):
            gaps += [s[node] - value for s, value in zip(columns, end, strict=False)]
        cost = step * m.sum(self.effort(*columns))
        return cost, m.join(*gaps), self.path and self.path(*columns)

    def guess(self, kind: str, a: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """A free duration is guessed to be one."""
        nodes, (first, last) = np.zeros((NODES, len(self.box))), self.ends(a)
        if kind == "straight line":
            nodes[:, : len(first)] = np.linspace(first, last, NODES)
        if kind == "noise":
            nodes = random.normal(size=nodes.shape)
        return np.clip(np.r_[nodes.ravel(), [1] * np.ndim(self.duration)], *self.bounds)


def _car(m: Ops, x: Any, y: Any, heading: Any, speed: Any, wheel: Any, *controls: Any) -> tuple:
    turning = speed * m.sin(wheel) / m.cos(wheel) / 2.5
    return speed * m.cos(heading), speed * m.sin(heading), turning, *controls


def _acrobot(m: Ops, shoulder: Any, elbow: Any, u: Any, v: Any, torque: Any) -> tuple:
    """Two uniform links of unit mass and length, with a motor at the elbow alone."""
    s, c, hanging = m.sin(elbow) / 2, m.cos(elbow) / 2, 4.905 * m.sin(shoulder + elbow)
    first, both, second = 5 / 3 + 2 * c, 1 / 3 + c, 1 / 3
    p = s * v * (2 * u + v) - 14.715 * m.sin(shoulder) - hanging
    q = torque - s * u**2 - hanging
    determinant = first * second - both**2
    return u, v, (second * p - both * q) / determinant, (first * q - both * p) / determinant


def _lander(
    m: Ops, x: Any, y: Any, tilt: Any, vx: Any, vy: Any, spin: Any, *controls: Any
) -> tuple:
    thrust, gimbal = controls
    push = -thrust * m.sin(tilt + gimbal), thrust * m.cos(tilt + gimbal) - 9.81
    return vx, vy, spin, *push, -2 * thrust * m.sin(gimbal)


TRAJECTORIES = {
    "parking": Trajectory(
        _car,
        lambda *z: 1 + 0.1 * (z[5] ** 2 + z[6] ** 2),
        lambda a: ([0, 0, 0, 0, 0], [6 * a[0], 3 + a[1], pi / 2 * a[2], 0, 0]),
        [FREE, FREE, FREE, (-2, 2), (-0.6, 0.6), (-1, 1), (-0.7, 0.7)],
        (0.1, 100),
    ),
    "acrobot": Trajectory(
        _acrobot,
        lambda *z: z[4] ** 2,
        lambda a: ([0.3 * a[0], 0.3 * a[1], 0.3 * a[2], 0], [pi, 0, 0, 0]),
        [FREE, FREE, FREE, FREE, (-8, 8)],
        4.0,
    ),
    "landing": Trajectory(
        _lander,
        lambda *z: z[6] + 10 * z[7] ** 2,
        lambda a: ([60 + 20 * a[0], 80 + 20 * a[1], 0, 10 * a[2], -10, 0], [0] * 6),
        [FREE, (0, inf), (-1, 1), FREE, FREE, FREE, (4, 20), (-0.2, 0.2)],
        (0.1, 100),
        lambda x, y, *_: 20**2 - (x - 25) ** 2 - (y - 20) ** 2,  # a hill
    ),
}


def by_jaxsqp(problem: Trajectory) -> Callable[..., tuple[Any, str, int]]:
    @jax.jit
    def solve(guess: jax.Array, a: jax.Array) -> jaxsqp.Solution:
        f, eq, ineq = (lambda z, k=k: problem.model(JAX, z, a)[k] for k in range(3))
        given = {"ineq": problem.path and ineq, "options": jaxsqp.Options(max_iter=MAX_ITER)}
        return jaxsqp.minimize(f, guess, eq=eq, bounds=tuple(problem.bounds), **given)

    def attempt(guess: np.ndarray, a: np.ndarray) -> tuple[Any, str, int]:
        found = jax.device_get(solve(guess, a))
        return found.x, jaxsqp.Status(found.status).name, found.iterations

    return attempt


def by_ipopt(problem: Trajectory) -> Callable[..., tuple[Any, str, int]]:
    (lower, upper), data = problem.bounds, ca.SX.sym("a", 3)
    f, eq, ineq = problem.model(CASADI, z := ca.SX.sym("z", lower.size), data)
    g = eq if ineq is None else ca.vertcat(eq, ineq)
    options = {"print_level": 0, "sb": "yes", "max_iter": MAX_ITER, "bound_relax_factor": 0}
    nlp = {"x": z, "p": data, "f": f, "g": g}
    solver = ca.nlpsol("nlp", "ipopt", nlp, {"ipopt": options, "print_time": False})
    floor = np.where(np.arange(g.numel()) < eq.numel(), 0, -inf)

    def attempt(guess: np.ndarray, a: np.ndarray) -> tuple[Any, str, int]:
        x = solver(x0=guess, p=a, lbx=lower, ubx=upper, lbg=floor, ubg=0)["x"].full().ravel()
        stats = solver.stats()
        return x, "SUCCESS" if stats["success"] else stats["return_status"], stats["iter_count"]

    return attempt


def instances(problem: Trajectory, count: int, seed: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Guesses of each kind in turn, each with ends of its own."""
    random, data = np.random.default_rng(seed), enumerate(draw(count, seed))
    return [(problem.guess(GUESSES[k % len(GUESSES)], a, random), a) for k, a in data]


def sweep(task: tuple[str, str, int, int]) -> Iterator[Row]:
    """A solve fails unless it claims success at a point that is feasible."""
    name, solver, count, seed = task
    jax.config.update("jax_enable_x64", True)
    problem, failures, iterations = TRAJECTORIES[name], collections.Counter[str](), []
    attempt = (by_ipopt if solver == "IPOPT" else by_jaxsqp)(problem)
    rows = jax.jit(lambda x, a: problem.model(JAX, x, a)[1:])
    for guess, a in instances(problem, count, seed):
        x, status, taken = attempt(guess, a)
        eq, ineq = jax.device_get(rows(x, a))
        violation = np.max(np.r_[abs(eq), [] if ineq is None else ineq])
        if status == "SUCCESS" and violation <= FEASIBLE:
            iterations.append(taken)
        else:
            failures["false success" if status == "SUCCESS" else status] += 1
    yield {
        "problem": name,
        "solver": solver,
        f"failures in {count}": failures.total(),
        "median iterations": float(np.median(iterations)),
        "how": ", ".join(f"{number} {status}" for status, number in failures.most_common()),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(TRAJECTORIES))
    parser.add_argument("--guesses", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--solvers", nargs="+", default=["IPOPT", "jaxsqp"])
    cli = parser.parse_args()
    tasks = [(name, solver, cli.guesses, cli.seed) for name in cli.names for solver in cli.solvers]
    print_table(row for task in tasks for row in workers.isolated(sweep, task))


if __name__ == "__main__":
    main()
