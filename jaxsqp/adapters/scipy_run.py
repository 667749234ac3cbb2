"""The drop-in's loop, which is in Python so that callbacks and exceptions work as in SciPy."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsqp.adapters.scipy_forms import Constraint
from jaxsqp.adapters.scipy_host import Host
from jaxsqp.adapters.scipy_options import Notify
from jaxsqp.adapters.scipy_traced import Function, UserFunction
from jaxsqp.api.solution import Solution
from jaxsqp.api.stepping import State, step
from jaxsqp.status import Status


@dataclasses.dataclass
class Run:
    """One call of the drop-in, with its counts so far."""

    host: Host
    fun: UserFunction
    rows: list[Constraint]
    notify: Notify
    max_iter: int
    iterations: int = 0
    evaluations: int = 0  #: in the solves that have ended
    steps: int = 0  #: each of which takes the derivatives once
    stopped: bool = False  #: by the callback

    def solve(self, start: Callable[[np.ndarray], State]) -> Solution:
        """Go on from the answer for as long as a trace proves wrong, or differences improve."""
        x = self.host.x0
        self.host.tune(x)
        while True:
            before, on_host = self.iterations, len(self.host.functions)
            solution, last = self._finish(start(x), x)
            x = np.array(solution.x)
            # A trace with the right value and the wrong slope shows only beside the answer.
            if len(self.host.functions) > on_host or not self._hold(self.host.near(x), x):
                x = last
                self.host.tune(x)
            elif self.stopped or self.iterations == before or not self.host.tune(x):
                return solution

    def counts(self, evaluations: int = 0) -> dict[str, int]:
        """SciPy's counts, with these evaluations of a solve in progress."""
        plain = self.host.functions.get("fun")
        nfev = plain.calls if plain else self.evaluations + evaluations
        return {"nit": self.iterations, "nfev": nfev, "njev": plain.slopes if plain else self.steps}

    @property
    def _functions(self) -> list[Function]:
        return [self.fun, *(row.fun for row in self.rows)]

    def _finish(self, state: State, last: np.ndarray) -> tuple[Solution, np.ndarray]:
        """Also gives the last iterate at which every trace held."""
        state = self._step(state)
        while state.running and not self.stopped and self.iterations < self.max_iter:
            if not self._hold(x := np.array(state.x)):
                break
            # A step tests x before it moves on, so that x can be the answer if the callback stops.
            last, state = x, self._step(state)
            self.iterations += 1
            try:
                self.stopped = self.notify(x, functools.partial(self._progress, x, state))
            except StopIteration:
                self.stopped = True
        solution = jax.device_get(self.host.check(_solution(state)))
        self.evaluations += int(solution.evaluations)
        if solution.status == Status.RUNNING and not self.stopped:  # a restart had fewer left
            solution = dataclasses.replace(solution, status=jnp.asarray(Status.MAX_ITERATIONS))
        return solution, last

    def _step(self, state: State) -> State:
        self.steps += 1
        return self.host.check(step(state))

    def _hold(self, *points: np.ndarray) -> bool:
        """Every function is called at every point, whatever the others give."""
        own = [f for f in self._functions if isinstance(f, UserFunction)]
        held = [function.holds_at(x) for x in points for function in own]
        return all(held)

    def _progress(self, x: np.ndarray, state: State) -> Any:
        """What a callback is told of an iterate, under trust-constr's names."""
        from scipy.optimize import OptimizeResult

        point, best = jnp.asarray(x), _solution(state)
        values = self.host.check([f(point) for f in self._functions])
        excess = map(Constraint.excess, self.rows, values[1:])
        return OptimizeResult(
            x=x.copy(),
            fun=float(values[0].item()),
            constr_violation=float(np.max([0, *excess])),
            optimality=float(best.residuals.stationarity),
            niter=self.iterations,
            **self.counts(int(best.evaluations)),
        )


@jax.jit
def _solution(state: State) -> Solution:
    return state.solution
