"""The factors, their inertia and their solves, against dense algebra."""

import jax
import numpy as np
import pytest
from sparse_patterns import SMALL, factorise_and_solve, kkt, scattered

from jaxsqp.linalg.sparse import analyse
from jaxsqp.linalg.sparse import plan as planning
from jaxsqp.xla import hints

LANES = 3


@pytest.fixture
def with_blocks(monkeypatch):
    """Plans get a top, which a pattern this small would not by its cost."""
    monkeypatch.setattr(planning, "HEAVY_TERMS", 0)
    monkeypatch.setattr(planning, "TOP_COUNTS", (3,))
    monkeypatch.setattr(planning, "BLOCK_SIDES", (8,))
    monkeypatch.setattr(planning, "_burden", lambda plan: -plan.top)


def dense(plan, entries, diagonal):
    """The matrices, with the lanes first."""
    matrices = np.zeros((diagonal.shape[1], len(diagonal), len(diagonal)))
    matrices[:, plan.rows, plan.columns] = matrices[:, plan.columns, plan.rows] = entries.T
    np.einsum("lii->li", matrices)[:] = diagonal.T
    return matrices


def indefinite(plan, seed=0, lanes=LANES):
    """Entries, a diagonal of random signs that dominates them, and a right-hand side."""
    random, size = np.random.default_rng(seed), len(plan.order)
    entries = random.normal(size=(len(plan.rows), lanes))
    sums = abs(dense(plan, entries, np.ones((size, lanes)))).sum(1).T
    return entries, sums * random.choice([-1, 1], sums.shape), random.normal(size=sums.shape)


def run(plan, dtype, entries, diagonal, right, floor=0.0):
    """The solution, the same from a second solve, the inverse pivots and the negatives."""

    @jax.jit
    def everything(entries, diagonal, floor, right):
        factors, solution = factorise_and_solve(plan, entries, diagonal, floor, right)
        return solution, factors.solve(2 * right) / 2, factors.inverse_pivots, factors.negatives

    with jax.enable_x64(dtype == "float64"):
        results = everything(*(np.asarray(a, dtype) for a in (entries, diagonal, floor, right)))
    assert results[0].dtype == dtype
    return [np.asarray(result) for result in results]


def check(plan, dtype, entries, diagonal, right, condition=1):
    *solutions, inverse_pivots, negatives = run(plan, dtype, entries, diagonal, right)
    matrices, tolerance = dense(plan, entries, diagonal), 100 * condition * np.finfo(dtype).eps
    expected = np.linalg.solve(matrices, right.T[..., None])[..., 0].T
    for solution in solutions:
        np.testing.assert_allclose(
            solution, expected, atol=tolerance * abs(expected).max(initial=1)
        )
    np.testing.assert_array_equal(negatives, (np.linalg.eigvalsh(matrices) < 0).sum(1))
    logarithms = -np.log(abs(inverse_pivots.astype(float))).sum(0)
    np.testing.assert_allclose(
        logarithms, np.linalg.slogdet(matrices)[1], atol=tolerance * len(right)
    )


@pytest.mark.parametrize(("accelerator", "dtype"), [(False, "float64"), (True, "float32")])
@pytest.mark.parametrize("name", SMALL)
def test_entry_by_entry(name, accelerator, dtype):
    plan = analyse(*SMALL[name], accelerator)
    check(plan, dtype, *indefinite(plan))


@pytest.mark.parametrize("seed", range(6))
def test_random_patterns_given_in_any_order_and_either_triangle(seed):
    random = np.random.default_rng(seed)
    *ends, size = scattered(random.integers(2, 150), random.uniform(0.5, 12), seed)
    ends = random.permuted(random.permutation(ends, axis=1), axis=0)
    plan = analyse(*ends, size, accelerator=seed % 3 == 0)
    check(plan, "float64", *indefinite(plan, seed, lanes=(1, 4)[seed % 2]))


@pytest.mark.parametrize(
    ("name", "accelerator", "dtype"),
    [
        ("dense", False, "float32"),
        ("disconnected", False, "float64"),
        ("mesh", False, "float64"),
        ("mesh", True, "float32"),
        ("random, thick", True, "float64"),
    ],
)
def test_by_blocks(name, accelerator, dtype, with_blocks):
    plan = analyse(*SMALL[name], accelerator)
    assert plan.top
    check(plan, dtype, *indefinite(plan))


