"""Warnings and errors for calls that are probably not what was meant."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxsqp.jaxprs.queries import equations
from jaxsqp.notices import warn
from jaxsqp.options import Options
from jaxsqp.problem.tracing.functions import Functions
from jaxsqp.problem.tracing.program import Program
from jaxsqp.problem.tracing.trees import PyTree, Shape

_COMPILATIONS = 4  #: of one problem with different constants, at which the user is told

P = ParamSpec("P")
T = TypeVar("T")


def points_to_options(solver: Callable[P, T]) -> Callable[P, T]:
    """The same entry point, which says where a setting goes if it is given one as a keyword."""

    @functools.wraps(solver)
    def checked(*args: P.args, **keywords: P.kwargs) -> T:
        for field in dataclasses.fields(Options):
            if (name := field.name) in keywords:
                raise TypeError(
                    f"{solver.__name__}() has no argument {name!r}. Write "
                    f"options=jaxsqp.Options({name}={keywords[name]!r})."
                )
        return solver(*args, **keywords)

    return checked


def check_rows(name: str, function: Any, rows: Shape, penalty: PyTree, x: Shape) -> None:
    """Warn if `eq` or `ineq` seems to have lost rows, or has a penalty and no rows."""
    nothing = rows.tree == jax.tree.structure(None)
    # Rows that mirror the variables have a None wherever those do.
    if function is not None and _holds_none(rows.tree) and (nothing or not _holds_none(x.tree)):
        warn(
            f"{name} returned None{'' if nothing else ' among its rows'}, which constrains "
            "nothing. Is a `return` missing? Where no rows are meant, return ()."
        )
    elif not rows.size and any(map(np.size, jax.tree.leaves(penalty))):
        cause = f"no {name} was given" if function is None else f"{name} returned no rows"
        warn(f"{name}_penalty has no effect: {cause}. Give {name} rows, or leave the penalty out.")


def check_constants(functions: Functions, args: tuple[Any, ...], program: Program) -> None:
    """Warn once if the same code keeps giving programs that differ only in their constants."""
    body = list(equations(program.jaxpr))
    code = tuple(map(_code, filter(callable, [*functions, *jax.tree.leaves(args)])))
    types = tuple(v.aval for v in program.jaxpr.invars + program.jaxpr.constvars)
    seen = _constants_seen(code, hash((types, *(equation.primitive for equation in body))))
    literals: Any = (a for equation in body for a in equation.invars if isinstance(a, Literal))
    floats = (a.val for a in literals if jnp.issubdtype(a.aval.dtype, jnp.floating))
    constants = hash(tuple(np.asarray(value).tobytes() for value in floats))
    if constants in seen or len(seen) == _COMPILATIONS or is_staged():
        return
    seen.add(constants)
    if len(seen) == _COMPILATIONS:
        warn(
            f"jaxsqp is compiling this problem for the {_COMPILATIONS}th time, because a scalar "
            "that its functions close over keeps changing. Each value costs seconds and memory. "
            "Pass it in args as a float, or close over it as a JAX array: jnp.asarray(value)."
        )


def is_staged() -> bool:
    """Whether the caller is being traced to a program, as under `jit`, and not run."""
    return isinstance(_identity(False), jax.core.Tracer)


_identity = jax.jit(jnp.asarray)


@functools.lru_cache(maxsize=256)
def _constants_seen(code: Hashable, operations: int) -> set[int]:
    return set()


def _code(function: Callable[..., Any]) -> Any:
    """What all closures of one definition share."""
    function = inspect.unwrap(function)
    if isinstance(function, functools.partial):
        return _code(function.func)
    return getattr(function, "__code__", type(function))


def _holds_none(tree: Any) -> bool:
    """In a class of the user's, None is more likely an optional field, so those are not opened."""
    kind, _ = tree.node_data() or (object, None)
    plain = kind in (tuple, list, dict)
    return kind is type(None) or (plain and any(map(_holds_none, tree.children())))
