"""The entry points: check the input, build the problem, solve it, and wrap the answer."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp.batching.mapping import Batch
from jaxsqp.monitor import check_success
from jaxsqp.options import Options
from jaxsqp.posing import Posed, pose
from jaxsqp.solution import Multipliers, Solution
from jaxsqp.solve import Inputs, Run, Solver, solve
from jaxsqp.status import Status
from jaxsqp.tracing.program import Functions
from jaxsqp.tracing.trees import PyTree

_DEFAULT = Options()


def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    eq: Callable[..., PyTree] | None = None,
    ineq: Callable[..., PyTree] | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    multipliers: Multipliers | None = None,
    options: Options = _DEFAULT,
) -> Solution:
    """Find a local minimiser of `fun` subject to `eq = 0`, `ineq <= 0` and `lower <= x <= upper`.

    The method is SQP on a shifted exact penalty (Bonnans, INRIA report 273, 1984). The call works
    under `jit`, `vmap` and both modes of differentiation. The solution is differentiable in
    `args`, in `bounds` and in whatever the functions close over.

    Args:
        fun: The objective, called as `fun(x, *args)`. It returns a scalar.
        x0: The start, a pytree of arrays, lists or numbers. Its floating dtype is the solve's.
        args: More arguments for all three functions. Arrays and floats in it are data, which may
            change without a new compilation. Anything else is passed as it is.
        eq: The equalities, called like `fun`. It returns a scalar, an array or a pytree.
        ineq: The inequalities, likewise.
        bounds: `(lower, upper)`, each None, a scalar or shaped like `x0`. They may be infinite.
            The functions are never evaluated outside them.
        multipliers: Those of an earlier solution, for a warm start.
        options: The `Options`.

    Returns:
        A `Solution`. Check its `success`: by default a failed solve does not raise.

    Example:
        >>> import jax.numpy as jnp, jaxsqp
        >>> solution = jaxsqp.minimize(
        ...     lambda x, target: jnp.sum((x - target) ** 2),
        ...     jnp.ones(2),
        ...     args=(jnp.array([3.0, 4.0]),),
        ...     eq=lambda x, target: x @ x - 1,
        ... )
        >>> print(solution.success, solution.x.round(3))
        True [0.6 0.8]
    """
    posed, inputs = pose(Functions(fun, eq, ineq), x0, args, bounds, multipliers, options)
    if options.throw and not any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves(inputs)):
        # Outside any transformation the error can be a plain exception.
        solution = _minimize(posed.without_throwing(), inputs)
        if not isinstance(solution.status, jax.core.Tracer):
            check_success(solution.status)
            return solution
    return _minimize(posed, inputs)


@functools.partial(jax.jit, static_argnums=0)
def _minimize(posed: Posed, inputs: Inputs) -> Solution:
    return posed.solution(inputs.data, solve(posed.problem, inputs))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class State:
    """A solve in progress, made by `init` and advanced by `step`. It is a pytree."""

    _inputs: Inputs
    _run: Run
    _posed: Posed = dataclasses.field(metadata={"static": True})

    @property
    def x(self) -> PyTree:
        """The current iterate, shaped like `x0`. It has no derivative: `solution.x` does."""
        return self._posed.x.restore(self._run.state.x[..., 0])

    @property
    def running(self) -> Array:
        """Whether another `step` would do anything."""
        return self._run.state.status[..., 0] == Status.RUNNING

    @property
    def solution(self) -> Solution:
        """The best point so far. Once `running` is false, it is what `minimize` returns."""
        outcome = jax.tree.map(lambda a: a[..., 0], Solver(self._posed.problem).result(self._run))
        wrap: Callable[..., Solution] = self._posed.solution
        for _ in range(jnp.ndim(outcome.status)):  # a state that has come out of `vmap`
            wrap = jax.vmap(wrap)
        return wrap(self._inputs.data, jax.lax.stop_gradient(outcome))


def init(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    eq: Callable[..., PyTree] | None = None,
    ineq: Callable[..., PyTree] | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    multipliers: Multipliers | None = None,
    options: Options = _DEFAULT,
) -> State:
    """Begin a solve whose loop you write yourself. The arguments are those of `minimize`.

    Example:
        >>> import jaxsqp
        >>> state = jaxsqp.init(lambda x: (x - 3) ** 2, 0.0, bounds=(None, 1.0))
        >>> while state.running:
        ...     state = jaxsqp.step(state)
        >>> print(state.solution.x)
        1.0
    """
    return _init(*pose(Functions(fun, eq, ineq), x0, args, bounds, multipliers, options))


@functools.partial(jax.jit, static_argnums=0)
def _init(posed: Posed, inputs: Inputs) -> State:
    return State(inputs, Solver(posed.problem).start(_alone(inputs)), posed)


@jax.jit
def step(state: State) -> State:
    """Test the current iterate and, unless that ends the solve, move to the next."""
    run = Solver(state._posed.problem).advance(_alone(state._inputs), state._run)
    return dataclasses.replace(state, _run=run)


def _alone(inputs: Inputs) -> Batch:
    return Batch(jax.lax.stop_gradient(inputs), jax.tree.map(lambda _: False, inputs), 1)
