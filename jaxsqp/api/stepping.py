"""A solve whose loop the user writes: `init`, `step` and their `State`."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.api.minimize import DEFAULT
from jaxsqp.api.mistakes import points_to_options
from jaxsqp.api.posing import is_traced, pose
from jaxsqp.api.results import solution_of
from jaxsqp.api.solution import Multipliers, Solution
from jaxsqp.jaxprs.context import TraceContext
from jaxsqp.jaxprs.fingerprint import digest
from jaxsqp.options import Options
from jaxsqp.problem.problem import Problem
from jaxsqp.problem.tracing.functions import Functions
from jaxsqp.problem.tracing.trees import PyTree
from jaxsqp.runtime.batch import Batch, Target
from jaxsqp.runtime.checking import refuse_automatic_checks
from jaxsqp.runtime.mapping import for_one_instance
from jaxsqp.runtime.solve import Inputs, Solver, Step, StepInputs
from jaxsqp.sqp.state import SolverState
from jaxsqp.xla.varying import axes_of, unmarked, varying


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class State:
    """A solve in progress, made by `init` and advanced by `step`. It is a pytree."""

    _inputs: Inputs
    _run: SolverState
    _problem: Problem = dataclasses.field(metadata={"static": True})
    #: The constants of any custom rules that may be differentiated. `jit` must tell them apart.
    _origin: Hashable = dataclasses.field(metadata={"static": True})

    @property
    def x(self) -> PyTree:
        """The current iterate, shaped like `x0`. It has no derivative: `solution.x` does."""
        return self._problem.shapes.x.restore(self._run.x)

    @property
    def running(self) -> Array:
        """Whether another `step` would do anything."""
        return self._run.running

    @property
    def solution(self) -> Solution:
        """The best point so far. Once `running` is false, it is what `minimize` returns."""
        problem = self._problem

        def wrap(inputs: Inputs, run: SolverState) -> Solution:
            return solution_of(problem, inputs, Solver.result(run))

        mapped: Callable[..., Solution] = wrap
        for _ in range(jnp.ndim(self.running)):  # a state that has come out of `vmap`
            mapped = jax.vmap(mapped)
        return mapped(self._inputs, self._run)


@points_to_options
def init(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    eq: Callable[..., PyTree] | None = None,
    ineq: Callable[..., PyTree] | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    multipliers: Multipliers | None = None,
    options: Options = DEFAULT,
    has_aux: bool = False,
    eq_penalty: PyTree = None,
    ineq_penalty: PyTree = None,
) -> State:
    """Begin a solve whose loop you write yourself. The arguments are those of `minimize`.

    Examples:
        >>> import jaxsqp
        >>> state = jaxsqp.init(lambda x: (x - 3) ** 2, 0.0, bounds=(None, 1.0))
        >>> while state.running:
        ...     state = jaxsqp.step(state)
        >>> print(state.solution.x)
        1.0
    """
    functions, origin = Functions(fun, eq, ineq, has_aux), None
    problem, inputs = pose(
        functions, x0, args, bounds, (eq_penalty, ineq_penalty), multipliers, options
    )
    if options.real_time:
        raise ValueError("init takes no real_time options. Call minimize with them for each tick.")
    if not problem.is_complete and is_traced(inputs.data):
        given = {id(leaf) for leaf in jax.tree.leaves(args)}
        closed = (a for a in inputs.data.parameters if id(a) not in given and not is_traced(a))
        origin = tuple(map(digest, closed))
    return State(_copied(inputs), _start(problem, inputs), problem, origin)


def step(state: State) -> State:
    """Test the current iterate and, unless that ends the solve, move to the next."""
    return dataclasses.replace(state, _run=_advance(state._problem, state._inputs, state._run))


_copied = jax.jit(lambda inputs: inputs)  # to the device, once


@functools.partial(jax.jit, static_argnums=0)
def _start(problem: Problem, inputs: Inputs) -> SolverState:
    refuse_automatic_checks()
    with TraceContext.current().restored():
        plain, shared = unmarked(lax.stop_gradient(inputs)), jax.tree.map(lambda _: False, inputs)
        state = Solver(problem).start(Batch(plain, shared, 1, Target.default()))
    return varying(jax.tree.map(lambda leaf: leaf[..., 0], state), axes_of(inputs.x))


@functools.partial(jax.jit, static_argnums=0)
def _advance(problem: Problem, inputs: Inputs, state: SolverState) -> SolverState:
    refuse_automatic_checks()
    return for_one_instance(Step(problem), StepInputs(*inputs, state))
