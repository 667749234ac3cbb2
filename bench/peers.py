"""The families under CasADi's solvers, and the test of any solver's answers against IPOPT's."""

import contextlib
import functools
import tempfile
from collections.abc import Callable

import casadi as ca
import jax
import numpy as np

from bench.family import Family
from bench.ops import JAX, Ops

CASADI = Ops(
    ca.sin,
    ca.cos,
    ca.sum1,
    ca.cumsum,
    join=ca.vertcat,
    tally=lambda values, bins, size: ca.sparsify(ca.DM(np.eye(size)[:, bins])) @ values,
    times=lambda matrix, vector: ca.DM(matrix) @ vector,
    each=lambda function, vector, width: ca.vertcat(*map(function, ca.vertsplit(vector, width))),
)


def _sqp(qp: str, *silenced: str) -> tuple[str, dict[str, object]]:
    quiet = dict.fromkeys(["print_header", "print_iteration", "print_status"], False)
    inner = {"qpsol": qp, "qpsol_options": dict.fromkeys(["error_on_fail", *silenced], False)}
    return "sqpmethod", {"tol_pr": 1e-8, "tol_du": 1e-8} | quiet | inner


_PLUGINS = {
    "ipopt": ("ipopt", {"ipopt.print_level": 0, "ipopt.sb": "yes"}),
    "fatrop": ("fatrop", {"fatrop.print_level": 0}),
    "fatrop-staged": ("fatrop", {"fatrop.print_level": 0, "structure_detection": "auto"}),
    "sqp-qrqp": _sqp("qrqp", "print_header", "print_iter", "print_info"),
    "sqp-daqp": _sqp("daqp"),
    "sqp-piqp": _sqp("piqp"),
}


def methods(family: Family) -> tuple[str, ...]:
    return "ipopt", *family.peers


def sample(method: str, data: np.ndarray) -> np.ndarray:
    """The peers solve one instance after another, so the first few tell their speed."""
    return data[: 128 if method == "ipopt" else 1024]


def compiled(
    method: str, nlp: dict[str, ca.SX], equality: np.ndarray, large: bool, more: dict | None = None
) -> ca.Function:
    """With the model compiled to C. On a `large` one, gcc would take far too long at -O2."""
    plugin, settings = _PLUGINS[method]
    options = {"print_time": False, "equality": equality.tolist()} | settings | (more or {})
    options |= {
        "jit": True,
        "jit_cleanup": False,
        "jit_options": {"flags": ["-O1" if large else "-O2"], "cleanup": False},
    }
    # CasADi compiles in the working directory.
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        return ca.nlpsol("nlp", plugin, nlp, options)


@functools.cache
def solver(method: str, family: Family) -> ca.Function:
    """A function from an instance to its minimiser, with the model compiled to C."""
    x, a = ca.SX.sym("x", family.x0.size), ca.SX.sym("a", 3)
    f, eq, ineq = family.model(CASADI, x, a)
    g = eq if ineq is None else ca.vertcat(eq, ineq)
    order = np.arange(g.numel()) if family.row_order is None else family.row_order
    large = family.row_order is not None or g.numel() > 500
    equality = order < eq.numel()
    nlp = compiled(method, {"x": x, "p": a, "f": f, "g": g[order]}, equality, large)
    lower, upper = family.bounds or (-np.inf, np.inf)
    # The constants are bound once, so that no call pays to convert them.
    instance, floor = ca.MX.sym("a", 3), np.where(equality, 0, -np.inf)
    found = nlp(x0=family.x0, p=instance, lbx=lower, ubx=upper, lbg=floor, ubg=0)
    return ca.Function("solve", [instance], [found["x"]])


def batched(method: str, family: Family, data: np.ndarray) -> Callable[[], np.ndarray]:
    """A call that solves all of `data`, with the loop over instances in C++."""
    solve, columns = solver(method, family).map(len(data)), ca.DM(data.T)
    return lambda: solve(columns).full().T


def share_solved(family: Family, data: np.ndarray, x: np.ndarray, ipopt_x: np.ndarray) -> float:
    """Feasible to 1e-6 on every instance, and no worse than IPOPT on those that both ran."""
    evaluate, both = (
        jax.jit(jax.vmap(functools.partial(family.model, JAX))),
        min(len(x), len(ipopt_x)),
    )
    f, eq, ineq = jax.device_get(evaluate(x, data[: len(x)]))
    lower, upper = family.bounds or (-np.inf, np.inf)
    excess = np.hstack([np.abs(eq), lower - x, x - upper] + ([] if ineq is None else [ineq]))
    ipopt_f = np.asarray(evaluate(ipopt_x[:both], data[:both])[0])
    as_good = f[:both] <= ipopt_f + 1e-5 * (1 + np.abs(ipopt_f))
    return float(min(np.mean(excess.max(axis=1) <= 1e-6), np.mean(as_good)))
