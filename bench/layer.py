"""A dense QP as a network's layer, beside DAQP and qpax, with shared matrices or one set each."""

import argparse
import functools
from collections.abc import Callable, Iterator
from typing import Any

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import qpax
from jax import Array

import jaxsqp
from bench import timing
from bench.families import layer_matrices
from bench.tables import print_table, share
from bench.workers import Row


def by_jaxsqp(pull: Array, hessian: Array, inequalities: Array, equalities: Array) -> Array:
    solution = jaxsqp.minimize(
        lambda x: x @ (hessian @ x / 2 + pull),
        jnp.zeros_like(pull),
        eq=lambda x: equalities @ x,
        ineq=lambda x: inequalities @ x - 1,
    )
    return jnp.where(solution.success, solution.x, jnp.nan)


def by_qpax(pull: Array, hessian: Array, inequalities: Array, equalities: Array) -> Array:
    sides = jnp.zeros_like(equalities[:, 0]), jnp.ones_like(inequalities[:, 0])
    tolerance = 1e-7 if pull.dtype == np.float64 else 1e-4
    problem = hessian, pull, equalities, sides[0], inequalities, sides[1]
    return qpax.solve_qp_primal(*problem, solver_tol=tolerance)


def by_daqp(pulls: np.ndarray, *matrices: np.ndarray) -> Callable[[], np.ndarray]:
    """Through CasADi, with the loop over instances in C++."""
    hessian, inequalities, equalities = matrices
    rows = np.concatenate([inequalities, equalities], axis=-2)
    patterns = {"h": ca.Sparsity.dense(hessian.shape[-2:]), "a": ca.Sparsity.dense(rows.shape[-2:])}
    solver = ca.conic("layer", "daqp", patterns).map(len(pulls))
    is_equality = np.arange(rows.shape[-2]) >= inequalities.shape[-2]
    given = {"h": hessian, "a": rows}
    given = {  # CasADi would repeat a shared matrix at each call
        name: np.hstack(np.broadcast_to(a, (len(pulls), *a.shape[-2:])))
        for name, a in given.items()
    }
    given |= {"g": pulls.T, "lba": np.where(is_equality, 0, -np.inf), "uba": 1.0 - is_equality}
    converted = {name: ca.DM(array) for name, array in given.items()}
    return lambda: np.array(solver(**converted)["x"]).T


def with_gradient(solve: Callable[..., Array], *data: Array) -> tuple[Array, Any]:
    """The solutions, and the gradient of a loss in all the data, as in a step of training."""

    def loss(data: tuple[Array, ...]) -> tuple[Array, Array]:
        x = solve(*data)
        return jnp.sum(x**2), x

    return jax.grad(loss, has_aux=True)(data)[::-1]


def rows(shared: bool, training: bool, instances: int) -> Iterator[Row]:
    random = np.random.default_rng(0)
    sets = [layer_matrices(random) for _ in range(1 if shared else instances)]
    matrices = sets[0] if shared else list(map(np.stack, zip(*sets, strict=True)))
    data = 2 * random.normal(size=(instances, len(sets[0][0]))), *matrices
    calls = {"DAQP": by_daqp(*data)}
    true = calls.pop("DAQP")() if training else calls["DAQP"]()
    with jax.enable_x64(not training):
        arrays = list(map(jnp.asarray, data))
        for name, solve in ("qpax", by_qpax), ("jaxsqp", by_jaxsqp):
            batched = jax.vmap(solve, (0, None, None, None) if shared else 0)
            compiled = jax.jit(functools.partial(with_gradient, batched) if training else batched)
            calls[name] = functools.partial(compiled, *arrays)
        timed = timing.in_turns(calls)
    for name, (seconds, result) in timed.items():
        error = np.abs((result[0] if training else result) - true).max(axis=1)
        yield {
            "matrices": "shared" if shared else "separate",
            "work": "float32, with gradient" if training else "float64",
            "solver": name,
            "agree with DAQP": share(error < (1e-2 if training else 1e-4)),
            "µs each": 1e6 * seconds / instances,
            "times jaxsqp's time": seconds / timed["jaxsqp"].seconds,
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instances", type=int, default=1024)
    instances = parser.parse_args().instances
    timing.use_one_core()
    cases = ((shared, training) for training in (False, True) for shared in (True, False))
    print_table(row for case in cases for row in rows(*case, instances))


if __name__ == "__main__":
    main()
