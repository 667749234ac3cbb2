"""Questions about a jaxpr that need no values."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jax.export import is_symbolic_dim
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn
from jax.interpreters import partial_eval

CALLS = ("jit", "pjit", "closed_call", "core_call", "eval_jaxpr", "checkpoint", "remat2")
_PROGRAMS = Jaxpr, ClosedJaxpr


def closed(program: Jaxpr | ClosedJaxpr) -> ClosedJaxpr:
    """The program with its constants, whichever way a primitive holds it."""
    return program if isinstance(program, ClosedJaxpr) else ClosedJaxpr(program, ())


def blank(jaxpr: Jaxpr) -> ClosedJaxpr:
    """The same with zeros for its constants, where their values do not matter."""
    return ClosedJaxpr(jaxpr, [0] * len(jaxpr.constvars))


def shape_of(atom: Any) -> tuple[int, ...]:
    """The shape of a variable or literal. Tokens count as scalars."""
    return getattr(atom.aval, "shape", ())


def kind_of(atom: Any) -> str:
    """NumPy's letter for the type of a variable or literal, or "V" if it has none, as for keys."""
    dtype = getattr(atom.aval, "dtype", None)
    return dtype.kind if isinstance(dtype, np.dtype) else "V"


def live(program: ClosedJaxpr, outputs: Sequence[int] | None = None) -> ClosedJaxpr:
    """What these outputs, or all of them, and the effects need. The inputs stay as they are."""
    used = [outputs is None or index in outputs for index in range(len(program.out_avals))]
    jaxpr, _ = partial_eval.dce_jaxpr(program.jaxpr, used, instantiate=True)
    return ClosedJaxpr(jaxpr, program.consts)


def equations(nested: Any) -> Iterator[JaxprEqn]:
    """Every equation of a program, and of the programs within it."""
    for part in nested if isinstance(nested, tuple) else (nested,):
        if isinstance(part, _PROGRAMS):
            for equation in part.eqns:
                yield equation
                yield from equations(tuple(equation.params.values()))
        elif isinstance(part, tuple) and part:
            yield from equations(part)


def uses(program: ClosedJaxpr, *names: str) -> bool:
    """Whether any of the named primitives occurs, at any depth."""
    return any(equation.primitive.name in names for equation in equations(program))


def size_of(atom: Any) -> float:
    """Its number of entries. One that is symbolic, under `jax.export`, has no bound."""
    size = math.prod(shape_of(atom))
    return math.inf if is_symbolic_dim(size) else size


def largest_array(program: Any) -> float:
    """The number of entries in the largest array of its `jaxpr`, at any depth."""
    results = (output for equation in equations(program.jaxpr) for output in equation.outvars)
    arrays = [*program.jaxpr.invars, *results]
    return max(map(size_of, arrays), default=0)


def scan_counts(equation: JaxprEqn) -> tuple[int, int]:
    """How many of a scan's inputs are constants, and how many after them are its state."""
    if "ft_in" in equation.params:  # recent versions of JAX give the inputs in groups
        fixed, carried, _ = map(len, equation.params["ft_in"].unpack())
        return fixed, carried
    return equation.params["num_consts"], equation.params["num_carry"]
