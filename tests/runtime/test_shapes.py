"""Problems of every shape, and on both sides of each size at which the code branches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsqp
from jaxsqp.runtime import batch, chunk
from jaxsqp.xla.primitives import LIBRARY_SIZE

SIDE = int(LIBRARY_SIZE**0.5)


def rows_of(kind, n, m, random):
    first = np.arange(m) % n
    matrix = random.normal(size=(m, n))
    return {
        "dense": lambda x: jnp.tanh(jnp.dot(matrix.astype(x.dtype), x)) - 0.5,
        "empty": lambda x: -jnp.ones(m, x.dtype),
        "chained": lambda x: x[first] * x[(first + 1) % n] - 1,
    }[kind]


SHAPES = [
    (1, 2000, "empty", max(chunk.LANES) + 1),
    (2, 7, "chained", 0),
    (7, 0, "dense", 3),
    (SIDE - 1, SIDE, "chained", 3),
    (SIDE, SIDE, "dense", 1),
    (200, 400, "dense", 0),
]


@pytest.mark.parametrize(("n", "m", "kind", "instances"), SHAPES)
def test_any_shape_is_compiled(n, m, kind, instances):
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
    # XLA aborts on a kernel that it cannot compile. The only loops are the solver's.
    assert " while(" in lowered.compile().as_text()


def test_the_least_ball_around_many_points(x64):
    points = np.random.default_rng(0).normal(size=(2000, 2))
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
            options=jaxsqp.Options(linear_algebra="sparse"),
        )

    lowered = jax.jit(jax.vmap(pair_up)).lower(targets)
    assert "100x37xf64" not in lowered.as_text()
    solutions = lowered.compile()(targets)
    assert solutions.success.all() and solutions.linear_algebra != "dense"
    means = np.minimum((targets[:, ::2] + targets[:, 1::2]) / 2, 0.5)
    np.testing.assert_allclose(solutions.x, np.repeat(means, 2, axis=1), atol=1e-7)


@pytest.mark.parametrize(("n", "dense"), [(60, True), (3000, False)])
def test_an_accelerator_takes_a_short_chain_for_dense_and_a_long_one_for_sparse(n, dense):
    def smooth(signal):
        return jaxsqp.minimize(
            lambda x: jnp.sum(jnp.diff(x) ** 2) + jnp.sum((x - signal) ** 2), signal
        )

    traced = jax.jit(jax.vmap(smooth)).trace(jnp.ones((2, n)))
    assert traced.out_info.linear_algebra == "banded"
    assert (f"{n}x{n}" in traced.lower(lowering_platforms=("cuda",)).as_text()) == dense