def saddle_point():
    """A plan and the entries for [W, Jᵀ; J, 0], where 4 of J's 12 rows repeat others."""
    random = np.random.default_rng(1)
    jacobian = random.normal(size=(8, 20)) * (random.random((8, 20)) < 0.3)
    jacobian = np.r_[jacobian, jacobian[:4]]
    return analyse(*kkt(jacobian)), np.tile(jacobian[jacobian != 0][:, None], LANES)


@pytest.mark.parametrize(("dtype", "ridge"), [("float32", 1e-2), ("float64", 1e-6)])
def test_dependent_rows_and_an_indefinite_hessian(dtype, ridge):
    plan, entries = saddle_point()
    random = np.random.default_rng(2)
    curvature = random.uniform(1, 2, (20, LANES))
    curvature[:2, 1] *= -0.1  # convex on the null space, or nearly
    curvature[:15, 2] *= -1
    diagonal = np.r_[curvature, np.full((12, LANES), -ridge)]
    check(plan, dtype, entries, diagonal, random.normal(size=diagonal.shape), 1 / ridge)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_huge_diagonal_switches_a_row_off(dtype):
    plan, entries = saddle_point()
    on = np.arange(32) < 25
    diagonal = np.tile(np.select([np.arange(32) < 20, on], [1, -0.1], -1e20)[:, None], LANES)
    right = np.ones_like(diagonal)
    solution, again, _, negatives = run(plan, dtype, entries, diagonal, right)
    expected = np.zeros(32)
    expected[on] = np.linalg.solve(dense(plan, entries, diagonal)[0][on][:, on], right[on, 0])
    np.testing.assert_allclose([solution[:, 0], again[:, 0]], [expected] * 2, atol=1e-4)
    assert (negatives == 12).all()


@pytest.mark.parametrize("blocks", [False, True])
def test_small_pivots_become_their_floor_and_lanes_stay_apart(blocks, request):
    if blocks:
        request.getfixturevalue("with_blocks")
    plan = analyse(*SMALL["mesh"])
    entries, diagonal, right = indefinite(plan)
    floor = np.random.default_rng(3).choice([-0.25, 0.5], diagonal.shape)
    entries[:, 0], diagonal[:, 0] = 0, 0.1
    entries[7, 1], diagonal[3, 1] = np.nan, np.inf
    solution, again, inverse_pivots, _ = run(plan, "float32", entries, diagonal, right, floor)
    np.testing.assert_array_equal(1 / inverse_pivots[:, 0], floor[:, 0])
    np.testing.assert_allclose(solution[:, 0], right[:, 0] / floor[:, 0], rtol=1e-6)
    assert np.isnan(solution[:, 1]).any()
    matrix = dense(plan, entries, diagonal)[2]
    np.testing.assert_allclose(
        [matrix @ solution[:, 2], matrix @ again[:, 2]], [right[:, 2]] * 2, atol=1e-5
    )


@pytest.mark.parametrize("lanes", [1, 16])
def test_factors_pass_through_a_loop_in_kernels(lanes):
    plan = analyse(*SMALL["chain"])
    entries, diagonal, right = (a.astype("float32") for a in indefinite(plan, lanes=lanes))

    def doubling(entries, diagonal):
        again = lambda k, _: factorise_and_solve(plan, entries, diagonal * (1 + k), 0.0, right)[0]
        factors = jax.lax.fori_loop(0, 2, again, again(0, None))
        return factors.solve(right), factors.negatives

    program = jax.jit(lambda *args: hints.scheduled(lambda: doubling(*args), lanes))
    assert "xla_cpu_small_call" in program.lower(entries, diagonal).as_text()
    solution, _ = program(entries, diagonal)
    products = np.einsum("lij,jl->il", dense(plan, entries, 2 * diagonal), solution)
    np.testing.assert_allclose(products, right, atol=1e-5)


def test_solves_can_be_mapped_over_right_hand_sides():
    plan = analyse(*SMALL["random, thin"])
    entries, diagonal, _ = (a.astype("float32") for a in indefinite(plan, lanes=1))
    factors = lambda *args: factorise_and_solve(plan, *args, 0.0, diagonal)[0]
    columns = lambda *args: jax.vmap(factors(*args).solve)(np.eye(90)[..., None])
    inverse = jax.jit(columns)(entries, diagonal)[..., 0]
    np.testing.assert_allclose(inverse @ dense(plan, entries, diagonal)[0], np.eye(90), atol=1e-5)
