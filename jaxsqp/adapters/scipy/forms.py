"""SciPy's ways of writing a problem and its options, each read into one form."""

import dataclasses
import functools
import numbers
import reprlib
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.adapters.scipy.host import Host
from jaxsqp.adapters.scipy.traced import Function, UserFunction
from jaxsqp.options import Options

_FIELDS = {field.name: field.type for field in dataclasses.fields(Options)}
_SETTINGS = _FIELDS.keys() - {"throw", "progress", "history"}
_FLAGS = {name for name, kind in _FIELDS.items() if kind in (bool, bool | None)}


class Constraint(NamedTuple):
    """`lower <= fun(x) <= upper`, as equalities and one-sided inequalities."""

    fun: Function
    lower: np.ndarray
    upper: np.ndarray

    @property
    def rows(self) -> list[np.ndarray]:
        """The rows that are equalities, then those bounded below, then those bounded above."""
        equal = self.lower == self.upper
        kinds = equal, ~equal & (self.lower != -np.inf), ~equal & (self.upper != np.inf)
        return [np.flatnonzero(kind) for kind in kinds]

    def eq(self, x: Array) -> Array:
        equal, _, _ = self.rows
        return (self.fun(x) - self.lower)[equal] if equal.size else jnp.zeros(0)

    def ineq(self, x: Array) -> Array:
        _, below, above = self.rows
        if not below.size + above.size:
            return jnp.zeros(0)
        values = self.fun(x)
        return jnp.append(self.lower[below] - values[below], values[above] - self.upper[above])

    def excess(self, values: Array) -> float:
        """The largest violation by these values of `fun`."""
        return np.max(np.maximum(self.lower - values, values - self.upper), initial=0)

    def multipliers(self, eq: np.ndarray, ineq: np.ndarray) -> np.ndarray:
        """One for each row of `fun`: positive at its upper side, and negative at its lower."""
        equal, below, above = self.rows
        signed = np.zeros(self.lower.size)
        signed[equal] = eq
        signed[below] -= ineq[: below.size]
        signed[above] += ineq[below.size :]
        return signed


def read_objective(fun: Any, jac: Any, args: tuple[Any, ...], host: Host) -> UserFunction:
    """The objective as a function of x alone, with one value."""
    if jac is True:
        fun, jac = _part(fun, 0), _part(fun, 1)
    # SciPy wraps `fun` in a cache for jac=True, which cannot be traced.
    source = _part(fun.fun, 0) if type(fun).__name__ == "MemoizeJac" else fun
    objective = UserFunction(host, "fun", fun, jac, args, source)
    if objective.size != 1:
        raise ValueError(f"fun must return a scalar, but returned {objective.size} values.")
    return objective


def read_constraints(constraints: Any, host: Host) -> list[Constraint]:
    """None, one constraint or a sequence of them, as a list."""
    from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning

    if isinstance(constraints, dict | LinearConstraint | NonlinearConstraint):
        constraints = [constraints]
    read = []
    for number, given in enumerate(() if constraints is None else constraints):
        name = f"constraint {number}"
        fun: Function
        if isinstance(given, dict):
            kind = str(given.get("type")).lower()
            if kind not in ("eq", "ineq") or "fun" not in given:
                raise ValueError(f"{name} needs a 'fun', and a 'type' that is 'eq' or 'ineq'.")
            args = tuple(given.get("args", ()))
            fun = UserFunction(host, name, given["fun"], given.get("jac"), args)
            sides = _broadcast(name, 0, 0 if kind == "eq" else np.inf, fun.size)
        elif isinstance(given, NonlinearConstraint):
            fun = UserFunction(host, name, given.fun, given.jac, ())
            sides = _broadcast(name, given.lb, given.ub, fun.size)
        elif isinstance(given, LinearConstraint):
            fun = _product(name, given.A, host.x0)
            sides = _broadcast(name, given.lb, given.ub, given.A.shape[0])
        else:
            raise TypeError(
                f"{name} must be a dict, a LinearConstraint or a NonlinearConstraint, "
                f"not {type(given).__name__}."
            )
        if np.any(getattr(given, "keep_feasible", False)):
            message = f"keep_feasible is ignored in {name}: only bounds hold at every iterate."
            warnings.warn(message, OptimizeWarning, stacklevel=4)
        read.append(Constraint(fun, *sides))
    return read


def read_bounds(bounds: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    """None, a `Bounds` or a sequence of pairs, as `(lower, upper)`. NaN is no bound either."""
    from scipy.optimize import Bounds

    if isinstance(bounds, Bounds):
        lower, upper = bounds.lb, bounds.ub
    else:
        pairs = list(() if bounds is None else bounds) or [(None, None)]
        if not all(hasattr(pair, "__len__") and len(pair) == 2 for pair in pairs):
            raise ValueError(
                "bounds must be a Bounds, or one (low, high) pair for each variable, not "
                f"{reprlib.repr(bounds)}."
            )
        lower, upper = ([np.asarray(pair[end], float).item() for pair in pairs] for end in (0, 1))
    lower, upper = _broadcast("bounds", lower, upper, size)
    return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)


def read_options(maxiter: float | None, disp: Any, given: dict[str, Any]) -> tuple[Options, bool]:
    """The solver's options, and whether to print a report at the end."""
    from scipy.optimize import OptimizeWarning

    if unknown := sorted(given.keys() - _SETTINGS - {"iprint"}):
        warnings.warn(
            f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=4
        )
    known = {name: value for name, value in given.items() if name in _SETTINGS}
    # SLSQP's `iprint` and trust-constr's `verbose`: 1 is a report, and 2 a line an iteration too.
    level = given.get("iprint", 1) if disp else 0
    if not isinstance(known.get("verbose", False), bool | np.bool_):
        level = max(level, known.pop("verbose") or 0)
    known["verbose"] = known.get("verbose", False) or level >= 2
    for name in _FLAGS & known.keys():
        if isinstance(known[name], numbers.Integral | np.bool_):
            known[name] = bool(known[name])
    if maxiter is not None:
        known["max_iter"] = int(min(maxiter, 2**31 - 1))
    return Options(**known), level >= 1


def _part(both: Callable[..., Any], index: int) -> Callable[..., Any]:
    return functools.wraps(both)(lambda *inputs: both(*inputs)[index])


def _broadcast(name: str, lower: Any, upper: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = (np.asarray(side, float).ravel() for side in (lower, upper))
    if not {lower.size, upper.size} <= {1, size}:
        raise ValueError(
            f"The sides of {name} have {lower.size} and {upper.size} entries, but need {size}."
        )
    lower, upper = np.broadcast_to(lower, size), np.broadcast_to(upper, size)
    for entry in np.flatnonzero(lower > upper):
        raise ValueError(
            f"A lower side of {name} is above its upper side: {lower[entry]} > {upper[entry]} "
            f"in entry {entry}."
        )
    return lower, upper


def _product(name: str, matrix: Any, x0: np.ndarray) -> Function:
    """Multiplication by a matrix. A sparse one is never made dense."""
    from scipy.sparse import issparse

    height, width = matrix.shape
    if width != x0.size:
        raise ValueError(f"The matrix of {name} has {width} columns, but x0 has {x0.size} entries.")
    if not issparse(matrix):
        return lambda x: jnp.asarray(matrix, float) @ x
    entries = matrix.tocoo()
    values = entries.data.astype(float)
    return lambda x: jax.ops.segment_sum(values * x[entries.col], entries.row, height)
