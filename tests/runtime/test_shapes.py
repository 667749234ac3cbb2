"""Problems of every shape, and on both sides of each size at which the code branches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsqp
from jaxsqp.linalg.cholesky import LAPACK_ORDER
from jaxsqp.runtime import batch, chunk
from jaxsqp.xla.primitives import LIBRARY_SIZE

EDGES = [1, 2, 6, 7, LAPACK_ORDER - 1, LAPACK_ORDER, 200]
SIDE = int(LIBRARY_SIZE**0.5)


def rows_of(kind, n, m, random):
    first = np.arange(m) % n
    matrix = random.normal(size=(m, n))
    return {
        "dense": lambda x: jnp.tanh(jnp.dot(matrix.astype(x.dtype), x)) - 0.5,
        "empty": lambda x: -jnp.ones(m, x.dtype),
        "chained": lambda x: x[first] * x[(first + 1) % n] - 1,
    }[kind]


def shapes():
    random = np.random.default_rng(0)
    sizes = [(n, int(random.choice([0, 1, 6, 7, 40]))) for n in EDGES]
    sizes += [(3, 2000), (1, 2000), (200, 2000), (SIDE - 1, SIDE), (SIDE, SIDE), (3, 40), (7, 0)]
    chosen = len(sizes)
    sizes += [(int(200 ** random.random()), int(2000 ** random.random())) for _ in range(10)]
    for index, (n, m) in enumerate(sizes):
        kind = ["dense", "chained", "empty"][index % 3]
        yield n, m, kind, int(random.choice([0, 0, 1, 3, max(chunk.LANES) + 1])), index < chosen


@pytest.mark.parametrize(("n", "m", "kind", "instances", "chosen"), list(shapes()))
def test_any_shape_is_lowered_and_the_chosen_are_compiled(n, m, kind, instances, chosen):
    random = np.random.default_rng([n, m])
    rows, n_eq = rows_of(kind, n, m, random), int(random.integers(min(n, m) + 1))
    bounds = (-1.0, None) if random.random() < 0.5 else None

    def solve(target):
        solution = jaxsqp.minimize(
            lambda x: jnp.sum((x - target) ** 2),
            jnp.zeros(n),
            eq=lambda x: rows(x)[:n_eq],
            ineq=lambda x: rows(x)[n_eq:],
            bounds=bounds,
        )
        return solution.x, solution.multipliers.ineq

    lead = (instances,) if instances else ()
    lowered = jax.jit(jax.vmap(solve) if instances else solve).lower(jnp.ones((*lead, n)))
    assert [out.shape for out in lowered.out_info] == [(*lead, n), (*lead, m - n_eq)]
    assert (
        "stablehlo.while" in lowered.as_text()
    )  # the functions have no loop, so it is the solver's
    if chosen:  # XLA aborts on a kernel that it cannot compile
        lowered.compile()


@pytest.mark.parametrize("rows", [40, 2000])
def test_the_least_ball_around_many_points(rows, x64):
    points = np.random.default_rng(0).normal(size=(rows, 2))
    points *= 0.9 / np.linalg.norm(points, axis=1).max()
    points[:3] = [[np.cos(angle), np.sin(angle)] for angle in (0, 2, 4)]
    solution = jaxsqp.minimize(
        lambda z: z[2], jnp.ones(3), ineq=lambda z: jnp.sum((points - z[:2]) ** 2, axis=1) - z[2]
    )
    assert solution.success
    np.testing.assert_allclose(solution.x, [0, 0, 1], atol=1e-7)


def test_on_an_accelerator_a_sparse_batch_runs_in_pieces(monkeypatch, x64):
    monkeypatch.setattr(batch, "CPUS", ())
    monkeypatch.setattr(chunk, "ACCELERATOR_BYTES", 2**19)
    targets = np.random.default_rng(0).normal(size=(37, 100))

    def pair_up(target):  # neighbours in pairs must be equal, and at most a half
        return jaxsqp.minimize(
            lambda x: jnp.sum((x - target) ** 2),
            jnp.zeros(100),
            eq=lambda x: x[::2] - x[1::2],
            bounds=(None, 0.5),
        )

    lowered = jax.jit(jax.vmap(pair_up)).lower(targets)
    assert "100x37xf64" not in lowered.as_text()
    solutions = lowered.compile()(targets)
    assert solutions.success.all() and solutions.linear_algebra != "dense"
    means = np.minimum((targets[:, ::2] + targets[:, 1::2]) / 2, 0.5)
    np.testing.assert_allclose(solutions.x, np.repeat(means, 2, axis=1), atol=1e-7)
