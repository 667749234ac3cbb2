"""A user's function, traced for its derivatives for as long as it agrees with its trace."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxsqp.adapters.scipy.host import Host, HostFunction
from jaxsqp.jaxprs.queries import equations
from jaxsqp.problem.tracing.program import DataTable, staged

Function = Callable[[Array], Array]

_evaluate = jax.jit(lambda program, data, x: program(data, x)[0], static_argnums=0)


class Trace:
    """A function of x as JAX saw it once."""

    def __init__(self, function: Function, jaxpr: ClosedJaxpr) -> None:
        self.function, self._jaxpr, table = function, jaxpr, DataTable(())
        self._program = table.add(jaxpr)
        # A copy, or an array that the user changes in place would change the trace with it.
        self._data = [a if isinstance(a, Array) else np.array(a) for a in table.data]

    @classmethod
    def of(cls, fun: Any, args: tuple[Any, ...], x0: np.ndarray) -> "Trace | None":
        """None if JAX cannot trace `fun`."""
        floats = np.array([arg for arg in args if isinstance(arg, float)])

        def with_constants(x: Array, given: Any = args) -> Array:
            return jnp.asarray(fun(x, *given)).ravel()

        def with_data(x: Array) -> Array:
            supply = iter(jnp.asarray(floats))
            return with_constants(x, [next(supply) if isinstance(a, float) else a for a in args])

        # Floats that are data can change with no new compilation, but `fun` may need their values.
        attempts: list[Function] = [with_data, with_constants] if floats.size else [with_constants]
        for attempt in attempts:
            with contextlib.suppress(Exception):  # a bug is met again in the plain call
                return cls(attempt, staged(attempt, x0)[0])
        return None

    def __call__(self, x: Array) -> Array:
        if self._program.has_own_rule:  # a rule may close over values of the finished trace
            return self.function(x)
        return jaxpr_as_fun(self._jaxpr)(x)[0]

    def matches(self, values: np.ndarray, x: np.ndarray, near: np.ndarray) -> bool:
        """Whether these are its values at x, but for rounding.

        Terms may cancel, so their size is judged by how far the values move at a point `near` x.
        """
        at_x, moved = (np.array(_evaluate(self._program, self._data, p), float) for p in (x, near))
        if values.shape != at_x.shape:
            return False
        terms = np.abs(at_x) + 1e4 * np.nan_to_num(np.abs(moved - at_x), posinf=0)
        close = np.abs(values - at_x) <= self._epsilon ** (2 / 3) * terms
        return bool(np.all(np.where(np.isfinite(at_x), close, ~np.isfinite(values))))

    @functools.cached_property
    def _epsilon(self) -> float:
        """That of the coarsest numbers that it computes with."""
        atoms = (a for e in equations(self._jaxpr) for a in (*e.invars, *e.outvars))
        dtypes = {getattr(atom.aval, "dtype", float) for atom in atoms} | {float}
        return max(float(jnp.finfo(d).eps) for d in dtypes if jnp.issubdtype(d, jnp.inexact))


class UserFunction:
    """A vector function of x alone. It is on the host if it has no trace that can be trusted.

    JAX clamps an index, freezes hidden state and skips side effects, so the function itself is
    called too. `source` is the same function without any cache of SciPy's.
    """

    def __init__(
        self, host: Host, name: str, fun: Any, jac: Any, args: tuple[Any, ...], source: Any = None
    ) -> None:
        self.__wrapped__, self.refuted = source or fun, False
        derivative = (lambda x: jac(x, *args)) if callable(jac) else None
        try:
            self.plain = HostFunction(host, name, lambda x: fun(x, *args), derivative)
        except IndexError:
            raise
        except Exception:  # it may need a JAX array, as for `x.at`
            if (trace := Trace.of(self.__wrapped__, args, host.x0)) is None:
                raise
            function = trace.function
            self.plain = HostFunction(host, name, lambda x: function(jnp.array(x)), None)
        else:
            trace = Trace.of(self.__wrapped__, args, host.x0)
        self.trace, self.size = trace, self.plain.size
        self.holds_at(host.x0)

    def __call__(self, x: Array) -> Array:
        return (self.trace or self.plain)(x)

    def holds_at(self, x: np.ndarray) -> bool:
        """Call the function, if it is traced. If the trace is wrong at x, move to the host."""
        if self.trace is None:
            return True
        with np.errstate(all="ignore"):  # the solver deals with what is not finite
            if not self.trace.matches(self.plain.values(x), x, self.plain.host.near(x)):
                self.trace, self.refuted = None, True
        return not self.refuted
