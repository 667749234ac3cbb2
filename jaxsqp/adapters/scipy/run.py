"""The drop-in's loop, which is in Python so that callbacks and exceptions work as in SciPy."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.adapters.scipy.differences import Differences
from jaxsqp.adapters.scipy.forms import Constraint
from jaxsqp.adapters.scipy.host import Host
from jaxsqp.adapters.scipy.traced import Function, UserFunction
from jaxsqp.api.solution import Solution
from jaxsqp.api.stepping import State, init, step
from jaxsqp.options import Options
from jaxsqp.status import Status

_FINEST = 1e-7  #: the tightest `tol` that is asked of finite differences
_COARSEST = 1e-3  #: a gradient with a larger relative error proves nothing by itself
_SHARE = 1e-2  #: differences cannot place a minimiser more finely than this share of their step


class Run:
    """One call of the drop-in, with its counts so far."""

    def __init__(
        self, host: Host, fun: UserFunction, rows: list[Constraint], options: Options, callback: Any
    ) -> None:
        self.host, self.fun, self.rows, self.options = host, fun, rows, options
        self.functions: list[Function] = [fun, *(row.fun for row in rows)]
        self.users = [f for f in self.functions if isinstance(f, UserFunction)]
        self.callback, self.iterations = callback, 0
        self.evaluations = 0  #: in the solves that have ended
        self.steps = 0  #: each of which takes the derivatives once
        self.stopped = False  #: by the callback

    @property
    def hosted(self) -> list[UserFunction]:
        """The functions that the solver now calls on the host."""
        return [f for f in self.users if f.trace is None]

    @property
    def differences(self) -> dict[Function, Differences]:
        """For those of them that came without a `jac`."""
        return {f: f.plain.jac for f in self.hosted if isinstance(f.plain.jac, Differences)}

    def objective(self, x: Array) -> Array:
        return self.fun(x).astype(float).reshape(())

    def solve(self) -> Solution:
        """Go on from the answer for as long as a trace proves wrong, or differences improve."""
        x = self.host.x0
        self._tune(x)
        while True:
            before, on_host = self.iterations, len(self.hosted)
            solution, last = self._solve_from(x)
            x = np.array(solution.x)
            # A trace with the right value and the wrong slope shows only beside the answer.
            if len(self.hosted) > on_host or not self._hold(self.host.near(x), x):
                x = last
                self._tune(x)
            elif self.stopped or self.iterations == before or not self._tune(x):
                return solution

    def verdict(self, solution: Solution, gradient: np.ndarray, signed: list[np.ndarray]) -> Status:
        """Noise in finite differences may pass the solver's test by chance, or stall it at what is
        in fact the answer. `signed` has the multipliers of each constraint."""
        status, slope = Status(int(solution.status)), np.abs(gradient).max()
        doubtful = Status.SUCCESS, Status.STALLED, Status.PRECISION_LIMIT
        if not self.differences or status not in doubtful:
            return status
        weights = dict(zip(self.functions, [np.ones(1), *signed], strict=True))
        parts = [np.abs(weights[f]) @ [d.error, d.bend] for f, d in self.differences.items()]
        error, bend = np.sum(parts, axis=0)
        if not np.all(error <= np.maximum(_SHARE * bend, _COARSEST * max(1, slope))):
            return Status.STALLED
        if status == Status.SUCCESS:
            return status
        lagrangian = jax.grad(lambda x: sum(jnp.sum(w * f(x)) for f, w in weights.items()))
        residual = self.host.check(lagrangian(solution.x))
        residual += solution.multipliers.upper - solution.multipliers.lower
        allowed = 10 * error + _SHARE * bend + _FINEST * slope
        solved = (
            np.all(np.abs(residual) <= allowed)
            and solution.residuals.complementarity <= allowed @ np.abs(solution.x)
            and solution.residuals.violation <= (self.options.feasibility_tol or 1e-8)
        )
        return Status.SUCCESS if solved else status

    def counts(self, evaluations: int = 0) -> dict[str, int]:
        """SciPy's counts, with these evaluations of a solve in progress."""
        nfev, njev = self.evaluations + evaluations, self.steps
        if self.fun.trace is None:
            nfev, njev = self.fun.plain.calls, self.fun.plain.slopes
        return {"nit": self.iterations, "nfev": nfev, "njev": njev}

    def note(self) -> str:
        """What the user should know of how the functions were treated."""
        parts = ", ".join(
            f"{f.plain.name} (with {'finite differences' if f in self.differences else 'its jac'})"
            for f in self.hosted
        )
        note = f" BFGS was used, and the host ran what JAX cannot trace: {parts}." if parts else ""
        wrong = (f.plain.name for f in self.users if f.refuted)
        return note + "".join(f" The trace of {f} gave other values than its calls." for f in wrong)

    def _solve_from(self, last: np.ndarray) -> tuple[Solution, np.ndarray]:
        """Also gives the last iterate at which every trace held."""
        state = self._step(self._start(last))
        while state.running and not self.stopped and self.iterations < self.options.max_iter:
            if not self._hold(x := np.array(state.x)):
                break
            # A step tests x before it moves on, so that x can be the answer if the callback stops.
            last, state = x, self._step(state)
            self.iterations += 1
            try:
                self.stopped = self.callback is not None and self._notify(x, state)
            except StopIteration:
                self.stopped = True
        solution = jax.device_get(self.host.check(_solution(state)))
        self.evaluations += int(solution.evaluations)
        if solution.status == Status.RUNNING and not self.stopped:  # a restart had fewer left
            solution = dataclasses.replace(solution, status=jnp.asarray(Status.MAX_ITERATIONS))
        return solution, last

    def _start(self, x0: np.ndarray) -> State:
        options = self.options
        if self.hosted:
            options = dataclasses.replace(options, hessian="bfgs")
        if self.differences:
            options = dataclasses.replace(options, tol=max(options.tol or 0, _FINEST))
        parts = (
            lambda x: self.objective(x),
            lambda x: tuple(row.eq(x) for row in self.rows),
            lambda x: tuple(row.ineq(x) for row in self.rows),
            tuple(self.functions),  # by which a problem that keeps recompiling is known
        )
        # Code with custom derivatives is reused only for the same functions. That is safe to claim
        # if the only rule in them is the host's, which never changes.
        fun, eq, ineq = _SELECTORS if len(self.hosted) == len(self.functions) else _selectors()
        bounds = self.host.lower, self.host.upper
        return init(fun, x0, parts, eq=eq, ineq=ineq, bounds=bounds, options=options)

    def _step(self, state: State) -> State:
        self.steps += 1
        return self.host.check(step(state))

    def _hold(self, *points: np.ndarray) -> bool:
        """Every function is called at every point, whatever the others give."""
        held = [function.holds_at(x) for x in points for function in self.users]
        return all(held)

    def _tune(self, x: np.ndarray) -> bool:
        """Suit the steps of all finite differences to x. Return whether any has changed."""
        return sum(differences.tune(x) for differences in self.differences.values()) > 0

    def _notify(self, x: np.ndarray, state: State) -> bool:
        """Use any of SciPy's three signatures. Only trust-constr's can stop by its result."""
        signature = inspect.signature(self.callback)
        if set(signature.parameters) == {"intermediate_result"}:
            self.callback(intermediate_result=self._progress(x, state))
            return False
        try:
            signature.bind("x")
        except TypeError:
            return bool(self.callback(x.copy(), self._progress(x, state)))
        self.callback(x.copy())
        return False

    def _progress(self, x: np.ndarray, state: State) -> Any:
        """What a callback is told of an iterate, under trust-constr's names."""
        from scipy.optimize import OptimizeResult

        point, best = jnp.asarray(x), _solution(state)
        objective, *values = self.host.check([f(point) for f in self.functions])
        return OptimizeResult(
            x=x.copy(),
            fun=float(objective.item()),
            constr_violation=float(np.max([0, *map(Constraint.excess, self.rows, values)])),
            optimality=float(best.residuals.stationarity),
            niter=self.iterations,
            **self.counts(int(best.evaluations)),
        )


def _selectors() -> list[Callable[..., Any]]:
    return [lambda x, *parts, index=index: parts[index](x) for index in range(3)]


_SELECTORS = _selectors()
_solution = jax.jit(lambda state: state.solution)
